"""Adding a noise model to starts that were found without one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyident.analysis.arma import guess_arma
from pyident.analysis.correlation import correlation_length
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.rescan import rescanned
from pyident.estimate.core.disturbance import alternate
from pyident.estimate.core.estimable import Estimate
from pyident.models.network import Network, total
from pyident.models.noise import Shared

# Where differencing shrinks the errors' variance this much, the colour may have misled the start.
_STRONGLY_COLOURED = 3.0
# Independent samples of the noise, and its share of the output's spread.
_FEWEST_INDEPENDENT, _FOR_A_PARAMETER, _SMALL = 50, 8, 0.5


def with_noise(
    estimable: BlockEstimable, points: Sequence[Estimate], thorough: bool = True
) -> list[Estimate]:
    """Starts for an estimable from those of the same without its noise model."""
    network, plain, found = estimable.network, estimable.plain, []
    points = list(points[:2])
    if thorough and np.isfinite(points[0].cost):
        points += _rescanned(plain, points[0])
    for point in points:
        errors = _errors(plain, point)
        if np.isfinite(errors).all():
            found += [Estimate(p) for p in _coloured(network, plain.network, point.p, errors)]
        else:
            found.append(Estimate(carried(plain.network, point.p, network)))
    return found


def _rescanned(plain: BlockEstimable, point: Estimate) -> list[Estimate]:
    """The free run's optimum may have followed the noise, where that is slow."""
    errors = _errors(plain, point)
    if all(each.var() < _STRONGLY_COLOURED * np.diff(each).var() for each in errors.T):
        return []
    if _averages_out(plain, errors):
        return []
    fitted = alternate(replace(plain, focus=None), point, anew=True)
    if not np.isfinite(fitted.deviance):
        return []
    found = rescanned(fitted, True)
    found = rescanned(alternate(found.estimable, found.estimate, anew=True), False)
    return [Estimate(each.p) for each in (found.estimate, *found.rivals)]


def _averages_out(plain: BlockEstimable, errors: np.ndarray) -> bool:
    """Whether the noise is small, and too quick for these few parameters to have followed it."""
    independent = len(errors) / max(correlation_length([each]) for each in errors.T)
    enough = independent >= max(_FEWEST_INDEPENDENT, _FOR_A_PARAMETER * len(plain.free))
    small = np.all(errors.std(axis=0) < _SMALL * plain.spread)
    return bool(enough and small and not plain.records.feedback)


def _errors(plain: BlockEstimable, point: Estimate) -> np.ndarray:
    records = plain.records
    if point.initial is None:
        # Block by block, which builds nothing new; the start-up transient is left out.
        signals = plain.network.signals(point.p, records.u)
        errors = records.y - np.column_stack([total(each, signals) for each in plain.network.sums])
        errors[: len(errors) // 10] = 0.0
        return errors
    residuals = replace(plain.residuals(point.p, np.ones(len(records.spread))), loss="squared")
    return np.concatenate(residuals.values(residuals.pack(point.initial)))


def carried(source: Network, p: np.ndarray, network: Network, last: int = 0) -> np.ndarray:
    """The blocks' values in another noise model's p. Of tied values, node `last`'s hold."""
    found = network.defaults()
    for i in [*range(len(network.nodes)), last]:
        network.nodes[i].assign(found, source.nodes[i].values(p))
    return found


def _coloured(
    network: Network, source: Network, p: np.ndarray, errors: np.ndarray
) -> Iterator[np.ndarray]:
    shared = isinstance(network.noise, Shared)
    common = set(network.noise_filters[0][1])
    tied = [i for i, node in enumerate(network.nodes) if common & set(node.index.values())]
    for last in tied[:6] or [0]:
        found = carried(source, p, network, last)
        for (c, d), v in zip(network.noise_filters, errors.T, strict=True):
            if shared:
                found[c] = guess_arma([np.convolve(v, [1.0, *found[d]])[: len(v)]], len(c), 0).c[1:]
            else:
                colour = guess_arma([v], len(c), len(d))
                found[c], found[d] = colour.c[1:], colour.d[1:]
        yield found

"""Adding a noise model to starts that were found without one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pyident.analysis.arma import ArmaModel, guess_arma, whitened
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.estimable import Estimate
from pyident.models.network import Network, total
from pyident.models.noise import Shared

# Where whitening shrinks the errors' variance this much, the colour may have misled the start.
_STRONGLY_COLOURED = 10.0


def with_noise(
    estimable: BlockEstimable, points: Sequence[Estimate], thorough: bool = True
) -> list[Estimate]:
    """Starts for an estimable from those of the same without its noise model."""
    network, plain, found = estimable.network, estimable.plain, []
    for rank, point in enumerate(points[:2]):
        errors = _errors(plain, point)
        if not np.isfinite(errors).all():
            found.append(Estimate(carried(plain.network, point.p, network)))
            continue
        values = [point.p]
        if thorough and not rank:
            values += _prefiltered(plain, point.p, errors)
        for each in values:
            found += [Estimate(p) for p in _coloured(network, plain.network, each, errors)]
    return found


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


def _prefiltered(plain: BlockEstimable, p: np.ndarray, errors: np.ndarray) -> Iterator[np.ndarray]:
    """The last filters guessed again, from signals that the noise's colour is taken out of."""
    network = plain.network
    signals = network.signals(p, plain.records.u)
    changed = p.copy()
    for wires, v in zip(network.sums, errors.T, strict=True):
        colour: ArmaModel = guess_arma([v], 0, 4)
        if v.var() < _STRONGLY_COLOURED * whitened(colour, v).var():
            continue
        for node in (network.producers[wire] for wire in wires):
            if node.block.linear and node.block.shape == (1, 1):
                u, y = node.input(signals), signals[node.outputs[0]] + v
                for values in islice(
                    node.block.guess(whitened(colour, u), whitened(colour, y), network.dt), 1
                ):
                    moving = node.having("gain") + node.having("shape")
                    node.assign(changed, {n: values[n] for n in moving if n in values})
    if not np.array_equal(changed, p):
        yield changed

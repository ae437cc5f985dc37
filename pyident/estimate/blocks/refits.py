"""The decisions that fit a structure of blocks again."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pyident._support.findings import Finding
from pyident.engine.run import run
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start
from pyident.estimate.blocks.initialisation.noise import carried, with_noise
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.optimise import converge
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.noise import Arma

# A mode is slow when the record is shorter than this many of its time constants.
_SETTLING = 3
# The inputs hardly excite a slow mode that makes less than this share of a step response.
_HARDLY = 0.25
_LITTLE_WORSE, _MUCH_WORSE = 1.2, 1.5
# An error from a steady start, in output spreads, that makes a model useless.
_WILD = 3.0


def without_false_trend(estimator: Estimator[BlockEstimable]) -> None:
    """Where a spare pole follows a drift in the data, take a fit whose poles all settle.

    With the initial state free, a pole near 1 that a zero cancels adds a trend of any size to one
    record. It lowers the cost a little, and leaves the offset, and so every other run, far off.
    """
    estimable, point = estimator.estimable, estimator.best
    records = estimable.records
    samples = max(map(len, records.parts))
    radii = [poles.radius(point.p) for poles in estimable.poles if poles.label]
    if estimable.starts_steady or max(radii, default=0) < 1 - _SETTLING / samples:
        return
    with np.errstate(all="ignore"):
        steady, estimated = (_error(estimable, point.p, each) for each in (None, point.initial))
        real, wild = _responds_slowly(estimable, point.p, samples), np.any(steady > _WILD)
        if np.all(steady < _MUCH_WORSE * estimated) or (real and not wild):
            return
        memory = max(correlation_time(y) for y in records.y.T)
        longest = float(np.clip(3 * memory, samples / 20, samples / 5))
        settling = replace(estimable, slowest=float(np.exp(-1 / longest)))
        other = converge(settling, find_start(settling))
    if not other.cost < (point.cost + np.log(_LITTLE_WORSE) if real else np.inf):
        return
    note = (
        "With a free initial state, a spare pole followed a drift in the data, so this fit keeps "
        f"every time constant under {longest * records.first.dt:.3g} s. A lower order, or a noise "
        "model, may serve better."
    )
    estimator.estimable, estimator.best = settling, other
    estimator.findings.append(Finding("drift", note))


def _responds_slowly(estimable: BlockEstimable, p: np.ndarray, samples: int) -> bool:
    u, step = estimable.records.sample, estimable.network.step
    for size in np.diag(u.std(axis=0)):
        y = run(step, p, u.mean(axis=0) + np.outer(np.arange(samples) > 0, size))
        late, whole = (
            np.ptp(each, axis=0) / estimable.records.spread for each in (y[samples // 5 :], y)
        )
        if not late.max() < _HARDLY * whole.max():
            return True
    return False


def _error(
    estimable: BlockEstimable, p: np.ndarray, initial: list[np.ndarray] | None
) -> np.ndarray:
    """The RMS error, without the start of each record."""
    residuals = replace(estimable.residuals(p, estimable.records.spread), loss="squared")
    errors = np.concatenate([e[len(e) // 5 :] for e in residuals.values(residuals.pack(initial))])
    return np.sqrt(np.mean(errors**2, axis=0))


@np.errstate(all="ignore")
def with_level_held(estimator: Estimator[BlockEstimable]) -> None:
    """Where a noise model has set the level adrift, take the one that suits the free run.

    A noise pole at 1 takes any offset into its initial state, and with a second one any slope. The
    prediction errors then no longer hold the offset, and it runs off, with the free run.
    """
    estimable, point = estimator.estimable, estimator.best
    network, samples = estimable.network, max(map(len, estimable.records.parts))
    if not isinstance(network.noise, Arma) or estimable.options.constraints:
        return
    roots = (np.roots([1.0, *point.p[d]]) for _, d in network.noise_filters)
    levels = _levels(estimable)
    if not levels or not any(np.any(np.abs(each - 1) < _SETTLING / samples) for each in roots):
        return
    free_run, plain = estimable.plain, estimable.plain.network
    p = carried(network, point.p, plain)
    levelled = converge(_only(free_run, p, levels), Estimate(p))
    if not np.any(
        _steady_error(estimable, point.p) > _MUCH_WORSE * _steady_error(free_run, levelled.p)
    ):
        return
    p = point.p.copy()
    for name in levels:
        p[network.names.index(name)] = levelled.p[plain.names.index(name)]
    noise_only = _only(estimable, p, set(network.names) - set(plain.names))
    # The old noise model may have a zero on its pole at 1, and no step leads away from there.
    starts = [Estimate(p), *with_noise(estimable, [levelled], thorough=False)]
    other = min((converge(noise_only, each) for each in starts), key=lambda each: each.cost)
    if not np.isfinite(other.cost):
        return
    note = (
        "The noise model follows a drift, and so leaves the level of the output open. The level "
        "is taken from the free run instead, and holds only for the time of this record."
    )
    estimator.best = replace(
        point, p=other.p, initial=other.initial, noise=other.noise, factor=None
    )
    estimator.findings.append(Finding("drift", note))


def _levels(estimable: BlockEstimable) -> list[str]:
    """The free offsets, and the inputs at which integrators hold still."""
    return [
        estimable.network.names[i]
        for node in estimable.network.nodes
        for name, i in node.index.items()
        if node.roles[name] == "level" or (node.block.integrates and name == "balance")
        if i in estimable.free
    ]


def _only(estimable: BlockEstimable, p: np.ndarray, free: Collection[str]) -> BlockEstimable:
    """The estimable with all else held at p."""
    names, own = estimable.network.names, estimable.free
    held = {name: p[i] for i, name in enumerate(names) if name not in free or i not in own}
    return replace(estimable, options=replace(estimable.options, fixed=held))


def _steady_error(estimable: BlockEstimable, p: np.ndarray) -> np.ndarray:
    """Each output's RMS error in a free run from a steady start."""
    errors = [
        part.y_matrix - run(estimable.network.step, p, part.u_matrix)
        for part in estimable.records.parts
    ]
    return np.sqrt(np.nanmean(np.concatenate(errors) ** 2, axis=0))

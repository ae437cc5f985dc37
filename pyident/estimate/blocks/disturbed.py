"""Blocks under `noise="auto"`: the disturbance, the starts under it, and the initial state."""

from dataclasses import replace

import numpy as np

from pyident.estimate.blocks.estimable import MOVING, BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start
from pyident.estimate.blocks.initialisation.rescan import around_loads, rescanned
from pyident.estimate.blocks.probe import USABLE, Probe
from pyident.estimate.core.disturbance import (
    POOR,
    Fitted,
    alternate,
    best_from,
    solved,
    without_misfit,
)
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.objective import uncertainty_of
from pyident.models.guesses.instrumental import correlation_time

FittedBlocks = Fitted[BlockEstimable]

# An input that moves within so many rows may have rested at its later level.
_FIRST_ROWS = 3
# Of a response: optima that differ by less are the same one.
_ANOTHER = 0.3
# Among so many independent moves of the inputs, no load can pass for a response.
_MANY_MOVES = 500
# In the logarithm of a free run's error.
_OF_ANOTHER_START = 0.25


def best_under_disturbance(
    estimable: BlockEstimable, estimate: Estimate, scan: bool = True
) -> FittedBlocks:
    """From an optimum under the estimable's present disturbances, to the best of all."""
    fitted = alternate(estimable, estimate, anew=True)
    if not (np.isfinite(fitted.deviance) and estimable.runs_freely):
        return fitted
    alone = len(estimable.network.inputs) == 1
    if alone and all(each.absent for each in fitted.disturbances) and not is_poor(fitted):
        return with_best_start(fitted) if estimable.beginning else fitted
    for widely in (True, False) if scan else ():
        found = rescanned(fitted, widely)
        if not _is_gain(fitted, found):
            fitted = found
            break
        fitted = replace(alternate(found.estimable, found.estimate, True), rivals=found.rivals)
    return with_best_start(_with_loads_told_apart(fitted) if scan else fitted)


def _with_loads_told_apart(fitted: FittedBlocks) -> FittedBlocks:
    """With several inputs a new start is costly, so it takes events that call for one."""
    events = max(len(each.events) for each in fitted.disturbances)
    if all(each.absent for each in fitted.disturbances) or events < 2 <= fitted.estimable.step.nu:
        return fitted
    records = fitted.estimable.records
    moves = len(records.u) / max(correlation_time(each) for each in records.u.T)
    if moves > _MANY_MOVES and not records.feedback:
        return fitted
    for found in around_loads(fitted):
        pairs = zip(fitted.errors, found.errors, strict=True)
        if any(
            np.nanstd(new.values - old.values) > _ANOTHER * np.nanstd(old.measured - old.values)
            for old, new in pairs
        ):
            other = alternate(found.estimable, found.estimate, anew=True)
            fitted = min(fitted, other, key=lambda each: each.deviance)
    return fitted


def is_poor(fitted: FittedBlocks) -> bool:
    """Whether the model explains little of what the events leave of some output."""
    return any(
        not np.nanstd(errors.values - events) < POOR * np.nanstd(errors.measured - events)
        for errors, events in zip(fitted.errors, fitted.events.T, strict=True)
    )


def with_best_start(fitted: FittedBlocks) -> FittedBlocks:
    """Process models start at rest at the first input, unless the data calls for another start.

    A free state can stand in for a step in the first rows. So it is taken only where the
    response stays determined.
    """
    estimable = fitted.estimable
    steady = replace(estimable, beginning=None)
    lagging = any(node.states and not node.block.integrates for node in estimable.network.nodes)
    if estimable.options.initial or not (lagging and steady.starts_steady):
        return fitted

    def begun(beginning: tuple[float, ...] | str | None) -> FittedBlocks:
        if beginning == estimable.beginning:
            return fitted
        other = replace(estimable, beginning=beginning)
        start = Estimate(fitted.estimate.p, noise=fitted.estimate.noise)
        starts = [start]
        if isinstance(beginning, tuple):
            starts.append(_start_from_rest(other))
        solutions = (solved(other, replace(start, p=each.p)) for each in starts)
        found = Fitted(other, min(solutions, key=lambda each: each.cost), fitted.rivals)
        if isinstance(beginning, tuple) and np.isfinite(found.deviance):
            found = rescanned(found, True)
        return replace(alternate(other, found.estimate, False, 2), rivals=found.rivals)

    at_rest, moving = begun(None), begun(MOVING)
    options, u = [at_rest], estimable.records.first.u_matrix
    early = np.any(u[0] != u[min(_FIRST_ROWS, len(u) - 1)]) and len(np.unique(u[:20], axis=0)) == 2
    if early or is_poor(at_rest) or moving.deviance < at_rest.deviance - np.log(len(u)):
        options += [begun(level) for level in _levels_at_rest(estimable, bool(early))]
    if _criterion(moving) < min(map(_criterion, options)):
        options += [moving] * _stays_determined(moving, at_rest)
    best = min(options, key=_criterion)
    if best is fitted:
        return fitted
    found = rescanned(alternate(best.estimable, best.estimate, True), False)
    return replace(alternate(found.estimable, found.estimate, False), rivals=found.rivals)


def plain_if_misfit(fitted: FittedBlocks, rested: Estimate | None = None) -> FittedBlocks:
    """`rested` is the plain optimum for a start at rest at the first input, where it is known."""
    return without_misfit(fitted, lambda plain: best_free_run(plain, fitted.estimate, rested))


def best_free_run(
    estimable: BlockEstimable, known: Estimate, rested: Estimate | None = None
) -> FittedBlocks:
    """A plain fit from `known` and from new starts. A start in motion must be clearly better.

    An optimum under a colour is a poor start here, since it may have left a lag or a level open.
    """
    steady = replace(estimable, beginning=None)
    found = [best_from(estimable, [known, *([rested] if rested else [])])]
    if rested and estimable.beginning:
        found.append(best_from(steady, [rested]))
    if all(block.linear for block in estimable.structure.blocks()):
        begun = [] if rested else [steady]
        if steady.starts_steady and not estimable.options.initial:
            begun += [replace(steady, beginning=e) for e in _levels_at_rest(estimable, False)]
        found += [best_from(each, [_start_from_rest(each)]) for each in begun]

    def priced(fitted: FittedBlocks) -> float:
        beginning = fitted.estimable.beginning
        return fitted.estimate.cost + _OF_ANOTHER_START * (bool(beginning) + (beginning == MOVING))

    best, *others = sorted(found, key=priced)
    if best.estimable.beginning == MOVING and others and np.isfinite(others[0].estimate.cost):
        return best if _stays_determined(best, others[0]) else others[0]
    return best


def _start_from_rest(estimable: BlockEstimable) -> Estimate:
    """Guesses take a record's first input for the one at which it was at rest."""
    return find_start(estimable.on(estimable.rested))


def start_price(estimable: BlockEstimable) -> int:
    """In parameters."""
    if estimable.beginning == MOVING:
        return int(estimable.loose.sum() - replace(estimable, beginning=None).loose.sum())
    return int(estimable.beginning is not None)


def _criterion(fitted: FittedBlocks) -> float:
    estimable = fitted.estimable
    # Rest is the usual start, so any other costs one parameter more.
    price = start_price(estimable) + (estimable.beginning == MOVING)
    return float(fitted.deviance + price * np.log(estimable.records.counts.sum()))


def _levels_at_rest(estimable: BlockEstimable, early: bool) -> set[tuple[float, ...]]:
    """The inputs after an `early` move, or else all turned off, where they come near 0."""
    u = estimable.records.first.u_matrix
    if early:
        return {tuple(u[_FIRST_ROWS].tolist())}
    off = np.where(np.abs(u).min(axis=0) <= np.ptp(u, axis=0), 0.0, u[0])
    return {tuple(off.tolist())} - {tuple(u[0].tolist())}


def _stays_determined(moving: FittedBlocks, at_rest: FittedBlocks) -> bool:
    doubt = _doubt(moving)
    return doubt < USABLE / 4 or doubt < 1.5 * min(_doubt(at_rest), 1)


def _doubt(fitted: FittedBlocks) -> float:
    uncertainty = uncertainty_of(fitted.estimable, fitted.estimate)
    probe = Probe(fitted.estimable, fitted.estimate.p)
    return float(np.max(probe.deviations(uncertainty).max(axis=0) / probe.sizes.max(axis=0)))


def _is_gain(old: FittedBlocks, new: FittedBlocks) -> bool:
    return bool(
        2 * old.estimable.records.counts.sum() * (old.estimate.cost - new.estimate.cost) > 2
    )

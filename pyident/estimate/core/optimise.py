"""From starts to optima: rounds of the solver, between which the weights are renewed."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from pyident._support.tasks import map_tasks
from pyident._support.threads import on_threads
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.monitor import Monitor, check
from pyident.estimate.core.objective import Objective

_MOST_ROUNDS = 6
# In squared standard deviations: tight, but less so where a pass is long and the deviations tiny.
_TOLERANCE, _LOOSEST, _LONG = 1e-6, 1e-2, 10_000
_SAME_NOISE = 0.02
# Steps in each stage of a multistart, and by how much a cost may trail the best one after it.
_STAGES = ((5, 1.5), (8, 0.7), (15, 0.2), (30, 0.0))
_SAME_COST = 1e-4
_SOME_GO_ON = 3


def refine(
    estimable: Estimable,
    estimate: Estimate,
    iterations: int,
    tolerance: float = 1e-2,
    monitor: Monitor | None = None,
) -> Estimate:
    """A few steps of Levenberg-Marquardt."""
    objective = Objective.at(estimable, estimate, monitor)
    return objective.minimise(estimate.initial, iterations, tolerance)


def converge(estimable: Estimable, estimate: Estimate, monitor: Monitor | None = None) -> Estimate:
    """To the optimum by the user's solver, and into the stated normalisation."""
    estimate, options, spent = estimable.normalised(estimate)[0], estimable.options, 0
    for round_ in range(_MOST_ROUNDS):
        objective = Objective.at(estimable, estimate, monitor)
        tolerance = min(_TOLERANCE * max(objective.residuals.count / _LONG, 1) ** 3, _LOOSEST)
        estimate = objective.minimise(
            estimate.initial, options.max_iterations, tolerance, options.solver
        )
        spent += estimate.iterations
        if not np.isfinite(estimate.cost):
            break
        # Knots move twice at most: the optimum for each placing differs a little, without end.
        normalised, moved = estimable.normalised(estimate, place=round_ < 2)
        last = round_ == _MOST_ROUNDS - 1 or (round_ and not estimate.converged)
        if last or not (moved or _reweighted(estimable, estimate)):
            estimate = estimate if moved else normalised
            break
        estimate = normalised
    return replace(estimate, iterations=spent)


def _reweighted(estimable: Estimable, estimate: Estimate) -> bool:
    """Whether the weights that the errors now call for would give another optimum."""
    assert estimate.noise is not None and estimate.weighted_by is not None
    change = np.log(estimate.noise / estimate.weighted_by)
    if estimable.options.loss != "squared":
        return bool(np.abs(change).max() > _SAME_NOISE)
    has_priors = len(estimable.priors(estimate.p, len(estimable.free))) > 0
    return bool(np.ptp(change) > _SAME_NOISE or (has_priors and np.abs(change).max() > 0.2))


def multistart(
    estimable: Estimable,
    starts: Sequence[Estimate],
    executor: Executor | None = None,
    monitor: Monitor | None = None,
) -> list[Estimate]:
    """Successive halving. It gives the distinct estimates that are left, the best first."""
    left, monitor = list(starts), monitor or Monitor()
    for stage, (steps, gap) in enumerate(_STAGES):
        running = [each for each in left if not each.converged]
        if not running:
            break
        tasks = [(each, steps, stage > 0) for each in running]
        if executor is None:
            advance = partial(_advance, estimable)
            # An FMU, which has no exact derivatives, need not bear being run twice at once.
            done = list(
                on_threads(advance, tasks, _advance) if estimable.exact else map(advance, tasks)
            )
        else:
            outcomes = map_tasks(_advance, estimable, tasks, executor=executor)
            done = [o.value or (each, 1, 1) for o, each in zip(outcomes, running, strict=True)]
            check()
        refined, trials, rejected = zip(*done, strict=True)
        monitor.trials += sum(trials)
        monitor.rejected += sum(rejected)
        monitor.advance()
        ranked = sorted([*(e for e in left if e.converged), *refined], key=lambda each: each.cost)
        left = ranked[:1]
        for each in ranked[1 : max(_SOME_GO_ON, (len(ranked) + 1) // 2)]:
            if (
                np.isfinite(each.cost)
                and left[-1].cost + _SAME_COST < each.cost <= left[0].cost + gap
            ):
                left.append(each)
    return left


@np.errstate(all="ignore")
def _advance(estimable: Estimable, task: tuple[Estimate, int, bool]) -> tuple[Estimate, int, int]:
    """One start's steps, and its own count of trials, which is then the same on any executor."""
    (estimate, steps, renew), monitor = task, Monitor()
    start = estimable.normalised(estimate)[0] if renew else estimate
    return refine(estimable, start, steps, monitor=monitor), monitor.trials, monitor.rejected

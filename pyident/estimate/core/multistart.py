"""Several starts refined a little, before the best go on."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from pyident._support.tasks import map_tasks
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.blocks.normalisation import normalised
from pyident.estimate.core.optimise import refine

# Steps in each heat, and by how much an RMS error's logarithm may trail the best one's after it.
_HEATS = ((5, 1.5), (8, 0.7), (15, 0.2), (30, 0.0))
_SAME_COST = 1e-4
_SOME_GO_ON = 3


def tournament(
    objective: Objective, points: Sequence[Point], executor: Executor | None = None
) -> list[Point]:
    """The distinct points that were still in the running at the end, the best first."""
    field = list(points)
    for heat, (steps, gap) in enumerate(_HEATS):
        running = [point for point in field if not point.converged]
        if not running:
            break
        tasks = [(point, steps, heat > 0) for point in running]
        if executor is None:
            refined = [_advance(objective, task) for task in tasks]
        else:
            outcomes = map_tasks(_advance, objective, tasks, executor=executor)
            refined = [each.value or point for each, point in zip(outcomes, running, strict=True)]
        ranked = sorted([p for p in field if p.converged] + refined, key=lambda point: point.cost)
        field = ranked[:1]
        for point in ranked[1 : max(_SOME_GO_ON, (len(ranked) + 1) // 2)]:
            finite = np.isfinite(point.cost)
            if finite and field[-1].cost + _SAME_COST < point.cost <= field[0].cost + gap:
                field.append(point)
    return field


def _advance(objective: Objective, task: tuple[Point, int, bool]) -> Point:
    point, steps, renew = task
    with np.errstate(all="ignore"):
        return refine(objective, normalised(objective, point)[0] if renew else point, steps)

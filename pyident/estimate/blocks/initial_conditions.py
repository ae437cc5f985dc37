"""Checks of what a fit assumes of its recordings: a steady start, and one level for all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyident.analysis.scores import Scores
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.core.optimise import refine

_MUCH_BETTER = 0.8
_SAMPLES = 3000
_NEARLY_EXACT = 99.9
_LEAST_ROWS = 10


def not_at_rest(objective: Objective, point: Point) -> list[str]:
    """A warning where a free initial state fits far better.

    After a single step a free state can mimic any gain, and then it proves nothing.
    """
    first = objective.records.first[:_SAMPLES]
    moves = np.count_nonzero(np.diff(first.u_matrix, axis=0).any(axis=1))
    dynamic = any(node.states for node in objective.network.nodes)
    if objective.options.initial or not (objective.starts_steady and dynamic) or moves < 2:
        return []
    steady = objective.on(replace(objective.records, parts=[first], resumed=[False]))
    free = replace(steady, options=replace(steady.options, initial="estimate"))
    with np.errstate(all="ignore"):
        costs = [refine(each, Point(point.p), 8, 1.0).cost for each in (steady, free)]
    exact = costs[0] < np.log(1e-6)
    if exact or not costs[1] < costs[0] + np.log(_MUCH_BETTER):
        return []
    return [
        "The record does not seem to begin at rest, as this fit assumes: with a free initial state "
        f"the error falls by {1 - np.exp(costs[1] - costs[0]):.0%} or more. The parameters may "
        'be far off. Fit again with initial="estimate" (--initial estimate).'
    ]


def levels_apart(scores: Scores, outputs: Sequence[str]) -> list[str]:
    """A warning for each output whose error a level for each recording would largely remove."""
    found = []
    for i, name in enumerate(outputs if len(scores.traces) > 1 else ()):
        if not -np.inf < np.atleast_1d(scores.simulation.fit)[i] < _NEARLY_EXACT:
            continue
        parts = []
        for trace in scores.traces:
            y, run = (each[scores.init :, i] for each in (trace.data.y_matrix, trace.simulated))
            # The gain and the dead time have made up for the levels, so they may move too.
            rows = np.column_stack([run, np.diff(run, prepend=run[0]), y - run])
            parts.append(rows[np.isfinite(rows).all(axis=1)][:: len(rows) // _SAMPLES + 1])
        parts = [each for each in parts if len(each) >= _LEAST_ROWS]
        if len(parts) > 1 and _left(parts) < _MUCH_BETTER * _left([np.vstack(parts)]):
            found.append(
                f"The recordings of {name} lie at levels that the inputs do not explain, as after "
                "a change of load. They share one offset, so the parameters may be far off. Fit "
                "each alone, or add the load as an input."
            )
    return found


def _left(parts: Sequence[np.ndarray]) -> float:
    """What the other columns, and a level for each part, leave of the last column."""
    rows = np.vstack([each - each.mean(axis=0) for each in parts])
    others, errors = rows[:, :-1], rows[:, -1]
    return float(np.std(errors - others @ np.linalg.lstsq(others, errors)[0]))

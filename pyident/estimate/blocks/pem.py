"""The prediction-error method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyident._support.errors import RunError
from pyident._support.progress import progress
from pyident.estimate.blocks.drift import with_level_held
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.blocks.initial_conditions import levels_apart, not_at_rest
from pyident.estimate.blocks.initialisation.find import find_start, given_start
from pyident.estimate.blocks.trend import without_false_trend
from pyident.estimate.core.optimise import converge, refine
from pyident.estimate.diagnostics.excitation import poor_excitation, require_samples
from pyident.estimate.finish import finish
from pyident.estimate.request import Request
from pyident.estimate.result import FitResult

_LONG, _PART = 50_000, 12


def pem(request: Request) -> FitResult:
    objective = request.objective()
    require_samples(objective)
    objective.residuals(objective.network.defaults(), objective.records.spread).prepare()
    return concluded(objective, starting_point(objective, request))


def concluded(
    objective: Objective, start: Point, warnings: Sequence[str] = (), **fields: Any
) -> FitResult:
    """The result at the optimum that this start leads to."""
    objective, point, notes = without_false_trend(objective, optimum(objective, start))
    point, adrift = with_level_held(objective, point)
    notes += adrift
    poor_input = poor_excitation(objective)
    result = finish(objective, point, poor_input=poor_input, warnings=[*warnings, *notes], **fields)
    if all(test.passed for test in result.scores.whiteness.values()):
        return result
    causes = [*not_at_rest(objective, point), *levels_apart(result.scores, result.model.outputs)]
    return replace(result, warnings=[*causes, *result.warnings])


def starting_point(objective: Objective, request: Request) -> Point:
    if request.start is None:
        return find_start(objective, request.executor)
    return given_start(objective, request.start)


def optimum(objective: Objective, start: Point) -> Point:
    """Converge from a start on all of the records."""
    if len(objective.records) > _LONG and start.initial is None:
        # Each step on a part of a long record saves most of a step on the whole.
        part = objective.on(objective.records.excerpt(len(objective.records) // _PART))
        if part is not objective and np.isfinite((nearer := refine(part, start, 20)).cost):
            start = Point(nearer.p, noise=nearer.noise)
    with progress("Fitting, step") as advance:
        point = converge(objective, start, advance=advance)
    if not np.isfinite(point.cost):
        raise RunError(
            f'Cannot fit "{objective.network.structure}": {point.message}. Check the fixed values '
            "and bounds, and that each block is defined for these signals."
        )
    return point

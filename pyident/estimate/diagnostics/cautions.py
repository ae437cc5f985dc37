"""The reasons not to rely on a model. They stay with it, since its file outlives the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from pyident._support.names import listed
from pyident.analysis.validate import poor_scores
from pyident.estimate.result import FitResult

Result = TypeVar("Result", bound=FitResult)


def cautioned(result: Result, *, poor_input: bool = False) -> Result:
    """The result, with a model that knows how its fit went wrong."""
    model, found = result.model, []
    if not result.converged:
        found.append(_caution(model.outputs, f"its fit did not converge ({result.message})"))
    if failed := [f.subject for f in poor_scores(model, result.scores) if f.code == "poor-fit"]:
        found.append(_caution(failed, "its free run was no better than the mean of its own data"))
    if poor_input:
        found.append(_caution(model.outputs, "its data had too poor an input to determine it"))
    return _added(result, found)


def cautioned_of_feedback(result: Result, *, unmoved: bool = False) -> Result:
    reason = (
        "its data seems to be from a closed loop whose set point did not move"
        if unmoved
        else "it was fitted without a noise model, to data that seems to be from a closed loop"
    )
    return _added(result, [_caution(result.model.outputs, reason)])


def _caution(outputs: Sequence[str], reason: str) -> str:
    return f"The model of {listed(outputs)} may be wrong: {reason}."


def _added(result: Result, cautions: Sequence[str]) -> Result:
    if not cautions:
        return result
    return replace(result, model=result.model.with_cautions([*result.model.cautions, *cautions]))

"""Fitting blocks to inputs that run straight from one sample to the next.

Every method sees held inputs: each one's mean over the sample. What a process model's outputs gain
from the slopes is then taken off the data, and it is fitted again. At the true model that is exact.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyident._support.errors import PyidentError
from pyident._support.findings import Finding
from pyident.data.dataset import Dataset
from pyident.data.intersample import fits_far_better, other_intersample, stairs
from pyident.estimate.result import FitResult
from pyident.estimate.separate import Job
from pyident.models.block_model import BlockModel
from pyident.models.intersample import OnLinearInputs, is_continuous

_MOST_ROUNDS = 4
_SETTLED = 0.05  # of the free run's error
_SMOOTH = 0.5  # the correlation of one move of an input with the next

Solve = Callable[[Job], FitResult]


def with_intersample(job: Job, solve: Solve, can_refit: bool) -> FitResult:
    """The fit for the inputs as the data declares them, and a finding if others fit far better."""
    parts = job.records.parts
    result = _solved(job, parts, solve, can_refit)
    if not (can_refit and (found := _other_fits_better(job, result, solve))):
        return result
    model = result.model.with_cautions([*result.model.cautions, found])
    return replace(result, model=model, warnings=[found, *result.warnings])


def _solved(job: Job, parts: Sequence[Dataset], solve: Solve, can_refit: bool) -> FitResult:
    if not any(part.linear_inputs for part in parts):
        return solve(job if parts is job.records.parts else _on(job, parts))
    means = [part.replace(u=stairs(part, 1), intersample="hold") for part in parts]
    result, taken = solve(_on(job, means)), np.zeros(1)
    for _ in range(_MOST_ROUNDS * (can_refit and is_continuous(result.model))):
        corrections = [OnLinearInputs(result.model, part).correction for part in parts]
        change = np.sqrt(np.mean((np.vstack(corrections) - taken) ** 2, axis=0))
        if taken.ndim > 1 and (change <= _SETTLED * result.scores.simulation.rmse).all():
            break
        taken = np.vstack(corrections)
        corrected = [e.replace(y=e.y_matrix - c) for e, c in zip(means, corrections, strict=True)]
        result = replace(solve(_on(_from(job, result), corrected)), search=result.search)
    return result


def _other_fits_better(job: Job, result: FitResult, solve: Solve) -> Finding | None:
    """The choices differ by half a sample, which any longer dead time takes up."""
    parts, model = job.records.parts, result.model
    delays = [each.value for name, each in model.parameters.items() if name.endswith("delay")]
    if not is_continuous(model) or min(delays, default=0.0) > model.dt / 4:
        return None
    for kinds in other_intersample(parts):
        if not all(kind == "hold" or _is_smooth(parts[0][name]) for name, kind in kinds.items()):
            continue
        others = [part.replace(intersample=part.intersample | kinds) for part in parts]
        with suppress(PyidentError):
            other = _solved(_from(job, result), others, solve, False)
            rms = (np.asarray(each.scores.simulation.rmse) for each in (result, other))
            if found := fits_far_better(kinds, *rms):
                return found
    return None


def _is_smooth(u: np.ndarray) -> bool:
    moves = np.diff(u)
    return bool(moves[1:] @ moves[:-1] > _SMOOTH * (moves @ moves))


def _on(job: Job, parts: Sequence[Dataset]) -> Job:
    return replace(job, records=replace(job.records, parts=parts))


def _from(job: Job, result: FitResult) -> Job:
    assert isinstance(result.model, BlockModel)
    return replace(job, structure=result.model.structure, start=result.model)

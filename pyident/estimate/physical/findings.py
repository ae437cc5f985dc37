"""What a user must know about a calibration before trusting it."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyident._support.names import listed
from pyident.analysis.scores import Scores
from pyident.data.checks import constant_input, diagnose
from pyident.data.dataset import Dataset
from pyident.estimate.physical.doubts import VAGUE, Combination
from pyident.estimate.physical.job import Job
from pyident.models.parameters import Parameter

_FAR = 10


def bound_of(parameter: Parameter) -> str:
    """ "lower", "upper" or "". IPOPT stops a little inside a bound."""
    for side, bound in (("lower", parameter.lower), ("upper", parameter.upper)):
        width = parameter.upper - parameter.lower
        size = min(abs(bound) or np.inf, width) if np.isfinite(width) else abs(bound) or 1e-6
        if np.isfinite(bound) and abs(parameter.value - bound) <= 1e-5 * size:
            return side
    return ""


def departure(parameter: Parameter, own: float) -> str:
    """How a value has left the plant's own, where that is far enough to doubt its meaning."""
    value = parameter.value
    if value < 0 <= own or own < 0 < value:
        return f"has turned {'negative' if value < 0 else 'positive'}"
    if own and value and not 1 / _FAR < value / own < _FAR:
        factor = max(value / own, own / value)
        return f"is {factor:.0f} times {'larger' if abs(value) > abs(own) else 'smaller'}"
    return ""


def about_parameters(
    parameters: Sequence[Parameter], sizes: Sequence[float], combinations: Sequence[Combination]
) -> Iterator[str]:
    for each in parameters:
        if side := bound_of(each):
            yield (
                f"{each.name} sits on its {side} bound, {getattr(each, side):g}, so the data would "
                "take it further. Widen the bound, or doubt the model."
            )
    yield from map(str, combinations)
    named = {name for each in combinations for name in each.moves}
    vague = [
        each.name
        for each, size in zip(parameters, sizes, strict=True)
        if each.std > VAGUE * size and each.name not in named
    ]
    if vague:
        yield (
            f"The data does not determine {listed(vague)}: the standard deviation is above "
            f"{VAGUE:.0%} of the value. Fix the value, or record data that it acts on."
        )


def misfits(scores: Scores, is_exact: np.ndarray) -> list[str]:
    """Of an exact fit only the integrator's error is left, which is not tested."""
    return [
        f"The residuals of {name} are not white: the noise is coloured, or the model leaves "
        "something out, such as the initial state. The standard deviations allow for the colour."
        for name, exact in zip(scores.outputs, is_exact, strict=True)
        if not (exact or scores.whiteness[name].passed)
    ]


def about_meaning(parameters: Sequence[Parameter], own: Sequence[float]) -> Iterator[str]:
    """For a model that leaves more than noise, and may have bent its parameters to fit."""
    moves = [(each.name, departure(each, at)) for each, at in zip(parameters, own, strict=True)]
    if far := [f"{name} {how}" for name, how in moves if how]:
        yield (
            f"Some estimates are far from the plant's own values, and may not be physical: "
            f"{listed(far)}. A model that leaves something out can buy its fit that way."
        )


def about_data(record: Dataset) -> list[str]:
    """A constant input is no fault here: the plant's equations tell its effect."""
    harmless = [constant_input(name, record[name][0]) for name in record.inputs]
    notes = diagnose(record, on_spikes="Blank them, or they will pull the fit.")
    return [note for note in notes if note not in harmless]


def about_search(job: Job) -> Iterator[str]:
    best, tally = job.search.best, job.objective.tally
    assert best
    if not best.solution.converged:
        yield f"The search did not converge: {best.solution.message}. This is its best point."
    if best.segmented:
        yield (
            "The plant is unstable or chaotic, so a whole run leaves the data whatever its values. "
            "The estimates and the scores are those of multiple shooting, and the binary cannot "
            "confirm them."
        )
    if job.trials.failures and job.scheme is None:
        yield (
            f"{len(job.trials.failures)} of {job.trials.runs} trial runs failed, and were "
            f"rejected. The first: {job.trials.failures[0].splitlines()[0]}"
        )
    elif tally.rejected > tally.trials / 4:
        yield f"{tally.rejected} of {tally.trials} trials gave no finite output, and were rejected."

"""Scoring a model on data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.correlation import CorrelationTest
from pyident.analysis.scores import Scores, Trace
from pyident.data.dataset import Dataset
from pyident.data.recordings import recordings
from pyident.models.arguments import matched
from pyident.models.block_model import BlockModel
from pyident.models.model import Model, ModelLike, as_model

_EXACT = 1e-6
# A free run's fit, in percent, below which the mean does as well.
_TRIVIAL = 5
# Samples beyond the dead time that set the state, and the share of the error that may then remain.
_SETTING, _MUCH_BETTER = 50, 0.9
_LONGEST_TRANSIENT = 20_000


@runtime_checkable
class Physical(Protocol):
    """A model that follows each recording's own time, units, sample time and known values."""

    def recordings(self, data: Any, per_recording: Any, start_time: Any) -> list[Dataset]: ...


def validate(
    model: ModelLike,
    data: Dataset | Sequence[Dataset],
    *,
    init: int = 0,
    steps: int = 1,
    per_recording: Mapping[str, Sequence[float]] | None = None,
    start_time: float | Sequence[float] | None = None,
) -> Scores:
    """Score the free run, and the prediction `steps` samples ahead.

    Args:
        model: A model, or the result of `fit` or `calibrate`.
        data: One recording or several, best of all other than those that were fitted.
        init: The first outputs of each recording that set the model's state, and are not scored.
            With 0 the run is that of `model.simulate`, unless the rows are plainly cut from a
            moving plant: then `init` is chosen, and a note says so.
        steps: How far ahead to predict.
        per_recording: For a calibrated plant: parameters with a known value for each recording.
            A recording on which it was calibrated gets its values from then.
        start_time: For a calibrated plant: its time at the first sample, as in `calibrate`.

    Example:
        >>> model = pyident.BlockModel("tf(1,1,1)", values={"b1": 0.5, "f1": -0.5})
        >>> data = pyident.Dataset([0, 1, 1, 1], [0, 0, 0.5, 0.85])
        >>> pyident.validate(model, data).simulation
        <RMSE 0.05; fit 86.09 %>
    """
    model = as_model(model)
    init, steps = require.whole_number("init", init, 0), require.whole_number("steps", steps, 1)
    given = data if isinstance(data, list | tuple) else [data]
    if isinstance(model, Physical):
        parts = model.recordings(given, per_recording, start_time)
    elif per_recording or start_time is not None:
        raise InputError("per_recording and start_time are for a calibrated plant.")
    else:
        parts = recordings([matched(model, each) for each in given])
    scores = (
        score(model, parts, init, steps) if init else score_from_best_start(model, parts, steps)
    )
    scores.warnings.extend(dict.fromkeys(note for part in parts for note in part.notes))
    scores.warnings.extend(
        [*_outside(model, parts), *_start(model, scores, init), *poor_scores(model, scores)]
    )
    return scores


def score(model: Model, parts: Sequence[Dataset], init: int = 0, steps: int = 1) -> Scores:
    """The same for recordings that are known to be clean and to fit the model, with no warnings."""
    traces = [
        Trace(part, *model.on(part).follow(part.u_matrix, part.y_matrix, init, steps))
        for part in parts
        if len(part) > init
    ]
    if not traces:
        longest = max(map(len, parts), default=0)
        raise InputError(f"The data has {longest} samples, so init={init} leaves none to score.")
    guided = isinstance(model, BlockModel) and any(model.network.growing)
    return replace(Scores.of(model.outputs, traces, init, steps), guided=guided)


@np.errstate(all="ignore")
def score_from_best_start(model: Model, parts: Sequence[Dataset], steps: int = 1) -> Scores:
    """From the model's own start, or from a state that the first samples set if that is better."""
    scores = score(model, parts, 0, steps)
    init = min(_dead_samples(model) + _SETTING, min(map(len, parts)) // 5)
    if init <= _dead_samples(model) or not _begins_badly(scores):
        return scores
    other = score(model, parts, init, steps)
    ratios = np.atleast_1d(other.simulation.rmse / scores.simulation.rmse)
    return other if ratios.min() < _MUCH_BETTER and np.prod(ratios) < 1 else scores


def _begins_badly(scores: Scores) -> bool:
    """Whether the errors gather at the start of the recordings, or are large throughout."""
    excess = 0.0
    for trace in scores.traces:
        errors = (trace.data.y_matrix - trace.simulated)[:_LONGEST_TRANSIENT]
        excess += np.nancumsum(errors**2 / scores.simulation.mse - 1, axis=0).max(axis=0)
    samples = sum(len(trace.data) for trace in scores.traces)
    return bool(np.max(excess) > (1 - _MUCH_BETTER) * samples or np.min(scores.simulation.fit) < 50)


def _dead_samples(model: Model) -> int:
    if not isinstance(model, BlockModel):
        return 0
    return int(model.network.step.line_lengths(model.p).max(initial=0))


def poor_scores(model: Model, scores: Scores) -> list[Finding]:
    """Where a trivial baseline does as well as the model."""
    found = []
    figures = (scores.simulation.fit, scores.prediction.rmse, scores.prediction_baseline.rmse)
    for name, fit, predicted, repeated in zip(
        model.outputs, *map(np.atleast_1d, figures), strict=True
    ):
        if np.isneginf(fit):
            text = f"The {scores.run_name} of {name} fails or grows without bound."
            found.append(Finding("poor-fit", text, name, "serious"))
        elif fit < _TRIVIAL and _noise_prevails(model, scores, name):
            text = (
                f"The {scores.run_name} of {name} is no better than a trivial baseline (fit "
                f"{fit:.3g}%), but noise makes most of it. Judge this model by its residuals and "
                "intervals."
            )
            found.append(Finding("mostly-noise", text, name))
        elif fit < _TRIVIAL:
            text = (
                f"The {scores.run_name} of {name} is no better than a trivial baseline, the mean "
                f"of the data (fit {fit:.3g}%). Do not use this model."
            )
            found.append(Finding("poor-fit", text, name, "serious"))
        if model.noise is not None and predicted >= repeated > 0:
            text = (
                f"The prediction of {name} is no better than a trivial baseline, which repeats "
                f"the last value (RMSE {predicted:.3g} against {repeated:.3g})."
            )
            found.append(Finding("poor-prediction", text, name))
    return found


def _noise_prevails(model: Model, scores: Scores, output: str) -> bool:
    """The noise model leaves white residuals, and the inputs have a sure effect all the same."""
    gains = (each for each in model.parameters.values() if each.role == "gain")
    sure = any(abs(each.value) > 10 * each.std for each in gains)
    return model.noise is not None and sure and scores.whiteness[output].passed


def residual_faults(model: Model, scores: Scores) -> list[Finding]:
    """Warnings from the residual tests. An exact fit leaves only rounding, which is not tested."""
    found = []
    for name, fit in zip(model.outputs, np.atleast_1d(scores.prediction.fit), strict=True):
        if not -np.inf < fit < 100 * (1 - _EXACT):
            continue
        if not (test := scores.whiteness[name]).passed:
            found.append(not_white(name, test))
        tests = scores.independence.items()
        if linked := [u for (y, u), test in tests if y == name and not test.passed]:
            found.append(missed_response(name, linked))
    return found


def not_white(output: str, test: CorrelationTest) -> Finding:
    lag = 1 + int(np.argmax(np.abs(test.values[1:])))
    text = (
        f"The residuals of {output} are not white (correlation {test.values[lag]:.2f} at lag "
        f"{lag}): the noise is coloured, or the model leaves something out. The standard "
        "deviations allow for the colour."
    )
    return Finding("not-white", text, output, "note")


def missed_response(output: str, inputs: Sequence[str]) -> Finding:
    text = (
        f"The residuals of {output} correlate with past values of {', '.join(inputs)}, so the "
        "model misses some of the response. Try other orders, or another delay."
    )
    return Finding("missed-response", text, output)


def _outside(model: Model, parts: Sequence[Dataset]) -> list[Finding]:
    u, y = [each.u_matrix for each in parts], [each.y_matrix for each in parts]
    return model.review(np.concatenate(u), np.concatenate(y))


def _start(model: Model, scores: Scores, asked: int) -> list[Finding]:
    if scores.init > asked:
        text = (
            f"The data does not begin at rest, so its first {scores.init} samples set the model's "
            "state, and are not scored. Give init (--init) for another number."
        )
        return [Finding("initial-state", text, severity="note")]
    if 0 < scores.init < (dead := _dead_samples(model)):
        text = (
            f"The first {scores.init} samples lie within the model's dead time, so they cannot "
            f"set its state. Give an init (--init) well above {dead}."
        )
        return [Finding("initial-state", text)]
    if scores.init:
        return []
    for trace in scores.traces:
        errors, head = np.abs(trace.data.y_matrix - trace.simulated), 5
        for column, y in zip(errors.T, trace.data.y_matrix.T, strict=True):
            column, y = column[np.isfinite(column)], y[np.isfinite(y)]
            if len(column) > 4 * head and column[:head].mean() > min(
                4 * np.median(column) + 0.01 * y.std(), 2 * y.std()
            ):
                text = (
                    "The data does not begin where the model starts, which lowers the scores. "
                    "Give init (--init), the number of first samples that set the state."
                )
                return [Finding("initial-state", text)]
    return []

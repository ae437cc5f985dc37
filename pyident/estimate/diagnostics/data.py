"""What is wrong with the data for an estimate, and what its residuals tell."""

from collections.abc import Sequence

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, Severity
from pyident.analysis.scores import Scores
from pyident.analysis.validate import poor_scores, residual_faults
from pyident.data.checks import constant_input, diagnose, feedback_faults
from pyident.estimate.core.disturbance import Fitted
from pyident.estimate.core.estimable import Estimable
from pyident.estimate.core.records import Records
from pyident.estimate.diagnostics.disturbance import ignored_disturbances, innovation_faults
from pyident.models.model import Model

_MUCH_BETTER = 0.8
_SAMPLES = 3000
_NEARLY_EXACT = 99.9
_LEAST_ROWS = 10
# Serious findings, the deepest cause first, and what each of them makes needless to say.
_VAGUE = ("barely-determined", "slow-pole", "on-bound", "mostly-noise", "correlated-inputs")
_MISFIT = ("not-white", "missed-response", "poor-prediction")
_SYMPTOMS = {
    "no-response": (
        *_VAGUE, *_MISFIT, "poor-fit", "ignored-disturbance", "not-determined", "not-at-rest",
    ),
    "feedback": (*_MISFIT, "uncertain-response", "ignored-disturbance", "backlash"),
    "poor-excitation": ("uncertain-response", "single-frequency"),
    "backlash": (*_MISFIT, "jump", "drift", "ignored-disturbance", "uncertain-response"),
    "ignored-disturbance": (*_VAGUE, *_MISFIT, "poor-fit", "uncertain-response", "not-at-rest"),
    "uncertain-response": _VAGUE,
}  # fmt: skip


def require_movement(records: Records) -> None:
    """Refuse data from which nothing at all can be learned."""
    first = records.first
    for side, names in (("input", first.inputs), ("output", first.outputs)):
        if not names:
            raise InputError(
                f"The data has no {side}. Name one, as {side}s= or with -{'uy'[side == 'output']}."
            )
    for i, name in enumerate(first.outputs):
        if not any(np.isfinite(part.y_matrix[:, i]).any() for part in records.parts):
            raise InputError(f"The output {name} has no valid sample.")
    inputs, outputs = records.ports
    for port in inputs:
        if port.low == port.high:
            raise InputError(constant_input(port.name, port.start))
    for port in outputs:
        if port.low == port.high:
            raise InputError(
                f"The output {port.name} is constant at {port.start:g}, so there is no response to "
                "fit. Check the column, and the sensor."
            )


def data_faults(estimable: Estimable, feedback: bool) -> list[Finding]:
    """`feedback` says whether to look for that, since some methods are made for closed loops."""
    parts, loss, found = estimable.measured, estimable.options.loss, []
    on_spikes = None if loss == "squared" else f"The {loss} loss limits their pull."
    for part, resumed in zip(parts, estimable.records.resumed, strict=True):
        at_rest, alone = estimable.assumes_rest and not resumed, len(parts) == 1
        found += diagnose(part, at_rest=at_rest, feedback=False, alone=alone, on_spikes=on_spikes)
    if any(each.spikes for each in estimable.disturbances):
        found = [each for each in found if each.code != "spikes"]
    modelled = estimable.noise is not None or estimable.options.disturbance
    for each in feedback_faults(parts, noise_modelled=modelled) if feedback else ():
        # Known equations cannot turn into the controller's, as a free structure can.
        misleads = not estimable.physical and (each.severity == "serious" or not modelled)
        mild: Severity = "note" if modelled and each.severity != "serious" else "warning"
        found.append(Finding(each.code, each, each.subject, "serious" if misleads else mild))
    # Known equations also tell the effect of an input that never moves.
    return [each for each in found if not (estimable.physical and each.code == "constant-input")]


def misfits(fitted: Fitted, model: Model, scores: Scores) -> list[Finding]:
    """Of an exact fit only rounding or the integrator's error is left, which is not tested."""
    estimable, estimate = fitted.estimable, fitted.estimate
    if not all(each.absent for each in estimable.disturbances) or estimable.options.disturbance:
        return list(innovation_faults(fitted)) if estimate.segmented is None else []
    is_exact = (np.inf if estimate.rms is None else estimate.rms) < estimable.accuracy
    exact = [name for name, marked in zip(model.outputs, is_exact, strict=True) if marked]
    found = [each for each in residual_faults(model, scores) if each.subject not in exact]
    if estimable.noise is not None and estimable.records.feedback:
        # The input answers the present error, and is smooth, so it correlates with that anyway.
        found = [each for each in found if each.code != "missed-response"]
    if all(each.code != "not-white" for each in found):
        return found
    plain = estimable.noise is None and not estimable.disturbances and estimate.factor is not None
    ignored = ignored_disturbances(fitted) if plain and estimate.segmented is None else ()
    return [*ignored, *_levels_apart(scores, model.outputs), *found]


def poor_fits(fitted: Fitted, model: Model, scores: Scores) -> list[Finding]:
    """Where a model of the disturbances explains a poor free run, it is not held against blocks."""
    estimable, found = fitted.estimable, poor_scores(model, scores)
    if estimable.options.loss != "squared":
        found = [e for e in found if e.code != "poor-fit" or not _follows_bulk(scores, e.subject)]
    modelled = estimable.noise is not None or not all(e.absent for e in estimable.disturbances)
    if estimable.physical or not modelled or not np.isfinite(scores.simulation.fit).all():
        return found
    return [each for each in found if each.code == "poor-prediction" and estimable.noise]


def _follows_bulk(scores: Scores, output: str) -> bool:
    """Whether the free run is good but for outliers, which a robust loss was told to pass over."""
    at = scores.outputs.index(output)
    y = np.concatenate([trace.data.y_matrix[:, at] for trace in scores.traces])
    errors = y - np.concatenate([trace.simulated[:, at] for trace in scores.traces])
    is_finite = np.isfinite(errors[np.isfinite(y)]).all()
    spread = np.nanmedian(np.abs(y - np.nanmedian(y)))
    return bool(is_finite and np.nanmedian(np.abs(errors)) < spread / 2)


def without_symptoms(findings: list[Finding]) -> list[Finding]:
    """One cause gives one finding."""
    once = {(e.code, e.subject): e for e in findings if e.code == "ignored-disturbance"}
    findings = [e for e in findings if once.get((e.code, e.subject), e) is e]
    for cause, symptoms in _SYMPTOMS.items():
        if any(each.code == cause and each.severity == "serious" for each in findings):
            findings = [each for each in findings if each.code not in symptoms]
    return findings


def _levels_apart(scores: Scores, outputs: Sequence[str]) -> list[Finding]:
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
            text = (
                f"The recordings of {name} lie at levels that the inputs do not explain, as after "
                "a change of load. They share one model, so the parameters may be far off. Fit "
                "each alone, or add the load as an input."
            )
            found.append(Finding("levels-differ", text, name))
    return found


def _left(parts: Sequence[np.ndarray]) -> float:
    """What the other columns, and a level for each part, leave of the last column."""
    rows = np.vstack([each - each.mean(axis=0) for each in parts])
    others, errors = rows[:, :-1], rows[:, -1]
    return float(np.std(errors - others @ np.linalg.lstsq(others, errors)[0]))

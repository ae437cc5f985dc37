"""From a running loop's log to its controller, its plant, its faults and better settings."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyident._support.errors import InputError, PyidentError
from pyident._support.findings import Finding, serious, warn
from pyident._support.names import unknown
from pyident.data.dataset import Dataset
from pyident.data.samples import forward_filled
from pyident.models.blocks.stiction import find_stiction
from pyident.tuning.channel import pick_channel
from pyident.tuning.choice import (
    ControllerKind,
    Specification,
    UnsafeLoopError,
    judged,
    require_above,
)
from pyident.tuning.closed_loop import behind_valve, fit_plant
from pyident.tuning.controller import Operation, identify
from pyident.tuning.diagnosis import (
    law_findings,
    operation_findings,
    require_order,
    what_to_do,
    with_diagnosis,
)
from pyident.tuning.law import Law
from pyident.tuning.loop import Loop
from pyident.tuning.oscillation import loop_oscillation
from pyident.tuning.result import RuleName
from pyident.tuning.retuning import Current, Retuning, Valve, replay
from pyident.tuning.safety import FRAGILE_MS, margin_findings
from pyident.tuning.settings import TIME_UNITS, Settings, TimeUnit
from pyident.tuning.tune import Range, spans_of, tune

# Findings of a fit that say nothing new about a closed loop, or that the margins allow for.
_USUAL_IN_A_LOOP = ("feedback", "saturated-input", "not-at-rest", "on-bound", "barely-determined")
_FEWEST_SAMPLES = 50
_LITTLE_BENEFIT = 0.2


def retune(
    data: Dataset,
    *,
    current: Settings | Mapping[str, float] | None = None,
    structure: str | None = None,
    controller: ControllerKind | None = None,
    rule: RuleName | None = None,
    closed_loop_time: float | None = None,
    ms: float | None = None,
    scan: float | None = None,
    mv_range: Range | None = None,
    cv_range: Range | None = None,
    time_unit: TimeUnit = "s",
) -> Retuning:
    """Identify a running loop's controller and plant from its log, and propose settings.

    Args:
        data: The controller's output as the input, the measurement as the output, and the
            `setpoint`. Without one, it is taken to be constant.
        current: The running settings, where they are known: `kc`, `ti` and `td` in ideal form, or
            `kp`, `ki` and `kd`. They are in the signals' units and in seconds. With both ranges,
            `pb` may give the gain as a proportional band.
        structure: The plant's, as for `fit`. By default the best of the process models.
        controller: "pi" or "pid"; by default the kind that runs now.
        rule: As for `tune`; by default, safe settings.
        closed_loop_time: As for `tune`.
        ms: As for `tune`.
        scan: The controller's scan time in seconds; by default, as the log shows it.
        mv_range: (low, high) of the output, for settings in percent of span.
        cv_range: The same of the measurement.
        time_unit: "s" or "min", for the settings as shown.

    Returns:
        What the log shows. `proposed` is None where no settings would be safe, and a finding then
        says what to do.

    Raises:
        InputError: If the columns are swapped, or the data is not that of one loop.

    Example:
        >>> sp = np.repeat([50.0, 52, 49], 40)
        >>> pv = 50 + np.random.default_rng(0).normal(0, 0.1, 120)  # a sensor out of its socket
        >>> op = 30 + 2 * (sp - pv)
        >>> found = pyident.retune(pyident.Dataset(op, pv, setpoint=sp), structure="fopdt")
        >>> round(found.current.settings.kp, 2), found.proposed
        (2.0, None)
    """
    _require_loop(data)
    if time_unit not in TIME_UNITS:
        raise unknown("time unit", time_unit, TIME_UNITS)
    require_above("The scan time", scan, 0)
    Specification(rule and rule.lower(), (controller or "pi").lower(), closed_loop_time, ms)
    given = _given(current, spans_of([mv_range, cv_range]))
    operation = identify(data.setpoint, data.y, data.u, data.dt, data.breaks)
    require_order(data, operation)
    if mv_range:
        limits = max(operation.limits[0], mv_range[0]), min(operation.limits[1], mv_range[1])
        operation = replace(operation, limits=limits)

    law = operation.laws[-1] if operation.laws and operation.laws[-1].is_pid else None
    valve = (
        find_stiction(forward_filled(data.u), data.y)
        if np.nanmax(data.u) > np.nanmin(data.u)
        else None
    )
    found = Retuning(
        data,
        current=_current(law, given, scan, data.dt),
        oscillation=loop_oscillation(data, operation),
        stiction=valve and Valve(*valve),
        history=tuple(each for each in operation.laws if each.is_pid),
        stretches=operation.stretches,
        time_unit=time_unit,
        warnings=(*data.notes, *operation_findings(data, operation), *law_findings(law, given)),
    )
    if _is_excited(data, operation):
        derivative = found.current and found.current.settings.td
        wishes = {"controller": controller or ("pid" if derivative else "pi"), "rule": rule}
        wishes_too = {"closed_loop_time": closed_loop_time, "ms": ms, "time_unit": time_unit}
        options = {**wishes, **wishes_too, "mv_range": mv_range, "cv_range": cv_range}
        found = _with_plant(found, structure)
        found = _with_proposal(found, operation, law, scan, options)
    else:
        still = "is not given" if data.setpoint is None else "never moves"
        reason = f"The set point {still}, so the log cannot tell the plant from the controller."
        if not (operation.laws or operation.on_off):
            reason = f"{data.inputs[0]} never moves, so the log shows nothing of the plant."
        found = found.adding(Finding("setpoint-still", f"{reason} {what_to_do(found)}"))
    found = with_diagnosis(found, operation)
    warn(*serious(found.warnings))
    return found


def _require_loop(data: Any) -> None:
    if not isinstance(data, Dataset) or (len(data.inputs), len(data.outputs)) != (1, 1):
        raise InputError(
            "retune needs a Dataset of one loop: the controller's output as its one input (--op), "
            "the measurement as its one output (--pv), and the set point (--sp)."
        )
    for name in (*data.inputs, *data.outputs, *data.setpoints):
        if (count := np.count_nonzero(np.isfinite(data[name]))) < _FEWEST_SAMPLES:
            raise InputError(f"{name} has {count} good samples; a loop needs {_FEWEST_SAMPLES}.")
    if np.nanmin(data.y) == np.nanmax(data.y):
        raise InputError(
            f"The measurement {data.outputs[0]} is constant. Check the sensor, and that its column "
            "is not swapped with the set point's."
        )


def _given(current: Any, spans: list[float | None]) -> Settings | None:
    if current is None or isinstance(current, Settings):
        return current
    values = {str(name).lower(): value for name, value in dict(current).items()}
    kinds = ("kc", "kp", "pb"), ("ti", "ki"), ("td", "kd")
    for name, value in values.items():
        if name not in sum(kinds, ()):
            raise unknown("setting", name, sum(kinds, ()), "the current settings")
        if not np.isfinite(value) or (value < 0 and name[0] != "k"):
            raise InputError(f"The current {name} cannot be {value!r}.")
    if any(len(values.keys() & each) > 1 for each in kinds) or not any(map(values.get, kinds[0])):
        raise InputError("Give the current gain, and each setting once, as in kc=2, ti=30, td=0.")
    gain = values.get("kc") or values.get("kp")
    if not gain:
        if not (spans[0] and spans[1]):
            raise InputError("A proportional band needs the mv and cv ranges.")
        gain = 100 / values["pb"] * spans[0] / spans[1]
    ti = abs(gain / values["ki"]) if values.get("ki") else values.get("ti") or np.inf
    return Settings(gain, ti, values.get("td") or abs(values.get("kd", 0) / gain))


def _current(
    law: Law | None, given: Settings | None, scan: float | None, dt: float
) -> Current | None:
    scan = scan or (law.scan if law else dt)
    if given:
        # Control systems show a positive gain, and the action apart.
        given = replace(given, kp=float(np.copysign(given.kp, law.settings.kp))) if law else given
        return Current(given, scan, given)
    return Current(law.settings, scan, replace(law, scan=scan).as_scanned) if law else None


def _is_excited(data: Dataset, operation: Operation) -> bool:
    """Whether the set point moves under control, or an operator or a relay moves the output."""
    by_hand = np.zeros(len(data) - 1, dtype=bool)
    for each in operation.stretches:
        by_hand[each.first : each.end - 1] = each.kind == "manual"
    if (np.abs(np.diff(data.u))[by_hand] > 0).any():
        return True
    # Two stretches in manual with one move between them are a bump.
    held = [each for each in operation.stretches if each.kind == "manual"]
    if any(later.first <= each.end + 1 for each, later in pairwise(held)):
        return True
    return data.setpoint is not None and bool((np.abs(np.diff(data.setpoint))[~by_hand] > 0).any())


def _with_plant(found: Retuning, structure: str | None) -> Retuning:
    valve = vars(found.stiction) if found.stiction else None
    period = found.oscillation.period if found.oscillation else None
    try:
        result, notes = fit_plant(found.data, structure, valve, period)
    except PyidentError as error:
        if structure:
            raise
        return found.adding(Finding("no-proposal", f"The plant cannot be fitted. {error}"))
    told = (e for e in result.warnings if e.severity == "serious" or e.code not in _USUAL_IN_A_LOOP)
    return replace(found, fit=result).adding(*told, *notes)


def _with_proposal(
    found: Retuning,
    operation: Operation,
    law: Law | None,
    scan: float | None,
    options: dict[str, Any],
) -> Retuning:
    data, result, current = found.data, found.fit, found.current
    if result is None:
        return found
    # The settings need the fast part of the response only, and are made safe for its uncertainty.
    if any(each.code != "uncertain-response" for each in result.cautions):
        text = f"No settings are proposed, since the model is not sound. {what_to_do(found)}"
        return found.adding(Finding("no-proposal", text))
    if found.stiction:
        band, jump = (result.parameters[name].value for name in ("band", "jump"))
        found = replace(found, stiction=Valve(band, jump))
    scan, latency = (
        scan or (current.scan if current else data.dt),
        max(law.latency, 0) if law else 0,
    )
    # An output that moves between the log's samples makes the dead time look shorter.
    dead_time = latency + max(data.dt - scan, 0) / 2 * bool(operation.laws)
    channel = replace(pick_channel(result, None, None, ()), dead_time=dead_time)
    loop = Loop(channel.process(scan), scan)
    if current and loop.slope:
        if law is None:
            signed = replace(
                current.settings, kp=float(np.copysign(current.settings.kp, loop.slope))
            )
            current = Current(signed, scan, signed)
        now = judged(loop, current.acting, "", "", "")
        if law and not now.margins.stable and not (found.oscillation or found.stiction):
            text = (
                "The running controller would make the fitted plant unstable, but the log is calm, "
                f"so the model is wrong. No settings are proposed. {what_to_do(found)}"
            )
            return found.adding(Finding("no-proposal", text))
        current = replace(current, margins=now.margins, load_error=now.load_error)
        found = replace(found, current=current, loop=loop).adding(*margin_findings(now.margins))
    try:
        proposed = tune(result.model.with_cautions([]), scan=scan, dead_time=dead_time, **options)
    except UnsafeLoopError as error:
        return found.adding(error.args[0], Finding("no-proposal", what_to_do(found)))
    found = replace(found, proposed=proposed, warnings=tuple(map(_allowed_for, found.warnings)))
    found = found.adding(*proposed.warnings)
    return _with_replays(found, operation, law, channel.path_from(channel.mv), scan, latency)


def _allowed_for(finding: Finding) -> Finding:
    if finding.code != "uncertain-response":
        return finding
    text = "The model's step response is too uncertain for other uses. The settings allow for it."
    return Finding(finding.code, text, finding.subject, "note")


def _with_replays(
    found: Retuning,
    operation: Operation,
    law: Law | None,
    process: Any,
    scan: float,
    latency: float,
) -> Retuning:
    data, current, proposed = found.data, found.current, found.proposed
    if data.setpoint is None or proposed is None or not proposed.margins.stable:
        return found
    data = behind_valve(data, vars(found.stiction)) if found.stiction else data
    weight = current.acting.setpoint_weight if current else 1.0
    tried = {"proposed": replace(proposed.settings, setpoint_weight=weight)}
    if current and current.margins and current.margins.stable:
        tried = {"current": current.acting, **tried}
    replays = {
        k: replay(process, each, data, scan, latency, operation.limits) for k, each in tried.items()
    }
    found = replace(found, replays=replays)
    if law and "current" in tried:
        # With the disturbances taken away, only the set point drives the loop.
        first = max(
            [law.first, *(each.end for each in operation.stretches if each.kind == "manual")]
        )
        if len(own := data[first:]) > _FEWEST_SAMPLES and np.nanstd(own[own.setpoints[0]]):
            r, u = forward_filled(own[own.setpoints[0]]), np.nanmedian(own.u[:10])
            calm = own.replace(u=0 * r + u, y=0 * r + r[0])
            run = replay(process, tried["current"], calm, scan, latency, operation.limits)
            found = replace(
                found, loop_fit=float(100 * (1 - np.nanstd(own.y - run.cv) / np.nanstd(own.y)))
            )
    robust = current and current.margins and current.margins.ms <= FRAGILE_MS
    on_loads = 1 - proposed.chosen.load_error / current.load_error if current else 1.0
    if robust and not found.stiction and max(found.benefit or 0, on_loads) < _LITTLE_BENEFIT:
        text = (
            "The current settings are robust, and the proposed ones would do little or no better."
        )
        found = found.adding(Finding("tuning-is-fine", text, severity="note"))
    return found

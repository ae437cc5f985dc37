"""From a model to a controller's settings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, as_finding
from pyident._support.names import unknown
from pyident._support.text import number
from pyident.data.dataset import Names, as_names
from pyident.tuning import safety
from pyident.tuning.channel import Channel, Tunable, pick_channel
from pyident.tuning.choice import (
    ControllerKind,
    Specification,
    UnsafeLoopError,
    all_candidates,
    candidate,
    choose,
    made_safe,
)
from pyident.tuning.feedforward import design_feedforward
from pyident.tuning.interaction import interaction_of, loop_findings
from pyident.tuning.loop import Loop
from pyident.tuning.process import Process, in_series
from pyident.tuning.result import Candidate, RuleName, SchedulePoint, Signal, Spread, Tuning
from pyident.tuning.safety import FRAGILE_MS, TAIL, Sensor
from pyident.tuning.settings import TIME_UNITS, TimeUnit

Range = tuple[float, float]


def tune(
    model: Tunable,
    inner: Tunable | None = None,
    *,
    mv: str | None = None,
    cv: str | None = None,
    disturbances: Names = (),
    at: float | Mapping[str, float] | None = None,
    rule: RuleName | None = None,
    controller: ControllerKind = "pi",
    closed_loop_time: float | None = None,
    ms: float | None = None,
    scan: float | None = None,
    derivative_filter: float = 10.0,
    mv_range: Range | None = None,
    cv_range: Range | None = None,
    time_unit: TimeUnit = "s",
    inner_cv: str | None = None,
    inner_range: Range | None = None,
    inner_closed_loop_time: float | None = None,
    dead_time: float = 0.0,
    sensor_noise: float | None = None,
    sensor_step: float | None = None,
) -> Tuning:
    """PI or PID settings for one loop or a cascade, with margins and feedforward.

    Args:
        model: A model, a fit's result, or a python-control system. In a cascade it leads to the
            outer measurement, from the inner measurement or from the actuator.
        inner: The model of a cascade's inner loop, which gets a PI controller first.
        mv: The actuator, where the models have several inputs.
        cv: The controlled output, likewise.
        disturbances: Measured inputs, each of which gets a feedforward.
        at: Inputs at which a nonlinear model is linearised; by default its operating point.
        rule: "simc", "lambda", "amigo" or "optimal". By default SIMC, or the optimum where SIMC
            would be fragile, slowed as far as the model's uncertainty and the noise demand.
        controller: "pi" or "pid".
        closed_loop_time: Lambda, or SIMC's closed-loop time constant, in seconds.
        ms: The optimum's limit on peak sensitivity; 1.6 by default.
        scan: The controller's sample time in seconds. By default 0, a continuous controller, for
            a process model, and the model's own sample time for any other.
        derivative_filter: The derivative's filter time is td divided by this.
        mv_range: (low, high) of the actuator, for settings in percent of span.
        cv_range: The same of the measurement.
        inner_range: The same of the inner measurement.
        time_unit: "s" or "min", for the settings as shown. Arguments are always in seconds.
        inner_cv: The inner measurement: an output of `inner` or, without that, of `model`.
        inner_closed_loop_time: `closed_loop_time` for the inner loop.
        dead_time: Seconds to add to the model's own, as for a python-control system.
        sensor_noise: The standard deviation of the measurement's noise; by default the fit's.
        sensor_step: The measurement's resolution; by default that of the fitted data.

    Returns:
        The settings with their margins and findings, and every other rule's for comparison.

    Raises:
        InputError: Also where no rule is named and no settings are safe, as when the data
            leaves the sign of the gain in doubt.

    Example:
        >>> model = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 80, "delay": 20})
        >>> pyident.tune(model).forms["ideal"]
        {'kc': 1.0, 'ti': 80.0, 'td': 0.0}
    """
    sizes = {"dead time": dead_time, "sensor's noise": sensor_noise, "sensor's step": sensor_step}
    for what, size in {**sizes, "scan time": scan}.items():
        if size is not None and not 0 <= size < np.inf:
            raise InputError(f"The {what} must be 0 or more, not {size!r}.")
    if time_unit not in TIME_UNITS:
        raise unknown("time unit", time_unit, TIME_UNITS)
    spec = Specification(
        rule and rule.lower(), controller.lower(), closed_loop_time, ms, derivative_filter
    )
    measured = as_names(disturbances)
    channels = _channels(model, inner, mv, cv, inner_cv, measured)
    if len(channels) == 1 and (inner_range or inner_closed_loop_time):
        raise InputError("There is no inner loop; give an inner model, or an inner measurement.")
    channels = _at_operating_point(channels, at)
    channels[-1] = replace(channels[-1], dead_time=dead_time)
    if scan is None:
        scan = max(0.0 if each.continuous else each.model.dt for each in channels)
    spans = spans_of([mv_range, *([inner_range] if len(channels) > 1 else []), cv_range])

    tuning = None
    for index, channel in enumerate(channels):
        asked, sensor = spec, channel.sensor(sensor_noise, sensor_step, spans[index])
        if channel is not channels[-1]:
            asked = replace(spec, controller="pi", closed_loop_time=inner_closed_loop_time)
            sensor = channel.sensor(None, None, spans[index])
        tuning = _tune_loop(channels[: index + 1], asked, float(scan), tuning, measured, sensor)
        tuning = replace(
            tuning,
            mv=replace(tuning.mv, span=spans[index]),
            cv=replace(tuning.cv, span=spans[index + 1]),
            time_unit=time_unit,
        )
    assert tuning is not None
    if len(channels) == 1:
        tuning = _with_interaction(tuning, channels[0], measured)
    cautions = dict.fromkeys(
        as_finding(each, "serious") for channel in channels for each in channel.model.cautions
    )
    return replace(tuning, warnings=(*cautions, *tuning.warnings))


def _channels(
    model: Any,
    inner: Any,
    mv: str | None,
    cv: str | None,
    inner_cv: str | None,
    measured: Sequence[str],
) -> list[Channel]:
    """The path through each model, the inner loop's first."""
    if inner is None and inner_cv is None:
        channels = [pick_channel(model, mv, cv, measured)]
    else:
        first = pick_channel(model if inner is None else inner, mv, inner_cv, measured, "inner_cv")
        second = pick_channel(
            model, None, cv, measured, likely_inputs=(first.cv, first.mv), taken_output=first.cv
        )
        if inner is None and first.cv == second.cv:
            raise InputError(f"{first.cv} cannot be both the inner and the outer measurement.")
        channels = [first, second]
    inputs = [name for each in channels for name in each.model.inputs]
    for name in measured:
        if name not in inputs:
            raise unknown("input", name, dict.fromkeys(inputs), "the model")
        if name in (each.mv for each in channels):
            raise InputError(f"{name} cannot be both the manipulated input and a disturbance.")
        if _from_actuator(channels) and all(name in each.model.inputs for each in channels):
            raise InputError(
                f"For feedforward from {name} in a cascade, fit the outer model from the inner "
                f"measurement {channels[0].cv}, not from {channels[0].mv}."
            )
    return channels


def _from_actuator(channels: Sequence[Channel]) -> bool:
    """Whether a cascade's outer model starts at the actuator, not at the inner measurement."""
    first, last = channels[0], channels[-1]
    return last.mv == first.mv and last.cv != first.cv


def _at_operating_point(channels: list[Channel], at: Any) -> list[Channel]:
    given = dict(at) if isinstance(at, Mapping) else {} if at is None else {channels[0].mv: at}
    inputs = dict.fromkeys(name for each in channels for name in each.model.inputs)
    for name in given.keys() - inputs.keys():
        raise unknown("input", name, inputs, "the model")
    return [channel.moved_to(given) for channel in channels]


def spans_of(ranges: Sequence[Range | None]) -> list[float | None]:
    if not any(ranges):
        return [None] * len(ranges)
    spans = [each[1] - each[0] if each and np.size(each) == 2 else np.nan for each in ranges]
    if not all(0 < span < np.inf for span in spans):
        which = "mv, inner and cv" if len(ranges) == 3 else "mv and cv"
        raise InputError(f"Percent of span needs the {which} ranges, each from a low to a high.")
    return list(map(float, spans))


def _tune_loop(
    channels: Sequence[Channel],
    spec: Specification,
    scan: float,
    inner: Tuning | None,
    measured: Sequence[str],
    sensor: Sensor | None,
) -> Tuning:
    """Tune the last channel's loop, round the `inner` one if there is one."""

    def loop_of(processes: Sequence[Process]) -> Loop:
        if inner is None:
            return Loop(processes[0], scan)
        whole = processes[1] if _from_actuator(channels) else in_series(*processes)
        return Loop(whole, scan, (Loop(processes[0], scan), inner.settings))

    if inner and not (inner.margins.stable and inner.loop.process.stable):
        raise InputError("Cannot tune the outer loop: the inner loop or its process is unstable.")
    channel = channels[-1]
    processes = [each.process(scan) for each in channels]
    loop = loop_of(processes)
    _require_tunable(loop, channel)
    drawn = [each.drawn_processes(scan, seed) for seed, each in enumerate(channels)]
    sets = zip(*drawn, strict=False) if any(each.uncertain for each in channels) else ()
    draws = list(map(loop_of, sets))
    findings = [*(inner.warnings if inner else ()), *channel.findings(scan), *_link(channels)]
    findings += _sign_findings(loop, draws, channel, refuse=not spec.asked)

    candidates = all_candidates(loop, spec)
    chosen, of_rule = choose(loop, candidates, spec)
    if not spec.asked:
        chosen, of_safety = made_safe(loop, chosen, spec, draws, sensor)
        of_rule = [each for each in of_rule if not of_safety or each.severity != "note"] + of_safety
        candidates += (chosen,) * (chosen not in candidates)
    feedforward = {
        name: design_feedforward(loop, chosen.settings, channel.path_from(name), name)
        for name in measured
        if name in channel.model.inputs
    }
    for name, each in feedforward.items():
        findings += [*channel.sign_findings(name), *each.warnings]
    tuning = Tuning(
        mv=Signal(f"{inner.cv.name} set point", inner.cv.unit) if inner else channel.signal("mv"),
        cv=channel.signal("cv"),
        chosen=chosen,
        candidates=candidates,
        loop=loop,
        operating_point=channel.operating_point,
        spread=Spread(tuple(each.margins(chosen.settings) for each in draws)) if draws else None,
        feedforward=feedforward,
        inner=inner,
        warnings=(*findings, *of_rule, *safety.margin_findings(chosen.margins)),
    )
    if not chosen.margins.stable:
        return tuning
    tuning = _with_sensor(_with_spread_findings(tuning), sensor)
    tuning = replace(tuning, setpoint_weight=safety.proposed_weight(loop, chosen.settings))
    return _with_schedule(
        tuning, channel, spec, sensor, lambda own: loop_of([*processes[:-1], own])
    )


def _require_tunable(loop: Loop, channel: Channel) -> None:
    path = f"from {channel.mv} to {channel.cv}"
    if loop.process.gain == 0 or loop.integrators < 0:
        raise InputError(
            f"The model has no static gain {path}, so no controller can hold a set point there. "
            "Choose another pair of signals, or another operating point."
        )
    if np.any((loop.process.poles.real == 0) & (loop.process.poles != 0)):
        raise InputError(f"The model oscillates {path} with no damping at all; give it some.")
    if loop.order_at_rest > 2:
        raise InputError(
            f"The model has {loop.order_at_rest} integrators and unstable poles {path}, and a PID "
            "can hold at most two. Close an inner loop first."
        )


def _link(channels: Sequence[Channel]) -> list[Finding]:
    first, last = channels[0], channels[-1]
    if first is last or last.mv == first.cv or _from_actuator(channels):
        return []
    text = f"The outer model's input {last.mv} is taken to be the inner measurement {first.cv}."
    return [Finding("cascade-link", text, last.mv, "note")]


def _sign_findings(
    loop: Loop, draws: Sequence[Loop], channel: Channel, refuse: bool
) -> list[Finding]:
    share = safety.wrong_sign_share(loop, draws)
    mv, cv = channel.mv, channel.cv
    silent = ("no-response", mv) in ((each.code, each.subject) for each in channel.model.cautions)
    if share <= TAIL and not (silent and len(channel.model.outputs) == 1):
        return []
    how = f": {share:.0%} of the models that fit it have the other sign" * (share > TAIL)
    text = (
        f"The data does not show which way {mv} moves {cv}{how}. No settings are safe. Step {mv} "
        f"up and down in manual, or step the set point, until {cv} moves by five times its noise "
        "and drift; then fit again."
    )
    finding = Finding("sign-in-doubt", text, mv, "serious")
    if refuse:
        raise UnsafeLoopError(finding)
    return [finding]


def _adding(tuning: Tuning, *findings: Finding) -> Tuning:
    return replace(tuning, warnings=(*tuning.warnings, *findings))


def _with_spread_findings(tuning: Tuning) -> Tuning:
    if tuning.spread is None:
        return tuning
    worst, share = tuning.spread.interval("ms")[1], tuning.spread.unstable_share
    if share > TAIL:
        outcome = f"{share:.1%} of the models that fit the data are unstable under these settings"
    elif safety.worst_allowed(tuning.margins) < worst < np.inf:
        outcome = f"Ms may be as high as {worst:.3g}"
    else:
        return tuning
    text = (
        f"The model of {tuning.cv.name} is uncertain: {outcome}. Tune more slowly, or make a "
        "larger or longer test."
    )
    return _adding(tuning, Finding("uncertain-margins", text, tuning.cv.name))


def _with_sensor(tuning: Tuning, sensor: Sensor | None) -> Tuning:
    if sensor is None:
        return tuning
    loop, settings = tuning.loop, tuning.settings
    noise, lag = (
        sensor.effect(loop, settings),
        safety.proposed_filter(loop, settings, sensor.dt / 2),
    )
    filtered = sensor.effect(loop, replace(settings, measurement_filter=lag)) if lag else None
    tuning = replace(tuning, noise=noise, measurement_filter=lag, filtered_noise=filtered)
    if not noise.large:
        return tuning
    step = f", and by {number(noise.step_move, 2)} for one step of it" * bool(noise.step_move)
    text = (
        f"The sensor moves {tuning.mv.name} by ±{number(2 * noise.std, 2)} with its noise{step}. "
        "That wears the actuator. Filter the measurement, or tune more slowly."
    )
    return _adding(tuning, Finding("noisy-output", text, tuning.mv.name))


def _with_interaction(tuning: Tuning, channel: Channel, measured: Sequence[str]) -> Tuning:
    if min(len(channel.model.outputs), len({*channel.model.inputs} - {*measured})) < 2:
        return tuning
    found = interaction_of(channel, measured)
    tuning = replace(tuning, relative_gain=found.relative_gain(channel.mv, channel.cv))
    # Whether the other loops will be closed is not known here, so this is no caution.
    findings = found.warnings or loop_findings(found, channel.mv, channel.cv)
    return _adding(tuning, *(Finding(each.code, each, each.subject) for each in findings))


def _with_schedule(
    tuning: Tuning,
    channel: Channel,
    spec: Specification,
    sensor: Sensor | None,
    loop_of: Callable[[Process], Loop],
) -> Tuning:
    """Settings across a nonlinear model's fitted range, and whether one set would do."""
    loops = {at: loop_of(each) for at, each in channel.across_range(tuning.loop.scan).items()}
    schedule = tuple(
        SchedulePoint(at, resting, loop.gain, found.settings, found.margins)
        for at, loop in loops.items()
        if (found := _redesigned(tuning.chosen, loop, spec, sensor))
        for resting in [channel.moved_to({channel.mv: at}).resting_output()]
    )
    tuning = replace(tuning, schedule=schedule)
    peaks = {at: loop.margins(tuning.settings).ms for at, loop in loops.items()}
    worst = max(peaks, key=peaks.__getitem__, default=None)
    if worst is None or peaks[worst] <= max(FRAGILE_MS, 1.1 * tuning.margins.ms):
        return tuning
    outcome = f"give Ms {peaks[worst]:.3g}" if np.isfinite(peaks[worst]) else "are unstable"
    text = (
        f"The model is nonlinear: at {channel.mv} = {number(worst)} these settings {outcome}. "
        "Tune at that point, or use the gain schedule."
    )
    return _adding(tuning, Finding("gain-varies", text, channel.mv))


def _redesigned(
    like: Candidate, loop: Loop, spec: Specification, sensor: Sensor | None
) -> Candidate | None:
    """The same rule at the same speed, for another process; None if it is not stable there."""
    if loop.order_at_rest > 2:
        return None
    ratio = like.settings.derivative_filter
    same = replace(spec, closed_loop_time=like.closed_loop_time, derivative_filter=ratio)
    found = candidate(loop, like.rule, like.controller, same)
    if found is None or not found.margins.stable:
        return None
    return found if spec.asked else made_safe(loop, found, same, (), sensor)[0]

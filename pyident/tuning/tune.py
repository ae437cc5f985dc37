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
from pyident.tuning.channel import Channel, pick_channel
from pyident.tuning.choice import FRAGILE_MS, Specification, all_candidates, choose
from pyident.tuning.feedforward import design_feedforward
from pyident.tuning.loop import Loop
from pyident.tuning.process import Process, in_series
from pyident.tuning.result import Signal, Spread, Tuning
from pyident.tuning.settings import TIME_UNITS

Range = tuple[float, float]

_WORRYING_MS = 2.5


def tune(
    model: Any,
    inner: Any = None,
    *,
    mv: str | None = None,
    cv: str | None = None,
    disturbances: Names = (),
    at: float | Mapping[str, float] | None = None,
    rule: str | None = None,
    controller: str = "pi",
    closed_loop_time: float | None = None,
    ms: float | None = None,
    scan: float | None = None,
    derivative_filter: float = 10.0,
    mv_range: Range | None = None,
    cv_range: Range | None = None,
    time_unit: str = "s",
    inner_cv: str | None = None,
    inner_range: Range | None = None,
    inner_closed_loop_time: float | None = None,
) -> Tuning:
    """PI or PID settings for one loop or a cascade, with margins and feedforward.

    Args:
        model: A model, or a fit's result. In a cascade it leads to the outer measurement, from
            the inner measurement or from the actuator.
        inner: The model of a cascade's inner loop, which gets a PI controller first.
        mv, cv: The actuator and the controlled output, where the models have several.
        disturbances: Measured inputs, each of which gets a feedforward.
        at: Inputs at which a nonlinear model is linearised; by default its operating point.
        rule: "simc", "lambda", "amigo" or "optimal". By default SIMC, or the optimum where SIMC
            would be fragile.
        controller: "pi" or "pid".
        closed_loop_time: Lambda, or SIMC's closed-loop time constant, in seconds.
        ms: The optimum's limit on peak sensitivity; 1.6 by default.
        scan: The controller's sample time in seconds. By default 0, a continuous controller, for
            a process model, and the model's own sample time for any other.
        derivative_filter: The derivative's filter time is td divided by this.
        mv_range, cv_range, inner_range: (low, high) of the actuator and the measurements, for
            settings in percent of span.
        time_unit: "s" or "min", for the settings as shown. Arguments are always in seconds.
        inner_cv: The inner measurement: an output of `inner` or, without that, of `model`.
        inner_closed_loop_time: `closed_loop_time` for the inner loop.
    """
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
    scan = _scan_time(scan, channels)
    spans = _spans([mv_range, *([inner_range] if len(channels) > 1 else []), cv_range])

    tuning = None
    for index, channel in enumerate(channels):
        asked = spec
        if channel is not channels[-1]:
            asked = replace(spec, controller="pi", closed_loop_time=inner_closed_loop_time)
        tuning = _tune_loop(channels[: index + 1], asked, scan, tuning, measured)
        tuning = replace(
            tuning,
            mv=replace(tuning.mv, span=spans[index]),
            cv=replace(tuning.cv, span=spans[index + 1]),
            time_unit=time_unit,
        )
    assert tuning is not None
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


def _scan_time(scan: float | None, channels: Sequence[Channel]) -> float:
    if scan is None:
        return max(0.0 if each.continuous else each.model.dt for each in channels)
    if not 0 <= scan < np.inf:
        raise InputError(f"The scan time must be 0 or more seconds, not {scan!r}.")
    return float(scan)


def _spans(ranges: Sequence[Range | None]) -> list[float | None]:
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
) -> Tuning:
    """Tune the last channel's loop, round the `inner` one if there is one."""

    def loop_of(processes: Sequence[Process]) -> Loop:
        if inner is None:
            return Loop(processes[0], scan)
        whole = processes[1] if _from_actuator(channels) else in_series(*processes)
        return Loop(whole, scan, (Loop(processes[0], scan), inner.settings))

    if inner and not inner.margins.stable:
        raise InputError(f"Cannot tune the outer loop: {inner.warnings[-1]}")
    channel = channels[-1]
    processes = [each.process(scan) for each in channels]
    loop = loop_of(processes)
    _require_tunable(loop, channel)
    candidates = all_candidates(loop, spec)
    chosen, findings = choose(candidates, spec)
    draws = [each.drawn_processes(scan, seed) for seed, each in enumerate(channels)]
    sets = zip(*draws, strict=False) if any(each.uncertain for each in channels) else ()
    margins = tuple(loop_of(each).margins(chosen.settings) for each in sets)
    tuning = Tuning(
        mv=Signal(f"{inner.cv.name} set point", inner.cv.unit) if inner else channel.signal("mv"),
        cv=channel.signal("cv"),
        chosen=chosen,
        candidates=candidates,
        loop=loop,
        operating_point=channel.operating_point,
        spread=Spread(margins) if margins else None,
        feedforward={
            name: design_feedforward(loop, chosen.settings, channel.path_from(name), name)
            for name in measured
            if name in channel.model.inputs
        },
        inner=inner,
    )
    notes = [*(inner.warnings if inner else ()), *channel.findings(scan), *_link_findings(channels)]
    for name, each in tuning.feedforward.items():
        notes += [*channel.sign_findings(name), *each.warnings]
    if chosen.margins.stable:
        notes += _spread_findings(tuning)
        notes += _range_findings(tuning, channel, lambda own: loop_of([*processes[:-1], own]))
    return replace(tuning, warnings=(*notes, *findings))


def _require_tunable(loop: Loop, channel: Channel) -> None:
    path = f"from {channel.mv} to {channel.cv}"
    if not loop.process.stable:
        raise InputError(
            f"The model is unstable {path}, and these rules are for stable or integrating "
            "processes. If the plant only drifts, fit ipdt."
        )
    if loop.process.gain == 0 or loop.integrators < 0:
        raise InputError(
            f"The model has no static gain {path}, so no controller can hold a set point there. "
            "Choose another pair of signals, or another operating point."
        )
    if loop.integrators > 1:
        raise InputError(f"The model integrates twice {path}; these rules allow one integrator.")


def _link_findings(channels: Sequence[Channel]) -> list[Finding]:
    first, last = channels[0], channels[-1]
    if first is last or last.mv == first.cv:
        return []
    if _from_actuator(channels):
        return []
    text = f"The outer model's input {last.mv} is taken to be the inner measurement {first.cv}."
    return [Finding("cascade-link", text, last.mv, "note")]


def _spread_findings(tuning: Tuning) -> list[Finding]:
    if tuning.spread is None:
        return []
    worst = tuning.spread.interval("ms")[1]
    if share := tuning.spread.unstable_share:
        outcome = f"{share:.1%} of the models that fit the data are unstable under these settings"
    elif worst > max(_WORRYING_MS, 1.25 * tuning.margins.ms):
        outcome = f"Ms may be as high as {worst:.3g}"
    else:
        return []
    text = (
        f"The model of {tuning.cv.name} is uncertain: {outcome}. Tune more slowly, or make a "
        "larger or longer test."
    )
    return [Finding("uncertain-margins", text, tuning.cv.name)]


def _range_findings(
    tuning: Tuning, channel: Channel, loop_of: Callable[[Process], Loop]
) -> list[Finding]:
    """Whether a nonlinear model's loop stays robust elsewhere in the fitted range."""
    peaks = {
        value: loop_of(process).margins(tuning.settings).ms
        for value, process in channel.across_range(tuning.loop.scan).items()
    }
    worst = max(peaks, key=peaks.__getitem__, default=None)
    if worst is None or peaks[worst] <= max(FRAGILE_MS, 1.1 * tuning.margins.ms):
        return []
    outcome = f"give Ms {peaks[worst]:.3g}" if np.isfinite(peaks[worst]) else "are unstable"
    text = (
        f"The model is nonlinear: at {channel.mv} = {number(worst)} these settings {outcome}. "
        "Tune at that point, or schedule the gain."
    )
    return [Finding("gain-varies", text, channel.mv)]

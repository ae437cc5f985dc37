"""The tuning report, and the tables that the command line shows too."""

from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.text import number, with_unit
from pyident.report.figures import COLOURS, drawing
from pyident.report.page import Report, Section, Table
from pyident.report.plots import label_y, line, time_axis
from pyident.tuning.result import Candidate, Signal, Spread, Tuning
from pyident.tuning.safety import OutputNoise
from pyident.tuning.settings import TIME_UNITS

_UNSTABLE = "This loop is unstable. Do not use these settings."
_ACTIONS = {"reverse": "falls", "direct": "rises"}
_FORMULAS = {
    "parallel": "Kp + Ki/s + Kd·s",
    "ideal": "Kc·(1 + 1/(Ti·s) + Td·s)",
    "series": "Kc·(1 + 1/(Ti·s))·(1 + Td·s)",
}


def tuning_report(tuning: Tuning) -> Report:
    loops = named_loops(tuning)
    path = [loops[0][1].mv.name, *(each.cv.name for _, each in loops)]
    report = Report("Controller tuning", " → ".join(path), tuning.warnings)
    for name, each in loops:
        for section in _sections(each):
            section.title = f"{name}: {section.title.lower()}" if name else section.title
            report.add(section)
    return report


def named_loops(tuning: Tuning) -> list[tuple[str, Tuning]]:
    """The loops in the order in which they are put to work."""
    if tuning.inner is None:
        return [("", tuning)]
    return [("Inner loop", tuning.inner), ("Outer loop", tuning)]


def loop_facts(tuning: Tuning) -> dict[str, str]:
    settings, mv, cv = tuning.settings, tuning.mv.name, tuning.cv.name
    facts = {
        "Loop": f"{mv} controls {cv}",
        "Rule": f"{tuning.chosen.title}, on {tuning.chosen.basis}",
        "Action": f"{settings.action}: {mv} {_ACTIONS[settings.action]} when {cv} rises",
        "Scan time": f"{number(tuning.loop.scan)} s" if tuning.loop.scan else "none (continuous)",
    }
    if settings.td:
        facts["Derivative"] = f"on {cv} only, through a filter of {_time(settings.tf, tuning)}"
    if tuning.margins.stable:
        weight = tuning.setpoint_weight
        facts["Set-point weight"] = f"{weight:g}" + ", for less overshoot" * (weight < 1)
    if tuning.noise:
        facts["Output noise"] = noise_words(tuning.noise, tuning.mv)
    if tuning.filtered_noise:
        lag = _time(tuning.measurement_filter, tuning)
        facts["Filter, if wanted"] = (
            f"{lag} on {cv}: {noise_words(tuning.filtered_noise, tuning.mv)}"
        )
    if tuning.relative_gain is not None:
        facts["Relative gain"] = number(tuning.relative_gain, 3)
    if tuning.operating_point:
        point = (f"{name} = {number(value)}" for name, value in tuning.operating_point.items())
        facts["Linearised at"] = ", ".join(point)
    return facts


def noise_words(noise: OutputNoise, mv: Signal) -> str:
    std, move = (f"{number(each, 2)} {mv.unit}".strip() for each in (noise.std, noise.step_move))
    return f"standard deviation {std}" + f"; {move} for one sensor step" * bool(noise.step_move)


def settings_table(tuning: Tuning) -> Table:
    time, percent = tuning.time_unit, tuning.percent_forms
    header = ["Form", with_unit("Gain", _per(tuning.mv, tuning.cv)), "Integral", "Derivative"]
    rows = _form_rows(tuning.forms, time, "")
    if percent is None:
        return header, rows
    header[1] = "Gain"
    rows = _form_rows(tuning.forms, time, _per(tuning.mv, tuning.cv))
    rows = [[*row, ""] for row in rows]
    for row, form in zip(_form_rows(percent, time, "%/%"), percent.values(), strict=True):
        band = f"{number(form['proportional_band'])}%" if form else ""
        rows.append([f"{row[0]}, % of span", *row[1:], band])
    return [*header, "Proportional band"], rows


def margins_table(tuning: Tuning) -> Table:
    seconds, time = TIME_UNITS[tuning.time_unit], tuning.time_unit
    lines = {
        "gain": ("Gain margin", 1.0),
        **({"lower_gain": ("Lower gain margin", 1.0)} if tuning.margins.lower_gain else {}),
        "phase": ("Phase margin (deg)", 1.0),
        "delay": (f"Delay margin ({time})", 1 / seconds),
        "ms": ("Peak sensitivity Ms", 1.0),
        "crossover": (f"Crossover (rad/{time})", seconds),
    }
    rows = []
    for name, (label, scale) in lines.items():
        values = [getattr(tuning.margins, name)]
        values += tuning.spread.interval(name) if tuning.spread else ()
        rows.append([label, *(number(scale * value, 3) for value in values)])
    return ["", "Model", *(["95% from", "to"] if tuning.spread else [])], rows


def rules_table(tuning: Tuning) -> Table:
    time, seconds = tuning.time_unit, TIME_UNITS[tuning.time_unit]

    titles = [each.title for each in tuning.candidates]

    def row(each: Candidate) -> list[Any]:
        ideal, margins = each.settings.forms(time)["ideal"] or {}, each.margins
        quality = [margins.gain, margins.phase, margins.ms, each.load_error / seconds]
        shown = [number(value, 3) for value in quality] if margins.stable else [None] * 4
        slowed = each is tuning.chosen and titles.count(each.title) > 1
        remark = " (slowed)" if slowed else "" if margins.stable else " (unstable)"
        return [each.title + remark, *ideal.values(), *shown]

    header = ["Rule (ideal form)", "Kc", f"Ti ({time})", f"Td ({time})", "GM", "PM (deg)", "Ms"]
    return [*header, "Load IAE"], [row(each) for each in tuning.candidates]


def feedforward_table(tuning: Tuning) -> Table:
    time, seconds = tuning.time_unit, TIME_UNITS[tuning.time_unit]
    header = [f"Feedforward to {tuning.mv.name} from", "Gain"]
    header += [f"{name} ({time})" for name in ("Lead", "Lag", "Delay")] + ["Error left"]
    rows = []
    for name, each in tuning.feedforward.items():
        times = [value / seconds for value in (each.lead, each.lag, each.delay)]
        rows.append([name, each.gain, *times, f"{each.error_left:.0%}"])
    return header, rows


def schedule_table(tuning: Tuning) -> Table:
    time = tuning.time_unit
    header = [f"Gain schedule: {tuning.mv.name}", tuning.cv.name, "Process gain", "Action"]
    rows = [
        [each.mv, each.cv, each.process_gain, each.settings.action, *ideal.values()]
        for each in tuning.schedule
        for ideal in [each.settings.forms(time)["ideal"] or {}]
    ]
    return [*header, "Kc", f"Ti ({time})", f"Td ({time})"], rows


def _form_rows(forms: dict[str, Any], time: str, unit: str) -> list[list[Any]]:
    rows: list[list[Any]] = []
    for name, form in forms.items():
        if form is None:
            rows.append([name, "none: Ti < 4 Td", "", ""])
            continue
        units = [unit, f"/{time}", time] if name == "parallel" else [unit, time, time]
        cells = zip(form.items(), units, strict=False)
        rows.append([name, *(f"{k.title()} {number(v)} {u}".strip() for (k, v), u in cells)])
    return rows


def _per(mv: Signal, cv: Signal) -> str:
    if mv.unit and cv.unit and "/" not in mv.unit + cv.unit:
        return f"{mv.unit}/{cv.unit}"
    return f"{mv.unit or mv.name} per {cv.unit or cv.name}"


def _time(seconds: float, tuning: Tuning) -> str:
    return f"{number(seconds / TIME_UNITS[tuning.time_unit])} {tuning.time_unit}"


def _sections(tuning: Tuning) -> list[Section]:
    settings = Section("Settings").facts(loop_facts(tuning))
    formulas = "; ".join(f"{name} is {formula}" for name, formula in _FORMULAS.items())
    settings.table(*settings_table(tuning), f"Use the form that your controller has: {formulas}.")
    rules = Section("All rules").table(
        *rules_table(tuning),
        "GM and PM are the gain and phase margins. Load IAE is the integrated absolute error "
        "after a unit step is added to the controller's output.",
        highlight=[tuning.candidates.index(tuning.chosen)],
    )
    if tuning.schedule:
        settings.table(
            *schedule_table(tuning), "The same rule over the fitted range, in ideal form."
        )
    return [settings, _responses(tuning), _robustness(tuning), _feedforward(tuning), rules]


def _responses(tuning: Tuning) -> Section:
    section = Section("Responses")
    if not tuning.margins.stable:
        return section.text(_UNSTABLE)
    plot_tuning(tuning, section)
    return section


def plot_tuning(tuning: Tuning, target: Any = None) -> Any:
    """The loop after a set-point step and after a load step, under each rule."""
    if not tuning.margins.stable:
        raise InputError(f"{_UNSTABLE} It has no responses to draw.")
    loop = tuning.loop
    clock = loop.clock(tuning.settings)
    time, time_label = time_axis(clock.time)
    rivals = [
        each
        for each in tuning.candidates
        if each.controller == tuning.chosen.controller and each is not tuning.chosen
        if each.margins.ms < 3
    ]
    caption = (
        "Changes from the operating point, with no limit on the actuator. The load is a unit "
        "step added to the controller's output. The thin lines are the other rules."
    )
    with drawing(target, 4, caption, columns=2, height=[2.3, 1.5], sharex=True) as axes:
        for index, each in enumerate([tuning.chosen, *rivals]):
            look: dict[str, Any] = {
                "color": COLOURS[index],
                "linewidth": 0.8 if index else 2.0,
                "zorder": 9 - index,
            }
            steps = loop.setpoint_step(each.settings, clock), loop.load_step(each.settings, clock)
            for column, step in enumerate(steps):
                line(axes[column], time, step.cv, "" if column else each.title, **look)
                line(axes[2 + column], time, step.mv, **look)
        label_steps(axes, tuning, time_label)
    return axes.returned


def label_steps(axes: Any, tuning: Tuning, time_label: str) -> None:
    for column, title in enumerate(("Set-point step", "Load step")):
        axes[column].axhline(1 - column, color="#566270", linewidth=0.8, linestyle="--")
        axes[column].set_title(title)
        axes[2 + column].set_xlabel(time_label)
    label_y(axes[0], with_unit(tuning.cv.name, tuning.cv.unit))
    label_y(axes[2], with_unit(tuning.mv.name, tuning.mv.unit))


def _robustness(tuning: Tuning) -> Section:
    section = Section("Margins")
    if tuning.spread:
        source = (
            f"The range is over {len(tuning.spread.draws)} models drawn from the fit's covariance; "
            "it does not cover what the model's structure leaves out."
        )
    else:
        source = "The model holds no covariance, so its uncertainty is not known."
    section.table(*margins_table(tuning), f"With the exact dead time. {source}")
    if not tuning.margins.stable:
        return section
    caption = "The open loop keeps out of a circle of radius 1/Ms round −1."
    if tuning.spread:
        caption += " Each dot is one drawn model that the controller keeps stable."
    with section.figure(3 if tuning.spread else 2, caption, columns=3, height=2.45) as axes:
        _plot_loop(axes[0], axes[1], tuning)
        if tuning.spread:
            _plot_spread(axes[2], tuning, tuning.spread)
    return section


def _plot_loop(nyquist: Any, sensitivity: Any, tuning: Tuning) -> None:
    w, loop, margins = tuning.loop.w, tuning.loop.open_loop(tuning.settings), tuning.margins
    centre = margins.crossover if np.isfinite(margins.crossover) else w[-1]
    shown = (w > centre / 30) & (w < centre * 30)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 100)) / margins.ms - 1
    line(nyquist, loop.real[shown], loop.imag[shown], role="model")
    line(nyquist, circle.real, circle.imag, role="reference")
    nyquist.plot(-1, 0, "+", color=COLOURS[1])
    nyquist.set(title="Nyquist curve", xlabel="Real", ylabel="Imaginary")
    nyquist.set(xlim=(-2, 0.75), ylim=(-1.8, 0.95), aspect="equal")
    seconds = TIME_UNITS[tuning.time_unit]
    line(sensitivity, w[shown] * seconds, 1 / np.abs(1 + loop[shown]), role="model")
    sensitivity.set(title="Sensitivity", xscale="log", ylabel="1/|1 + L|")
    sensitivity.set_xlabel(f"Frequency (rad/{tuning.time_unit})")


def _plot_spread(ax: Any, tuning: Tuning, spread: Spread) -> None:
    stable = [each for each in spread.draws if each.stable]
    gains, phases = [each.gain for each in stable], [each.phase for each in stable]
    ax.plot(gains, phases, ".", color=COLOURS[0], alpha=0.45, markersize=4)
    ax.plot(tuning.margins.gain, tuning.margins.phase, "D", color=COLOURS[1], markersize=5)
    ax.set(title="Across the uncertainty", xlabel="Gain margin", ylabel="Phase margin (deg)")
    ax.margins(0.08)


def _feedforward(tuning: Tuning) -> Section:
    section = Section("Feedforward")
    if not tuning.feedforward:
        return section
    section.table(
        *feedforward_table(tuning),
        "Add gain·(lead·s + 1)/(lag·s + 1), delayed, of the disturbance's change to the "
        "controller's output. The error left is the predicted IAE, against feedback alone.",
    )
    for name, each in tuning.feedforward.items():
        if not (each.gain and tuning.margins.stable):
            continue
        time, time_label = time_axis(each.without.time)
        with section.figure(2, f"After a unit step of {name}.", columns=2) as axes:
            for ax, role, signal in zip(axes, ("cv", "mv"), (tuning.cv, tuning.mv), strict=True):
                line(ax, time, getattr(each.without, role), "feedback alone", "other")
                line(ax, time, getattr(each.compensated, role), "with feedforward", "model")
                ax.set(xlabel=time_label, ylabel=with_unit(signal.name, signal.unit))
    return section

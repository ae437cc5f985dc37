"""The page of a retuning: the current settings against the proposed ones."""

from typing import Any

import numpy as np

from pyident._support.text import measured, number, with_unit
from pyident.report import tuning as tuning_page
from pyident.report.figures import COLOURS, drawing
from pyident.report.page import Report, Section, Table
from pyident.report.plots import label_y, line, time_axis
from pyident.tuning.loop import Margins
from pyident.tuning.retuning import Retuning
from pyident.tuning.settings import TIME_UNITS, Settings

_COLOURS = {"current": COLOURS[1], "proposed": COLOURS[0]}
_CAUSES = {"valve": "the valve", "tuning": "the tuning", "outside": "outside the loop"}


def retuning_report(found: Retuning) -> Report:
    data, proposed = found.data, found.proposed
    report = Report("Loop retuning", f"{data.inputs[0]} controls {data.outputs[0]}", found.warnings)
    report.add(_summary(found, "Current and proposed"))
    if proposed:
        settings = report.section("To type in").facts(tuning_page.loop_facts(proposed))
        settings.table(*tuning_page.settings_table(proposed))
        settings.table(*tuning_page.margins_table(proposed))
        if proposed.margins.stable:
            _plot_steps(found, report.section("Responses"))
    plot_retuning(found, report.section("The log, replayed" if found.replays else "The log"))
    if found.fit:
        rows = [
            [name, measured(each.value, each.std), number(each.std, 2), each.unit]
            for name, each in found.fit.parameters.short().items()
        ]
        report.section(f"The plant: {found.fit.structure}").table(["", "Value", "±", "Unit"], rows)
    return report


def retuning_form(found: Retuning) -> Section:
    return _summary(found, "Loop retuning").findings(found.warnings)


def retuning_facts(found: Retuning) -> dict[str, str]:
    seconds, time = TIME_UNITS[found.time_unit], found.time_unit
    facts = {"Loop": f"{found.data.inputs[0]} controls {found.data.outputs[0]}"}
    if current := found.current:
        at_most = " or less" * (current.scan == found.data.dt)
        facts["Scan time"] = f"{number(current.scan, 3)} s{at_most}"
    if found.fit and found.proposed:
        values = found.fit.parameters.short().items()
        shown = (
            f"{k} {number(p.value, 3)} {p.unit}".strip()
            for k, p in values
            if p.role == "gain" or p.unit
        )
        facts["Plant"] = f"{found.fit.structure}: {', '.join(shown)}"
    if found.loop_fit is not None:
        facts["Loop simulation"] = f"fit {found.loop_fit:.0f}%, from the set point alone"
    cycle, valve = found.oscillation, found.stiction
    facts["Oscillation"] = "none found"
    if cycle and cycle.cause:
        facts["Oscillation"] = (
            f"period {number(cycle.period / seconds, 3)} {time}, from {_CAUSES[cycle.cause]}"
        )
    sticks = valve and f"band {number(valve.band, 2)}, jump {number(valve.jump, 2)}"
    facts["Stiction"] = sticks or "none found"
    if (benefit := found.benefit) is not None:
        facts["Retuning"] = (
            f"{abs(benefit):.0%} {'less' if benefit >= 0 else 'more'} error in the replay"
        )
    elif found.proposed is None:
        facts["Retuning"] = "no settings are proposed"
    return facts


def comparison_table(found: Retuning) -> Table:
    """No rows where there is neither a current nor a proposed controller."""
    columns = {}
    if now := found.current:
        columns["Current"] = _column(found, "current", now.settings, now.margins, now.load_error)
    if new := found.proposed:
        columns["Proposed"] = _column(
            found, "proposed", new.settings, new.margins, new.chosen.load_error
        )
    labels = dict.fromkeys(
        label for each in sorted(columns.values(), key=len)[::-1] for label in each
    )
    rows = [[label, *(each.get(label) for each in columns.values())] for label in labels]
    return ["Ideal form", *columns], rows


def _column(
    found: Retuning, which: str, settings: Settings, margins: Margins | None, load_error: float
) -> dict[str, Any]:
    time, seconds, new = found.time_unit, TIME_UNITS[found.time_unit], found.proposed
    figures = {
        "Kc": abs(settings.kp),
        f"Ti ({time})": settings.ti / seconds,
        f"Td ({time})": settings.td / seconds,
    }
    if new and new.mv.span and new.cv.span:
        figures["Kc (% of span)"] = abs(settings.kp) * new.cv.span / new.mv.span
    if settings.measurement_filter:
        figures[f"Measurement filter ({time})"] = settings.measurement_filter / seconds
    if margins and margins.stable:
        figures |= {"Gain margin": margins.gain, "Phase margin (deg)": margins.phase}
        figures |= {"Lower gain margin": margins.lower_gain} if margins.lower_gain else {}
        figures |= {"Peak sensitivity Ms": margins.ms, "Load IAE": load_error / seconds}
    if run := found.replays.get(which):
        figures |= {"Mean error, replayed": run.error, "Output travel an hour": run.travel}
    unstable = {"Stable": "no"} if margins and not margins.stable else {}
    return {"Action": settings.action, **{k: number(v, 3) for k, v in figures.items()}, **unstable}


def _summary(found: Retuning, title: str) -> Section:
    section, (header, rows) = Section(title).facts(retuning_facts(found)), comparison_table(found)
    return section.table(header, rows) if rows else section


def plot_retuning(found: Retuning, target: Any = None) -> Any:
    """The log, with its replays. Rows in manual are shaded grey, and saturated ones red."""
    data, units = found.data, found.data.units
    time, time_label = time_axis(data.time)
    caption = "Grey rows were in manual, and red ones saturated. " * bool(found.stretches)
    if found.replays:
        caption += "The logged set points, disturbances and noise, under each set of settings"
        caption += " and with a sound valve." if found.stiction else "."
    with drawing(target, 2, caption, height=[2.8, 1.9], sharex=True) as axes:
        for ax, role, name in zip(axes, ("cv", "mv"), (*data.outputs, *data.inputs), strict=True):
            first = role == "cv"
            line(
                ax,
                time,
                data[name],
                "logged" * first,
                color="#9aa3ad" if found.replays else "#39424e",
                linewidth=0.8,
            )
            for which, run in found.replays.items():
                line(
                    ax,
                    time,
                    getattr(run, role),
                    which * first,
                    color=_COLOURS[which],
                    linewidth=0.8,
                )
            for each in found.stretches[:200]:
                colour = "#566270" if each.kind == "manual" else "#d03050"
                ax.axvspan(
                    time[each.first], time[each.end - 1], color=colour, alpha=0.12, linewidth=0
                )
            label_y(ax, with_unit(name, units.get(name)))
        if data.setpoint is not None:
            line(axes[0], time, data.setpoint, "set point", "reference")
        axes[1].set_xlabel(time_label)
    return axes.returned


def _plot_steps(found: Retuning, section: Section) -> None:
    new, now = found.proposed, found.current
    assert new is not None
    loop, tried = new.loop, {"proposed": new.settings}
    if now and now.margins and now.margins.stable:
        tried = {"current": now.acting, **tried}
    clocks = [loop.clock(each) for each in tried.values()]
    duration = np.clip(
        max(each.h * each.count for each in clocks), 0, 3 * clocks[-1].h * clocks[-1].count
    )
    caption = "After unit steps, with no limit on the actuator. The load adds to the output."
    with section.figure(4, caption, columns=2, height=[2.3, 1.5], sharex=True) as axes:
        for which, settings in tried.items():
            clock = loop.clock(settings, float(duration))
            shown = clock.time <= duration
            time, time_label = time_axis(clock.time[shown])
            steps = loop.setpoint_step(settings, clock), loop.load_step(settings, clock)
            for column, step in enumerate(steps):
                line(
                    axes[column], time, step.cv[shown], which * (not column), color=_COLOURS[which]
                )
                line(axes[2 + column], time, step.mv[shown], color=_COLOURS[which])
        tuning_page.label_steps(axes, new, time_label)

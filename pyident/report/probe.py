"""What a probe found: its tables, which the command shows too, and the report."""

from itertools import groupby
from typing import Any

from pyident._support.names import listed
from pyident._support.text import number, with_unit
from pyident.fmi import values
from pyident.plants.backends import INTERFACES
from pyident.plants.plant import Plant
from pyident.plants.probe.response import INTEGRATES, NO_EFFECT, SETTLES, UNSETTLED, Response
from pyident.plants.probe.survey import Survey
from pyident.report.page import Report, Section
from pyident.report.plots import line, time_axis

Table = tuple[list[str], list[list[Any]]]


def summary(plant: Plant) -> str:
    description = plant.archive.description
    ways = " and ".join(INTERFACES[kind] for kind in description.interfaces)
    return f"FMI {description.version}, {ways}, from {description.tool or 'an unnamed tool'}"


def port_table(plant: Plant) -> Table:
    rows = []
    for name in plant.inputs + plant.outputs:
        each = plant.variables[name]
        bounds = "" if each.low is each.high is None else values.declared_range(each)
        start = each.start if each.causality == "input" else ""
        rows.append([name, each.causality, each.unit, start, bounds, each.description])
    return ["Port", "Role", "Unit", "Start", "Bounds", "Description"], rows


def parameter_table(plant: Plant) -> Table:
    rows = [
        [name, value, plant.variables[name].unit, plant.variables[name].description]
        for name, value in plant.parameters.items()
    ]
    return ["Parameter", "Value", "Unit", "Description"], rows


def step_table(survey: Survey) -> Table:
    rows: list[list[Any]] = []
    for each in survey.responses:
        pair = f"{each.input} -> {each.output}"
        if each.kind == NO_EFFECT:
            continue
        if each.kind == UNSETTLED:
            rows.append([pair, *[None] * 7, f"{each.kind} in {each.time[-1]:.3g} s"])
            continue
        down, up = each.down, each.up
        shape = f"{each.family}{' (gains per second)' * (each.kind == INTEGRATES)}"
        times = [None, None] if each.instant else [down.t63, up.t63]
        misfit = f"{100 * each.misfits['linear']:.1f}%"
        rows.append([pair, each.u[0], each.u[-1], down.gain, up.gain, *times, misfit, shape])
    header = ["Steps", "Down to", "Up to", "Gain down", "Gain up", "63% down (s)", "63% up (s)"]
    return [*header, "Nonlinear", "Family"], rows


def curve_table(responses: list[Response]) -> Table:
    """The static curves of one input, or for an integrator the rates."""
    shown = [each for each in responses if each.kind in (SETTLES, INTEGRATES)]
    curves = [dict(zip(each.u, each.curve, strict=True)) for each in shown]
    rows = [
        [number(u, 5), *(number(curve.get(u), 5) for curve in curves)]
        for u in sorted({u for curve in curves for u in curve})
    ]
    names = [each.output + " per second" * (each.kind == INTEGRATES) for each in shown]
    return [responses[0].input, *names], rows


def advice(survey: Survey) -> str:
    parts = [f"a sample time of {survey.dt:g} s"] if survey.dt else []
    parts += [f'--model "{survey.family}"'] if survey.family else []
    idle = [each for each in survey.responses if each.kind == NO_EFFECT]
    lines = [
        f"{name} does not move {listed(each.output for each in group)} within {seconds:.3g} s."
        for (name, seconds), group in groupby(idle, lambda each: (each.input, each.time[-1]))
    ]
    lines += [f"Suggested for these ranges: {', and '.join(parts)}."] if parts else []
    return "\n".join(lines)


def probe_report(survey: Survey) -> Report:
    plant = survey.plant
    subtitle = ". ".join(filter(None, [plant.description.rstrip("."), summary(plant)]))
    report = Report(f"Probe of {plant.name}", subtitle, [*survey.failures, *survey.notes])
    if survey.responses:
        caption = "Nonlinear: by how much the best linear model misses, of the largest response."
        report.section("Steps up and down").text(advice(survey)).table(*step_table(survey), caption)
    for response in survey.responses:
        if response.kind != NO_EFFECT:
            _draw(report.section(f"{response.input} to {response.output}"), response, plant)
    report.section("Ports").table(*port_table(plant))
    if plant.parameters:
        report.section("Parameters").table(*parameter_table(plant))
    return report


def _draw(section: Section, response: Response, plant: Plant) -> None:
    u_label, y_label = (
        with_unit(name, plant.variables[name].unit) for name in (response.input, response.output)
    )
    time, time_label = time_axis(response.time)
    caption = "On the right, each response is divided by its step; a linear plant's would coincide."
    with section.figure(3, caption, columns=3) as (curve, steps, scaled):
        line(curve, response.u, response.curve, role="model", marker="o", markersize=3)
        title = {SETTLES: "Static curve", INTEGRATES: "Rate per second"}.get(response.kind)
        curve.set(xlabel=u_label, ylabel=y_label)
        curve.locator_params(axis="x", nbins=4)
        curve.set_title(title or "Last values")
        for u, move in zip(response.u, response.moves, strict=True):
            if size := u - response.u_rest:
                label, role = ("up", "model") if size > 0 else ("down", "other")
                look: dict[str, Any] = {
                    "role": role,
                    "linewidth": 1.5 if u in response.u[[0, -1]] else 0.6,
                }
                line(steps, time, response.y_rest + move, label, **look)
                line(scaled, time, move / size, **look)
        for ax, title in ((steps, "Steps"), (scaled, "For a unit step")):
            ax.set_xlabel(time_label)
            ax.set_title(title)

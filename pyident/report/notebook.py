"""The short HTML forms that a notebook shows. They are sections, like those of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.text import number
from pyident.analysis.frequency import FREQUENCY, FrequencyResponse
from pyident.analysis.responses import Curve
from pyident.analysis.scores import Scores
from pyident.data.dataset import Dataset
from pyident.data.samples import finite_range
from pyident.estimate.result import FitResult
from pyident.models.model import Model
from pyident.models.parameters import Parameters
from pyident.report.fit import fit_facts, model_facts
from pyident.report.page import Section
from pyident.report.parameters import parameter_table, time_constants
from pyident.report.scores import percent, score_table
from pyident.report.tuning import loop_facts, margins_table, named_loops, settings_table
from pyident.tuning.result import Tuning

_MOST_ROWS, _CURVE_ROWS = 20, 6


def data_form(data: Dataset) -> Section:
    size = f"{len(data)} samples, {number(data.dt, 6)} s apart"
    size += f", in {len(data.breaks) + 1} parts" * bool(data.breaks)
    roles = dict.fromkeys(data.inputs, "input") | dict.fromkeys(data.outputs, "output")
    roles |= dict.fromkeys(data.setpoints, "set point")
    names = list(dict.fromkeys([*roles, *getattr(data, "signals", ())]))
    rows = [
        [
            *(name, roles.get(name, ""), data.units.get(name, "")),
            *(*finite_range(data[name]), np.count_nonzero(np.isnan(data[name]))),
        ]
        for name in names[:_MOST_ROWS]
    ]
    more = f"And {len(names) - _MOST_ROWS} more signals." * (len(names) > _MOST_ROWS)
    section = Section(f"{type(data).__name__}: {size}")
    section.table(["Signal", "Role", "Unit", "Min", "Max", "Missing"], rows, more)
    return section.findings(data.notes)


def parameters_form(parameters: Parameters) -> Section:
    return _with_parameters(Section("Parameters"), parameters)


def model_form(
    model: Model, more: Mapping[str, Any] | None = None, warnings: Sequence[str] = ()
) -> Section:
    section = Section(type(model).__name__).facts({**model_facts(model, None), **(more or {})})
    return _with_parameters(section, model.parameters).findings([*model.cautions, *warnings])


def comparison_form(rows: list[list[Any]], warnings: Sequence[str]) -> Section:
    header = ["Model", "Output", "Parameters", "Free-run fit (%)", "RMSE", "Prediction RMSE"]
    rows = [[*row[:3], percent(row[3]), *row[4:]] for row in rows]
    return Section("Comparison, the best first").table(header, rows).findings(warnings)


def result_form(result: FitResult) -> Section:
    facts = fit_facts(result) | time_constants(result.model)
    section = Section(type(result).__name__).facts(facts)
    header, rows = score_table(result.model, result.scores)
    section.table(header, rows if result.model.noise else rows[::2])
    return _with_parameters(section, result.parameters).findings(result.warnings)


def _with_parameters(section: Section, parameters: Parameters) -> Section:
    header, rows = parameter_table(parameters)
    many = len(rows) > _MOST_ROWS
    return section.table(header, rows, f"Show all {len(rows)} parameters" * many, folded=many)


def scores_form(scores: Scores) -> Section:
    samples = sum(len(each.data) - scores.init for each in scores.traces)
    section = Section(f"Scores on {samples} samples").table(*score_table(None, scores))
    return section.findings(scores.warnings)


def curve_form(curve: Curve) -> Section:
    rows = _some_rows(len(curve.x))
    header, columns = [curve.x_label or "x"], [curve.x]
    for i, name in enumerate(curve.names):
        sides = {name: curve.y, "95% from": curve.low, "to": curve.high}
        for title, values in sides.items():
            if values is not None:
                header.append(title)
                columns.append(values.reshape(len(curve.x), -1)[:, i])
    title = f"Curve: {len(rows)} of {len(curve.x)} points"
    return Section(title).table(header, np.column_stack(columns)[rows].tolist())


def frequency_form(response: FrequencyResponse) -> Section:
    w, names = response.frequencies, response.magnitude.names
    rows = _some_rows(len(w))
    curves = {"Magnitude": response.magnitude, "Phase (deg)": response.phase}
    header = [FREQUENCY, *(f"{title}, {name}" for title in curves for name in names)]
    table = np.column_stack([w, *(each.y for each in curves.values())])[rows]
    title = f"Frequency response: {len(rows)} of {len(w)} frequencies"
    return Section(title).table(header, table.tolist())


def _some_rows(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _CURVE_ROWS).round().astype(int))


def tuning_form(tuning: Tuning) -> Section:
    section = Section("Controller tuning")
    for name, each in named_loops(tuning):
        if name:
            section.heading(name)
        section.facts(loop_facts(each)).table(*settings_table(each)).table(*margins_table(each))
    return section.findings(tuning.warnings)

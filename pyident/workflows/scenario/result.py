"""What a scenario gave: its results, its report, and the tables that the command line shows too."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyident._support.findings import Finding
from pyident.cosim.record import LoopRecord
from pyident.report.fit import fit_sections
from pyident.report.page import Report, Section, Table
from pyident.report.scenario import component_table, plot_records
from pyident.workflows.scenario.fits import FitOutcome
from pyident.workflows.scenario.schema import Plot, Scenario


@dataclass
class ScenarioRun:
    """A scenario's results. Its hook gets this, and may add numbers, warnings and sections.

    Attributes:
        records: Each experiment's record, as it is fitted and written, with its noise.
        signals: The same records, in which every "component.port" can be looked up too.
        fits: Each fit's `result`, `scores`, `data`, `test` and `error`.
        numbers: Each fit's parameters and scores, as "FIT.gain" and "FIT.simulation.fit".
        failures: Why the run does not count: a fit that failed, or a threshold that was missed.
        files: What was written.
    """

    path: Path
    scenario: Scenario = field(repr=False)
    records: dict[str, LoopRecord] = field(default_factory=dict)
    signals: dict[str, LoopRecord] = field(default_factory=dict, repr=False)
    fits: dict[str, FitOutcome] = field(default_factory=dict, repr=False)
    numbers: dict[str, float] = field(default_factory=dict, repr=False)
    warnings: list[Finding] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list, repr=False)

    def title(self, experiment: str) -> str:
        """The experiment's title, or else its name."""
        return self.scenario.experiments[experiment].title or experiment

    def section(self, title: str) -> Section:
        """Add a section to the report, to be filled with text, tables and figures."""
        self.sections.append(Section(title))
        return self.sections[-1]


_MOST_PLOTS = 4
_MOST_PANELS = 6


def scenario_report(run: ScenarioRun) -> Report:
    scenario = run.scenario
    report = Report(scenario.title or run.path.stem, scenario.description)
    report.warn(*run.failures, *run.warnings)
    return report.add(_results(run), *run.sections, _records(run), *_fits(run), _setup(run))


def score_table(run: ScenarioRun) -> Table:
    """A row for each fit and output, and below those of one record, its trivial baselines."""
    several = len({name for each in run.fits.values() for name in each.data[0].outputs}) > 1
    groups: dict[tuple[Any, ...], list[list[Any]]] = {}
    for name, outcome in run.fits.items():
        table, result = run.scenario.fits[name], outcome.result
        if result is None or table.report == "none":
            continue
        scores = outcome.scores or result.scores
        source = table.validation.data if table.validation and outcome.scores else "fitted data"
        model = result.structure + (f" + {result.model.noise}" if result.model.noise else "")
        model += "" if result.converged else " (not converged)"
        free, ahead = scores.simulation, scores.prediction
        trivial = scores.simulation_baseline.rmse, scores.prediction_baseline.rmse
        columns = np.column_stack([free.fit, free.rmse, ahead.rmse, *trivial]).tolist()
        for output, (*own, mean, last) in zip(scores.outputs, columns, strict=True):
            scored = f"{source}: {output}" if several else source
            baseline = ("Baseline", "the mean; the last value", scored, 0, mean, last)
            groups.setdefault(baseline, []).append([outcome.title, model, scored, *own])
    rows = [row for baseline, group in groups.items() for row in (*group, list(baseline))]
    header = ["Fit", "Model", "Scored on", "Free-run fit (%)", "Free-run RMSE", "One-step RMSE"]
    return _without_empty_columns(header, rows)


def figure_table(run: ScenarioRun) -> Table:
    """The scenario's chosen figures, beside the published ones."""
    rows = [
        [f.label, run.numbers.get(f.value or ""), f.published, f.unit or None, f.remark or None]
        for f in run.scenario.figures
    ]
    return _without_empty_columns(["Figure", "Here", "Published", "Unit", "Remark"], rows)


def _without_empty_columns(header: list[str], rows: list[list[Any]]) -> Table:
    kept = [index for index in range(len(header)) if any(row[index] is not None for row in rows)]
    return [header[index] for index in kept], [[row[index] for index in kept] for row in rows]


def _results(run: ScenarioRun) -> Section:
    section = Section("Results")
    header, rows = score_table(run)
    if rows:
        caption = (
            "A free run sees only the inputs; its baseline is the output's mean. A one-step "
            "prediction also sees the outputs so far; its baseline repeats the last of them."
        )
        section.table(header, rows, caption)
    if run.scenario.figures:
        section.table(*figure_table(run))
    for name, outcome in run.fits.items():
        if outcome.error and run.scenario.fits[name].may_fail:
            section.text(f"{outcome.title} gave no model: {outcome.error}")
    return section


def _records(run: ScenarioRun) -> Section:
    section = Section("Records")
    for plot in run.scenario.plots or _usual_plots(run):
        names = [name for name in plot.experiments or run.signals if name in run.signals]
        if not names:
            continue
        if plot.title:
            section.heading(plot.title)
        records = {run.title(name): run.signals[name] for name in names}
        if len(records) < len(names):
            records = {name: run.signals[name] for name in names}
        plot_records(section, records, plot.panels, plot.caption, run.scenario.time_unit)
    return section


def _usual_plots(run: ScenarioRun) -> list[Plot]:
    """Of the records that a fit's own sections do not show."""
    shown: set[str | None] = set()
    for name, outcome in run.fits.items():
        table = run.scenario.fits[name]
        if outcome.result and table.report == "full":
            shown.update(table.data or run.records, [getattr(table.validation, "data", None)])
    plots = []
    for name in [name for name in run.records if name not in shown][:_MOST_PLOTS]:
        record = run.records[name]
        signals = (record.outputs + record.inputs or tuple(record.signals))[:_MOST_PANELS]
        title = run.title(name) if len(run.records) > 1 else ""
        plots.append(Plot(title=title, experiments=[name], panels=[[each] for each in signals]))
    return plots


def _fits(run: ScenarioRun) -> list[Section]:
    detail = {name: run.scenario.fits[name].report for name in run.fits}
    sections = []
    for name, outcome in run.fits.items():
        if outcome.result and detail[name] != "none":
            # The main fit, if it comes first and no other is shown in full, needs no prefix.
            alone = detail[name] == "full" and list(detail.values()).count("full") == 1
            alone &= name == next(iter(run.fits))
            title, brief = "" if alone else outcome.title, detail[name] == "brief"
            sections += fit_sections(outcome.result, outcome.scores, title=title, brief=brief)
    return sections


def _setup(run: ScenarioRun) -> Section:
    """The first experiment's loop, and each other one where it differs."""
    section = Section("Set-up")
    if not run.records:
        return section
    first, *others = run.records
    loop = run.scenario.experiments[first]
    if others:
        section.text(f"The loop of {run.title(first)!r}:")
    if loop.system:
        free = {k: v for k, v in loop.connect.items() if k.partition(".")[0] not in loop.components}
        section.facts({"System": loop.system} | {k: f"← {v}" for k, v in free.items()})
    if loop.components:
        component_table(section, loop.components, loop.connect)
    rows = []
    for name, record in run.records.items():
        own = run.scenario.experiments[name]
        changed = [
            part
            for part in {**loop.components, **own.components}
            if own.components.get(part) != loop.components.get(part)
        ]
        changed += [port for port, by in own.connect.items() if loop.connect.get(port, by) != by]
        changed += [key for key in ("seed", "record") if getattr(own, key) != getattr(loop, key)]
        rows.append([run.title(name), len(record), record.dt, ", ".join(changed) or None])
    header = ["Experiment", "Samples", "Sample time (s)", "Differs from the first in"]
    section.table(*_without_empty_columns(header, rows))
    return section.facts(
        {"Scenario": run.path.name, "Files": ", ".join(file.name for file in run.files)}
    )

"""The reports of a fit and its search, and of a model by itself or against other data."""

from collections.abc import Sequence
from typing import Any

from pyident._support.text import cell, number, with_unit
from pyident.analysis.scores import Scores
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.model import Model
from pyident.report.operating import operating_section
from pyident.report.page import Report, Section, Table
from pyident.report.parameters import add_correlations, add_parameters
from pyident.report.responses import nonlinearity_section, response_section
from pyident.report.scores import comparison_section, residual_section

_SHOWN = 10


def fit_report(
    result: FitResult, validation: Scores | None = None, names: Sequence[str] = ()
) -> Report:
    """`names` are those of the recordings that were fitted."""
    warnings = [*result.warnings, *(validation.warnings if validation else ())]
    report = Report(f"Fit: {_signals(result.model)}", description(result.model), warnings)
    summary = Section("Model").facts(fit_facts(result, names))
    return report.add(summary, *fit_sections(result, validation, names=names))


def model_report(model: Model, scores: Scores | None = None, names: Sequence[str] = ()) -> Report:
    """With `scores`, a validation."""
    title = f"{'Validation' if scores else 'Model'}: {_signals(model)}"
    report = Report(title, description(model), scores.warnings if scores else ())
    report.section("Model").facts(model_facts(model, scores, names))
    if scores:
        report.add(comparison_section("Validation", model, scores, names), residual_section(scores))
    return report.add(*_behaviour(model, scores), _parameters(model))


def fit_sections(
    result: FitResult,
    validation: Scores | None = None,
    *,
    title: str = "",
    brief: bool = False,
    names: Sequence[str] = (),
) -> list[Section]:
    """`title` goes before each section's own. `brief` gives one: scores, a plot, parameters."""
    model, scores = result.model, validation or result.scores
    if brief:
        section = comparison_section(title or "Fit", model, scores, brief=True)
        source = "validation data" if validation else "the data that was fitted"
        return [add_parameters(section.text(f"{description(model)}, on {source}."), model)]
    own = comparison_section("Estimation data", model, result.scores, names, brief=bool(validation))
    if validation:
        sections = [comparison_section("Validation data", model, validation), own]
    else:
        sections = [
            own.text("These scores are on the data that was fitted; validate on other data.")
        ]
    sections += _behaviour(model, result.scores)
    sections.append(residual_section(scores, "Validation residuals" if validation else "Residuals"))
    sections += _findings(result)
    for section in sections if title else ():
        section.title = f"{title}: {section.title.lower()}"
    return sections


def description(model: Model) -> str:
    return f"{model.structure}" + (f" with {model.noise} noise" if model.noise else "")


def model_facts(model: Model, scores: Scores | None, names: Sequence[str] = ()) -> dict[str, str]:
    facts = {"Model": description(model), "Signals": _signals(model, units=True)}
    if scores is None:
        return {**facts, "Sample time": f"{number(model.dt, 6)} s"}
    data = f"{sum(len(each.data) for each in scores.traces)} samples, {number(model.dt, 6)} s apart"
    data += f", in {len(scores.traces)} recordings" * (len(scores.traces) > 1)
    data += f"; scored from sample {scores.init} on" * bool(scores.init)
    return {**facts, "Data": f"{', '.join(names)}: {data}" if names else data}


def fit_facts(result: FitResult, names: Sequence[str] = ()) -> dict[str, str]:
    outcome = "converged" if result.converged else "did NOT converge"
    facts = {
        **model_facts(result.model, result.scores, names),
        "Method": f"{result.method}, {outcome}",
    }
    if result.search:
        facts["Search"] = f"the best of {len(result.search)} candidates"
    return facts


def _signals(model: Model, units: bool = False) -> str:
    sides = (model.input_ports, model.output_ports)
    return " → ".join(
        ", ".join(with_unit(port.name, port.unit * units) for port in side) for side in sides
    ).strip()


def _behaviour(model: Model, scores: Scores | None) -> list[Section]:
    """A calibrated plant's responses take long runs of it, which `pyident probe` makes."""
    if not isinstance(model, BlockModel):
        return []
    parts = [each.data for each in scores.traces] if scores else []
    curves = nonlinearity_section(model, parts), operating_section(model, parts)
    return [*curves, response_section(model, parts)]


def _parameters(model: Model) -> Section:
    return add_correlations(add_parameters(Section("Parameters"), model), model)


def _findings(result: Any) -> list[Section]:
    if not isinstance(result.model, BlockModel):
        from pyident.report.calibration import calibration_sections

        return calibration_sections(result)
    simple = {
        name.replace("_", " ").capitalize(): cell(value)
        for name, value in result.details.items()
        if isinstance(value, str | int | float)
    }
    sections = [_parameters(result.model)]
    sections += [Section(f"Findings of {result.method}").facts(simple)] if simple else []
    return sections + ([search_section(result.search)] if result.search else [])


def ranking_table(trials: Sequence[Trial]) -> Table:
    """The noise model has a column only where a candidate has one."""
    noisy = any(each.noise for each in trials)
    header = [
        "Rank",
        "Structure",
        *["Noise"] * noisy,
        "Parameters",
        "Behind by",
        "Free-run fit (%)",
    ]
    return header, [
        [
            *(rank, each.structure, *[each.noise or None] * noisy, each.parameters),
            *(f"{each.criterion:.1f}", f"{each.fit:.2f}"),
        ]
        for rank, each in enumerate(trials, 1)
    ]


def search_section(search: SearchTable) -> Section:
    ranked = [each for each in search if not each.error]
    section = Section("Search").facts(
        {
            "Tried": f"{len(search)} candidates, on {search.samples} samples",
            "Ranked by": search.criterion,
        }
    )
    header, rows = ranking_table(ranked)
    section.table(header, rows[:_SHOWN], highlight=[0])
    if rest := rows[_SHOWN:]:
        section.table(header, rest, f"Show the other {len(rest)}", folded=True)
    if search.failures:
        section.heading("Candidates that failed")
        rows = [[f"{each.structure} {each.noise}".strip(), each.error] for each in search.failures]
        folded = len(rows) > _SHOWN
        section.table(["Structure", "Why"], rows, f"Show all {len(rows)}" * folded, folded=folded)
    for family in dict.fromkeys(each.family for each in ranked):
        _add_grid(section, search.grid(family), family)
    return section


def _add_grid(section: Section, grid: dict[tuple[int, int], Trial], family: str) -> None:
    orders, degrees = (sorted({key[axis] for key in grid}) for axis in (0, 1))
    if len(orders) < 2 or len(degrees) < 2:
        return
    rows = [
        [order, *(number(grid[order, d].rmse) if (order, d) in grid else None for d in degrees)]
        for order in orders
    ]
    order, degree = min(grid, key=lambda key: grid[key].criterion)
    section.heading(f"{family.title()}: filter order against polynomial degree").table(
        ["Order", *(f"Degree {each}" if each > 1 else "Linear" for each in degrees)],
        rows,
        "Free-run RMSE of the first output, on the data of the search. The best ranked is marked, "
        "and a dash was not tried.",
        highlight=[(orders.index(order), 1 + degrees.index(degree))],
    )

"""The report of a calibration: the fit, and how far its parameters can be believed."""

from collections.abc import Sequence

import numpy as np

from pyident._support.text import measured, number, with_unit
from pyident.estimate.diagnostics.parameters import departure
from pyident.estimate.physical.result import Calibration
from pyident.report.page import Report, Section
from pyident.report.parameters import add_correlations
from pyident.report.scores import comparison_section, residual_section


def calibration_report(result: Calibration, names: Sequence[str] = ()) -> Report:
    """`names` are those of the recordings."""
    report = Report(f"Calibration of {result.structure}", result.plant.description, result.warnings)
    fit = comparison_section("Fit", result.model, result.scores, names)
    fit.text(
        "This is the data that was fitted. Validate on another recording before you rely on it."
    )
    return report.add(fit, *calibration_sections(result), residual_section(result.scores))


def calibration_sections(result: Calibration) -> list[Section]:
    """All but the plots of the fit, which a scenario's report draws as it does for any model."""
    return [
        _parameters(result),
        add_correlations(Section("Correlations"), result.model),
        _search(result),
    ]


def method_text(result: Calibration) -> str:
    """One sentence on how the result came about."""
    state = "converged" if result.converged else "did not converge"
    how = "exact derivatives" if result.derivatives == "exact" else "differences of whole runs"
    text = f"{state} by {how}, in {result.trials} trials, of which {result.rejected} failed."
    if result.binary_gap:
        gaps = ", ".join(f"{number(gap, 2)} in {name}" for name, gap in result.binary_gap.items())
        text += f" The binary differs from the twin there by {gaps} (RMS)."
    return text


def _parameters(result: Calibration) -> Section:
    tangled = {name for each in result.combinations for name in each.moves}
    on_bound = {each.subject for each in result.warnings if each.code == "on-bound"}
    rows, doubtful = [], []
    for at, (name, each) in enumerate(result.parameters.items()):
        start, variable = result.start[name], result.plant.variables.get(name.partition("@")[0])
        side = "lower" if each.value - each.lower < each.upper - each.value else "upper"
        remarks = [
            f"is on its {side} bound" * (name in on_bound),
            departure(each.value, start) if variable else "",
            "trades with others" * (name in tangled),
            "is not determined" * bool(np.isinf(each.std) and name not in tangled),
        ]
        doubtful += [at] * any(remarks)
        rows.append([
            with_unit(name, each.unit if each.unit != "1" else ""), start,
            measured(each.value, each.std), number(each.std, 2),
            f"{each.lower:g}\u00a0to\u00a0{each.upper:g}", "; ".join(filter(None, remarks)),
            variable.description if variable else "Noise model",
        ])  # fmt: skip
    header = ["Parameter", "Start", "Estimate", "Std", "Bounds", "Remark", "Meaning"]
    section = Section("Parameters").table(header, rows, highlight=doubtful)
    if result.without_effect:
        section.text(f"Not estimated, since no output moves: {', '.join(result.without_effect)}.")
    section.heading("What the data cannot tell apart")
    for text in [*map(str, result.combinations)] or ["No parameter can stand in for another."]:
        section.text(text)
    return section


def _search(result: Calibration) -> Section:
    section = Section("Search").text(f"It {method_text(result)}")
    outputs = result.model.outputs
    if result.process_noise:
        section.text(f"The errors below are a Kalman filter's. {result.noise_text()}")
    elif outputs[1:]:
        noise = ", ".join(f"{number(std, 2)} in {name}" for name, std in result.noise.items())
        section.text(f"The outputs are weighted by their noise: {noise}.")
    rows = [
        [label, *(["failed"] * len(outputs) if rmse is None else rmse)]
        for label, rmse in result.stages
    ]
    return section.table(["From", *(f"RMSE of {name}" for name in outputs)], rows)

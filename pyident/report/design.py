"""The report of a test signal, and of what it would determine."""

import math
from typing import TYPE_CHECKING

from pyident._support.text import number
from pyident.data.dataset import Dataset
from pyident.report.page import Report, Table
from pyident.report.plots import plot_signals

if TYPE_CHECKING:
    from pyident.estimate.planning.identifiability import Identifiability


def design_report(
    data: Dataset, subtitle: str, figures: Table, found: "Identifiability | None"
) -> Report:
    """`figures` describe each signal. With `found`, the test was planned on a model."""
    page = Report("Test signal", subtitle, found.warnings if found else ())
    section = page.section("Signals")
    plot_signals(found.data if found else data, section)
    if found:
        section.text("The outputs are those that the model expects, without noise.")
    section.table(*figures)
    if found:
        page.section("What it would determine").table(
            *determined_table(found),
            "The standard deviations that a fit to this test would have, if the model's present "
            "values are about right.",
        )
    return page


def determined_table(found: "Identifiability") -> Table:
    rows = []
    for name, value in found.values.items():
        if math.isfinite(std := found.std[name]):
            rows.append(
                [name, value, number(std, 2), number(100 * std / abs(value), 2) if value else None]
            )
        else:
            rows.append([name, value, "not determined", None])
    return ["Parameter", "Value", "Expected std", "In % of the value"], rows

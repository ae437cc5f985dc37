"""The report of `pyident check`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyident._support.text import with_unit
from pyident.data import faults
from pyident.data.dataset import Dataset
from pyident.report.figures import COLOURS
from pyident.report.page import Report
from pyident.report.plots import draw_signal, label_y, main_signals, rising_time, time_axis

if TYPE_CHECKING:
    from pyident.data.survey import LogSurvey

COLUMN_TITLES = ("Position", "Column", "Unit", "Role", "Min", "Max", "Bad")
STRETCH_TITLES = ("--rows", "From", "To", "Input moves", "Response / noise")

_MOST_MARKS = 300
_FAULT = COLOURS[4]


def check_report(found: "LogSurvey") -> Report:
    report = Report("Check of a log", found.where, found.warnings)
    names = main_signals(found.data)
    caption = "The samples as a fit gets them."
    with report.section("Signals").figure(len(names), caption, height=1.5, sharex=True) as axes:
        draw_signals(axes, found)
    if found.stretches:
        report.section("Worth fitting").table(STRETCH_TITLES, stretch_rows(found))
    section = report.section("What was read").facts(found.facts())
    guess = "The roles are a guess; -u and -y set them." if found.guessed else ""
    section.table(COLUMN_TITLES, [list(column.values()) for column in found.columns], guess)
    return report


def stretch_rows(found: "LogSurvey") -> list[list[Any]]:
    return [list(stretch.values())[: len(STRETCH_TITLES)] for stretch in found.stretches]


def draw_signals(axes: list[Any], found: "LogSurvey") -> None:
    """A panel for each signal, with its faults marked and the good stretches shaded."""
    data = found.data
    time, label = time_axis(rising_time(data)) if found.dt else (data.time, "Row")
    for ax, name in zip(axes, main_signals(data), strict=True):
        draw_signal(ax, time, data, name, role="input" if name in data.inputs else "data")
        label_y(ax, with_unit(name, data.units.get(name)))
        top = ax is axes[0]
        for stretch in found.stretches:
            first, last = stretch["samples"]
            look = {"color": COLOURS[0], "alpha": 0.08, "linewidth": 0}
            ax.axvspan(time[first], time[last - 1], label="worth fitting" if top else "", **look)
        for row in data.breaks[:_MOST_MARKS]:
            ax.axvline(time[row], color=COLOURS[1], linestyle="--", label="split" if top else "")
        _mark_faults(ax, time, data, name)
    axes[-1].set_xlabel(label)


def _mark_faults(ax: Any, time: np.ndarray, data: Dataset, name: str) -> None:
    values = data[name]
    if len(lost := np.flatnonzero(np.isnan(values))):
        lost = lost[:: len(lost) // _MOST_MARKS + 1]
        along_the_axis = {"transform": ax.get_xaxis_transform(), "color": _FAULT}
        ax.plot(time[lost], np.full(len(lost), 0.04), "|", label="masked", **along_the_axis)
    if name in data.inputs:
        for limit in faults.limits_reached(values):
            ax.axhline(limit, color=_FAULT, linestyle=":", label="saturated")
        return
    if len(rows := faults.spikes(values, data.u_matrix)[:_MOST_MARKS]):
        ax.plot(time[rows], values[rows], "o", color=_FAULT, fillstyle="none", label="spike")
    for first, last in faults.frozen(values):
        ends = [first, last - 1]
        ax.plot(time[ends], values[ends], color=_FAULT, linewidth=2.5, label="frozen")

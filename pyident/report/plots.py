"""What is drawn on axes: lines, bands and signals against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.text import with_unit
from pyident.data.dataset import Dataset
from pyident.report.figures import COLOURS
from pyident.report.page import Section

_BINS = 900  # about one for each pixel across a page

ROLES: dict[str, dict[str, Any]] = {
    "data": {"color": "#4a5461", "linewidth": 0.9},
    "model": {"color": COLOURS[0], "linewidth": 1.4},
    "other": {"color": COLOURS[1], "linewidth": 1.2},
    "input": {"color": COLOURS[2], "linewidth": 1.0, "drawstyle": "steps-post"},
    "reference": {"color": "#1c2530", "linewidth": 0.9, "linestyle": "--"},
}


def decimated(y: np.ndarray, bins: int = _BINS) -> np.ndarray:
    """The rows to draw: each bin's lowest and highest, so that no peak is hidden, and its gaps."""
    if len(y) <= 3 * bins:
        return np.arange(len(y))
    size = -(-len(y) // bins)
    rows = [0, len(y) - 1]
    for first in range(0, len(y), size):
        part = y[first : first + size]
        missing = ~np.isfinite(part)
        rows.append(first + int(np.where(missing, np.inf, part).argmin()))
        rows.append(first + int(np.where(missing, -np.inf, part).argmax()))
    return np.unique(rows)


def line(ax: Any, x: Any, y: Any, label: str = "", role: str = "", **style: Any) -> Any:
    """Draw y against x, decimated where it is long. `role` picks a look from ROLES."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    rows = decimated(y)
    # A diverging run must not overflow the axis' own arithmetic.
    shown = np.where(np.abs(y[rows]) < 1e150, y[rows], np.nan)
    look = {**ROLES.get(role, {}), **style}
    if len(rows) < len(y):
        look.pop("drawstyle", None)
    return ax.plot(x[rows], shown, label=_legend_label(label), **look)[0]


def band(ax: Any, x: Any, low: Any, high: Any, label: str = "", colour: str = COLOURS[0]) -> None:
    """Shade from low to high."""
    x, low, high = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in (x, low, high)))
    rows = np.union1d(decimated(low), decimated(high))
    look = {"color": colour, "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x[rows], low[rows], high[rows], label=_legend_label(label), **look)


def time_axis(seconds: Any) -> tuple[np.ndarray, str]:
    """Times in a unit that suits their span, and the axis' label."""
    seconds = np.asarray(seconds, dtype=float)
    span = float(np.ptp(seconds)) if seconds.size else 0.0
    for unit, size, least in (("days", 86400, 5), ("h", 3600, 5), ("min", 60, 120)):
        if span >= least * size:
            return seconds / size, f"Time ({unit})"
    return seconds, "Time (s)"


def plot_signals(
    section: Section,
    data: Dataset,
    panels: Sequence[str | Sequence[str]] | Mapping[str, Sequence[str]] | None = None,
    caption: str = "",
) -> None:
    """Add a figure of signals against time: by default a panel for each, outputs first.

    A panel is a name or several; a mapping's keys label the vertical axes.
    """
    panels = data.outputs + data.inputs if panels is None else panels
    if isinstance(panels, Mapping):
        labelled = list(panels.items())
    else:
        groups = [[each] if isinstance(each, str) else each for each in panels]
        labelled = [(_axis_label(data, names), names) for names in groups]
    time, time_label = time_axis(data.time)
    height = 2.0 if len(labelled) < 3 else 1.4
    with section.figure(len(labelled), caption, height=height, sharex=True) as axes:
        for ax, (label, names) in zip(axes, labelled, strict=True):
            for name in names:
                held = {"drawstyle": "steps-post"} if name in data.inputs else {}
                shown = name if len(names) > 1 else ""
                line(ax, time, data[name], shown, linewidth=1.1, **held)
            label_y(ax, label)
        axes[-1].set_xlabel(time_label)


def label_y(ax: Any, label: str) -> None:
    """Label the vertical axis or, where a long tag would not fit beside it, the top."""
    inches = ax.get_position().height * ax.figure.get_figheight()
    if len(label) <= 13 * inches + 3 or ax.get_title("left"):
        ax.set_ylabel(label)
    else:
        ax.set_title(label, fontweight="normal")


def _axis_label(data: Dataset, names: Sequence[str]) -> str:
    if len(names) == 1:
        return with_unit(names[0], data.units.get(names[0]))
    return ", ".join(dict.fromkeys(data.units[name] for name in names if name in data.units))


def _legend_label(label: str) -> str:
    # matplotlib leaves a label that starts with an underscore out of the legend.
    return f" {label}" if label.startswith("_") else label

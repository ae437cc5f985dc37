"""What is drawn on axes: lines, bands and signals against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.text import with_unit
from pyident.data.dataset import Dataset, as_names
from pyident.report.figures import COLOURS, drawing, is_one_axes

_BINS = 900  # about one for each pixel across a page
_MOST_PANELS, _MOST_BREAKS = 12, 300

GREY = "#8d98a5"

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
    # A reader can zoom into a pyplot figure, but not into a report.
    rows = decimated(y, _BINS * (20 if ax.figure.canvas.manager else 1))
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


def rising_time(data: Dataset) -> np.ndarray:
    """The samples' times, run on wherever the log's clock starts again."""
    time = data.time
    for row, seconds in data.gaps.items():
        time[row:] -= min(seconds, 0.0)
    return time


def plot_signals(
    data: Dataset,
    target: Any = None,
    signals: str | Sequence[str | Sequence[str]] | None = None,
    caption: str = "",
) -> Any:
    """A panel for each of `signals`, which is a name or several. By default, outputs come first."""
    if signals is None:
        first, *others = main_signals(data) or data.setpoints
        signals = [list(dict.fromkeys([first, *data.setpoints])), *others]
    panels = [as_names(each) for each in ([signals] if isinstance(signals, str) else signals)]
    if not (panels and all(panels)):
        raise InputError("Name at least one signal to draw.")
    if is_one_axes(target):
        panels = [tuple(name for names in panels for name in names)]
    time, time_label = time_axis(rising_time(data))
    height = 2.0 if len(panels) < 3 else 1.4
    with drawing(target, len(panels), caption, height=height, sharex=True) as axes:
        for ax, names in zip(axes, panels, strict=True):
            for name in names:
                look = ROLES["reference"] if name in data.setpoints else {"linewidth": 1.1}
                draw_signal(ax, time, data, name, name if len(names) > 1 else "", **look)
            for row in data.breaks[:_MOST_BREAKS]:
                ax.axvline(time[row], color=GREY, linestyle="--", linewidth=0.8)
            label_y(
                ax, axis_label([n for n in names if n not in data.setpoints] or names, data.units)
            )
        axes[-1].set_xlabel(time_label)
    return axes.returned


def draw_signal(ax: Any, time: Any, data: Dataset, name: str, label: str = "", **look: Any) -> None:
    """What is held between its samples is drawn as steps."""
    values = data[name]
    is_held = name in data.inputs and name not in data.linear_inputs
    if is_held or 2 * np.count_nonzero(np.diff(values)) < len(values):
        look["drawstyle"] = "steps-post"
    line(ax, time, values, label, **dotted(values), **look)


def main_signals(data: Dataset) -> tuple[str, ...]:
    """As many outputs, inputs and other ports of a loop as one figure can show."""
    inputs = data.inputs[: max(_MOST_PANELS // 2, _MOST_PANELS - len(data.outputs))]
    names = data.outputs[: _MOST_PANELS - len(inputs)] + inputs
    return tuple(dict.fromkeys([*names, *getattr(data, "signals", ())]))[:_MOST_PANELS]


def dotted(y: np.ndarray) -> dict[str, Any]:
    """A line cannot show samples that stand alone between gaps."""
    return {"marker": ".", "markersize": 3} if np.count_nonzero(np.isnan(y)) > 0.3 * len(y) else {}


def label_y(ax: Any, label: str) -> None:
    """Label the vertical axis or, where a long tag would not fit beside it, the top."""
    inches = ax.get_position().height * ax.figure.get_figheight()
    if len(label) <= 13 * inches + 3 or ax.get_title("left"):
        ax.set_ylabel(label)
    else:
        ax.set_title(label, fontweight="normal")


def axis_label(names: Sequence[str], units: Mapping[str, str]) -> str:
    """One signal's name and unit, or the units of several."""
    if len(names) == 1:
        return with_unit(names[0], None if units.get(names[0]) == "1" else units.get(names[0]))
    return ", ".join(dict.fromkeys(units[name] for name in names if name in units))


def _legend_label(label: str) -> str:
    # matplotlib leaves a label that starts with an underscore out of the legend.
    return f" {label}" if label.startswith("_") else label

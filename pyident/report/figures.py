"""Where a plot is drawn: in a report, on the caller's axes, or in a new pyplot figure.

The caller's matplotlib settings stay as they were.
"""

import base64
import io
import logging
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike, atomic

COLOURS = ("#0b6cb8", "#d95f02", "#1b9e77", "#8e5bb5", "#c2366b", "#a8860b", "#2aa3c4", "#7a5c48")

# In inches. Fixed margins take half the time of a layout engine, which draws everything twice.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 10.0, 0.85, 0.2, 0.36, 0.52
_COLUMN_GAP, _ROW_GAP, _SHARED_ROW_GAP = 0.85, 0.85, 0.38

# A line's points come with six decimals, of which a screen shows one. They are most of a report.
_POINT = re.compile(rb"^(L) (-?\d+(?:\.\d)?)\d* (-?\d+(?:\.\d)?)\d* \r?\n", re.MULTILINE)

# What pyplot figures get too. Their fonts and background stay the caller's.
_LAYOUT: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
}
_STYLE: dict[Any, Any] = {
    **_LAYOUT,
    "text.parse_math": False,  # a tag such as $FC_101$ is a name, not a formula
    "font.size": 9.5,
    "font.family": ["sans-serif"],
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "pyident",
    "axes.edgecolor": "#8d98a5",
    "axes.titley": 1.0,
    "grid.color": "#e8ebef",
    "xtick.color": "#566270",
    "ytick.color": "#566270",
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "lines.linewidth": 1.3,
    "legend.fontsize": 9,
}


class Panels(list[Any]):
    """The axes of one plot, row by row. `returned` is what its `plot` method gives back."""

    returned: Any = None


def is_one_axes(target: Any) -> bool:
    return hasattr(target, "get_xlim")


@contextmanager
def drawing(
    target: Any,
    panels: int = 1,
    caption: str = "",
    *,
    columns: int = 1,
    height: float | Sequence[float] = 2.2,
    sharex: bool = False,
    main: Sequence[int] = (0,),
) -> Iterator[Panels]:
    """Give the axes to draw a plot on. `height` is in inches, for each row.

    `target` is a report's section, None for a new pyplot figure, or the caller's axes, one for
    each panel. One axes alone stands for all of the `main` panels, and the others are not shown.
    """
    if hasattr(target, "facts"):
        with target.figure(panels, caption, columns=columns, height=height, sharex=sharex) as axes:
            yield Panels(axes)
    elif target is None:
        with _pyplot_figure(panels, columns, height, sharex) as found:
            yield found
    else:
        with _given_axes(target, panels, main, columns if sharex else 0) as found:
            yield found


@contextmanager
def _pyplot_figure(
    panels: int, columns: int, height: float | Sequence[float], sharex: bool
) -> Iterator[Panels]:
    from matplotlib import pyplot
    from matplotlib.rcsetup import cycler

    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    heights = list(height) if isinstance(height, Sequence) else [height] * rows
    total = max(sum(heights) + (0.35 if sharex else 0.75) * rows + 0.5, 3.2)
    style = {**_LAYOUT, "grid.alpha": 0.3, "axes.prop_cycle": cycler(color=COLOURS)}
    # A notebook sets itself up at the first figure, and an rc_context would undo that.
    figure = pyplot.figure(figsize=(_WIDTH - 1, total), layout="constrained")
    with pyplot.rc_context(style):
        shared: Any = "col" if sharex else False
        grid = figure.subplots(rows, columns, sharex=shared, squeeze=False, height_ratios=heights)
        for spare in grid.ravel()[panels:]:
            spare.remove()
        axes = Panels(grid.ravel()[:panels])
        axes.returned = axes[0] if panels == 1 else grid.ravel()[:panels]
        try:
            yield axes
        except BaseException:
            pyplot.close(figure)
            raise
        for ax in axes:
            _add_legend(ax)
            _keep_as_text(_labels(ax))


@contextmanager
def _given_axes(target: Any, panels: int, main: Sequence[int], columns: int) -> Iterator[Panels]:
    """`columns` is 0 unless the panels of a column share their horizontal axis."""
    from matplotlib.figure import Figure

    given = list(np.ravel(np.array(target, dtype=object)))
    if not (all(map(is_one_axes, given)) and len(given) in (1, panels)):
        several = f", or {panels} of them for all panels of this plot" * (panels > 1)
        found = len(given) if all(map(is_one_axes, given)) else f"a {type(target).__name__}"
        raise InputError(f"ax must be one matplotlib Axes{several}, not {found}.")
    axes = Panels(given)
    if len(given) < panels:
        unseen = Figure()
        axes = Panels(given[0] if i in main else unseen.add_subplot() for i in range(panels))
    axes.returned = target
    earlier = {label: label.get_text() for ax in given for label in _labels(ax)}
    yield axes
    if len(given) < panels and columns:
        given[0].set_xlabel(axes[main[0] % columns :: columns][-1].get_xlabel())
    for ax in given:
        if entries := _legend_entries(ax):
            ax.legend(entries.values(), entries)
        _keep_as_text([label for label in _labels(ax) if label.get_text() != earlier.get(label)])


def _labels(ax: Any) -> list[Any]:
    from matplotlib.text import Text

    titles = [child for child in ax.get_children() if type(child) is Text]
    legend = ax.get_legend()
    return [ax.xaxis.label, ax.yaxis.label, *titles, *(legend.get_texts() if legend else ())]


def _keep_as_text(labels: list[Any]) -> None:
    """A tag such as $FC_101$ is a name, not a formula."""
    for label in labels:
        if label.get_parse_math():
            label.set_text(label.get_text().replace("$", r"\$"))


@contextmanager
def canvas(
    panels: int = 1,
    *,
    columns: int = 1,
    height: float | Sequence[float] = 2.2,
    sharex: bool = False,
) -> Iterator[list[Any]]:
    """Give the axes of a new figure, row by row. Draw and save within the block."""
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    rows = math.ceil(panels / columns)
    heights = list(height) if isinstance(height, Sequence) else [height] * rows
    gap = _SHARED_ROW_GAP if sharex else _ROW_GAP
    total = _TOP + sum(heights) + gap * (rows - 1) + _BOTTOM
    width = (_WIDTH - _LEFT - _RIGHT - _COLUMN_GAP * (columns - 1)) / columns
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    style = {**defaults, **_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        figure = Figure(figsize=(_WIDTH, total))
        axes: list[Any] = []
        for index in range(panels):
            row, column = divmod(index, columns)
            left = _LEFT + column * (width + _COLUMN_GAP)
            bottom = total - _TOP - sum(heights[: row + 1]) - gap * row
            box = (left / _WIDTH, bottom / total, width / _WIDTH, heights[row] / total)
            axes.append(figure.add_axes(box, sharex=axes[column] if sharex and row else None))
            if sharex and index + columns < panels:
                axes[-1].tick_params(labelbottom=False)
        yield axes


def as_data_uri(axes: Sequence[Any]) -> str:
    """The figure of these axes, as an image to embed."""
    buffer = io.BytesIO()
    _finished(axes).savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    picture = _POINT.sub(rb"\1\2 \3", buffer.getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(picture).decode("ascii")


def save_figure(axes: Sequence[Any], path: PathLike, dpi: int = 110) -> None:
    """Write the figure of these axes, in the format that the file's ending names."""
    figure = _finished(axes)
    with atomic(path) as scratch:
        kind = scratch.suffix.lstrip(".").lower() or "png"
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"Cannot draw a picture as {path}; end it in .png, .svg or .pdf.")
        figure.savefig(scratch, format=kind, dpi=dpi)


def _finished(axes: Sequence[Any]) -> Any:
    from matplotlib.text import Text

    for ax in axes:
        _add_legend(ax)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() == "log":
                _label_log_axis(axis)
    figure = axes[0].figure
    for text in figure.findobj(lambda artist: isinstance(artist, Text)):
        # XML cannot hold control characters, and one of them would blank the whole picture.
        lines = text.get_text().split("\n")
        text.set_text("\n".join("".join(filter(str.isprintable, line)) for line in lines))
    return figure


def _legend_entries(ax: Any) -> dict[str, Any]:
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def _add_legend(ax: Any) -> None:
    """A legend above the axes, where it hides no data."""
    unique = _legend_entries(ax)
    if not unique or ax.get_legend():
        return
    inches_needed = sum(0.5 + 0.075 * len(label) for label in unique)
    inches_free = ax.get_position().width * ax.figure.get_figwidth()
    inches_free -= 0.085 * len(ax.get_title("left"))
    if inches_needed <= inches_free:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(unique)}
        look: dict[str, Any] = {"frameon": False, "borderaxespad": 0.0}
    else:
        place, look = {"loc": "best"}, {"framealpha": 0.85, "edgecolor": "none"}
    ax.legend(unique.values(), unique, handlelength=1.6, columnspacing=1.2, **place, **look)


def _label_log_axis(axis: Any) -> None:
    """Plain numbers, since matplotlib's own labels on such an axis are formulas."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(5))
    elif high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())

"""The parts of a scenario's report that show its loops and its records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.text import with_unit
from pyident.cosim.record import LoopRecord
from pyident.report.figures import COLOURS
from pyident.report.page import Section
from pyident.report.plots import ROLES, draw_signal, label_y, time_axis

_SECONDS = {"s": 1, "min": 60, "h": 3600}
_DASHES = ("-", "--", ":", "-.")


def plot_records(
    section: Section,
    records: Mapping[str, LoopRecord],
    panels: Sequence[Sequence[str]],
    caption: str = "",
    time_unit: str | None = None,
) -> None:
    """Add a figure that lays several records, by title, over each other in panels of signals."""
    longest = max((record.time for record in records.values()), key=np.ptp)
    time, time_label = time_axis(longest)
    seconds = longest[-1] / time[-1] if time[-1] else 1.0
    if time_unit:
        seconds, time_label = _SECONDS[time_unit], f"Time ({time_unit})"
    heights = [2.2, *[1.2] * (len(panels) - 1)]
    with section.figure(len(panels), caption, height=heights, sharex=True) as axes:
        for ax, names in zip(axes, panels, strict=True):
            for index, name in enumerate(names):
                for record, label, look in _curves(records, name, index, alone=len(names) == 1):
                    draw_signal(ax, record.time / seconds, record, name, label, **look)
            units = (record.units.get(names[0]) for record in records.values())
            unit = next(filter(None, units), None)
            label_y(ax, with_unit(names[0], None if unit == "1" else unit))
        axes[-1].set_xlabel(time_label)


def _curves(
    records: Mapping[str, LoopRecord], name: str, index: int, alone: bool
) -> list[tuple[LoopRecord, str, dict[str, Any]]]:
    """Colours tell records apart or, with one record, signals. What all share is drawn once."""
    having = [(n, title, each) for n, (title, each) in enumerate(records.items()) if name in each]
    if not having:
        return []
    first = having[0][2]
    if len(records) == 1:
        look = {"color": COLOURS[index % len(COLOURS)], "linewidth": 1.1}
        return [(first, "" if alone else name, look)]
    if len(having) > 1 and all(_same(first, each, name) for _, _, each in having):
        return [(first, "" if alone else name, dict(ROLES["reference" if index else "data"]))]
    style = {"linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.0}
    return [
        (
            each,
            f"{title}: {name}" if index else title,
            {"color": COLOURS[n % len(COLOURS)], **style},
        )
        for n, title, each in having
    ]


def _same(first: LoopRecord, second: LoopRecord, name: str) -> bool:
    return first.dt == second.dt and np.array_equal(first[name], second[name])


def component_table(
    section: Section, components: Mapping[str, Mapping[str, Any]], connect: Mapping[str, Any]
) -> None:
    """Add a table of a loop's components, their settings and what drives their inputs."""
    rows = []
    for name, table in components.items():
        settings = _written({key: value for key, value in table.items() if key != "type"})
        driven = [
            f"{target.partition('.')[2]} ← {driver}"
            for target, driver in connect.items()
            if target.partition(".")[0] == name
        ]
        rows.append([name, table["type"], settings[2:-2], "; ".join(driven)])
    section.table(["Component", "Type", "Settings", "Inputs"], rows)


def _written(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_written(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        more = ", …" if len(value) > 8 else ""
        return f"[{', '.join(map(_written, value[:8]))}{more}]"
    return str(value).lower() if isinstance(value, bool) else str(value)

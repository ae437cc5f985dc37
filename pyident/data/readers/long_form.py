"""A historian's tables: a row for each tag and time, or a time column for each tag."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident.data.options import ReadOptions, flag
from pyident.data.readers import limits
from pyident.data.readers.table import Column, Table, labelled
from pyident.data.readers.words import folded, time_name, two_states

_TAG = re.compile(
    r"(tag|point|item|variable|var|signal|sensor|channel|parameter|metric|series|field|pen)s?"
    r"(name|path|id|index)?|name|key|id|path|measurement|messstelle"
)
_VALUE = re.compile(
    r"(v|var|float|double|num|numeric|raw|tag)?(value|val)s?|reading|wert|valeur|valor"
)
_QUALITY = re.compile(r"(.*?)(quality|qualität|status)")
_UNIT = re.compile(r"(eng|engineering)?units?|uom|eu|einheit")
_OPC_GOOD = 192


@dataclass
class Tags:
    """For each row of a long table, the index of its tag and its value."""

    columns: list[Column]  # one for each tag, with that tag's values
    codes: np.ndarray
    rows: list[np.ndarray]


def _bare(column: Column) -> str:
    return re.sub(r"[\W_]|#\d+$", "", folded(column.name))


def _named(pattern: re.Pattern[str], columns: list[Column]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(_bare(column))]


def tag_columns(
    table: Table, options: ReadOptions, clock: list[Column]
) -> tuple[Column, Column] | None:
    """The columns of tags and of values, if the table has a row for each tag and time."""
    others = [column for column in table.columns if column not in clock and column.kind != "empty"]
    described = _named(_QUALITY, others) + _named(_UNIT, others)
    texts = [column for column in others if column.kind == "text" and column not in described]
    tags = sorted(_named(_TAG, others), key=lambda column: column.kind != "text")
    numbers = [c for c in others if c.kind == "number" and c not in tags + described]
    measured = [c for c in numbers if not (tags and two_states(c.probe))] or numbers
    values = _named(_VALUE, others) or (measured if len(measured) == 1 else [])
    if not tags and len(numbers) == 1:
        tags = [column for column in texts if _alternates(column, clock)]
    if options.value_column is not None:
        values = [table.find(options.value_column)]
    if options.tag_column is not None:
        tags = [table.find(options.tag_column)]
    elif options.value_column is not None:
        tags = tags or texts
    elif options.value_column is None and not (tags and values and clock):
        return None
    elif tags[0].kind != "text" and (len(numbers) > 1 or len(set(tags[0].probe)) > 100):
        return None  # an id that only numbers the rows
    if not (tags and values):
        raise InputError(f"Give both {flag('tag_column')} and {flag('value_column')}.")
    if not clock:
        raise InputError(f"A row for each tag needs a time column; give {flag('time')}.")
    return tags[0], values[0]


def _alternates(column: Column, clock: list[Column]) -> bool:
    """Whether a text column names tags, and is no remark or mode beside a single signal."""
    codes, distinct = pd.factorize(column.cells[:100_000])
    if not (clock and 1 < len(distinct) <= len(codes) / 2) or (codes < 0).mean() > 0.1:
        return False
    stamps = clock[-1].cells[:100_000]
    back = stamps.dtype != object and (stamps[1:] < stamps[:-1]).any()
    repeated = back or pd.Series(stamps).duplicated().any()
    return bool(repeated or np.count_nonzero(np.diff(codes)) > 2 * len(distinct))


def split_by_tag(table: Table, tag: Column, value: Column) -> Tags:
    raw, spellings = pd.factorize(tag.cells)
    names = [str(each).strip().removesuffix(".0") for each in spellings]
    merged, _ = pd.factorize(np.array([folded(name) for name in names], dtype=object))
    codes = np.append(merged, -1)[raw]
    titles = [names[index] for index in np.unique(merged, return_index=True)[1]]
    limits.refuse_past(limits.COLUMNS, len(titles), f"different tags in {tag.name!r}", table.where)
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.searchsorted(codes[order], np.arange(len(titles))))[1:]
    stated = _named(_UNIT, table.columns)
    units = [str(stated[0].cells[own[0]]) if stated else value.unit for own in rows]
    units = ["" if unit in ("nan", "None") else unit.strip() for unit in units]
    columns = [
        replace(column, decimal=value.decimal, decimal_is_sure=value.decimal_is_sure)
        for column in labelled(titles, [value.cells[own] for own in rows], units)
    ]
    return Tags(columns, codes, rows)


def stacked(table: Table) -> Table | None:
    """The long form of a table of pairs (time, value, time, value), if their times differ."""
    columns = [column for column in table.columns if column.kind != "empty"]
    times, values = columns[::2], columns[1::2]
    if len(times) < 2 or len(times) != len(values) or len({c.kind for c in times}) > 1:
        return None

    def is_time(column: Column) -> bool:
        return column.kind == "stamp" or time_name(re.sub(r"[#.\d]+$", "", column.name))[0] == 2

    if not all(map(is_time, times)) or any(c.kind != "number" or is_time(c) for c in values):
        return None
    filled = [~pd.isna(column.cells) for column in times]

    def joined(parts: list[Column]) -> np.ndarray:
        return np.concatenate([c.cells[rows] for c, rows in zip(parts, filled, strict=True)])

    titles = np.array([f"{c.name} [{c.unit}]" if c.unit else c.name for c in values], dtype=object)
    tags = Column("tag", np.repeat(titles, [rows.sum() for rows in filled]))
    time = replace(times[0], name="time", cells=joined(times))
    value = replace(values[0], name="value", unit="", cells=joined(values))
    return replace(table, columns=[time, tags, value])


def with_quality(table: Table, clock: list[Column]) -> Table:
    """The table with a status word in place of each value that a quality column calls bad."""
    flags = {c: bad for c in _named(_QUALITY, table.columns) if (bad := _bad_rows(c)) is not None}
    signals = [c for c in table.columns if c.kind == "number" and c not in [*flags, *clock]]
    signals = [column for column in signals if not _TAG.fullmatch(_bare(column))]
    columns = list(table.columns)
    for quality, bad in flags.items():
        stem = _QUALITY.sub(r"\1", _bare(quality))
        judged = [c for c in signals if stem and _bare(c) in (stem, f"{stem}value")]
        earlier = [c for c in table.columns[: table.columns.index(quality)] if c in signals]
        for column in (judged or (earlier[-1:] if len(flags) > 1 else signals)) * int(bad.any()):
            cells = column.cells.astype(object)
            cells[bad] = "bad quality"
            columns[table.columns.index(column)] = replace(column, cells=cells)
    return replace(table, columns=columns)


def _bad_rows(column: Column) -> np.ndarray | None:
    """None for a column that is no quality flag, such as a pump's status or a product's quality."""
    codes, distinct = pd.factorize(column.cells)
    if len(distinct) > 50:
        return None
    words = [folded(str(each)).removesuffix(".0") for each in distinct]
    good = [w.startswith(("good", "gut")) or w in ("ok", "valid", str(_OPC_GOOD)) for w in words]
    if not any(good):
        return None
    failed = r"bad|err|fail|fault|invalid|uncertain|question|timeout|schlecht|^\d\d?$"
    return np.array([bool(re.search(failed, word)) for word in words] + [False])[codes]

"""Which columns of a table tell the time."""

import re
from collections.abc import Collection

import numpy as np

from pyident.data.options import ReadOptions, chosen
from pyident.data.readers.table import Column, Table
from pyident.data.readers.words import SECONDS_IN, folded, time_name
from pyident.data.samples import finite_range, subsample

UNIX_YEARS = (6e8, 4.2e9)  # 1989 to 2103
PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_PARTS = {"hr": "hour", "min": "minute", "sec": "second"}


def time_columns(table: Table, options: ReadOptions, signals: Collection[Column]) -> list[Column]:
    """One column, a date and a time of day, or none. `signals` are taken by the user."""
    keys = [key for _, key in chosen(options.time)]
    if keys == ["none"]:
        return []
    if keys:
        return [table.find(key) for key in keys]
    columns = [column for column in table.columns if column.kind in ("number", "stamp")]
    return _dated_columns(columns) or _numeric_column(table, columns, options, signals)


def _dated_columns(columns: list[Column]) -> list[Column]:
    stamps = [column for column in columns if column.kind == "stamp" or is_compact(column)]
    dates, clocks = [c for c in stamps if has_date(c)], [c for c in stamps if _has_clock(c)]
    whole = [column for column in dates if column in clocks]
    by_name = {folded(column.name).removesuffix("s"): column for column in columns}
    if whole:
        found = [max(whole, key=lambda column: (_variety(column), time_name(column.name)[0]))]
    elif stamps:
        found = dates[:1] + clocks[:1]
    else:
        parts = {_part(column): column for column in columns}
        whole_clock = all(p in parts for p in PARTS[3:])
        wanted = PARTS if all(p in parts for p in PARTS[:4]) else PARTS[3:] * whole_clock
        found = [parts[part] for part in wanted if part in parts]
        return found if len(found) > 3 or are_clock_parts(found) else []
    if len(found) == 1 and not clocks and (of_day := _times_of_day(columns, found[0])):
        return [*found, of_day[0]]
    if fraction := next((by_name[n] for n in ("millitm", "msec") if n in by_name), None):
        return [*found, fraction]
    # A count of seconds beside the stamps is better where it is finer.
    counts = [c for c in columns if c not in stamps and time_name(c.name)[0] == 2 and _runs_on(c)]
    return counts[:1] if counts and _variety(counts[0]) > _variety(found[-1]) else found


def _part(column: Column) -> str:
    name = folded(column.name).removesuffix("s")
    return _SHORT_PARTS.get(name, name)


def are_clock_parts(columns: list[Column]) -> bool:
    """Whether these are a clock's hour, minute and second, and not one time in three units."""
    if tuple(map(_part, columns)) != PARTS[3:]:
        return False
    hours, minutes, seconds = (subsample(column.numbers.values) for column in columns)
    return not ((hours % 1).any() or (minutes % 1).any() or (seconds > 60).any())


def _times_of_day(columns: list[Column], date: Column) -> list[Column]:
    """The columns that tell the time of day as 93000, or as seconds since midnight."""
    named = [c for c in columns if c is not date and time_name(c.name)[0] == 2]
    return [c for c in named if 0 <= finite_range(c.numbers.values)[1] < 240_000]


def _numeric_column(
    table: Table, columns: list[Column], options: ReadOptions, signals: Collection[Column]
) -> list[Column]:
    def rank(column: Column) -> tuple[bool, int]:
        sure = time_name(column.name)[0]
        hinted = column.unit in SECONDS_IN or re.search(r"time|zeit", column.name, re.IGNORECASE)
        sure = sure or int(bool(hinted))
        if not sure or (sure == 1 and (column in signals or not _runs_on(column))):
            return False, 0
        return _variety(column) > 1, sure

    best = max(columns, key=rank, default=None)
    if best and rank(best)[1]:
        return [best]
    first = table.columns[0]
    if first in signals or first not in columns or not _runs_on(first):
        return []
    values = first.numbers.values[:1000]
    if any(column.named for column in table.columns):
        return [first] if unix_unit(float(np.nanmedian(values))) else []
    counter = len(values) > 1 and bool(np.all(np.diff(values) == 1))
    return [] if len(columns) < 2 or (counter and options.dt) else [first]


def _variety(column: Column) -> int:
    return len(set(column.cells[:1000].tolist()))


def _runs_on(column: Column) -> bool:
    """Whether the numbers go one way at a steady pace, as time does and a signal does not."""
    steps = subsample(np.diff(column.numbers.values[:5000]))
    steps = steps * np.sign(np.median(steps[steps != 0])) if steps.any() else steps
    forward = steps[steps > 0]
    if not len(forward) or np.mean(steps < 0) > 0.02 or 4 * len(forward) < len(steps):
        return False
    low, high = np.quantile(forward, [0.2, 0.8])
    return bool(high < 3 * low or time_name(column.name)[0] or column.unit in SECONDS_IN)


def is_compact(column: Column) -> bool:
    """Whether the numbers are dates written as 20250318 or 20250318093000."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?(\.0)?"
    named = not column.named or time_name(column.name)[0] == 2
    return named and all(re.fullmatch(pattern, str(cell)) for cell in column.probe)


def has_date(column: Column) -> bool:
    rest = re.sub(r"\d+:\d\d[\d:.,]*(\s*[-+]\d\d:?\d\d)?", "", str(column.probe[-1]))
    return (
        bool(re.search(r"\d+\D+\d|\d{8}|\d.*[^\W\d]{3}", rest)) and "day" not in rest.split()[1:2]
    )


def _has_clock(column: Column) -> bool:
    if column.cells.dtype.kind == "M":
        return any(cell != cell.astype("M8[D]") for cell in column.probe)
    clocks = (
        re.search(r"\d+:\d[\d:.]*|\d{12}|\d[T_ ]\d\d[-._]?\d\d.*", str(c)) for c in column.probe
    )
    return any(clock and re.search(r"[1-9]", clock[0]) for clock in clocks)


def unix_unit(value: float) -> float | None:
    low, high = UNIX_YEARS
    return next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if low < value * unit < high), None)

"""What a table's time columns say, in seconds."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.data.options import ReadOptions, flag
from pyident.data.readers.table import Column
from pyident.data.readers.timing.columns import (
    PARTS,
    UNIX_YEARS,
    are_clock_parts,
    has_date,
    is_compact,
    unix_unit,
)
from pyident.data.readers.timing.stamps import (
    DAY,
    HOUR,
    Stamps,
    from_datetimes,
    parse_stamps,
    wall_clock,
    without_clock_changes,
)
from pyident.data.readers.words import SECONDS_IN, folded, time_name
from pyident.data.samples import finite_range, forward_filled, subsample, without_codes

_DAY_OF_1970 = {"Excel": 25_569, "MATLAB": 719_529, "Julian": 2_440_587.5}
# Windows counts 100 ns from 1601, and .NET from the year 1. These are the seconds until 1970.
_TICK, _TICK_EPOCHS = 1e-7, (11_644_473_600, 62_135_596_800)
_USUAL_STEPS = (1, 2, 5, 10, 15, 20, 30, 60)


@dataclass
class TimeColumn:
    """Each row's time; NaN where it has none. `origin` + `seconds` counts from 1970, if dated.

    `resolution` is the last digit of the stamps, in seconds.
    """

    name: str
    seconds: np.ndarray
    origin: float | None = None
    resolution: float = 0.0
    notes: list[Finding] = field(default_factory=list)

    def take(self, rows: np.ndarray | slice) -> "TimeColumn":
        return replace(self, seconds=self.seconds[rows])

    def show(self, seconds: float) -> str:
        if self.origin is None or not 0 <= self.origin + seconds < 2e11:
            return f"{seconds:.10g} s"
        return str(wall_clock(self.origin + seconds))


def read_clock(columns: list[Column], options: ReadOptions, where: str) -> TimeColumn:
    """The time of every row, from the columns that `time_columns` found."""
    first, *more = columns
    where, resolution, wraps = f"column {first.name!r} of {where}", 0.0, False
    if first.kind in ("text", "empty"):
        shown = f"holds text such as {str(first.probe[0])!r}" if first.probe else "is empty"
        raise InputError(f"The time {where} {shown}; choose another with {flag('time')}.")
    if len(columns) > 3:
        parts = {part: column.numbers.values for part, column in zip(PARTS, columns, strict=False)}
        stamps = from_datetimes(pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy())
    elif are_clock_parts(columns):
        hours, minutes, seconds = (column.numbers.values for column in columns)
        stamps, wraps = Stamps(hours * HOUR + minutes * 60 + seconds), True
    elif first.kind == "number" and not (more or options.time_unit) and _leaps_as_clock(first):
        note = Finding(
            "time-guessed",
            f"{first.name!r} is read as a time of day, hhmmss; else give --time-unit.",
        )
        stamps, wraps = Stamps(_clock_seconds(first.numbers.values), notes=[note]), True
    elif first.kind == "number" and not is_compact(first):
        stamps, resolution = _from_numbers(first, options, more)
    else:
        more = sorted(
            columns, key=lambda column: column.kind == "number" and not is_compact(column)
        )
        first, *more = sorted(more, key=lambda column: not has_date(column))
        stamps = _from_stamps(first, more, options, where)
    known = np.isfinite(stamps.seconds)
    if 2 * known.sum() < np.count_nonzero(~pd.isna(first.cells)):
        row = int((~known & ~pd.isna(first.cells)).argmax())
        raise InputError(
            f"Cannot read {str(first.cells[row])!r} as a time, in data row {row} of {where}; "
            f"write dates as 2025-03-18 09:30:00, or give {flag('time', 'none')} and --dt."
        )
    stamps = _continuous(stamps, options.timezone, wraps or first.kind == "stamp")
    name = " + ".join(column.name for column in columns)
    return TimeColumn(
        name, stamps.seconds, stamps.origin if stamps.dated else None, resolution, stamps.notes
    )


def _from_stamps(first: Column, more: list[Column], options: ReadOptions, where: str) -> Stamps:
    if first.cells.dtype.kind == "M" and not more:
        return from_datetimes(first.cells, zoned=first.unit == "UTC")
    texts = _texts(first)
    for column in more:
        if column.kind == "stamp":  # a date may be written only once, or with its midnight
            rows = np.where(pd.isna(first.cells), np.nan, np.arange(len(texts)))
            filled = texts[forward_filled(rows).astype(int)]
            dates = (re.sub(r"[T ]00:00(:00[.0]*)?$", "", str(text)) for text in filled)
            texts = np.array(
                [f"{a} {b}" for a, b in zip(dates, _texts(column), strict=True)], object
            )
    minutes_first = first.unit.lower().startswith("mm:ss") or options.time_unit in ("min", "s")
    stamps = parse_stamps(texts, options.date_order, minutes_first, where)
    for column in more:
        if column.kind == "number" and _reads_as_clock(column):
            stamps.seconds += _clock_seconds(column.numbers.values)
        elif column.kind == "number":
            milli = folded(column.name) == "millitm"
            stamps.seconds += column.numbers.values * (
                1e-3 if milli else _unit(column, options) or 1
            )
    short = all(re.fullmatch(r"\d+:\d\d", str(cell)) for cell in first.probe)
    if short and not (more or minutes_first or first.unit or options.time_unit):
        stamps.notes.append(
            Finding(
                "time-guessed",
                f"Stamps such as {first.probe[-1]} are read as hours and minutes. If they are "
                f"minutes and seconds, give {flag('time_unit', 'min')}.",
            )
        )
    return stamps


def _reads_as_clock(column: Column) -> bool:
    """Whether numbers such as 93059 never have a 60 in their minutes or seconds."""
    values = subsample(column.numbers.values)
    sixties = (values % 100 >= 60) | (values % 10_000 >= 6000)
    return not (column.unit or sixties.any()) and time_name(column.name) == (2, "")


def _clock_seconds(values: np.ndarray) -> np.ndarray:
    hours, minutes = np.divmod(values // 100, 100)
    return hours * HOUR + minutes * 60 + values % 100


def _leaps_as_clock(column: Column) -> bool:
    """Whether numbers leap from 93059 to 93100 each minute, and run evenly as a time of day."""
    values = subsample(column.numbers.values[:5000])
    low, high = finite_range(values)
    if not (0 <= low < high < 240_000 and _reads_as_clock(column)):
        return False
    plain, as_clock = np.diff(values), np.diff(_clock_seconds(values))
    usual, leaps = np.median(as_clock), plain != as_clock
    if usual <= 0 or usual != np.median(plain) or np.count_nonzero(leaps) < 2:
        return False
    return bool(np.mean(np.abs(as_clock[leaps] - usual) <= max(usual / 2, 1)) > 0.6)


def _texts(column: Column) -> np.ndarray:
    if column.kind == "number":
        return np.array([f"{value:.0f}" for value in column.numbers.values], dtype=object)
    if all(isinstance(cell, str) for cell in column.probe):
        return column.cells
    return column.cells.astype(str).astype(object)


def _unit(column: Column, options: ReadOptions) -> float | None:
    """Seconds in the column's unit, if anything states one."""
    if options.time_unit and folded(options.time_unit) not in SECONDS_IN:
        raise unknown("unit of time", options.time_unit, ("ns", "us", "ms", "s", "min", "h", "d"))
    stated = options.time_unit or column.numbers.unit or column.unit or time_name(column.name)[1]
    words = re.findall(r"[^\W\d]+", folded(stated))
    if stated == "m":
        return 60.0
    if any(word.startswith(("sample", "step", "tick", "scan", "cycle")) for word in words):
        if options.dt is None:
            raise InputError(f"{column.name!r} counts {stated}; give {flag('dt', 'SECONDS')}.")
        return options.dt
    return next((SECONDS_IN[word] for word in words if word in SECONDS_IN), None)


def _epoch(value: float, unit: float | None) -> tuple[float | None, float]:
    """The unit of a count that is a date, and the seconds from its epoch to 1970."""
    # As Unix nanoseconds, today's ticks of .NET would be a date in 1990.
    for epoch in _TICK_EPOCHS if unit is None else ():
        if UNIX_YEARS[0] < value * _TICK - epoch < UNIX_YEARS[1]:
            return _TICK, epoch
    unix = unix_unit(value)
    return unix if unit in (None, unix) else None, 0.0


def _is_share_of_day(values: np.ndarray, digits: int) -> bool:
    """Whether numbers are whole seconds of a day, which Excel stores as fractions of it.

    Read as seconds, a logger's usual steps would be rates that nobody uses, such as 17,280 Hz.
    """
    if len(values) < 20 or not 0 <= values.min() < values.max() < 2 or digits < 7:
        return False
    seconds = values * DAY
    whole = np.abs(seconds - seconds.round()).max() < max(10.0**-digits * DAY, 1e-6)
    return bool(whole and abs(np.median(np.diff(seconds.round()))) in _USUAL_STEPS)


def _from_numbers(column: Column, options: ReadOptions, more: list[Column]) -> tuple[Stamps, float]:
    """Seconds, and the resolution with which they were written."""
    if more:
        raise InputError(f"Two time columns are a date and a time; {column.name!r} is no date.")
    values, unit = without_codes(column.numbers.values)[0], _unit(column, options)
    some = subsample(values)
    if not len(some):
        return Stamps(values), 0.0
    middle = float(np.sort(some)[len(some) // 2])
    digits = next((n for n in range(10) if np.allclose(some, some.round(n), 1e-14, 0)), 16)
    last_digit = max(10.0**-digits, float(np.spacing(abs(middle))))
    tick, before_1970 = _epoch(middle, unit)
    if tick:
        whole = column.cells.dtype.kind in "iu"  # nanoseconds have more digits than a float
        seconds = (column.cells - np.int64(middle) if whole else values - middle) * tick
        stamps = Stamps(seconds, middle * tick - before_1970, dated=True, zoned=True)
        if before_1970:
            stamps.notes.append(
                Finding(
                    "time-guessed",
                    f"{column.name!r} is read as ticks of 100 ns; else give --time-unit.",
                )
            )
        return stamps, last_digit * tick
    for program, day_of_1970 in _DAY_OF_1970.items():
        in_range = UNIX_YEARS[0] < (middle - day_of_1970) * DAY < UNIX_YEARS[1]
        if in_range and unit is None and _counts_days(column, digits):
            note = Finding(
                "time-guessed",
                f"{column.name!r} is read as {program} dates, in days; else give --time-unit.",
            )
            seconds = np.round((values - middle // 1) * DAY, 3)
            origin = (middle // 1 - day_of_1970) * DAY
            return Stamps(seconds, origin, True, notes=[note]), max(last_digit * DAY, 1e-3)
    if unit is None and _is_share_of_day(some, digits):
        note = Finding(
            "time-guessed",
            f"{column.name!r} is read as Excel times, in days; else give --time-unit.",
        )
        return Stamps(np.round(values * DAY, 3), notes=[note]), max(last_digit * DAY, 1e-3)
    notes = []
    if unit is None and not column.named and options.time is None:
        notes.append(
            Finding(
                "time-guessed",
                "The columns have no names. The first is taken as time, in seconds; "
                f"{flag('time')} and --time-unit say otherwise.",
            )
        )
    return Stamps(values * (unit or 1.0), notes=notes), last_digit * (unit or 1.0)


def _counts_days(column: Column, digits: int) -> bool:
    """Days have many decimals and tiny steps, unlike the seconds since midnight."""
    steps = subsample(np.diff(np.unique(column.numbers.values[:1000]))).round(10)
    step = float(np.median(steps)) if len(steps) else 1.0
    odd = (digits > 4 and step != round(step, 4)) or (
        step < 0.005 and np.mean(steps != step) > 0.02
    )
    return "dat" in folded(column.name) or bool(step < 0.05 and odd)


def _continuous(stamps: Stamps, timezone: str | None, wraps: bool) -> Stamps:
    """Stamps without the leaps of the clock itself: at midnight, and for summer time."""
    if is_newest_first(stamps.seconds):
        turned = _continuous(replace(stamps, seconds=stamps.seconds[::-1]), timezone, wraps)
        return replace(turned, seconds=turned.seconds[::-1])
    if stamps.dated or not wraps:
        return without_clock_changes(stamps, timezone)
    known = np.flatnonzero(np.isfinite(stamps.seconds))
    seconds, (lowest, highest) = stamps.seconds.copy(), finite_range(stamps.seconds)
    twelve_hours = lowest >= HOUR and 12 * HOUR <= highest < 13 * HOUR
    turn = HOUR if highest < HOUR else DAY / 2 if twelve_hours else DAY
    wrapped = np.diff(seconds[known], prepend=-np.inf) < -turn * (0.9 if twelve_hours else 0.5)
    if highest < DAY and wrapped.any():
        seconds[known] += turn * np.cumsum(wrapped)
        stamps.notes.append(
            Finding(
                "clock-change",
                "The stamps have no date, and start again from zero; they are run on.",
                severity="note",
            )
        )
    return replace(stamps, seconds=seconds)


def is_newest_first(seconds: np.ndarray) -> bool:
    steps = np.diff(seconds)
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))

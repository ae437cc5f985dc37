"""Dates and times of day, in their usual spellings and across summer time, as seconds."""

import datetime
import re
import unicodedata
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import flag
from pyident.data.readers.words import MONTHS

DAY, HOUR = 86_400, 3600

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?")
_CLOCK = re.compile(r"(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?")
_JOINED = re.compile(r"(?<=[^\W\d]{3}\d{4}):(?=\d\d:\d\d)")  # as in 18MAR2025:09:30:00
_OTHER_CLOCK = re.compile(r"(?:(?<=^\d{8})[T_ ]?|(?<=\d)[T_ ])(\d\d)([-._]?)(\d\d)\2(\d\d)(?!\d)")
_ZONE = re.compile(r"(?:utc|gmt)?\s*([-+])(\d\d?)(?::?(\d\d))?(?!\d)")
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet", 3: "eest msk", 9: "jst kst",
        10: "aest", 11: "aedt", -4: "edt", -5: "est cdt", -6: "cst mdt", -7: "mst pdt", -8: "pst",
    }.items()
    for name in names.split()
}  # fmt: skip
_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


@dataclass
class Stamps:
    """`origin` + `seconds` counts from 1970 if `dated`. NaN marks a stamp that cannot be read.

    Where the stamps are `zoned` that is UTC; otherwise it is what the clock on the wall showed.
    """

    seconds: np.ndarray
    origin: float = 0.0
    dated: bool = False
    zoned: bool = False
    notes: list[Finding] = field(default_factory=list)


def from_datetimes(values: np.ndarray, zoned: bool = False) -> Stamps:
    known = ~np.isnat(values)
    origin = values[known.argmax()].astype("M8[s]")
    seconds = (values - origin) / np.timedelta64(1, "s")
    return Stamps(seconds, float(origin.astype(np.int64)), dated=True, zoned=zoned)


def parse_stamps(cells: np.ndarray, order: str | None, minutes_first: bool, where: str) -> Stamps:
    """Read a column of text. With `minutes_first`, 12:30 is twelve and a half minutes."""
    if order is None and (stamps := _standard(cells)):
        return stamps
    # A log has few different dates, so each is read once, apart from the time of day.
    seconds, codes = np.zeros(len(cells)), np.zeros(len(cells), dtype=np.int32)
    contexts: dict[tuple[str, str, bool], int] = {}
    joined = any(_JOINED.search(str(cell)) for cell in cells[:100])
    for row, cell in enumerate(cells.tolist()):
        text = cell if type(cell) is str else ""
        if joined:
            text = _JOINED.sub(" ", text)
        if clock := _CLOCK.search(text):
            first, second, third, fraction = clock.groups()
        elif clock := _OTHER_CLOCK.search(text):
            first, _, second, third, fraction = *clock.groups(), None
        else:
            codes[row] = contexts.setdefault((text, "", False), len(contexts))
            continue
        if third is None and (fraction or minutes_first):
            first, second, third = "0", first, second
        whole = int(first) * HOUR + int(second) * 60 + int(third or 0)
        seconds[row] = whole + float(f".{fraction}") if fraction else whole
        codes[row] = contexts.setdefault(
            (text[: clock.start()], text[clock.end() :], True), len(contexts)
        )
    return _with_dates(seconds, codes, [_Context.of(*key) for key in contexts], order, where)


def _standard(cells: np.ndarray) -> Stamps | None:
    """ISO 8601 throughout, which pandas reads ten times as fast."""
    found = _ISO.fullmatch(str(cells[0]))
    if not found:
        return None
    zoned = bool(found[3])
    try:
        values = pd.to_datetime(cells, format="ISO8601", utc=zoned, cache=False)
    except (ValueError, TypeError, OverflowError):
        return None
    if not isinstance(values, pd.DatetimeIndex) or (values.tz is not None) != zoned:
        return None
    return from_datetimes((values.tz_convert(None) if zoned else values).to_numpy(), zoned)


@dataclass
class _Context:
    """All of a stamp but its time of day."""

    text: str
    readable: bool = True
    days: dict[str, int] = field(default_factory=dict)  # since 1970, for each order that fits
    elapsed_days: int = 0
    afternoon: bool | None = None
    zone: float | None = None

    @classmethod
    def of(cls, before: str, after: str, has_clock: bool) -> "_Context":
        context = cls(before.strip() or after.strip())
        before, after = (unicodedata.normalize("NFKC", part).lower() for part in (before, after))
        date_after = not before.strip() and re.search(r"\d[-/.]\d+[-/.]\d", after)
        if not date_after and (zone := _ZONE.search(after)):
            context.zone = int(f"{zone[1]}1") * (int(zone[2]) * HOUR + int(zone[3] or 0) * 60)
            after = after[: zone.start()] + after[zone.end() :]
        text = re.sub(r"\b([ap])\. ?m\.?", r"\1m", f"{before} {after}")
        words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
        for word in words:
            if word in ("am", "pm", "上午", "下午", "午前", "午後"):
                context.afternoon = word in ("pm", "下午", "午後")
            elif context.zone is None and word in _ZONE_HOURS:
                context.zone = _ZONE_HOURS[word] * HOUR
        if len(numbers) == 1 and re.fullmatch(r"\s*\d+(\.| ?d(ays?)?,? ?)\s*", before):
            context.elapsed_days = int(numbers[0])
        elif numbers:
            months = [MONTHS[word] for word in words if word in MONTHS]
            context.days = _days(numbers, months[-1] if months else None, text)
            context.readable = bool(context.days)
        else:
            context.readable = has_clock
        return context


def _days(numbers: list[str], month: int | None, text: str) -> dict[str, int]:
    """The date under each order in which it exists."""
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if month and len(numbers) == 1:
        numbers = [*numbers, "2000"]  # a leap year, so that every day exists
    if len(numbers) != (2 if month else 3):
        return {}
    year_first = len(numbers[0]) == 4
    readings = {}
    for order in _ORDERS:
        if month:
            year, day = (
                numbers if year_first or (order == "ymd" and len(numbers[1]) < 4) else numbers[::-1]
            )
            parts = {"y": year, "m": str(month), "d": day}
        else:
            parts = dict(zip("ymd" if year_first else order, numbers, strict=True))
        year_number = int(parts["y"])
        if len(parts["y"]) <= 2:
            year_number += 2000 if year_number < 69 else 1900
        try:
            date = datetime.date(year_number, int(parts["m"]), int(parts["d"]))
        except (ValueError, OverflowError):
            continue
        readings[order] = date.toordinal() - _EPOCH
    # Nobody writes 04.03.2025 for the third of April.
    if "dmy" in readings and re.search(r"\d\. ?\d+\. ?\d{4}", text):
        readings["dotted"] = readings["dmy"]
    return readings


def _with_dates(
    seconds: np.ndarray, codes: np.ndarray, contexts: list[_Context], order: str | None, where: str
) -> Stamps:
    def each_row(values: list[float]) -> np.ndarray:
        return np.array(values, dtype=float)[codes]

    if any(context.afternoon is not None for context in contexts):
        half = each_row([np.nan if c.afternoon is None else c.afternoon for c in contexts])
        seconds = np.where(np.isnan(half), seconds, seconds % (DAY / 2) + half * (DAY / 2))
    zoned = any(context.zone is not None for context in contexts)
    shifts = [c.elapsed_days * DAY - (c.zone or 0) if c.readable else np.nan for c in contexts]
    seconds = seconds + each_row(shifts)
    if not any(context.days for context in contexts):
        return Stamps(seconds, zoned=zoned)

    def under(order: str) -> Stamps:
        days = [context.days.get(order, np.nan) for context in contexts]
        first = next((day for day in days if day == day), 0)
        return Stamps(seconds + (each_row(days) - first) * DAY, first * DAY, True, zoned)

    counts = np.bincount(codes, minlength=len(contexts))
    fits = {
        name: sum(count for count, c in zip(counts, contexts, strict=True) if name in c.days)
        for name in (*_ORDERS, "dotted")
    }
    most = max(fits.values())
    example = next(context.text for context in contexts if context.days)
    if order and fits[order] < most:
        wrong = next(c.text for c in contexts if c.days and order not in c.days)
        raise InputError(f"In {where}, {wrong!r} is no date in the order {order}.")
    if order or fits["dotted"] == most:
        return under(order or "dotted")
    return _likeliest({name: under(name) for name in _ORDERS if fits[name] == most}, example, where)


def _likeliest(readings: dict[str, Stamps], example: str, where: str) -> Stamps:
    """The order of day and month, where it makes no difference or only one keeps the log whole."""
    first, *others = readings.values()
    if all(np.array_equal(first.seconds, other.seconds, equal_nan=True) for other in others):
        return first
    spans = {name: np.nanmax(s.seconds) - np.nanmin(s.seconds) for name, s in readings.items()}
    name, rival = sorted(spans, key=spans.__getitem__)[:2]
    stamps = readings[name]
    steps = np.diff(np.unique(stamps.seconds[~np.isnan(stamps.seconds)]))
    # Stamps a day apart may as well be a month apart. Finer ones that run through midnight cannot.
    finer = len(steps) > 0 and np.median(steps) < DAY - HOUR and steps.max() < DAY
    calendars = {own.seconds.tobytes() for key, own in readings.items() if key != "ymd"}
    if (finer and spans[rival] > spans[name]) or (len(calendars) == 1 and name != "ymd"):
        if len(calendars) > 1:
            words = ", ".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in name)
            stamps.notes.append(
                Finding(
                    "time-guessed",
                    f"Dates such as {example} are read as {words}: only so does the log run on "
                    f"through midnight. {flag('date_order')} overrides that.",
                )
            )
        return stamps
    raise InputError(
        f"In {where}, it is ambiguous whether dates such as {example} have the day or the month "
        f"first; give {' or '.join(readings)} as {flag('date_order')}."
    )


def without_clock_changes(stamps: Stamps, timezone: str | None) -> Stamps:
    """Stamps that count real seconds. The rows must be oldest first, at least for each tag."""
    if not stamps.dated or stamps.zoned:
        return stamps
    wall = stamps.origin + stamps.seconds
    if timezone:
        shift = _zone_shift(wall, timezone)
        changed = np.nanmax(shift) > np.nanmin(shift)
        notes = [
            Finding(
                "clock-change",
                f"The clock changed for summer time in {timezone}; that is undone.",
                severity="note",
            )
        ] * int(changed)
    else:
        shift, notes = _evident_shift(wall)
    return Stamps(stamps.seconds + shift, stamps.origin, True, False, stamps.notes + notes)


def wall_clock(seconds: float) -> datetime.datetime:
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(seconds))


def _zone_shift(wall: np.ndarray, timezone: str) -> np.ndarray:
    """What to add to each stamp, by the zone's own rules."""
    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"There is no time zone {timezone!r}; give a name such as Europe/Berlin or UTC."
        ) from error
    # Clocks change on the half hour at the finest.
    codes, starts = pd.factorize(wall // (HOUR / 2) * (HOUR / 2), use_na_sentinel=False)
    offsets = np.full((2, len(starts)), np.nan)
    for index in np.flatnonzero(~np.isnan(starts)):
        for fold in (0, 1):
            offset = wall_clock(starts[index]).replace(tzinfo=zone, fold=fold).utcoffset()
            offsets[fold, index] = offset.total_seconds() if offset else 0
    first, second = offsets[0][codes], offsets[1][codes]
    shift = np.where(_second_pass(wall, first > second), -second, -first)
    return shift - shift[np.isfinite(shift).argmax()]


def _second_pass(wall: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """Of the rows whose hour came `twice`, those that follow the step back."""
    rows = np.flatnonzero(twice)
    later = np.zeros(len(wall), dtype=bool)
    hourly = len(rows) > 0 and np.nanmedian(np.diff(wall)) >= HOUR
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        steps = np.diff(wall[run])
        later[run[1:]] = np.cumsum(steps <= 0 if hourly else steps < 0) > 0
    return later


def _evident_shift(wall: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """Undo leaps of one hour that fall when clocks are changed."""
    notes: list[Finding] = []
    shift, steps = np.zeros(len(wall)), np.diff(wall)
    forward = steps[steps > 0][:100_000]
    usual = float(np.quantile(forward, 0.75)) if len(forward) else np.inf
    if usual > HOUR:
        return shift, notes
    slack = 3 * usual if usual < HOUR / 4 else 1.01 * usual
    back = (steps >= -HOUR) & (steps < min(slack - HOUR, 0 if usual < HOUR else 1))
    hours = {start: HOUR for start in (wall[1:][back] // HOUR * HOUR).tolist() if _is_change(start)}
    if (steps > HOUR).any():
        ordered = wall if not (steps < 0).any() else np.sort(wall)
        leaps = np.diff(ordered)
        for row in np.flatnonzero((leaps > HOUR) & (leaps <= HOUR + slack)):
            start = ordered[row] // HOUR * HOUR + HOUR
            if ordered[row + 1] >= start + HOUR and _is_change(start):
                hours[start] = -HOUR
    for start, change in sorted(hours.items()):
        after = wall >= start + HOUR
        shift[after | _second_pass(wall, (wall >= start) & ~after)] += change
        notes.append(
            Finding(
                "clock-change",
                f"The clock went {'back' if change > 0 else 'forward'} by an hour on "
                f"{wall_clock(start):%Y-%m-%d}. That is taken as a change of summer time, and "
                f"undone; {flag('timezone')} settles it.",
                severity="note",
            )
        )
    return shift, notes


def _is_change(start: float) -> bool:
    """Whether this hour is early on a Sunday in spring or autumn."""
    if not 0 < start < 200 * 365 * DAY:
        return False
    moment = wall_clock(start)
    return moment.weekday() == 6 and moment.hour <= 3 and moment.month in (3, 4, 9, 10, 11)

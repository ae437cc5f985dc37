"""Stamps in local time, across a change to or from summer time."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import flag
from pyident.data.readers.timing.stamps import DAY, HOUR, Stamps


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

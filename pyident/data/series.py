"""Signals as time series: the clock of a pandas index, resampling, detrending and unwrapping."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from pyident._support.errors import InputError
from pyident.data.readers.words import SECONDS_IN, name_and_unit, time_name
from pyident.data.samples import finite_range, subsample

_JITTER = 0.1  # of a sample; stamps that stay this close to a grid count as even
_TURNS = (2 * np.pi, 360.0, *(2.0**bits for bits in (10, 12, 14, 16, 32)))


class IndexClock(NamedTuple):
    """`dt` is None where the stamps are uneven. `date` counts seconds since 1970."""

    dt: float | None
    start: float
    date: float | None


def indexes(*given: Any) -> list[Any]:
    """Those of the pandas objects, also inside a mapping. Dates and durations come first."""
    found = [
        each.index
        for signals in given
        for each in (signals.values() if isinstance(signals, dict) else [signals])
        if hasattr(each, "iloc")
    ]
    return sorted(found, key=lambda index: index.dtype.kind not in "mM")


def clock_of(index: Any) -> IndexClock | None:
    """What an index says of the time: one of dates, durations, floats, or one called time."""
    if len(index) < 2 or index.nlevels > 1:
        return None
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    name, unit = name_and_unit(str(index.name or ""))
    sure, own_unit = time_name(name)
    kind, date = index.dtype.kind, None
    if kind == "M":
        seconds = (index - index[0]).total_seconds().to_numpy()
        date = np.nan if index.hasnans else index[0].timestamp()
    elif kind == "m":
        seconds = index.total_seconds().to_numpy()
    elif kind in "iuf" and (sure or (kind == "f" and not name)):
        seconds = index.to_numpy(dtype=float) * SECONDS_IN.get(unit or own_unit, 1.0)
    else:
        return None
    dt = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    even = dt > 0 and np.ptp(seconds - dt * np.arange(len(seconds))) < 2 * _JITTER * dt
    if not even and kind == "f" and not sure:
        return None
    return IndexClock(float(f"{dt:.12g}") if even else None, float(seconds[0]), date)


def seconds_of(moment: Any, date: float | None, zone: Any = None) -> float:
    """A moment on a recording's clock, whose time 0 is at `date`. A bare date is in `zone`."""
    if isinstance(moment, int | float | np.integer | np.floating) and not isinstance(
        moment, np.timedelta64
    ):
        return float(moment)
    import pandas as pd

    if isinstance(moment, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(moment).total_seconds())
    if date is None:
        raise InputError(f"This data has no dates, so give seconds in place of {moment!r}.")
    try:
        stamp = pd.Timestamp(moment)
        stamp = stamp if stamp.tz or zone is None else stamp.tz_localize(zone)
        return float(stamp.timestamp() - date)
    except (TypeError, ValueError) as error:
        raise InputError(f"{moment!r} is no date; write it as 2025-03-18 09:30:00.") from error


def interval_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of a held signal from each edge to the next, in samples. NaN does not count."""
    known, rows = ~np.isnan(values), np.arange(len(values) + 1)
    level = values[known.argmax()]
    total, length = (
        np.diff(np.interp(edges, rows, np.append(0, np.cumsum(each))))
        for each in (np.where(known, values - level, 0), known)
    )
    means = level + np.divide(total, length, out=np.full(len(total), np.nan), where=length > 1e-9)
    # Where the signal stands still, rounding must not make it move.
    first = np.clip(np.floor(edges[:-1] + 1e-9).astype(int), 0, len(values) - 1)
    last = np.clip(np.ceil(edges[1:] - 1e-9).astype(int) - 1, 0, len(values) - 1)
    moves = np.cumsum(np.diff(values, prepend=values[0]) != 0)
    return np.where(moves[first] == moves[last], values[first], means)


def interpolated(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The signal at these places, in samples. Beside a NaN, the nearest sample stands in."""
    line = np.interp(places, np.arange(len(values)), values)
    return np.where(np.isnan(line), values[np.rint(places).astype(int)], line)


def without_trend(values: np.ndarray, degree: int) -> np.ndarray:
    known, time = ~np.isnan(values), np.linspace(-1, 1, len(values))
    if not known.any():
        return values
    degree = min(degree, int(known.sum()) - 1)
    return values - np.polyval(np.polyfit(time[known], values[known], degree), time)


def turn_of(values: np.ndarray) -> float | None:
    """The full turn of an angle or a counter that wraps: 2π, 360 or a power of two."""
    low, high = finite_range(values)
    turn = next((each for each in _TURNS if 0.75 * each < high - low <= 1.001 * each), None)
    if turn is None:
        return None
    steps = np.diff(values[~np.isnan(values)])
    wraps = np.flatnonzero(np.abs(steps) > turn / 2)
    steps[wraps] -= turn * np.sign(steps[wraps])
    # A square wave leaps as far, but it does not pass through the values in between.
    between = np.abs(subsample(values) - (low + high) / 2) < 0.4 * turn
    if not len(wraps) or not between.any() or np.quantile(np.abs(steps), 0.95) > turn / 4:
        return None
    around = np.clip(wraps[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(steps) - 1)
    usual = np.abs(steps[around]).max(axis=1)
    return turn if np.mean((np.abs(steps[wraps]) <= 2 * usual) & (usual > 0)) > 0.7 else None


def unwrapped(values: np.ndarray) -> np.ndarray:
    """An angle that runs on through each full turn."""
    span = np.ptp(finite_range(values))
    turn = next((each for each in _TURNS if span <= 1.001 * each), span)
    known, whole = ~np.isnan(values), values.copy()
    whole[known] = np.unwrap(values[known], period=turn)
    return whole

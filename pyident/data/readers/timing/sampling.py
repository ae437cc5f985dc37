"""From the rows of a log to its samples."""

from dataclasses import replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import ReadOptions, flag
from pyident.data.readers.table import Table
from pyident.data.readers.timing.clock import TimeColumn
from pyident.data.readers.timing.order import EXACT, even_step, in_order, spread_out
from pyident.data.readers.timing.resample import Grid, Track, resampled
from pyident.data.readers.words import SECONDS_IN, folded
from pyident.data.samples import forward_filled

_RATES = ("fs", "sample rate", "sampling rate", "samplerate")
_PERIODS = ("ts", "dt", "sample time", "sampling time", "sampletime")


def stated_step(table: Table) -> tuple[float, Finding] | None:
    """The sample time that a column such as Ts or fs states, and a note on it."""
    for column in table.columns:
        name = folded(column.name).replace("_", " ")
        if name in _RATES + _PERIODS and column.kind == "number" and len(set(column.probe)) == 1:
            value = float(np.fmax.reduce(column.numbers.values))
            if 0 < value < np.inf and column.unit in ("", "Hz", *SECONDS_IN):
                dt = 1 / value if name in _RATES else value * SECONDS_IN.get(column.unit, 1)
                return dt, Finding(
                    "time-guessed",
                    f"The sample time, {dt:.6g} s, is taken from the column {column.name!r}.",
                    severity="note",
                )
    return None


def no_sample_time(where: str) -> InputError:
    return InputError(
        f"{where} has no time column, so its sample time is unknown; give "
        f"{flag('dt', 'SECONDS')}, or name the column with --time."
    )


def sample_rows(
    tracks: list[Track],
    logged: list[np.ndarray],
    clock: TimeColumn,
    options: ReadOptions,
    first_row: int,
    where: str,
    by_tag: bool,
) -> Grid:
    """Even samples from tracks with a value for each row, of which `logged` marks the real ones."""
    order = in_order(clock, [track.values for track in tracks], first_row, where)
    seconds, notes, resolution = order.seconds, order.notes, clock.resolution
    untouched = not notes
    values = [track.values if untouched else track.values[order.rows] for track in tracks]
    logged = [rows if untouched else rows[order.rows] for rows in logged]
    for track, rows in zip(tracks, logged, strict=True):
        if not rows.any():
            raise InputError(f"{track.name} has no sample with a readable time in {where}.")
    if not by_tag and (spread := spread_out(seconds, values)) is not None:
        notes.append(
            Finding(
                "resampled",
                "The stamps are coarser than the samples; rows that share one are spread out.",
                severity="note",
            )
        )
        seconds, resolution = spread, 0.0
    earlier, places = None, first_row + order.rows
    if (shared := np.diff(seconds) == 0).any():
        earlier = _step_at_start(tracks, seconds, values)
        if note := _shared_note(tracks, shared, values, clock, seconds):
            notes.append(note)
        last = np.append(~shared, True)
        merged = [_last_of_each(v, rows, last) for v, rows in zip(values, logged, strict=True)]
        values, logged = ([pair[side] for pair in merged] for side in (0, 1))
        seconds, places = seconds[last], places[last]
    tracks = [
        replace(t, seconds=seconds, values=own) for t, own in zip(tracks, values, strict=True)
    ]
    grid = _on_grid(tracks, logged, clock, options, order.restarts, resolution, by_tag)
    if grid.seconds is not seconds:
        nearest = np.interp(grid.seconds, seconds, np.arange(len(seconds))).round()
        places = places[nearest.astype(int)]
    grid.notes, grid.rows = notes + grid.notes, places
    return with_sample_before(grid, earlier) if earlier else grid


def _on_grid(
    tracks: list[Track],
    logged: list[np.ndarray],
    clock: TimeColumn,
    options: ReadOptions,
    restarts: list[float],
    resolution: float,
    by_tag: bool,
) -> Grid:
    seconds = tracks[0].seconds
    sparse = [not rows.all() and (by_tag or rows.mean() < 0.5) for rows in logged]
    thin = any(few and not track.is_input for few, track in zip(sparse, tracks, strict=True))
    even = even_step(seconds, resolution)
    if even and abs((options.dt or even[0]) / even[0] - 1) < 1e-4 and not restarts and not thin:
        grid = Grid(options.dt or even[0], seconds, [track.values for track in tracks])
        if even[1] > EXACT * grid.dt:
            grid.notes.append(
                Finding(
                    "resampled",
                    f"The stamps jitter by {even[1]:.2g} s, which is within their rounding; they "
                    f"are taken as {grid.dt:.6g} s apart.",
                    severity="note",
                )
            )
        for index, (track, rows) in enumerate(zip(tracks, logged, strict=True)):
            if sparse[index] and track.is_linear:
                grid.signals[index] = np.interp(seconds, seconds[rows], track.values[rows])
            elif sparse[index]:
                own = np.maximum(np.cumsum(rows) - 1, 0)
                grid.signals[index] = track.values[rows][own]
                grid.notes.append(
                    Finding(
                        "logged-on-change",
                        f"{track.name} is logged on change, and held between its rows.",
                        track.name,
                        "note",
                    )
                )
        return grid
    tracks = [
        replace(t, seconds=t.seconds[rows], values=t.values[rows]) if few else t
        for t, rows, few in zip(tracks, logged, sparse, strict=True)
    ]
    by_tag = any(sparse)
    return resampled(
        tracks,
        seconds,
        clock,
        dt=options.dt,
        max_gap=options.max_gap,
        restarts=restarts,
        by_tag=by_tag,
    )


def _last_of_each(
    values: np.ndarray, logged: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each stamp, its last good value, and whether anything was logged."""
    good, real = (np.diff(np.cumsum(f)[last], prepend=0) > 0 for f in (~np.isnan(values), logged))
    return np.where(good, forward_filled(values)[last], np.nan), real


def _step_at_start(
    tracks: list[Track], seconds: np.ndarray, values: list[np.ndarray]
) -> list[float] | None:
    """The first row, if a later one with its stamp has other inputs."""
    last = np.searchsorted(seconds, seconds[0], side="right") - 1
    stepped = (t.is_input and abs(v[0] - v[last]) > 0 for t, v in zip(tracks, values, strict=True))
    return [float(own[0]) for own in values] if any(stepped) else None


def _shared_note(
    tracks: list[Track],
    shared: np.ndarray,
    values: list[np.ndarray],
    clock: TimeColumn,
    seconds: np.ndarray,
) -> Finding | None:
    differing = [np.abs(np.diff(own)[shared]) > 0 for own in values]
    names = [track.name for track, differs in zip(tracks, differing, strict=True) if differs.any()]
    count, first = np.count_nonzero(shared), clock.show(seconds[shared.argmax()])
    if not names and all(np.isnan(np.diff(own)[shared]).all() for own in values):
        return None  # each signal has a row of its own
    effect = (
        f"{', '.join(names)} steps there, and the later row counts"
        if names
        else "the copies are left out"
    )
    return Finding(
        "duplicate-stamps",
        f"Duplicate stamps: {count}, the first at {first}; {effect}.",
        severity="note",
    )


def with_sample_before(grid: Grid, row: list[float]) -> Grid:
    """The grid with one more sample in front. NaN in `row` repeats the first sample."""
    signals = [
        np.append(signal[0] if np.isnan(value) else value, signal)
        for value, signal in zip(row, grid.signals, strict=True)
    ]
    seconds = np.append(grid.seconds[0] - grid.dt, grid.seconds)
    rows = np.append(grid.rows[0], grid.rows)
    return Grid(grid.dt, seconds, signals, [at + 1 for at in grid.breaks], grid.notes, rows)

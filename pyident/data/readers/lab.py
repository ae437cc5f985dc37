"""Sparse samples, such as a lab's: each stays one measurement, with NaN between them."""

import math
from dataclasses import replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import ReadOptions, flag
from pyident.data.readers.timing.clock import TimeColumn
from pyident.data.readers.timing.order import EXACT, simplest, usual_step
from pyident.data.readers.timing.resample import Grid, Track
from pyident.data.readers.timing.sampling import sample_rows

_FEW_ROWS, _FEW_SAMPLES = 30, 100
_SCANS_APART = 4
_LARGEST_SHIFT = 0.01  # of the samples' usual distance
_MOST_ROWS = 20_000  # of a grid that is made finer for their sake


def with_samples(
    tracks: list[Track],
    logged: list[np.ndarray],
    clock: TimeColumn,
    rows: slice,
    options: ReadOptions,
    sparse: set[str] | None,
    more: list[Track],
) -> Grid | None:
    """The grid of the other signals, with the `sparse` outputs and `more` put on it.

    None if there are no such samples. Where `sparse` is None, their looks decide.
    """
    is_full = len(logged[0]) > _FEW_ROWS and min(map(np.mean, logged)) >= 0.5
    if not (sparse or more) and (sparse is not None or is_full):
        return None
    seconds, dt = clock.seconds[rows], options.dt
    real = [good_samples(replace(track, seconds=seconds)) for track in tracks]
    if sparse is None:
        sparse = _looking_sparse(real, dt) if (np.diff(seconds) >= 0).all() else set()
    if not (sparse or more):
        return None
    others = [at for at, track in enumerate(tracks) if track.name not in sparse]
    if any(_has_scan(real[at]) or not real[at].is_input for at in others):
        kept = np.flatnonzero(np.logical_or.reduce([logged[at] for at in others]))
        dense = [replace(tracks[at], values=tracks[at].values[kept]) for at in others]
        marks, own_clock = [logged[at][kept] for at in others], clock.take(rows.start + kept)
        grid = sample_rows(dense, marks, own_clock, options, 0, "the log", not np.all(marks))
        grid.rows = rows.start + kept[grid.rows]
        if dt is None and all(track.is_input for track in dense):
            grid = _refined(grid, dense, [t for t in real if t.name in sparse] + more)
    else:
        grid, others = _own_grid([*real, *more], dt), []
        grid.rows = rows.start + np.minimum(
            np.searchsorted(seconds, grid.seconds), len(seconds) - 1
        )
    own = dict(zip(others, grid.signals, strict=True))
    grid.signals = [
        own[at] if at in own else _placed(track, grid) for at, track in enumerate([*real, *more])
    ]
    return grid


def good_samples(track: Track) -> Track:
    """Only those with a value and a time, in order."""
    good = np.flatnonzero(np.isfinite(track.values) & np.isfinite(track.seconds))
    good = good[np.argsort(track.seconds[good], kind="stable")]
    return replace(track, seconds=track.seconds[good], values=track.values[good])


def _has_scan(track: Track) -> bool:
    """Whether it was logged at an even pace."""
    steps = np.diff(np.unique(track.seconds))
    return bool(len(steps) >= 3 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) > 0.75)


def _looking_sparse(tracks: list[Track], dt: float | None) -> set[str]:
    """The outputs that were measured now and then."""
    tracks = [replace(track, seconds=np.unique(track.seconds)) for track in tracks]
    dense = [track for track in tracks if _has_scan(track)]
    if not dense and any(len(t.seconds) != len(tracks[0].seconds) for t in tracks):
        return set()  # tags that were each compressed; a lab's sheet has whole rows
    return {track.name for track in tracks if not track.is_input and _are_samples(track, dense, dt)}


def _are_samples(track: Track, dense: list[Track], dt: float | None) -> bool:
    """Whether an output was measured now and then, beside `dense` signals that have a scan.

    A historian's compression also leaves few points, but close together where the signal moves.
    An even, slow analyser with many readings sets the sample time, unless something else does.
    """
    steps = np.diff(track.seconds)
    if not dense:
        if not 3 <= len(steps) < _FEW_ROWS:
            return False
        return bool(1.1 * steps.min() < np.median(steps) < _SCANS_APART * steps.min())
    scan = min(usual_step(each.seconds) for each in dense)
    if len(steps) and np.quantile(steps, 0.1) < _SCANS_APART * scan:
        return False
    if not _has_scan(track) or len(steps) < _FEW_SAMPLES:
        return True
    if any(not each.is_input and len(each.seconds) > 2 * len(steps) for each in dense):
        return True
    return dt is not None and _SCANS_APART * dt <= np.median(steps)


def _own_grid(tracks: list[Track], dt: float | None) -> Grid:
    """Even times for a sheet that holds nothing but samples."""
    stamps = np.unique(np.concatenate([track.seconds for track in tracks]))
    span = float(stamps[-1] - stamps[0])
    if dt is None:
        steps = np.diff(stamps)
        fine = max(2 * _LARGEST_SHIFT * float(np.median(steps)), span / _MOST_ROWS)
        whole = math.gcd(*np.rint(1000 * steps).astype(int).tolist()) / 1000
        dt = (
            whole if whole >= fine / 10 and span <= whole * _MOST_ROWS else simplest(fine, fine / 4)
        )
    if span / dt > 50 * _MOST_ROWS:
        raise InputError(f"Samples over {span:g} s need a longer {flag('dt')} than {dt:g} s.")
    seconds = stamps[0] + dt * np.arange(round(span / dt) + 1)
    return Grid(dt, seconds, [])


def _refined(grid: Grid, inputs: list[Track], samples: list[Track]) -> Grid:
    """A grid of `inputs` alone, made so much finer that no sample has to move far."""
    stamps = np.unique(np.concatenate([track.seconds for track in samples]))
    stamps = stamps[(stamps >= grid.seconds[0]) & (stamps <= grid.seconds[-1])]
    if len(stamps) < 2:
        return grid
    allowed = _LARGEST_SHIFT * np.median(np.diff(stamps))
    shifts = (stamps - grid.seconds[_nearest(grid.seconds, stamps)]) / grid.dt
    for parts in range(1, max(_MOST_ROWS // len(grid.seconds), 1) + 1):
        if np.abs(shifts - np.rint(shifts * parts) / parts).max() * grid.dt <= allowed:
            break
    if parts == 1:
        return grid
    dt, kept = grid.dt / parts, slice(0, 1 - parts)
    seconds = (grid.seconds[:, None] + dt * np.arange(parts)).ravel()[kept]
    signals = [
        np.interp(seconds, grid.seconds, own) if track.is_linear else np.repeat(own, parts)[kept]
        for track, own in zip(inputs, grid.signals, strict=True)
    ]
    breaks, rows = [parts * row for row in grid.breaks], np.repeat(grid.rows, parts)[kept]
    return Grid(dt, seconds, signals, breaks, grid.notes, rows)


def _placed(track: Track, grid: Grid) -> np.ndarray:
    """The track on the grid. What was done is added to the grid's notes."""
    rows = _nearest(grid.seconds, track.seconds)
    shifts = np.abs(grid.seconds[rows] - track.seconds)
    if track.is_input:
        if track.is_linear:
            return np.interp(grid.seconds, track.seconds, track.values)
        return track.values[
            np.maximum(np.searchsorted(rows, np.arange(len(grid.seconds)), "right") - 1, 0)
        ]
    inside = shifts <= grid.dt * (0.5 + EXACT)
    if not inside.any():
        raise InputError(
            f"No sample of {track.name} falls within the time of the other signals. Check that "
            "both use one clock, and one unit of time."
        )
    counts = np.bincount(rows[inside], minlength=len(grid.seconds))
    sums = np.bincount(rows[inside], track.values[inside], len(grid.seconds))
    text = f"{track.name} has {inside.sum()} single samples, and no value between them."
    if (shift := shifts[inside].max()) > EXACT * grid.dt:
        text += (
            f" They move by up to {shift:.3g} s, to the nearest row; {flag('dt')} makes it less."
        )
    if counts.max() > 1:
        text += " Those that share a row are averaged."
    grid.notes.append(Finding("missing-samples", text, track.name, "note"))
    if lost := np.count_nonzero(~inside):
        text = (
            f"Samples of {track.name} outside the time of the other signals are left out: {lost}."
        )
        grid.notes.append(Finding("rows-left-out", text, track.name))
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)


def _nearest(grid: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, seconds)

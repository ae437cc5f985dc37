"""Signals at their own times, on one even grid: inputs held, outputs interpolated."""

from dataclasses import dataclass, field

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import flag
from pyident.data.readers import limits
from pyident.data.readers.timing.clock import TimeColumn
from pyident.data.readers.timing.order import EXACT, simplest, usual_step
from pyident.data.samples import LONG_GAP, LONG_QUIET_GAP, subsample

_SMALL_GRID = 1_000_000
_MOST_SAMPLES_A_ROW = 1000


@dataclass
class Track:
    """One signal at rising times. NaN is a sample that was logged, and is bad."""

    name: str
    seconds: np.ndarray
    values: np.ndarray
    is_input: bool
    is_linear: bool = False  # of an input: it is not held between its samples

    def on_change(self) -> bool:
        """Whether it was logged when it moved, or by compression, rather than at every scan."""
        steps = subsample(np.diff(self.seconds))
        if len(steps) < 10:
            return True
        short, middle = np.quantile(steps, [0.1, 0.5])
        uneven = np.mean(steps > 1.75 * middle) > 0.02 or middle > 1.75 * short
        repeats = np.count_nonzero(np.diff(self.values) == 0)
        return bool(uneven and repeats <= 3 + len(self.values) / 100)


@dataclass
class Grid:
    """`seconds` is each sample's time on the log's own clock, and `rows` its place in the log."""

    dt: float
    seconds: np.ndarray
    signals: list[np.ndarray]
    breaks: list[int] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))


def resampled(
    tracks: list[Track],
    logged: np.ndarray,
    clock: TimeColumn,
    *,
    dt: float | None,
    max_gap: float | None,
    restarts: list[float],
    by_tag: bool,
) -> Grid:
    """`logged` holds every time at which anything was logged, and `by_tag` if not all at once."""
    leaders = [t for t in tracks if not t.is_input and len(t.seconds) > 1]
    leader = max(leaders or tracks, key=lambda track: len(track.seconds))
    paced = leader.seconds if len(leader.seconds) > 1 else logged
    own = usual_step(paced)
    sparse = {
        track.name
        for track in tracks
        if track.on_change() and (by_tag or _is_compressed(track, own))
    }
    if sparse and not by_tag:  # whole rows are logged when anything moves
        sparse |= {track.name for track in tracks if track.is_input}
    cuts = _cuts(tracks, logged, own, max(own, dt or 0), max_gap, sparse)
    gaps = np.flatnonzero(cuts)
    cuts[np.searchsorted(logged, restarts).astype(int) - 1] = True
    edges = np.flatnonzero(cuts)
    firsts, lasts = logged[np.append(0, edges + 1)], logged[np.append(edges, -1)]
    span = float(np.sum(lasts - firsts))
    thinned = not dt and leader.name in sparse and not _on_scan(paced, own)
    finer = _finer_step(logged, own, span) if thinned and len(tracks) > 1 else None
    dt = dt or finer or own
    _refuse_huge(span / dt, len(logged), len(tracks), dt, clock)
    pieces = [
        _piece(paced, first, last, dt, own) for first, last in zip(firsts, lasts, strict=True)
    ]
    seconds, sizes = np.concatenate(pieces), [len(piece) for piece in pieces]
    bounds = np.repeat(firsts, sizes), np.repeat(lasts, sizes)
    signals = [
        _held(track, seconds, bounds[1], dt, coarser=dt > 1.5 * own)
        if track.is_input
        else _interpolated(track, np.clip(seconds, *bounds), own, track.name in sparse)
        for track in tracks
    ]
    grid = Grid(dt, seconds, signals, np.cumsum(sizes)[:-1].tolist())
    grid.notes = _notes(np.diff(logged), cuts, paced, own, dt, sorted(sparse), bool(finer))
    if len(gaps):
        longest = gaps[np.argmax(logged[gaps + 1] - logged[gaps])]
        grid.notes.append(
            Finding(
                "record-split",
                f"The record is split at {len(gaps)} long gap{'s' * (len(gaps) > 1)}; the longest "
                f"is {logged[longest + 1] - logged[longest]:.6g} s, after "
                f"{clock.show(logged[longest])}. {flag('max_gap')} sets what is long.",
                severity="note",
            )
        )
    return grid


def _is_compressed(track: Track, own: float) -> bool:
    """Whether whole rows come so unevenly that a pause means no news, and no lost rows."""
    steps = subsample(np.diff(track.seconds))
    pauses = steps[steps > 1.75 * own]
    return bool(len(pauses) > max(3, len(steps) / 20) and pauses.sum() > steps.sum() / 2)


def _finer_step(logged: np.ndarray, own: float, span: float) -> float | None:
    """The sample time of an output that compression has left no pace of its own.

    Its points lie closest where it bends, so their usual distance would blur the dead time.
    """
    scan = float(np.diff(logged).min())
    exact = scan > own / 100 and _on_scan(logged, scan)
    step = simplest(scan, EXACT * scan) if exact else simplest(own / 10, own / 50)
    return step if step < own / 2 and span / step <= _SMALL_GRID else None


def _cuts(
    tracks: list[Track],
    logged: np.ndarray,
    own: float,
    dt: float,
    max_gap: float | None,
    sparse: set[str],
) -> np.ndarray:
    """For each step from one logged time to the next, whether the record is split there."""
    steps = np.diff(logged)
    if max_gap is not None:
        return steps > max(max_gap, 1.75 * own)
    cuts = steps > (LONG_GAP + 1.5) * dt
    long = np.flatnonzero(cuts)
    if not len(long):
        return cuts
    moved, leapt = np.zeros((2, len(long)), dtype=bool)
    for track in tracks:
        before = np.maximum(np.searchsorted(track.seconds, logged[long], side="right") - 1, 0)
        after = np.minimum(before + 1, len(track.seconds) - 1)
        change = np.abs(track.values[after] - track.values[before])
        if track.is_input:
            moved |= (change > 0) & (track.name not in sparse)
        else:
            usual = subsample(np.abs(np.diff(track.values)))
            leapt |= change > 5 * np.quantile(usual, 0.9) if len(usual) else False
    # Where values are logged on change, silence means that nothing moved.
    inputs = [track for track in tracks if track.is_input]
    silent = all(track.name in sparse for track in inputs or tracks)
    if silent and all(track.name in sparse for track in tracks):
        ordinary = np.sort(steps)[-min(len(steps), 3 + len(steps) // 100)]
        cuts[long] = steps[long] > np.where(leapt, 5 * ordinary, max(1000 * dt, 50 * ordinary))
    elif silent and inputs:
        cuts[long] = steps[long] > np.where(leapt, LONG_QUIET_GAP * dt, len(logged) * own)
    else:
        cuts[long] = moved | (steps[long] > (LONG_QUIET_GAP + 1.5) * dt)
    # No gap: a stretch that was logged more slowly, or the rest that follows a lone first row.
    around = steps[np.clip(long[:, None] + np.arange(-3, 4), 0, len(steps) - 1)]
    slow = (steps[long] < 2 * np.median(around, axis=1)) & (long > 0) & (long < len(steps) - 1)
    resting = (long == 0) & ~leapt & (steps[0] < logged[-1] - logged[1])
    cuts[long[slow | resting]] = False
    return cuts


def _refuse_huge(samples: float, rows: int, signals: int, dt: float, clock: TimeColumn) -> None:
    most = min(max(_SMALL_GRID, _MOST_SAMPLES_A_ROW * rows), limits.ROWS, limits.CELLS // signals)
    if samples > most:
        raise InputError(
            f"Resampling {rows:,} rows every {dt:g} s would make {samples:,.0f} samples, and the "
            f"limit is {most:,}. Look for a stray stamp in {clock.name!r}, or give a longer "
            f"{flag('dt')} or a shorter --max-gap."
        )


def _piece(paced: np.ndarray, first: float, last: float, dt: float, own: float) -> np.ndarray:
    """Even times from first to last, in step with the stamps where those keep a step."""
    stamps = paced[slice(*np.searchsorted(paced, [first, last + own * EXACT]))][:1000]
    start = first
    if len(stamps) and dt >= own * (1 - EXACT):
        phase = np.exp(2j * np.pi * (stamps - first) / own).mean()
        offset = own * np.angle(phase) / (2 * np.pi)
        start += offset if abs(phase) > 0.5 and abs(offset) > own * EXACT * 20 else 0.0
    return start + dt * np.arange(int((last - start + min(dt, own) / 2) / dt) + 1)


def _held(track: Track, grid: np.ndarray, ends: np.ndarray, dt: float, coarser: bool) -> np.ndarray:
    """The value in the middle of each interval, so that a step lands on the nearest sample."""
    if track.is_linear:
        return np.interp(grid, track.seconds, track.values)
    middles = np.minimum(grid + dt * (0.5 - EXACT), ends)
    rows = np.searchsorted(track.seconds, middles, side="right") - 1
    values = track.values[np.maximum(rows, 0)]
    if coarser:
        # One of several values within an interval would misstate what the plant received.
        stops = np.minimum(grid + dt * (1 - EXACT), ends)
        first, last = (
            np.searchsorted(track.seconds, t, "right") for t in (grid + dt * EXACT, stops)
        )
        moves = np.cumsum(np.diff(track.values, prepend=track.values[0]) != 0)
        busy = moves[np.maximum(last - 1, 0)] - moves[np.maximum(first - 1, 0)] > 1
        known = ~np.isnan(track.values)

        def integral(of: np.ndarray) -> np.ndarray:
            total = np.append(0, np.cumsum(of[:-1] * np.diff(track.seconds)))
            upper = np.minimum(grid + dt, ends)[busy]
            return np.interp(upper, track.seconds, total) - np.interp(
                grid[busy], track.seconds, total
            )

        level = track.values[known.argmax()]
        with np.errstate(invalid="ignore"):
            values[busy] = level + integral(np.where(known, track.values - level, 0)) / integral(
                known
            )
    return values


def _interpolated(track: Track, grid: np.ndarray, own: float, sparse: bool) -> np.ndarray:
    """Straight lines between neighbours. Where rows were lost, the samples are NaN."""
    seconds, values = track.seconds, track.values
    if len(seconds) < 2:
        return np.full(len(grid), values[0])
    after = np.clip(np.searchsorted(seconds, grid), 1, len(seconds) - 1)
    left, right = seconds[after - 1], seconds[after]
    low, high = values[after - 1], values[after]
    share = np.clip((grid - left) / (right - left), 0, 1)
    on_a_row = np.minimum(np.abs(grid - left), np.abs(right - grid))
    nearest = np.where(share < 0.5, low, high)
    if sparse:
        # A small change after a pause is a deadband: the value stood until the last scan.
        changes = np.abs(np.diff(values))
        quick = subsample(changes[np.diff(seconds) < 1.75 * own])
        burst = np.append(np.where(np.diff(seconds) < 1.75 * own, changes, 0), 0)[after]
        usual = np.quantile(quick, 0.9) if len(quick) else 0
        stood = np.abs(high - low) <= 2 * np.fmax(usual, burst)
        late = np.clip(1 - (right - grid) / np.minimum(own, right - left), 0, 1)
        share = np.where(stood, late, share)
    line = np.where(on_a_row < EXACT * own, nearest, low + share * (high - low))
    pace = usual_step(seconds)
    if not sparse:
        spread = np.quantile(subsample(np.diff(seconds)), 0.75)
        lost = right - left > (
            1.75 * pace if spread < 1.5 * pace or _on_scan(seconds, pace) else 5 * spread
        )
        line[lost | (grid < seconds[0] - pace) | (grid > seconds[-1] + pace)] = np.nan
    return np.where(np.isnan(line) & (on_a_row < 0.5 * min(own, pace)), nearest, line)


def _on_scan(seconds: np.ndarray, pace: float) -> bool:
    multiples = subsample(np.diff(seconds)) / pace
    return bool(np.mean(np.abs(multiples - np.round(multiples)) < 0.1) > 0.9)


def _notes(
    steps: np.ndarray,
    cuts: np.ndarray,
    paced: np.ndarray,
    own: float,
    dt: float,
    sparse: list[str],
    thinned: bool,
) -> list[Finding]:
    notes = []
    multiples = np.diff(paced) / own
    multiples = multiples[multiples < LONG_GAP + 1.5]
    treatment = "inputs are held and outputs interpolated"
    if thinned:
        notes.append(
            Finding(
                "compressed-log",
                f"The log is compressed, to a point every {own:.3g} s or so, and is resampled to "
                f"{dt:.6g} s: {treatment}. What the compression left out can bias a fit.",
            )
        )
    elif abs(dt - own) > 0.02 * own:
        notes.append(
            Finding(
                "resampled",
                f"The log has a sample every {own:.6g} s, and is resampled to {dt:.6g} s: "
                f"{treatment}. If its stamps are not in seconds, give {flag('time_unit')} instead.",
                severity="note",
            )
        )
    elif (multiples < 0.25).any() and np.mean(np.abs(multiples - 1) < EXACT) > 0.5:
        notes.append(
            Finding(
                "resampled",
                f"There are rows between the samples. The log is resampled to {dt:.6g} s.",
                severity="note",
            )
        )
    elif (np.abs(multiples - np.round(multiples)) > EXACT).any() or (multiples < 0.5).any():
        low, high = multiples.min() * own, multiples.max() * own
        notes.append(
            Finding(
                "resampled",
                f"The stamps jitter, with steps from {low:.4g} to {high:.4g} s. The log is "
                f"resampled to {dt:.6g} s: {treatment}.",
                severity="note",
            )
        )
    if own > 3 * np.median(steps) and dt == own:
        notes.append(
            Finding(
                "resampled",
                f"The sample time, {dt:.6g} s, is the output's; {flag('dt')} sets another.",
                severity="note",
            )
        )
    holes = steps[~cuts & (steps > 1.75 * own)]
    if sparse:
        verb = "are" if len(sparse) > 1 else "is"
        notes.append(
            Finding(
                "logged-on-change",
                f"{', '.join(sparse)} {verb} logged unevenly or on change, and filled in.",
                severity="note",
            )
        )
    elif len(holes):
        notes.append(
            Finding(
                "missing-rows",
                f"Rows are missing at {len(holes)} short gap{'s' * (len(holes) > 1)}, of up to "
                f"{holes.max():.6g} s. There the inputs are held and the outputs masked.",
                severity="note",
            )
        )
    return notes

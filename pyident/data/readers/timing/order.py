"""A log's rows in the order of time, and the sample time that their stamps show."""

from dataclasses import dataclass, field

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.data.options import flag
from pyident.data.readers.timing.clock import TimeColumn, is_newest_first
from pyident.data.samples import runs, subsample

_SHORTEST_RUN = 5
EXACT = 1e-3  # stamps this close to a grid, in samples, are on it


@dataclass
class Order:
    """The rows to keep, oldest first, and their times. A new run begins at each of `restarts`."""

    rows: np.ndarray
    seconds: np.ndarray
    restarts: list[float] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)


def in_order(clock: TimeColumn, signals: list[np.ndarray], first_row: int, where: str) -> Order:
    """`signals` show whether rows with one stamp are copies, and `first_row` is for messages."""
    order = Order(np.arange(len(clock.seconds)), clock.seconds)

    def keep(rows: np.ndarray | slice) -> None:
        order.rows, order.seconds = order.rows[rows], order.seconds[rows]

    def leave_out(bad: np.ndarray, why: str) -> None:
        if bad.any():
            first = first_row + order.rows[bad].min()
            order.notes.append(
                Finding(
                    "rows-left-out",
                    f"Left out {_rows(bad.sum())} {why}, the first at data row {first}.",
                    severity="note",
                )
            )
            keep(~bad)

    leave_out(~np.isfinite(order.seconds), "without a readable time")
    if len(order.rows) < 2 or order.seconds.min() == order.seconds.max():
        raise InputError(
            f"The time in {clock.name!r} of {where} never moves on; choose another column with "
            f"{flag('time')}, or give --time none and --dt."
        )
    if is_newest_first(order.seconds):
        keep(slice(None, None, -1))
        order.notes.append(
            Finding(
                "rows-sorted", "The rows are newest first; they are turned round.", severity="note"
            )
        )
    leave_out(_strays(order.seconds), "with a stray stamp, far from those around it")
    if (np.diff(order.seconds) < 0).any():
        _separate_runs(order, signals)
    if backward := np.count_nonzero(np.diff(order.seconds) < 0):
        keep(np.argsort(order.seconds, kind="stable"))
        order.notes.append(
            Finding(
                "rows-sorted",
                f"The time steps back at {_rows(backward)}; the rows are sorted.",
                severity="note",
            )
        )
    return order


def _rows(count: int | np.integer) -> str:
    return f"{count} row{'s' * (int(count) != 1)}"


def _strays(seconds: np.ndarray) -> np.ndarray:
    """Single rows that lie far outside the time of all others."""
    stray = np.zeros(len(seconds), dtype=bool)
    if len(seconds) < 10:
        return stray
    steps = np.diff(seconds)
    few = max(1, min(len(seconds) // 200, 20))
    if steps.min() >= 0:
        low, high = seconds[few], seconds[-few - 1]
    else:
        low, high = np.partition(seconds, [few, -few - 1])[[few, -few - 1]]
        if np.mean(steps < 0) < 0.05:
            # Out and back again, between two rows that follow each other.
            across = steps[:-1] + steps[1:]
            usual = np.median(steps[steps > 0])
            away = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > 10 * usual
            stray[1:-1] = away & (across >= 0) & (across < 3 * usual)
    margin = 10 * (high - low) if high > low else np.inf
    return stray | (seconds < low - margin) | (seconds > high + margin)


def _separate_runs(order: Order, signals: list[np.ndarray]) -> None:
    """Where the clock starts again over times that it has shown, move each run after the last."""
    seconds = order.seconds
    starts = np.flatnonzero(np.diff(seconds) < 0) + 1
    if np.diff([0, *starts, len(seconds)]).min() < _SHORTEST_RUN:
        return
    by_time = np.argsort(seconds, kind="stable")
    same, rows = np.diff(seconds[by_time]) == 0, order.rows[by_time]
    run = np.searchsorted(starts, by_time, side="right")
    crossings = np.diff(run) != 0
    if np.count_nonzero(crossings) < 2 * len(starts) + _SHORTEST_RUN - 2:
        return  # whole blocks in the wrong order
    first, second = rows[:-1][same & crossings], rows[1:][same & crossings]
    if len(first) and all(np.array_equal(s[first], s[second], equal_nan=True) for s in signals):
        return  # two exports that overlap
    order.seconds, usual = seconds.copy(), np.median(np.diff(seconds))
    for start, end in zip(starts, [*starts[1:], len(seconds)], strict=True):
        order.seconds[start:end] += order.seconds[start - 1] + usual - seconds[start]
        order.restarts.append(float(order.seconds[start]))
    order.notes.append(
        Finding(
            "record-split",
            f"The time starts again at {_rows(len(starts))}, first at data row "
            f"{order.rows[starts[0]]}; the record is split there.",
            severity="note",
        )
    )


def spread_out(seconds: np.ndarray, signals: list[np.ndarray]) -> np.ndarray | None:
    """Even times for stamps that are coarser than the samples, as when the seconds were cut off.

    None where rows that share a stamp are copies or events: there, outputs stay as they were.
    """
    same = np.diff(seconds) == 0
    if same.mean() < 0.2:
        return None
    changes = [np.nan_to_num(np.diff(signal)) != 0 for signal in signals]
    liveliest = max(changes, key=lambda changed: changed[~same].mean())
    if liveliest[same].mean() <= liveliest[~same].mean() / 2:
        return None
    firsts = np.flatnonzero(np.diff(seconds, prepend=-np.inf) > 0)
    counts, ticks = np.diff(firsts, append=len(seconds)), np.diff(seconds[firsts])
    tick = ticks.min()
    starts, ends = runs(np.append(ticks < 1.5 * tick, False))
    inner = np.concatenate([counts[a + 1 : b] for a, b in zip(starts, ends, strict=True)])
    step = tick / (inner.mean() if len(inner) else counts.max())
    # The rows of a first tick are its last, and those of a last tick are its first.
    widths = np.where(counts * step > tick, tick / counts, step)
    opening = np.isin(np.arange(len(firsts)), starts)
    offsets = np.where(opening, tick - counts * widths, 0.0)
    within = np.arange(len(seconds)) - np.repeat(firsts, counts)
    spread = seconds + np.repeat(offsets, counts) + within * np.repeat(widths, counts)
    for start, end in zip(starts, ends, strict=True):
        rows = slice(firsts[start], firsts[end] + counts[end])
        even = spread[rows][0] + step * np.arange(rows.stop - rows.start)
        if np.abs(even - spread[rows]).max() < 2 * step + tick / 20:
            spread[rows] = even
    return np.maximum.accumulate(spread)


def even_step(seconds: np.ndarray, resolution: float) -> tuple[float, float] | None:
    """The step of stamps that are even but for their rounding, and how far that moves them."""
    count = len(seconds) - 1
    step = (seconds[-1] - seconds[0]) / count
    wobble = float(np.ptp(seconds - step * np.arange(count + 1)))
    # The line through the two end stamps is itself off by their rounding.
    rounding = 2.01 * resolution if resolution < step / 2.5 or _is_whole(seconds, step) else 0.0
    if wobble > max(EXACT * step, rounding) or np.diff(seconds).max() > 1.9 * step:
        return None
    noise = 4 * float(np.spacing(np.abs(seconds[[0, -1]]).max()))
    return simplest(step, (wobble + noise) / count + 1e-12 * step), wobble / 2


def _is_whole(seconds: np.ndarray, step: float) -> bool:
    """Whether coarse stamps stay within one digit of a line, as rounding but no lost row does."""
    steps = np.diff(seconds)
    return bool(min(np.mean(steps > step), np.mean(steps < step)) > 0.1)


def usual_step(seconds: np.ndarray) -> float:
    """The sample time of uneven stamps: the logger's scan where that shows, or else the median."""
    steps = np.diff(seconds)
    some = subsample(steps)
    middle = float(np.sort(some)[(len(some) - 1) // 2])
    for scan in (middle, float(np.quantile(some, 0.05, method="lower"))):
        multiples = some / scan
        on_scan = (np.abs(multiples - np.round(multiples)) < EXACT) & (multiples > 0.5)
        if np.mean(on_scan) > 0.95 and np.mean(multiples < 0.9) < 0.05:
            single = np.abs(multiples - 1) < EXACT
            noise = np.ptp(some[single]) + 4 * np.spacing(np.abs(seconds[[0, -1]]).max())
            return simplest(float(some[single].mean()), float(noise))
    scattered = np.mean(np.abs(some / middle - np.round(some / middle)) > 0.25) > 0.4
    ordinary = steps[steps < (6 if scattered else 1.75) * middle]
    if not scattered and np.mean(ordinary < middle / 4) < 0.2:  # events between the samples
        ordinary = ordinary[ordinary >= middle / 4]
    mean = float(ordinary.mean())
    if abs(middle - mean) < 0.1 * mean and np.mean(np.abs(some - middle) < 0.01 * middle) > 0.5:
        mean = middle
    return simplest(mean, 0.01 * mean + 2 * float(ordinary.std()) / np.sqrt(len(ordinary)))


def simplest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that is this close, or one over a whole number."""
    for digits in range(1, 16):
        rate = float(f"{1 / value:.{digits}g}")
        for candidate in (float(f"{value:.{digits}g}"), 1 / rate if rate % 1 == 0 else np.inf):
            if abs(candidate - value) <= tolerance:
                return candidate
    return float(value)

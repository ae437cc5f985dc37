"""How a loop was run: when its controller scanned, stood still, or had its settings changed."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from pyident.data.samples import forward_filled
from pyident.tuning.law import SHORTEST_HOLD, Law, Regression, Scans

_FEWEST_MOVES = 15
_DIFFERENT = 0.13


@dataclass(frozen=True)
class Stretch:
    """Rows in which the output stood still, though the controller would have moved it."""

    kind: Literal["manual", "saturated"]
    first: int
    end: int


@dataclass(frozen=True)
class Operation:
    """How a loop was run. `laws` are in order of time, and empty where none was at work."""

    laws: tuple[Law, ...]
    stretches: tuple[Stretch, ...]
    limits: tuple[float, float] = (-np.inf, np.inf)
    on_off: bool = False


def identify(
    r: np.ndarray | None, y: np.ndarray, u: np.ndarray, dt: float, breaks: tuple[int, ...] = ()
) -> Operation:
    """Without a set point `r`, it is taken to be constant."""
    seen = np.isfinite(y + u) & (r is None or np.isfinite(r))
    y, u = forward_filled(y), forward_filled(u)
    r = None if r is None else forward_filled(r)
    manual = Operation((), (Stretch("manual", 0, len(u)),))
    if _switches(u, -y if r is None else r - y):
        return Operation((), (), on_off=True)
    rows, spacing = _scans(u)
    sound = np.cumsum(~seen | np.isin(np.arange(len(u)), breaks))
    scans = Scans(r, y, u, rows, dt, spacing * dt, np.diff(sound[rows]) == 0)
    holds = scans.holds()
    free = scans.free(holds)
    if np.count_nonzero(scans.moves[free]) < _FEWEST_MOVES:
        return manual
    # A coarse output also stands still by itself, so the holds are judged by a first fit.
    first_fits = _periods(scans, free, 0, len(free))
    stretches = [found for each in holds if (found := _judged(scans, first_fits, *each))]
    free = scans.free([(each.first, each.end) for each in stretches])
    laws = _merged([each.law() for each in _periods(scans, free, 0, len(free))])
    if not any(each.is_pid for each in laws) and np.mean(np.diff(u) != 0) < 0.1 / spacing:
        return manual
    levels = {u[rows[each.first]] for each in stretches if each.kind == "saturated"}
    limits = (u.min() if u.min() in levels else -np.inf, u.max() if u.max() in levels else np.inf)
    ends = np.append(rows[:-1], len(u) - 1)
    in_rows = (
        Stretch(each.kind, int(rows[each.first]), int(ends[each.end]) + 1) for each in stretches
    )
    return Operation(laws, tuple(in_rows), (float(limits[0]), float(limits[1])))


def _switches(u: np.ndarray, error: np.ndarray) -> bool:
    """Whether the output has two values, and changes just when the error reaches a threshold."""
    moves = np.flatnonzero(np.diff(u)) + 1
    if len(np.unique(u)) != 2 or len(moves) < 6:
        return False
    way = np.sign(np.diff(u)[moves[1:] - 1])
    beyond = [
        [np.mean(sign * error[first:end] >= sign * error[end]) for sign in (each, -each)]
        for (first, end), each in zip(pairwise(moves), way, strict=True)
    ]
    return bool(np.median(beyond, axis=0).min() < 0.02)


def _scans(u: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows at which the controller acted, and their spacing. It cannot show below 1."""
    moves = np.flatnonzero(np.diff(u)) + 1
    gaps = np.diff(moves)
    least = np.quantile(gaps, 0.02, method="lower") if len(gaps) >= _FEWEST_MOVES else 1
    if least == 1 or np.mean(gaps <= least + 1) < 0.5:
        return np.arange(len(u)), 1.0
    spacing = float(gaps[gaps <= min(least + 1, 2 * least - 1)].mean())
    ends = [moves[0] % spacing, *moves, len(u) - 1 - (len(u) - 1 - moves[-1]) % spacing]
    parts = [np.linspace(a, b, max(round((b - a) / spacing), 1) + 1) for a, b in pairwise(ends)]
    return np.unique(np.concatenate(parts).round().astype(int)), spacing


def _periods(
    scans: Scans, free: np.ndarray, first: int, end: int, depth: int = 3
) -> list[Regression]:
    """A fit for each time between changes of the settings, by binary segmentation."""
    whole = Regression(scans, free, first, end).best()
    if not (depth and (at := _change(replace(whole, used=free)))):
        return [whole]
    sides = (_periods(scans, free, *each, depth - 1) for each in ((first, at), (at, end)))
    parts = [part for side in sides for part in side]

    def error(fit: Regression) -> float:
        return replace(fit, instrumented=False, memory=whole.memory).cost

    # Any law looks like a PID for a short while. New settings explain nearly all that was left.
    changed = any(_differ(a.law(), b.law()) for a, b in pairwise(parts))
    return parts if changed and sum(map(error, parts)) < error(whole) / 2 else [whole]


def _change(whole: Regression) -> int | None:
    """The move from which other weights fit best, if they fit much better."""
    rows = whole.whitened(whole.columns, min(whole.memory, 0.8))
    rows = rows / (np.linalg.norm(rows, axis=0) + 1e-300)
    moved = np.cumsum((whole.used & (whole.scans.moves != 0))[whole.first : whole.end])
    places = np.flatnonzero((moved >= 4 * _FEWEST_MOVES) & (moved[-1] - moved >= 4 * _FEWEST_MOVES))
    if not len(places):
        return None
    grams = np.cumsum(rows[:, :, None] * rows[:, None, :], axis=0)

    def left(gram: np.ndarray) -> np.ndarray:
        ridge = gram[:, :-1, :-1] + 1e-10 * np.eye(rows.shape[1] - 1)
        return (
            gram[:, -1, -1]
            - (gram[:, -1:, :-1] @ np.linalg.solve(ridge, gram[:, :-1, -1:])).ravel()
        )

    costs, one = left(grams[places]) + left(grams[-1] - grams[places]), left(grams[-1:])[0]
    clear = costs.min() < 0.85 * one and one > 1e-6
    return whole.first + int(places[costs.argmin()]) + 1 if clear else None


def _differ(first: Law, second: Law) -> bool:
    one, other = first.settings, second.settings
    share = max(_DIFFERENT, 4 * max(first.relative_std, second.relative_std))
    pairs = (one.kp, other.kp), (one.ki, other.ki)
    apart = any(abs(a - b) > share * max(abs(a), abs(b)) for a, b in pairs)
    return apart or abs(one.td - other.td) > share * min(one.ti, other.ti) / 2


def _merged(laws: list[Law]) -> tuple[Law, ...]:
    """A first split may fall between two changes, and leave one period in two parts."""
    kept = laws[:1]
    for law in laws[1:]:
        if _differ(kept[-1], law):
            kept.append(law)
        else:
            longer = max(kept[-1], law, key=lambda each: each.end - each.first)
            kept[-1] = replace(longer, first=kept[-1].first, end=law.end)
    return tuple(kept)


def _judged(scans: Scans, fits: list[Regression], first: int, end: int) -> Stretch | None:
    """What kept the output still over these moves; None if the controller itself did."""
    predicted = next(each for each in fits if first < each.end).predicted * scans.sound
    wanted = np.cumsum(np.append(0.0, predicted[first:end]))
    if np.ptp(wanted) <= max(3 * scans.rounding, np.median(np.abs(scans.moves[scans.moves != 0]))):
        return None
    level, entry = scans.u[scans.rows[first]], scans.moves[first - 1] if first else 0.0
    outwards = int(level == scans.u.max()) - int(level == scans.u.min())
    driven_there = not first or outwards * predicted[first - 1] + 2 * scans.rounding >= 0.5 * abs(
        entry
    )
    if outwards and driven_there and (outwards * wanted).max() >= 0.5 * np.ptp(wanted):
        return Stretch("saturated", first, end)
    return Stretch("manual", first, end) if end - first >= SHORTEST_HOLD else None

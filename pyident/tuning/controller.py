"""The PID controller that ran a loop, from the loop's set point, measurement and output.

A PID's move from one scan to the next is linear in its gains, whatever its bias and windup:

    Δu = kp·Δ(−y) + b·kp·Δr + ki·h·(mean of r − y) + kd·Δ(filtered rate of −y)

So they follow by regression, on the scans in which it was free to move. Rounding in the log makes
the error of that equation a difference of white noise, and scans between the log's samples make
it white. Generalised least squares allows for any mix of the two. Where noise matters, it is
in the regressors too, so the loop's past and its set point serve as instruments.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from pyident.analysis.disturbance import orthonormal
from pyident.data.samples import forward_filled, resolution, runs
from pyident.engine.filters import filtered
from pyident.models.blocks.stiction import lag_means
from pyident.tuning.settings import Settings

_FEWEST_MOVES = 15
_SHORTEST_HOLD = 8
_MEMORIES = (0.0, 0.5, 0.8, 0.95, 0.99)
# Laws are compared over some twenty scans: enough to forget rounding, and to show the integral.
_JUDGING_MEMORY = 0.95
_LAGS = (0, 1, 2, -1)
# A further term must take this much off the squared error.
_WORTH_A_TERM = 0.7
_DIFFERENT = 0.13
_SIGNIFICANT = 10.0
# Shares of the output's moves that are left unexplained.
_NO_PID, _NEARLY_EXACT, _EXACT = 0.25, 0.005, 0.001


@dataclass(frozen=True)
class Stretch:
    """Rows in which the output stood still, though the controller would have moved it."""

    kind: Literal["manual", "saturated"]
    first: int
    end: int


@dataclass(frozen=True)
class Law:
    """A PID that holds from row `first` to `end`.

    A log cannot tell whether a controller adds the present error to its integral before or after
    it acts, so `settings` lie halfway between. `latency` is the time by which the logged output
    follows the logged measurement. `unexplained` is the share of the output's moves that is left,
    and `relative_std` is that of the gain or of the integral gain, whichever is larger.
    """

    settings: Settings
    scan: float
    latency: float
    first: int
    end: int
    unexplained: float
    relative_std: float
    is_pid: bool

    @property
    def as_scanned(self) -> Settings:
        """The same controller in the convention of `pyident.PID`, which acts first."""
        own = self.settings
        factor = 1 + self.scan / (2 * own.ti)
        weight = (own.setpoint_weight + factor - 1) / factor
        times = {"ti": own.ti * factor, "td": own.td / factor}
        ratio = own.derivative_filter / factor
        return replace(
            own, kp=own.kp * factor, derivative_filter=ratio, setpoint_weight=weight, **times
        )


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
    scans = _Scans(r, y, u, rows, dt, spacing * dt, np.diff(sound[rows]) == 0)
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


@dataclass(frozen=True, eq=False)
class _Scans:
    """A loop at the controller's own instants. Move j leads from scan j to scan j + 1."""

    r: np.ndarray | None
    y: np.ndarray
    u: np.ndarray
    rows: np.ndarray
    dt: float
    h: float
    sound: np.ndarray

    @cached_property
    def moves(self) -> np.ndarray:
        return np.diff(self.u[self.rows])

    @cached_property
    def rounding(self) -> float:
        return resolution(self.u)

    def holds(self) -> list[tuple[int, int]]:
        """The runs of moves that are zero for unusually long, or at an end of the range."""
        firsts, ends = runs(self.moves == 0)
        gaps = np.diff(np.flatnonzero(self.moves))
        usual = np.median(gaps) if len(gaps) else 1
        level = self.u[self.rows[firsts]]
        extreme = (level == self.u.min()) | (level == self.u.max())
        kept = (ends - firsts >= _SHORTEST_HOLD * usual) | extreme
        return list(zip(firsts[kept].tolist(), ends[kept].tolist(), strict=True))

    def free(self, holds: list[tuple[int, int]]) -> np.ndarray:
        """The moves that neither lie in these holds nor lead into or out of them."""
        free, u = self.sound.copy(), self.u[self.rows]
        for first, end in holds:
            free[max(first - 1, 0) : end + 1] = False
        for at_limit in (u == u.min(), u == u.max()):
            if self.rounding < 0.02 * np.ptp(u) or any(at_limit[first] for first, _ in holds):
                free &= ~(at_limit[1:] | at_limit[:-1])
        return free

    @cached_property
    def instruments(self) -> np.ndarray:
        """Orthonormal columns: the set point's moves, and what was known three scans earlier."""
        r, y = self.signals(0)
        past = lag_means(np.column_stack([r - y, y, self.u[self.rows]]), 2, len(y) // 10)[:-1]
        ahead = np.column_stack(
            [filtered([1.0, 0], [1, -m], np.diff(r)[::-1])[::-1] for m in (0, 0.8, 0.95)]
        )
        return orthonormal(np.column_stack([past - past.mean(axis=0), ahead, np.ones(len(past))]))

    def signals(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.clip(self.rows - lag, 0, len(self.y) - 1)
        return np.full(len(rows), self.y.mean()) if self.r is None else self.r[rows], self.y[rows]

    def columns(self, lag: int, filter_time: float | None) -> np.ndarray:
        """For kp, ki, b·kp and an unknown set point; with a filter time, for kd and c·kd too."""
        r, y = self.signals(lag)
        times, error = self.dt * np.diff(self.rows), r - y
        found = [-np.diff(y), times * (error[1:] + error[:-1]) / 2, np.diff(r)]
        found.append(times * (self.r is None))
        if filter_time is not None:
            rates = filtered(
                [1, -1], [filter_time + self.h, -filter_time], np.c_[y[0] - y, r - r[0]]
            )
            found += list(np.diff(rates, axis=0).T)
        return np.column_stack(found)


@dataclass(frozen=True, eq=False)
class _Regression:
    """On the moves that are `used`, of those from `first` to `end`."""

    scans: _Scans
    used: np.ndarray
    first: int
    end: int
    lag: int = 0
    filter_time: float | None = None
    memory: float = 0.0
    instrumented: bool = False

    @cached_property
    def columns(self) -> np.ndarray:
        return self.scans.columns(self.lag, self.filter_time)

    def whitened(self, columns: np.ndarray, memory: float) -> np.ndarray:
        """The columns, and the moves as the last. A move that is left out counts as none."""
        own = slice(self.first, self.end)
        rows = np.column_stack([columns[own], self.scans.moves[own]]) * self.used[own, None]
        # Filtered backwards, an error holds only later noise, which the instruments do not know.
        return filtered([1.0, 0.0], [1.0, -memory], rows[::-1])[::-1] if memory else rows

    def solved(self, columns: np.ndarray, memory: float) -> tuple[np.ndarray, float, float, float]:
        """The weights, the squared error, the squared moves, and the error of one sample."""
        rows = seen = self.whitened(columns, memory)
        if self.instrumented:
            seen = self._basis.T @ rows
        sizes = np.linalg.norm(seen[:, :-1], axis=0)
        sizes[sizes == 0] = np.inf
        weights = np.linalg.lstsq(seen[:, :-1] / sizes, seen[:, -1], rcond=1e-9)[0] / sizes
        errors = [np.sum((each @ np.append(-weights, 1)) ** 2) for each in (seen, rows)]
        return weights, errors[0], float(seen[:, -1] @ seen[:, -1]), errors[1] / len(rows)

    @property
    def _basis(self) -> np.ndarray:
        whole = self.scans.instruments
        return (
            whole
            if self.end - self.first == len(whole)
            else orthonormal(whole[self.first : self.end])
        )

    @cached_property
    def solution(self) -> tuple[np.ndarray, float]:
        """The weights, and the squared error, which rounding in the arithmetic does not decide."""
        weights, left, *_ = self.solved(self.columns, self.memory)
        return weights, left + 1e-12 * float(self.scans.moves @ self.scans.moves)

    @property
    def cost(self) -> float:
        return self.solution[1]

    @property
    def predicted(self) -> np.ndarray:
        return self.columns @ self.solution[0]

    def best(self) -> "_Regression":
        """With the lag, the derivative filter and the memory that fit best, and no outlier."""
        h = self.scans.h
        full = _least(replace(self, filter_time=h, memory=each) for each in _MEMORIES)
        late = _least(replace(full, lag=each) for each in _LAGS[1:])
        full = late if late.cost < _WORTH_A_TERM * full.cost else full
        full = _least(replace(full, filter_time=h * each) for each in (0, *2.0 ** np.arange(-1, 6)))
        full = full.without_outliers()
        for factor in (1.4, 1.2, 1.1, 1.05):
            times = ((full.filter_time or h / 4) * each for each in (factor, 1 / factor))
            full = _least([full, *(replace(full, filter_time=each) for each in times)])
        full = _least(replace(full, memory=each) for each in _MEMORIES)
        plain = _least(
            replace(full, filter_time=None, memory=memory, lag=lag)
            for memory in _MEMORIES
            for lag in {0, full.lag}
        )
        kp, _, _, _, kd, _ = full.solution[0]
        matters = abs(kd) > 0.1 * h * abs(kp) and full.cost < _WORTH_A_TERM * plain.cost
        found = full if matters else plain
        if found.unexplained() < _EXACT:
            return found
        plain = replace(found, filter_time=None, instrumented=True)
        full = replace(plain, filter_time=found.filter_time or h)
        noise = full.solved(full.columns, full.memory)[3]
        return full if plain.cost - full.cost > _SIGNIFICANT * noise or matters else plain

    def without_outliers(self) -> "_Regression":
        """An operator's nudge, or the bump of a change of settings, moves the output once."""
        errors = np.abs(self.scans.moves - self.predicted)
        own = errors[self.first : self.end][self.used[self.first : self.end]]
        limit = max(4 * np.quantile(own, 0.95), 2 * self.scans.rounding)
        return replace(self, used=self.used & (errors <= limit))

    def unexplained(self, extra: np.ndarray | None = None) -> float:
        columns = self.columns if extra is None else np.hstack([self.columns, extra])
        _, left, total, noise = self.solved(columns, _JUDGING_MEMORY)
        if self.instrumented:
            chance = 4 * self._basis.shape[1] * noise
        else:
            chance = (
                np.count_nonzero(self.used[self.first : self.end]) * self.scans.rounding**2 / 12
            )
        return max(left - chance, 0.0) / (total or 1.0)

    def deviations(self) -> np.ndarray:
        """The weights' standard deviations."""
        rows = self.whitened(self.columns, self.memory)[:, :-1]
        rows = self._basis.T @ rows if self.instrumented else rows
        noise = self.solved(self.columns, self.memory)[3]
        return np.sqrt(noise) * np.linalg.norm(np.linalg.pinv(rows), axis=1)

    def is_pid(self) -> bool:
        """Whether little is left, and no longer memory or curve of the error explains that."""
        r, y = self.scans.signals(self.lag)
        squared = (r - y) * np.abs(r - y)
        # The output's own past shows a model inside the controller, such as a Smith predictor's.
        past = lag_means(self.scans.moves[:, None], 1, min(len(y) // 30, 100))
        extra = np.column_stack([np.diff(squared), squared[1:], np.sign(r - y)[1:], past])
        plain = replace(self, instrumented=False)
        share = plain.unexplained()
        other_law = share > _NEARLY_EXACT and plain.unexplained(extra) < share / 5
        return not other_law and self.unexplained() < _NO_PID

    def law(self) -> Law:
        scans, (kp, ki, kr, _, kd, *_) = self.scans, (*self.solution[0], 0.0)
        of_kp, of_ki, of_kr, *_ = self.deviations()
        if 0 < 2 * of_kr < of_kp and abs(kr - kp) < min(4 * of_kp, abs(kr)):
            kp, of_kp = kr, of_kr  # the set point's weight seems to be 1, and it has no noise
        lag, ratio = 0.0, 10.0
        if kd * kp < 0 and self.filter_time:  # this is how a filter on the measurement looks
            lag, kp, kd = self.filter_time, kp + ki * self.filter_time, 0.0
        elif kd * kp > 0:
            ratio = kd / kp / max(self.filter_time or 0.0, 1e-3 * kd / kp)
        kp = kp or 1e-300
        ti = kp / ki if 0 < ki / kp * scans.h * (self.end - self.first) > 0.1 else np.inf
        weight = kr / kp if kr else 1.0
        for usual in (0.0, 1.0):
            weight = usual if abs(weight - usual) < 0.05 + scans.h / ti else weight
        settings = Settings(
            *map(float, (kp, ti, abs(kd / kp) * (kd * kp > 0), ratio, round(weight, 2), lag))
        )
        doubt = float(max(of_kp / abs(kp), of_ki / abs(ki) if ti < np.inf else 0.0))
        end = int(scans.rows[self.end]) if self.end < len(scans.moves) else len(scans.u)
        rows = int(scans.rows[self.first]) * bool(self.first), end
        return Law(
            settings,
            scans.h,
            self.lag * scans.dt,
            *rows,
            float(self.unexplained()),
            doubt,
            bool(self.is_pid()),
        )


def _least(options: "Iterator[_Regression] | list[_Regression]") -> _Regression:
    return min(options, key=lambda each: each.cost)


def _periods(
    scans: _Scans, free: np.ndarray, first: int, end: int, depth: int = 3
) -> list[_Regression]:
    """A fit for each time between changes of the settings, by binary segmentation."""
    whole = _Regression(scans, free, first, end).best()
    if not (depth and (at := _change(replace(whole, used=free)))):
        return [whole]
    sides = (_periods(scans, free, *each, depth - 1) for each in ((first, at), (at, end)))
    parts = [part for side in sides for part in side]

    def error(fit: _Regression) -> float:
        return replace(fit, instrumented=False, memory=whole.memory).cost

    # Any law looks like a PID for a short while. New settings explain nearly all that was left.
    changed = any(_differ(a.law(), b.law()) for a, b in pairwise(parts))
    return parts if changed and sum(map(error, parts)) < error(whole) / 2 else [whole]


def _change(whole: _Regression) -> int | None:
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


def _judged(scans: _Scans, fits: list[_Regression], first: int, end: int) -> Stretch | None:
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
    return Stretch("manual", first, end) if end - first >= _SHORTEST_HOLD else None

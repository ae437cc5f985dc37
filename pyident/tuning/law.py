"""One PID law, from a loop's set point, measurement and output.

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

import numpy as np

from pyident.analysis.disturbance import orthonormal
from pyident.data.samples import resolution, runs
from pyident.engine.filters import filtered
from pyident.models.blocks.stiction import lag_means
from pyident.tuning.settings import Settings

SHORTEST_HOLD = 8
_MEMORIES = (0.0, 0.5, 0.8, 0.95, 0.99)
# Laws are compared over some twenty scans: enough to forget rounding, and to show the integral.
_JUDGING_MEMORY = 0.95
_LAGS = (0, 1, 2, -1)
# A further term must take this much off the squared error.
_WORTH_A_TERM = 0.7
_SIGNIFICANT = 10.0
# Shares of the output's moves that are left unexplained.
_NO_PID, _NEARLY_EXACT, _EXACT = 0.25, 0.005, 0.001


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


@dataclass(frozen=True, eq=False)
class Scans:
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
        kept = (ends - firsts >= SHORTEST_HOLD * usual) | extreme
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
class Regression:
    """On the moves that are `used`, of those from `first` to `end`."""

    scans: Scans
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

    def best(self) -> "Regression":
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

    def without_outliers(self) -> "Regression":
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


def _least(options: "Iterator[Regression] | list[Regression]") -> Regression:
    return min(options, key=lambda each: each.cost)

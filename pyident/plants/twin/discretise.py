"""A twin's equations over one sample, as the engine's step."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from pyident.engine.integrators import INSIDE, Scheme, substep
from pyident.engine.step import Step, column
from pyident.modelica.refusal import NoTwin
from pyident.plants.twin.delays import DelayHistory, Pieces
from pyident.plants.twin.problem import TwinDynamics

_MOST_UNROLLED = 20_000
_MOST_CUTS = 3
_MOST_TICKS = 200
_ON_TIME = 1e-6  # of a sample, or of the time between ticks
_NEVER = 1e300
_MOMENT = 1e-9  # of a sample


@lru_cache(maxsize=32)
def discretise(problem: TwinDynamics, scheme: Scheme, dt: float, late: bool) -> Step:
    """The step's state is the model's states, in their declared order, then its bookkeeping.

    With `late`, an output that an input moves directly shows that a sample later, as it does in
    a co-simulation FMU.
    """
    return _Sample(problem, scheme, dt, late).step()


def clock_place(problem: TwinDynamics) -> int | None:
    """Where the step's state counts the samples, if the model needs the time."""
    before = problem.x.numel() + problem.z.numel() + problem.computed.numel()
    return before if problem.uses_time else None


def with_slopes(u: np.ndarray, linear: Sequence[int], dt: float) -> np.ndarray:
    """The step's inputs: u, and then each `linear` column's slope up to the next row."""
    own = u[:, list(linear)]
    return np.hstack([u, np.diff(own, axis=0, append=own[-1:]) / dt]) if linear else u


def physical_places(problem: TwinDynamics, late: bool) -> list[int]:
    """The entries of the step's state that measurements may correct: all but the bookkeeping."""
    shown = problem.x.numel() + problem.z.numel() + problem.computed.numel() + problem.uses_time
    count = len(_direct_outputs(problem)) if late else 0
    return [*range(problem.x.numel()), *range(shown, shown + count)]


def _direct_outputs(problem: TwinDynamics) -> list[int]:
    jumping = ca.vertcat(problem.u, problem.d, problem.t)
    return [at for at, y in enumerate(problem.y.elements()) if problem.depends(y, jumping)]


class _Sample:
    def __init__(self, problem: TwinDynamics, scheme: Scheme, dt: float, late: bool) -> None:
        self.problem, self.scheme, self.dt = problem, scheme, dt
        self.advance = substep(problem, scheme) if problem.x.numel() else None
        is_plain = not problem.loops and not (scheme.implicit and self.advance)
        size = self.advance.n_instructions() * scheme.substeps if self.advance else 0
        self.ticks = sum(math.ceil(dt / period - _ON_TIME) for _, period in set(problem.ticks))
        if self.ticks > _MOST_TICKS:
            raise NoTwin(f"`sample()` ticks over {_MOST_TICKS} times in a sample of {dt:g} s")
        size *= 1 + self.ticks
        self.near = _ON_TIME * min([dt, *(period for _, period in problem.ticks)])
        self.kind = kind = ca.SX if is_plain and size <= _MOST_UNROLLED else ca.MX
        self.late = _direct_outputs(problem) if late else []
        self.u, self.p = kind.sym("u", problem.u.numel()), kind.sym("p", problem.p.numel())
        self.x, self.z = kind.sym("x", problem.x.numel()), kind.sym("z", problem.z.numel())
        self.computed = kind.sym("computed", problem.computed.numel())
        self.clock = kind.sym("clock", int(problem.uses_time))
        self.shown = kind.sym("shown", len(self.late))
        self.t = self.clock * dt if problem.uses_time else 0.0
        from_zero = kind(self.u)
        for at, place in enumerate(problem.linear, self.u.numel() - len(problem.linear)):
            from_zero[place] -= self.u[at] * self.t
        self.held = ca.vertcat(from_zero, self.p, self.computed)
        clock = ca.Function("clock", [problem.t, problem.held], [problem.model_time])
        self.now = clock(self.t, self.held)
        self.pieces = Pieces(
            [self._delay_time(each) for each in problem.delay_times.elements()], dt
        )
        self.histories = [
            DelayHistory(problem, at, self.pieces, scheme.substeps, kind)
            for at in range(problem.d.numel())
        ]
        self.flowing = [history for history in self.histories if not history.is_held]

    def step(self) -> Step:
        problem, kind, histories = self.problem, self.kind, self.histories
        self._record_held()
        # Past the last jump at time 0, so that a delay of whole samples has arrived.
        now = [self._at_start(history) for history in histories]
        x = self._after_ticks(0.0, self.x, self.z, True)
        z, y, _, valid = problem.read(self.t, x, self.z, column(now, kind), self.held)
        x, z, last = self._integrate(x, z)
        shown = column([], kind)
        if self.late:
            z, at_end, _, _ = self._read(last, self.dt, x, z)
            y[self.late], shown = self.shown, at_end[self.late]
        # `min` and `max` pass over NaN, so a failed state could otherwise give a sane output.
        y += ca.if_else(ca.norm_1(self.x) < 1e100, 0, np.nan)
        state = [self.x, self.z, self.computed, self.clock, self.shown]
        after = [x + ca.if_else(valid, 0, np.nan), z, self.computed, self.clock + 1, shown]
        function = ca.Function(
            "step",
            [
                ca.vertcat(*state, *(history.older for history in histories)),
                self.u,
                self.p,
                ca.vertcat(kind(0, 1), *(history.received for history in histories)),
            ],
            [
                column([*after, *(history.newer for history in histories)], kind),
                column(y, kind),
                column([value for history in histories for value in history.sent], kind),
            ],
        )
        lags = [history.lag for history in histories for _ in range(history.size)]
        return Step(function, self._start(), ca.Function("lags", [self.p], [column(lags, kind)]))

    def _delay_time(self, time: Any) -> Any:
        if time.is_constant():
            return max(float(time), 0.0)
        return ca.fmax(ca.Function("delay_time", [self.problem.p], [time])(self.p), -1e-300)

    def _record_held(self) -> None:
        problem = self.problem
        for signal, history in zip(problem.signals.elements(), self.histories, strict=True):
            if history.is_held:
                history.record(ca.Function("signal", [problem.held], [signal])(self.held))

    def _at_start(self, history: DelayHistory) -> Any:
        before, after = history.at(0, 0.0), history.at(len(self.histories), history.fraction)
        return ca.if_else(history.fraction > 1e-9 * self.dt, before, after)

    def _delayed(self, piece: int, time: Any) -> Any:
        return column([history.at(piece, time) for history in self.histories], self.kind)

    def _read(self, piece: int, time: Any, x: Any, z: Any, side: float = -1.0) -> Any:
        t = self.t + time + side * INSIDE * self.dt
        return self.problem.read(t, x, z, self._delayed(piece, time), self.held)

    def _record(self, piece: int, time: Any, x: Any, z: Any, side: float) -> Any:
        if not self.flowing:
            return z
        z, _, signals, _ = self._read(piece, time, x, z, side)
        for at, history in enumerate(self.histories):
            history.record(signals[at])
        return z

    def _integrate(self, x: Any, z: Any) -> tuple[Any, Any, int]:
        spans = self.pieces.spans()
        if self.advance and not self.histories:
            spans = [(0, *span) for span in self._timed_spans()]
        for piece, begin, length in spans:
            h = length / self.scheme.substeps
            z = self._record(piece, begin, x, z, side=1.0)
            for count in range(self.scheme.substeps):
                time = begin + count * h
                if self.advance:
                    d = [self._delayed(piece, time + stage * h) for stage in self.scheme.stages]
                    x, z = self.advance(self.t + time, x, z, ca.horzcat(*d), self.held, h)
                z = self._record(piece, time + h, x, z, side=-1.0)
            if self.ticks:  # one at the sample's end belongs to the next sample
                is_due = ca.logic_and(length > self.near, begin + length < self.dt - self.near)
                x = self._after_ticks(begin + length, x, z, is_due)
        return x, z, piece

    def _after_ticks(self, time: Any, x: Any, z: Any, is_due: Any) -> Any:
        """x after the `when` clauses that act at this time within the sample."""
        if not self.ticks:
            return x
        none, now = self.kind(0, 1), self.now + time
        ticking = [
            is_due * (self._next_tick(now - self.near, *tick) < now + self.near)
            for tick in self.problem.ticks
        ]
        z = self.problem.read(self.t + time, x, z, none, self.held)[0]
        return self.problem.jump(self.t + time, x, z, none, self.held, column(ticking, self.kind))

    @staticmethod
    def _next_tick(time: Any, start: float, period: float) -> Any:
        return start + period * ca.fmax(ca.ceil((time - start) / period), 0)

    def _timed_spans(self) -> list[tuple[Any, Any]]:
        """The start and length of each piece, cut at ticks and where `time > 10` switches."""
        problem, dt = self.problem, self.dt
        waits = _waits(problem) if problem.uses_time else []
        if not (waits or self.ticks):
            return [(0.0, dt)]
        ahead = [_NEVER, *(ca.if_else(wait > 0, wait, _NEVER) for wait in waits)]
        next_switch = ca.Function("wait", [problem.t, problem.held], [ca.mmin(column(ahead))])
        moment, edges = _MOMENT * dt, [0.0]
        for _ in range(min(len(waits), _MOST_CUTS) + self.ticks):
            cut = edges[-1] + moment + next_switch(self.t + edges[-1] + moment, self.held)
            for tick in set(problem.ticks):
                ticks_at = self._next_tick(self.now + edges[-1] + self.near, *tick) - self.now
                cut = ca.fmin(cut, ticks_at)
            edges.append(ca.if_else(cut < dt + moment, cut, dt))
        # A switch at the sample's very end leaves an empty piece. That piece still carries the
        # derivative by the switch's time, so it must lie on the far side.
        spans = [(begin, end - begin) for begin, end in zip(edges, [*edges[1:], dt], strict=True)]
        return [(begin + moment * (length < moment), length) for begin, length in spans]

    def _start(self) -> ca.Function:
        problem = self.problem
        is_plain = problem.initial.is_a("SXFunction") and not (self.late and problem.loops)
        kind = ca.SX if is_plain else ca.MX
        u, p = kind.sym("u", problem.u.numel()), kind.sym("p", problem.p.numel())
        x, z, computed, d = problem.initial(u, p)
        shown = (
            problem.read(0, x, z, d, ca.vertcat(u, p, computed))[1][self.late] if self.late else []
        )
        fill = [d[at] for at, history in enumerate(self.histories) for _ in range(history.size)]
        state = [x, z, computed, kind.zeros(self.clock.numel()), column(shown, kind), *fill]
        return ca.Function("start", [u, p], [column(state, kind), column(fill, kind)])


def _waits(problem: TwinDynamics) -> list[Any]:
    """For each switch, the time until it acts, if its argument keeps its present slope."""
    balance = [each for loop in problem.dynamic_loops for each in loop.residuals]
    operations = problem.function("operations", [problem.rates, *balance]).instructions_sx()
    moving, waits = ca.vertcat(problem.x, problem.z, problem.d), []
    for node in operations.elements():
        if node.op() not in (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR):
            continue
        is_floor = node.op() == ca.OP_FLOOR
        gap = node.dep(0) - (node + 1 if is_floor else node.dep(1))
        slope = ca.densify(ca.jacobian(gap, problem.t))
        if not (slope.is_zero() or (moving.numel() and ca.depends_on(gap, moving))):
            waits.append(ca.if_else(slope == 0, _NEVER, -gap / slope))
    return waits

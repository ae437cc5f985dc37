"""`delay()` as the engine's delay lines.

A delay of n samples and a fraction f moves each jump of its signal to the time f within a sample.
So a sample is cut into pieces at the fractions, and each piece is integrated on its own. A line
carries one point of the signal's history over a sample; the history of one sample earlier is state.
"""

from typing import Any

import casadi as ca

from pyident.engine.step import column
from pyident.plants.twin.problem import TwinDynamics


class Pieces:
    """Where a sample is cut, and on which side of each delay's jump each piece lies."""

    def __init__(self, times: list[Any], dt: float) -> None:
        self.lags = [ca.floor(time / dt + 1e-9) for time in times]
        self.fractions = [time - dt * lag for time, lag in zip(times, self.lags, strict=True)]
        # Ties go by position, so that each fraction moves a cut of its own.
        self.ranks = [
            sum((b <= a if j < i else b < a) for j, b in enumerate(self.fractions) if j != i)
            for i, a in enumerate(self.fractions)
        ]
        cuts = [
            sum((rank == at) * f for rank, f in zip(self.ranks, self.fractions, strict=True))
            for at in range(len(times))
        ]
        self.edges = [0.0, *cuts, dt]
        self.dt = dt

    def spans(self) -> list[tuple[int, Any, Any]]:
        """Each piece's place, start and length, but for those that are always empty."""
        pieces = [
            (at, a, b - a)
            for at, (a, b) in enumerate(zip(self.edges, self.edges[1:], strict=False))
        ]
        return [
            each for each in pieces if not isinstance(each[2], float) or each[2] > 1e-9 * self.dt
        ]


class DelayHistory:
    """One delayed signal over a sample: what arrives, and what is sent on.

    A signal made of inputs alone is one number. Any other is kept at the ends of all substeps,
    and read from the parabola through three of them.
    """

    def __init__(
        self, problem: TwinDynamics, at: int, pieces: Pieces, substeps: int, kind: Any
    ) -> None:
        moving = ca.vertcat(problem.t, problem.x, problem.z, problem.d)
        self.is_held = not ca.depends_on(problem.signals[at], moving)
        self.lag, self.fraction, self.rank = pieces.lags[at], pieces.fractions[at], pieces.ranks[at]
        self.pieces, self.substeps = pieces, substeps
        self.size = 1 if self.is_held else len(pieces.spans()) * (substeps + 1)
        self.older, self.received = kind.sym("older", self.size), kind.sym("received", self.size)
        self.sent: list[Any] = []

    def record(self, value: Any) -> None:
        if len(self.sent) < self.size:
            self.sent.append(value)

    @property
    def newer(self) -> Any:
        """What arrives after the jump. Below one sample it is still being made."""
        made = list(self.sent) or [self.older[-1]]
        while len(made) < self.size:
            in_piece = len(made) % (self.substeps + 1)
            made.append(2 * made[-1] - made[-2] if in_piece > 1 else made[-1])
        return _select(self.lag < 1, column(made, type(self.older)), self.received)

    def at(self, piece: int, time: Any) -> Any:
        """The delayed signal, at a time within the sample."""
        is_older = piece <= self.rank
        history = _select(is_older, self.older, self.newer)
        if self.is_held:
            return history
        spans = self.pieces.spans()
        then = time - self.fraction + self.pieces.dt * is_older
        start, width, points = 0.0, 1.0, history[:3]
        for place, (_, begin, length) in enumerate(spans):
            for pair in range(0, self.substeps, 2):
                first, h = place * (self.substeps + 1) + pair, length / self.substeps
                inside = then >= begin + pair * h if first else True
                start = _select(inside, begin + pair * h, start)
                width = _select(inside, h, width)
                points = _select(inside, history[first : first + 3], points)
        s = (then - start) / ca.fmax(width, 1e-12 * self.pieces.dt)
        bend = points[2] - 2 * points[1] + points[0]
        return points[0] + s * (points[1] - points[0]) + s * (s - 1) / 2 * bend


def _select(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(condition, bool):
        return yes if condition else no
    return ca.if_else(condition, yes, no)

"""A step's linear behaviour round one point. Its delay lines stay lines, however long."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.run import begin, evaluate, run
from pyident.engine.step import Step

ON_THE_UNIT_CIRCLE = 1e-9
_MOST_ENTRIES = 2_000_000  # in one batch of linear systems


@dataclass(frozen=True, eq=False)
class Linearised:
    """z = A·z(earlier) + B·u(earlier) and y = C·z + D·u, in deviations.

    Each entry of z arrives `lags` samples after it is worked out: 1 for a state, and its length
    for a delay line.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    lags: np.ndarray
    dt: float

    @classmethod
    def of(cls, step: Step, p: np.ndarray, u: np.ndarray, dt: float, rest: int = 0) -> "Linearised":
        """Where a run at the input u stands after `rest` samples."""
        state = begin(step, p, u, rest + 1)
        run(step, p, np.tile(u, (rest, 1)), state)
        received = np.array([line[0] for line in state.lines])
        (flat,) = evaluate(_slopes(step), state.x, u, p, received)
        if not np.isfinite(flat).all():
            raise InputError("The model has no finite slope at this input; choose another point.")
        size = step.nx + step.lines
        slopes = flat.reshape(size + step.ny, size + step.nu, order="F")
        lags = np.concatenate([np.ones(step.nx, dtype=int), step.line_lengths(p)])
        top, bottom = slopes[:size], slopes[size:]
        return cls(top[:, :size], top[:, size:], bottom[:, :size], bottom[:, size:], lags, dt)

    def part(self, column: int, row: int | None = None) -> "Linearised":
        """From one input to one output, or to all, without what plays no part in that."""
        rows = slice(None) if row is None else [row]
        b, c = self.b[:, [column]], self.c[rows]
        used = _reached(self.a != 0, b[:, 0] != 0) & _reached(
            self.a.T != 0, np.count_nonzero(c, axis=0) > 0
        )
        a, d = self.a[np.ix_(used, used)], self.d[rows][:, [column]]
        return Linearised(a, b[used], c[:, used], d, self.lags[used], self.dt)

    def response(self, w: np.ndarray) -> np.ndarray:
        """At these frequencies in rad/s: (frequencies, outputs, inputs)."""
        size, parts = len(self.a), []
        for batch in np.array_split(w, 1 + len(w) * size**2 // _MOST_ENTRIES):
            # z − 1 is taken whole, so that an integrator keeps its digits at low frequencies.
            ahead = np.expm1(1j * self.dt * np.outer(batch, self.lags))
            matrices = ahead[:, :, None] * np.eye(size) + (np.eye(size) - self.a)
            parts.append(self.c @ np.linalg.solve(matrices, self.b[None]) + self.d)
        return np.concatenate(parts)

    def step_response(self, count: int) -> np.ndarray:
        """The outputs (count, ny) after a unit step of every input at sample 0."""
        return run(self._step, np.empty(0), np.ones((count, self.b.shape[1])))

    @cached_property
    def poles(self) -> np.ndarray:
        """Those at the origin that a delay line stands for are left out."""
        a, edges = self.a, self.a != 0
        for line in np.flatnonzero(self.lags > 1).tolist():
            if _reached(edges, edges[:, line])[line]:
                a = _unrolled(a, line, self.lags[line] - 1)
        return np.linalg.eigvals(a).astype(complex)

    @property
    def memory(self) -> float:
        """The longest time over which anything but an integrator acts, in samples."""
        poles = self.poles
        moving = poles[(poles != 0) & (np.abs(poles - 1) > ON_THE_UNIT_CIRCLE)]
        slowest = 1 / np.abs(np.log(moving)).min(initial=np.inf)
        return float(max(slowest, self.lags.sum(), 1))

    @cached_property
    def _step(self) -> Step:
        z, u = ca.SX.sym("z", len(self.a)), ca.SX.sym("u", self.b.shape[1])
        matrix = ca.sparsify(ca.DM(np.block([[self.a, self.b], [self.c, self.d]])))
        given, found = ca.vertsplit(z), ca.vertsplit(ca.densify(matrix @ ca.vertcat(z, u)))
        own, lines = np.flatnonzero(self.lags == 1), np.flatnonzero(self.lags > 1)
        x, received = (ca.vertcat(ca.SX(0, 1), *(given[i] for i in each)) for each in (own, lines))
        return Step.of(
            x, u, ca.SX.sym("p", 0),
            x_next=[found[i] for i in own], y=found[len(given) :], x_start=[0] * len(own),
            received=received, sent=[found[i] for i in lines], fill=[0] * len(lines),
            lags=self.lags[lines].tolist(),
        )  # fmt: skip


def _slopes(step: Step) -> ca.Function:
    if "slopes" not in step.derived:
        x, u, _, received = symbols = step.symbols()
        x_next, y, sent = step.function(*symbols)
        slopes = ca.jacobian(ca.vertcat(x_next, sent, y), ca.vertcat(x, received, u))
        step.derived["slopes"] = ca.Function("slopes", symbols, [ca.densify(slopes)])
    return step.derived["slopes"]


def _unrolled(a: np.ndarray, line: int, extra: int) -> np.ndarray:
    """The same matrix, with `extra` states through which one entry passes before it arrives."""
    size = len(a)
    wider = np.pad(a, (0, extra))
    wider[size], wider[line] = wider[line].copy(), 0.0
    chain = [*range(size, size + extra), line]
    wider[chain[1:], chain[:-1]] = 1.0
    return wider


def _reached(edges: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Every entry that the first ones lead to, and those themselves."""
    reached = new = first
    while new.any():
        new = edges[:, new].any(axis=1) & ~reached
        reached = reached | new
    return reached

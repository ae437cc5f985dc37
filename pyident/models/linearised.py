"""A step's linear behaviour round one point. Its delay lines stay lines, however long."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.run import begin, evaluate, run
from pyident.engine.step import Step

ON_THE_UNIT_CIRCLE = 1e-9
_MOST_ENTRIES = 2_000_000  # in one batch of linear systems
_MOST_STATES = 400
_NEGLIGIBLE = 1e-11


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

    def part(self, column: int | None, row: int | None = None) -> "Linearised":
        """From one input or all, to one output or all, without what plays no part in that."""
        columns, rows = (slice(None) if each is None else [each] for each in (column, row))
        b, c = self.b[:, columns], self.c[rows]
        used = _reached(self.a != 0, abs(b).sum(1) > 0) & _reached(self.a.T != 0, abs(c).sum(0) > 0)
        a, d = self.a[np.ix_(used, used)], self.d[rows][:, columns]
        return Linearised(a, b[used], c[:, used], d, self.lags[used], self.dt)

    def shortened(self) -> tuple["Linearised", int]:
        """Without the dead time that the whole signal passes through, and its samples."""
        lags, edges = self.lags.copy(), self.a != 0
        for line in np.flatnonzero(lags > 1) if not self.d.any() else ():
            others = np.arange(len(lags)) != line
            around = _reached(edges & others[:, None], self.b.any(axis=1) & others)
            in_series = self.d.size == 1 and not self.c[:, around].any()
            lags[line] = (
                1 if in_series and not _reached(edges, edges[:, line])[line] else lags[line]
            )
        return replace(self, lags=lags), int((self.lags - lags).sum())

    @property
    def is_zero(self) -> bool:
        return not self.response(np.array([0.1, 1.0]) / self.dt).any()

    def zeros(self) -> tuple[np.ndarray, int]:
        """Those off the origin; and for one input and output, the samples until it responds."""
        if self.lags.sum() > _MOST_STATES:
            raise InputError(
                f"With its dead times the model has {self.lags.sum()} states, and zeros are found "
                f"for up to {_MOST_STATES}. Name one input and one output, or resample it."
            )
        a = self.a
        for line in np.flatnonzero(self.lags > 1).tolist():
            a = _unrolled(a, line, self.lags[line] - 1)
        size, first = len(a), len(self.a)
        b, c = (
            np.pad(self.b, [(0, size - first), (0, 0)]),
            np.pad(self.c, [(0, 0), (0, size - first)]),
        )
        for line in np.flatnonzero(self.lags > 1).tolist():
            b[first], b[line] = self.b[line], 0.0
            first += self.lags[line] - 1
        # Slow poles crowd round 1, so what tells them apart is a − 1.
        matrix = invariant_zeros(a - np.eye(size), b, c, self.d)
        matrix, lag = matrix + np.eye(len(matrix)), size - len(matrix)
        # Rounding would spread a multiple zero at the origin into a ring, so those go first.
        while len(matrix):
            _, strengths, directions = np.linalg.svd(matrix)
            kept = directions[strengths > _NEGLIGIBLE * max(strengths[0], 1.0)]
            if len(kept) == len(matrix):
                break
            matrix = kept @ matrix @ kept.T
        return np.linalg.eigvals(matrix).astype(complex), lag

    @property
    def gain(self) -> float:
        """At rest, of one input and one output."""

        def beside_one(distance: float) -> float:
            ahead = np.diag((1 + distance) ** self.lags.astype(float))
            return float((self.c @ np.linalg.solve(ahead - self.a, self.b) + self.d).item())

        if np.all(np.abs(self.poles - 1) > ON_THE_UNIT_CIRCLE):
            return beside_one(0.0)
        far, near = beside_one(1e-7), beside_one(1e-8)
        return float(np.copysign(np.inf, near)) if abs(near) > 3 * abs(far) else near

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


def invariant_zeros(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """A matrix whose eigenvalues are a state-space system's finite zeros.

    The reduction is that of Emami-Naeini and Van Dooren, Automatica 18, 1982.
    """
    from scipy.linalg import matrix_balance

    size, speed = len(a), np.abs(a).max(initial=0.0) or 1.0
    if not size:
        return a
    # Rank decisions need states, inputs and outputs of like sizes.
    a, b = a / speed, b / speed
    by_input, by_output = _sizes(np.vstack([b, d]), 0), _sizes(np.hstack([c, d]), 1)[:, None]
    b, c, d = b / by_input, c / by_output, d / by_input / by_output
    links = np.block([[abs(a), abs(b).sum(axis=1)[:, None]], [abs(c).sum(axis=0), 0]])
    np.fill_diagonal(links, 0.0)
    scales = matrix_balance(links, permute=False, separate=True)[1][0]
    scales = scales[:size] / scales[size]
    a, b, c = a * scales / scales[:, None], b / scales[:, None], c * scales
    by_input, by_output = _sizes(np.vstack([b, d]), 0), _sizes(np.hstack([c, d]), 1)[:, None]
    b, c, d = b / by_input, c / by_output, d / by_input / by_output
    a, b, c, d = _reduced(a, b, c, d)
    a, c, b, d = (each.T for each in _reduced(a.T, c.T, b.T, d.T))
    return speed * (a - b @ np.linalg.pinv(d) @ c)


def _sizes(matrix: np.ndarray, axis: int) -> np.ndarray:
    sizes = np.abs(matrix).max(axis=axis)
    return np.where(sizes > 0, sizes, 1.0)


def _reduced(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """A smaller system with the same zeros, whose d has independent rows."""
    while True:
        turn, strengths, _ = np.linalg.svd(d)
        rank = np.count_nonzero(strengths > _NEGLIGIBLE)
        c, d = turn.conj().T @ c, turn.conj().T @ d
        _, strengths, directions = np.linalg.svd(c[rank:])
        # The states that an output with no direct term sees must stay at zero.
        free = len(a) - np.count_nonzero(strengths > _NEGLIGIBLE)
        if free == len(a):
            return a, b, c[:rank], d[:rank]
        basis = directions[::-1].conj().T
        a, b, c = basis.conj().T @ a @ basis, basis.conj().T @ b, c[:rank] @ basis
        c, d = np.vstack([a[free:, :free], c[:, :free]]), np.vstack([b[free:], d[:rank]])
        a, b = a[:free, :free], b[:free]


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


def settling_samples(
    outputs: Callable[[int], np.ndarray], count: int, longest: int, rounding: Any = 0.0
) -> int:
    """Run ever longer, until each output has reached a steady level or a steady slope.

    `outputs` gives a run of so many samples. A move within an output's `rounding` is none.
    """
    while True:
        y = np.nan_to_num(outputs(count), nan=np.inf, posinf=np.inf, neginf=np.inf)
        early = np.abs(y[: count // 2]).max(axis=0)
        if not np.all(np.abs(y) <= 1e3 * early + 1e-300) or not np.isfinite(early).all():
            return _until_it_soars(y)
        needed = _last_move(y, 1e-9 * early + rounding)
        ramp = _last_move(np.diff(y, axis=0, prepend=y[:1]), 1e-13 * early, 1e-6)
        if needed <= count // 3:
            return max(int(1.4 * needed), 12)
        if ramp <= count // 4:
            return max(3 * _last_move(np.diff(y, axis=0, prepend=y[:1]), 0.0), 20)
        if count >= longest:
            return count
        count *= 4


def _last_move(y: np.ndarray, floor: Any, share: float = 0.01) -> int:
    """The last sample at which an output is further from its end than a share of its swing."""
    far = np.abs(y - y[-1]) > share * np.ptp(y, axis=0) + floor
    return int(np.flatnonzero(far.any(axis=1)).max(initial=0))


def _until_it_soars(y: np.ndarray) -> int:
    """Enough of a run that diverges to show that it does."""
    size = np.abs(y).max(axis=1)
    first = int(np.argmax(size > 0))
    soaring = size > min(100 * size[first : first + 10].max(), 1e100)
    return max(int(np.argmax(soaring)) if soaring.any() else len(y), 2)

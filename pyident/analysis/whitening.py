"""The exact innovations of an ARMA series, by a Kalman filter, across gaps and recordings."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from pyident.engine.columns import ColumnFilter
from pyident.engine.llvm_ir import padded
from pyident.engine.step import Step

# One kernel serves every order up to this.
ORDER = 3
# A reflection coefficient is the tanh of an angle up to this, which makes it 0.9999.
WIDEST_ANGLE = 5.0
# How far apart, in variances of the noise, a random walk may begin its recordings.
_LEVELS_APART = 1e4
_SHIFTS = np.exp(-1j * np.outer((np.arange(64) + 0.5) * np.pi / 64, range(ORDER + 1)))
_UPPER = np.triu_indices(ORDER)


@dataclass(frozen=True)
class Colour:
    """White noise through C/D, where D has a root at 1 if the series is a random `walk`.

    The other roots are given by reflection coefficients, so any angles give a stable filter.
    """

    c_angles: tuple[float, ...] = ()
    d_angles: tuple[float, ...] = ()
    walk: bool = False

    @classmethod
    def of(cls, c: np.ndarray | list[float], d: np.ndarray | list[float], walk: bool) -> "Colour":
        """From monic polynomials in q⁻¹. `d` leaves the walk's root out."""
        return cls(_angles(c), _angles(d), walk)

    @cached_property
    def c(self) -> np.ndarray:
        return _polynomial(self.c_angles)

    @cached_property
    def stationary_d(self) -> np.ndarray:
        return _polynomial(self.d_angles)

    @cached_property
    def d(self) -> np.ndarray:
        return np.convolve(self.stationary_d, [1.0, -1.0]) if self.walk else self.stationary_d

    @property
    def angles(self) -> np.ndarray:
        return np.array(self.c_angles + self.d_angles)

    @property
    def white(self) -> bool:
        return not (self.c_angles or self.d_angles or self.walk)

    def inverse(self) -> np.ndarray:
        """D/C at even frequencies, real and imaginary. Its squares sum to the filter's power."""
        values = (_SHIFTS[:, : len(self.d)] @ self.d) / (_SHIFTS[:, : len(self.c)] @ self.c)
        return values.view(float) / np.sqrt(len(values))

    def at(self, angles: np.ndarray) -> "Colour":
        given, nc = tuple(angles.tolist()), len(self.c_angles)
        return Colour(given[:nc], given[nc:], self.walk)


class Whitener:
    """Whitens the same columns under one colour after another.

    `seen` marks the rows that count, and `firsts` are those at which a recording begins.
    `scope` gives the length and number of all the recordings, where these are only some of them.
    """

    def __init__(
        self,
        columns: np.ndarray,
        seen: np.ndarray,
        firsts: np.ndarray | list[int],
        scope: tuple[int, int] | None = None,
    ) -> None:
        self._used = columns.shape[1]
        self._columns = np.zeros((len(seen), padded(self._used)))  # which the filter need not copy
        self._columns[:, : self._used], self._marks = columns, np.zeros((len(seen), 2))
        self._columns[~seen], self._marks[:, 0], self._marks[firsts, 1] = 0.0, seen, 1.0
        self._scope = scope or (len(seen), len(firsts))

    def __call__(self, colour: Colour) -> tuple[np.ndarray, float]:
        """The standardised innovations, 0 where not seen, and the log of the covariance's det."""
        if colour.white:
            return self._columns[:, : self._used], 0.0
        p = _coefficients(colour, *self._scope)
        variances, found, _ = _kalman()(p, self._marks, self._columns)
        return found[:, : self._used], float(np.log(variances).sum())


def _polynomial(angles: tuple[float, ...]) -> np.ndarray:
    found = [1.0]
    for reflection in np.tanh(angles).tolist():
        padded = [*found, 0.0]
        found = [a + reflection * b for a, b in zip(padded, padded[::-1], strict=True)]
    return np.array(found)


def _angles(polynomial: np.ndarray | list[float]) -> tuple[float, ...]:
    left, angles, widest = np.array(polynomial, dtype=float), [], np.tanh(WIDEST_ANGLE)
    while len(left) > 1:
        reflection = float(np.clip(left[-1], -widest, widest))
        angles.append(float(np.arctanh(reflection)))
        left = ((left - reflection * left[::-1]) / (1 - reflection**2))[:-1]
    return tuple(angles[::-1])


def _coefficients(colour: Colour, samples: int, recordings: int) -> np.ndarray:
    """The kernel's p: C, D, and the covariance of the state at the start of a recording.

    That is the stationary one, of a series that forgets within the length of the data. A walk has
    none of its own, and a free start would take a step response in the first rows for itself.
    """
    c, d = np.zeros((2, ORDER))
    c[: len(colour.c) - 1], d[: len(colour.d) - 1] = colour.c[1:], colour.d[1:]
    a = np.eye(ORDER, k=1)
    a[:, 0] = -d
    a *= 1 - 0.5 / (samples + 1)
    pairs = (a[:, None, :, None] * a[None, :, None, :]).reshape(ORDER**2, -1)
    noise = np.outer(c - d, c - d).ravel()
    covariance = np.linalg.solve(np.eye(ORDER**2) - pairs, noise).reshape(ORDER, ORDER)
    if colour.walk and recordings > 1:
        level = np.append(1.0, 1 + np.cumsum(d[:-1]))
        covariance += _LEVELS_APART * np.outer(level, level)
    return np.concatenate([c, d, covariance[_UPPER]])


@lru_cache(maxsize=1)
def _kalman() -> ColumnFilter:
    """Takes (seen, first, value), and gives the innovation's variance and the innovation."""
    upper = list(zip(*(each.tolist() for each in _UPPER), strict=True))
    c, d, fresh = (
        ca.SX.sym(name, n) for name, n in zip("cdp", (ORDER, ORDER, len(upper)), strict=True)
    )
    seen, first, values = ca.SX.sym("seen"), ca.SX.sym("first"), ca.SX.sym("v")
    held, doubts = ca.SX.sym("z", ORDER), ca.SX.sym("doubts", len(upper))
    z, covariance = (1 - first) * held, ca.SX(ORDER, ORDER)
    for k, (i, j) in enumerate(upper):
        covariance[i, j] = covariance[j, i] = (1 - first) * doubts[k] + first * fresh[k]
    a = ca.horzcat(-d, ca.SX.eye(ORDER)[:, :-1])
    variance = 1 + seen * ca.fmax(covariance[0, 0], 0)
    pull = a @ covariance[:, 0] + c - d
    gain, errors = pull * (seen / variance), values - z[0]
    following = a @ covariance @ a.T + (c - d) @ (c - d).T - gain @ pull.T
    x = ca.vertcat(ca.vec(held), doubts)
    step = Step.of(
        x,
        ca.vertcat(seen, first, values),
        ca.vertcat(c, d, fresh),
        x_next=[ca.vec(a @ z + gain @ errors), *(following[i, j] for i, j in upper)],
        y=[variance, errors * (seen / ca.sqrt(variance))],
        x_start=0 * x,
    )
    return ColumnFilter(step, ORDER)

"""Linear filters on arrays. The engine runs them, since importing scipy.signal outlasts a fit."""

import math
from functools import cache, lru_cache

import casadi as ca
import numpy as np

from pyident.engine.columns import ColumnFilter
from pyident.engine.step import Step


class Filter:
    """num/den in ascending powers of q⁻¹, from rest, on each column. It keeps its state."""

    def __init__(self, num: np.ndarray | list[float], den: np.ndarray | list[float]) -> None:
        # Zeros let a few kernels serve all orders.
        size = max(len(num), len(den), 2)
        self._coefficients = np.zeros((2, size + size % 2))
        self._coefficients[0, : len(num)], self._coefficients[1, : len(den)] = num, den
        self._coefficients /= den[0]
        self._state: np.ndarray | None = None

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        matrix, kernel = signals.reshape(len(signals), -1), _kernel(self._coefficients.shape[1])
        _, found, self._state = kernel(
            self._coefficients.ravel(), matrix[:, :0], matrix, self._state
        )
        return found.reshape(signals.shape)


def filtered(
    num: np.ndarray | list[float], den: np.ndarray | list[float], signals: np.ndarray
) -> np.ndarray:
    return Filter(num, den)(signals)


def impulse(length: int) -> np.ndarray:
    return np.eye(1, length)[0]


def radius(den: np.ndarray | list[float]) -> float:
    """The largest magnitude among the roots."""
    if not math.isfinite(sum(den)):
        return np.inf
    if len(den) <= 3:
        b, c, *_ = (*(float(each / den[0]) for each in den[1:]), 0.0, 0.0)
        gap = b * b - 4 * c
        return (abs(b) + math.sqrt(gap)) / 2 if gap >= 0 else math.sqrt(c)
    return _radius(tuple(den))


@lru_cache(maxsize=64)
def _radius(den: tuple[float, ...]) -> float:
    """A solver asks for one polynomial's several times."""
    companion = np.eye(len(den) - 1, k=-1)
    companion[0] = np.divide(den[1:], -den[0])
    return float(np.abs(np.linalg.eigvals(companion)).max())


def stabilised(den: np.ndarray, limit: float) -> np.ndarray:
    """The monic polynomial with its roots mirrored into the unit circle and within `limit`."""
    if radius(den) <= limit:
        return den
    roots = np.roots(den)
    sizes = np.maximum(np.abs(roots), 1e-300)
    return np.poly(roots / sizes * np.minimum(np.minimum(sizes, 1 / sizes), limit)).real


def observer_form(x: ca.SX, u: ca.SX, num: list[ca.SX], den: list[ca.SX]) -> tuple[ca.SX, ca.SX]:
    """One step of num/den, whose first denominator coefficient is taken as 1."""
    size = x.size1()
    b, a = (ca.vcat([*each, ca.SX(size + 1 - len(each), 1)]) for each in (num, den))
    moved = ca.vertcat(x, 0) + b * u
    y = moved[0]
    return ca.densify((moved - a * y)[1:, :]), ca.densify(y)


@cache
def _kernel(size: int) -> ColumnFilter:
    x, u, p = ca.SX.sym("x", size - 1), ca.SX.sym("u"), ca.SX.sym("p", 2 * size)
    coefficients = ca.vertsplit(p)
    x_next, y = observer_form(x, u, coefficients[:size], coefficients[size:])
    return ColumnFilter(Step.of(x, u, p, x_next=x_next, y=y, x_start=0 * x), size - 1)

"""A least-squares problem as the solvers see it, and what they return."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

_HUGE = 1e150
# About a sum of products' own error. With it, Cholesky also takes most singular ones.
_ROUNDING = 2e-14


@dataclass(eq=False, repr=False)
class Factor:
    """A small matrix M with MᵀM = [J r]ᵀ[J r], which stands in for `count` rows of [J r].

    J is the residuals' Jacobian, so ‖M·[d, 1]‖² is the linearised cost of a step d. The rows
    [J r] themselves are a valid, if large, factor.
    """

    matrix: np.ndarray
    count: int

    @property
    def jacobian(self) -> np.ndarray:
        return self.matrix[:, :-1]

    @property
    def residual(self) -> np.ndarray:
        return self.matrix[:, -1]

    @cached_property
    def norms(self) -> np.ndarray:
        """Of the columns of [J r]."""
        return np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix))

    @cached_property
    def cost(self) -> float:
        """The sum of squared residuals; infinite where the run failed."""
        return float(self.residual @ self.residual) if self.norms.max() < _HUGE else np.inf

    def times(self, step: np.ndarray) -> np.ndarray:
        """J·step. This and the methods below stay cheap for many records, as `matrix` does not."""
        return self.jacobian @ step

    def transposed_times(self, change: np.ndarray) -> np.ndarray:
        return change @ self.jacobian

    def with_rows(self, rows: np.ndarray) -> "Factor":
        """With further rows of [J r] that are no observations, such as priors."""
        return Factor(np.vstack([self.matrix, rows]), self.count)

    def without_rows(self, count: int) -> "Factor":
        """As it was before `with_rows` added this many."""
        return Factor(self.matrix[: -count or None], self.count)

    def rescaled(self, scales: np.ndarray) -> "Factor":
        """With each column of J multiplied by its scale."""
        return Factor(self.matrix * np.append(scales, 1.0), self.count)

    @classmethod
    def failed(cls, unknowns: int) -> "Factor":
        return cls(np.full((1, unknowns + 1), np.inf), 0)


def reduce(chunks: Iterable[np.ndarray], columns: int, precise: bool) -> np.ndarray:
    """Fold chunks of rows into one square factor, as they come.

    Summing the products AᵀA is several times faster than QR, but loses half the digits, so
    `precise` QR is for problems that are nearly singular.
    """
    if not precise:
        return root(products(chunks, columns))
    folded: Any = np.zeros((columns, columns))
    with np.errstate(all="ignore"):
        for rows in chunks:
            folded = np.linalg.qr(np.vstack([folded, rows]), mode="r")
            if not np.isfinite(folded).all():
                return np.full((columns, columns), np.inf)
    return folded


@np.errstate(all="ignore")
def products(chunks: Iterable[np.ndarray], columns: int) -> np.ndarray:
    """The sum of AᵀA over the chunks A."""
    gram = np.zeros((columns, columns))
    for rows in chunks:
        gram += rows.T @ rows
        if not math.isfinite(gram[-1, -1]):
            break
    return gram


def root(gram: np.ndarray) -> np.ndarray:
    """A square M with MᵀM = gram, or a stack of such; infinite where gram is not finite."""
    norms = np.sqrt(gram.diagonal(0, -2, -1))[..., None, :]
    if not norms.max() < _HUGE:
        return np.full(gram.shape, np.inf)
    # A column of zeros stands aside as one of its own, so that it does not stop Cholesky.
    divisors = norms + (norms == 0)
    scaled = gram / divisors / divisors.swapaxes(-1, -2)
    np.einsum("...ii->...i", scaled)[:] = 1 + _ROUNDING
    try:
        return np.linalg.cholesky(scaled).swapaxes(-1, -2) * norms
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]).swapaxes(-1, -2) * norms


def _as_it_is(theta: np.ndarray) -> np.ndarray:
    return theta


def _no_gauge(theta: np.ndarray, factor: Factor) -> np.ndarray:
    return np.empty((0, len(theta)))


def _no_walls(theta: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((0, len(theta))), np.empty(0)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Minimise a sum of squares of θ, from `start`, with lower ≤ θ ≤ upper.

    `linearise(θ, precise)` gives the Factor at θ; a failed run gives `Factor.failed`.
    `linear` lists the unknowns in which the residuals are jointly affine.
    `admit(θ)` moves a trial back into the admissible region, such as the stable one.
    `walls(θ, trial)` gives (A, b), with A·d = b on the edges of that region which the trial
    crossed, so that a step can slide along them.
    `gauge(θ, factor)` gives rows C, and a step keeps C·d = 0. They pin directions that change
    the parameters but not the model.
    `floor` is a cost so small that it counts as an exact fit.
    `scale`, where it is finite, stands in for the norm of an unknown's column in the damping.
    """

    linearise: Callable[[np.ndarray, bool], Factor]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    linear: list[int] = field(default_factory=list)
    admit: Callable[[np.ndarray], np.ndarray] = _as_it_is
    gauge: Callable[[np.ndarray, Factor], np.ndarray] = _no_gauge
    floor: float = 0.0
    walls: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] = _no_walls
    scale: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, the factor there, and why it stopped."""

    theta: np.ndarray
    factor: Factor
    converged: bool
    message: str
    iterations: int
    constrained: bool = False  # whether an inequality holds it back

    @property
    def cost(self) -> float:
        return self.factor.cost


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """The scale that makes a Jacobian's columns comparable: 1 for a column of zeros."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows that are not zero, each scaled to length 1."""
    lengths = np.linalg.norm(matrix, axis=1)
    return matrix[lengths > 0] / lengths[lengths > 0, None]

"""From the estimated products back to one filter and one static curve for each input."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pyident.estimate.methods.shared_denominator.layout import Layout


@dataclass(frozen=True)
class Separated:
    """θ with each input's products of rank one, and S with SSᵀ its covariance."""

    theta: np.ndarray
    root: np.ndarray


def separate(layout: Layout, theta: np.ndarray, information: np.ndarray) -> Separated:
    """The nearest θ whose products factor, with distance measured by ‖information·Δθ‖.

    Weighting matters, because some products are known far better than others. Ratios of products
    would divide by coefficients that may well be zero.
    """
    attempts = [
        _Factoring(layout, curves).solve(theta, information) for curves in _starts(layout, theta)
    ]
    return min(attempts, key=lambda each: float(np.linalg.norm(information @ (each.theta - theta))))


def factors(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Filter coefficients (outputs, lags) and a curve of unit length, from one input's products."""
    curve = np.linalg.svd(products.reshape(-1, products.shape[-1]), full_matrices=False)[2][0]
    return products @ curve, curve


def _starts(layout: Layout, theta: np.ndarray) -> list[list[np.ndarray]]:
    """Curves from the products' main direction; and the first basis function alone."""
    main = [factors(theta[layout.products(j)])[1] for j in range(len(layout.widths))]
    return [main, [np.eye(width)[0] for width in layout.widths]]


class _Factoring:
    """θ as a linear function of everything else, for given curves: a variable projection."""

    def __init__(self, layout: Layout, curves: list[np.ndarray]) -> None:
        self._layout, self._first = layout, curves
        self._products = [layout.products(j) for j in range(len(curves))]
        taken = np.concatenate([positions.ravel() for positions in self._products])
        self._others = np.delete(np.eye(layout.size), taken, axis=1)

    def solve(self, theta: np.ndarray, information: np.ndarray) -> Separated:
        def nearest(curves: list[np.ndarray]) -> np.ndarray:
            span = self._span(curves)
            return span @ np.linalg.lstsq(information @ span, information @ theta, rcond=None)[0]

        def distance(turns: np.ndarray) -> np.ndarray:
            return information @ (nearest(self._turned(turns)) - theta)

        turns = np.zeros(sum(width - 1 for width in self._layout.widths))
        if len(turns):
            turns = least_squares(distance, turns, xtol=1e-12, ftol=1e-12, gtol=None).x
        curves = self._turned(turns)
        best = nearest(curves)
        tangent = np.hstack([self._span(curves), self._bends(best, curves)])
        _, strengths, directions = np.linalg.svd(information @ tangent, full_matrices=False)
        return Separated(best, tangent @ directions.T / np.maximum(strengths, 1e-100))

    def _turned(self, turns: np.ndarray) -> list[np.ndarray]:
        """Each curve moved at right angles to its start; its length is the filter's affair."""
        ends = np.cumsum([width - 1 for width in self._layout.widths])[:-1]
        moved = [
            first + turn @ _across(first)
            for first, turn in zip(self._first, np.split(turns, ends), strict=True)
        ]
        return [curve / np.linalg.norm(curve) for curve in moved]

    def _span(self, curves: list[np.ndarray]) -> np.ndarray:
        columns = [
            self._column(positions, curve)
            for products, curve in zip(self._products, curves, strict=True)
            for positions in products.reshape(-1, len(curve))
        ]
        return np.column_stack([self._others, *columns])

    def _bends(self, theta: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
        """How θ moves as each curve changes its shape."""
        columns = [
            self._column(products, np.multiply.outer(theta[products] @ curve, direction))
            for products, curve in zip(self._products, curves, strict=True)
            for direction in _across(curve)
        ]
        return np.reshape(columns, (-1, self._layout.size)).T

    def _column(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        column = np.zeros(self._layout.size)
        column[positions] = values
        return column


def _across(curve: np.ndarray) -> np.ndarray:
    """Rows that span the directions at right angles to a curve."""
    return np.linalg.svd(curve[None, :])[2][1:]

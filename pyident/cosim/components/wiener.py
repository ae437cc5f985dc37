"""The adaptive controller's Wiener model, and the rules that adapt it, as CasADi expressions.

The model says f(y) = l0 + h1·l1 + h2·l2, where l are Laguerre filters of the input and f is
piecewise linear. Each rule offers f, its slopes, h, and the update of its own state.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

FILTERS = 3
_SLOPE_VARIANCE = 100.0
# The dynamics must move far more slowly than the slopes: at 1.0 the loop can be lost.
_FILTER_VARIANCE = 0.01


def laguerre_next(filters: Any, u: Any, pole: float) -> Any:
    following = [pole * filters[0] + np.sqrt(1 - pole**2) * u]
    for i in range(1, FILTERS):
        following.append(pole * filters[i] + filters[i - 1] - pole * following[-1])
    return ca.vertcat(*following)


def zeros_polynomial(h: Any, pole: float) -> list[Any]:
    """The coefficients of z², z and 1 in the linear block's numerator."""
    h1, h2 = h[0], h[1]
    return [
        1 - pole * h1 + pole**2 * h2,
        (1 + pole**2) * h1 - 2 * pole * (1 + h2),
        pole**2 - pole * h1 + h2,
    ]


def minimum_phase(polynomial: list[Any]) -> Any:
    """A quadratic with each root outside the unit circle mirrored inside, and the same sum."""
    b2, b1, b0 = polynomial
    discriminant = b1**2 - 4 * b2 * b0
    conjugate = ca.if_else(b0**2 > b2**2, ca.vertcat(b0, b1, b2), ca.vertcat(b2, b1, b0))

    # With real roots it is (b2·z − q)(q·z − b0)/q, which needs no division by b2.
    root = ca.sqrt(ca.fmax(discriminant, 0))
    q = ca.if_else(discriminant > 0, -(b1 + ca.if_else(b1 < 0, -root, root)) / 2, 1)
    first, second = _stable_factor(b2, -q), _stable_factor(q, -b0)
    middle = first[0] * second[1] + first[1] * second[0]
    real = ca.vertcat(first[0] * second[0], middle, first[1] * second[1]) / q
    return ca.if_else(discriminant > 0, real, conjugate)


def _stable_factor(lead: Any, constant: Any) -> Any:
    kept, mirrored = ca.vertcat(lead, constant), ca.vertcat(constant, lead)
    return ca.if_else(constant**2 > lead**2, mirrored, kept)


def ramps(y: Any, knots: np.ndarray) -> Any:
    """How far y has come through each segment. The two outer segments run on outwards."""
    parts = [y - knot for knot in knots[:-1]]
    parts[1:] = [ca.fmax(part, 0) for part in parts[1:]]
    parts[:-1] = [ca.fmin(part, knots[1] - knots[0]) for part in parts[:-1]]
    return ca.vertcat(*parts)


@dataclass(frozen=True)
class GradientRule:
    """A gradient step on the equation error. Its state is f at each knot, then h."""

    knots: np.ndarray
    step_size: float

    def start(self, slope: float, y: Any) -> Any:
        return ca.vertcat(slope * self.knots, 0, 0)

    def update(self, state: Any, y: Any, filters: Any) -> Any:
        covered = ca.vertcat(1, ramps(y, self.knots) / (self.knots[1] - self.knots[0]), 0)
        hats = covered[:-1] - covered[1:]
        regressor = ca.vertcat(hats, -filters[1:])
        return state - self.step_size * regressor * (ca.dot(state, regressor) - filters[0])

    def estimates(self, state: Any) -> tuple[Any, Any]:
        """The slopes of f, and h."""
        return ca.diff(state[:-2]) / (self.knots[1] - self.knots[0]), state[-2:]


@dataclass(frozen=True)
class RecursiveRule:
    """Least squares with forgetting, on one-sample differences, which remove the offset.

    Its state is the slopes and h, their covariance, and the last sample's y and filters.
    """

    knots: np.ndarray
    forgetting: float
    dead_zone: float
    min_slope: float

    @property
    def _variances(self) -> np.ndarray:
        return np.r_[np.full(len(self.knots) - 1, _SLOPE_VARIANCE), [_FILTER_VARIANCE] * 2]

    def start(self, slope: float, y: Any) -> Any:
        slopes = np.full(len(self.knots) - 1, slope)
        return ca.vertcat(slopes, 0, 0, np.diag(self._variances).ravel(), y, np.zeros(FILTERS))

    def update(self, state: Any, y: Any, filters: Any) -> Any:
        size = len(self._variances)
        offsets = np.cumsum([0, size, size**2, 1, FILTERS]).tolist()
        theta, flat, last_y, last_filters = ca.vertsplit(state, offsets)
        covariance = ca.reshape(flat, size, size)

        moved = filters - last_filters
        regressor = ca.vertcat(ramps(y, self.knots) - ramps(last_y, self.knots), -moved[1:])
        spread = covariance @ regressor
        innovation_variance = self.forgetting + ca.dot(regressor, spread)
        updated = theta - spread * (ca.dot(theta, regressor) - moved[0]) / innovation_variance
        updated = ca.vertcat(ca.fmax(updated[:-2], self.min_slope), updated[-2:])
        covariance -= spread @ spread.T / innovation_variance
        # Forgetting must not inflate the covariance of the segments that y never visits.
        has_room = ca.trace(covariance) / self.forgetting <= self._variances.sum()
        covariance /= ca.if_else(has_room, self.forgetting, 1)

        learned = ca.vertcat(updated, ca.vec(covariance))
        informative = ca.fabs(y - last_y) > self.dead_zone
        return ca.vertcat(ca.if_else(informative, learned, ca.vertcat(theta, flat)), y, filters)

    def estimates(self, state: Any) -> tuple[Any, Any]:
        """The slopes of f, and h."""
        segments = len(self.knots) - 1
        return state[:segments], state[segments : segments + 2]

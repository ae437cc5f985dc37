"""The likelihood of a filter's innovations, in the form that the least-squares solvers take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyident.engine.problem import Factor, reduce
from pyident.engine.step import Step
from pyident.engine.tangents import sensitivities
from pyident.estimate.core.records import ByRecord

_MOST_GAIN = 0.9  # of the cost, which a step of least squares cannot promise to exceed
# Beyond these, the first-order corrections of the standard deviations no longer hold.
_LEAST_FREEDOM, _MOST_BIAS = 3.0, 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood(ByRecord):
    """Its values are the errors of prediction, but it is linearised for Fisher's scoring.

    Each of the `filters` gives a record's innovations, and then their variances.
    The deviance is Σ e²/S + log(weight²·S), over innovations e with variances S. The rows
    [de/√S, e/√S] and [dS/S, 1 − e²/S]/√2 have its gradient and its expected Hessian.
    """

    filters: Sequence[Step]

    @property
    def compiled(self) -> bool:
        return sensitivities(self.filters[0], self._free_in(0)).compiled

    def scores(self, theta: np.ndarray, record: int) -> Iterator[tuple[np.ndarray, float]]:
        """Chunks of one record's rows over all of θ, each with its deviance."""
        p, rows, ny = self.unpack(theta)[0], self.records[record], len(self.weights)
        slopes, first = sensitivities(self.filters[record], self._free_in(record)), 0
        for chunk in slopes.rows(p[self.places[record]], rows):
            e, s = np.hsplit(chunk.reshape(-1, 2 * ny, chunk.shape[1]), 2)
            observed, first = rows[first : first + len(e), -ny:], first + len(e)
            with np.errstate(all="ignore"):
                standard, relative = e / np.sqrt(s[..., -1:]), s / s[..., -1:]
                squares = standard[..., -1] ** 2
                relative[..., -1] = observed - squares
                deviance = np.sum(squares + observed * np.log(s[..., -1] * self.weights**2))
            wide = np.zeros((2 * ny * len(e), self.size + 1))
            both = np.hstack([standard, relative / np.sqrt(2)])
            wide[:, self.columns(record)] = both.reshape(len(wide), -1)
            yield wide, float(deviance)

    def scoring(self, theta: np.ndarray) -> tuple[Factor, float]:
        """The triangular factor of all rows, and the deviance."""
        deviances = []

        def chunks() -> Iterator[np.ndarray]:
            for record in range(len(self.records)):
                for rows, deviance in self.scores(theta, record):
                    deviances.append(deviance)
                    yield rows

        return Factor(reduce(chunks(), self.size + 1, True), self.count), sum(deviances)

    def linearise(self, theta: np.ndarray, precise: bool = False) -> Factor:
        """A cost must be positive, so below the count the deviance goes on as an exponential."""
        factor, deviance = self.scoring(theta)
        if not np.isfinite(factor.cost + deviance):
            return Factor.failed(self.size)
        slope = np.exp(min(deviance / self.count - 1, 0))
        scaled = Factor(factor.matrix * np.sqrt(slope), self.count)
        return with_cost(scaled, max(deviance, self.count) * slope)

    def widening(
        self, theta: np.ndarray, jacobian: np.ndarray, is_variance: np.ndarray, std: np.ndarray
    ) -> np.ndarray:
        """Factors on the standard deviations, since the variances on which they rest are estimates.

        Maximum likelihood finds those too small, as the other unknowns take up some of the noise:
        one step of the restricted likelihood mends that. And they scatter, which calls for
        Student's t with Satterthwaite's degrees of freedom.
        """
        from scipy.special import ndtri, stdtrit  # slow to import

        known = np.isfinite(std) & (std > 0)
        own, variances = np.flatnonzero(known & ~is_variance), np.flatnonzero(known & is_variance)
        factors = np.ones(len(theta))
        if not (len(own) and len(variances)):
            return factors

        def logarithms(rows: np.ndarray) -> np.ndarray:
            """Of the other unknowns' variances, and then of their determinant."""
            _, strengths, directions = np.linalg.svd(rows[:, own] * std[own], full_matrices=False)
            spread = np.sum((directions / strengths[:, None]) ** 2, axis=0)
            return np.append(np.log(spread), -2 * np.log(strengths).sum())

        # Each variance in units of its own standard deviation.
        moved = theta + np.diag(np.where(known, std, 0))[variances]
        here, columns = logarithms(jacobian), jacobian[:, variances] * std[variances]
        slopes = np.array([logarithms(self.scoring(each)[0].jacobian) - here for each in moved])
        covariance = np.linalg.pinv(columns.T @ columns)
        bias = slopes[:, :-1].T @ covariance @ slopes[:, -1] / 2
        scatter = np.sum(slopes[:, :-1] * (covariance @ slopes[:, :-1]), axis=0)
        freedom = np.maximum(2 / np.maximum(scatter, 1e-9), _LEAST_FREEDOM)
        wider = np.exp(np.clip(bias, 0, _MOST_BIAS) / 2) * stdtrit(freedom, 0.975) / ndtri(0.975)
        factors[own] = np.nan_to_num(wider, nan=1.0)
        return factors

    def _free_in(self, record: int) -> list[int]:
        return np.flatnonzero(np.isin(self.places[record], self.free)).tolist()


def with_cost(triangle: Factor, cost: float) -> Factor:
    """The same gradient at this cost. A step that would gain more than all of it is shortened."""
    matrix = triangle.matrix.copy()
    gain = float(matrix[:-1, -1] @ matrix[:-1, -1])
    excess = max(gain / (_MOST_GAIN * cost), 1.0)
    matrix[:, :-1] *= np.sqrt(excess)
    matrix[:, -1] /= np.sqrt(excess)
    matrix[-1, -1] = np.sqrt(cost - gain / excess)
    return Factor(matrix, triangle.count)

"""Variational Bayes for the regression, with or without a limit on the innovations."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pyident._support.errors import RunError
from pyident.engine.filters import radius, stabilised
from pyident.estimate.methods.shared_denominator.regression import Regression

# In scaled units: θ ~ N(0, PRIOR·I), and each noise precision ~ Gamma(_VAGUE, rate _VAGUE).
PRIOR = 1.0
_VAGUE = 1e-6
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 100
_PLAIN_ITERATIONS = 20
_LARGEST_ROOT = 0.9999
_LIMIT = 5.0  # standard deviations of the residuals without a noise model
_OUT_OF_HAND = 1e6  # innovations, in standard deviations of the output


@dataclass(frozen=True)
class Posterior:
    """The unknowns of a `Layout`, and each output's innovation variance, in scaled units."""

    theta: np.ndarray
    variances: np.ndarray
    iterations: int
    converged: bool


def variational_bayes(
    regression: Regression,
    *,
    limited: bool,
    start: np.ndarray | None = None,
    most: int = _MOST_ITERATIONS,
) -> Posterior:
    """Alternate between the innovations, the posterior of θ and that of each noise precision.

    The default start is the fit without a noise model, with C = 1.
    """
    plain = without_noise_model(regression)
    if not regression.layout.nc:
        return plain
    limits = _LIMIT * np.sqrt(plain.variances) if limited else np.full(len(plain.variances), np.inf)
    theta = plain.theta if start is None else start
    return _iterate(regression, theta, plain.variances, limits, most)


def without_noise_model(regression: Regression) -> Posterior:
    layout = regression.layout
    return _iterate(regression, np.zeros(layout.size), np.ones(layout.outputs), None)


def _iterate(
    regression: Regression,
    theta: np.ndarray,
    variances: np.ndarray,
    limits: np.ndarray | None,
    most: int = _MOST_ITERATIONS,
) -> Posterior:
    factors = [equation.factor(np.zeros(len(equation.y))) for equation in regression.equations]
    share, last_move = 1.0, np.zeros_like(theta)
    tried = []
    for iteration in range(1, most + 1):
        if limits is not None:
            factors = factors_at(regression, theta, limits)
        posterior = posterior_factor(regression, factors, variances, PRIOR)
        mean = solve_triangular(posterior[:, :-1], posterior[:, -1])
        previous, variances = variances, _variances(regression, factors, posterior, mean)
        move = mean - theta
        if np.linalg.norm(move) <= _TOLERANCE * np.linalg.norm(mean) and np.allclose(
            variances, previous, rtol=1e-2, atol=0
        ):
            return Posterior(mean, variances, iteration, True)
        tried.append((_misfit(regression, factors, theta), theta, variances))
        if limits is not None and iteration > _PLAIN_ITERATIONS:
            now = Posterior(theta, previous, iteration, False)
            theta = _newton(regression, now, posterior[:, :-1], move)
            continue
        # Strongly coloured noise makes the plain iteration swing from side to side.
        if limits is not None and move @ last_move < -0.7 * (last_move @ last_move):
            share = max(0.1, 0.6 * share)
        theta, last_move = theta + share * move, move
    _, theta, variances = min(tried, key=lambda each: each[0])
    return Posterior(theta, variances, most, False)


def _misfit(regression: Regression, factors: list[np.ndarray], theta: np.ndarray) -> float:
    """The logarithm of the innovations' size. Infinite where C gives no predictor."""
    if _largest_root(regression, theta) >= 1:
        return np.inf
    columns = map(regression.layout.columns, range(len(factors)))
    errors = [
        each[:, :-1] @ theta[at] - each[:, -1] for each, at in zip(factors, columns, strict=True)
    ]
    return sum(float(np.log(e @ e + _VAGUE)) for e in errors)


def _newton(
    regression: Regression, now: Posterior, posterior: np.ndarray, move: np.ndarray
) -> np.ndarray:
    """A step to the same fixed point that allows for how the innovations move with θ.

    The plain iteration circles that point for ever where C has roots near the unit circle, as
    white measurement noise on a slow plant gives it.
    """
    theta = now.theta.copy()
    for positions in regression.layout.noise:
        theta[positions] = stabilised(np.r_[1.0, theta[positions]], _LARGEST_ROOT)[1:]
    if not np.array_equal(theta, now.theta):
        return theta
    step = np.linalg.lstsq(_sandwich(regression, now, posterior, PRIOR), posterior @ move)[0]
    for _ in range(30):
        if _largest_root(regression, theta + step) <= _LARGEST_ROOT:
            break
        step /= 2
    return theta + step


def _largest_root(regression: Regression, theta: np.ndarray) -> float:
    return max(radius([1.0, *c]) for c in theta[regression.layout.noise])


def require_invertible(regression: Regression, theta: np.ndarray) -> None:
    """A last estimate of C with a root outside the unit circle gives no predictor."""
    if not np.isfinite(theta).all() or _largest_root(regression, theta) >= 1:
        raise RunError(
            "The estimator diverged: its noise polynomial C ends with a root outside the unit "
            'circle. Use method="pem", which keeps the roots inside, or fewer noise coefficients.'
        )


def factors_at(regression: Regression, theta: np.ndarray, limits: np.ndarray) -> list[np.ndarray]:
    """Each output's reduced rows, with the innovations that θ implies."""
    factors = []
    for output, equation in enumerate(regression.equations):
        with np.errstate(all="ignore"):
            e = equation.innovations(theta[regression.layout.columns(output)], limits[output])
        if not np.abs(e).max() < _OUT_OF_HAND:
            raise RunError(
                "The estimator diverged: its noise polynomial C got a root outside the unit "
                'circle, and the innovations grew without bound. Use method="alvb", which limits '
                'them, or method="pem", or fewer noise coefficients.'
            )
        factors.append(equation.factor(e))
    return factors


def posterior_factor(
    regression: Regression, factors: list[np.ndarray], variances: np.ndarray, prior: float
) -> np.ndarray:
    """[R, z] with RᵀR the posterior's precision, and R⁻¹z its mean."""
    size = regression.layout.size
    stack = [np.eye(size, size + 1) / np.sqrt(prior)]
    for output, (factor, variance) in enumerate(zip(factors, variances, strict=True)):
        rows = np.zeros((len(factor), size + 1))
        rows[:, [*regression.layout.columns(output), size]] = factor / np.sqrt(variance)
        stack.append(rows)
    return np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))[:size]


def _variances(
    regression: Regression, factors: list[np.ndarray], posterior: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    root = solve_triangular(posterior[:, :-1], np.eye(len(mean)))
    variances = []
    for output, (factor, equation) in enumerate(zip(factors, regression.equations, strict=True)):
        columns = regression.layout.columns(output)
        misfit = np.sum((factor[:, :-1] @ mean[columns] - factor[:, -1]) ** 2)
        uncertainty = np.sum((factor[:, :-1] @ root[columns]) ** 2)
        variances.append((2 * _VAGUE + misfit + uncertainty) / (2 * _VAGUE + equation.count))
    return np.array(variances)


def information(regression: Regression, estimate: Posterior, prior: float) -> np.ndarray:
    """L, where (LᵀL)⁻¹ is the covariance of θ.

    The posterior takes the past innovations as known, though they move with θ. So with a noise
    model the covariance is the sandwich (ΦᵀΨ)⁻¹·ΦᵀΦ·(ΨᵀΦ)⁻¹ of a pseudo-linear regression.
    """
    layout = regression.layout
    factors = factors_at(regression, estimate.theta, np.full(layout.outputs, np.inf))
    posterior = posterior_factor(regression, factors, estimate.variances, prior)[:, :-1]
    return _sandwich(regression, estimate, posterior, prior) if layout.nc else posterior


def _sandwich(
    regression: Regression, estimate: Posterior, posterior: np.ndarray, prior: float
) -> np.ndarray:
    layout = regression.layout
    curvature = np.eye(layout.size) / prior
    for output, equation in enumerate(regression.equations):
        columns = layout.columns(output)
        own = estimate.theta[columns]
        block = equation.curvature(own, equation.innovations(own))
        curvature[np.ix_(columns, columns)] += block / estimate.variances[output]
    return solve_triangular(posterior, curvature, trans="T")

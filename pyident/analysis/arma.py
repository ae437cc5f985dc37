"""ARMA models of a series of residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from pyident.analysis.correlation import autocorrelation, whiteness
from pyident.engine.filters import filtered, stabilised
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import LeastSquares
from pyident.engine.residuals import Residuals, predictor_inputs
from pyident.engine.step import Step
from pyident.models.guesses.regression import lagged, regress
from pyident.models.noise import noise_step

_MOST_SAMPLES = 10_000
_ORDERS = ((0, 1), (1, 1), (1, 2), (2, 2), (3, 3))


@dataclass(frozen=True, eq=False)
class ArmaModel:
    """A series as white noise through C/D, both monic, in ascending powers of q⁻¹.

    `share` is the white noise's variance over the series' own, where it has been fitted.
    """

    c: np.ndarray
    d: np.ndarray
    share: float = 1.0

    @property
    def white(self) -> bool:
        return len(self.c) + len(self.d) == 2

    def innovations(self, series: np.ndarray) -> np.ndarray:
        """NaN where the series has it, and at its start, which has no past to tell it."""
        if self.white:
            return series
        residuals = _residuals([series], len(self.c) - 1, len(self.d) - 1)
        found = residuals.values(np.concatenate([self.c[1:], self.d[1:]]))[0][:, 0]
        found[~np.isfinite(series)] = found[: len(self.d) - 1] = np.nan
        return found


WHITE = ArmaModel(np.ones(1), np.ones(1))


def guess_arma(series: Sequence[np.ndarray], nc: int, nd: int) -> ArmaModel:
    """Hannan and Rissanen: a long autoregression gives the innovations, then least squares."""
    v = _bridged(series)
    order = min(max(20, 2 * (nc + nd)), len(v) // 4)
    if order < nc + nd or not v.any() or not nc + nd:
        return ArmaModel(np.eye(1, nc + 1)[0], np.eye(1, nd + 1)[0])
    e, skip = v, nd
    if nc:
        r = autocorrelation([v], order + 1)
        toeplitz = r[np.abs(np.subtract.outer(range(order), range(order)))]
        weights = np.linalg.solve(toeplitz + 1e-10 * np.eye(order), r[1:])
        e, skip = np.convolve(v, np.append(1.0, -weights))[: len(v)], order
    weights, _ = regress(np.hstack([lagged(e, 1, nc), -lagged(v, 1, nd)])[skip:], v[skip:])
    c, d = np.append(1.0, weights[:nc]), np.append(1.0, weights[nc:])
    return ArmaModel(stabilised(c, 0.98), stabilised(d, 1 - 1 / len(v)))


def fit_arma(series: Sequence[np.ndarray], nc: int, nd: int) -> ArmaModel:
    """The least-squares ARMA model. NaN is a missing sample."""
    series = _shortened(series)
    residuals, first = _residuals(series, nc, nd, free_start=True), guess_arma(series, nc, nd)
    limit = 1 - 1 / max(residuals.count, 2)

    def admit(theta: np.ndarray) -> np.ndarray:
        c, d = (
            stabilised(np.append(1.0, each), limit) for each in np.split(theta[: nc + nd], [nc])
        )
        return np.concatenate([c[1:], d[1:], theta[nc + nd :]])

    start = np.concatenate([first.c[1:], first.d[1:], np.zeros(residuals.size - nc - nd)])
    unbounded = np.full(len(start), np.inf)
    problem = LeastSquares(residuals.linearise, start, -unbounded, unbounded, admit=admit)
    found = levenberg_marquardt(problem, max_iterations=15, tolerance=1e-2)
    c, d = (np.append(1.0, each) for each in np.split(found.theta[: nc + nd], [nc]))
    variance = found.cost / max(residuals.count - len(start) + nc + nd, 1)
    return ArmaModel(c, d, variance / np.nanmean(np.concatenate(series) ** 2))


def best_arma(series: Sequence[np.ndarray]) -> ArmaModel:
    """The colour of a series, with the orders that Schwarz's criterion prefers."""
    series = _shortened(series)
    seen = np.concatenate([each[np.isfinite(each)] for each in series])
    count = len(seen)
    if count < 20 or not seen.any() or _plainly_white(series, count):
        return WHITE
    best, least, misses = WHITE, 0.0, 0
    for nc, nd in _ORDERS:
        colour = fit_arma(series, nc, nd)
        criterion = count * np.log(max(colour.share, 1e-300)) + (nc + nd) * np.log(count)
        misses = 0 if criterion < least else misses + 1
        if not misses:
            best, least = colour, criterion
        elif misses > 1 + best.white:
            break
    return best


def whitened(colour: ArmaModel, signal: np.ndarray) -> np.ndarray:
    """A signal through D/C, from its first value."""
    return filtered(colour.d, colour.c, signal - signal[0])


def _plainly_white(series: Sequence[np.ndarray], count: int) -> bool:
    """Neither all lags together, nor the first, nor a faint drift over all of them, stand out."""
    test = whiteness(series)
    scores = test.values[1:] * np.sqrt(count)
    return test.p_value > 0.05 and abs(scores[0]) < 2.5 and scores.sum() < 2 * np.sqrt(len(scores))


def _shortened(series: Sequence[np.ndarray]) -> list[np.ndarray]:
    heads = [each[: max(_MOST_SAMPLES // len(series), 500)] for each in series]
    return heads[:: max(sum(map(len, heads)) // _MOST_SAMPLES, 1)]


def _bridged(series: Sequence[np.ndarray]) -> np.ndarray:
    v = np.concatenate(_shortened(series))
    return v[np.isfinite(v)]


def _residuals(
    series: Sequence[np.ndarray], nc: int, nd: int, free_start: bool = False
) -> Residuals:
    records = [predictor_inputs(np.empty((len(each), 0)), each[:, None]) for each in series]
    step = _predictor(nc, nd)
    states = range(step.nx if free_start else 0)
    return Residuals(step, records, np.zeros(nc + nd), range(nc + nd), states, np.ones(1))


@lru_cache(maxsize=64)
def _predictor(nc: int, nd: int) -> Step:
    z, p = ca.SX.sym("z", max(nc, nd)), ca.SX.sym("p", nc + nd)
    inputs, coefficients = ca.SX.sym("inputs", 2), ca.vertsplit(p)
    z_next = noise_step(ca.vertsplit(z), inputs[0], inputs[1], coefficients[:nc], coefficients[nc:])
    return Step.of(z, inputs, p, x_next=z_next, y=z[0], x_start=0 * z)

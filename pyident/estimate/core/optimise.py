"""Refining a point: rounds of the solver, between which weights, knots and scales are renewed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import LeastSquares, Solution
from pyident.engine.residuals import Residuals
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.blocks.normalisation import normalised
from pyident.models.parameters import Parameter, Parameters

_MOST_ROUNDS = 6
# In squared standard deviations: tight, but less so where a pass is long and the deviations tiny.
_TOLERANCE, _LOOSEST, _LONG = 1e-6, 1e-2, 10_000
_SAME_NOISE = 0.02
_NORMAL_MAD = 0.6745


def refine(objective: Objective, point: Point, iterations: int, tolerance: float = 1e-2) -> Point:
    """A few steps of Levenberg-Marquardt."""

    def solve(problem: LeastSquares, _: Residuals) -> Solution:
        return levenberg_marquardt(problem, max_iterations=iterations, tolerance=tolerance)

    return _round(objective, point, solve)


def converge(
    objective: Objective, point: Point, *, advance: Callable[..., None] | None = None
) -> Point:
    """To the optimum by the user's solver, and into the stated normalisation."""

    def solve(problem: LeastSquares, residuals: Residuals) -> Solution:
        if objective.options.solver == "ipopt":
            return _by_ipopt(objective, problem, residuals)
        on_step = (lambda *_: advance()) if advance else None
        limit = objective.options.max_iterations
        tolerance = min(_TOLERANCE * max(residuals.count / _LONG, 1) ** 3, _LOOSEST)
        return levenberg_marquardt(
            problem, max_iterations=limit, tolerance=tolerance, on_step=on_step
        )

    point, _ = normalised(objective, point)
    spent = 0
    for round_ in range(_MOST_ROUNDS):
        point = _round(objective, point, solve)
        spent += point.iterations
        if not np.isfinite(point.cost):
            break
        # Knots move twice at most: the optimum for each placing differs a little, without end.
        candidate, moved = normalised(objective, point, place=round_ < 2)
        last = round_ == _MOST_ROUNDS - 1 or (round_ and not point.converged)
        if last or not (moved or _reweighted(objective, point)):
            point = point if moved else candidate
            break
        point = candidate
    return replace(point, iterations=spent)


def _reweighted(objective: Objective, point: Point) -> bool:
    """Whether the weights that the errors now call for would give another optimum."""
    assert point.noise is not None and point.weighted_by is not None
    change = np.log(point.noise / point.weighted_by)
    if objective.options.loss != "squared":
        return bool(np.abs(change).max() > _SAME_NOISE)
    has_priors = len(objective.priors(point.p, len(objective.free))) > 0
    return bool(np.ptp(change) > _SAME_NOISE or (has_priors and np.abs(change).max() > 0.2))


def _round(
    objective: Objective, point: Point, solve: Callable[[LeastSquares, Residuals], Solution]
) -> Point:
    p, noise = objective.admitted(point.p), point.noise
    if noise is None:
        noise = _first_noise(objective, p, point.initial)
    residuals = objective.residuals(p, noise)
    found = solve(objective.problem(residuals, residuals.pack(point.initial)), residuals)
    p, initial = residuals.unpack(found.theta)
    if not np.isfinite(found.cost):
        return Point(p, message=found.message)
    if len(noise) == 1 and objective.options.loss == "squared":
        now = noise * np.sqrt(found.cost / max(residuals.count, 1))
    else:
        now = _noise(objective, residuals, found.theta)
    now = np.maximum(now, objective.records.resolution)
    relative = np.log(now / objective.records.spread)
    cost = float(relative.mean() if objective.focus is None else relative[objective.focus])
    stopped = found.converged, found.message, found.iterations
    return Point(p, initial, now, cost, *stopped, found.factor, noise, found.constrained)


def _first_noise(objective: Objective, p: np.ndarray, initial: list[np.ndarray] | None) -> Any:
    spread = objective.records.spread
    if len(spread) == 1 and objective.options.loss == "squared":
        return 0.1 * spread
    residuals = objective.residuals(p, spread)
    found = _noise(objective, residuals, residuals.pack(initial))
    return np.clip(np.nan_to_num(found, nan=np.inf), 1e-3 * spread, spread)


def _noise(objective: Objective, residuals: Residuals, theta: np.ndarray) -> np.ndarray:
    """Each output's RMS error or, for a robust loss, the scale of the errors' bulk."""
    ny = len(residuals.weights)
    plain = replace(residuals, weights=np.ones(ny), loss="squared")
    errors, noise = plain.values(theta), np.ones(ny)
    with np.errstate(all="ignore"):
        for i in range(ny):
            seen = [
                e[rows[:, i - ny] > 0, i] for e, rows in zip(errors, plain.records, strict=True)
            ]
            sizes = np.abs(np.concatenate(seen))
            if not len(sizes):
                continue
            noise[i] = np.sqrt(np.mean(sizes**2))
            if objective.options.loss != "squared":
                # A coarse sensor at rest can make more than half of the errors vanish.
                noise[i] = max(np.median(sizes) / _NORMAL_MAD, np.quantile(sizes, 0.8) / 3)
    return noise


def _by_ipopt(objective: Objective, problem: LeastSquares, residuals: Residuals) -> Solution:
    from pyident.engine.ipopt import ipopt

    constraints = objective.options.constraints

    def relations(theta: Any) -> Any:
        assert constraints is not None
        return constraints(Symbols(objective, residuals.p, theta))

    limit = objective.options.max_iterations
    return ipopt(problem, relations if constraints else None, max_iterations=limit)


class Symbols:
    """The parameters by any unique ending: entries of a symbolic θ, or numbers where fixed."""

    def __init__(self, objective: Objective, p: np.ndarray, theta: Any) -> None:
        self._entries = dict(zip(objective.network.names, p.tolist(), strict=True))
        for position, i in enumerate(objective.free):
            self._entries[objective.network.names[i]] = theta[position]
        self._names = Parameters(Parameter(name) for name in self._entries)

    def __getitem__(self, name: str) -> Any:
        return self._entries[self._names[name].name]

"""One local optimum, with the outputs weighted by the noise that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyident.analysis.correlation import whiteness
from pyident.engine.problem import Solution
from pyident.estimate.physical.objective import Objective

ITERATIONS = 300
_WEIGHT_ROUNDS, _WEIGHTS_SETTLED = 8, 1.05
_EXACT = 1e-4  # of an output's spread


@dataclass(frozen=True, eq=False)
class Candidate:
    """`errors` are y − ŷ. With `segmented`, they are those of multiple shooting."""

    solution: Solution
    weights: np.ndarray
    errors: np.ndarray
    score: float
    segmented: bool = False

    @property
    def theta(self) -> np.ndarray:
        return self.solution.theta


def refined(
    objective: Objective,
    start: np.ndarray,
    weights: np.ndarray | None = None,
    on_step: Callable[[np.ndarray, float], None] | None = None,
) -> Candidate | None:
    """Minimise, weigh each output by the noise that is left, and again, until that settles."""
    following = objective.first_weights if weights is None else weights
    candidate = None
    for _ in range(_WEIGHT_ROUNDS):
        weights = following
        solution = objective.minimise(start, weights, ITERATIONS, on_step)
        errors = objective.errors(solution.theta) if np.isfinite(solution.cost) else None
        if errors is None:
            break
        rms = objective.rms(errors)
        candidate = Candidate(solution, weights, errors, objective.score(rms))
        start, following = solution.theta, 1 / objective.noise(rms)
        if np.max(following / weights) < _WEIGHTS_SETTLED * np.min(following / weights):
            break
    return candidate


def is_exact(objective: Objective, candidate: Candidate) -> np.ndarray:
    """For each output, whether only the integrator's error is left of it."""
    return objective.rms(candidate.errors) < _EXACT * objective.spread


def leaves_only_noise(objective: Objective, candidate: Candidate | None) -> bool:
    """Whether no other optimum could be really better: each output's errors are white, or nil."""
    if candidate is None or not candidate.solution.converged:
        return False
    outputs = zip(candidate.errors.T, is_exact(objective, candidate), strict=True)
    return all(exact or _is_white(errors[np.isfinite(errors)]) for errors, exact in outputs)


def _is_white(errors: np.ndarray) -> bool:
    is_centred = errors.mean() ** 2 < 10 * errors.var() / len(errors)
    return bool(is_centred and whiteness([errors]).passed)

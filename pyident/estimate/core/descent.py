"""A descent that learns where runs fail, and slides along the edge of that region."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, Solution

_ROUNDS = 3
_MOST_FAILURES = 6  # in a round, at one parameter's edge; each halves the distance to it


@dataclass(eq=False)
class _Edges:
    """For each unknown, the nearest values below and above it at which a run failed.

    Damping alone would creep towards such an edge, one crash after another, and stop there.
    """

    problem: LeastSquares
    runs: Callable[[np.ndarray], bool]
    here: np.ndarray
    lowest: float = np.inf
    blocked: bool = False
    edges: dict[tuple[int, float], list[float]] = field(default_factory=dict)
    _unexplained: np.ndarray | None = None

    def linearise(self, theta: np.ndarray, precise: bool) -> Factor:
        failed = self._unexplained
        # LM's first retreats are tiny, and each would cost another crash or hang.
        if failed is not None and (np.abs(theta - failed) <= np.abs(failed - self.here) / 3).all():
            return Factor.failed(len(theta))
        factor = self.problem.linearise(theta, precise)
        if factor.cost < self.lowest:
            self.lowest, self.here = factor.cost, theta
        elif np.isinf(factor.cost) and np.isfinite(self.lowest):
            self._blame(theta)
        return factor

    def walls(self, theta: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step goes at most halfway to a value that failed."""
        rows, room = np.zeros((len(self.edges), len(theta))), np.zeros(len(self.edges))
        for row, ((at, side), failed) in enumerate(self.edges.items()):
            rows[row, at] = side
            room[row] = abs(failed[-1] - theta[at]) / 2 * (len(failed) < _MOST_FAILURES)
        self.blocked = bool((rows @ (trial - theta) > room).any())
        own, own_room = self.problem.walls(theta, trial)
        return np.vstack([rows, own]), np.append(room, own_room)

    def _blame(self, theta: np.ndarray) -> None:
        """Find one unknown whose move alone makes the run fail."""
        move = theta - self.here
        share = np.abs(move) / np.maximum(np.abs(self.here), 1e-300)
        suspects = [(int(at), float(np.sign(move[at]))) for at in np.argsort(-share) if move[at]]
        for at, side in sorted(suspects, key=lambda each: each not in self.edges):
            alone = np.where(np.arange(len(theta)) == at, theta, self.here)
            if len(suspects) == 1 or not self.runs(alone):
                self.edges.setdefault((at, side), []).append(float(theta[at]))
                return
        self._unexplained = theta


def descend(problem: LeastSquares, runs: Callable[[np.ndarray], bool], **options: Any) -> Solution:
    """Levenberg-Marquardt, where `runs(θ)` tells whether the plant survives θ.

    An edge may move with the other unknowns, so one that holds the result back is tried afresh.
    """
    start, before = problem.start, np.inf
    for _ in range(_ROUNDS):
        edges = _Edges(problem, runs, start)
        guarded = replace(problem, start=start, linearise=edges.linearise, walls=edges.walls)
        found = levenberg_marquardt(guarded, **options)
        if not edges.blocked:
            return found
        if found.cost > 0.99 * before:
            break
        start, before = found.theta, found.cost
    return replace(found, converged=False, message="a better fit lies where the plant's runs fail")

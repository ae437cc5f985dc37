"""The cost of a calibration over all its recordings, as the solvers and the search see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident.engine.ipopt import ipopt
from pyident.engine.problem import Factor, LeastSquares, Solution, reduce
from pyident.estimate.core import interruption
from pyident.estimate.physical.descent import descend
from pyident.estimate.physical.routes import RunRoute, TwinRoute
from pyident.estimate.physical.unknowns import Unknowns
from pyident.models.parameters import resolve

# Of an output's spread. Below it, what is left is the integrator's error and not noise.
_LEAST_NOISE = 1e-6


@dataclass
class Tally:
    """Trial points so far, how many gave no result, and the best for each set of weights."""

    trials: int = 0
    rejected: int = 0
    best: dict[bytes, tuple[float, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Objective:
    """`known_noise` has each output's standard deviation, or NaN where it is to be estimated."""

    route: TwinRoute | RunRoute
    unknowns: Unknowns
    known_noise: np.ndarray
    constraints: Callable[[Any], Any] | None = None
    solver: str = "lm"
    tally: Tally = field(default_factory=Tally)

    @cached_property
    def measured(self) -> np.ndarray:
        return np.vstack([record.y_matrix for record in self.route.records])

    @cached_property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.measured).sum(axis=0)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each output's standard deviation, or its size where it hardly moves."""
        size = np.nanmax(np.abs(self.measured), axis=0)
        spread = np.maximum(np.nanstd(self.measured, axis=0), 1e-4 * size)
        return np.where(spread > 0, spread, 1.0)

    @property
    def first_weights(self) -> np.ndarray:
        return 1 / (self.spread if np.isnan(self.known_noise).any() else self.known_noise)

    def errors(self, theta: np.ndarray) -> np.ndarray | None:
        """y − ŷ of all recordings in a row, with NaN for a missing sample. None if a run fails."""
        interruption.check()
        runs = self.route.simulate(self.unknowns.values(theta))
        return None if runs is None else self.measured - np.vstack(runs)

    def rms(self, errors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(np.nansum(errors**2, axis=0) / self.counts)

    def noise(self, rms: np.ndarray) -> np.ndarray:
        estimate = np.maximum(rms, _LEAST_NOISE * self.spread)
        return np.where(np.isnan(self.known_noise), estimate, self.known_noise)

    def score(self, rms: np.ndarray) -> float:
        """Twice the negative log-likelihood, but for a constant. It needs no weights."""
        noise = self.noise(rms)
        with np.errstate(all="ignore"):
            score = self.counts @ (2 * np.log(noise) + (rms / noise) ** 2)
        return float(score) if np.isfinite(score) else np.inf

    def linearise(self, theta: np.ndarray, weights: np.ndarray, precise: bool = True) -> Factor:
        interruption.check()
        unknowns, size = self.unknowns, len(theta)
        values, width = unknowns.values(theta), len(unknowns.names) + 1
        parts = [
            reduce(self.route.rows(values, weights, at), width, precise)
            for at in range(len(values))
        ]
        matrix = np.zeros((len(parts), len(parts[0]), size + 1))
        for rows, part, places in zip(matrix, parts, unknowns.places, strict=True):
            rows[:, [*places, size]] = part
        with np.errstate(all="ignore"):
            matrix[:, :, :size] *= unknowns.stretch(theta)
        return Factor(matrix.reshape(-1, size + 1), int(self.counts.sum()))

    def minimise(
        self,
        start: np.ndarray,
        weights: np.ndarray,
        iterations: int,
        on_step: Callable[[np.ndarray, float], None] | None = None,
    ) -> Solution:
        lowest = np.inf
        # LM never moves uphill, so it needs no differences at a point that fits worse.
        is_thrifty = self.solver == "lm" and isinstance(self.route, RunRoute)

        def linearise(theta: np.ndarray, precise: bool) -> Factor:
            nonlocal lowest
            factor = self._cost_alone(theta, weights) if is_thrifty else None
            if factor is None or factor.cost <= lowest * (1 + 1e-9):
                factor = self.linearise(theta, weights, precise)
            self.tally.trials += 1
            self.tally.rejected += not np.isfinite(factor.cost)
            lowest = min(lowest, factor.cost)
            if factor.cost < self.tally.best.get(weights.tobytes(), (np.inf,))[0]:
                self.tally.best[weights.tobytes()] = factor.cost, theta
            return factor

        floor = float(self.counts @ (0.1 * _LEAST_NOISE * self.spread * weights) ** 2)
        problem = LeastSquares(linearise, start, *self.unknowns.box, floor=floor)
        if self.solver == "ipopt":
            return ipopt(problem, self.constraints and self.relations, max_iterations=iterations)
        return descend(
            problem,
            lambda theta: self.errors(theta) is not None,
            max_iterations=iterations,
            tolerance=1e-3 if is_thrifty else 1e-6,
            on_step=on_step,
        )

    def relations(self, theta: Any) -> Any:
        """The user's constraints, on a symbolic θ."""
        assert self.constraints
        logarithmic, entries = self.unknowns.logarithmic, ca.vertsplit(theta)
        natural = [ca.exp(x) if log else x for x, log in zip(entries, logarithmic, strict=True)]
        return self.constraints(_Symbols(zip(self.unknowns.labels, natural, strict=True)))

    def _cost_alone(self, theta: np.ndarray, weights: np.ndarray) -> Factor:
        errors = self.errors(theta)
        if errors is None:
            return Factor.failed(len(theta))
        length = np.sqrt(self.counts @ (self.rms(errors) * weights) ** 2)
        return Factor(np.append(np.zeros(len(theta)), length)[None, :], int(self.counts.sum()))


class _Symbols(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        return self[resolve(name, self)]

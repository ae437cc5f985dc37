"""The one weighted least-squares problem, as the solvers take it, and its covariance."""

from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from pyident.analysis.disturbance import Errors
from pyident.analysis.disturbance_choice import colour_left
from pyident.analysis.uncertainty import Uncertainty, uncertainty, uncertainty_at
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, Solution
from pyident.engine.residuals import Residuals
from pyident.estimate.core.descent import descend
from pyident.estimate.core.estimable import Estimable, Estimate, plain_errors
from pyident.estimate.core.monitor import Monitor, check
from pyident.estimate.core.whitened import all_rows
from pyident.models.parameters import Parameter, Parameters

_NORMAL_MAD = 0.6745
# In squared standard deviations. Differences are too coarse for a tighter one.
_TOLERANCE_OF_DIFFERENCES = 1e-3
# Beyond so many unknowns, those of single recordings are taken as known.
_MOST_SLOPES = 60


@dataclass(frozen=True, eq=False)
class Objective:
    """Its θ holds the free entries of p, and then the initial states that are estimated."""

    estimable: Estimable
    residuals: Residuals
    noise: np.ndarray
    monitor: Monitor = field(default_factory=Monitor)

    @classmethod
    def at(
        cls, estimable: Estimable, estimate: Estimate, monitor: Monitor | None = None
    ) -> "Objective":
        """Weighted by the estimate's noise, or by a first guess of it."""
        p, noise, spread = estimable.admitted(estimate.p), estimate.noise, estimable.spread
        if noise is None:
            noise = 0.1 * spread
            if len(spread) > 1 or estimable.options.loss != "squared":
                rms = error_sizes(estimable, estimable.errors(Estimate(p, estimate.initial)))
                noise = np.clip(np.nan_to_num(rms, nan=np.inf), 1e-3 * spread, spread)
            noise = np.where(np.isnan(known := _known_noise(estimable)), noise, known)
        return cls(estimable, estimable.residuals(p, noise), noise, monitor or Monitor())

    def problem(self, theta: np.ndarray, thrifty: bool = False) -> LeastSquares:
        """With `thrifty`, a point that fits worse than an earlier one gets no Jacobian."""
        estimable, residuals, monitor = self.estimable, self.residuals, self.monitor
        free, size, lowest = estimable.free, residuals.size, np.inf
        priors, mean = estimable.priors(residuals.p, size), estimable.prior_mean(size)
        pull = 0.0 if mean is None else priors @ mean
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[: len(free)], upper[: len(free)] = (e[free] for e in estimable.bounds(residuals.p))

        def linearise(theta: np.ndarray, precise: bool) -> Factor:
            nonlocal lowest
            check()
            cost = self._cost(theta) if thrifty else 0.0
            if cost <= lowest * (1 + 1e-9) and cost < np.inf:
                factor = residuals.linearise(theta, precise)
            else:
                factor = Factor(np.append(np.zeros(size), np.sqrt(cost))[None], residuals.count)
            cost = factor.cost
            monitor.trials += 1
            monitor.rejected += cost == np.inf
            if cost < lowest:
                lowest, monitor.latest = cost, residuals.unpack(theta)[0]
            return (
                factor.with_rows(np.column_stack([priors, priors @ theta - pull]))
                if len(priors)
                else factor
            )

        def admit(theta: np.ndarray) -> np.ndarray:
            p = residuals.unpack(theta)[0]
            for poles in estimable.poles:
                poles.pull_inside(p)
            return np.concatenate([p[free], theta[len(free) :]])

        def walls(theta: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            p, beyond = residuals.unpack(theta)[0], residuals.unpack(trial)[0]
            crossed = [e.limit_row(p) for e in estimable.poles if e.radius(beyond) > e.limit]
            rows = estimable.in_theta([gradient for gradient, _ in crossed], size)
            return rows, np.array([room for _, room in crossed])

        def gauge(theta: np.ndarray, factor: Factor) -> np.ndarray:
            return estimable.gauge(residuals.unpack(theta)[0], factor)

        floor = residuals.count * float(np.mean((estimable.resolution * residuals.weights) ** 2))
        # A move of one unit is taken to change the outputs by their spread.
        effect = np.sqrt(residuals.count * np.mean((estimable.spread * residuals.weights) ** 2))
        units = estimable.damping_units(residuals.p, size)
        scale = None if units is None else effect / units
        return LeastSquares(
            linearise, theta, lower, upper, self.linear(), admit, gauge, floor, walls, scale
        )

    def linear(self) -> list[int]:
        return self.estimable.linear(self.residuals)

    def minimise(
        self,
        initial: list[np.ndarray] | None,
        iterations: int,
        tolerance: float,
        solver: str = "lm",
    ) -> Estimate:
        """One call of a solver, with the weights as they are."""
        estimable, constraints = self.estimable, self.estimable.options.constraints
        start = self.residuals.pack(initial)
        scale = _Logarithms(np.flatnonzero(estimable.logarithmic[estimable.free]), start)
        problem = scale.applied(self.problem(start, solver == "lm" and not estimable.exact))
        options: dict[str, Any] = {
            "max_iterations": iterations,
            "tolerance": max(tolerance, estimable.tolerance)
            if estimable.exact
            else max(tolerance, _TOLERANCE_OF_DIFFERENCES),
            "on_step": lambda *_: self.monitor.advance(),
        }

        def relations(theta: Any) -> Any:
            assert constraints is not None
            return constraints(Symbols(estimable, self.residuals.p, scale.symbolic(theta)))

        if solver == "ipopt":
            from pyident.engine.ipopt import ipopt

            found = ipopt(problem, relations if constraints else None, max_iterations=iterations)
        elif estimable.may_fail:
            found = descend(problem, lambda z: self._cost(scale.natural(z)) < np.inf, **options)
        else:
            found = levenberg_marquardt(problem, **options)
        estimate = self._estimate(scale.undone(found))
        return estimable.concluded(estimate) if np.isfinite(estimate.cost) else estimate

    def _cost(self, theta: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            cost = sum(float(np.sum(each**2)) for each in self.residuals.values(theta))
        return np.inf if np.isnan(cost) else cost

    def _estimate(self, found: Solution) -> Estimate:
        estimable, residuals = self.estimable, self.residuals
        p, initial = residuals.unpack(found.theta)
        if not np.isfinite(found.cost):
            return Estimate(p, message=found.message)
        if estimable.logarithmic.any():  # whose rounding may pass a bound
            p = np.clip(p, *estimable.bounds(p))
        plain = estimable.options.loss == "squared" and estimable.prior_mean(residuals.size) is None
        if len(self.noise) == 1 and plain:
            rms = self.noise * np.sqrt(found.cost / max(residuals.count, 1))
        else:
            rms = error_sizes(estimable, plain_errors(residuals, found.theta))
        known, least = _known_noise(estimable), 10 * estimable.resolution
        noise = np.where(np.isnan(known), np.maximum(rms, least), known)
        with np.errstate(over="ignore"):
            costs = np.log(noise / estimable.spread) + np.nan_to_num(((rms / known) ** 2 - 1) / 2)
        shares = estimable.records.counts / max(estimable.records.counts.sum(), 1)
        cost = float(shares @ costs if estimable.focus is None else costs[estimable.focus])
        stopped = found.converged, found.message, found.iterations
        return Estimate(
            p, initial, noise, cost, *stopped, found.factor, self.noise, found.constrained, rms
        )


@np.errstate(all="ignore")
def error_sizes(estimable: Estimable, errors: list[np.ndarray]) -> np.ndarray:
    """Each output's RMS error or, for a robust loss, the scale of the errors' bulk."""
    found = np.ones(errors[0].shape[1])
    for i, column in enumerate(np.abs(np.concatenate(errors)).T):
        if not len(sizes := column[~np.isnan(column)]):
            continue
        found[i] = np.sqrt(np.mean(sizes**2))
        if estimable.options.loss != "squared":
            # A coarse sensor at rest can make more than half of the errors vanish.
            found[i] = max(np.median(sizes) / _NORMAL_MAD, np.quantile(sizes, 0.8) / 3)
    return found


def errors_of(
    estimable: Estimable, estimate: Estimate, slopes: bool = False, most: int | None = None
) -> list[Errors]:
    """Each output's free-run errors; of the first `most` samples of each record, if given."""
    residuals = estimable.free_run_residuals(estimate.p)
    theta, ny = residuals.pack(estimate.initial), len(estimable.spread)
    measured = np.concatenate([part.y_matrix[:most] for part in estimable.records.parts])
    firsts = np.cumsum([0, *(len(rows[:most]) for rows in residuals.records)])
    if not slopes:
        values = np.concatenate([each[:most] for each in plain_errors(residuals, theta)])
        whole = np.concatenate([np.empty((*values.shape, 0)), values[:, :, None]], axis=2)
    else:
        width = residuals.size if residuals.size <= _MOST_SLOPES else len(residuals.free)
        whole = np.zeros((len(measured), ny, width + 1))
        for record, rows in enumerate(residuals.records):
            own, columns = all_rows(residuals, theta, record, most), residuals.columns(record)
            own[:, :, -1] = np.where(
                rows[:most, -ny:] > 0, np.nan_to_num(own[:, :, -1], nan=np.inf), np.nan
            )
            kept = [at for at, column in enumerate(columns[:-1]) if column < width]
            places = [*(columns[at] for at in kept), width]
            whole[firsts[record] : firsts[record + 1], :, places] = own[:, :, [*kept, -1]]
    return [
        Errors(whole[:, i, -1], measured[:, i], whole[:, i, :-1], firsts[:-1]) for i in range(ny)
    ]


def _known_noise(estimable: Estimable) -> np.ndarray:
    known = estimable.options.noise_std
    return np.array([known.get(name, np.nan) for name in estimable.records.first.outputs])


def uncertainty_of(estimable: Estimable, estimate: Estimate) -> Uncertainty:
    """Over θ, in the stated normalisation."""
    if (own := estimable.uncertainty(estimate)) is not None:
        return own
    p, factor, tolerance = estimate.p, estimate.factor, estimable.rank_tolerance
    noise = estimate.noise if factor is None else estimate.weighted_by
    residuals = estimable.residuals(p, estimable.spread if noise is None else noise)
    size = residuals.size if estimate.segmented is None else len(estimable.free)
    priors = estimable.priors(p, size)
    if factor is None:
        factor = residuals.linearise(residuals.pack(estimate.initial))
    elif estimate.segmented is None:
        factor = factor.without_rows(len(priors))
    left = []
    if estimate.segmented is None and not all(each.colour.white for each in estimable.disturbances):
        pairs = zip(errors_of(estimable, estimate, True), estimable.disturbances, strict=True)
        left = [colour_left(*pair) for pair in pairs]

    def under(gauge: np.ndarray) -> Uncertainty:
        if estimate.segmented is not None:
            errors = [each * residuals.weights for each in estimate.segmented]
            return uncertainty(factor.jacobian, errors, None, gauge=gauge, tolerance=tolerance)
        theta = residuals.pack(estimate.initial)
        return uncertainty_at(
            residuals, theta, factor, gauge=gauge, priors=priors, tolerance=tolerance, left=left
        )

    found = under(gauge := estimable.normalisation(p, factor))
    met = np.zeros(size, dtype=bool)
    met[[estimable.free.index(i) for i in bounds_met(estimable, p)]] = True
    if not (stuck := met & found.undetermined).any():
        return found
    # One that its bound holds cannot take the others along.
    held = under(np.vstack([gauge, np.eye(size)[stuck]]))
    return replace(
        found,
        covariance=held.covariance,
        undetermined=held.undetermined | stuck,
        inflation=held.inflation,
    )


def bounds_met(estimable: Estimable, p: np.ndarray) -> dict[int, str]:
    """The free parameters that sit on a bound, and on which. IPOPT stops a little inside."""
    lower, upper = estimable.bounds(p)
    span = np.where(np.isfinite(lower) & np.isfinite(upper), upper - lower, 0.0)
    near = (1e-6 * np.abs(p) + 1e-9 * span + 1e-12) * (
        1 if estimable.options.solver == "lm" else 30
    )
    sides = (("lower", lower), ("upper", upper))
    return {i: side for i in estimable.free for side, at in sides if abs(p[i] - at[i]) <= near[i]}


class Symbols:
    """The parameters by any unique ending: entries of a symbolic θ, or numbers where fixed."""

    def __init__(self, estimable: Estimable, p: np.ndarray, theta: Any) -> None:
        self._entries = dict(zip(estimable.names, p.tolist(), strict=True))
        for position, i in enumerate(estimable.free):
            self._entries[estimable.names[i]] = theta[position]
        self._names = Parameters(Parameter(name) for name in self._entries)

    def __getitem__(self, name: str) -> Any:
        return self._entries[self._names[name].name]


@dataclass(frozen=True, eq=False)
class _Logarithms:
    """A change of the solver's unknowns to z, which holds the logarithms of θ `at` some places."""

    at: np.ndarray
    start: np.ndarray

    def applied(self, problem: LeastSquares) -> LeastSquares:
        if not len(self.at):
            return problem

        def linearise(z: np.ndarray, precise: bool) -> Factor:
            theta = np.clip(self.natural(z), problem.lower, problem.upper)
            return self._stretched(problem.linearise(theta, precise), z, 1)

        def admit(z: np.ndarray) -> np.ndarray:
            theta = self.natural(z)
            return np.where((admitted := problem.admit(theta)) == theta, z, self._z(admitted))

        def gauge(z: np.ndarray, factor: Factor) -> np.ndarray:
            return problem.gauge(self.natural(z), self._stretched(factor, z, -1)) * self._slopes(z)

        def walls(z: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows, room = problem.walls(self.natural(z), self.natural(trial))
            return rows * self._slopes(z), room

        start, lower, upper = map(self._z, (problem.start, problem.lower, problem.upper))
        return LeastSquares(linearise, start, lower, upper, [], admit, gauge, problem.floor, walls)

    def undone(self, found: Solution) -> Solution:
        if not len(self.at):
            return found
        factor = self._stretched(found.factor, found.theta, -1)
        return replace(found, theta=self.natural(found.theta), factor=factor)

    def natural(self, z: np.ndarray) -> np.ndarray:
        theta = z.copy()
        theta[self.at] = np.exp(np.minimum(z[self.at], 700.0))
        # The start comes back exactly, so that its runs need not be made again.
        return np.where(z == self._z(self.start), self.start, theta)

    def symbolic(self, z: Any) -> list[Any]:
        return [ca.exp(each) if i in self.at else each for i, each in enumerate(ca.vertsplit(z))]

    def _z(self, theta: np.ndarray) -> np.ndarray:
        z = theta.copy()
        z[self.at] = np.log(theta[self.at])
        return z

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        slopes = np.ones(len(z))
        slopes[self.at] = self.natural(z)[self.at]
        return slopes

    @np.errstate(all="ignore")
    def _stretched(self, factor: Factor, z: np.ndarray, power: int) -> Factor:
        return factor.rescaled(self._slopes(z) ** power)

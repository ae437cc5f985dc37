"""Levenberg-Marquardt with bounds, and variable projection for the linear unknowns."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyident.engine.arrow import ArrowFactor
from pyident.engine.problem import Factor, LeastSquares, Solution, column_norms, unit_rows

_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-20
_MOST_DAMPING = 1e10
_LINEAR_DAMPING = 1e-13
_GAUGE_WEIGHT = 1e4
_NEARLY_SINGULAR = 3e-7
_ROUNDING = 1e-13
# From this many unknowns on, an SVD costs far more than other ways to solve.
_WIDE = 20
# With this much damping, the normal equations keep enough digits for a step.
_WELL_DAMPED = 1e-10
# A stall: this many accepted steps that together gain less than this many times the tolerance.
_STALLS = ((3, 10.0), (8, 1e4))


def levenberg_marquardt(
    problem: LeastSquares,
    *,
    max_iterations: int = 200,
    tolerance: float = 1e-6,
    on_step: Callable[[np.ndarray, float], None] | None = None,
) -> Solution:
    """Minimise the problem's cost. `on_step(θ, cost)` sees every accepted point.

    It has converged when a full Gauss-Newton step would gain less than `tolerance` times one
    residual's variance, which puts θ within √tolerance standard deviations of the optimum.
    Columns are scaled by their norms, so the units of θ do not matter.
    """
    here = _Point(problem, np.clip(problem.start, problem.lower, problem.upper))
    if not np.isfinite(here.cost):
        return here.solution(False, "the model gives no finite output at its starting values", 0)
    here = here.projected(np.inf)
    damping, growth = _FIRST_DAMPING, 2.0
    costs = [here.cost]

    for iteration in range(max_iterations):
        negligible = here.cost * max(tolerance / max(here.factor.count, 1), _ROUNDING)
        step, expected = here.step(damping)
        if here.cost <= problem.floor or (
            expected <= negligible and here.attainable_gain() <= negligible
        ):
            return here.solution(True, "no step would improve the fit", iteration)
        if any(
            len(costs) > steps
            and costs[-1 - steps] - here.cost < min(gain * negligible, here.cost / 100)
            for steps, gain in _STALLS
        ):
            return here.solution(True, "the fit has stopped improving", iteration)

        while True:
            trial = here.moved(step).projected(here.cost)
            if trial.cost < here.cost:
                break
            damping, growth = damping * growth, growth * 2
            # At a corner of the cost, or at rounding level, the linear model promises in vain.
            if damping > _MOST_DAMPING or 0 < expected <= negligible:
                worked = bool(np.isfinite(trial.cost))
                why = "no nearby point fits better" if worked else "every nearby trial failed"
                return here.solution(worked, why, iteration)
            step, expected = here.step(damping)

        agreement = min((here.cost - trial.cost) / max(expected, negligible), 1.0)
        shrink = max(0.1, 1 - (2 * agreement - 1) ** 3)
        damping, growth = max(damping * shrink, _LEAST_DAMPING), 2.0
        here = trial
        costs.append(here.cost)
        if on_step:
            on_step(here.theta, here.cost)
    message = f"it was still improving after {max_iterations} iterations"
    return here.solution(False, message, max_iterations)


class _Point:
    """The problem linearised at one θ."""

    def __init__(
        self, problem: LeastSquares, theta: np.ndarray, before: "_Point | None" = None
    ) -> None:
        self.problem, self.theta = problem, theta
        self.precise: bool = before.precise if before else False
        self.factor: Factor = problem.linearise(theta, self.precise)
        self.cost = self.factor.cost
        self._before = before.norms if before else 0.0

    @cached_property
    def norms(self) -> np.ndarray:
        """Remembering larger norms keeps a parameter whose effect fades from running away."""
        return np.maximum(self.factor.norms[:-1], 0.5 * self._before)

    @cached_property
    def _scaled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns' scales, the gauge's rows in those, and which unknowns can move."""
        problem = self.problem
        scale = np.where(self.norms > 0, self.norms, 1.0)
        if problem.scale is not None:
            scale = np.where(np.isfinite(problem.scale), problem.scale, scale)
        gauge = problem.gauge(self.theta, self.factor)
        gauge = unit_rows(gauge / scale) if len(gauge) else gauge
        return scale, gauge, (problem.lower < problem.upper) & (self.factor.norms[:-1] > 0)

    def moved(self, step: np.ndarray) -> "_Point":
        problem = self.problem
        theta = problem.admit(self.theta + step).clip(problem.lower, problem.upper)
        return _Point(problem, theta, self)

    def projected(self, to_beat: float) -> "_Point":
        """Variable projection: the same point with its linear unknowns at their optimum.

        The factor tells that optimum's cost exactly. Another pass is spent on moving there
        only when the trial would then be accepted, and the move is a real part of its gain.
        """
        if not (self.problem.linear and np.isfinite(self.cost)):
            return self
        linear = np.zeros(len(self.theta), dtype=bool)
        linear[self.problem.linear] = True
        step, gain = self._solve(np.full(len(linear), _LINEAR_DAMPING), linear)
        whole_gain = min(to_beat, 1.1 * self.cost) - (self.cost - gain)
        if whole_gain <= 0 or gain < 0.2 * whole_gain:
            return self
        return min(self, self.moved(step), key=lambda point: point.cost)

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """The damped step and its expected gain. Linear unknowns follow the others undamped."""
        dampings = np.full(len(self.theta), damping)
        if damping < 1:
            dampings[self.problem.linear] = min(damping, _LINEAR_DAMPING)
        step, gain = self._solve(dampings)
        walls, room = self.problem.walls(self.theta, self.theta + step)
        if len(walls) and (crossed := walls @ step > room).any():
            step, gain = self._solve(dampings, along=(walls[crossed], room[crossed]))
        return step, gain

    def attainable_gain(self) -> float:
        """What a Gauss-Newton step would gain."""
        return self._solve(np.full(len(self.theta), _LEAST_DAMPING))[1]

    def _solve(
        self,
        dampings: np.ndarray,
        among: np.ndarray | None = None,
        along: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, float]:
        """The best bounded step, and its gain."""
        scale, _, moving = self._scaled
        moving, factor = moving if among is None else moving & among, self.factor
        step = np.zeros(len(self.theta))
        if isinstance(factor, ArrowFactor) and self._loose(factor.shared, along):
            common, gains = factor.eliminated(np.where(moving, scale, np.inf), dampings)
            self._fill(step, common, moving[: factor.shared].nonzero()[0], dampings, along)
            step[factor.shared :] = gains @ np.append(step[: factor.shared], 1.0)
        else:
            self._fill(step, factor, moving.nonzero()[0], dampings, along)
        change = factor.times(step)
        return step, -float(change @ (2 * factor.residual + change))

    def _loose(self, first: int, along: tuple[np.ndarray, np.ndarray] | None) -> bool:
        """Whether no bound, gauge or wall holds the unknowns from `first` on."""
        box = self.problem.lower[first:], self.problem.upper[first:]
        rows = self._scaled[1], *(along or ())[:1]
        return not (np.isfinite(box).any() or any(each[:, first:].any() for each in rows))

    def _fill(
        self,
        step: np.ndarray,
        factor: Factor,
        moving: np.ndarray,
        dampings: np.ndarray,
        along: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        """Set the entries `moving` of the step, and notice when QR is needed from here on."""
        if not len(moving):
            return
        size, (scale, gauge, _) = math.sqrt(self.cost) or 1.0, self._scaled
        scale, dampings, wanted = scale[moving], dampings[moving], factor.residual / -size
        jacobian, unit = factor.matrix[:, moving] / scale, size / scale
        held, at = gauge[:, moving], np.zeros(len(gauge))
        if along is not None:
            walls = along[0][:, moving] * unit
            lengths = column_norms(walls.T)
            held = np.vstack([held, walls / lengths[:, None]])
            at = np.concatenate([at, along[1] / lengths])

        def stacked() -> tuple[np.ndarray, np.ndarray]:
            matrix = np.concatenate([jacobian, _GAUGE_WEIGHT * held, np.diag(np.sqrt(dampings))])
            return matrix, np.concatenate([wanted, _GAUGE_WEIGHT * at, np.zeros(len(moving))])

        # A factor that came from products has lost the digits that normal equations would lose.
        coarse = not self.precise and self.problem.scale is None
        if dampings.min() >= (_LINEAR_DAMPING if coarse else _WELL_DAMPED):
            scaled = _by_normal_equations(jacobian, wanted, dampings, held, at)
        else:
            scaled, weakest = _least_squares(*stacked())
            self.precise |= weakest < _NEARLY_SINGULAR

        low = (self.problem.lower - self.theta)[moving] / unit
        high = (self.problem.upper - self.theta)[moving] / unit
        if ((scaled < low) | (scaled > high)).any():
            scaled = _bounded(*stacked(), low, high)
        step[moving] = scaled * unit

    def solution(self, converged: bool, message: str, iterations: int) -> Solution:
        return Solution(self.theta, self.factor, converged, message, iterations)


def _by_normal_equations(
    jacobian: np.ndarray, wanted: np.ndarray, dampings: np.ndarray, held: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The heavy rows held·d = at get multipliers, since their squares would drown the rest."""
    count, size = len(dampings), len(dampings) + len(held)
    system = np.zeros((size, size))
    system[:count, :count] = jacobian.T @ jacobian
    system[count:, :count], system[:count, count:] = held, held.T
    system.reshape(-1)[:: size + 1] += np.concatenate(
        [dampings, [-(_GAUGE_WEIGHT**-2)] * len(held)]
    )
    return np.linalg.solve(system, np.concatenate([wanted @ jacobian, at]))[:count]


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """For a matrix of full rank: the solution, and about its smallest singular value."""
    if matrix.shape[1] < _WIDE:
        solution, _, _, singular = np.linalg.lstsq(matrix, target, rcond=1e-16)
        return solution, float(singular[-1]) if len(singular) else 1.0
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, target]), mode="r"))
    inverse = np.linalg.inv(triangle[: matrix.shape[1], :-1])
    return inverse @ triangle[: len(inverse), -1], 1 / float(np.linalg.norm(inverse))


def _bounded(
    matrix: np.ndarray, target: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Least squares in a box around 0, by an active set that never leaves the box."""
    x = np.zeros(len(low))
    slope = matrix.T @ target
    held = ((low >= 0) & (slope <= 0)) | ((high <= 0) & (slope >= 0))
    released = np.zeros(len(x), dtype=bool)
    for _ in range(3 * len(x) + 1):
        move = np.zeros(len(x))
        move[~held] = _least_squares(matrix[:, ~held], target - matrix @ x)[0]
        limit = np.where(move > 0, high, low)
        room = np.divide(limit - x, move, out=np.full(len(x), np.inf), where=move != 0)
        blocking = int(np.argmin(room))
        if room[blocking] < 1:
            x += max(room[blocking], 0.0) * move
            x[blocking], held[blocking] = limit[blocking], True
            continue
        x += move
        inward = matrix.T @ (target - matrix @ x) * np.where(x <= low, 1, -1) * (held & ~released)
        if inward.max() <= 1e-12:
            break
        held[np.argmax(inward)], released[np.argmax(inward)] = False, True
    return np.clip(x, low, high)

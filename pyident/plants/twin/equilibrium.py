"""Where a twin rests under a constant input, and an observer that is designed there."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyident.engine.run import State, evaluate
from pyident.engine.step import Step
from pyident.plants.twin.discretise import clock_place
from pyident.plants.twin.problem import TwinDynamics

_MOST_TRIALS, _LONGEST = 300, 1e12
_AT_REST = 1e-9  # of a state's size
_MOST_IN_A_CYCLE = 1000
_MEMORY = 2000  # samples
# The observer takes each state to drift by this variance, in units of the outputs' noise.
_DRIFT = 2.0
_NONE = np.empty(0)


def resting_state(
    problem: TwinDynamics, step: Step, dt: float, u: np.ndarray, start: State
) -> State | None:
    """The rest that a run from `start` is heading for, with the clock stopped. None if it has none.

    This is pseudo-transient continuation: implicit steps in time that grow into Newton's.
    """
    w, nx = ca.MX.sym("w", step.nx + step.lines), step.nx
    x, lines = w[:nx, 0], w[nx:, 0]
    longest = max((period for _, period in problem.ticks), default=dt)
    for _ in range(min(math.ceil(longest / dt), _MOST_IN_A_CYCLE)):
        x, _, lines = step.function(x, u, _NONE, lines)
    change = ca.vertcat(x, lines) - w
    if (clock := clock_place(problem)) is not None:
        change[clock] = 0
    linearised = ca.Function("change", [w], [change, ca.densify(ca.jacobian(change, w))])

    def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change, slopes = linearised(point)
        return change.full().ravel(), slopes.full()

    point, h = np.concatenate([start.x, [line[0] for line in start.lines]]), 0.5
    usual = np.maximum(np.abs(point), 1e-300)
    usual[: problem.x.numel()] = problem.scales(problem.x)
    here, slopes = at(point)
    for _ in range(_MOST_TRIALS * bool(np.isfinite(slopes).all() and len(point))):
        size = np.maximum(usual, np.abs(point))
        move = np.linalg.lstsq(np.eye(len(point)) / h - slopes * size / size[:, None], here / size)[
            0
        ]
        if np.abs(move).max() < _AT_REST and (h >= _LONGEST**0.5 or not here.any()):
            lines = [
                np.full(len(line), value)
                for line, value in zip(start.lines, point[nx:], strict=True)
            ]
            return (
                State(point[:nx], lines)
                if (np.abs(point) < 1e9 * np.maximum(usual, 1)).all()
                else None
            )
        there, next_slopes = at(point + size * move)
        # A step is trusted as far as the linearisation holds, so that it stays with the run.
        surprise = np.abs((there - here - slopes @ (size * move)) / size).max()
        if np.isfinite(next_slopes).all() and surprise <= 0.5 * np.abs(here / size).max() + 1e-14:
            point, here, slopes, h = point + size * move, there, next_slopes, min(3 * h, _LONGEST)
        else:
            h /= 4
    return None if len(point) else start


def observer(
    step: Step, at: State, u: np.ndarray, places: Sequence[int], spans: np.ndarray
) -> Step:
    """A predictor that corrects the states in `places` by a Kalman gain for this point.

    It takes (u, y, observed). The outputs' noises are taken to be like their `spans`.
    """
    x, inputs, p, received = step.symbols()
    x_next, predicted, sent = step.function(x, inputs, p, received)
    slopes = ca.densify(
        ca.jacobian(ca.vertcat(x_next[list(places)], predicted / spans), x)[:, list(places)]
    )
    function = ca.Function("slopes", [x, inputs, received], [slopes])
    (flat,) = evaluate(function, at.x, u, np.array([line[0] for line in at.lines]))
    a, c = np.split(
        np.nan_to_num(flat, posinf=0, neginf=0).reshape(len(places), -1).T, [len(places)]
    )
    gain = np.zeros((step.nx, step.ny))
    gain[list(places)] = _kalman_gain(a, c) / spans
    y, observed = step.kind.sym("y", step.ny), step.kind.sym("observed", step.ny)
    x_start, fill = step.start(inputs, p)
    return Step.of(
        x, ca.vertcat(inputs, y, observed), p,
        x_next=x_next + ca.mtimes(gain, observed * (y - predicted)), y=predicted, x_start=x_start,
        received=received, sent=sent, fill=fill, lags=step.lags(p),
    )  # fmt: skip


def _kalman_gain(a: np.ndarray, c: np.ndarray) -> np.ndarray:
    """For noise of size 1. Scaling each state's drift by its effect takes the units out."""
    seen, shown = np.zeros(len(a)), c
    shrink = max(np.abs(np.linalg.eigvals(a)).max(), 1.0) * (1 + 1 / _MEMORY)
    for _ in range(_MEMORY):
        seen, shown = seen + (shown**2).sum(axis=0), shown @ a / shrink
    drift = np.diag(np.divide(_DRIFT, seen, out=np.zeros(len(a)), where=seen > 1e-18 * seen.max()))
    covariance, gain = drift, np.zeros(c.T.shape)
    for _ in range(_MEMORY):
        last, spread = gain, c @ covariance @ c.T + np.eye(len(c))
        gain = np.linalg.solve(spread, c @ covariance @ a.T).T
        covariance = a @ covariance @ a.T - gain @ spread @ gain.T + drift
        if np.allclose(gain, last, rtol=1e-9, atol=0):
            break
    return gain

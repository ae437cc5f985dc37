"""Moving-horizon estimation."""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.findings import Finding
from pyident.cosim.components.dynamics import Extras, OnlineModel, StepDynamics
from pyident.cosim.components.estimator import Recursion, StateEstimator
from pyident.cosim.components.extended import Extended, filter_step
from pyident.cosim.components.online import Stepping
from pyident.cosim.components.program import FAILED, LeastSquaresProgram, form_of
from pyident.cosim.components.uncertainty import NoiseLevels
from pyident.data.dataset import Names
from pyident.engine.run import evaluate
from pyident.engine.step import column
from pyident.estimate.source import Limits, Modelled, Subject
from pyident.modelica.refusal import NoTwin
from pyident.models.kalman import Belief, square_root


class MHE(StateEstimator):
    """Moving-horizon estimation: the states that best explain the last samples, within bounds.

    It has the ports and the arguments of `KalmanFilter`, which sums up the older samples for it,
    as the arrival cost. That filter also gives the standard deviations, and stands in where a
    solve fails, which the run's notes then tell. On a linear model with no bound in force, the two
    agree.

    Args:
        model: As in `KalmanFilter`.
        dt: As in `KalmanFilter`.
        horizon: The number of samples that it fits anew in each step.
        noise: As in `KalmanFilter`.
        process_noise: As in `KalmanFilter`.
        estimate: As in `KalmanFilter`.
        inputs: As in `KalmanFilter`.
        slow: As in `KalmanFilter`.
        start: As in `KalmanFilter`.
        start_std: As in `KalmanFilter`.
        start_time: The model's time at the first step, for a plant that reads the clock.
        bounds: (low, high) for states and estimated values. They hold all through the horizon.

    Example:
        >>> lag = pyident.BlockModel("fopdt", values={"tau": 10})
        >>> mhe = pyident.MHE(lag, horizon=5, noise={"y": 0.1}, bounds={"x1": (None, 1.2)})
        >>> found = mhe.run(pyident.Dataset([1.0] * 3, [1.5] * 3))
        >>> float(found["x1_hat"][1].round(1))
        1.2
    """

    def __init__(
        self,
        model: Modelled,
        *,
        dt: float | None = None,
        horizon: int = 10,
        noise: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
        estimate: Mapping[str, float] | None = None,
        inputs: Names | None = None,
        slow: Names = (),
        start: Mapping[str, float] | None = None,
        start_std: Mapping[str, float] | None = None,
        start_time: float | None = None,
        bounds: Limits | None = None,
    ) -> None:
        self.horizon = require.whole_number("horizon", horizon, 1)
        super().__init__(
            model, dt=dt, noise=noise, process_noise=process_noise, estimate=estimate,
            inputs=inputs, slow=slow, start=start, start_std=start_std, bounds=bounds,
            start_time=start_time,
        )  # fmt: skip

    def run_notes(self, steppers: Sequence[Stepping]) -> list[Finding]:
        failed = [each for stepper in steppers for each in cast(Any, stepper).recursion.failed]
        if not any(failed):
            return []
        text = (
            f"The solver failed in {sum(failed)} of {len(failed)} steps, first at sample "
            f"{failed.index(True)}. There the estimates are the Kalman filter's. Give bounds that "
            "the model can keep, or more process_noise."
        )
        return [Finding("solve-failed", text)]

    def _dynamics(self, source: Subject, extras: Extras) -> OnlineModel:
        try:
            return StepDynamics.of(source, extras)
        except NoTwin as refusal:
            raise NoTwin(
                f"MHE needs equations. {refusal} KalmanFilter can run on the binary instead."
            ) from None

    def _recursion(self) -> Recursion:
        return _Moving(self._window, self.dynamics, self.uncertainty)

    @cached_property
    def _window(self) -> "_Window":
        assert isinstance(self.dynamics, StepDynamics)
        return _Window(self.dynamics, self.uncertainty, self.horizon)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_window"}


class _Window:
    """The unknowns are the first state's error, and then each sample's noise, all standardised.

    Until the window is full, its last samples lie in the future, unobserved and unbounded.
    """

    def __init__(self, dynamics: StepDynamics, uncertainty: NoiseLevels, horizon: int) -> None:
        step, uncertain, noise = dynamics.step, dynamics.uncertain, uncertainty.noise
        self.horizon, self.filter = horizon, filter_step(dynamics, uncertainty)
        noisy = np.flatnonzero(uncertainty.walk)
        self.sizes = n, m = len(uncertain), len(noisy)
        place = ca.sparsify(ca.DM(np.eye(step.nx)[:, uncertain]))
        shake = ca.sparsify(place[:, noisy.tolist()] @ ca.diag(ca.DM(uncertainty.walk[noisy])))
        bounded = np.flatnonzero(np.isfinite(uncertainty.low) | np.isfinite(uncertainty.high))
        doubt = np.zeros(step.nx)
        doubt[uncertain] = uncertainty.first + uncertainty.walk
        bounded = bounded[doubt[bounded] > 0]
        scale = doubt[bounded]
        self.limits = uncertainty.low[bounded] / scale, uncertainty.high[bounded] / scale

        w = ca.MX.sym("w", n + m * (horizon - 1))
        first, root = ca.MX.sym("x", step.nx), ca.MX.sym("root", n, n)
        signals = ca.MX.sym("signals", step.nu + 2 * len(noise), horizon)
        parts = np.cumsum([0, step.nu, len(noise), len(noise)]).tolist()
        x, states, errors = first + place @ (root @ w[:n]), [], []
        for k in range(horizon):
            u, y, observed = ca.vertsplit(signals[:, k], parts)
            states.append(x)
            x, expected, _ = step.function(x, u, [], [])
            errors.append(ca.if_else(observed, (y - expected[: len(noise)]) / noise, 0))
            if m and k < horizon - 1:
                x += shake @ w[n + m * k : n + m * (k + 1)]
        given = ca.vertcat(first, ca.vec(root), ca.vec(signals))
        held = column([x[bounded.tolist()] / scale for x in states if len(bounded)], ca.MX)
        is_linear = form_of(step.function, uncertain, []) != "nonlinear"
        form: Any = "linear" if is_linear else "nonlinear"
        self.program = LeastSquaresProgram(w, given, ca.vertcat(w, *errors), held, form)
        self.states = ca.Function("states", [w, given], [column(states, ca.MX)])


class _Moving(Extended):
    """The filter foretells each sample from the window's estimate, and so gives its arrival."""

    def __init__(self, window: _Window, dynamics: OnlineModel, uncertainty: NoiseLevels) -> None:
        super().__init__(window.filter, dynamics, uncertainty)
        self._window = window
        # Each earlier sample's foretold state, its covariance's root, and its signals.
        self._past: deque[tuple[np.ndarray, ...]] = deque(maxlen=window.horizon - 1)
        self.failed: list[bool] = []  # for each sample so far
        n, m = window.sizes
        self._guess = np.zeros(n + m * (window.horizon - 1))

    def correct(self, u: np.ndarray, y: np.ndarray, observed: np.ndarray) -> Belief:
        belief, window = super().correct(u, y, observed), self._window
        self._has_failed = True
        if not np.isfinite(self.covariance).all():
            return belief
        self._now = self.x, square_root(self.covariance), np.concatenate([u, y, observed])
        samples = [*self._past, self._now]
        future = [np.concatenate([u, 0 * y, 0 * y])] * (window.horizon - len(samples))
        first, root, _ = samples[0]
        given = np.concatenate([first, root.T.ravel(), *(each[2] for each in samples), *future])
        has_come = np.repeat(np.arange(window.horizon) < len(samples), len(window.limits[0]))
        low, high = (np.tile(each, window.horizon) for each in window.limits)
        limits = np.where(has_come, low, -np.inf), np.where(has_come, high, np.inf)
        free = np.full(len(self._guess), np.inf)
        self._found, status = window.program.solve(self._guess, given, (-free, free), limits)
        self._path = evaluate(window.states, self._found, given)[0].reshape(window.horizon, -1)
        if status == FAILED:
            self._found = np.zeros_like(self._guess)
            return belief
        self._has_failed = False
        return self.at(belief._replace(x=self._path[len(samples) - 1]), u)

    def predict(self, belief: Belief, u: np.ndarray) -> np.ndarray:
        (n, m), is_full = self._window.sizes, len(self._past) == self._past.maxlen
        self.failed.append(self._has_failed)
        self._past.append((*self._now[:2], np.concatenate([u, self._now[2][len(u) :]])))
        self._guess = self._found
        if is_full:
            self._guess = np.concatenate([np.zeros(n), self._found[n + m :], np.zeros(m)])
            self._guess = self._guess[: len(self._found)]
        if is_full and self._past and self._found.any():
            first, root, _ = self._past[0]
            error = (self._path[1] - first)[self.dynamics.uncertain]
            scale = np.linalg.norm(root, axis=1) + 1e-300
            self._guess[:n] = np.linalg.lstsq(root / scale[:, None], error / scale, rcond=1e-6)[0]
        return super().predict(belief, u)

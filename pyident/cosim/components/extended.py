"""The extended Kalman filter's step, run on numbers, with its two halves apart."""

import numpy as np

from pyident.cosim.components.dynamics import NONE, OnlineModel, StepDynamics
from pyident.cosim.components.uncertainty import NoiseLevels
from pyident.engine.run import evaluate
from pyident.engine.step import Step
from pyident.models.kalman import Belief, kalman_step, packed, unpacked


def filter_step(dynamics: OnlineModel, uncertainty: NoiseLevels) -> Step:
    assert isinstance(dynamics, StepDynamics)
    bounds = uncertainty.low, uncertainty.high
    return kalman_step(dynamics.step, dynamics.uncertain, len(uncertainty.noise), bounds)


class Extended:
    """A `Recursion` on the step that `filter_step` makes."""

    def __init__(self, step: Step, dynamics: OnlineModel, uncertainty: NoiseLevels) -> None:
        assert isinstance(dynamics, StepDynamics)
        self.dynamics, self.uncertainty = dynamics, uncertainty
        self._function, self._variances = step.function, uncertainty.variances
        self._sizes = len(dynamics.uncertain), len(uncertainty.noise)
        self._unseen = np.zeros(2 * len(uncertainty.noise))

    def start(self, u: np.ndarray) -> None:
        self.x, self.covariance = self.uncertainty.at_start(self.dynamics.start(u))

    def correct(self, u: np.ndarray, y: np.ndarray, observed: np.ndarray) -> Belief:
        return self._step(self.x, self.covariance, [u, y, observed])[1]

    def at(self, belief: Belief, u: np.ndarray) -> Belief:
        """The belief with the outputs that follow from its state."""
        seen = self._step(belief.x, belief.covariance, [u, self._unseen])[1]
        return belief._replace(y=seen.y, y_variances=seen.y_variances)

    def predict(self, belief: Belief, u: np.ndarray) -> np.ndarray:
        state, again = self._step(belief.x, belief.covariance, [u, self._unseen])
        self.x, triangle = np.split(state, [len(belief.x)])
        self.covariance = unpacked(triangle, self._sizes[0])
        return again.cross

    def _step(
        self, x: np.ndarray, covariance: np.ndarray, signals: list[np.ndarray]
    ) -> tuple[np.ndarray, Belief]:
        state, given = np.concatenate([x, packed(covariance)]), np.concatenate(signals)
        state, values, _ = evaluate(self._function, state, given, self._variances, NONE)
        return state, Belief.of(values, self.dynamics.step, *self._sizes)

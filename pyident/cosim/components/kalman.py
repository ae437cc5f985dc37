"""The Kalman filter as a component."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal, get_args

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.cosim.components.dynamics import Extras, OnlineModel, StepDynamics
from pyident.cosim.components.estimator import Recursion, StateEstimator
from pyident.cosim.components.extended import Extended, filter_step
from pyident.cosim.components.online import Stepping
from pyident.cosim.components.unscented import FmuDynamics, Unscented
from pyident.data.dataset import Names
from pyident.engine.component import Stepper
from pyident.engine.step import Step, column
from pyident.engine.system import System
from pyident.estimate.source import Limits, Modelled, Subject
from pyident.export.exportable import Exportable
from pyident.modelica.refusal import NoTwin
from pyident.models.kalman import Belief

FilterMethod = Literal["auto", "extended", "unscented"]


class KalmanFilter(Exportable, StateEstimator):
    """Estimates a model's states, and chosen parameters, from its inputs and measurements.

    Its inputs are the model's inputs and the measured outputs, where NaN is a missing sample.
    Its outputs are NAME_hat and NAME_std for each state, each estimated value and each output,
    and `surprise`: how many standard deviations the measurements lie from what it expected.

    Args:
        model: A plant, a model, or a result, which also gives the noise levels that it found.
        dt: Sample time in seconds; by default the model's.
        noise: What is measured, each with the standard deviation of its noise.
        process_noise: The standard deviation that a state gains in a sample, or that of an
            input's own noise. By default each state gets a little.
        estimate: What else to estimate, each with its random walk in a sample: a parameter, an
            input that is not measured, or NAME_load, which adds to an input or an output.
        inputs: The plant's inputs that are measured. The others hold their start values.
        slow: Measurements that hold an old value, as a lab's do. They count when they change.
        start: First estimates by name, in place of the model's own start.
        start_std: Their standard deviations.
        start_time: The model's time at the first step, for a plant that reads the clock.
        bounds: (low, high) by name. Estimates are cut to these, and to what the model declares.
        method: "extended" runs on the model's equations, and "unscented" on an FMU's binary.
            "auto" takes the first where there are equations.

    Example:
        >>> lag = pyident.BlockModel("fopdt", values={"tau": 10})
        >>> kalman = pyident.KalmanFilter(lag, noise={"y": 0.1}, estimate={"u_load": 0.01})
        >>> for t in range(200):
        ...     estimates = kalman.step(t, {"u": 1.0, "y": 1.5})
        >>> round(estimates["u_load_hat"], 2)
        0.5
    """

    def __init__(
        self,
        model: Modelled,
        *,
        dt: float | None = None,
        noise: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
        estimate: Mapping[str, float] | None = None,
        inputs: Names | None = None,
        slow: Names = (),
        start: Mapping[str, float] | None = None,
        start_std: Mapping[str, float] | None = None,
        start_time: float | None = None,
        bounds: Limits | None = None,
        method: FilterMethod = "auto",
    ) -> None:
        if method not in get_args(FilterMethod):
            raise unknown("method", method, get_args(FilterMethod))
        self.method = method
        super().__init__(
            model, dt=dt, noise=noise, process_noise=process_noise, estimate=estimate,
            inputs=inputs, slow=slow, start=start, start_std=start_std, bounds=bounds,
            start_time=start_time,
        )  # fmt: skip

    def system(self) -> System:
        if self.method == "unscented":
            raise InputError(
                f"The unscented filter runs the binary of {self.dynamics.source.name}, so it "
                "cannot be exported. That needs a plant with a twin, or a fitted model."
            )
        return self._system

    def stepper(self, y: np.ndarray | None = None) -> Stepping:
        return super().stepper(y) if self.method == "unscented" else Stepper(self._system, y)

    def _dynamics(self, source: Subject, extras: Extras) -> OnlineModel:
        if self.method != "unscented":
            try:
                dynamics = StepDynamics.of(source, extras)
            except NoTwin:
                if self.method == "extended":
                    raise
            else:
                self.method = "extended"
                return dynamics
        self.method = "unscented"
        return FmuDynamics.of(source, extras)

    def _recursion(self) -> Recursion:
        if isinstance(self.dynamics, FmuDynamics):
            return Unscented(self.dynamics, self.uncertainty)
        return Extended(self._step, self.dynamics, self.uncertainty)

    @cached_property
    def _step(self) -> Step:
        return filter_step(self.dynamics, self.uncertainty)

    @cached_property
    def _system(self) -> System:
        """The filter's step between the ports. The last values of the inputs end its state."""
        assert isinstance(self.dynamics, StepDynamics)
        step, variances, count = self._step, self.uncertainty.variances, len(self.inputs)
        kind = ca.SX if step.function.is_a("SXFunction") else ca.MX
        x, ports = kind.sym("x", step.nx + count), kind.sym("u", count)
        memory, *signals = self._front(x[step.nx :], ports)
        x_next, values, _ = step.function(x[: step.nx], ca.vertcat(*signals), variances, [])
        sizes = len(self.dynamics.uncertain), len(self.noise)
        belief = Belief.of(values, self.dynamics.step, *sizes)
        parts = belief.x, ca.diag(belief.covariance), belief.y, belief.y_variances
        results = [column([x_next, memory], kind), self._back(*parts, *belief[:2], signals[2])]
        function = ca.Function("step", [x, ports], results, ["x", "u"], ["x_next", "y"])

        first = step.kind.sym("u", count)
        x_start = step.start(ca.vertcat(*self._front(self._first_memory, first)[1:]), variances)[0]
        for at, value in self.uncertainty.start.items():
            x_start[at] = value
        x_start = column([x_start, ca.DM(self._first_memory)], step.kind)
        start = ca.Function("start", [first], [x_start], ["u"], ["x"])
        description = f"Extended Kalman filter of {self.dynamics.source.name}"
        return System(function, start, self.dt, self.input_ports, self.output_ports, description)

"""The PID controller."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, get_args

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.cosim.components import settings
from pyident.data.dataset import sample_time
from pyident.engine.component import StepComponent
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.exportable import Exportable

Form = Literal["position", "velocity"]
_FILTER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class PID(Exportable, StepComponent):
    """A sampled PID controller with limits, anti-windup and a filtered derivative.

        u = bias + kp·(b·r − y) + ki·∫(r − y) dt + kd·s/(tf·s + 1)·(c·r − y)

    Its inputs are `setpoint` (r) and `measurement` (y). Its outputs are `u`, and `saturated`:
    1 while a limit keeps the loop from following a higher set point, −1 for a lower, else 0.

    Args:
        kp: The proportional gain. All gains are negative for a plant whose output falls as u rises.
        ki: The integral gain, with time in seconds.
        kd: The derivative gain.
        dt: Sample time in seconds.
        ti: The ideal form's integral time, in place of ki = kp/ti.
        td: Its derivative time, in place of kd = kp·td.
        tf: The derivative filter's time constant; a tenth of td by default.
        limits: Lowest and highest u. None leaves an end open.
        bias: u at the start, when there is no error. The plant's resting input gives no bump.
        setpoint_weight: b.
        derivative_weight: c. With c = 0, set-point steps give no kick.
        form: "position" integrates after it has acted, and not while that pushes u further into
            a limit. "velocity" adds increments to its last, limited u.
        feedforward: Add an input `feedforward`, which is added to u inside the limits.
        cascade: Add an input `inner_saturated` for the inner controller's `saturated`, so that
            this one stops integrating towards a set point that the inner one cannot follow.

    Example:
        >>> pyident.PID(2, ti=60, dt=1, bias=40).step(0, {"setpoint": 5, "measurement": 5})["u"]
        40.0
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    _: KW_ONLY
    dt: float
    ti: float | None = None
    td: float | None = None
    tf: float | None = None
    limits: tuple[float, float] = settings.UNLIMITED
    bias: float = 0.0
    setpoint_weight: float = 1.0
    derivative_weight: float = 0.0
    form: Form = "position"
    feedforward: bool = False
    cascade: bool = False

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd", "bias", "setpoint_weight", "derivative_weight"):
            require.finite(name, getattr(self, name))
        for gain, time in (("ki", "ti"), ("kd", "td")):
            if getattr(self, gain) and getattr(self, time) is not None:
                raise InputError(f"Give a PID either {gain} or {time}, not both.")
        if self.ti not in (None, np.inf):
            require.positive("ti", self.ti)
        for name in ("td", "tf"):
            if getattr(self, name) is not None:
                require.not_negative(name, getattr(self, name))
        if self.form not in get_args(Form):
            raise unknown("PID form", self.form, get_args(Form))
        settings.keep(self, dt=sample_time(self.dt), limits=require.interval("limits", self.limits))

    @property
    def gains(self) -> tuple[float, float, float]:
        """The parallel gains (kp, ki, kd), however they were given."""
        ki = self.ki if self.ti is None else self.kp / self.ti
        kd = self.kd if self.td is None else self.kp * self.td
        return self.kp, ki, kd

    def system(self) -> System:
        kp, ki, kd = self.gains
        names = ["setpoint", "measurement"]
        names += ["feedforward"] * bool(self.feedforward) + ["inner_saturated"] * bool(self.cascade)
        inputs = {name: ca.SX.sym(name) for name in names}
        setpoint, measurement = inputs["setpoint"], inputs["measurement"]
        inner = inputs.get("inner_saturated", 0)
        x = ca.SX.sym("x", 4)
        integral, last_derivative, last_watched, last_inner = ca.vertsplit(x)

        watched = self.derivative_weight * setpoint - measurement
        tf = self._filter_time()
        derivative = (tf * last_derivative + kd * (watched - last_watched)) / (tf + self.dt)
        direct = kp * (self.setpoint_weight * setpoint - measurement) + derivative
        direct += inputs.get("feedforward", 0)
        increment = ki * self.dt * (setpoint - measurement)
        if self.form == "velocity":
            # The inner loop answers this very u, so only its last word can count.
            wanted = direct + integral + _unless_blocked(increment, last_inner)
            u, excess = self._limited(wanted)
            integral_next = u - direct
        else:
            u, excess = self._limited(direct + integral)
            integral_next = integral + _unless_blocked(_unless_blocked(increment, excess), inner)
        saturated = np.sign(kp or ki or 1.0) * ca.if_else(excess == 0, inner, excess)

        # The start is that of a loop that has rested with its set point at the measurement.
        resting = self.bias + kp * (1 - self.setpoint_weight) * measurement
        step = Step.of(
            x,
            ca.vertcat(*inputs.values()),
            ca.SX.sym("p", 0),
            x_next=[integral_next, derivative, watched, inner],
            y=[u, saturated],
            x_start=[resting, 0, (self.derivative_weight - 1) * measurement, 0],
        )
        outputs = [Port("u", start=float(np.clip(self.bias, *self.limits))), Port("saturated")]
        description = f"PID controller: kp = {kp:g}, ki = {ki:g}, kd = {kd:g}"
        return System.of(step, np.empty(0), self.dt, list(map(Port, names)), outputs, description)

    def _filter_time(self) -> float:
        kp, _, kd = self.gains
        if self.tf is not None:
            return self.tf
        return _FILTER_SHARE * abs(kd / kp) if kp else 0.0

    def _limited(self, wanted: Any) -> tuple[Any, Any]:
        """u, and the side on which it was cut: 1, −1 or 0."""
        u = settings.clipped(wanted, self.limits)
        return u, ca.sign(wanted - u)


def _unless_blocked(increment: Any, side: Any) -> Any:
    return ca.if_else(increment * side > 0, 0, increment)

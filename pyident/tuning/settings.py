"""A PID controller's settings, in the forms that control systems ask for."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

TimeUnit = Literal["s", "min"]
TIME_UNITS = {"s": 1.0, "min": 60.0}


@dataclass(frozen=True)
class Settings:
    """kp·(1 + 1/(ti·s) + td·s/(tf·s + 1)), in the signals' own units and in seconds.

    kp has the sign of the process gain. The derivative acts on the measurement alone, through a
    filter whose time constant tf is td/`derivative_filter`. The proportional action sees
    `setpoint_weight` of the set point, and all of the controller sees the measurement through a
    lag of `measurement_filter` seconds. Without integral action, ti is infinite.
    """

    kp: float
    ti: float
    td: float = 0.0
    derivative_filter: float = 10.0
    setpoint_weight: float = 1.0
    measurement_filter: float = 0.0

    @classmethod
    def from_series(cls, gain: float, ti: float, td: float) -> "Settings":
        return cls(gain * (1 + td / ti), ti + td, ti * td / (ti + td))

    @property
    def ki(self) -> float:
        return self.kp / self.ti

    @property
    def kd(self) -> float:
        return self.kp * self.td + 0.0

    @property
    def tf(self) -> float:
        return self.td / self.derivative_filter

    @property
    def gains(self) -> dict[str, float]:
        """The keywords of `pyident.PID`, which has no measurement filter."""
        weight = {} if self.setpoint_weight == 1 else {"setpoint_weight": self.setpoint_weight}
        return {"kp": self.kp, "ki": self.ki, "kd": self.kd, "tf": self.tf, **weight}

    @property
    def action(self) -> str:
        """Whether the output falls ("reverse") or rises ("direct") as the measurement rises."""
        return "reverse" if self.kp > 0 else "direct"

    def forms(self, time_unit: str = "s", scale: float = 1.0) -> dict[str, dict[str, float] | None]:
        """Parallel, ideal and series settings, all positive, with each gain multiplied by `scale`.

        The series form is None where it does not exist, which is when ti < 4·td.
        """
        seconds = TIME_UNITS[time_unit]
        gain, ti, td = abs(self.kp) * scale, self.ti / seconds, self.td / seconds
        series = None
        if ti >= 4 * td * (1 - 1e-12):
            share = (1 + math.sqrt(max(1 - 4 * td / ti, 0))) / 2
            series = {"kc": gain * share, "ti": ti * share, "td": td / share}
        return {
            "parallel": {"kp": gain, "ki": gain / ti, "kd": gain * td},
            "ideal": {"kc": gain, "ti": ti, "td": td},
            "series": series,
        }

    def response(self, w: np.ndarray, scan: float) -> tuple[np.ndarray, np.ndarray]:
        """The responses to the set point and to the falling measurement.

        With a scan time they are those of `pyident.PID`: a forward sum and a backward difference.
        """
        forward = np.expm1(1j * w * scan) / scan if scan else 1j * w
        backward = -np.conj(forward)
        integral = self.ki / forward
        pid = self.kp + integral + self.kd * backward / (self.tf * backward + 1)
        on_setpoint = self.setpoint_weight * self.kp + integral
        return on_setpoint, pid / (self.measurement_filter * backward + 1)

    def pulse(self, h: float, count: int, scan: float) -> tuple[np.ndarray, np.ndarray]:
        """The same two responses in time, to a pulse of one step h, where h ≥ scan."""
        early = (h - scan) / 2  # undoes the lag of stepping more slowly than the controller does
        on_setpoint = np.full(count, self.ki * h)
        on_setpoint[0] = self.kp + self.ki * early
        kick = self.kd / h * _lag_pulse(self.tf - early, h, count)
        on_measurement = on_setpoint + np.diff(kick, prepend=0)
        if self.measurement_filter:
            smoothing = _lag_pulse(self.measurement_filter - early, h, count)
            on_measurement = np.convolve(smoothing, on_measurement)[:count]
        on_setpoint[0] -= (1 - self.setpoint_weight) * self.kp
        return on_setpoint, on_measurement


def _lag_pulse(lag: float, h: float, count: int) -> np.ndarray:
    pole = max(lag, 0.0) / (max(lag, 0.0) + h)
    return (1 - pole) * pole ** np.arange(count)

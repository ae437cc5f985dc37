"""What a controller drives, and how the closed loop behaves: stability, margins and responses."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from pyident.tuning.process import Process
from pyident.tuning.settings import Settings


@dataclass(frozen=True)
class Margins:
    """How far a loop is from instability. A margin that nothing limits is infinite."""

    stable: bool
    gain: float  # the factor by which the gain may rise
    phase: float  # degrees
    delay: float  # seconds of further dead time that the loop can take
    ms: float  # the peak of the sensitivity, 1/|1 + L|; infinite if the loop is unstable
    mt: float  # the peak of |L/(1 + L)|, likewise
    crossover: float  # rad/s, where |L| = 1


UNSTABLE = Margins(False, 0.0, 0.0, 0.0, np.inf, np.inf, np.nan)


def margins_of(w: np.ndarray, loop: np.ndarray, integrators: int, sampled: bool) -> Margins:
    """Margins of the open loop L, which has `integrators` poles at zero and none unstable.

    `w` is fine, starts below all dynamics and, if the loop is `sampled`, ends at its Nyquist
    frequency.
    """
    stable = _encircles_nothing(loop, integrators) and bool(sampled or abs(loop[-1]) < 1)
    log_gain, from_critical = np.log(np.abs(loop) + 1e-300), np.unwrap(np.angle(-loop))

    wrapped = np.angle(-loop)
    opposite = np.abs(np.diff(wrapped)) < np.pi  # a jump of the angle is the positive real axis
    gains = np.exp(-_at_zeros(wrapped, log_gain, opposite))
    if sampled and loop[-1].real < 0:
        gains = np.append(gains, 1 / abs(loop[-1]))
    gains = gains[gains > 1] if stable else gains
    gain = gains[np.argmin(np.abs(np.log(gains)))] if len(gains) else np.inf

    crossovers = np.exp(_at_zeros(log_gain, np.log(w)))
    phases = np.angle(np.exp(1j * _at_zeros(log_gain, from_critical)))
    least = np.argmin(np.abs(phases)) if len(phases) else None
    delay = np.min(phases % (2 * np.pi) / crossovers, initial=np.inf)
    return Margins(
        stable=stable,
        gain=float(gain),
        phase=np.inf if least is None else float(np.degrees(phases[least])),
        delay=float(delay) if stable else 0.0,
        ms=float(np.max(1 / np.abs(1 + loop))) if stable else np.inf,
        mt=float(np.max(np.abs(loop / (1 + loop)))) if stable else np.inf,
        crossover=np.nan if least is None else float(crossovers[least]),
    )


def _encircles_nothing(loop: np.ndarray, integrators: int) -> bool:
    """Nyquist's criterion: the angle of 1 + L goes from −90° for each integrator to zero."""
    angle = np.unwrap(np.angle((1 + loop) * 1j**integrators))
    right_sign = abs(angle[0]) < 0.75 * np.pi
    return bool(right_sign and abs(angle[-1] - integrators * np.pi / 2) < 0.75 * np.pi)


def _at_zeros(curve: np.ndarray, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    """`values`, interpolated to where `curve` changes sign."""
    before = np.flatnonzero((np.diff(curve > 0)) & where)
    share = curve[before] / (curve[before] - curve[before + 1])
    return values[before] + share * (values[before + 1] - values[before])


_POINTS_PER_DECADE = 200
_STEPS, _BLOCK = 1500, 128


@dataclass(frozen=True)
class Transient:
    """A closed loop's response to a unit step, as deviations from the operating point."""

    time: np.ndarray
    cv: np.ndarray
    mv: np.ndarray

    def iae(self, target: float = 0.0) -> float:
        return float(np.trapezoid(np.abs(self.cv - target), self.time))


@dataclass(frozen=True)
class SimulationGrid:
    """The times of a simulation."""

    h: float
    count: int

    @property
    def time(self) -> np.ndarray:
        return self.h * np.arange(self.count)


@dataclass(frozen=True, eq=False)
class Loop:
    """`process` leads from the actuator to the measurement; `scan` is 0 for a continuous PID.

    In a cascade, `inner` is the loop that holds the actuator, with its controller's settings.
    """

    process: Process
    scan: float = 0.0
    inner: "tuple[Loop, Settings] | None" = None
    _pulses: dict[SimulationGrid, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def w(self) -> np.ndarray:
        """Frequencies, finely spaced over all the dynamics."""
        shortest, longest = self.time_scales
        high = np.pi / self.scan if self.scan else 300 / shortest
        low = 1e-2 * min(1 / longest, high)
        fine = np.geomspace(low, high, int(_POINTS_PER_DECADE * np.log10(high / low)))
        return np.concatenate([np.geomspace(1e-3 * low, low, 90, endpoint=False), fine])

    @property
    def time_scales(self) -> tuple[float, float]:
        shortest, longest = self.process.time_scales
        if self.inner is None:
            return shortest, longest
        inner, settings = self.inner
        return min(shortest, inner.time_scales[0]), max(longest, settings.ti, *inner.time_scales)

    @cached_property
    def plant(self) -> np.ndarray:
        """The response at `w` from this controller's output to its measurement."""
        plant = self._open(self.w)
        if self.inner is not None:
            inner, settings = self.inner
            on_setpoint, on_measurement = settings.response(self.w, self.scan)
            plant = plant * on_setpoint / (1 + on_measurement * inner._open(self.w))
        return plant

    @property
    def integrators(self) -> int:
        return self.process.integrators - (self.inner[0].integrators if self.inner else 0)

    @property
    def gain(self) -> float:
        return self.process.gain / (self.inner[0].gain if self.inner else 1.0)

    def open_loop(self, settings: Settings) -> np.ndarray:
        return self.plant * settings.response(self.w, self.scan)[1]

    def margins(self, settings: Settings) -> Margins:
        if not self.process.stable or (self.inner and not self._inner_stable):
            return UNSTABLE
        return margins_of(self.w, self.open_loop(settings), self.integrators + 1, self.scan > 0)

    def clock(self, settings: Settings, at_least: float = 0.0) -> SimulationGrid:
        """Steps that resolve this loop, for long enough that it settles."""
        crossover = np.nan_to_num(self.margins(settings).crossover, nan=1 / settings.ti)
        duration = max(5 * settings.ti, 14 / crossover, at_least)
        fastest = self.inner[0].margins(self.inner[1]).crossover if self.inner else crossover
        h = min(duration / _STEPS, 0.1 / crossover, 0.2 / fastest)
        h = max(h, self.scan)
        return SimulationGrid(h, int(np.clip(duration / h, 20, 4 * _STEPS)))

    def pulse(self, clock: SimulationGrid) -> np.ndarray:
        """`plant` in time: the measurement after a pulse of the controller's output."""
        if clock not in self._pulses:
            pulse = self.pulse_of(self.process, clock)
            if self.inner is not None:
                inner, settings = self.inner
                moves = np.diff(inner.setpoint_step(settings, clock).mv, prepend=0)
                pulse = convolved(pulse, moves)
            self._pulses[clock] = pulse
        return self._pulses[clock]

    def pulse_of(self, process: Process, clock: SimulationGrid) -> np.ndarray:
        # Steps longer than the scan hold for too long; reading later makes up for that.
        return process.pulse(clock.h, clock.count, (clock.h - self.scan) / 2)

    def setpoint_step(self, settings: Settings, clock: SimulationGrid) -> Transient:
        on_setpoint, on_measurement = settings.pulse(clock.h, clock.count, self.scan)
        pulse = self.pulse(clock)
        mv = _fed_back(np.cumsum(on_setpoint), convolved(pulse, on_measurement))
        return Transient(clock.time, convolved(pulse, mv), mv)

    def load_step(self, settings: Settings, clock: SimulationGrid) -> Transient:
        """After a step that is added to this controller's output."""
        return self.rejection(settings, clock, np.cumsum(self.pulse(clock)))

    def load_error(self, settings: Settings, clock: SimulationGrid) -> float:
        """The integrated absolute error of `load_step`."""
        error = self.load_step(settings, clock)
        # The error integrates to 1/ki exactly, which accounts for a tail beyond the last step.
        return error.iae() + abs(1 / settings.ki - float(np.sum(error.cv)) * clock.h)

    def rejection(self, settings: Settings, clock: SimulationGrid, upset: np.ndarray) -> Transient:
        """After something that would move the measurement by `upset` if the loop were open."""
        _, on_measurement = settings.pulse(clock.h, clock.count, self.scan)
        cv = _fed_back(upset, convolved(self.pulse(clock), on_measurement))
        return Transient(clock.time, cv, -convolved(on_measurement, cv))

    def _open(self, w: np.ndarray) -> np.ndarray:
        if self.scan:
            return self.process.sampled_response(w, self.scan)
        return self.process.response(w)

    @cached_property
    def _inner_stable(self) -> bool:
        return self.inner is None or self.inner[0].margins(self.inner[1]).stable


def convolved(pulse: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return np.convolve(pulse, signal)[: len(signal)]


def _fed_back(signal: np.ndarray, open_loop: np.ndarray) -> np.ndarray:
    """signal/(1 + L), where L is given as its response to a pulse.

    This is scipy.signal.lfilter a block at a time, since that import outlasts a whole tuning.
    """
    found, size = np.array(signal, dtype=float), min(_BLOCK, len(signal))
    matrix = np.eye(size) + toeplitz(open_loop[:size], np.zeros(size))
    for first in range(0, len(found), size):
        block = found[first : first + size]
        if first:
            block -= np.convolve(open_loop[1 : first + len(block)], found[:first], "valid")
        own = matrix[: len(block), : len(block)]
        block[:] = solve_triangular(own, block, lower=True, check_finite=False)
    return found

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
    lower_gain: float = 0.0  # the factor to which the gain may fall

    def in_unit(self, seconds: float) -> dict[str, float]:
        """The fields, with time in a unit of so many seconds."""
        return {**vars(self), "delay": self.delay / seconds, "crossover": self.crossover * seconds}


UNSTABLE = Margins(False, 0.0, 0.0, 0.0, np.inf, np.inf, np.nan)

_POINTS_PER_DECADE = 200
_STEPS, _BLOCK = 1500, 128
# An unstable process's pulse response is followed while it grows by this many factors of e.
_GROWTH = 9.0


def margins_of(
    w: np.ndarray, loop: np.ndarray, integrators: int, unstable: int, sampled: bool
) -> Margins:
    """Margins of the open loop L, which has so many poles at zero and so many unstable ones.

    `w` is fine, starts below all dynamics and, if the loop is `sampled`, ends at its Nyquist
    frequency.
    """
    stable = _nyquist(loop, integrators, unstable) and bool(sampled or abs(loop[-1]) < 1)
    log_gain, from_critical = np.log(np.abs(loop) + 1e-300), np.unwrap(np.angle(-loop))

    wrapped = np.angle(-loop)
    opposite = np.abs(np.diff(wrapped)) < np.pi  # a jump of the angle is the positive real axis
    gains = np.exp(-_at_zeros(wrapped, log_gain, opposite))
    if sampled and loop[-1].real < 0:
        gains = np.append(gains, 1 / abs(loop[-1]))
    lower_gain = gains[gains < 1].max(initial=0.0) if stable else 0.0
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
        lower_gain=float(lower_gain),
    )


def _nyquist(loop: np.ndarray, integrators: int, unstable: int) -> bool:
    """Whether the angle of 1 + L rises by 90° an integrator, and by 180° an unstable pole."""
    quarters = integrators + 2 * unstable
    angle = np.unwrap(np.angle((1 + loop) * 1j**quarters))
    right_sign = abs(angle[0]) < 0.75 * np.pi
    return bool(right_sign and abs(angle[-1] - quarters * np.pi / 2) < 0.75 * np.pi)


def _at_zeros(curve: np.ndarray, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    """`values`, interpolated to where `curve` changes sign."""
    before = np.flatnonzero((np.diff(curve > 0)) & where)
    share = curve[before] / (curve[before] - curve[before + 1])
    return values[before] + share * (values[before + 1] - values[before])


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
    _fractions: dict[SimulationGrid, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False, repr=False
    )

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

    @property
    def order_at_rest(self) -> int:
        """How many poles do not bring it to rest. To a fast loop, each looks like an integrator."""
        return self.integrators + len(self.process.unstable_poles)

    @property
    def slope(self) -> float:
        """`gain`, with each unstable pole taken for an integrator. A controller needs its sign."""
        return self.gain * float(np.prod(-self.process.unstable_poles).real)

    @cached_property
    def shape(self) -> np.ndarray:
        """`plant` without those poles and that slope, so that it starts at 1."""
        s = 1j * self.w
        unstable = np.prod(s[:, None] - self.process.unstable_poles, axis=1)
        return self.plant * s**self.integrators * unstable / self.slope

    def open_loop(self, settings: Settings) -> np.ndarray:
        return self.plant * settings.response(self.w, self.scan)[1]

    def margins(self, settings: Settings) -> Margins:
        if not self._inner_stable:
            return UNSTABLE
        poles = self.integrators + bool(settings.ki), len(self.process.unstable_poles)
        return margins_of(self.w, self.open_loop(settings), *poles, self.scan > 0)

    def clock(self, settings: Settings, at_least: float = 0.0) -> SimulationGrid:
        """Steps that resolve this loop, for long enough that it settles."""
        reset = settings.ti if settings.ki else self.time_scales[1]
        crossover = np.nan_to_num(self.margins(settings).crossover, nan=1 / reset)
        duration = max(5 * reset, 14 / crossover, at_least)
        fastest = self.inner[0].margins(self.inner[1]).crossover if self.inner else crossover
        h = max(min(duration / _STEPS, 0.1 / crossover, 0.2 / fastest), self.scan)
        h = h if self.process.stable else self.process.exact_step(h)
        return SimulationGrid(h, int(np.clip(duration / h, 20, 4 * _STEPS)))

    def fraction(self, clock: SimulationGrid) -> tuple[np.ndarray, np.ndarray]:
        """`plant` in time: a numerator and a denominator, as pulse responses that do not explode.

        The denominator is 1 unless the process is unstable.
        """
        if clock not in self._fractions:
            num, den = self._process_fraction(clock)
            if self.inner is not None:
                inner, settings = self.inner
                num = convolved(num, np.diff(inner.setpoint_step(settings, clock).mv, prepend=0))
            self._fractions[clock] = num, den
        return self._fractions[clock]

    def pulse(self, clock: SimulationGrid) -> np.ndarray:
        """The measurement after a pulse of the controller's output, if the process is stable."""
        return self.fraction(clock)[0]

    def pulse_of(self, process: Process, clock: SimulationGrid) -> np.ndarray:
        # Steps longer than the scan hold for too long; reading later makes up for that.
        return process.pulse(clock.h, clock.count, (clock.h - self.scan) / 2)

    def setpoint_step(self, settings: Settings, clock: SimulationGrid) -> Transient:
        on_setpoint, _ = settings.pulse(clock.h, clock.count, self.scan)
        (num, den), inside = (
            self.fraction(clock),
            self._closed(settings, clock, np.cumsum(on_setpoint)),
        )
        return Transient(clock.time, convolved(num, inside), convolved(den, inside))

    def load_step(self, settings: Settings, clock: SimulationGrid) -> Transient:
        """After a step that is added to this controller's output."""
        return self.rejection(settings, clock, np.cumsum(self.fraction(clock)[0]))

    def load_error(self, settings: Settings, clock: SimulationGrid) -> float:
        """The integrated absolute error of `load_step`."""
        if not settings.ki:
            return np.inf
        error = self.load_step(settings, clock)
        # The error integrates to 1/ki exactly, which accounts for a tail beyond the last step.
        return error.iae() + abs(1 / settings.ki - float(np.sum(error.cv)) * clock.h)

    def rejection(self, settings: Settings, clock: SimulationGrid, upset: np.ndarray) -> Transient:
        """After something that would move the measurement by `upset` if the loop were open.

        The `upset` is given times the denominator of `fraction`.
        """
        _, on_measurement = settings.pulse(clock.h, clock.count, self.scan)
        cv = self._closed(settings, clock, upset)
        return Transient(clock.time, cv, -convolved(on_measurement, cv))

    def _closed(self, settings: Settings, clock: SimulationGrid, signal: np.ndarray) -> np.ndarray:
        """signal/(denominator + numerator·controller)."""
        num, den = self.fraction(clock)
        characteristic = convolved(num, settings.pulse(clock.h, clock.count, self.scan)[1])
        characteristic[: len(den)] += den
        return _divided(signal, characteristic)

    def _process_fraction(self, clock: SimulationGrid) -> tuple[np.ndarray, np.ndarray]:
        if self.process.stable:
            return self.pulse_of(self.process, clock), np.ones(1)
        # With every slow pole divided out too, the rest has died away before rounding has grown.
        poles = self.process.poles
        rate = poles.real.max()
        den = np.poly(np.exp(poles[poles.real > -2 * rate] * clock.h)).real
        num = np.zeros(clock.count)
        with np.errstate(all="ignore"):
            pulse = self.pulse_of(self.process, clock)
        end = int(np.argmax(pulse != 0) + _GROWTH / (rate * clock.h)) + len(poles) + 3
        num[:end] = convolved(den, pulse[:end])
        return num, den

    def _open(self, w: np.ndarray) -> np.ndarray:
        if self.scan:
            return self.process.sampled_response(w, self.scan)
        return self.process.response(w)

    @cached_property
    def _inner_stable(self) -> bool:
        return self.inner is None or self.inner[0].margins(self.inner[1]).stable


def convolved(pulse: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return np.convolve(pulse, signal)[: len(signal)]


def _divided(signal: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """The input that gives `signal`, through a filter with this response to a pulse.

    This is scipy.signal.lfilter a block at a time, since that import outlasts a whole tuning.
    """
    found, size = np.array(signal, dtype=float), min(_BLOCK, len(signal))
    matrix = toeplitz(pulse[:size], np.zeros(size))
    for first in range(0, len(found), size):
        block = found[first : first + size]
        if first:
            block -= np.convolve(pulse[1 : first + len(block)], found[:first], "valid")
        own = matrix[: len(block), : len(block)]
        block[:] = solve_triangular(own, block, lower=True, check_finite=False)
    return found

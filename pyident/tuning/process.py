"""One input's linear effect on one output, in frequency and in time, with its exact dead time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from pyident.models.linearised import ON_THE_UNIT_CIRCLE, Linearised

_ALIASES = 4
_MOST_SAMPLES = 2_000_000


class Process(ABC):
    """Time is in seconds, and frequency in rad/s."""

    @abstractmethod
    def response(self, w: np.ndarray) -> np.ndarray:
        """The frequency response."""

    @abstractmethod
    def pulse(self, h: float, count: int, first: float = 0.0) -> np.ndarray:
        """How much the step response has grown by each time first + k·h, since the one before."""

    @property
    @abstractmethod
    def time_scales(self) -> tuple[float, float]:
        """The shortest and the longest time over which anything happens."""

    @property
    @abstractmethod
    def poles(self) -> np.ndarray:
        """In 1/s, with an integrator's exactly at 0."""

    @abstractmethod
    def delayed(self, seconds: float) -> "Process":
        """The same with more dead time."""

    @cached_property
    def unstable_poles(self) -> np.ndarray:
        return self.poles[self.poles.real > 0]

    @property
    def stable(self) -> bool:
        """Whether every mode dies away. An integrator counts as stable."""
        return bool(np.all((self.poles.real < 0) | (self.poles == 0)))

    def difference_equation(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Its numerator and denominator over steps of h, in ascending delays."""
        den = np.atleast_1d(np.poly(np.exp(self.poles * h))).real
        count = self.dead_steps(h) + len(den) + 1
        return np.convolve(den, self.pulse(h, count))[:count], den

    def dead_steps(self, h: float) -> int:
        """At least as many steps as its dead time lasts."""
        return int(self.time_scales[1] / h) + 1

    def exact_step(self, h: float) -> float:
        """A step near h, over which `pulse` follows each mode exactly."""
        return h

    def sampled_response(self, w: np.ndarray, scan: float) -> np.ndarray:
        """The response that a controller sees if it samples, and holds, every `scan` seconds."""
        aliases = (w + 2 * np.pi * k / scan for k in range(-_ALIASES, _ALIASES + 1))
        folded = sum(self.response(each) / (1j * each * scan) for each in aliases)
        return folded * -np.expm1(-1j * w * scan)

    @cached_property
    def _asymptote(self) -> tuple[int, float]:
        w = np.array([1e-4, 2e-4]) / self.time_scales[1]
        low = self.response(w)
        if not np.all(np.abs(low) > 0):
            return 0, 0.0
        integrators = round(float(np.log2(abs(low[0] / low[1]))))
        return integrators, float((low[0] * (1j * w[0]) ** integrators).real)

    @property
    def integrators(self) -> int:
        return self._asymptote[0]

    @property
    def gain(self) -> float:
        """The static gain or, for an integrating process, the slope of its step response."""
        return self._asymptote[1]


@dataclass(frozen=True, eq=False)
class Rational(Process):
    """num(s)/den(s)·exp(−delay·s), strictly proper, in descending powers of s."""

    num: np.ndarray
    den: np.ndarray
    delay: float = 0.0

    def response(self, w: np.ndarray) -> np.ndarray:
        s = 1j * w
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-self.delay * s)

    def sampled_response(self, w: np.ndarray, scan: float) -> np.ndarray:
        generator, output = self._state_space
        whole, fraction = divmod(self.delay, scan)
        full, late = expm(generator * scan), expm(generator * (scan - fraction))
        z = np.exp(1j * w * scan)[:, None]
        drive = late[:-1, -1] + (full[:-1, -1] - late[:-1, -1]) / z
        matrices = z[:, :, None] * np.eye(len(output)) - full[:-1, :-1]
        states = np.linalg.solve(matrices, drive[:, :, None])[:, :, 0]
        return states @ output * np.exp(-1j * w * scan * whole)

    def pulse(self, h: float, count: int, first: float = 0.0) -> np.ndarray:
        generator, output = self._state_space
        silent = int(np.clip(np.ceil((self.delay - first) / h), 0, count))
        start = expm(generator * max(first + silent * h - self.delay, 0))[:, -1]
        step = output @ _orbit(expm(generator * h), start, count - silent)[:-1]
        return np.diff(np.concatenate([np.zeros(silent + 1), step]))

    @cached_property
    def time_scales(self) -> tuple[float, float]:
        roots = np.abs(np.concatenate([np.roots(self.num), np.roots(self.den)]))
        times = [*(1 / roots[roots > 0]), *([self.delay] if self.delay else [])] or [1.0]
        return self.delay or min(times), max(times)

    @cached_property
    def poles(self) -> np.ndarray:
        return np.roots(self.den)

    def dead_steps(self, h: float) -> int:
        return int(self.delay / h) + 1

    def delayed(self, seconds: float) -> "Rational":
        return Rational(self.num, self.den, self.delay + seconds)

    @cached_property
    def _state_space(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix [[A, B], [0, 0]] of the controllable form, and C."""
        num, den = (np.trim_zeros(np.asarray(each, float), "f") for each in (self.num, self.den))
        order = len(den) - 1
        generator = np.zeros((order + 1, order + 1))
        generator[0] = [*(-den[1:] / den[0]), 1]
        generator[1:order, : order - 1] = np.eye(order - 1)
        return generator, np.concatenate([np.zeros(order - len(num)), num / den[0]])


class Sampled(Process):
    """A sampled model of one input and output, whose step response runs straight between samples.

    A controller reads before it acts, so it first sees a direct effect one sample later.
    """

    def __init__(self, linear: Linearised, delay: float = 0.0) -> None:
        self.linear, self.dt, self.delay = linear, linear.dt, delay
        self._step = np.zeros(1)

    def response(self, w: np.ndarray) -> np.ndarray:
        return self._at_samples(w) * np.expm1(1j * w * self.dt) / (1j * w * self.dt)

    def sampled_response(self, w: np.ndarray, scan: float) -> np.ndarray:
        if np.isclose(scan, self.dt, rtol=1e-9, atol=0):
            return self._at_samples(w)
        return super().sampled_response(w, scan)

    def pulse(self, h: float, count: int, first: float = 0.0) -> np.ndarray:
        samples = (first - self.delay + h * np.arange(count)) / self.dt
        needed = min(max(int(samples[-1]), 0) + 2, _MOST_SAMPLES)
        if len(self._step) < needed:
            self._step = np.append(0.0, self.linear.step_response(2 * needed)[1:, 0])
        known = self._step[: max(needed, 1)]
        return np.diff(np.interp(samples, np.arange(len(known)), known), prepend=0)

    @cached_property
    def time_scales(self) -> tuple[float, float]:
        return self.dt, self.dt * self.linear.memory + self.delay

    @cached_property
    def poles(self) -> np.ndarray:
        poles = self.linear.poles[self.linear.poles != 0]
        return np.where(np.abs(poles - 1) < ON_THE_UNIT_CIRCLE, 0, np.log(poles) / self.dt)

    def dead_steps(self, h: float) -> int:
        return int((self.dt * self.linear.lags.sum() + self.delay) / h) + 1

    def delayed(self, seconds: float) -> "Sampled":
        return Sampled(self.linear, self.delay + seconds)

    def exact_step(self, h: float) -> float:
        return self.dt * float(np.ceil(h / self.dt - 1e-9))

    def _at_samples(self, w: np.ndarray) -> np.ndarray:
        direct = self.linear.d.item() * np.expm1(-1j * w * self.dt)
        return (self.linear.response(w)[:, 0, 0] + direct) * np.exp(-1j * w * self.delay)


@dataclass(frozen=True, eq=False)
class _Series(Process):
    upstream: Process
    downstream: Process

    def response(self, w: np.ndarray) -> np.ndarray:
        return self.upstream.response(w) * self.downstream.response(w)

    def pulse(self, h: float, count: int, first: float = 0.0) -> np.ndarray:
        centred = self.upstream.pulse(h, count, h / 2)
        return np.convolve(centred, self.downstream.pulse(h, count, first))[:count]

    @property
    def time_scales(self) -> tuple[float, float]:
        shortest, longest = zip(self.upstream.time_scales, self.downstream.time_scales, strict=True)
        return min(shortest), sum(longest)

    @property
    def poles(self) -> np.ndarray:
        return np.concatenate([self.upstream.poles, self.downstream.poles])

    def delayed(self, seconds: float) -> "_Series":
        return _Series(self.upstream.delayed(seconds), self.downstream)

    def exact_step(self, h: float) -> float:
        return self.downstream.exact_step(h)


def in_series(upstream: Process, downstream: Process) -> Process:
    if isinstance(upstream, Rational) and isinstance(downstream, Rational):
        num = np.polymul(upstream.num, downstream.num)
        den = np.polymul(upstream.den, downstream.den)
        return Rational(num, den, upstream.delay + downstream.delay)
    return _Series(upstream, downstream)


def _orbit(matrix: np.ndarray, start: np.ndarray, count: int) -> np.ndarray:
    """start, matrix·start, matrix²·start, ... as columns, by doubling."""
    columns = start[:, None]
    while columns.shape[1] < count:
        columns, matrix = np.hstack([columns, matrix @ columns]), matrix @ matrix
    return columns[:, :count]

"""Process models: continuous in time, with any dead time, sampled exactly under a held input.

With dead time L = (n + f)·dt, y[k] is the undelayed output a time (1 − f)·dt after sample
k − n − 1. So a step looks that far ahead, and a delay line of n + 1 samples does the rest.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.filters import filtered
from pyident.models.arguments import require_flag
from pyident.models.blocks.base import Limits, Symbols, Values
from pyident.models.blocks.linear import OPERATING_POINT, LinearBlock
from pyident.models.blocks.simulation import slopes_at
from pyident.models.blocks.static import OFFSET
from pyident.models.guesses.regression import regress, scan_delays
from pyident.models.parameters import Parameter

_GAIN = Parameter("gain", role="gain")
_DELAY = Parameter("delay", 0.0, lower=0.0, unit="s")
_TAU = Parameter("tau", lower=0.0, unit="s")
# A lag this much shorter than a sample has died away within it, so no data can show less.
_SHORTEST_LAG = 0.02
# No loop holds a plant that grows faster than with this time constant, in samples.
_FASTEST_GROWTH = 0.5


class ProcessBlock(LinearBlock):
    """offset + G(s)·exp(−delay·s)·(u − operating_point), where that point is the first input."""

    starts_steady = True
    tries = 6

    @abstractmethod
    def continuous(self, values: Values) -> tuple[list[float], list[float]]:
        """G's numerator and denominator, in descending powers of s."""

    def lag(self, p: Symbols, dt: float) -> Any:
        return ca.floor(p["delay"] / dt) + 1

    def constants(self, u: np.ndarray) -> Values:
        return {"operating_point": float(u[0])}

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        return {"delay": (0.0, samples * dt)}

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        """Scan every whole delay for each of a grid of lags; the best of each kind comes first."""
        gains = [each.name for each in self.parameters() if each.role == "gain"]
        times = dt * np.geomspace(0.5, len(u) / 2, 3 + int(1.3 * np.log2(len(u))))
        found = []
        constants, shapes = self.constants(u), self._shapes(times.tolist())
        tried = [{**constants, **shape} for _, shape in shapes]
        scans = scan_delays(slopes_at(self, tried, gains, u, dt), y)
        for (kind, _), values, (cost, lag, weights, offset) in zip(
            shapes, tried, scans, strict=True
        ):
            values.update(zip(gains, weights, strict=True), delay=lag * dt, offset=offset)
            found.append((cost, (kind, *np.sign(weights[1:] * weights[0])), values))
        found.sort(key=lambda each: each[0])
        leaders = {kind: values for _, kind, values in reversed(found)}
        ranked = [values for _, kind, values in found if values is leaders[kind]]
        ranked += [values for _, kind, values in found if values is not leaders[kind]]
        for values in ranked:
            yield values
            if values is ranked[0]:
                # The cost has a corner at each whole sample, so try inside both neighbours.
                for side in (-0.5, 0.5):
                    if values["delay"] + side * dt > 0:
                        yield {**values, "delay": values["delay"] + side * dt}

    def _shapes(self, times: list[float]) -> list[tuple[float, Values]]:
        """Lags to try for these time scales, each under a label for its kind."""
        return [(0, {})]

    def _ahead(self, p: Symbols, dt: float) -> Any:
        return self.lag(p, dt) * dt - p["delay"]


@dataclass(frozen=True)
class FirstOrder(ProcessBlock):
    """gain·exp(−delay·s)/(tau·s + 1). If it is `unstable`, the denominator is tau·s − 1."""

    unstable: bool = False
    keyword = "fopdt"
    states = 1

    def __post_init__(self) -> None:
        require_flag(self, "unstable")

    def __str__(self) -> str:
        return "fopdt(unstable)" if self.unstable else "fopdt"

    def options(self) -> dict[str, Any]:
        return {name: True for name, value in super().options().items() if value}

    @property
    def may_grow(self) -> bool:
        return self.unstable

    def parameters(self) -> list[Parameter]:
        return [_GAIN, _DELAY, _TAU, OFFSET, OPERATING_POINT]

    def continuous(self, values: Values) -> tuple[list[float], list[float]]:
        return [values["gain"]], [values["tau"], self._sign]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        target, lag = self.steady(u, p, dt), self._sign * ca.fmax(p["tau"], 1e-12 * dt)

        def after(time: Any) -> Any:
            return target + (x - target) * ca.exp(-time / lag)

        return after(dt), p["offset"] + after(self._ahead(p, dt))

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        return self._sign * p["gain"] * (u - p["operating_point"])

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        return self._unstable_guesses(u, y, dt) if self.unstable else super().guess(u, y, dt)

    @property
    def _sign(self) -> float:
        return -1.0 if self.unstable else 1.0

    def _unstable_guesses(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        """Through (tau·s − 1)/(tau·s + 1), y is a stable lag's response, and noise stays white.

        A drift would mislead that, so the scan is also made on the signals' changes.
        """
        found: list[list[tuple[float, Values]]] = [[], []]
        for tau in dt * np.geomspace(1.5, len(u) / 2, 3 + int(2 * np.log2(len(u)))):
            pole = np.exp(-dt / tau)
            stable = filtered([0, 1 - pole], [1, -pole], u - u[0])
            turned = filtered([1, -1 / pole], [1, -pole], y - y[0])
            for ranked, memory in zip(found, (1.0, 0.7), strict=True):
                response, target = filtered([1, -1], [1, -memory], np.c_[stable / pole, turned]).T
                ((cost, lag, (gain,), _),) = scan_delays([response[:, None]], target)
                values = {"gain": gain, "tau": tau, "delay": (lag + 0.25) * dt}
                ranked.append((cost, {**values, "offset": y.mean() + gain * (u.mean() - u[0])}))
        for pair in zip(*(sorted(each, key=lambda one: one[0]) for each in found), strict=True):
            yield from (values for _, values in pair)

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        shortest = (_FASTEST_GROWTH if self.unstable else _SHORTEST_LAG) * dt
        return {**super().limits(values, dt, samples), "tau": (shortest, np.inf)}

    def _shapes(self, times: list[float]) -> list[tuple[float, Values]]:
        return [(0, {"tau": time}) for time in times]


@dataclass(frozen=True)
class SecondOrder(ProcessBlock):
    """gain·exp(−delay·s)/(a·s² + b·s + 1). With `zero`, the numerator is n·s + gain."""

    zero: bool = False
    keyword = "sopdt"
    states = 2

    def __post_init__(self) -> None:
        require_flag(self, "zero")

    def __str__(self) -> str:
        return "sopdt(zero)" if self.zero else "sopdt"

    def parameters(self) -> list[Parameter]:
        lags = Parameter("a", lower=0.0, unit="s²"), Parameter("b", 2.0, lower=0.0, unit="s")
        zero = [Parameter("n", 0.0, role="gain")] if self.zero else []
        return [_GAIN, _DELAY, *lags, *zero, OFFSET, OPERATING_POINT]

    def continuous(self, values: Values) -> tuple[list[float], list[float]]:
        numerator = [values["n"], values["gain"]] if self.zero else [values["gain"]]
        return numerator, [values["a"], values["b"], 1.0]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        # The states are the output of 1/(a·s² + b·s + 1) and its rate.
        a, b = ca.fmax(p["a"], 1e-20 * dt * dt), p["b"]
        target = u - p["operating_point"]
        gap, rate = x[0] - target, x[1]

        def after(time: Any) -> list[Any]:
            even, odd = _free_motion(a, b, time)
            damping = odd * b / (2 * a)
            return [
                target + (even + damping) * gap + odd * rate,
                -(odd / a) * gap + (even - damping) * rate,
            ]

        level, slope = after(self._ahead(p, dt))
        y = p["offset"] + p["gain"] * level
        return after(dt), y + p["n"] * slope if self.zero else y

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        return [u - p["operating_point"], 0]

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        shortest = _SHORTEST_LAG * dt
        lags = {"a": (shortest**2, np.inf), "b": (1e-3 * shortest, np.inf)}
        return {**super().limits(values, dt, samples), **lags}

    def _shapes(self, times: list[float]) -> list[tuple[float, Values]]:
        overdamped = [
            (ratio, {"a": ratio * t * t, "b": t}) for ratio in (0.06, 0.22) for t in times
        ]
        finer = np.geomspace(times[0], times[-1] / 4, 2 * len(times)).tolist()
        ringing = [(1.0, {"a": t * t, "b": 2 * zeta * t}) for zeta in (0.55, 0.18) for t in finer]
        return overdamped + ringing


def _free_motion(a: Any, b: Any, time: Any) -> tuple[Any, Any]:
    """exp(σt)·cosh(ωt) and exp(σt)·sinh(ωt)/ω, for the roots σ ± ω of a·s² + b·s + 1.

    One expression, smooth through critical damping, that does not overflow when one lag is tiny.
    """
    decay, z = ca.exp(-b * time / (2 * a)), (b * b - 4 * a) * (time / (2 * a)) ** 2
    near = 1e-3
    angle = ca.sqrt(ca.fmax(ca.fabs(z), near))
    spread = b + angle * 2 * a / time
    slow, fast = ca.exp(-2 * time / spread), ca.exp(-spread * time / (2 * a))
    real = ca.vertcat(slow + fast, (slow - fast) / angle) / 2
    ringing = decay * ca.vertcat(ca.cos(angle), ca.sin(angle) / angle)
    critical = decay * ca.vertcat(
        1 + z / 2 + z**2 / 24 + z**3 / 720, 1 + z / 6 + z**2 / 120 + z**3 / 5040
    )
    both = ca.if_else(z > near, real, ca.if_else(z < -near, ringing, critical))
    return both[0], both[1] * time


@dataclass(frozen=True)
class Integrator(ProcessBlock):
    """gain·exp(−delay·s)/s, which starts at `offset` and holds still at the input `balance`.

    With `lagged` it has a further 1/(tau·s + 1). A `double` one has a further 1/s, and starts
    with the slope `rate`.
    """

    lagged: bool = False
    double: bool = False
    keyword = "ipdt"
    integrates = True

    def __post_init__(self) -> None:
        require_flag(self, "lagged")
        require_flag(self, "double")
        if self.lagged and self.double:
            raise InputError('ipdt is lagged or double, not both. Write "fopdt, ipdt(double)".')

    def __str__(self) -> str:
        return "ipdt" + "(lagged)" * self.lagged + "(double)" * self.double

    def options(self) -> dict[str, Any]:
        return {name: True for name, value in super().options().items() if value}

    @property
    def states(self) -> int:
        return 1 + self.lagged + self.double

    def parameters(self) -> list[Parameter]:
        more = [_TAU] * self.lagged + [Parameter("rate", 0.0)] * self.double
        return [_GAIN, _DELAY, *more, Parameter("balance", 0.0), OFFSET]

    def continuous(self, values: Values) -> tuple[list[float], list[float]]:
        first = [values["tau"], 1.0] if self.lagged else [1.0, 0.0] if self.double else [1.0]
        return [values["gain"]], [*first, 0.0]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        drive = p["gain"] * (u - p["balance"])

        def after(time: Any) -> list[Any]:
            """The level, and any rate that is a state."""
            if self.double:
                return [x[0] + (x[1] + drive * time / 2) * time, x[1] + drive * time]
            if not self.lagged:
                return [x + drive * time]
            closed = -(x[1] - drive) * ca.expm1(-time / ca.fmax(p["tau"], 1e-12 * dt))
            return [x[0] + drive * time + p["tau"] * closed, x[1] - closed]

        return after(dt), p["offset"] + after(self._ahead(p, dt))[0]

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        drive, ahead = p["gain"] * (u - p["balance"]), self._ahead(p, dt)
        if self.double:
            return [(drive * ahead / 2 - p["rate"]) * ahead, p["rate"] - drive * ahead]
        return [-drive * ahead, *[drive] * self.lagged]

    def constants(self, u: np.ndarray) -> Values:
        return {}

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        lag = {"tau": (_SHORTEST_LAG * dt, np.inf)} if self.lagged else {}
        return {**super().limits(values, dt, samples), **lag}

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        time = dt * np.arange(len(u))
        if self.double:
            for values in Integrator().guess(u, np.gradient(y, dt), dt):
                yield {**values, "rate": values["offset"], "offset": float(y[0])}
            return
        lags = dt * np.geomspace(0.5, max(len(u) / 20, 1), 8)
        shapes = [{"tau": tau} for tau in lags.tolist()] if self.lagged else [{}]
        tried = [{"balance": float(u[0]), **shape} for shape in shapes]
        responses = list(slopes_at(self, tried, ["gain"], u, dt))
        scans = zip(scan_delays(responses, y, trend=True), responses, shapes, strict=True)
        for (_, lag, (gain,), _), response, shape in sorted(scans, key=lambda each: each[0][0]):
            delayed = np.concatenate([np.zeros(lag), response[: len(u) - lag, 0]])
            (offset, drift), _ = regress(np.column_stack([time**0, time]), y - gain * delayed)
            balance = u[0] - drift / gain if gain else u[0]
            yield {**shape, "gain": gain, "delay": lag * dt, "balance": balance, "offset": offset}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        return {"gain": values["gain"] / factor, "balance": values["balance"] * factor}

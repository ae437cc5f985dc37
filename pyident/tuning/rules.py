"""Published tuning rules, and the simple models that they are written for.

docs/tuning.md gives their formulas and sources.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyident._support.text import number
from pyident.tuning.loop import Loop, SimulationGrid
from pyident.tuning.process import Rational
from pyident.tuning.settings import Settings

_MATCHED_LAG = np.radians(120)  # about where a PI loop crosses over


@dataclass(frozen=True)
class Simple:
    """gain·exp(−delay·s)/(a·s² + b·s + 1), and a further 1/s or 1/s² if it is `integrating`."""

    gain: float
    delay: float
    b: float = 0.0
    a: float = 0.0
    integrating: int = 0

    @property
    def lags(self) -> tuple[float, float] | None:
        """The two time constants, the longer first; None if the model oscillates."""
        discriminant = self.b**2 - 4 * self.a
        if discriminant < -1e-9 * self.b**2:
            return None
        longer = (self.b + max(discriminant, 0) ** 0.5) / 2
        return longer, self.a / longer if longer else 0.0

    def __str__(self) -> str:
        parts = [f"{('gain', 'slope', 'acceleration')[self.integrating]} {number(self.gain)}"]
        if self.lags is None:
            period, damping = 2 * np.pi * self.a**0.5, self.b / (2 * self.a**0.5)
            parts += [f"natural period {number(period)} s", f"damping {number(damping, 2)}"]
        else:
            parts += [f"lag {number(lag)} s" for lag in self.lags if lag]
        return ", ".join([*parts, f"dead time {number(self.delay)} s"])


def reduced(loop: Loop, order: int) -> Simple:
    """A model with at most `order` poles, 1 or 2, and the hold counted in its dead time.

    An unstable pole becomes an integrator. A double integrator keeps both its poles.
    """
    simple = _by_half_rule(loop, order) or _by_frequency_response(loop, order)
    return _with_some_delay(simple, loop)


def by_tangent(loop: Loop) -> Simple:
    """The first-order model from the step response's steepest tangent and its 63% point."""
    first_order = reduced(loop, 1)
    process = _rational(loop)
    if process and len(np.roots(process.den)) == 1:
        return first_order
    if first_order.integrating:
        lag = -np.angle(loop.shape[0]) / loop.w[0]
        return replace(first_order, delay=max(float(lag), first_order.delay))
    duration = 4 * (first_order.b + first_order.delay)
    count = int(np.clip(50 * duration / first_order.delay, 1000, 8000))
    clock = SimulationGrid(max(duration / count, loop.scan), count)
    if clock.h == loop.scan:
        clock = SimulationGrid(clock.h, int(duration / clock.h) + 4)
    rises = loop.pulse(clock) / loop.gain
    # The pulse is read this much late, and the hold is to count as dead time.
    time, step = clock.time + clock.h / 2, np.cumsum(rises)
    steepest = int(np.argmax(rises))
    if rises[steepest] <= 0 or step.max() < 1 - 1 / np.e:
        return first_order
    delay = time[steepest] - clock.h * step[steepest] / rises[steepest]
    at_63 = np.interp(1 - 1 / np.e, np.maximum.accumulate(step), time)
    return _with_some_delay(Simple(loop.gain, float(delay), float(max(at_63 - delay, 0))), loop)


def _rational(loop: Loop) -> Rational | None:
    return loop.process if isinstance(loop.process, Rational) and not loop.inner else None


def _by_half_rule(loop: Loop, order: int) -> Simple | None:
    """Skogestad's rule: the longest lag left out goes half to the last lag kept, half to the delay.

    It needs real poles, and no zero but those of an inverse response.
    """
    process = _rational(loop)
    if process is None:
        return None
    zeros, poles = np.roots(process.num), process.poles[process.poles.real < 0]
    if np.any(zeros.real <= 0) or np.iscomplex(zeros).any():
        return None
    delay = process.delay + loop.scan / 2 + float(np.sum(1 / zeros.real))
    gain = float(process.num[-1] / np.trim_zeros(process.den, "b")[-1])
    gain *= float(np.prod(-process.unstable_poles).real)
    kept = max(order - loop.order_at_rest, 0)
    if len(poles) == kept == 2:
        return Simple(gain, delay, float(-np.sum(1 / poles).real), float(np.prod(1 / poles).real))
    # Rounding splits a repeated pole into a nearly real pair.
    if np.any(np.abs(poles.imag) > 0.01 * np.abs(poles)):
        return None
    lags = [*sorted((-1 / poles).real.tolist(), reverse=True), 0.0, 0.0, 0.0]
    delay += sum(lags[kept:]) - lags[kept] / 2
    if kept:
        lags[kept - 1] += lags[kept] / 2
    else:
        delay += lags[0] / 2  # no lag is kept to take the other half
    a = lags[0] * lags[1] if kept == 2 else 0.0
    return Simple(gain, delay, sum(lags[:kept]), a, loop.order_at_rest)


def _by_frequency_response(loop: Loop, order: int) -> Simple:
    """The same static gain, and the same response where the loop will cross over."""
    integrating, shape = loop.order_at_rest, loop.shape
    lag = -np.unwrap(np.angle(shape))
    total = np.maximum.accumulate(lag + integrating * np.pi / 2)
    at = min(int(np.searchsorted(total, _MATCHED_LAG)), len(lag) - 1)
    w = loop.w[at]
    b = 0.0 if integrating else np.sqrt(max(abs(shape[at]) ** -2 - 1, 0)) / w
    first = Simple(loop.slope, float((lag[at] - np.arctan(b * w)) / w), float(b), 0.0, integrating)
    if order == 1 or integrating == 2:
        return first
    band = (loop.w >= w / 10) & ((total <= np.pi) | (loop.w <= w))
    return _second_order(_with_some_delay(first, loop), loop.w[band], shape[band], lag[band])


def _second_order(first: Simple, w: np.ndarray, shape: np.ndarray, lag: np.ndarray) -> Simple:
    from scipy.optimize import least_squares

    def model(x: np.ndarray) -> Simple:
        delay, b, a = (float(each) for each in x * first.delay)
        if first.integrating:
            return replace(first, delay=delay, b=a)
        return replace(first, delay=delay, b=b, a=a * first.b)

    def misfit(x: np.ndarray) -> np.ndarray:
        trial = model(x)
        poles = 1 + 1j * w * trial.b - trial.a * w**2
        phase = np.angle(poles) + w * trial.delay - lag
        return np.concatenate([np.log(np.abs(shape * poles)), phase])

    start = np.array([0.5, first.b / first.delay + 1e-3, 0.5])
    best = model(least_squares(misfit, start, bounds=(0, np.inf), x_scale=start + 0.1).x)
    second_lag = best.b if first.integrating else best.a / max(best.b, first.delay)
    return best if second_lag > 0.05 * best.delay else first


def _with_some_delay(simple: Simple, loop: Loop) -> Simple:
    """Every rule divides by the dead time, of which no real loop has none."""
    least = loop.scan / 2 or loop.time_scales[0] / 2
    return replace(simple, delay=max(simple.delay, least))


# With no lag the rules give integral action alone, which the ideal form cannot express.
_LEAST_LAG_PER_DELAY = 0.05


def simc(model: Simple, derivative: bool, closed_loop_time: float | None = None) -> Settings:
    """Skogestad's rule. The closed-loop time constant is the dead time unless it is given."""
    model, derivative = _with_some_lag(model, derivative)
    total = model.delay + (model.delay if closed_loop_time is None else closed_loop_time)
    if model.lags is None:
        return _cancelling(model, total)
    longer, shorter = model.lags
    if model.integrating == 2:
        gain, ti, td = 1 / (4 * model.gain * total**2), 4 * total, 4 * total
    elif model.integrating:
        gain, ti, td = 1 / (model.gain * total), 4 * total, longer
    else:
        gain, ti, td = longer / (model.gain * total), min(longer, 4 * total), shorter
    return Settings.from_series(gain, ti, (td or model.delay / 3) if derivative else 0.0)


def lambda_rule(model: Simple, derivative: bool, closed_loop_time: float | None = None) -> Settings:
    """Internal model control. Lambda is the lag, but at least three dead times, unless given."""
    model, derivative = _with_some_lag(model, derivative)
    gain, lag, delay = model.gain, model.b, model.delay
    wanted = max(lag, 3 * delay) if closed_loop_time is None else closed_loop_time
    if model.integrating:
        ti = 2 * wanted + delay
        if derivative and not lag:
            td = (wanted * delay + delay**2 / 4) / ti
            return Settings(ti / (gain * (wanted + delay / 2) ** 2), ti, td)
        return Settings.from_series(ti / (gain * (wanted + delay) ** 2), ti, lag)
    if derivative and not model.a:
        return Settings.from_series(lag / (gain * (wanted + delay / 2)), lag, delay / 2)
    return _cancelling(model, wanted + delay)


def amigo(model: Simple, derivative: bool) -> Settings:
    """Åström and Hägglund's rule, for a first-order or an integrating model."""
    gain, lag, delay = model.gain, model.b, model.delay
    if model.integrating and derivative:
        return Settings(0.45 / (gain * delay), 8 * delay, 0.5 * delay)
    if model.integrating:
        return Settings(0.35 / (gain * delay), 13.4 * delay)
    if derivative:
        return Settings(
            (0.2 + 0.45 * lag / delay) / gain,
            delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag),
            0.5 * delay * lag / (0.3 * delay + lag),
        )
    return Settings(
        (0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay) / gain,
        0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2),
    )


def _cancelling(model: Simple, total: float) -> Settings:
    """The controller whose zeros are the model's poles."""
    return Settings(model.b / (model.gain * total), model.b, model.a / model.b)


def _with_some_lag(model: Simple, derivative: bool) -> tuple[Simple, bool]:
    """A pure dead time gets a small lag, and no derivative action, which would destabilise it."""
    least = _LEAST_LAG_PER_DELAY * model.delay
    if model.integrating or model.a or model.b >= least:
        return model, derivative
    return replace(model, b=least), False

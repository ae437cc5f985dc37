"""Feedforward from a measured disturbance: a gain, a lead-lag and a delay."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.tuning.loop import Loop, SimulationGrid, Transient, convolved
from pyident.tuning.process import Process, Rational
from pyident.tuning.rules import reduced
from pyident.tuning.settings import Settings

MOST_LEAD = 10.0  # lead/lag, which is the factor on the disturbance's noise
_NOT_WORTH_IT = 0.9


@dataclass(frozen=True)
class Feedforward:
    """Add gain·(lead·s + 1)/(lag·s + 1)·exp(−delay·s) of the disturbance's change to the output.

    Times are in seconds. `without` and `compensated` follow a unit step of the disturbance.
    """

    gain: float
    lead: float
    lag: float
    delay: float
    without: Transient = field(repr=False)
    compensated: Transient = field(repr=False)
    warnings: tuple[Finding, ...] = ()

    @property
    def error_left(self) -> float:
        """The integrated absolute error, as a share of that under feedback alone."""
        return self.compensated.iae() / self.without.iae() if self.without.iae() else 1.0


def design_feedforward(loop: Loop, settings: Settings, path: Process, name: str) -> Feedforward:
    """`path` leads from the disturbance `name` to the measurement, past any inner loop."""
    if (
        not (path.stable and loop.process.stable)
        or path.gain == 0
        or path.integrators != loop.integrators
    ):
        return _nothing(loop, settings, path, name)
    ours, theirs = reduced(loop, 1), reduced(Loop(path), 1)
    clock = loop.clock(settings, at_least=5 * theirs.b + 2 * theirs.delay)
    upset = np.cumsum(loop.pulse_of(path, clock))
    pulse, gain = loop.pulse(clock), -theirs.gain / ours.gain

    def outcome(times: np.ndarray) -> Transient:
        moves = gain * _lead_lag_step(*times, clock=clock)
        result = loop.rejection(settings, clock, upset + convolved(pulse, moves))
        return replace(result, mv=result.mv + moves)

    lateness = ours.delay - loop.scan / 2 - theirs.delay
    obstacles = _obstacles(ours.b, theirs.b, lateness, clock, pulse / ours.gain)
    times = np.array([ours.b, max(theirs.b, ours.b / MOST_LEAD), max(-lateness, 0.0)])
    if obstacles or loop.inner or not (_first_order(loop.process) and _first_order(path)):
        times = _best_times(outcome, times, scale=ours.delay)
    warnings = [
        Finding(
            "feedforward-approximate",
            f"The ideal feedforward from {name} is {obstacle}. The one given is the best "
            "stand-in that can be built, and cancels only part of the upset.",
            name,
        )
        for obstacle in obstacles
    ]
    lead, lag, delay = (float(each) for each in times)
    without = loop.rejection(settings, clock, upset)
    found = Feedforward(gain, lead, lag, delay, without, outcome(times))
    if found.error_left > _NOT_WORTH_IT and loop.margins(settings).stable:
        left = f"{found.error_left:.0%} of the error"
        text = f"The feedforward from {name} leaves {left}, and is not worth having."
        warnings.append(Finding("feedforward-useless", text, name))
    return replace(found, warnings=tuple(warnings))


def _obstacles(
    lead: float, lag: float, lateness: float, clock: SimulationGrid, pulse: np.ndarray
) -> list[str]:
    """Why the ideal compensator, minus the disturbance's path over the process, cannot be built."""
    step = np.cumsum(pulse)
    if step.min() < -0.01 * step.max():
        return ["not stable: the process first moves the wrong way"]
    if lateness > 0.01 * clock.h:
        return [f"not causal: the disturbance acts {number(lateness, 3)} s before any correction"]
    if lead > MOST_LEAD * lag:
        return [f"too sharp: its lead is over {MOST_LEAD:g} times its lag, which amplifies noise"]
    return []


def _best_times(
    outcome: Callable[[np.ndarray], Transient], start: np.ndarray, scale: float
) -> np.ndarray:
    """Lead, lag and delay for the least squared error of the closed loop."""
    from scipy.optimize import least_squares

    def times(x: np.ndarray) -> np.ndarray:
        ratio, lag, delay = x
        return np.array([ratio * lag, lag, delay]) * scale

    lead, lag, delay = start / scale
    ratio = lead / lag if lag else 1.0
    # Least squares alone would always choose the hardest kick that it is allowed.
    hardest = np.clip(2 * ratio, 3, MOST_LEAD)
    first = np.clip([ratio, max(lag, 0.2), delay], 0.05, [0.95 * hardest, np.inf, np.inf])
    size = np.linalg.norm(outcome(times(first)).cv) or 1.0
    found = least_squares(
        lambda x: outcome(times(x)).cv / size,
        first,
        bounds=([0, 0.01, 0], [hardest, np.inf, np.inf]),
        x_scale=first + 1,
        ftol=1e-5,
        max_nfev=40,
    )
    return times(np.where(found.x < 1e-3, 0.0, found.x))


def _lead_lag_step(lead: float, lag: float, delay: float, *, clock: SimulationGrid) -> np.ndarray:
    """The unit step response, as its mean over each step of the clock."""
    since = np.maximum(clock.h * np.arange(clock.count + 1) - delay, 0)
    area = since - (lead - lag) * np.expm1(-since / lag) if lag else since
    return np.diff(area) / clock.h


def _first_order(process: Process) -> bool:
    return isinstance(process, Rational) and len(np.roots(process.den)) == 1


def _nothing(loop: Loop, settings: Settings, path: Process, name: str) -> Feedforward:
    if path.gain == 0:
        reason = "it does not move the controlled signal"
    elif not loop.process.stable:
        reason = "none is designed for an unstable process"
    elif not path.stable or path.integrators > loop.integrators:
        reason = "its effect grows without end, and no bounded move can cancel that"
    else:
        reason = "it calls for no lasting move, so a gain and a lead-lag cannot help"
    clock = loop.clock(settings)
    upset = (
        np.cumsum(loop.pulse_of(path, clock))
        if path.gain and loop.process.stable
        else np.zeros(clock.count)
    )
    without = loop.rejection(settings, clock, upset)
    finding = Finding("feedforward-useless", f"No feedforward from {name}: {reason}.", name)
    return Feedforward(0, 0, 0, 0, without, without, (finding,))

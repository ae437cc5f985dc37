"""Whether settings are safe to type in: on every model that fits the data, and with its noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.tuning.loop import Loop, Margins
from pyident.tuning.settings import Settings

FRAGILE_MS = 2.0
WORRYING_MS = 2.5
TAIL = 0.025  # the share of models beyond one end of a 95% interval
# Shares of the actuator's span: for one step of the sensor, and for the noise, which then
# covers as much from −2 to +2 standard deviations.
MOST_STEP_MOVE, MOST_NOISE = 0.1, 0.025

_OVERSHOOT = 0.05
_FILTER_COST = 1.05  # the factor by which the proposed filter may raise Ms


@dataclass(frozen=True)
class OutputNoise:
    """What the sensor does to the controller's output, in the output's unit.

    `std` is its standard deviation, and `step_move` its move for one step of a coarse sensor.
    `span` is the actuator's, as given or guessed.
    """

    std: float
    step_move: float
    span: float

    @property
    def large(self) -> bool:
        return self.std > MOST_NOISE * self.span or self.step_move > MOST_STEP_MOVE * self.span


@dataclass(frozen=True)
class Sensor:
    """White noise of this standard deviation on samples `dt` apart, and the sensor's step."""

    noise: float
    resolution: float
    dt: float
    actuator_span: float

    def effect(self, loop: Loop, settings: Settings) -> OutputNoise:
        h = loop.scan or self.dt or loop.time_scales[0] / 10
        controller = settings.response(loop.w, loop.scan)[1]
        # Noise reaches up to the Nyquist frequency, where the process has long stopped answering.
        w = np.linspace(0, np.pi / h, 400)[1:]
        w = np.union1d(w, loop.w[loop.w < w[-1]])
        sensitivity = np.interp(w, loop.w, np.abs(1 + loop.plant * controller) ** -2.0, right=1.0)
        power = np.trapezoid(np.abs(settings.response(w, h)[1]) ** 2 * sensitivity, w) / w[-1]
        # The integral is left out: the loop answers before it has grown.
        kick = settings.pulse(h, 200, h)[1]
        still = replace(settings, ti=np.inf).pulse(h, 200, h)[1]
        move = max(abs(kick[0]), np.abs(np.cumsum(still)).max()) * self.resolution
        return OutputNoise(self.noise * float(np.sqrt(power)), float(move), self.actuator_span)


def worst_allowed(margins: Margins) -> float:
    """The Ms that the models which fit the data may reach."""
    return max(WORRYING_MS, 1.25 * margins.ms)


def holds_on(draws: Sequence[Loop], settings: Settings, ms: float, share: float = TAIL) -> bool:
    """Whether all but a `share` of the drawn loops are stable, with at most this Ms."""
    spare = share * len(draws)
    for loop in draws:
        margins = loop.margins(settings)
        spare -= not (margins.stable and margins.ms <= ms)
        if spare < 0:
            return False
    return True


def wrong_sign_share(loop: Loop, draws: Iterable[Loop]) -> float:
    return float(np.mean([each.slope * loop.slope <= 0 for each in draws] or [False]))


def proposed_filter(loop: Loop, settings: Settings, shortest: float) -> float:
    """The longest measurement filter that costs little robustness; 0 if below `shortest`."""
    margins = loop.margins(settings)
    for lag in 0.5 / np.nan_to_num(margins.crossover, nan=np.inf) * 0.8 ** np.arange(25):
        if lag <= shortest:
            break
        lag = float(f"{lag:.2g}")
        if loop.margins(replace(settings, measurement_filter=lag)).ms <= _FILTER_COST * margins.ms:
            return lag
    return 0.0


def proposed_weight(loop: Loop, settings: Settings) -> float:
    """The largest set-point weight, in tenths, that keeps the overshoot small."""
    clock, weights = loop.clock(settings), np.arange(10, -1, -1) / 10
    none, full = (
        loop.setpoint_step(replace(settings, setpoint_weight=b), clock).cv for b in (0, 1)
    )
    peaks = np.max(none + weights[:, None] * (full - none), axis=1)
    return float(weights[np.argmax(peaks <= max(1 + _OVERSHOOT, peaks.min() + 0.01))])


def margin_findings(margins: Margins) -> list[Finding]:
    """Why the usual margins tell another story than the rest."""
    gain, phase = f"gain margin of {number(margins.gain, 3)}", f"{margins.phase:.0f}°"
    if not margins.stable:
        if margins.gain <= 1 or margins.phase <= 0:
            return []
        text = (
            f"The loop is unstable in spite of a {gain} and a phase margin of {phase}. They "
            "measure the way to the nearest limit, and this loop is already beyond one."
        )
    elif margins.phase < 0 or margins.delay * margins.crossover < 0.5 * np.radians(margins.phase):
        if not np.isfinite(margins.phase):
            return []
        text = (
            f"The phase margin of {phase} misleads, since the loop's gain passes 1 more than "
            f"once, as at a resonance. Go by the delay margin, {number(margins.delay, 3)} s."
        )
    elif margins.ms > WORRYING_MS and margins.gain >= 2 and margins.phase >= 45:
        text = (
            f"The {gain} and the phase margin of {phase} look safe, but Ms is {margins.ms:.3g}: "
            "a small change of gain and phase together makes the loop unstable. Go by Ms."
        )
    else:
        return []
    return [Finding("margins-disagree", text)]

"""Whether a loop oscillates, by the autocorrelation of its error, and why."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pyident.data.dataset import Dataset
from pyident.tuning.controller import Operation
from pyident.tuning.loop import Loop
from pyident.tuning.settings import Settings

Cause = Literal["valve", "tuning", "outside"]

_FEWEST_CYCLES = 3
# The correlation from one cycle to the next that counts, and that which chance gives one cycle.
_REGULAR, _CHANCE = 0.3, 1.2
# A loop that amplifies a disturbance so much makes the oscillation its own.
_RESONANT = 2.5
# Noise through a resonance varies in amplitude by half; a forced sine does not vary.
_STEADY = 0.25
_SAME = 0.25  # of two periods, as the logarithm of their ratio


@dataclass(frozen=True)
class Oscillation:
    """`period` is in seconds, and `amplitude` in the measurement's unit.

    `unsteadiness` is the standard deviation of the cycles' amplitudes over their mean.
    """

    period: float
    amplitude: float
    unsteadiness: float
    cause: Cause | None = None


def find_oscillation(error: np.ndarray, dt: float) -> Oscillation | None:
    """The most regular cycle, sought in overlapping bands of periods. NaN is left out."""
    seen = np.isfinite(error)
    if seen.sum() < 30:
        return None
    # The error after a step of the set point must not outweigh all the rest.
    low, high = np.quantile(error[seen], [0.03, 0.97])
    centred = np.where(seen, np.clip(error, low, high) - error[seen].mean(), 0.0)
    pairs, found = _autocovariance(seen * 1.0), []
    for width in (2**power for power in range(int(np.log2(len(error) / 20)) + 1)):
        band = _smoothed(centred, seen, width) - _smoothed(centred, seen, 40 * width)
        covariance = _autocovariance(band) / np.maximum(pairs, 0.2 * pairs[0])
        if cycle := _first_cycle(covariance / (covariance[0] or 1.0)):
            period, regularity = cycle
            cycles = seen.sum() / period
            enough = cycles >= _FEWEST_CYCLES and regularity > max(_REGULAR, _CHANCE / cycles**0.5)
            if enough and 4 * width <= period <= 30 * width:
                found.append((regularity, period))
    if not found:
        return None
    period = max(found)[1]
    amplitudes = _amplitudes(np.where(seen, error - error[seen].mean(), 0.0), seen, period)
    size = float(np.median(amplitudes))
    return Oscillation(period * dt, size, float(amplitudes.std() / (amplitudes.mean() or 1.0)))


def loop_oscillation(data: Dataset, operation: Operation) -> Oscillation | None:
    """In the control error, away from manual and from what follows a step of the set point."""
    error = np.array(data.y if data.setpoint is None else data.y - data.setpoint)
    if operation.laws or operation.on_off:
        for each in operation.stretches:
            error[each.first : each.end] *= np.nan if each.kind == "manual" else 1
    steps = (
        np.flatnonzero(np.abs(np.diff(data.y * 0 if data.setpoint is None else data.setpoint)) > 0)
        + 1
    )
    if not 0 < len(steps) < len(data) / 50:
        return find_oscillation(error, data.dt)
    calm, lengths = error.copy(), np.diff(steps, append=len(data))
    for first, length in zip(steps, lengths, strict=True):
        calm[first : first + length // 4] = np.nan
    # Steps that come at regular times are no oscillation, nor is their third harmonic, at 2/3.
    longest = max(steps[0], lengths.max()) * data.dt
    found = find_oscillation(calm, data.dt) or find_oscillation(error, data.dt)
    return found if found and found.period < 0.6 * longest else None


def with_cause(
    found: Oscillation,
    data: Dataset,
    operation: Operation,
    sticks: bool,
    loop: Loop | None,
    settings: Settings | None,
) -> Oscillation:
    """Without a model of the loop, the look of the cycles must tell."""
    asked = None if data.setpoint is None else find_oscillation(data.setpoint, data.dt)
    if (
        asked
        and abs(np.log(asked.period / found.period)) < _SAME
        and asked.amplitude > found.amplitude / 2
    ):
        return replace(found, cause="outside")
    if sticks:
        return replace(found, cause="valve")
    if loop and settings:
        near = np.abs(np.log(loop.w * found.period / (2 * np.pi))) < _SAME
        # A level with too little gain rolls slowly, and that shows in L/(1 + L) alone.
        open_loop = loop.open_loop(settings)[near]
        peak = np.max(np.maximum(1, np.abs(open_loop)) / np.abs(1 + open_loop), initial=0.0)
        own = peak > _RESONANT or not loop.margins(settings).stable
    elif operation.laws:
        # An unstable loop swings until its output meets a limit, in every cycle.
        at_limit = np.isin(data.u, operation.limits)
        meetings = np.count_nonzero(np.diff(at_limit, prepend=False) & at_limit)
        own = meetings > 0.7 * len(data) * data.dt / found.period or found.unsteadiness > _STEADY
    else:
        own = operation.on_off
    return replace(found, cause="tuning" if own else "outside")


def _autocovariance(signal: np.ndarray) -> np.ndarray:
    power = np.abs(np.fft.rfft(signal, 2 * len(signal))) ** 2
    return np.fft.irfft(power)[: len(signal) // 2]


def _smoothed(signal: np.ndarray, seen: np.ndarray, width: int) -> np.ndarray:
    """The mean of the seen samples in a centred window."""
    rows = np.arange(len(signal))
    first, end = (np.clip(rows + side, 0, len(rows)) for side in (-(width // 2), (width + 1) // 2))
    sums, counts = (np.append(0, np.cumsum(each)) for each in (signal, seen))
    return seen * (sums[end] - sums[first]) / np.maximum(counts[end] - counts[first], 1)


def _first_cycle(correlation: np.ndarray) -> tuple[float, float] | None:
    """The lag of the first peak after a trough, and the smaller of the two in size."""
    crossings = np.flatnonzero(np.diff(correlation > 0)) + 1
    if len(crossings) < 2:
        return None
    rise = crossings[1]
    peak = rise + int(np.argmax(correlation[rise : 2 * rise]))
    if peak + 1 >= len(correlation):
        return None
    before, top, after = correlation[peak - 1 : peak + 2]
    bend = before - 2 * top + after
    shift = np.clip((before - after) / (2 * bend), -0.5, 0.5) if bend < 0 else 0.0
    return float(peak + shift), float(min(top, -correlation[:rise].min()))


def _amplitudes(signal: np.ndarray, seen: np.ndarray, period: float) -> np.ndarray:
    """Of a sine with this period, over each two cycles that were mostly seen."""
    width = round(2 * period)
    wave = signal * np.exp(2j * np.pi * np.arange(len(signal)) / period)
    starts = range(0, max(len(signal) - width, 0) + 1, max(width // 2, 1))
    shares = np.array([seen[at : at + width].mean() for at in starts])
    sizes = np.array([2 * abs(wave[at : at + width].mean()) for at in starts])
    whole = shares >= 0.9 * shares.max()
    return sizes[whole] / shares[whole]

"""Test signals that stay within an experiment's limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.data.dataset import sample_time

Range = tuple[float, float]

MOST_SAMPLES = 100_000_000
_HALF_POWER = 2.8  # a signal held for T seconds has half of its peak power at 2.8/T rad/s
_PHASE_DRAWS = 20
_SLACK = 1e-9


@dataclass(frozen=True)
class _Plan:
    """A request in samples. Each kind turns it into signals between 0 and 1."""

    signals: int
    samples: int
    dt: float
    hold: tuple[int, int] | None
    band: Range | None
    levels: int | None
    at: float | None
    rng: np.random.Generator


def excite(
    signal: Literal["step", "prbs", "levels", "multisine"],
    limits: Mapping[str, Sequence[float]],
    *,
    samples: int,
    dt: float = 1.0,
    seed: int | np.random.Generator = 0,
    hold: float | Sequence[float] | None = None,
    band: Sequence[float] | None = None,
    levels: int | None = None,
    at: float | None = None,
) -> dict[str, np.ndarray]:
    """Independent test signals, by name: `excite("prbs", {"OP": (40, 60)}, samples=600)`.

    Args:
        signal: "step", "prbs", "levels" or "multisine".
        limits: each signal's (low, high). A step goes from the first to the second.
        samples: the length of each signal.
        dt: the sample time, in seconds.
        seed: the same seed gives the same signals.
        hold: the shortest time for which a value stays, in seconds. For "levels" it is the time
            of every level, or a pair (shortest, longest) to draw from.
        band: the (lowest, highest) frequency to excite, in rad/s. Not for a step.
        levels: for "levels", draw from this many equally spaced values instead of from all.
        at: the time of the first step, in seconds. Several signals step in turn.

    Example:
        >>> pyident.excite("step", {"OP": (40, 60)}, samples=4, at=2)["OP"].tolist()
        [40.0, 40.0, 60.0, 60.0]
    """
    if signal not in _KINDS:
        raise unknown("kind of signal", signal, _KINDS)
    make, accepted = _KINDS[signal]
    for name, value in {"hold": hold, "band": band, "levels": levels, "at": at}.items():
        if value is not None and name not in accepted:
            raise InputError(f"{name} does not apply to {signal!r}; leave it out.")
    ranges = _ranges(limits, ordered=signal != "step")
    dt = sample_time(dt)
    plan = _Plan(
        signals=len(ranges),
        samples=_count(samples, "samples", MOST_SAMPLES // len(ranges)),
        dt=dt,
        hold=None if hold is None else _hold(hold, dt),
        band=None if band is None else _band(band, dt),
        levels=None if levels is None else _count(levels, "levels", MOST_SAMPLES),
        at=at,
        rng=_generator(seed),
    )
    if plan.hold and 2 * plan.hold[0] > plan.samples:
        raise InputError(
            f"A hold of {plan.hold[0] * dt:g} s leaves no room for a change in "
            f"{samples * dt:g} s; shorten the hold or ask for more samples."
        )
    return {
        name: np.clip(first * (1 - unit) + second * unit, min(first, second), max(first, second))
        for (name, (first, second)), unit in zip(ranges.items(), make(plan), strict=True)
    }


def _steps(plan: _Plan) -> list[np.ndarray]:
    shortest = plan.hold[0] if plan.hold else 1
    first = max(shortest, plan.samples // 10)
    if plan.at is not None:
        first = math.ceil(plan.at / plan.dt - _SLACK) if math.isfinite(plan.at) else 0
    spacing = (plan.samples - first) // plan.signals
    if first < shortest or spacing < shortest:
        raise InputError(
            f"A step at {first * plan.dt:g} s needs {shortest * plan.dt:g} s before it and after "
            f"each step, in a record of {plan.samples * plan.dt:g} s; move it, or add samples."
        )
    rows = np.arange(plan.samples)
    return [(rows >= first + turn * spacing).astype(float) for turn in range(plan.signals)]


def _prbs(plan: _Plan) -> list[np.ndarray]:
    from scipy.signal import max_len_seq

    usual = int(np.clip(plan.samples // 200, 1, 10))
    clock, longest = _holds(plan, (usual, usual))
    bits = math.ceil(plan.samples / clock)
    # One register is long enough to give each signal a stretch of its own.
    order = max(2, (bits * plan.signals).bit_length())
    if plan.hold and plan.hold[1] > plan.hold[0] and order * clock > longest:
        raise InputError(
            f"This PRBS stays at one value for up to {order * clock * plan.dt:g} s, longer than "
            f"the longest hold, {longest * plan.dt:g} s; allow that, or use 'levels'."
        )
    state = (plan.rng.integers(1, 2**order) >> np.arange(order)) & 1
    sequence, _ = max_len_seq(order, state=state, length=bits * plan.signals)
    stretches = sequence.reshape(plan.signals, bits).astype(float)
    return [np.repeat(stretch, clock)[: plan.samples] for stretch in stretches]


def _levels(plan: _Plan) -> list[np.ndarray]:
    usual = int(np.clip(plan.samples // 100, 1, 10))
    shortest, longest = _holds(plan, (usual, 4 * usual))
    signals = []
    for _ in range(plan.signals):
        holds = plan.rng.integers(shortest, longest + 1, math.ceil(plan.samples / shortest))
        holds = holds[: np.searchsorted(np.cumsum(holds), plan.samples) + 1]
        # One value from each slice of the range, so that a short record covers it too.
        values = (plan.rng.permutation(len(holds)) + plan.rng.random(len(holds))) / len(holds)
        if plan.levels:
            values = np.floor(values * plan.levels) / (plan.levels - 1)
        signals.append(np.repeat(values, holds)[: plan.samples])
    return signals


def _multisine(plan: _Plan) -> list[np.ndarray]:
    hold = plan.hold[0] if plan.hold else 1
    period = math.ceil(plan.samples / hold)
    spacing = 2 * np.pi / (period * hold * plan.dt)
    lines = np.arange(1, (period + 1) // 2)
    low, high = plan.band or (0.0, spacing * max(period / 8, 2 * plan.signals))
    lines = lines[(lines >= low / spacing - _SLACK) & (lines <= high / spacing + _SLACK)]
    if len(lines) < plan.signals:
        raise InputError(
            f"{low:g} to {high:g} rad/s holds {len(lines)} of this record's frequencies, which are "
            f"{spacing:.3g} rad/s apart, and each signal needs its own; widen the band, shorten "
            "the hold or add samples."
        )
    waves = [_flattest(lines[n :: plan.signals], period, plan.rng) for n in range(plan.signals)]
    return [np.repeat((wave - wave.min()) / np.ptp(wave), hold)[: plan.samples] for wave in waves]


def _flattest(lines: np.ndarray, period: int, rng: np.random.Generator) -> np.ndarray:
    """Of several random phases, those that put the most power within the limits."""

    def draw() -> np.ndarray:
        spectrum = np.zeros(period // 2 + 1, dtype=complex)
        spectrum[lines] = np.exp(2j * np.pi * rng.random(len(lines)))
        return np.fft.irfft(spectrum, period)

    draws = _PHASE_DRAWS if period <= 100_000 else 1
    return min((draw() for _ in range(draws)), key=np.ptp)


def _holds(plan: _Plan, usual: tuple[int, int]) -> tuple[int, int]:
    """The shortest and longest hold in samples, from `hold` or else from `band`."""
    if plan.hold and plan.band:
        raise InputError("For this signal the hold sets the band; give only one of the two.")
    if plan.band is None:
        return plan.hold or usual
    low, high = plan.band
    shortest = max(1, round(_HALF_POWER / (high * plan.dt)))
    if 2 * shortest > plan.samples:
        raise InputError(f"The record is too short for {high:g} rad/s and below; add samples.")
    longest = round(_HALF_POWER / (low * plan.dt)) if low else 4 * shortest
    return shortest, max(shortest, min(longest, plan.samples // 4))


def _pair(value: Any, what: str) -> Range:
    try:
        first, second = (float(each) for each in value)
    except (TypeError, ValueError):
        first = second = math.nan
    if isinstance(value, str) or not (math.isfinite(first) and math.isfinite(second)):
        raise InputError(f"{what} must be two finite numbers, low and high, not {value!r}.")
    return first, second


def _ranges(limits: Mapping[str, Sequence[float]], ordered: bool) -> dict[str, Range]:
    if not isinstance(limits, Mapping) or not limits:
        raise InputError('Give each signal\'s limits by name, as in {"u": (2, 5)}.')
    ranges = {name: _pair(pair, f"The limits of {name}") for name, pair in limits.items()}
    for name, (low, high) in ranges.items():
        if low == high or (ordered and low > high):
            raise InputError(f"The limits of {name} are {low:g} and {high:g}; give low, then high.")
    return ranges


def _hold(hold: Any, dt: float) -> tuple[int, int]:
    low, high = _pair(hold if np.ndim(hold) else (hold, hold), "The hold")
    if not 0 < low <= high:
        raise InputError(f"The hold must be positive, with the shortest first, not {hold!r}.")
    shortest = max(1, math.ceil(low / dt - _SLACK))
    return shortest, max(shortest, min(math.floor(high / dt + _SLACK), MOST_SAMPLES))


def _band(band: Any, dt: float) -> Range:
    low, high = _pair(band, "The band")
    if not 0 <= low <= high or high == 0:
        raise InputError(f"The band is {low:g} to {high:g} rad/s; give low, then high, from 0 up.")
    if high > np.pi / dt * 1.001:
        raise InputError(
            f"The band ends at {high:g} rad/s, but samples {dt:g} s apart carry no more than "
            f"{np.pi / dt:.4g} rad/s; lower the band or dt."
        )
    return low, high


def _count(value: Any, name: str, most: int) -> int:
    if not (
        isinstance(value, int | float | np.number) and 2 <= value <= most and int(value) == value
    ):
        raise InputError(f"{name} must be a whole number from 2 to {most:,}, not {value!r}.")
    return int(value)


def _generator(seed: int | np.random.Generator) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.") from error


_KINDS = {
    "step": (_steps, ("hold", "at")),
    "prbs": (_prbs, ("hold", "band")),
    "levels": (_levels, ("hold", "band", "levels")),
    "multisine": (_multisine, ("hold", "band")),
}

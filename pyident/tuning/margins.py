"""Stability and its margins, from a loop's frequency response."""

from dataclasses import dataclass

import numpy as np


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

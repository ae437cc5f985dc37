"""A process model from the first three moments of a step test.

With G(s) = gain·e^(−delay·s)/D(s) and D = a·s² + b·s + 1, the second derivative of ln G holds
neither the gain nor the delay. So a and b come from it, the delay from the first derivative, and
the gain from G itself, all at a few real values of s, where noise has been integrated away.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pyident.estimate.methods.step_test.response import StepResponse


class Process(NamedTuple):
    """(n·s + gain)·e^(−delay·s)/(a·s² + b·s + 1)."""

    gain: float
    delay: float
    a: float
    b: float
    n: float = 0.0


def moment_estimate(step: StepResponse, order: int = 2) -> Process:
    """The estimate before any refinement. With order 1, a is 0 and b is the time constant."""
    rates = np.geomspace(0.25, 1.5, 11) / step.residence_time
    u0, u1, u2 = _moments(step.u, step.u_change, step.dt, rates, held=True)
    y0, y1, y2 = _moments(step.y, step.y_change, step.dt, rates, held=False)
    slope = y1 / y0 - u1 / u0
    curvature = y2 / y0 - (y1 / y0) ** 2 - u2 / u0 + (u1 / u0) ** 2
    a, b = denominator_from_curvature(rates, curvature, order)
    denominator = a * rates**2 + b * rates + 1
    delay = max(0.0, float(np.mean(-slope - (2 * a * rates + b) / denominator)))
    gain = float(np.mean(y0 / u0 * denominator * np.exp(rates * delay)))
    return Process(gain, delay, a, b)


def denominator_from_curvature(
    rates: np.ndarray, curvature: np.ndarray, order: int = 2
) -> tuple[float, float]:
    """The positive a and b for which (ln G)'' = (D'/D)² − 2a/D fits best at s = rates.

    Multiplied out, this is linear in a, b, a², b² and ab, but too ill-conditioned to solve so.
    """
    unit = 1 / float(np.exp(np.mean(np.log(rates))))
    s, target = rates * unit, curvature / unit**2

    def misfit(free: np.ndarray) -> np.ndarray:
        a, b = free if order == 2 else (0.0, free[0])
        denominator = a * s**2 + b * s + 1
        return ((2 * a * s + b) / denominator) ** 2 - 2 * a / denominator - target

    fits = [
        least_squares(misfit, start[-order:], bounds=(0, np.inf), xtol=1e-13, gtol=1e-14)
        for start in ((0.1, 0.7), (0.02, 0.3))
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    return float(best[0] * unit**2) if order == 2 else 0.0, float(best[-1] * unit)


def _moments(
    signal: np.ndarray, final: float, dt: float, rates: np.ndarray, held: bool
) -> np.ndarray:
    """∫(−t)ⁿ·e^(−rate·t)·signal dt for n = 0, 1, 2, with the signal at `final` after its end."""
    time = dt * (np.arange(len(signal)) + (0.5 if held else 0.0))
    weighted = dt * signal
    if not held:
        weighted[[0, -1]] /= 2
    end = dt * len(signal) if held else time[-1]
    powers = np.stack([weighted, -time * weighted, time**2 * weighted])
    recorded = np.column_stack([powers @ np.exp(-rate * time) for rate in rates])
    beyond = [1 / rates, -(end + 1 / rates) / rates, ((end + 1 / rates) ** 2 + rates**-2) / rates]
    return recorded + final * np.exp(-rates * end) * np.array(beyond)


def starts(step: StepResponse, order: int, zero: bool) -> list[Process]:
    """The moment estimate, whose errors have heavy tails, and splits of the residence time."""
    residence = step.residence_time
    found = [moment_estimate(step, order)]
    for share in (0.1, 0.5):
        b = (1 - share) * residence
        n = -0.1 * step.gain * residence if zero else 0.0
        found.append(Process(step.gain, share * residence, b**2 / 5 if order == 2 else 0.0, b, n))
    if zero:
        # A lead hides as much lag from the residence time as it is long.
        b = 2 * residence
        found.append(Process(step.gain, 0.02 * residence, b**2 / 10, b, step.gain * residence))
    return [start for start in found if np.all(np.isfinite(start))]

"""The sample time that a run of stamps shows."""

import numpy as np

from pyident.data.samples import spread_over

EXACT = 1e-3  # stamps this close to a grid, in samples, are on it


def even_step(seconds: np.ndarray, resolution: float) -> tuple[float, float] | None:
    """The step of stamps that are even but for their rounding, and how far that moves them."""
    count = len(seconds) - 1
    step = (seconds[-1] - seconds[0]) / count
    wobble = float(np.ptp(seconds - step * np.arange(count + 1)))
    # The line through the two end stamps is itself off by their rounding.
    rounding = 2.01 * resolution if resolution < step / 2.5 or _is_whole(seconds, step) else 0.0
    if wobble > max(EXACT * step, rounding) or np.diff(seconds).max() > 1.9 * step:
        return None
    noise = 4 * float(np.spacing(np.abs(seconds[[0, -1]]).max()))
    return simplest(step, (wobble + noise) / count + 1e-12 * step), wobble / 2


def _is_whole(seconds: np.ndarray, step: float) -> bool:
    """Whether coarse stamps stay within one digit of a line, as rounding but no lost row does."""
    steps = np.diff(seconds)
    return bool(min(np.mean(steps > step), np.mean(steps < step)) > 0.1)


def usual_step(seconds: np.ndarray) -> float:
    """The sample time of uneven stamps: the logger's scan where that shows, or else the median."""
    steps = np.diff(seconds)
    some = spread_over(steps)
    middle = float(np.sort(some)[(len(some) - 1) // 2])
    for scan in (middle, float(np.quantile(some, 0.05, method="lower"))):
        multiples = some / scan
        on_scan = (np.abs(multiples - np.round(multiples)) < EXACT) & (multiples > 0.5)
        if np.mean(on_scan) > 0.95 and np.mean(multiples < 0.9) < 0.05:
            single = np.abs(multiples - 1) < EXACT
            noise = np.ptp(some[single]) + 4 * np.spacing(np.abs(seconds[[0, -1]]).max())
            return simplest(float(some[single].mean()), float(noise))
    scattered = np.mean(np.abs(some / middle - np.round(some / middle)) > 0.25) > 0.4
    ordinary = steps[steps < (6 if scattered else 1.75) * middle]
    if not scattered and np.mean(ordinary < middle / 4) < 0.2:  # events between the samples
        ordinary = ordinary[ordinary >= middle / 4]
    mean = float(ordinary.mean())
    if abs(middle - mean) < 0.1 * mean and np.mean(np.abs(some - middle) < 0.01 * middle) > 0.5:
        mean = middle
    return simplest(mean, 0.01 * mean + 2 * float(ordinary.std()) / np.sqrt(len(ordinary)))


def simplest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that is this close, or one over a whole number."""
    for digits in range(1, 16):
        rate = float(f"{1 / value:.{digits}g}")
        for candidate in (float(f"{value:.{digits}g}"), 1 / rate if rate % 1 == 0 else np.inf):
            if abs(candidate - value) <= tolerance:
                return candidate
    return float(value)

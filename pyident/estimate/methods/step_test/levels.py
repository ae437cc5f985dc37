"""Where one signal leaves its first level, and where it ends."""

from dataclasses import dataclass

import numpy as np

# A change must explain this many noise variances. The best of N chance changes explains 2·ln N.
_SIGNIFICANT = 30.0
_LEAST_NOISE = 1e-7  # of the signal's range: what counts as rounding in a noise-free record


@dataclass(frozen=True)
class Levels:
    """A signal's last quarter, and the row at which it first moves (its length, if never).

    `noise` is the standard deviation of white noise whose means would scatter as this signal's
    do. `drift` is how far the last quarter still moves, beyond what that noise explains.
    """

    onset: int
    final: float
    final_error: float
    noise: float
    drift: float


def first_move(signal: np.ndarray) -> int:
    """The row at which an input leaves its first level, or its length."""
    row, _ = _clearest_change(signal)
    late = row > 0.7 * len(signal)  # then the record's last quarter is no sample of its noise
    return levels(signal, min(row, int(0.9 * len(signal))) if late else 0).onset


def levels(signal: np.ndarray, step_row: int, onset: int | None = None) -> Levels:
    """`step_row` is where the test begins; the last quarter is that of the rows from there on."""
    tail = signal[-max(5, (len(signal) - step_row) // 4) :]
    time = np.linspace(-1.0, 1.0, len(tail))
    noise = max(_long_run_noise(time, tail), _LEAST_NOISE * float(np.ptp(signal)))
    onset = _onset(signal, noise) if onset is None else onset
    error = noise / np.sqrt(len(tail))
    rise = 2 * abs(time @ (tail - tail.mean())) / (time @ time)
    drift = max(0.0, rise - 3 * np.sqrt(12) * error)
    return Levels(onset, float(tail.mean()), error, noise, drift)


def _long_run_noise(time: np.ndarray, tail: np.ndarray) -> float:
    trend = np.polynomial.Polynomial.fit(time, tail - tail.mean(), 2)
    wobble = tail - tail.mean() - trend(time)
    energy = wobble @ wobble
    if energy == 0:
        return 0.0
    correlation = np.clip(wobble[1:] @ wobble[:-1] / energy, 0.0, 1 - 10 / max(len(tail), 10))
    variance = energy / (len(tail) - trend.degree() - 1)
    return float(np.sqrt(variance * (1 + correlation) / (1 - correlation)))


def _onset(signal: np.ndarray, noise: float) -> int:
    """Cut the signal at its clearest change, again and again, until what is left is level."""
    end = len(signal)
    while end > 1:
        row, explained = _clearest_change(signal[:end])
        if explained <= _SIGNIFICANT * noise**2:
            break
        end = row
    return end


def _clearest_change(signal: np.ndarray) -> tuple[int, float]:
    """The best split into a level, then a straight line; and the sum of squares it explains."""
    backwards = (signal - signal.mean())[:0:-1]
    count = np.arange(1.0, len(signal))
    total = np.cumsum(backwards)
    tilt = np.cumsum((count - 1) * backwards) - total * (count - 1) / 2
    spread = np.maximum(count * (count**2 - 1) / 12, 0.5)
    explained = total**2 / count + total**2 / (len(signal) - count) + tilt**2 / spread
    best = int(np.argmax(explained))
    return len(signal) - 1 - best, float(explained[best])

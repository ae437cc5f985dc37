"""Components with no input, whose whole signal is known before a run starts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident.data.dataset import Dataset, Signals, sample_time

# A change that is due at 0.3 s must not slip a tick because 3 × 0.1 is not exactly 0.3.
_TICK_TOLERANCE = 1e-6


class Source(ABC):
    """Signals that depend on time alone. With no `dt`, it takes the master's tick."""

    outputs: tuple[str, ...] = ("y",)
    dt: float | None = None

    @abstractmethod
    def samples(self, count: int, dt: float) -> np.ndarray:
        """The first `count` samples, dt seconds apart: (count, outputs)."""


class Schedule(Source):
    """A value that changes at given times, as the output `y`.

    `points` maps seconds to values, or lists (seconds, value) pairs. Each value holds from the
    first tick at or after its time; with `ramp`, straight lines join them. The first value also
    holds before its time.
    """

    def __init__(
        self, points: Mapping[float, float] | Sequence[Sequence[float]], *, ramp: bool = False
    ) -> None:
        if not isinstance(points, Mapping | Sequence | np.ndarray) or len(points) == 0:
            raise InputError(f"A schedule needs (seconds, value) pairs, not {points!r}.")
        listed = points.items() if isinstance(points, Mapping) else points
        pairs = [require.pair("A schedule's point", each, "(seconds, value)") for each in listed]
        pairs = [
            (require.not_negative("A schedule's time", time), _level(value))
            for time, value in pairs
        ]
        self.times, self.values = np.array(sorted(pairs)).T
        repeated = self.times[1:][np.diff(self.times) == 0]
        if len(repeated):
            raise InputError(f"The schedule has two values for {repeated[0]:g} s; keep one.")
        self.ramp = ramp

    def samples(self, count: int, dt: float) -> np.ndarray:
        ticks = np.arange(count)
        if self.ramp:
            return np.interp(ticks * dt, self.times, self.values)[:, None]
        due = np.searchsorted(self.times / dt - _TICK_TOLERANCE, ticks, side="right") - 1
        return self.values[np.maximum(due, 0), None]


class Noise(Source):
    """Seeded white noise, as the output `y`: Gaussian with `std`, or uniform within ±`amplitude`.

    The same seed gives the same samples, so each noise in a loop needs a seed of its own.
    """

    def __init__(
        self,
        std: float | None = None,
        *,
        amplitude: float | None = None,
        seed: int,
        dt: float | None = None,
    ) -> None:
        if (std is None) == (amplitude is None):
            raise InputError("Give a Noise either std (Gaussian) or amplitude (uniform).")
        require.whole_number("seed", seed, 0)
        self.gaussian = amplitude is None
        name, size = ("std", std) if self.gaussian else ("amplitude", amplitude)
        self.size = require.not_negative(name, size)
        self.seed = seed
        self.dt = None if dt is None else sample_time(dt)

    def samples(self, count: int, dt: float) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        unit = rng.normal(size=count) if self.gaussian else rng.uniform(-1, 1, count)
        return self.size * unit[:, None]


class Playback(Source):
    """Given samples, each held for `dt` seconds. The last one holds to the end of the run.

    One array plays as the output `y`; a mapping or a Dataset plays each signal under its name.
    With `gaps` a sample may be NaN, which a Kalman filter, MHE or MPC takes as missing.
    """

    def __init__(
        self, signals: "Signals | Dataset", dt: float | None = None, *, gaps: bool = False
    ) -> None:
        if isinstance(signals, Dataset):
            data = signals if dt is None else signals.replace(dt=dt)
        elif dt is None:
            raise InputError("Give Playback the samples' dt, in seconds.")
        else:
            data = Dataset(y=signals, dt=dt)
        self.dt = data.dt
        self.outputs = data.inputs + data.outputs
        self.units = data.units
        self.table = np.hstack([data.u_matrix, data.y_matrix])
        if not len(data):
            raise InputError("There are no samples to play back.")
        for row, column in np.argwhere(np.isinf(self.table) if gaps else ~np.isfinite(self.table))[
            :1
        ]:
            raise InputError(
                f"{self.outputs[column]} is {self.table[row, column]} at sample {row}; "
                "fill the gaps of a signal that is played back, or give gaps=True for a filter."
            )

    def samples(self, count: int, dt: float) -> np.ndarray:
        return self.table[np.minimum(np.arange(count), len(self.table) - 1)]


def _level(value: Any) -> float:
    is_switch = isinstance(value, bool | np.bool_)
    return float(value) if is_switch else require.finite("A schedule's value", value)

"""Seeded records of known plants, spoiled as a plant's logs are. `disturbed_plants.py` scores them.

A seed picks the plant in turn, and draws the input, the length and two disturbances.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter

Signal = Callable[[np.ndarray], np.ndarray]
Random = np.random.Generator


def as_it_is(signal: np.ndarray) -> np.ndarray:
    return signal


@dataclass(frozen=True)
class Path:
    """From one input to the output, in deviations: a curve, a sampled filter and a curve."""

    b: np.ndarray
    a: np.ndarray
    gain: float
    time: float  # in samples: about how long it takes to answer
    before: Signal = as_it_is
    after: Signal = as_it_is
    integrates: bool = False

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.after(lfilter(self.b, self.a, self.before(u)))

    @property
    def linear(self) -> bool:
        return self.before is as_it_is and self.after is as_it_is


@dataclass(frozen=True)
class Record:
    plant: str
    test: str
    disturbances: tuple[str, ...]
    paths: tuple[Path, ...]
    u: np.ndarray
    y: np.ndarray


def sampled(rng: Random, num: list[float], den: np.ndarray, delay: float, **more: object) -> Path:
    gain = rng.choice([-1, 1]) * rng.uniform(0.5, 2)
    b, a, _ = cont2discrete((gain * np.array(num), den), 1.0)
    time = delay + (den[-2] if den[-1] else 12.0) + np.sqrt(abs(den[0])) * (len(den) == 3)
    return Path(np.append(np.zeros(round(delay)), b[0]), a, gain, time, **more)


def lags(*times: float) -> np.ndarray:
    return np.prod(times) * np.poly(-1 / np.array(times))


def lagging(rng: Random, tau: float, **more: object) -> Path:
    times = [tau, tau * rng.uniform(0.15, 0.6)][: rng.integers(1, 3)]
    return sampled(rng, [1], lags(*times), tau * rng.uniform(0.05, 0.6), **more)


def with_play(width: float) -> Signal:
    def valve(u: np.ndarray) -> np.ndarray:
        position, found = 0.0, []
        for wanted in u.tolist():
            position = min(max(position, wanted - width / 2), wanted + width / 2)
            found.append(position)
        return np.array(found)

    return valve


def bent(rng: Random) -> Signal:
    """Its slope changes about fourfold over the inputs' range."""
    rate = rng.choice([-1, 1]) * rng.uniform(0.6, 0.9)
    return lambda x: np.expm1(rate * x) / rate


def bent_sensor(rng: Random, tau: float) -> Path:
    path, curve = lagging(rng, tau), bent(rng)
    return Path(path.b, path.a, path.gain, path.time, after=lambda x: curve(x / path.gain))


PLANTS: dict[str, Callable[[Random, float], tuple[Path, ...]]] = {
    "lag": lambda rng, tau: (lagging(rng, tau),),
    "high-order": lambda rng, tau: (
        sampled(rng, [1], lags(*tau * rng.uniform(0.15, 0.45, rng.integers(3, 6))), tau / 8),
    ),
    "oscillating": lambda rng, tau: (
        sampled(rng, [1], np.array([tau**2 / 4, tau * rng.uniform(0.2, 0.6), 1]), tau / 4),
    ),
    "inverse": lambda rng, tau: (
        sampled(rng, [-tau * rng.uniform(0.3, 1), 1], lags(tau, tau / 3), tau / 8),
    ),
    "integrating": lambda rng, tau: (
        sampled(rng, [1], np.array([1.0, 0]), rng.uniform(1, 8), integrates=True),
    ),
    "dead-time": lambda rng, tau: (sampled(rng, [1], lags(tau / 3), tau * rng.uniform(1, 2)),),
    "valve-curve": lambda rng, tau: (lagging(rng, tau, before=bent(rng)),),
    "sensor-curve": lambda rng, tau: (bent_sensor(rng, tau),),
    "backlash": lambda rng, tau: (lagging(rng, tau, before=with_play(rng.uniform(0.25, 0.5))),),
    "two-inputs": lambda rng, tau: (lagging(rng, tau), lagging(rng, tau * rng.uniform(0.5, 1.5))),
    "no-response": lambda rng, tau: (Path(np.zeros(1), np.ones(1), 0.0, tau),),
}


def steps(rng: Random, samples: int, time: float) -> np.ndarray:
    holds = (time * rng.uniform(1.5, 4.5, samples)).astype(int) + 1
    count = np.searchsorted(np.cumsum(holds), samples) + 1
    levels = np.append(0.0, rng.uniform(-1, 1, count))
    levels[1:] = np.where(np.abs(np.diff(levels)) < 0.3, -levels[1:], levels[1:])
    return np.repeat(levels[:count], holds[:count])[:samples]


def ramps(rng: Random, samples: int, time: float) -> np.ndarray:
    width = int(time * rng.uniform(0.5, 1.5)) + 1
    return lfilter(np.ones(width) / width, [1], steps(rng, samples, time))


def slow(rng: Random, samples: int, time: float) -> np.ndarray:
    """Stationary, with a deviation of 1."""
    pole = np.exp(-1 / time)
    noise = rng.normal(size=samples + int(5 * time))
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise)[-samples:]


TESTS: dict[str, Callable[[Random, int, float], np.ndarray]] = {
    "steps": steps,
    "ramps": ramps,
    "noisy-steps": lambda rng, n, time: steps(rng, n, time) + 0.03 * rng.normal(size=n),
    "quick-steps": lambda rng, n, time: steps(rng, n, time / 4),
    "wandering": lambda rng, n, time: 0.45 * slow(rng, n, time),
}


def since(rng: Random, samples: int) -> np.ndarray:
    """The time since some moment in the record."""
    return np.maximum(np.arange(samples) - rng.uniform(0.15, 0.85) * samples, 0)


def size(rng: Random, low: float, high: float) -> float:
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def frozen(rng: Random, y: np.ndarray) -> np.ndarray:
    first = int(rng.uniform(0.2, 0.7) * len(y))
    y[first : first + len(y) // 8] = y[first]
    return y


def wave(rng: Random, samples: int, period: float) -> np.ndarray:
    return np.sin(2 * np.pi * (np.arange(samples) / period + rng.random()))


# In units of the response's deviation. Those of the sensor come last, and are applied last.
DISTURBANCES: dict[str, Callable[[Random, np.ndarray], np.ndarray]] = {
    "none": lambda rng, y: y,
    "drift": lambda rng, y: y + np.linspace(0, size(rng, 0.5, 2.5), len(y)),
    "walk": lambda rng, y: (
        y + np.cumsum(rng.normal(size=len(y))) * size(rng, 0.3, 1) / len(y) ** 0.5
    ),
    "coloured": lambda rng, y: y + size(rng, 0.05, 0.25) * slow(rng, len(y), rng.uniform(3, 40)),
    "day-and-night": lambda rng, y: (
        y + size(rng, 0.2, 0.7) * wave(rng, len(y), len(y) / rng.uniform(0.7, 3))
    ),
    "load": lambda rng, y: (
        y - size(rng, 0.5, 2) * np.expm1(-since(rng, len(y)) / rng.uniform(4, 40))
    ),
    "jump": lambda rng, y: y + size(rng, 0.5, 3) * (since(rng, len(y)) > 0),
    "ripple": lambda rng, y: y + size(rng, 0.05, 0.3) * wave(rng, len(y), rng.uniform(3, 25)),
    "spikes": lambda rng, y: y + 3 * rng.normal(size=len(y)) * (rng.random(len(y)) < 0.015),
    "rounded": lambda rng, y: np.round(y / (step := rng.uniform(0.05, 0.2))) * step,
    "frozen": frozen,
    "missing": lambda rng, y: np.where(rng.random(len(y)) < 0.15, np.nan, y),
}


def record(seed: int) -> Record:
    rng = np.random.default_rng([seed, 1])
    plant, test = list(PLANTS)[seed % len(PLANTS)], str(rng.choice(list(TESTS)))
    samples = int(rng.choice([300, 600, 1200, 4000], p=[0.25, 0.35, 0.3, 0.1]))
    paths = PLANTS[plant](rng, rng.uniform(5, min(samples / 35, 35)))
    cut = int(rng.uniform(4, 8) * paths[0].time) * (rng.random() < 0.25)  # not at rest
    u = np.column_stack([TESTS[test](rng, samples + cut, each.time) for each in paths])
    if paths[0].integrates:
        u -= lfilter([0.01], [1, -0.99], u, axis=0)  # an operator keeps the level in its range
    clean = sum(path(column) for path, column in zip(paths, u.T, strict=True))[cut:]
    scale = clean.std() or 1.0
    # The output of an integrator is mostly slow, so its noise is smaller against its range.
    y = clean / scale + rng.uniform(0.01, 0.03 if paths[0].integrates else 0.1) * rng.normal(
        size=samples
    )
    picked = set(rng.choice(list(DISTURBANCES), 2, replace=False))
    picked |= {"walk"} if plant == "no-response" else set()
    names = tuple(name for name in DISTURBANCES if name in picked)
    for name in names:
        y = DISTURBANCES[name](rng, y)
    return Record(plant, test + " in motion" * bool(cut), names, paths, u[cut:], y * scale)

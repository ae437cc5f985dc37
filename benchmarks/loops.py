"""Seeded control loops with a known truth, as a historian would log them.

The plant runs on a finer clock than the log. Its load wanders and jumps, its sensor has noise and
steps, and the controller may scan faster or slower than the log.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import cont2discrete, lfilter

import pyident

FINE = 2  # steps of the plant in one sample of the log, which is 1 s
KINDS = ("healthy", "sluggish", "tight", "disturbed", "sticky")


@dataclass(frozen=True)
class Truth:
    """gain·exp(−delay·s)/den(s) under kp·(1 + 1/(ti·s) + td·s)."""

    gain: float
    den: tuple[float, ...]
    delay: float
    kp: float
    ti: float
    td: float = 0.0
    scan: float = 1.0
    weight: float = 1.0
    band: float = 0.0
    jump: float = 0.0
    slides: bool = False  # whether a valve that has broken free follows until its input turns

    def judge(self, kp: float, ti: float, td: float = 0.0, tf: float = 0.0) -> tuple[float, float]:
        """Ms, which is infinite if the loop is unstable, and the IAE after a load step."""
        h = self.scan
        whole, part = divmod(self.delay / h, 1)
        b, a, _ = cont2discrete(([self.gain], self.den), h)
        b = np.convolve(b[0], [0] * int(whole) + [1 - part, part])
        lag, kick = np.array([1, -tf / (tf + h)]), td / (tf + h) * np.array([1, -2, 1])
        c = kp * (np.convolve([1 + h / ti, -1], lag) + kick)
        d = np.convolve([1, -1], lag)
        closed = np.polynomial.polynomial.polyadd(np.convolve(a, d), np.convolve(b, c))
        if np.abs(np.roots(closed)).max() >= 1:
            return np.inf, np.inf
        shift = np.exp(-1j * np.geomspace(1e-4, np.pi, 1500))
        ms = np.abs(np.polyval(np.convolve(a, d)[::-1], shift) / np.polyval(closed[::-1], shift))
        return ms.max(), h * np.abs(lfilter(np.convolve(b, d), closed, np.ones(20000))).sum()


def run(
    truth: Truth,
    setpoint: np.ndarray,
    load: np.ndarray,
    noise: np.ndarray,
    step: float = 0.0,
    limits: tuple[float, float] = (0, 100),
    manual: np.ndarray | None = None,
    later: tuple[int, Truth] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """OP and PV at each sample. `load` adds to the valve, and `manual` gives OP or NaN.

    `later` is a row, and the truth from there on.
    """
    h, n = 1 / FINE, len(setpoint)
    b, a, _ = cont2discrete(([truth.gain], truth.den), h)
    b, a, late = b[0, 1:].tolist(), a[1:].tolist(), round(truth.delay / h)
    valves, levels = [0.0] * (late + len(b)), [0.0] * len(a)
    op, pv = np.zeros((2, n))
    u = valve = rate = last_y = way = 0.0
    last_r = setpoint[0]
    for k in range(n * FINE):
        row = k // FINE
        truth = later[1] if later and row == later[0] else truth
        y = levels[-1] + noise[k]
        y = step * round(y / step) if step else y
        before = u
        if k % round(truth.scan * FINE) == 0:
            r, tf = setpoint[row], truth.td / 8
            new_rate = (tf * rate + last_y - y) / (tf + truth.scan)
            move = truth.weight * (r - last_r) + last_y - y + truth.scan / truth.ti * (r - y)
            u += truth.kp * (move + truth.td * (new_rate - rate))
            u = min(max(u, limits[0] - 50), limits[1] - 50)
            last_r, last_y, rate = r, y, new_rate
        if manual is not None and not np.isnan(manual[row]):
            u = manual[row] - 50
        way = way if truth.slides and way * (u - before) >= 0 else 0.0
        if abs(u - valve) > (truth.band + truth.jump) / 2:
            way = 1.0 if u > valve else -1.0
        if way:
            valve = u - way * (truth.band - truth.jump) / 2
        if k % FINE == 0:
            op[row], pv[row] = u + 50, y
        valves.append(valve + load[row])
        forced = sum(c * valves[-1 - late - i] for i, c in enumerate(b))
        levels.append(forced - sum(c * levels[-1 - i] for i, c in enumerate(a)))
    return op, pv


def logged(setpoint: np.ndarray, op: np.ndarray, pv: np.ndarray) -> pyident.Dataset:
    signals = {"OP": op.round(2)}, {"PV": pv + 60}
    return pyident.Dataset(*signals, setpoint={"SP": setpoint + 60}, units={"OP": "%"})


def make(
    kind: str, seed: int, moves: bool = True, samples: int = 2000
) -> tuple[pyident.Dataset, Truth]:
    """A log and its truth. With `moves` the set point takes a few steps."""
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape = rng.choice(["lag", "lags", "level", "unstable"], p=[0.4, 0.35, 0.18, 0.07])
    tau, scan = between(12, 60), float(rng.choice([0.5, 1, 2], p=[0.25, 0.6, 0.15]))
    gain = between(0.4, 3) * rng.choice([-1, 1])
    delay = round(FINE * max(2, tau * between(0.06, 0.5 if shape[:3] == "lag" else 0.12))) / FINE
    second = tau * between(0.1, 0.4) * (shape == "lags")
    den = {"lag": (tau, 1), "level": (tau, 0), "unstable": (tau, -1)}.get(shape)
    den = den or (tau * second, tau + second, 1)
    theta = delay + second / 2 + scan / 2
    kp, ti = (tau + second / 2) / (2 * gain * theta), 8 * theta
    ti = min(ti, tau + second / 2) if shape[:3] == "lag" else ti
    truth = Truth(gain, den, delay, kp, ti, scan=scan, weight=rng.choice([1, 1, 1, 0]))
    if kind == "tight":
        while truth.judge(truth.kp, truth.ti)[0] < 6:
            truth = replace(truth, kp=1.04 * truth.kp)
    elif kind == "sluggish":
        slower = between(0.2, 0.45) if shape != "unstable" else 0.8
        truth = replace(truth, kp=kp * slower, ti=ti * between(1.5, 3))
    else:
        truth = replace(truth, kp=kp * between(0.65, 1.1), ti=ti * between(0.9, 1.4))
        truth = replace(truth, td=theta / 3 * (rng.random() < 0.2))

    size = abs(gain) * between(3, 8) / max(1, abs(truth.kp * gain) / 3)
    setpoint = np.zeros(samples)
    count = rng.integers(3, 7)
    for at in (np.arange(count) + rng.uniform(0.3, 0.8, count)) / count * samples if moves else ():
        setpoint[int(at) :] = size * rng.uniform(0.4, 1) * (-1 if setpoint[-1] > 0 else 1)
    wander = lfilter([1], [1, -0.998], rng.normal(size=samples))
    load = wander / 16 * size / abs(gain) * between(0.1, 0.5)
    for at in rng.integers(samples, size=rng.integers(0, 3)):
        load[at:] += size / abs(gain) * rng.uniform(-0.6, 0.6)
    if kind == "disturbed":
        period = theta * between(6, 25)
        load += size / abs(gain) * between(0.4, 1) * np.sin(2 * np.pi * np.arange(samples) / period)
    if kind == "sticky":
        band = between(1.5, 5)
        truth = replace(
            truth, band=band, jump=band * rng.uniform(0.3, 1), slides=rng.random() < 0.5
        )
    sigma = size * between(0.005, 0.03)
    noise = rng.normal(0, sigma, samples * FINE)
    op, pv = run(truth, setpoint, load, noise, step=sigma * between(0.5, 5))
    return logged(setpoint, op, pv), truth

"""Frequency responses from data: how often the band holds the truth, and how fits to them fare.

Run `python benchmarks/frequency_data.py`; it takes about a minute.
"""

import itertools
import warnings

import numpy as np
from scipy.signal import freqz, lfilter

import pyident

PLANTS = {
    "lag": ([0] * 6 + [0.05], [1, -0.95]),
    "resonance": ([0, 0.02, 0.02], [1, -1.9, 0.96]),
    "integrator": ([0, 0, 0.02], [1, -1]),
    "long dead time": ([0] * 40 + [0.2], [1, -0.8]),
}
# The samples for which the input is held, and the noise's size and pole.
TESTS = [(1, 0.1, 0.0), (3, 0.01, 0.6), (25, 0.05, 0.9), (1, 1.0, 0.0)]


def coverage() -> None:
    rng = np.random.default_rng(1000)
    for name, plant in PLANTS.items():
        inside = []
        for (hold, size, pole), _ in itertools.product(TESTS, range(10)):
            u = rng.normal(size=2300).repeat(hold)[:2300]
            y = lfilter(*plant, u) + lfilter([size], [1, -pole], rng.normal(size=2300))
            found = pyident.frequency_response(pyident.Dataset(u[300:], y[300:]))
            true = freqz(*plant, found.frequencies)[1]
            gain = (found.magnitude.low <= abs(true)) & (abs(true) <= found.magnitude.high)
            phase = abs(np.angle(found.values / true, deg=True)) <= found.phase.high - found.phase.y
            inside.append([gain.mean(), phase.mean()])
        print("{}: magnitude {:.1%}, phase {:.1%} in the band".format(name, *np.mean(inside, 0)))


def fits() -> None:
    """Random plants, 30 frequencies with 3% of noise. A fit is right if it beats the noise."""
    rng = np.random.default_rng(1000)
    for structure in ("fopdt", "sopdt(zero)", "tf(4,4,1)", "ss(4)"):
        errors = []
        for _ in range(8):
            lag = 10 ** rng.uniform(-2, 3)
            s = 1j * np.geomspace(0.1, 20, 30)  # in units of that lag
            true = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2) / (s + 1)
            if structure[:2] in ("tf", "ss"):
                ringing = s / rng.uniform(2, 10)
                true /= (ringing**2 + rng.uniform(0.05, 1) * ringing + 1) * (0.3 * s + 1)
            else:
                true *= np.exp(-rng.uniform(0, 1) * s)
            if structure != "fopdt":
                true *= rng.uniform(-1, 0.1) * s + 1
            true /= 0.4 * s + 1 if structure == "sopdt(zero)" else 1
            noisy = true * (1 + 0.03 * rng.normal(size=(30, 2)) @ [1, 1j] / np.sqrt(2))
            data = pyident.FrequencyResponse.of(s.imag / lag, noisy)
            form = pyident.fit_frequency_response(data, structure).model.to_continuous()
            errors.append(np.sqrt(np.mean(abs(form(s / lag) / true - 1) ** 2)))
        print(f"{structure}: {np.sum(np.less(errors, 0.03))} of 8 right; worst {max(errors):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyident.PyidentWarning)
    coverage()
    fits()

import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import Dataset


@pytest.fixture(scope="session")
def feedback_loop():
    """y[k] = 1.2·y[k−1] − 0.5·y[k−2] + 0.4·u[k−1] + 0.2·u[k−2] + e[k], with u = −0.5·y.

    The controller runs every `ratio` samples, and nothing but e excites the loop.
    """

    def record(ratio, samples=6000, seed=0):
        y, u = np.random.default_rng(seed).normal(size=samples), np.zeros(samples)
        y[:2] = 0
        for k in range(2, samples):
            y[k] += 1.2 * y[k - 1] - 0.5 * y[k - 2] + 0.4 * u[k - 1] + 0.2 * u[k - 2]
            u[k] = u[k - 1] if k % ratio else -0.5 * y[k]
        return Dataset(u + 40, y + 7)

    return record


@pytest.fixture(scope="session")
def hammerstein():
    """(record, noise-free y) of a random plant with cubic curves, in random units and offsets.

    The plant is the same for every `draw` of its input and noise.
    """

    def record(inputs, outputs, nb, nf, nk, c=(), noise=0.05, samples=3000, draw=0):
        rng, signals = np.random.default_rng([inputs, outputs, nf]), np.random.default_rng(draw)
        f = np.atleast_1d(np.poly(np.linspace(0.8, -0.3, nf)))
        x = signals.uniform(-1, 1, (samples, inputs))
        x[:10] = 0
        v = x + rng.uniform(-0.5, 0.5, inputs) * x**2 + rng.uniform(0.2, 1, inputs) * x**3
        b = np.pad(rng.uniform(0.3, 1, (outputs, inputs, nb)), [(0, 0), (0, 0), (nk, 0)])
        clean = np.column_stack([sum(map(lfilter, row, [f] * inputs, v.T)) for row in b])
        y = clean + lfilter([1, *c], f, noise * signals.normal(size=clean.shape), axis=0)
        u_unit, y_unit = (10 ** rng.uniform(-4, 4, count) for count in (inputs, outputs))
        data = Dataset(u_unit * (100 - x), y_unit * (y - 300), 0.5)
        return data, (y_unit * (clean - 300)).reshape(data.y.shape)

    return record

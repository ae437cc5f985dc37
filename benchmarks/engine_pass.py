"""Time one residual-and-Jacobian pass of a Hammerstein Box-Jenkins predictor.

The engine's pass, by differentiating one step, stands beside sensitivities derived by hand and run
through scipy.signal.lfilter. Both end in the same JᵀJ. Exit status 1 where the compiled pass is
not four times as fast, or a fit of this size does not compile by itself.

    python benchmarks/engine_pass.py [--samples 100000]
"""

import argparse
import sys
import timeit
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

import pyident
from pyident.engine.residuals import Residuals, predictor_inputs
from pyident.engine.run import path
from pyident.engine.threads import one_blas_thread

STRUCTURE, NOISE = "poly(3), tf(2,2,1)", "arma(1,2)"
GAMMA, B, F, C, D = [1, 0.5, 0.25], [0, 1, 0.5], [1, -1.5, 0.7], [1, 0.5], [1, -1.3, 0.4]
NAMES = ["0.c1", "0.c2", "0.c3", "1.b1", "1.b2", "1.f1", "1.f2", "noise.c1", "noise.d1", "noise.d2"]


def by_hand(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[J r]ᵀ[J r], with each filter run once and its lags shared."""
    powers = np.stack([u, u * u, u * u * u])
    m = GAMMA @ powers
    w = lfilter(B, F, m)
    v_c = lfilter([1], C, y - w)
    e = lfilter(D, [1], v_c)
    cf = np.convolve(C, F)
    rows = np.zeros((11, len(u)))
    rows[:3], rows[10] = -lfilter(np.convolve(D, B), cf, powers), e
    signals = [-lfilter(D, cf, m), lfilter(D, cf, w), -lfilter([1], C, e), v_c]
    places = [(0, 1), (0, 2), (1, 1), (1, 2), (2, 1), (3, 1), (3, 2)]
    for row, (signal, lag) in zip(rows[3:10], places, strict=True):
        row[lag:] = signals[signal][:-lag]
    return rows @ rows.T


def record(samples: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    u = np.append(0, rng.uniform(-2, 2, samples - 1))
    y = lfilter(B, F, np.polyval([*GAMMA[::-1], 0], u)) + lfilter(C, D, rng.normal(size=samples))
    return u, y


def passes(samples: int) -> dict[str, Callable[[], np.ndarray]]:
    """The ways to one and the same [J r]ᵀ[J r]."""
    u, y = record(samples)
    values = dict(zip(NAMES, [*GAMMA, *B[1:], *F[1:], *C[1:], *D[1:]], strict=True))
    model = pyident.BlockModel(STRUCTURE, noise=NOISE, values=values)
    free = [model.network.names.index(name) for name in NAMES]
    rows = predictor_inputs(u[:, None], y[:, None])
    residuals = Residuals(model.network.predictor, [rows], np.array(model.p), free, [], np.ones(1))
    theta = residuals.pack()

    def by_engine(compiled: bool) -> np.ndarray:
        with path(compiled):
            factor = residuals.linearise(theta).matrix
        return factor.T @ factor

    return {
        "by hand": lambda: by_hand(u, y),
        "interpreted": lambda: by_engine(False),
        "compiled": lambda: by_engine(True),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100_000)
    samples = parser.parse_args().samples
    (u, y), seconds = record(samples), {}
    with one_blas_thread():
        for name, work in passes(samples).items():
            np.testing.assert_allclose(work(), by_hand(u, y), rtol=1e-6, atol=1e-4)
            seconds[name] = min(timeit.repeat(work, number=1, repeat=30))
    for name, each in seconds.items():
        print(f"{name}: {1e3 * each:.2f} ms, {seconds['by hand'] / each:.2f} times as fast")
    unasked = pyident.fit(pyident.Dataset(u, y), STRUCTURE, noise=NOISE).compiled
    print(f"A fit of this size compiles by itself: {unasked}")
    return int(seconds["by hand"] < 4 * seconds["compiled"] or not unasked)


if __name__ == "__main__":
    sys.exit(main())

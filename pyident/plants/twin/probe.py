"""A rich input for a plant of which only the equations are known."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyident.engine.run import evaluate
from pyident.engine.step import column
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

# How far the inputs move together, as a share of their size. A plant may survive only the later.
AMPLITUDES = (0.5, 0.1, 0.01)


def poles(problem: TwinDynamics, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The eigenvalues of the plant at its start; none where they cannot be found."""
    x, z, computed, d = evaluate(problem.initial, u, p)
    balance = column([each for loop in problem.loops for each in loop.residuals])
    slopes = ca.jacobian(ca.vertcat(problem.rates, balance), ca.vertcat(problem.x, problem.z))
    held = np.concatenate([u, p, computed])
    matrix, n = problem.function("slopes", slopes)(0, x, z, d, held).full(), len(x)
    matrix = matrix.reshape(n + len(z), n + len(z)).T
    if not (n and np.isfinite(matrix).all()):
        return np.empty(0)
    through_loops = matrix[:n, n:] @ np.linalg.pinv(matrix[n:, n:]) @ matrix[n:, :n]
    return np.linalg.eigvals(matrix[:n, :n] - through_loops)


def time_scale(problem: TwinDynamics, u: np.ndarray, p: np.ndarray) -> float | None:
    """The slowest time constant or dead time. Integrators and singular starts do not count."""
    speeds = np.abs(poles(problem, u, p))
    speeds = speeds[(speeds > 1e-9 * speeds.max(initial=0)) & (speeds < 1e20)]
    (delays,) = evaluate(ca.Function("delays", [problem.p], [problem.delay_times]), p)
    return float(max([*(1 / speeds), *delays], default=0.0)) or None


def rich_input(twin: Twin, inputs: Sequence[str], samples: int, amplitude: float) -> np.ndarray:
    """From the start values: random steps, a long hold high, steps, a long hold low, steps."""
    rng = np.random.default_rng(0)
    u = np.empty((samples, len(inputs)))
    for at, name in enumerate(inputs):
        levels = rng.uniform(-1, 1, 30)
        levels[6:14], levels[20:26] = (1, -1) if at % 2 == 0 else (-1, 1)
        history = np.append(0.0, levels[np.arange(samples - 1) * len(levels) // (samples - 1)])
        start = twin.numbers[name]
        kind = twin.dae.equations.declared[name].type
        if kind == "Real":
            size = abs(start) or twin.attribute(name, "nominal") or 1.0
            history = start + amplitude / len(inputs) * size * history
        else:
            history = np.where(history > 0, 1 - start if kind == "Boolean" else start, start)
        low, high = twin.attribute(name, "min"), twin.attribute(name, "max")
        u[:, at] = np.clip(
            history, -np.inf if low is None else low, np.inf if high is None else high
        )
    return u

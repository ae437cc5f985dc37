"""Choosing how a sample is integrated: the cheapest scheme that halving its substeps confirms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from pyident.engine.integrators import Scheme
from pyident.engine.run import evaluate, path, run
from pyident.engine.step import column
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

# Errors as shares of an output's range: what is aimed at, and what is promised.
AIM, PROMISE = 1e-5, 1e-4
# How far the inputs move together, as a share of their size. A plant may survive only the later.
AMPLITUDES = (0.5, 0.1, 0.01)
_STABLE_STEP = 2.5  # Runge-Kutta's limit on h·|pole|
_MOST_EXPLICIT, _MOST_IMPLICIT, _MOST_WITH_DELAYS = 128, 32, 16


@dataclass(frozen=True)
class Choice:
    """A scheme, and its estimated error as a share of the outputs' ranges."""

    scheme: Scheme
    error: float


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """The largest difference of two records, as a share of each output's range in the second."""
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return np.inf
    # An output that hardly moves is held to its own size, since no solver resolves less.
    size = np.maximum(np.ptp(b, axis=0), np.maximum(1e-3 * np.abs(b).max(axis=0), 1e-12))
    return float(np.max(np.abs(a - b) / size, initial=0.0))


def choose(
    problem: TwinDynamics, dt: float, records: Sequence[np.ndarray], p: np.ndarray, aim: float = AIM
) -> Choice:
    """The scheme for these records of inputs. Where none reaches the aim, the nearest."""
    tried = []
    for ladder in ladders(problem, dt, records[0][0], p):
        coarse = _outputs(problem, ladder[0], dt, records, p)
        for scheme, finer in pairwise(ladder):
            fine = _outputs(problem, finer, dt, records, p)
            tried.append(Choice(scheme, distance(coarse, fine)))
            if tried[-1].error <= aim:
                return tried[-1]
            coarse = fine
        if min(choice.error for choice in tried) <= PROMISE:
            break
    return min(reversed(tried), key=lambda choice: choice.error)


def choose_unseen(twin: Twin, inputs: Sequence[str], outputs: Sequence[str], dt: float) -> Choice:
    """The scheme for inputs that are not known yet, from a rich one and with a margin."""
    problem, none = twin.problem(inputs, outputs), np.empty(0)
    start = np.array([twin.numbers[name] for name in inputs], dtype=float)
    is_small = problem.x.numel() + 5 * problem.z.numel() < 20
    samples = 12 * (time_scale(problem, start, none) or 0) / dt
    samples, aim = (int(np.clip(samples, 60, 2000)), AIM / 4) if is_small else (40, 2 * AIM)
    for amplitude in AMPLITUDES:
        records = [rich_input(twin, inputs, samples, amplitude)]
        choice = choose(problem, dt, records, none, aim)
        if choice.error <= PROMISE:
            break
    return choice


def ladders(problem: TwinDynamics, dt: float, u: np.ndarray, p: np.ndarray) -> list[list[Scheme]]:
    """Schemes in rising cost: explicit ones, where they can be stable, and then implicit ones."""
    fewest = 2 if problem.d.numel() else 1
    explicit, implicit = _MOST_EXPLICIT, _MOST_IMPLICIT
    if problem.d.numel():
        explicit = implicit = _MOST_WITH_DELAYS
    needed = np.abs(poles(problem, u, p)).max(initial=0) * dt / _STABLE_STEP
    counts = [2**power for power in range(10) if 2**power >= fewest]
    stable = [count for count in counts if needed <= count <= 2 * explicit]
    found = [[Scheme(True, count) for count in counts if count <= 2 * implicit]]
    if len(stable) > 2 and not problem.dynamic_loops:
        found.insert(0, [Scheme(False, count) for count in stable])
    return found


def _outputs(
    problem: TwinDynamics, scheme: Scheme, dt: float, records: Sequence[np.ndarray], p: np.ndarray
) -> np.ndarray:
    step = discretise(problem, scheme, dt, False)
    with path(compiled=False):
        return np.vstack([run(step, p, u) for u in records])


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

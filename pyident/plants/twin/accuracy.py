"""Choosing how a sample is integrated: the cheapest scheme that halving its substeps confirms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyident.engine.integrators import Scheme
from pyident.engine.run import path, run
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.probe import AMPLITUDES, poles, rich_input, time_scale
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

# Errors as shares of an output's range: what is aimed at, and what is promised.
AIM, PROMISE = 1e-5, 1e-4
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

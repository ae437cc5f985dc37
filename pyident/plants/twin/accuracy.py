"""Choosing how a sample is integrated: the cheapest scheme that halving its substeps confirms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from pyident.engine.integrators import Scheme
from pyident.engine.run import evaluate, path, run
from pyident.engine.step import column
from pyident.fmi.instance import DIVERGED
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

# Errors as shares of an output's range: what is aimed at, and what is promised.
AIM, PROMISE = 1e-5, 1e-4
# How far the inputs move together, as a share of their size. A plant may survive only the later.
# A negative one keeps them above their start values, since many flows must not turn round.
AMPLITUDES = (0.5, -0.5, 0.1, -0.1, 0.01, -1e-3)
_MOST_CHEAP = 300  # evaluations of the equations in a sample
_MOST_TRIES = 3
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


def confirmed_run(
    problem: TwinDynamics, dt: float, u: np.ndarray, p: np.ndarray, aim: float | None = None
) -> np.ndarray | None:
    """The outputs by the first cheap scheme that agrees with the one before it, if any does."""
    if problem.is_large:
        return None
    coarse = np.full((len(u), problem.y.numel()), np.nan)
    for scheme in ladders(problem, dt, u[0], p)[0]:
        if scheme.evaluations > _MOST_CHEAP:
            break
        fine = run(discretise(problem, scheme, dt, False), p, u)
        if distance(coarse, fine) <= (aim or AIM / 10) and np.abs(fine).max() < DIVERGED:
            return fine
        coarse = fine
    return None


def choose_unseen(twin: Twin, inputs: Sequence[str], outputs: Sequence[str], dt: float) -> Choice:
    """The scheme for inputs that are not known yet, from a rich one and with a margin."""
    problem, none = twin.problem(inputs, outputs), np.empty(0)
    start = np.array([twin.numbers[name] for name in inputs], dtype=float)
    is_small = problem.x.numel() + 5 * problem.z.numel() < 20
    samples = 12 * (time_scale(problem, start, none) or 0) / dt
    samples, aim = (int(np.clip(samples, 60, 2000)), AIM / 4) if is_small else (40, 2 * AIM)
    choices, longest = [], np.empty((0, len(inputs)))
    for amplitude in AMPLITUDES:
        u = rich_input(twin, inputs, samples, amplitude)
        if (lasts := _lifetime(problem, dt, u)) < samples:
            longest = max(longest, u[:lasts], key=len)
            continue
        choices.append(choose(problem, dt, [u], none, aim))
        if choices[-1].error <= PROMISE or len(choices) == _MOST_TRIES:
            return choices[-1]
    if choices or len(longest) < 3:
        return choices[-1] if choices else Choice(Scheme(True, 2), np.inf)
    # It leaves its domain on every input, as a tank that runs dry. Stop well before that.
    return choose(problem, dt, [longest[: (2 * len(longest) + 2) // 3]], none, aim)


def _lifetime(problem: TwinDynamics, dt: float, u: np.ndarray) -> int:
    """For how many samples the equations have a solution, by a cheap scheme or a sturdy one."""
    lasts = 0
    for scheme in (ladders(problem, dt, u[0], np.empty(0))[0][0], Scheme(True, 8)):
        finite = np.isfinite(_outputs(problem, scheme, dt, [u], np.empty(0))).all(axis=1)
        if finite.all():
            return len(u)
        lasts = max(lasts, int(finite.argmin()))
    return lasts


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
    slopes = _slopes(problem, u, p)
    return np.empty(0) if slopes is None else np.linalg.eigvals(slopes[:, : len(slopes)])


def _slopes(problem: TwinDynamics, u: np.ndarray, p: np.ndarray) -> np.ndarray | None:
    """[A B] of the plant at its start. B is 0 where it cannot be found."""
    x, z, computed, d = evaluate(problem.initial, u, p)
    balance = column([each for loop in problem.loops for each in loop.residuals])
    slopes = ca.jacobian(
        ca.vertcat(problem.rates, balance), ca.vertcat(problem.z, problem.x, problem.u)
    )
    held = np.concatenate([u, p, computed])
    matrix, n, m = problem.function("slopes", slopes)(0, x, z, d, held).full(), len(x), len(z)
    matrix = matrix.reshape(n + m + len(u), n + m).T
    if not (n and np.isfinite(matrix[:, : m + n]).all()):
        return None
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    return matrix[:n, m:] - matrix[:n, :m] @ np.linalg.pinv(matrix[n:, :m]) @ matrix[n:, m:]


def _input_sizes(twin: Twin, inputs: Sequence[str]) -> list[float]:
    """As the model declares them. Else what moves a state by its own size, in the plant's time."""
    problem, none = twin.problem(inputs, ()), np.empty(0)
    start = np.array([twin.numbers[name] for name in inputs], dtype=float)
    reach = np.zeros(len(inputs))
    if (slopes := _slopes(problem, start, none)) is not None:
        n, seconds = len(slopes), time_scale(problem, start, none) or 1.0
        # Along the imaginary axis, where an unstable pole of this speed does no harm.
        moves = np.linalg.pinv(1j * np.eye(n) / seconds - slopes[:, :n]) @ slopes[:, n:]
        reach = (np.abs(moves) / problem.scales(problem.x)[:, None]).max(axis=0)
    sizes = []
    for name, value, effect in zip(inputs, start, reach, strict=True):
        low, high = twin.attribute(name, "min"), twin.attribute(name, "max")
        span = 0.0 if low is None or high is None or high - low > 1e30 else high - low
        found = 1 / effect if effect > 1e-12 else 1.0
        sizes.append(abs(value) or twin.attribute(name, "nominal") or span or found)
    return sizes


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
    for at, (name, size) in enumerate(zip(inputs, _input_sizes(twin, inputs), strict=True)):
        levels = rng.uniform(-1, 1, 30)
        levels[6:14], levels[20:26] = (1, -1) if at % 2 == 0 else (-1, 1)
        history = np.append(0.0, levels[np.arange(samples - 1) * len(levels) // (samples - 1)])
        start = twin.numbers[name]
        kind = twin.dae.equations.declared[name].type
        if kind == "Real":
            history[1:] = history[1:] if amplitude > 0 else (history[1:] + 1) / 2
            history = start + abs(amplitude) / len(inputs) * size * history
        else:
            history = np.where(history > 0, 1 - start if kind == "Boolean" else start, start)
        low, high = twin.attribute(name, "min"), twin.attribute(name, "max")
        u[:, at] = np.clip(
            history, -np.inf if low is None else low, np.inf if high is None else high
        )
    return u

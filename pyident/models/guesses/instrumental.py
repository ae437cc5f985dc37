"""First guesses for a rational filter, by refined instrumental variables."""

from collections.abc import Iterator

import numpy as np

from pyident.engine.filters import filtered, impulse, stabilised
from pyident.models.guesses.regression import lagged, regress

Rational = tuple[np.ndarray, np.ndarray, float]

_ROUNDS = 6
_SETTLED = 1e-3
# Two starts that agree, and leave less than this share of the variance, settle the matter.
_CLEAR = 0.3


def rational_guesses(u: np.ndarray, y: np.ndarray, nb: int, nf: int, nk: int) -> Iterator[Rational]:
    """Numerators, monic denominators and offsets. Each costs a few passes, so take few.

    The iteration starts from a prefilter as slow as the output itself, then from none, which is
    ARX, and then from a slower one. Last come the bare prefilters, for data with no linear part.
    """
    level = float(y.mean())
    u, y = lagged(u, nk, 1, before=u[0])[:, 0], y - level
    memory = correlation_time(y)
    times = [memory / max(nf, 1), 0.0, 4 * memory]
    prefilters = [
        np.atleast_1d(np.poly([np.exp(-1 / time) if time else 0.0] * nf)) for time in times
    ]
    seen: list[float] = []
    for rounds in (_ROUNDS, 0):
        for prefilter in prefilters:
            cost, (b, f, offset) = _iterate(u, y, nb, prefilter, rounds)
            if all(abs(cost - other) > _SETTLED * other + 1e-12 * (y @ y) for other in seen):
                seen.append(cost)
                yield b, f, offset + level
            elif cost < _CLEAR * (y @ y):
                return


def correlation_time(y: np.ndarray) -> float:
    """Roughly how many samples it takes the autocorrelation to fall to 1/e."""
    stride = max(1, len(y) // 5000) | 1
    variance, lag = y[::stride].var(), 1
    while lag < len(y) // 3:
        if np.mean((y[lag::stride] - y[:-lag:stride]) ** 2) >= 2 * (1 - np.exp(-1)) * variance:
            break
        lag += max(1, lag // 2)
    return float(lag)


def _iterate(
    u: np.ndarray, y: np.ndarray, nb: int, f: np.ndarray, rounds: int
) -> tuple[float, Rational]:
    """Filter by 1/F, solve with the simulated output as instrument, and keep the best F met."""
    nf, signals = len(f) - 1, np.column_stack([u, y, impulse(len(u))])
    best: tuple[float, Rational] = (np.inf, (np.zeros(nb), f, 0.0))
    previous = np.inf
    for round_ in range(rounds + 1):
        u_f, y_f, free = filtered([1.0], f, signals).T
        # The free response soaks up the initial state, and the constant the offset.
        known = np.hstack([lagged(u_f, 0, nb), lagged(free, 0, max(nf, nb - 1)), u[:, None] ** 0])
        weights, left = regress(known, y)
        cost = float(left @ left)
        if cost < best[0]:
            best = cost, (weights[:nb], f, float(weights[-1]))
        if round_ == rounds or not nf or abs(previous - cost) <= _SETTLED * cost:
            break
        previous = cost
        past = lagged(y_f, 1, nf)
        # A poor simulation is a weak instrument; plain least squares is then the safer step.
        trusted = round_ > 0 and cost < 0.5 * (y @ y)
        instruments = lagged(filtered([1.0], f, y - left), 1, nf) if trusted else past
        _, instruments = regress(known, instruments)
        change = np.linalg.lstsq(instruments.T @ past, -instruments.T @ left, rcond=1e-14)[0]
        if not np.isfinite(change).all():
            break
        f = stabilised(f + np.concatenate([[0.0], change]), 1 - 0.1 / len(u))
    return best

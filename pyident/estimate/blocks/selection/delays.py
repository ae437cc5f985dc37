"""Where a search begins to look for the dead time."""

from itertools import islice

import numpy as np

from pyident.models.blocks.process import FirstOrder, SecondOrder
from pyident.models.guesses.regression import lagged, regress

_MOST_SAMPLES = 4000
_PAST_OUTPUTS = 8
_SIGNIFICANT = 4.5
_MOST_STEPS = 12


def likely_delays(u: np.ndarray, y: np.ndarray) -> list[int]:
    """Values of nk, from scans with process models and from a long ARX model."""
    firsts = range(0, max(len(u) - _MOST_SAMPLES, 0) + 1, max(len(u) // 20, 1))
    first = max(firsts, key=lambda k: np.abs(np.diff(u[k : k + _MOST_SAMPLES])).sum())
    u, y = u[first : first + _MOST_SAMPLES], y[first : first + _MOST_SAMPLES]
    if not (u.std() > 0 and y.std() > 0):
        return [1]
    scanned = [
        int(values["delay"]) + 1
        for block in (SecondOrder(zero=True), FirstOrder())
        for values in islice(block.guess(u, y, 1.0), 1)
    ]
    found = [_first_response(u, y, max(min(scanned) - 20, 0), min(scanned) + 20), *scanned, 1]
    distinct: list[int] = []
    for delay in found:
        # The search moves to a neighbouring delay by itself.
        if delay is not None and all(abs(delay - other) > 1 for other in distinct):
            distinct.append(max(delay, 1))
    return distinct


def _first_response(u: np.ndarray, y: np.ndarray, first: int, last: int) -> int | None:
    count = min(last - first, len(u) // 10)
    skip = max(first + count, _PAST_OUTPUTS)
    if count < 2 or len(u) - skip < 3 * (count + _PAST_OUTPUTS):
        return None
    u, y = (u - u.mean()) / u.std(), (y - y.mean()) / y.std()
    columns = np.hstack([lagged(u, first, count), lagged(y, 1, _PAST_OUTPUTS), u[:, None] ** 0])[
        skip:
    ]
    weights, left = regress(columns, y[skip:])
    gram = columns.T @ columns + 1e-9 * len(u) * np.eye(len(weights))
    deviations = max(left.std(), 1e-6) * np.sqrt(np.diag(np.linalg.inv(gram)))
    significant = np.abs(weights / deviations)[:count] > _SIGNIFICANT
    return first + int(np.argmax(significant)) if significant.any() else None


def is_step_test(u: np.ndarray) -> bool:
    """Whether an input is a few steps between levels that it holds."""
    jumps = np.flatnonzero(np.abs(np.diff(u)) > 0.05 * np.ptp(u)) + 1
    if not 0 < len(jumps) <= _MOST_STEPS:
        return False
    return bool(
        sum(len(held) * held.var() for held in np.split(u, jumps)) < 0.01 * len(u) * u.var()
    )


def has_few_turns(u: np.ndarray) -> bool:
    """Whether an input changes direction only a few times, as steps and ramps do."""
    changes = np.diff(u)
    return int(np.count_nonzero(np.diff(changes[changes != 0] > 0))) < _MOST_STEPS

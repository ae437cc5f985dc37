"""A guard against a spare pole that follows a drift in the data.

With the initial state free, a pole near 1 that a zero cancels adds a trend of any size to one
record. It lowers the cost a little, and leaves the offset, and so every other run, far off.
"""

from dataclasses import replace

import numpy as np

from pyident.engine.run import run
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.blocks.initialisation.find import find_start
from pyident.estimate.core.optimise import converge
from pyident.models.guesses.instrumental import correlation_time

# A mode is slow when the record is shorter than this many of its time constants.
_SETTLING = 3
# The inputs hardly excite a slow mode that makes less than this share of a step response.
_HARDLY = 0.25
_LITTLE_WORSE, _MUCH_WORSE = 1.2, 1.5
# An error from a steady start, in output spreads, that makes a model useless.
_WILD = 3.0


def without_false_trend(objective: Objective, point: Point) -> tuple[Objective, Point, list[str]]:
    """The fit as it is or, where it leans on such a pole, one whose poles all settle."""
    records = objective.records
    samples = max(map(len, records.parts))
    radii = [poles.radius(point.p) for poles in objective.poles if poles.label]
    if objective.starts_steady or max(radii, default=0) < 1 - _SETTLING / samples:
        return objective, point, []
    with np.errstate(all="ignore"):
        steady, estimated = (_error(objective, point.p, each) for each in (None, point.initial))
        real, wild = _responds_slowly(objective, point.p, samples), np.any(steady > _WILD)
        if np.all(steady < _MUCH_WORSE * estimated) or (real and not wild):
            return objective, point, []
        memory = max(correlation_time(y) for y in records.y.T)
        longest = float(np.clip(3 * memory, samples / 20, samples / 5))
        settling = replace(objective, slowest=float(np.exp(-1 / longest)))
        other = converge(settling, find_start(settling))
    if not other.cost < (point.cost + np.log(_LITTLE_WORSE) if real else np.inf):
        return objective, point, []
    note = (
        "With a free initial state, a spare pole followed a drift in the data, so this fit keeps "
        f"every time constant under {longest * records.first.dt:.3g} s. A lower order, or a noise "
        "model, may serve better."
    )
    return settling, other, [note]


def _responds_slowly(objective: Objective, p: np.ndarray, samples: int) -> bool:
    u, step = objective.records.sample, objective.network.step
    for size in np.diag(u.std(axis=0)):
        y = run(step, p, u.mean(axis=0) + np.outer(np.arange(samples) > 0, size))
        late, whole = (
            np.ptp(each, axis=0) / objective.records.spread for each in (y[samples // 5 :], y)
        )
        if not late.max() < _HARDLY * whole.max():
            return True
    return False


def _error(objective: Objective, p: np.ndarray, initial: list[np.ndarray] | None) -> np.ndarray:
    """The RMS error, without the start of each record."""
    residuals = replace(objective.residuals(p, objective.records.spread), loss="squared")
    errors = np.concatenate([e[len(e) // 5 :] for e in residuals.values(residuals.pack(initial))])
    return np.sqrt(np.mean(errors**2, axis=0))

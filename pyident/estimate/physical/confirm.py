"""Checks on an optimum: which parameters act at all, and whether the twin told the truth there."""

import numpy as np

from pyident.estimate.physical.candidate import Candidate
from pyident.estimate.physical.objective import Objective

_NUDGE = 0.01  # of a parameter's size, or of the outputs' spread, whichever is less
_SLOPE_MISMATCH = 1.6
_NO_EFFECT = 1e-9  # of the outputs' spread


def _effects(objective: Objective, best: Candidate) -> np.ndarray:
    """How far a unit of each entry of θ moves the outputs, as a share of their spread."""
    whole = np.sqrt(objective.counts @ (objective.spread * best.weights) ** 2)
    return np.linalg.norm(best.solution.factor.jacobian, axis=0) / whole


def _change(objective: Objective, best: Candidate, at: int, value: float) -> float:
    """The same measure for a whole move of one entry; NaN if the run then fails."""
    theta = best.theta.copy()
    theta[at] = value
    if (errors := objective.errors(theta)) is None:
        return np.nan
    whole = objective.counts @ (objective.spread * best.weights) ** 2
    return float(np.sqrt(np.nansum(((errors - best.errors) * best.weights) ** 2) / whole))


def acting_by_jumps(objective: Objective, best: Candidate, sizes: np.ndarray) -> list[str]:
    """Parameters whose derivative misses their effect, as that of a switch's threshold does."""
    unknowns, found = objective.unknowns, []
    (low, high), effects = unknowns.box, _effects(objective, best)
    sizes = sizes / unknowns.stretch(best.theta)
    for at, name in enumerate(unknowns.names):
        step = _NUDGE * min(sizes[at], high[at] - low[at], 1 / max(effects[at], 1e-300))
        step *= 1 if effects[at] else 10  # a coarse scheme may not notice a short move of a jump
        sides = [each for each in best.theta[at] + [step, -step] if low[at] <= each <= high[at]]
        expected = effects[at] * step
        # At a corner the slope is right on one side, so both must disagree.
        changes = (_change(objective, best, at, side) for side in sides)
        if (all if effects[at] else any)(
            abs(np.log((change + 1e-5) / (expected + 1e-5))) > np.log(_SLOPE_MISMATCH)
            for change in changes
        ):
            found.append(name)
    return found


def without_effect(objective: Objective, best: Candidate, sizes: np.ndarray) -> np.ndarray:
    """For each entry of θ, whether it moves no output, nearby or at its own value."""
    unknowns = objective.unknowns
    sizes, (low, high) = sizes / unknowns.stretch(best.theta), unknowns.box
    is_flat = _effects(objective, best) * sizes < _NO_EFFECT
    for at in np.flatnonzero(is_flat & (not best.segmented)).tolist():
        nearby = np.clip(best.theta[at] + 0.1 * sizes[at] * np.array([1, -1]), low[at], high[at])
        values = {*nearby, unknowns.start[at]} - {best.theta[at]}
        is_flat[at] = not any(_change(objective, best, at, each) > _NO_EFFECT for each in values)
    return is_flat

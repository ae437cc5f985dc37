"""The solver's checks for a plant that ran in a loop, made by playing its inputs again."""

from dataclasses import replace

import numpy as np

from pyident._support.errors import RunError
from pyident.fmi import stepping
from pyident.fmi.description import REAL_TYPES
from pyident.plants.open_loop import OpenLoop

_NUDGE = 1e-4  # of an input's range


def replay_notes(run: OpenLoop, y: np.ndarray) -> list[str]:
    """What `simulate` would say of the step and of small states. `y` is the loop's record."""
    plant = run.plant
    if plant.runs_by == "twin" or not y.size or not stepping.telling_samples(y):
        return []
    key = "replay", run.dt, run.outputs, *plant.settings.values(), *plant.changed.items()
    return run.once(key, y, _notes) or []


def _notes(run: OpenLoop, y: np.ndarray) -> list[str]:
    try:
        again = run.outputs_matrix()
        count = _repeatable_samples(run, again, y)
        return replace(run, u=run.u[:count]).solver_notes(again[:count])
    except RunError:  # without its controller, the plant may leave the range in which it runs
        return []


def _repeatable_samples(run: OpenLoop, again: np.ndarray, y: np.ndarray) -> int:
    """With no feedback, an unstable plant magnifies any rounding. Stop before that shows."""
    is_real = [run.plant.variables[name].type in REAL_TYPES for name in run.inputs]
    u = run.u.copy()
    # Towards the middle of its range, so that it stays within the plant's limits.
    u[0] += _NUDGE * np.where(u[0] > u.mean(axis=0), -1, 1) * np.ptp(u, axis=0) * is_real
    moved = np.abs(replace(run, u=u).outputs_matrix() - again)
    lost = np.flatnonzero((moved > stepping.AGREEMENT * stepping.ranges(y)).any(axis=1))
    return max(int(lost[0]), 1) if len(lost) else len(y)

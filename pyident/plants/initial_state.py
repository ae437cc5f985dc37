"""A plant's initial state from the first outputs of a record, by runs of its binary."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyident._support.errors import RunError
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares
from pyident.fmi.description import REAL_TYPES
from pyident.plants.plant import Plant
from pyident.plants.recordings import Recording
from pyident.plants.run_checks import ignored_starts
from pyident.plants.runs import Run
from pyident.plants.trials import Trials, own_value, size_floor

_MANY_STATES = 8
_STEP = 2e-3  # of a state's size: above a solver's noise, and measuring that costs more runs


def named_like_starts(plant: Plant) -> list[str]:
    """The initial states, as far as an FMU tells: `x_start`, or a variable's own start value."""
    return [
        name
        for name, variable in plant.variables.items()
        if variable.settable
        and variable.type in REAL_TYPES
        and not variable.alias
        and (variable.causality != "parameter" or re.search(r"_start(\[.*\])?$", name))
    ]


def fitted_start(plant: Plant, record: Recording, names: Sequence[str]) -> Plant:
    """The plant with the initial states `names` from which it best follows a short record.

    What the record barely shows is held back towards the plant's own values.
    """
    variables = [plant.variables[name] for name in names]
    lower = np.array([-np.inf if each.low is None else each.low for each in variables])
    upper = np.array([np.inf if each.high is None else each.high for each in variables])
    own = np.array([own_value(plant, name) for name in names])
    floor = size_floor(plant, names, lower, upper)
    size, has_many = np.maximum(np.abs(own), floor), len(names) > _MANY_STATES
    steps = np.full(len(names), _STEP) if has_many else None
    trials = Trials(plant, [record], names, lower, upper, floor, steps=steps)
    spread = np.nan_to_num(np.fmax.reduce(record.y_matrix) - np.fmin.reduce(record.y_matrix))
    misfit = _Misfit(trials, 1 / np.where(spread > 0, spread, 1.0), has_many)
    count = int(np.isfinite(record.y_matrix).sum())
    values, noise = own, 1e-2 if has_many else 1e-4

    def linearise(at: np.ndarray, precise: bool) -> Factor:
        if (rows := misfit.rows(at)) is None:
            return Factor.failed(len(at))
        restraint = noise * np.column_stack([np.diag(1 / size), (at - own) / size])
        return Factor(np.vstack([rows, restraint]), count)

    for _ in range(2):  # the first round only measures the noise
        misfit.last = None
        problem = LeastSquares(linearise, values, lower, upper)
        found = levenberg_marquardt(problem, max_iterations=15, tolerance=1.0 if has_many else 1e-2)
        if not np.isfinite(found.cost):
            break
        values, noise = found.theta, np.sqrt(found.cost / count)
    starts = dict(zip(names, values, strict=True))
    with suppress(RunError):  # the run itself then says why it fails
        run = Run.of(plant, **record.as_run, parameters=starts)
        ignored = ignored_starts(run)
        starts = {name: value for name, value in starts.items() if name not in ignored}
    return plant.with_parameters(starts)


@dataclass(eq=False)
class _Misfit:
    """With `by_secants`, each run updates J by Broyden's rule, which saves a run for each state."""

    trials: Trials
    weights: np.ndarray
    by_secants: bool
    last: tuple[np.ndarray, np.ndarray] | None = None

    def rows(self, at: np.ndarray) -> np.ndarray | None:
        """[J r] at these values, or None if the run fails."""
        if (runs := self.trials.simulate(at[None, :])) is None:
            return None
        y = self.trials.records[0].y_matrix
        errors = np.nan_to_num((y - runs[0]) * self.weights).ravel()
        if self.last is None or not self.by_secants:
            slopes = self.trials.slopes(at[None, :], self.weights)
            assert slopes
            jacobian = -slopes[0] * (np.isfinite(y) * self.weights)[:, :, None]
            self.last = at, np.column_stack([jacobian.reshape(len(errors), -1), errors])
            return self.last[1]
        before, rows = self.last
        jacobian, move = rows[:, :-1], at - before
        scaled = move / np.maximum(np.abs(before), self.trials.floor + 1e-100) ** 2
        surprise = errors - rows[:, -1] - jacobian @ move
        jacobian = jacobian + np.outer(surprise, scaled / (scaled @ move or 1.0))
        updated = np.column_stack([jacobian, errors])
        if errors @ errors < rows[:, -1] @ rows[:, -1]:
            self.last = at, updated
        return updated

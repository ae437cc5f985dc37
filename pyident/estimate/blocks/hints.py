"""Score tests: what a curve or backlash would gain, found by regression and without fitting it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyident.analysis.disturbance import Errors, Explained, explained
from pyident.engine.filters import filtered
from pyident.engine.run import run
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.disturbance import Fitted
from pyident.estimate.core.objective import errors_of
from pyident.models.blocks.backlash import Backlash
from pyident.models.blocks.simulation import respond
from pyident.models.guesses.instrumental import correlation_time

# Of the input's range.
_PLAYS = (0.02, 0.06, 0.15, 0.3)
# Of the response's correlation time.
_LAGS = (0.03, 0.15, 0.6, 2.5)
# Of the response: a smaller change is worth more parameters only where little else is left.
_NOTABLE = 0.04
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Hints:
    """Each gain is in twice the log-likelihood, less Schwarz's price. Above 0 it is worth a fit."""

    fitted: Fitted[BlockEstimable]

    @cached_property
    def before(self) -> float:
        """Of a curve at an input."""
        u = self.fitted.estimable.records.u
        return max(self._gain(self._effects(i, _bends(each)), 2) for i, each in enumerate(u.T))

    @cached_property
    def after(self) -> float:
        """Of a curve at the outputs."""
        bends = [np.column_stack(_bends(each)) for each in self._run.T]
        return self._gain(np.stack(bends, axis=1), 2)

    def play(self, i: int) -> tuple[float, float]:
        """Of backlash in one input, and its likeliest width."""
        u, found = self.fitted.estimable.records.u[:, i], []
        for width in np.ptp(u) * np.array(_PLAYS):
            lost = respond(Backlash(), {"width": width}, u) - u
            found.append((self._gain(self._effects(i, [lost / width]), 1), float(width)))
        return max(found)

    @cached_property
    def dynamics(self) -> float:
        """Of more poles and zeros in some input's filter."""
        u, found = self.fitted.estimable.records.u, []
        poles = np.exp(-1 / (correlation_time(self._run[:, 0]) * np.array(_LAGS)))
        for i, each in enumerate(u.T):
            lagged = [filtered([1 - a], [1, -a], each - each[0]) / each.std() for a in poles]
            direct = np.repeat(np.column_stack(lagged[:2])[:, None], self._run.shape[1], axis=1)
            found.append(self._gain(np.concatenate([self._effects(i, lagged), direct], axis=2), 3))
        return max(found)

    def _gain(self, columns: np.ndarray, parameters: int) -> float:
        """`columns` are (N, ny, some). A gain counts only where it changes the response."""
        if not np.isfinite(columns).all():
            return -np.inf
        gain, matters = 0.0, False
        for i, (errors, before) in enumerate(zip(self._errors, self._explained, strict=True)):
            wider = replace(errors, slopes=np.hstack([errors.slopes, columns[:, i]]))
            after, seen = explained(wider, before.disturbance), errors.seen(before.disturbance)
            gain += before.unrestricted - after.unrestricted
            change = (wider.basis @ after.step - errors.basis @ before.step)[seen].std()
            left = errors.values - errors.columns(before.disturbance.events) @ before.weights
            matters |= change > min(_NOTABLE * self._run[:, i].std(), 0.7 * left[seen].std())
        price = parameters * np.log(self.fitted.estimable.records.counts.sum())
        return float(gain - price) if matters else -np.inf

    def _effects(self, i: int, changes: Sequence[np.ndarray]) -> np.ndarray:
        """How the outputs answer small changes of one input."""
        estimable, found = self.fitted.estimable, []
        for change in changes:
            u = estimable.records.u.copy()
            u[:, i] += _NUDGE * u[:, i].std() * change
            found.append(free_run(estimable, self.fitted.estimate.p, u) - self._run)
        return np.stack(found, axis=2)

    @cached_property
    def _errors(self) -> list[Errors]:
        return errors_of(self.fitted.estimable, self.fitted.estimate, True)

    @cached_property
    def _explained(self) -> list[Explained]:
        return [
            explained(*pair) for pair in zip(self._errors, self.fitted.disturbances, strict=True)
        ]

    @cached_property
    def _run(self) -> np.ndarray:
        estimable = self.fitted.estimable
        return free_run(estimable, self.fitted.estimate.p, estimable.records.u)


def free_run(estimable: BlockEstimable, p: np.ndarray, u: np.ndarray) -> np.ndarray:
    """From a steady start in each record, for inputs that stand in for the records' own."""
    ends = np.cumsum([len(part) for part in estimable.records.parts])
    return np.concatenate([run(estimable.network.step, p, each) for each in np.split(u, ends[:-1])])


def _bends(signal: np.ndarray) -> list[np.ndarray]:
    z = (signal - signal.mean()) / (signal.std() or 1.0)
    return [z**2, z**3, np.abs(z)]

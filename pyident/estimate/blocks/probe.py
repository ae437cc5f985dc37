"""How well a fit knows its response to steps, which is what a model is used for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyident.analysis.uncertainty import Uncertainty
from pyident.engine.run import run
from pyident.engine.tangents import sensitivities
from pyident.estimate.blocks.estimable import BlockEstimable

# A response whose standard deviation is above this share of it may well be 20% off.
USABLE = 0.12
# The steady gain of a slow plant may be this many times less certain than its response.
_STEADY = 2.5
_SHORTEST, _LONGEST = 24, 50_000


@dataclass(frozen=True, eq=False)
class Rival:
    """Another model that the data allows. `weight` is its likelihood against the chosen one's."""

    estimable: BlockEstimable
    p: np.ndarray
    weight: float


@dataclass(frozen=True, eq=False)
class Probe:
    """Steps of each input in turn across its range, with the others at their medians.

    Figures are by input and output.
    """

    estimable: BlockEstimable
    p: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the responses: their standard deviations over time."""
        return np.array([each[:, :, -1].std(axis=0) for each in self._rows])

    def deviations(self, uncertainty: Uncertainty, rivals: Sequence[Rival] = ()) -> np.ndarray:
        """The responses' standard deviations, in the outputs' units."""
        covariance, found = self._covariance(uncertainty), []
        declared = self.estimable.declared
        gains = [at for at, i in enumerate(self.estimable.free) if declared[i].role == "gain"]
        for i, rows in enumerate(self._rows):
            slopes, steady = rows[:, :, :-1], self._steady[i][None, :, :-1]
            variance = np.mean(np.sum(slopes @ covariance * slopes, axis=2), axis=0)
            # As a share of the steady change, or of the whole response if that is larger.
            change = np.maximum(np.abs(self._steady[i][:, -1]), 2 * self.sizes[i])
            share = np.sum(steady @ covariance * steady, axis=2)[0] / change**2 / _STEADY**2
            if uncertainty.undetermined[gains].any() and not self.settles(i):
                share = np.inf * share
            variance = np.fmax(variance, share * self.sizes[i] ** 2)
            for rival, weight in zip(rivals, _shares(rivals), strict=True):
                variance += weight * np.mean(self._gap(rival, i) ** 2, axis=0)
            found.append(np.sqrt(np.abs(variance)))
        return np.nan_to_num(np.array(found), nan=np.inf)

    def doubts(self, uncertainty: Uncertainty, rivals: Sequence[Rival] = ()) -> np.ndarray:
        """The same as shares of the responses."""
        return self.deviations(uncertainty, rivals) / np.maximum(self.sizes, 1e-300)

    def settles(self, i: int) -> bool:
        """Whether a step of this input settles within the record."""
        hold = len(self._inputs[i][0]) // 3
        return hold < max(map(len, self.estimable.records.parts))

    def widened(self, uncertainty: Uncertainty, rivals: Sequence[Rival]) -> Uncertainty:
        """With each rival's distance in the covariance: that of our nearest like response."""
        count = len(self.estimable.free)
        covariance, own = uncertainty.covariance.copy(), uncertainty.covariance[:count, :count]
        if not rivals or not np.isfinite(own).all():
            return uncertainty
        slopes = np.vstack(
            [(e[:, :, :-1] / self.estimable.spread[:, None]).reshape(-1, count) for e in self._rows]
        )
        gram = slopes.T @ slopes
        for rival, weight in zip(rivals, _shares(rivals), strict=True):
            gaps = [self._gap(rival, i) / self.estimable.spread for i in range(len(self._rows))]
            # Among the moves that close the gap, the one that the data objects to least.
            ridge = 1e-2 * np.trace(own @ gram) * np.eye(count) + 1e-300
            move = np.linalg.lstsq(
                own @ gram + ridge, own @ (np.concatenate(gaps).ravel() @ slopes)
            )[0]
            if rival.estimable.names == self.estimable.names:
                direct = (rival.p - self.p)[self.estimable.free]
                if np.all(
                    np.abs(direct)
                    <= 10 * (np.abs(self.p[self.estimable.free]) + np.sqrt(own.diagonal()))
                ):
                    move = direct
            if np.isfinite(move).all():
                covariance[:count, :count] += weight * np.outer(move, move)
        return replace(uncertainty, covariance=covariance)

    def _covariance(self, uncertainty: Uncertainty) -> np.ndarray:
        """With the moves that the data does not see at all, as large as the outputs' own."""
        count = len(self.estimable.free)
        covariance = uncertainty.covariance[:count, :count]
        if not len(uncertainty.strengths):
            return covariance
        unseen = uncertainty.directions[uncertainty.strengths == 0] / uncertainty.scale
        return (
            covariance
            + 1e6 * self.estimable.records.counts.sum() * (unseen.T @ unseen)[:count, :count]
        )

    def _gap(self, rival: Rival, i: int) -> np.ndarray:
        step, (moving, still) = rival.estimable.network.step, self._inputs[i]
        y = run(step, rival.p, moving) - run(step, rival.p, still)
        return y - y.mean(axis=0) - self._rows[i][:, :, -1]

    @cached_property
    def _levels(self) -> np.ndarray:
        """Each input's low, middle and high level."""
        u = self.estimable.records.sample
        low, high = np.quantile(u, [0.1, 0.9], axis=0)
        rarely = high - low < 0.2 * np.ptp(u, axis=0)
        low, high = np.where(rarely, [u.min(axis=0), u.max(axis=0)], [low, high])
        # The middle is a level that the data has, since a curve may be unknown between them.
        middle = np.take_along_axis(u, np.abs(u - (low + high) / 2).argmin(axis=0)[None], 0)[0]
        return np.array([low, middle, high])

    def _steps(self, i: int, order: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
        u = np.tile(self._levels[1], (sum(lengths), 1))
        u[:, i] = np.repeat(self._levels[list(order), i], lengths)
        return u

    @cached_property
    def _inputs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each input the steps, and a rest against which an integrator's are measured."""
        found = []
        for i in range(self._levels.shape[1]):
            hold = self._settling(i)
            moving = self._steps(i, (0, 2, 1, 0), (1, hold, hold, hold))
            found.append((moving, self._steps(i, [0], [len(moving)])))
        return found

    def _settling(self, i: int) -> int:
        """The samples that a step takes to settle, or else twice the record's length."""
        step = self.estimable.network.step
        hold = _SHORTEST + 2 * int(step.line_lengths(self.p).max(initial=0))
        longest = min(2 * max(map(len, self.estimable.records.parts)), _LONGEST)
        while hold < longest and not self._integrates:
            y = run(step, self.p, self._steps(i, (0, 2), (1, 2 * hold)))
            if not np.any(np.ptp(y[hold:], axis=0) > 0.05 * np.ptp(y, axis=0)):
                break
            hold *= 2
        return min(hold, longest)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """For each input, [slopes, response] as (samples, ny, free + 1), about their means."""
        found = [self._slopes(moving) - self._slopes(still) for moving, still in self._inputs]
        return [each - each.mean(axis=0) for each in found]

    @cached_property
    def _steady(self) -> list[np.ndarray]:
        """The same for the change at rest, from the low level to the high one."""
        found = []
        for i in range(self._levels.shape[1]):
            low, high = (self._slopes(self._steps(i, [level], [1]))[0] for level in (0, 2))
            found.append((high - low) * (not self._integrates))
        return found

    def _slopes(self, u: np.ndarray) -> np.ndarray:
        free = self.estimable.free
        rows = sensitivities(self.estimable.network.step, tuple(free)).rows(self.p, u)
        return np.concatenate([each.copy() for each in rows]).reshape(len(u), -1, len(free) + 1)

    @property
    def _integrates(self) -> bool:
        return any(node.block.integrates for node in self.estimable.network.nodes)


def _shares(rivals: Sequence[Rival]) -> np.ndarray:
    weights = np.array([each.weight for each in rivals])
    return weights / (1 + weights.sum())

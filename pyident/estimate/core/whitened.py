"""A free run's residuals with a disturbance taken out, for any kind of model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from pyident.analysis.disturbance import Disturbance, orthonormal
from pyident.analysis.whitening import Whitener
from pyident.engine.problem import Factor, reduce
from pyident.engine.residuals import LOSSES, Residuals
from pyident.engine.step import Step

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Whitened(Residuals):
    """Each output's rows [J r] are whitened, and its events are projected out of them.

    That is linear, so it needs no step of its own. `free_run` has no weights and no loss.
    """

    free_run: Residuals
    disturbances: Sequence[Disturbance]
    _events: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        free_run: Residuals,
        disturbances: Sequence[Disturbance],
        weights: np.ndarray,
        loss: str,
    ) -> "Whitened":
        records = list(free_run.records)
        for record in {record for each in disturbances for record, _ in each.spikes}:
            records[record] = records[record].copy()
        for output, each in enumerate(disturbances, -len(disturbances)):
            for record, row in each.spikes:
                records[record][row, output] = 0.0
        own = {each.name: getattr(free_run, each.name) for each in fields(Residuals)}
        own.update(records=records, weights=weights, loss=loss)
        return cls(**own, free_run=free_run, disturbances=disturbances)

    @property
    def step(self) -> Step:
        return self.free_run.step

    @property
    def compiled(self) -> bool:
        return self.free_run.compiled

    def prepare(self) -> None:
        self.free_run.prepare()

    def pack(self, initial: Sequence[np.ndarray] | None = None) -> np.ndarray:
        return self.free_run.pack(initial)

    def columns(self, record: int) -> list[int]:
        return self.free_run.columns(record)

    def values(self, theta: np.ndarray) -> list[np.ndarray]:
        found = enumerate(self.free_run.values(theta))
        return [self._whitened(each[:, :, None], record)[:, :, 0] for record, each in found]

    def rows(self, theta: np.ndarray, record: int) -> Iterator[np.ndarray]:
        whole = all_rows(self.free_run, theta, record)
        yield self._whitened(whole, record).reshape(-1, whole.shape[-1])

    def linearise(self, theta: np.ndarray, precise: bool = False) -> Factor:
        parts = [self.rows(theta, record) for record in range(len(self.records))]
        if type(self.free_run) is Residuals:
            return self.reduce(parts, precise)
        blocks = []
        for record, chunks in enumerate(parts):
            square = reduce(chunks, len(columns := self.columns(record)), precise)
            blocks.append(np.zeros((len(square), self.size + 1)))
            blocks[-1][:, columns] = square
        return Factor(np.vstack(blocks), self.count)

    @np.errstate(all="ignore")
    def _whitened(self, rows: np.ndarray, record: int) -> np.ndarray:
        """`rows` are (N, ny, columns), with the residual last. `records` may end earlier."""
        observed = self._observed[record]
        found = np.empty(rows.shape)
        for i, disturbance in enumerate(self.disturbances):
            own = Whitener(rows[:, i], observed[:, i], [0], self._scope)(disturbance.colour)[0]
            if (events := self._event_basis(record, i)).size:
                own = own - events @ (events.T @ own)
            found[:, i] = own * self.weights[i]
        if self.loss != "squared":
            errors = found[:, :, -1].ravel()
            bent, nudged = (np.ravel(LOSSES[self.loss](errors + h)) for h in (0.0, _NUDGE))
            found *= ((nudged - bent) / _NUDGE).reshape(*rows.shape[:2], 1)
            found[:, :, -1] = bent.reshape(rows.shape[:2])
        return found[: len(self.records[record])]

    def _event_basis(self, record: int, output: int) -> np.ndarray:
        if (record, output) not in self._events:
            disturbance, seen = self.disturbances[output], self._observed[record][:, output]
            own = [each.columns(len(seen)) for each in disturbance.events if each.record == record]
            basis = np.empty(0)
            if own:
                whiten = Whitener(np.hstack(own), seen, [0], self._scope)
                basis = orthonormal(whiten(disturbance.colour)[0])
            self._events[record, output] = basis
        return self._events[record, output]

    @cached_property
    def _observed(self) -> list[np.ndarray]:
        ny = len(self.disturbances)
        found = [rows[:, -ny:] > 0 for rows in self.free_run.records]
        for output, each in enumerate(self.disturbances):
            for record, row in each.spikes:
                found[record][row, output] = False
        return found

    @cached_property
    def _scope(self) -> tuple[int, int]:
        return sum(map(len, self.free_run.records)), len(self.records)


def all_rows(
    residuals: Residuals, theta: np.ndarray, record: int, most: int | None = None
) -> np.ndarray:
    """One record's [J r] as (N, ny, columns), or its first `most` samples."""
    ny, samples = len(residuals.weights), len(residuals.records[record][:most])
    found, filled = np.empty((samples * ny, len(residuals.columns(record)))), 0
    for chunk in residuals.rows(theta, record):
        some = chunk[: len(found) - filled]
        found[filled : filled + len(some)] = some
        if (filled := filled + len(some)) == len(found):
            break
    return found.reshape(samples, ny, -1)

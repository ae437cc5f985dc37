"""A plant with free parameters, as the estimator sees it: by whole runs, or by its twin."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.integrators import Scheme
from pyident.engine.residuals import predictor_inputs
from pyident.engine.step import Step, replay
from pyident.engine.system import Port
from pyident.estimate.core.estimable import Estimable
from pyident.models.parameters import Parameter
from pyident.plants.calibrated import CalibratedPlant, careful_scheme
from pyident.plants.conditions import conversions
from pyident.plants.plant import Plant
from pyident.plants.recordings import History, Recording, TimeShift
from pyident.plants.trials import Trials

# Shares of an output's spread. Below them, what is left is the integrator's error and not noise.
_RESOLUTION, _EXACT, _EXACT_AT_MOST = 1e-7, 1e-4, 1e-3
# By default, as many other starts as this many samples of runs allow. A budget counts work and not
# seconds, so that every machine gives the same answer.
_STARTS, _SAMPLES = 4, 3e4
MOST_STARTS = 12
# A direction that is weaker cannot be told from one with no effect at all.
TWIN_RANK = 1e-6
DIFFERENCES_RANK = 3e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplayedEstimable(Estimable):
    """Physical parameters whose runs are made elsewhere, so that the step only plays them back."""

    unknowns: Sequence[Parameter]

    physical: ClassVar[bool] = True

    @property
    def own(self) -> Sequence[Parameter]:
        return self.unknowns

    @property
    def step(self) -> Step:
        return replay(len(self.records.first.outputs), len(self.own))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantEstimable(ReplayedEstimable):
    """Derivatives are differences of the `trials`, which run the binary or else the twin.

    Each record is a recording behind the time for which the plant settles. `scheme` is the twin's,
    while the twin is trusted, and `gap` the RMS by which the binary differs from it at the optimum.
    With `spares_twin` the plant has a twin, but its binary is the faster way to the optimum.
    `coarseness` is the strongest direction that the errors of the differences alone can explain.
    """

    plant: Plant
    recordings: Sequence[Recording]
    settle: float
    trials: Trials
    scheme: Scheme | None = None
    gap: np.ndarray | None = None
    spares_twin: bool = False
    clock: TimeShift | None = None
    initial_states: tuple[str, ...] = ()
    coarseness: float = 0.0

    exact: ClassVar[bool] = False
    may_fail: ClassVar[bool] = True

    @property
    def rank_tolerance(self) -> float:  # type: ignore[override]
        return TWIN_RANK if self.exact else max(DIFFERENCES_RANK, self.coarseness)

    @cached_property
    def runner(self) -> Plant:
        """The plant as it runs between the records' ports."""
        return self.plant.on_time(self.records.first.inputs, self.records.first.outputs)

    @property
    def measured(self) -> Sequence[Dataset]:
        return self.recordings

    def values(self, p: np.ndarray) -> np.ndarray:
        """The plant's parameters, with a row for each record."""
        return p[self.places[:, : len(self.own)]]

    def simulate(self, p: np.ndarray) -> list[np.ndarray] | None:
        """Each record's free run, or None if one fails."""
        return self.trials.simulate(self.values(p))

    def recording(self, p: np.ndarray, record: int, slopes: bool) -> tuple[Step, np.ndarray | None]:
        values, y = self.values(p), self.records.parts[record].y_matrix
        runs = self.simulate(p)
        found = self.trials.slopes(values, 1 / self.spread) if slopes and runs else None
        inputs = [
            runs[record] if runs else np.full(y.shape, np.nan),
            found[record].reshape(len(y), -1)
            if found
            else np.zeros((len(y), y.shape[1] * len(self.own))),
            np.tile(values[record], (len(y), 1)),
        ]
        return self.predictor, predictor_inputs(np.hstack(inputs), y)

    def by_runs(self, trials: Trials, scheme: Scheme | None) -> "PlantEstimable":
        """The same problem, by differences of these runs."""
        same: dict[str, Any] = {
            each.name: getattr(self, each.name) for each in fields(PlantEstimable)
        }
        return replace(PlantEstimable(**same), trials=trials, scheme=scheme)

    def with_intersample(self, kinds: dict[str, str]) -> Self:
        """The same problem, if these inputs did that between their samples."""
        parts = [
            Recording.of(
                each.replace(intersample=each.intersample | kinds), each.known, each.model_time
            )
            for each in self.trials.records
        ]
        trials = self.trials.on(parts)
        return replace(self, records=replace(self.records, parts=parts), trials=trials)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each output's standard deviation, or its size where it hardly moves."""
        y = np.vstack([each.y_matrix for each in self.recordings])
        spread = np.maximum(np.nanstd(y, axis=0), 1e-4 * np.nanmax(np.abs(y), axis=0))
        return np.where(spread > 0, spread, 1.0)

    @property
    def resolution(self) -> np.ndarray:
        return _RESOLUTION * self.spread

    @property
    def accuracy(self) -> np.ndarray:
        gap = 0.0 if self.gap is None or self.scheme is None else self.gap
        return np.clip(3 * gap, _EXACT * self.spread, _EXACT_AT_MOST * self.spread)

    def sizes(self, p: np.ndarray) -> np.ndarray:
        usual = np.ones(len(p))
        usual[self.places[:, : len(self.own)]] = self.trials.floor
        return np.maximum(np.abs(p), np.maximum(np.abs(self.defaults), usual) * ~self.logarithmic)

    def affordable_starts(self, found: bool) -> int:
        samples = len(self.records) * (1 + len(self.own))
        return int(np.clip(_SAMPLES / samples, 1, _STARTS)) if found else MOST_STARTS

    def why_failed(self, message: str) -> str:
        if not self.trials.failures:
            self.trials.simulate(self.values(self.defaults))
        why = next(
            iter(self.trials.failures),
            'Its twin finds no solution, though its binary runs: try derivatives="differences".',
        )
        return (
            f"{self.plant.name} gave no finite output, from its own values or from any other "
            f"start. Check the inputs' units and the start values. {why}"
        )

    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> CalibratedPlant:
        """Its parameters are those that were estimated."""
        first, records = self.recordings[0], self.recordings
        own = numbers[: len(self.own)]
        plant = self.plant.with_parameters(first.known).with_parameters(
            {new.name: new.value for new, old in zip(own, self.own, strict=True)
             if not (new.fixed and new.value == old.value)}
        )  # fmt: skip
        units, values = (
            conversions(plant, first.units),
            self.values(np.array([e.value for e in numbers])),
        )
        local = [at for at, each in enumerate(own) if each.name in self.local]
        differing = [
            record.known | {own[at].name: float(row[at]) for at in local}
            for record, row in zip(records, values, strict=True)
        ]
        several = records if len(records) > 1 else ()
        history = History(
            first.model_time, self.clock, tuple(differing[: len(several)]),
            tuple(each.digest for each in several), tuple(each.number for each in several),
            self.initial_states,
        )  # fmt: skip

        def port(name: str) -> Port:
            signal = np.concatenate([record[name] for record in records])
            own = replace(
                plant.port(name), low=float(np.nanmin(signal)), high=float(np.nanmax(signal))
            )
            if name in units:
                own = replace(own, unit=first.units[name], start=units[name].inverse(own.start))
            return own if name in plant.inputs else replace(own, start=float(np.nanmean(signal)))

        return CalibratedPlant(
            plant,
            first.dt,
            [port(name) for name in first.inputs],
            [port(name) for name in first.outputs],
            [numbers[i] for i in self.free],
            None if covariance is None else covariance[np.ix_(self.free, self.free)],
            scheme=careful_scheme(plant, first.inputs, first.outputs, first.dt, self.scheme)
            if self.scheme or self.spares_twin
            else None,
            late=self.runner.runs_by == "cs",
            settle=self.settle,
            starts=self.local,
            noise=self.noise,
            history=history,
        )

"""A plant whose twin gives exact derivatives, and a step for multiple shooting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pyident.engine.integrators import Scheme
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.estimate.physical.estimable import MOST_STARTS, PlantEstimable
from pyident.plants.trials import Trials
from pyident.plants.twin.accuracy import AIM, PROMISE, Choice, choose, ladders
from pyident.plants.twin.discretise import discretise, physical_places
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

_SAMPLES_TO_CHOOSE_ON = 4000
_HOPELESS, _JUMP_STEP = 0.1, 1e-2
_ROUGH = 3e-2
_LAST_RESORT = Scheme(implicit=True, substeps=2)
_OPERATIONS = 1e9  # the budget for other starts


@dataclass(frozen=True, eq=False, kw_only=True)
class TwinEstimable(PlantEstimable):
    twin: Twin
    scheme: Scheme = field(default=Scheme(False, 1))

    exact: ClassVar[bool] = True
    rank_tolerance: ClassVar[float] = 1e-6

    @property
    def problem(self) -> TwinDynamics:
        first = self.records.first
        return self.twin.problem(first.inputs, first.outputs, [each.name for each in self.own])

    @property
    def step(self) -> Step:
        return discretise(self.problem, self.scheme, self.records.first.dt, self._late)

    @property
    def state_scales(self) -> dict[int, float]:
        scales = dict(enumerate(self.problem.scales(self.problem.x).tolist()))
        places = physical_places(self.problem, self._late) if scales else []
        return {place: scales.get(place, 1.0) for place in places}

    def simulate(self, p: np.ndarray) -> list[np.ndarray] | None:
        pairs = zip(self.values(p), self.records.parts, strict=True)
        runs = [run(self.step, values, part.u_matrix) for values, part in pairs]
        return runs if all(np.isfinite(y).all() for y in runs) else None

    def recording(self, p: np.ndarray, record: int, slopes: bool) -> tuple[Step, None]:
        return self.predictor, None

    def adapted(self, p: np.ndarray, misfit: float) -> Self:
        scheme = self._choice(self.values(p), misfit).scheme
        return self if scheme <= self.scheme else replace(self, scheme=scheme)

    def affordable_starts(self, found: bool) -> int:
        work = self.problem.size * self.scheme.evaluations * len(self.records) * (1 + len(self.own))
        return int(min(MOST_STARTS, _OPERATIONS / max(work, 1))) if found else MOST_STARTS

    def loses_to_binary(self) -> bool:
        """Whether even the cheapest stable scheme is slower than differences of the binary."""
        first, problem, p = self.records.first, self.problem, self.values(self.defaults)[0]
        if not problem.is_large:
            return False
        return ladders(problem, first.dt, first.u_matrix[0], p)[0][0].loses_to_binary(problem)

    def by_differences(self) -> PlantEstimable:
        """By differences of the twin's runs, with steps long enough to move a jump."""
        scheme, old = self.scheme.for_jumps, self.trials
        trials = _TwinTrials(
            old.plant, old.records, old.names, old.lower, old.upper, old.floor,
            steps=np.full(len(old.names), _JUMP_STEP), step=replace(self, scheme=scheme).step,
        )  # fmt: skip
        return self.by_runs(trials, scheme)

    @property
    def _late(self) -> bool:
        return self.plant.runs_by == "cs"

    def _choice(self, values: np.ndarray, misfit: float) -> Choice:
        """The cheapest scheme whose error, at these values, is small beside the misfit.

        Both are shares of the outputs' spread. A small model can afford far more than it needs.
        """
        if self.problem.is_large:
            aim = float(np.clip(misfit / 10, PROMISE, _ROUGH))
        else:
            aim = float(np.clip(misfit / 100, AIM, PROMISE))
        share = max(_SAMPLES_TO_CHOOSE_ON // len(self.records.parts), 100)
        choices = []
        for record, p in zip(self.records.parts, values, strict=True):
            u = record.u_matrix[:share]
            choice = choose(self.problem, record.dt, [u], p, aim)
            if choice.error > _HOPELESS:  # chaos or a runaway, which only a short run is free of
                short = choose(self.problem, record.dt, [u[: max(len(u) // 20, 5)]], p, aim / 100)
                scheme = short.scheme if np.isfinite(short.error) else _LAST_RESORT
                choice = Choice(scheme, choice.error)
            choices.append(choice)
        return Choice(max(each.scheme for each in choices), max(each.error for each in choices))


@dataclass(eq=False, kw_only=True)
class _TwinTrials(Trials):
    step: Step

    def _run(self, points: Sequence[tuple[int, np.ndarray]]) -> list[np.ndarray | None]:
        runs = [run(self.step, p, self.records[record].u_matrix) for record, p in points]
        self.runs += len(runs)
        self.failures += ["The twin found no solution."] * sum(np.isnan(y.sum()) for y in runs)
        return [y if np.isfinite(y).all() else None for y in runs]

"""A plant whose twin gives exact derivatives, and a step for multiple shooting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from pyident.data.units import Conversion
from pyident.engine.integrators import Scheme
from pyident.engine.residuals import predictor_inputs
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.estimate.physical.estimable import MOST_STARTS, PlantEstimable
from pyident.models.noise import predictor
from pyident.plants.conditions import conversions
from pyident.plants.recordings import Recording
from pyident.plants.trials import Trials
from pyident.plants.twin.accuracy import AIM, PROMISE, Choice, choose, ladders
from pyident.plants.twin.discretise import discretise, physical_places, with_slopes
from pyident.plants.twin.problem import START, TwinDynamics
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

    @cached_property
    def problem(self) -> TwinDynamics:
        units = conversions(self.plant, self.records.first.units)
        return _problem(self.twin, self.trials.records, [each.name for each in self.own], units)

    @property
    def step(self) -> Step:
        return self.step_of(0)

    def step_of(self, record: int) -> Step:
        """Records may differ in their sample times. All else that differs is among the inputs."""
        return discretise(self.problem, self.scheme, self.records.parts[record].dt, self._late)

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        """Each record's inputs to the step."""
        return [_step_inputs(part, self.trials.records) for part in self._parts]

    @property
    def _parts(self) -> Sequence[Recording]:
        return cast(Sequence[Recording], self.records.parts)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [
            predictor_inputs(u, part.y_matrix)
            for u, part in zip(self.inputs, self._parts, strict=True)
        ]

    def rows(self, p: np.ndarray) -> list[np.ndarray]:
        return self._rows

    @property
    def state_scales(self) -> dict[int, float]:
        scales = dict(enumerate(self.problem.scales(self.problem.x).tolist()))
        places = physical_places(self.problem, self._late) if scales else []
        return {place: scales.get(place, 1.0) for place in places}

    def simulate(self, p: np.ndarray) -> list[np.ndarray] | None:
        runs = [
            run(self.step_of(at), own, self.inputs[at]) for at, own in enumerate(self.values(p))
        ]
        return runs if all(np.isfinite(y).all() for y in runs) else None

    def recording(self, p: np.ndarray, record: int, slopes: bool) -> tuple[Step, np.ndarray]:
        return predictor(self.step_of(record), self.layout[1]), self._rows[record]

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
        return ladders(problem, first.dt, self.inputs[0][0], p)[0][0].loses_to_binary(problem)

    def by_differences(self) -> PlantEstimable:
        """By differences of the twin's runs, with steps long enough to move a jump."""
        scheme, old = self.scheme.for_jumps, self.trials
        trials = _TwinTrials(
            old.plant, old.records, old.names, old.lower, old.upper, old.floor,
            steps=np.full(len(old.names), _JUMP_STEP), twin=replace(self, scheme=scheme),
        )  # fmt: skip
        return self.by_runs(trials, scheme)

    @property
    def _late(self) -> bool:
        return self.runner.runs_by == "cs"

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
        for record, inputs, p in zip(self.records.parts, self.inputs, values, strict=True):
            u = inputs[:share]
            choice = choose(self.problem, record.dt, [u], p, aim)
            if choice.error > _HOPELESS:  # chaos or a runaway, which only a short run is free of
                short = choose(self.problem, record.dt, [u[: max(len(u) // 20, 5)]], p, aim / 100)
                scheme = short.scheme if np.isfinite(short.error) else _LAST_RESORT
                choice = Choice(scheme, choice.error)
            choices.append(choice)
        return Choice(max(each.scheme for each in choices), max(each.error for each in choices))


@dataclass(eq=False, kw_only=True)
class _TwinTrials(Trials):
    twin: TwinEstimable

    def _run(self, points: Sequence[tuple[int, np.ndarray]]) -> list[np.ndarray | None]:
        runs = [run(self.twin.step_of(at), p, self.twin.inputs[at]) for at, p in points]
        self.runs += len(runs)
        self.failures += ["The twin found no solution."] * sum(np.isnan(y.sum()) for y in runs)
        return [y if np.isfinite(y).all() else None for y in runs]


def check_serves(twin: Twin, records: Sequence[Recording], free: Sequence[str]) -> None:
    """Raises InputError if the twin cannot follow these records, or leave those free."""
    problem = _problem(twin, records, free, {})
    if problem.ticks:
        discretise(problem, Scheme(False, 1), max(each.dt for each in records), False)


def _problem(
    twin: Twin, records: Sequence[Recording], free: Sequence[str], units: dict[str, Conversion]
) -> TwinDynamics:
    first = records[0]
    inputs = [*first.inputs, *_constants(records)]
    return twin.problem(inputs, first.outputs, free, _linear(records), units)


def _constants(records: Sequence[Recording]) -> list[str]:
    """What is fixed within a record, but may differ between them."""
    is_timed = any(each.model_time is not None for each in records)
    return [*sorted(records[0].known), *[START] * is_timed]


def _linear(records: Sequence[Recording]) -> list[str]:
    return [name for name in records[0].inputs if any(name in e.linear_inputs for e in records)]


def _step_inputs(part: Recording, records: Sequence[Recording]) -> np.ndarray:
    values, linear = part.known | {START: part.model_time or 0.0}, _linear(records)
    constants = np.tile([float(values[name]) for name in _constants(records)], (len(part), 1))
    u = with_slopes(
        np.hstack([part.u_matrix, constants]), list(map(part.inputs.index, linear)), part.dt
    )
    u[:, u.shape[1] - len(linear) :] *= [name in part.linear_inputs for name in linear]
    return u

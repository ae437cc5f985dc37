"""The two ways to a plant's outputs and their derivatives: its twin, or whole runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.integrators import Scheme
from pyident.engine.residuals import Residuals, as_predictor, predictor_inputs
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.plants.trials import Trials
from pyident.plants.twin.accuracy import AIM, PROMISE, Choice, choose, ladders
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin

_SAMPLES_TO_CHOOSE_ON = 4000
_HOPELESS, _JUMP_STEP = 0.1, 1e-2
_ROUGH = 3e-2
_LAST_RESORT = Scheme(implicit=True, substeps=2)


@dataclass(frozen=True, eq=False)
class TwinRoute:
    """Exact derivatives. As in `RunRoute`, values have a row for each record."""

    twin: Twin
    records: Sequence[Dataset]
    names: Sequence[str]
    late: bool
    scheme: Scheme = field(default=Scheme(False, 1))

    @property
    def problem(self) -> TwinDynamics:
        return self.twin.problem(self.records[0].inputs, self.records[0].outputs, self.names)

    @property
    def step(self) -> Step:
        return discretise(self.problem, self.scheme, self.records[0].dt, self.late)

    @property
    def work(self) -> float:
        """About how many operations a pass with derivatives takes."""
        samples = sum(map(len, self.records))
        return self.problem.size * self.scheme.evaluations * samples * (1 + len(self.names))

    def loses_to_binary(self, p: np.ndarray) -> bool:
        """Whether even the cheapest stable scheme is slower than differences of the binary."""
        first, problem = self.records[0], self.problem
        if not problem.is_large:
            return False
        return ladders(problem, first.dt, first.u_matrix[0], p)[0][0].loses_to_binary(problem)

    def choice(self, values: np.ndarray, misfit: float) -> Choice:
        """The cheapest scheme whose error, at these values, is small beside the misfit.

        Both are shares of the outputs' spread. A small model can afford far more than it needs.
        """
        if self.problem.is_large:
            aim = float(np.clip(misfit / 10, PROMISE, _ROUGH))
        else:
            aim = float(np.clip(misfit / 100, AIM, PROMISE))
        share = max(_SAMPLES_TO_CHOOSE_ON // len(self.records), 100)
        choices = []
        for record, p in zip(self.records, values, strict=True):
            u = record.u_matrix[:share]
            choice = choose(self.problem, record.dt, [u], p, aim)
            if choice.error > _HOPELESS:  # chaos or a runaway, which only a short run is free of
                short = choose(self.problem, record.dt, [u[: max(len(u) // 20, 5)]], p, aim / 100)
                scheme = short.scheme if np.isfinite(short.error) else _LAST_RESORT
                choice = Choice(scheme, choice.error)
            choices.append(choice)
        return Choice(max(each.scheme for each in choices), max(each.error for each in choices))

    def by(self, scheme: Scheme) -> "TwinRoute":
        return replace(self, scheme=scheme)

    def simulate(self, values: np.ndarray) -> list[np.ndarray] | None:
        step = self.step
        runs = [run(step, p, each.u_matrix) for each, p in zip(self.records, values, strict=True)]
        return runs if all(np.isfinite(y).all() for y in runs) else None

    def rows(self, values: np.ndarray, weights: np.ndarray, record: int) -> Iterator[np.ndarray]:
        """Chunks of one record's [J r], with a row for each sample and output."""
        predictor, free, p = as_predictor(self.step), range(len(self.names)), values[record]
        return Residuals(predictor, [self._rows[record]], p, free, [], weights).rows(p, 0)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [predictor_inputs(each.u_matrix, each.y_matrix) for each in self.records]


@dataclass(frozen=True, eq=False)
class RunRoute:
    """Differences of whole runs."""

    trials: Trials

    @property
    def records(self) -> Sequence[Dataset]:
        return self.trials.records

    def simulate(self, values: np.ndarray) -> list[np.ndarray] | None:
        return self.trials.simulate(values)

    def rows(self, values: np.ndarray, weights: np.ndarray, record: int) -> Iterator[np.ndarray]:
        rows = self.trials.rows(values, weights)
        yield rows[record] if rows else np.full((1, values.shape[1] + 1), np.inf)


@dataclass(eq=False, kw_only=True)
class TwinTrials(Trials):
    """The twin's runs in place of the binary's, with steps long enough to move a jump."""

    route: TwinRoute

    @classmethod
    def beside(cls, trials: Trials, route: TwinRoute) -> "TwinTrials":
        same = trials.plant, trials.records, trials.names, trials.lower, trials.upper, trials.floor
        return cls(*same, steps=np.full(len(trials.names), _JUMP_STEP), route=route)

    def _run(self, points: Sequence[tuple[int, np.ndarray]]) -> list[np.ndarray | None]:
        runs = [run(self.route.step, p, self.records[record].u_matrix) for record, p in points]
        self.runs += len(runs)
        self.failures += ["The twin found no solution."] * sum(np.isnan(y.sum()) for y in runs)
        return [y if np.isfinite(y).all() else None for y in runs]

"""A test that has not been run: how the model's parameters would move its measurements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident.analysis.uncertainty import NULL
from pyident.data.dataset import Dataset, as_names
from pyident.engine.problem import Factor, column_norms
from pyident.engine.residuals import Residuals, as_predictor, predictor_inputs
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.engine.tangents import sensitivities
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.estimable import Estimable
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.physical.estimable import DIFFERENCES_RANK, TWIN_RANK, ReplayedEstimable
from pyident.estimate.physical.request import checked_bounds
from pyident.estimate.source import Subject, by_name, found_noise
from pyident.modelica.refusal import NoTwin
from pyident.models.kalman import Belief, noisy_filter
from pyident.models.noise import coefficients, predictor
from pyident.models.parameters import Parameter, resolve
from pyident.plants.recordings import Recording
from pyident.plants.runs import settling_samples
from pyident.plants.trials import Trials, own_value, size_floor


class PlannedTest(ABC):
    """The first outputs of `source` are measured, with this `noise`. Others are only watched.

    `names` are the free parameters, which are the entries `free` of `p`.
    """

    source: Subject
    noise: dict[str, float]
    names: list[str]
    p: np.ndarray
    free: list[int]
    # A direction this weak, with each column of the Jacobian scaled to length 1, has no effect.
    rank_tolerance = TWIN_RANK

    def __init__(self, source: Subject, noise: dict[str, float], settle: float) -> None:
        self.source, self.noise = source, noise
        self._lead = settling_samples(settle, source.dt)

    def predicted(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian of the measurements in units of their noise, and all outputs (N, ny)."""
        slopes, y = self._slopes(np.pad(u, ((self._lead, 0), (0, 0)), mode="edge"))
        slopes = slopes[self._lead :, : len(self.noise)] / np.array([*self.noise.values()])[:, None]
        jacobian, starts = np.hsplit(slopes.reshape(-1, slopes.shape[2]), [len(self.free)])
        if starts.size and np.isfinite(slopes).all():
            # A fit also estimates these initial states, which take up their part of each effect.
            starts = starts / column_norms(starts)
            jacobian = jacobian - starts @ np.linalg.lstsq(starts, jacobian, rcond=1e-8)[0]
        return jacobian, y[self._lead :]

    @abstractmethod
    def _slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By sample, output, and parameter or initial state; and the outputs. NaN on a failure."""

    @abstractmethod
    def estimable(self, data: Dataset) -> Estimable:
        """The parameters as a fit to this data would see them."""

    @property
    def work(self) -> float:
        """About the number of operations for one sample; infinite if it is not plain arithmetic."""
        return np.inf

    def gauge(self, estimable: Estimable, jacobian: np.ndarray) -> np.ndarray:
        """The normalisation in which a fit states its standard deviations."""
        factor = Factor(np.column_stack([jacobian, np.zeros(len(jacobian))]), len(jacobian))
        return estimable.normalisation(self.p, factor)


def experiment(
    given: Any,
    free: Any,
    dt: float | None,
    noise: Mapping[str, float] | None,
    settle: float | None,
    start_time: float | None,
    inputs: Sequence[str] | None = None,
    watched: Sequence[str] = (),
) -> PlannedTest:
    """From the user's arguments. `inputs` are those of a plant that do not stay as they start."""
    source = Subject.of(given, dt)
    source = Subject.of(given, dt, inputs if source.plant else None, start_time)
    known: dict[str, Any] = by_name(
        "noise", noise, lambda name, std: require.positive_or_none(name, std or 0)
    )
    # Noise that the user states is white. A result's own is as its noise model says.
    coloured = not known and getattr(source.model, "noise", None) is not None
    known, walks = (known, None) if known else found_noise(given, source.dt)
    source = source.measuring(list(known)).measuring([*known, *watched])
    settle = getattr(source.model, "settle", 0.0) if settle is None else settle
    if source.plant is None:
        return _Blocks(source, known, settle, free, coloured)
    if free is None:
        estimated = getattr(source.model, "kind", None) and source.model.parameters
        free = [name for name in estimated or () if name in source.plant.variables]
    try:
        return _Twin(source, known, settle, free, coloured, walks)
    except NoTwin:
        return _Runs(source, known, settle, free)


class _Stepped(PlannedTest):
    """`step` gives the outputs, in another `order`. A `predictor` of the measured ones carries
    their noise model, and `states` are those of its states whose start a fit would estimate."""

    step: Step
    order: list[int]
    predictor: Step | None = None
    states: Sequence[int] = ()

    def _slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step, own = self.step, self.p[: self.step.function.numel_in(2)]
        if self.predictor is None:
            rows = _stacked(sensitivities(step, self.free).rows(own, u), len(u))[:, self.order]
            return rows[..., :-1], rows[..., -1]
        y, ny = run(step, own, u), self.predictor.ny
        signals, p = predictor_inputs(u, y[:, :ny]), self.p[: self.predictor.function.numel_in(2)]
        errors = Residuals(self.predictor, [signals], p, self.free, self.states, np.ones(ny))
        rows = _stacked(errors.rows(errors.pack(), 0), len(u))
        return -rows[:, self.order[: len(self.noise)], :-1], y[:, self.order]

    @property
    def work(self) -> float:
        if self.step.kind is not ca.SX:
            return np.inf
        return self.step.function.n_instructions() * (1 + len(self.free) / 4)


def _stacked(chunks: Iterable[np.ndarray], samples: int) -> np.ndarray:
    rows = np.concatenate([chunk.copy() for chunk in chunks])
    return rows.reshape(samples, -1, rows.shape[1])


class _Blocks(_Stepped):
    rank_tolerance = NULL

    def __init__(
        self, source: Subject, noise: dict[str, float], settle: float, free: Any, coloured: bool
    ) -> None:
        super().__init__(source, noise, settle)
        model = source.model
        own = [n for n, each in model.parameters.items() if not n.startswith("noise.")]
        asked = [n for n in own if not model.parameters[n].fixed] if free is None else free
        chosen = {resolve(name, own) for name in as_names(asked)}
        if not chosen:
            raise InputError("Nothing is free. Name some parameters, or leave free out for all.")
        self.step, self.p = model.stepping()
        self.free = [at for at, name in enumerate(model.network.names) if name in chosen]
        short = {each.name: name for name, each in model.parameters.short().items()}
        self.names = [short[model.network.names[at]] for at in self.free]
        self.order = [model.outputs.index(port.name) for port in source.outputs]
        self.predictor = model.stepping(True)[0] if coloured else as_predictor(self.step)
        blank = Dataset(y={name: [0.0] for name in model.inputs + model.outputs}, dt=model.dt)
        self.states = [at for at in self.estimable(blank).states if at < self.predictor.nx]

    def estimable(self, data: Dataset) -> Estimable:
        model = self.source.model
        estimated = [model.network.names[at] for at in self.free]
        fixed = {n: each.value for n, each in model.parameters.items() if n not in estimated}
        records = Records([data.select(model.inputs, model.outputs)], [False])
        return BlockEstimable(records, Options(fixed=fixed), model.noise, structure=model.structure)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Physical(ReplayedEstimable):
    """No more of a plant than the diagnostics of its parameters need."""

    floor: np.ndarray
    rank_tolerance: ClassVar[float] = TWIN_RANK

    def sizes(self, p: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(p[: len(self.own)]), self.floor)

    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> Any:
        raise InputError("A test that is only planned gives no model.")


class _OfPlant(PlannedTest):
    def __init__(self, source: Subject, noise: dict[str, float], settle: float, free: Any) -> None:
        super().__init__(source, noise, settle)
        assert source.plant is not None
        self.plant = plant = source.plant
        if not (bounds := checked_bounds(plant, free)):
            raise InputError(f"Nothing is free. Name the parameters of {plant.name} to determine.")
        self.names, self.free = list(bounds), list(range(len(bounds)))
        self.p = np.array([own_value(plant, name) for name in bounds])
        self._bounds = np.array(list(bounds.values())).T
        self._floor = size_floor(plant, self.names, *self._bounds)
        self._signals = [[port.name for port in each] for each in (source.inputs, source.outputs)]

    def estimable(self, data: Dataset) -> Estimable:
        unknowns = [
            Parameter(name, value, unit=self.plant.variables[name].unit)
            for name, value in zip(self.names, self.p.tolist(), strict=False)
        ]
        return _Physical(Records([data], [False]), unknowns=unknowns, floor=self._floor)


class _Twin(_Stepped, _OfPlant):
    def __init__(
        self,
        source: Subject,
        noise: dict[str, float],
        settle: float,
        free: Any,
        coloured: bool,
        walks: Mapping[str, float] | None,
    ) -> None:
        _OfPlant.__init__(self, source, noise, settle, free)
        self.step = source.twin_step(self.names, self._lead)
        self.order = list(range(len(source.outputs)))
        if not (coloured or walks):
            return
        only = replace(source, outputs=source.outputs[: len(noise)])
        measured, levels = only.twin_step(self.names, self._lead), np.array([*noise.values()])
        if walks:
            # What the process noise itself would tell of the parameters is left out.
            def shown(belief: Belief, x: Any, expected: Any) -> Any:
                return belief.innovations / ca.sqrt(belief.innovation_variances) * levels

            noisy = list(map(self.plant.states.index, walks))
            self.predictor = noisy_filter(measured, noisy, self.p, shown)
            self.p = np.append(self.p, np.square([*levels, *walks.values()]))
        else:
            names, filters = coefficients(source.model.noise, list(noise), len(self.names))
            self.predictor = predictor(measured, filters)
            self.states = range(measured.nx, self.predictor.nx)
            self.p = np.append(self.p, [source.model.parameters[name].value for name in names])


class _Runs(_OfPlant):
    """By differences of the binary's runs."""

    rank_tolerance = DIFFERENCES_RANK
    _steps: np.ndarray | None = None

    def _slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, outputs = self._signals
        unseen = np.full((len(u), len(outputs)), np.nan)
        data = Dataset(
            u if inputs else None, unseen, self.source.dt, inputs=inputs, outputs=outputs
        )
        first = self.source.start_time
        record = Recording.of(
            data.replace(units=self.source.units),
            model_time=None if first is None else first - self._lead * self.source.dt,
        )
        low, high = self._bounds
        trials = Trials(
            self.plant,
            [record],
            self.names,
            low,
            high,
            self._floor,
            steps=self._steps,
        )
        weights = np.array([1 / self.noise.get(name, np.inf) for name in outputs])
        slopes, y = trials.slopes(self.p[None], weights), trials.simulate(self.p[None])
        if slopes is None or y is None:
            return unseen[..., None] * self.p, unseen
        self._steps = trials.steps
        return slopes[0], y[0]

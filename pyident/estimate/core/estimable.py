"""What the estimator needs to know of a model, and what it finds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pyident._support.findings import Finding
from pyident.analysis.disturbance import Disturbance
from pyident.analysis.scores import Scores, Trace
from pyident.analysis.uncertainty import NULL, Uncertainty
from pyident.data.dataset import Dataset
from pyident.engine.problem import Factor
from pyident.engine.residuals import Residuals
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.estimate.core.records import ByRecord, Records
from pyident.estimate.core.stability import Poles, noise_poles
from pyident.estimate.core.whitened import Whitened
from pyident.estimate.options import Options
from pyident.models.model import Model
from pyident.models.noise import Filters, Noise, coefficients, predictor
from pyident.models.parameters import Parameter, recording_name


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values of p, and what is known there.

    `initial` holds each record's free initial states, and `rms` each output's prediction error;
    a robust loss makes that a robust scale. `noise` is the same, unless the user knows better.
    `cost` is the negative log-likelihood of one sample. `factor` is for the weights
    1/`weighted_by`. `segmented` holds the errors of multiple shooting, where no whole run follows
    the data.
    """

    p: np.ndarray
    initial: list[np.ndarray] | None = None
    noise: np.ndarray | None = None
    cost: float = np.inf
    converged: bool = False
    message: str = ""
    iterations: int = 0
    factor: Factor | None = field(default=None, repr=False)
    weighted_by: np.ndarray | None = None
    constrained: bool = False
    rms: Any = None
    segmented: list[np.ndarray] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Estimable(ABC):
    """A model with unknown parameters, on some records.

    A kind of model gives its `own` parameters, its `step` and its `model`. All else has a default.
    p holds the own parameters, the noise model's, and the `local` ones again for each further
    record. `focus` limits the cost to one output. `goal` is the estimable whose names the options
    use, where this one is only a stage on the way there.
    """

    records: Records
    options: Options = field(default_factory=Options)
    noise: Noise | None = None
    _: KW_ONLY
    local: tuple[str, ...] = ()
    focus: int | None = None
    goal: "Estimable | None" = None
    # For each output, once `noise="auto"` has chosen. They are no part of p.
    disturbances: tuple[Disturbance, ...] = ()

    # Whether the equations are known, so that each parameter has a meaning of its own.
    physical: ClassVar[bool] = False
    # Whether derivatives are exact and cheap. Otherwise each column of them costs a run.
    exact: ClassVar[bool] = True
    # Whether runs may crash or fail in whole regions of p.
    may_fail: ClassVar[bool] = False
    # A direction this weak, with each column of the Jacobian scaled to length 1, has no effect.
    rank_tolerance: ClassVar[float] = NULL
    # The least gain that is worth a solver's step, in squared standard deviations.
    tolerance: ClassVar[float] = 0.0

    @property
    @abstractmethod
    def own(self) -> Sequence[Parameter]:
        """The step's parameters, with their usual values and their bounds."""

    @property
    @abstractmethod
    def step(self) -> Step:
        """One sample of the free run."""

    @abstractmethod
    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> Model:
        """The model with these in place of `declared`. The covariance is over all of them."""

    # Parameters

    @cached_property
    def layout(self) -> tuple[Sequence[Parameter], Filters]:
        """One record's parameters before the user's options, and the noise model's places."""
        names, filters = coefficients(self.noise, self.records.first.outputs, len(self.own))
        return [*self.own, *(Parameter(name, 0.0) for name in names)], filters

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All of p, before the user's options."""
        shared, further = self.layout[0], range(1, len(self.records.parts))
        local = [each for each in shared if each.name in self.local]
        copies = (replace(p, name=recording_name(p.name, r)) for r in further for p in local)
        return [*shared, *copies]

    @cached_property
    def places(self) -> np.ndarray:
        """For each record, where its parameters stand in p."""
        shared, count = self.layout[0], len(self.records.parts)
        places = np.tile(np.arange(len(shared)), (count, 1))
        local = [i for i, each in enumerate(shared) if each.name in self.local]
        places[1:, local] = np.arange(len(shared), len(self.parameters)).reshape(
            count - 1, len(local)
        )
        return places

    @cached_property
    def declared(self) -> list[Parameter]:
        return self.options.declared(self.parameters, (self.goal or self).parameters)

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @cached_property
    def free(self) -> list[int]:
        return [
            i for i, each in enumerate(self.declared) if each.role != "constant" and not each.fixed
        ]

    @property
    def defaults(self) -> np.ndarray:
        return np.array([each.value for each in self.parameters], dtype=float)

    @cached_property
    def logarithmic(self) -> np.ndarray:
        """Which entries of p the solver moves by their logarithms, to cross decades quickly."""
        return np.array([self.physical and each.lower > 0 for each in self.parameters], dtype=bool)

    def sizes(self, p: np.ndarray) -> np.ndarray:
        """By which to judge a change of each entry of p."""
        return np.abs(p)

    def bounds(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._declared[0].copy(), self._declared[1].copy()

    @cached_property
    def _declared(self) -> np.ndarray:
        """The declared lower bounds, upper bounds, values and whether those are fixed, in rows."""
        rows = [(each.lower, each.upper, each.value, each.fixed) for each in self.declared]
        return np.array(rows, dtype=float).reshape(-1, 4).T

    @cached_property
    def poles(self) -> list[Poles]:
        """What must stay stable."""
        return noise_poles(self.layout[1])

    def pinned(self, p: np.ndarray) -> np.ndarray:
        """p with the fixed values in place."""
        return np.where(self._declared[3], self._declared[2], p)

    def admitted(self, p: np.ndarray) -> np.ndarray:
        """The nearest p that keeps the fixed values, the bounds and stability."""
        p = self.pinned(p)
        for poles in self.poles:
            poles.pull_inside(p)
        return self.pinned(p.clip(*self.bounds(p)))

    def in_theta(self, rows: Sequence[np.ndarray], size: int) -> np.ndarray:
        """Rows over p as rows over the solver's θ, which begins with the free entries of p."""
        matrix = np.zeros((len(rows), size))
        for row, given in zip(matrix, rows, strict=True):
            row[: len(self.free)] = given[self.free]
        return matrix

    # Residuals

    @property
    def predictor(self) -> Step:
        return predictor(self.step, self.layout[1])

    @cached_property
    def loose(self) -> np.ndarray:
        """Which of the predictor's states are estimated at the start, for each record."""
        return np.tile(np.arange(self.predictor.nx) >= self.step.nx, (len(self.records.parts), 1))

    @cached_property
    def states(self) -> list[int]:
        return np.flatnonzero(self.loose.any(axis=0)).tolist()

    @property
    def state_scales(self) -> dict[int, float]:
        """The step's states that are no mere bookkeeping, by place, each with its usual size."""
        return dict.fromkeys(range(self.step.nx), 1.0)

    @property
    def spread(self) -> np.ndarray:
        return self.records.spread

    @property
    def resolution(self) -> np.ndarray:
        """For each output, an error so small that rounding may be its cause."""
        return self.records.resolution

    @property
    def accuracy(self) -> np.ndarray:
        """For each output, an error so small that the fit counts as exact."""
        return 1e-6 * self.spread

    def rows(self, p: np.ndarray) -> list[np.ndarray]:
        """Each record's (u, y, observed)."""
        return self.records.rows

    def recording(self, p: np.ndarray, record: int, slopes: bool) -> tuple[Step, np.ndarray | None]:
        """One record's predictor, and its rows where those change with p."""
        return self.predictor, None

    def residuals(self, p: np.ndarray, noise: np.ndarray) -> Residuals:
        weights = 1 / noise
        if self.focus is not None:
            weights = weights * (np.arange(len(noise)) == self.focus)
        if all(each.absent for each in self.disturbances):
            return self._residuals(p, weights, self.options.loss)
        return Whitened.of(
            self.free_run_residuals(p), self.disturbances, weights, self.options.loss
        )

    def free_run_residuals(self, p: np.ndarray) -> Residuals:
        """With no weights, no loss and no `disturbances`."""
        return self._residuals(p, np.ones(len(self.spread)), "squared")

    def _residuals(self, p: np.ndarray, weights: np.ndarray, loss: str) -> Residuals:
        held = ~self.loose[:, self.states]
        given: Any = (
            self.predictor, self.rows(p), p, self.free, self.states, weights,
            loss, held if held.any() else None,
        )  # fmt: skip
        if type(self).recording is Estimable.recording and len(p) == self.places.shape[1]:
            return Residuals(*given)
        return ByRecord(*given, places=self.places, recording=self.recording)

    def errors(self, estimate: Estimate) -> list[np.ndarray]:
        """Each record's y − ŷ, one step ahead; NaN where unobserved, infinite where a run fails."""
        if estimate.segmented is not None:
            return estimate.segmented
        residuals = self.residuals(estimate.p, self.spread)
        return plain_errors(residuals, residuals.pack(estimate.initial))

    def concluded(self, estimate: Estimate) -> Estimate:
        """Where a solver has stopped. A likelihood that is no sum of squares puts in its cost."""
        return estimate

    def uncertainty(self, estimate: Estimate) -> Uncertainty | None:
        """That of such a likelihood. None stands for that of least squares."""
        return None

    def priors(self, p: np.ndarray, size: int) -> np.ndarray:
        """Rows over θ that are kept small, as further residuals."""
        return np.empty((0, size))

    def prior_mean(self, size: int) -> np.ndarray | None:
        """The θ near which strong priors hold it. Without one they are weak, and lie around 0."""
        return None

    def damping_units(self, p: np.ndarray, size: int) -> np.ndarray | None:
        """Moves of θ that a solver damps alike. By default, or for NaN, those of equal effect."""
        return None

    def linear(self, residuals: Residuals) -> list[int]:
        """The entries of θ in which the residuals are jointly affine."""
        return []

    def arbitrary(self, p: np.ndarray) -> list[int]:
        """The entries of p that hang on a free choice of basis, and so have no meaning alone."""
        return []

    def basis_gauge(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """Rows over θ against a change of that basis."""
        return np.empty((0, len(factor.norms) - 1))

    def gauge(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """Rows over θ against all moves that change p but not the model."""
        return self.basis_gauge(p, factor)

    def normalised(self, estimate: Estimate, place: bool = True) -> tuple[Estimate, bool]:
        """In the stated normalisation; and whether it has changed, and must be solved again."""
        return estimate, False

    def normalisation(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """The gauge of that normalisation, for the covariance."""
        return self.gauge(p, factor)

    def unit_sizes(self, p: np.ndarray) -> np.ndarray:
        """What that normalisation sets to 1."""
        return np.empty(0)

    # Guesses

    def guess(self, executor: Executor | None) -> Estimate:
        return Estimate(self.defaults)

    def affordable_starts(self, found: bool) -> int:
        """How many other starts to try by default, with or without an optimum in hand."""
        return 0

    def adapted(self, p: np.ndarray, misfit: float) -> Self:
        """Itself, or one whose step is accurate at p beside this share of the outputs' spread."""
        return self

    def why_failed(self, message: str) -> str:
        return f"Cannot fit the model: {message}. Check the start values and the bounds."

    # Variants

    def on(self, records: Records) -> Self:
        """Of the disturbances only the colours hold for other records."""
        if records.parts is self.records.parts:
            return self if records is self.records else replace(self, records=records)
        colours = tuple(Disturbance(each.colour) for each in self.disturbances)
        return replace(self, records=records, disturbances=colours)

    def holding(self, values: dict[str, float]) -> Self:
        """The same with these parameters fixed too."""
        fixed = {**values, **self.options.fixed}
        return replace(self, options=replace(self.options, fixed=fixed))

    @cached_property
    def plain(self) -> Self:
        """The same without its noise model."""
        return self if self.noise is None else replace(self, noise=None, goal=self.goal or self)

    def carried(self, source: "Estimable", p: np.ndarray) -> np.ndarray:
        """Our p, with the values that another's p has under the same names."""
        values = dict(zip(source.names, p.tolist(), strict=True))
        return np.array([values.get(each.name, each.value) for each in self.parameters])

    # Results

    @property
    def measured(self) -> Sequence[Dataset]:
        """The recordings as the user gave them. Each record ends with one."""
        return self.records.parts

    def levelled(self, p: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """p with the outputs raised by so much, where the model has free offsets."""
        return p

    @property
    def assumes_rest(self) -> bool:
        return False

    def findings(self, estimate: Estimate) -> list[Finding]:
        """What only this kind of model can tell of itself."""
        return []

    def scores(self, model: Model, estimate: Estimate) -> Scores:
        """With each record's own parameters and initial state."""
        traces, p = [], estimate.p
        for record, errors in enumerate(self.errors(estimate)):
            data, ny = self.measured[record], errors.shape[1]
            simulated = predicted = self.records.parts[record].y_matrix - errors
            if estimate.segmented is None:
                step, rows = self.recording(p, record, False)
                blind = (self.records.rows[record] if rows is None else rows).copy()
                blind[:, -ny:] = 0.0
                simulated = run(step, p[self.places[record]], blind)
                predicted = np.where(np.isnan(errors), simulated, predicted)
            traces.append(Trace(data, simulated[-len(data) :], predicted[-len(data) :]))
        return Scores.of(self.records.first.outputs, traces, 0, 1)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def plain_errors(residuals: Residuals, theta: np.ndarray) -> list[np.ndarray]:
    """The residuals with no weights and no loss: NaN where unobserved, infinite where they fail."""
    ny = len(residuals.weights)
    errors = replace(residuals, weights=np.ones(ny), loss="squared").values(theta)
    return [
        np.where(rows[:, -ny:] > 0, np.where(np.isnan(each), np.inf, each), np.nan)
        for each, rows in zip(errors, residuals.records, strict=True)
    ]

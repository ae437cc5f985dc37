"""Prediction errors of a step over several records, and their exact Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident.engine.arrow import ArrowFactor
from pyident.engine.problem import Factor, reduce, root
from pyident.engine.run import begin, run
from pyident.engine.step import Step
from pyident.engine.tangents import Sensitivities, sensitivities

# A robust loss is least squares on a residual that is bent in its tails. The widths are the
# usual ones for 95% efficiency in Gaussian noise of unit variance.
LOSSES: dict[str, Callable[[Any], Any]] = {
    "squared": lambda r: r,
    "huber": lambda r: r * ca.sqrt(2 / (1 + ca.sqrt(1 + (r / 1.287) ** 2))),
    "cauchy": lambda r: r * _log_ratio((r / 2.385) ** 2 + 1e-12),
}
_FEW_NUMBERS = 10**6
# Up to this many initial states in all, one dense factor is the quicker.
_FEW_STATES = 60


def _log_ratio(z: Any) -> Any:
    return ca.sqrt(ca.log1p(z) / z)


def predictor_inputs(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rows (u, y, observed) that a predictor takes. NaN in y becomes 0 and unobserved."""
    observed = np.isfinite(y)
    return np.hstack([u, y if observed.all() else np.where(observed, y, 0.0), observed])


def as_predictor(step: Step) -> Step:
    """A step with no noise model as a predictor: it takes (u, y, observed) and uses u."""
    if "predictor" not in step.derived:
        x, _, p, received = step.symbols()
        inputs = step.kind.sym("inputs", step.nu + 2 * step.ny)
        u = ca.vertsplit(inputs, [0, step.nu, inputs.numel()])[0]
        x_next, y, sent, wires = step.opened(x, u, p, received)
        x_start, fill = step.start(u, p)
        step.derived["predictor"] = Step.of(
            x, inputs, p, x_next=x_next, y=y, x_start=x_start,
            received=received, sent=sent, fill=fill, lags=step.lags(p), wires=wires,
        )  # fmt: skip
    return step.derived["predictor"]


@dataclass(frozen=True, eq=False)
class Residuals:
    """r = loss(weight·(y − ŷ)) for every observed sample of every record.

    The unknowns θ are the entries `free` of p, then for each record in turn the entries
    `states` of its initial state. The other states begin where the predictor's start puts them.
    `records` hold rows made by `predictor_inputs`, and `weights` one number for each output.
    `held` may mark, by record and entry of `states`, those that begin at the start all the same.
    """

    predictor: Step
    records: Sequence[np.ndarray]
    p: np.ndarray
    free: Sequence[int]
    states: Sequence[int]
    weights: np.ndarray
    loss: str = "squared"
    held: np.ndarray | None = None

    @property
    def step(self) -> Step:
        """The step whose outputs are the residuals, and whose p is (p, initial, weights, held)."""
        key = (_residual_step, tuple(self.states), self.loss, self.held is not None)
        if key not in self.predictor.derived:
            self.predictor.derived[key] = _residual_step(self.predictor, *key[1:])
        return self.predictor.derived[key]

    @property
    def size(self) -> int:
        return len(self.free) + len(self.records) * len(self.states)

    @property
    def compiled(self) -> bool:
        return self._sensitivities.compiled

    def prepare(self) -> None:
        """Derive the Jacobian's step now, instead of in the first pass."""
        self._sensitivities.compiled  # noqa: B018

    def pack(self, initial: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """θ for the present p, and for these initial states or else the predictor's own."""
        if initial is None:
            starts = [begin(self.predictor, self.p, rows[0], 1) for rows in self.records]
            initial = [start.x[list(self.states)] for start in starts]
        return np.concatenate([self.p[list(self.free)], *initial])

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The whole p, and each record's free initial states."""
        p = self.p.copy()
        p[self._free] = theta[: len(self.free)]
        return p, list(theta[len(self.free) :].reshape(len(self.records), len(self.states)))

    def values(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each record's residuals, (N, ny), with 0 at the samples that were not observed."""
        ny = self.predictor.ny
        derived = (Sensitivities, self._moving) in self.step.derived
        if derived and self.count * len(self._moving) < _FEW_NUMBERS and self.compiled:
            # Code that is at hand and also gives the Jacobian beats code that must be made.
            chunks = (self.rows(theta, record) for record in range(len(self.records)))
            found = [np.concatenate([c[:, -1].copy() for c in each]) for each in chunks]
            if all(np.isfinite(each).all() for each in found):  # an infinite slope spoils them
                return [each.reshape(-1, ny) for each in found]
        return [
            run(self.step, self._numbers(theta, i), rows) for i, rows in enumerate(self.records)
        ]

    def rows(self, theta: np.ndarray, record: int) -> Iterator[np.ndarray]:
        """Chunks of one record's [J r]: a row for each sample and output, in θ's `columns`."""
        return self._sensitivities.rows(self._numbers(theta, record), self.records[record])

    def columns(self, record: int) -> list[int]:
        """Where one record's unknowns, and then its residual, stand in the whole [J r]."""
        first = len(self.free) + record * len(self.states)
        return [*range(len(self.free)), *range(first, first + len(self.states)), self.size]

    def linearise(self, theta: np.ndarray, precise: bool = False) -> Factor:
        """One pass over all records, in memory that does not grow with their length."""
        if precise:
            return self.reduce([self.rows(theta, i) for i in range(len(self.records))], True)
        gram = self._sensitivities.gram
        grams = [gram(self._numbers(theta, i), rows) for i, rows in enumerate(self.records)]
        if len(grams) == 1 or not self.states:
            return Factor(root(sum(grams[1:], grams[0])), self.count)
        return self._factor(root(np.array(grams)))

    def reduce(self, parts: Sequence[Iterator[np.ndarray]], precise: bool) -> Factor:
        """Fold each record's chunks of rows into the one factor."""
        return self._factor([reduce(chunks, len(self._moving) + 1, precise) for chunks in parts])

    def _factor(self, squares: list[np.ndarray] | np.ndarray) -> Factor:
        if len(squares) == 1:
            return Factor(squares[0], self.count)
        arrow = ArrowFactor(np.asarray(squares), len(self.free), self.count)
        many = len(squares) * len(self.states) > _FEW_STATES
        return arrow if many else Factor(arrow.matrix, self.count)

    @cached_property
    def count(self) -> int:
        """How many residuals are observed."""
        return int(sum(rows[:, -self.predictor.ny :].sum() for rows in self.records))

    @cached_property
    def _free(self) -> np.ndarray:
        return np.array(self.free, dtype=int)

    @cached_property
    def _moving(self) -> tuple[int, ...]:
        """The entries of the step's p that one record's unknowns are."""
        return *self.free, *range(len(self.p), len(self.p) + len(self.states))

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return sensitivities(self.step, self._moving)

    def _numbers(self, theta: np.ndarray, record: int) -> np.ndarray:
        """The step's p for one record."""
        first, held = len(self.free) + record * len(self.states), self.held
        own = theta[first : first + len(self.states)]
        p = np.concatenate([self.p, own, self.weights, () if held is None else held[record]])
        p[self._free] = theta[: len(self.free)]
        return p

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sensitivities"}


def _residual_step(predictor: Step, states: Sequence[int], loss: str, holds: bool) -> Step:
    kind, ny = predictor.kind, predictor.ny
    x, inputs, p, received = predictor.symbols()
    initial, weights = kind.sym("initial", len(states)), kind.sym("weights", ny)
    x_next, predicted, sent, wires = predictor.opened(x, inputs, p, received)
    x_start, fill = predictor.start(inputs, p)
    held = kind.sym("held", len(states) * holds)
    for i, state in enumerate(map(int, states)):
        x_start[state] = ca.if_else(held[i], x_start[state], initial[i]) if holds else initial[i]
    measured, observed = inputs[-2 * ny : -ny], inputs[-ny:]
    return Step.of(
        x,
        inputs,
        ca.vertcat(p, initial, weights, held),
        x_next=x_next,
        y=LOSSES[loss](observed * weights * (measured - predicted)),
        x_start=x_start,
        received=received,
        sent=sent,
        fill=fill,
        lags=predictor.lags(p),
        wires=wires,
    )

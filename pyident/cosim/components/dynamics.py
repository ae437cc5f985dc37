"""A model as an estimator sees it: named states, followed by whatever else is estimated."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.engine.run import evaluate
from pyident.engine.step import Step, column
from pyident.engine.system import Port, System
from pyident.estimate.source import Subject
from pyident.export.variants import after_settling
from pyident.models.kalman import opened, pattern, spread, uncertain_states, with_lines_as_states
from pyident.models.parameters import resolve
from pyident.plants.runs import settling_samples

LOAD, NOISE = "_load", " noise"
NONE = np.empty(0)


@dataclass(frozen=True)
class Extras:
    """States that follow the model's own, in this order: its parameters, then all that is added
    to its signals. Those are unmeasured inputs, loads, and an input's noise, which does not last.
    """

    ports: tuple[Port, ...]
    parameters: tuple[str, ...]
    inputs: tuple[Port, ...]  # those that are still measured
    from_inputs: np.ndarray
    to_inputs: np.ndarray
    to_outputs: np.ndarray
    lasting: np.ndarray

    @classmethod
    def of(cls, source: Subject, estimated: Sequence[str], noisy: Sequence[str]) -> "Extras":
        inputs, outputs = ({p.name: p for p in each} for each in (source.inputs, source.outputs))
        signals = inputs | outputs
        parameters, added = [], []
        for name in estimated:
            signal = name.removesuffix(LOAD)
            if name in inputs:
                low, high = source.declared(name)
                added.append((replace(inputs[name], low=low, high=high), name))
            elif signal != name and signal in signals and not _has(source, name):
                added.append((Port(name, signals[signal].unit), signal))
            elif source.plant and name in source.plant.inputs:
                parameters.append(source.plant.port(name))
            else:
                parameters.append(source.parameter(name))
        noises = [(Port(name + NOISE), name) for name in noisy if name in inputs]
        acts_on = [None] * len(parameters) + [signal for _, signal in added + noises]
        kept = [name for name in inputs if name not in estimated]
        return cls(
            (*parameters, *(port for port, _ in added + noises)),
            tuple(port.name for port in parameters),
            tuple(inputs[name] for name in kept),
            _matches(inputs, kept),
            _matches(inputs, acts_on),
            _matches(outputs, acts_on),
            np.arange(len(acts_on)) < len(parameters) + len(added),
        )


def _has(source: Subject, name: str) -> bool:
    return source.plant is not None and name in source.plant.variables


def _matches(rows: Any, columns: Sequence[Any]) -> np.ndarray:
    found = [[row == each for each in columns] for row in rows]
    return np.array(found, dtype=float).reshape(len(rows), len(columns))


@dataclass(frozen=True, eq=False, kw_only=True)
class OnlineModel(ABC):
    """`named` are the states and the extras that have a name, by their places in x."""

    source: Subject
    inputs: tuple[Port, ...]
    named: dict[int, Port]
    states: tuple[str, ...]
    discrete: tuple[str, ...] = ()  # those of the states that a program sets, with no noise

    @cached_property
    def places(self) -> dict[str, int]:
        return {port.name: at for at, port in self.named.items()}

    @property
    def operating_point(self) -> np.ndarray:
        return np.array([port.start for port in self.inputs], dtype=float)

    @property
    @abstractmethod
    def uncertain(self) -> list[int]:
        """The places that the filter's covariance covers."""

    @property
    @abstractmethod
    def direct(self) -> np.ndarray:
        """For each input, whether an output follows it at once."""

    @abstractmethod
    def start(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def linearised(self, x: np.ndarray, u: np.ndarray, k: int) -> list[np.ndarray]:
        """x_next and y at sample k, and the slopes A and C in the uncertain states."""

    def idle(self, measured: int) -> list[str]:
        """The extras that act on no measured output, as far as the equations tell."""
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class StepDynamics(OnlineModel):
    """Of a fitted model or a twin. `step` has no parameters and no delay lines."""

    step: Step

    @classmethod
    def of(cls, source: Subject, extras: Extras) -> "StepDynamics":
        bare = _twin if source.plant else _blocks
        step, states = bare(source, extras)
        named = dict(enumerate(states)) | dict(enumerate(extras.ports, step.nx))
        discrete = source.plant.twin().dae.equations.events.discrete if source.plant else ()
        return cls(
            source=source,
            inputs=extras.inputs,
            named=named,
            states=tuple(port.name for port in states),
            discrete=tuple(discrete),
            step=_augmented(source, step, extras),
        )

    @cached_property
    def uncertain(self) -> list[int]:
        return uncertain_states(self.step, list(self.named))

    @property
    def direct(self) -> np.ndarray:
        return pattern(self.step.function, 1, 1).any(axis=0)  # type: ignore[return-value]

    def start(self, u: np.ndarray) -> np.ndarray:
        return evaluate(self.step.start, u, NONE)[0]

    def linearised(self, x: np.ndarray, u: np.ndarray, k: int) -> list[np.ndarray]:
        x_next, y, a, c = evaluate(self._linearised, x, u)
        return [x_next, y, a.reshape(-1, len(self.uncertain)), c.reshape(len(y), -1)]

    def idle(self, measured: int) -> list[str]:
        (x, *_), results = opened(self.step.function)
        slopes = [ca.jacobian(each, x) for each in results[:2]]
        slopes = [ca.sparsify(each) if isinstance(each, ca.SX) else each for each in slopes]
        passes, shows = (ca.DM(each.sparsity(), 1).full() != 0 for each in slopes)
        matters = spread(passes.T, shows[:measured].any(axis=0))
        return [n for n, at in self.places.items() if n not in self.states and not matters[at]]

    @cached_property
    def _linearised(self) -> ca.Function:
        (x, u, *_), (x_next, y, _) = opened(self.step.function)
        a, c = (ca.jacobian(each, x)[:, self.uncertain] for each in (x_next, y))
        slopes = [ca.densify(each.T) for each in (a[self.uncertain, :], c)]
        return ca.Function("linearised", [x, u], [x_next, y, *slopes])


def _twin(source: Subject, extras: Extras) -> tuple[Step, list[Port]]:
    """The step whose p are the estimated parameters, and its named states, which come first."""
    plant = source.plant
    assert plant is not None
    step = source.twin_step(extras.parameters, settling(source))
    states = [plant.port(n) if n in plant.variables else Port(n) for n in plant.states]
    return _without_lines(step, extras), states


def _blocks(source: Subject, extras: Extras) -> tuple[Step, list[Port]]:
    model = source.model
    step, values = model.stepping()
    x, u, _, received = step.symbols()
    free, p = step.kind.sym("p", len(extras.parameters)), step.kind(values)
    for i, name in enumerate(extras.parameters):
        p[model.network.names.index(resolve(name, model.parameters))] = free[i]
    x_next, y, sent = step.function(x, u, p, received)
    x_start, fill = step.start(u, p)
    order = [model.outputs.index(port.name) for port in source.outputs]
    step = Step.of(
        x, u, free, x_next=x_next, y=y[order], x_start=x_start,
        received=received, sent=sent, fill=fill, lags=step.lags(p),
    )  # fmt: skip
    numbers = range(1, step.nx + 1)
    stem = "state" if any(f"x{i}" in model.inputs + model.outputs for i in numbers) else "x"
    return _without_lines(step, extras), [Port(f"{stem}{i}") for i in numbers]


def _without_lines(step: Step, extras: Extras) -> Step:
    sets_a_lag = pattern(step.lags, 0, 0).any(axis=0)
    if names := [extras.parameters[at] for at in np.flatnonzero(sets_a_lag)]:
        raise InputError(
            f"{listed(names)} sets a dead time, which cannot be estimated online. Fit it instead."
        )
    values = [port.start for port in extras.ports[: len(extras.parameters)]]
    return with_lines_as_states(step, np.array(values))


def _augmented(source: Subject, step: Step, extras: Extras) -> Step:
    count = len(extras.parameters)
    kind = ca.SX if step.function.is_a("SXFunction") else ca.MX
    x, u = kind.sym("x", step.nx + len(extras.ports)), kind.sym("u", len(extras.inputs))
    own, added = ca.vertsplit(x, [0, step.nx, x.numel()])
    p = ca.vertsplit(added, [0, count, added.numel()])[0]
    inputs = times(extras.from_inputs, u) + times(extras.to_inputs, added)
    own_next, y, _ = step.function.call([own, inputs, p, kind(0, 1)], True, False)
    x_next = [own_next, times(np.diag(extras.lasting), added)]
    results = (x_next, y + times(extras.to_outputs, added))

    first, values = step.kind.sym("u", u.numel()), np.array([port.start for port in extras.ports])
    inputs = times(extras.from_inputs, first) + ca.DM(extras.to_inputs @ values)
    x_start = column([step.start(inputs, values[:count])[0], ca.DM(values)], step.kind)
    function = ca.Function("step", [x, u], [column(each, kind) for each in results])
    system = System(function, ca.Function("start", [first], [x_start]), 1.0, extras.inputs, ())
    return as_step(function, after_settling(system, settling(source)).start)


def settling(source: Subject) -> int:
    return settling_samples(getattr(source.model, "settle", 0.0), source.dt)


def as_step(function: ca.Function, start: ca.Function) -> Step:
    """From (x, u) -> (x_next, y) and u -> x, each of which stays plain arithmetic if it is."""
    (symbols, results), ((u,), (first,)) = opened(function), opened(start)
    kind, other = type(symbols[0]), type(u)
    arguments = [*symbols, kind.sym("p", 0), kind.sym("received", 0)]
    return Step(
        ca.Function("step", arguments, [*results, kind(0, 1)]),
        ca.Function("start", [u, other.sym("p", 0)], [first, other(0, 1)]),
        ca.Function("lags", [ca.SX.sym("p", 0)], [ca.SX(0, 1)]),
    )


def times(matrix: np.ndarray, vector: Any) -> Any:
    """A product in which a zero of the matrix makes no dependence."""
    if not matrix.size:
        return type(vector).zeros(len(matrix))
    return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix.astype(float))), vector))

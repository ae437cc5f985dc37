"""Each kind of component, as the master sees it: its ports, and how it is stepped."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyident.cosim.components.online import ModelBased, Stepping
from pyident.cosim.components.sources import Source
from pyident.engine.component import Stepper
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.plants.plant import Plant
from pyident.plants.run_checks import replay_notes
from pyident.plants.runs import Run

Action = Callable[[float], None]


@dataclass(frozen=True)
class PortBinding:
    """Where a member is plugged into a run: a reader for each input, and its outputs' array."""

    readers: Sequence[Callable[[], float]]
    y: np.ndarray
    dt: float
    cleanup: ExitStack

    def first_inputs(self, starts: Sequence[float]) -> list[float]:
        """The inputs as far as they are known, and the given start values where they are not."""
        values = [read() for read in self.readers]
        return [s if math.isnan(value) else value for value, s in zip(values, starts, strict=True)]


@dataclass(frozen=True)
class Running:
    """A member at work. Each action takes the time; one that is None has nothing to do."""

    step: Action | None = None  # all inputs are known: give the outputs
    start: Action | None = None  # once, before anything else
    peek: Action | None = None  # some inputs are still missing: give the outputs that need none
    after_peek: Action | None = None  # in place of `step`
    advance: Action | None = None  # once the tick is recorded


@dataclass(kw_only=True)
class Member(ABC):
    """`initial` is what outputs show before the first step, and `dt` None means every tick."""

    name: str
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...]
    dt: float | None
    units: Mapping[str, str] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    is_plant: bool = False

    def needs(self, output: str) -> Sequence[str]:
        """The inputs on which this output depends within one tick."""
        return self.inputs

    @abstractmethod
    def open(self, binding: PortBinding) -> Running:
        """Make ready to run, in the process where the loop runs."""


@dataclass(kw_only=True)
class SourceMember(Member):
    """The loop plays these from a table, so they take no turn."""

    source: Source

    @classmethod
    def of(cls, name: str, source: Source) -> "SourceMember":
        units = getattr(source, "units", {})
        return cls(name=name, outputs=source.outputs, dt=source.dt, units=units, source=source)

    def open(self, binding: PortBinding) -> Running:
        return Running()


@dataclass(kw_only=True)
class SystemMember(Member):
    """A step function: a model, or one of the shipped controllers and estimators."""

    system: System

    @classmethod
    def of(cls, name: str, system: System, *, is_plant: bool = False) -> "SystemMember":
        return cls(
            name=name,
            inputs=tuple(port.name for port in system.inputs),
            outputs=tuple(port.name for port in system.outputs),
            dt=system.dt,
            units={port.name: port.unit for port in system.inputs + system.outputs},
            initial={port.name: port.start for port in system.outputs},
            is_plant=is_plant,
            system=system,
        )

    @classmethod
    def delay(cls, name: str) -> "SystemMember":
        """One tick's delay. Where its first input cannot be known, it starts at 0."""
        x, u = ca.SX.sym("x"), ca.SX.sym("u")
        step = Step.of(x, u, ca.SX.sym("p", 0), x_next=u, y=x, x_start=u)
        system = System.of(step, np.empty(0), 1.0, [Port("u")], [Port("y")])
        return cls(name=name, inputs=("u",), outputs=("y",), dt=None, system=system)

    def needs(self, output: str) -> Sequence[str]:
        direct = self.system.feedthrough[self.outputs.index(output)]
        return [name for name, is_direct in zip(self.inputs, direct, strict=True) if is_direct]

    def open(self, binding: PortBinding) -> Running:
        return _stepped(Stepper(self.system, binding.y), self.system.inputs, binding)


@dataclass(kw_only=True)
class ModelBasedMember(Member):
    """A Kalman filter, an MHE or an MPC."""

    component: ModelBased

    @classmethod
    def of(cls, name: str, component: ModelBased) -> "ModelBasedMember":
        return cls(
            name=name,
            inputs=component.inputs,
            outputs=component.outputs,
            dt=component.dt,
            units={port.name: port.unit for port in component.input_ports + component.output_ports},
            initial={port.name: port.start for port in component.output_ports},
            component=component,
        )

    def needs(self, output: str) -> Sequence[str]:
        return self.component.direct

    def open(self, binding: PortBinding) -> Running:
        return _stepped(self.component.stepper(binding.y), self.component.input_ports, binding)


def _stepped(stepper: Stepping, inputs: Sequence[Port], binding: PortBinding) -> Running:
    u: Any = stepper.u.data  # a memoryview takes single numbers faster than an array
    readers = list(enumerate(binding.readers))
    evaluate, advance = stepper.evaluate, stepper.advance

    def start(t: float) -> None:
        stepper.u[:] = binding.first_inputs([port.start for port in inputs])
        stepper.start()

    def peek(t: float) -> None:
        for index, read in readers:
            value = read()
            if value == value:  # an input that has had no value yet is NaN
                u[index] = value
        evaluate()

    def step(t: float) -> None:
        for index, read in readers:
            u[index] = read()
        evaluate()
        advance()

    return Running(step=step, start=start, peek=peek, after_peek=step)


@dataclass(kw_only=True)
class PlantMember(Member):
    """`inputs` are those that are connected, tunable parameters among them.

    A plant is read before its inputs are set. Only a `direct` one is read after, so that an
    input that passes straight through shows in the same tick.
    """

    plant: Plant
    direct: bool

    @classmethod
    def of(cls, name: str, plant: Plant, dt: float | None) -> "PlantMember":
        return cls(
            name=name,
            outputs=tuple(plant.outputs),
            dt=dt,
            units={key: variable.unit for key, variable in plant.variables.items()},
            is_plant=True,
            plant=plant,
            direct=plant.is_immediate and any(plant.feedthrough.values()),
        )

    def start_value(self, port: str) -> float:
        return float(self.plant.changed.get(port, self.plant.variables[port].start or 0.0))

    def needs(self, output: str) -> Sequence[str]:
        passing = self.plant.feedthrough.get(output, ()) if self.direct else ()
        return [name for name in self.inputs if name in passing]

    def review(self, signals: Mapping[str, np.ndarray], dt: float) -> Sequence[str]:
        """Doubts about its solver. `signals` are its own ports at its own steps, `dt` apart."""
        if not self.outputs:
            return []
        both = np.column_stack([signals[port] for port in (*self.inputs, *self.outputs)])
        u, y = np.hsplit(both, [len(self.inputs)])
        return replay_notes(Run(self.plant, dt, self.inputs, u, self.outputs, {}, 0, 0.0), y)

    def open(self, binding: PortBinding) -> Running:
        instance: Any = None
        y, readers = binding.y, binding.readers

        def start(t: float) -> None:
            nonlocal instance
            first = binding.first_inputs([self.start_value(port) for port in self.inputs])
            opened = self.plant.open(
                binding.dt, inputs=list(self.inputs), outputs=list(self.outputs), first=first
            )
            instance = binding.cleanup.enter_context(opened)

        def read(t: float) -> None:
            y[:] = instance.get()

        def set_and_read(t: float) -> None:
            instance.set([reader() for reader in readers])
            y[:] = instance.get()

        def advance(t: float) -> None:
            instance.set([reader() for reader in readers])
            instance.advance()

        late = set_and_read if self.direct else None
        return Running(step=late or read, start=start, peek=read, after_peek=late, advance=advance)

"""Sources and step functions, as the master sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from pyident.cosim.components.online import ModelBased, Stepping
from pyident.cosim.components.sources import Source
from pyident.coupling.members import Member, PortBinding, Running
from pyident.engine.component import Stepper
from pyident.engine.step import Step
from pyident.engine.system import Port, System


@dataclass(kw_only=True)
class SourceMember(Member):
    """The loop plays these from a table, so they take no turn."""

    source: Source
    is_source = True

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

    def start_value(self, port: str) -> float:
        return self.system.inputs[self.inputs.index(port)].start

    def first_outputs(self, inputs: list[float], dt: float) -> list[float]:
        return self.system.function(self.system.start(inputs), inputs)[1].full().ravel().tolist()

    def open(self, binding: PortBinding) -> Running:
        return _stepped(Stepper(self.system, binding.y), self, binding)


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

    def start_value(self, port: str) -> float:
        return self.component.input_ports[self.inputs.index(port)].start

    def open(self, binding: PortBinding) -> Running:
        stepper = self.component.stepper(binding.y)
        running = _stepped(stepper, self, binding)
        needed = list(map(self.inputs.index, self.component.direct))

        def peek(t: float) -> None:
            stepper.u[needed] = np.nan  # these are known by now, so NaN is a missing sample
            assert running.peek is not None
            running.peek(t)

        return replace(running, peek=peek, notes=lambda: self.component.run_notes([stepper]))


def _stepped(stepper: Stepping, member: Member, binding: PortBinding) -> Running:
    u: Any = stepper.u.data  # a memoryview takes single numbers faster than an array
    readers = list(enumerate(binding.readers))
    evaluate, advance = stepper.evaluate, stepper.advance

    def start(t: float) -> None:
        stepper.u[:] = member.first_inputs(binding)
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
class ReplayedMember(Member):
    """Gives the outputs that a member gave in an earlier run, so that its code is not run again."""

    rows: np.ndarray

    def open(self, binding: PortBinding) -> Running:
        rows = iter(self.rows)

        def step(t: float) -> None:
            binding.y[:] = next(rows)

        return Running(step=step)

"""Each kind of component, as the master sees it: its ports, and how it is stepped."""

import importlib
import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.names import listed, unknown
from pyident.cosim.components.sources import Source
from pyident.data.dataset import as_names, sample_time
from pyident.engine.component import Stepper
from pyident.engine.step import Step
from pyident.engine.system import Port, System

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
        stepper = Stepper(self.system, binding.y)
        u: Any = stepper.u.data  # a memoryview takes single numbers faster than an array
        readers = list(enumerate(binding.readers))
        evaluate, advance = stepper.evaluate, stepper.advance

        def start(t: float) -> None:
            stepper.u[:] = binding.first_inputs([port.start for port in self.system.inputs])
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
class PythonMember(Member):
    """A user's own class. `fetch` gives the object to run, which may be a copy."""

    fetch: Callable[[], Any]

    @classmethod
    def of(cls, name: str, component: Any, fetch: Callable[[], Any]) -> "PythonMember":
        try:
            dt = None if component.dt is None else sample_time(component.dt)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        inputs, outputs = (port_names(name, component, side) for side in ("inputs", "outputs"))
        initial = dict(getattr(component, "initial", None) or {})
        for port in initial.keys() - set(outputs):
            raise unknown("output", port, outputs, f"{name}, though its `initial` names it")
        units = getattr(component, "units", None)
        return cls(
            name=name,
            inputs=inputs,
            outputs=outputs,
            dt=dt,
            units=dict(units) if isinstance(units, Mapping) else {},
            initial=initial,
            fetch=fetch,
        )

    def open(self, binding: PortBinding) -> Running:
        take_step = self.fetch().step
        readers = list(zip(self.inputs, binding.readers, strict=True))
        y, outputs = binding.y.data, list(enumerate(self.outputs))

        def step(t: float) -> None:
            inputs = {name: read() for name, read in readers}
            try:
                given = take_step(t, inputs)
            except (Exception, SystemExit) as error:
                raise RunError(f"{self.name} raised {described(error)}") from error
            try:
                for index, name in outputs:
                    y[index] = given[name]
            except (LookupError, TypeError, ValueError):
                binding.y[:] = [self._checked(given, name) for name in self.outputs]

        return Running(step=step)

    def _checked(self, given: Any, port: str) -> float:
        if not isinstance(given, Mapping) or port not in given:
            found = f"only {listed(map(str, given))}" if isinstance(given, Mapping) else repr(given)
            raise InputError(
                f"{self.name}.step must return a dict with a number for each output "
                f"({listed(self.outputs)}), but gave {found if given != {} else 'an empty one'}."
            )
        try:
            return float(np.asarray(given[port]).item())
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name}.step gave {given[port]!r} for {port}, which is not one real number."
            ) from None


def port_names(name: str, component: Any, attribute: str) -> tuple[str, ...]:
    given = getattr(component, attribute, None) or ()
    try:
        names = as_names(given)
    except TypeError:
        names = (given,)  # type: ignore[assignment]
    if not all(isinstance(each, str) and each for each in names) or len(set(names)) < len(names):
        raise InputError(f"{name}.{attribute} must list distinct port names, not {given!r}.")
    return names


def described(error: BaseException) -> str:
    """An exception from a user's code, with the place: the first one outside this package."""
    machinery = {Path(__file__).parents[1], Path(importlib.__file__).parent}
    places = [(_file(frame), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [
        (file, line)
        for file, line in places
        if machinery.isdisjoint(Path(file).parents) and not file.startswith("<frozen")
    ]
    # Libraries that the user's code calls are rarely where the mistake is.
    own = [f" ({file}, line {line})" for file, line in places if file == places[0][0]]
    return f"{type(error).__name__}: {error}{own[-1] if own else ''}."


def _file(frame: FrameType) -> str:
    """Code that was copied to a worker has lost its file's name, but its module has not."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__") or name) if name == "<dynamic-code>" else name

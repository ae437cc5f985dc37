"""What takes part in a coupled run: its ports, and how it is stepped."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.coupling.links import Link, Signal, full_name
from pyident.fmi.archive import Archive
from pyident.fmi.description import REAL_TYPES, UnitDefinition, Variable
from pyident.fmi.instance import Instance

Action = Callable[[float], None]

_INSTANT = 2.0**-20  # of a step: long enough to show an input's direct effect, and no other
_REHEARSED_STEPS = 3


@dataclass(frozen=True)
class PortBinding:
    """Where a member is plugged into a run: a reader for each input, and its outputs' array."""

    readers: Sequence[Callable[[], float]]
    y: np.ndarray
    dt: float
    cleanup: ExitStack


@dataclass
class Running:
    """A member at work. Each action takes the time; one that is None has nothing to do."""

    step: Action | None = None  # all inputs are known: give the outputs
    start: Action | None = None  # once, before anything else
    peek: Action | None = None  # some inputs are still missing: give the outputs that need none
    after_peek: Action | None = None  # in place of `step`
    advance: Action | None = None  # once the tick is recorded
    instance: Any = None  # a plant's, once it has started
    notes: Callable[[], list[Finding]] = list  # at the end: what its ports do not show


@dataclass(kw_only=True)
class Member(ABC):
    """`initial` is what outputs show before the first step, and `dt` None means every tick."""

    name: str
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...]
    dt: float | None
    units: Mapping[str, str] = field(default_factory=dict)
    unit_definitions: Mapping[str, UnitDefinition] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    is_plant: bool = False
    is_source = False  # whoever runs the members puts its outputs on the bus

    @property
    def is_continuous(self) -> bool:
        """Whether the ticks only sample it, so that it may take shorter steps between them."""
        return False

    def needs(self, output: str) -> Sequence[str]:
        """The inputs on which this output depends within one tick."""
        return self.inputs

    def start_value(self, port: str) -> float:
        return 0.0

    def first_inputs(self, binding: PortBinding) -> list[float]:
        """The inputs as far as they are known, and their start values where they are not."""
        values = zip(self.inputs, (read() for read in binding.readers), strict=True)
        return [self.start_value(port) if math.isnan(value) else value for port, value in values]

    def first_outputs(self, inputs: list[float], dt: float) -> list[float]:
        """What a plant would show if it started at these inputs."""
        raise NotImplementedError

    @abstractmethod
    def open(self, binding: PortBinding) -> Running:
        """Make ready to run, in the process where the loop runs."""


@dataclass(kw_only=True)
class Junction(Member):
    """The connectors of a system. Each is an input, which passes on whatever drives it."""

    outputs: tuple[str, ...] = ()
    dt: float | None = None
    variables: Mapping[str, Variable]

    def open(self, binding: PortBinding) -> Running:
        return Running()


class Simulated(Protocol):
    """What is needed here of a plant."""

    interface: str | None
    timeout: float | None

    @property
    def archive(self) -> Archive: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def changed(self) -> dict[str, Any]: ...
    @property
    def runs_by(self) -> str: ...
    @property
    def is_immediate(self) -> bool: ...
    def notes_on(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Finding]: ...
    def readable(self, names: Sequence[str]) -> tuple[Variable, ...]: ...
    def writable(self, name: str) -> Variable: ...
    def on_time(self, inputs: Sequence[str], outputs: Sequence[str]) -> Self: ...
    def with_settings(self, **settings: Any) -> Self: ...
    def open(
        self,
        dt: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        first: Sequence[float] | None = None,
        *,
        time: float | None = None,
    ) -> Instance: ...


@dataclass(kw_only=True)
class PlantMember(Member):
    """`inputs` are those that are connected, tunable parameters among them.

    A plant is read before its inputs are set. Only a `direct` one is read after, so that an
    input that passes straight through shows in the same tick. Co-simulation allows no such read,
    so there the plant takes a very short step, which it then undoes.

    Attributes:
        passing: For each variable, the inputs that it follows at once, where that is known.
    """

    plant: Simulated
    direct: bool
    passing: dict[str, tuple[str, ...]]
    start_time: float | None = None

    @classmethod
    def of(cls, name: str, plant: Simulated, dt: float | None, **others: Any) -> Self:
        description = plant.archive.description
        declared = description.feedthrough.items()
        passing = dict.fromkeys(description.state_names, ()) | {
            output: inputs for output, inputs in declared if inputs is not None
        }
        return cls(
            name=name,
            outputs=tuple(plant.outputs),
            dt=dt,
            units={key: variable.unit for key, variable in description.variables.items()},
            unit_definitions=description.units,
            plant=plant,
            direct=plant.is_immediate and any(passing.get(y, plant.inputs) for y in plant.outputs),
            passing=passing,
            **{"is_plant": True, **others},
        )

    def run_by(self, plant: Simulated) -> None:
        """Take the same plant with other settings."""
        self.plant, self.direct = plant, self.of(self.name, plant, self.dt).direct

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.plant.archive.description.variables

    @property
    def is_continuous(self) -> bool:
        return self.dt is None and not self.plant.archive.description.is_export

    def is_smooth(self, port: str) -> bool:
        """Many tools call a signal discrete only because it is seen at the ends of steps."""
        variable = self.variables[port]
        return variable.type in REAL_TYPES and variable.variability in ("continuous", "discrete")

    def start_value(self, port: str) -> float:
        return float(self.plant.changed.get(port, self.variables[port].start or 0.0))

    def may_pass(self, output: str) -> list[str]:
        """The connected inputs that it may follow at once. An FMU's silence means all."""
        if self.variables[output].variability in ("constant", "fixed"):
            return []
        passing = self.passing.get(output, self.plant.inputs)
        return [name for name in self.inputs if name in passing]

    def needs(self, output: str) -> Sequence[str]:
        is_told = output in self.passing or output in self.plant.outputs
        return self.may_pass(output) if self.direct and is_told else ()

    def first_outputs(self, inputs: list[float], dt: float) -> list[float]:
        with self.opened(dt, inputs) as instance:
            return instance.get()

    def opened(self, dt: float, first: list[float]) -> Instance:
        return self.plant.open(dt, self.inputs, self.outputs, first, time=self.start_time)

    def open(self, binding: PortBinding) -> Running:
        instance: Any = None
        y, readers = binding.y, binding.readers

        def start(t: float) -> None:
            nonlocal instance
            opened = self.opened(binding.dt, self.first_inputs(binding))
            running.instance = instance = binding.cleanup.enter_context(opened)
            if self.direct and not self.plant.is_immediate:
                self._check_undoing(binding.dt, self.first_inputs(binding))

        def read(t: float) -> None:
            y[:] = instance.get()

        def set_and_read(t: float) -> None:
            values = [reader() for reader in readers]
            instance.set(self.first_inputs(binding) if math.isnan(sum(values)) else values)
            y[:] = instance.get()

        def step_and_undo(t: float) -> None:
            state = instance.get_state()
            instance.set(self.first_inputs(binding))
            instance.advance(_INSTANT)
            y[:] = instance.get()
            instance.set_state(state)

        def advance(t: float) -> None:
            instance.set([reader() for reader in readers])
            instance.advance()

        late = (set_and_read if self.plant.is_immediate else step_and_undo) if self.direct else None
        running = Running(late or read, start, late or read, late, advance)
        return running

    def _check_undoing(self, dt: float, first: list[float]) -> None:
        """Some FMUs save only a part of their state, and others are changed by saving it."""
        with self.opened(dt, first) as plain, self.opened(dt, first) as undone:
            for _ in range(_REHEARSED_STEPS):
                state = undone.get_state()
                undone.advance(0.5)
                undone.set_state(state)
                undone.advance()
                plain.advance()
            if not np.allclose(undone.get(), plain.get(), rtol=1e-5, atol=0):
                raise RunError(
                    f"{self.name} does not return to the state that it saved, so its algebraic "
                    "loop cannot be solved. Use model exchange, or break the loop with `delayed`."
                )


def signal_names(members: Mapping[str, Member]) -> dict[str, Signal]:
    """Every signal that can be read, by its full name. The outputs come first."""
    signals = [(name, port) for name, member in members.items() for port in member.outputs]
    for name, member in members.items():
        others = member.variables if isinstance(member, PlantMember) else member.inputs
        signals += [(name, port) for port in others]
    named: dict[str, Signal] = {}
    for signal in signals:
        named.setdefault(full_name(signal), signal)
    return named


def from_outputs(
    link: Link,
    members: Mapping[str, Member],
    links: Mapping[Signal, Link],
    through: tuple[Signal, ...] = (),
) -> Link:
    """The same link, with each input that it names replaced by whatever drives that input.

    Any other variable of a plant becomes one of that member's outputs.
    """

    def driver(signal: Signal) -> Link:
        member, port = members[signal[0]], signal[1]
        if port in member.outputs:
            return Link.to(signal)
        if signal in through:
            names = listed(map(full_name, through))
            raise InputError(f"No output drives {names}: these inputs only name each other.")
        if signal in links:
            return from_outputs(links[signal], members, links, (*through, signal))
        if not isinstance(member, PlantMember):
            raise InputError(f"Nothing drives {full_name(signal)}, so it has no value.")
        if port in member.plant.inputs:
            return Link(constant=member.start_value(port))
        member.plant.readable([port])
        member.outputs += (port,)
        return Link.to(signal)

    return link.substituted(driver)

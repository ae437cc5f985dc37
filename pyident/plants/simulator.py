"""A backend with values and settings: all that a run needs to know of a plant."""

import copy
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import HidesInternals
from pyident.fmi import stepping, values
from pyident.fmi.archive import Archive
from pyident.fmi.compatibility import obstacle
from pyident.fmi.description import OUTPUT_STATE, Variable
from pyident.fmi.instance import Instance, Setup
from pyident.fmi.values import stored_values
from pyident.plants.backends import Backend, backend_for

if TYPE_CHECKING:  # CasADi is slow to import, and an FMU's run does without
    from numpy.typing import ArrayLike

    from pyident.engine.system import Port
    from pyident.plants.twin.twin import Twin

_NO_CODE = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|//[^\n]*""")

# A number, a truth value, a text, or an array for all its elements.
ParameterValues: TypeAlias = "Mapping[str, ArrayLike]"


class Simulator(HidesInternals):
    """Knows its variables, and opens instances. Runs, checks and builds are written against this.

    `Plant` adds what users call, which is made of those.
    """

    _internals = frozenset(
        ("archive", "backend", "runs_by", "is_immediate", "reads_clock", "on_time", "notes_on",
         "twin", "substeps", "parameter", "writable", "readable", "port")
    )  # fmt: skip

    def __init__(
        self,
        source: Archive | Backend,
        *,
        timeout: float | None = None,
        interface: str | None = None,
        step: float | None = None,
        tolerance: float | None = None,
        parameters: "ParameterValues | None" = None,
    ) -> None:
        self.timeout = require.positive_or_none("timeout", timeout)
        self.step = require.positive_or_none("step", step)
        self.tolerance = require.positive_or_none("tolerance", tolerance)
        self.interface = interface
        if isinstance(source, Archive):
            self.backend = backend_for(source, interface)
        else:
            self.backend = source.by(interface)
        self._changed = stored_values(self.archive) | self._checked(parameters or {})
        self.backend.check(self.name, self._changed)

    @property
    def archive(self) -> Archive:
        return self.backend.archive

    @property
    def runs_by(self) -> str:
        return self.backend.kind

    @property
    def is_immediate(self) -> bool:
        """Whether an input's direct effect shows in its own sample."""
        return self.backend.is_immediate

    @property
    def name(self) -> str:
        return self.archive.description.name.split(".")[-1] or Path(self.archive.label).stem

    @property
    def description(self) -> str:
        return self.archive.description.text

    @property
    def variables(self) -> Mapping[str, Variable]:
        """All that the FMU declares, by name."""
        return self.archive.description.variables

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return self._ports("input")

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return self._ports("output")

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states: the twin's, with which its x begins, or else the FMU's."""
        try:
            return tuple(self.twin().dae.states)
        except InputError:
            names = self.archive.description.state_names
            return tuple(name.removeprefix(OUTPUT_STATE) for name in names)

    @property
    def input_ports(self) -> "tuple[Port, ...]":
        return tuple(map(self.port, self.inputs))

    @property
    def output_ports(self) -> "tuple[Port, ...]":
        return tuple(map(self.port, self.outputs))

    @property
    def units(self) -> dict[str, str]:
        return {name: variable.unit for name, variable in self.variables.items() if variable.unit}

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value."""
        return {
            name: self._changed.get(name, variable.start)
            for name, variable in self.variables.items()
            if variable.settable and variable.causality == "parameter" and not variable.alias
        } | self._changed

    @property
    def changed(self) -> dict[str, Any]:
        """The values that differ from those compiled into the FMU."""
        return dict(self._changed)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("timeout", "interface", "step", "tolerance")}

    @property
    def feedthrough(self) -> dict[str, tuple[str, ...]]:
        """For each output, the inputs that it follows at once. An FMU's silence means all."""
        declared, inputs = self.archive.description.feedthrough, self.inputs
        found = {name: declared.get(name) for name in self.outputs}
        return {name: inputs if given is None else given for name, given in found.items()}

    @cached_property
    def reads_clock(self) -> bool | None:
        """Whether its equations hold the time. None if it does not show them."""
        if (text := self.archive.flat_text) is None:
            return False if self.archive.description.is_export else None
        code = _NO_CODE.sub("", text)
        return bool(re.search(r"\b(time|sample|Clock)\b", code))

    def on_time(self, inputs: Sequence[str], outputs: Sequence[str]) -> Self:
        """Itself, or by model exchange if a direct effect between these ports would come late."""
        if self.is_immediate or self.interface or self.step or obstacle(self.archive, "me"):
            return self
        declared = self.archive.description.feedthrough
        is_direct = any(set(declared.get(name) or ()) & set(inputs) for name in outputs)
        if not is_direct and (inner := [name for name in outputs if name not in self.outputs]):
            with suppress(InputError):  # of other variables, only a twin tells
                problem = self.twin().problem(inputs, inner)
                is_direct = problem.depends(problem.y, problem.u)
        return self.with_settings(interface="me") if is_direct else self

    @property
    def notes(self) -> list[Finding]:
        """What to know about any run of this plant."""
        return self.notes_on(self.inputs, self.outputs)

    def notes_on(
        self, inputs: Sequence[str], outputs: Sequence[str], dt: float | None = None
    ) -> list[Finding]:
        """What to know about a run between these ports."""
        return self.backend.notes(self.name, inputs, outputs, dt)

    def twin(self, start_time: float | None = None) -> "Twin":
        """The checked equations, with this plant's values. NoTwin says why there are none."""
        from pyident.plants.twin.twin import Twin

        return Twin.of(self.archive, self._changed, self.name, start_time)

    def with_parameters(self, parameters: "ParameterValues") -> Self:
        """A copy with these values."""
        plant = copy.copy(self)
        plant._changed = self._changed | self._checked(parameters)
        return plant

    def with_settings(self, **settings: Any) -> Self:
        """A copy with another timeout, interface, step or tolerance."""
        return type(self)(self.backend, parameters=self._changed, **(self.settings | settings))

    def open(
        self,
        dt: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        first: Sequence[float] | None = None,
        sizes: tuple[float, ...] = (),
        *,
        time: float | None = None,
        states: Sequence[float] | None = None,
    ) -> Instance:
        """A fresh instance to step by hand, with its inputs at `first` during initialisation.

        It is quick inside a job (see `jobs.run_job`). Elsewhere, each call is a trip to a worker.
        In model exchange, `sizes` other than 0 replace the nominal values of the states.
        `time` and `states` replace the model's time and its continuous states at the start.
        """
        driven, read = tuple(map(self.writable, inputs)), self.readable(outputs)
        start = None if first is None else [float(value) for value in first]
        setup = Setup(
            archive=self.archive,
            name=self.name,
            kind=self.runs_by,
            dt=dt,
            substeps=self.substeps(dt),
            tolerance=self.tolerance,
            values=self._changed,
            inputs=driven,
            outputs=read,
            first=start,
            sizes=sizes,
            start_time=time,
            states=None if states is None else tuple(states),
        )
        return self.backend.open(setup, self.timeout)

    def substeps(self, dt: float) -> int:
        """The number of communication steps in one sample."""
        description = self.archive.description
        return stepping.count_substeps(description, self.runs_by, dt, self.step, self.name)

    def parameter(self, name: str) -> Variable:
        """The variable, if it takes a value before a run; otherwise InputError says why not."""
        return values.parameter(self.variables, name, self.name)

    def writable(self, name: str) -> Variable:
        """The variable, if it is an input or a tunable parameter."""
        return values.writable(self.variables, name, self.name)

    def readable(self, names: Sequence[str]) -> tuple[Variable, ...]:
        """The variables, if they are numbers. An array's name stands for all its elements."""
        return values.readable(self.variables, names, self.name)

    def port(self, name: str) -> "Port":
        from pyident.engine.system import Port

        (variable,) = self.readable([name])
        start = float(self._changed.get(name, variable.start) or 0.0)
        return Port(name, variable.unit, start, variable.low, variable.high, variable.description)

    def _ports(self, causality: str) -> tuple[str, ...]:
        """In the order of the Modelica source, which OpenModelica turns alphabetical."""
        order = (self.archive.manifest or {}).get("ports", [])
        names = self.archive.description.named(causality)
        return tuple(dict.fromkeys([name for name in order if name in names] + list(names)))

    def _checked(self, parameters: Mapping[str, Any]) -> dict[str, float | str]:
        return {
            name: values.checked_value(self.parameter(name), value, self.name)
            for name, value in values.spread(self.variables, parameters).items()
        }

"""A plant: anyone's FMU, with the values and settings that it runs with."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyident._support.errors import InputError, PyidentWarning
from pyident._support.files import PathLike
from pyident._support.names import listed, unknown
from pyident.data.dataset import Dataset, Names, sample_time
from pyident.fmi import stepping, values
from pyident.fmi.archive import Archive, this_platform
from pyident.fmi.compatibility import (
    events_note,
    feedthrough_note,
    no_binary,
    validation_note,
    way_to_run,
)
from pyident.fmi.description import Variable
from pyident.fmi.instance import Instance, Setup, SimulationError
from pyident.fmi.opening import open_binary
from pyident.fmi.values import stored_values, with_start_values
from pyident.plants.locate import locate
from pyident.plants.open_loop import OpenLoop, run_many

if TYPE_CHECKING:
    from pyident.engine.system import Port

INTERFACES = {"cs": "co-simulation", "me": "model exchange", "twin": "its symbolic twin"}


class Plant:
    """A shipped plant by name, an `.fmu` (FMI 2 or 3), or a `.mo` file, which is built once.

    An FMU is native code. It runs in a worker process, which contains its crashes but is no
    sandbox. A plant does not change, and pickles together with its FMU.

    timeout: seconds for each run. With None, a run is stopped only after a minute in which its
        simulated time stands still.
    interface: "cs", "me" or "twin". The default is the first of these that can run here, except
        that an OpenModelica FMU with state events runs by "me", which alone finds them on time.
        So does a model with `sample()` that pyident built.
    step: the longest communication step (for "me", solver step). The default is the sample time.
    tolerance: the solver's relative tolerance. Many co-simulation FMUs ignore it.
    parameters: values in place of the FMU's own.
    model: the class to build, where a `.mo` file holds several.
    from_source: compile the FMU's C sources if it has no binary for this platform.
    """

    def __init__(
        self,
        source: "PathLike | Archive",
        *,
        timeout: float | None = None,
        interface: str | None = None,
        step: float | None = None,
        tolerance: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        model: str | None = None,
        from_source: bool = False,
    ) -> None:
        archive = source if isinstance(source, Archive) else locate(source, model)
        if from_source and not any(map(archive.library, INTERFACES)):
            from pyident.fmi.sources import with_compiled_binary

            archive = with_compiled_binary(archive)
        self.archive = archive
        self.timeout = positive(timeout, "timeout")
        self.step = positive(step, "step")
        self.tolerance = positive(tolerance, "tolerance")
        if interface not in (None, *INTERFACES):
            raise unknown("interface", interface, INTERFACES)
        self.interface = interface
        self.runs_by = way_to_run(archive, interface)
        self._changed = stored_values(archive) | self._checked(parameters or {})
        if self.runs_by == "twin":
            self._need_twin()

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

    @property
    def is_immediate(self) -> bool:
        """Whether a direct effect shows in its own sample. In co-simulation only our exports do."""
        return self.runs_by != "cs" or self.archive.description.tool.startswith("pyident ")

    @property
    def notes(self) -> list[str]:
        """What to know about any run of this plant."""
        return self.notes_on(self.inputs, self.outputs)

    def simulate(
        self,
        u: Any = None,
        dt: float | None = None,
        *,
        outputs: Names | None = None,
        parameters: Mapping[str, Any] | None = None,
        samples: int | None = None,
        settle: float = 0.0,
    ) -> Dataset:
        """Run it from its start values. y[k] is read at k·dt, and u[k] is held from then on.

        `u` maps inputs to signals or numbers; it may also be a Dataset, or an array with a column
        for each input. An input that is not given holds its start value, and with no signal at
        all, `samples` gives the length. `outputs` may name any variable. `settle` first holds
        u[0] for so many seconds, and drops that stretch.

        Doubts about the result are warned of, and kept in its `notes`. A crash, a hang or NaN
        raises SimulationError, whose `data` is the record so far.
        """
        data = OpenLoop.of(
            self, u, dt, outputs=outputs, parameters=parameters, samples=samples, settle=settle
        ).checked()
        for note in data.notes:
            warnings.warn(note, PyidentWarning, stacklevel=2)
        return data

    def simulate_many(
        self, runs: Sequence[Mapping[str, Any]], executor: Executor | None = None
    ) -> list[Dataset | SimulationError]:
        """Many runs, each given by `simulate`'s keywords, over the cores or on an executor.

        A run that fails has its error in its place, and costs no other run. The communication
        step is not checked: try one of the runs with `simulate` first.
        """
        return run_many(self, list(runs), executor)

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Plant":
        """A copy with these values."""
        plant = copy.copy(self)
        plant._changed = self._changed | self._checked(parameters)
        return plant

    def with_settings(self, **settings: Any) -> "Plant":
        """A copy with another timeout, interface, step or tolerance."""
        return Plant(self.archive, parameters=self._changed, **(self.settings | settings))

    def to_fmu(self, path: PathLike) -> Path:
        """Write a copy of the FMU whose description has this plant's values as start values."""
        written = with_start_values(self.archive, self._changed).write(path)
        if self._changed:
            message = (
                f"{written.name} has the new values in its model description, but its binary "
                "still holds the old ones. pyident sets the new ones. See that another simulator "
                "does too: FMPy's simulate_fmu must be given them, as start_values."
            )
            warnings.warn(message, PyidentWarning, stacklevel=2)
        return written

    def to_casadi(self, dt: float, outputs: Names | None = None) -> Any:
        """The symbolic twin's step function, (x, u) -> (x_next, y)."""
        from pyident.plants.twin.hooks import to_casadi

        return to_casadi(self, sample_time(dt), outputs)

    def initial_state(self, dt: float, u: Any = None, outputs: Names | None = None) -> Any:
        """The x from which the step of `to_casadi` starts, if the first input is u."""
        from pyident.plants.twin.hooks import initial_state

        return initial_state(self, sample_time(dt), u, outputs)

    def open(
        self,
        dt: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        first: Sequence[float] | None = None,
        sizes: tuple[float, ...] = (),
    ) -> Instance:
        """A fresh instance to step by hand, with its inputs at `first` during initialisation.

        It is quick inside a job (see `jobs.run_job`). Elsewhere, each call is a trip to a worker.
        In model exchange, `sizes` other than 0 replace the nominal values of the states.
        """
        driven, read = tuple(map(self.writable, inputs)), self.readable(outputs)
        start = None if first is None else [float(value) for value in first]
        if self.runs_by == "twin":
            from pyident.plants.twin.hooks import open_instance

            return open_instance(self, dt, driven, read, start)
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
        )
        return open_binary(setup, self.timeout)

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

    def notes_on(
        self, inputs: Sequence[str], outputs: Sequence[str], dt: float | None = None
    ) -> list[str]:
        """What to know about a run between these ports."""
        notes: list[str | None] = [validation_note(self.archive)]
        if self.runs_by == "twin" and self.interface is None:
            notes.append(
                f"{self.name} has no binary for {this_platform()}, so its symbolic twin runs it."
            )
        if not self.is_immediate:
            notes.append(feedthrough_note(self.archive.description, inputs, outputs, self.name))
        if self.runs_by == "cs":
            notes.append(events_note(self.archive, self.name))
            if dt:
                notes.append(stepping.misfit_note(self.archive.description, dt, self.name))
        return [note for note in notes if note]

    def __repr__(self) -> str:
        ports = f"{listed(self.inputs)} -> {listed(self.outputs)}".strip()
        return f"<Plant {self.name}: {ports}, by {INTERFACES[self.runs_by]}>"

    def _need_twin(self) -> None:
        from pyident.plants.twin.hooks import twin_of

        try:
            twin_of(self)
        except InputError as error:
            if self.interface == "twin":
                raise
            raise InputError(f"{no_binary(self.archive)} {error}") from None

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


def positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return number

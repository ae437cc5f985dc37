"""A plant: anyone's FMU or a Modelica model, and all that a user does with it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pyident._support.errors import InputError
from pyident._support.files import PathLike, shipped
from pyident._support.findings import Finding, warn
from pyident._support.names import listed, unknown
from pyident.data.dataset import Dataset, Names, Signals, as_names, sample_time
from pyident.fmi.archive import Archive
from pyident.fmi.instance import SimulationError
from pyident.fmi.values import with_start_values
from pyident.plants.backends import EQUATIONS_TOOL, INTERFACES, Backend
from pyident.plants.parameter_files import write_modelica, write_ssv
from pyident.plants.run_checks import checked_record
from pyident.plants.runs import Run, run_many
from pyident.plants.simulator import ParameterValues, Simulator
from pyident.plants.system import SystemBackend
from pyident.ssp.facade import SYSTEM, read_system, stored_structure
from pyident.ssp.files import is_system, split_variant

if TYPE_CHECKING:  # CasADi is slow to import, and an FMU's run does without
    import casadi as ca
    import numpy as np

    from pyident.engine.system import System
    from pyident.models.linear_analysis import Level


class Plant(Simulator):
    """A shipped plant by name, an `.fmu` (FMI 2 or 3), or a `.mo` file, which is built once.

    It may also be a system of FMUs, as an `.ssp` or `.ssd`, whose variables are named by path.

    An FMU is native code. It runs in a worker process, which contains its crashes but is no
    sandbox. A plant does not change, and pickles together with its FMU.

    Args:
        source: The name or the file.
        timeout: Seconds for each run. With None, a run is stopped only after a minute in which
            its simulated time stands still.
        interface: "cs", "me" or "twin". The default is the first of these that can run here. But
            "me" is taken for OpenModelica's events and `sample()`, and for direct feedthrough,
            which it alone gives on time.
        step: The longest communication step (for "me", solver step). By default the sample time.
        tolerance: The solver's relative tolerance. Many co-simulation FMUs ignore it.
        parameters: Values in place of the FMU's own.
        model: The class to build, where a `.mo` file holds several. For an `.ssp`, the variant.
        from_source: Compile the FMU's C sources if it has no binary for this platform.

    Example:
        >>> pyident.Plant("CascadedTanks").inputs
        ('u',)
    """

    def __init__(
        self,
        source: PathLike | Archive | Backend,
        *,
        timeout: float | None = None,
        interface: Literal["cs", "me", "twin"] | None = None,
        step: float | None = None,
        tolerance: float | None = None,
        parameters: "ParameterValues | None" = None,
        model: str | None = None,
        from_source: bool = False,
    ) -> None:
        found = source if isinstance(source, Archive | Backend) else _locate(source, model)
        if isinstance(found, Archive) and SYSTEM in found.names:
            found = SystemBackend(found, stored_structure(found))
        if from_source and isinstance(found, SystemBackend):
            found = found.compiled()
        if from_source and isinstance(found, Archive) and not any(map(found.library, INTERFACES)):
            from pyident.fmi.sources import with_compiled_binary

            found = with_compiled_binary(found)
        super().__init__(
            found,
            timeout=timeout,
            interface=interface,
            step=step,
            tolerance=tolerance,
            parameters=parameters,
        )

    @classmethod
    def from_equations(
        cls,
        equations: Callable[..., tuple[Mapping[str, Any], Mapping[str, Any]]],
        states: Mapping[str, float],
        inputs: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
        *,
        name: str = "Equations",
        units: Mapping[str, str] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> "Plant":
        """A plant from differential equations in Python. It needs no Modelica tool.

        Args:
            equations: Called once as `equations(t, x, u, p)`, with CasADi symbols. It returns
                the derivatives and the outputs. All but `t` are mappings by name.
            states: Each state's initial value. That of `h` becomes the parameter `h_start`.
            inputs: Each input's value at rest.
            parameters: Each parameter's value.
            name: What messages and files call the plant.
            units: Of any of the variables.
            limits: (low, high) for any input or parameter. None is no limit.

        Returns:
            A plant that runs by its symbolic twin.

        Example:
            >>> def lag(t, x, u, p):
            ...     return {"h": u["q"] - p["k"] * x["h"]}, {"level": x["h"]}
            >>> plant = pyident.Plant.from_equations(lag, {"h": 0.0}, {"q": 0.0}, {"k": 0.5})
            >>> plant.simulate({"q": 1.0}, dt=2.0, samples=2).y.round(3).tolist()
            [0.0, 1.264]
        """
        from pyident.plants.equations import equations_archive

        values = states, inputs or {}, parameters or {}
        return cls(equations_archive(equations, *values, name, units or {}, limits or {}))

    def simulate(
        self,
        u: "Dataset | Signals | None" = None,
        dt: float | None = None,
        *,
        outputs: Names | None = None,
        parameters: "ParameterValues | None" = None,
        samples: int | None = None,
        settle: float = 0.0,
        start_time: float | None = None,
    ) -> Dataset:
        """Run it from its start values. y[k] is read at k·dt, and u[k] is held from then on.

        `u` maps inputs to signals or numbers; it may also be a Dataset, or an array with a column
        for each input. An input that is not given holds its start value, and with no signal at
        all, `samples` gives the length. `outputs` may name any variable. `settle` first holds
        u[0] for so many seconds, and drops that stretch.

        A Dataset brings its units, which are converted, its `intersample`, and its time, which is
        the model's. `start_time` gives the model's time at the first sample instead.

        Findings are kept in the `notes`, and warned of. A crash, a hang or NaN
        raises SimulationError, whose `data` is the record so far.
        """
        run = Run.of(
            self,
            u,
            dt,
            outputs=outputs,
            parameters=parameters,
            samples=samples,
            settle=settle,
            start_time=start_time,
        )
        data = checked_record(run)
        warn(*(note for note in data.notes if note.severity != "note"))
        return data

    def simulate_many(
        self, runs: Sequence[Mapping[str, Any]], executor: Executor | None = None
    ) -> list[Dataset | SimulationError]:
        """Many runs, each given by `simulate`'s keywords, over the cores or on an executor.

        A run that fails has its error in its place, and costs no other run. The communication
        step is not checked: try one of the runs with `simulate` first.
        """
        return run_many(self, list(runs), executor)

    def to_fmu(self, path: PathLike, dt: float | None = None) -> Path:
        """Write a copy of the FMU whose description has this plant's values as start values.

        With `dt`, the twin is compiled instead, with those values, as an FMU of that sample time.
        """
        if isinstance(self.backend, SystemBackend):
            raise InputError(f"{self.name} is a system of FMUs. Write it with write_ssp.")
        if dt is not None:
            from pyident.export.fmu import write_fmu

            return write_fmu(self._system(dt, None), path).path
        written = with_start_values(self.archive, self._changed).write(path)
        if self.archive.description.tool == EQUATIONS_TOOL:
            message = (
                f"{written.name} holds equations and no binary, so only pyident runs it. Give dt "
                "to compile an FMU for other simulators."
            )
            warn(Finding("values-not-compiled", message, self.name))
        elif self._changed:
            message = (
                f"{written.name} has the new values in its model description, but its binary "
                "still holds the old ones. pyident sets the new ones. See that another simulator "
                "does too: FMPy's simulate_fmu must be given them, as start_values."
            )
            warn(Finding("values-not-compiled", message, self.name))
        return written

    def to_modelica(self, path: PathLike) -> Path:
        """Write a model that extends this one, with the changed values as modifiers.

        It has the file's name, as in `TanksCalibrated.mo`.
        """
        return write_modelica(self, path)

    def to_ssv(self, path: PathLike) -> Path:
        """Write the changed values as a parameter file of the SSP standard."""
        return write_ssv(self, path)

    def to_casadi(self, dt: float, outputs: Names | None = None, free: Names = ()) -> "ca.Function":
        """The symbolic twin's step function, (x, u) -> (x_next, y). x begins with `states`.

        With `free` parameters it is (x, u, p) -> (x_next, y), where p holds them in that order.
        """
        from pyident.plants.twin_step import free_function

        if not free:
            return self._system(dt, outputs).function
        return free_function(self, sample_time(dt), outputs, as_names(free))

    def initial_state(
        self, dt: float, u: "Level" = None, outputs: Names | None = None
    ) -> "np.ndarray":
        """The x from which the step of `to_casadi` starts, if the first input is u."""
        from pyident.models.arguments import input_level

        system: Any = self  # a plant has ports as a model has
        return self._system(dt, outputs).start(input_level(system, u)).full().ravel()

    def __repr__(self) -> str:
        ports = f"{listed(self.inputs)} -> {listed(self.outputs)}".strip()
        return f"<Plant {self.name}: {ports}, by {INTERFACES.get(self.runs_by, self.runs_by)}>"

    def _system(self, dt: float, outputs: Names | None) -> "System":
        from pyident.plants.twin_step import twin_system

        return twin_system(self, sample_time(dt), outputs)


def shipped_plants() -> list[str]:
    """The names of the plants that come with pyident."""
    return sorted(path.stem for path in shipped("fmus").glob("*.fmu"))


def _locate(source: PathLike, model: str | None = None) -> Archive | Backend:
    """A shipped plant by name, an FMU, or a Modelica file or package, which is built once."""
    try:
        path = Path(source).expanduser()
    except TypeError as error:
        raise InputError(
            f"A plant is a shipped name, an .fmu or a .mo file, not {type(source).__name__}."
        ) from error
    if is_system(source):
        path, variant = split_variant(source)
        return SystemBackend(*read_system(path, model or variant))
    if str(source) in shipped_plants():
        path = shipped("fmus") / f"{source}.fmu"
    if path.suffix.lower() == ".mo" or (path / "package.mo").is_file():
        from pyident.plants.build import cached_build

        return cached_build(path, model)
    if model is not None:
        raise InputError(f"model={model!r} chooses a class in a .mo file, but {source} is none.")
    if path.is_dir():
        raise InputError(f"{source} is a folder. Give an .fmu or a .mo file.")
    if path.suffix.lower() == ".json" and path.exists():
        raise InputError(
            f"{source} is no plant. If it is a saved model, first make an FMU of it: "
            f"pyident export {source} -o {path.stem}.fmu"
        )
    if path.exists():
        return Archive.from_file(path)
    if not path.suffix and path.name == str(source):
        raise unknown("shipped plant or file", str(source), shipped_plants())
    nearby = sorted(each.name for each in path.parent.glob("*") if each.suffix in (".fmu", ".mo"))
    raise unknown("file", path.name, nearby, str(path.parent.absolute()))

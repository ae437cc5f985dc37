"""A plant, a model or a result, as a filter, a controller or a planned test takes it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.data.dataset import Dataset, Names, as_names, sample_time
from pyident.data.units import Conversion
from pyident.engine.step import Step
from pyident.engine.system import Port
from pyident.estimate.result import FitResult
from pyident.fmi.description import REAL_TYPES
from pyident.models.model import Model
from pyident.models.parameters import resolve
from pyident.plants.calibrated import CalibratedPlant
from pyident.plants.conditions import checked_time, conversions
from pyident.plants.plant import Plant
from pyident.plants.recordings import at_breaks, plant_recordings
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin_step import twin_step

T = TypeVar("T")
Limits = Mapping[str, tuple[float | None, float | None]]
Modelled = Plant | Model | FitResult


@dataclass(frozen=True)
class Subject:
    """The plant or the model, with the sample time and the signals at which it is used."""

    model: Any
    plant: Plant | None
    dt: float
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    start_time: float | None = None  # the plant's own time at the first sample

    @classmethod
    def of(
        cls,
        given: Any,
        dt: float | None,
        inputs: Names | None = None,
        start_time: float | None = None,
    ) -> "Subject":
        """From a plant, a model or a result. A plant's other inputs hold their start values."""
        model = given.model if isinstance(given, FitResult) else given
        if not isinstance(model, Plant | Model):
            hint = " For an FMU, give Plant(...)." if isinstance(given, str) else ""
            raise InputError(f"Give a plant, a model or a fit's result, not {given!r}.{hint}")
        inner = model.plant if isinstance(model, CalibratedPlant) else model
        plant = inner if isinstance(inner, Plant) else None
        if dt is None and isinstance(model, Plant):
            raise InputError(f"{model.name} has no sample time of its own. Give dt, in seconds.")
        dt = sample_time(getattr(model, "dt", dt) if dt is None else dt)
        if isinstance(model, Model) and plant is None and abs(dt / model.dt - 1) > 1e-9:
            raise InputError(
                f"The model's sample time is {model.dt:g} s, not {dt:g} s. Leave dt out, or "
                f"give pyident.resample(model, {dt:g})."
            )
        ports = model.input_ports
        if inputs is not None and plant is None:
            raise InputError("inputs is for a plant. A fitted model needs all of its own.")
        if inputs is not None and plant is not None:
            own, names = (
                {p.name: p for p in ports},
                [plant.writable(n).name for n in as_names(inputs)],
            )
            ports = tuple(own.get(name) or plant.port(name) for name in names)
        if start_time is None and isinstance(model, CalibratedPlant):
            start_time = model.history.start_time
        start_time = None if start_time is None else checked_time(start_time)
        return cls(model, plant, dt, ports, model.output_ports, start_time)

    @property
    def name(self) -> str:
        return self.plant.name if self.plant else "the model"

    def measuring(self, measured: Sequence[str]) -> "Subject":
        """With these outputs first. Of a plant, any variable can be measured."""
        if not measured:
            example = self.outputs[0].name if self.outputs else "y"
            raise InputError(
                "Say what is measured, and the standard deviation of its noise, as in "
                f"noise={{{example!r}: 0.02}}. Or give a fit's result, which knows them."
            )
        own = {port.name: port for port in self.outputs}
        for name in measured:
            if name not in own and self.plant is None:
                raise unknown("output", name, own, "the model")
            if name not in own and self.plant is not None:
                own[name] = self.plant.port(name)
        return replace(self, outputs=tuple(own[name] for name in dict.fromkeys([*measured, *own])))

    @property
    def units(self) -> dict[str, str]:
        """Of the ports. Those of a calibrated plant are its data's, which need not be its own."""
        return {port.name: port.unit for port in self.inputs + self.outputs if port.unit}

    @property
    def conversions(self) -> dict[str, Conversion]:
        return conversions(self.plant, self.units) if self.plant else {}

    def declared(self, name: str) -> tuple[float, float]:
        """The range that a plant declares for a variable, in the units of its port."""
        if self.plant is None or name not in self.plant.variables:
            return -np.inf, np.inf
        variable, convert = self.plant.variables[name], self.conversions.get(name, Conversion())
        low = -np.inf if variable.low is None else variable.low
        high = np.inf if variable.high is None else variable.high
        return convert.inverse(low), convert.inverse(high)

    def twin_step(self, free: Sequence[str], lead: int = 0) -> Step:
        """The plant between the ports, with these parameters. It starts `lead` samples early."""
        assert self.plant is not None
        inputs, outputs = ([port.name for port in each] for each in (self.inputs, self.outputs))
        scheme = twin_step(self.plant, self.dt, inputs, outputs)[1].scheme
        origin = None if self.start_time is None else self.start_time - lead * self.dt
        problem = self.plant.twin(origin).problem(inputs, outputs, free, (), self.conversions)
        late = not self.plant.on_time(inputs, outputs).is_immediate
        return discretise(problem, scheme, self.dt, late)

    def stretches(self, data: Dataset, start_time: float | None) -> list[tuple["Subject", Dataset]]:
        """A log's unbroken parts in the units of the ports, each with a source at its own time."""
        if self.plant is None:
            return [(self, part) for part in at_breaks(data)]
        # The plant would refuse an input's gaps, which are none of this method's business.
        names, history = data.inputs + data.outputs, getattr(self.model, "history", None)
        parts, _ = plant_recordings(
            self.plant, [data.select((), names)], self.units, [{}], start_time, 0.0,
            history.clock if history else None, at_breaks,
        )  # fmt: skip
        is_timed = self.plant.reads_clock is not False
        return [(replace(self, start_time=e.model_time) if is_timed else self, e) for e in parts]

    def parameter(self, name: str) -> Port:
        if self.plant is None:
            each = self.model.parameters[resolve(name, self.model.parameters)]
            return Port(name, each.unit, each.value, each.lower, each.upper)
        if self.plant.parameter(name).type not in REAL_TYPES:
            raise InputError(f"{name} of {self.name} is no real number, and cannot be estimated.")
        return self.plant.port(name)


def found_noise(given: Any, dt: float) -> tuple[dict[str, float], dict[str, float] | None]:
    """The noise of the measurements and of the states, as far as a fit has found them."""
    model = given.model if isinstance(given, FitResult) else given
    if isinstance(model, CalibratedPlant) and (walks := model.history.process_noise):
        longer = float(np.sqrt(dt / model.dt))
        return dict(model.history.noise), {name: std * longer for name, std in walks.items()}
    if not isinstance(given, FitResult):
        ports = model.output_ports if isinstance(model, Model) else ()
        return {port.name: port.noise for port in ports if port.noise}, None
    noise = getattr(given, "noise", None)
    if not isinstance(noise, Mapping):
        errors = np.atleast_1d(given.scores.prediction.rmse).tolist()
        noise = dict(zip(given.scores.outputs, errors, strict=True))
    return {name: float(std) for name, std in noise.items() if std > 0}, None


def by_name(
    option: str, given: Any, check: Callable[[str, Any], T], known: Iterable[str] | None = None
) -> dict[str, T]:
    """An option that maps names to values, each of them checked."""
    if not isinstance({} if given is None else given, Mapping):
        raise InputError(f"{option} must map names to values, as a dict does, not be {given!r}.")
    known = None if known is None else list(known)
    for name in given or {}:
        if known is not None and name not in known:
            raise unknown("name", name, known, f"the model that {option} can take")
    return {name: check(f"{option}[{name!r}]", value) for name, value in (given or {}).items()}

"""A plant, a model or a result, as a filter, a controller or a planned test takes it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.data.dataset import Names, as_names, sample_time
from pyident.engine.system import Port
from pyident.estimate.result import FitResult
from pyident.fmi.description import REAL_TYPES
from pyident.models.model import Model
from pyident.models.parameters import resolve
from pyident.plants.calibrated import CalibratedPlant
from pyident.plants.plant import Plant

T = TypeVar("T")
Limits = Mapping[str, tuple[float | None, float | None]]
Modelled = Plant | Model | FitResult


@dataclass(frozen=True)
class Source:
    """The plant or the model, with the sample time and the signals at which it is used."""

    model: Any
    plant: Plant | None
    dt: float
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]

    @classmethod
    def of(cls, given: Any, dt: float | None, inputs: Names | None = None) -> "Source":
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
            ports = tuple(plant.port(plant.writable(name).name) for name in as_names(inputs))
        return cls(model, plant, dt, ports, model.output_ports)

    @property
    def name(self) -> str:
        return self.plant.name if self.plant else "the model"

    def measuring(self, measured: Sequence[str]) -> "Source":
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

    def parameter(self, name: str) -> Port:
        if self.plant is None:
            each = self.model.parameters[resolve(name, self.model.parameters)]
            return Port(name, each.unit, each.value, each.lower, each.upper)
        if self.plant.parameter(name).type not in REAL_TYPES:
            raise InputError(f"{name} of {self.name} is no real number, and cannot be estimated.")
        return self.plant.port(name)


def found_noise(given: Any, dt: float) -> tuple[dict[str, float], dict[str, float] | None]:
    """The noise of the measurements and of the states, as far as a result has found them."""
    if not isinstance(given, FitResult):
        return {}, None
    noise = getattr(given, "noise", None)
    if not isinstance(noise, Mapping):
        errors = np.atleast_1d(given.scores.prediction.rmse).tolist()
        noise = dict(zip(given.scores.outputs, errors, strict=True))
    process = getattr(given, "process_noise", None) or {}
    longer = np.sqrt(dt / given.model.dt)
    return (
        {name: float(std) for name, std in noise.items() if std > 0},
        {name: float(std * longer) for name, std in process.items()} or None,
    )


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

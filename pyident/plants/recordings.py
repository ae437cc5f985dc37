"""Recordings of a plant, each with the conditions under which it was made."""

import hashlib
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.dataset import Dataset
from pyident.data.recordings import recordings
from pyident.engine.system import Port
from pyident.fmi.values import spread
from pyident.models.arguments import matched
from pyident.plants import conditions
from pyident.plants.runs import Run, settling_samples
from pyident.plants.simulator import Simulator


class Recording(Dataset):
    """Unbroken, and with the names of the plant's variables.

    Attributes:
        known: Values of parameters that hold for this recording.
        model_time: At its first sample; None where the time does not matter.
        number: That of the Dataset from which it is cut.
    """

    known: dict[str, Any]
    model_time: float | None
    number: int

    @classmethod
    def of(
        cls,
        data: Dataset,
        known: Mapping[str, Any] | None = None,
        model_time: float | None = None,
        number: int = 0,
    ) -> "Recording":
        made = cls.__new__(cls)
        vars(made).update(vars(data.replace()), known=dict(known or {}))
        made.model_time, made.number = model_time, number
        return made

    @cached_property
    def digest(self) -> str:
        """By which it is known again."""
        return hashlib.sha256(
            np.nan_to_num([*self.u_matrix.T, *self.y_matrix.T]).tobytes()
        ).hexdigest()[:16]

    @cached_property
    def as_run(self) -> dict[str, Any]:
        """The keywords of `simulate` that play its inputs."""
        u = self.replace(y=None, start=0.0, date=None, notes=()) if self.inputs else None
        size = {"dt": self.dt, "samples": len(self)}
        return {"u": u, **size, "outputs": self.outputs, "start_time": self.model_time}

    def in_own_units(self, plant: Simulator, y: np.ndarray) -> np.ndarray:
        """Outputs of the plant, in the units in which they were recorded."""
        y = y.copy()
        for name, convert in conditions.conversions(plant, self.units).items():
            if name in self.outputs:
                y[:, self.outputs.index(name)] = convert.inverse(y[:, self.outputs.index(name)])
        return y

    def after_settling(self, settle: float) -> "Recording":
        """Behind a stretch in which its first input is held and nothing is measured."""
        if not (count := settling_samples(settle, self.dt)):
            return self
        longer = self.replace(
            u=np.pad(self.u_matrix, ((count, 0), (0, 0)), mode="edge") if self.inputs else None,
            y=np.pad(self.y_matrix, ((count, 0), (0, 0)), constant_values=np.nan),
        )
        earlier = None if self.model_time is None else self.model_time - count * self.dt
        return Recording.of(longer, self.known, earlier, self.number)


@dataclass(frozen=True)
class TimeShift:
    """The model's time is a log's plus `shift`. `is_dated` tells for which kind of log."""

    shift: float
    is_dated: bool


@dataclass(frozen=True)
class History:
    """Of the recordings on which a plant was calibrated.

    Attributes:
        start_time: The model's time at the first sample, and so of any run that has no clock.
        clock: How their time leads to the model's.
        values: For each recording, the parameters that differ between them.
        digests: By which each is known again.
        numbers: Of the Dataset from which each was cut.
        states: Those of the parameters that only set the initial state.
        noise, process_noise: Standard deviations, if a Kalman filter gave the likelihood: of the
            outputs, and of the states in one of the model's samples.
    """

    start_time: float | None = None
    clock: TimeShift | None = None
    values: tuple[dict[str, Any], ...] = ()
    digests: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()
    states: tuple[str, ...] = ()
    noise: dict[str, float] = field(default_factory=dict)
    process_noise: dict[str, float] = field(default_factory=dict)

    def without(self, names: Container[str]) -> "History":
        kept = ({n: value for n, value in each.items() if n not in names} for each in self.values)
        return replace(self, values=tuple(kept))

    def recall(self, parts: Sequence[Recording]) -> list[Finding]:
        """Give each the values of the recording that it is, or that stood in its place."""
        notes = []
        in_order = len({each.number for each in parts}) == len(set(self.numbers)) > 1
        for part in parts if any(self.values) else ():
            if part.digest in self.digests:
                part.known = self.values[self.digests.index(part.digest)] | part.known
                continue
            values = self.values[self.numbers.index(part.number) if in_order else 0]
            taken = {n: v for n, v in values.items() if n not in (*self.states, *part.known)}
            part.known = taken | part.known
            if taken:
                which = "each recording, in their order" if in_order else "the first recording"
                text = (
                    f"{listed(taken)} differed between the calibration's recordings. Here the "
                    f"values are those of {which}; per_recording (--per-recording) gives others."
                )
                notes.append(Finding("values-assumed", text, next(iter(taken))))
        return list(dict.fromkeys(notes))


def plant_recordings(
    plant: Simulator,
    given: Sequence[Dataset],
    units: Mapping[str, str],
    known: Sequence[Mapping[str, Any]],
    start_time: float | Sequence[float] | None,
    settle: float,
    clock: TimeShift | None = None,
    cut: Callable[[Dataset], list[Dataset]] = recordings,
) -> tuple[list[Recording], TimeShift | None]:
    """The unbroken parts of each Dataset in these `units`, and the clock of the first.

    The signals must have the plant's names. `clock` is one that is known from other logs.
    """
    if not given:
        raise InputError("The list of recordings is empty.")
    starts = _start_times(given, start_time)
    found, clocks = [], []
    for number, (data, values, first) in enumerate(zip(given, known, starts, strict=True)):
        values = spread(plant.variables, values)
        own = plant.with_parameters(values)
        parts = cut(_in_units(plant, data, units))
        is_dated = conditions.is_dated(data)
        if first is None and clock is not None and clock.is_dated == is_dated:
            first = conditions.absolute_start(data) + clock.shift
        u = parts[0].replace(y=None) if data.inputs else None
        run = Run.of(
            own, u, data.dt, outputs=data.outputs or None, samples=len(parts[0]), settle=settle,
            start_time=first, timed_by=parts[0],
        )  # fmt: skip
        if run.origin is None:
            first = None
        elif first is None:
            first = conditions.undated_start(plant, data)
        clocks.append(
            None if first is None else TimeShift(first - conditions.absolute_start(data), is_dated)
        )
        parts[0].notes += tuple(note for note in run.notes if note.subject == "time")
        for part in parts:
            time = None if first is None else first + (part.start - data.start)
            found.append(
                Recording.of(part, {name: own.changed[name] for name in values}, time, number)
            )
    return found, clocks[0]


def at_breaks(data: Dataset) -> list[Dataset]:
    """Its stretches, with every row kept."""
    return [data[first:last] for first, last in pairwise([0, *data.breaks, len(data)])]


def _start_times(given: Sequence[Dataset], start_time: Any) -> list[float | None]:
    """One time is that of the first log. The others keep their distance from it."""
    if start_time is None:
        return [None] * len(given)
    if np.ndim(start_time):
        return list(map(conditions.checked_time, _each(start_time, len(given), "start_time")))
    if len({conditions.is_dated(each) for each in given}) > 1:
        raise InputError("Only some recordings have dates, so give a start_time for each.")
    first, origin = conditions.checked_time(start_time), conditions.absolute_start(given[0])
    return [first + (conditions.absolute_start(each) - origin) for each in given]


def known_values(per_recording: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """From each parameter's list of values to each recording's values."""
    lists = {name: _each(values, count, name) for name, values in per_recording.items()}
    return [{name: values[at] for name, values in lists.items()} for at in range(count)]


def _each(values: Any, count: int, name: str) -> list[Any]:
    is_list = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    if not is_list or len(values) != count:
        raise InputError(
            f"{name} needs a list with a value for each of the {count} recordings, not {values!r}."
        )
    return list(values)


def without_parameters(plant: Simulator, data: Dataset) -> tuple[Dataset, dict[str, float]]:
    """A constant input that is named after a fixed parameter is that parameter's value."""
    values = {}
    for name in data.inputs:
        variable, signal = plant.variables.get(name), data[name][np.isfinite(data[name])]
        is_fixed = variable is not None and variable.settable and not variable.tunable
        if is_fixed and len(signal) and not np.ptp(signal):
            values[name] = conditions.between(plant, name, data.units.get(name, ""))(signal[0])
    kept = [name for name in data.inputs if name not in values]
    return data.select(kept, data.outputs) if values else data, values


def under_port_names(
    plant: Simulator, data: Any, inputs: tuple[str, ...], outputs: tuple[str, ...], measured: bool
) -> tuple[Dataset, dict[str, float]]:
    """The data for a model with these ports, and the parameters that it holds as columns.

    Its outputs are kept only if they are wanted as `measured`.
    """
    if not isinstance(data, Dataset):
        raise InputError(f"The data must be a pyident.Dataset, not {type(data).__name__}.")
    data, columns = without_parameters(plant, data)
    if not (measured or inputs):  # only its length and its time count
        return data.replace(u=None, y=dict.fromkeys(outputs, data.time), units={}), columns
    ports: Any = SimpleNamespace(dt=data.dt, inputs=inputs, outputs=outputs)
    data, outputs = matched(ports, data, measured), outputs * measured
    pairs = zip(data.inputs + data.outputs, inputs + outputs, strict=True)
    units = {new: data.units[old] for old, new in pairs if old in data.units}
    return data.replace(inputs=inputs, outputs=outputs, units=units), columns


def in_units_of(
    plant: Simulator, ports: Sequence[Port], data: Dataset, y: np.ndarray
) -> np.ndarray:
    """The outputs of these ports, in the units that the data has for them."""
    for at, port in enumerate(ports):
        if unit := data.units.get(port.name):
            y[:, at] = conditions.between(plant, port.name, port.unit, unit)(y[:, at])
    return y


def _in_units(plant: Simulator, data: Dataset, units: Mapping[str, str]) -> Dataset:
    """A signal with no unit is taken to have that of `units`, or else the plant's."""
    conditions.conversions(plant, data.units)  # refuses those that do not suit the plant
    signals, notes = {name: data[name] for name in data.inputs + data.outputs}, list(data.notes)
    for name, unit in data.units.items():
        convert = conditions.between(plant, name, unit, units.get(name))
        signals[name] = convert(signals[name])
        if not convert.is_identity:
            notes.append(conditions.unit_note(name, unit, units.get(name) or plant.units[name]))
    return data.replace(
        u={name: signals[name] for name in data.inputs},
        y={name: signals[name] for name in data.outputs},
        units={name: units.get(name, "") for name in signals},
        notes=notes,
    )

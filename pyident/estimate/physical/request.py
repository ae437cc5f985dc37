"""What `calibrate` was asked to do, checked before any run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.data.dataset import Dataset, Names, as_names
from pyident.data.recordings import recordings
from pyident.fmi import values as fmu_values
from pyident.fmi.description import REAL_TYPES
from pyident.plants.initial_state import named_like_starts
from pyident.plants.plant import Plant
from pyident.plants.recordings import (
    Recording,
    TimeShift,
    known_values,
    plant_recordings,
    without_parameters,
)
from pyident.plants.trials import own_value
from pyident.plants.twin.twin import Twin

Bounds = tuple[float, float]
Free = Mapping[str, Sequence[float | None] | None] | Sequence[str] | str


def matched_records(
    plant: Plant,
    data: Dataset | Sequence[Dataset],
    ports: Mapping[str, str],
    known: Mapping[str, Any],
    start_time: float | Sequence[float] | None,
    settle: float,
) -> tuple[list[Recording], TimeShift | None]:
    """Recordings with the names of the plant's variables, and the units of the first one."""
    given: Any = data if isinstance(data, list | tuple) else [data]
    if not (given and all(isinstance(each, Dataset) for each in given)):
        recordings(given)  # says what is wrong
    named: list[Dataset] = []
    values = known_values(known, len(given))
    for number, (each, own) in enumerate(zip(given, values, strict=True)):
        each, columns = without_parameters(plant, _renamed(plant, each, ports))
        own.update(columns | own)
        first = named[0] if named else each
        if ({*each.inputs}, {*each.outputs}) != ({*first.inputs}, {*first.outputs}):
            raise InputError(
                f"Recording {number + 1} has the signals {listed(each.inputs + each.outputs)}, but "
                f"the first has {listed(first.inputs + first.outputs)}; choose the same in each."
            )
        named.append(each.select(first.inputs, first.outputs))
    names = {name for own in values for name in own}
    values = [
        {name: plant.parameters[name] for name in names & plant.parameters.keys()} | own
        for own in values
    ]
    return plant_recordings(plant, named, named[0].units, values, start_time, settle)


def split_per_recording(given: Names | Mapping[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """Those that are estimated for each recording, and those whose values are known."""
    if not isinstance(given, Mapping):
        return list(as_names(given)), {}
    known = {name: values for name, values in given.items() if values is not None}
    return [name for name in given if name not in known], known


def _renamed(plant: Plant, data: Dataset, ports: Mapping[str, str]) -> Dataset:
    for port, signal in ports.items():
        if signal not in data:
            raise unknown("signal", signal, data.inputs + data.outputs, "the data")
        plant.readable([port])
    port_of = ports_in_a_loop(plant, data) | {signal: port for port, signal in ports.items()}
    signals = {port_of.get(name, name): name for name in data.inputs + data.outputs}
    if len(signals) < len(data.inputs + data.outputs):
        raise InputError(f"Two signals of the data would go to one port of {plant.name}.")
    for name, signal in signals.items():
        if name not in plant.variables:
            kind, known = (
                ("input", plant.inputs) if signal in data.inputs else ("output", plant.outputs)
            )
            raise InputError(
                f"The signal {signal!r} has no port in {plant.name}. {unknown(kind, name, known)} "
                f"Say which it is with {'-u' if kind == 'input' else '-y'} PORT={signal}, or "
                f"ports={{PORT: {signal!r}}} in Python; or leave it out."
            )
    # A file that was read without roles has only outputs.
    inputs = [n for n, signal in signals.items() if signal in data.inputs or n in plant.inputs]
    if len(inputs) == len(signals):
        raise InputError(
            f"The data has no output to fit; {plant.name} has {listed(plant.outputs)}."
        )
    return data.replace(
        u={name: data[signals[name]] for name in inputs},
        y={name: data[signal] for name, signal in signals.items() if name not in inputs},
        units={name: data.units[each] for name, each in signals.items() if each in data.units},
        intersample={name: data.intersample.get(signals[name], "hold") for name in inputs},
    )


def ports_in_a_loop(plant: Plant, data: Dataset) -> dict[str, str]:
    """A co-simulation calls the plant's ports `component.port`."""
    parts = {name: name.partition(".") for name in data.inputs + data.outputs}
    ours = {n: p for n, p in parts.items() if n not in plant.variables and p[2] in plant.variables}
    components = {component for component, _, _ in ours.values()}
    if len(components) > 1:  # a source's output is often called after the input that it drives
        components = {component for component, _, port in ours.values() if port in plant.outputs}
    if len(components) != 1:
        return {}
    return {name: port for name, (component, _, port) in ours.items() if component in components}


def free_parameters(
    plant: Plant,
    twin: Twin | None,
    outputs: Sequence[str],
    free: Free,
    initial: str,
    per_recording: Sequence[str],
    known: Iterable[str],
) -> tuple[dict[str, Bounds], list[str]]:
    """The bounds of all that is free, and those of the names that set the initial state."""
    bounds = checked_bounds(plant, free)
    for name in per_recording:
        if name not in bounds:
            raise unknown("free parameter", name, bounds, "free")
    for name in bounds.keys() & set(known):
        raise InputError(f"{name} is both free and known for each recording; keep one.")
    starts = named_like_starts(plant)
    if twin is not None:
        settable = [
            n for n in twin.parameters if n in plant.variables and plant.variables[n].settable
        ]
        asked = settable if initial == "estimate" else [n for n in settable if n in bounds]
        starts = [name for name in asked if twin.dae.sets_only_the_start(name, outputs)]
    if initial == "estimate":
        if not starts:
            raise InputError(
                f"No parameter of {plant.name} is known to set its initial state. Name those that "
                "do among the free ones, and in per_recording (--per-recording)."
            )
        bounds |= checked_bounds(plant, [name for name in starts if name not in (*bounds, *known)])
    if not bounds:
        example = next(iter(plant.parameters), "k")
        raise InputError(
            f"Nothing is free. Name the parameters to estimate: --free {example}=LOW:HIGH, or "
            f"free={{{example!r}: (low, high)}} in Python. "
            f"{plant.name} has {listed(plant.parameters)}."
        )
    return bounds, [name for name in bounds if name in starts]


def checked_bounds(plant: Plant, free: Free) -> dict[str, Bounds]:
    """Each free parameter's bounds, within those that the plant declares."""
    if not isinstance(free or (), Iterable):
        raise InputError(f"free must map names to (low, high), or list names, not be {free!r}.")
    given = dict.fromkeys([free] if isinstance(free, str) else free or ())
    given |= free if isinstance(free, Mapping) else {}
    bounds = {}
    for name, limits in given.items():
        elements = [each.name for each in fmu_values.elements(plant.variables, str(name))]
        for element in elements or [str(name)]:
            bounds[element] = _bounds(plant, element, limits)
    return bounds


def _bounds(plant: Plant, name: str, limits: Any) -> Bounds:
    variable = plant.parameter(name)
    if variable.type not in REAL_TYPES:
        raise InputError(
            f"{name} of {plant.name} is of type {variable.type}; only a real number can be free."
        )
    try:
        low, high = (None, None) if limits is None else limits
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"The bounds of {name} must be (low, high) or None, not {limits!r}.")
    if low >= high:
        advice = "Swap them." if low > high else "To fix it, set its value and leave it out."
        raise InputError(
            f"The bounds of {name} are reversed or equal: {low:g} is not below {high:g}. {advice}"
        )
    start = own_value(plant, name)
    if not low <= start <= high:
        raise InputError(
            f"{name} starts at {start:g}, outside its bounds {low:g} to {high:g}. Widen them, or "
            f"give another start: --set {name}=VALUE, or plant.with_parameters(...) in Python."
        )
    low = low if variable.low is None else max(low, variable.low)
    high = high if variable.high is None else min(high, variable.high)
    if low >= high:
        declared = fmu_values.declared_range(variable)
        raise InputError(f"{name} of {plant.name} must be {declared}, which leaves it no room.")
    return low, high


def known_noise(noise: Mapping[str, float] | None, outputs: Sequence[str]) -> dict[str, float]:
    if not isinstance(noise or {}, Mapping):
        raise InputError(f"noise_std must map outputs to standard deviations, not be {noise!r}.")
    for name, std in (noise or {}).items():
        if name not in outputs:
            raise unknown("output", name, outputs, "the data")
        if not (isinstance(std, int | float | np.number) and 0 < std < math.inf):
            raise InputError(f"The noise of {name} must be a positive number, not {std!r}.")
    return dict(noise or {})


def check_count(records: Sequence[Dataset], unknowns: int) -> None:
    measured = sum(int(np.isfinite(each.y_matrix).sum()) for each in records)
    if measured <= unknowns:
        raise InputError(
            f"The data has {measured} measured values for {unknowns} unknowns. "
            "Give more data, or free fewer parameters."
        )

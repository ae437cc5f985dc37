"""What `calibrate` was asked to do, checked before any run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.data.dataset import Dataset, Names, as_names
from pyident.data.recordings import recordings
from pyident.estimate.physical.unknowns import Bounds, Free, checked_bounds
from pyident.plants.initial_state import named_like_starts
from pyident.plants.open_loop import OpenLoop, settling_samples
from pyident.plants.plant import Plant
from pyident.plants.twin.twin import Twin


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise unknown(name, value, choices)
    return value


def matched_records(
    plant: Plant, data: Dataset | Sequence[Dataset], ports: Mapping[str, str], settle: float
) -> list[Dataset]:
    """Unbroken recordings whose signals carry the names of the plant's variables."""
    given: Any = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(each, Dataset) for each in given):
        given = [_renamed(plant, each, ports) for each in given]
    records = recordings(given)
    for record in records:
        OpenLoop.of(plant, {name: record[name] for name in record.inputs}, record.dt,
                    outputs=record.outputs, samples=len(record), settle=settle)  # fmt: skip
    return records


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


def after_settling(record: Dataset, settle: float) -> Dataset:
    """The record behind a stretch in which its first input is held and nothing is measured."""
    before = ((settling_samples(settle, record.dt), 0), (0, 0))
    return record.replace(
        u=np.pad(record.u_matrix, before, mode="edge") if record.inputs else None,
        y=np.pad(record.y_matrix, before, constant_values=np.nan),
    )


def free_parameters(
    plant: Plant,
    twin: Twin | None,
    outputs: Sequence[str],
    free: Free,
    initial: str,
    per_recording: Names,
) -> tuple[dict[str, Bounds], list[str]]:
    """The bounds of all that is free, and those of the names that set the initial state."""
    bounds = checked_bounds(plant, free)
    for name in as_names(per_recording):
        if name not in bounds:
            raise unknown("free parameter", name, bounds, "free")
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
        bounds |= checked_bounds(plant, [name for name in starts if name not in bounds])
    if not bounds:
        example = next(iter(plant.parameters), "k")
        raise InputError(
            f"Nothing is free. Name the parameters to estimate: --free {example}=LOW:HIGH, or "
            f"free={{{example!r}: (low, high)}} in Python. "
            f"{plant.name} has {listed(plant.parameters)}."
        )
    return bounds, [name for name in bounds if name in starts or name in as_names(per_recording)]


def known_noise(noise: Mapping[str, float] | None, outputs: Sequence[str]) -> np.ndarray:
    if not isinstance(noise or {}, Mapping):
        raise InputError(f"noise must map outputs to standard deviations, not be {noise!r}.")
    for name, std in (noise or {}).items():
        if name not in outputs:
            raise unknown("output", name, outputs, "the data")
        if not (isinstance(std, int | float | np.number) and 0 < std < math.inf):
            raise InputError(f"The noise of {name} must be a positive number, not {std!r}.")
    return np.array([(noise or {}).get(name, np.nan) for name in outputs], dtype=float)


def check_count(records: Sequence[Dataset], unknowns: int) -> None:
    measured = sum(int(np.isfinite(each.y_matrix).sum()) for each in records)
    if measured <= unknowns:
        raise InputError(
            f"The data has {measured} measured values for {unknowns} unknowns. "
            "Give more data, or free fewer parameters."
        )

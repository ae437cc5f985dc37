"""A log reaches a plant as it was measured: in its units, and at its time."""

import math
from collections.abc import Mapping
from typing import Any

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.text import as_float
from pyident.data.dataset import Dataset
from pyident.data.units import Conversion, UnitMismatch, conversion
from pyident.plants.simulator import Simulator

_UNIX_TIME = 6e8  # 1989; no experiment counts so many seconds of its own


def conversions(plant: Simulator, units: Mapping[str, str]) -> dict[str, Conversion]:
    """From these units to those of the plant's variables, wherever that changes the numbers."""
    found = {name: between(plant, name, unit) for name, unit in units.items()}
    return {name: each for name, each in found.items() if not each.is_identity}


def between(plant: Simulator, name: str, source: str, target: str | None = None) -> Conversion:
    """For one of the plant's variables; by default, to its own unit. Unknown units do nothing."""
    if (variable := plant.variables.get(name)) is None:
        return Conversion()
    target, definitions = target or variable.unit, plant.archive.description.units
    try:
        return conversion(source, target, definitions, variable.relative) or Conversion()
    except UnitMismatch:
        raise InputError(
            f"{name} is in {source} in the data, but {plant.name} has it in {target}, which "
            "measures something else. Choose another signal; or, if the numbers are right, correct "
            f"the unit in the file, or with data.replace(units={{{name!r}: {target!r}}})."
        ) from None


def unit_notes(plant: Simulator, units: Mapping[str, str]) -> list[Finding]:
    return [unit_note(name, units[name], plant.units[name]) for name in conversions(plant, units)]


def unit_note(name: str, given: str, wanted: str) -> Finding:
    text = f"{name} is converted between the data's {given} and the model's {wanted}."
    return Finding("unit-converted", text, name, "note")


def is_dated(data: Dataset) -> bool:
    return data.date is not None or data.start > _UNIX_TIME


def absolute_start(data: Dataset) -> float:
    """The time of its first sample; if it is dated, since 1970."""
    return data.start + (data.date or 0.0)


def checked_time(value: Any) -> float:
    seconds = as_float(value)
    if not math.isfinite(seconds):
        raise InputError(f"start_time is the model's time in seconds, not {value!r}.")
    return seconds


def undated_start(plant: Simulator, data: Dataset) -> float:
    """The model's time at the first sample. A log from 0 begins where the model does."""
    return data.start or plant.archive.description.start_time


def clock_needed(plant: Simulator) -> InputError:
    return InputError(
        f"{plant.name} reads the clock, and the log has dates, which do not tell the model's "
        "time. Give that time at the first sample, in seconds, with --start-time, or start_time= "
        "in Python: 21600 for 06:00, if the model's day begins at 0."
    )

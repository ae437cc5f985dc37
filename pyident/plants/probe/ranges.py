"""Where each input rests during a probe, and how far it is stepped."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident.fmi import values
from pyident.fmi.description import REAL_TYPES
from pyident.plants.plant import Plant

_SHARE = 0.1  # of an input's size, to either side


@dataclass(frozen=True)
class Range:
    """Steps go from `rest` to levels between `low` and `high`."""

    low: float
    rest: float
    high: float

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The input at levels from -1 to 1."""
        return np.interp(levels, [-1, 0, 1], [self.low, self.rest, self.high])


def input_range(
    plant: Plant, name: str, given: tuple[float, float] | None, held: Mapping[str, Any]
) -> Range:
    """The given range, around its middle; or else a tenth to either side of the start value."""
    variable = plant.writable(name)
    if variable.type not in REAL_TYPES:
        raise InputError(f"{name} is of type {variable.type}; only real inputs can be stepped.")
    rest = float(values.checked_value(variable, held.get(name, plant.port(name).start), plant.name))
    if given is not None:
        low, high = (float(values.checked_value(variable, end, plant.name)) for end in given)
        if name in held and not low < rest < high:
            raise InputError(f"{name} rests at {rest:g}, which is not inside {low:g}:{high:g}.")
        return Range(low, rest if name in held else (low + high) / 2, high)
    least = -math.inf if variable.low is None else variable.low
    most = math.inf if variable.high is None else variable.high
    span = most - least if most - least < math.inf else variable.nominal or 1 / _SHARE
    reach = _SHARE * min(abs(rest) or span, most - least)
    rest = min(max(rest, least + reach), most - reach)  # an input on a bound moves in from it
    return Range(max(rest - reach, least), rest, min(rest + reach, most))

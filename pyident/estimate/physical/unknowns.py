"""What is estimated: a user's free parameters, checked, and laid out as the solver's vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident.fmi import values as fmu_values
from pyident.fmi.description import REAL_TYPES
from pyident.models.parameters import recording_name
from pyident.plants.plant import Plant
from pyident.plants.trials import own_value

Bounds = tuple[float, float]
Free = Mapping[str, Any] | Sequence[str] | str

_OPEN_SPREAD = 3.0  # other starts lie within this factor of a value that has no bounds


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


@dataclass(frozen=True, eq=False)
class Unknowns:
    """θ holds every parameter, and then the `local` ones again for each further recording.

    A parameter whose bounds keep it positive is held as its logarithm. Rates and their products
    then cross decades in a few steps.
    """

    names: tuple[str, ...]
    own: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    local: tuple[str, ...]
    recordings: int

    @classmethod
    def of(
        cls, plant: Plant, bounds: Mapping[str, Bounds], local: Sequence[str], recordings: int
    ) -> "Unknowns":
        lower, upper = np.array(list(bounds.values())).T
        own = np.array([own_value(plant, name) for name in bounds])
        local = tuple(name for name in bounds if name in local)
        return cls(tuple(bounds), own, lower, upper, local, recordings)

    @cached_property
    def source(self) -> np.ndarray:
        """For each entry of θ, its place in `names`."""
        again = [self.names.index(name) for name in self.local]
        return np.array([*range(len(self.names)), *again * (self.recordings - 1)])

    @cached_property
    def places(self) -> np.ndarray:
        """For each recording and parameter, its place in θ."""
        places = np.tile(np.arange(len(self.names)), (self.recordings, 1))
        further = np.arange(len(self.names), len(self.source))
        places[np.repeat(np.arange(1, self.recordings), len(self.local)), self.source[further]] = (
            further
        )
        return places

    @property
    def labels(self) -> list[str]:
        further = range(1, self.recordings)
        return [*self.names, *(recording_name(n, r) for r in further for n in self.local)]

    @cached_property
    def logarithmic(self) -> np.ndarray:
        return self.lower[self.source] > 0

    @property
    def start(self) -> np.ndarray:
        return self.theta(self.own[self.source])

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.theta(self.lower[self.source]), self.theta(self.upper[self.source])

    def theta(self, natural: np.ndarray) -> np.ndarray:
        return np.log(natural, out=natural.copy(), where=self.logarithmic)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """θ in the parameters' own units. Rounding never takes it past a bound."""
        with np.errstate(over="ignore"):
            natural = np.exp(theta, out=theta.copy(), where=self.logarithmic)
        high = np.minimum(self.upper, np.finfo(float).max)
        return np.clip(natural, self.lower[self.source], high[self.source])

    def stretch(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of `natural`."""
        return np.where(self.logarithmic, self.natural(theta), 1.0)

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The parameters' values, with a row for each recording."""
        return self.natural(theta)[self.places]

    def other_starts(self, count: int, seed: int) -> list[np.ndarray]:
        """A Latin hypercube in the bounds. Every other point is drawn halfway to the own start."""
        rng, start = np.random.default_rng(seed), self.start
        low, high = self.box
        own = np.where(self.logarithmic, 1.0, self.own[self.source])
        near = np.sort([own / _OPEN_SPREAD, own * _OPEN_SPREAD], axis=0)
        near = np.where(self.logarithmic, start + np.log(np.abs(near) + 1e-300), near)
        low = np.where(np.isfinite(high - low), low, np.maximum(near[0], low))
        high = np.where(np.isfinite(high - self.box[0]), high, np.minimum(near[1], high))
        strata = rng.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
        points = low + (high - low) * (strata + rng.uniform(size=strata.shape)) / max(count, 1)
        points[::2] = (points[::2] + start) / 2
        return list(points)

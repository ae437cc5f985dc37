"""A user's input signals, matched to a plant's ports and checked."""

from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.data.dataset import Dataset, columns
from pyident.fmi import values
from pyident.fmi.worker.jobs import check_size
from pyident.plants.simulator import Simulator


def named_for(plant: Simulator, u: Any) -> Any:
    """A Dataset's only input drives a plant's only input, whatever its name."""
    is_single = isinstance(u, Dataset) and len(u.inputs) == len(plant.inputs) == 1
    if not is_single or u.inputs[0] in plant.variables:
        return u
    units = {plant.inputs[0]: u.units.get(u.inputs[0], "")}
    return u.replace(y=None).replace(inputs=plant.inputs, units=units)


def input_signals(
    plant: Simulator, u: Any, samples: int | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the ports that are driven, and their values as (N, ports)."""
    signals = _by_name(plant, u)
    lengths = {name: len(signal) for name, signal in signals.items() if np.ndim(signal)}
    count = _count(lengths, samples)
    check_size((count, len(signals)))
    filled = {name: s if name in lengths else [s] * count for name, s in signals.items()}
    names, vectors = columns(filled, None, "u")
    for name, vector in zip(names, vectors, strict=True):
        variable = plant.writable(name)
        for row in np.flatnonzero(~np.isfinite(vector))[:1]:
            raise InputError(
                f"The input {name} is {vector[row]} at sample {row}. A plant needs a number at "
                "every sample: fill the gap, or cut the record there."
            )
        for row in np.flatnonzero(values.unfit(variable, vector))[:1]:
            raise InputError(
                f"The input {name} is {vector[row]:g} at sample {row}, which its type, "
                f"{variable.type}, cannot hold."
            )
    return names, np.column_stack(vectors) if vectors else np.empty((count, 0))


def _count(lengths: dict[str, int], samples: int | None) -> int:
    if samples is not None:
        lengths = {**lengths, "the run": require.whole_number("samples", samples, 1)}
    if not lengths:
        raise InputError("There is no input signal to tell the length of the run; give samples.")
    first, count = next(iter(lengths.items()))
    for name, length in lengths.items():
        if length != count:
            raise InputError(
                f"{first} has {count} samples but {name} has {length}; give them equal length."
            )
    if not count:
        raise InputError(f"The input {first} has no samples.")
    return count


def _by_name(plant: Simulator, u: Any) -> dict[str, Any]:
    if u is None:
        return {}
    if isinstance(u, Dataset):
        for row in u.breaks[:1]:
            raise InputError(
                f"The input has a gap before sample {row}, and a plant cannot run across one. "
                "Run the stretches one by one, or bridge it with max_gap (--max-gap)."
            )
        names = u.inputs or [name for name in u.outputs if name in plant.inputs]
        u = {name: u[name] for name in names or u.outputs}
    if not hasattr(u, "keys") or getattr(u, "ndim", 2) != 2:
        if not plant.inputs:
            raise InputError(f"{plant.name} has no input; give samples in place of u.")
        vectors = columns(u, None, "u")[1]
        if len(vectors) != len(plant.inputs):
            raise InputError(
                f"u has {len(vectors)} column(s), but {plant.name} has the inputs "
                f"{listed(plant.inputs)}. Give them by name, as in {{{plant.inputs[0]!r}: u}}; "
                "the others then hold their start values."
            )
        return dict(zip(plant.inputs, vectors, strict=True))
    signals = {}
    for name in map(str, u.keys()):
        group = values.elements(plant.variables, name)
        if name in plant.variables or not group:
            signals[name] = u[name]
        else:
            names = [variable.name for variable in group]
            signals |= dict(zip(*columns(u[name], names, name), strict=True))
    return signals

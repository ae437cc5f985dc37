"""Checks of what a user passes: signals for a model's ports, and a block's options."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding, warn
from pyident._support.names import listed
from pyident.data import series
from pyident.data.dataset import Dataset, columns
from pyident.engine.system import Port
from pyident.export.linear import operating_input

# Sample times that are read off two logs of one source differ by their jitter.
_SAME_DT = 1e-3


class HasInputs(Protocol):
    @property
    def input_ports(self) -> Sequence[Port]: ...


class Sampled(Protocol):
    @property
    def dt(self) -> float: ...

    @property
    def inputs(self) -> Sequence[str]: ...

    @property
    def outputs(self) -> Sequence[str]: ...


def matched(model: Sampled, data: Any, outputs: bool = True) -> Dataset:
    """The data with the model's signals, in its order: by name, or else by position."""
    if not isinstance(data, Dataset):
        raise InputError(f"The data must be a pyident.Dataset, not {type(data).__name__}.")
    if not math.isclose(data.dt, model.dt, rel_tol=_SAME_DT):
        raise InputError(
            f"The data's sample time is {data.dt:g} s, but the model's is {model.dt:g} s. "
            "Give the data's true dt, or resample it."
        )
    ins = _chosen(model.inputs, data.inputs, data, "input")
    outs = _chosen(model.outputs, data.outputs, data, "output") if outputs else ()
    return data if (ins, outs) == (data.inputs, data.outputs) else data.select(ins, outs)


def _chosen(
    wanted: Sequence[str], given: Sequence[str], data: Dataset, role: str
) -> tuple[str, ...]:
    if all(name in data for name in wanted):
        return tuple(wanted)
    in_place = all(a == b or a not in data for a, b in zip(wanted, given, strict=False))
    if len(wanted) == len(given) and in_place:
        return tuple(given)
    raise InputError(
        f"The model's {role}s are {listed(wanted)}, but the data's are {listed(given) or 'none'}. "
        "Give the same names, or as many signals in the same order."
    )


def input_matrix(model: Sampled, u: Any) -> np.ndarray:
    """Finite inputs (N, nu), from a Dataset, a mapping by name or an array."""
    if isinstance(u, Dataset):
        matrix = matched(model, u, outputs=False).u_matrix
    else:
        if np.isscalar(u) or u is None:
            raise InputError(f"The input must be a signal over time, not {u!r}.")
        clock = next(map(series.clock_of, series.indexes(u)), None)
        if clock and clock.dt and not math.isclose(clock.dt, model.dt, rel_tol=0.01):
            text = f"The index has a sample every {clock.dt:g} s, but the model {model.dt:g} s."
            warn(Finding("index-ignored", f"{text} Each row is taken as one of the model's."))
        matrix = (
            np.column_stack(columns(u, model.inputs, "u")[1])
            if model.inputs
            else np.empty((len(u), 0))
        )
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The input {model.inputs[column]} has no value at row {row}. "
            "Fill it, or run the stretches on either side one by one."
        )
    return matrix


def input_level(model: HasInputs, u: Any) -> np.ndarray:
    return operating_input(model.input_ports, u)


def require_count(block: Any, option: str, least: int, most: int) -> None:
    """Check a frozen block's option, and keep it as a plain int."""
    count = require.whole_number(
        f"{option} of {block.keyword}", getattr(block, option), least, most
    )
    object.__setattr__(block, option, count)


def require_flag(block: Any, option: str) -> None:
    if not isinstance(value := getattr(block, option), bool):
        raise InputError(f"{option} of {block.keyword} must be true or false, not {value!r}.")

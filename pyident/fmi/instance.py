"""One running plant, an FMU or a twin: what starts it, how it is stepped, and how it fails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import hypot
from typing import Any, Self

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident.data.dataset import Dataset
from pyident.fmi.archive import Archive
from pyident.fmi.description import Variable

# No physical signal is this large, but a diverging solver gets here with status OK.
DIVERGED = 1e30


class SimulationError(RunError):
    """A run crashed, hung, or gave values that are no numbers. The next run starts afresh.

    `time` is the simulated time in seconds, or None if the run never started. `data` is the
    Dataset up to there, or None, and `log` is what the FMU wrote.
    """

    time: float | None = None
    data: Dataset | None = None
    log: str = ""
    record: np.ndarray | None = None  # the rows that the job had finished


@dataclass(frozen=True)
class Setup:
    archive: Archive
    name: str
    kind: str  # "cs" or "me"
    dt: float
    substeps: int  # communication steps in a sample
    tolerance: float | None
    values: dict[str, float | str]  # set before initialisation
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    first: list[float] | None  # the inputs during initialisation
    sizes: tuple[float, ...] = ()  # for model exchange: the states' nominal values, unless 0
    start_time: float | None = None  # in seconds; by default that of the FMU's experiment
    states: tuple[float, ...] | None = None  # where the continuous states start


@dataclass(frozen=True, eq=False)
class State:
    """A moment of one open instance, to which it can return.

    Attributes:
        x: The continuous states, in the order of `names`. Co-simulation does not show them.
    """

    x: np.ndarray | None
    names: tuple[str, ...]
    inner: Any = field(repr=False)
    owner: object = field(default=None, repr=False)
    held: list[float] | None = field(default=None, repr=False)


class Instance(ABC):
    """Its inputs, outputs and sample time are fixed when it is opened, and it runs only once.

    Where the plant `is_immediate`, `get` sees what was just `set`. Otherwise the
    order in each sample must be get, set, advance.

    Attributes:
        saves_state: Whether it has `get_state` and `set_state`.
        varies_step: Whether `advance` takes a share of the sample time.
    """

    saves_state = varies_step = False

    def __init__(
        self, name: str, outputs: Sequence[Variable], first: Sequence[float] | None = None
    ) -> None:
        self.name = name
        self._outputs = outputs
        self._identity = object()
        self._held = None if first is None else list(first)

    def set(self, values: Sequence[float]) -> None:
        """Hold these inputs from now on."""
        values = list(values)
        if values != self._held:
            self._write(values)
            self._held = values

    def get(self) -> list[float]:
        """The outputs now. Raises RunError if one is no number, or has diverged."""
        values = self._read()
        if not hypot(*values) < DIVERGED:
            for variable, value in zip(self._outputs, values, strict=True):
                if not abs(value) < DIVERGED:
                    fault = "is NaN" if value != value else f"has diverged to {value:g}"
                    raise RunError(f"{variable.name} of {self.name} {fault}.")
        return values

    def advance(self, share: float = 1.0) -> None:
        """Move on by one sample time, or by a share of it."""
        if share == 1:
            self._advance()
        elif self.varies_step and 0 < share < 1:
            self._advance_by(share)
        else:
            raise InputError(f"{self.name} cannot advance by {share!r} of its sample time.")

    def get_state(self) -> State:
        """This moment, with its time and its inputs, for `set_state`."""
        if not self.saves_state:
            raise InputError(
                f"{self.name} cannot save its state. Export it with that ability "
                "(canGetAndSetFMUstate). A model without events can also do it by model exchange."
            )
        return replace(self._save(), owner=self._identity, held=self._held)

    def set_state(self, state: State, x: Sequence[float] | None = None) -> None:
        """Return to a moment of this instance, any number of times. `x` replaces `state.x`."""
        if getattr(state, "owner", None) is not self._identity:
            raise InputError(f"That is no state of this instance of {self.name}; use get_state.")
        if x is not None:
            if state.x is None:
                raise InputError(f"{self.name} shows its states only in model exchange.")
            state = replace(state, x=checked_states(x, len(state.x), self.name))
        self._restore(state)
        self._held = state.held

    def close(self) -> None:  # noqa: B027
        """Give back whatever it holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _write(self, values: list[float]) -> None: ...

    @abstractmethod
    def _read(self) -> list[float]: ...

    @abstractmethod
    def _advance(self) -> None: ...

    def _advance_by(self, share: float) -> None:
        raise NotImplementedError

    def _save(self) -> State:
        raise NotImplementedError

    def _restore(self, state: State) -> None:
        raise NotImplementedError


def checked_states(x: Any, count: int, name: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        values = np.array(x, dtype=float)
        if values.shape == (count,) and np.isfinite(values).all():
            return values
    raise InputError(f"{name} needs {count} finite numbers as its states, not {x!r}.")

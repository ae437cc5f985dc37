"""One running plant, an FMU or a twin: what starts it, how it is stepped, and how it fails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot
from typing import Self

import numpy as np

from pyident._support.errors import RunError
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


class Instance(ABC):
    """Its inputs, outputs and sample time are fixed when it is opened, and it runs only once.

    Where the plant `is_immediate`, `get` sees what was just `set`. Otherwise the
    order in each sample must be get, set, advance.
    """

    def __init__(
        self, name: str, outputs: Sequence[Variable], first: Sequence[float] | None = None
    ) -> None:
        self.name = name
        self._outputs = outputs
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

    def advance(self) -> None:
        """Move on by one sample time."""
        self._advance()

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

"""One running plant, stepped a sample at a time. FMUs and twins both look like this."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import hypot
from typing import Self

from pyident._support.errors import RunError
from pyident.fmi.description import Variable

# No physical signal is this large, but a diverging solver gets here with status OK.
DIVERGED = 1e30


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

"""What the components that are built on a model share: the Kalman filter, MHE and MPC."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import HidesInternals, listed
from pyident.engine.system import Port

# No reading is this large, so it counts as missing, as NaN does.
NO_READING = 1e30


class Stepping(Protocol):
    """A component in motion, as a `Stepper` is. `evaluate` may come twice before `advance`."""

    u: np.ndarray
    y: np.ndarray

    def start(self) -> None: ...

    @property
    def evaluate(self) -> Callable[[], None]: ...

    def advance(self) -> None: ...


class ModelBased(HidesInternals, ABC):
    """Its settings never change, and hold no state: each run has a `stepper` of its own.

    Attributes:
        warnings: What was found about the model and the settings, before any run.
    """

    _internals = frozenset(("stepper", "review", "run_notes", "direct", "dynamics", "uncertainty"))

    dt: float
    input_ports: tuple[Port, ...]
    output_ports: tuple[Port, ...]
    warnings: list[Finding]
    # The inputs that the outputs need in the same tick.
    direct: tuple[str, ...]

    @abstractmethod
    def stepper(self, y: np.ndarray | None = None) -> Stepping:
        """A fresh run, which writes its outputs into `y`."""

    @abstractmethod
    def review(self, signals: Mapping[str, np.ndarray]) -> list[Finding]:
        """Warnings about a finished run, from its own ports at its own steps."""

    def run_notes(self, steppers: Sequence[Stepping]) -> list[Finding]:
        """Warnings that only the steppers of a finished run know of, one for each stretch."""
        return []

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self.input_ports)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self.output_ports)

    def step(self, t: float, inputs: Mapping[str, float | None]) -> dict[str, float]:
        """Take one step by hand, outside the master. None or NaN is a missing value."""
        if lacking := [name for name in self.inputs if name not in inputs]:
            raise InputError(
                f"There is no value for {listed(lacking)}. Give all of {listed(self.inputs)}, "
                "with NaN for one that is missing."
            )
        is_first = "_by_hand" not in vars(self)
        stepper = self._by_hand
        stepper.u[:] = np.array([inputs[name] for name in self.inputs], dtype=float)
        if is_first:
            stepper.start()
        stepper.evaluate()
        stepper.advance()
        return dict(zip(self.outputs, stepper.y.tolist(), strict=True))

    def reset(self) -> None:
        """Forget the steps taken by hand."""
        vars(self).pop("_by_hand", None)

    @cached_property
    def _by_hand(self) -> Stepping:
        return self.stepper()

    def _set_ports(self, inputs: Iterable[Port], outputs: Iterable[Port]) -> None:
        self.input_ports, self.output_ports = tuple(inputs), tuple(outputs)
        names = self.inputs + self.outputs
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"Two ports of this {type(self).__name__} would be called {name!r}. "
                    "Rename that signal of the model."
                )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_by_hand"}

    def __repr__(self) -> str:
        ports = f"{listed(self.inputs)} -> {listed(self.outputs)}"
        return f"<{type(self).__name__}: {ports}, dt={self.dt:g} s>"

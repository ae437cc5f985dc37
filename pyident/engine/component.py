"""The one protocol behind which controllers, online estimators and users' plug-ins sit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.engine.system import System


class Component(Protocol):
    """Anything with named ports that takes one step every `dt` seconds. It inherits nothing.

    It may also have `delayed`, the inputs that get the last tick's value; `initial`, what each
    output shows before the first step; and `units`, by port.
    """

    @property
    def inputs(self) -> Sequence[str]: ...

    @property
    def outputs(self) -> Sequence[str]: ...

    @property
    def dt(self) -> float: ...

    def step(self, t: float, inputs: Mapping[str, float]) -> Mapping[str, float]:
        """The outputs at time t, which hold until the next step."""


class Stepper:
    """A System in motion: fill `u`, `evaluate()`, read `y`, then `advance()`.

    CasADi reads and writes these arrays in place, so a step allocates nothing. `y` may be a
    contiguous view of the caller's own array.
    """

    def __init__(self, system: System, y: np.ndarray | None = None) -> None:
        self._system = system
        self.u = np.array([port.start for port in system.inputs], dtype=float)
        self.y = np.zeros(len(system.outputs)) if y is None else y
        self.x = np.zeros(system.function.numel_in(0))
        self._x_next = np.zeros_like(self.x)
        self._buffer, self.evaluate = system.function.buffer()
        for index, (given, taken) in enumerate([(self.x, self._x_next), (self.u, self.y)]):
            self._buffer.set_arg(index, given.data)
            self._buffer.set_res(index, taken.data)

    def start(self) -> None:
        """Take the state in which the system starts at the present `u`."""
        self.x[:] = self._system.start(self.u).full().ravel()

    def advance(self) -> None:
        self.x[:] = self._x_next


class StepComponent(ABC):
    """A component written once, as a step function, for the master and for export alike.

    A subclass has `dt` and builds its `system()` from settings that never change; a frozen
    dataclass suits. The state is no part of the settings, so a copy starts afresh.
    """

    dt: float

    @abstractmethod
    def system(self) -> System:
        """The step function, with its ports and its start."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self._built.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self._built.outputs)

    def step(self, t: float, inputs: Mapping[str, float]) -> dict[str, float]:
        """Take one step by hand, outside the master."""
        try:
            u = [inputs[name] for name in self.inputs]
        except KeyError as missing:
            needed = ", ".join(self.inputs)
            raise InputError(f"The input {missing} is missing; give all of: {needed}.") from None
        first = "_stepper" not in vars(self)
        stepper = self._stepper
        stepper.u[:] = u
        if first:
            stepper.start()
        stepper.evaluate()
        stepper.advance()
        return dict(zip(self.outputs, stepper.y.tolist(), strict=True))

    def review(self, signals: Mapping[str, np.ndarray]) -> list[Finding]:
        """Warnings about a finished run, from the record of this component's own ports."""
        return []

    def reset(self) -> None:
        """Forget the steps taken by hand."""
        vars(self).pop("_stepper", None)

    @cached_property
    def _built(self) -> System:
        return self.system()

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._built)

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key not in ("_built", "_stepper")
        }

"""An FMU's instance in this process: its start, and stepping by co-simulation."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from ctypes import byref, c_bool, c_double, c_int
from typing import Any

from pyident._support.errors import InputError, RunError
from pyident.fmi.calls import DISCARD, WARNING, Calls, Channel, Ended
from pyident.fmi.description import Variable
from pyident.fmi.instance import Instance, Setup
from pyident.fmi.library import free_library

_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3  # of fmi2StatusKind


class Native(Instance):
    """Always a fresh instance, since `reset` keeps old values in many FMUs."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.name, setup.outputs, setup.first)
        self._setup = setup
        self._description = setup.archive.description
        self._origin = self._description.start_time
        self._steps = 0  # time is counted in whole steps, so that no rounding builds up
        self._over = False
        library = free_library(setup.archive, setup.kind)
        self._calls = Calls(library, self._description, setup.kind, setup.name)
        try:
            self._initialise()
            self._begin()
        except BaseException:
            self._calls.broken("did not start.")
            raise

    def set(self, values: Sequence[float]) -> None:
        if not self._over:
            super().set(values)

    def advance(self) -> None:
        """An FMU that ends by itself exactly on a sample still gives that sample."""
        if self._over:
            raise self._calls.ended()
        try:
            self._advance()
        except Ended:
            self._over = True
            if abs(self._time_left()) > 1e-6 * self._setup.dt:
                raise

    def close(self) -> None:
        self._calls.free()

    @abstractmethod
    def _time_left(self) -> float:
        """From where the FMU has ended to the next sample."""

    def _begin(self) -> None:
        """Get ready for the first step."""

    def _read(self) -> list[float]:
        return self._reader.read()

    def _write(self, values: list[float]) -> None:
        if not math.hypot(*values) < math.inf:
            pairs = zip(self._setup.inputs, values, strict=True)
            faults = [f"{v.name} = {value}" for v, value in pairs if not math.isfinite(value)]
            raise RunError(f"{self.name} cannot take {', '.join(faults) or 'so large an input'}.")
        self._writer.write(values)

    def _initialise(self) -> None:
        setup, calls = self._setup, self._calls
        given = [self._description.variables[name] for name in setup.values]
        self._channel(given).write(list(setup.values.values()))
        self._writer = self._channel(list(setup.inputs))
        self._reader = Channel(calls, setup.outputs, "Get")
        calls.enter_initialisation(self._origin, setup.tolerance)
        if setup.first is not None:
            Native._write(self, setup.first)
        calls.call("ExitInitializationMode")
        driven = {variable.name for variable in setup.inputs}
        self._check_taken([v for v in given if v.causality == "parameter" and v.name not in driven])

    def _channel(self, variables: list[Variable]) -> Channel:
        channel = Channel(self._calls, variables, "Set")
        if any(variable.array for variable in variables):
            values: dict[tuple[int, int], Any] = {}
            for name, each in self._description.variables.items():
                if each.array and (name in self._setup.values or not each.alias):
                    values[each.reference, each.index] = self._setup.values.get(name, each.start)
            channel.fill(lambda variable, index: values[variable.reference, index] or 0.0)
        return channel

    def _check_taken(self, parameters: list[Variable]) -> None:
        """Some FMUs answer OK to a write, and then keep or recalculate their own value."""
        parameters = [variable for variable in parameters if variable.numeric]
        held = Channel(self._calls, parameters, "Get").read()
        for variable, value in zip(parameters, held, strict=True):
            wanted = float(self._setup.values[variable.name])
            if not math.isclose(value, wanted, rel_tol=1e-6, abs_tol=1e-37):
                raise InputError(
                    f"{variable.name} of {self.name} is read-only in effect: it was set to "
                    f"{wanted:g}, but the FMU made it {value:g}."
                )


class CoSimulation(Native):
    """The FMU integrates by itself."""

    def _begin(self) -> None:
        self._step = self._setup.dt / self._setup.substeps
        self._substeps = range(self._setup.substeps)
        self._time, self._reached, self._terminate = c_double(), c_double(), c_bool()
        arguments: list[Any] = [self._time, c_double(self._step), self._calls.boolean(True)]
        if self._calls.version == 3:
            # Event handling needed, terminate, early return, last successful time.
            arguments += map(byref, (c_bool(), self._terminate, c_bool()))
            arguments.append(byref(self._reached))
        self._do_step = self._calls.bound("DoStep", *arguments)

    def _advance(self) -> None:
        for _ in self._substeps:
            self._time.value = self._origin + self._steps * self._step
            status = self._do_step()
            if not 0 <= status <= WARNING or self._terminate:
                raise self._refusal(status)
            self._steps += 1

    def _refusal(self, status: int) -> RunError:
        """A discarded step is not tried again: the FMU would refuse it for ever."""
        if self._terminate or (status == DISCARD and self._asks_to_end()):
            return self._calls.ended()
        advice = " It discarded the step; try a shorter one with step." * (status == DISCARD)
        return self._calls.failure("DoStep", status, advice)

    def _asks_to_end(self) -> bool:
        ended = c_int()
        with suppress(InputError):  # it has no such functions
            self._calls.bound("GetBooleanStatus")(c_int(_TERMINATED), byref(ended))
            self._calls.bound("GetRealStatus")(c_int(_LAST_SUCCESSFUL_TIME), byref(self._reached))
        return bool(ended)

    def _time_left(self) -> float:
        samples = self._steps // self._setup.substeps + 1
        return self._origin + samples * self._setup.dt - self._reached.value

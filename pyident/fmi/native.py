"""An FMU's instance in this process: its start, and stepping by co-simulation."""

import math
import time
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from ctypes import byref, c_bool, c_double, c_int, c_void_p
from functools import partial
from typing import Any

from pyident._support.errors import InputError, RunError
from pyident.fmi.calls import DISCARD, PENDING, WARNING, Calls, Ended, VariableGroup
from pyident.fmi.description import Variable
from pyident.fmi.instance import Instance, Setup, State, checked_states
from pyident.fmi.library import free_library

_STEP_STATUS, _LAST_SUCCESSFUL_TIME, _TERMINATED = 0, 2, 3  # of fmi2StatusKind
_POLL_SECONDS = 1e-4


class SavedState:
    """The FMU's own copy of its state, which is given back once nobody holds it."""

    def __init__(self, calls: Calls) -> None:
        self._calls, self._handle = calls, c_void_p()
        self._noun = "FMUstate" if calls.version == 2 else "FMUState"
        calls.call(f"Get{self._noun}", byref(self._handle))

    def restore(self) -> None:
        self._calls.call(f"Set{self._noun}", self._handle)

    def __del__(self) -> None:
        if self._handle and self._calls.handle and self._calls.healthy:
            with suppress(InputError):  # it has no such function
                self._calls.bound(f"Free{self._noun}")(byref(self._handle))


class Native(Instance):
    """Always a fresh instance, since `reset` keeps old values in many FMUs.

    Its times are in the FMU's own unit.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.name, setup.outputs, setup.first)
        self._setup = setup
        self._description = setup.archive.description
        start = self._description.start_time if setup.start_time is None else setup.start_time
        self._origin, self._dt = (each / self._description.time_unit for each in (start, setup.dt))
        self._samples = 0.0  # time is counted in samples, so that no rounding builds up
        self.saves_state = self._description.interfaces[setup.kind].saves_state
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

    def advance(self, share: float = 1.0) -> None:
        """An FMU that ends by itself exactly on a sample still gives that sample."""
        if self._over:
            raise self._calls.ended()
        try:
            self._advance_by(share) if share == 1 else super().advance(share)
        except Ended:
            self._over = True
            if (
                abs(self._origin + self._samples * self._dt - self._time_reached())
                > 1e-6 * self._dt
            ):
                raise

    def close(self) -> None:
        self._calls.free()

    @abstractmethod
    def _time_reached(self) -> float:
        """Where the FMU has ended."""

    def _advance(self) -> None:
        self._advance_by(1.0)

    def _start_values(self) -> dict[str, float | str]:
        return self._setup.values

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
        values = self._start_values()
        given = [self._description.variables[name] for name in values]
        set_values = partial(self._channel(given).write, list(values.values()))
        self._writer = self._channel(list(setup.inputs))
        self._reader = VariableGroup(calls, setup.outputs, "Get")
        calls.enter_initialisation(self._origin, setup.tolerance, set_values)
        if setup.first is not None:
            Native._write(self, setup.first)
        calls.call("ExitInitializationMode")
        calls.silence_tracing(self._reader.read)
        driven = {variable.name for variable in setup.inputs}
        self._check_taken([v for v in given if v.causality == "parameter" and v.name not in driven])

    def _channel(self, variables: list[Variable]) -> VariableGroup:
        channel = VariableGroup(self._calls, variables, "Set")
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
        held = VariableGroup(self._calls, parameters, "Get").read()
        for variable, value in zip(parameters, held, strict=True):
            wanted = float(self._setup.values[variable.name])
            if not math.isclose(value, wanted, rel_tol=1e-6, abs_tol=1e-37):
                raise InputError(
                    f"{variable.name} of {self.name} is read-only in effect: it was set to "
                    f"{wanted:g}, but the FMU made it {value:g}."
                )


class CoSimulation(Native):
    """The FMU integrates by itself."""

    def _start_values(self) -> dict[str, float | str]:
        if self._setup.states is None:
            return self._setup.values
        names, variables = self._description.state_names, self._description.variables
        if not names or not all(variables[name].settable for name in names):
            raise InputError(
                f"The states of {self.name} take no start values in co-simulation. "
                "Use model exchange."
            )
        states = checked_states(self._setup.states, len(names), self.name).tolist()
        return self._setup.values | dict(zip(names, states, strict=True))

    def _begin(self) -> None:
        interface = self._description.interfaces["cs"]
        self.varies_step = interface.variable_step and not interface.internal_step
        self._time, self._step, self._reached = c_double(), c_double(), c_double()
        self._terminate, self._never_returns = c_bool(), self._calls.boolean(True)
        arguments: list[Any] = [self._time, self._step, self._never_returns]
        if self._calls.version == 3:
            # Event handling needed, terminate, early return, last successful time.
            arguments += map(byref, (c_bool(), self._terminate, c_bool()))
            arguments.append(byref(self._reached))
        self._do_step = self._calls.bound("DoStep", *arguments)
        self._share, self._substeps = 0.0, range(0)

    def _advance_by(self, share: float) -> None:
        if share != self._share:
            count = math.ceil(self._setup.substeps * share)
            self._share, self._step.value = share, self._dt * share / count
            self._substeps = range(count)
        start, step = self._origin + self._samples * self._dt, self._step.value
        self._samples += share
        for index in self._substeps:
            self._time.value = start + index * step
            status = self._do_step()
            if status or self._terminate:
                self._examine(status)

    def _save(self) -> State:
        self._never_returns.value = False
        return State(None, (), (SavedState(self._calls), self._samples))

    def _restore(self, state: State) -> None:
        saved, self._samples = state.inner
        saved.restore()
        self._over = self._terminate.value = False

    def _examine(self, status: int) -> None:
        """A discarded step is not tried again: the FMU would refuse it for ever."""
        outcome = c_int(status)
        while outcome.value == PENDING and self._calls.version == 2:
            self._calls.call("GetStatus", c_int(_STEP_STATUS), byref(outcome))
            time.sleep(_POLL_SECONDS * (outcome.value == PENDING))
        status = outcome.value
        if self._terminate or (status == DISCARD and self._asks_to_end()):
            raise self._calls.ended()
        if not 0 <= status <= WARNING:
            advice = " It discarded the step; try a shorter one with step." * (status == DISCARD)
            raise self._calls.failure("DoStep", status, advice)

    def _asks_to_end(self) -> bool:
        ended = c_int()
        with suppress(InputError):  # it has no such functions
            self._calls.bound("GetBooleanStatus")(c_int(_TERMINATED), byref(ended))
            self._calls.bound("GetRealStatus")(c_int(_LAST_SUCCESSFUL_TIME), byref(self._reached))
        return bool(ended)

    def _time_reached(self) -> float:
        return self._reached.value


class Exported(CoSimulation):
    """One of pyident's own. It shows the present sample, not the last, once an input is set."""

    def _begin(self) -> None:
        super()._begin()
        first = [self._description.variables[name] for name in self._description.named("input")[:1]]
        self._getter, self._setter = (
            VariableGroup(self._calls, first, verb) for verb in ("Get", "Set")
        )

    def _read(self) -> list[float]:
        self._setter.write(self._getter.read())
        return super()._read()

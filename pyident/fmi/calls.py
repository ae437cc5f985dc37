"""The FMI calls on one native instance, alike for FMI 2 and 3. Only a worker imports this."""

import ctypes
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from ctypes import byref, c_bool, c_double, c_int, c_size_t, c_uint, c_void_p
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from fmpy import calloc, fmi2, fmi3, free

from pyident._support.errors import InputError, RunError
from pyident.fmi.description import Description, Variable
from pyident.fmi.library import Library
from pyident.fmi.worker import serve

WARNING, DISCARD, ERROR, PENDING = 1, 2, 3, 5
_STATUS = {2: "Discard", 3: "Error", 4: "Fatal", 5: "Pending"}
_MOST_EVENT_ITERATIONS = 1000
_TROUBLE = re.compile("error|warn|fatal|discard", re.IGNORECASE)

# An FMI type's C type, and the ending of the functions that get and set it.
_TYPES: dict[int, dict[str, tuple[Any, str]]] = {
    2: {
        "Real": (c_double, "Real"),
        "Integer": (c_int, "Integer"),
        "Enumeration": (c_int, "Integer"),
        "Boolean": (c_int, "Boolean"),
        "String": (ctypes.c_char_p, "String"),
    },
    3: {
        "Float64": (c_double, "Float64"),
        "Float32": (ctypes.c_float, "Float32"),
        "Enumeration": (ctypes.c_int64, "Int64"),
        "Boolean": (c_bool, "Boolean"),
        "String": (ctypes.c_char_p, "String"),
        **{
            name: (getattr(ctypes, f"c_{name.lower()}"), name)
            for name in (f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64))
        },
    },
}


class NoInstance(RunError):
    """The FMU refused to make an instance."""


class Ended(RunError):
    """The FMU asked for the simulation to end."""


class Calls:
    """Makes an instance, and checks the status of each call on it."""

    def __init__(self, library: Library, description: Description, kind: str, name: str) -> None:
        self.library, self.version, self.name = library, description.version, name
        self.healthy = True
        _chatter.is_muted = True
        self.handle = c_void_p(self._instantiate(description.token.encode(), kind))
        library.instances += 1
        if not self.handle:
            serve.state.spent = True
            raise NoInstance(f"{name} refuses to make an instance. Does it need a licence or tool?")
        library.busy = True
        self._log(True, [name for name in description.log_categories if _TROUBLE.search(name)])
        _chatter.is_muted = False

    def silence_tracing(self, harmless_call: Callable[[], Any]) -> None:
        """Some FMUs cannot log their errors without logging every call, which is far too slow."""
        before = _chatter.count
        harmless_call()
        if _chatter.count > before:
            self._log(False, [])

    def _log(self, on: bool, categories: list[str]) -> None:
        """No categories means all. An FMU that refuses, or lacks the function, runs as well."""
        names = (ctypes.c_char_p * len(categories))(*map(str.encode, categories))
        with suppress(InputError):
            self.bound("SetDebugLogging")(self.boolean(on), c_size_t(len(names)), names)

    def bound(self, function: str, *arguments: Any) -> Callable[..., int]:
        """A call that is ready to be made, for loops. It returns the status unchecked."""
        return partial(self.library.function(function), self.handle, *arguments)

    def call(self, function: str, *arguments: Any) -> None:
        status = self.library.function(function)(self.handle, *arguments)
        if not 0 <= status <= WARNING:
            raise self.failure(function, status)

    def failure(self, function: str, status: int, advice: str = "") -> RunError:
        answer = _STATUS.get(status, f"the unknown status {status}")
        return self.broken(f"answered fmi{self.version}{function} with {answer}.{advice}")

    def broken(self, what: str) -> RunError:
        """An error after which neither the instance nor its process is trusted."""
        self.healthy = False
        serve.state.spent = True
        return RunError(f"{self.name} {what}")

    def boolean(self, value: bool = False) -> Any:
        return c_int(value) if self.version == 2 else c_bool(value)

    def enter_initialisation(
        self, start: float, tolerance: float | None, set_values: Callable[[], None]
    ) -> None:
        """The stop time stays undefined, since a sum of steps may overshoot any that we name.

        Values are set on both sides of SetupExperiment: some FMUs read them there, and others
        reset them.
        """
        set_values()
        experiment = [self.boolean(tolerance is not None), c_double(tolerance or 0.0)]
        experiment += [c_double(start), self.boolean(False), c_double(0.0)]
        if self.version == 2:
            self.call("SetupExperiment", *experiment)
            set_values()
        self.call("EnterInitializationMode", *(experiment if self.version == 3 else ()))

    def settle_event(self) -> float | None:
        """Iterate the discrete states to their fixed point; give the next time event, if any."""
        for _ in range(_MOST_EVENT_ITERATIONS):
            again, terminate, timed, next_time = self._update_discrete_states()
            if terminate:
                raise self.ended()
            if not again:
                return next_time if timed else None
        raise self.broken(f"has an event that is not over in {_MOST_EVENT_ITERATIONS} iterations.")

    def ended(self) -> Ended:
        return Ended(f"{self.name} ended the simulation by itself. Ask for a shorter run.")

    def free(self) -> None:
        if self.library.busy and self.handle:
            handle, self.handle = self.handle, c_void_p()
            if self.healthy:
                self.library.function("Terminate")(handle)
                self.library.function("FreeInstance")(handle)
                self.library.busy = False

    def _update_discrete_states(self) -> tuple[bool, bool, bool, float]:
        if self.version == 2:
            info = fmi2.fmi2EventInfo()
            self.call("NewDiscreteStates", byref(info))
            flags = info.newDiscreteStatesNeeded, info.terminateSimulation
            return *flags, info.nextEventTimeDefined, info.nextEventTime
        answers, next_time = [c_bool() for _ in range(5)], c_double()
        self.call("UpdateDiscreteStates", *map(byref, answers), byref(next_time))
        return answers[0].value, answers[1].value, answers[4].value, next_time.value

    def _instantiate(self, token: bytes, kind: str) -> int | None:
        resources = self.library.folder / "resources"
        name, no, logging = self.name.encode(), self.boolean(False), self.boolean(True)
        if self.version == 2:
            function = self.library.function("Instantiate", c_void_p)
            location = resources.as_uri().encode()
            arguments = [name, int(kind == "cs"), token, location, byref(_callbacks()), no, logging]
        else:
            ending = "CoSimulation" if kind == "cs" else "ModelExchange"
            function = self.library.function(f"Instantiate{ending}", c_void_p)
            arguments = [name, token, os.fsencode(f"{resources}{os.sep}"), no, logging]
            if kind == "cs":  # no event mode, no early return, no intermediate update
                no_update = fmi3.fmi3IntermediateUpdateCallback()
                arguments += [no, no, None, c_size_t(0), None, _LOGGER_3, no_update]
            else:
                arguments += [None, _LOGGER_3]
        return function(*arguments)


class VariableGroup:
    """Gets or sets a fixed list of variables: one call for each type, into buffers made once."""

    def __init__(self, calls: Calls, variables: Sequence[Variable], verb: str) -> None:
        self._calls, self._count = calls, len(variables)
        by_type: dict[str, dict[int, Variable]] = {}
        for position, variable in enumerate(variables):
            by_type.setdefault(variable.type, {})[position] = variable
        self._groups = [_Group(calls, members, verb) for members in by_type.values()]
        # Nearly always they are distinct doubles, and the buffer is then the list itself.
        plain = len(self._groups) == 1 and self._groups[0].plain
        self._plain = self._groups[0] if plain else None

    def read(self) -> list[float]:
        if self._plain:
            self._plain.transfer()
            return self._plain.buffer[:]
        values = [0.0] * self._count
        for group in self._groups:
            group.transfer()
            for position, slot in group.slots.items():
                values[position] = float(group.buffer[slot])
        return values

    def write(self, values: Sequence[Any]) -> None:
        if self._plain:
            self._plain.buffer[:] = values
            return self._plain.transfer()
        for group in self._groups:
            for position, slot in group.slots.items():
                group.buffer[slot] = group.convert(values[position])
            group.transfer()

    def fill(self, known: Callable[[Variable, int], Any]) -> None:
        """An array is always set whole, so give the elements that are not in the list."""
        for group in self._groups:
            for variable, offset in group.offsets.values():
                for index in range(variable.size if variable.array else 0):
                    group.buffer[offset + index] = group.convert(known(variable, index))


class _Group:
    """The variables of one type."""

    def __init__(self, calls: Calls, members: dict[int, Variable], verb: str) -> None:
        c_type, ending = _TYPES[calls.version][next(iter(members.values())).type]
        self.offsets: dict[int, tuple[Variable, int]] = {}
        size = 0
        for variable in members.values():
            if variable.reference not in self.offsets:
                self.offsets[variable.reference] = variable, size
                size += variable.size
        self.slots = {i: self.offsets[v.reference][1] + v.index for i, v in members.items()}
        self.buffer = (c_type * size)()
        self.plain = c_type is c_double and list(self.slots.values()) == list(range(size))
        conversions: dict[str, Any] = {"String": str.encode, "Boolean": _truth}
        self.convert = conversions.get(ending, _nearest if "Int" in ending else float)
        references = (c_uint * len(self.offsets))(*self.offsets)
        arguments = [references, c_size_t(len(references)), self.buffer, c_size_t(size)]
        self._calls, self._function = calls, verb + ending
        self._call = calls.bound(self._function, *arguments[: calls.version + 1])

    def transfer(self) -> None:
        status = self._call()
        if not 0 <= status <= WARNING:
            raise self._calls.failure(self._function, status)


def _truth(value: float) -> bool:
    return abs(value) >= 0.5


def _nearest(value: float) -> int:
    return round(value)


@dataclass
class _Chatter:
    """Messages that report no trouble. Until the categories are chosen, all are logged."""

    count: int = 0
    is_muted: bool = False


_chatter = _Chatter()


def _log(status: int, message: bytes | None) -> None:
    _chatter.count += not status
    if _chatter.is_muted and not status:
        return
    level = _STATUS.get(status, "Warning" if status == WARNING else "OK")
    os.write(2, b"[%s] %s\n" % (level.encode(), message or b""))


_LOGGER_2 = fmi2.fmi2CallbackLoggerTYPE(lambda _, __, status, ___, message: _log(status, message))
_LOGGER_3 = fmi3.fmi3LogMessageCallback(lambda _, status, __, message: _log(status, message))


@cache
def _callbacks() -> Any:
    """FMI 2's callbacks. Memory comes straight from C, with no trip through Python."""
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _LOGGER_2
    callbacks.allocateMemory = ctypes.cast(calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
    callbacks.freeMemory = ctypes.cast(free, fmi2.fmi2CallbackFreeMemoryTYPE)
    try:
        from fmpy.logging import addLoggerProxy  # fills in printf arguments, as ctypes cannot
    except OSError:
        return callbacks
    addLoggerProxy(byref(callbacks))
    return callbacks

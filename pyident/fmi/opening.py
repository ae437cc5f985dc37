"""Where an FMU's instance lives: in this worker if it can, and otherwise in one of its own."""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyident._support.errors import RunError
from pyident.fmi.instance import Instance, Setup, SimulationError, State
from pyident.fmi.library import copies
from pyident.fmi.worker import serve
from pyident.fmi.worker.jobs import TimeLimit
from pyident.fmi.worker.parent import Worker, take_worker

_hosted: list[Instance] = []  # in a worker that stands behind a Remote
_states: dict[int, State] = {}  # those of the hosted instance that its Remote still holds


def open_binary(setup: Setup, timeout: float | None) -> Instance:
    """Native code never runs in the user's own process."""
    if not serve.state.is_worker:
        return Remote(setup, timeout, take_worker())
    from pyident.fmi.calls import NoInstance

    used = any(library.instances for library in copies(setup.archive, setup.kind))
    if setup.archive.description.interfaces[setup.kind].once_per_process:
        serve.state.spent = True
        if used:
            return Remote(setup, timeout, Worker())
    try:
        return _open_here(setup)
    except NoInstance:
        if not used:
            raise
    return Remote(setup, timeout, Worker())  # it allows one instance, without saying so


def _open_here(setup: Setup) -> Instance:
    if setup.kind == "me":
        from pyident.fmi.exchange import ModelExchange

        return ModelExchange(setup)
    from pyident.fmi.native import CoSimulation, Exported

    return Exported(setup) if setup.archive.description.is_export else CoSimulation(setup)


@dataclass
class _Ticket:
    """Stands for a state that the worker keeps."""

    number: int


class Remote(Instance):
    """An instance in another process. Each call is a trip, and has the whole time limit."""

    def __init__(self, setup: Setup, timeout: float | None, worker: Worker) -> None:
        super().__init__(setup.name, setup.outputs, setup.first)
        self._timeout = timeout
        self._worker: Worker | None = worker
        self._tickets: weakref.WeakValueDictionary[int, _Ticket] = weakref.WeakValueDictionary()
        self._numbers = itertools.count()
        self.saves_state, self.varies_step = self._call(_host, setup)

    def close(self) -> None:
        if self._worker:
            self._call(_dismiss)
            self._worker.release()
            self._worker = None

    def _write(self, values: list[float]) -> None:
        self._call(_forward, "set", values)

    def _read(self) -> list[float]:
        return self._call(_forward, "get")

    def _advance(self) -> None:
        self._call(_forward, "advance")

    def _advance_by(self, share: float) -> None:
        self._call(_forward, "advance", share)

    def _save(self) -> State:
        ticket = _Ticket(next(self._numbers))
        x, names = self._call(_save, ticket.number, set(self._tickets))
        self._tickets[ticket.number] = ticket
        return State(x, names, ticket)

    def _restore(self, state: State) -> None:
        self._call(_restore, state.inner.number, state.x)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        worker = self._worker
        if worker is None:
            raise RunError(f"This instance of {self.name} has ended; open a new one.")
        try:
            return worker.call(partial(function, *arguments), TimeLimit(self._timeout).check)
        except BaseException as error:
            log, self._worker = worker.log(), None
            worker.stop()
            if not isinstance(error, RunError):
                raise
            failure = SimulationError(str(error))
            failure.log = getattr(error, "log", "") or log
            raise failure from None


def _host(setup: Setup) -> tuple[bool, bool]:
    _hosted.append(open_binary(setup, None))
    return _hosted[-1].saves_state, _hosted[-1].varies_step


def _save(number: int, still_held: set[int]) -> tuple[Any, tuple[str, ...]]:
    for each in _states.keys() - still_held:
        del _states[each]
    state = _states[number] = _hosted[-1].get_state()
    return state.x, state.names


def _restore(number: int, x: Any) -> None:
    _hosted[-1].set_state(_states[number], x)


def _forward(method: str, *arguments: Any) -> Any:
    return getattr(_hosted[-1], method)(*arguments)


def _dismiss() -> None:
    _states.clear()
    _hosted.pop().close()

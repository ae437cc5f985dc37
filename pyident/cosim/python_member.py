"""A user's own class as a member. It is copied, so that a run leaves the caller's as it was."""

import copy
import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.names import listed, unknown
from pyident.coupling.members import Member, PortBinding, Running
from pyident.data.dataset import as_names, sample_time


@dataclass(kw_only=True)
class PythonMember(Member):
    """A user's own class. `fetch` gives the object to run, which may be a copy."""

    fetch: Callable[[], Any]

    @classmethod
    def of(cls, name: str, component: Any, fetch: Callable[[], Any]) -> "PythonMember":
        try:
            dt = None if component.dt is None else sample_time(component.dt)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        inputs, outputs = (port_names(name, component, side) for side in ("inputs", "outputs"))
        initial = dict(getattr(component, "initial", None) or {})
        for port in initial.keys() - set(outputs):
            raise unknown("output", port, outputs, f"{name}, though its `initial` names it")
        units = getattr(component, "units", None)
        return cls(
            name=name,
            inputs=inputs,
            outputs=outputs,
            dt=dt,
            units=dict(units) if isinstance(units, Mapping) else {},
            initial=initial,
            fetch=fetch,
        )

    def open(self, binding: PortBinding) -> Running:
        take_step = self.fetch().step
        readers = list(zip(self.inputs, binding.readers, strict=True))
        y, outputs = binding.y.data, list(enumerate(self.outputs))

        def step(t: float) -> None:
            inputs = {name: read() for name, read in readers}
            try:
                given = take_step(t, inputs)
            except (Exception, SystemExit) as error:
                raise RunError(f"{self.name} raised {described(error)}") from error
            try:
                for index, name in outputs:
                    y[index] = given[name]
            except (LookupError, TypeError, ValueError):
                binding.y[:] = [self._checked(given, name) for name in self.outputs]

        return Running(step=step)

    def _checked(self, given: Any, port: str) -> float:
        if not isinstance(given, Mapping) or port not in given:
            found = f"only {listed(map(str, given))}" if isinstance(given, Mapping) else repr(given)
            raise InputError(
                f"{self.name}.step must return a dict with a number for each output "
                f"({listed(self.outputs)}), but gave {found if given != {} else 'an empty one'}."
            )
        try:
            return float(np.asarray(given[port]).item())
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name}.step gave {given[port]!r} for {port}, which is not one real number."
            ) from None


def port_names(name: str, component: Any, attribute: str) -> tuple[str, ...]:
    given = getattr(component, attribute, None) or ()
    try:
        names = as_names(given)
    except TypeError:
        names = (given,)  # type: ignore[assignment]
    if not all(isinstance(each, str) and each for each in names) or len(set(names)) < len(names):
        raise InputError(f"{name}.{attribute} must list distinct port names, not {given!r}.")
    return names


def described(error: BaseException) -> str:
    """An exception from a user's code, with the place: the first one outside this package."""
    machinery = {Path(__file__).parents[1], Path(importlib.__file__).parent}
    places = [(_file(frame), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [
        (file, line)
        for file, line in places
        if machinery.isdisjoint(Path(file).parents) and not file.startswith("<frozen")
    ]
    # Libraries that the user's code calls are rarely where the mistake is.
    own = [f" ({file}, line {line})" for file, line in places if file == places[0][0]]
    return f"{type(error).__name__}: {error}{own[-1] if own else ''}."


def _file(frame: FrameType) -> str:
    """Code that was copied to a worker has lost its file's name, but its module has not."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__") or name) if name == "<dynamic-code>" else name


def packed(name: str, component: Any, *, travels: bool) -> Callable[[], Any]:
    """A function that gives a copy; it can be pickled if the copy `travels` to a worker."""
    try:
        if not travels:
            duplicate = copy.deepcopy(component)
            return lambda: duplicate
        return partial(cloudpickle.loads, _pickled(component))
    except Exception as error:
        raise InputError(
            f"{name} cannot be copied ({error}). Open files and connections in its first step "
            "and not before, or pass isolate=False to run the object itself."
        ) from error


def _pickled(component: Any) -> bytes:
    """The user's own classes go by value: the worker may lack their file, or hold an old one."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with suppress(Exception), ExitStack() as undo:
        for module in _users_modules(type(component)):
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(component)
    return cloudpickle.dumps(component)  # its module holds something that only an import can make


def _users_modules(kind: type) -> list[ModuleType]:
    """The user's modules that define this class, and those beside them, which it may call."""
    homes = (_folder(sys.modules.get(cls.__module__)) for cls in kind.__mro__)
    own = {folder for folder in homes if folder and not _is_installed(Path(folder))}
    return [module for module in list(sys.modules.values()) if _folder(module) in own]


def _folder(module: Any) -> str | None:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return os.path.split(file)[0] if isinstance(file, str) and file.endswith(".py") else None


def _is_installed(folder: Path) -> bool:
    libraries = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(folder.parts)
    return in_packages or any(map(folder.is_relative_to, libraries))

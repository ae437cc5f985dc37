"""A scenario's own Python code: its plug-ins and its hook."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.cosim.python_member import described


@contextmanager
def importable(folder: Path) -> Iterator[None]:
    """Let the modules beside a scenario be imported, and forget them afterwards.

    The next scenario may have other modules of the same names, or these may have been edited.
    """
    before = set(sys.modules)
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(str(folder))]
        for name in set(sys.modules) - before:
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            package = name.partition(".")[0]
            if package not in before and (
                file.parent == folder or folder / package in file.parents
            ):
                del sys.modules[name]


def imported(reference: str, folder: Path) -> Any:
    """What "module:name" stands for. A module in the folder comes before an installed one."""
    module_name, _, name = reference.partition(":")
    module_name = module_name.removesuffix(".py")
    if not (name.isidentifier() and all(map(str.isidentifier, module_name.split(".")))):
        raise InputError(f'{reference!r} is not of the form "module:name".')
    try:
        module = _module(module_name, folder)
    except (Exception, SystemExit) as error:
        absent = getattr(error, "name", None) if isinstance(error, ModuleNotFoundError) else None
        if absent and f"{module_name}.".startswith(f"{absent}."):
            beside = sorted(path.stem for path in folder.glob("*.py"))
            raise unknown("module", module_name, beside, f"{folder}, or installed") from error
        raise InputError(f"Importing {module_name} raised {described(error)}") from error
    if not callable(getattr(module, name, None)):
        offered = [key for key, each in vars(module).items() if callable(each) and key[0] != "_"]
        raise unknown("class or function", name, offered, module_name)
    return getattr(module, name)


def _module(name: str, folder: Path) -> ModuleType:
    file = folder / f"{name}.py"
    if not file.is_file():
        return importlib.import_module(name)
    if getattr(importlib.util.find_spec(name), "origin", None) != str(file):
        name += "_of_the_scenario"  # its own name is taken by an installed module
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec
        sys.modules[name] = importlib.util.module_from_spec(spec)
        # From the source: cached byte code would miss an edit made within the same second.
        exec(compile(file.read_bytes(), file, "exec"), vars(sys.modules[name]))
    return sys.modules[name]


def _keywords(function: Callable[..., Any]) -> dict[str, bool]:
    """The names that a function takes, and whether each is required."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default is each.empty for each in parameters if each.kind in named}


def leading_arguments(function: Callable[..., Any], count: int) -> list[str]:
    return list(_keywords(function))[:count]


def check_keys(
    table: Mapping[str, Any],
    function: Callable[..., Any],
    *,
    supplied: Collection[str] = (),
    others: Collection[str] = (),
) -> None:
    """Refuse a table that does not suit a function's arguments.

    The caller gives the `supplied` arguments itself, and has taken `others` out of the table.
    """
    taken = {name: needed for name, needed in _keywords(function).items() if name not in supplied}
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    for key in table:
        if key in supplied or (key not in taken and not takes_any):
            raise unknown("key", key, [*taken, *others])
    if missing := [name for name, needed in taken.items() if needed and name not in table]:
        raise InputError(f"It needs {listed(missing)}.")

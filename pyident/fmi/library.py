"""An FMU's shared library, loaded once for each worker and never unloaded.

Some FMUs crash after a thousand loads, so instances come and go while the library stays. fmpy's
own loader would refuse a library with prefixed symbols, or with one unused function missing.
"""

import contextlib
import ctypes
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyident._support.errors import InputError
from pyident.fmi.archive import Archive, this_platform
from pyident.fmi.worker import windows

_loaded: dict[tuple[str, str | None], list["Library"]] = {}


class Library:
    """One unpacked and loaded copy of an FMU, which serves one instance at a time."""

    def __init__(self, archive: Archive, kind: str) -> None:
        self.label = archive.label
        self.version = archive.description.version
        self.busy = False
        self.instances = 0
        self.folder = Path(tempfile.mkdtemp(prefix="fmu-"))  # inside the worker's own folder
        archive.unpack(self.folder)
        self._identifier = archive.description.interfaces[kind].identifier
        self._dll = self._load(self.folder / str(archive.library(kind)))

    def function(self, name: str, returns: Any = ctypes.c_int) -> Callable[..., Any]:
        """An FMI function by its short name, such as DoStep. Only those that we call must exist."""
        symbol = f"fmi{self.version}{name}"
        for spelling in (symbol, f"{self._identifier}_{symbol}"):
            with contextlib.suppress(AttributeError):
                function = getattr(self._dll, spelling)
                function.restype = returns
                return windows.ending_on_crash(function) if os.name == "nt" else function
        raise InputError(f"The binary of {self.label} lacks the function {symbol}.")

    def _load(self, path: Path) -> Any:
        try:
            with contextlib.chdir(path.parent):  # where some libraries look for their companions
                return windows.load_library(path) if os.name == "nt" else ctypes.CDLL(str(path))
        except OSError as error:
            raise InputError(self._load_fault(path, str(error))) from None

    def _load_fault(self, path: Path, said: str) -> str:
        said = said.replace(f"{self.folder}{os.sep}", "")
        named = re.search(r"(\S+): cannot open shared object|Library not loaded: (\S+)", said)
        missing = (
            windows.missing_library(path)
            if os.name == "nt"
            else named and named[named.lastindex or 0]
        )
        if missing:
            search = {"win32": "PATH", "darwin": "DYLD_LIBRARY_PATH"}.get(sys.platform)
            return (
                f"{self.label} needs the system library {missing}, which cannot be found. "
                f"Install it, or add its folder to {search or 'LD_LIBRARY_PATH'}."
            )
        return (
            f"The binary of {self.label} does not load on {this_platform()}: {said.rstrip('.')}. "
            "Export the FMU for this system."
        )


def copies(archive: Archive, kind: str) -> list[Library]:
    """Those that this process has loaded."""
    return _loaded.setdefault((archive.sha256, archive.library(kind)), [])


def free_library(archive: Archive, kind: str) -> Library:
    """A copy with no living instance. Many FMUs keep state in globals without saying so."""
    loaded = copies(archive, kind)
    if all(library.busy for library in loaded):
        loaded.append(Library(archive, kind))
    return next(library for library in loaded if not library.busy)

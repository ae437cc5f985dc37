"""What Windows needs before an FMU's crash, children and files are contained as elsewhere."""

import ctypes
import os
import re
import struct
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_NO_ERROR_WINDOWS = 0x8003  # for SetErrorMode
_EXTENDED_LIMITS = 9
_KILL_ON_CLOSE, _BREAKAWAY_OK = 0x2000, 0x800
_BREAKAWAY_FROM_JOB, _NO_WINDOW, _NEW_PROCESS_GROUP = 0x1000000, 0x8000000, 0x200
_ALTERED_SEARCH_PATH = 0x8
_STDOUT, _INHERITED, _UNCLOSABLE = -11, 0x1, 0x2
_FILE_BYTES, _UNBUFFERED = 48, 4
_ACCESS_VIOLATION = 0xC0000005
_REMOVE_LATER = (
    "import os, shutil, sys, time\n"
    "for _ in range(100):\n"
    "    if os.path.exists(sys.argv[1]): time.sleep(0.1); shutil.rmtree(sys.argv[1], True)"
)

# The parent decides what Ctrl-C ends, and a worker opens no console window.
WORKER_FLAGS = _NEW_PROCESS_GROUP | _NO_WINDOW
EXCEPTIONS = {
    _ACCESS_VIOLATION: "access violation",
    0xC000001D: "illegal instruction",
    0xC0000094: "division by zero",
    0xC00000FD: "stack overflow",
    0xC0000374: "damaged heap",
    0xC0000409: "abort, or a stack overrun",
    0xE06D7363: "C++ exception",
}


def _kernel() -> Any:
    return vars(ctypes)["windll"].kernel32


def contain_this_process() -> None:
    """A crash opens no window, and all that this process starts ends with it."""
    kernel, pointer = _kernel(), ctypes.c_void_p
    kernel.SetErrorMode(_NO_ERROR_WINDOWS)
    kernel.CreateJobObjectW.restype = pointer
    job = pointer(kernel.CreateJobObjectW(None, None))  # open until the process ends
    limits = (ctypes.c_uint64 * 18)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION
    limits[2] = _KILL_ON_CLOSE | _BREAKAWAY_OK
    kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, pointer(-1))


def redirect_old_runtime() -> None:
    """Send the stdout of msvcrt.dll, which MinGW's FMUs use, to stderr, with no buffer.

    It and Python's runtime each close the handle that they share, so that is made impossible.
    """
    kernel, pointer = _kernel(), ctypes.c_void_p
    kernel.GetStdHandle.restype = pointer
    kernel.SetHandleInformation(
        pointer(kernel.GetStdHandle(_STDOUT)), _INHERITED | _UNCLOSABLE, _UNCLOSABLE
    )
    runtime = ctypes.CDLL("msvcrt")
    runtime._dup2(2, 1)
    runtime.__iob_func.restype = pointer
    for stream in (1, 2):
        runtime.setvbuf(pointer(runtime.__iob_func() + stream * _FILE_BYTES), None, _UNBUFFERED, 0)


def remove_after_exit(folder: str) -> None:
    """A loaded library cannot be deleted, so another process must do it once this one is gone."""
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command = [sys.executable, "-I", "-S", "-c", _REMOVE_LATER, folder]
    with suppress(OSError):
        flags = _BREAKAWAY_FROM_JOB | _NO_WINDOW
        subprocess.Popen(command, cwd=Path(folder).parent, creationflags=flags, **quiet)


def ending_on_crash(function: Callable[..., Any]) -> Callable[..., Any]:
    """ctypes turns a crash into OSError, and would go on with damaged memory."""

    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except OSError as error:
            os.write(2, f"{error}\n".encode())
            named = (code for code, words in EXCEPTIONS.items() if words in str(error))
            status = getattr(error, "winerror", None) or next(named, 1)
            _kernel().TerminateProcess(ctypes.c_void_p(-1), ctypes.c_uint(status))
            raise

    return call


def load_library(path: Path) -> Any:
    """Python does not look along PATH for a library's companions, but FMUs count on that."""
    try:
        return ctypes.CDLL(str(path))
    except FileNotFoundError:
        return ctypes.CDLL(str(path), winmode=_ALTERED_SEARCH_PATH)


def missing_library(path: Path) -> str | None:
    """Windows does not say which of the libraries that a DLL needs it could not find."""
    with suppress(struct.error, StopIteration, OSError):
        for name in imported_libraries(path.read_bytes()):
            beside = path.with_name(name)
            try:
                load_library(beside) if beside.exists() else ctypes.CDLL(name, winmode=0)
            except FileNotFoundError:
                return name
    return None


def imported_libraries(image: bytes) -> Iterator[str]:
    """The names in the import table of a 64-bit DLL."""

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(f"<{form}", image, at)[0])

    header = number("I", 0x3C)
    table = header + 24 + number("H", header + 20)
    sections = [
        struct.unpack_from("<4I", image, table + 40 * index + 8)
        for index in range(number("H", header + 6))
    ]

    def offset(address: int) -> int:
        found = (
            address - start + at for size, start, _, at in sections if 0 <= address - start < size
        )
        return next(found, len(image))

    entry = offset(number("I", header + 144))
    while address := number("I", entry + 12):
        if name := re.match(rb"[\w .+-]+(?=\0)", image[offset(address) :][:260]):
            yield name[0].decode()
        entry += 20

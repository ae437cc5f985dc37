"""Finding a C compiler, and running it."""

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike, atomic

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
INSTALL_CC = 'pip install "pyident-fmu[cc]"'

_FAULT = re.compile(r"\berror\b|undefined (reference|symbol)|cannot find", re.IGNORECASE)
_MOST_LINES = 3


class CompileError(InputError):
    """There is no C compiler, or it failed. The message holds the compiler's own words."""


def zig() -> list[str] | None:
    """The command of the `cc` extra's compiler, which also compiles for other platforms."""
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def c_compiler() -> list[str] | None:
    """The command that compiles C here, or None. PYIDENT_CC names one, or is `none`, or `zig`.

    Otherwise it is the first that exists of CC, cc, gcc, clang and the `cc` extra's compiler.
    """
    chosen = os.environ.get("PYIDENT_CC")
    if chosen == "zig":
        return zig()
    if chosen:
        return None if chosen == "none" else _words(chosen)
    for command in (_words(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]):
        found = shutil.which(command[0]) if command else None
        if found and _usable(Path(found)):
            return [found, *command[1:]]
    return zig()


def compile_library(
    sources: Sequence[PathLike],
    library: PathLike,
    *,
    flags: Sequence[str] = ("-O2",),
    compiler: Sequence[str] | None = None,
) -> Path:
    """Compile C files and link them, with libm, into one shared library, written atomically.

    `compiler` is a command that takes GCC's options; the default is `c_compiler()`. It runs in
    a scratch folder, so paths in `flags` must be absolute. Raises CompileError.
    """
    command = compiler or c_compiler()
    if not command:
        raise CompileError(f"There is no C compiler. Install one with: {INSTALL_CC}")
    files = [str(Path(source).resolve()) for source in sources]
    name = Path(library).name
    # Linkers leave other files beside their output, and record its name inside it.
    with tempfile.TemporaryDirectory(prefix="pyident-cc-") as folder:
        _run([*command, "-shared", "-fPIC", *flags, *files, "-o", name, "-lm"], folder)
        built = Path(folder, name)
        if not built.is_file():
            raise CompileError(f"The C compiler ({shlex.join(command)}) wrote no library.")
        with atomic(library) as scratch:
            shutil.copy(built, scratch)
    return Path(library)


def _run(command: list[str], folder: str) -> None:
    program = "zig cc" if "ziglang" in command else command[0]
    way_out = "PYIDENT_CC names another compiler, or is 'none' to do without."
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise CompileError(
            f"Cannot start the C compiler {program}: {error.strerror or error}. {way_out}"
        ) from error
    if done.returncode:
        lines = [line.strip() for line in done.stdout.splitlines() if line.strip()]
        faults = [line for line in lines if _FAULT.search(line)][:_MOST_LINES]
        said = "".join(f"\n  {line}" for line in faults or lines[-_MOST_LINES:])
        raise CompileError(
            f"The C compiler {program} failed with status {done.returncode}.{said}\n{way_out}"
        )


def _words(command: str) -> list[str]:
    """A command line's words. A program given by its path still runs from another folder."""
    if Path(command).is_file() and Path(command).name != command:
        words = [command]  # perhaps with spaces
    else:
        words = [word.strip('"') for word in shlex.split(command, posix=os.name != "nt")]
    if words and Path(words[0]).name != words[0]:
        words[0] = str(Path(words[0]).absolute())
    return words


def suits_windows(target: str, machine: str) -> bool:
    """Whether a compiler's libraries load here. One for MSVC, Cygwin or 32 bits gives none."""
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine.lower(), machine)
    return target.startswith(f"{processor}-") and target.endswith(("mingw32", "windows-gnu"))


@cache
def _target(program: Path) -> str:
    try:
        asked = [str(program), "-dumpmachine"]
        said = subprocess.run(asked, stdin=subprocess.DEVNULL, capture_output=True).stdout
    except OSError:
        return ""
    return said.decode(errors="replace").strip()


def _usable(program: Path) -> bool:
    if program.stem.lower() in ("cl", "clang-cl"):
        return False  # Microsoft's options are not GCC's
    if sys.platform == "win32":
        return suits_windows(_target(program), platform.machine())
    if sys.platform == "darwin" and program.parent == Path("/usr/bin"):
        # Without Apple's developer tools these are stubs that open an installer's window.
        return subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode == 0
    return True

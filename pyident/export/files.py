"""What an export wrote, and a step function as files that plain CasADi loads."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import casadi as ca

from pyident._support.files import PathLike, atomic


@dataclass(frozen=True)
class Export:
    """An export's file or folder, and what it holds. It can be used wherever a path can.

    `binaries` are an FMU's platforms, such as "x86_64-windows". `files` are all that was written.
    """

    path: Path
    files: tuple[Path, ...]
    binaries: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        held = f"binaries for {', '.join(self.binaries)}" if self.binaries else "no binaries"
        return f"<Export {self.path}: {held}>"


def start_file(path: PathLike) -> Path:
    """m.start.casadi for m.casadi. A CasADi file holds one function."""
    return Path(path).with_suffix(f".start{Path(path).suffix}")


def write_casadi(step: ca.Function, start: ca.Function, path: PathLike) -> Export:
    """Save the step, and beside it the function that gives its first state."""
    files = {Path(path): step, start_file(path): start}
    with ExitStack() as both:
        for file, function in files.items():
            # CasADi's own `save` writes the same text, but does not report a failed write.
            text = ca.StringSerializer()
            text.pack(function)
            both.enter_context(atomic(file)).write_text(text.encode(), encoding="ascii")
    return Export(Path(path), tuple(files))

"""What an export wrote."""

from dataclasses import dataclass
from pathlib import Path

from pyident._support.findings import Finding


@dataclass(frozen=True)
class Export:
    """An export's file or folder, and what it holds. It can be used wherever a path can.

    `binaries` are an FMU's platforms, such as "x86_64-windows". `files` are all that was written.
    """

    path: Path
    files: tuple[Path, ...]
    binaries: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        held = f"binaries for {', '.join(self.binaries)}" if self.binaries else "no binaries"
        return f"<Export {self.path}: {held}>"

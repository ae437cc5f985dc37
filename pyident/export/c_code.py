"""A system as one C99 file and its header."""

import math
import re
from contextlib import ExitStack
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike, atomic
from pyident.engine.system import System
from pyident.export.files import Export
from pyident.export.kernel import generate
from pyident.export.text import c_word, distinct, render


def write_c(system: System, folder: PathLike, *, name: str = "model") -> Export:
    """Write NAME.h and NAME.c into a folder, and leave whatever else it holds."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"{name!r} cannot start a C name. Use a letter, then letters, digits and underscores."
        )
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. The C export is two files, so name a folder.")
    files = {Path(folder, file): text for file, text in c_sources(system, name).items()}
    with ExitStack() as both:
        for path, text in files.items():
            both.enter_context(atomic(path)).write_text(text, encoding="utf-8", newline="\n")
    return Export(Path(folder), tuple(files))


def c_sources(system: System, name: str) -> dict[str, str]:
    """The text of NAME.h and NAME.c, by file name."""
    if not system.outputs:
        raise InputError("There is nothing to export: the model has no output.")
    for port in system.inputs:
        if not math.isfinite(port.start):
            raise InputError(f"The input {port.name!r} starts at {port.start}; it needs a number.")
    values = {
        "name": name,
        "NAME": name.upper(),
        "system": system,
        "states": system.function.numel_in(0),
        "kernel": generate(system, f"{name}_kernel"),
        "input_indices": distinct([port.name for port in system.inputs], _index),
        "output_indices": distinct([port.name for port in system.outputs], _index),
    }
    return {f"{name}.{ending}": render(f"model.{ending}", **values) for ending in ("h", "c")}


def _index(name: str) -> str:
    return c_word(name).upper() or "SIGNAL"

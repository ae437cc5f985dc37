"""Datasets and tables as CSV files that any program can open."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike, atomic, write_text

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_KIND, _VERSION = "pyident.columns", 2
_ROWS_AT_ONCE = 50_000


def write_csv(path: PathLike, columns: dict[str, np.ndarray], roles: dict[str, Any]) -> Path:
    """Write the time and the signals under their bare names, and their `roles` beside them."""
    time, *signals = columns.values()
    with atomic(path) as scratch:
        with scratch.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(map(as_text, columns))
            for first in range(0, len(time), _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                cells = [[f"{stamp:.15g}" for stamp in time[rows].tolist()]]
                cells += [list(map(repr, signal[rows].tolist())) for signal in signals]
                file.writelines(f"{','.join(row)}\n" for row in zip(*cells, strict=True))
        is_plain = roles.keys() <= {"time", "inputs", "outputs", "units"}  # all of version 1
        worth_keeping = roles["units"] or (roles["inputs"] and roles["outputs"]) or not is_plain
        regular = scratch != Path(path) and not Path(path).is_dir()
        if regular and (worth_keeping or _companion(path).exists()):
            content = {"kind": _KIND, "version": 1 if is_plain else _VERSION, **roles}
            write_text(_companion(path), json.dumps(content, indent=2) + "\n")
    return Path(path)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
    """Write any table. None and NaN become empty cells, and text never becomes a formula."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        for row in (header, *rows):
            table.writerow(as_text(c) if isinstance(c, str) else c if c == c else "" for c in row)
    return Path(path)


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows as it is, and does not run as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(FORMULA_STARTS) else name


def described(path: Path) -> dict[str, Any] | None:
    """The time column, roles and units that `write_csv` left beside this file, if any."""
    try:
        found = json.loads(_companion(path).read_text(encoding="utf-8"))
        if found["kind"] != _KIND:
            return None
        if found["version"] <= _VERSION:
            return {
                "time": str(found["time"]),
                "inputs": [str(name) for name in found["inputs"]],
                "outputs": [str(name) for name in found["outputs"]],
                "units": {name: str(unit) for name, unit in found["units"].items()},
                "linear": [str(name) for name in found.get("linear", ())],
                "setpoint": str(found.get("setpoint", "")),
                **{key: float(found[key]) for key in ("date", "max_gap") if key in found},
            }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(f"{_companion(path)} is from a newer pyident; upgrade, or delete that file.")


def _companion(path: PathLike) -> Path:
    return Path(f"{path}.columns")

"""The standard library's tables, which it keeps in external C, as arithmetic on symbols."""

import io
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pyident.modelica import values
from pyident.modelica.refusal import NoTwin, unsupported
from pyident.modelica.values import Value, choose

# In the order of the library's enumerations Smoothness and Extrapolation.
_LINEAR, _AKIMA, _CONSTANT, _FRITSCH_BUTLAND, _STEFFEN, _MODIFIED_AKIMA = range(1, 7)
_HOLD, _LAST_TWO, _PERIODIC, _NONE = range(1, 5)
_NO_NAME = "NoName"
# Every evaluation passes over the whole table, so the binary is faster with a longer one.
_MOST_POINTS = 1000
_C_FUNCTION = re.compile(r"\bModelicaStandardTables_Combi(?:TimeTable|Table1D|Table2D)_(\w+)\(")
_TEXT_TABLE = r"^\s*(?:double|float)\s+{}\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)"

TYPES = {
    f"Modelica.Blocks.Types.ExternalCombi{kind}": kind
    for kind in ("TimeTable", "Table1D", "Table2D")
}
Require = Callable[[Value], None]


class NotStored(NoTwin):
    """The flat text lacks a table that is on a file. A build adds it, by `stored_table`."""

    def __init__(self, file: str, table: str = "") -> None:
        super().__init__(f"the table {table} of {file} was not read when the model was built")
        self.file, self.table = file, table


def c_function(external: str) -> str | None:
    """Which of the tables' functions an external clause calls, such as "getValue"."""
    match = _C_FUNCTION.search(external)
    return match[1] if match else None


def plain_time_table(rows: Value, start: Value, shift: Value) -> list[Value]:
    """The arguments of the external time table that equals a Sources.TimeTable."""
    return [_NO_NAME, _NO_NAME, rows, start, [2], _LINEAR, _LAST_TWO, shift]


def stored_name(file: str, table: str) -> str:
    """The function under which a build keeps a file's table in the flat text."""
    return re.sub(r"[^\w.]", "_", f"table.{table}.in.{file}")


class LookupTable:
    """One external object, from its constructor's arguments.

    `stored(file, name)` gives a table that is on a file, and `require` takes an assertion.
    """

    def __init__(
        self,
        kind: str,
        arguments: list[Value],
        stored: Callable[[str, str], Value],
        require: Require,
    ) -> None:
        name, file, rows, *rest = arguments
        self.kind, self._require = kind, require
        self.rows = rows if name == _NO_NAME else stored(file, name)
        self.start = rest.pop(0) if kind == "TimeTable" else None
        self.columns = [] if kind == "Table2D" else rest.pop(0)
        self.smoothness, self.extrapolation, *rest = rest
        self.shift = rest[0] if kind == "TimeTable" else 0.0
        if kind == "Table2D":
            self.grids = [[row[0] for row in self.rows[1:]], self.rows[0][1:]]
        else:
            self.grids = [[row[0] for row in self.rows]]
        if np.prod([len(grid) for grid in self.grids]) > _MOST_POINTS:
            raise unsupported(f"a table of more than {_MOST_POINTS:,} points")
        if kind == "Table2D" and self.smoothness not in (_LINEAR, _CONSTANT):
            raise unsupported("a two-dimensional table with a continuous derivative")

    def call(self, function: str, *arguments: Value) -> Value:
        if function == "getValue":
            return self._value(*arguments)
        if not function.startswith(("minimum", "maximum")):
            raise unsupported(f"the tables' function `{function}`")
        ends = [grid[0 if function.startswith("minimum") else -1] for grid in self.grids]
        return ends if self.kind == "Table2D" else ends[0]

    def _value(self, first: Value, second: Value, *_: Value) -> Value:
        if self.kind == "Table2D":
            across = [self._curve(self.grids[1], row[1:], second) for row in self.rows[1:]]
            return self._curve(self.grids[0], across, first)
        place = self.columns[values.whole_number(first, "a table's column") - 1]
        column = [row[values.whole_number(place, "a table's column") - 1] for row in self.rows]
        value = self._curve(self.grids[0], column, second - self.shift)
        return value if self.start is None else choose(second < self.start, 0.0, value)

    def _curve(self, knots: list[Value], levels: list[Value], x: Value) -> Value:
        """The first level, plus the part of each rise that x has passed."""
        first, last, total = knots[0], knots[-1], levels[0]
        if len(knots) == 1:
            return total
        if self.extrapolation == _PERIODIC:
            x = x - ca.floor((x - first) / (last - first)) * (last - first)
        elif self.extrapolation == _NONE:
            self._require(values.both(x >= first, x <= last))
        widths = [b - a for a, b in pairwise(knots)]
        rises = [b - a for a, b in pairwise(levels)]
        # A time table jumps where it has two rows for one time.
        inverses = [choose(width > 0, values.divide(1.0, width), 0.0) for width in widths]
        chords = [rise * inverse for rise, inverse in zip(rises, inverses, strict=True)]
        is_curved = self.smoothness not in (_LINEAR, _CONSTANT) and len(knots) > 2
        slopes = _slopes(self.smoothness, widths, chords) if is_curved else chords
        for at, (left, right) in enumerate(pairwise(knots)):
            s = (x - left) * inverses[at]
            if self.smoothness == _CONSTANT:
                s = x >= right
            elif self.kind == "TimeTable":  # a sample is cut at comparisons of the time
                s = choose(x < right, choose(x < left, 0.0, s), 1.0)
            else:
                s = ca.fmin(ca.fmax(s, 0.0), 1.0)
            total = total + rises[at] * s
            if is_curved:
                bend = (1 - s) * (slopes[at] - chords[at]) - s * (slopes[at + 1] - chords[at])
                total = total + widths[at] * s * (1 - s) * bend
        if self.extrapolation == _LAST_TWO:
            total = total + slopes[0] * ca.fmin(x - first, 0) + slopes[-1] * ca.fmax(x - last, 0)
        return values.folded(total)


def _slopes(smoothness: int, widths: list[Value], chords: list[Value]) -> list[Value]:
    """A cubic Hermite spline's slope at each knot."""
    if smoothness in (_AKIMA, _MODIFIED_AKIMA):
        for _ in range(2):
            chords = [2 * chords[0] - chords[1], *chords, 2 * chords[-1] - chords[-2]]
        share = 0.5 * (smoothness == _MODIFIED_AKIMA)
        changes = [ca.fabs(b - a) + share * ca.fabs(b + a) for a, b in pairwise(chords)]
        # The tiny weight makes it the mean where both chords go straight on.
        weights = [change + values.TINY for change in changes]
        return [
            (weights[at + 2] * chords[at + 1] + weights[at] * chords[at + 2])
            / (weights[at + 2] + weights[at])
            for at in range(len(widths) + 1)
        ]
    inner = []
    for (v, w), (a, b) in zip(pairwise(widths), pairwise(chords), strict=True):
        if smoothness == _FRITSCH_BUTLAND:
            divisor = choose(a * b > 0, (v + 2 * w) * b + (2 * v + w) * a, 1.0)
            slope = 3 * (v + w) * a * b / divisor
        else:
            most = 2 * ca.fmin(ca.fabs(a), ca.fabs(b))
            slope = ca.fmax(ca.fmin((a * w + b * v) / (v + w), most), -most)
        inner.append(choose(a * b > 0, slope, 0.0))
    return [chords[0], *inner, chords[-1]]


def stored_table(file: str, table: str) -> str:
    """A function of flat Modelica that gives the table in this text or MATLAB file."""
    rows = _read(Path(file), table)[: _MOST_POINTS + 2]  # enough to be refused as too long
    name = stored_name(file, table)
    matrix = ", ".join(f"{{{', '.join(map(repr, row))}}}" for row in rows.tolist())
    return f"  function '{name}'\n    output Real[:, :] y = {{{matrix}}};\n  end '{name}';\n"


def _read(file: Path, table: str) -> Any:
    try:
        content = file.read_bytes()
        if file.suffix.lower() == ".mat":
            from scipy.io import loadmat

            return np.atleast_2d(loadmat(io.BytesIO(content))[table]).astype(float)
        text = re.sub(r"#[^\n]*", "", content.decode("utf-8-sig", errors="replace"))
        header = re.search(_TEXT_TABLE.format(re.escape(table)), text, re.MULTILINE)
        if header is None:
            raise KeyError(table)
        shape = int(header[1]), int(header[2])
        words = re.findall(r"[^\s,;]+", text[header.end() :])[: shape[0] * shape[1]]
        return np.array(words, dtype=float).reshape(shape)
    except Exception as error:  # SciPy's reader raises many kinds
        raise NoTwin(f"the table {table} cannot be read from {file.name} ({error!r})") from error

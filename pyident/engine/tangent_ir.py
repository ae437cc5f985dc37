"""The sensitivity recursion as LLVM's text, with one lane of a vector for each parameter.

A block of samples passes through two loops. The first runs the step, and notes its local slopes.
The second multiplies them into the sensitivities, eight parameters at a time. So the length of the
code hardly grows with the number of parameters.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import casadi as ca

from pyident.engine.llvm_ir import LANES, MINUS_ONE, NOTHING, ONE, VECTOR, Code, literal, padded
from pyident.engine.step import NEGLIGIBLE

_MOST_IN_A_BLOCK, _BLOCK_NUMBERS = 32, 2**15


@dataclass(frozen=True)
class Pattern:
    """Which local slopes a kernel gives, in the order of its last output.

    A slope's row counts through x_next, sent, wires and y. Its column counts through x, received,
    wires and the free parameters.
    """

    nx: int
    lines: int
    wires: int
    ny: int
    free: int
    slopes: list[tuple[int, int]]

    @cached_property
    def width(self) -> int:
        """Of a row [J | y] with its padding."""
        return padded(self.free + 1)


@dataclass
class _Row:
    """The terms of one row's derivative: (column, slope), and where its direct part is noted."""

    terms: list[tuple[int, int]] = field(default_factory=list)
    direct: int | None = None


class TangentLoop:
    """The text for a kernel (x, u, constants, received) -> (x_next, y, sent, slopes).

    `run` takes the samples from `first` to `end`. `work` holds four parts, each of whole vectors:
    the constants with the lines' lags and fills; x; the sensitivities of x and of the fills; and
    `scratch` zeros. The lines and their sensitivities go round in `rings` of `mask` + 1 places.
    Rows of [J | y] go to `out`; or, if `fold` is given, it adds their products to `out`.
    """

    def __init__(self, kernel: ca.Function, pattern: Pattern) -> None:
        self._kernel, self._pattern, self._code = kernel, pattern, Code()
        nx, lines, width = pattern.nx, pattern.lines, pattern.width
        self._inner = nx + lines + pattern.wires
        self._rows, self._places, self._noted = self._plan()
        self._block = max(2, min(_MOST_IN_A_BLOCK, _BLOCK_NUMBERS // self._noted))
        self.scratch = self._block * (self._noted + pattern.ny * width)
        used = kernel.numel_in(2) + 2 * lines
        sizes = [kernel.numel_in(2), lines, lines + padded(used) - used, padded(nx)]
        sizes += [nx * width, lines * width, self._block * self._noted]
        lags, self._fill, self._x, self._s, self._s_fill, self._notes, self._folded = (
            self._code.at("%work", place) for place in accumulate(sizes)
        )
        self._lags = [
            self._code.value(f"fptosi double {self._code.load(lags, j)} to i64")
            for j in range(lines)
        ]
        # Slopes that are the same at every sample: a number, or a place among the constants.
        self._steady: dict[int, str | int] = {}
        self.text = self._text()

    def _plan(self) -> tuple[dict[int, _Row], dict[int, int], int]:
        """The rows that move, each slope's place in a sample's notes, and their size."""
        pattern, inner = self._pattern, self._inner
        readers: dict[int, list[int]] = {}
        for row, column in pattern.slopes:
            readers.setdefault(min(column, inner), []).append(row)
        outputs = range(inner, inner + pattern.ny)
        direct = sorted({*readers.get(inner, []), *outputs})
        rows = {row: _Row(direct=i * pattern.width) for i, row in enumerate(direct)}
        places, size = {}, len(direct) * pattern.width
        for slope, (row, column) in enumerate(pattern.slopes):
            if column >= inner:
                places[slope] = direct.index(row) * pattern.width + column - inner
            else:
                rows.setdefault(row, _Row()).terms.append((column, slope))
                places[slope], size = size, size + 1
        return rows, places, padded(size)

    def _text(self) -> str:
        code, pattern = self._code, self._pattern
        folds = code.value("icmp ne ptr %fold, null")
        with code.loop("%first", "%end", self._block) as first:
            end = code.least(code.whole("add", first, self._block), "%end")
            self._values(first, end)
            out = code.at("%out", code.whole("sub", first, "%first"), pattern.ny * pattern.width)
            out = code.value(f"select i1 {folds}, ptr {self._folded}, ptr {out}")
            with code.loop(0, pattern.width, LANES) as lane:
                self._tangents(first, end, lane, code.at(out, lane))
            with code.when(folds):
                count = code.whole("mul", code.whole("sub", end, first), pattern.ny)
                code.value(f"call i32 %fold(i64 {count}, i64 {pattern.width}, ptr {out}, ptr %out)")
            self._flush()
        return code.function(
            "i64 %first, i64 %end, ptr %u, ptr %work, ptr %rings, i64 %mask, ptr %out, ptr %fold"
        )

    def _values(self, first: str, end: str) -> None:
        code, pattern = self._code, self._pattern
        x = [code.load(self._x, i) for i in range(pattern.nx)]
        with code.loop(first, end, carried=x) as k:
            u = code.at("%u", k, self._kernel.numel_in(1))
            notes = code.at(self._notes, code.whole("sub", k, first), self._noted)
            old, constants = list(x), dict[str, int]()
            received = [
                code.load(self._received(j, k, pattern.width, code.at(self._fill, j)))
                for j in range(pattern.lines)
            ]

            def read(argument: int, entry: int) -> str:
                if argument == 2:
                    constants[name := code.load("%work", entry)] = entry
                    return name
                return (
                    code.load(u, entry) if argument == 1 else (received if argument else old)[entry]
                )

            def write(result: int, entry: int, value: str) -> None:
                if result == 0:
                    x[entry] = value
                elif result == 1:
                    direct = self._rows[self._inner + entry].direct or 0
                    code.store(value, notes, direct + pattern.free)
                elif result == 2:
                    code.store(value, self._ring(entry, k), pattern.width)
                elif pattern.slopes[entry][1] < self._inner and (
                    value in constants or not value.startswith("%")
                ):
                    self._steady[entry] = constants.get(value, value)
                else:
                    code.store(value, notes, self._places[entry])

            code.inline(self._kernel, read, write)
        for i, value in enumerate(x):
            code.store(value, self._x, i)

    def _tangents(self, first: str, end: str, lane: str, out: str) -> None:
        code, pattern, width = self._code, self._pattern, self._pattern.width
        nx, carried = pattern.nx, pattern.nx + pattern.lines
        own, fills = code.at(self._s, lane), code.at(self._s_fill, lane)
        factors = {
            each: code.broadcast(code.load("%work", each) if isinstance(each, int) else each)
            for each in dict.fromkeys(self._steady.values())
            if each not in (ONE, MINUS_ONE)
        }
        s = [code.load(own, i * width, VECTOR) for i in range(nx)]
        with code.loop(first, end, carried=s, kind=VECTOR) as k:
            sample = code.whole("sub", k, first)
            notes = code.at(self._notes, sample, self._noted)
            known = list(s)
            for j in range(pattern.lines):
                place = self._received(j, k, lane, code.at(fills, j * width))
                known.append(code.load(place, 0, VECTOR))
            lanes = code.at(notes, lane)

            def derivative(index: int) -> str:
                row = self._rows.get(index, _Row())
                total = None if row.direct is None else code.load(lanes, row.direct, VECTOR)
                for column, slope in row.terms:
                    term, steady = known[column], self._steady.get(slope)
                    if steady not in (ONE, MINUS_ONE):
                        varies = steady is None
                        number = code.load(notes, self._places[slope]) if varies else ""
                        factor = code.broadcast(number) if steady is None else factors[steady]
                        term = code.value(f"fmul {VECTOR} {factor}, {term}")
                    if total or steady == MINUS_ONE:
                        operation = "fsub" if steady == MINUS_ONE else "fadd"
                        term = code.value(f"{operation} {VECTOR} {total or NOTHING}, {term}")
                    total = term
                return total or NOTHING

            for wire in range(carried, self._inner):
                known.append(derivative(wire))
            s[:] = map(derivative, range(nx))
            for j in range(pattern.lines):
                code.store(derivative(nx + j), self._ring(j, k), lane, VECTOR)
            rows = code.at(out, sample, pattern.ny * width)
            for i in range(pattern.ny):
                code.store(derivative(self._inner + i), rows, i * width, VECTOR)
        for i, value in enumerate(s):
            code.store(value, own, i * width, VECTOR)

    def _flush(self) -> None:
        code, nx = self._code, self._pattern.nx
        if not nx:
            return
        with code.loop(0, padded(nx) + nx * self._pattern.width, LANES) as i:
            value = code.load(self._x, i, VECTOR)
            size = code.value(f"call {VECTOR} @llvm.fabs.v8f64({VECTOR} {value})")
            small = code.value(f"fcmp olt {VECTOR} {size}, {code.broadcast(literal(NEGLIGIBLE))}")
            kept = code.value(f"select <8 x i1> {small}, {VECTOR} {NOTHING}, {VECTOR} {value}")
            code.store(kept, self._x, i, VECTOR)

    def _ring(self, line: int, sample: str) -> str:
        """Where a line holds one sample's sensitivities, and after them its value."""
        code, size = self._code, self._pattern.width + LANES
        place = code.at("%rings", code.whole("and", sample, "%mask"), self._pattern.lines * size)
        return code.at(place, line * size)

    def _received(self, line: int, k: str, entry: int | str, fill: str) -> str:
        code = self._code
        sent = code.whole("sub", k, self._lags[line])
        early, held = code.whole("icmp slt", sent, 0), code.at(self._ring(line, sent), entry)
        return code.value(f"select i1 {early}, ptr {fill}, ptr {held}")


def fold_ir(tile: int) -> str:
    """Adds AᵀA to the upper part of a matrix, `tile` rows and eight columns at a time."""
    code = Code()
    with (
        code.loop(0, "%width", tile) as i,
        code.loop(code.whole("and", i, -LANES), "%width", LANES) as j,
    ):
        sums = [NOTHING] * tile
        with code.loop(0, "%count", carried=sums, kind=VECTOR) as k:
            row = code.at("%rows", k, "%width")
            left, right = code.at(row, i), code.load(row, j, VECTOR)
            for n, total in enumerate(sums):
                factors = code.broadcast(code.load(left, n)), right, total
                operands = ", ".join(f"{VECTOR} {each}" for each in factors)
                sums[n] = code.value(f"call {VECTOR} @llvm.fmuladd.v8f64({operands})")
        for n, total in enumerate(sums):
            row = code.at("%gram", code.whole("add", i, n), "%width")
            before = code.load(row, j, VECTOR)
            code.store(code.value(f"fadd {VECTOR} {before}, {total}"), row, j, VECTOR)
    return code.function("i64 %count, i64 %width, ptr %rows, ptr %gram")

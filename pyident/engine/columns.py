"""One linear filter, which may vary in time, over many columns at once."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from pyident.engine import jit
from pyident.engine.llvm_ir import LANES, VECTOR, Code, padded
from pyident.engine.run import CHUNK, State, forced, run
from pyident.engine.step import NEGLIGIBLE, Step

_ARGUMENTS = (jit.COUNT, jit.COUNT, *[jit.POINTER] * 7)
# So little work is not worth loading LLVM for.
_FEW = 50_000
_LINEAR = {
    ca.OP_ADD: "fadd {0} {1}, {2}",
    ca.OP_SUB: "fsub {0} {1}, {2}",
    ca.OP_MUL: "fmul {0} {1}, {2}",
    ca.OP_DIV: "fdiv {0} {1}, {2}",
    ca.OP_NEG: "fneg {0} {1}",
    ca.OP_TWICE: "fadd {0} {1}, {1}",
}


class ColumnFilter:
    """Of a step without delay lines, whose last input and last output are one column's values.

    Its first `own` states belong to the column, and it is linear in those and in that input. All
    else is the same for every column, and is worked out once. Compiled or not, it gives one result.
    """

    def __init__(self, step: Step, own: int) -> None:
        self._step, self._own = step, own

    def __call__(
        self, p: np.ndarray, shared: np.ndarray, columns: np.ndarray, x: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The other outputs, the filtered columns, and the states at the end, in columns.

        `shared` holds the other inputs. The run begins at 0, or where an earlier one ended, at `x`.
        """
        step, own, (count, used) = self._step, self._own, columns.shape
        worthwhile = jit.loaded() or columns.size * step.nx > _FEW
        if not (worthwhile and used) or forced() is False or not jit.available():
            return self._one_by_one(p, shared, columns, x)
        p = np.ascontiguousarray(p, dtype=float).reshape(step.function.numel_in(2))
        shared = np.ascontiguousarray(shared, dtype=float).reshape(count, step.nu - 1)
        width, others, out = padded(used), np.empty((count, step.ny - 1)), np.empty((count, used))
        states = np.zeros((step.nx, width))
        if x is not None:
            states[:, :used] = x
        common = states[own:, 0].copy()
        # Columns that fill no whole vectors pass through a buffer that does.
        staged = width > used or not (columns.flags.c_contiguous and columns.dtype == float)
        buffer = np.zeros((min(count, CHUNK) * staged, width))
        for first in range(0, count, CHUNK):
            rows = slice(first, first + CHUNK)
            given, found = columns[rows], out[rows]
            if staged:
                buffer[: len(given), :used] = given
                given = found = buffer[: len(given)]
            arrays = p, shared[rows], given, states, common, others[rows], found
            repeats = (count - first) / CHUNK
            self._program.run(given.size, repeats, len(given), width, *map(jit.address, arrays))
            if staged:
                out[rows] = found[:, :used]
            states[np.abs(states) < NEGLIGIBLE] = common[np.abs(common) < NEGLIGIBLE] = 0.0
        states[own:] = common[:, None]
        return others, out, states[:, :used]

    def _one_by_one(
        self, p: np.ndarray, shared: np.ndarray, columns: np.ndarray, x: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.zeros((self._step.nx, columns.shape[1])) if x is None else x.copy()
        out, y = np.empty(columns.shape), np.zeros((len(columns), self._step.ny))
        for i, column in enumerate(columns.T):
            y = run(self._step, p, np.column_stack([shared, column]), state := State(x[:, i], []))
            out[:, i], x[:, i] = y[:, -1], state.x
        return y[:, :-1], out, x

    @cached_property
    def _program(self) -> jit.Program:
        return jit.Program(_loop_ir(self._step, self._own), _ARGUMENTS)


class _Code(Code):
    """Puts off each operation on a column's values, for the loop over the columns."""

    def __init__(self) -> None:
        super().__init__()
        self.later: dict[str, tuple[int, Sequence[str]]] = {}

    def _operation(self, kind: int, operands: Sequence[str]) -> str:
        if not any(each.startswith("column") for each in operands):
            return super()._operation(kind, operands)
        self.later[name := f"column{len(self.later)}"] = kind, operands
        return name


def _loop_ir(step: Step, own: int) -> str:
    code, last_in, last_out = _Code(), step.nu - 1, step.ny - 1
    common = [code.load("%common", i) for i in range(step.nx - own)]
    with code.loop(0, "%count", carried=common) as k:
        x, results = [*(f"column.x{i}" for i in range(own)), *common], {}
        shared, others = code.at("%shared", k, last_in), code.at("%others", k, last_out)

        def read(argument: int, entry: int) -> str:
            if argument == 1:
                return "column.u" if entry == last_in else code.load(shared, entry)
            return code.load("%p", entry) if argument else x[entry]

        def write(result: int, entry: int, value: str) -> None:
            if entry == last_out if result else entry < own:
                results[own if result else entry] = value
            elif result:
                code.store(value, others, entry)
            else:
                common[entry - own] = value

        code.inline(step.function, read, write)
        operands = [*(each for _, pair in code.later.values() for each in pair), *results.values()]
        wide = {e: code.broadcast(e) for e in dict.fromkeys(operands) if not e.startswith("column")}
        given, out = code.at("%columns", k, "%width"), code.at("%out", k, "%width")
        rows = [*(code.at("%states", i, "%width") for i in range(own)), out]
        with code.loop(0, "%width", LANES) as lane:
            wide["column.u"] = code.load(given, lane, VECTOR)
            wide |= {x[i]: code.load(rows[i], lane, VECTOR) for i in range(own)}
            for name, (kind, pair) in code.later.items():
                wide[name] = code.value(_LINEAR[kind].format(VECTOR, *map(wide.get, pair)))
            for row, value in results.items():
                code.store(wide[value], rows[row], lane, VECTOR)
    for i, value in enumerate(common):
        code.store(value, "%common", i)
    arrays = ("p", "shared", "columns", "states", "common", "others", "out")
    pointers = ", ".join(f"ptr %{each}" for each in arrays)
    return code.function(f"i64 %count, i64 %width, {pointers}")

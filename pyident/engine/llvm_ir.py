"""CasADi's scalar instructions as LLVM's, one for one, so that both give the same bits."""

import ctypes
import struct
import sys
from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca

ZERO, ONE = "0.0", "1.0"

_ARITHMETIC = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
    ca.OP_SQRT: "call double @llvm.sqrt.f64(double {0})",
    ca.OP_FABS: "call double @llvm.fabs.f64(double {0})",
    ca.OP_FLOOR: "call double @llvm.floor.f64(double {0})",
    ca.OP_CEIL: "call double @llvm.ceil.f64(double {0})",
    ca.OP_COPYSIGN: "call double @llvm.copysign.f64(double {0}, double {1})",
}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_C_FUNCTIONS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        *("exp", "expm1", "log", "log1p", "pow", "hypot", "erf", "fmod", "remainder"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
} | {ca.OP_CONSTPOW: "pow"}

DECLARATIONS = """
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.floor.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.copysign.f64(double, double)
"""


class Untranslatable(Exception):
    """The function holds an operation that has no translation."""


class Code:
    """The lines of one LLVM function, in the making."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def value(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def at(self, base: str, index: int | str, kind: str = "double") -> str:
        """The address of base[index]."""
        return self.value(f"getelementptr {kind}, ptr {base}, i64 {index}") if index else base

    def load(self, base: str, index: int | str = 0, kind: str = "double") -> str:
        """What begins at base[index], where every entry has 8 bytes."""
        return self.value(f"load {kind}, ptr {self.at(base, index)}, align 8")

    def store(self, value: str, base: str, index: int | str = 0, kind: str = "double") -> None:
        address = self.at(base, index)
        self.lines.append(f"store {kind} {value}, ptr {address}, align 8")

    def select(self, condition: str, yes: str, no: str) -> str:
        return self.value(f"select i1 {condition}, double {yes}, double {no}")

    def compare(self, how: str, a: str, b: str = ZERO) -> str:
        return self.value(f"fcmp {how} double {a}, {b}")

    def inline(
        self,
        function: ca.Function,
        read: Callable[[int, int], str],
        write: Callable[[int, int, str], None],
    ) -> None:
        """Add an SX function's work. `read` and `write` take an argument's and an entry's index."""
        work: dict[int, str] = {}
        kind_of, inputs_of = function.instruction_id, function.instruction_input
        outputs_of = function.instruction_output
        for k in range(function.n_instructions()):
            kind, target = kind_of(k), outputs_of(k)
            if kind == ca.OP_CONST:
                work[target[0]] = literal(function.instruction_constant(k))
            elif kind == ca.OP_INPUT:
                work[target[0]] = read(*inputs_of(k))
            elif kind == ca.OP_OUTPUT:
                write(target[0], target[1], work[inputs_of(k)[0]])
            elif kind == ca.OP_CALL:
                raise Untranslatable("a call")
            else:
                work[target[0]] = self._operation(kind, [work[i] for i in inputs_of(k)])

    def _operation(self, kind: int, operands: Sequence[str]) -> str:
        """As in C: NaN counts as true, and fmin and fmax pass over it."""
        if kind in _ARITHMETIC:
            return self.value(_ARITHMETIC[kind].format(*operands))
        a, b = operands[0], operands[-1]
        if kind in _C_FUNCTIONS:
            arguments = ", ".join(f"double {each}" for each in operands)
            address = _address(_C_FUNCTIONS[kind])
            return self.value(f"call double inttoptr (i64 {address} to ptr)({arguments})")
        if kind in _COMPARISONS:
            return self.select(self.compare(_COMPARISONS[kind], a, b), ONE, ZERO)
        if kind == ca.OP_IF_ELSE_ZERO:
            return self.select(self.compare("une", a), b, ZERO)
        if kind in (ca.OP_FMIN, ca.OP_FMAX):
            chosen = self.select(self.compare("olt" if kind == ca.OP_FMIN else "ogt", a, b), a, b)
            return self.select(self.compare("uno", b, b), a, chosen)
        if kind == ca.OP_SIGN:
            not_negative = self.select(self.compare("ogt", a), ONE, a)
            return self.select(self.compare("olt", a), "-1.0", not_negative)
        if kind == ca.OP_NOT:
            return self.select(self.compare("oeq", a), ONE, ZERO)
        if kind in (ca.OP_AND, ca.OP_OR):
            second = self.select(self.compare("une", b), ONE, ZERO)
            yes, no = (second, ZERO) if kind == ca.OP_AND else (ONE, second)
            return self.select(self.compare("une", a), yes, no)
        raise Untranslatable(f"operation {kind}")


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


@cache
def _address(name: str) -> int:
    """Where the C library has a function. LLVM would end the process on a name that it missed."""
    try:
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        return ctypes.cast(library[name], ctypes.c_void_p).value or 0
    except (OSError, AttributeError) as error:
        raise Untranslatable(name) from error


def loop_ir(kernel: ca.Function) -> str:
    """A loop over a kernel (x, u, constants, *received) -> (x_next, y, *sent).

    Its arguments are those of the loop in C, and `count` is at least 1.
    """
    code = Code()
    lines = range(kernel.n_in() - 3)
    sent = [code.at("%lines", code.value(f"mul i64 %stride, {j}")) for j in lines]
    sent = [code.at(line, "%now") for line in sent]
    lags = [code.load("%lags", j, "i64") for j in lines]
    received = [code.at(sent[j], code.value(f"sub i64 0, {lags[j]}")) for j in lines]
    code.lines += ["br label %sample", "sample:", "%k = phi i64 [0, %entry], [%next, %sample]"]
    u = code.at("%u", code.value(f"mul i64 %k, {kernel.numel_in(1)}"))
    y = code.at("%y", code.value(f"mul i64 %k, {kernel.numel_out(1)}"))
    # The state is updated in place, so a value that comes before the old one is read must wait.
    x_next: dict[int, str] = {}
    x: dict[int, str] = {}

    def read(argument: int, entry: int) -> str:
        if argument == 0:
            x[entry] = code.load("%x", entry)
            if entry in x_next:
                code.store(x_next.pop(entry), "%x", entry)
            return x[entry]
        if argument < 3:
            return code.load(u if argument == 1 else "%constants", entry)
        return code.load(received[argument - 3], "%k")

    def write(result: int, entry: int, value: str) -> None:
        if result == 0 and entry in x:
            code.store(value, "%x", entry)
        elif result == 0:
            x_next[entry] = value
        elif result == 1:
            code.store(value, y, entry)
        else:
            code.store(value, sent[result - 2], "%k")

    code.inline(kernel, read, write)
    for entry, value in x_next.items():
        code.store(value, "%x", entry)
    body = "\n".join(code.lines)
    return f"""{DECLARATIONS}
define i32 @run(i64 %count, ptr noalias %x, ptr noalias %u, ptr noalias %constants, ptr noalias %y,
                ptr noalias %lines, i64 %stride, i64 %now, ptr noalias %lags) nounwind {{
entry:
{body}
%next = add i64 %k, 1
%more = icmp slt i64 %next, %count
br i1 %more, label %sample, label %done
done:
ret i32 0
}}
"""

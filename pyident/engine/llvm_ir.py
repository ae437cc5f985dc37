"""CasADi's scalar instructions as LLVM's, one for one, so that both give the same bits."""

import ctypes
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import casadi as ca

ZERO, ONE = "0x0000000000000000", "0x3ff0000000000000"
MINUS_ONE = "0xbff0000000000000"
# LLVM splits these vectors where the processor's own are shorter.
LANES, VECTOR, NOTHING = 8, "<8 x double>", "zeroinitializer"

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

_DECLARATIONS = """
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.floor.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.copysign.f64(double, double)
declare <8 x double> @llvm.fabs.v8f64(<8 x double>)
declare <8 x double> @llvm.fmuladd.v8f64(<8 x double>, <8 x double>, <8 x double>)
"""


class Untranslatable(Exception):
    """The function holds an operation that has no translation."""


class Code:
    """The lines of one LLVM function, in the making."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._block = "entry"

    def function(self, arguments: str) -> str:
        """The whole text, as the function `run`."""
        head = f"{_DECLARATIONS}\ndefine i32 @run({arguments}) nounwind {{\nentry:"
        return "\n".join([head, *self.lines, "ret i32 0\n}\n"])

    def value(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def at(self, base: str, index: int | str, stride: int | str = 1) -> str:
        """The address of base[index·stride]."""
        index = index if stride == 1 else self.whole("mul", index, stride)
        return self.value(f"getelementptr double, ptr {base}, i64 {index}") if index else base

    def whole(self, operation: str, a: int | str, b: int | str) -> str:
        """An operation on whole numbers."""
        return self.value(f"{operation} i64 {a}, {b}")

    def least(self, a: int | str, b: int | str) -> str:
        return self.value(f"select i1 {self.whole('icmp slt', a, b)}, i64 {a}, i64 {b}")

    def broadcast(self, number: str) -> str:
        first = self.value(f"insertelement {VECTOR} poison, double {number}, i32 0")
        return self.value(f"shufflevector {VECTOR} {first}, {VECTOR} poison, <8 x i32> {NOTHING}")

    @contextmanager
    def loop(
        self,
        start: int | str,
        stop: int | str,
        stride: int = 1,
        carried: list[str] | None = None,
        kind: str = "double",
    ) -> Iterator[str]:
        """Repeat what is added inside, at least once, and give the counter.

        `carried` holds values that pass from round to round. Inside, it names those that a round
        begins with, and the caller replaces them with those that it ends with.
        """
        carried = [] if carried is None else carried
        name, before, first = f"loop{len(self.lines)}", self._block, list(carried)
        self.lines += [f"br label %{name}", f"{name}:", ""]
        place, self._block = len(self.lines) - 1, name
        carried[:] = [f"%{name}.{i}" for i in range(len(carried))]
        yield f"%{name}.k"
        following = self.whole("add", f"%{name}.k", stride)
        more = self.whole("icmp slt", following, stop)
        passed = [("k", "i64", start, following)]
        passed += [
            (str(i), kind, a, b) for i, (a, b) in enumerate(zip(first, carried, strict=True))
        ]
        self.lines[place] = "\n".join(
            f"%{name}.{i} = phi {sort} [{a}, %{before}], [{b}, %{self._block}]"
            for i, sort, a, b in passed
        )
        self.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]
        self._block = f"{name}.end"

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        name = f"if{len(self.lines)}"
        self.lines += [f"br i1 {condition}, label %{name}, label %{name}.end", f"{name}:"]
        self._block = name
        yield
        self.lines += [f"br label %{name}.end", f"{name}.end:"]
        self._block = f"{name}.end"

    def load(self, base: str, index: int | str = 0, kind: str = "double") -> str:
        """What begins at base[index], where every entry has 8 bytes."""
        return self.value(f"load {kind}, ptr {self.at(base, index)}, align 8")

    def store(self, value: str, base: str, index: int | str = 0, kind: str = "double") -> None:
        place = self.at(base, index)
        self.lines.append(f"store {kind} {value}, ptr {place}, align 8")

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
            entry = _address(_C_FUNCTIONS[kind])
            return self.value(f"call double inttoptr (i64 {entry} to ptr)({arguments})")
        if kind in _COMPARISONS:
            return self.select(self.compare(_COMPARISONS[kind], a, b), ONE, ZERO)
        if kind == ca.OP_IF_ELSE_ZERO:
            return self.select(self.compare("une", a), b, ZERO)
        if kind in (ca.OP_FMIN, ca.OP_FMAX):
            chosen = self.select(self.compare("olt" if kind == ca.OP_FMIN else "ogt", a, b), a, b)
            return self.select(self.compare("uno", b, b), a, chosen)
        if kind == ca.OP_SIGN:
            not_negative = self.select(self.compare("ogt", a), ONE, a)
            return self.select(self.compare("olt", a), MINUS_ONE, not_negative)
        if kind == ca.OP_NOT:
            return self.select(self.compare("oeq", a), ONE, ZERO)
        if kind in (ca.OP_AND, ca.OP_OR):
            second = self.select(self.compare("une", b), ONE, ZERO)
            yes, no = (second, ZERO) if kind == ca.OP_AND else (ONE, second)
            return self.select(self.compare("une", a), yes, no)
        raise Untranslatable(f"operation {kind}")


def padded(count: int) -> int:
    """Up to whole vectors."""
    return -(-count // LANES) * LANES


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
    sent = [code.at(code.at("%lines", j, "%stride"), "%now") for j in lines]
    received = [code.at(sent[j], code.load("%lags", j, "i64"), -1) for j in lines]
    x = [code.load("%x", i) for i in range(kernel.numel_in(0))]
    with code.loop(0, "%count", carried=x) as k:
        u, y = code.at("%u", k, kernel.numel_in(1)), code.at("%y", k, kernel.numel_out(1))
        old = list(x)

        def read(argument: int, entry: int) -> str:
            if argument > 2:
                return code.load(received[argument - 3], k)
            return (
                code.load(u if argument == 1 else "%constants", entry) if argument else old[entry]
            )

        def write(result: int, entry: int, value: str) -> None:
            if result == 0:
                x[entry] = value
            else:
                code.store(value, *((y, entry) if result == 1 else (sent[result - 2], k)))

        code.inline(kernel, read, write)
    for i, value in enumerate(x):
        code.store(value, "%x", i)
    return code.function(
        "i64 %count, ptr noalias %x, ptr noalias %u, ptr noalias %constants, ptr noalias %y, "
        "ptr noalias %lines, i64 %stride, i64 %now, ptr noalias %lags"
    )

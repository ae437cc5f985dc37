"""The step function: the one description of a model from which everything else derives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError

_LONGEST_LINE = 200_000_000  # as many rows as a log may have

# Decaying states would otherwise linger as subnormal numbers, which are very slow.
NEGLIGIBLE = 1e-140


@dataclass(frozen=True, eq=False)
class Step:
    """One sample of a model with parameters p and, perhaps, delay lines. SX or MX.

    `function` maps (x, u, p, received) to (x_next, y, sent), and y is y[k].
    `start` maps (u, p) to (x, fill): where a run whose first input is u begins, and the value
    that each line holds then.
    `lags` maps p to each line's length n in whole samples: received[k] = sent[k − n]. A length
    below 1 counts as 1, so a step whose dead time can be shorter passes that line by itself.
    `cut`, if given, is the same step cut at its inner wires: (x, u, p, received, wires) to
    (x_next, y, sent, wires), each wire made from earlier ones. Differentiating it wire by wire
    passes through each block once, and so takes far fewer operations.
    """

    function: ca.Function
    start: ca.Function
    lags: ca.Function
    cut: ca.Function | None = None
    # What the engine has derived from this step, such as runners and sensitivities.
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        x: Any,
        u: Any,
        p: Any,
        *,
        x_next: Any,
        y: Any,
        x_start: Any,
        received: Any = None,
        sent: Any = None,
        fill: Any = None,
        lags: Any = None,
        wires: tuple[Any, Any] | None = None,
    ) -> "Step":
        """A step from the symbols x, u, p and received, and expressions in them.

        `wires` are further symbols that the expressions use, and what each stands for.
        """
        kind = type(x)
        if received is None:
            received, sent, fill, lags = kind.sym("received", 0), [], [], []

        def dense(*expressions: Any) -> list[Any]:
            return [column(expression, kind) for expression in expressions]

        results, cut = dense(x_next, y, sent), None
        if wires and wires[0].numel():
            symbols, meanings = dense(*wires)
            cut = ca.Function("cut", [x, u, p, received, symbols], [*results, meanings])
            _, results = ca.substitute_inplace([symbols], [meanings], results, False)
        return cls(
            ca.Function("step", [x, u, p, received], results),
            ca.Function("start", [u, p], dense(x_start, fill)),
            ca.Function("lags", [p], dense(lags)),
            cut,
        )

    @cached_property
    def nx(self) -> int:
        return self.function.numel_in(0)

    @cached_property
    def nu(self) -> int:
        return self.function.numel_in(1)

    @cached_property
    def ny(self) -> int:
        return self.function.numel_out(1)

    @cached_property
    def lines(self) -> int:
        return self.function.numel_in(3)

    @cached_property
    def kind(self) -> Any:
        """casadi.SX where every part is plain arithmetic, else casadi.MX."""
        parts = (self.function, self.start)
        return ca.SX if all(part.is_a("SXFunction") for part in parts) else ca.MX

    def symbols(self) -> list[Any]:
        """Fresh symbols x, u, p and received."""
        names = ("x", "u", "p", "received")
        return [self.kind.sym(name, self.function.numel_in(i)) for i, name in enumerate(names)]

    def opened(self, x: Any, u: Any, p: Any, received: Any) -> tuple[Any, ...]:
        """x_next, y and sent in terms of inner wires, and those `wires` as `of` takes them."""
        if self.cut is None:
            return *self.function(x, u, p, received), (self.kind(0, 1),) * 2
        symbols = self.kind.sym("wire", self.cut.numel_in(4))
        *results, meanings = self.cut(x, u, p, received, symbols)
        return *results, (symbols, meanings)

    def line_lengths(self, p: np.ndarray) -> np.ndarray:
        if not self.lines:
            return np.empty(0, dtype=np.int64)
        return whole_lags(evaluate(self.lags, p)[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return Step, (self.function, self.start, self.lags, self.cut)


def column(expression: Any, kind: Any = ca.SX) -> Any:
    """A dense column from an expression, numbers, or a list of either."""
    if isinstance(expression, Sequence):
        expression = ca.vertcat(kind(0, 1), *expression) if len(expression) else kind(0, 1)
    if type(expression) is kind and expression.is_column() and expression.is_dense():
        return expression
    return ca.densify(ca.vec(kind(expression)))


@cache
def replay(outputs: int, parameters: int = 0) -> Step:
    """A run that was made elsewhere as a step, y = y₀ + S·(p − p₀), whose input is (y₀, S, p₀).

    S goes row by row. At p₀ this step has that run's outputs, and the slopes S.
    """
    y, slopes = ca.SX.sym("y", outputs), ca.SX.sym("slopes", parameters, outputs)
    p, known = ca.SX.sym("p", parameters), ca.SX.sym("known", parameters)
    u = ca.vertcat(y, ca.vec(slopes), known)
    return Step.of(ca.SX.sym("x", 0), u, p, x_next=[], y=y + slopes.T @ (p - known), x_start=[])


def whole_lags(lags: np.ndarray, longest: int | None = None) -> np.ndarray:
    """Lengths of delay lines: at least 1, which NaN also gives. A run's length may cut them."""
    lengths = np.fmax(np.rint(lags), 1.0)
    if longest is None:
        require_short(lengths, _LONGEST_LINE)
    return np.fmin(lengths, longest or _LONGEST_LINE).astype(np.int64)


def require_short(lengths: np.ndarray, most: int) -> None:
    if (longest := lengths.max(initial=0)) > most:
        raise InputError(
            f"The dead time is {longest:.3g} samples, and the limit for this is {most:,}. Check "
            "the delay and the sample time, which are both in seconds."
        )


def evaluate(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Call a function of dense vectors, without the cost of CasADi's own matrix type."""
    inputs = [np.array(argument, dtype=float).ravel() for argument in arguments]
    outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    if not call(function.buffer(), inputs, outputs):
        for output in outputs:
            output.fill(np.nan)
    return outputs


def bind(buffered: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
    """Let a function's `buffer()` read and write these arrays."""
    for index, array in enumerate(inputs):
        if array.size:
            buffered[0].set_arg(index, array.data)
    for index, array in enumerate(outputs):
        if array.size:
            buffered[0].set_res(index, array.data)


def call(buffered: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> bool:
    """Evaluate in place. False where the function gave up, as an implicit step may."""
    bind(buffered, inputs, outputs)
    try:
        buffered[1]()
    except RuntimeError:
        return False
    return buffered[0].ret() == 0


def hoisted(expression: Any, p: Any) -> tuple[Any, Any, Any]:
    """The expression in terms of constants, their symbols, and their values in terms of p."""
    if not p.numel():
        return expression, p, p
    expression, symbols, values = ca.extract_parametric(ca.cse(expression), p)
    return expression, ca.vertcat(p, *symbols), ca.vertcat(p, *values)

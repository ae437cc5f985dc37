"""`when sample(...)`: what tells an event from the time between events, and from the start."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from pyident.engine.step import column
from pyident.modelica import values
from pyident.modelica.refusal import unsupported
from pyident.modelica.values import Value


@dataclass(frozen=True)
class Tick:
    """`symbol` is 1 at `start` and every `period` after it, and else 0."""

    symbol: Any
    start: Any
    period: Any


@dataclass
class Events:
    """The equations are read once, with these symbols. Each phase then fills them in.

    Attributes:
        discrete: The variables that a `when` assigns. Between events they are constant states.
        previous: By a variable's name, its symbol and that of its `pre()`.
        conditions: Of each `when`, which must be false unless a sample ticks.
    """

    is_start: Any = field(default_factory=lambda: ca.SX.sym("initial()"))
    ticks: list[Tick] = field(default_factory=list)
    discrete: dict[str, Any] = field(default_factory=dict)
    previous: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    conditions: list[Any] = field(default_factory=list)

    def sample(self, start: Value, period: Value) -> Any:
        symbol = ca.SX.sym(f"sample({len(self.ticks) + 1})")
        self.ticks.append(Tick(symbol, ca.SX(start), ca.SX(period)))
        return symbol

    def pre(self, variable: Value) -> Value:
        if values.known(variable):
            return variable
        if not variable.is_symbolic():
            raise unsupported("`pre()` of an expression")
        name = variable.name()
        return self.previous.setdefault(name, (variable, ca.SX.sym(f"pre({name})")))[1]

    def fires(self, condition: Value) -> Value:
        """Whether a `when` acts. At the start it does so only if it lists `initial()` itself."""
        listed = list(values.leaves(condition))
        others = [c for c in listed if values.known(c) or not ca.is_equal(c, self.is_start)]
        ticking: Value = False
        for each in others:
            # What is always true never becomes true.
            ticking = values.either(ticking, False if values.known(each) else each)
        self.conditions.append(ca.SX(ticking))
        return values.choose(self.is_start, len(others) < len(listed), ticking)

    def between(self, expressions: list[Any]) -> list[Any]:
        """As they are between events."""
        now = [(pre, variable) for variable, pre in self.previous.values()]
        return _filled(expressions, [(self.is_start, 0), *self._silence(), *now])

    def at_start(self, expressions: list[Any]) -> list[Any]:
        now = [pair[::-1] for name, pair in self.previous.items() if name not in self.discrete]
        return _filled(expressions, [(self.is_start, 1), *self._silence(), *now])

    def at_tick(self, expressions: list[Any]) -> list[Any]:
        return _filled(expressions, [(self.is_start, 0)])

    def _silence(self) -> list[tuple[Any, Any]]:
        return [(tick.symbol, 0) for tick in self.ticks]


def _filled(expressions: list[Any], pairs: list[tuple[Any, Any]]) -> list[Any]:
    whole, (symbols, meanings) = column(expressions), map(column, zip(*pairs, strict=True))
    if not (expressions and ca.depends_on(whole, symbols)):
        return [ca.SX(each) for each in expressions]
    return ca.substitute(whole, symbols, meanings).elements()

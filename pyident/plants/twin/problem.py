"""A twin's equations for one use: chosen inputs, outputs and free parameters, the rest numbers."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident.data.units import Conversion
from pyident.engine.newton import root_finder
from pyident.engine.step import column
from pyident.modelica.dae import Dae
from pyident.modelica.refusal import NoTwin
from pyident.modelica.sorting import AlgebraicLoop

START = "time"  # as an input or a parameter, the model's time at the start of the run
_LARGE = 2000  # operations in the equations
_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}


class TwinDynamics:
    """Functions of (t, x, z, d, held), where `held` is what stays fixed during a sample.

    x are the states, z the loops' unknowns, and d the delayed signals. `held` is u, then p, then
    the parameters that the initial equations compute. An input may be a parameter too. t counts
    from the start of the run. u ends with a slope for each `linear` input, which is then
    u + slope·t. `units` lead from those of u and y to the model's own.
    """

    def __init__(
        self,
        dae: Dae,
        inputs: Sequence[str],
        outputs: Sequence[str],
        free: Sequence[str],
        numbers: Mapping[str, float],
        linear: Sequence[str] = (),
        units: Mapping[str, Conversion] | None = None,
    ) -> None:
        equations = dae.equations
        self.dae = dae
        self.t, units, same = equations.time, units or {}, Conversion()
        settable = {**equations.parameters, **equations.inputs, START: ca.SX.sym("start")}
        slopes = {name: ca.SX.sym(f"slope({name})") for name in linear}
        meanings = {n: float(numbers[n]) for n in settable if n not in inputs and n not in free}
        for name in (each for each in inputs if each in slopes or each in units):
            meanings[name] = units.get(name, same)(settable[name] + slopes.get(name, 0) * self.t)
        self.model_time = self.t + meanings.pop(START, settable[START])
        self._bound = column([self.t, *(settable[name] for name in meanings)])
        self._numbers = column([self.model_time, *meanings.values()])
        self.linear = [list(inputs).index(name) for name in linear]
        self.u = column([*(settable[name] for name in inputs), *slopes.values()])
        self.p = column([settable[name] for name in free])
        self.computed = column(list(equations.computed.values()))
        self.x = column([equations.variables[name] for name in dae.states])
        self.d = column([delay.symbol for delay in dae.delays])
        self.held = ca.vertcat(self.u, self.p, self.computed)
        self.rates = self.bind(dae.rates)
        readings = zip(outputs, self.bind(dae.readings(outputs)).elements(), strict=True)
        self.y = column([units.get(name, same).inverse(each) for name, each in readings])
        self.signals = self.bind([delay.signal for delay in dae.delays])
        self.delay_times = self.bind([delay.time for delay in dae.delays])
        self.valid = _all(self.bind(dae.assertions))
        self.jumps = self.bind(dae.jumps) + ca.if_else(_all(self.bind(dae.valid_jump)), 0, np.nan)
        timing = [self.bind([tick.start, tick.period]) for tick in equations.events.ticks]
        if not all(each.is_constant() and float(each[1]) > 0 for each in timing):
            raise NoTwin("the times of `sample()` must be fixed, and its interval above 0")
        if self.u.numel() and ca.depends_on(self.delay_times, self.u):
            raise NoTwin("a dead time must not change from one sample or recording to the next")
        self.ticks = [(float(each[0]), float(each[1])) for each in timing]
        needed = [self.rates, self.y, self.signals, self.valid, self.jumps]
        self.loops = self._loops(dae.running, needed)
        self.z = _unknowns(self.loops)
        self.dynamic_loops = self._loops(dae.running, [self.rates])
        self.arguments = [self.t, self.x, self.z, self.d, self.held]

    def bind(self, expression: Any) -> Any:
        return ca.substitute(column(expression), self._bound, self._numbers)

    def function(self, name: str, *results: Any) -> ca.Function:
        return ca.Function(name, self.arguments, list(map(column, results)), {"cse": True})

    def scales(self, symbols: Any) -> np.ndarray:
        return np.array([self.dae.scale(each.name()) for each in symbols.elements()])

    def depends(self, expression: Any, symbols: Any) -> bool:
        """Whether an expression depends on these symbols, also by way of a loop."""
        loops = self._loops(self.dae.running, [expression])
        parts = [expression, *(each for loop in loops for each in loop.residuals)]
        return symbols.numel() > 0 and ca.depends_on(column(parts), symbols)

    @cached_property
    def uses_time(self) -> bool:
        running = column([self.rates, self.y, self.signals, self.valid])
        return bool(self.ticks) or self.depends(running, self.t)

    @cached_property
    def jump(self) -> ca.Function:
        """(t, x, z, d, held, whether each `sample()` ticks) -> x after the event."""
        ticking = column([tick.symbol for tick in self.dae.equations.events.ticks])
        return ca.Function("jump", [*self.arguments, ticking], [self.jumps])

    @property
    def size(self) -> int:
        """The number of operations in the equations."""
        return len(self._operations)

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE

    @property
    def may_jump(self) -> bool:
        """Whether any equation holds a comparison or a rounding, which derivatives do not see."""
        return not _JUMPS.isdisjoint(self._operations)

    @cached_property
    def _operations(self) -> list[int]:
        balance = [each for loop in self.loops for each in loop.residuals]
        everything = column([self.rates, self.y, self.signals, self.jumps, *balance])
        function = ca.Function("everything", ca.symvar(everything), [everything], {"cse": True})
        return list(map(function.instruction_id, range(function.n_instructions())))

    @cached_property
    def read(self) -> ca.Function:
        """(t, x, a guess of z, d, held) -> z, y, the signals to delay, whether assertions hold."""
        results = self.function("read", self.z, self.y, self.signals, self.valid)
        return self._after_loops(self.loops, results, place=2)

    @cached_property
    def initial(self) -> ca.Function:
        """(u, p) -> x, z, the computed parameters, and the signals to delay, at time 0."""
        initial, equations = self.dae.initial, self.dae.equations
        valid = _all(column(equations.initial_assertions))
        wanted = [self.x + ca.if_else(valid, 0, np.nan), self.z, self.computed, self.d]
        wanted = [self.bind(initial.expand(each)) for each in wanted]
        loops = self._loops(initial, wanted)
        unknowns = _unknowns(loops)
        results = ca.Function("initial", [unknowns, self.t, self.u, self.p], wanted)
        guesses = [self.dae.guess(each.name()) for each in unknowns.elements()]
        others = column(
            [each for each in ca.symvar(column(guesses)) if each.name() not in equations.parameters]
        )
        guess = self.bind(ca.substitute(column(guesses), others, ca.SX.zeros(others.numel())))
        kind = ca.MX if loops else ca.SX
        u, p = kind.sym("u", self.u.numel()), kind.sym("p", self.p.numel())
        first = ca.Function("guess", [self.u, self.p], [guess])(u, p)
        solved = self._after_loops(loops, results, place=0)(first, 0, u, p)
        return ca.Function("initial", [u, p], solved)

    def _loops(self, solution: Any, expressions: list[Any]) -> list[AlgebraicLoop]:
        return [
            AlgebraicLoop(loop.unknowns, [self.bind(loop.residuals)])
            for loop in solution.needed_by(column(expressions))
        ]

    def _after_loops(
        self, loops: list[AlgebraicLoop], function: ca.Function, place: int
    ) -> ca.Function:
        """The function, with its argument at `place` now only a guess of the loops' unknowns."""
        if not loops:
            return function
        symbols, arguments = function.sx_in(), function.mx_in()
        others = column([each for at, each in enumerate(symbols) if at != place])
        given = ca.vertcat(*(each for at, each in enumerate(arguments) if at != place))
        solved: list[Any] = []
        used = 0
        for at, loop in enumerate(loops):
            unknowns, earlier = column(loop.unknowns), _unknowns(loops[:at])
            residual = ca.Function("loop", [unknowns, ca.vertcat(others, earlier)], loop.residuals)
            guess = arguments[place][used : used + unknowns.numel()]
            solved.append(
                root_finder(residual, self.scales(unknowns))(guess, ca.vertcat(given, *solved))
            )
            used += unknowns.numel()
        exact = [*arguments[:place], ca.vertcat(*solved), *arguments[place + 1 :]]
        return ca.Function(function.name(), arguments, function.call(exact))


def _unknowns(loops: list[AlgebraicLoop]) -> Any:
    return column([each for loop in loops for each in loop.unknowns])


def _all(conditions: Any) -> Any:
    return ca.logic_all(conditions) if conditions.numel() else ca.SX(1)

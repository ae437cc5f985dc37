"""A model in semi-explicit form: dx/dt = f(t, x, z, u, d, p), with z from its algebraic loops."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from pyident._support.names import listed, unknown
from pyident.engine.step import column
from pyident.modelica.equations import Delay, Equations
from pyident.modelica.refusal import NoTwin, unsupported
from pyident.modelica.sorting import Matching, SolvedEquations, is_affine, solve

_NO_SELECTION = 3  # StateSelect.default


class Dae:
    """The sorted equations. `running` solves them for given states, `initial` at the start.

    `jumps` are the states after an event, and `valid_jump` is whether its assertions hold.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._aliases = _aliases(equations.residuals, equations.variables)
        self.states, matching = _reduced(equations, self._merit_as_state)
        self.running = solve(matching, self._preference)
        events, added = equations.events, matching.residuals[len(equations.always) :]
        for condition in events.between(events.conditions):
            if not self.running.expand(condition).is_zero():
                raise unsupported("a `when` clause that more than `sample()` sets off")
        at_event = [*equations.always, *equations.updates]
        self.initial = solve(
            self._initial_matching([*events.at_start(at_event), *added]), self._preference
        )
        self.jumps, self.valid_jump = self._jumps(matching, [*events.at_tick(at_event), *added])
        self.rates = self.running.expand(column([equations.rates[name] for name in self.states]))
        self.assertions = self.running.expand(column(events.between(equations.assertions)))
        self.delays = [
            Delay(each.symbol, self.running.expand(events.between([each.signal])[0]), each.time)
            for each in equations.delays
        ]
        if self.delays and events.discrete:
            raise unsupported("`delay()` together with `when sample()`")

    def readings(self, names: Sequence[str]) -> Any:
        """Any of the model's variables, or derivatives of its states, while it runs."""
        equations = self.equations
        rates = {symbol.name(): symbol for symbol in equations.rates.values()}
        for name in names:
            if name not in equations.declared and name not in rates and name != "time":
                raise unknown("variable", name, equations.declared, "the twin")
        found = [rates[name] if name in rates else equations.variable(name, {}) for name in names]
        return self.running.expand(column(found))

    def guess(self, name: str) -> Any:
        """Where an iteration starts: the variable's start value, or one of its aliases'."""
        for alias, sign in self._aliases.get(name, {name: 1}).items():
            if alias in self.equations.starts:
                return sign * ca.SX(self.equations.starts[alias])
        return ca.SX(0)

    def scale(self, name: str) -> float:
        """A variable's usual size: its nominal value, else its start value, else 1."""
        nominal = self.equations.attribute(name, "nominal") if name in self._aliases else None
        size = self.guess(name) if nominal is None else ca.SX(nominal)
        parameters = self.equations.parameters
        defaults = column([self.equations.defaults[each] for each in parameters])
        size = ca.substitute(size, column(list(parameters.values())), defaults)
        return (abs(float(size)) if size.is_constant() else 0.0) or 1.0

    def sets_only_the_start(self, parameter: str, outputs: Sequence[str]) -> bool:
        """Whether a parameter acts through the initial state alone."""
        equations = self.equations
        running = [self.rates, self.jumps, self.readings(outputs)]
        running += [each for tick in equations.events.ticks for each in (tick.start, tick.period)]
        running += [each for delay in self.delays for each in (delay.signal, delay.time)]
        running += [each for loop in self.running.loops for each in loop.residuals]
        computed = _with_loops(self.initial, column(list(equations.computed.values())))
        states = _with_loops(self.initial, column([equations.variables[n] for n in self.states]))
        symbol = equations.parameters[parameter]
        lasting = column([*running, computed])
        return ca.depends_on(states, symbol) and not ca.depends_on(lasting, symbol)

    def started_without(self, parameters: Sequence[str]) -> list[str]:
        """The states whose initial values none of these parameters moves."""
        equations = self.equations
        symbols = column([equations.parameters[n] for n in parameters if n in equations.parameters])
        return [
            name
            for name in self.states
            if name not in equations.events.discrete
            and not ca.depends_on(_with_loops(self.initial, equations.variables[name]), symbols)
        ]

    def _jumps(self, running: Matching, residuals: list[Any]) -> tuple[Any, Any]:
        """At an event, the discrete variables are unknowns too, and `pre()` is as it was before."""
        equations, events = self.equations, self.equations.events
        states = column([equations.variables[name] for name in self.states])
        if not events.discrete:
            return states, column([])
        matching = Matching([*running.unknowns.values(), *events.discrete.values()])
        if not all(map(matching.offer, residuals)) or matching.unmatched:
            raise NoTwin("the model's `when` clauses do not fix their variables once each")
        solution = solve(matching, self._preference)
        found = solution.expand(ca.vertcat(states, *events.at_tick(equations.assertions)))
        now, before = (column([pair[side] for pair in events.previous.values()]) for side in (0, 1))
        changing = column([now, before, *(tick.symbol for tick in events.ticks)])
        solved = {each.name() for loop in self.running.loops for each in loop.unknowns}
        for loop in solution.needed_by(found):
            is_same = solved >= {each.name() for each in loop.unknowns}
            if not is_same or ca.depends_on(column(loop.residuals), changing):
                raise unsupported("a nonlinear loop of equations through a `when` clause")
        found = ca.substitute(found, before, self.running.expand(now))
        return found[: len(self.states), 0], found[len(self.states) :, 0]

    def _preference(self, name: str) -> tuple[bool, bool]:
        declaration = self.equations.declared.get(name)
        is_real = declaration is None or declaration.type == "Real"
        return is_real, name in self.equations.starts

    def _merit_as_state(self, name: str) -> tuple[bool, int, bool]:
        equations = self.equations
        selection = equations.attribute(name, "stateSelect") or _NO_SELECTION
        is_fixed = any(map(equations.is_fixed, self._aliases[name]))
        return is_fixed, selection, not self._lacks_start(name)

    def _initial_matching(self, residuals: list[Any]) -> Matching:
        equations = self.equations
        tables = (equations.variables, equations.rates, equations.computed)
        unknowns = [symbol for table in tables for symbol in table.values()]
        # Of a discrete variable, a start value sets the `pre()`.
        events = equations.events
        before = {name: events.pre(symbol) for name, symbol in events.discrete.items()}
        started = equations.variables | before
        matching = Matching([*unknowns, *before.values(), *(d.symbol for d in equations.delays)])
        fixed = [
            symbol - equations.starts.get(name, 0)
            for name, symbol in started.items()
            if equations.is_fixed(name)
        ]
        undelayed = events.at_start([delay.symbol - delay.signal for delay in equations.delays])
        given = events.at_start(equations.initial_residuals)
        for residual in (*residuals, *undelayed, *fixed, *given):
            if not matching.offer(residual):
                raise NoTwin(f"the model's initial equations fix {_variables_in(residual)} twice")
        # As in any Modelica tool, a state that nothing initialises takes its start value.
        for name in sorted(self.states, key=lambda name: self._lacks_start(name)):
            matching.offer(started[name] - self.guess(name))
        if matching.unmatched:
            raise NoTwin(f"the model's initial equations leave {listed(matching.unmatched)} open")
        return matching

    def _lacks_start(self, name: str) -> bool:
        return not self._aliases[name].keys() & self.equations.starts.keys()


def _aliases(residuals: list[Any], variables: dict[str, Any]) -> dict[str, dict[str, int]]:
    """For each variable, those that equal it or its negative, itself first."""
    groups = {name: {name: 1} for name in variables}
    for residual in residuals:
        if not (residual.is_op(ca.OP_SUB) or residual.is_op(ca.OP_ADD)):
            continue
        terms = [residual.dep(0), residual.dep(1)]
        if not all(term.is_symbolic() and term.name() in variables for term in terms):
            continue
        a, b = (term.name() for term in terms)
        if groups[a] is not groups[b]:
            sign = groups[a][a] * groups[b][b] * (1 if residual.is_op(ca.OP_SUB) else -1)
            for name, own in list(groups[b].items()):
                groups[a][name] = sign * own
                groups[name] = groups[a]
    return {
        name: {name: 1, **{alias: sign * group[name] for alias, sign in group.items()}}
        for name, group in groups.items()
    }


def _with_loops(solution: SolvedEquations, symbols: Any) -> Any:
    """Everything that the values of these symbols rest on."""
    values = solution.expand(symbols)
    return column(
        [values, *(each for loop in solution.needed_by(values) for each in loop.residuals)]
    )


def _variables_in(residual: Any) -> str:
    return listed(symbol.name() for symbol in ca.symvar(residual))


def _reduced(equations: Equations, merit: Callable[[str], Any]) -> tuple[list[str], Matching]:
    """The independent states, and the matching for them. Of tied states, the least `merit` goes.

    A state that goes is solved for like any variable, and so is its derivative. This is Mattsson
    and Söderlind's method of dummy derivatives, for linear ties only, as by a shaft or a gear.
    With those, one choice of states holds for the whole run.
    """
    states, residuals = list(equations.states), list(equations.residuals)
    unknowns = [equations.rates.get(name, each) for name, each in equations.variables.items()]
    if len(unknowns) != len(residuals):
        raise NoTwin(f"the flat model has {len(residuals)} equations for {len(unknowns)} unknowns")
    while True:
        matching = Matching(unknowns)
        surplus = next((each for each in residuals if not matching.offer(each)), None)
        if surplus is None:
            return states, matching
        factors = _tie(equations, states, matching, surplus)
        residuals.append(sum(factor * equations.rates[name] for name, factor in factors.items()))
        follower = min(reversed(factors), key=merit)
        states.remove(follower)
        unknowns.append(equations.variables[follower])


def _tie(
    equations: Equations, states: list[str], matching: Matching, surplus: Any
) -> dict[str, Any]:
    """Each state's factor in an equation that has no unknown left to fix."""
    solution = solve(matching.behind(surplus), lambda name: 0)
    tie = solution.expand(surplus)
    used = {symbol.name() for symbol in ca.symvar(tie)}
    tied = {name: equations.variables[name] for name in states if name in used}
    moving = used - tied.keys() - equations.parameters.keys() - equations.computed.keys()
    if moving or not tied or not is_affine(tie, column(list(tied.values()))):
        names = [*tied, *sorted(moving)] or [symbol.name() for symbol in ca.symvar(surplus)]
        raise NoTwin(
            f"the model has a higher index, which a twin cannot follow: {listed(names)} are tied "
            "together, and not by a linear equation in states alone"
        )
    return {name: ca.densify(ca.jacobian(tie, symbol)) for name, symbol in tied.items()}

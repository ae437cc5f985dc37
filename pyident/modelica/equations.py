"""A flat model's equations as CasADi residuals, not yet sorted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
from lark import Tree

from pyident.modelica import tables, values
from pyident.modelica.algorithms import Interpreter, table_function
from pyident.modelica.events import Events
from pyident.modelica.expressions import Scope
from pyident.modelica.refusal import NoTwin, unsupported
from pyident.modelica.syntax import Declaration, FlatModel, path
from pyident.modelica.values import Value, known

Sides = list[tuple[Value, Value]]

_FIRES = "when()"
_BASIC_TYPES = ("Real", "Integer", "Boolean", "String", "StateSelect", "AssertionLevel")


@dataclass(frozen=True)
class Delay:
    """`symbol` is `signal` as it was `time` seconds ago."""

    symbol: Any
    signal: Any
    time: Any


class Equations(Interpreter):
    """Reads a model. Real parameters stay symbols; the others are fixed, by `settings` if given.

    The tables map a name to its symbol. `computed` are parameters that the initial equations
    solve for, and `rates` are the derivatives of the states. `residuals` hold between events.
    They come from `always`, which with `updates`, those of the `when` clauses, hold at an event.
    `grids` are the parameters along the axes of tables.
    """

    def __init__(self, flat: FlatModel, settings: Mapping[str, Any]) -> None:
        super().__init__(flat)
        self.settings = settings
        self.declared = {each.name: each for each in flat.model.declarations}
        self.time = ca.SX.sym("time")
        self.inputs: dict[str, Any] = {}
        self.variables: dict[str, Any] = {}
        self.computed: dict[str, Any] = {}
        self.rates: dict[str, Any] = {}
        self.parameters: dict[str, Any] = {}
        self.defaults: dict[str, float] = {}
        self.delays: list[Delay] = []
        self.events = Events()
        self.updates: list[Any] = []
        self.grids: set[str] = set()
        self._in_when = False
        self._remembered: set[str] = set()  # by a `pre()` outside any `when`
        self._values: dict[str, Value] = {"time": self.time}
        self._arrays = _nested_names(self.declared)
        self.builtins |= {"der": self._der, "delay": self._delay, "pre": self._pre}
        self.builtins |= {"sample": self.events.sample, "initial": lambda: self.events.is_start}
        self.builtins |= {name: partial(self._table, kind) for name, kind in tables.TYPES.items()}
        self._refuse_by_name()
        self._table_clocks = self._without_table_clocks()
        for name in self.declared:
            self.variable(name, {})
        given = [*self._bindings(self.variables), *self._time_tables()]
        self.always = self._residuals("equations", "algorithm", given)
        discrete = self.events.discrete
        constant = [self._rate(symbol) for symbol in discrete.values()]
        self.residuals = [*self.events.between(self.always), *constant]
        self.states = [name for name in self.variables if name in self.rates]
        self.states.sort(key=discrete.__contains__)
        count = len(self.assertions)
        initial = self._bindings(self.computed)
        self.initial_residuals = self._residuals("initial_equations", "initial_algorithm", initial)
        self.initial_assertions = self.events.at_start(self.assertions[count:])
        del self.assertions[count:]
        for name in sorted(self._remembered - discrete.keys()):
            raise unsupported(f"`pre()` of `{name}`, which changes at state events")
        self.starts = self._starts()

    def attribute(self, name: str, attribute: str) -> Value:
        tree = self.declared[name].attributes.get(attribute)
        return None if tree is None else self.value(tree, {})

    def is_fixed(self, name: str) -> bool:
        fixed = self.attribute(name, "fixed")
        if not known(fixed):
            raise unsupported(f"a `fixed` attribute of `{name}` that depends on a Real parameter")
        return bool(fixed)

    def variable(self, name: str, scope: Scope) -> Value:
        if name in self.declared and name not in self._values:
            self._values[name] = self._symbol_or_binding(self.declared[name])
        if name in self._values:
            return self._values[name]
        names, route = self._follow(list(path(name)), scope)
        return self.part(self._read(names, scope), route, scope)

    def store(self, scope: Scope, name: str, route: list[Any], value: Value) -> None:
        if self.depth:
            super().store(scope, name, route, value)
            return
        targets, rest = self._follow([*path(name), *route], scope)
        if rest:
            raise unsupported(f"an assignment to `{name}` at a subscript that varies")
        scope.update(values.pairs(targets, value))

    def _follow(self, route: list[Any], scope: Scope) -> tuple[Any, list[Any]]:
        """The flat names that a route leads to, and what is left once a subscript varies."""
        names = self._arrays
        for at, turn in enumerate(route):
            subscripts = [] if isinstance(turn, str) else self.value(turn, scope)
            if not all(map(known, values.leaves(subscripts))):
                return names, route[at:]
            names = self.part(names, [turn], scope)
        return names, []

    def _read(self, names: Any, scope: Scope) -> Value:
        return values.elementwise(lambda name: self._reference(scope, name), names)

    def _refuse_by_name(self) -> None:
        for declaration in self.declared.values():
            if declaration.type not in (*_BASIC_TYPES, *self.flat.enumerations, *tables.TYPES):
                raise unsupported(f"the external object `{declaration.name}` ({declaration.type})")

    def _without_table_clocks(self) -> list[Tree]:
        """The `when` clauses that only announce a time table's next row. Their variables are 0."""
        classes, clauses = self.flat.classes, []
        for section in self.flat.model.sections:
            for clause in section.find_data("when_line"):
                called = [classes.get(str(call.children[0])) for call in clause.find_data("call")]
                offsets = [name for name, _ in _time_table_lines(clause)]
                if offsets or "nextTimeEvent" in map(table_function, filter(None, called)):
                    clauses.append(clause)
                    lines = [*clause.find_data("equality"), *clause.find_data("assignment")]
                    targets = (n for line in lines for n in line.children[0].find_data("reference"))
                    names = {str(each.children[0]) for each in targets} - set(offsets)
                    self._values |= dict.fromkeys(names, 0.0)
        return clauses

    def _time_tables(self) -> Sides:
        """Sources.TimeTable gives a·time + b. With a at 0, b is the table's value."""
        sides = []
        for name, call in (each for c in self._table_clocks for each in _time_table_lines(c)):
            rows, offset, start, time, _, _, shift = (self.value(e, {}) for e in call.children[1:])
            table = self._table("TimeTable", *tables.plain_time_table(rows, start, shift))
            sides.append((self.variables[name], offset + table.call("getValue", 1, time)))
        return sides

    def _table(self, kind: str, *arguments: Value) -> tables.LookupTable:
        table = tables.LookupTable(kind, list(arguments), self._stored_table, self._assert)
        self.grids |= {
            each.name() for each in ca.symvar(ca.vertcat(ca.SX(), *values.leaves(table.grids)))
        }
        return table

    def _stored_table(self, file: str, name: str) -> Value:
        function = self.flat.classes.get(tables.stored_name(file, name))
        if function is None:
            raise tables.NotStored(file, name)
        return self.invoke(function)[0]

    def _pre(self, operand: Value) -> Value:
        if not self._in_when:
            self._remembered |= {v.name() for v in values.leaves(operand) if not known(v)}
        return values.elementwise(self.events.pre, operand)

    def _when(self, scope: Scope, *parts: Any) -> None:
        """Each variable takes the value of the first branch that fires, or else keeps its own."""
        branches = []
        for condition, body in zip(parts[::2], parts[1::2], strict=True):
            fires = self.events.fires(self.value(condition, scope))
            self._in_when = True
            with self.given(fires):
                branches.append((fires, self._sides(body.children, scope)))
            self._in_when = False
        after: dict[str, Value] = {}
        for fires, sides in reversed(branches):
            for left, right in sides:
                if isinstance(right, str):
                    continue
                if known(left) or not left.is_symbolic() or left.name() not in self.variables:
                    raise NoTwin("an equation in a `when` clause has no variable on its left")
                self.events.discrete[left.name()] = left
                kept = after.get(left.name(), self.events.pre(left))
                after[left.name()] = values.choose(fires, right, kept)
        self.updates += [self.variables[name] - value for name, value in after.items()]

    def _run_when_line(self, frame: Any, *parts: Any) -> None:
        if Tree("when_line", list(parts)) in self._table_clocks:
            return
        for condition, body in zip(parts[::2], parts[1::2], strict=True):
            if condition is not parts[0]:
                raise unsupported("`elsewhen` in an algorithm")
            before = dict(frame.scope)
            fires = self.events.fires(self.value(condition, frame.scope))
            frame.scope[_FIRES], self._in_when = fires, True
            self._run_if_line(frame, Tree("reference", [_FIRES]), body, None)
            self._in_when = False
            del frame.scope[_FIRES]
            for name, value in frame.scope.items():
                if name in self.variables and value is not before.get(name):
                    self.events.discrete[name] = self.variables[name]

    def _symbol_or_binding(self, declaration: Declaration) -> Value:
        name, prefixes = declaration.name, declaration.prefixes
        if not prefixes & {"parameter", "constant"}:
            is_input = "input" in prefixes and declaration.binding is None
            table = self.inputs if is_input else self.variables
        elif "fixed" in declaration.attributes and not self.is_fixed(name):
            table = self.computed
        else:
            return self._parameter(declaration)
        table[name] = ca.SX.sym(name)
        return table[name]

    def _parameter(self, declaration: Declaration) -> Value:
        tree = declaration.binding or declaration.attributes.get("start")
        # A binding holds wherever it is first needed, so no branch's condition applies to it.
        reached, self.reached = self.reached, True
        value = 0 if tree is None else self.value(tree, {})
        self.reached = reached
        if declaration.prefixes & {"constant", "final"} or not known(value):
            return value
        if declaration.type != "Real":
            return self.settings.get(declaration.name, value)
        return self._settable(declaration.name, value)

    def _settable(self, name: str, default: float) -> Any:
        self.parameters[name], self.defaults[name] = ca.SX.sym(name), float(default)
        return self.parameters[name]

    def _starts(self) -> dict[str, Value]:
        """Start values. A number that sets an initial state is a parameter, as in the FMU."""
        starts = {}
        for name in (*self.variables, *self.computed):
            start = self.attribute(name, "start")
            sets_state = name in self.rates or (name in self.variables and self.is_fixed(name))
            sets_state &= name not in self.events.discrete  # the binary takes no start for those
            if start is None and name in self.rates and self.is_fixed(name):
                start = 0.0
            if start is not None:
                starts[name] = self._settable(name, start) if sets_state and known(start) else start
        return starts

    def _bindings(self, table: dict[str, Any]) -> Sides:
        bindings = {name: self.declared[name].binding for name in table}
        return [(table[name], self.value(tree, {})) for name, tree in bindings.items() if tree]

    def _residuals(self, equations: str, algorithm: str, sides: Sides) -> list[Any]:
        for section in self.flat.model.sections:
            if section.data == equations:
                sides += self._sides(section.children, {})
            elif section.data == algorithm:
                sides += self._assignments(section)
        return [ca.SX(left - right) for left, right in sides if not isinstance(right, str)]

    def _sides(self, lines: Any, scope: Scope) -> Sides:
        sides: Sides = []
        for line in lines:
            if line.data == "equality":
                sides += self._equality(scope, *line.children)
            elif line.data == "if_line":
                sides += self._branches(scope, *line.children)
            elif line.data == "when_line":
                if line not in self._table_clocks:
                    self._when(scope, *line.children)
            elif line.data == "for_line":
                (name, items), body = line.children[0].children, line.children[1]
                for item in self.value(items, scope):
                    sides += self._sides(body.children, {**scope, name: item})
            else:
                self.value(line.children[0], scope)
        return sides

    def _equality(self, scope: Scope, left: Any, right: Tree) -> Sides:
        if left.data != "targets":
            return list(values.pairs(self.value(left, scope), self.value(right, scope)))
        results = zip(left.children, self.outputs(right, scope), strict=False)
        wanted = [(self.value(target, scope), result) for target, result in results if target]
        return [pair for both in wanted for pair in values.pairs(*both)]

    def _branches(self, scope: Scope, *parts: Any) -> Sides:
        """An if-equation, with the branches' equations for one variable paired up."""
        if len(parts) == 1:
            return self._sides(parts[0].children, scope) if parts[0] else []
        condition = self.value(parts[0], scope)
        if known(condition):
            return self._branches(scope, *(parts[1:2] if condition else parts[2:]))
        with self.given(condition):
            yes = self._branches(scope, parts[1])
        with self.given(values.negated(condition)):
            no = self._branches(scope, *parts[2:])
        if len(yes) != len(no):
            raise unsupported("an if-equation whose branches differ in their number of equations")
        shared = {id(left) for left, _ in yes} & {id(left) for left, _ in no}
        order = {id(left): at for at, (left, _) in enumerate(yes) if id(left) in shared}
        yes, no = (sorted(each, key=lambda s: order.get(id(s[0]), len(no))) for each in (yes, no))
        return [
            (values.choose(condition, a[0], b[0]), values.choose(condition, a[1], b[1]))
            for a, b in zip(yes, no, strict=True)
        ]

    def _assignments(self, algorithm: Tree) -> Sides:
        """An algorithm section, as one equation for each variable that it assigns."""
        results = self.run(algorithm.children, {}, self.flat.model.name)
        symbols = [self._values[name] for name in results]
        outcome = ca.vertcat(ca.SX(0, 1), *results.values())
        for name, symbol in zip(results, symbols, strict=True):
            if not ca.depends_on(outcome, symbol):
                continue
            if name in self.events.discrete:
                outcome = ca.substitute(outcome, symbol, self.events.pre(symbol))
                continue
            if self.declared[name].type != "Real" or "discrete" in self.declared[name].prefixes:
                raise unsupported(f"an algorithm that keeps the last value of `{name}`")
            start = self.attribute(name, "start")
            outcome = ca.substitute(outcome, symbol, ca.SX(0 if start is None else start))
        sides = {symbol.name(): (symbol, outcome[at]) for at, symbol in enumerate(symbols)}
        self.updates += [a - b for name, (a, b) in sides.items() if name in self.events.discrete]
        return [pair for name, pair in sides.items() if name not in self.events.discrete]

    def _der(self, operand: Value) -> Value:
        return values.elementwise(self._rate, operand)

    def _rate(self, expression: Value) -> Value:
        if known(expression):
            return 0.0
        terms = []
        for symbol in ca.symvar(expression):
            name = symbol.name()
            if symbol.is_symbolic() and ca.is_equal(symbol, self.time):
                terms.append(ca.jacobian(expression, symbol))
            elif name in self.variables:
                rate = self.rates.setdefault(name, ca.SX.sym(f"der({name})"))
                if expression.is_symbolic():
                    return rate
                terms.append(ca.jacobian(expression, symbol) * rate)
            elif name not in self.parameters and name not in self.computed:
                raise unsupported(f"the derivative of `{name}`")
        return sum(terms)

    def _delay(self, signal: Value, time: Value, longest: Value = None) -> Value:
        if isinstance(signal, list):
            return values.elementwise(self._delay, signal, time, longest)
        if any(symbol.name() not in self.parameters for symbol in ca.symvar(ca.SX(time))):
            raise unsupported(f"a `delay()` whose time varies ({time})")
        symbol = ca.SX.sym(f"delay({len(self.delays) + 1})")
        self.delays.append(Delay(symbol, ca.SX(signal), ca.SX(time)))
        return symbol


def _time_table_lines(clause: Any) -> list[tuple[str, Any]]:
    """Where a clause gets the line of a Sources.TimeTable: the name of its offset, and the call."""
    found = []
    for targets, call in (line.children for line in clause.find_data("assignment")):
        is_call = call.data == "call" and len(call.children) == 8 and len(targets.children) == 4
        if is_call and str(call.children[0]).endswith(".getInterpolationCoefficients"):
            found.append((str(targets.children[1].children[0]), call))
    return found


def _nested_names(names: Any) -> dict[str, Any]:
    """Flat names laid out as the records and arrays that they came from."""
    root: dict[Any, Any] = {}
    for name in names:
        keys: list[Any] = []
        for turn in path(name):
            keys += [turn] if isinstance(turn, str) else turn.children
        node = root
        for key in keys[:-1]:
            node = node.setdefault(key, {})
        node[keys[-1]] = name

    def laid_out(node: Any) -> Any:
        if isinstance(node, str):
            return node
        parts = {key: laid_out(part) for key, part in node.items()}
        return parts if all(isinstance(key, str) for key in parts) else list(parts.values())

    return laid_out(root)

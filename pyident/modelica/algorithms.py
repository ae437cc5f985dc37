"""Running functions and algorithms on symbols: loops are unrolled, and branches are merged."""

from dataclasses import dataclass, field
from typing import Any

from lark import Tree

from pyident.modelica import tables, values
from pyident.modelica.expressions import Evaluator, Scope
from pyident.modelica.refusal import unsupported
from pyident.modelica.syntax import Class, Declaration, path
from pyident.modelica.values import Value, known

_MOST_ROUNDS = 500
_DEEPEST_CALL = 40

Exit = tuple[Value, Scope]


@dataclass
class _Frame:
    """A running algorithm. Each exit is its condition, and the variables as they were then."""

    name: str
    scope: Scope
    returns: list[Exit] = field(default_factory=list)
    breaks: list[Exit] = field(default_factory=list)


class Interpreter(Evaluator):
    """A path that leaves by `break` or `return` is set aside, so a loop's counters stay known."""

    depth = 0

    def invoke(self, definition: Class, *arguments: Value, **keywords: Value) -> tuple[Value, ...]:
        if function := table_function(definition):
            return (arguments[0].call(function, *arguments[1:]),)
        if any(section.data == "external" for section in definition.sections):
            raise unsupported(f"the external function `{definition.name}`")
        if self.depth > _DEEPEST_CALL:
            raise unsupported(f"recursion with no fixed depth, in `{definition.name}`")
        is_record = definition.kind == "record"
        inputs = definition.declarations if is_record else definition.having("input")
        open_names = [each.name for each in inputs if each.name not in keywords]
        scope = {**dict(zip(open_names, arguments, strict=False)), **keywords}
        self.depth += 1
        for declaration in sorted(definition.declarations, key=lambda each: each not in inputs):
            self._declare(declaration, definition, scope)
        for section in definition.sections:
            scope = self.run(section.children, scope, definition.name)
        self.depth -= 1
        if is_record:
            return ({each.name: scope[each.name] for each in inputs},)
        return tuple(scope[each.name] for each in definition.having("output"))

    def run(self, statements: Any, scope: Scope, name: str) -> Scope:
        """The variables after these statements."""
        frame, reached = _Frame(name, dict(scope)), self.reached
        self._block(frame, *statements)
        self._rejoin(frame, frame.returns)
        self.reached = reached
        return frame.scope

    def store(self, scope: Scope, name: str, route: list[Any], value: Value) -> None:
        """Assign to a local variable, or to a part of one."""
        root, *inner = (name,) if name in scope else path(name)
        turns: list[Any] = []
        for turn in (*inner, *route):
            turns += [turn] if isinstance(turn, str) else self.value(turn, scope)
        scope[root] = values.replaced(scope[root], turns, value)

    def _declare(self, declaration: Declaration, owner: Class, scope: Scope) -> None:
        """Give a local variable its binding or zeros, after those that they refer to."""
        if declaration.name in scope:
            return
        scope[declaration.name] = None
        trees = [declaration.binding] if declaration.binding else declaration.dimensions
        used = {path(n.children[0])[0] for tree in trees for n in tree.find_data("reference")}
        for other in owner.declarations:
            if other.name in used:
                self._declare(other, owner, scope)
        if declaration.binding:
            scope[declaration.name] = self.value(declaration.binding, scope)
            return
        blank: Value = 0.0
        if declaration.type in self.flat.classes:
            fields = {
                name: self.value(tree, scope) for name, tree in declaration.attributes.items()
            }
            (blank,) = self.invoke(self.flat.classes[declaration.type], **fields)
        sizes = [self.value(size, scope) for size in declaration.dimensions]
        sizes = [0 if size is None else size for size in sizes]
        scope[declaration.name] = self.builtins["fill"](blank, *sizes)

    @property
    def _left(self) -> bool:
        return known(self.reached) and not self.reached

    def _rejoin(self, frame: _Frame, exits: list[Exit]) -> None:
        """Merge paths into the running one. Their conditions exclude each other."""
        for condition, scope in reversed(exits):
            if self._left:
                frame.scope = dict(scope)
            else:
                for name in {**frame.scope, **scope}:
                    # A model's variable that one path does not assign is in one scope only.
                    taken = scope[name] if name in scope else self.variable(name, {})
                    other = frame.scope[name] if name in frame.scope else self.variable(name, {})
                    frame.scope[name] = values.choose(condition, taken, other)
            self.reached = values.either(self.reached, condition)

    def _block(self, frame: _Frame, *statements: Tree) -> None:
        for statement in statements:
            if not self._left:
                getattr(self, f"_run_{statement.data}")(frame, *statement.children)

    def _run_assignment(self, frame: _Frame, target: Any, source: Tree) -> None:
        if target.data == "targets":
            results = zip(target.children, self.outputs(source, frame.scope), strict=False)
            assignments = [(each, value) for each, value in results if each is not None]
        else:
            assignments = [(target, self.value(source, frame.scope))]
        for target, value in assignments:
            route: list[Any] = []
            while target.data != "reference":
                target, turn = target.children
                route.insert(0, turn)
            self.store(frame.scope, target.children[0], route, value)

    def _run_call_line(self, frame: _Frame, call: Tree) -> None:
        if call.children[0] != "print":
            self.value(call, frame.scope)

    def _run_if_line(self, frame: _Frame, *parts: Any) -> None:
        if len(parts) == 1:
            self._block(frame, *(parts[0].children if parts[0] else ()))
            return
        condition = self.value(parts[0], frame.scope)
        if known(condition):
            self._run_if_line(frame, *(parts[1:2] if condition else parts[2:]))
            return
        reached, scope = self.reached, dict(frame.scope)
        exits = len(frame.returns), len(frame.breaks)
        self.reached = values.both(reached, condition)
        self._block(frame, *parts[1].children)
        taken = [] if self._left else [(condition, frame.scope)]
        taken_reached = self.reached
        self.reached, frame.scope = values.both(reached, values.negated(condition)), scope
        self._run_if_line(frame, *parts[2:])
        either = values.either(taken_reached, self.reached)
        self._rejoin(frame, taken)
        self.reached = reached if exits == (len(frame.returns), len(frame.breaks)) else either

    def _run_for_line(self, frame: _Frame, iterator: Any, body: Tree) -> None:
        name, items = iterator.children
        hidden = {name: frame.scope[name]} if name in frame.scope else {}
        outer, frame.breaks = frame.breaks, []
        for item in self.value(items, frame.scope):
            frame.scope[name] = item
            self._block(frame, *body.children)
        self._rejoin(frame, frame.breaks)
        frame.breaks = outer
        for scope in (frame.scope, *(scope for _, scope in frame.returns)):
            scope.pop(name, None)
            scope.update(hidden)

    def _run_while_line(self, frame: _Frame, test: Tree, body: Tree) -> None:
        outer, frame.breaks = frame.breaks, []
        for _ in range(_MOST_ROUNDS):
            condition = self.value(test, frame.scope)
            if not (known(condition) and condition):
                stops = values.both(self.reached, values.negated(condition))
                frame.breaks.append((stops, dict(frame.scope)))
                self.reached = values.both(self.reached, condition)
            self._block(frame, *body.children)
            if self._left:
                self._rejoin(frame, frame.breaks)
                frame.breaks = outer
                return
        raise unsupported(f"a `while` loop with no fixed limit on its rounds, in `{frame.name}`")

    def _run_break_line(self, frame: _Frame) -> None:
        frame.breaks.append((self.reached, dict(frame.scope)))
        self.reached = False

    def _run_return_line(self, frame: _Frame) -> None:
        frame.returns.append((self.reached, dict(frame.scope)))
        self.reached = False


def table_function(definition: Class) -> str | None:
    """Which function of the standard library's tables this is, if any."""
    clauses = [str(each.children[0]) for each in definition.sections if each.data == "external"]
    return tables.c_function(clauses[0]) if clauses else None

"""Evaluating an expression's tree to numbers and CasADi expressions."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from lark import Tree

from pyident.modelica import values
from pyident.modelica.builtins import BUILTINS, EVENT_OPERATORS, concatenate, promote
from pyident.modelica.refusal import NoTwin, unsupported
from pyident.modelica.syntax import Class, FlatModel, path
from pyident.modelica.values import Value, known

Scope = dict[str, Value]

_BUILT_IN_ENUMERATIONS = {
    "AssertionLevel": ["error", "warning"],
    "StateSelect": ["never", "avoid", "default", "prefer", "always"],
}
_ERROR_LEVEL = 1
_LIBRARY_ERROR = "Modelica.Utilities.Streams.error"  # external, but only a failed assertion
_IS_EMPTY = "Modelica.Utilities.Strings.isEmpty"


class Evaluator(ABC):
    """One method for each kind of node. A scope holds local names; `variable` knows the rest.

    `reached` is the condition under which the code being evaluated runs at all.
    """

    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        self.reached: Value = True
        self.assertions: list[Value] = []
        self.builtins: dict[str, Callable[..., Value]] = {**BUILTINS, "assert": self._assert}

    @abstractmethod
    def variable(self, name: str, scope: Scope) -> Value:
        """The value of a name that is not local."""

    @abstractmethod
    def invoke(self, definition: Class, *arguments: Value, **keywords: Value) -> tuple[Value, ...]:
        """All outputs of a function or a record's constructor."""

    def value(self, tree: Any, scope: Scope) -> Value:
        result = self.outputs(tree, scope)
        return next(iter(result), None) if isinstance(result, tuple) else result

    def outputs(self, tree: Any, scope: Scope) -> Value:
        """Like `value`, but a call gives the tuple of all its outputs."""
        return getattr(self, f"_{tree.data}")(scope, *tree.children)

    @contextmanager
    def given(self, condition: Value) -> Iterator[None]:
        before = self.reached
        self.reached = values.both(before, condition)
        yield
        self.reached = before

    def part(self, whole: Value, route: Any, scope: Scope) -> Value:
        """Follow members' names and trees of subscripts into an array or a record."""
        for turn in route:
            if isinstance(turn, str):
                whole = _field(whole, turn)
            else:
                whole = values.subscripted(whole, self.value(turn, scope))
        return whole

    def _number(self, scope: Scope, text: str) -> Value:
        return int(text) if text.isdigit() else float(text)

    def _string(self, scope: Scope, text: str) -> Value:
        return text[1:-1]

    def _true(self, scope: Scope) -> Value:
        return True

    def _false(self, scope: Scope) -> Value:
        return False

    def _everything(self, scope: Scope) -> Value:
        return None

    def _reference(self, scope: Scope, name: str) -> Value:
        if name in scope:
            return scope[name]
        if labels := self.flat.enumerations.get(name) or _BUILT_IN_ENUMERATIONS.get(name):
            return {label: at for at, label in enumerate(labels, start=1)}
        if name in self.flat.classes and self.flat.classes[name].kind == "function":
            return partial(self.invoke, self.flat.classes[name])
        root, *route = path(name)
        return self.part(scope[root], route, scope) if root in scope else self.variable(name, scope)

    def _index(self, scope: Scope, array: Tree, subscripts: Tree) -> Value:
        return self.part(self.value(array, scope), [subscripts], scope)

    def _member(self, scope: Scope, record: Tree, name: str) -> Value:
        return _field(self.value(record, scope), name)

    def _array(self, scope: Scope, *elements: Tree) -> Value:
        return [self.value(element, scope) for element in elements]

    _subscripts = _array

    def _row(self, scope: Scope, *blocks: Tree) -> Value:
        return concatenate(2, *(promote(block, 2) for block in self._array(scope, *blocks)))

    def _matrix(self, scope: Scope, *rows: Tree) -> Value:
        return concatenate(1, *self._array(scope, *rows))

    def _span(self, scope: Scope, *parts: Tree) -> Value:
        first, *stride, last = self._array(scope, *parts)
        return values.span(first, stride[0] if stride else 1, last)

    def _comprehension(self, scope: Scope, element: Tree, *iterators: Tree) -> Value:
        if not iterators:
            return self.value(element, scope)
        name, items = iterators[-1].children
        return [
            self._comprehension({**scope, str(name): item}, element, *iterators[:-1])
            for item in self.value(items, scope)
        ]

    def _sign(self, scope: Scope, symbol: str, operand: Tree) -> Value:
        value = self.value(operand, scope)
        return values.elementwise(operator.neg, value) if symbol.endswith("-") else value

    def _negation(self, scope: Scope, operand: Tree) -> Value:
        return values.elementwise(values.negated, self.value(operand, scope))

    def _binary(self, scope: Scope, left: Any, symbol: str, right: Any) -> Value:
        # A long sum nests to the left, deeper than Python would recurse.
        chain = [(symbol, right)]
        while left.data == "binary":
            left, symbol, right = left.children
            chain.append((symbol, right))
        result = self.value(left, scope)
        for symbol, right in reversed(chain):
            result = values.operate(str(symbol), result, self.value(right, scope))
        return result

    def _conditional(self, scope: Scope, *parts: Tree) -> Value:
        if len(parts) == 1:
            return self.value(parts[0], scope)
        condition = self.value(parts[0], scope)
        if known(condition):
            return self._conditional(scope, *(parts[1:2] if condition else parts[2:]))
        with self.given(condition):
            yes = self.value(parts[1], scope)
        with self.given(values.negated(condition)):
            no = self._conditional(scope, *parts[2:])
        return values.choose(condition, yes, no)

    def _partial(self, scope: Scope, call: Tree) -> Value:
        name, *arguments = call.children
        return partial(self._reference(scope, str(name)), **self._arguments(scope, arguments)[1])

    def _call(self, scope: Scope, name: str, *arguments: Tree) -> Value:
        if name == _LIBRARY_ERROR:
            return self._assert(False)
        if name == _IS_EMPTY:
            return not self.value(arguments[0], scope).strip()
        if callable(scope.get(name)):
            function = scope[name]
        elif name in self.flat.classes:
            function = partial(self.invoke, self.flat.classes[name])
        elif name in self.builtins:
            function = self.builtins[name]
        elif name in EVENT_OPERATORS:
            raise unsupported(f"the event operator `{name}()`, as in a `when` clause")
        else:
            raise unsupported(f"`{name}()`")
        positional, keywords = self._arguments(scope, arguments)
        return function(*positional, **keywords)

    def _arguments(self, scope: Scope, arguments: Any) -> tuple[list[Value], dict[str, Value]]:
        positional = [self.value(each, scope) for each in arguments if each.data != "keyword"]
        named = [each.children for each in arguments if each.data == "keyword"]
        return positional, {name: self.value(tree, scope) for name, tree in named}

    def _assert(self, condition: Value, message: Value = "", level: Value = _ERROR_LEVEL) -> None:
        if level == _ERROR_LEVEL:
            self.assertions.append(values.either(values.negated(self.reached), condition))


def _field(record: Value, name: str) -> Value:
    if isinstance(record, list):
        return [_field(each, name) for each in record]
    if name not in record:
        raise NoTwin(f"the flat model reads `{name}`, which it does not declare")
    return record[name]

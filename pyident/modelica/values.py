"""Modelica's values and operators.

A scalar is a Python number while it is known, and a CasADi SX once it is not. An array is a
nested list, and a record is a dict. None is ever changed in place.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import casadi as ca

from pyident.modelica.refusal import NoTwin, unsupported

Value = Any

# Added under a root, so that sqrt(max(x, 0)) has a derivative of 0, not inf·0, where x ≤ 0.
TINY = 1e-100


def known(value: Value) -> bool:
    return not isinstance(value, ca.SX)


def folded(value: Value) -> Value:
    return float(value) if isinstance(value, ca.SX) and value.is_constant() else value


def leaves(value: Value) -> Iterator[Value]:
    if isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from leaves(part)
    else:
        yield value


def pairs(left: Value, right: Value) -> Iterator[tuple[Value, Value]]:
    """The matching scalars of two values of one shape."""
    if isinstance(left, dict):
        for name in left:
            yield from pairs(left[name], right[name])
    elif isinstance(left, list):
        for both in zip(left, right, strict=True):
            yield from pairs(*both)
    else:
        yield left, right


def elementwise(function: Callable[..., Value], *arguments: Value) -> Value:
    """Apply a scalar function across arrays and records. Scalars among them are repeated."""
    whole = next((each for each in arguments if isinstance(each, list | dict)), None)
    if whole is None:
        return folded(function(*arguments))
    if any(isinstance(each, list) and len(each) != len(whole) for each in arguments):
        raise unsupported("an array whose size changes")

    def part(key: Any) -> Value:
        parts = (each[key] if isinstance(each, list | dict) else each for each in arguments)
        return elementwise(function, *parts)

    if isinstance(whole, dict):
        return {name: part(name) for name in whole}
    return [part(position) for position in range(len(whole))]


def choose(condition: Value, yes: Value, no: Value) -> Value:
    if known(condition):
        return yes if condition else no
    if yes is no:
        return yes

    def scalar(a: Value, b: Value) -> Value:
        same = a is b or (known(a) and known(b) and a == b)
        return a if same or isinstance(a, str) else ca.if_else(condition, a, b)

    return elementwise(scalar, yes, no)


def both(a: Value, b: Value) -> Value:
    if known(a) or known(b):
        return a and b if known(a) else b and a
    return ca.logic_and(a, b)


def either(a: Value, b: Value) -> Value:
    if known(a) or known(b):
        return a or b if known(a) else b or a
    return ca.logic_or(a, b)


def negated(a: Value) -> Value:
    return not a if known(a) else ca.logic_not(a)


def divide(a: Value, b: Value) -> Value:
    # A branch that is never taken may divide by zero.
    return float(ca.DM(a) / 0) if known(a) and known(b) and b == 0 else a / b


def power(base: Value, exponent: Value) -> Value:
    whole = known(exponent) and float(exponent).is_integer()
    return ca.power(base if whole or known(base) else base + TINY, exponent)


def shape(value: Value) -> list[int]:
    if not isinstance(value, list):
        return []
    return [len(value), *(shape(value[0]) if value else [])]


def transposed(matrix: Value) -> Value:
    return [list(column) for column in zip(*matrix, strict=True)]


def multiply(a: Value, b: Value) -> Value:
    """Modelica's `*`: the scalar, vector or matrix product."""
    if not (isinstance(a, list) and isinstance(b, list)):
        return elementwise(operator.mul, a, b)
    if len(shape(a)) == 2:
        return [multiply(row, b) for row in a]
    if len(shape(b)) == 2:
        return [multiply(a, column) for column in transposed(b)]
    return folded(sum(x * y for x, y in zip(a, b, strict=True)))


_SCALAR_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": divide,
    "^": power,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "<>": operator.ne,
    "and": both,
    "or": either,
}


def operate(symbol: str, a: Value, b: Value) -> Value:
    if symbol == "*":
        return multiply(a, b)
    if symbol == "^" and isinstance(a, list):
        return reduce(multiply, [a] * whole_number(b, "a matrix power"))
    return elementwise(_SCALAR_OPERATORS[symbol.lstrip(".")], a, b)


def whole_number(value: Value, use: str) -> int:
    if not known(value):
        raise unsupported(f"{use} that depends on a variable or a Real parameter")
    return round(value)


def span(first: Value, stride: Value, last: Value) -> list[Value]:
    count = whole_number(folded(ca.floor((last - first) / stride + 1e-12)), "a range") + 1
    return [first + stride * position for position in range(count)]


def subscripted(array: Value, subscripts: list[Value]) -> Value:
    """Subscripts count from 1. None is `:`, and an unknown one chooses among the elements."""
    if not subscripts:
        return array
    first, *rest = subscripts
    if first is None:
        return [subscripted(element, rest) for element in array]
    if isinstance(first, list):
        return [subscripted(array, [each, *rest]) for each in first]
    if known(first) and 1 <= first <= len(array):
        return subscripted(array[round(first) - 1], rest)
    # Out of range is NaN, which does no harm in a branch that is never taken.
    chosen = elementwise(lambda _: math.nan, subscripted(array[0], rest))
    for position, element in enumerate(array, start=1):
        chosen = choose(first == position, subscripted(element, rest), chosen)
    return chosen


def replaced(whole: Value, route: list[Any], value: Value) -> Value:
    """A copy with one part changed. `route` holds members' names and single subscripts."""
    if not route:
        return value
    first, *rest = route
    if isinstance(first, str):
        return {**whole, first: replaced(whole[first], rest, value)}
    if first is None or isinstance(first, list):
        positions = range(1, len(whole) + 1) if first is None else first
        for position, element in zip(positions, value, strict=True):
            whole = replaced(whole, [position, *rest], element)
        return whole
    if known(first) and not 1 <= first <= len(whole):
        raise NoTwin(f"an algorithm assigns to element {first} of an array of {len(whole)}")
    return [
        old
        if known(first) and first != at
        else choose(first == at, replaced(old, rest, value), old)
        for at, old in enumerate(whole, start=1)
    ]

"""Modelica's built-in mathematics."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

import casadi as ca

from pyident.modelica import values
from pyident.modelica.values import Value, choose, divide, elementwise, folded, leaves

# What makes a model hybrid or distributed. Each is refused by its name.
EVENT_OPERATORS = frozenset(["edge", "change", "reinit", "terminate", "previous", "hold", "Clock"])


def _truncated(x: Value) -> Value:
    return ca.sign(x) * ca.floor(ca.fabs(x))


def _extreme(pick: Callable[..., Value], *arguments: Value) -> Value:
    return folded(reduce(pick, leaves(list(arguments))))


def _size(array: Value, dimension: Value = None) -> Value:
    sizes = values.shape(array)
    return sizes if dimension is None else values.subscripted(sizes, [dimension])


def _fill(element: Value, *sizes: Value) -> Value:
    for size in reversed(sizes):
        element = [element] * values.whole_number(size, "an array size")
    return element


def _diagonal(vector: Value) -> Value:
    places = range(len(vector))
    return [[vector[row] if row == column else 0 for column in places] for row in places]


def concatenate(dimension: Value, *arrays: Value) -> Value:
    if dimension == 1:
        return [element for array in arrays for element in array]
    return [concatenate(dimension - 1, *rows) for rows in zip(*arrays, strict=True)]


def promote(array: Value, dimensions: Value) -> Value:
    if dimensions == 0:
        return array
    return [
        promote(each, dimensions - 1) for each in (array if isinstance(array, list) else [array])
    ]


def _cross(a: Value, b: Value) -> Value:
    return [folded(a[i] * b[j] - a[j] * b[i]) for i, j in ((1, 2), (2, 0), (0, 1))]


_SCALAR: dict[str, Callable[..., Value]] = {
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ca, name) for name in ("sinh", "cosh", "tanh", "exp", "log", "log10")},
    **{name: getattr(ca, name) for name in ("sign", "floor", "ceil")},
    # These are CasADi's, which equations in Python may hold.
    **{name: getattr(ca, name) for name in ("asinh", "acosh", "atanh", "erf", "log1p", "expm1")},
    "abs": ca.fabs,
    "sqrt": lambda x: ca.sqrt(x if values.known(x) else x + values.TINY),
    "integer": ca.floor,
    "Integer": lambda x: x,
    "div": lambda x, y: _truncated(divide(x, y)),
    "mod": lambda x, y: x - ca.floor(divide(x, y)) * y,
    "rem": lambda x, y: x - _truncated(divide(x, y)) * y,
    "semiLinear": lambda x, above, below: x * choose(x >= 0, above, below),
}

BUILTINS: dict[str, Callable[..., Value]] = {
    **{name: partial(elementwise, function) for name, function in _SCALAR.items()},
    "min": partial(_extreme, ca.fmin),
    "max": partial(_extreme, ca.fmax),
    "sum": lambda array: folded(sum(leaves(array))),
    "product": lambda array: folded(math.prod(leaves(array))),
    "noEvent": lambda x: x,
    "pure": lambda x: x,
    "smooth": lambda order, x: x,
    "homotopy": lambda actual, simplified: actual,
    "terminal": lambda: False,
    "String": lambda *_, **__: "",
    "size": _size,
    "ndims": lambda array: len(values.shape(array)),
    "fill": _fill,
    "zeros": partial(_fill, 0),
    "ones": partial(_fill, 1),
    "identity": lambda size: _diagonal(_fill(1, size)),
    "diagonal": _diagonal,
    "linspace": lambda a, b, n: [a + (b - a) * i / (n - 1) for i in values.span(0, 1, n - 1)],
    "transpose": values.transposed,
    "cat": concatenate,
    "promote": promote,
    "array": lambda *elements: list(elements),
    "vector": lambda array: list(leaves(array)),
    "scalar": lambda array: next(leaves(array)),
    "matrix": lambda array: promote(array, 2),
    "outerProduct": lambda a, b: [elementwise(operator.mul, each, b) for each in a],
    "cross": _cross,
}

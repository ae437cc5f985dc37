"""Checks of the numbers that a user gives. Each returns the plain value, or names the fault."""

import math
from numbers import Integral, Real
from typing import Any

from pyident._support.errors import InputError
from pyident._support.text import as_float


def finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} cannot be negative, but is {value!r}.")
    return float(value)


def pair(name: str, value: Any, meaning: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair {meaning}, not {value!r}.") from None
    return first, second


def interval(name: str, value: Any, *, bounded: bool = False) -> tuple[float, float]:
    """A pair (low, high). Unless it must be bounded, None or infinity leaves an end open."""
    low, high = pair(name, value, "(low, high)")
    low = -math.inf if low in (None, -math.inf) and not bounded else finite(f"{name}[0]", low)
    high = math.inf if high in (None, math.inf) and not bounded else finite(f"{name}[1]", high)
    if low >= high:
        raise InputError(f"{name} must be (low, high) with low below high, not {value!r}.")
    return low, high


def series(name: str, values: Any) -> tuple[float, ...]:
    """One number or several, as a tuple that is not empty."""
    try:
        listed = [values] if isinstance(values, Real) else list(values)
    except TypeError:
        listed = []
    if not listed:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    return tuple(finite(f"{name}[{index}]", value) for index, value in enumerate(listed))


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        allowed = f" from {least} to {most}" if most < math.inf else f", at least {least}"
        raise InputError(f"{name} must be a whole number{allowed}, not {value!r}.")
    return int(value)


def parsed(name: str, value: Any) -> float:
    """A number, which may be infinite, or given as text."""
    if math.isnan(number := as_float(value)):
        raise InputError(f"{name} needs a number, not {value!r}.")
    return number


def positive_or_none(name: str, value: Any) -> float | None:
    """A setting that may be left out, or given as text."""
    if value is None:
        return None
    if not 0 < (number := as_float(value)) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return number

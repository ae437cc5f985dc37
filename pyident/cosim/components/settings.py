"""The settings of sources and controllers: their checks, and their limits."""

import math
from numbers import Real
from typing import Any

import casadi as ca

from pyident._support.errors import InputError

UNLIMITED = (-math.inf, math.inf)


def number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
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
    low = -math.inf if low in (None, -math.inf) and not bounded else number(f"{name}[0]", low)
    high = math.inf if high in (None, math.inf) and not bounded else number(f"{name}[1]", high)
    if low >= high:
        raise InputError(f"{name} must be (low, high) with low below high, not {value!r}.")
    return low, high


def keep(component: object, **checked: Any) -> None:
    """Store checked settings on a frozen dataclass, out of the caller's reach."""
    vars(component).update(checked)


def clipped(value: Any, limits: tuple[float, float]) -> Any:
    """A CasADi expression held within limits. Unlike fmin and fmax, it lets NaN show."""
    low, high = limits
    if low > -math.inf:
        value = ca.if_else(value < low, low, value)
    return ca.if_else(value > high, high, value) if high < math.inf else value


def series(name: str, values: Any) -> tuple[float, ...]:
    """One number or several, as a tuple that is not empty."""
    try:
        listed = [values] if isinstance(values, Real) else list(values)
    except TypeError:
        listed = []
    if not listed:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    return tuple(number(f"{name}[{index}]", value) for index, value in enumerate(listed))

"""How sources and controllers keep their settings, and hold their limits."""

import math
from typing import Any

import casadi as ca

UNLIMITED = (-math.inf, math.inf)


def keep(component: object, **checked: Any) -> None:
    """Store checked settings on a frozen dataclass, out of the caller's reach."""
    vars(component).update(checked)


def clipped(value: Any, limits: tuple[float, float]) -> Any:
    """A CasADi expression held within limits. Unlike fmin and fmax, it lets NaN show."""
    low, high = limits
    if low > -math.inf:
        value = ca.if_else(value < low, low, value)
    return ca.if_else(value > high, high, value) if high < math.inf else value

"""Numbers as people give and read them, in the terminal and in reports."""

import math
from numbers import Integral, Real
from typing import Any

MISSING = "-"


def as_float(value: Any) -> float:
    """What a user gave as a number, or NaN where it is none, which then fails any check."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def number(value: float | None, digits: int = 4) -> str:
    """A number to so many significant digits, with an exponent only where it is far from 1."""
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits <= abs(value) + 0.5 < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def measured(value: float, std: float | None) -> str:
    """An estimate, with enough digits for its standard deviation to show."""
    if not (std and value and math.isfinite(std) and math.isfinite(value)):
        return number(value, 5)
    resolved = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(std))) + 2
    return number(value, min(max(resolved, 4), 8))


def cell(value: Any) -> str:
    """Any entry of a table, as text."""
    if value is None:
        return MISSING
    if isinstance(value, bool) or getattr(value, "dtype", None) == "bool":
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    return number(float(value)) if isinstance(value, Real) else str(value)


def is_numeric(cells: list[str]) -> bool:
    """Whether a column holds only numbers and blanks, and so lines up on the right."""
    filled = [text for text in cells if text not in ("", MISSING)]
    try:
        for text in filled:
            float(text.removesuffix("%"))
    except ValueError:
        return False
    return bool(filled)


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name

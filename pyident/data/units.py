"""Converting between units, as logs and Modelica spell them. What is in doubt is left alone."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyident._support.errors import InputError

# The exponents of kg, m, s, A, K, mol, cd and rad; then SI value = factor·value + offset.
Definition = tuple[Sequence[float], float, float]

_DIMENSIONS = ("mass", "length", "time", "current", "temperature", "substance", "luminosity")
_KELVIN = (0, 0, 0, 0, 1, 0, 0, 0)
# Pint reads nearly any tag as a unit: pH as picohenry, and Nm3 as a yarn count. So we choose.
_PREFIXES = ("", "nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega", "giga")
_NAMES = """meter inch foot mile liter gram metric_ton pound second minute hour day kelvin
    degree_Celsius degree_Fahrenheit degree_Rankine ampere volt ohm siemens farad henry coulomb
    tesla weber mole molar candela lux newton force_pound pascal bar standard_atmosphere torr
    pound_force_per_square_inch millimeter_Hg meter_H2O inch_H2O joule watt watt_hour calorie
    british_thermal_unit hertz radian degree turn revolutions_per_minute percent ppm"""
_ANGLES = ("radian", "degree", "turn", "revolutions_per_minute")
_SPELLINGS = {
    "°c": "degC", "℃": "degC", "degc": "degC", "celsius": "degC",
    "°f": "degF", "℉": "degF", "degf": "degF", "fahrenheit": "degF",
    "°k": "K", "degk": "K", "°": "deg", "rev": "turn", "rpm": "rpm", "sec": "s", "%": "percent",
}  # fmt: skip
_PLAIN = str.maketrans("¹²³⁻·⋅*º", "123-...°", "^")
_FACTOR = re.compile(r"([^\W\d]+(?:2O)?|°[A-Za-z]?|[%℃℉]|1)([-+]?\d)?")


class UnitMismatch(InputError):
    """Two known units measure different things."""


@dataclass(frozen=True)
class Conversion:
    """new = factor·old + offset, for numbers, arrays and CasADi expressions."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: Any) -> Any:
        return value if self.is_identity else self.factor * value + self.offset

    @property
    def is_identity(self) -> bool:
        return (self.factor, self.offset) == (1, 0)

    @property
    def inverse(self) -> "Conversion":
        return Conversion(1 / self.factor, -self.offset / self.factor)


def conversion(
    source: str,
    target: str,
    definitions: Mapping[str, Definition] | None = None,
    relative: bool = False,
) -> Conversion | None:
    """From one unit to another; None if either is missing or not known for sure.

    `definitions` are an FMU's own, and a `relative` quantity is a difference, which takes no
    offset. Raises UnitMismatch if the units measure different things.
    """
    if not (source and target):
        return None
    if source == target:
        return Conversion()
    old, new = (_definition(each, definitions or {}) for each in (source, target))
    # Beside a temperature, C and F are no coulomb and farad.
    if source in ("C", "F") and new and tuple(new[0]) == _KELVIN:
        old = _parsed(f"deg{source}")
    if target in ("C", "F") and old and tuple(old[0]) == _KELVIN:
        new = _parsed(f"deg{target}")
    if old is None or new is None:
        return None
    if tuple(old[0]) != tuple(new[0]):
        # Tools write 1 for "no unit", and 1/min may count turns or radians.
        if "1" in (source, target) or tuple(old[0][:-1]) == tuple(new[0][:-1]):
            return None
        raise UnitMismatch(f"{source} cannot be converted to {target}")
    factor, offset = old[1] / new[1], 0.0 if relative else (old[2] - new[2]) / new[1]
    return Conversion(float(f"{factor:.14g}"), float(f"{offset:.14g}"))


def _definition(unit: str, definitions: Mapping[str, Definition]) -> Definition | None:
    """The library's where the FMU's tells less: many give degC no offset, and others nothing."""
    own, known = definitions.get(unit), _parsed(unit)
    if own is None or not (0 < abs(own[1]) < math.inf and math.isfinite(own[2])):
        return known
    if known is None:
        return own if any(own[0]) or own[1] != 1 else None
    is_bare = (own[1], own[2]) == (1, 0)
    return known if is_bare or tuple(own[0][:-1]) == tuple(known[0][:-1]) else own


@cache
def _parsed(unit: str) -> Definition | None:
    """Of `W/(m2.K)`, `kg.m-3`, `m³/h` or `deg C`. All that follows a slash divides."""
    text = re.sub(r"(?i)\b(?:deg\.?|degrees?)[ _]?(?=[CFK]$)|°\s", "°", unit.strip())
    text = re.sub(r"[()\[\]]", "", text.replace("**", "").translate(_PLAIN))
    powers = []
    for place, group in enumerate(text.split("/")):
        for word in re.split(r"[.\s]+", group.strip()):
            match = _FACTOR.fullmatch(word)
            if not match or (symbol := _symbol(match[1])) is None:
                return None
            powers.append((symbol, int(match[2] or 1) * (-1 if place else 1)))
    exponents = [sum(power * each[0][at] for each, power in powers) for at in range(len(_KELVIN))]
    factor = math.prod(each[1] ** power for each, power in powers)
    is_level = len(powers) == 1 and powers[0][1] == 1  # within W/degC, a degree is a difference
    return tuple(exponents), factor, powers[0][0][2] if is_level else 0.0


def _symbol(word: str) -> Definition | None:
    if word == "1":
        return (0,) * len(_KELVIN), 1.0, 0.0
    registry = _registry()
    readings = registry.parse_unit_name(_SPELLINGS.get(word.casefold(), word))
    for prefix, name, _ in readings:
        if name not in _NAMES.split() or prefix not in _PREFIXES:
            continue
        if prefix and name.startswith("degree_"):
            continue
        zero, one = (registry.Quantity(each, prefix + name).to_base_units() for each in (0.0, 1.0))
        exponents = [one.dimensionality.get(f"[{each}]", 0) for each in _DIMENSIONS]
        offset = zero.magnitude
        step = registry.Quantity(1.0, f"delta_{name}").to_base_units() if offset else one
        return (*exponents, int(name in _ANGLES)), step.magnitude, offset
    return None


@cache
def _registry() -> Any:
    import pint  # slow to import, and needed only where two spellings differ

    return pint.UnitRegistry()

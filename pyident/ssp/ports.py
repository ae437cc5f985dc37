"""A scalar at the end of a connection or a binding, and what happens to a value between two."""

from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from pyident._support.errors import InputError
from pyident.coupling.links import Link, Signal, full_name
from pyident.data.units import UnitMismatch, conversion
from pyident.fmi.description import UnitDefinition, Variable
from pyident.ssp.document import INTEGERS, MAPPINGS, REALS, number, text


@dataclass
class SspPort:
    """A connector that states no type has the type "", until a neighbour gives it one."""

    owner: str
    variable: Variable
    definitions: Mapping[str, UnitDefinition]

    @property
    def signal(self) -> Signal:
        return self.owner, self.variable.name

    @property
    def family(self) -> str:
        return family(self.variable.type)

    def __str__(self) -> str:
        return full_name(self.signal)


def family(type_name: str) -> str:
    """Types of one family can be connected."""
    if type_name in REALS:
        return "Real"
    return "Integer" if type_name in (*INTEGERS, "Enumeration") else type_name


def keeps_unit(node: Element) -> bool:
    """Whether both ends of a connection must show the same quantity."""
    return node.find("LinearTransformation") is None and not _suppresses(node)


def _suppresses(node: Element) -> bool:
    return bool(number(node, "suppressUnitConversion", 0.0))


def transformed(link: Link, source: SspPort, target: SspPort, node: Element) -> Link:
    """What the target gets: first in its unit, then through the transformation in `node`."""
    if source.family != target.family:
        raise InputError(
            f"{source} is of type {source.variable.type}, but {target} is of type "
            f"{target.variable.type}."
        )
    if not _suppresses(node):
        link = _in_unit(link, source, target, node)
    changes = [child for child in node if child.tag.endswith("Transformation")]
    if len(changes) > 1:
        raise InputError("It has more than one transformation.")
    for change in changes:
        needed = change.tag.removesuffix("Transformation").removesuffix("Mapping")
        if target.family != family({"Linear": "Real"}.get(needed, needed)):
            raise InputError(f"A {change.tag} does not suit the type {target.variable.type}.")
        if change.tag not in MAPPINGS:
            return link.scaled(number(change, "factor", 1.0), number(change, "offset", 0.0))
        return link.looked_up(_table(change, source, target))
    same_items = _same_items(source, target)
    return link.looked_up(same_items) if same_items else link


def _in_unit(link: Link, source: SspPort, target: SspPort, node: Element) -> Link:
    old, new = source.variable, target.variable
    definitions = {**target.definitions, **source.definitions}
    try:
        change = conversion(old.unit, new.unit, definitions, old.relative or new.relative)
    except UnitMismatch:
        if not keeps_unit(node):  # its factor is a gain, from one quantity to another
            return link
        raise InputError(
            f"{source} is in {old.unit}, which cannot be converted to the {new.unit} of {target}. "
            'If that is meant, set suppressUnitConversion="true".'
        ) from None
    return link.scaled(change.factor, change.offset) if change else link


def _table(change: Element, source: SspPort, target: SspPort) -> dict[float, float]:
    by_name = change.tag.startswith("Enumeration")
    table: dict[float, float] = {}
    for entry in change.iterfind("MapEntry"):
        old, new = (
            item_number(port, text(entry, side)) if by_name else number(entry, side)
            for port, side in ((source, "source"), (target, "target"))
        )
        if table.setdefault(old, new) != new:
            raise InputError(f"Its {change.tag} maps {entry.get('source')} twice.")
    return _same_items(source, target) | table if by_name else table


def _same_items(source: SspPort, target: SspPort) -> dict[float, float]:
    """Two enumerations may number the same item differently."""
    numbers = dict(target.variable.items)
    return {
        old: numbers[name] for name, old in source.variable.items if numbers.get(name, old) != old
    }


def item_number(port: SspPort, name: str) -> float:
    items = dict(port.variable.items)
    if name not in items:
        raise InputError(f"{port} has no item {name!r}; it has {', '.join(items) or 'none'}.")
    return items[name]

"""From Connection elements, whose ends say nothing of direction, to links between scalars."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from pyident._support.errors import InputError, located
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.coupling.links import Link, Signal
from pyident.ssp.document import text
from pyident.ssp.ports import SspPort, keeps_unit, transformed

# Seen from outside. A system's own connectors are the other way round from inside.
_GIVING = (
    "output",
    "local",
    "constant",
    "calculatedParameter",
    "independent",
    "inout",
    "unspecified",
)
_TAKING = ("input", "parameter", "structuralParameter", "inout", "unspecified")


@dataclass(frozen=True)
class Connector:
    """One scalar, or an array's elements row by row."""

    kind: str
    ports: list[SspPort]


@dataclass(frozen=True)
class Connection:
    source: SspPort
    target: SspPort
    node: Element


def connections(
    system: Element, inside: Mapping[str, Mapping[str, Connector]], notes: list[Finding]
) -> Iterator[Connection]:
    """`inside` has each element's connectors, and under "" the system's own."""
    nodes = system.findall("Connections/Connection")
    for node in nodes:
        with located(_label(node)):
            start, end = (_End.of(node, side, inside) for side in ("start", "end"))
            pairs = [(a, b) for a, b in ((start, end), (end, start)) if a.gives and b.takes]
            if not pairs:
                raise InputError(
                    f"No value can flow between the kinds {start.kind} and {end.kind}."
                )
            source, target = pairs[0]
            if len(source.ports) != len(target.ports):
                raise InputError(f"Its ends have {len(start.ports)} and {len(end.ports)} elements.")
        yield from (Connection(a, b, node) for a, b in zip(source.ports, target.ports, strict=True))
    indices = [
        word
        for n in nodes
        for side in ("start", "end")
        for word in n.get(f"{side}Indices", "").split()
    ]
    if indices and "0" not in indices:
        said = f"The indices in the connections of {text(system, 'name')} are counted from 0."
        notes.append(
            Finding("ssp-indices", f"{said} SSP does not say, so check that this is meant.")
        )


@dataclass(frozen=True)
class _End:
    kind: str
    ports: list[SspPort]
    gives: bool
    takes: bool

    @classmethod
    def of(cls, node: Element, side: str, inside: Mapping[str, Mapping[str, Connector]]) -> "_End":
        element, name = node.get(f"{side}Element", ""), text(node, f"{side}Connector")
        if element not in inside:
            raise unknown("element", element, filter(None, inside))
        if name not in inside[element]:
            raise unknown("connector", name, inside[element], element or "the system itself")
        kind, ports = inside[element][name].kind, inside[element][name].ports
        if words := node.get(f"{side}Indices", "").split():
            position = ",".join(str(int(word) + 1) if word.isdecimal() else word for word in words)
            starts = f"{name}[{position}]", f"{name}[{position},"
            ports = [port for port in ports if port.variable.name.startswith(starts)]
            if not ports:
                raise InputError(f"{name} has no element at {' '.join(words)}, counted from 0.")
        roles = kind in _GIVING, kind in _TAKING
        return cls(kind, ports, *(roles if element else roles[::-1]))


def _label(node: Element) -> str:
    start, end = (
        ".".join(filter(None, (node.get(f"{side}Element"), node.get(f"{side}Connector"))))
        for side in ("start", "end")
    )
    return f"The connection from {start} to {end}"


def connected(
    found: Sequence[Connection], ports: Mapping[Signal, SspPort], systems: Collection[str]
) -> dict[Signal, Link]:
    """What drives each target. The connectors of `systems` first get what they leave unsaid."""
    _inherit([(each.source, each.target, each.node) for each in found], systems)
    _inherit([(each.target, each.source, each.node) for each in found], systems)
    for port in ports.values():
        port.variable = replace(port.variable, type=port.variable.type or "Real")
    links: dict[Signal, Link] = {}
    for each in found:
        source, target = each.source, each.target
        with located(_label(each.node)):
            if target.signal in links:
                raise InputError(f"{target} is driven by another connection too.")
            if source.family in ("Binary", "Clock"):
                raise InputError(
                    f"{source} is of type {source.family}, which pyident cannot pass on."
                )
            links[target.signal] = transformed(Link.to(source.signal), source, target, each.node)
    return links


def _inherit(pairs: Sequence[tuple[SspPort, SspPort, Element]], systems: Collection[str]) -> None:
    """From the first of each pair to the second, until nothing changes."""
    is_settled = False
    while not is_settled:
        is_settled = True
        for giver, taker, node in pairs:
            before, given = taker.variable, giver.variable
            if taker.owner not in systems:
                continue
            if given.type and not before.type:
                taker.variable = replace(before, type=given.type, items=given.items)
            if given.unit and not before.unit and keeps_unit(node):
                taker.variable = replace(taker.variable, unit=given.unit, relative=given.relative)
                taker.definitions = giver.definitions
            is_settled &= taker.variable is before

"""Parameter bindings: values from a set, inline or in a file, perhaps through a mapping."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from pyident._support.errors import InputError, located
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.coupling.links import Link, Signal
from pyident.fmi.description import Variable
from pyident.fmi.values import checked_value
from pyident.ssp.document import TYPES, Document, as_number, text
from pyident.ssp.files import Place
from pyident.ssp.ports import SspPort, family, item_number, transformed

_MEDIA = {
    "ParameterSet": "application/x-ssp-parameter-set",
    "ParameterMapping": "application/x-ssp-parameter-mapping",
}


@dataclass(frozen=True)
class Binding:
    """A ParameterBinding on the system or component `owner`, whose source lies at `home`."""

    node: Element
    owner: str
    document: Document
    home: Place

    def values(
        self, find: Callable[[str, str], list[list[SspPort]]], notes: list[Finding]
    ) -> Iterator[tuple[Signal, float | str]]:
        """`find(owner, name)` gives each settable variable of that name, element by element."""
        parameters = self._content(self.node, "ParameterValues/ParameterSet", notes)
        given: dict[str, list[Element]] = {}
        for node in parameters.root.iterfind("Parameters/Parameter"):
            given.setdefault(self.node.get("prefix", "") + text(node, "name"), []).append(node)
        entries = [Element("MappingEntry", source=name, target=name) for name in given]
        if (holder := self.node.find("ParameterMapping")) is not None:
            entries = self._content(holder, "ParameterMapping", notes).root.findall("MappingEntry")
        # Some tools list every target, and leave the source empty where they map nothing.
        entries = [entry for entry in entries if entry.get("source") != ""]
        mapped = {text(entry, "source") for entry in entries}
        unused, targets = [name for name in given if name not in mapped], set[str]()
        for entry in entries:
            source, target = text(entry, "source"), text(entry, "target")
            if target in targets:
                raise InputError(f"Two parameters are mapped to {target}.")
            targets.add(target)
            found = find(self.owner, target) if source in given else []
            if not found:
                unused.append(source if source == target else f"{source} (as {target})")
            for ports in found:
                with located(f"the parameter {source}"):
                    first, *others = (
                        list(_assigned(each, parameters, ports, entry)) for each in given[source]
                    )
                    if any(each != first for each in others):
                        raise InputError("It is given twice, with different values.")
                yield from first
        if unused:
            said = (
                f"These values, bound to {self.owner or 'the system'} in {parameters.place.name}, "
                f"reach no variable that can be set, and have no effect: {listed(unused)}."
            )
            notes.append(Finding("parameter-unused", said, unused[0].partition(" (")[0]))

    def _content(self, holder: Element, path: str, notes: list[Finding]) -> Document:
        tag, inline, source = path.rpartition("/")[2], holder.find(path), holder.get("source")
        if holder.get("type", _MEDIA[tag]) != _MEDIA[tag]:
            raise InputError(f"The type {holder.get('type')} cannot be read, only {_MEDIA[tag]}.")
        if (inline is None) == (not source):
            raise InputError(f"A {holder.tag} needs either a source or a {tag} inside it.")
        if inline is not None:
            return self.document.inline(inline)
        base = {"SSD": self.document.place, "component": self.home}.get(
            holder.get("sourceBase", "SSD")
        )
        if base is None:
            raise InputError(
                f"sourceBase must be SSD or component, not {holder.get('sourceBase')}."
            )
        return Document.read(base.follow(source or "")[0], tag, notes)


def _assigned(
    parameter: Element, document: Document, ports: Sequence[SspPort], entry: Element
) -> Iterator[tuple[Signal, float | str]]:
    typed = next((child for child in parameter if child.tag in TYPES), None)
    if typed is None:
        raise InputError("It has no value.")
    words = [each.get("value", "") for each in typed.iterfind("Value")]
    if not words:
        is_text = typed.tag in ("String", "Enumeration")
        words = [typed.get("value", "")] if is_text else text(typed, "value").split()
    if len(words) != len(ports):
        raise InputError(f"It has {len(words)} values, and {ports[0]} takes {len(ports)}.")
    for word, target in zip(words, ports, strict=True):
        # A whole number is a fine value for a real variable.
        kind = (
            "Real"
            if typed.tag != "Enumeration"
            and (family(typed.tag), target.family) == ("Integer", "Real")
            else typed.tag
        )
        variable = Variable("its value", 0, kind, unit=typed.get("unit", ""))
        if kind == "Enumeration":
            items = document.enumerations.get(typed.get("name", "")) or _items(entry, target)
            variable = replace(variable, items=items)
        source = SspPort("", variable, document.units)
        link = transformed(Link.to(source.signal), source, target, entry)
        value: float | str = word
        if kind != "String":
            given = item_number(source, word) if variable.items else as_number(word, "Its value")
            value = link.value({source.signal: given}.get)
        yield target.signal, checked_value(target.variable, value, target.owner or "the system")


def _items(entry: Element, target: SspPort) -> tuple[tuple[str, int], ...]:
    """An enumeration that is not named is the target's, with any names that are mapped to it."""
    own = dict(target.variable.items)
    for name in (
        each.get("source", "") for each in entry.iterfind("EnumerationMappingTransformation/*")
    ):
        own.setdefault(name, max(own.values(), default=0) + 1)
    return tuple(own.items())

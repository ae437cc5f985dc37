"""The XML of SSP 1 and 2, in which nothing may stand that the reader does not know."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from pyident._support.errors import InputError, located
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident.fmi.archive import MOST_TEXT_BYTES
from pyident.fmi.description import UnitDefinition, unit_definitions
from pyident.ssp.files import Place

ANNOTATION = "org.pyident"
VERSIONS = ("1.0", "2.0")
REALS = ("Real", "Float64", "Float32")
INTEGERS = ("Integer", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
TYPES = (*REALS, *INTEGERS, "Boolean", "String", "Enumeration", "Binary")
MAPPINGS = tuple(f"{kind}MappingTransformation" for kind in ("Boolean", "Integer", "Enumeration"))

_DEEPEST = 200
_TRANSFORMATIONS = f"LinearTransformation {' '.join(MAPPINGS)}"
_TYPED = f"{' '.join(TYPES)} Clock Dimension"
_ELEMENT = "Connectors ParameterBindings"
_SOURCE = "type source sourceBase"
# An element's children, and its attributes. A name that SSP uses twice has those of both uses.
_KNOWN = {
    "SystemStructureDescription": ("System Enumerations Units DefaultExperiment", "version name"),
    "DefaultExperiment": ("", "startTime stopTime"),
    "System": (f"{_ELEMENT} Elements Connections SignalDictionaries", "name"),
    "Elements": ("Component System SignalDictionaryReference", ""),
    "Component": (_ELEMENT, "name type source implementation"),
    "SignalDictionaryReference": ("Connectors", "name dictionary"),
    "SignalDictionaries": ("SignalDictionary", ""),
    "SignalDictionary": (
        "SignalDictionary DictionaryEntry Enumerations Units",
        "name type source version",
    ),
    "DictionaryEntry": (_TYPED, "name"),
    "Connectors": ("Connector", ""),
    "Connector": (_TYPED, "name kind"),
    "Dimension": ("", "size sizeConnector"),
    "Connections": ("Connection", ""),
    "Connection": (
        _TRANSFORMATIONS,
        "startElement startConnector startIndices endElement endConnector endIndices "
        "suppressUnitConversion",
    ),
    "LinearTransformation": ("", "factor offset"),
    **dict.fromkeys(MAPPINGS, ("MapEntry", "")),
    "MapEntry": ("", "source target"),
    "ParameterBindings": ("ParameterBinding", ""),
    "ParameterBinding": ("ParameterValues ParameterMapping", f"{_SOURCE} prefix"),
    "ParameterValues": ("ParameterSet", ""),
    "ParameterSet": ("Parameters Enumerations Units", "version name"),
    "Parameters": ("Parameter", ""),
    "Parameter": (_TYPED, "name"),
    "ParameterMapping": ("ParameterMapping MappingEntry", f"{_SOURCE} version"),
    "MappingEntry": (_TRANSFORMATIONS, "source target suppressUnitConversion"),
    **dict.fromkeys(TYPES, ("Value Item", "value unit name mime-type")),
    "Value": ("", "value"),
    "Enumerations": ("Enumeration", ""),
    "Item": ("", "name value"),
    "Units": ("Unit", ""),
    "Unit": ("BaseUnit", "name"),
    "BaseUnit": ("", "kg m s A K mol cd rad factor offset"),
}
# These say nothing about a run. A clock is refused where it is connected.
_PASSED_OVER = ("Annotations", "MetaData", "Signature", "GraphicalElements", "Clock")
_GEOMETRY = tuple(f"{kind}Geometry" for kind in ("Element", "Connector", "Connection", "System"))
_ANYWHERE = (
    "id description author fileversion copyright license generationTool generationDateAndTime"
)


@dataclass(frozen=True)
class Document:
    """A file's root element, or one that stands inline. Its tags have lost their namespaces."""

    place: Place
    root: Element
    units: Mapping[str, UnitDefinition]
    enumerations: Mapping[str, tuple[tuple[str, int], ...]]

    @classmethod
    def read(cls, place: Place, tag: str, notes: list[Finding]) -> "Document":
        content = place.read()
        with located(place.name):
            root = parsed(content)
            if root.tag != tag:
                raise InputError(f"It holds a {root.tag}, where a {tag} is needed.")
            _check_version(root)
            notes += _passed_over(root, place.name)
            return cls(place, root, {}, {}).inline(root)

    def inline(self, root: Element) -> "Document":
        """It may also use the definitions of the file that holds it."""
        _check_version(root)
        for base in root.iterfind("Units/Unit/BaseUnit"):
            for name in base.attrib:
                number(base, name)
        enumerations = {
            text(node, "name"): tuple(
                (text(item, "name"), int(number(item, "value"))) for item in node.iterfind("Item")
            )
            for node in root.iterfind("Enumerations/Enumeration")
        }
        units = unit_definitions(root.iterfind("Units/Unit"))
        return Document(
            self.place, root, {**self.units, **units}, {**self.enumerations, **enumerations}
        )


def parsed(content: bytes) -> Element:
    """A document type is refused, so no entity is expanded and nothing is fetched.

    Prefixes are dropped unread, since real files use some that they do not declare.
    """

    builder, parser, depth = TreeBuilder(), expat.ParserCreate(), 0

    def refuse(*declaration: object) -> NoReturn:
        raise InputError("It has a DOCTYPE, which may define entities. Remove that.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST:
            raise InputError(f"Its elements are nested more than {_DEEPEST} deep.")
        own = {name: value for name, value in attributes.items() if not _is_foreign(name)}
        builder.start(tag.rpartition(":")[2], own)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    if len(content) > MOST_TEXT_BYTES:
        raise InputError(f"It is larger than {MOST_TEXT_BYTES >> 20} MiB.")
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"It is not well-formed XML: {error}.") from None
    return builder.close()


def _is_foreign(attribute: str) -> bool:
    return ":" in attribute or attribute == "xmlns"


def _check_version(root: Element) -> None:
    version = root.get("version", VERSIONS[0])
    if version.partition(".")[0] not in ("1", "2"):
        raise InputError(f"It follows SSP {version!r}. pyident reads versions 1 and 2.")


def _passed_over(root: Element, file: str) -> list[Finding]:
    """Refuse an unknown element, and tell of the attributes and annotations that have no effect."""
    attributes, annotations, waiting = dict[str, None](), dict[str, None](), [root]
    for node in waiting:
        children, own = (each.split() for each in _KNOWN[node.tag])
        strangers = node.attrib.keys() - {*own, *_ANYWHERE.split()}
        attributes |= dict.fromkeys(f"{name} of {named(node)}" for name in sorted(strangers))
        kinds = (each.get("type", "") for each in node.iterfind("Annotations/*"))
        annotations |= dict.fromkeys(kind for kind in kinds if kind != ANNOTATION)
        for child in node:
            if child.tag not in (*children, *_PASSED_OVER, *_GEOMETRY):
                raise unknown("element", child.tag, children, named(node))
            if child.tag not in (*_PASSED_OVER, *_GEOMETRY):
                waiting.append(child)
    notes = []
    if attributes:
        said = f"{file} has attributes that SSP does not define, which have no effect"
        notes.append(Finding("ssp-ignored", f"{said}: {listed(attributes)}.", file))
    if annotations:
        said = f"{file} has other tools' annotations, which have no effect: {listed(annotations)}."
        notes.append(Finding("ssp-ignored", said, file, "note"))
    return notes


def named(node: Element) -> str:
    return f"{node.tag} {node.attrib['name']}" if "name" in node.attrib else f"a {node.tag}"


def text(node: Element, attribute: str) -> str:
    if not node.get(attribute):
        raise InputError(f"The attribute {attribute} of {named(node)} is missing.")
    return node.attrib[attribute]


def number(node: Element, attribute: str, default: float | None = None) -> float:
    if default is not None and attribute not in node.attrib:
        return default
    return as_number(text(node, attribute), f"The {attribute} of {named(node)}")


def as_number(word: str, what: str) -> float:
    try:
        value = float({"true": "1", "false": "0"}.get(word.strip(), word))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {word!r}.")
    return value


def own_annotation(node: Element | None) -> Element:
    """What pyident wrote beside an element, for which SSP has no words."""
    found = None if node is None else node.find(f"Annotations/*[@type='{ANNOTATION}']/Settings")
    return Element("Settings") if found is None else found

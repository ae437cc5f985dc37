"""Reading a description: its systems and components, down to the FMUs."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

from pyident._support.errors import InputError, located
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident.coupling.links import Link, Signal, full_name
from pyident.data.units import UnitMismatch, conversion
from pyident.fmi.archive import Archive
from pyident.fmi.description import Variable
from pyident.fmi.values import elements
from pyident.ssp.bindings import Binding
from pyident.ssp.connections import Connection, Connector, connected, connections
from pyident.ssp.document import TYPES, Document, named, number, own_annotation, text
from pyident.ssp.files import DEFAULT_SSD, Package, Place
from pyident.ssp.ports import SspPort, family
from pyident.ssp.structure import Part, Structure

FMU, SSD, SSP = (
    f"application/x-{kind}" for kind in ("fmu-sharedlibrary", "ssp-definition", "ssp-package")
)
IMPLEMENTATIONS = {"any": None, "CoSimulation": "cs", "ModelExchange": "me"}

_ROOT = "SystemStructureDescription"
_MOST_ELEMENTS, _MOST_SCALARS, _DEEPEST = 2000, 100_000, 40
_PARAMETERS = ("parameter", "calculatedParameter", "structuralParameter", "constant")
_KINDS = ("input", "output", "inout", "local", "unspecified", *_PARAMETERS)

Connectors = dict[str, Connector]
Dictionaries = Mapping[str, Mapping[str, list[SspPort]]]


def variant_file(package: Package, variant: str | None) -> Place:
    """An SSP's description by its file's name, with or without .ssd, or by the name inside it."""
    files = [name for name in package.names if name.endswith(".ssd") and "/" not in name]
    for name in (variant, f"{variant}.ssd") if variant else (DEFAULT_SSD,):
        if name in files:
            return Place(package, name)
    if not variant:
        raise InputError(f"{package.label} has no {DEFAULT_SSD} at its top level, so it is no SSP.")
    for name in files:
        if Document.read(Place(package, name), _ROOT, []).root.get("name") == variant:
            return Place(package, name)
    raise unknown("variant", variant, (name.removesuffix(".ssd") for name in files), package.label)


def read_structure(place: Place) -> Structure:
    reader = _Reader()
    structure, document = reader.structure, Document.read(place, _ROOT, reader.structure.notes)
    with located(place.name):
        system = _root_system(document)
        reader.system(system, "", document, {}, ())
        if not structure.parts:
            raise InputError("The system holds no FMU.")
        experiment = document.root.find("DefaultExperiment")
        if experiment is not None:
            structure.start = number(experiment, "startTime", 0.0)
            structure.stop = (
                number(experiment, "stopTime") if "stopTime" in experiment.attrib else None
            )
        structure.settings = own_annotation(experiment)
        structure.name = document.root.get("name") or text(system, "name")
        structure.description = document.root.get("description") or system.get("description", "")
        return reader.finished()


def _root_system(document: Document) -> Element:
    systems = document.root.findall("System")
    if len(systems) != 1:
        raise InputError(f"{document.place.name} needs one System at its top, not {len(systems)}.")
    return systems[0]


class _Reader:
    """Connections and bindings wait until all connectors have their types and units."""

    def __init__(self) -> None:
        self.structure = Structure()
        self._ports: dict[Signal, SspPort] = {}
        self._connections: list[Connection] = []
        self._bindings: list[Binding] = []
        self._paths: set[str] = set()
        self._documents: dict[Place, Document] = {}

    def system(
        self,
        node: Element,
        path: str,
        document: Document,
        outer: Dictionaries,
        above: tuple[Element, ...],
    ) -> Connectors:
        if node in above or len(above) > _DEEPEST:
            raise InputError(f"{named(node)} holds itself, or is nested over {_DEEPEST} deep.")
        self.structure.connectors[path] = {}
        self.structure.units |= document.units
        own = self._connectors(node, path, document)
        dictionaries = {**outer, **dict(self._dictionaries(node, path, document))}
        inside: dict[str, Connectors] = {"": own}
        for element in node.iterfind("Elements/*"):
            if element.tag not in ("Component", "System", "SignalDictionaryReference"):
                continue
            name = text(element, "name")
            with located(named(element)):
                inner = self._new_path(path, name)
                if element.tag == "System":
                    inside[name] = self.system(
                        element, inner, document, dictionaries, (*above, node)
                    )
                elif element.tag == "Component":
                    inside[name] = self._component(
                        element, inner, document, dictionaries, (*above, node)
                    )
                else:
                    inside[name] = _references(element, dictionaries)
        self._connections += connections(node, inside, self.structure.notes)
        self._bind(node, path, document, document.place)
        return own

    def finished(self) -> Structure:
        structure = self.structure
        structure.links |= connected(self._connections, self._ports, structure.connectors.keys())
        for (owner, name), port in self._ports.items():
            if owner in structure.connectors:
                structure.connectors[owner][name] = port.variable
                structure.units = {**port.definitions, **structure.units}
            else:
                structure.parts[owner].declared[name] = port.variable
        # Those of an outer system come later, and win.
        for binding in self._bindings:
            with located(f"A binding of {binding.owner or 'the system'}"):
                structure.values |= dict(binding.values(self._settable, structure.notes))
        self._check_chains()
        structure.notes = list(dict.fromkeys(structure.notes))
        return structure

    def _check_chains(self) -> None:
        """Connectors that only lead to each other, and outputs to which nothing leads."""
        structure, links = self.structure, self.structure.links
        for target in links:
            chain = [target]
            while chain[-1] in links and links[chain[-1]].signals:
                chain.append(min(links[chain[-1]].signals))
                if chain[-1] in chain[:-1] or len(chain) > 4 * _DEEPEST:
                    raise InputError(f"{listed(map(full_name, chain[:-1]))} only drive each other.")
        loose = [
            full_name((path, name))
            for path, variables in structure.connectors.items()
            for name, each in variables.items()
            if each.causality == "output"
            and (path, name) not in links
            and (path, name) not in structure.values
        ]
        if loose:
            said = f"Nothing inside their system drives the outputs {listed(loose)}."
            structure.notes.append(Finding("ssp-unconnected", said, loose[0]))

    def _new_path(self, parent: str, name: str) -> str:
        path = f"{parent}.{name}" if parent else name
        if path in self._paths:
            raise InputError(f"Two elements are called {path}.")
        if len(self._paths) >= _MOST_ELEMENTS:
            raise InputError(f"The system has more than {_MOST_ELEMENTS:,} elements.")
        self._paths.add(path)
        return path

    def _bind(self, node: Element, path: str, document: Document, home: Place) -> None:
        found = node.iterfind("ParameterBindings/ParameterBinding")
        self._bindings += [Binding(each, path, document, home) for each in found]

    def _component(
        self,
        node: Element,
        path: str,
        document: Document,
        outer: Dictionaries,
        above: tuple[Element, ...],
    ) -> Connectors:
        kind = node.get("type", FMU).partition(";")[0].strip()
        if kind not in (FMU, SSD, SSP):
            raise InputError(f"Its type is {kind}. pyident runs FMUs, and systems of them.")
        if not node.get("source"):
            raise InputError("It has no source, so it cannot be run.")
        place, fragment = document.place.follow(node.attrib["source"])
        if place == document.place:
            found = [each for each in document.root.iter("System") if each.get("id") == fragment]
            if not found:
                raise InputError(f"No System has the id {fragment!r}.")
            own, home = self.system(found[0], path, document, outer, above), place
        elif kind == FMU and not place.name.lower().endswith((".ssp", ".ssd")):
            package = place.package.inner(place.name, "FMU")
            own, home = self._fmu(node, path, document, package), Place(package)
        else:
            if kind == SSP or place.name.lower().endswith(".ssp"):
                place = variant_file(place.package.inner(place.name, "SSP"), fragment)
            if place not in self._documents:
                self._documents[place] = Document.read(place, _ROOT, self.structure.notes)
            inner = self._documents[place]
            own, home = self.system(_root_system(inner), path, inner, outer, above), place
        for connector in node.iterfind("Connectors/Connector"):
            name = text(connector, "name")
            if name not in own:
                raise unknown("connector", name, own, node.attrib["source"])
            self._compare(connector, own[name], document)
        self._bind(node, path, document, home)
        return own

    def _fmu(self, node: Element, path: str, document: Document, package: Package) -> Connectors:
        archive, wanted = package.tree, node.get("implementation", "any")
        if not isinstance(archive, Archive):
            raise InputError(f"{package.label} is used both as an FMU and as an SSP.")
        if wanted not in IMPLEMENTATIONS:
            raise unknown("implementation", wanted, IMPLEMENTATIONS, "pyident")
        part = Part(archive, IMPLEMENTATIONS[wanted], own_annotation(node))
        description, own = archive.description, Connectors()
        if part.interface and part.interface not in description.interfaces:
            raise InputError(f"{archive.label} does not offer {wanted}.")
        for connector in node.iterfind("Connectors/Connector"):
            name = text(connector, "name")
            ports = [
                SspPort(path, v, description.units) for v in elements(description.variables, name)
            ]
            if not ports:
                raise unknown("variable", name, description.variables, archive.label)
            first = ports[0].variable
            own[name] = Connector(
                "constant" if first.variability == "constant" else first.causality, ports
            )
            self._ports |= {port.signal: port for port in ports}
        if (total := part.settings.find("Sum")) is None:
            self.structure.parts[path] = part
            return own
        # SSP has no sums, so other tools get an FMU for one. Here it needs no sample time.
        terms = ((number(each, "weight"), (path, text(each, "input"))) for each in total)
        link = self.structure.links[path, text(total, "output")] = Link(
            tuple(terms), number(total, "constant")
        )
        if not {*link.signals, (path, text(total, "output"))} <= self._ports.keys():
            raise InputError("Its annotation names a connector that it lacks.")
        self.structure.connectors[path] = {}
        return own

    def _compare(self, node: Element, connector: Connector, document: Document) -> None:
        """What a component's connector says must fit what lies behind it. Its unit wins."""
        said, first = _variable(node, document), connector.ports[0]
        groups = (("output", "local", "constant"), _PARAMETERS, (said.causality,))
        fits = any({said.causality, connector.kind} <= set(group) for group in groups)
        if not fits and "unspecified" not in (said.causality, connector.kind):
            raise InputError(f"{first} is declared as {said.causality}, but is {connector.kind}.")
        if said.type and first.family and family(said.type) != first.family:
            raise InputError(f"{first} is declared as {said.type}, but is {first.variable.type}.")
        if not said.unit:
            return
        definitions = {**first.definitions, **document.units}
        try:
            change = conversion(said.unit, first.variable.unit, definitions)
            differs = change is not None and not change.is_identity
        except UnitMismatch:
            differs = True
        if differs:
            message = (
                f"{first} is declared in {said.unit}, but is in {first.variable.unit} inside. "
                f"Its numbers are taken to be in {said.unit}."
            )
            self.structure.notes.append(Finding("connection-units", message, str(first)))
        for port in connector.ports:
            port.variable, port.definitions = replace(port.variable, unit=said.unit), definitions

    def _connectors(self, node: Element, path: str, document: Document) -> Connectors:
        own = Connectors()
        for connector in node.iterfind("Connectors/Connector"):
            variable = _variable(connector, document)
            if variable.name in own:
                raise InputError(f"{named(node)} has two connectors called {variable.name}.")
            own[variable.name] = Connector(
                variable.causality, self._scalars(connector, path, variable, document)
            )
        return own

    def _scalars(
        self, node: Element, path: str, whole: Variable, document: Document
    ) -> list[SspPort]:
        axes = [range(1, int(number(each, "size")) + 1) for each in node.iterfind("Dimension")]
        ports = []
        for position in itertools.product(*(axis[: _MOST_SCALARS + 1] for axis in axes)):
            name = f"{whole.name}[{','.join(map(str, position))}]" if position else whole.name
            ports.append(SspPort(path, replace(whole, name=name), document.units))
            self._ports[path, name] = ports[-1]
            if len(self._ports) > _MOST_SCALARS:
                raise InputError(f"The system has more than {_MOST_SCALARS:,} connectors.")
        if not ports:
            raise InputError(f"{named(node)} has no elements.")
        return ports

    def _dictionaries(
        self, system: Element, path: str, document: Document
    ) -> Iterator[tuple[str, dict[str, list[SspPort]]]]:
        """A signal dictionary is a system of local connectors."""
        for node in system.iterfind("SignalDictionaries/SignalDictionary"):
            name, inline = text(node, "name"), node.find("SignalDictionary")
            if inline is None:
                place = document.place.follow(text(node, "source"))[0]
                entries = Document.read(place, "SignalDictionary", self.structure.notes)
            else:
                entries = document.inline(inline)
            own = f"{path}.{name} (signals)".removeprefix(".")
            self.structure.connectors[own] = {}
            yield (
                name,
                {
                    text(entry, "name"): self._scalars(
                        entry, own, _variable(entry, entries, "local"), entries
                    )
                    for entry in entries.root.iterfind("DictionaryEntry")
                },
            )

    def _settable(self, owner: str, name: str) -> list[list[SspPort]]:
        """Names may hold dots, so one name can reach several variables."""
        path, found = f"{owner}.{name}" if owner else name, []
        for each in (*self.structure.parts, *self.structure.connectors):
            is_below = not owner or f"{each}.".startswith(f"{owner}.")
            if not is_below or (each and not path.startswith(f"{each}.")):
                continue
            part = self.structure.parts.get(each)
            variables = elements(self.structure.variables(each), path[len(each) + bool(each) :])
            if variables and not (
                part and not (variables[0].settable or variables[0].causality == "input")
            ):
                units = part.archive.description.units if part else {}
                found.append(
                    [self._ports.get((each, v.name)) or SspPort(each, v, units) for v in variables]
                )
        return found


def _variable(node: Element, document: Document, kind: str | None = None) -> Variable:
    kind = kind or text(node, "kind")
    if kind not in _KINDS:
        raise InputError(f"The kind of {named(node)} is {kind!r}. Choose from: {listed(_KINDS)}.")
    types = (
        each
        for each in node
        if each.tag in TYPES or (each.tag == "Clock" and "name" not in each.attrib)
    )
    typed = next(types, Element(""))
    return Variable(
        text(node, "name"),
        0,
        typed.tag,
        kind,
        "fixed" if kind in _PARAMETERS else "continuous",
        unit=typed.get("unit", ""),
        description=node.get("description", ""),
        items=document.enumerations.get(typed.get("name", ""), ()),
    )


def _references(node: Element, dictionaries: Dictionaries) -> Connectors:
    name, own = text(node, "dictionary"), Connectors()
    if name not in dictionaries:
        raise unknown("signal dictionary", name, dictionaries)
    for connector in node.iterfind("Connectors/Connector"):
        entry = text(connector, "name")
        if entry not in dictionaries[name]:
            raise unknown("entry", entry, dictionaries[name], f"the signal dictionary {name}")
        own[entry] = Connector(text(connector, "kind"), dictionaries[name][entry])
    return own

"""A co-simulation as an SSP: an FMU for each component, and what SSP lacks as annotations."""

import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import casadi as ca
import numpy as np

from pyident import __version__
from pyident._support.errors import InputError, located
from pyident._support.files import PathLike, write_bytes, zipped
from pyident.cosim.master import Components, Cosimulation, Drivers
from pyident.cosim.members import ModelBasedMember, SourceMember, SystemMember
from pyident.coupling.links import Link, Signal, full_name
from pyident.coupling.members import Junction, Member, PlantMember
from pyident.data.dataset import Names
from pyident.engine.system import Port, System
from pyident.export.description import variable_names
from pyident.export.exportable import Exportable
from pyident.export.files import Export
from pyident.export.fmu import write_fmu
from pyident.export.platforms import FMI2_PLATFORMS
from pyident.export.text import c_word, distinct
from pyident.fmi.archive import Archive
from pyident.fmi.description import REAL_TYPES, Variable
from pyident.fmi.values import elements
from pyident.ssp.document import ANNOTATION
from pyident.ssp.files import DEFAULT_SSD
from pyident.ssp.ports import family
from pyident.ssp.reader import IMPLEMENTATIONS

_NAMESPACES = {
    "xmlns:pyident": "urn:pyident",
    **{
        f"xmlns:{short}": f"http://ssp-standard.org/SSP1/SystemStructure{long}"
        for short, long in (("ssd", "Description"), ("ssc", "Common"), ("ssv", "ParameterValues"))
    },
}


def write_ssp(
    components: Components,
    connect: Drivers | None,
    path: PathLike,
    *,
    duration: float | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    periods: Mapping[str, float] | None = None,
    outputs: Names = (),
    delayed: Names = (),
    platforms: str | Iterable[str] = (),
) -> Export:
    """Write a co-simulation as an .ssp, which other tools can run, and `cosimulate` repeats.

    Plants go in as they are. Models, controllers, sources, sums and delays are exported as FMUs.
    A class of your own cannot be exported.

    Args:
        components: As `cosimulate` takes them.
        connect: Likewise.
        path: The file to write.
        duration: The stop time. A source's samples are written up to there.
        dt: The tick.
        tolerance: The error allowed in coupled plants.
        periods: Seconds between steps, for plants that are sampled at a rate of their own.
        outputs: Further variables of the plants to record.
        delayed: Inputs that get the last tick's value.
        platforms: Further binaries for the exported FMUs, as `to_fmu` takes them.

    Returns:
        What was written. Its `binaries` are the platforms that all its FMUs have.

    Example:
        >>> tanks = {"tanks": pyident.Plant("CascadedTanks")}
        >>> pyident.write_ssp(tanks, {"tanks.u": 3}, "tanks.ssp", duration=600, dt=4).path.name
        'tanks.ssp'
    """
    options: dict[str, Any] = {"periods": periods, "outputs": outputs, "delayed": delayed}
    loop = Cosimulation(components, connect, duration, dt=dt, tolerance=tolerance, **options)
    return write_loop(loop, path, platforms)


def write_loop(loop: Cosimulation, path: PathLike, platforms: str | Iterable[str] = ()) -> Export:
    writer = _Writer(
        loop, Path(path).stem, [platforms] if isinstance(platforms, str) else list(platforms)
    )
    files = {f"resources/{name}": each.content for name, each in writer.archives.items()}
    written = write_bytes(path, zipped({DEFAULT_SSD: writer.description(), **files}))
    held = [
        {FMI2_PLATFORMS.get(name, name) for name in each.platforms}
        for each in writer.archives.values()
    ]
    return Export(written, (written,), tuple(sorted(set.intersection(*held))))


class _Writer:
    """Making one exports every member. `_ends` has each port's element and variable."""

    def __init__(self, loop: Cosimulation, title: str, platforms: list[str]) -> None:
        self._loop, self._network, self._platforms = loop, loop.network, platforms
        self.archives: dict[str, Archive] = {}
        self._title, self._version = title, "1.0"
        self._elements, self._connections = Element("ssd:Elements"), Element("ssd:Connections")
        self._ends: dict[Signal, tuple[str, Variable]] = {}
        members = [
            each for each in self._network.members.values() if not isinstance(each, Junction)
        ]
        links = {
            (each.name, port): self._network.links[each.name, port]
            for each in members
            for port in each.inputs
        }
        sums = [key for key, link in links.items() if len(link.terms) > 1 and not link.lookups]
        wanted = [
            each.name if each.name in loop.wiring.shown else c_word(each.name) for each in members
        ]
        names = distinct([*wanted, *(c_word(f"{full_name(key)} sum") for key in sums)], str)
        for member, name in zip(members, names, strict=False):
            with located(member.name):
                self._add(member, name, links)
        for key, name in zip(sums, names[len(members) :], strict=True):
            links |= self._add_sum(name, links[key])
            links[key] = Link.to((name, "y"))
        for target, link in links.items():
            if link.signals:
                with located(full_name(target)):
                    self._connect(target, link)

    def description(self) -> bytes:
        clock, loop = self._network.clock, self._loop
        root = Element(
            "ssd:SystemStructureDescription",
            _NAMESPACES,
            version=self._version,
            name=self._title,
            generationTool=f"pyident {__version__}",
        )
        system = SubElement(root, "ssd:System", name=self._title)
        system.extend(each for each in (self._elements, self._connections) if len(each))
        for each in root.iter("ssv:ParameterSet"):
            each.set("version", self._version)
        times = {"startTime": loop.start, "stopTime": loop.start + clock.count * clock.dt}
        experiment = SubElement(root, "ssd:DefaultExperiment", _numbers(times))
        _annotate(
            experiment, dt=clock.dt, tolerance=loop.tolerance if (loop.tolerance or 1) < 1 else None
        )
        indent(root)
        return tostring(root, encoding="UTF-8", xml_declaration=True)

    def _add(self, member: Member, name: str, links: Mapping[Signal, Link]) -> None:
        ports, clock = (*member.inputs, *member.outputs), self._network.clock
        period = clock.dt * clock.periods[member.name]
        settings: dict[str, Any] = {"controller": None if member.is_plant else 1}
        if isinstance(member, PlantMember):
            plant: Any = member.plant
            archive, values, own = plant.archive, plant.changed, ports
            if not archive.platforms:
                raise InputError("It is no FMU with a binary. Export it first, with to_fmu.")
            settings |= {key: getattr(plant, key) for key in ("step", "tolerance", "timeout")}
            settings["period"] = member.dt or (0 if archive.description.is_export else None)
            # Left open, the reader would choose the interface that is not late.
            is_late = plant.on_time(member.inputs, plant.outputs) is not plant
            interface = "cs" if is_late else plant.interface
        else:
            system = replace(
                _system(member, period, -(-clock.count // clock.periods[member.name])), dt=period
            )
            archive, values, interface = self._exported(system, name), {}, None
            own = tuple(variable_names(system)[:-1])
        variables = archive.description.variables
        self._ends |= {
            (member.name, port): (name, variables[each])
            for port, each in zip(ports, own, strict=True)
        }
        for port, each in zip(member.inputs, own, strict=False):
            if not links[member.name, port].signals:
                values[each] = links[member.name, port].constant
        node = self._component(name, archive, [variables[each] for each in own], values)
        if interface in ("cs", "me"):
            node.set(
                "implementation", next(k for k, v in IMPLEMENTATIONS.items() if v == interface)
            )
        annotation = _annotate(node, **settings)
        for port, value in member.initial.items():
            SubElement(
                annotation,
                "pyident:Initial",
                _numbers({"value": value}),
                name=self._ends[member.name, port][1].name,
            )

    def _add_sum(self, name: str, link: Link) -> dict[Signal, Link]:
        u, x = ca.SX.sym("u", len(link.terms)), ca.SX.sym("x", 0)
        y = link.constant + ca.dot(ca.DM([weight for weight, _ in link.terms]), u)
        inputs = tuple(Port(f"u{index}") for index in range(1, len(link.terms) + 1))
        functions = ca.Function("step", [x, u], [x, y]), ca.Function("start", [u], [x])
        archive = self._exported(
            System(*functions, self._network.clock.dt, inputs, (Port("y"),), "A sum"), name
        )
        variables = archive.description.variables
        self._ends |= {(name, each): (name, variable) for each, variable in variables.items()}
        node = self._component(name, archive, list(variables.values()), {})
        total = SubElement(
            _annotate(node), "pyident:Sum", _numbers({"constant": link.constant}), output="y"
        )
        for port, (weight, _) in zip(inputs, link.terms, strict=True):
            SubElement(total, "pyident:Term", _numbers({"weight": weight}), input=port.name)
        return {
            (name, port.name): Link.to(term[1])
            for port, term in zip(inputs, link.terms, strict=True)
        }

    def _exported(self, system: System, name: str) -> Archive:
        with tempfile.TemporaryDirectory(prefix="pyident-ssp-") as folder:
            path = Path(folder, f"{c_word(name) or 'model'}.fmu")
            return Archive.from_file(write_fmu(system, path, platforms=self._platforms).path)

    def _component(
        self, name: str, archive: Archive, ports: list[Variable], values: Mapping[str, Any]
    ) -> Element:
        file = next(
            (key for key, each in self.archives.items() if each.sha256 == archive.sha256), None
        )
        if file is None:
            taken = [each.removesuffix(".fmu") for each in self.archives]
            file = f"{distinct([*taken, c_word(name).lower() or 'model'], str)[-1]}.fmu"
            self.archives[file] = archive
        node = SubElement(self._elements, "ssd:Component", name=name, source=f"resources/{file}")
        variables, connectors = archive.description.variables, SubElement(node, "ssd:Connectors")
        if archive.description.version == 3 or any(each.causality == "local" for each in ports):
            self._version = "2.0"
        for whole, variable in {each.array or each.name: each for each in ports}.items():
            connector = SubElement(connectors, "ssd:Connector", name=whole, kind=variable.causality)
            if variable.type != "Enumeration":
                SubElement(connector, f"ssc:{variable.type}")
            _add_dimensions(connector, variables, variable)
        if values:
            binding = SubElement(SubElement(node, "ssd:ParameterBindings"), "ssd:ParameterBinding")
            chosen = SubElement(
                SubElement(binding, "ssd:ParameterValues"), "ssv:ParameterSet", name=name
            )
            listed = SubElement(chosen, "ssv:Parameters")
            for whole, variable in {variables[n].array or n: variables[n] for n in values}.items():
                words = (
                    _word(each, values.get(each.name, each.start))
                    for each in elements(variables, whole)
                )
                parameter = SubElement(listed, "ssv:Parameter", name=whole)
                SubElement(parameter, f"ssv:{variable.type}", value=" ".join(words))
                _add_dimensions(parameter, variables, variable)
        return node

    def _connect(self, target: Signal, link: Link) -> None:
        if link.lookups:
            raise InputError("It is driven through a mapping, which cannot be written again.")
        ((weight, source),) = link.terms
        (giver, given), (taker, taken) = self._ends[source], self._ends[target]
        is_scaled = (weight, link.constant) != (1, 0)
        if taken.causality != "input" or given.causality in ("parameter", "independent"):
            raise InputError(f"SSP cannot connect the kind {given.causality} to {taken.causality}.")
        if family(given.type) != family(taken.type) or (is_scaled and taken.type not in REAL_TYPES):
            raise InputError(f"SSP has no such connection from {given.type} to {taken.type}.")
        node = SubElement(self._connections, "ssd:Connection")
        for side, element, variable in (("start", giver, given), ("end", taker, taken)):
            node.attrib |= {
                f"{side}Element": element,
                f"{side}Connector": variable.array or variable.name,
            }
            if variable.array:
                node.set(f"{side}Indices", " ".join(str(each - 1) for each in _position(variable)))
        if given.unit != taken.unit:  # the factor holds any conversion
            node.set("suppressUnitConversion", "true")
        if is_scaled:
            SubElement(
                node,
                "ssc:LinearTransformation",
                _numbers({"factor": weight, "offset": link.constant}),
            )


def _system(member: Member, period: float, samples: int) -> System:
    if isinstance(member, SystemMember):
        return member.system
    if isinstance(member, ModelBasedMember) and isinstance(member.component, Exportable):
        return member.component.system()
    if not isinstance(member, SourceMember):
        raise InputError("It runs Python code, so it cannot become an FMU. Leave it out.")
    rows = member.source.samples(samples, period)
    rows = np.vstack([rows, rows[-1]])
    table = ca.interpolant(
        "table",
        "linear",
        [np.arange(len(rows), dtype=float)],
        rows.ravel(),
        {"lookup_mode": ["exact"]},
    )
    k, u = ca.MX.sym("k"), ca.MX.sym("u", 0)
    step = ca.Function("step", [k, u], [ca.fmin(k + 1, len(rows) - 2), table(k)])
    ports = tuple(Port(name, member.units.get(name, "")) for name in member.outputs)
    return System(step, ca.Function("start", [u], [ca.MX(0)]), period, (), ports, "A signal")


def _annotate(node: Element, **settings: float | None) -> Element:
    annotation = SubElement(SubElement(node, "ssd:Annotations"), "ssc:Annotation", type=ANNOTATION)
    return SubElement(annotation, "pyident:Settings", _numbers(settings))


def _numbers(values: Mapping[str, float | None]) -> dict[str, str]:
    return {name: repr(float(value)) for name, value in values.items() if value is not None}


def _word(variable: Variable, value: Any) -> str:
    if variable.type in REAL_TYPES:
        return repr(float(value or 0.0))
    if variable.type == "Boolean":
        return "true" if abs(value or 0.0) >= 0.5 else "false"
    if variable.type == "String":
        return str(value)
    return {number: name for name, number in variable.items}.get(value) or str(round(value or 0))


def _position(element: Variable) -> list[int]:
    return list(map(int, element.name[len(element.array) + 1 : -1].split(",")))


def _add_dimensions(node: Element, variables: Mapping[str, Variable], variable: Variable) -> None:
    for size in _position(elements(variables, variable.array)[-1]) if variable.array else ():
        SubElement(node, "ssc:Dimension", size=str(size))

"""A system in the form of one FMU: a model description of all its variables, around its files.

So whatever takes a plant, or stores one, takes a system.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from pyident._support.errors import InputError
from pyident._support.files import zipped
from pyident.coupling.links import Signal, full_name
from pyident.fmi.archive import EXTRA, FORMAT_VERSION, Archive, Zip
from pyident.fmi.description import BASE_UNITS, Variable
from pyident.ssp.files import Package, Place
from pyident.ssp.reader import read_structure, variant_file
from pyident.ssp.structure import Structure

SYSTEM = EXTRA + "system.json"
_PACKAGE = EXTRA + "system.ssp"
_FMI3_TYPES = {"Real": "Float64", "Integer": "Int32"}


def read_system(path: Path, variant: str | None) -> tuple[Archive, Structure]:
    place = Place.of(path)
    if not place.name:
        place = variant_file(place.package, variant)
    elif variant:
        raise InputError(f"{path.name} is one variant itself. Only an .ssp holds several.")
    structure = read_structure(place)
    members: dict[str, bytes | str] = {
        "modelDescription.xml": _description(structure),
        SYSTEM: json.dumps({"version": FORMAT_VERSION, "root": place.name}),
        _PACKAGE: zipped(place.package.used),
    }
    return Archive(zipped(members), path.name), structure


def stored_structure(archive: Archive) -> Structure:
    package = Package(Zip(archive.read(_PACKAGE) or b"", archive.label, "SSP"), archive.label)
    return read_structure(Place(package, str((archive.document(SYSTEM) or {}).get("root"))))


def signals(structure: Structure) -> dict[str, Signal]:
    """Every variable by its path below the root system."""
    owners = *structure.connectors, *structure.parts
    every = [(owner, name) for owner in owners for name in structure.variables(owner)]
    named: dict[str, Signal] = {}
    for signal in every:
        named.setdefault(full_name(signal), signal)
    return named


def _variables(structure: Structure) -> Iterator[tuple[Signal, Variable]]:
    """The ports are the root system's. Where it has none, they are those of its FMUs."""
    root = {each.causality for each in structure.connectors[""].values()}
    for signal in signals(structure).values():
        owner, name = signal
        variable, part = structure.variables(owner)[name], structure.parts.get(owner)
        start = (
            structure.values.get(signal, variable.start) if part else structure.shown_value(signal)
        )
        kind, variability = variable.causality, variable.variability
        if variable.type in ("Binary", "Clock") or kind == "independent":
            continue
        if part:
            variable = part.declared.get(name, variable)
        is_outer = kind not in root if part else not owner
        if signal in structure.links or (part and kind == "output"):
            kind = "output" if kind == "output" and is_outer and not variable.alias else "local"
            variable = replace(
                variable, initial="" if signal in structure.links else variable.initial
            )
        elif kind == "input" and not (is_outer and not variable.alias and variable.numeric):
            kind, variability = "parameter", "tunable"
        elif not part and kind != "input":
            if start is None and kind != "parameter":
                continue
            kind, variability = "parameter", "fixed"
        if start is None and not part and kind in ("input", "parameter"):
            start = 0.0 if variable.numeric else ""
        yield signal, replace(variable, causality=kind, variability=variability, start=start)


def _description(structure: Structure) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="3.0",
        modelName=structure.name.replace(".", "_"),
        description=structure.description,
        generationTool="SSP",
    )
    SubElement(
        root,
        "CoSimulation",
        modelIdentifier="system",
        canHandleVariableCommunicationStepSize="true",
    )
    units, types = SubElement(root, "UnitDefinitions"), SubElement(root, "TypeDefinitions")
    inner = {
        k: v for part in structure.parts.values() for k, v in part.archive.description.units.items()
    }
    for name, (exponents, factor, offset) in (inner | structure.units).items():
        base = {**dict(zip(BASE_UNITS, exponents, strict=True)), "factor": factor, "offset": offset}
        SubElement(SubElement(units, "Unit", name=name), "BaseUnit", _written(base))
    duration = structure.stop and structure.stop - structure.start
    step = structure.step(duration) if duration else None
    SubElement(
        root,
        "DefaultExperiment",
        _written({"startTime": structure.start, "stopTime": structure.stop, "stepSize": step}),
    )
    listed, shape = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    variables = dict(_variables(structure))
    references = {signal: str(index) for index, signal in enumerate(variables)}
    for signal, variable in variables.items():
        facts = {
            key: getattr(variable, key)
            for key in (
                "causality",
                "variability",
                "initial",
                "unit",
                "description",
                "start",
                "nominal",
            )
        }
        facts |= {
            "min": variable.low,
            "max": variable.high,
            "relativeQuantity": variable.relative or None,
        }
        tag = _FMI3_TYPES.get(variable.type, variable.type)
        node = SubElement(
            listed, tag, _written(facts), name=full_name(signal), valueReference=references[signal]
        )
        if variable.items:
            node.set("declaredType", references[signal])
            enumeration = SubElement(types, "EnumerationType", name=references[signal])
            for item, value in variable.items:
                SubElement(enumeration, "Item", name=item, value=str(value))
        if variable.causality == "output":
            passing = sorted(
                references[each] for each in _upstream(structure, signal) if each in references
            )
            SubElement(
                shape, "Output", valueReference=references[signal], dependencies=" ".join(passing)
            )
    return tostring(root)


def _upstream(structure: Structure, signal: Signal) -> set[Signal]:
    """All that it may follow at once."""
    found = [signal]
    for owner, name in found:
        drivers = (
            structure.links[owner, name].signals if (owner, name) in structure.links else set()
        )
        if owner in structure.parts and structure.variables(owner)[name].causality == "output":
            description = structure.parts[owner].archive.description
            passing = description.feedthrough.get(name)
            drivers = {
                (owner, each)
                for each in (description.named("input") if passing is None else passing)
            }
        found += drivers.difference(found)
    return set(found)


def _written(facts: Mapping[str, object]) -> dict[str, str]:
    return {key: str(value) for key, value in facts.items() if value is not None and value != ""}

"""A plant's changed values, handed back: as Modelica that extends it, and as an SSP file."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pyident._support.errors import InputError
from pyident._support.files import PathLike, write_text
from pyident.fmi.description import OUTPUT_STATE, REAL_TYPES, Variable
from pyident.plants.backends import EQUATIONS_TOOL
from pyident.plants.simulator import Simulator

_SSP = "http://ssp-standard.org/SSP1/"
_BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_SUBSCRIPTS = re.compile(r"\[([\d, ]+)\]")


def extended_class(plant: Simulator, path: PathLike) -> str:
    """The plant's own class. Raises InputError if a model in this file cannot extend it."""
    name, description = Path(path).stem, plant.archive.description
    base = (plant.archive.manifest or {}).get("model") or description.name
    if description.tool == EQUATIONS_TOOL:
        raise InputError(f"{plant.name} is written in Python, so there is no Modelica to extend.")
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or name == base.split(".")[0]:
        raise InputError(
            f"The file's name is the new model's, and {name!r} cannot be that. Choose one such as "
            f"{plant.name}Calibrated.mo."
        )
    return base


def write_modelica(plant: Simulator, path: PathLike) -> Path:
    name, base, description = (
        Path(path).stem,
        extended_class(plant, path),
        plant.archive.description,
    )
    modifiers = dict(_modifier(plant, each) for each in plant.changed)
    listed = ",".join(f"\n    {target} = {value}" for target, value in modifiers.items())
    experiment = {
        "StartTime": description.start_time,
        "StopTime": description.stop_time,
        "Tolerance": description.tolerance,
        "Interval": description.step,
    }
    settings = ", ".join(f"{key} = {value!r}" for key, value in experiment.items() if value)
    return write_text(
        path,
        f'model {name} "{plant.name} with calibrated values"\n'
        f"  extends {base}{f'({listed})' * bool(listed)};\n"
        + f"  annotation(experiment({settings}));\n" * bool(settings)
        + f"end {name};\n",
    )


def _modifier(plant: Simulator, name: str) -> tuple[str, str]:
    """Modelica cannot modify one element, so an array is given whole: `pipe.k = {1, 2}`."""
    bare = _SUBSCRIPTS.sub("", name)
    elements = {
        tuple(int(index) for group in _SUBSCRIPTS.findall(key) for index in group.split(",")): each
        for key, each in plant.variables.items()
        if _SUBSCRIPTS.sub("", key) == bare
    }

    def written(indices: tuple[int, ...]) -> str:
        if indices in elements:
            return _literal(plant, elements[indices])
        inner = sorted({key[len(indices)] for key in elements if key[: len(indices)] == indices})
        return f"{{{', '.join(written((*indices, each)) for each in inner)}}}"

    target = bare.removeprefix(OUTPUT_STATE)
    return target + ".start" * (plant.variables[name].causality != "parameter"), written(())


def _literal(plant: Simulator, variable: Variable) -> str:
    value: Any = plant.changed.get(variable.name, variable.start)
    if value is None:
        raise InputError(
            f"Modelica sets an array as a whole, but {plant.name} does not tell the value of "
            f"{variable.name}. Write an .ssv file instead."
        )
    if variable.type == "String":
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if variable.type == "Boolean":
        return "true" if value else "false"
    if variable.items:
        return f"{_enumeration(plant, variable.name)}.{_label(variable, value)}"
    return repr(float(value) if variable.type in REAL_TYPES else int(value))


def _enumeration(plant: Simulator, name: str) -> str:
    """The name of a variable's type, which the description's reader does not keep."""
    xml = plant.archive.text("modelDescription.xml") or ""
    found = re.search(rf'name="{re.escape(name)}".*?declaredType="([^"]+)"', xml, re.DOTALL)
    return found[1] if found else ""


def _label(variable: Variable, value: float) -> str:
    return next(label for label, number in variable.items if number == value)


def write_ssv(plant: Simulator, path: PathLike) -> Path:
    root = Element("ssv:ParameterSet", version="1.0", name=plant.name)
    root.set("xmlns:ssv", f"{_SSP}SystemStructureParameterValues")
    root.set("xmlns:ssc", f"{_SSP}SystemStructureCommon")
    parameters, defined = SubElement(root, "ssv:Parameters"), plant.archive.description.units
    units = {}
    for name, value in plant.changed.items():
        variable, node = plant.variables[name], SubElement(parameters, "ssv:Parameter", name=name)
        if variable.type in REAL_TYPES:
            real = SubElement(node, "ssv:Real", value=repr(float(value)))
            if variable.unit in defined:  # a file must define each unit that it names
                real.set("unit", variable.unit)
                units[variable.unit] = defined[variable.unit]
        elif variable.items:
            SubElement(node, "ssv:Enumeration", value=_label(variable, value))
        elif variable.type == "String":
            SubElement(node, "ssv:String", value=value)
        else:
            kind = "Boolean" if variable.type == "Boolean" else "Integer"
            SubElement(node, f"ssv:{kind}", value=_literal(plant, variable))
    listing = SubElement(root, "ssv:Units") if units else root
    for unit, (exponents, factor, offset) in units.items():
        base = {key: str(power) for key, power in zip(_BASE_UNITS, exponents, strict=True) if power}
        node = SubElement(listing, "ssc:Unit", name=unit)
        SubElement(node, "ssc:BaseUnit", base, factor=repr(factor), offset=repr(offset))
    indent(root)
    return write_text(
        path, f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'
    )

"""The names and values that a user gives for an FMU's variables: checked, and stored in a copy."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.fmi.archive import FORMAT_VERSION, START_VALUES, Archive
from pyident.fmi.description import OUTPUT_STATE, REAL_TYPES, Variable, typed_node

Variables = Mapping[str, Variable]

_READ_ONLY = {
    "calculatedParameter": "is read-only: the FMU calculates it from other parameters, or had it "
    "fixed when it was compiled",
    "structuralParameter": "is read-only here: it sets the size of arrays",
    "input": "is an input, not a parameter",
    "independent": "is the time, not a parameter",
}


def elements(variables: Variables, name: str) -> list[Variable]:
    """The variable of this name, or the elements of the array of this name; else nothing."""
    if name in variables:
        return [variables[name]]
    found = [
        variable
        for key, variable in variables.items()
        if key.startswith(f"{name}[") and key.find("]", len(name)) == len(key) - 1
    ]
    # FMI 2 lists them in any order: OpenModelica puts aliases last.
    return sorted(found, key=lambda each: list(map(int, re.findall(r"\d+", each.name))))


def readable(variables: Variables, names: Iterable[str], plant: str) -> tuple[Variable, ...]:
    found: list[Variable] = []
    for name in names:
        group = elements(variables, name)
        if not group:
            raise unknown("variable", name, variables, plant)
        if not group[0].numeric:
            raise InputError(f"{name} of {plant} is of type {group[0].type}, which is no signal.")
        found += group
    return tuple(found)


def parameter(variables: Variables, name: str, plant: str) -> Variable:
    variable = variables.get(name)
    if variable is None:
        known = (n for n, v in variables.items() if v.settable and not v.alias)
        raise unknown("parameter", name, known, plant)
    if variable.settable:
        return variable
    why = _READ_ONLY.get(variable.causality, "is read-only: the FMU calculates it")
    why = "is read-only: it is a constant" if variable.variability == "constant" else why
    start = variables.get(f"{name}_start")
    advice = f" Its initial value is {start.name}." if start and start.settable else ""
    raise InputError(f"{name} of {plant} {why}.{advice}")


def writable(variables: Variables, name: str, plant: str) -> Variable:
    def takes_signals(variable: Variable) -> bool:
        return variable.numeric and (variable.causality == "input" or variable.tunable)

    variable = variables.get(name)
    if variable is None:
        raise unknown("input", name, (n for n, v in variables.items() if takes_signals(v)), plant)
    if takes_signals(variable):
        return variable
    if variable.settable:
        raise InputError(
            f"{name} of {plant} is fixed once a run starts, so it is no input. "
            "Set it among the parameters."
        )
    raise InputError(f"{name} of {plant} is read-only, so it is no input.")


def spread(variables: Variables, values: Mapping[str, Any]) -> dict[str, Any]:
    """The same values, with each whole array given element by element."""
    if not isinstance(values, Mapping):
        raise InputError(f"Give parameters as a mapping from name to value, not {values!r}.")
    scalars = {}
    for name, value in values.items():
        group = elements(variables, name)
        if name in variables or not group:
            scalars[name] = value
            continue
        flat = np.ravel(value).tolist()
        if len(flat) not in (1, len(group)):
            raise InputError(f"{name} has {len(group)} elements, but {len(flat)} values are given.")
        scalars |= {each.name: flat[i % len(flat)] for i, each in enumerate(group)}
    return scalars


def checked_value(variable: Variable, value: Any, plant: str) -> float | str:
    """A value that suits the variable's type and declared bounds."""
    if variable.type == "String":
        return str(value)
    if variable.items and isinstance(value, str):
        value = dict(variable.items).get(value.rpartition(".")[2], value)
    words = {"true": 1.0, "false": 0.0} if variable.type == "Boolean" else {}
    try:
        number = float(words.get(value.lower(), value) if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = math.nan
    subject = f"{variable.name} of {plant}"
    if variable.items and number not in dict(variable.items).values():
        choices = listed(f"{name} ({each})" for name, each in variable.items)
        raise InputError(f"{subject} must be one of {choices}, not {value!r}.")
    if not math.isfinite(number):
        raise InputError(f"{subject} needs a finite number, not {value!r}.")
    if unfit(variable, np.array([number])).any():
        raise InputError(f"{subject} is of type {variable.type}, and cannot hold {number:g}.")
    if outside(variable, np.array([number])).any():
        raise InputError(f"{subject} must be {declared_range(variable)}, not {number:g}.")
    return number


def unfit(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Which values the variable's type cannot hold."""
    if variable.type in REAL_TYPES:
        return np.zeros(len(values), dtype=bool)
    if variable.type == "Boolean":
        return (values != 0) & (values != 1)
    if variable.items:
        return ~np.isin(values, [number for _, number in variable.items])
    limits = np.iinfo(variable.type.lower() if variable.type[-1].isdigit() else "int32")
    return (values != np.rint(values)) | (values < limits.min) | (values > limits.max)


def outside(variable: Variable, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Which values are past the declared bounds."""
    low = -math.inf if variable.low is None else variable.low
    high = math.inf if variable.high is None else variable.high
    return (values < low - margin) | (values > high + margin)


def declared_range(variable: Variable) -> str:
    if variable.low is None:
        return f"at most {variable.high:g}"
    if variable.high is None:
        return f"at least {variable.low:g}"
    return f"from {variable.low:g} to {variable.high:g}"


def stored_values(archive: Archive) -> dict[str, float | str]:
    """The start values that differ from those compiled into the binary, which must be set."""
    names = (archive.document(START_VALUES) or {}).get("names", ())
    variables = archive.description.variables
    starts = {name: variables[name].start for name in names if name in variables}
    return {name: start for name, start in starts.items() if start is not None}


def with_start_values(archive: Archive, values: Mapping[str, float | str]) -> Archive:
    if not values:
        return archive
    variables = archive.description.variables
    root = ElementTree.fromstring(archive.read("modelDescription.xml") or b"")
    nodes = {
        named.get("name"): node
        for node in root.iterfind("ModelVariables/*")
        for named in (node, *node.iterfind("Alias"))
    }
    for name, value in values.items():
        variable = variables[name]
        holder = OUTPUT_STATE + name if OUTPUT_STATE + name in nodes else variable.array or name
        _write_start(typed_node(nodes[holder]), variable, value)
    xml = ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
    names = {"version": FORMAT_VERSION, "names": sorted({*values, *stored_values(archive)})}
    return archive.with_members({"modelDescription.xml": xml, START_VALUES: json.dumps(names)})


def _write_start(node: ElementTree.Element, variable: Variable, value: float | str) -> None:
    if isinstance(value, str):
        holder = node.find("Start")
        node.set("start", value) if holder is None else holder.set("value", value)
        return
    words = node.get("start", "0").split() or ["0"]
    words = [words[index % len(words)] for index in range(variable.size)]
    if variable.type == "Boolean":
        words[variable.index] = "true" if value else "false"
    else:
        words[variable.index] = repr(value if variable.type in REAL_TYPES else int(value))
    node.set("start", " ".join(words))

"""A copy of an FMU that starts from other parameter values."""

import json
from collections.abc import Mapping
from xml.etree import ElementTree

from pyident.fmi.archive import FORMAT_VERSION, START_VALUES, Archive
from pyident.fmi.description import OUTPUT_STATE, REAL_TYPES, Variable, typed_node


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

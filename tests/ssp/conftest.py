"""Systems written by hand, around one FMU: y' = a11·y + b11·u, with a11 = -1 and b11 = 1."""

import zipfile
from types import SimpleNamespace

import pytest

from pyident.fmi.values import with_start_values

NAMESPACES = " ".join(
    f'xmlns:{short}="http://ssp-standard.org/SSP1/SystemStructure{long}"'
    for short, long in {
        "ssd": "Description",
        "ssc": "Common",
        "ssv": "ParameterValues",
        "ssm": "ParameterMapping",
        "ssb": "SignalDictionary",
    }.items()
)
DISCRETE = "".join(
    f'<ScalarVariable name="{name}" valueReference="{reference}" causality="{kind}" '
    f'variability="discrete"><{typed} {start * (kind == "input")}/></ScalarVariable>'
    for pair, typed, start, first in (
        (("n", "m"), "Integer", 'start="0"', 0),
        (("on", "is_on"), "Boolean", 'start="false"', 0),
        (("gear", "in_gear"), 'Enumeration declaredType="Gear"', 'start="1"', 1),
    )
    for name, kind, reference in zip(pair, ("input", "output"), (first, first + 2), strict=True)
)
KINDS = {
    **dict.fromkeys(("u1", "u2", "n", "on", "gear"), "input"),
    **dict.fromkeys(("y1", "m", "is_on", "in_gear"), "output"),
    **dict.fromkeys(("a11", "b11", "label"), "parameter"),
    "twice": "calculatedParameter",
}


def connectors(**kinds):
    """Each is its kind, perhaps with a type after a space."""
    parts = ((name, *text.partition(" ")[::2]) for name, text in kinds.items())
    inside = "".join(
        f'<ssd:Connector name="{name}" kind="{kind}">{typed and f"<ssc:{typed}/>"}</ssd:Connector>'
        for name, kind, typed in parts
    )
    return f"<ssd:Connectors>{inside}</ssd:Connectors>"


def component(name, inside="", source="resources/lag.fmu", more="", **kinds):
    ports = connectors(**(KINDS | kinds if "lag" in source else kinds))
    return f'<ssd:Component name="{name}" source="{source}" {more}>{ports}{inside}</ssd:Component>'


def wire(start, end, inside="", more=""):
    ends = ""
    for side, text in (("start", start), ("end", end)):
        element, _, connector = text.rpartition(".")
        ends += f' {side}Connector="{connector}"' + f' {side}Element="{element}"' * bool(element)
    return f"<ssd:Connection{ends} {more}>{inside}</ssd:Connection>"


def system(name, elements, wires=(), inside="", more="", **kinds):
    return (
        f'<ssd:System name="{name}" {more}>{connectors(**kinds) * bool(kinds)}{inside}'
        f"<ssd:Elements>{''.join(elements)}</ssd:Elements>"
        f"<ssd:Connections>{''.join(wires)}</ssd:Connections></ssd:System>"
    )


def parameters(values):
    """Each value is a number, or a type with its attributes."""
    typed = {n: v if isinstance(v, str) else f'Real value="{v}"' for n, v in values.items()}
    inside = "".join(
        f'<ssv:Parameter name="{n}"><ssv:{v}/></ssv:Parameter>' for n, v in typed.items()
    )
    return (
        f'<ssv:ParameterSet {NAMESPACES} version="1.0" name="p">'
        f"<ssv:Parameters>{inside}</ssv:Parameters></ssv:ParameterSet>"
    )


def bound(*bindings):
    """Each binding is its values, or its attributes and its content."""
    inline = "<ssd:ParameterValues>{}</ssd:ParameterValues>"
    pairs = (
        each if isinstance(each, tuple) else ("", inline.format(parameters(each)))
        for each in bindings
    )
    inside = "".join(f"<ssd:ParameterBinding {a}>{b}</ssd:ParameterBinding>" for a, b in pairs)
    return f"<ssd:ParameterBindings>{inside}</ssd:ParameterBindings>"


def ssd(root, after='<ssd:DefaultExperiment stopTime="2"/>', version="1.0", name="Lags"):
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><ssd:SystemStructureDescription {NAMESPACES} '
        f'version="{version}" name="{name}">{root}{after}</ssd:SystemStructureDescription>'
    )


@pytest.fixture(scope="session")
def xml():
    writers = connectors, component, wire, system, parameters, bound, ssd
    return SimpleNamespace(NAMESPACES=NAMESPACES, **{each.__name__: each for each in writers})


@pytest.fixture(scope="session")
def lag(linear):
    edits = {"<!-- discrete ports -->": DISCRETE}
    edits["</Outputs>"] = (
        "".join(f'<Unknown index="{i}" dependencies="{i - 1}"/>' for i in (32, 34, 36))
        + "</Outputs>"
    )
    edits["</InitialUnknowns>"] = (
        "".join(f'<Unknown index="{i}"/>' for i in (32, 34, 36)) + "</InitialUnknowns>"
    )
    return with_start_values(linear(edits=edits).archive, {"a11": -1.0, "b11": 1.0, "c11": 1.0})


@pytest.fixture
def ssp(lag, tmp_path):
    """`ssp(text, files)` is the path of an archive with that description and the lag."""

    def write(text, files=(), name="lags.ssp"):
        text = text if text.startswith("<?xml") else ssd(text)
        members = {"SystemStructure.ssd": text, "resources/lag.fmu": lag.content, **dict(files)}
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for member, content in members.items():
                archive.writestr(member, content)
        return tmp_path / name

    return write

"""What an FMU says about itself: its modelDescription.xml, for FMI 2 and 3.

This reader is lenient on purpose. Many working FMUs break the schema somewhere, and fmpy's own
reader refuses some of them even with validation switched off.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pyident._support.errors import InputError

OUTPUT_STATE = "_D_outputAlias_"
REAL_TYPES = ("Real", "Float64", "Float32")
_TEXT_AND_OPAQUE = ("String", "Binary", "Clock")
_MOST_ELEMENTS = 1_000_000
BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_SECOND = (0, 0, 1, 0, 0, 0, 0, 0)
_SECONDS_IN = {"": 1.0, "s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}

# A unit: its exponents of the base units, and the factor and offset that lead to them.
UnitDefinition = tuple[tuple[int, ...], float, float]


@dataclass(frozen=True)
class Variable:
    """One scalar of an FMU. An element of an FMI 3 array is called `name[i]`, counted from 1."""

    name: str
    reference: int
    type: str
    causality: str = "local"
    variability: str = "continuous"
    initial: str = ""
    unit: str = ""
    description: str = ""
    start: float | str | None = None
    low: float | None = None
    high: float | None = None
    nominal: float | None = None
    array: str = ""  # the FMI 3 array that holds it, in which it is element `index` of `size`
    index: int = 0
    size: int = 1
    alias: bool = False
    items: tuple[tuple[str, int], ...] = ()  # an enumeration's names and numbers
    relative: bool = False  # a difference, to which no unit's offset applies

    @property
    def numeric(self) -> bool:
        return self.type not in _TEXT_AND_OPAQUE

    @property
    def settable(self) -> bool:
        """Whether it takes a value before a run: a parameter, or a state's own start value."""
        if self.variability == "constant" or self.type in ("Binary", "Clock"):
            return False
        if self.causality == "parameter":
            return self.initial != "calculated"
        return self.causality in ("local", "output") and self.initial in ("exact", "approx")

    @property
    def tunable(self) -> bool:
        """Whether it is a parameter that may change during a run."""
        return self.causality == "parameter" and self.variability == "tunable" and self.numeric


@dataclass(frozen=True)
class Interface:
    """One way to run an FMU: co-simulation or model exchange."""

    identifier: str
    once_per_process: bool = False
    variable_step: bool = True
    internal_step: float | None = None
    sources: tuple[str, ...] = ()
    saves_state: bool = False


@dataclass(frozen=True)
class InputClock:
    """An FMI 3 clock that the importer must tick. Its times are in the FMU's own unit."""

    name: str
    reference: int
    variability: str
    interval: float | None
    shift: float

    @property
    def periodic(self) -> bool:
        return self.variability in ("constant", "fixed")


@dataclass(frozen=True)
class Description:
    """Its times are in seconds. `time_unit` is the length of the FMU's own unit of time."""

    version: int
    name: str
    text: str
    token: str
    tool: str
    interfaces: dict[str, Interface]  # "cs", "me" or both
    variables: dict[str, Variable]
    # For each output, the inputs that it follows at once; None where the FMU does not say.
    feedthrough: dict[str, tuple[str, ...] | None]
    states: int
    state_names: tuple[str, ...]  # in the solver's order; none where the FMU does not tell
    indicators: int
    start_time: float
    stop_time: float | None
    step: float | None
    tolerance: float | None
    time_unit: float = 1.0
    units: dict[str, UnitDefinition] = field(default_factory=dict)
    clocks: tuple[InputClock, ...] = ()
    log_categories: tuple[str, ...] = ()

    @property
    def is_export(self) -> bool:
        """Whether pyident wrote it from a step function. It then has a sample time: `step`."""
        return self.tool.startswith("pyident ")

    def named(self, causality: str) -> tuple[str, ...]:
        """The numeric variables of one causality, without their aliases."""
        return tuple(
            name
            for name, variable in self.variables.items()
            if variable.causality == causality and variable.numeric and not variable.alias
        )


def read_description(xml: bytes, label: str) -> Description:
    where = f"The modelDescription.xml of {label}"
    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{where} is not well-formed XML: {error}. Export it again.") from error
    version = root.get("fmiVersion", "")
    if root.tag != "fmiModelDescription" or not version:
        raise InputError(f"{where} is no FMI model description. Export the FMU again.")
    if not version.startswith(("2.", "3.")):
        raise InputError(f"{label} follows FMI {version}. Export it for FMI 2 or FMI 3.")
    try:
        description = _description(root, int(version[0]))
    except (KeyError, ValueError, IndexError, OverflowError) as error:
        fault = f"lacks {error}" if isinstance(error, KeyError) else f"is damaged ({error})"
        raise InputError(f"{where} {fault}. Export the FMU again.") from error
    if not description.interfaces:
        raise InputError(f"{label} offers neither Co-Simulation nor Model Exchange; export one.")
    return description


def _description(root: Element, version: int) -> Description:
    nodes = list(root.iterfind("ModelVariables/*"))
    types = {node.get("name"): node for node in root.iterfind("TypeDefinitions/*")}
    by_reference = {node.get("valueReference"): node for node in nodes}
    # The model structure counts variables from 1 in FMI 2, and by value reference in FMI 3.
    if version == 2:
        scalars = {str(i + 1): [_scalar(node, types)] for i, node in enumerate(nodes)}
        # OpenModelica lists a derivative twice if an initial equation names it.
        rates = dict.fromkeys(n.get("index", "") for n in root.iterfind("*/Derivatives/Unknown"))
        states = len(rates)
        integrals = {str(i + 1): typed_node(n).get("derivative") for i, n in enumerate(nodes)}
        indicators = int(root.get("numberOfEventIndicators", 0))
    else:
        scalars = {n.attrib["valueReference"]: _elements(n, types, by_reference) for n in nodes}
        rates = dict.fromkeys(
            n.attrib["valueReference"] for n in root.iterfind("*/ContinuousStateDerivative")
        )
        integrals = {node.attrib["valueReference"]: node.get("derivative") for node in nodes}
        states, indicators = (
            sum(scalars[n.attrib["valueReference"]][0].size for n in root.iterfind(path))
            for path in ("*/ContinuousStateDerivative", "*/EventIndicator")
        )
    named = [v for rate in rates for v in scalars.get(integrals.get(rate) or "", []) if not v.alias]
    experiment = next((node.attrib for node in root.iterfind("DefaultExperiment")), {})
    units = unit_definitions(root.iterfind("UnitDefinitions/Unit"))
    variables = {v.name: v for group in scalars.values() for v in group}
    second = _time_unit(variables, units)
    stop, step = _number(experiment.get("stopTime")), _positive(experiment.get("stepSize"))
    return Description(
        version=version,
        name=root.get("modelName", ""),
        text=root.get("description", ""),
        token=root.get("guid" if version == 2 else "instantiationToken", ""),
        tool=root.get("generationTool", ""),
        interfaces={
            kind: _interface(node, second)
            for kind, tag in (("cs", "CoSimulation"), ("me", "ModelExchange"))
            for node in root.iterfind(tag)
        },
        variables=_with_output_states(variables),
        feedthrough=_feedthrough(root, scalars, named),
        states=states,
        state_names=tuple(each.name for each in named) if len(named) == states else (),
        indicators=indicators,
        start_time=second * (_number(experiment.get("startTime")) or 0.0),
        stop_time=stop and second * stop,
        step=step and second * step,
        tolerance=_positive(experiment.get("tolerance")),
        time_unit=second,
        units=units,
        clocks=tuple(
            _clock(n, types) for n in nodes if n.tag == "Clock" and n.get("causality") == "input"
        ),
        log_categories=tuple(n.get("name", "") for n in root.iterfind("LogCategories/Category")),
    )


def unit_definitions(nodes: Iterable[Element]) -> dict[str, UnitDefinition]:
    """Of Unit elements, which FMI and SSP spell alike. One without a BaseUnit defines nothing."""
    return {
        node.get("name", ""): (
            tuple(round(_number(base.get(name)) or 0) for name in BASE_UNITS),
            _number(base.get("factor")) or 1.0,
            _number(base.get("offset")) or 0.0,
        )
        for node in nodes
        for base in node.iterfind("{*}BaseUnit")
    }


def _time_unit(variables: dict[str, Variable], units: dict[str, UnitDefinition]) -> float:
    """In seconds. An independent variable that is no time, such as an angle, is taken as it is."""
    unit = next((v.unit for v in variables.values() if v.causality == "independent"), "")
    exponents, factor, _ = units.get(unit, ((), 1.0, 0.0))
    return factor if exponents == _SECOND and factor > 0 else _SECONDS_IN.get(unit, 1.0)


def _clock(node: Element, types: dict[str | None, Element]) -> InputClock:
    declared = types.get(node.get("declaredType", ""))
    facts = {**({} if declared is None else declared.attrib), **node.attrib}

    def time(kind: str) -> float | None:
        counter, resolution = _number(facts.get(f"{kind}Counter")), _number(facts.get("resolution"))
        return (
            counter / resolution if counter and resolution else _number(facts.get(f"{kind}Decimal"))
        )

    variability = facts.get("intervalVariability", "triggered")
    return InputClock(
        facts["name"],
        int(facts["valueReference"]),
        variability,
        time("interval"),
        time("shift") or 0.0,
    )


def _with_output_states(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Give an output that is a state its start value back, which OpenModelica keeps in a copy."""
    for name, output in list(variables.items()):
        state = variables.get(OUTPUT_STATE + name)
        if state and state.settable and not output.settable:
            variables[name] = replace(
                output, reference=state.reference, initial=state.initial, start=state.start
            )
            variables[state.name] = replace(state, alias=True)
    return variables


def _interface(node: Element, second: float) -> Interface:
    identifier = node.attrib["modelIdentifier"]
    if not identifier or set(identifier) & set("/\\:"):
        raise ValueError(f"{identifier!r} is no model identifier")
    internal_step = _positive(node.get("fixedInternalStepSize"))
    return Interface(
        identifier,
        once_per_process=_true(node.get("canBeInstantiatedOnlyOncePerProcess")),
        variable_step=_true(node.get("canHandleVariableCommunicationStepSize")),
        internal_step=internal_step and second * internal_step,
        saves_state=_true(node.get("canGetAndSetFMUstate") or node.get("canGetAndSetFMUState")),
        sources=tuple(file.attrib["name"] for file in node.iterfind("SourceFiles/File")),
    )


def typed_node(node: Element) -> Element:
    """The element that holds a variable's type and start: itself, or in FMI 2 its child."""
    if node.tag != "ScalarVariable":
        return node
    for child in node:
        if child.tag in ("Real", "Integer", "Boolean", "String", "Enumeration"):
            return child
    raise ValueError(f"{node.get('name')} has no type")


def _scalar(node: Element, types: dict[str | None, Element]) -> Variable:
    typed = typed_node(node)
    inherited: dict[str, str] = {}
    items: list[Element] = []
    if typed.get("declaredType") in types:
        declared = types[typed.get("declaredType")]
        inherited = (declared[0] if declared.tag == "SimpleType" else declared).attrib
        items = list(declared.iter("Item"))
    facts = {**inherited, **typed.attrib}
    causality = node.get("causality", "local")
    usual = "continuous" if typed.tag in REAL_TYPES else "discrete"
    start = typed.get("start", next((s.get("value") for s in typed.iterfind("Start")), None))
    return Variable(
        name=node.attrib["name"],
        reference=int(node.attrib["valueReference"]),
        type=typed.tag,
        causality=causality,
        variability=node.get("variability", "fixed" if "arameter" in causality else usual),
        initial=node.get("initial", ""),
        unit=facts.get("unit", ""),
        description=node.get("description", ""),
        start=start if typed.tag in _TEXT_AND_OPAQUE else _number(start),
        low=_bound(facts.get("min")),
        high=_bound(facts.get("max")),
        nominal=_positive(facts.get("nominal")),
        relative=_true(facts.get("relativeQuantity")),
        items=tuple(
            (item.get("name", ""), int(item.get("value", at))) for at, item in enumerate(items, 1)
        ),
    )


def _elements(
    node: Element, types: dict[str | None, Element], by_reference: dict[str | None, Element]
) -> list[Variable]:
    """The scalars of an FMI 3 variable, then those of its aliases."""
    whole = _scalar(node, types)
    names = [whole]
    names += [replace(whole, name=a.attrib["name"], alias=True) for a in node.iterfind("Alias")]
    shape = [
        int(axis.get("start") or by_reference[axis.get("valueReference")].attrib["start"])
        for axis in node.iterfind("Dimension")
    ]
    if not shape:
        return names
    size = math.prod(shape)
    if size > _MOST_ELEMENTS:
        raise ValueError(f"{whole.name} has more than {_MOST_ELEMENTS:,} elements")
    if not whole.numeric or size == 0:
        return [replace(whole, type="Binary", size=size)]  # listed, but never read or written
    starts = [_number(word) for word in node.get("start", "").split()] or [None]
    positions = list(itertools.product(*(range(1, length + 1) for length in shape)))
    return [
        replace(
            named,
            name=f"{named.name}[{','.join(map(str, position))}]",
            start=starts[index % len(starts)],
            array=named.name,
            index=index,
            size=size,
        )
        for named in names
        for index, position in enumerate(positions)
    ]


def _feedthrough(
    root: Element, scalars: dict[str, list[Variable]], states: list[Variable]
) -> dict[str, tuple[str, ...] | None]:
    # A state cannot follow an input at once, whether or not the FMU says so.
    found: dict[str, tuple[str, ...] | None] = {
        each.name: () for each in states if each.causality == "output"
    }
    for path, key in (("*/Outputs/Unknown", "index"), ("*/Output", "valueReference")):
        for node in root.iterfind(path):
            listed = node.get("dependencies")
            known = [each for word in (listed or "").split() for each in scalars.get(word, [])]
            inputs = tuple(v.name for v in known if v.causality == "input" and not v.alias)
            for output in scalars.get(node.get(key, ""), []):
                found[output.name] = found.get(output.name) if listed is None else inputs
    return found


def _true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


def _number(text: str | None) -> float | None:
    word = (text or "").strip().lower()
    try:
        return float({"true": "1", "false": "0"}.get(word, word))
    except ValueError:
        return None


def _bound(text: str | None) -> float | None:
    """Tools write the largest number that they have for 'no bound'."""
    value = _number(text)
    return value if value is not None and abs(value) < 1e30 else None


def _positive(text: str | None) -> float | None:
    value = _number(text)
    return value if value is not None and 0 < value < math.inf else None

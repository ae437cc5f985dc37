"""Equations in Python, written down as an FMU without a binary: a description and flat Modelica.

From there on they are a twin like any other, and a file holds them as data.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import casadi as ca

from pyident._support.errors import InputError
from pyident._support.files import zipped
from pyident._support.names import listed, unknown
from pyident._support.text import as_float
from pyident.engine.step import column
from pyident.fmi.archive import FLAT_TEXT, FORMAT_VERSION, MANIFEST, Archive
from pyident.fmi.compatibility import TWIN_VERDICT
from pyident.plants.backends import EQUATIONS_TOOL
from pyident.plants.twin.twin import Verdict, fingerprint

Numbers = Mapping[str, float]
Limits = Mapping[str, tuple[float | None, float | None]]

_NAME = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*")
_LONGEST_TERM = 80  # characters; a longer one gets a variable, so that nothing nests deeply
_SYMBOLS = (
    "The states, inputs, parameters and time are CasADi symbols, not numbers. Write "
    "casadi.if_else(a > b, yes, no) for an `if`, casadi.fmax and casadi.fmin for max and min, "
    "and casadi.sqrt, casadi.exp and so on for those of `math`."
)
_FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt floor ceil sign"
_FORMS = {
    getattr(ca, f"OP_{name.upper()}"): form
    for name, form in {
        **{name: f"{name}({{0}})" for name in _FUNCTIONS.split()},
        **{name: f"{name}({{0}})" for name in ("asinh", "acosh", "atanh", "erf", "log1p", "expm1")},
        "add": "({0} + {1})", "sub": "({0} - {1})", "mul": "({0} * {1})", "div": "({0} / {1})",
        "pow": "({0} ^ {1})", "constpow": "({0} ^ {1})", "sq": "({0} ^ 2)", "neg": "(-{0})",
        "twice": "(2 * {0})", "inv": "(1 / {0})", "assign": "{0}", "fabs": "abs({0})",
        "fmin": "min({0}, {1})", "fmax": "max({0}, {1})", "atan2": "atan2({0}, {1})",
        "fmod": "rem({0}, {1})", "hypot": "sqrt({0} ^ 2 + {1} ^ 2)",
        "copysign": "(if {1} < 0 then -abs({0}) else abs({0}))",
        "lt": "({0} < {1})", "le": "({0} <= {1})", "eq": "({0} == {1})", "ne": "({0} <> {1})",
        "not": "(not {0})", "and": "({0} and {1})", "or": "({0} or {1})",
        "if_else_zero": "(if {0} then {1} else 0.0)",
    }.items()
}  # fmt: skip


class _Symbols(dict[str, Any]):
    """Symbols by name, which say what there is when asked for something else."""

    def __init__(self, kind: str, names: Any) -> None:
        super().__init__({name: ca.SX.sym(name) for name in names})
        self._kind = kind

    def __missing__(self, name: Any) -> Any:
        raise unknown(self._kind, name, self, "what was given to from_equations")


def equations_archive(
    equations: Callable[..., Any],
    states: Numbers,
    inputs: Numbers,
    parameters: Numbers,
    name: str,
    units: Mapping[str, str],
    limits: Limits,
) -> Archive:
    """Call the equations once, on symbols. The arguments are those of `Plant.from_equations`."""
    states, inputs = _numbers(states, "states"), _numbers(inputs, "inputs")
    parameters = _numbers(parameters, "parameters")
    for each, count in Counter([*states, *inputs, *parameters]).items():
        if count > 1:
            raise InputError(f"{each} is named twice among states, inputs and parameters.")
    time, x, u = ca.SX.sym("time"), _Symbols("state", states), _Symbols("input", inputs)
    p = _Symbols("parameter", parameters)
    given = {"time": time, **x, **u, **p}
    rates, outputs = _called(equations, time, x, u, p)
    for each, value in outputs.items():
        if each in given and not (each in states and ca.is_equal(value, given[each])):
            raise InputError(f"The output {each} needs a name of its own: {each} is taken.")
    for state, start in states.items():
        if f"{state}_start" in (*states, *inputs, *outputs):
            raise InputError(f"{state}_start is the initial value of {state}; use another name.")
        parameters.setdefault(f"{state}_start", start)
    names = dict.fromkeys([*inputs, *states, *outputs, *parameters])
    for each in (*units, *limits):
        if each not in names:
            raise unknown("variable", each, names, "the equations, for its unit or limits")
    for each in names:
        if other := next((other for other in names if other.startswith(f"{each}.")), None):
            raise InputError(f"{each} cannot be both a variable and a part of the name {other}.")
    starts = {**inputs, **parameters}
    facts = {each: _facts(each, starts.get(each), units, limits) for each in names}
    results = {f"der('{each}')": rates[each] for each in states}
    results |= {f"'{each}'": value for each, value in outputs.items() if each not in states}
    lines = [f"input Real '{each}'{_modifiers(facts[each])};" for each in inputs]
    lines += [f"parameter Real '{each}' = {value!r};" for each, value in parameters.items()]
    lines += [f"Real '{each}'(fixed = true, start = '{each}_start');" for each in states]
    lines += [f"Real '{each}';" for each in outputs if each not in states]
    text = _flat_text(_checked_name(name), lines, given, results)
    direct = {
        each: [input_ for input_, symbol in u.items() if ca.depends_on(value, symbol)]
        for each, value in outputs.items()
    }
    manifest = {"kind": "plant", "version": FORMAT_VERSION, "model": name}
    members = {
        "modelDescription.xml": _description(name, text, facts, states, inputs, direct),
        FLAT_TEXT: text,
        MANIFEST: json.dumps({**manifest, "ports": [*inputs, *outputs]}, indent=2),
        TWIN_VERDICT: Verdict(True, "", 0.0, fingerprint(text)).to_json(),
    }
    return Archive(zipped(members), f"{name}.fmu")


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and _NAME.fullmatch(name)) or name.split(".")[0] == "time":
        raise InputError(
            f"{name!r} cannot be a name in the equations. Use letters, digits and _, with dots "
            "between parts. The time is their first argument."
        )
    return name


def _numbers(given: Any, kind: str) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f'Give {kind} as a mapping from name to number, as in {{"a": 1.0}}.')
    return {_checked_name(name): _number(value, name) for name, value in given.items()}


def _number(value: Any, name: str) -> float:
    number = as_float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} needs one finite number, not {value!r}.")
    return number


def _called(equations: Any, time: Any, x: Any, u: Any, p: Any) -> tuple[dict[str, Any], ...]:
    """The derivatives and the outputs, each as one expression."""
    form = 'equations(t, x, u, p) must return two mappings, as in `{"h": rate}, {"level": x["h"]}`'
    states = list(x)
    try:
        result = equations(time, x, u, p)
    except InputError:
        raise
    except Exception as error:
        said = (str(error).strip().splitlines() or [""])[-1][:200]
        advice = _SYMBOLS if "SX" in str(error) else f"{form}. {_SYMBOLS}"
        raise InputError(
            f"The equations raised {type(error).__name__}: {said}\n{advice}"
        ) from error
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not (is_pair and all(isinstance(each, Mapping) for each in result)):
        raise InputError(f"{form}: each state's derivative, and the outputs.")
    rates, outputs = result
    for name in rates:
        if name not in states:
            raise InputError(
                f"The equations return a derivative for {name!r}, which is no state. Give each "
                f"under its state's own name: {listed(states)}."
            )
    if missing := [name for name in states if name not in rates]:
        raise InputError(f"The equations return no derivative for {listed(missing)}.")
    if not outputs:
        raise InputError(f"The equations return no output. {form}.")
    return (
        {name: _scalar(value, f"The derivative of {name}") for name, value in rates.items()},
        {_checked_name(name): _scalar(v, f"The output {name}") for name, v in outputs.items()},
    )


def _scalar(value: Any, what: str) -> Any:
    try:
        expression = column(ca.SX(value))
    except (NotImplementedError, TypeError, RuntimeError):
        expression = ca.SX(0, 1)
    if expression.numel() != 1:
        raise InputError(f"{what} must be one number or one SX expression, not {value!r:.80}.")
    return expression


def _facts(name: str, start: float | None, units: Mapping[str, str], limits: Limits) -> Any:
    """A variable's attributes, as FMI and Modelica both call them."""
    try:
        low, high = limits.get(name, (None, None))
    except (TypeError, ValueError):
        raise InputError(f"Give the limits of {name} as (low, high); None is no limit.") from None
    given = {"start": start, "min": low, "max": high}
    facts: dict[str, Any] = {
        key: _number(value, f"A limit of {name}")
        for key, value in given.items()
        if value not in (None, -math.inf, math.inf)
    }
    ordered = [facts[key] for key in ("min", "start", "max") if key in facts]
    if ordered != sorted(ordered):
        raise InputError(f"The limits of {name} must be (low, high), with its value between them.")
    return facts | ({"unit": str(units[name])} if name in units else {})


def _modifiers(facts: dict[str, Any]) -> str:
    return f"({', '.join(f'{key} = {value!r}' for key, value in facts.items() if key != 'unit')})"


def _flat_text(name: str, lines: list[str], given: dict[str, Any], results: dict[str, Any]) -> str:
    """One function computes all results, so that what they share is written once."""
    everything = column(list(results.values()))
    used = {each: symbol for each, symbol in given.items() if ca.depends_on(everything, symbol)}
    function = ca.Function("equations", list(used.values()), [everything], {"allow_free": True})
    if function.has_free():
        raise InputError(
            f"The equations use symbols of their own: {listed(function.get_free())}. Take each "
            "from t, x, u or p."
        )
    arguments = [each if each == "time" else f"'{each}'" for each in used]
    statements, locals_ = _statements(function, arguments, list(results))
    body = [f"input Real {each};" for each in arguments]
    body += [f"output Real $y{at};" for at in range(len(results))]
    body += [f"Real {each};" for each in locals_]
    targets = f"({', '.join(results)})" if len(results) > 1 else next(iter(results))
    call = f"{targets} = $equations({', '.join(arguments)});"
    parts = ["function $equations", *body, "algorithm", *statements, "end $equations;"]
    parts += [f"model '{name}'", *lines, "equation", call, f"end '{name}';"]
    return "\n  ".join([f"package '{name}'", *parts]) + f"\nend '{name}';\n"


def _statements(
    function: ca.Function, arguments: list[str], results: list[str]
) -> tuple[list[str], list[str]]:
    """The function's operations as assignments, and the local variables that they need."""
    terms: dict[int, str] = {}
    statements: list[str] = []
    locals_: list[str] = []
    for at in range(function.n_instructions()):
        operation = function.instruction_id(at)
        if operation != ca.OP_CONST and operation not in (*_FORMS, ca.OP_INPUT, ca.OP_OUTPUT):
            raise InputError(
                "The equations hold an operation that cannot be saved, such as the call of an "
                "interpolant or a solver. Write it in plain arithmetic; a table is casadi.pw_lin."
            )
        read, written = function.instruction_input(at), function.instruction_output(at)
        if operation == ca.OP_OUTPUT:
            if terms[read[0]] == "nan":
                raise InputError(f"{results[written[1]]} is NaN. {_SYMBOLS}")
            statements.append(f"$y{written[1]} := {terms[read[0]]};")
            continue
        if operation == ca.OP_INPUT:
            term = arguments[read[0]]
        elif operation == ca.OP_CONST:
            term = repr(function.instruction_constant(at)).replace("inf", "1e999")
            term = f"({term})" if term.startswith("-") else term
        elif any(terms[each] == "nan" for each in read):  # what `math` makes of a symbol
            term = "nan"
        else:
            term = _FORMS[operation].format(*(terms[each] for each in read))
        if len(term) > _LONGEST_TERM:
            locals_.append(f"$v{len(locals_)}")
            statements.append(f"{locals_[-1]} := {term};")
            term = locals_[-1]
        terms[written[0]] = term
    return statements, locals_


def _description(
    name: str,
    text: str,
    facts: dict[str, Any],
    states: Numbers,
    inputs: Numbers,
    direct: dict[str, list[str]],
) -> str:
    """`direct` gives for each output the inputs that it follows at once."""
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name)
    root.attrib |= {"guid": fingerprint(text), "generationTool": EQUATIONS_TOOL}
    SubElement(root, "ModelExchange", modelIdentifier="equations")
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    index = {each: str(at) for at, each in enumerate(facts, 1)}
    rates = {f"der({each})": {"derivative": index[each]} for each in states}
    for at, (each, own) in enumerate((facts | rates).items(), 1):
        node = SubElement(variables, "ScalarVariable", name=each, valueReference=str(at))
        if each in inputs or each in direct:
            node.set("causality", "input" if each in inputs else "output")
        elif "start" in own:
            node.attrib |= {"causality": "parameter", "variability": "fixed"}
        SubElement(node, "Real", {key: str(value) for key, value in own.items()})
    outputs, derivatives = SubElement(structure, "Outputs"), SubElement(structure, "Derivatives")
    for each, used in direct.items():
        SubElement(
            outputs,
            "Unknown",
            index=index[each],
            dependencies=" ".join(map(index.__getitem__, used)),
        )
    for at in range(len(rates)):
        SubElement(derivatives, "Unknown", index=str(len(facts) + at + 1))
    return tostring(root, encoding="unicode")

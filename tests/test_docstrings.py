"""The API reference is made of docstrings: they share one style, and their examples run."""

import doctest
import inspect
import re

import numpy as np
import pytest

import pyident
from pyident._support.names import internals

MAIN_CLASSES = ["Dataset", "BlockModel", "Plant", "PID"]
SYMBOLIC = (".step", ".steady", ".curve", ".variable", "Problem.parameters")


def members(name):
    """The public function, or the class and each method that its users see."""
    thing = getattr(pyident, name)
    yield name, thing
    for key in dir(thing) if inspect.isclass(thing) else ():
        member = inspect.getattr_static(thing, key)
        member = getattr(member, "__func__", member)
        own = inspect.isfunction(member) and member.__module__.startswith("pyident")
        if own and key[0] != "_" and key not in internals(thing):
            yield f"{name}.{key}", member


PUBLIC = {thing: label for name in pyident.__all__[::-1] for label, thing in members(name)}
EXAMPLES = {label: thing for thing, label in PUBLIC.items() if ">>>" in (thing.__doc__ or "")}


def faults(thing, label):
    text = inspect.getdoc(thing) or ""
    if not text or text.startswith(f"{label}("):
        yield "no docstring"
    # Exceptions have no signature, and CasADi's symbols have no types.
    if issubclass(thing, Exception) if inspect.isclass(thing) else label.endswith(SYMBOLIC):
        return
    arguments = [
        each
        for name, each in inspect.signature(thing).parameters.items()
        if name not in ("self", "cls") and each.kind != each.VAR_KEYWORD and name[0] != "_"
    ]
    if vague := [e.name for e in arguments if re.fullmatch(r"(typing\.)?Any", str(e.annotation))]:
        yield f"Any: {', '.join(vague)}"
    is_main = label in MAIN_CLASSES or (inspect.isfunction(thing) and "." not in label)
    if is_main and ">>>" not in text:
        yield "no example"
    untold = [e.name for e in arguments if not re.search(rf"^    \*?{e.name}:", text, re.MULTILINE)]
    if untold and (is_main or "Args:" in text):
        yield f"not under Args: {', '.join(untold)}"


def test_docstrings_share_one_style_and_arguments_have_types():
    found = {label: list(faults(thing, label)) for thing, label in PUBLIC.items()}
    assert not {label: each for label, each in found.items() if each}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
@pytest.mark.parametrize("label", sorted(EXAMPLES))
def test_examples_run(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(EXAMPLES[label]), {"pyident": pyident, "np": np}
    names |= {name: getattr(pyident, name) for name in pyident.__all__}
    example = doctest.DocTestParser().get_doctest(text, names, label, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(example).failed

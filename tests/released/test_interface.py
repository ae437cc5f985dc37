"""Programs and scripts that were written against a release keep working.

`interface.json` holds the public names, the members that the manual names, their signatures, and
every command's flags. To add a new release's to it, run this file as a script, with the
names of any new classes whose constructors are not public.
"""

import inspect
import json
import re
from pathlib import Path

import pytest
import typer

import pyident
from pyident.cli import COMMANDS
from pyident.cli.frame import _application

FILE = Path(__file__).with_name("interface.json")
RELEASED = json.loads(FILE.read_text("utf-8"))
PLAIN = (type(None), bool, int, float, str)


def arguments(function):
    """Each as `name`, `name=default`, `*name` or `**name`. A lone `*` starts the keywords."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    found = []
    for each in parameters:
        if each.kind == each.KEYWORD_ONLY and not any(word[0] == "*" for word in found):
            found.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = repr(each.default) if isinstance(each.default, PLAIN) else "..."
        found.append(stars + each.name + ("" if each.default is each.empty else f"={default}"))
    return found


def members(kind):
    """Those of the class, and those that its code gives to each instance."""
    names = set(dir(kind))
    for base in kind.__mro__:
        if base.__module__.startswith("pyident"):
            names |= set(vars(base).get("__annotations__", ()))
            names |= set(re.findall(r"\bself\.(\w+)(?=[^\n(]* = )", inspect.getsource(base)))
    return {name for name in names if not name.startswith("_")}


def flags(name):
    command = typer.main.get_command(_application({name: COMMANDS[name]})).commands[name]
    return [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]


def breaks(old, new):
    """The ways in which a call that suited the `old` arguments fails with the `new` ones."""

    def positional(words):
        end = next((at for at, word in enumerate(words) if word[0] == "*"), len(words))
        return [word.partition("=")[0] for word in words[:end]]

    now = dict(word.partition("=")[::2] for word in new)
    before = dict(word.partition("=")[::2] for word in old if word != "*")
    found = [f"{name} is gone" for name in before if name not in now]
    found += [
        f"the default of {name} changed"
        for name, default in before.items()
        if default and now.get(name, default) != default
    ]
    found += [
        f"{name} is new and required"
        for name, default in now.items()
        if name not in before and not default and name[0] != "*"
    ]
    if positional(new)[: len(positional(old))] != positional(old):
        found.append("the order changed")
    return found


@pytest.mark.parametrize("name", sorted({path.split(".")[0] for path in RELEASED["python"]}))
def test_a_released_name_takes_the_same_calls(name):
    assert name in pyident.__all__
    owner = getattr(pyident, name)
    for path, old in RELEASED["python"].items():
        first, _, member = path.partition(".")
        if first != name:
            continue
        assert not member or member in members(owner), path
        if old is not None:
            assert not breaks(old, arguments(getattr(owner, member) if member else owner)), path


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_released_command_keeps_its_flags(name):
    assert set(RELEASED["commands"][name]) <= set(flags(name))


@pytest.mark.parametrize(
    "new",
    [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "b"], ["a", "*", "b=1"], ["a", "b=1", "*", "c"]],
)
def test_a_break_is_seen(new):
    assert breaks(["a", "b=1"], new)
    assert not breaks(["a", "b=1"], ["a=0", "b=1", "*", "c=None"])


def present_interface(made_by_pyident):
    """`made_by_pyident` names the classes that only pyident makes instances of."""
    root = Path(__file__).parents[2]
    manual = " ".join(page.read_text("utf-8") for page in root.glob("docs/**/*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]*`", manual, re.DOTALL))))
    found = {}
    for name in pyident.__all__:
        owner = getattr(pyident, name)
        found[name] = None if name in made_by_pyident else arguments(owner)
        for member in sorted(members(owner) & words) if inspect.isclass(owner) else ():
            value = getattr(owner, member, None)
            found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else None
    return {"python": found, "commands": {name: flags(name) for name in COMMANDS}}


if __name__ == "__main__":
    import sys

    parts = []
    for part, entries in present_interface(sys.argv[1:]).items():
        merged = sorted((entries | RELEASED[part]).items())
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in merged)
        parts.append(f' "{part}": {{\n{lines}\n }}')
    FILE.write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")

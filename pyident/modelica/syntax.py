"""Base Modelica text as declarations and syntax trees."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, Tree, UnexpectedInput

from pyident.modelica.refusal import NoTwin

_PATH_PART = re.compile(r"\.?([^.\[]+)|\[((?:[^\[\]]|\[(?:[^\[\]]|\[[^\[\]]*\])*\])*)\]")


@dataclass(frozen=True)
class Declaration:
    name: str
    type: str
    prefixes: frozenset[str]
    dimensions: list[Tree]
    attributes: dict[str, Tree]
    binding: Tree | None


@dataclass(frozen=True)
class Class:
    """A model, function or record. `sections` are its equations and algorithms, in order."""

    kind: str
    name: str
    declarations: list[Declaration]
    sections: list[Tree]

    def having(self, prefix: str) -> list[Declaration]:
        return [each for each in self.declarations if prefix in each.prefixes]


@dataclass(frozen=True)
class FlatModel:
    """One model, with the functions, records and enumerations that it uses."""

    model: Class
    classes: dict[str, Class] = field(default_factory=dict)
    enumerations: dict[str, list[str]] = field(default_factory=dict)


def parse(text: str) -> FlatModel:
    try:
        definitions: list[Any] = _parser().parse(text, start="package").children[1:-1]
    except UnexpectedInput as error:
        lines = text.splitlines() or [""]
        line = lines[min(max(error.line, 1), len(lines)) - 1].strip()
        raise NoTwin(f"line {error.line} of the flat model cannot be read: {line[:160]}") from None
    classes = {each.name: each for each in definitions if isinstance(each, Class)}
    models = [each for each in classes.values() if each.kind == "model"]
    if len(models) != 1:
        raise NoTwin(f"the flat text holds {len(models)} models, not one")
    enumerations: dict[Any, Any] = {
        each.children[0]: each.children[1:]
        for each in definitions
        if isinstance(each, Tree) and each.data == "enumeration"
    }
    return FlatModel(models[0], classes, enumerations)


@cache
def path(name: str) -> tuple[Any, ...]:
    """A flat name's parts: `a[2].b` is "a", the subscripts' tree, and "b"."""
    try:
        return tuple(
            member or _parser().parse(f"[{subscripts}]", start="subscripts")
            for member, subscripts in _PATH_PART.findall(name)
        )
    except UnexpectedInput:
        return (name,)


@cache
def _parser() -> Lark:
    return Lark.open(
        "grammar.lark",
        rel_to=__file__,
        parser="lalr",
        start=["package", "subscripts"],
        transformer=_Declarations(),
    )


class _Declarations(Transformer):
    """Turns what declares into dataclasses, and leaves expressions and statements as trees."""

    def name(self, children: list[Token]) -> str:
        (token,) = children
        return re.sub(r"\\(.)", r"\1", token[1:-1]) if token.type == "QUOTED" else str(token)

    def modification(self, modifiers: list[Any]) -> dict[str, Any]:
        values = {each.children[0]: each.children[2] for each in modifiers}
        return {name: value for name, value in values.items() if value is not None}

    def declaration(self, children: list[Any]) -> Declaration:
        prefixes, type_, outer, name, inner, attributes, binding = children
        dimensions = [size for sizes in (inner, outer) if sizes for size in sizes.children]
        prefixes = frozenset(map(str, prefixes.children))
        return Declaration(name, type_, prefixes, dimensions, attributes or {}, binding)

    def class_(self, children: list[Any]) -> Class:
        kind, name, *body, _ = children
        declarations = [each for each in body if isinstance(each, Declaration)]
        sections = [each for each in body if isinstance(each, Tree)]
        return Class(str(kind.children[0]), name, declarations, sections)

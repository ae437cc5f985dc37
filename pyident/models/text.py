"""The text form of structures and noise models, as in `poly(3), tf(2,2,1)`.

Python's parser reads the text, and nothing of it is ever evaluated.
"""

import ast
from inspect import signature
from typing import Any

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.models.blocks.base import Block
from pyident.models.catalogue import NOISES, Kinds, block_kinds, construct
from pyident.models.noise import Arma, Noise
from pyident.models.structure import COMPOSITES, Chain, Composite, Structure

LINEAR_FAMILIES = ("arx", "armax", "oe", "bj")
FAMILIES = (
    *("auto", *LINEAR_FAMILIES),
    *("hammerstein", "wiener", "hammerstein-wiener", "wiener-hammerstein", "nonlinear"),
)

_WORDS = {"true": True, "false": False, "null": None, "none": None}
_LONGEST = 20_000


def parse_structure(structure: "str | Structure", blocks: Kinds = ()) -> Chain:
    """A structure as a chain, from its text form or from objects."""
    if isinstance(structure, Chain):
        return structure
    if isinstance(structure, Block | Composite | type):
        return Chain(structure)
    if not isinstance(structure, str):
        raise InputError(f'A structure is text such as "fopdt", or blocks, not {structure!r}.')
    tree = _tree(structure, 'structure. Write blocks in signal order, as in "poly(3), tf(2,2,1)"')
    kinds = block_kinds(blocks)
    items = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
    return Chain(*(_part(item, kinds) for item in items))


def is_auto(noise: object) -> bool:
    """Whether the data is to choose the noise model."""
    return isinstance(noise, str) and noise.strip().lower() == "auto"


def parse_noise(noise: "str | Noise | None") -> Noise | None:
    """A noise model, or None for white noise on the outputs, with which "auto" begins too."""
    if isinstance(noise, str) and noise.strip().lower() in ("", "none", "white", "auto"):
        return None
    if not isinstance(noise, Noise | None):
        tree = _tree(str(noise), 'noise model. Write it as in "arma(1,1)"')
        name, arguments, options = _call(tree)
        if name.lower() not in NOISES:
            raise unknown("noise model", name, [*NOISES, "auto", "none"])
        noise = _made(name, NOISES[name.lower()], arguments, options)
    return None if noise == Arma(0, 0) else noise


def _tree(text: str, wanted: str) -> ast.expr:
    try:
        if len(text) > _LONGEST:
            raise ValueError
        return ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{text[:80]!r} is no {wanted}.") from None


def _part(node: ast.expr, kinds: dict[str, type[Block]]) -> Structure:
    if isinstance(node, ast.List):
        return Chain(*(_part(item, kinds) for item in node.elts))
    name, arguments, options = _call(node)
    name = name if name in kinds else name.lower()
    if name in kinds:
        return _made(name, kinds[name], arguments, options)
    if name in COMPOSITES:
        if options:
            raise InputError(f"{name} takes blocks, and no options.")
        return COMPOSITES[name](*(_part(item, kinds) for item in arguments))
    if name == "feedback":
        raise InputError(
            "feedback is reserved. For a nonlinearity in feedback, write lure(n) or nlss(n)."
        )
    if name in NOISES:
        raise InputError(f"{name} is a noise model, not a block; give it as the noise option.")
    if name in FAMILIES:
        raise InputError(
            f"{name} is a family, which stands alone and without orders when fitting. "
            'To set the orders yourself, write the blocks, as in "tf(2,2,1)".'
        )
    compositions = (each for each in COMPOSITES if each != Chain.keyword)
    raise unknown("block or family", name, [*kinds, *compositions, *FAMILIES])


def _call(node: ast.expr) -> tuple[str, list[ast.expr], list[ast.keyword]]:
    if isinstance(node, ast.Name):
        return node.id, [], []
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id, node.args, node.keywords
    text = ast.unparse(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return text.replace(" ", ""), [], []
    raise InputError(f'{text!r} is no block. Write blocks with commas, as in "poly(3), fopdt".')


def _made(name: str, kind: type, arguments: list[ast.expr], options: list[ast.keyword]) -> Any:
    """An option's bare name switches it on, as in `sopdt(zero)`."""
    known = signature(kind).parameters
    flags = {each.id: each for each in arguments if isinstance(each, ast.Name) and each.id in known}
    values = [_value(name, each) for each in arguments if each not in flags.values()]
    named = {str(each.arg): _value(name, each.value) for each in options}
    return construct(name, kind, values, {**dict.fromkeys(flags, True), **named})


def _value(owner: str, node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id.lower() in _WORDS:
        return _WORDS[node.id.lower()]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(
            f"{ast.unparse(node)!r} in {owner}(...) is neither a number nor one of its options."
        ) from None

"""Ways to put blocks together."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Self, TypeAlias

from pyident._support.errors import InputError
from pyident.models.blocks.base import Block
from pyident.models.cache import identity

Structure: TypeAlias = "Block | Composite"


class Composite:
    """Blocks, or other composites, in some arrangement. A list among the parts is a chain."""

    keyword: ClassVar[str]

    def __init__(self, *parts: "Structure | list[Structure]") -> None:
        self._parts = tuple(Chain(*part) if isinstance(part, list) else part for part in parts)
        if not parts:
            raise InputError(f"{self.keyword} needs at least one block.")
        for part in self._parts:
            if isinstance(part, type) and issubclass(part, Block):
                raise InputError(f"{part.__name__} is a class; write {part.__name__}().")
            if not isinstance(part, Block | Composite):
                raise InputError(f"The parts of {self.keyword} must be blocks, not {part!r}.")

    @property
    def parts(self) -> tuple[Structure, ...]:
        return self._parts

    def blocks(self) -> Iterator[Block]:
        """Every block, in the order written."""
        for part in self.parts:
            yield from part.blocks() if isinstance(part, Composite) else [part]

    def changed(self, change: Callable[[Block], Block]) -> Self:
        """The same arrangement, with each block put through `change`."""
        parts = self.parts
        return type(self)(
            *(p.changed(change) if isinstance(p, Composite) else change(p) for p in parts)
        )

    def _listed(self) -> str:
        return ", ".join(
            f"[{part}]" if isinstance(part, Chain) else str(part) for part in self.parts
        )

    def __str__(self) -> str:
        return f"{self.keyword}({self._listed()})"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.parts))})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Composite)
            and type(other) is type(self)
            and identity(other.parts) == identity(self.parts)
        )

    def __hash__(self) -> int:
        return hash((type(self), identity(self.parts)))


class Chain(Composite):
    """Parts in signal order, each feeding the next."""

    keyword = "chain"

    def __str__(self) -> str:
        return self._listed()

    @property
    def members(self) -> list["Chain"]:
        """Where the chain is one median and nothing else, its members."""
        whole, *others = self.parts
        members = whole.parts if isinstance(whole, Median) and not others else ()
        return [each if isinstance(each, Chain) else Chain(each) for each in members]


class Parallel(Composite):
    """Branches on one input, summed."""

    keyword = "parallel"


class Each(Composite):
    """One part for each signal."""

    keyword = "each"


class Pairs(Composite):
    """One part for each pair of an output and an input: all inputs of the first output first."""

    keyword = "pairs"


class Outputs(Composite):
    """One whole structure for each output, from all the inputs.

    Example:
        >>> from pyident import FirstOrder, Polynomial
        >>> str(Outputs(FirstOrder(), [FirstOrder(), Polynomial(2)]))
        'outputs(fopdt, [fopdt, poly(2)])'
    """

    keyword = "outputs"


class Median(Composite):
    """A committee: members on one input, each with its own state. The middle output counts.

    Example:
        >>> from pyident import FirstOrder, Lure, SecondOrder
        >>> str(Median(FirstOrder(), SecondOrder(), Lure()))
        'median(fopdt, sopdt, lure(2,3))'
    """

    keyword = "median"


COMPOSITES = {kind.keyword: kind for kind in (Chain, Parallel, Each, Pairs, Outputs, Median)}

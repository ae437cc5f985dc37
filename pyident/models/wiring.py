"""From a structure and the signals' names to a flat graph of blocks joined by wires."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import casadi as ca

from pyident._support.errors import InputError
from pyident.models.blocks.base import Block, Symbols
from pyident.models.parameters import Parameter
from pyident.models.structure import (
    Chain,
    Composite,
    Each,
    Median,
    Outputs,
    Pairs,
    Parallel,
    Structure,
)

# The wires whose sum is one signal. The model's inputs are the first wires.
Sum = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Placed:
    """A block in its place. `tags` name its output and input, where the model has several."""

    block: Block
    path: str
    tags: tuple[str, ...]
    inputs: tuple[Sum, ...]
    outputs: tuple[int, ...]

    @property
    def label(self) -> str:
        return self.path + bracketed(self.tags)


def bracketed(tags: Sequence[str]) -> str:
    return f"[{','.join(tags)}]" if tags else ""


@dataclass(frozen=True)
class _Middle(Block):
    """Where the members of a median meet. One that has diverged counts as the highest."""

    members: int
    keyword = "median"

    @property
    def shape(self) -> tuple[int, int]:
        return self.members, 1

    def parameters(self) -> list[Parameter]:
        return []

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        ordered: list[Any] = []
        for each in ca.vertsplit(u):
            new = ca.if_else(ca.fabs(each) < 1e300, each, ca.inf)
            for i, old in enumerate(ordered):
                ordered[i], new = ca.fmin(old, new), ca.fmax(old, new)
            ordered.append(new)
        return x, (ordered[(self.members - 1) // 2] + ordered[self.members // 2]) / 2


@dataclass(frozen=True)
class _Signals:
    """What flows between two parts. It is `mapped` once there is one signal for each output."""

    sums: tuple[Sum, ...]
    tags: tuple[tuple[str, ...], ...]
    mapped: bool


@dataclass
class Wiring:
    """The blocks in an order in which they can run, and the sum that makes each output."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    placed: list[Placed] = field(default_factory=list)
    sums: tuple[Sum, ...] = ()
    wires: int = 0

    @classmethod
    def of(cls, structure: Chain, inputs: Sequence[str], outputs: Sequence[str]) -> "Wiring":
        wiring = cls(inputs, outputs, wires=len(inputs))
        given = _Signals(tuple((i,) for i in range(len(inputs))), _tags(inputs), False)
        wiring.sums = wiring._closed(wiring._place(structure, "", given), structure).sums
        return wiring

    def _place(self, part: Structure, path: str, signals: _Signals) -> _Signals:
        if not isinstance(part, Composite):
            return self._block(part, path, signals)
        paths = [f"{path}.{i}".lstrip(".") for i in range(len(part.parts))]
        inner = list(zip(part.parts, paths, strict=True))
        if isinstance(part, Parallel | Median):
            ends = [self._place(branch, where, signals) for branch, where in inner]
            if not signals.mapped and any(end.mapped for end in ends):
                ends = [self._closed(end, part) for end in ends]
            meeting = zip(*(end.sums for end in ends), strict=True)
            sums = tuple(
                self._add(_Middle(len(each)), path, tags, each)
                if isinstance(part, Median)
                else sum(each, ())
                for each, tags in zip(meeting, ends[0].tags, strict=True)
            )
            return _Signals(sums, ends[0].tags, ends[0].mapped)
        if isinstance(part, Each):
            _require_parts(part, len(signals.sums), "signal")
            sums = tuple(
                self._single(each, where, given, ())
                for (each, where), given in zip(inner, signals.sums, strict=True)
            )
            return _Signals(sums, signals.tags, signals.mapped)
        if isinstance(part, Pairs | Outputs) and signals.mapped:
            raise InputError(f'"{part}" must be the first part that has any dynamics.')
        if isinstance(part, Outputs):
            _require_parts(part, len(self.outputs), "output")
            pairs = zip(inner, self.outputs, strict=True)
            sums = tuple(self._output(*each, output, signals) for each, output in pairs)
            return _Signals(sums, _tags(self.outputs), True)
        if isinstance(part, Pairs):
            _require_parts(part, len(signals.sums) * len(self.outputs), "output and input")
            return self._mapping(part.parts, path, signals)
        for each, where in inner:
            signals = self._place(each, where, signals)
        return signals

    def _block(self, block: Block, path: str, signals: _Signals) -> _Signals:
        if block.static or signals.mapped:
            sums = tuple(
                self._add(block, path, tags, (given,))
                for given, tags in zip(signals.sums, signals.tags, strict=True)
            )
            return _Signals(sums, signals.tags, signals.mapped)
        if whole := block.sized(len(signals.sums), len(self.outputs)):
            wires = self._add(whole, path, (), signals.sums)
            return _Signals(tuple((wire,) for wire in wires), _tags(self.outputs), True)
        return self._mapping([block] * (len(signals.sums) * len(self.outputs)), path, signals)

    def _mapping(self, parts: Sequence[Structure], path: str, signals: _Signals) -> _Signals:
        sums: dict[str, Sum] = dict.fromkeys(self.outputs, ())
        pairs = product(self.outputs, zip(self.inputs, signals.sums, strict=True))
        for part, (output, (name, given)) in zip(parts, pairs, strict=True):
            sums[output] += self._single(part, path, given, (output, name) * (len(parts) > 1))
        return _Signals(tuple(sums.values()), _tags(self.outputs), True)

    def _output(self, part: Structure, path: str, output: str, signals: _Signals) -> Sum:
        own = Wiring(self.inputs, [output], wires=self.wires)
        (found,) = own._closed(own._place(part, path, signals), part).sums
        for each in own.placed:
            named = output in each.tags or len(self.outputs) == 1
            self.placed.append(each if named else replace(each, tags=(output, *each.tags)))
        self.wires = own.wires
        return found

    def _single(self, part: Structure, path: str, given: Sum, tags: tuple[str, ...]) -> Sum:
        return self._place(part, path, _Signals((given,), (tags,), True)).sums[0]

    def _add(self, block: Block, path: str, tags: tuple[str, ...], inputs: tuple[Sum, ...]) -> Sum:
        outputs = tuple(range(self.wires, self.wires + block.shape[1]))
        self.wires += len(outputs)
        self.placed.append(Placed(block, path, tags, inputs, outputs))
        return outputs

    def _closed(self, signals: _Signals, part: Structure) -> _Signals:
        """Signals that no filter has mapped go to the outputs one to one, or add up to the one."""
        if len(signals.sums) == len(self.outputs):
            return _Signals(signals.sums, _tags(self.outputs), True)
        if len(self.outputs) == 1:
            return _Signals((sum(signals.sums, ()),), ((),), True)
        raise InputError(
            f'"{part}" has no linear block that maps {len(signals.sums)} signal(s) to the '
            f"{len(self.outputs)} outputs. Add one, such as tf(2,2,1)."
        )


def _tags(names: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    return tuple((name,) * (len(names) > 1) for name in names)


def _require_parts(part: Composite, count: int, what: str) -> None:
    if len(part.parts) != count:
        raise InputError(
            f"{part.keyword} needs one part for each {what}, {count} in all, "
            f'but "{part}" has {len(part.parts)}.'
        )

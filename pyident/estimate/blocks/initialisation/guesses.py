"""Candidate starts, made block by block along the signals' paths.

Each block guesses itself from the signal that reaches it and from a target. The target is the
output where little else follows, and otherwise a stand-in for the unknown inner signal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.laguerre import hidden_signals, shares, standard
from pyident.estimate.blocks.initialisation.splits import front_signals
from pyident.models.blocks.base import Block, Values
from pyident.models.blocks.linear import Transfer
from pyident.models.network import Node, total
from pyident.models.wiring import Sum

_SPLITS = 14
_SWEEPS = 2
_COMPARED = 16


def is_filter(block: Block) -> bool:
    """As against a curve or a valve's play, which pass their input on much as it is."""
    return block.linear or block.rational_size()[1] > 0


@dataclass(frozen=True, eq=False)
class Guess:
    """Values of p, and the signals on those wires whose blocks have been given theirs."""

    p: np.ndarray
    signals: dict[int, np.ndarray]

    def knows(self, wires: Sequence[int]) -> bool:
        return all(wire in self.signals for wire in wires)

    def error(self, wires: Sum, target: np.ndarray) -> float:
        return float(np.nan_to_num((target - total(wires, self.signals)).var(), nan=np.inf))


@dataclass(frozen=True, eq=False)
class Guesser:
    """Makes drafts for one estimable's network and records."""

    estimable: BlockEstimable

    def blank(self, p: np.ndarray) -> Guess:
        return Guess(p, dict(enumerate(self.estimable.records.u.T)))

    def for_sum(self, draft: Guess, wires: Sum, target: np.ndarray) -> Iterator[Guess]:
        """Drafts in which these wires add up to about the target."""
        open_ = [wire for wire in wires if wire not in draft.signals]
        known = [wire for wire in wires if wire in draft.signals]
        target = target - total(tuple(known), draft.signals) if known else target
        if not open_:
            yield draft
        elif len(open_) == 1:
            yield from self._for_wire(draft, open_[0], target)
        else:
            yield from self._for_branches(draft, tuple(open_), target)

    def closest(self, draft: Guess, wires: Sum, target: np.ndarray, most: int) -> list[Guess]:
        """Those of `for_sum` that come closest as they are."""
        drafts = islice(self.for_sum(draft, wires, target), _COMPARED)
        whole = (each for each in drafts if each.knows(wires))
        return sorted(whole, key=lambda each: each.error(wires, target))[:most]

    def path_to(self, draft: Guess, wire: int) -> list[Node]:
        """The blocks without values that lead to a wire, back to where signals meet."""
        producers = self.estimable.network.producers
        path = [producers[wire]]
        while len(given := sum(path[0].inputs, ())) == 1 and not draft.knows(given):
            if len(producers[given[0]].outputs) > 1:
                break
            path.insert(0, producers[given[0]])
        return path

    def give(self, draft: Guess, node: Node, values: Values) -> Guess:
        u, p = node.input(draft.signals), draft.p.copy()
        node.assign(p, {**node.block.constants(u), **values})
        p = self.estimable.admitted(p)
        outputs = node.respond(p, u, self.estimable.network.dt)
        return Guess(p, {**draft.signals, **dict(zip(node.outputs, outputs, strict=True))})

    def guessed(self, draft: Guess, node: Node, target: np.ndarray, most: int) -> Iterator[Guess]:
        u, dt = node.input(draft.signals), self.estimable.network.dt
        if len(node.outputs) > 1:
            target = self.estimable.records.y
        if np.abs(u).max() < 1e100 and np.isfinite(target).all():
            for values in islice(node.block.guess(u, target, dt), min(most, node.block.tries)):
                yield self.give(draft, node, values)

    def _for_wire(self, draft: Guess, wire: int, target: np.ndarray) -> Iterator[Guess]:
        path = self.path_to(draft, wire)
        missing = [wires for wires in path[0].inputs if not draft.knows(wires)]
        if not missing:
            yield from self._along(draft, path, target, 99)
            return
        if len(path[0].inputs) == 1:
            # What follows is taken as small, so the signals that meet here aim at the target too.
            upstream = list(islice(self.for_sum(draft, missing[0], target), 8))
        else:
            upstream = [self._passing(draft, missing, power) for power in (1, 2)]
        for each in upstream:
            yield from self._along(each, path, target, 2)

    def _passing(self, draft: Guess, sums: Sequence[Sum], power: int) -> Guess:
        """Each of these signals as near as it can be to a power of the input that it comes from."""
        for wires in sums:
            source = min(self.estimable.network.sources(self.estimable.network.producers[wires[0]]))
            stand_in = standard(draft.signals[source]) ** power
            draft = next(self.for_sum(draft, wires, stand_in), draft)
        return draft

    def _along(
        self, draft: Guess, path: Sequence[Node], target: np.ndarray, breadth: int
    ) -> Iterator[Guess]:
        if not path:
            yield draft
            return
        node, rest = path[0], path[1:]
        if not draft.knows(sum(node.inputs, ())):
            return
        for rank, (aim, most) in enumerate(self._aims(draft, node, rest, target, breadth)):
            for place, each in enumerate(self.guessed(draft, node, aim, most)):
                # Only the likeliest choice so far branches out again, or starts would multiply.
                yield from self._along(each, rest, target, 1 if rank or place else breadth)

    def _aims(
        self, draft: Guess, node: Node, rest: Sequence[Node], target: np.ndarray, breadth: int
    ) -> Iterator[tuple[np.ndarray, int]]:
        """Targets for one block, each with the number of its guesses to take."""
        u = node.input(draft.signals)
        filters = [each for each in rest if is_filter(each.block)]
        if not is_filter(node.block):
            if not filters:
                yield target, breadth
                if not (rest and breadth > 1):
                    return
            # A curve that passes its input on, and one that folds it.
            yield u, breadth
            if breadth > 1 and node.having("gain"):
                yield standard(u) ** 2, 1
            return
        plain = u.ndim > 1 or len(node.outputs) > 1
        if filters and not plain and breadth > 1:
            yield from ((z, 1) for z in self._fronts(u, target, node, filters))
            yield u, 1
        yield target, 1 if filters else breadth
        if rest and not plain and breadth > 1:
            yield from ((z, 1) for z in hidden_signals(u, target)[:2])

    def _fronts(
        self, u: np.ndarray, target: np.ndarray, node: Node, later: Sequence[Node]
    ) -> list[np.ndarray]:
        own, *others = (each.block.rational_size() for each in (node, *later))
        sizes = np.sum([own, *others], axis=0)
        nb, nf, nk = min(sizes[0] + 1, 12), min(sizes[1], 10), sizes[2]
        if len(u) < 4 * (nb + nf) + nk:
            return []
        return front_signals(u, target, Transfer(nb, nf, nk), own[1], own[0])[:_SPLITS]

    def _for_branches(self, draft: Guess, wires: Sum, target: np.ndarray) -> Iterator[Guess]:
        """Branches on separate inputs begin with a joint regression; others take turns to lead."""
        network = self.estimable.network
        sources = [network.sources(network.producers[wire]) for wire in wires]
        if all(len(each) == 1 for each in sources) and len(set().union(*sources)) == len(wires):
            inputs = [draft.signals[min(each)] for each in sources]
            curved = any(node.block.static for node in network.nodes)
            parts = shares(inputs, target, curved)
            yield self._backfitted(draft, wires, target, dict(zip(wires, parts, strict=True)))
            yield self._backfitted(draft, wires, target, {})
            yield self._backfitted(draft, wires[::-1], target, {})
            return
        for first in range(len(wires)):
            order = wires[first:] + wires[:first]
            for led in self.closest(draft, order[:1], target, 5):
                left = target - led.signals[order[0]]
                yield from self.closest(led, order[1:], left, 2)

    def _backfitted(
        self, draft: Guess, wires: Sum, target: np.ndarray, parts: dict[int, np.ndarray]
    ) -> Guess:
        """Each branch in turn takes what the others leave."""
        parts, fresh = dict(parts), draft
        for wire in chain(*[wires] * _SWEEPS):
            left = target - sum(part for other, part in parts.items() if other != wire)
            for best in self.closest(self.without(draft, wire, fresh), (wire,), left, 1):
                draft, parts[wire] = best, best.signals[wire]
        return draft

    def without(self, draft: Guess, wire: int, kept: Guess) -> Guess:
        """The draft with the branch that ends in this wire open again, as far as `kept` allows."""
        network = self.estimable.network
        gone = {out for node in network.upstream((wire,)) for out in node.outputs} - set(
            kept.signals
        )
        return replace(draft, signals={w: s for w, s in draft.signals.items() if w not in gone})

"""Starting one structure from the fit of another, whose filters stand in the same places."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.guesses import Guess, Guesser, is_filter
from pyident.estimate.core.records import Records
from pyident.models.guesses.regression import regress
from pyident.models.network import Network, Node, total


def transplanted(
    estimable: BlockEstimable, known: Network, p: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """The `misfit` and the values of the best start; None where the structures do not match."""
    drafts = imitations(estimable, known, p)
    scored = [(misfit(estimable.network, each, estimable.records), each) for each in drafts]
    return min(scored, key=lambda each: each[0], default=None)


def misfit(network: Network, p: np.ndarray, records: Records) -> float:
    """The free run's error up to scale and offset, found block by block, which builds no step."""
    signals, late = network.signals(p, records.u), slice(len(records) // 10, None)
    runs = [total(wires, signals)[late] for wires in network.sums]
    if not all(np.isfinite(each.var()) for each in runs):
        return np.inf
    pairs = zip(runs, records.y[late].T, strict=True)
    left = [regress((v - v.mean())[:, None], y - y.mean())[1].std() for v, y in pairs]
    return float(np.exp(np.mean(np.log(left + records.resolution))))


def imitations(
    estimable: BlockEstimable, known: Network, p: np.ndarray, rank: int = 0
) -> Iterator[np.ndarray]:
    """Each new block imitates the old one, and an added curve passes its input on.

    A filter that only gains parameters is also tried as it was, with zeros for those. `rank`
    picks a block's second or later guess, where it has one.
    """
    network = estimable.network
    new, old = _places(network), _places(known)
    filters = [
        {place for place, node in each.items() if is_filter(node.block)} for each in (new, old)
    ]
    ends = [
        each.producers[wire] for each in (network, known) for wires in each.sums for wire in wires
    ]
    alike = len(new) == len(network.nodes) and filters[0] == filters[1]
    # Behind a block with no gain of its own, the inner signal must be in the output's units.
    same_ends = len({type(node.block) for node in ends}) == 1
    alike &= (len(network.inputs), len(network.sums)) == (len(known.inputs), len(known.sums))
    if not (alike and (same_ends or all(node.having("gain") for node in ends))):
        return
    guesser, signals = Guesser(estimable), known.signals(p, estimable.records.u)

    def grown(place: Any) -> bool:
        ours, theirs = new[place], old[place]
        return type(ours.block) is type(theirs.block) and ours.roles.keys() > theirs.roles.keys()

    for keep in (False, True) if any(map(grown, filters[0])) else (False,):
        draft = guesser.blank(estimable.admitted(network.defaults()))
        for place, node in new.items():
            if not draft.knows(sum(node.inputs, ())):
                break
            before = old.get(place)
            if before and (
                str(node.block) == str(before.block)
                or (keep and place in filters[0] and grown(place))
            ):
                draft = _copied(guesser, draft, node, before, p, signals)
                continue
            target = signals[before.outputs[0]] if before else node.input(draft.signals)
            for wires, then in zip(network.sums, known.sums, strict=True):
                if wires == node.outputs and node.block.static:
                    target = total(then, signals)
            *_, draft = draft, *guesser.guessed(draft, node, target, rank + 1)
        else:
            yield draft.p


def _copied(
    guesser: Guesser,
    draft: Guess,
    node: Node,
    old: Node,
    p: np.ndarray,
    signals: list[np.ndarray],
) -> Guess:
    values = {**dict.fromkeys(node.roles, 0.0), **old.values(p)}
    if node.block.linear:
        # Its operating point follows any shift of its input.
        then, now = (
            old.block.constants(old.input(signals)),
            node.block.constants(node.input(draft.signals)),
        )
        values.update({name: values[name] + now[name] - then[name] for name in now})
    return guesser.give(draft, node, values)


def _places(network: Network) -> dict[Any, Node]:
    """The nodes by a key that stays when curves are added or taken away."""
    found: dict[Any, Node] = {}
    for node in network.nodes:
        depth = len({each.path for each in network.upstream(node.outputs) if is_filter(each.block)})
        reached = [i for i, wires in enumerate(network.sums) if node in network.upstream(wires)]
        place = (
            depth,
            is_filter(node.block),
            node.block.static,
            *sorted(network.sources(node)),
            None,
            *reached,
        )
        found[(*place, sum(key[:-1] == place for key in found))] = node
    return found

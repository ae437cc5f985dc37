"""A start for a fit: on an excerpt, first without the noise model, one output after another."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice

import numpy as np

from pyident._support.errors import InputError
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.guesses import Guess, Guesser
from pyident.estimate.blocks.initialisation.noise import carried, with_noise
from pyident.estimate.blocks.initialisation.warm_start import imitations, transplanted
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import multistart
from pyident.estimate.options import Options
from pyident.models.block_model import BlockModel
from pyident.models.blocks.knots import Spline
from pyident.models.blocks.process import ProcessBlock
from pyident.models.network import Network
from pyident.models.parameters import resolve

_SAMPLES_FOR_A_PARAMETER, _EXCERPT = 150, (1500, 4000)
_MOST_STARTS = 40
_POOR, _LONGEST_SCAN = 0.7, 100_000
_STAND_IN = Spline(9)


def find_start(estimable: BlockEstimable, executor: Executor | None = None) -> Estimate:
    estimable = replace(estimable, disturbances=()) if estimable.disturbances else estimable
    brief = _on_excerpt(estimable)
    with np.errstate(all="ignore"):
        if any(estimable.network.growing):
            return _unstable_start(brief, executor)
        points = _free_run_optima(brief.plain, executor)
        scans = any(isinstance(node.block, ProcessBlock) for node in brief.network.nodes)
        if scans and brief is not estimable and not points[0].cost < np.log(_POOR):
            # The dead time may be longer than the excerpt can show.
            brief = estimable.on(estimable.records.excerpt(_LONGEST_SCAN))
            points = _free_run_optima(brief.plain, executor)
        if others := _by_way_of_splines(brief.plain, executor):
            points = multistart(brief.plain, others, executor) + points
            points.sort(key=lambda point: point.cost)
        if estimable.network.noise is not None:
            points = multistart(brief, with_noise(brief, points), executor)
    best = points[0]
    return best if brief is estimable else Estimate(best.p, noise=best.noise)


def given_start(estimable: BlockEstimable, start: BlockModel | Mapping[str, float]) -> Estimate:
    """From the user's model, or from our own start with the user's values put in."""
    network = estimable.network
    if not isinstance(start, BlockModel):
        given = {network.names.index(resolve(name, network.names)): v for name, v in start.items()}
        found = find_start(estimable.holding({network.names[i]: v for i, v in given.items()}))
        return Estimate(found.p, noise=found.noise)
    if start.network.names == network.names and start.structure == network.structure:
        return Estimate(np.array(start.p))
    brief = _on_excerpt(estimable)
    with np.errstate(all="ignore"):
        if not (draft := transplanted(brief.plain, start.network, start.p)):
            raise InputError(
                f'"{start.structure}" cannot start "{network.structure}": their filters, or their '
                "signals, do not correspond one to one."
            )
        return warm_start(brief, draft[1], start.network, start.p)


def warm_start(
    estimable: BlockEstimable, draft: np.ndarray, known: Network, p: np.ndarray
) -> Estimate:
    """From values that leave the noise model out, with `known`'s noise model if that is better."""
    network = estimable.network
    if network.noise is None:
        return Estimate(draft)
    options = [each.p for each in with_noise(estimable, [Estimate(draft)], thorough=False)]
    if known.noise is not None:
        options.append(carried(estimable.plain.network, draft, network))
        for ours, theirs in zip(network.noise_filters, known.noise_filters, strict=True):
            for new, old in zip(ours, theirs, strict=True):
                options[-1][new[: len(old)]] = p[old[: len(new)]]

    def size(values: np.ndarray) -> float:
        residuals = estimable.residuals(values, estimable.records.spread)
        late = (each[len(each) // 10 :] for each in residuals.values(residuals.pack()))
        return float(np.nan_to_num(sum(each.var(axis=0).sum() for each in late), nan=np.inf))

    return Estimate(min(map(estimable.admitted, options), key=size))


def _on_excerpt(estimable: BlockEstimable) -> BlockEstimable:
    samples = int(np.clip(_SAMPLES_FOR_A_PARAMETER * len(estimable.free), *_EXCERPT))
    return estimable.on(estimable.records.excerpt(samples))


def _unstable_start(estimable: BlockEstimable, executor: Executor | None) -> Estimate:
    """No free run may be looked at, so each unstable block guesses itself, and the rest pass on."""
    plain, guesser = estimable.plain, Guesser(estimable.plain)
    drafts = [guesser.blank(plain.admitted(plain.network.defaults()))]
    for wires, y in zip(plain.network.sums, plain.records.y.T, strict=True):
        for node in plain.network.upstream(wires):
            if drafts[0].knows(node.outputs):
                continue
            passes = node.block.static or (node.block.linear and node.outputs[0] not in wires)
            target = node.input(drafts[0].signals) if passes else y
            most = node.block.tries if node.block.may_grow else 1
            drafts = list(guesser.guessed(drafts[0], node, target, most)) or [
                guesser.give(drafts[0], node, {})
            ]
    points = multistart(plain, _points(drafts), executor)
    if estimable.noise is not None and points[0].initial is not None:
        points = multistart(estimable, with_noise(estimable, points, thorough=False), executor)
    return Estimate(
        points[0].p
        if len(points[0].p) == len(estimable.names)
        else estimable.carried(plain, points[0].p)
    )


def _by_way_of_splines(estimable: BlockEstimable, executor: Executor | None) -> list[Estimate]:
    """An inner curve with moving parts has many minima. A spline in its place shows its shape."""
    own = estimable.network
    ends = {wire for wires in own.sums for wire in wires}
    hard = [
        n.block
        for n in own.nodes
        if n.block.static and n.having("shape") and n.outputs[0] not in ends
    ]
    if not hard or len(estimable.records) < _SAMPLES_FOR_A_PARAMETER:
        return []
    structure = own.structure.changed(lambda block: _STAND_IN if block in hard else block)
    options = Options(initial=estimable.options.initial, loss=estimable.options.loss)
    stand_in = BlockEstimable(estimable.records, options, structure=structure)
    p = _free_run_optima(stand_in, executor)[0].p
    return [
        Estimate(each)
        for rank in range(3)
        for each in imitations(estimable, stand_in.network, p, rank)
    ]


def _free_run_optima(estimable: BlockEstimable, executor: Executor | None) -> list[Estimate]:
    network, y = estimable.network, estimable.records.y
    guesser = Guesser(estimable)
    draft = guesser.blank(estimable.admitted(network.defaults()))
    together = any(len(node.outputs) > 1 for node in network.nodes)
    points: list[Estimate] = []
    for output, wires in enumerate(network.sums):
        if draft.knows(wires):
            continue
        drafts = list(islice(guesser.for_sum(draft, wires, y[:, output]), _MOST_STARTS))
        if together:
            drafts = [_completed(guesser, each) for each in drafts]
        focused = estimable if together or y.shape[1] == 1 else replace(estimable, focus=output)
        points = multistart(focused, _points(drafts or [draft]), executor)
        draft = _known(
            guesser, points[0].p, network.sums if together else network.sums[: output + 1]
        )
    if y.shape[1] > 1 and not together:
        points = multistart(estimable, [Estimate(points[0].p)])
    return points


def _completed(guesser: Guesser, draft: Guess) -> Guess:
    for wires, y in zip(guesser.estimable.network.sums, guesser.estimable.records.y.T, strict=True):
        draft = next(guesser.for_sum(draft, wires, y), draft)
    return draft


def _known(guesser: Guesser, p: np.ndarray, sums: Sequence[tuple[int, ...]]) -> Guess:
    """A draft that takes all that leads to these sums as settled."""
    network, u = guesser.estimable.network, guesser.estimable.records.u
    nodes = network.upstream(sum(sums, ()))
    wires = [*range(u.shape[1]), *(wire for node in nodes for wire in node.outputs)]
    signals = network.signals(p, u)
    return Guess(p, {wire: signals[wire] for wire in wires})


def _points(drafts: Sequence[Guess]) -> list[Estimate]:
    return [Estimate(p) for p in {draft.p.tobytes(): draft.p for draft in drafts}.values()]

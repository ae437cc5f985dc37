"""The first stage of every search: the best linear model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.filters import filtered
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.laguerre import shares
from pyident.estimate.blocks.selection import neighbours
from pyident.estimate.blocks.selection.delays import likely_delays
from pyident.estimate.blocks.selection.entry import Candidate, FittedCandidate
from pyident.estimate.blocks.selection.ranking import Ranking
from pyident.estimate.core.records import Records
from pyident.models.blocks.linear import Transfer
from pyident.models.noise import Noise, Shared
from pyident.models.structure import Chain, Pairs, Structure

ORDERS = (1, 2, 3)
_SMOOTHING = 0.8


def best_filter(
    ranking: Ranking, noise: Noise | None, *steps: neighbours.Move
) -> FittedCandidate | None:
    """Transfer functions of the first few orders at each likely delay, and on from the best."""
    u, y = _whitened(ranking)
    if u.shape[1] == y.shape[1] == 1:
        delays = likely_delays(u[:, 0], y[:, 0])
        seeds: list[Structure] = [Transfer(n, n, nk) for nk in delays for n in ORDERS]
    else:
        found = _for_each_pair(ranking, steps[:2], noise)
        seeds = [_gathered(found)] if not isinstance(noise, Shared) else []
        seeds += [_gathered([Transfer(n, n, each.nk) for each in found]) for n in (*ORDERS, 4)]
    best = ranking.best(ranking.enter(Candidate(Chain(each), noise) for each in seeds))
    return best and ranking.descend(ranking.reconsidered(best), *steps)


def _whitened(ranking: Ranking) -> tuple[np.ndarray, np.ndarray]:
    """The signals without the pilot's events, and without its drift where it has found one."""
    u, y = ranking.records.u, ranking.records.y
    if ranking.pilot is None:
        return u, y
    fitted = ranking.pilot.fitted
    y = y - fitted.events
    if any(each.colour.walk for each in fitted.disturbances):
        u, y = (filtered([1, -1], [1, -_SMOOTHING], each - each[0]) for each in (u, y))
    return u, y


def with_order(part: Structure, order: int) -> Structure:
    """The same filters and delays with this many poles."""
    if isinstance(part, Pairs):
        return _gathered([with_order(each, order) for each in part.parts])
    return Transfer(order, order, part.nk) if isinstance(part, Transfer) else part


def _gathered(parts: list) -> Structure:
    return parts[0] if len(set(parts)) == 1 else Pairs(*parts)


def _for_each_pair(
    ranking: Ranking, steps: Sequence[neighbours.Move], noise: Noise | None
) -> list[Transfer]:
    """Each input's filter by a search of its own, on what the other inputs leave of the output."""
    (u, outputs), found = _whitened(ranking), []
    noise = None if isinstance(noise, Shared) else noise
    inputs = list(u.T)
    for y in outputs.T:
        parts, chosen = shares(inputs, y, curved=False), [Transfer()] * len(inputs)
        for sweep in range(1 + (len(inputs) > 1)):
            for i, u in enumerate(inputs):
                target = y - sum(parts) + parts[i]
                alone = Records([Dataset(u, target)], [False])
                options = replace(ranking.blank.options, disturbance=False)
                blank = BlockEstimable(alone, options, noise, structure=ranking.blank.structure)
                own = replace(ranking, blank=blank, pilot=None, entries={}, failures={})
                delays = likely_delays(u, target)
                seeds = [Transfer(n, n, nk) for nk in delays for n in ORDERS[: 3 - sweep]]
                best = own.best(own.enter(Candidate(Chain(b), noise) for b in [*seeds, chosen[i]]))
                if best is None:
                    continue
                if sweep or len(inputs) == 1:
                    best = own.descend(best, *steps)
                network = best.fitted.estimable.network
                (block,) = best.candidate.structure.parts
                assert isinstance(block, Transfer)
                chosen[i], parts[i] = (
                    block,
                    _centred(network.signals(best.fitted.estimate.p, alone.u)[-1]),
                )
        found += chosen
    return found


def _centred(signal: np.ndarray) -> np.ndarray:
    return signal - signal.mean()

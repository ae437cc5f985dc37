"""Starts under a disturbance: each filter guessed again, from signals that it is taken out of.

The best start for a free run has bent the lag and the dead time to follow the disturbance, and
a noise model that is added later does not get it out of that basin.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations

import numpy as np

from pyident.analysis.disturbance import Disturbance, Errors
from pyident.analysis.disturbance_choice import with_largest_jump
from pyident.analysis.whitening import Colour
from pyident.engine.filters import filtered
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.disturbance import Fitted, solved
from pyident.estimate.core.estimable import Estimate
from pyident.models.network import Node, total

# It removes any slow disturbance, and still smooths the noise a little.
_CHANGES = Colour.of([1, -0.7], [1], True)
_GUESSES, _FIRST_STEPS, _GO_ON = 4, 5, 3
# By how much the cost of one sample may trail the best one's after the first steps.
_GAP = 0.1
_ALIKE = 0.5
_LONGEST = 200_000


@np.errstate(all="ignore")
def rescanned(fitted: Fitted[BlockEstimable], widely: bool) -> Fitted[BlockEstimable]:
    """`widely` also scans the signals' changes, in case the disturbance is not the right one."""
    estimable, found = fitted.estimable, [fitted.estimate]
    network, count = estimable.network, estimable.records.counts.sum()
    y = _cleaned(fitted)
    paths = [
        (output, node)
        for output, wires in enumerate(network.sums)
        for node in network.upstream(wires)
        if node.block.linear and node.block.shape == (1, 1)
    ]
    found = _best(estimable, found[0], _shared(estimable, found[0].p))
    rivals = [*fitted.rivals, *found[1:]]
    for _ in range(1 + (len(paths) > len(network.sums))):
        before = found[0].cost
        for output, node in paths:
            colours = [fitted.disturbances[output].colour, *[_CHANGES] * widely]
            drafts = _drafts(estimable, found[0].p, node, output, y[:, output], colours)
            found = _best(estimable, found[0], drafts)
            rivals += found[1:]
        if 2 * count * (before - found[0].cost) < np.log(count):
            break
    return Fitted(estimable, found[0], tuple(sorted(rivals, key=lambda each: each.cost)[:_GO_ON]))


@np.errstate(all="ignore")
def around_loads(fitted: Fitted[BlockEstimable]) -> Iterator[Fitted[BlockEstimable]]:
    """New starts: with the outputs' largest move as a load, and with the present response as one.

    A start that has taken a load for a response leaves the true responses to pass for loads. Once
    those are taken out, no scan can see them.
    """
    walks = tuple(Disturbance(_CHANGES, spikes=each.spikes) for each in fitted.disturbances)
    estimable, p = replace(fitted.estimable, disturbances=walks), fitted.estimate.p.copy()
    for node in (estimable.network.producers[w] for wires in estimable.network.sums for w in wires):
        node.assign(p, dict.fromkeys(node.having("gain"), 0.0))

    def unfitted(estimable: BlockEstimable, p: np.ndarray) -> Fitted[BlockEstimable]:
        return Fitted(estimable, solved(estimable, Estimate(estimable.admitted(p)), 0))

    def with_loads(errors: Sequence[Errors]) -> BlockEstimable:
        return replace(estimable, disturbances=tuple(map(with_largest_jump, errors, walks)))

    outputs = [replace(e, values=e.measured + 0 * e.values) for e in fitted.errors]
    yield rescanned(unfitted(with_loads(outputs), p), False)
    if all(event.kind != "jump" for each in fitted.disturbances for event in each.events):
        return
    left = np.split(np.column_stack([e.values for e in fitted.errors]), fitted.errors[0].firsts[1:])
    parts = [part.replace(y=y) for part, y in zip(estimable.records.parts, left, strict=True)]
    rest = replace(estimable, records=replace(estimable.records, parts=parts))
    p = rescanned(unfitted(rest, p), False).estimate.p
    other = with_loads(unfitted(estimable, p).errors)
    yield Fitted(other, solved(other, Estimate(p)))


def _cleaned(fitted: Fitted[BlockEstimable]) -> np.ndarray:
    """The outputs without their events, and with straight lines across spikes and gaps."""
    y, time = fitted.estimable.records.y - fitted.events, np.arange(len(fitted.events))
    for column, errors, disturbance in zip(y.T, fitted.errors, fitted.disturbances, strict=True):
        kept = replace(errors, values=errors.measured).seen(disturbance)
        column[:] = np.interp(time, time[kept], column[kept])
    return y


def _drafts(
    estimable: BlockEstimable,
    p: np.ndarray,
    node: Node,
    output: int,
    y: np.ndarray,
    colours: Sequence[Colour],
) -> Iterator[np.ndarray]:
    network, inputs = estimable.network, estimable.records.u[:_LONGEST].copy()
    inputs[0] = estimable.rows(p)[0][0, : inputs.shape[1]]
    signals, y = network.signals(p, inputs), y[:_LONGEST]
    u, own, whole = (
        node.input(signals),
        signals[node.outputs[0]],
        total(network.sums[output], signals),
    )
    slope = 1.0
    if node.outputs[0] not in network.sums[output]:
        slope = np.cov(own, whole)[0, 1] / own.var()
    target = own + (y - whole) / slope
    if not np.isfinite(target @ target + u @ u):
        return
    for colour in colours:
        aim = _without_leaps(target) if colour is _CHANGES else target
        given, aim = (filtered(colour.d, colour.c, each - each[0]) for each in (u, aim))
        for values in islice(
            node.block.guess(given, aim, network.dt), min(_GUESSES, node.block.tries)
        ):
            draft = p.copy()
            moving = node.having("gain") + node.having("shape")
            node.assign(draft, {name: values[name] for name in moving if name in values})
            draft = estimable.admitted(draft)
            if node.block.integrates and "balance" in node.index:
                _balance(node, draft, u, target, network.dt)
            yield draft


def _shared(estimable: BlockEstimable, p: np.ndarray) -> Iterator[np.ndarray]:
    """Of two inputs that move alike, one may have taken both responses. So each gives half away."""
    network, u = estimable.network, estimable.records.sample
    for wires in network.sums:
        nodes = (network.producers[wire] for wire in wires)
        direct = [n for n in nodes if n.block.linear and len(network.upstream(n.outputs)) == 1]
        for giver, taker in permutations([n for n in direct if n.block.shape == (1, 1)], 2):
            a, b = (node.input(list(u.T)) for node in (giver, taker))
            if giver.block == taker.block and abs(likeness := np.corrcoef(a, b)[0, 1]) > _ALIKE:
                draft, values = p.copy(), giver.values(p)
                taker.assign(draft, {name: values[name] for name in giver.having("shape")})
                for node, share in ((giver, 0.5), (taker, 0.5 * likeness * a.std() / b.std())):
                    node.assign(draft, {name: share * values[name] for name in node.having("gain")})
                yield estimable.admitted(draft)


def _without_leaps(signal: np.ndarray) -> np.ndarray:
    """A jump or a spike would outweigh every response among the changes."""
    changes = np.diff(signal, prepend=signal[0])
    limit = 2 * np.quantile(np.abs(changes), 0.97) or np.inf
    return np.cumsum(np.clip(changes, -limit, limit))


def _balance(node: Node, p: np.ndarray, u: np.ndarray, target: np.ndarray, dt: float) -> None:
    """Set the input at which an integrator holds still, so that it ends where the target does."""
    node.assign(p, {"balance": u.mean()})
    left, rate = target - node.respond(p, u, dt)[0], node.values(p).get("gain", 0.0) * dt
    if rate:
        node.assign(p, {"balance": u.mean() - (left[-1] - left[0]) / len(left) / rate})


def _best(
    estimable: BlockEstimable, known: Estimate, drafts: Iterator[np.ndarray]
) -> list[Estimate]:
    """The distinct optima, the best first. Unlike a multistart, it keeps those that come close."""
    starts = (Estimate(p, noise=known.noise) for p in drafts)
    tried = sorted((solved(estimable, each, _FIRST_STEPS) for each in starts), key=lambda e: e.cost)
    found, same = [known], 0.05 / estimable.records.counts.sum()
    for each in tried[:_GO_ON]:
        known_already = each.converged and any(abs(each.cost - e.cost) < same for e in found)
        if each.cost < min(known.cost, tried[0].cost) + _GAP and not known_already:
            each = each if each.converged else solved(estimable, each)
            found += [each] * all(abs(each.cost - other.cost) > same for other in found)
    return sorted(found, key=lambda each: each.cost)

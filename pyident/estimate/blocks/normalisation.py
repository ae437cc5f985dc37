"""Putting a point into the stated normalisation, with its knots where its signals are."""

from dataclasses import replace

import numpy as np

from pyident.engine.run import begin, run
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.models.blocks.simulation import respond
from pyident.models.blocks.static import StaticBlock
from pyident.models.network import Network, Node
from pyident.models.scaling import ScaleAmbiguity

# Knots stay while each is within this share of the signal's range of where it belongs.
_NEAR_ENOUGH = 0.02


def normalised(
    estimable: Estimable,
    network: Network,
    ambiguities: list[ScaleAmbiguity],
    point: Estimate,
    place: bool,
) -> tuple[Estimate, bool]:
    """The point normalised, and whether the model has changed so that it must be solved again."""
    p, moved = point.p, False
    inner = [node for node in network.nodes if node.block.static and node.having("constant")]
    if not (ambiguities or inner):
        return point, False
    with np.errstate(all="ignore"):
        signals = network.signals(p, estimable.records.sample, inner=True)
        if not all(np.isfinite(each).all() for each in signals):
            return point, False
        for ambiguity in ambiguities:
            factor = 1 / ambiguity.size(p, signals, network.dt)[0]
            p = ambiguity.scaled(p, factor)
            signals = [
                each * factor if i in ambiguity.wires else each for i, each in enumerate(signals)
            ]
    rescaled = not np.allclose(p, point.p, rtol=1e-7, atol=0)
    point = _rescaled(estimable, point, p) if rescaled else point
    p = p.copy()
    for node in inner if place else []:
        moved |= _place(estimable, node, p, signals)
    # Bounds and constraints hold in the stated normalisation, which may now break them.
    moved |= not np.allclose(estimable.admitted(p), p, rtol=1e-9, atol=0)
    moved |= bool(estimable.options.constraints) and rescaled
    return replace(point, p=p, factor=None) if moved else point, moved


def _place(estimable: Estimable, node: Node, p: np.ndarray, signals: list[np.ndarray]) -> bool:
    block, old, u = node.block, node.values(p), node.input(signals)
    (first, *others), inputs = node.inputs[0], estimable.records.u
    direct = not others and first < inputs.shape[1]
    # The centre stays, as the curve's level hangs on it.
    new = {
        name: value
        for name, value in block.constants(inputs[:, first] if direct else u).items()
        if name != "center" and not estimable.declared[node.index[name]].fixed
    }
    near = 0.0 if direct else _NEAR_ENOUGH * np.ptp(u)
    if all(abs(value - old[name]) <= near + 1e-12 * abs(value) for name, value in new.items()):
        return False
    node.assign(p, new)
    before, after = (respond(block, each, u) for each in (old, node.values(p)))
    if isinstance(block, StaticBlock) and np.abs(after - before).max() > 1e-9 * np.ptp(before):
        node.assign(p, block.fitted(node.values(p), u, before)[0])
    return True


def _rescaled(estimable: Estimable, point: Estimate, p: np.ndarray) -> Estimate:
    """The same model at p. Its states scale as those of a short trial run do."""
    initial, ratios = point.initial, np.ones(len(estimable.states))
    if initial and estimable.states:
        step, u = estimable.step, estimable.records.sample
        trial = np.random.default_rng(0).choice(u, 8 + int(step.line_lengths(p).sum()))
        ends = [begin(step, each, trial[0]) for each in (point.p, p)]
        for each, state in zip((point.p, p), ends, strict=True):
            run(step, each, trial, state)
        own = [state for state in estimable.states if state < step.nx]
        old, new = (state.x[own] for state in ends)
        ratios[: len(own)] = np.divide(new, old, out=np.ones(len(own)), where=old != 0)
        initial = [x * ratios for x in initial]
    free, factor = estimable.free, None
    own_ratios = np.divide(p[free], point.p[free], out=np.ones(len(free)), where=point.p[free] != 0)
    # A change of sign may also reorder a curve's parameters, and then the Jacobian is lost.
    if point.factor and np.all(own_ratios > 0):
        columns = np.concatenate([own_ratios, *[ratios] * len(estimable.records.parts)])
        factor = point.factor.rescaled(1 / columns) if columns.all() else None
    return replace(point, p=p, initial=initial, factor=factor)

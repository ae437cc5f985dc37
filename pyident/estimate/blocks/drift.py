"""A guard against a level that a noise model has set adrift.

A noise pole at 1 takes any offset into its initial state, and with a second one any slope. The
prediction errors then no longer hold the offset, and it runs off, with the free run.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pyident.engine.run import run
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.blocks.initialisation.noise import carried, with_noise
from pyident.estimate.core.optimise import converge
from pyident.models.noise import Arma

# A pole is slow when the record is shorter than this many of its time constants.
_SETTLING = 3
_MUCH_WORSE = 1.5


@np.errstate(all="ignore")
def with_level_held(objective: Objective, point: Point) -> tuple[Point, list[str]]:
    """The fit as it is or, where its level ran off, with the level that suits the free run."""
    network, samples = objective.network, max(map(len, objective.records.parts))
    if not isinstance(network.noise, Arma) or objective.options.constraints:
        return point, []
    roots = (np.roots([1.0, *point.p[d]]) for _, d in network.noise_filters)
    levels = _levels(objective)
    if not levels or not any(np.any(np.abs(each - 1) < _SETTLING / samples) for each in roots):
        return point, []
    free_run, plain = objective.plain, objective.plain.network
    p = carried(network, point.p, plain)
    levelled = converge(_only(free_run, p, levels), Point(p))
    if not np.any(_error(objective, point.p) > _MUCH_WORSE * _error(free_run, levelled.p)):
        return point, []
    p = point.p.copy()
    for name in levels:
        p[network.names.index(name)] = levelled.p[plain.names.index(name)]
    noise_only = _only(objective, p, set(network.names) - set(plain.names))
    # The old noise model may have a zero on its pole at 1, and no step leads away from there.
    starts = [Point(p), *with_noise(objective, [levelled], thorough=False)]
    other = min((converge(noise_only, each) for each in starts), key=lambda each: each.cost)
    if not np.isfinite(other.cost):
        return point, []
    note = (
        "The noise model follows a drift, and so leaves the level of the output open. The level "
        "is taken from the free run instead, and holds only for the time of this record."
    )
    return replace(point, p=other.p, initial=other.initial, noise=other.noise, factor=None), [note]


def _levels(objective: Objective) -> list[str]:
    """The free offsets, and the inputs at which integrators hold still."""
    return [
        objective.network.names[i]
        for node in objective.network.nodes
        for name, i in node.index.items()
        if node.roles[name] == "level" or (node.block.integrates and name == "balance")
        if i in objective.free
    ]


def _only(objective: Objective, p: np.ndarray, free: Collection[str]) -> Objective:
    """The objective with all else held at p."""
    names, own = objective.network.names, objective.free
    held = {name: p[i] for i, name in enumerate(names) if name not in free or i not in own}
    return replace(objective, options=replace(objective.options, fixed=held))


def _error(objective: Objective, p: np.ndarray) -> np.ndarray:
    """Each output's RMS error in a free run from a steady start."""
    errors = [
        part.y_matrix - run(objective.network.step, p, part.u_matrix)
        for part in objective.records.parts
    ]
    return np.sqrt(np.nanmean(np.concatenate(errors) ** 2, axis=0))

"""Warnings about the parameters that a fit has found."""

from collections.abc import Sequence

import numpy as np

from pyident._support.names import listed
from pyident.analysis.uncertainty import Uncertainty
from pyident.estimate.blocks.estimable import Objective
from pyident.models.blocks.process import ProcessBlock
from pyident.models.parameters import shortest

# A variance this many times larger than it would be if no other parameter acted alike.
_INFLATED = 1e3
# A time constant beyond this many record lengths cannot be told from none.
_SLOW = 2.0


def instability(objective: Objective, p: np.ndarray) -> list[str]:
    found, samples = [], max(map(len, objective.records.parts))
    for poles in (each for each in objective.poles if each.label):
        radius = poles.radius(p)
        if radius > 1 + 1e-9:
            found.append(f"The model is unstable: {poles.label} has a pole at radius {radius:.6g}.")
        elif radius > 1 - 1 / (_SLOW * samples):
            found.append(
                f"The model is on the edge of being unstable: {poles.label} has a pole at radius "
                f"{radius:.7g}, which does not settle within the record. The plant may be "
                "unstable, drift or integrate (try ipdt), and its steady state is not known."
            )
    return found


def unsettled(objective: Objective, p: np.ndarray) -> list[str]:
    """The same for process models, which no bound on a radius guards."""
    found, length = [], max(map(len, objective.records.parts)) * objective.network.dt
    for node in objective.network.nodes:
        if isinstance(node.block, ProcessBlock) and not node.block.integrates:
            lag = node.block.continuous(node.values(p))[1][-2]
            if lag > _SLOW * length and not set(node.index.values()).isdisjoint(objective.free):
                found.append(
                    f"Block {node.label} ({node.block}) has a lag of {lag:.3g} s, which does not "
                    "settle within the record. The data shows its slope, the gain over that lag, "
                    "but not its steady state. The plant may integrate (try ipdt) or drift."
                )
    return found


def bounds_met(objective: Objective, p: np.ndarray) -> dict[int, str]:
    """The free parameters that sit on a bound, and on which."""
    lower, upper = objective.bounds(p)
    span = np.where(np.isfinite(lower) & np.isfinite(upper), upper - lower, 0.0)
    near = 1e-6 * np.abs(p) + 1e-9 * span + 1e-12
    sides = (("lower", lower), ("upper", upper))
    return {i: side for i in objective.free for side, at in sides if abs(p[i] - at[i]) <= near[i]}


def on_bounds(objective: Objective, p: np.ndarray) -> list[str]:
    names, met = _names(objective), bounds_met(objective, p)
    found = [f"{names[i]} at its {side} bound, {p[i]:.4g}" for i, side in met.items()]
    if not found:
        return []
    return [f"A parameter sits on a bound, where its interval is one-sided: {'; '.join(found)}."]


def undetermined(objective: Objective, p: np.ndarray, doubt: Uncertainty) -> list[str]:
    names, free, count = _names(objective), objective.free, len(objective.free)
    lost = doubt.undetermined[:count]
    # An entry of a basis that is itself a free choice has no meaning to doubt.
    arbitrary = np.zeros(len(p), dtype=bool)
    for node in objective.network.nodes:
        arbitrary[list(node.index.values())] |= bool(node.block.ambiguities(node.values(p)))
    loose = (doubt.std[:count] > np.abs(p[free])) & ~lost & ~arbitrary[free]
    alike = loose & (doubt.inflation[:count] > _INFLATED)

    def chosen(marks: Sequence[bool] | np.ndarray) -> str:
        return listed(names[i] for i, marked in zip(free, marks, strict=True) if marked)

    found = []
    if lost.any():
        found.append(
            f"Not determined by the data: {chosen(lost)}. They can move without changing the fit, "
            "so their values mean nothing. Fix some, simplify the structure, or use a richer input."
        )
    if alike.any():
        found.append(
            f"Barely determined by the data: {chosen(alike)}. Other parameters can stand in for "
            "them, and each one's standard deviation exceeds its value. A simpler structure may do."
        )
    return found


def _names(objective: Objective) -> list[str]:
    """The shortest unique names among the parameters, by position in p."""
    own = [each.name for each in objective.declared if each.role != "constant"]
    short = dict(zip(own, shortest(own), strict=True))
    return [short.get(name, name) for name in objective.network.names]

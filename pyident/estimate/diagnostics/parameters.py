"""Identifiability: what the data has left open of the parameters, and where they have ended."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.analysis.uncertainty import Uncertainty, involved
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.objective import bounds_met
from pyident.models.parameters import shortest

# A variance this many times larger than it would be if no other parameter acted alike.
_INFLATED = 1e3
# A time constant beyond this many record lengths cannot be told from none.
SLOW = 2.0
# The strength of a weak direction, with each column of the Jacobian scaled to length 1.
_WEAK = 0.05
_INVOLVED, _MOST_OF_IT = 0.01, 0.7
# Standard deviations, as shares of a physical parameter's size: within a group, and on its own.
_LOOSE, _VAGUE = 0.1, 0.3
_FAR = 10
_MOST_NAMED = 6


@dataclass(frozen=True)
class Combination:
    """A joint move of parameters that leaves the fit as it is, or within the noise.

    `moves` has each one's change, in its own unit, and `values` their estimates.
    """

    moves: dict[str, float]
    values: dict[str, float]
    is_exact: bool

    def __str__(self) -> str:
        shares = {
            n: move / self.values[n] if self.values[n] else np.nan for n, move in self.moves.items()
        }
        effect = "does not change the fit" if self.is_exact else "hardly changes the fit"
        text = f"The data cannot tell {listed(self.moves)} apart: "
        if len(shares) == 2:
            (first, a), (second, b) = shares.items()
            if abs(abs(b / a) - 1) < 0.05:
                return f"{text}it determines only {first}{'/' if a * b > 0 else '·'}{second}."
        moves = [
            f"{name} by {float(f'{100 * share:.2g}'):+g}%"
            if abs(share) < 10
            else f"{name} by {self.moves[name]:+.3g}"
            for name, share in shares.items()
        ]
        return f"{text}moving {listed(moves)} {effect}."


def combinations(
    estimable: Estimable, p: np.ndarray, uncertainty: Uncertainty
) -> list[Combination]:
    """Those with no effect at all; and the weak ones, where each parameter has its own meaning."""
    count, strengths, scale = len(estimable.free), uncertainty.strengths, uncertainty.scale
    if not len(strengths):
        return []
    sizes, std = np.maximum(estimable.sizes(p)[estimable.free], 1e-150), uncertainty.std[:count]
    exact = _sparse_basis(uncertainty.directions[strengths == 0])[:, :count]
    groups = [(row, np.abs(row) > involved(estimable.rank_tolerance), True) for row in exact]
    scaled = uncertainty.covariance * scale * scale[:, None]
    is_weak = (strengths > 0) & (strengths < _WEAK) & estimable.physical
    for row in uncertainty.directions[is_weak][::-1]:
        # What this direction alone adds to each standard deviation.
        own = (np.abs(row) / scale)[:count] * np.sqrt(max(row @ scaled @ row, 0))
        if (own > _LOOSE * sizes).any():
            is_moved = own / sizes > _INVOLVED * np.max(own / sizes)
            groups.append((row[:count], is_moved & (own > _MOST_OF_IT * std), False))
    names = [_names(estimable)[i] for i in estimable.free] if groups else []
    values = dict(zip(names, p[estimable.free].tolist(), strict=False))
    return [
        Combination(_moves(row / scale[:count] * moved, sizes, names), values, is_exact)
        for row, moved, is_exact in groups
        if moved.sum() > 1
    ]


def undetermined(
    estimable: Estimable, p: np.ndarray, uncertainty: Uncertainty, groups: list[Combination]
) -> list[Finding]:
    names, free, count = _names(estimable), estimable.free, len(estimable.free)
    lost, std, sizes = uncertainty.undetermined[:count], uncertainty.std[:count], estimable.sizes(p)
    if estimable.physical:
        named = {name for each in groups for name in each.moves}
        own = [i < len(estimable.own) or "@" in names[i] for i in free]
        loose = (std > _VAGUE * sizes[free]) & own & [names[i] not in named for i in free]
        reason = f"Each one's standard deviation is above {_VAGUE:.0%} of its value."
    else:
        loose = (std > sizes[free]) & (uncertainty.inflation[:count] > _INFLATED)
        reason = (
            "Others can stand in for them, and each one's standard deviation exceeds its value."
        )
    loose &= ~lost & ~np.isin(free, estimable.arbitrary(p))

    def chosen(marks: Iterable[bool]) -> list[str]:
        return [names[i] for i, marked in zip(free, marks, strict=True) if marked]

    advice, found = "Fix some, simplify the model, or use a richer input.", []
    if these := chosen(lost):
        how = [str(each) for each in groups if each.is_exact and len(these) <= _MOST_NAMED]
        text = (
            f"Not determined by the data: {listed(these)}. They can move without changing the fit, "
            f"so their values mean nothing. {' '.join([*how, advice])}"
        )
        found.append(Finding("not-determined", text, these[0]))
    for each in (each for each in groups if not each.is_exact):
        found.append(Finding("barely-determined", str(each), next(iter(each.moves))))
    if these := chosen(loose):
        text = f"Barely determined by the data: {listed(these)}. {reason} {advice}"
        found.append(Finding("barely-determined", text, these[0]))
    return found


def at_limits(estimable: Estimable, estimate: Estimate) -> list[Finding]:
    names, p, found = _names(estimable), estimate.p, []
    for i, side in bounds_met(estimable, p).items():
        text = f"{names[i]} sits on its {side} bound, {p[i]:.4g}, where its interval is one-sided."
        text += " Widen the bound, or doubt the model." * estimable.physical
        found.append(Finding("on-bound", text, names[i]))
    if estimate.constrained:
        text = (
            "A constraint is active: the data pulls against it, and the intervals take no account "
            "of it."
        )
        found.append(Finding("active-constraint", text))
    return found


def instability(estimable: Estimable, p: np.ndarray) -> list[Finding]:
    found, samples = [], max(map(len, estimable.records.parts))
    for poles in (each for each in estimable.poles if each.label):
        radius = poles.radius(p)
        if radius > 1 + 1e-9:
            text = f"The model is unstable: {poles.label} has a pole at radius {radius:.6g}."
            found.append(Finding("unstable-model", text))
        elif radius > 1 - 1 / (SLOW * samples):
            text = (
                f"The model is on the edge of being unstable: {poles.label} has a pole at radius "
                f"{radius:.7g}, which does not settle within the record. The plant may be "
                "unstable, drift or integrate (try ipdt), and its steady state is not known."
            )
            found.append(Finding("slow-pole", text))
    return found


def departures(estimable: Estimable, p: np.ndarray) -> list[Finding]:
    """For a physical model that leaves more than noise, and may have bent its parameters to fit."""
    own = range(len(estimable.own) * estimable.physical)
    moves = [(estimable.names[i], departure(p[i], estimable.defaults[i])) for i in own]
    if not (far := {name: f"{name} {how}" for name, how in moves if how}):
        return []
    text = (
        "Some estimates are far from the plant's own values, and may not be physical: "
        f"{listed(far.values())}. They may be making up for something that the model leaves out."
    )
    return [Finding("far-from-nominal", text, next(iter(far)))]


def departure(value: float, own: float) -> str:
    """How a value has left the plant's own, where that is far enough to doubt its meaning."""
    if value < 0 <= own or own < 0 < value:
        return f"has turned {'negative' if value < 0 else 'positive'}"
    if own and value and not 1 / _FAR < value / own < _FAR:
        factor = max(value / own, own / value)
        return f"is {factor:.0f} times {'larger' if abs(value) > abs(own) else 'smaller'}"
    return ""


def _names(estimable: Estimable) -> list[str]:
    """By position in p. A block's parameters go by their shortest unique names."""
    own = [each.name for each in estimable.declared if each.role != "constant"]
    short = {} if estimable.physical else dict(zip(own, shortest(own), strict=True))
    return [short.get(name, name) for name in estimable.names]


def _moves(direction: np.ndarray, sizes: np.ndarray, labels: list[str]) -> dict[str, float]:
    """Scaled so that the parameter that moves most does so by +10%."""
    shares = direction / sizes
    moves = direction * 0.1 / shares[np.abs(shares).argmax()]
    return {name: float(move) for name, move in zip(labels, moves, strict=True) if move}


def _sparse_basis(directions: np.ndarray) -> np.ndarray:
    """The same space, in rows that each touch few parameters: elimination with full pivoting."""
    rows = directions.copy()
    for at in range(len(rows)):
        row, column = np.unravel_index(np.abs(rows[at:]).argmax(), rows[at:].shape)
        rows[[at, at + row]] = rows[[at + row, at]]
        pivot = rows[at] / rows[at, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[at] = pivot
    return rows

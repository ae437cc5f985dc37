"""Profile likelihood: how far one parameter can move, while the others make up for it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.data.dataset import AxesLike
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.objective import uncertainty_of
from pyident.estimate.core.optimise import converge

_MOST_POINTS = 30  # on each side
_CLOSE = 0.01  # of the root of the threshold
_GROWTH = 4.0
_FARTHEST = 1e4  # sizes of the parameter


@dataclass(frozen=True, eq=False)
class Profile:
    """An interval that needs no straight-line approximation. It unpacks as (low, high).

    Attributes:
        name: The parameter.
        value: Its estimate.
        low: The interval's lower end.
        high: Its upper end.
        closed: For each end, whether the data sets it. An open one is a bound, or infinite.
        level: The confidence, such as 0.95.
        values: The points that were tried.
        deviance: Twice the log-likelihood that each of them loses.
        threshold: The deviance at a closed end.
    """

    name: str
    value: float
    low: float
    high: float
    closed: tuple[bool, bool]
    level: float
    values: np.ndarray
    deviance: np.ndarray
    threshold: float

    @property
    def interval(self) -> tuple[float, float]:
        """(low, high)."""
        return self.low, self.high

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the deviance against the parameter, with the threshold that ends the interval."""
        from pyident.report.parameters import plot_profile

        return plot_profile(self.name, self.values, self.deviance, self.threshold, ax)

    def __iter__(self) -> Iterator[float]:
        return iter(self.interval)

    def __repr__(self) -> str:
        low, high = (
            f"{end:.5g}" + " (open)" * (not is_closed)
            for end, is_closed in zip(self.interval, self.closed, strict=True)
        )
        return f"<Profile {self.name} = {self.value:.5g}: {self.level:.0%} from {low} to {high}>"


def profile(estimable: Estimable, best: Estimate, name: str, level: float) -> Profile:
    from scipy.special import stdtrit  # slow to import

    names = [estimable.names[i] for i in estimable.free]
    if name not in names:
        raise unknown("estimated parameter", name, names)
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level is a share between 0 and 1, such as 0.95, not {level!r}.")
    if best.segmented is not None:
        raise InputError(
            "A profile needs whole runs, and only multiple shooting follows this data."
        )
    at, count = estimable.names.index(name), int(estimable.records.counts.sum())
    std, colour = _deviation(estimable, best, names.index(name))
    # The noise is estimated too, so few samples call for Student's t.
    spare = max(count - len(names), 1)
    allowed = colour * stdtrit(spare, (1 + level) / 2) ** 2 / spare  # as a share of the squares
    threshold = count * math.log1p(allowed)
    points = {float(best.p[at]): 0.0}

    def root_at(value: float, near: Estimate) -> tuple[float, Estimate]:
        """The root of the squares' rise over what is allowed. It is nearly straight in `value`."""
        held = estimable.holding({name: value})
        start = Estimate(held.pinned(near.p), near.initial, near.noise)
        found = converge(held.adapted(start.p, float(np.min(best.rms / held.spread))), start)
        points[value] = 2 * count * (found.cost - best.cost)
        return math.sqrt(math.expm1(np.clip(points[value] / count, 0, 100)) / allowed), found

    size = float(estimable.sizes(best.p)[at]) or 1.0
    first = float(np.clip(2 * std, 1e-7 * size, 0.2 * size))
    bounds = [float(each[at]) for each in estimable.bounds(best.p)]
    ends = [
        _end(root_at, best, at, side * first, bound, size)
        for side, bound in zip((-1, 1), bounds, strict=True)
    ]
    values = np.array(sorted(points))
    (low, low_closed), (high, high_closed) = ends
    deviance = np.array([points[each] for each in values])
    closed = low_closed, high_closed
    return Profile(name, float(best.p[at]), low, high, closed, level, values, deviance, threshold)


def _deviation(estimable: Estimable, best: Estimate, column: int) -> tuple[float, float]:
    """The standard deviation, and how many times coloured residuals raise the variance."""
    found, factor = uncertainty_of(estimable, best), best.factor
    assert factor is not None
    white = found.inflation[column] / found.scale[column] ** 2 * factor.cost
    white /= max(factor.count - len(found.scale), 1)
    colour = found.covariance[column, column] / white if white > 0 else 1.0
    return float(found.std[column]), max(float(colour), 1.0)


def _end(
    root_at: Callable[[float, Estimate], tuple[float, Estimate]],
    best: Estimate,
    at: int,
    move: float,
    bound: float,
    size: float,
) -> tuple[float, bool]:
    """Walk outwards until the root passes 1, then close in. A fit starts from the last inside."""
    centre, side = float(best.p[at]), math.copysign(1, move)
    room, distance = abs(bound - centre), abs(move)
    inside, near = (0.0, 0.0), best
    outside: tuple[float, float] | None = None
    for _ in range(_MOST_POINTS):
        if inside[0] >= min(room, _FARTHEST * size):
            return bound, False
        distance = min(distance, room)
        root, found = root_at(bound if distance == room else centre + side * distance, near)
        if abs(root - 1) < _CLOSE:
            return centre + side * min(distance / root, room), True
        if root < 1:
            inside, near = (distance, root), found
        else:
            outside = distance, root
        if outside is None:
            distance *= max(1 / max(root, 1 / _GROWTH), 1.05)
        else:
            share = np.clip((1 - inside[1]) / (outside[1] - inside[1]), 0.1, 0.9)
            distance = inside[0] + float(share) * (outside[0] - inside[0])
    return (bound, False) if outside is None else (centre + side * distance, True)

"""A valve that sticks, and the search for its band and jump."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyident.data.samples import forward_filled
from pyident.models.blocks.base import Block, Symbols, Values
from pyident.models.parameters import Parameter

_MOST_SAMPLES = 5000
_THRESHOLDS, _FRICTIONS = 45, (-0.2, 0.05, 0.3, 0.55, 0.8)
# Each finer grid reaches this share of the threshold to either side: in threshold and in friction.
_ZOOMS = ((0.1, 0.2), (0.02, 0.06))
# Twice the log of the likelihood ratio, above what the search finds for a sound valve by chance.
# That is more where u only echoes y, since any valve then brings new columns to the regression.
_EVIDENCE, _EXCITED = {True: 20.0, False: 50.0}, 120.0
# Any valve may have a curve. Without these, stiction would imitate part of it.
_BENDS = (0.0, -0.025, 0.025, -0.06, 0.06, -0.12, 0.12, -0.2, 0.2, -0.3, 0.3)
_ALIKE = 0.9
# A log that misses scans loses the valve for a while, so the gain need not be in every part.
_PARTS, _STEADY = 30, {True: 1.0, False: 2.5}


@dataclass(frozen=True)
class Stiction(Block):
    """A valve that stands still until its input has turned back by `band`, then slips by `jump`.

    It breaks free where input and valve are (band + jump)/2 apart, and stops (band − jump)/2 short
    of the input (He and others, 2007). Without a jump this is backlash.
    """

    keyword = "stiction"
    states = 2
    starts_steady = True
    input_offset = "passed"
    tries = 3

    def parameters(self) -> list[Parameter]:
        return [Parameter("band", 0.0, lower=0.0), Parameter("jump", 0.0, lower=0.0)]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        position, before = x[0], x[1]
        gap = u - position
        slipped = u - ca.sign(gap) * (p["band"] - p["jump"]) / 2
        # The same value at rest, but a linearisation then sees a valve that follows.
        stuck = ca.if_else(u == before, position + u - before, position)
        now = ca.if_else(ca.fabs(gap) > (p["band"] + p["jump"]) / 2, slipped, stuck)
        return [now, u], now

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        return [u, u]

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        # The scan looks at the valve's past, but y may be its very position.
        direct = _Scan(u, np.append(y[0], y[:-1]))
        if direct.possible and np.corrcoef(u, y)[0, 1] > _ALIKE:
            yield dict(zip(("band", "jump"), direct.best()[0], strict=True))
        scan = _Scan(u, y)
        for band, jump in scan.best() if scan.possible else [(0.0, 0.0)]:
            yield {"band": band, "jump": jump}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        return {name: values[name] * abs(factor) for name in ("band", "jump")}

    def rational_size(self) -> tuple[int, int, int]:
        return 0, 0, 0

    def ambiguities(self, values: Values) -> list[Values]:
        """The threshold only decides in which sample the valve slips, so it has no slope."""
        return [{"band": 1.0, "jump": 1.0}]


def find_stiction(u: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The band and jump of a valve that explains y far better than a sound one does."""
    scan = _Scan(u, y)
    if not scan.possible:
        return None
    band, jump = scan.best()[0]
    (valve,) = _positions(scan.u, np.array([band + jump]) / 2, np.array([band - jump]) / 2)
    sound, sticky = scan.least_squares(scan.u), scan.least_squares(valve)
    evidence = len(sound) * np.log(sound.sum() / sticky.sum())
    # A few upsets can favour any model by much. A valve sticks all through the log.
    gains = np.array([each.sum() for each in np.array_split(sound - sticky, _PARTS)])
    excited = bool(len(sound) * np.log(scan.unexplained / sound.sum()) > _EXCITED)
    steady = gains.mean() > _STEADY[excited] * gains.std() / np.sqrt(_PARTS)
    return (band, jump) if evidence > _EVIDENCE[excited] and steady else None


class _Scan:
    """Valves, judged by how well y follows from its own past and the valve's.

    That regression holds any linear plant with its disturbances, in open or closed loop.
    """

    def __init__(self, u: np.ndarray, y: np.ndarray) -> None:
        self.u, y = u[-_MOST_SAMPLES:], y[-_MOST_SAMPLES:]
        self._reach = max(len(y) // 12, 2)
        self._seen = np.isfinite(y) & (np.arange(len(y)) >= min(self._reach, 20))
        y = forward_filled(y)
        own = np.column_stack([lag_means(y[:, None] - y[0], 1, self._reach), np.ones(len(y))])
        self.possible = bool(np.ptp(self.u) and np.ptp(y)) and self._seen.sum() > 6 * own.shape[1]
        self._basis = np.linalg.qr(own[self._seen])[0]
        self._left = y[self._seen] - self._basis @ (self._basis.T @ y[self._seen])

    @property
    def unexplained(self) -> float:
        """The squared error with no input at all."""
        return float(self._left @ self._left)

    def errors(self, valve: np.ndarray) -> np.ndarray:
        past = lag_means(valve[:, None] - valve.mean(), 1, self._reach)[self._seen]
        shared = self._basis.T @ past
        ridge = 1e-9 * len(valve) * self.u.var() * np.eye(past.shape[1])
        weights = np.linalg.solve(past.T @ past - shared.T @ shared + ridge, past.T @ self._left)
        return self._left - past @ weights + self._basis @ (shared @ weights)

    def least_squares(self, valve: np.ndarray) -> np.ndarray:
        """The squared errors behind the curve that suits this valve best."""
        bow = (valve - self.u.mean()) ** 2 / self.u.std()
        return min((self.errors(valve + bend * bow) ** 2 for bend in _BENDS), key=np.sum)

    def best(self) -> list[tuple[float, float]]:
        """Bands and jumps, the best first. The cost has steps, so grids take the solver's place."""
        sizes = np.ptp(self.u) * np.geomspace(0.01, 0.8, _THRESHOLDS)
        grid = np.array([(size, size * share) for size in sizes for share in _FRICTIONS])
        # The band shows from afar, but the jump only where the valve slips in the right samples.
        best = self._ranked(grid)[:2]
        bands, shares = best[0].sum() * np.array([0.92, 1, 1.08]), np.linspace(0.5, 1.1, 40)
        grid = np.vstack([best, *(band * np.column_stack([shares, 1 - shares]) for band in bands)])
        steps = np.array([(a, b) for a in np.linspace(-1, 1, 9) for b in np.linspace(-1, 1, 5)])
        for kept, widths in zip((2, 1), _ZOOMS, strict=True):
            grid = np.vstack(
                [each + each[0] * steps * widths for each in self._ranked(grid)[:kept]]
            )
            grid[:, 1] = np.clip(grid[:, 1], -0.5 * grid[:, 0], grid[:, 0])
        return [
            (size + friction, size - friction) for size, friction in self._ranked(grid).tolist()
        ]

    def _ranked(self, grid: np.ndarray) -> np.ndarray:
        return grid[
            np.argsort([np.sum(self.errors(each) ** 2) for each in _positions(self.u, *grid.T)])
        ]


def lag_means(signals: np.ndarray, first: int, last: int) -> np.ndarray:
    """Each column's past from lag `first` to about `last`, as means over ever longer spans."""
    edges = [first]
    while edges[-1] <= max(last, first):
        edges.append(edges[-1] + max(edges[-1] // 3, 1))
    longest, count = edges[-1], len(signals)
    sums = np.cumsum(np.vstack([np.repeat(signals[:1], longest, axis=0), signals]), axis=0)
    spans = [
        (sums[longest - near :][:count] - sums[longest - far :][:count]) / (far - near)
        for near, far in pairwise(edges)
    ]
    return np.vstack([each.T for each in spans]).T


def _positions(u: np.ndarray, thresholds: np.ndarray, frictions: np.ndarray) -> np.ndarray:
    """Many valves at once, a row for each."""
    found, position = np.empty((len(u), len(thresholds))), np.full(len(thresholds), u[0])
    for k, wanted in enumerate(u):
        gap = wanted - position
        position = np.where(np.abs(gap) > thresholds, wanted - np.sign(gap) * frictions, position)
        found[k] = position
    return found.T.copy()

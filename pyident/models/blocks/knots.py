"""Curves through knots, stated by their slopes, so that monotone means a bound on each."""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pyident.models.arguments import require_count, require_flag
from pyident.models.blocks.base import Limits, Symbols, Values
from pyident.models.blocks.static import CENTER, OFFSET, StaticBlock, spanning
from pyident.models.parameters import Parameter, declare, numbered, series

# The prior's standard deviation for a change of slope at a knot, in typical slopes.
_BEND = 2.0


@dataclass(frozen=True)
class _Knotted(StaticBlock):
    """Passes through (center, offset), and keeps its end slopes beyond the outer knots.

    The knots lie halfway between an even spacing and the input's quantiles.
    """

    knots: int = 8
    monotone: bool = False
    input_offset = "absorbed"

    def __post_init__(self) -> None:
        require_count(self, "knots", 2, 200)
        require_flag(self, "monotone")

    def parameters(self) -> list[Parameter]:
        return [
            *declare("slope", np.ones(self.knots - 1), role="gain"),
            OFFSET,
            CENTER,
            *declare("knot", np.linspace(-1, 1, self.knots), role="constant"),
        ]

    @abstractmethod
    def _ramps(self, u: Any, knots: list[Any]) -> list[Any]:
        """For each inner knot, a curve whose slope goes from 0 to 1 around it."""

    def curve(self, u: Any, p: Symbols) -> Any:
        knots, center = series(p, "knot"), p["center"]
        pairs = zip(self._ramps(u, knots), self._ramps(center, knots), strict=True)
        ramps = [u - center, *(here - there for here, there in pairs), 0]
        shares = (this - following for this, following in pairwise(ramps))
        return p["offset"] + sum(
            m * share for m, share in zip(series(p, "slope"), shares, strict=True)
        )

    def constants(self, u: np.ndarray) -> Values:
        sample = u[:: max(1, len(u) // 20_000)]
        quantiles = np.quantile(sample, np.linspace(0, 1, self.knots))
        quantiles[[0, -1]] = spanning(u)
        knots = (quantiles + np.linspace(*spanning(u), self.knots)) / 2
        return {"center": float(u.mean()), **numbered("knot", knots)}

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        if not self.monotone:
            return {}
        slopes = series(values, "slope")
        rising = np.dot(slopes, np.diff(series(values, "knot"))) >= 0
        return dict.fromkeys(numbered("slope", slopes), (0, np.inf) if rising else (-np.inf, 0))

    def priors(self, values: Values) -> list[Values]:
        """Slopes follow their neighbours, which settles the segments that hold no data."""
        slopes = numbered("slope", series(values, "slope"))
        sizes = np.abs(list(slopes.values()))
        typical = _BEND * max(np.quantile(sizes, 0.9), 1e-3 * sizes.max())
        return [{a: 1 / typical, b: -1 / typical} for a, b in pairwise(slopes)] if typical else []

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        order = slice(None, None, 1 if factor > 0 else -1)
        return {
            **numbered("slope", np.divide(series(values, "slope"), factor)[order]),
            **numbered("knot", np.multiply(series(values, "knot"), factor)[order]),
            "center": values["center"] * factor,
        }


@dataclass(frozen=True)
class PiecewiseLinear(_Knotted):
    """Straight segments between knots, each with its own slope."""

    keyword = "pwl"

    def _ramps(self, u: Any, knots: list[Any]) -> list[Any]:
        return [_positive(u - knot) for knot in knots[1:-1]]


@dataclass(frozen=True)
class Spline(_Knotted):
    """A natural cubic spline. Its derivative is a quadratic B-spline with coefficients `slope`."""

    keyword = "spline"

    def _ramps(self, u: Any, knots: list[Any]) -> list[Any]:
        beyond = _positive(u - knots[-1])
        rises = [_positive(u - beyond - knot) for knot in knots[:-1]]
        cubes = [*(rise * rise * rise for rise in rises), 0]
        steps = [
            (cubes[i] - cubes[i + 1]) * (1 / (knots[i + 1] - knots[i])) for i in range(len(rises))
        ]
        return [
            (left - right) * (1 / (3 * (knots[i + 2] - knots[i]))) + beyond
            for i, (left, right) in enumerate(pairwise(steps))
        ]


def _positive(value: Any) -> Any:
    """A comparison as a factor compiles to code without branches, and has a cheap derivative."""
    return value * (value > 0)

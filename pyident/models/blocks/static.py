"""Blocks without memory: their base class, and the polynomial."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyident.models.arguments import require_count
from pyident.models.blocks.base import Block, Symbols, Values
from pyident.models.blocks.simulation import respond, slopes
from pyident.models.guesses.regression import regress
from pyident.models.guesses.scatter import scattered
from pyident.models.parameters import Parameter, declare, numbered, series

OFFSET = Parameter("offset", 0.0, role="level")
CENTER = Parameter("center", 0.0, role="constant")
RANGE = (Parameter("low", -np.inf, role="constant"), Parameter("high", np.inf, role="constant"))

_POLYNOMIAL_MARGIN = 0.25


class StaticBlock(Block):
    """A block whose output is a curve of its input. A subclass gives `parameters` and `curve`."""

    static = True

    @abstractmethod
    def curve(self, u: Any, p: Symbols) -> Any:
        """The output."""

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        return x, self.curve(u, p)

    def shapes(self, u: np.ndarray) -> list[Values]:
        """Values worth trying for the parameters that are neither gain nor level."""
        return scattered(self, u)

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        """Each of `shapes` with its gains and level by least squares, the closest first."""
        known = {**self.defaults(), **self.constants(u)}
        stride = max(1, len(u) // 1500)
        tried = [
            self.fitted({**known, **shape}, u[::stride], y[::stride]) for shape in self.shapes(u)
        ]
        yield from (values for values, _ in sorted(tried, key=lambda each: each[1]))

    def fitted(self, values: Values, u: np.ndarray, y: np.ndarray) -> tuple[Values, float]:
        """These values with the gains and level that come closest to y, and the squared error."""
        roles = {each.name: each.role for each in self.parameters() if not each.fixed}
        gains = [name for name, role in roles.items() if role == "gain"]
        levels = [name for name, role in roles.items() if role == "level"]
        values = {**values, **dict.fromkeys(levels, 0.0)}
        basis = slopes(self, values, gains, u) if gains else respond(self, values, u)[:, None]
        if not np.isfinite(basis).all():
            return values, np.inf
        means, centred = basis.mean(axis=0), y - y.mean()
        weights, left = regress(basis - means, centred)
        if not gains:
            weights = np.ones(1)
        elif priors := self.priors({**values, **dict(zip(gains, weights, strict=True))}):
            rows = np.array([[prior.get(name, 0.0) for name in gains] for prior in priors])
            noise = max(left.std(), 0.01 * centred.std())
            stacked = np.vstack([basis - means, noise * rows])
            weights, _ = regress(stacked, np.concatenate([centred, np.zeros(len(rows))]))
        values.update(zip(gains, map(float, weights), strict=False))
        values.update(dict.fromkeys(levels[:1], float(y.mean() - means @ weights)))
        return values, float(left @ left)


def spanning(u: np.ndarray) -> tuple[float, float]:
    """The range of a signal, made wider where it is a single point."""
    low, high = float(u.min()), float(u.max())
    return (low, high) if high > low else (low - 1, high + 1)


def rescaled_positions(values: Values, factor: float, low: str, high: str) -> Values:
    """Two ordered positions on an input that is `factor` times as large."""
    return dict(
        zip((low, high), sorted((values[low] * factor, values[high] * factor)), strict=True)
    )


@dataclass(frozen=True)
class Polynomial(StaticBlock):
    """offset + Σ c_i·(u − center)^i, continued as a straight line beyond `low` and `high`.

    Those lie a quarter of the fitted range outside it.
    """

    degree: int = 3
    keyword = "poly"
    input_offset = "absorbed"

    def __post_init__(self) -> None:
        require_count(self, "degree", 1, 15)

    def parameters(self) -> list[Parameter]:
        return [*declare("c", np.eye(1, self.degree)[0], role="gain"), OFFSET, CENTER, *RANGE]

    def curve(self, u: Any, p: Symbols) -> Any:
        inside = ca.fmin(ca.fmax(u, p["low"]), p["high"])
        z, beyond = inside - p["center"], u - inside
        y, power = p["offset"], 1
        for exponent, coefficient in enumerate(series(p, "c"), 1):
            y = y + coefficient * (power * (z + exponent * beyond))
            power = power * z
        return y

    def constants(self, u: np.ndarray) -> Values:
        low, high = spanning(u)
        margin = _POLYNOMIAL_MARGIN * (high - low)
        return {"center": float(u.mean()), "low": low - margin, "high": high + margin}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        coefficients = (c / factor**power for power, c in enumerate(series(values, "c"), 1))
        return {
            **numbered("c", coefficients),
            **rescaled_positions(values, factor, "low", "high"),
            "center": values["center"] * factor,
        }

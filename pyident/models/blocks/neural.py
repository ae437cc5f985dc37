"""A straight line plus a few movable units: wavelets or sigmoids."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from pyident.models.arguments import require_count
from pyident.models.blocks.base import Limits, Symbols, Values
from pyident.models.blocks.static import (
    CENTER,
    OFFSET,
    RANGE,
    StaticBlock,
    rescaled_positions,
    spanning,
)
from pyident.models.guesses.regression import regress
from pyident.models.parameters import Parameter, declare, numbered, series

# The prior's standard deviation for a unit's height, in rises of the whole curve.
_HEIGHT = 3.0


@dataclass(frozen=True)
class _Units(StaticBlock):
    """offset + slope·(u − center) + Σ height_k·unit((u − position_k)/width_k).

    Far outside the fitted range, `low` to `high`, only the straight line goes on.
    """

    units: int = 4
    tries = 5
    input_offset = "absorbed"
    _odd: ClassVar[bool]

    def __post_init__(self) -> None:
        require_count(self, "units", 1, 100)

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("slope", role="gain"),
            *declare("height", np.zeros(self.units), role="gain"),
            *declare("position", 2 * self._shares() - 1),
            *declare("width", np.full(self.units, 2 / self.units), lower=0.0),
            OFFSET,
            CENTER,
            *RANGE,
        ]

    @abstractmethod
    def _unit(self, w: Any, library: Any = ca) -> Any: ...

    def curve(self, u: Any, p: Symbols) -> Any:
        units = zip(*(series(p, stem) for stem in ("height", "position", "width")), strict=True)
        line = p["offset"] + p["slope"] * (u - p["center"])
        return line + sum(
            height * self._unit((u - at) * (1 / width)) for height, at, width in units
        )

    def constants(self, u: np.ndarray) -> Values:
        low, high = spanning(u)
        return {"center": float(u.mean()), "low": low, "high": high}

    def shapes(self, u: np.ndarray) -> list[Values]:
        low, high = spanning(u)
        spacing = (high - low) / self.units
        even = low + (high - low) * self._shares()
        dense = (even + np.quantile(u, self._shares())) / 2
        return [
            {**numbered("position", at), **numbered("width", [width * spacing] * self.units)}
            for at in (dense, even - spacing / 4, even + spacing / 4)
            for width in (1.0, 0.5, 0.2)
        ]

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        """Evenly spread units, which can follow anything roughly; then units picked one by one."""
        spread = super().guess(u, y, dt)
        yield next(spread)
        stride = max(1, len(u) // 500)
        known = {**self.defaults(), **self.constants(u)}
        for shape in self._picked(u[::stride], y[::stride]):
            yield self.fitted({**known, **shape}, u[::stride], y[::stride])[0]
        yield from spread

    def _picked(self, u: np.ndarray, y: np.ndarray) -> list[Values]:
        """From a grid of positions and widths, each unit in turn the one that helps most."""
        low, high = spanning(u)
        grids = np.linspace(low, high, 25), (high - low) * np.geomspace(0.02, 0.4, 7)
        at, width = (each.ravel() for each in np.meshgrid(*grids))
        table, rng = self._unit((u[:, None] - at) / width, np), np.random.default_rng(0)
        found = {}
        for restart in range(1 + 12 // self.units):
            chosen = rng.choice(len(at), self.units).tolist() if restart else []
            for k in [*range(self.units)] * 2:
                known = np.column_stack(
                    [u**0, u - u.mean(), table[:, chosen[:k] + chosen[k + 1 :]]]
                )
                fresh, left = regress(known, table)[1], regress(known, y)[1]
                gains = (left @ fresh) ** 2 / (np.sum(fresh**2, axis=0) + 1e-4 * len(u))
                chosen[k : k + 1] = [int(np.argmax(gains))]
            found[tuple(sorted(chosen))] = left @ left - gains.max()
        best = map(list, sorted(found, key=found.__getitem__)[:3])
        return [{**numbered("position", at[i]), **numbered("width", width[i])} for i in best]

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        low, high = values["low"], values["high"]
        span = high - low
        if not np.isfinite(span):
            return {}
        units = range(1, self.units + 1)
        return {
            **{f"position{k}": (low - span / 4, high + span / 4) for k in units},
            **{f"width{k}": (span / (50 * self.units), span) for k in units},
        }

    def priors(self, values: Values) -> list[Values]:
        """Units that nearly cancel could otherwise grow without end."""
        if not np.isfinite(values["high"] - values["low"]):
            return []
        grid = np.linspace(values["low"], values["high"], 33)
        typical = _HEIGHT * np.ptp(self.curve(ca.DM(grid), values).full())
        return [{f"height{k + 1}": 1 / typical} for k in range(self.units)] if typical else []

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        sign = np.sign(factor) if self._odd else 1.0
        return {
            **numbered("height", np.multiply(series(values, "height"), sign)),
            **numbered("position", np.multiply(series(values, "position"), factor)),
            **numbered("width", np.multiply(series(values, "width"), abs(factor))),
            **rescaled_positions(values, factor, "low", "high"),
            "slope": values["slope"] / factor,
            "center": values["center"] * factor,
        }

    def _shares(self) -> np.ndarray:
        return (np.arange(self.units) + 0.5) / self.units


@dataclass(frozen=True)
class Wavenet(_Units):
    """A straight line plus wavelets (1 − w²)·exp(−w²/2), each with a height, position and width."""

    keyword = "wavenet"
    _odd = False

    def _unit(self, w: Any, library: Any = ca) -> Any:
        return (1 - w * w) * library.exp(-w * w / 2)


@dataclass(frozen=True)
class Sigmoid(_Units):
    """A straight line plus steps tanh(w), each with a height, position and width."""

    keyword = "sigmoid"
    _odd = True

    def _unit(self, w: Any, library: Any = ca) -> Any:
        return library.tanh(w)

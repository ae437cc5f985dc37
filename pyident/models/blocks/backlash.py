"""Backlash: the play of a valve or a gear."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyident.models.blocks.base import Block, Symbols, Values
from pyident.models.parameters import Parameter

# Widths to start from, as shares of the input's range.
_SHARES = (0.12, 0.03, 0.3)


@dataclass(frozen=True)
class Backlash(Block):
    """The input, less its play: after each turn it must move by `width` before the output does.

    A run starts in the middle of the play. Linear analysis and tuning see a gain of 1.

    Example:
        >>> valve = pyident.BlockModel(pyident.Backlash(), values={"width": 2})
        >>> valve.simulate([5, 8, 7, 3]).tolist()
        [5.0, 7.0, 7.0, 4.0]
    """

    keyword = "backlash"
    states = 2
    starts_steady = True
    tries = len(_SHARES)
    input_offset = "passed"

    def parameters(self) -> list[Parameter]:
        return [Parameter("width", 0.0, lower=0.0)]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        lead, before, half = x[0], x[1], p["width"] / 2
        left = lead - (u - before)
        moved = ca.if_else(left >= half, half, ca.if_else(left <= -half, -half, left))
        # At rest both are the same, but only this branch has the slope beyond the play.
        lead = ca.if_else(u == before, lead, moved)
        return [lead, u], u + lead

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        return [0, u]

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        return ({"width": share * float(np.ptp(u))} for share in _SHARES)

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        return {"width": values["width"] * abs(factor)}

    def rational_size(self) -> tuple[int, int, int]:
        return 0, 0, 0

"""Draws of a process whose lag does not settle within its data.

Such data shows the gain over the lag, but neither alone. Drawn one by one, the lag stops at its
bound while the gain goes on through zero, and half of the models would have the wrong sign.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from pyident.analysis.variation import drawn
from pyident.models.block_model import BlockModel
from pyident.models.network import Node
from pyident.tuning.process import Rational

_SLOW_SAMPLES = 30
# The standard deviation of the lag in a short draw, as a share of its value.
_SHORT = 1e-3


def lag_doubt(model: BlockModel, series: Sequence[Node]) -> float:
    """A slow lag's standard deviation over its value, where draws would reach 0; else 0."""
    lags = (
        model.parameters[model.network.names[node.index[name]]]
        for node in series
        for name in ("tau", "b")
        if not node.block.static and name in node.index
    )
    doubts = (each.std / each.value for each in lags if each.value > _SLOW_SAMPLES * model.dt)
    return max((each for each in doubts if 1 / 3 < each < np.inf), default=0.0)


def drawn_by_slope(
    model: BlockModel,
    doubt: float,
    process: Callable[[BlockModel], Rational],
    count: int,
    seed: int,
) -> Iterator[Rational]:
    """Short draws of the parameters, extended in the process's slope, rates and dead time."""
    scale, nominal = _SHORT / doubt, _terms(process(model))
    for each in drawn(model, count, seed, scale):
        near = _terms(process(cast(BlockModel, each)))
        num, den, delay = (a + (b - a) / scale for a, b in zip(nominal, near, strict=True))
        yield Rational(num, np.maximum(den, 1e-3 * nominal[1]), max(delay, 0.0))


def _terms(process: Rational) -> tuple[Any, Any, Any]:
    """Scaled so that they stay finite as the lag grows into an integrator."""
    lag = process.den[-2] or 1.0
    return process.num / lag, process.den / lag, process.delay

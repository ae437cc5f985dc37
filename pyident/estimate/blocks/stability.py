"""Keeping a fit's poles inside the unit circle, with all of the inside reachable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyident.models.blocks.base import Block, Values
from pyident.models.blocks.linear import Transfer
from pyident.models.network import Network

LIMIT = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Poles:
    """One block's poles, or one noise polynomial's roots, as a function of p."""

    label: str | None  # None for the noise model
    block: Block
    index: dict[str, int]
    limit: float = LIMIT

    def radius(self, p: np.ndarray) -> float:
        return self.block.radius(self._values(p))

    def pull_inside(self, p: np.ndarray) -> None:
        if self.limit < (radius := self.radius(p)) < np.inf:
            # A little further, or rounding would leave a double root outside.
            shrunk = self.block.shrunk(self._values(p), (self.limit - 1e-8) / radius)
            p[[self.index[name] for name in shrunk]] = list(shrunk.values())

    def wall(self, p: np.ndarray) -> tuple[np.ndarray, float]:
        """The radius's gradient, and the room that it has left."""
        radius, gradient = self.radius(p), np.zeros(len(p))
        for name in self.block.shrunk(self._values(p), 1.0):
            nudged, i = p.copy(), self.index[name]
            nudged[i] += 1e-9
            gradient[i] = (self.radius(nudged) - radius) / 1e-9
        return gradient, self.limit - radius

    def _values(self, p: np.ndarray) -> Values:
        return {name: p[i] for name, i in self.index.items()}


def guarded_poles(network: Network, slowest: float) -> list[Poles]:
    found = [
        Poles(f"block {node.label} ({node.block})", node.block, node.index, slowest)
        for node in network.nodes
        if node.block.shrunk(node.block.defaults(), 1.0)
    ]
    return found + [_roots(each) for pair in network.noise_filters for each in pair if each]


def _roots(positions: Sequence[int]) -> Poles:
    block = Transfer(1, len(positions), 0)
    return Poles(None, block, dict(zip(block.denominator(), positions, strict=True)))

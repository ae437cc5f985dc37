"""The gain that can slide between blocks, and the normalisation that holds it still.

The last block with a gain carries the whole gain. Before it, a linear filter has a steady-state
gain of 1; any other block, and a filter that blocks steady inputs, keeps its input's standard
deviation, and rises with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyident.models.blocks.simulation import respond, slopes
from pyident.models.network import Network, Node, total

# A steady-state gain this small, against the gain that the data sees, is too frail to scale by.
_BLOCKS_STEADY_INPUTS = 0.05


@dataclass(frozen=True, eq=False)
class ScaleAmbiguity:
    """Wires that can all be scaled by one factor while the model stays the same.

    `sources` make them, with gains that take the factor; `sinks` undo it, or pass it on. Each is
    a node and one of its outputs or inputs.
    """

    wires: frozenset[int]
    sources: list[tuple[Node, int]]
    sinks: list[tuple[Node, int]]

    def scaled(self, p: np.ndarray, factor: float) -> np.ndarray:
        p = p.copy()
        for node, signal in self.sinks:
            node.assign(p, node.block.rescaled(node.values(p), factor, signal) or {})
            if not node.having("gain"):
                p[[node.index[name] for name in node.having("level")]] *= factor
        for node, signal in self.sources:
            names = node.having("gain", signal) + node.having("level", signal)
            p[[node.index[name] for name in names]] *= factor
        return p

    def size(
        self, p: np.ndarray, signals: Sequence[np.ndarray], dt: float, with_slopes: bool = False
    ) -> tuple[float, np.ndarray]:
        """What the normalisation sets to 1, and its gradient by p where that is asked for."""
        node, signal = max(self.sources, key=lambda at: signals[at[0].outputs[at[1]]].var())
        u, values = node.input(signals), node.values(p)
        v, leading = signals[node.outputs[signal]], total(node.inputs[0], signals)
        if not (v.std() > 0 and leading.std() > 0):
            return 1.0, np.zeros(len(p))
        sign = -1.0 if (v - v.mean()) @ (leading - leading.mean()) < 0 else 1.0
        size = sign * v.std() / leading.std()
        probes, weights = [u], [(v - v.mean()) / (len(v) * leading.var() * size)]
        if node.block.linear and not node.block.integrates:
            rest = u.reshape(len(u), -1).mean(axis=0, keepdims=True)
            levels = [rest + side * leading.std() * np.eye(1, rest.size) for side in (-1, 1)]
            low, high = (respond(node.block, values, at, dt).ravel()[signal] for at in levels)
            if abs(gain := (high - low) / (2 * leading.std())) > _BLOCKS_STEADY_INPUTS * abs(size):
                size, probes = gain, levels
                weights = [np.array([side / (2 * leading.std())]) for side in (-1, 1)]
        gradient = np.zeros(len(p))
        if with_slopes:
            names = node.having("gain") + node.having("shape")
            gradient[[node.index[name] for name in names]] = sum(
                weight @ slopes(node.block, values, names, probe, dt, signal)
                for probe, weight in zip(probes, weights, strict=True)
            )
        return float(size), gradient


def ambiguities(network: Network) -> list[ScaleAmbiguity]:
    """Each free scale of the network, upstream first."""
    groups = {wire: frozenset([wire]) for wire in [*range(len(network.inputs)), *network.producers]}

    def join(wires: Sequence[int]) -> None:
        together = frozenset().union(*(groups[wire] for wire in wires))
        groups.update(dict.fromkeys(together, together))

    for node in network.nodes:
        for wires in node.inputs:
            join(wires if node.having("gain") else wires + node.outputs)
    join([*range(len(network.inputs)), *(wire for wires in network.sums for wire in wires)])

    found, p = [], network.defaults()
    for group in dict.fromkeys(groups.values()):
        made = [(n, i) for n in network.nodes for i, wire in enumerate(n.outputs) if wire in group]
        sinks = [
            (n, i) for n in network.nodes for i, sum_ in enumerate(n.inputs) if sum_[0] in group
        ]
        sources = [(node, signal) for node, signal in made if node.having("gain")]
        able = all(node.block.rescaled(node.values(p), 2.0, i) is not None for node, i in sinks)
        if 0 not in group and sources and able:
            found.append(ScaleAmbiguity(group, sources, sinks))
    return found

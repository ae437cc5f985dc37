"""A structure of blocks, as the estimator sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from pyident.analysis.scores import Scores
from pyident.analysis.validate import score_from_best_start
from pyident.engine.problem import Factor
from pyident.engine.residuals import Residuals
from pyident.engine.sensitivity import linear_subset
from pyident.engine.step import Step
from pyident.estimate.blocks.normalisation import normalised
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.records import Records
from pyident.estimate.core.stability import LIMIT, Poles, noise_poles
from pyident.models.block_model import BlockModel
from pyident.models.model import Model
from pyident.models.network import Network, Node, network
from pyident.models.noise import Filters, Shared
from pyident.models.parameters import Parameter, Values
from pyident.models.scaling import ScaleAmbiguity, ambiguities
from pyident.models.structure import Chain

MOVING = "moving"


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockEstimable(Estimable):
    """`slowest` is the largest radius that a block's pole may have.

    `beginning` is how the data has shown process models to start, if not at rest at the first
    input: MOVING, or the inputs at which the first record was at rest.
    """

    structure: Chain
    slowest: float = LIMIT
    beginning: tuple[float, ...] | str | None = None

    @cached_property
    def network(self) -> Network:
        first = self.records.first
        return network(self.structure, self.noise, first.inputs, first.outputs, first.dt)

    @property
    def own(self) -> Sequence[Parameter]:
        return self.network.with_noise(None).declared

    @cached_property
    def layout(self) -> tuple[Sequence[Parameter], Filters]:
        return self.network.declared, self.network.noise_filters

    @property
    def step(self) -> Step:
        return self.network.step

    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> BlockModel:
        kept = [i for i, each in enumerate(numbers) if each.role != "constant"]
        matrix = None if covariance is None else covariance[np.ix_(kept, kept)]
        return BlockModel.assemble(self.network, numbers, *self.records.ports, matrix)

    def why_failed(self, message: str) -> str:
        return (
            f'Cannot fit "{self.structure}": {message}. Check the fixed values and bounds, and '
            "that each block is defined for these signals."
        )

    @property
    def runs_freely(self) -> bool:
        """An unstable model has only its predictor to go by."""
        return not any(self.network.growing)

    @property
    def assumes_rest(self) -> bool:
        blocks = self.structure.blocks()
        if self.beginning:
            return False
        return self.options.initial != "estimate" and all(
            (e.starts_steady and not e.may_grow) or e.static for e in blocks
        )

    @cached_property
    def starts_steady(self) -> bool:
        """Whether the blocks begin a fresh recording at rest."""
        if self.options.initial:
            return self.options.initial == "steady"
        if self.beginning == MOVING:
            return False
        return all(node.block.starts_steady for node in self.network.nodes if node.states)

    @property
    def predictor(self) -> Step:
        return self.network.predictor

    @cached_property
    def loose(self) -> np.ndarray:
        """Which of the predictor's states are estimated, for each record."""
        loose = np.ones((len(self.records.parts), self.network.predictor.nx), dtype=bool)
        # With one denominator for all, the noise model's states can play the filters' part.
        shared = isinstance(self.network.noise, Shared)
        tied = set(self.network.noise_filters[0][1])
        noise_states = sum(max(map(len, pair)) for pair in self.network.noise_filters)
        for node in self.network.nodes:
            if node.block.may_grow:
                # It never rests. The last states are its covariance, which is not estimated.
                loose[:, self.step.nx + noise_states :] = False
            elif node.block.integrates:
                # The offset is the level at which the first record starts.
                loose[0, node.states] = False
            elif shared and tied & set(node.index.values()) and len(node.states) <= len(tied):
                loose[:, node.states] = False
            elif self.starts_steady:
                loose[:, node.states] = np.array(self.records.resumed)[:, None]
        return loose

    @cached_property
    def poles(self) -> list[Poles]:
        own = [
            Poles(f"block {node.label} ({node.block})", node.block, node.index, self.slowest)
            for node in self.network.nodes
            if node.block.shrunk(node.block.defaults(), 1.0)
        ]
        return own + noise_poles(self.network.noise_filters)

    @cached_property
    def ambiguities(self) -> list[ScaleAmbiguity]:
        """The free scales, without those that a fixed value has settled."""
        p = self.pinned(self.network.defaults())
        return [
            s
            for s in ambiguities(self.network)
            if np.array_equal(q := s.scaled(p, 2), self.pinned(q))
        ]

    def bounds(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The declared and the user's, and within them the blocks' own for this data."""
        (lower, upper), samples = super().bounds(p), max(map(len, self.records.parts))
        for node in self.network.nodes:
            for name, pair in node.block.limits(node.values(p), self.network.dt, samples).items():
                i = node.index[name]
                lower[i], upper[i] = np.clip(pair, lower[i], upper[i])
        return lower, upper

    def arbitrary(self, p: np.ndarray) -> list[int]:
        nodes = (node for node in self.network.nodes if node.block.ambiguities(node.values(p)))
        return [i for node in nodes for i in node.index.values()]

    def normalised(self, estimate: Estimate, place: bool = True) -> tuple[Estimate, bool]:
        return normalised(self, self.network, self.ambiguities, estimate, place)

    def normalisation(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        rows = self.basis_gauge(p, factor)
        if not self.ambiguities:
            return rows
        signals = self.network.signals(p, self.records.sample, inner=True)
        sizes = [each.size(p, signals, self.network.dt, True)[1] for each in self.ambiguities]
        return np.vstack([rows, self.in_theta(sizes, rows.shape[1])])

    def unit_sizes(self, p: np.ndarray) -> np.ndarray:
        signals = self.network.signals(p, self.records.sample) if self.ambiguities else []
        if not all(np.isfinite(each).all() for each in signals):
            return np.full(len(self.ambiguities), np.nan)
        return np.array([each.size(p, signals, self.network.dt)[0] for each in self.ambiguities])

    @np.errstate(all="ignore")
    def scores(self, model: Model, estimate: Estimate) -> Scores:
        """From the model's own start, unless the fit estimated the state and that start is poor."""
        if estimate.segmented is not None:
            return super().scores(model, estimate)
        if not isinstance(self.beginning, tuple):
            return score_from_best_start(model, self.records.parts)
        scores = score_from_best_start(model, self.rested.parts)
        first, *later = scores.traces
        return replace(scores, traces=[replace(first, data=self.records.first), *later])

    @cached_property
    def rested(self) -> Records:
        """The records with the inputs of the `beginning` in the first row, where a run rests."""
        if not isinstance(self.beginning, tuple):
            return self.records
        first, *later = self.records.parts
        rested = first.replace(u=np.vstack([self.beginning, first.u_matrix[1:]]))
        return replace(self.records, parts=[rested, *later])

    def levelled(self, p: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        if not self.runs_freely:
            return p
        p = p.copy()
        for wires, shift in zip(self.network.sums, shifts, strict=True):
            nodes = ((self.network.producers[wire], wire) for wire in wires)
            levels = [
                n.index[name] for n, w in nodes for name in n.having("level", n.outputs.index(w))
            ]
            p[[i for i in levels if i in self.free][:1]] += shift
        return p

    def priors(self, p: np.ndarray, size: int) -> np.ndarray:
        """The blocks' priors, as rows over θ."""
        nodes = self.network.nodes
        rows = [_over_p(n, each, len(p)) for n in nodes for each in n.block.priors(n.values(p))]
        return self.in_theta(rows, size)

    def basis_gauge(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """Gauge rows against the moves that change nothing inside one block."""
        nodes, size = self.network.nodes, len(factor.norms) - 1
        moves = [
            _over_p(n, each, len(p)) for n in nodes for each in n.block.ambiguities(n.values(p))
        ]
        if not moves:
            return np.empty((0, size))
        norms = factor.norms[:-1]
        rows = self.in_theta(moves, size) * norms
        # Only those combinations are free that leave the fixed entries alone.
        fixed = np.array(moves)[:, [each.fixed for each in self.declared]]
        if fixed.any():
            left, strengths, _ = np.linalg.svd(fixed)
            rows = left[:, np.count_nonzero(strengths > 1e-12 * strengths[0]) :].T @ rows
        return rows * norms

    def gauge(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """A step may change the sources of a free scale in any way but the scaling itself."""
        rows, size = [self.basis_gauge(p, factor)], len(factor.norms) - 1
        for ambiguity in self.ambiguities:
            gains, own = np.zeros(len(p)), np.zeros(len(p))
            for node, signal in ambiguity.sources:
                at = [node.index[name] for name in node.having("gain", signal)]
                gains[at], own[at] = p[at], 1.0
                own[[node.index[name] for name in node.having("shape")]] = 1.0
            scaling, mask = self.in_theta([gains, own], size)
            rows.append((factor.transposed_times(factor.times(scaling)) * mask)[None, :])
        return np.vstack(rows)

    def linear(self, residuals: Residuals) -> list[int]:
        if self.options.loss != "squared":
            return []
        count, free = len(self.declared), self.free
        stages: dict[str, list[int]] = {}
        for node in reversed(self.network.nodes):
            stages.setdefault(node.path, []).extend(
                node.index[name] for name in node.having("gain")
            )
        groups = [
            [i for i in free if self.declared[i].role == "level" and self._at_output(i)],
            *([i for i in gains if i in free] for gains in stages.values()),
        ]
        groups.insert(2, list(range(count, count + len(self.states))))
        chosen = linear_subset(residuals.step, groups)
        states = [i - count for i in chosen if i >= count]
        starts = (
            residuals.columns(record)[len(free) :] for record in range(len(self.records.parts))
        )
        return [free.index(i) for i in chosen if i < count] + [
            at[i] for at in starts for i in states
        ]

    def _at_output(self, position: int) -> bool:
        last = (self.network.producers[wire] for wires in self.network.sums for wire in wires)
        return any(position in node.index.values() for node in last)

    def rows(self, p: np.ndarray) -> list[np.ndarray]:
        """Where the state is unknown, so is what the delay lines held: those samples are masked."""
        lags = iter(self.network.step.line_lengths(p))
        waits = [0] * len(self.network.inputs)
        for node in self.network.nodes:
            own = max(islice(lags, node.lines), default=0)
            waits += [own + max(waits[w] for wires in node.inputs for w in wires)] * len(
                node.outputs
            )
        found, ny = [], len(self.network.outputs)
        for rows, resumed in zip(self.rested.rows, self.records.resumed, strict=True):
            if any(waits) and (resumed or not self.starts_steady or any(self.network.growing)):
                rows = rows.copy()
                for i, wires in enumerate(self.network.sums):
                    unknown = max(waits[wire] for wire in wires)
                    rows[: min(unknown, len(rows) // 2), i - ny] = 0.0
            found.append(rows)
        return found


def _over_p(node: Node, weights: Values, size: int) -> np.ndarray:
    row = np.zeros(size)
    node.assign(row, weights)
    return row

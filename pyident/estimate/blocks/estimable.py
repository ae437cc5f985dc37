"""The prediction-error problem of one structure on some records, as the solvers take it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyident.engine.problem import Factor, LeastSquares
from pyident.engine.residuals import Residuals
from pyident.engine.sensitivity import linear_subset
from pyident.estimate.blocks.stability import LIMIT, Poles, guarded_poles
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.models.blocks.base import Values
from pyident.models.network import Network, Node
from pyident.models.noise import Shared
from pyident.models.parameters import Parameter
from pyident.models.scaling import ScaleAmbiguity, ambiguities


@dataclass(frozen=True, eq=False)
class Point:
    """Values of p, and what is known there.

    `initial` holds each record's free initial states, and `noise` each output's RMS prediction
    error; a robust loss makes that a robust scale. `factor` is for the weights 1/`weighted_by`.
    """

    p: np.ndarray
    initial: list[np.ndarray] | None = None
    noise: np.ndarray | None = None
    cost: float = np.inf
    converged: bool = False
    message: str = ""
    iterations: int = 0
    factor: Factor | None = field(default=None, repr=False)
    weighted_by: np.ndarray | None = None
    constrained: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    """`focus` limits it to one output. `goal` is the network whose names the options use.

    `slowest` is the largest radius that a block's pole may have.
    """

    network: Network
    records: Records
    options: Options = field(default_factory=Options)
    focus: int | None = None
    goal: Network | None = None
    slowest: float = LIMIT

    def on(self, records: Records) -> "Objective":
        return self if records is self.records else replace(self, records=records)

    @cached_property
    def plain(self) -> "Objective":
        """The same without its noise model."""
        if self.network.noise is None:
            return self
        return replace(self, network=self.network.with_noise(None), goal=self.network)

    @cached_property
    def declared(self) -> list[Parameter]:
        return self.options.declared(self.network, self.goal)

    @cached_property
    def free(self) -> list[int]:
        return [
            i for i, each in enumerate(self.declared) if each.role != "constant" and not each.fixed
        ]

    @cached_property
    def starts_steady(self) -> bool:
        """Whether the blocks begin a fresh recording at rest."""
        if self.options.initial:
            return self.options.initial == "steady"
        return all(node.block.starts_steady for node in self.network.nodes if node.states)

    @cached_property
    def _loose(self) -> np.ndarray:
        """Which of the predictor's states are estimated, for each record."""
        loose = np.ones((len(self.records.parts), self.network.predictor.nx), dtype=bool)
        # With one denominator for all, the noise model's states can play the filters' part.
        shared = isinstance(self.network.noise, Shared)
        tied = set(self.network.noise_filters[0][1])
        for node in self.network.nodes:
            if node.block.integrates:
                # The offset is the level at which the first record starts.
                loose[0, node.states] = False
            elif shared and tied & set(node.index.values()) and len(node.states) <= len(tied):
                loose[:, node.states] = False
            elif self.starts_steady:
                loose[:, node.states] = np.array(self.records.resumed)[:, None]
        return loose

    @cached_property
    def states(self) -> list[int]:
        return np.flatnonzero(self._loose.any(axis=0)).tolist()

    @cached_property
    def poles(self) -> list[Poles]:
        return guarded_poles(self.network, self.slowest)

    @cached_property
    def ambiguities(self) -> list[ScaleAmbiguity]:
        """The free scales, without those that a fixed value has settled."""
        p = self.pinned(self.network.defaults())
        return [
            s
            for s in ambiguities(self.network)
            if np.array_equal(q := s.scaled(p, 2), self.pinned(q))
        ]

    def pinned(self, p: np.ndarray) -> np.ndarray:
        """p with the fixed values in place."""
        return np.array([e.value if e.fixed else v for e, v in zip(self.declared, p, strict=True)])

    def admitted(self, p: np.ndarray) -> np.ndarray:
        """The nearest p that keeps the fixed values, the bounds and stability."""
        p = self.pinned(p)
        for poles in self.poles:
            poles.pull_inside(p)
        return self.pinned(np.clip(p, *self.bounds(p)))

    def bounds(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The declared and the user's, and within them the blocks' own for this data."""
        lower = np.array([each.lower for each in self.declared])
        upper = np.array([each.upper for each in self.declared])
        samples = max(map(len, self.records.parts))
        for node in self.network.nodes:
            for name, pair in node.block.limits(node.values(p), self.network.dt, samples).items():
                i = node.index[name]
                lower[i], upper[i] = np.clip(pair, lower[i], upper[i])
        return lower, upper

    def residuals(self, p: np.ndarray, noise: np.ndarray) -> Residuals:
        weights = 1 / noise
        if self.focus is not None:
            weights = weights * (np.arange(len(noise)) == self.focus)
        held = ~self._loose[:, self.states]
        return Residuals(
            self.network.predictor, self._rows(p), p, self.free, self.states, weights,
            self.options.loss, held if held.any() else None,
        )  # fmt: skip

    def problem(self, residuals: Residuals, theta: np.ndarray) -> LeastSquares:
        free, size = self.free, residuals.size
        priors = self.priors(residuals.p, size)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[: len(free)], upper[: len(free)] = (each[free] for each in self.bounds(residuals.p))

        def linearise(theta: np.ndarray, precise: bool) -> Factor:
            factor = residuals.linearise(theta, precise)
            if not len(priors):
                return factor
            rows = np.column_stack([priors, priors @ theta])
            return Factor(np.vstack([factor.matrix, rows]), factor.count)

        def admit(theta: np.ndarray) -> np.ndarray:
            p = residuals.unpack(theta)[0]
            for poles in self.poles:
                poles.pull_inside(p)
            return np.concatenate([p[free], theta[len(free) :]])

        def walls(theta: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            p, beyond = residuals.unpack(theta)[0], residuals.unpack(trial)[0]
            crossed = [each.wall(p) for each in self.poles if each.radius(beyond) > each.limit]
            rows = self.in_theta([gradient for gradient, _ in crossed], size)
            return rows, np.array([room for _, room in crossed])

        def gauge(theta: np.ndarray, factor: Factor) -> np.ndarray:
            return self._gauge(residuals.unpack(theta)[0], factor)

        floor = residuals.count * float(np.mean((self.records.resolution * residuals.weights) ** 2))
        linear = self._linear(residuals)
        return LeastSquares(linearise, theta, lower, upper, linear, admit, gauge, floor, walls)

    def priors(self, p: np.ndarray, size: int) -> np.ndarray:
        """The blocks' priors, as rows over θ."""
        nodes = self.network.nodes
        rows = [_over_p(n, each, len(p)) for n in nodes for each in n.block.priors(n.values(p))]
        return self.in_theta(rows, size)

    def own_slides(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """Gauge rows against the moves that change nothing inside one block."""
        nodes, size = self.network.nodes, factor.jacobian.shape[1]
        moves = [
            _over_p(n, each, len(p)) for n in nodes for each in n.block.ambiguities(n.values(p))
        ]
        if not moves:
            return np.empty((0, size))
        norms = np.linalg.norm(factor.jacobian, axis=0)
        rows = self.in_theta(moves, size) * norms
        # Only those combinations are free that leave the fixed entries alone.
        fixed = np.array(moves)[:, [each.fixed for each in self.declared]]
        if fixed.any():
            left, strengths, _ = np.linalg.svd(fixed)
            rows = left[:, np.count_nonzero(strengths > 1e-12 * strengths[0]) :].T @ rows
        return rows * norms

    def in_theta(self, rows: Sequence[np.ndarray], size: int) -> np.ndarray:
        """Rows over p as rows over θ."""
        matrix = np.zeros((len(rows), size))
        for row, given in zip(matrix, rows, strict=True):
            row[: len(self.free)] = given[self.free]
        return matrix

    def _gauge(self, p: np.ndarray, factor: Factor) -> np.ndarray:
        """A step may change the sources of a free scale in any way but the scaling itself."""
        rows, size = [self.own_slides(p, factor)], factor.jacobian.shape[1]
        for ambiguity in self.ambiguities:
            gains, own = np.zeros(len(p)), np.zeros(len(p))
            for node, signal in ambiguity.sources:
                at = [node.index[name] for name in node.having("gain", signal)]
                gains[at], own[at] = p[at], 1.0
                own[[node.index[name] for name in node.having("shape")]] = 1.0
            scaling, mask = self.in_theta([gains, own], size)
            rows.append(((factor.jacobian @ scaling) @ factor.jacobian * mask)[None, :])
        return np.vstack(rows)

    def _linear(self, residuals: Residuals) -> list[int]:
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

    def _rows(self, p: np.ndarray) -> list[np.ndarray]:
        """Where the state is unknown, so is what the delay lines held: those samples are masked."""
        lags = iter(self.network.step.line_lengths(p))
        waits = [0] * len(self.network.inputs)
        for node in self.network.nodes:
            own = next(lags) if node.delays else 0
            waits += [own + max(waits[w] for wires in node.inputs for w in wires)] * len(
                node.outputs
            )
        found, ny = [], len(self.network.outputs)
        for rows, resumed in zip(self.records.rows, self.records.resumed, strict=True):
            if any(waits) and (resumed or not self.starts_steady):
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

"""Multiple shooting: the record in short segments, each from a state of its own.

An oscillation at the wrong frequency, or an unstable plant, leaves a whole run with no useful
slope. Short segments stay near the data. The gaps between them are then closed by a penalty that
rises in stages.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, Solution
from pyident.engine.run import begin, run, runner
from pyident.engine.sensitivity import differentiate
from pyident.engine.step import Step
from pyident.estimate.core import interruption
from pyident.estimate.physical.objective import Objective
from pyident.estimate.physical.routes import TwinRoute
from pyident.plants.twin.discretise import clock_place

_MOST_SEGMENTS, _MOST_NODE_STATES, _SHORTEST_SEGMENT = 40, 200, 6
_PENALTIES = (0.1, 1.0, 10.0, 1e3, 1e5)
_ITERATIONS = 40


@dataclass(frozen=True)
class _Segment:
    record: int
    first: int
    end: int
    node: int | None  # a record's first segment starts where the plant does


class Shooting:
    """The unknowns are θ, and then the states at each node. Needs a twin."""

    def __init__(self, objective: Objective, route: TwinRoute) -> None:
        self.objective, self.route = objective, route
        self.nx = route.problem.x.numel()
        self.size = len(objective.unknowns.source)
        wanted = min(_MOST_SEGMENTS, _MOST_NODE_STATES // max(self.nx, 1))
        length = max(-(-sum(map(len, route.records)) // max(wanted, 1)), _SHORTEST_SEGMENT)
        self.segments: list[_Segment] = []
        self.nodes = 0
        for record, data in enumerate(route.records):
            edges = np.linspace(0, len(data), max(len(data) // length, 1) + 1).astype(int)
            for first, end in pairwise(edges.tolist()):
                self.segments.append(_Segment(record, first, end, self.nodes if first else None))
                self.nodes += bool(first)

    @property
    def applies(self) -> bool:
        """A segment cannot know what a delay line held before it."""
        return self.nx > 0 and self.nodes > 0 and not self.route.step.lines

    def solve(
        self, theta: np.ndarray, weights: np.ndarray, advance: Callable[[str], None]
    ) -> tuple[Solution, np.ndarray] | None:
        """The solution in θ alone, and its errors y − ŷ. None if the gaps cannot be closed."""
        nodes = self._first_nodes(theta)
        unbounded = np.full(nodes.size, np.inf)
        low, high = self.objective.unknowns.box
        box = np.append(low, -unbounded), np.append(high, unbounded)
        point = np.append(theta, nodes)
        # First only the nodes move, so that they no longer depend on the poor first run.
        stages = [(_PENALTIES[0], np.append(theta, -unbounded), np.append(theta, unbounded))]
        for penalty, lower, upper in stages + [(penalty, *box) for penalty in _PENALTIES]:
            stiffness = penalty * self._state_weights(point, weights)

            def linearise(at: np.ndarray, _: bool, stiffness: np.ndarray = stiffness) -> Factor:
                return self._linearise(at, weights, stiffness)[0]

            problem = LeastSquares(linearise, point, lower, upper)
            found = levenberg_marquardt(
                problem,
                max_iterations=_ITERATIONS,
                tolerance=1e-3,
                on_step=lambda *_: advance("multiple shooting"),
            )
            if not np.isfinite(found.cost):
                return None
            point = found.theta
        factor, errors = self._linearise(point, weights, stiffness)
        if np.nansum((errors * weights) ** 2) < 0.99 * factor.cost:
            return None
        # With the nodes' columns first, the rest of a QR factor is that of θ with free nodes.
        order = np.r_[self.size : len(point), : self.size, len(point)]
        own = np.array(np.linalg.qr(factor.matrix[:, order], mode="r"))[nodes.size :, nodes.size :]
        factor = Factor(own, factor.count)
        return Solution(point[: self.size], factor, found.converged, found.message, 0), errors

    def _first_nodes(self, theta: np.ndarray) -> np.ndarray:
        """The states of a whole run; where that has run away, the initial ones."""
        step, nodes = self.route.step, []
        values, objective = self.objective.unknowns.values(theta), self.objective
        for segment in self.segments:
            data, p = self.route.records[segment.record], values[segment.record]
            if segment.node is None:
                state = begin(step, p, data.u_matrix[0])
                initial, is_near = state.x[: self.nx].copy(), True
            else:
                nodes.append(state.x[: self.nx].copy() if is_near else initial)
            rows = slice(segment.first, segment.end)
            misses = np.abs(run(step, p, data.u_matrix[rows], state) - data.y_matrix[rows])
            is_near &= np.isfinite(state.x).all() and not (misses > 10 * objective.spread).any()
        return np.array(nodes)

    def _state_weights(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A gap as large as a state's spread counts like one output as far from its mean."""
        problem = self.route.problem
        spread = point[self.size :].reshape(-1, self.nx).std(axis=0)
        spread = np.where(
            spread > 1e-6 * problem.scales(problem.x), spread, problem.scales(problem.x)
        )
        return np.max(weights * self.objective.spread) / spread

    def _linearise(
        self, point: np.ndarray, weights: np.ndarray, stiffness: np.ndarray
    ) -> tuple[Factor, np.ndarray]:
        interruption.check()
        unknowns, nx = self.objective.unknowns, self.nx
        theta, nodes = point[: self.size], point[self.size :].reshape(-1, nx)
        values, stretch = unknowns.values(theta), unknowns.stretch(theta)
        blocks, errors = [], []
        for segment, following in pairwise([*self.segments, None]):
            assert segment
            outputs, end = self._run(segment, values[segment.record], nodes)
            measured = self.route.records[segment.record].y_matrix[segment.first : segment.end]
            errors.append(measured - outputs[:, :, -1])
            outputs[:, :, -1] = -errors[-1]
            seen = np.isfinite(measured)
            seen[0] &= segment.node is None or not self.route.late  # it shows the sample before
            rows = (outputs * weights[:, None])[seen]
            if not (np.abs(np.vstack([rows, end])) < 1e100).all():
                return Factor.failed(len(point)), np.empty(0)
            local = np.vstack([np.linalg.qr(rows, mode="r") if len(rows) else rows, end])
            block, places = np.zeros((len(local), len(point) + 1)), unknowns.places[segment.record]
            block[:, places] = local[:, : len(places)] * stretch[places]
            block[:, -1] = local[:, -1]
            if segment.node is not None:
                block[:, self._columns(segment.node)] = local[:, len(places) : -1]
            if following is None or following.node is None:
                block = block[:-nx]
            else:
                block[-nx:, self._columns(following.node)] = -np.eye(nx)
                block[-nx:, -1] -= nodes[following.node]
                block[-nx:] *= stiffness[:, None]
            blocks.append(block)
        return Factor(np.vstack(blocks), int(self.objective.counts.sum())), np.vstack(errors)

    def _columns(self, node: int) -> slice:
        return slice(self.size + node * self.nx, self.size + (node + 1) * self.nx)

    def _run(self, segment: _Segment, p: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """[derivatives, value] of each output at each sample, and of each state at the end."""
        u = self.route.records[segment.record].u_matrix
        node = np.zeros(self.nx) if segment.node is None else nodes[segment.node]
        free = len(p) + self.nx
        step = differentiate(self._from_node(), range(free))
        p = np.concatenate([p, node, [segment.first]])
        runner(step, expected_runs=len(self.segments) * _ITERATIONS)
        rows = run(step, p, u[segment.first : segment.end], begin(step, p, u[0]))
        rows = rows.reshape(len(rows), -1, free + 1)
        return rows[:, : -self.nx], rows[-1, -self.nx :]

    def _from_node(self) -> Step:
        """The step with p = (p, a node, its sample), which also puts out the next states."""
        step = self.route.step
        if Shooting not in step.derived:
            x, u, p, received = step.symbols()
            node, sample = step.kind.sym("node", self.nx), step.kind.sym("sample")
            x_next, y, _ = step.function(x, u, p, received)
            x_start = step.start(u, p)[0]
            x_start[: self.nx] = ca.if_else(sample > 0, node, x_start[: self.nx])
            if (clock := clock_place(self.route.problem)) is not None:
                x_start[clock] = sample
            step.derived[Shooting] = Step.of(
                x, u, ca.vertcat(p, node, sample),
                x_next=x_next, y=ca.vertcat(y, x_next[: self.nx]), x_start=x_start,
            )  # fmt: skip
        return step.derived[Shooting]

"""Multiple shooting: the record in short segments, each from a state of its own.

An oscillation at the wrong frequency, or an unstable plant, leaves a whole run with no useful
slope. Short segments stay near the data. The gaps between them are then closed by a penalty that
rises in stages.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from pyident.engine.problem import Factor
from pyident.engine.residuals import LOSSES, Residuals
from pyident.engine.run import begin, run
from pyident.engine.step import Step
from pyident.engine.tangents import sensitivities
from pyident.estimate.core.estimable import Estimable, Estimate, plain_errors
from pyident.estimate.core.monitor import Monitor
from pyident.estimate.core.objective import Objective

_MOST_SEGMENTS, _MOST_NODE_STATES, _SHORTEST_SEGMENT = 40, 200, 6
_PENALTIES = (0.1, 1.0, 10.0, 1e3, 1e5)
_ITERATIONS, _TOLERANCE = 40, 1e-3


class Shooting:
    """A node holds the states at which a segment begins. A record's first node sets only the
    states that are estimated there anyway."""

    def __init__(self, estimable: Estimable) -> None:
        self.estimable, parts = estimable, estimable.records.parts
        noise = dict.fromkeys(range(estimable.step.nx, estimable.predictor.nx), 1.0)
        scales = estimable.state_scales | noise
        self.states, self.scales = list(scales), np.array(list(scales.values()))
        wanted = min(_MOST_SEGMENTS, _MOST_NODE_STATES // max(len(scales), 1))
        length = max(-(-len(estimable.records) // max(wanted, 1)), _SHORTEST_SEGMENT)
        self.edges = [
            np.linspace(0, len(part), max(len(part) // length, 1) + 1).astype(int) for part in parts
        ]
        self.segments = sum(len(each) - 1 for each in self.edges)

    @property
    def applies(self) -> bool:
        return bool(self.estimable.state_scales) and self.segments > len(self.edges)

    def solve(self, start: Estimate, monitor: Monitor) -> Estimate:
        """The estimate with its `segmented` errors. Its cost is infinite if gaps are left."""
        estimable, p = self.estimable, self.estimable.admitted(start.p)
        # First only the nodes move, so that they no longer depend on the poor first run.
        values = {estimable.names[i]: p[i] for i in estimable.free}
        still = estimable.holding(values)
        # A noise model would take up the gaps, so it waits until they are closed.
        closing = estimable.holding({n: v for n, v in values.items() if n.startswith("noise.")})
        found, noise = Estimate(p, self._first_nodes(p)), estimable.spread
        stages = [(still, _PENALTIES[0]), *((closing, each) for each in _PENALTIES)]
        for stage, penalty in [*stages, *[(estimable, _PENALTIES[-1])] * 2]:
            assert found.initial is not None
            spread = np.vstack(found.initial).std(axis=0)
            spread = np.where(spread > 1e-6 * self.scales, spread, self.scales)
            # A gap as large as a state's spread counts like one output as far from its mean.
            stiffness = penalty * np.max(estimable.spread / noise) / spread
            segments = _Segments(
                stage.predictor, stage.rows(found.p), found.p, stage.free, self.states, 1 / noise,
                stage.options.loss, shooting=self, stiffness=stiffness,
            )  # fmt: skip
            objective = _Segmented(stage, segments, noise, monitor)
            found = objective.minimise(found.initial, _ITERATIONS, _TOLERANCE)
            if not np.isfinite(found.cost):
                return found
            # The errors tell the noise only once the gaps are closed.
            noise = found.noise if penalty == _PENALTIES[-1] and found.noise is not None else noise
        assert found.factor is not None and found.initial is not None
        theta = replace(segments, p=found.p).pack(found.initial)
        if sum(np.sum(each**2) for each in segments.values(theta)) < 0.99 * found.factor.cost:
            return Estimate(found.p, message="multiple shooting left gaps between its segments")
        first = [self.states.index(each) for each in estimable.states]
        return replace(
            found,
            initial=[nodes[0, first] for nodes in found.initial],
            factor=_without_nodes(found.factor, len(estimable.free)),
            segmented=plain_errors(segments, theta),
        )

    def _first_nodes(self, p: np.ndarray) -> list[np.ndarray]:
        """The states of a whole run; where that has run away, the initial ones."""
        estimable, found = self.estimable, []
        for record, part in enumerate(estimable.records.parts):
            step, rows = estimable.recording(p, record, False)[0], estimable.rows(p)[record]
            own = p[estimable.places[record]]
            state, is_near = begin(step, own, rows[0]), True
            nodes: list[np.ndarray] = []
            for first, end in pairwise(self.edges[record]):
                nodes.append(state.x[self.states] if is_near else nodes[0])
                misses = np.abs(run(step, own, rows[first:end], state) - part.y_matrix[first:end])
                is_near &= np.isfinite(state.x).all() and not (misses > 10 * estimable.spread).any()
            found.append(np.array(nodes))
        return found


class _Segmented(Objective):
    def linear(self) -> list[int]:
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class _Segments(Residuals):
    """θ holds the free parameters, then each record's nodes. The gaps are further residuals."""

    shooting: Shooting
    stiffness: np.ndarray

    @property
    def size(self) -> int:
        return len(self.free) + self.shooting.segments * len(self.states)

    def pack(self, initial: Sequence[np.ndarray] | None = None) -> np.ndarray:
        return np.concatenate([self.p[list(self.free)], *map(np.ravel, initial or ())])

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        p = self.p.copy()
        p[list(self.free)] = theta[: len(self.free)]
        nodes = theta[len(self.free) :].reshape(-1, len(self.states))
        return p, np.split(nodes, np.cumsum([len(each) - 1 for each in self.shooting.edges])[:-1])

    def values(self, theta: np.ndarray) -> list[np.ndarray]:
        ny = len(self.weights)
        return [np.vstack([each[:, :ny, -1] for each in runs]) for runs in self._runs_of(theta)]

    def linearise(self, theta: np.ndarray, precise: bool = False) -> Factor:
        nx, ny, blocks = len(self.states), len(self.weights), []
        first = len(self.free)
        for record, runs in enumerate(self._runs_of(theta)):
            own = [self._columns[i] for i in self._places[record].tolist() if i in self._columns]
            for count, found in enumerate(runs, 1):
                if not (np.abs(found) < 1e100).all():
                    return Factor.failed(self.size)
                rows = np.linalg.qr(found[:, :ny].reshape(-1, found.shape[2]), mode="r")
                block = np.zeros((len(rows) + nx, self.size + 1))
                block[:, [*own, *range(first, first + nx), -1]] = np.vstack([rows, found[-1, ny:]])
                first += nx
                if count == len(self.shooting.edges[record]) - 1:
                    block[-nx:] = 0.0
                else:
                    block[-nx:, first : first + nx] = -np.eye(nx)
                    block[-nx:, -1] -= theta[first : first + nx]
                    block[-nx:] *= self.stiffness[:, None]
                blocks.append(block)
        return Factor(np.vstack(blocks), self.count)

    @property
    def _places(self) -> np.ndarray:
        return self.shooting.estimable.places

    @cached_property
    def _columns(self) -> dict[int, int]:
        return {i: column for column, i in enumerate(self.free)}

    def _runs_of(self, theta: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For each record and segment, [derivatives, value] of each residual and next state.

        One run goes through all segments, and so carries clocks and delay lines along. What a
        line holds of the segment before counts as if it came from this segment's node.
        """
        (p, nodes), estimable, nx = self.unpack(theta), self.shooting.estimable, len(self.states)
        for record, (rows, edges) in enumerate(zip(self.records, self.shooting.edges, strict=True)):
            places, resets = self._places[record], np.zeros((len(rows), 2 * nx))
            resets[edges[:-1]] = np.hstack([np.ones_like(nodes[record]), nodes[record]])
            resets[0, :nx] = estimable.loose[record, self.states]
            step = _from_nodes(estimable.recording(p, record, False)[0], self.states, self.loss)
            free = [at for at, i in enumerate(places.tolist()) if i in self._columns]
            slopes = sensitivities(step, [*free, *range(len(places), len(places) + nx)])
            own = np.concatenate([p[places], np.zeros(nx), self.weights])
            found = np.vstack([each.copy() for each in slopes.rows(own, np.hstack([resets, rows]))])
            yield np.split(found.reshape(len(rows), -1, len(free) + nx + 1), edges[1:-1])


def _from_nodes(predictor: Step, states: Sequence[int], loss: str) -> Step:
    """Takes (which states to set, their node, u, y, observed), with p = (p, a shift, weights).

    It puts out the residuals and the next states. Their derivatives by the shift are those by
    the latest node.
    """
    if (key := (Shooting, tuple(states), loss)) not in predictor.derived:
        kind, ny, states = predictor.kind, predictor.ny, list(states)
        x, inputs, p, received = predictor.symbols()
        sets, node, shift = (kind.sym(name, len(states)) for name in ("sets", "node", "shift"))
        weights, now = kind.sym("weights", ny), kind(x)
        now[states] = ca.if_else(sets, node + shift, x[states])
        x_next, predicted, sent = predictor.function(now, inputs, p, received)
        x_start, fill = predictor.start(inputs, p)
        residuals = LOSSES[loss](inputs[-ny:] * weights * (inputs[-2 * ny : -ny] - predicted))
        predictor.derived[key] = Step.of(
            x, ca.vertcat(sets, node, inputs), ca.vertcat(p, shift, weights),
            x_next=x_next, y=[residuals, x_next[states]], x_start=x_start,
            received=received, sent=sent, fill=fill, lags=predictor.lags(p),
        )  # fmt: skip
    return predictor.derived[key]


def _without_nodes(factor: Factor, free: int) -> Factor:
    """With the nodes' columns first, the rest of a QR factor is that of p with free nodes."""
    nodes = free + np.flatnonzero(factor.jacobian[:, free:].any(axis=0))
    triangle = np.array(np.linalg.qr(factor.matrix[:, [*nodes, *range(free), -1]], mode="r"))
    return Factor(triangle[len(nodes) :, len(nodes) :], factor.count)

"""An objective as NumPy functions of one vector, for a solver that is not ours."""

from typing import Any

import numpy as np

from pyident.engine.problem import column_norms, unit_rows
from pyident.estimate.blocks.estimable import Objective, Point

# As a share of an output's spread. Exact data would otherwise give weights beyond any solver.
_LEAST_NOISE = 1e-4
# Rows with no residual change only the Hessian. They keep steps short where the data says nothing.
_DAMPING = 1e-3
_DIFFERENCE = 1e-3  # in units of `scale`


class FlatObjective:
    """Weights, knots and priors stay as they are at the point, so the functions never change.

    Its theta is the engine's θ, less the idle places for states that start steady.
    """

    def __init__(self, objective: Objective, point: Point, undetermined: bool) -> None:
        assert point.noise is not None
        self.objective, self.p = objective, point.p
        self.noise = np.maximum(point.noise, _LEAST_NOISE * objective.records.spread)
        self._errors = errors = objective.residuals(point.p, self.noise)
        self._squares = squares = objective.problem(errors, errors.pack(point.initial))
        names = self._names()
        self.names, self._kept = tuple(names.values()), list(names)
        self.guess, self.lower, self.upper = (
            each[self._kept] for each in (squares.start, squares.lower, squares.upper)
        )
        self._first = squares.linearise(squares.start, True)
        self.scale = np.sqrt(errors.count) / column_norms(self._first.jacobian)[self._kept]
        self.rows = len(objective.records) * len(self.noise)
        self._damping = _DAMPING if undetermined else 0.0
        self._last = b"", np.empty(0)

    def p_at(self, theta: np.ndarray) -> np.ndarray:
        return self._errors.unpack(self._whole(theta))[0]

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate(self._errors.values(self._whole(theta))).ravel()

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        errors, row = self._errors, 0
        matrix = np.zeros((self.rows, errors.size + 1), order="F")
        for record in range(len(errors.records)):
            for chunk in errors.rows(self._whole(theta), record):
                matrix[row : row + len(chunk), errors.columns(record)] = chunk
                row += len(chunk)
        return matrix[:, self._kept]

    def triangle(self, theta: np.ndarray) -> np.ndarray:
        """A square [r J] with the same cost, gradient and JᵀJ as all samples and priors have."""
        if self._last[0] != theta.tobytes():
            factor = self._squares.linearise(self._whole(theta), True)
            matrix: Any = np.full((len(theta) + 1,) * 2, np.nan)
            if np.isfinite(factor.cost):
                rows = factor.matrix[:, [-1, *self._kept]]
                damping = self._damping * np.diag(column_norms(rows))[1:]
                matrix = np.linalg.qr(np.vstack([rows, damping]), mode="r")
            self._last = theta.tobytes(), matrix
        return self._last[1]

    def turns(self) -> np.ndarray:
        """Rows C, with C·(theta − guess) = 0 against moves that change nothing inside a block."""
        rows = self.objective.own_slides(self.p, self._first)[:, self._kept]
        return unit_rows(rows * self.scale) / self.scale

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """For each sliding gain, what the stated normalisation sets to 1."""
        network, ambiguities, p = (
            self.objective.network,
            self.objective.ambiguities,
            self.p_at(theta),
        )
        signals = network.signals(p, self.objective.records.sample)
        if not all(np.isfinite(each).all() for each in signals):
            return np.full(len(ambiguities), np.nan)
        return np.array([each.size(p, signals, network.dt)[0] for each in ambiguities])

    def size_slopes(self, theta: np.ndarray) -> np.ndarray:
        """By central differences, since a size hangs on every block before it."""
        objective = self.objective
        nodes = objective.network.upstream(tuple(w for s in objective.ambiguities for w in s.wires))
        matrix = np.zeros((len(objective.ambiguities), len(theta)))
        moves = np.diag(_DIFFERENCE * self.scale)
        for position, i in enumerate(objective.free):
            if any(i in node.index.values() for node in nodes):
                change = self.sizes(theta + moves[position]) - self.sizes(theta - moves[position])
                matrix[:, position] = change / (2 * moves[position, position])
        return matrix

    def _names(self) -> dict[int, str]:
        errors = self._errors
        names = dict(enumerate(self.objective.network.names[i] for i in errors.free))
        for record in range(len(errors.records)):
            places = errors.columns(record)[len(errors.free) :]
            for i, state in enumerate(errors.states):
                if errors.held is None or not errors.held[record, i]:
                    names[places[i]] = f"initial.x{state + 1}" + f"@{record + 1}" * (record > 0)
        return names

    def _whole(self, theta: np.ndarray) -> np.ndarray:
        whole = self._squares.start.copy()
        whole[self._kept] = theta
        return whole

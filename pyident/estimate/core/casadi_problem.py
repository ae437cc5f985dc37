"""The objective as CasADi functions of one vector, for a solver that is not ours."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyident.engine.problem import column_norms, unit_rows
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.objective import Objective

# As a share of an output's spread. Exact data would otherwise give weights beyond any solver.
_LEAST_NOISE = 1e-4
# Rows with no residual change only the Hessian. They keep steps short where the data says nothing.
_DAMPING = 1e-3
_DIFFERENCE = 1e-3  # in units of `scale`


class FlatObjective:
    """Weights, knots and priors stay as they are at the point, so the functions never change.

    Its theta is the engine's θ, less the idle places for states that start steady.
    """

    def __init__(self, estimable: Estimable, point: Estimate, undetermined: bool) -> None:
        assert point.noise is not None
        self.estimable, self.p = estimable, point.p
        self.noise = np.maximum(point.noise, _LEAST_NOISE * estimable.spread)
        self._errors = errors = estimable.residuals(point.p, self.noise)
        self._squares = squares = Objective(estimable, errors, self.noise).problem(
            errors.pack(point.initial)
        )
        names = self._names()
        self.names, self._kept = tuple(names.values()), list(names)
        self.guess, self.lower, self.upper = (
            each[self._kept] for each in (squares.start, squares.lower, squares.upper)
        )
        self._first = squares.linearise(squares.start, True)
        self.scale = np.sqrt(errors.count) / column_norms(self._first.jacobian)[self._kept]
        self.rows = len(estimable.records) * len(self.noise)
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

    def basis_gauge(self) -> np.ndarray:
        """Rows C, with C·(theta − guess) = 0 against moves that change nothing inside a block."""
        rows = self.estimable.basis_gauge(self.p, self._first)[:, self._kept]
        return unit_rows(rows * self.scale) / self.scale

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        return self.estimable.unit_sizes(self.p_at(theta))

    def size_slopes(self, theta: np.ndarray) -> np.ndarray:
        """By central differences, since a size hangs on every block before it."""
        matrix = np.zeros((len(self.sizes(theta)), len(theta)))
        for i, move in enumerate(np.diag(_DIFFERENCE * self.scale)[: len(self.estimable.free)]):
            matrix[:, i] = (self.sizes(theta + move) - self.sizes(theta - move)) / (2 * move[i])
        return matrix

    def _names(self) -> dict[int, str]:
        errors = self._errors
        names = dict(enumerate(self.estimable.names[i] for i in errors.free))
        for record in range(len(errors.records)):
            places = errors.columns(record)[-1 - len(errors.states) :]
            for i, state in enumerate(errors.states):
                if errors.held is None or not errors.held[record, i]:
                    names[places[i]] = f"initial.x{state + 1}" + f"@{record + 1}" * (record > 0)
        return names

    def _whole(self, theta: np.ndarray) -> np.ndarray:
        whole = self._squares.start.copy()
        whole[self._kept] = theta
        return whole


Computation = Callable[[np.ndarray], np.ndarray]

# CasADi does not keep a callback's Python half alive, so each is held here while its Function is.
_in_use: list[tuple[Any, ca.Callback]] = []


def numeric_function(
    name: str, unknowns: int, rows: int, values: Computation, jacobian: Computation
) -> ca.Function:
    """theta -> values. Its second derivatives count as 0, which makes a Hessian Gauss-Newton's."""
    slopes = _Call(f"{name}_slopes", unknowns, (rows, unknowns), jacobian)
    call = _Call(f"{name}_values", unknowns, (rows, 1), values, slopes)
    theta = ca.MX.sym("theta", unknowns)
    function = ca.Function(name, [theta], [call(theta)], ["theta"], [name], {"never_inline": True})
    _in_use[:] = [*(each for each in _in_use if each[0].alive()), (ca.WeakRef(function), call)]
    return function


class _Call(ca.Callback):
    """Without `slopes`, its result is a constant to differentiation."""

    def __init__(
        self,
        name: str,
        unknowns: int,
        shape: tuple[int, int],
        compute: Computation,
        slopes: "_Call | None" = None,
    ) -> None:
        ca.Callback.__init__(self)
        self._unknowns, self._shape, self._compute, self._slopes = unknowns, shape, compute, slopes
        self._last = b"", np.empty(0)
        self.construct(name, {})

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._unknowns)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        theta = np.zeros(self._unknowns) if arguments[0] is None else np.frombuffer(arguments[0])
        if self._last[0] != theta.tobytes():
            with np.errstate(all="ignore"):
                self._last = theta.tobytes(), self._compute(theta.copy()).ravel(order="F")
        if results[0] is not None:
            np.frombuffer(results[0])[:] = self._last[1]
        return 0

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(self, directions: int, name: str, *signature: Any) -> ca.Function:
        return self._product(name, directions, signature, transposed=False)

    def get_reverse(self, directions: int, name: str, *signature: Any) -> ca.Function:
        return self._product(name, directions, signature, transposed=True)

    def _product(self, name: str, directions: int, signature: Any, transposed: bool) -> ca.Function:
        theta, unused = ca.MX.sym("theta", self._unknowns), ca.MX(*self._shape)
        given, taken = (theta.shape, self._shape)[:: -1 if transposed else 1]
        seeds = ca.MX.sym("seeds", given[0], given[1] * directions)
        product = ca.MX(taken[0], taken[1] * directions)
        if self._slopes is not None:
            product = (self._slopes(theta).T if transposed else self._slopes(theta)) @ seeds
        return ca.Function(name, [theta, unused, seeds], [product], *signature)

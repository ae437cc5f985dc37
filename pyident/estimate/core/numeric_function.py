"""A computation in NumPy as a CasADi Function that solvers can differentiate."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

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

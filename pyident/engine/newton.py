"""Solving implicit equations inside a step, so that it can still be differentiated and compiled.

CasADi's line-search rootfinder cannot be generated as C, and its plain one does not survive a poor
guess. So a damped search, built from plain functions and hidden from differentiation, finds the
root; one step of the plain rootfinder from there supplies the implicit function's derivatives.
"""

from typing import Any

import casadi as ca
import numpy as np

_TOLERANCE = 1e-7  # the rootfinder's own step then squares it
_NO_SINGULARITY_ERROR = {"eps": 0}
_SEARCHING, _FOUND, _LOST = 0, 1, 2


def root_finder(residual: ca.Function, scale: np.ndarray, doublings: int = 7) -> ca.Function:
    """(guess, given) -> w with residual(w, given) = 0; NaN if 2**doublings trials miss it."""
    guess, given = (
        ca.MX.sym("guess", residual.numel_in(0)),
        ca.MX.sym("given", residual.numel_in(1)),
    )
    # Zero is a singular point of q·|q| and its like, and the usual start value too.
    nudged = guess + ca.if_else(guess == 0, 1e-6 * ca.DM(scale), 0)
    found, _, status = _repeated(_damped_step(residual, scale), doublings)(nudged, 1, given)
    hidden = {"is_diff_in": [False, False], "is_diff_out": [False], "never_inline": True}
    outcome = found + ca.if_else(status == _FOUND, 0, np.nan)
    search = ca.Function("search", [guess, given], [outcome], hidden)
    options: dict[str, Any] = {
        "max_iter": 1,
        "abstol": 1e-300,
        "abstolStep": 1e-300,
        "error_on_fail": False,
    }
    options["linear_solver_options"] = _NO_SINGULARITY_ERROR
    polish = ca.rootfinder("polish", "fast_newton", residual, options)
    return ca.Function("root", [guess, given], [polish(search(guess, given), given)])


def _damped_step(residual: ca.Function, scale: np.ndarray) -> ca.Function:
    """One trial, judged by the size of the next correction, which no equation's unit affects.

    This is the natural monotonicity test of Deuflhard, Newton Methods for Nonlinear Problems.
    """
    w, given = residual.mx_in()
    damping = ca.MX.sym("damping")
    error, jacobian = residual.factory("linearised", residual.name_in(), _with_jacobian(residual))(
        w, given
    )

    solver = ca.Linsol("newton", "qr", jacobian.sparsity(), {**_NO_SINGULARITY_ERROR, "cache": 1})

    def correction(error: Any) -> Any:
        return error / jacobian if w.numel() == 1 else solver.solve(jacobian, error)

    def size(change: Any) -> Any:
        return ca.sumsqr(change / (ca.DM(scale) + ca.fabs(w)))

    first = correction(error)
    trial = w - damping * first
    second = correction(residual(trial, given))
    better = size(second) <= (1 - damping / 4) ** 2 * size(first)
    close = ca.logic_and(damping == 1, size(second) < size(first) / 16)
    found = ca.logic_or(
        size(first) < _TOLERANCE**2, ca.logic_and(close, size(second) < _TOLERANCE**2)
    )
    lost = ca.logic_or(ca.logic_not(size(first) < np.inf), damping < 1e-30)
    return ca.Function(
        "trial",
        [w, damping, given],
        [
            ca.if_else(close, trial - second, ca.if_else(better, trial, w)),
            ca.if_else(better, ca.fmin(1, 8 * damping), damping / 8),
            ca.if_else(found, _FOUND, ca.if_else(lost, _LOST, _SEARCHING)),
        ],
    )


def _with_jacobian(residual: ca.Function) -> list[str]:
    return [residual.name_out(0), f"jac:{residual.name_out(0)}:{residual.name_in(0)}"]


def _repeated(trial: ca.Function, doublings: int) -> ca.Function:
    """Trials until one ends the search. Each level runs the one below twice, if need be."""
    w, damping, given = trial.mx_in()
    stop = ca.Function("stop", [w, damping, given], [w, damping, ca.MX(_FOUND)])
    give_up = ca.Function("give_up", [w, damping, given], [w, damping, ca.MX(_LOST)])
    for level in range(doublings):
        w_half, damping_half, status = trial(w, damping, given)
        rest = ca.Function.conditional(f"rest{level}", [trial, stop], give_up)
        trial = ca.Function(
            f"trials{level}", [w, damping, given], rest(status, w_half, damping_half, given)
        )
    return trial

"""The optimisation that MHE and MPC solve in each sample: least squares within bounds."""

from typing import Any, Literal

import casadi as ca
import numpy as np

from pyident.engine.run import evaluate
from pyident.engine.step import column
from pyident.models.kalman import opened

SOLVED, STOPPED, FAILED = 0, 1, 2
# "fixed" is linear too, with slopes that do not depend on the given values either.
Form = Literal["fixed", "linear", "nonlinear"]

_QP = {"error_on_fail": False, "daqp": {"primal_tol": 1e-10}}
_QUIET = ("print_header", "print_iteration", "print_status", "print_time", "show_eval_warnings")
_SQP = {
    **dict.fromkeys(_QUIET, False),
    "qpsol": "daqp",
    "qpsol_options": _QP,
    "max_iter": 30,
    "max_iter_ls": 12,
    "beta": 0.5,
    "merit_memory": 1,
    "tol_du": 1e-6,
    "min_step_size": 1e-5,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "error_on_fail": False,
}
# Where a model has corners, the steps shrink to nothing before the gradient does.
_DONE = ("Solve_Succeeded", "Search_Direction_Becomes_Too_Small")
_FEASIBLE = 1e-6


def form_of(function: ca.Function, states: list[int], inputs: list[int]) -> Form:
    """How a step (x, u, ...) -> (x_next, y, ...) depends on these of its states and inputs."""
    (x, u, *_), (x_next, y, *_) = opened(function)
    if not function.is_a("SXFunction"):
        return "nonlinear"
    moving = column([*(x[at] for at in states), *(u[at] for at in inputs)])
    slopes = ca.jacobian(ca.vertcat(x_next, y), moving)
    if slopes.is_constant():
        return "fixed"
    return "nonlinear" if ca.depends_on(slopes, moving) else "linear"


class LeastSquaresProgram:
    """Minimise ‖residuals‖² over w, with w and the constraints within bounds. All are MX.

    A linear one is a quadratic program. Any other goes to CasADi's SQP method, with Gauss-Newton's
    Hessian, from a guess. w should be scaled to about 1.
    """

    def __init__(self, w: Any, given: Any, residuals: Any, constraints: Any, form: Form) -> None:
        self.form = form
        both = ca.jacobian(ca.vertcat(residuals, constraints), w)
        slopes, rows = ca.vertsplit(both, [0, residuals.numel(), both.size1()])
        if form == "fixed":
            numbers = ca.Function("slopes", [w, given], [slopes, rows])(0, 0)
            slopes, rows = (ca.MX(each) for each in numbers)
            hessian = ca.MX(numbers[0].T @ numbers[0])
        else:
            hessian = slopes.T @ slopes
        hessian, rows, gradient = map(ca.densify, (hessian, rows, slopes.T @ residuals))
        cost, constraints = ca.sumsqr(residuals) / 2, ca.densify(constraints)
        self._values = ca.Function("values", [w, given], [cost, constraints])
        if form != "nonlinear":
            self._model = ca.Function("model", [w, given], [hessian, gradient, rows, constraints])
            shapes = {"h": hessian.sparsity(), "a": rows.sparsity()}
            self._solver = ca.conic("qp", "daqp", shapes, _QP)
            return
        multipliers = [ca.MX.sym("lam_f"), ca.MX.sym("lam_g", constraints.numel())]
        options = {
            "jac_fg": ca.Function("nlp_jac_fg", [w, given], [cost, gradient, constraints, rows]),
            "hess_lag": ca.Function("nlp_hess_l", [w, given, *multipliers], [hessian]),
        }
        problem = {"x": w, "p": given, "f": cost, "g": constraints}
        self._solver = ca.nlpsol("sqp", "sqpmethod", problem, _SQP | options)

    def solve(
        self,
        guess: np.ndarray,
        given: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        limits: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, int]:
        """w within the `box`, with the constraints within `limits`, and how the solver fared.

        It has STOPPED at its limit of iterations if w is feasible, but perhaps not the best.
        """
        if self.form == "nonlinear":
            arguments = {"x0": guess, "p": given, "lbg": limits[0], "ubg": limits[1]}
            w, stats = self._call(lbx=box[0], ubx=box[1], **arguments)
            is_done = stats.get("return_status") in _DONE
        else:
            h, g, a, at_guess = evaluate(self._model, guess, given)
            if not np.isfinite(h.sum() + g.sum() + a.sum() + at_guess.sum()):
                return guess, FAILED
            arguments = {"lba": limits[0] - at_guess, "uba": limits[1] - at_guess}
            w, stats = self._call(
                h=h, g=g, a=a, lbx=box[0] - guess, ubx=box[1] - guess, **arguments
            )
            w, is_done = guess + w, stats.get("success", False)
        cost, found = evaluate(self._values, w, given)
        excess = np.maximum(limits[0] - found, found - limits[1]).max(initial=0)
        if not (np.isfinite(cost[0]) and np.isfinite(w).all() and excess < _FEASIBLE):
            return guess, FAILED
        if is_done:
            return w, SOLVED
        return (w, STOPPED) if cost < self.cost(guess, given) else (guess, FAILED)

    def cost(self, w: np.ndarray, given: np.ndarray) -> float:
        return float(evaluate(self._values, w, given)[0][0])

    def _call(self, **arguments: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """In place, since CasADi's own matrices would cost more than a small solve."""
        solver = self._solver
        w, (buffer, call) = np.full(solver.numel_out("x"), np.nan), solver.buffer()
        kept = {name: np.ascontiguousarray(each, dtype=float) for name, each in arguments.items()}
        for name, values in kept.items():
            if values.size:
                buffer.set_arg(solver.index_in(name), values.data)
        buffer.set_res(solver.index_out("x"), w.data)
        try:
            call()
        except RuntimeError:
            return np.full(len(w), np.nan), {}
        return w, buffer.stats()

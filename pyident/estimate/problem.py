"""The identification problem laid open, for constraints and terms of the user's own."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyident._support.errors import InputError
from pyident._support.findings import warn
from pyident.data.dataset import Dataset
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.casadi_problem import FlatObjective, numeric_function
from pyident.estimate.core.objective import Symbols
from pyident.estimate.core.optimise import converge
from pyident.estimate.diagnostics.parameters import instability
from pyident.estimate.fit import fit
from pyident.estimate.options import Initial, Loss
from pyident.estimate.result import FitResult, model_at
from pyident.models.model import Model, ModelLike
from pyident.models.noise import Noise
from pyident.models.structure import Structure
from pyident.plants.plant import Plant

# Solvers pass a bound by about 1e-8, which is no fault.
_BOUND_SLACK = 1e-6


class Problem:
    """A fit or a calibration as CasADi functions of one vector, theta.

    The options are those of `fit`. With `free`, `structure` is a plant, and they are those of
    `calibrate`: `Problem(data, plant, free={"k": (0, 1)})`.

    theta holds the free parameters, then the initial states that are estimated. The functions
    take MX or numbers. They run pyident's engine, so they cannot be expanded, saved or written as
    C. Their first derivatives are exact and their second count as 0: a solver gets Gauss-Newton's
    Hessian for the data, and the exact one for terms that are written in theta.

    Attributes:
        unconstrained: The result of `fit`, with its warnings.
        names: Of the entries of theta.
        guess: theta at that fit's optimum.
        lower: The lower bounds of theta.
        upper: Its upper bounds.
        scale: For each entry, the move from `guess` that changes the outputs by about their noise.
        noise: Each output's RMS error at `guess`, by which its residuals are divided.
    """

    def __init__(
        self,
        data: Dataset | Sequence[Dataset],
        structure: "str | Structure | Plant | None" = None,
        *,
        noise: str | Noise | None = None,
        initial: Initial | Literal["plant"] | None = None,
        loss: Loss = "squared",
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        start: ModelLike | Mapping[str, float] | None = None,
        free: str | Sequence[str] | Mapping[str, tuple[float | None, float | None]] | None = None,
        **options: Any,
    ) -> None:
        subject: Any = structure
        given: dict[str, Any] = {
            "initial": initial,
            "fixed": fixed,
            "bounds": bounds,
            "start": start,
        }
        given = {name: value for name, value in given.items() if value is not None}
        if "constraints" in options:
            raise InputError("A Problem takes no constraints=. Give them to your solver.")
        if free is None:
            result = fit(data, subject, noise=noise, loss=loss, **given, **options)
        else:
            from pyident.estimate.calibrate import calibrate

            for name in given.keys() - {"initial"}:
                raise InputError(f"A calibration takes no {name}=. Give the bounds in free=.")
            result = calibrate(subject, data, free, noise=noise, loss=loss, **given, **options)
        assert result._origin is not None
        self.unconstrained: FitResult = result
        estimable, estimate = result._origin
        if estimate.segmented is not None or estimate.noise is None:
            raise InputError(
                'A Problem needs whole runs that follow the data, and method="pem". This result '
                "is that of multiple shooting, or of another method."
            )
        if estimate.initial is None:  # its outputs were fitted one by one
            with one_blas_thread():
                estimate = converge(estimable, estimate)
        undetermined = any(np.isinf(each.std) for each in result.parameters.values())
        flat = FlatObjective(estimable, estimate, undetermined)
        if not flat.names:
            raise InputError("Every parameter is fixed, so there is no problem to solve.")
        self._estimable, self._flat = estimable, flat
        self.names, self.guess, self.scale = flat.names, flat.guess.copy(), flat.scale.copy()
        self.lower, self.upper, self.noise = flat.lower, flat.upper, flat.noise.copy()

    @cached_property
    def residuals(self) -> ca.Function:
        """theta -> (y − ŷ)/noise, for each output in each sample of each record in turn.

        A robust loss bends them, and a sample that is missing or masked gives 0.
        """
        flat = self._flat
        return numeric_function(
            "residuals", len(self.names), flat.rows, flat.residuals, flat.jacobian
        )

    @cached_property
    def cost(self) -> ca.Function:
        """theta -> what `fit` minimises: the residuals' sum of squares, and the blocks' priors.

        It is quicker than `sumsqr(residuals(theta))`, and needs no memory for a long record.
        """
        size, triangle = len(self.names), self._flat.triangle
        few = numeric_function(
            "few", size, size + 1, lambda at: triangle(at)[:, 0], lambda at: triangle(at)[:, 1:]
        )
        theta = ca.MX.sym("theta", size)
        return ca.Function("cost", [theta], [ca.sumsqr(few(theta))], ["theta"], ["cost"])

    @cached_property
    def normalisation(self) -> ca.Function:
        """theta -> values that a solver must hold at 0; there may be none.

        They stop the gain from sliding between blocks, as `fit` does, and `ss` from changing basis.
        """
        flat, theta = self._flat, ca.MX.sym("theta", len(self.names))
        rows = flat.basis_gauge()
        parts = [ca.MX(0, 1), *([ca.DM(rows) @ (theta - flat.guess)] if len(rows) else [])]
        if count := len(flat.sizes(flat.guess)):
            sizes = numeric_function("sizes", theta.numel(), count, flat.sizes, flat.size_slopes)
            parts.append(sizes(theta) - 1)
        return ca.Function("normalisation", [theta], [ca.vertcat(*parts)], ["theta"], ["g"])

    @cached_property
    def steady_output(self) -> ca.Function:
        """(theta, u) -> the outputs at rest under a constant input."""
        if not isinstance(self._estimable, BlockEstimable):
            raise InputError("steady_output is for a model of blocks, and not for a plant.")
        network, free = self._estimable.network, self._estimable.free
        if any(node.block.integrates for node in network.nodes):
            raise InputError(f'"{network.structure}" integrates, so it has no steady output.')
        theta, u = ca.SX.sym("theta", len(self.names)), ca.SX.sym("u", len(network.inputs))
        p = ca.SX(self._flat.p)
        for position, i in enumerate(free):
            p[i] = theta[position]
        x, lines = network.step.start(u, p)
        y = network.step.function(x, u, p, lines)[1]
        exact = ca.Function("exact", [theta, u], [y])
        # Where a constraint pulls against the data, its curvature and the residuals' cancel, so
        # leaving out only theirs would slow a solver down.
        theta, u = exact.mx_in()
        y = ca.stop_diff(exact(theta, u), 2)
        return ca.Function("steady_output", [theta, u], [y], ["theta", "u"], ["y"])

    @property
    def options(self) -> dict[str, Any]:
        """For IPOPT, in `Opti.solver` or `nlpsol`: quiet, and trusting the guess.

        It also stops once the cost does, since an optimum on a corner has no zero gradient.
        """
        return {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt.print_level": 0,
            "ipopt.sb": "yes",
            "ipopt.max_iter": 500,
            "ipopt.mu_init": 1e-5,
            "ipopt.bound_push": 1e-8,
            "ipopt.bound_frac": 1e-8,
            "ipopt.bound_relax_factor": 0.0,
            "ipopt.acceptable_tol": 1e10,
            "ipopt.acceptable_obj_change_tol": 1e-9,
            "ipopt.acceptable_constr_viol_tol": 1e-8,
            "ipopt.acceptable_iter": 4,
        }

    def variable(self, opti: ca.Opti) -> ca.MX:
        """Add theta to an `Opti`: scaled, bounded, normalised, and starting at the guess."""
        moves = opti.variable(len(self.names))
        low, high = ((each - self.guess) / self.scale for each in (self.lower, self.upper))
        if bounded := np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            opti.subject_to(opti.bounded(low[bounded], moves[bounded], high[bounded]))
        theta = ca.DM(self.guess) + ca.DM(self.scale) * moves
        if self.normalisation.numel_out(0):
            opti.subject_to(self.normalisation(theta) == 0)
        return theta

    def parameters(self, theta: "ca.MX | ArrayLike") -> Symbols:
        """theta's entries by any unique ending of their names. What is not free is a number."""
        return Symbols(self._estimable, self._flat.p, theta)

    def model(self, theta: ArrayLike) -> Model:
        """The model at a solution. It has no covariance, which would depend on what was added."""
        p = self._flat.p_at(self._checked(theta))
        warn(*instability(self._estimable, p))
        return model_at(self._estimable, p)

    def __repr__(self) -> str:
        sizes = f"{len(self.names)} unknowns, {len(self._estimable.records)} samples"
        return f"<Problem {self.unconstrained.structure}: {sizes}>"

    def _checked(self, theta: Any) -> np.ndarray:
        try:
            values = np.array(theta, dtype=float).ravel()
        except Exception:  # CasADi's symbols raise nothing more exact
            values = np.empty(0)
        if len(values) != len(self.names) or not np.isfinite(values).all():
            raise InputError(
                f"theta must be {len(self.names)} finite numbers, as in solution.value(theta) "
                'from Opti, or solution["x"] from nlpsol.'
            )
        inside = np.clip(values, self.lower, self.upper)
        slack = _BOUND_SLACK * (1 + np.abs(inside) + self.scale)
        for i in np.flatnonzero(np.abs(values - inside) > slack)[:1]:
            raise InputError(
                f"{self.names[i]} is {values[i]:g}, but must lie from {self.lower[i]:g} to "
                f"{self.upper[i]:g}. Give the solver problem.lower and problem.upper."
            )
        return inside

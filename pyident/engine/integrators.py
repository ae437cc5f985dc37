"""One substep of integration: classical Runge-Kutta, or three-stage Radau IIA collocation."""

from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyident.engine.newton import root_finder
from pyident.engine.step import column

# Stages are kept this far inside a substep, so that `time < 10` switches between substeps.
INSIDE = 1e-8
_SHORTER = 8
_NEWTON_ROUNDS = 6
_MANY_EVALUATIONS = 16


class Dynamics(Protocol):
    """dx/dt = rates(t, x, z, d, held), where the residuals of algebraic loops fix z.

    d are delayed signals, and `held` is what stays fixed during a sample. All are SX columns.
    """

    t: Any
    x: Any
    z: Any
    d: Any
    held: Any
    rates: Any
    arguments: list[Any]
    dynamic_loops: list[Any]

    @property
    def is_large(self) -> bool: ...

    def function(self, name: str, *results: Any) -> ca.Function: ...

    def scales(self, symbols: Any) -> np.ndarray: ...


@dataclass(frozen=True, order=True)
class Scheme:
    """How a sample is integrated. The greater of two schemes is the more careful one."""

    implicit: bool
    substeps: int

    def __str__(self) -> str:
        method = "Radau collocation" if self.implicit else "Runge-Kutta"
        return f"{method}, {self.substeps} substep{'s' * (self.substeps > 1)} a sample"

    @property
    def evaluations(self) -> int:
        """About how often a sample evaluates the equations."""
        return self.substeps * (3 * _NEWTON_ROUNDS if self.implicit else 4)

    def loses_to_binary(self, problem: Dynamics) -> bool:
        """On a large stiff model, fixed steps cost many times what an FMU's adaptive ones do."""
        return problem.is_large and self.evaluations >= _MANY_EVALUATIONS

    @property
    def for_jumps(self) -> "Scheme":
        """Fine enough that a jump which moves a little lands in another substep."""
        return max(self, Scheme(self.implicit, 16 if self.implicit else 64))

    @property
    def stages(self) -> list[float]:
        """The times at which a substep reads the delayed signals, as fractions of it."""
        return list(ca.collocation_points(3, "radau")) if self.implicit else [0.0, 0.5, 1.0]


def substep(problem: Dynamics, scheme: Scheme) -> ca.Function:
    """(t, x, z, d at each stage as columns, held, h) -> x and z after a time h."""
    if not scheme.implicit:
        return _runge_kutta(problem)
    return _with_second_try(_radau(problem, scheme.stages), scheme.stages)


def _with_second_try(advance: ca.Function, stages: list[float]) -> ca.Function:
    """Where Newton's method fails from so far away, cover the substep in shorter ones."""
    t, x, z, d, held, h = arguments = advance.mx_in()
    x_first, z_first = ca.MX.sym("x", x.numel()), ca.MX.sym("z", z.numel())
    x_after, z_after = x, z
    for part in range(_SHORTER):
        times = (part + np.array(stages)) / _SHORTER
        weights = np.linalg.solve(np.vander(stages).T, np.vander(times).T)
        when, d_part = t + part * h / _SHORTER, ca.mtimes(d, ca.DM(weights))
        x_after, z_after = advance(when, x_after, z_after, d_part, held, h / _SHORTER)
    inputs = [x_first, z_first, *arguments]
    keep = ca.Function("keep", inputs, [x_first, z_first])
    again = ca.Function("again", inputs, [x_after, z_after])
    first = advance(*arguments)
    worked = ca.norm_1(first[0]) < np.finfo(float).max
    either = ca.Function.if_else("either", keep, again)
    return ca.Function("substep", arguments, either(worked, *first, *arguments))


def _stage_time(t: Any, h: Any, fraction: float) -> Any:
    return t + h * min(max(fraction, INSIDE), 1 - INSIDE)


def _runge_kutta(problem: Dynamics) -> ca.Function:
    t, x, z, _, held = problem.arguments
    h, d = ca.SX.sym("h"), ca.SX.sym("d", problem.d.numel(), 3)
    rates = problem.function("rates", problem.rates)

    def slope(stage: int, state: Any) -> Any:
        return rates(_stage_time(t, h, stage / 2), state, z, d[:, stage], held)

    first = slope(0, x)
    second = slope(1, x + h / 2 * first)
    third = slope(1, x + h / 2 * second)
    fourth = slope(2, x + h * third)
    after = x + h / 6 * (first + 2 * (second + third) + fourth)
    return ca.Function("runge_kutta", [t, x, z, d, held, h], [after, z], {"cse": True})


def _radau(problem: Dynamics, stages: list[float]) -> ca.Function:
    loops = problem.dynamic_loops
    names = {each.name() for loop in loops for each in loop.unknowns}
    moving = [at for at, each in enumerate(problem.z.elements()) if each.name() in names]
    balance = column([each for loop in loops for each in loop.residuals])
    point = ca.vertcat(problem.x, problem.z[moving, 0])
    arguments = [problem.t, point, problem.d, problem.held]
    # Differentiating a call through its sparse Jacobian is far cheaper than by sweeps.
    options = {"cse": True, "jac_penalty": 0}
    equations = ca.Function("stage", arguments, [problem.rates, balance], options)

    nx, nd, size = problem.x.numel(), problem.d.numel(), point.numel()
    t, h, x, z = (ca.MX.sym("v", n) for n in (1, 1, nx, problem.z.numel()))
    d, held = ca.MX.sym("d", nd, len(stages)), ca.MX.sym("held", problem.held.numel())
    residual = _collocation(equations, nx, stages)
    scale = np.tile(problem.scales(point), len(stages))
    guess = ca.repmat(ca.vertcat(x, z[moving, 0]), len(stages))
    last = root_finder(residual, scale, 6)(guess, ca.vertcat(t, h, x, ca.vec(d), held))[-size:]
    z_after = ca.MX(z)
    z_after[moving, 0] = last[nx:size, 0]
    return ca.Function("radau", [t, x, z, d, held, h], [last[:nx, 0], z_after])


def _collocation(equations: ca.Function, nx: int, stages: list[float]) -> ca.Function:
    """The residuals of all stages. A large model is called, where a small one is copied in."""
    kind = ca.SX if equations.n_instructions() < 1000 else ca.MX
    t, h, x = kind.sym("t"), kind.sym("h"), kind.sym("x", nx)
    points = kind.sym("points", equations.numel_in(1), len(stages))
    d = kind.sym("d", equations.numel_in(2), len(stages))
    held = kind.sym("held", equations.numel_in(3))
    slopes = ca.collocation_coeff(stages)[0]
    changes = ca.mtimes(ca.horzcat(x, points[:nx, :]), slopes)
    residuals = []
    for at, fraction in enumerate(stages):
        rates, balance = equations(_stage_time(t, h, fraction), points[:, at], d[:, at], held)
        residuals += [changes[:, at] - h * rates, balance]
    given = ca.vertcat(t, h, x, ca.vec(d), held)
    return ca.Function("collocation", [ca.vec(points), given], [ca.vertcat(*residuals)])

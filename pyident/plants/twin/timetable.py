"""Switches that depend on the time alone, such as `time > 10`. A sample is cut where they act."""

from typing import Any

import casadi as ca

from pyident.engine.step import column
from pyident.plants.twin.problem import TwinDynamics

_MOST_CUTS = 3
_NEVER = 1e300
_MOMENT = 1e-9  # of a sample


def timed_spans(problem: TwinDynamics, t: Any, held: Any, dt: float) -> list[tuple[Any, Any]]:
    """The start and length of each piece of the sample that begins at time t."""
    waits = _waits(problem) if problem.uses_time else []
    if not waits:
        return [(0.0, dt)]
    ahead = [ca.if_else(wait > 0, wait, _NEVER) for wait in waits]
    next_switch = ca.Function("wait", [problem.t, problem.held], [ca.mmin(column(ahead))])
    moment, edges = _MOMENT * dt, [0.0]
    for _ in range(min(len(waits), _MOST_CUTS)):
        cut = edges[-1] + moment + next_switch(t + edges[-1] + moment, held)
        edges.append(ca.if_else(cut < dt + moment, cut, dt))
    # A switch at the sample's very end leaves an empty piece. That piece still carries the
    # derivative by the switch's time, so it must lie on the far side.
    spans = [(begin, end - begin) for begin, end in zip(edges, [*edges[1:], dt], strict=True)]
    return [(begin + moment * (length < moment), length) for begin, length in spans]


def _waits(problem: TwinDynamics) -> list[Any]:
    """For each switch, the time until it acts, if its argument keeps its present slope."""
    balance = [each for loop in problem.dynamic_loops for each in loop.residuals]
    operations = problem.function("operations", [problem.rates, *balance]).instructions_sx()
    moving, waits = ca.vertcat(problem.x, problem.z, problem.d), []
    for node in operations.elements():
        if node.op() not in (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR):
            continue
        is_floor = node.op() == ca.OP_FLOOR
        gap = node.dep(0) - (node + 1 if is_floor else node.dep(1))
        slope = ca.densify(ca.jacobian(gap, problem.t))
        if not (slope.is_zero() or (moving.numel() and ca.depends_on(gap, moving))):
            waits.append(ca.if_else(slope == 0, _NEVER, -gap / slope))
    return waits

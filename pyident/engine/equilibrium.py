"""Where a nonlinear system comes to rest, as an expression that stays small and can be exported."""

from typing import Any

import casadi as ca

_DOUBLINGS = 7
_FIRST_LENGTH, _LONGEST, _GROWTH = 0.1, 1e12, 1.5
_LONGEST_MOVE = 0.3


def equilibrium(rate: Any, x: Any) -> Any:
    """The x at which an SX `rate` vanishes, reached from 0. Both should have a size of about 1.

    Implicit steps of growing length follow the transient at first, and end as Newton's
    (pseudo-transient continuation). The search is called, not written out, and is hidden from
    differentiation: one more Newton step supplies the derivatives.
    """
    given = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(rate) if not ca.depends_on(x, s)))
    length, size = ca.SX.sym("length"), x.numel()
    slope = ca.jacobian(rate, x)

    def move(length: Any) -> Any:
        return _solved(ca.SX.eye(size) / length - slope, rate)

    full = move(length)
    reach = _LONGEST_MOVE * (1 + ca.norm_2(x) / size)
    share = ca.fmin(1, reach / (ca.norm_2(full) + 1e-300))
    longer = ca.if_else(share < 1, length / 2, ca.fmin(_GROWTH * length, _LONGEST))
    called = {"never_inline": True}
    steps = ca.Function("settle", [x, length, given], [x + share * full, longer], called)
    for level in range(_DOUBLINGS):
        twice = steps(*steps(x, length, given), given)
        steps = ca.Function(f"settle{level}", [x, length, given], list(twice), called)
    hidden = {**called, "is_diff_in": [False], "is_diff_out": [False]}
    search = ca.Function("search", [given], [steps(0 * x, _FIRST_LENGTH, given)[0]], hidden)
    # Where the search has found no rest, a full step would lead anywhere.
    last = ca.if_else(ca.norm_2(newton := move(_LONGEST)) < 1e-3, newton, 0)
    return ca.substitute(x + last, x, search(given))


def _solved(matrix: Any, right: Any) -> Any:
    """By Givens rotations, which unlike CasADi's own solver need no pivot to be sound."""
    size = matrix.size1()
    rows = ca.vertsplit(ca.densify(ca.horzcat(matrix, right)))
    for j in range(size):
        for i in range(j + 1, size):
            a, b = rows[j][j] + 1e-150, rows[i][j]
            cos, sin = a / (radius := ca.sqrt(a * a + b * b)), b / radius
            rows[j], rows[i] = cos * rows[j] + sin * rows[i], cos * rows[i] - sin * rows[j]
    found: dict[int, Any] = {}
    for j in reversed(range(size)):
        found[j] = (rows[j][size] - sum(rows[j][i] * found[i] for i in found)) / rows[j][j]
    return ca.vertcat(*(found[j] for j in range(size)))

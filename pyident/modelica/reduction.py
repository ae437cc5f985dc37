"""Removing states that are tied to others, as by a rigid shaft, a gear or parallel capacitors.

This is Mattsson and Söderlind's method of dummy derivatives, for linear ties only. With those,
one choice of states holds for the whole run.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca

from pyident._support.names import listed
from pyident.engine.step import column
from pyident.modelica.equations import Equations
from pyident.modelica.refusal import NoTwin
from pyident.modelica.sorting import Matching, is_affine, solve


def reduced(equations: Equations, merit: Callable[[str], Any]) -> tuple[list[str], Matching]:
    """The independent states, and the matching for them. Of tied states, the least `merit` goes.

    A state that goes is solved for like any variable, and so is its derivative.
    """
    states, residuals = list(equations.states), list(equations.residuals)
    unknowns = [equations.rates.get(name, each) for name, each in equations.variables.items()]
    if len(unknowns) != len(residuals):
        raise NoTwin(f"the flat model has {len(residuals)} equations for {len(unknowns)} unknowns")
    while True:
        matching = Matching(unknowns)
        surplus = next((each for each in residuals if not matching.offer(each)), None)
        if surplus is None:
            return states, matching
        factors = _tie(equations, states, matching, surplus)
        residuals.append(sum(factor * equations.rates[name] for name, factor in factors.items()))
        follower = min(reversed(factors), key=merit)
        states.remove(follower)
        unknowns.append(equations.variables[follower])


def _tie(
    equations: Equations, states: list[str], matching: Matching, surplus: Any
) -> dict[str, Any]:
    """Each state's factor in an equation that has no unknown left to fix."""
    solution = solve(matching.behind(surplus), lambda name: 0)
    tie = solution.expand(surplus)
    used = {symbol.name() for symbol in ca.symvar(tie)}
    tied = {name: equations.variables[name] for name in states if name in used}
    moving = used - tied.keys() - equations.parameters.keys() - equations.computed.keys()
    if moving or not tied or not is_affine(tie, column(list(tied.values()))):
        names = [*tied, *sorted(moving)] or [symbol.name() for symbol in ca.symvar(surplus)]
        raise NoTwin(
            f"the model has a higher index, which a twin cannot follow: {listed(names)} are tied "
            "together, and not by a linear equation in states alone"
        )
    return {name: ca.densify(ca.jacobian(tie, symbol)) for name, symbol in tied.items()}

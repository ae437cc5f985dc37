"""Sorting equations, and solving explicitly what can be."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from pyident.engine.step import column

_LARGEST_SYMBOLIC_SOLVE = 8


@dataclass(frozen=True)
class AlgebraicLoop:
    """Unknowns that must be found together by iteration, and the residuals that fix them."""

    unknowns: list[Any]
    residuals: list[Any]


@dataclass
class SolvedEquations:
    """Each unknown, by name, in terms of what is known and of the loops' unknowns.

    A loop depends only on those before it.
    """

    values: dict[str, Any] = field(default_factory=dict)
    loops: list[AlgebraicLoop] = field(default_factory=list)

    def expand(self, expression: Any) -> Any:
        expression = ca.SX(expression)
        symbols = [each for each in ca.symvar(expression) if each.name() in self.values]
        if not symbols:
            return expression
        solved = [self.values[each.name()] for each in symbols]
        return ca.substitute(expression, column(symbols), column(solved))

    def needed_by(self, expression: Any) -> list[AlgebraicLoop]:
        """The loops that must be solved before an expanded expression has a value."""
        names, needed = _names(expression), []
        for loop in reversed(self.loops):
            if any(unknown.name() in names for unknown in loop.unknowns):
                needed.append(loop)
                names |= _names(column(loop.residuals))
        return needed[::-1]


class Matching:
    """Pairs each equation with an unknown in it, as equations are offered one by one."""

    def __init__(self, unknowns: Sequence[Any]) -> None:
        self.unknowns = {each.name(): each for each in unknowns}
        self.residuals: list[Any] = []
        self.incidence: list[list[str]] = []
        self.equation_of: dict[str, int] = {}

    def offer(self, residual: Any) -> bool:
        """Take the equation, unless the earlier ones already fix every unknown in it."""
        self.residuals.append(residual)
        self.incidence.append(sorted(_names(residual) & self.unknowns.keys()))
        if self._augment(len(self.residuals) - 1):
            return True
        del self.residuals[-1], self.incidence[-1]
        return False

    @property
    def unmatched(self) -> list[str]:
        return [name for name in self.unknowns if name not in self.equation_of]

    def behind(self, refused: Any) -> "Matching":
        """The part that already fixes every unknown in an equation which was not taken."""
        names = sorted(_names(refused) & self.unknowns.keys())
        for name in names:  # grows as it is read
            names += [each for each in self.incidence[self.equation_of[name]] if each not in names]
        part = Matching([self.unknowns[name] for name in names])
        for name in names:
            part.offer(self.residuals[self.equation_of[name]])
        return part

    def _augment(self, newest: int) -> bool:
        """Search breadth first for a free unknown, and shift the pairs along the way to it."""
        reached_from: dict[str, int] = {}
        held: dict[int, str | None] = {newest: None}
        queue = [newest]
        for equation in queue:
            for name in self.incidence[equation]:
                if name in reached_from:
                    continue
                reached_from[name] = equation
                if name in self.equation_of:
                    held[self.equation_of[name]] = name
                    queue.append(self.equation_of[name])
                    continue
                shifted: str | None = name
                while shifted is not None:
                    self.equation_of[shifted] = reached_from[shifted]
                    shifted = held[reached_from[shifted]]
                return True
        return False

    def blocks(self) -> Iterator[tuple[list[Any], list[Any]]]:
        """The smallest sets of unknowns and residuals that can be solved in turn."""
        names = list(self.unknowns)
        if not names:
            return
        position = {name: at for at, name in enumerate(names)}
        entries = [(row, position[n]) for row, used in enumerate(self.incidence) for n in used]
        rows, columns = zip(*entries, strict=True)
        pattern = ca.Sparsity.triplet(len(names), len(names), list(rows), list(columns))
        count, row_order, column_order, edges, *_ = pattern.btf()
        for block in range(count):
            within = slice(edges[block], edges[block + 1])
            yield (
                [self.unknowns[names[at]] for at in column_order[within]],
                [self.residuals[at] for at in row_order[within]],
            )


def solve(matching: Matching, preference: Callable[[str], Any]) -> SolvedEquations:
    """Solve a complete matching. In a loop, unknowns of high `preference` are iterated on."""
    solution = SolvedEquations()
    for unknowns, residuals in matching.blocks():
        torn, residuals, inner = _tear(unknowns, residuals, preference)
        explicit = _linear_solution(torn, column(residuals))
        if explicit is None:
            solution.loops.append(
                AlgebraicLoop(torn, [solution.expand(each) for each in residuals])
            )
        else:
            found = solution.expand(explicit)
            solution.values.update({each.name(): found[at] for at, each in enumerate(torn)})
        for name, value in inner.values.items():
            solution.values[name] = solution.expand(value)
    return solution


def _tear(
    unknowns: list[Any], residuals: list[Any], preference: Callable[[str], Any]
) -> tuple[list[Any], list[Any], SolvedEquations]:
    """Shrink a block to a few unknowns, from which the others follow with no risky division."""
    inner = SolvedEquations()
    if len(unknowns) == 1:
        return unknowns, residuals, inner
    remaining = {each.name(): each for each in unknowns}
    uses = [sorted(_names(residual) & remaining.keys()) for residual in residuals]
    plain = [
        {n for n in used if _is_plain(r, remaining[n])}
        for r, used in zip(residuals, uses, strict=True)
    ]

    def rank(name: str) -> tuple[Any, ...]:
        rows = [row for row, used in enumerate(uses) if name in used]
        return preference(name), any(name not in plain[row] for row in rows), len(rows)

    ranks = {name: rank(name) for name in remaining}
    torn, unused = [], list(range(len(residuals)))
    while remaining:
        for row in unused:
            open_names = [name for name in uses[row] if name in remaining]
            if len(open_names) == 1 and open_names[0] in plain[row]:
                value = _linear_solution([remaining.pop(open_names[0])], residuals[row])
                inner.values[open_names[0]] = inner.expand(value)
                unused.remove(row)
                break
        else:
            torn.append(remaining.pop(max(remaining, key=ranks.__getitem__)))
    return torn, [inner.expand(residuals[row]) for row in unused], inner


def _is_plain(residual: Any, unknown: Any) -> bool:
    """Whether the unknown enters with a fixed factor."""
    factor = ca.densify(ca.jacobian(residual, unknown))
    return factor.is_constant() and not factor.is_zero() and is_affine(residual, unknown)


def _linear_solution(unknowns: list[Any], residuals: Any) -> Any:
    vector = column(unknowns)
    if len(unknowns) > _LARGEST_SYMBOLIC_SOLVE or not is_affine(residuals, vector):
        return None
    matrix = ca.jacobian(residuals, vector)
    rest = -ca.substitute(residuals, vector, ca.SX.zeros(len(unknowns)))
    return rest / matrix if len(unknowns) == 1 else ca.solve(matrix, rest)


def is_affine(residuals: Any, unknowns: Any) -> bool:
    """Read from the operations, since a comparison or `sign` hides from the derivative."""
    function = ca.Function("residuals", [unknowns], [residuals], {"allow_free": True})
    varies: dict[int, bool] = {}
    for at in range(function.n_instructions()):
        operation = function.instruction_id(at)
        if operation == ca.OP_OUTPUT:
            continue
        if operation in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER):
            varies[function.instruction_output(at)[0]] = operation == ca.OP_INPUT
            continue
        operands = [varies[slot] for slot in function.instruction_input(at)]
        if any(operands) and not (
            operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
            or (operation == ca.OP_MUL and not all(operands))
            or (operation == ca.OP_DIV and not operands[1])
            or (operation == ca.OP_IF_ELSE_ZERO and not operands[0])
        ):
            return False
        varies[function.instruction_output(at)[0]] = any(operands)
    return True


def _names(expression: Any) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(expression)}

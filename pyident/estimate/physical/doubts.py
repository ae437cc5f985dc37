"""What the data does not tell: standard deviations, and parameters that can trade with others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyident._support.names import listed
from pyident.analysis.uncertainty import uncertainty
from pyident.engine.problem import column_norms
from pyident.estimate.physical.candidate import Candidate
from pyident.estimate.physical.objective import Objective
from pyident.estimate.physical.routes import RunRoute

# Strengths of a direction, with each column of the Jacobian scaled to length 1. Differences are
# too coarse to tell a weak direction from one with no effect at all.
_NULL_BY_TWIN, _NULL_BY_RUNS, _WEAK = 1e-6, 3e-4, 0.05
_INVOLVED, _MOST_OF_IT = 0.01, 0.7
# Standard deviations, as shares of a parameter's size: within a group, and on its own.
_LOOSE, VAGUE = 0.1, 0.3


@dataclass(frozen=True)
class Combination:
    """A joint move of parameters that leaves the fit as it is, or within the noise.

    `moves` has each one's change, in its own unit, and `values` their estimates.
    """

    moves: dict[str, float]
    values: dict[str, float]
    is_exact: bool

    def __str__(self) -> str:
        shares = {
            n: move / self.values[n] if self.values[n] else np.nan for n, move in self.moves.items()
        }
        effect = "does not change the fit" if self.is_exact else "hardly changes the fit"
        text = f"The data cannot tell {listed(self.moves)} apart: "
        if len(shares) == 2:
            (first, a), (second, b) = shares.items()
            if abs(abs(b / a) - 1) < 0.05:
                return f"{text}it determines only {first}{'/' if a * b > 0 else '·'}{second}."
        moves = [
            f"{name} by {float(f'{100 * share:.2g}'):+g}%"
            if abs(share) < 10
            else f"{name} by {self.moves[name]:+.3g}"
            for name, share in shares.items()
        ]
        return f"{text}moving {listed(moves)} {effect}."


@dataclass(frozen=True, eq=False)
class Doubts:
    """In the parameters' own units. `std` is infinite for what the data does not determine."""

    covariance: np.ndarray
    std: np.ndarray
    combinations: list[Combination]


def doubts_at(objective: Objective, best: Candidate, sizes: np.ndarray) -> Doubts:
    """`sizes` are those against which each entry of θ counts as vague, in its own unit."""
    unknowns = objective.unknowns
    factor = (
        best.solution.factor if best.segmented else objective.linearise(best.theta, best.weights)
    )
    jacobian = factor.jacobian / unknowns.stretch(best.theta)
    norms = column_norms(jacobian)
    padded = np.vstack([jacobian / norms, np.zeros((len(norms), len(norms)))])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    is_null = strengths < (
        _NULL_BY_RUNS if isinstance(objective.route, RunRoute) else _NULL_BY_TWIN
    )
    if best.segmented:
        basis = directions[~is_null].T / strengths[~is_null] / norms[:, None]
        covariance = basis @ basis.T * factor.cost / max(factor.count - len(norms), 1)
    else:
        covariance = _covariance(objective, best, jacobian, directions[is_null] * norms)
    undetermined = np.linalg.norm(directions[is_null], axis=0) > _INVOLVED
    std = np.where(undetermined, np.inf, np.sqrt(np.maximum(covariance.diagonal(), 0)))

    exact = _sparse_basis(directions[is_null])
    groups = [(row, np.abs(row) > _INVOLVED, True) for row in exact]
    scaled = covariance * norms * norms[:, None]
    for row in directions[~is_null & (strengths < _WEAK)][::-1]:
        # What this direction alone adds to each standard deviation.
        own = np.abs(row) / norms * np.sqrt(max(row @ scaled @ row, 0))
        if (own > _LOOSE * sizes).any():
            is_moved = own / sizes > _INVOLVED * np.max(own / sizes)
            groups.append((row, is_moved & (own > _MOST_OF_IT * std), False))
    values = dict(zip(unknowns.labels, unknowns.natural(best.theta).tolist(), strict=True))
    combinations = [
        Combination(_moves(row / norms * involved, sizes, unknowns.labels), values, is_exact)
        for row, involved, is_exact in groups
        if involved.sum() > 1
    ]
    return Doubts(covariance, std, combinations)


def _moves(direction: np.ndarray, sizes: np.ndarray, labels: list[str]) -> dict[str, float]:
    """Scaled so that the parameter that moves most does so by +10%."""
    shares = direction / sizes
    moves = direction * 0.1 / shares[np.abs(shares).argmax()]
    return {name: float(move) for name, move in zip(labels, moves, strict=True) if move}


def _covariance(
    objective: Objective, best: Candidate, jacobian: np.ndarray, null: np.ndarray
) -> np.ndarray:
    unknowns, records = objective.unknowns, objective.route.records
    values = unknowns.values(best.theta)

    def rows(record: int) -> Iterator[np.ndarray]:
        for chunk in objective.route.rows(values, best.weights, record):
            wide = np.zeros((len(chunk), len(best.theta)))
            wide[:, unknowns.places[record]] = chunk[:, :-1]
            yield wide

    errors = np.split(best.errors * best.weights, np.cumsum([len(each) for each in records])[:-1])
    return uncertainty(jacobian, errors, rows, gauge=null).covariance


def _sparse_basis(directions: np.ndarray) -> np.ndarray:
    """The same space, in rows that each touch few parameters: elimination with full pivoting."""
    rows = directions.copy()
    for at in range(len(rows)):
        row, column = np.unravel_index(np.abs(rows[at:]).argmax(), rows[at:].shape)
        rows[[at, at + row]] = rows[[at + row, at]]
        pivot = rows[at] / rows[at, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[at] = pivot
    return rows

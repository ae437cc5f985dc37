"""Whether the data can tell the regression's unknowns apart, and what hides them if not."""

from dataclasses import dataclass

import numpy as np

from pyident.engine.problem import column_norms
from pyident.estimate.methods.shared_denominator.regression import Regression

_TOLERANCE = 1e-10
_ROUNDED = 1e-4  # what is left of an exact relation once a log has rounded its signals

_EXPLANATIONS = {
    "feedback": (
        "The controller makes the input a function of the logged outputs, so its law and the "
        "plant's cannot be told apart. Log at least twice as fast as the controller runs, or move "
        "the set point during the test."
    ),
    "input": (
        "The inputs are too poor for this structure: they have too few levels or frequencies, or "
        "move together. Use a richer excitation, a lower degree or a smaller nb."
    ),
    "orders": (
        "The data are free of noise and fit a smaller model exactly. Lower nb and nf, or use "
        'method="pem".'
    ),
}


@dataclass(frozen=True)
class RankTest:
    """The rank of the regressors, against the unknowns: every f, and every product of a filter's
    and a static block's coefficient.

    `cause` is "feedback", "input", "orders", or empty where nothing is hidden. It is also
    "feedback" where only rounding in the data keeps the rank full.
    """

    rank: int
    unknowns: int
    cause: str

    @property
    def identifiable(self) -> bool:
        return not self.cause

    def __str__(self) -> str:
        counts = f"The regressors have rank {self.rank} for {self.unknowns} unknowns"
        if self.identifiable:
            return f"{counts}, so the data determine them all."
        if self.rank == self.unknowns:
            return f"{counts}, but only through rounding. {_EXPLANATIONS[self.cause]}"
        return f"{counts}, so the fit is rank-deficient. {_EXPLANATIONS[self.cause]}"


def regressor_rank(regression: Regression) -> RankTest:
    layout = regression.layout
    factor = _centred_factor(regression)
    by_input = [layout.products(j) for j in range(len(layout.widths))]
    products = np.concatenate([positions.ravel() for positions in by_input])
    newest = np.concatenate([positions[:, 0].ravel() for positions in by_input])
    unknowns = np.concatenate([np.arange(layout.nf), products])
    older = np.setdiff1d(unknowns, newest)

    def hidden(columns: np.ndarray, tolerance: float = _TOLERANCE) -> int:
        strengths = np.linalg.svd(factor[:, columns], compute_uv=False)
        return len(columns) - int(np.sum(strengths > tolerance * strengths.max(initial=0)))

    # Only a controller can tie the newest input to the outputs; a plant answers later.
    def fed_back(tolerance: float) -> bool:
        alone = max(hidden(older, tolerance), hidden(products, tolerance))
        return hidden(unknowns, tolerance) > alone

    missing = hidden(unknowns)
    if not missing:
        cause = "feedback" if not hidden(products, _ROUNDED) and fed_back(_ROUNDED) else ""
    elif hidden(products):
        cause = "input"
    else:
        cause = "feedback" if fed_back(_TOLERANCE) else "orders"
    return RankTest(len(unknowns) - missing, len(unknowns), cause)


def _centred_factor(regression: Regression) -> np.ndarray:
    """All outputs' regressors, reduced, with the biases projected out and columns of length 1."""
    stack = []
    for output, equation in enumerate(regression.equations):
        triangle = equation.known_factors[1]
        ones = triangle[:, -1] / np.linalg.norm(triangle[:, -1])
        rows = np.zeros((len(triangle), regression.layout.size))
        columns = regression.layout.columns(output)[: triangle.shape[1]]
        rows[:, columns] = triangle
        stack.append(rows - np.outer(ones, ones @ rows))
    factor = np.vstack(stack)
    # Rounding must not pass for a signal when a column was constant.
    factor[:, np.linalg.norm(factor, axis=0) < _TOLERANCE * np.sqrt(len(regression.y))] = 0.0
    return factor / column_norms(factor)

"""Flexible linear regressions, on Laguerre filters, that need no structure."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from pyident.models.blocks.linear import Laguerre
from pyident.models.blocks.simulation import slopes
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.guesses.regression import regress

_LINK_DEGREE = 4
_LINK_STEPS = 8


def bank(u: np.ndarray, pole: float, terms: int) -> np.ndarray:
    """The input itself, and its Laguerre filters, centred."""
    values = {"pole": pole, "operating_point": float(u.mean())}
    filters = slopes(Laguerre(terms), values, [f"h{i + 1}" for i in range(terms)], u)
    columns = np.column_stack([u, filters])
    return columns - columns.mean(axis=0)


def poles_for(y: np.ndarray) -> list[float]:
    memory = correlation_time(y)
    return [float(np.exp(-1 / max(memory * share, 0.3))) for share in (0.25, 0.7, 2.0)]


def shares(inputs: Sequence[np.ndarray], y: np.ndarray, curved: bool) -> list[np.ndarray]:
    """How much of y each input explains, when all are regressed at once."""
    powers = (1, 2, 3) if curved and len(y) > 200 * len(inputs) else (1,)
    terms = int(np.clip(len(y) // (12 * len(inputs) * len(powers)), 2, 10))
    best: tuple[float, list[np.ndarray]] = (np.inf, [])
    for pole in poles_for(y):
        banks = [np.hstack([bank(standard(u) ** n, pole, terms) for n in powers]) for u in inputs]
        weights, left = _ridge(np.hstack(banks), y - y.mean())
        parts = [each @ w for each, w in zip(banks, np.split(weights, len(banks)), strict=True)]
        best = min(best, (float(left @ left), parts), key=lambda each: each[0])
    return best[1] or [y / len(inputs)] * len(inputs)


def hidden_signals(u: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Filtered inputs of which y is nearly a static function, the likeliest first.

    Linear regression finds none behind an even nonlinearity. The direction in which y curves
    most, from a regression on all products of two filters, does.
    """
    terms = int(np.clip(np.sqrt(len(y)) // 2.5, 2, 10))
    pairs = np.array(list(combinations_with_replacement(range(terms + 1), 2))).T
    y, found = y - y.mean(), []
    for pole in poles_for(y):
        x = _whitened(bank(u, pole, terms))
        products = x[:, pairs[0]] * x[:, pairs[1]]
        weights, _ = _ridge(np.hstack([x, products - products.mean(axis=0)]), y)
        curvature = np.zeros((terms + 1, terms + 1))
        curvature[tuple(pairs)] = weights[terms + 1 :]
        strengths, directions = np.linalg.eigh(curvature + curvature.T)
        for direction in (directions[:, np.argmax(np.abs(strengths))], weights[: terms + 1]):
            found.append(_through_link(x, y, direction))
    distinct: list[np.ndarray] = []
    for _, z in sorted(found, key=lambda each: each[0]):
        if all(abs(z @ other) < 0.95 * len(z) for other in distinct):
            distinct.append(z)
    return distinct


def standard(signal: np.ndarray) -> np.ndarray:
    return (signal - signal.mean()) / (signal.std() or 1.0)


def _through_link(x: np.ndarray, y: np.ndarray, direction: np.ndarray) -> tuple[float, np.ndarray]:
    """Gauss-Newton on the direction, with a polynomial from x·direction to y."""
    best = np.inf, standard(x @ direction)
    for _ in range(_LINK_STEPS):
        direction = direction / ((x @ direction).std() or 1.0)
        z = x @ direction
        powers = np.vander(z, _LINK_DEGREE + 1, increasing=True)
        link, left = regress(powers, y)
        if left @ left > 0.99 * best[0]:
            break
        best = float(left @ left), z
        slope = powers[:, :-1] @ (link[1:] * np.arange(1, _LINK_DEGREE + 1))
        direction = (
            direction + _ridge(np.hstack([x * slope[:, None], powers]), left)[0][: x.shape[1]]
        )
    return best


def _whitened(x: np.ndarray) -> np.ndarray:
    """Uncorrelated columns. Those that the input hardly excites stay small."""
    strengths, directions = np.linalg.eigh(x.T @ x / len(x))
    return x @ (directions / np.sqrt(np.abs(strengths) + 1e-3 * strengths[-1] + 1e-300))


def _ridge(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gram = columns.T @ columns
    gram += (1e-6 * gram.trace() / len(gram) + 1e-300) * np.eye(len(gram))
    weights = np.linalg.solve(gram, y @ columns)
    return weights, y - columns @ weights

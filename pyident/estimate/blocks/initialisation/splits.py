"""Sharing the best linear approximation's poles and zeros between two filters."""

from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.filters import filtered
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.models.blocks.linear import Transfer
from pyident.models.guesses.regression import regress
from pyident.models.parameters import series
from pyident.models.structure import Chain

# A pair this close to the real axis, against its distance from the unit circle, may be two reals.
_NEARLY_REAL = 1.5
_MOST_RANKED = 200


def front_signals(
    u: np.ndarray, y: np.ndarray, whole: Transfer, poles: int, zeros: int
) -> list[np.ndarray]:
    """The input through each front filter of at most so many poles and zeros, the best first.

    The ranking is only a hint, since the split that looks best often does not end best.
    """
    b, f = best_linear(u, y, whole)
    u, y = u - u.mean(), y - y.mean()
    ranked = []
    splits = product(_shared_out(np.roots(f), poles), _shared_out(np.roots(b), zeros, fewer=True))
    for (front_f, back_f), (front_b, back_b) in islice(splits, _MOST_RANKED):
        z = filtered(front_b, front_f, u - u[0])
        z = (z - z.mean()) / (z.std() or 1.0)
        powers = np.column_stack([z, z * z - 1, z * z * z, np.abs(z)])
        columns = filtered([*[0.0] * whole.nk, *back_b], back_f, powers - powers[0])
        _, left = regress(columns - columns.mean(axis=0), y)
        ranked.append((float(left @ left), z))
    return [z for cost, z in sorted(ranked, key=lambda each: each[0]) if np.isfinite(cost)]


def best_linear(u: np.ndarray, y: np.ndarray, block: Transfer) -> tuple[np.ndarray, np.ndarray]:
    estimable = BlockEstimable(Records([Dataset(u, y)], [False]), structure=Chain(block))
    layout, (node,) = estimable.network, estimable.network.nodes
    points = []
    for values in islice(block.guess(u, y, 1.0), block.tries):
        p = layout.defaults()
        node.assign(p, {**block.constants(u), **values})
        points.append(refine(estimable, Estimate(p), 15))
    values = node.values(min(points, key=lambda point: point.cost).p)
    return np.array(series(values, "b")), np.array([1.0, *series(values, "f")])


def _shared_out(
    roots: np.ndarray, count: int, fewer: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Real polynomials with `count` of the roots, or perhaps fewer, and with the others."""
    singles = [[root.real] for root in roots if root.imag == 0]
    pairs = [[root, root.conjugate()] for root in roots if root.imag > 0]
    count = min(count, len(roots))
    options = [singles + pairs]
    nearness = [abs(np.angle(p[0] ** 2)) / 2 / max(abs(np.log(abs(p[0]))), 1e-9) for p in pairs]
    for rank, i in enumerate(np.argsort(nearness)):
        if nearness[i] < _NEARLY_REAL or (rank == 0 and count % 2 and not singles):
            real = np.sign(pairs[i][0].real) * abs(pairs[i][0])
            options.append([[real], *singles, *pairs[:i], *pairs[i + 1 :], [real]])
    for option, groups in enumerate(options):
        for size in range(len(groups) + 1):
            for chosen in combinations(range(len(groups)), size):
                if option and (0 not in chosen or len(groups) - 1 in chosen):
                    continue
                front = [root for i in chosen for root in groups[i]]
                if len(front) == count or (fewer and len(front) in (0, count - 1)):
                    back = [
                        root for i, group in enumerate(groups) if i not in chosen for root in group
                    ]
                    yield np.atleast_1d(np.poly(front).real), np.atleast_1d(np.poly(back).real)

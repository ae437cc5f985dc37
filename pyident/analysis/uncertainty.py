"""The covariance of least-squares estimates, also where the residuals are coloured.

It is H⁻¹·M·H⁻¹, with H = JᵀJ, and M = JᵀΣJ for the Σ of an ARMA fit of the residuals.
Residuals that were whitened may keep a colour too faint for that fit to find, and yet strong at
the low frequencies that tell a gain. Then the colour that is known to be left sets a least M.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from pyident.analysis.arma import ArmaModel, best_arma
from pyident.engine.arrow import ArrowFactor
from pyident.engine.filters import Filter, filtered, impulse, radius
from pyident.engine.problem import Factor, column_norms, unit_rows
from pyident.engine.residuals import Residuals

# A direction this weak, with every column of J scaled to length 1, is not determined at all.
NULL = 1e-9
_NEEDS_QR = 1e-5
_MOST_SAMPLES = 30_000
_OUTLIER = 3.0
# The fit takes up a drift's slowest part, so the noise may be this many times its residuals.
_MOST_HIDDEN = 10.0
_MOST_TAKEN = 0.3
# In standard deviations of a colour.
NUDGE = 0.01
# At 95%, Student's t² is z²·(1 + (z² + 1)/4·v), where v is the relative variance of the variance.
# That series is followed down to four degrees of freedom, where v is a half.
_STUDENT, _MOST_DOUBT = (1.96**2 + 1) / 4, 0.5

Rows = Callable[[int], Iterable[np.ndarray]]


@dataclass(frozen=True, eq=False)
class ColourLeft:
    """In one output's whitened residuals. `nudged` are moved along each axis of its own doubt."""

    colour: ArmaModel
    nudged: tuple[ArmaModel, ...] = ()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`undetermined` marks the unknowns that can move, together, without changing the fit.

    The `covariance` leaves those moves out, so it holds for whatever the data does determine.
    `inflation` is how much each variance has grown because other unknowns act alike.
    `directions` are joint moves of the unknowns, in rows, from the best determined to the worst.
    They are in units of 1/`scale`, and `strengths` tells their effects: 0 where there is none.
    """

    covariance: np.ndarray
    undetermined: np.ndarray
    inflation: np.ndarray
    directions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    strengths: np.ndarray = field(default_factory=lambda: np.empty(0))
    scale: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def std(self) -> np.ndarray:
        variances = np.maximum(self.covariance.diagonal(), 0)
        return np.where(self.undetermined[: len(variances)], np.inf, np.sqrt(variances))


def uncertainty_at(
    residuals: Residuals,
    theta: np.ndarray,
    factor: Factor | None = None,
    *,
    gauge: np.ndarray | None = None,
    priors: np.ndarray | None = None,
    tolerance: float = NULL,
    left: Sequence[ColourLeft] = (),
) -> Uncertainty:
    """For the engine's residuals at their optimum, where `factor` may be known already.

    Where many records have initial states, the covariance is over the other unknowns alone.
    """
    if (
        factor is None
        or isinstance(factor, ArrowFactor)
        or _weakest(factor.jacobian, gauge) < _NEEDS_QR
    ):
        factor = residuals.linearise(theta, True)
    ny = residuals.predictor.ny
    # The start of a long record tells the colour, and the cost tells the size.
    heads = replace(residuals, records=[rows[:_MOST_SAMPLES] for rows in residuals.records])
    errors = heads.values(theta)
    if not (squares := float(sum(np.sum(np.square(each)) for each in errors))):
        heads, errors, squares = residuals, residuals.values(theta), factor.cost or 1.0
    for values, rows in zip(errors, heads.records, strict=True):
        values *= np.sqrt(factor.cost / max(residuals.count, 1) * heads.count / squares)
        if residuals.loss != "squared":
            np.clip(values, -_OUTLIER, _OUTLIER, out=values)
        values[rows[:, -ny:] == 0] = np.nan

    shared = len(residuals.free)
    held = np.vstack(
        [np.empty((0, len(theta))) if each is None else each for each in (gauge, priors)]
    )
    if isinstance(factor, ArrowFactor) and not held[:, shared:].any():
        scale = np.where(factor.norms[:-1] > 0, factor.norms[:-1], 1.0)
        common, gains = factor.eliminated(scale, np.full(len(scale), tolerance**2))
        follow = np.split(gains[:, :-1], len(errors))

        def reduced(record: int) -> Iterator[np.ndarray]:
            for chunk in residuals.rows(theta, record):
                yield chunk[:, :shared] + chunk[:, shared:-1] @ follow[record]

        gauge, priors = (None if each is None else each[:, :shared] for each in (gauge, priors))
        found = uncertainty(
            common.jacobian,
            errors,
            reduced,
            gauge=gauge,
            priors=priors,
            tolerance=tolerance,
            scale=scale,
            left=left,
        )
        return replace(found, undetermined=np.pad(found.undetermined, (0, len(theta) - shared)))

    def rows_of(record: int) -> Iterator[np.ndarray]:
        for chunk in residuals.rows(theta, record):
            wide = np.zeros((len(chunk), len(theta)))
            wide[:, residuals.columns(record)[:-1]] = chunk[:, :-1]
            yield wide

    return uncertainty(
        factor.jacobian, errors, rows_of, gauge=gauge, priors=priors, tolerance=tolerance, left=left
    )


def uncertainty(
    jacobian: np.ndarray,
    errors: Sequence[np.ndarray],
    rows: Rows | None,
    *,
    gauge: np.ndarray | None = None,
    priors: np.ndarray | None = None,
    tolerance: float = NULL,
    scale: np.ndarray | None = None,
    left: Sequence[ColourLeft] = (),
) -> Uncertainty:
    """For any least-squares problem.

    `jacobian` is J or a factor of it. `errors` are each record's residuals (N, ny), with NaN where
    unobserved. `rows(record)` gives that record's J in chunks: a row for each sample and output,
    zero where unobserved; without it the errors count as white. The estimate obeys gauge·dθ = 0,
    and `priors` are extra rows of J. A direction weaker than `tolerance` has no effect.
    Where further unknowns have been eliminated from J, `scale` holds the norms of all columns.
    `left` is given for each output, where the residuals were whitened.
    """
    size, scale = jacobian.shape[1], column_norms(jacobian) if scale is None else scale
    unknowns, scale = len(scale), scale[:size]
    priors = np.empty((0, size)) if priors is None else priors
    allowed = _null_space(gauge, scale)
    stacked = np.vstack([jacobian, priors, np.zeros((size, size))]) / scale @ allowed
    _, strengths, directions = np.linalg.svd(stacked, full_matrices=False)
    directions, seen = allowed @ directions.T, strengths > tolerance
    # In these coordinates H is the identity, so no digits are lost in forming M.
    whitening = directions[:, seen] / strengths[seen]
    basis = whitening / scale[:, None]

    whitened = rows and (lambda record: (each @ basis for each in rows(record)))
    middle = _middle(jacobian @ basis, errors, whitened, unknowns - size, left)
    middle += (priors @ basis).T @ (priors @ basis)
    covariance = basis @ middle @ basis.T
    return Uncertainty(
        (covariance + covariance.T) / 2,
        np.linalg.norm(directions[:, ~seen], axis=1) > involved(tolerance),
        np.sum(whitening**2, axis=1),
        directions.T,
        strengths * seen,
        scale,
    )


def involved(tolerance: float) -> float:
    """The least share of a direction that is no mere error of J, at this tolerance."""
    return float(np.clip(1e4 * tolerance, 1e-3, np.clip(3 * tolerance, 1e-2, 0.3)))


def _middle(
    jacobian: np.ndarray,
    errors: Sequence[np.ndarray],
    rows: Rows | None,
    hidden: int,
    left: Sequence[ColourLeft],
) -> np.ndarray:
    ny, size = errors[0].shape[1], jacobian.shape[1]
    if not size:
        return np.empty((0, 0))
    counts = sum(np.count_nonzero(np.isfinite(each), axis=0) for each in errors)
    squares = np.sum([np.nansum(np.square(each), axis=0) for each in errors], axis=0)
    variances = squares / np.maximum(counts - (size + hidden) / ny, 1)
    if rows is None:
        return jacobian.T @ jacobian * variances.mean()
    colours = [best_arma([each[:, i] for each in errors]) for i in range(ny)]
    white = ny == 1 and colours[0].white
    if white and not left:
        return jacobian.T @ jacobian * variances[0]

    longest = min(max(map(len, errors)), _MOST_SAMPLES)
    values, vectors = np.linalg.eigh(_correlations(errors, colours))
    mixing = np.sqrt(variances)[:, None] * vectors * np.sqrt(np.maximum(values, 0))

    def gains(of: Sequence[ArmaModel]) -> np.ndarray:
        return np.array([np.sum(filtered(each.c, each.d, impulse(longest)) ** 2) for each in of])

    # The ARMA fit of a smooth misfit may imply any variance; the residuals' own is its limit.
    options = [(colours, np.minimum([e.share for e in colours], _MOST_HIDDEN / gains(colours)))]
    if left:
        known = [each.colour for each in left]
        moved = [[*known[:i], e, *known[i + 1 :]] for i in range(ny) for e in left[i].nudged]
        shares = 1 / gains(known)
        options += [(each, shares) for each in (known, *moved)]
    noises = [(each, np.sqrt(shares)[:, None] * mixing) for each, shares in options]
    middle, *others = _products(rows, list(map(len, errors)), size, noises)
    if white:
        middle = jacobian.T @ jacobian * variances[0]
    else:
        # Each unknown takes up one correlation length of the noise. That makes the residuals look
        # smaller and quicker than the noise is; and the colour is uncertain, as in Student's t.
        taken = np.trace(middle) * (1 + hidden / size) / max(squares.sum(), 1e-300)
        taken = min(taken, _MOST_TAKEN)
        middle = middle * (1 + 4 * taken / (size + hidden)) / (1 - taken) ** 2
    if not (others and np.isfinite(others).all()):
        return middle
    values, vectors = np.linalg.eigh(_with_doubt(*others) - middle)
    return middle + (vectors * np.maximum(values, 0)) @ vectors.T


def _products(
    rows: Rows,
    lengths: Sequence[int],
    size: int,
    noises: Sequence[tuple[Sequence[ArmaModel], np.ndarray]],
) -> np.ndarray:
    """JᵀΣJ for each noise: the outputs' colours, and the matrix that mixes their innovations."""
    found, ny = np.zeros((len(noises), size, size)), len(noises[0][0])
    every = [colour for colours, _ in noises for colour in colours]
    for record, length in enumerate(lengths):
        banks = [[Filter(each.c, each.d) for each in colours] for colours, _ in noises]
        # The filters ring on after the record, as the noise before it reached into it.
        tail = np.zeros((_memory(every, length) * ny, size))
        for chunk in chain(rows(record), [tail]):
            for total, filters, (_, mixing) in zip(found, banks, noises, strict=True):
                coloured = np.stack([f(chunk[i::ny]) for i, f in enumerate(filters)], axis=-1)
                mixed = (coloured @ mixing).transpose(0, 2, 1).reshape(-1, size)
                total += mixed.T @ mixed
    return found


def _with_doubt(middle: np.ndarray, *nudged: np.ndarray) -> np.ndarray:
    """Widened in each direction by Student's t, with Satterthwaite's degrees of freedom."""
    values, vectors = np.linalg.eigh(middle)
    kept = values > 1e-12 * values.max()
    root, inverse = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
    changes = [inverse.T @ (each - middle) @ inverse / NUDGE for each in nudged]
    doubts, axes = np.linalg.eigh(sum((each @ each for each in changes), 0 * root.T @ root))
    root = root @ axes
    return (root * (1 + _STUDENT * np.minimum(doubts, _MOST_DOUBT))) @ root.T


def _correlations(errors: Sequence[np.ndarray], colours: Sequence[ArmaModel]) -> np.ndarray:
    """Between the outputs' innovations."""
    if len(colours) == 1:
        return np.eye(1)
    innovations = [
        np.concatenate([colour.innovations(each[:_MOST_SAMPLES, i]) for each in errors])
        for i, colour in enumerate(colours)
    ]
    scaled = np.nan_to_num(np.column_stack(innovations))
    scaled /= column_norms(scaled)
    return scaled.T @ scaled


def _memory(colours: Sequence[ArmaModel], samples: int) -> int:
    slowest = max(radius(colour.d) for colour in colours)
    return 4 + int(min(4 / max(1 - slowest, 1e-12), 4 * samples, 100_000))


def _null_space(gauge: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
    rows = unit_rows(gauge / scale) if gauge is not None else np.empty((0, len(scale)))
    if not len(rows):
        return np.eye(len(scale))
    _, strengths, directions = np.linalg.svd(rows)
    return directions[np.count_nonzero(strengths > 1e-10) :].T


def _weakest(jacobian: np.ndarray, gauge: np.ndarray | None) -> float:
    scale = column_norms(jacobian)
    strengths = np.linalg.svd(jacobian / scale @ _null_space(gauge, scale), compute_uv=False)
    return float(strengths.min(initial=1.0))

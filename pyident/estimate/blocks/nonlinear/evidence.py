"""Whether data calls for a nonlinearity in feedback, and whether it can support a network."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from pyident.analysis.scores import Scores, Trace
from pyident.data.feedback import answers
from pyident.engine.filters import filtered
from pyident.estimate.core.records import Records
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.guesses.regression import lagged, regress

_PAST, _MOST_ROWS, _MOST_INPUTS = 10, 8000, 6
# An error below this share of the output's spread is not worth a larger model.
_CLOSE_ENOUGH = 0.01
# What the products must explain: in standard deviations of what chance does, and as a share.
_SIGNIFICANT, _MATERIAL = 6.0, 0.04
_OUTLIER = 4.0
_MEMORIES = (0.0, 0.5, 0.8, 0.95, 0.99)
_FEWEST_TURNS = 12
SAMPLES_FOR_A_PARAMETER = 5


def leaves_nonlinearity(traces: Sequence[Trace]) -> bool:
    """Whether products of a model's own signals foretell its errors better than their past does.

    This is a score test, so nothing is fitted. Drift and load are foretold by the errors' past,
    and have nothing to do with the products.
    """
    return any(_foretold(traces, i) for i in range(traces[0].simulated.shape[1]))


def leaves_only_noise(scores: Scores) -> bool:
    """Whether no larger model could do much better: each output's errors are white, or tiny."""
    outputs = zip(scores.whiteness.values(), np.atleast_1d(scores.simulation.fit), strict=True)
    return all(test.passed or fit > 100 * (1 - _CLOSE_ENOUGH) for test, fit in outputs)


def too_poor(records: Records) -> str:
    """Why the inputs cannot show a network what to do, or ""."""
    reasons = [_poverty(u) for u in records.u.T]
    if not all(reasons):
        return ""
    return " and ".join(f"{u} {why}" for u, why in zip(records.first.inputs, reasons, strict=True))


def under_feedback(records: Records) -> bool:
    return any(answers(records.u, i, y) for i in range(records.u.shape[1]) for y in records.y.T)


def _poverty(u: np.ndarray) -> str:
    if np.count_nonzero(np.histogram(u, 20)[0] > 0.005 * len(u)) < 3:
        return "takes fewer than three levels"
    changes = np.diff(u)
    moves = changes[np.abs(changes) > 0.25 * np.sqrt(np.mean(changes**2))]
    if np.count_nonzero(np.diff(moves > 0)) < _FEWEST_TURNS:
        return "changes direction only a few times"
    spectrum = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    if np.convolve(spectrum, np.ones(5)).max() > 0.99 * spectrum.sum():
        return "is a single sine"
    return ""


@np.errstate(all="ignore")
def _foretold(traces: Sequence[Trace], output: int) -> bool:
    traces = [each for each in traces if len(each.data) > 5 * _PAST][:100]
    rows = slice(max(_MOST_ROWS // max(len(traces), 1), 10 * _PAST))
    us = [each.data.u_matrix[rows, :_MOST_INPUTS] for each in traces]
    runs = [each.simulated[rows, output] for each in traces]
    errors = [t.data.y_matrix[rows, output] - run for t, run in zip(traces, runs, strict=True)]
    if not traces or not np.isfinite(whole := np.concatenate(runs)).all():
        return bool(traces)
    if not np.nanstd(np.concatenate(errors)) > _CLOSE_ENOUGH * whole.std():
        return False
    pole = np.exp(-2 / correlation_time(whole))

    def smooth(signals: np.ndarray) -> np.ndarray:
        return filtered([1 - pole], [1.0, -pole], signals - signals[0]) + signals[0]

    signals = [
        np.column_stack([run, np.diff(run, prepend=run[0]), smooth(np.vstack([u[:1], u[:-1]]))])
        for u, run in zip(us, runs, strict=True)
    ]
    mean, std = (f(np.concatenate(signals), axis=0) for f in (np.mean, np.std))
    pairs = list(combinations_with_replacement(range(len(mean)), 2))
    plain, curved, targets = [], [], []
    for own, error in zip(signals, errors, strict=True):
        s, seen = (own - mean) / np.where(std > 0, std, 1.0), np.isfinite(error)
        if not seen.any():
            continue
        time = np.arange(len(error))
        past = lagged(np.interp(time, time[seen], error[seen]), 1, _PAST)
        products = np.column_stack([*(s[:, i] * s[:, j] for i, j in pairs), s**3])
        products = np.hstack([products, s[:, :1] ** 2 * s[:, 1:]])
        # The first errors are those of the initial state.
        seen[: 2 * _PAST] = False
        lags = [lagged(each, 0, _PAST + 1) for each in s.T]
        plain.append(np.column_stack([past, *lags, smooth(s), time**0])[seen])
        curved.append(np.hstack([products, smooth(products)])[seen])
        targets.append(error[seen])
    known, extra, target = map(np.concatenate, (plain, curved, targets))
    freedom, count = len(target) - known.shape[1] - extra.shape[1], extra.shape[1]
    if freedom < 2 * count:
        return False
    # A jump or a spike would otherwise pass for whichever product is largest just then.
    left = regress(known, target)[1]
    limit = _OUTLIER * np.quantile(np.abs(left), 0.68)
    left = np.clip(left, -limit, limit)
    # What the errors' past has left of a drift is slow too, and shows in the recent means.
    means = (filtered([0.0, 1 - each], [1.0, -each], left) for each in _MEMORIES)
    known = np.column_stack([known, *means])
    left = regress(known, left)[1]
    rest = regress(regress(known, extra)[1], left)[1]
    beyond_chance = (left @ left / (rest @ rest) - 1) * freedom - count
    return bool(beyond_chance > max(_SIGNIFICANT * np.sqrt(2 * count), _MATERIAL * freedom))

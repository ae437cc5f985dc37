"""The linear system from which a nonlinear one is grown, and its dead times, by ARX models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyident.engine.filters import filtered, impulse, stabilised
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.guesses.regression import lagged, regress

Signals = Sequence[np.ndarray]  # one (N, signals) array for each recording; y may hold NaN

_LONGEST_DELAY, _PAST_OUTPUTS, _MOST_ROWS = 200, 8, 8000
# What a later window of inputs must gain: in variances of one error, and as a share of all errors.
_SIGNIFICANT, _MATERIAL = 15.0, 0.01
# The equations of an ARX model are smoothed over this share of the output's correlation time.
_SMOOTHING = 0.1


@dataclass(frozen=True, eq=False)
class LinearStart:
    """x⁺ = x + pace·rates·(x, v, 1) and y = offset + output_scale·readout·(x, v).

    Over the data, the states and v have a mean of 0 and a variance of 1, and the states are
    uncorrelated. `initial` holds each recording's first x.
    """

    rates: np.ndarray
    readout: np.ndarray
    pace: float
    nk: np.ndarray
    operating_point: np.ndarray
    input_scale: np.ndarray
    offset: np.ndarray
    output_scale: np.ndarray
    initial: list[np.ndarray]


def linear_start(us: Signals, ys: Signals, n: int, nk: Sequence[int]) -> LinearStart:
    """ARX poles, shared out among the outputs, and the readout that best fits the free run.

    The poles are not refined: on a short record the best linear model spends them on drift that
    the nonlinearity caused, and a nonlinear fit does not recover from that.
    """
    (us, u_mean, u_scale), (ys, y_mean, y_scale) = _standard(us), _standard(ys)
    vs = [np.hstack([lagged(s, k, 1, s[0]) for s, k in zip(u.T, nk, strict=True)]) for u in us]
    a, b, free = np.zeros((n, n)), np.zeros((n, len(nk))), []
    xs = [np.zeros((len(v), n)) for v in vs]
    for output, own in enumerate(np.array_split(np.arange(n), len(y_mean))):
        if not (order := len(own)):
            continue
        den, num = _arx(vs, [y[:, output] for y in ys], order)
        a[np.ix_(own, own)] = np.eye(order, k=1) - np.outer(den[1:], np.eye(1, order))
        b[own] = num
        for x, v in zip(xs, vs, strict=True):
            x[:, own] = _observer_states(den, num, v)
        free.append((den, order))

    # Only the part of the states that the inputs drive can be scaled by its size in the data.
    mean = np.concatenate(xs).mean(axis=0)
    _, sizes, axes = np.linalg.svd(np.concatenate(xs) - mean, full_matrices=False)
    sizes = np.maximum(sizes, 1e-9 * sizes[0] + 1e-30) / np.sqrt(sum(map(len, xs)))
    forth, back = axes / sizes[:, None], axes.T * sizes
    xs = [(x - mean) @ forth.T for x in xs]
    rates = forth @ np.column_stack([(a - np.eye(n)) @ back, b, a @ mean - mean])
    changes = np.concatenate([np.diff(x, axis=0) for x in xs])
    pace = float(np.clip(np.sqrt(np.mean(changes**2)), 1e-4, 2.0))

    readout = np.array([_readout(xs, vs, [y[:, i] for y in ys], free) for i in range(len(y_mean))])
    initial = [
        x[0] + _first_state(np.eye(n) + rates[:, :n], readout[:, :n], y - rows @ readout.T)
        for x, y, rows in zip(xs, ys, map(_with_ones, xs, vs), strict=True)
    ]
    offset = y_mean + y_scale * readout[:, -1]
    return LinearStart(
        rates / pace, readout[:, :-1], pace, np.array(nk), u_mean, u_scale, offset, y_scale, initial
    )


def dead_times(us: Signals, ys: Signals, n: int, least: int = 1) -> list[int]:
    """For each input, the earliest window of n + 1 lags that foretells as well as any.

    A dead time that is a little too short does no harm, and one that is too long does.
    """
    us, ys = _standard(us)[0], _standard(ys)[0]
    inputs, width = us[0].shape[1], n + 1
    lags = int(np.clip(max(map(len, us)) // 5, width + 1, _LONGEST_DELAY))
    tables = []
    for u, y in zip(us, ys, strict=True):
        u, y = u[:_MOST_ROWS], y[:_MOST_ROWS]
        # The outputs' own past, with gaps bridged; a row counts where its present was seen.
        past = [lagged(_bridged(each), 1, _PAST_OUTPUTS) for each in y.T]
        table = np.hstack([*(lagged(s, 0, lags, s[0]) for s in u.T), *past, u[:, :1] ** 0, y])
        tables.append(table[_PAST_OUTPUTS:])
    table, outputs = np.concatenate(tables), ys[0].shape[1]
    known = list(range(inputs * lags, table.shape[1] - outputs))
    grams = []
    for target in range(table.shape[1] - outputs, table.shape[1]):
        seen = table[np.isfinite(table[:, target])][:, [*range(known[-1] + 1), target]]
        if len(seen) > 3 * (len(known) + inputs * width):
            grams.append((len(seen), seen.T @ seen + 1e-9 * len(seen) * np.eye(seen.shape[1])))
    if not grams:
        return [1] * inputs

    def loss(delays: Sequence[int]) -> float:
        windows = [i * lags + k + j for i, k in enumerate(delays) for j in range(width)]
        used = np.ix_(*[[*windows, *known, -1]] * 2)
        return sum(2 * rows * np.log(np.linalg.cholesky(g[used])[-1, -1]) for rows, g in grams)

    found, choices = [1] * inputs, [1, *[0] * (least == 0), *range(2, lags - width + 1)]
    margin = max(_SIGNIFICANT, _MATERIAL * grams[0][0])
    for i in [*range(inputs)] * min(inputs, 2):
        losses = np.array([loss([*found[:i], k, *found[i + 1 :]]) for k in choices])
        found[i] = choices[int(np.argmax(losses <= losses.min() + margin))]
    return found


def _standard(signals: Signals) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    whole = np.ma.masked_invalid(np.concatenate(signals))
    mean, std = whole.mean(axis=0).filled(0.0), whole.std(axis=0).filled(0.0)
    scale = np.where(std > 0, std, 1.0)
    return [(each - mean) / scale for each in signals], mean, scale


def _bridged(y: np.ndarray) -> np.ndarray:
    time, seen = np.arange(len(y)), np.isfinite(y)
    return np.interp(time, time[seen], y[seen]) if seen.any() else np.zeros(len(y))


def _unknown(y: np.ndarray, span: float) -> np.ndarray:
    """The samples in gaps longer than `span`, which a straight line does not bridge well."""
    gap = np.cumsum(np.isfinite(y))
    return ~np.isfinite(y) & (np.bincount(gap)[gap] > span + 1)


def _with_ones(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.hstack([x, v, v[:, :1] ** 0])


def _arx(vs: Signals, ys: Signals, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable denominator, and each input's numerator (order, inputs) without its direct term.

    Sums of true equations are true, so smoothing them costs nothing. Without it, a plant that is
    sampled fast has all poles but one spent on the noise, and gives states that chatter.
    """
    span = _SMOOTHING * correlation_time(np.concatenate([_bridged(y) for y in ys]))
    pole, tables = np.exp(-1 / span), []
    for v, y in zip(vs, ys, strict=True):
        whole, inputs = _bridged(y), (lagged(s, 0, order + 1) for s in v.T)
        table = np.column_stack([lagged(whole, 1, order), *inputs, y**0, whole])
        table[:order] = table[_unknown(y, span)] = 0.0
        tables.append(filtered([1.0], np.poly([pole, pole]), table))
    table = np.concatenate(tables)
    weights = regress(table[:, :-1], table[:, -1])[0]
    den = stabilised(np.concatenate([[1.0], -weights[:order]]), 1 - 0.1 / sum(map(len, ys)))
    num = weights[order:-1].reshape(-1, order + 1).T
    num = num[1:] - np.outer(den[1:], num[0])
    return den, num if np.any(num) else np.eye(order, 1) * np.ones(num.shape)


def _observer_states(den: np.ndarray, num: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The states of the observer form, which begins at rest under the first input.

    One that is too slow to come to rest within the record begins at 0.
    """
    order = len(num)
    rest = v[0] * (np.abs(np.roots(den)).max(initial=0) < 1 - 3 / len(v))
    moved = v - rest
    driven = np.hstack([lagged(s, 1, order) for s in moved.T]) @ num.T.ravel()
    x = np.zeros((len(v), order + 1))
    x[:, 0] = filtered([1.0], den, driven)
    for i in reversed(range(1, order)):
        x[1:, i] = (x[:, i + 1] - den[i + 1] * x[:, 0] + moved @ num[i])[:-1]
    a = np.eye(order, k=1) - np.outer(den[1:], np.eye(1, order))
    return x[:, :order] + (np.linalg.solve(np.eye(order) - a, num @ rest) if rest.any() else 0)


def _readout(
    xs: Signals, vs: Signals, ys: Signals, modes: Sequence[tuple[np.ndarray, int]]
) -> np.ndarray:
    """Weights of (x, v, 1), with each recording's free responses taken off first."""
    tables = []
    for x, v, y in zip(xs, vs, ys, strict=True):
        pulses = [lagged(filtered([1.0], den, impulse(len(y))), 0, order) for den, order in modes]
        seen = np.isfinite(y)
        table = np.column_stack([_with_ones(x, v), y])[seen]
        if len(table) > 2 * x.shape[1]:
            tables.append(regress(np.hstack(pulses)[seen], table)[1])
    table = np.concatenate(tables or [np.zeros((1, xs[0].shape[1] + vs[0].shape[1] + 2))])
    ridge = 1e-6 * len(table) * np.eye(table.shape[1] - 1)
    return np.linalg.solve(table[:, :-1].T @ table[:, :-1] + ridge, table[:, :-1].T @ table[:, -1])


def _first_state(a: np.ndarray, c: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The change of the first state that explains most of the errors, held to a size near 1."""
    effects, power = c[None], a
    while len(effects) < len(errors):
        effects, power = np.concatenate([effects, effects @ power]), power @ power
    seen = np.isfinite(errors)
    rows, left = effects[: len(errors)][seen], errors[seen]
    restraint = 3 * (np.mean(left**2) if len(left) else 1.0) + 1e-12
    return np.linalg.solve(rows.T @ rows + restraint * np.eye(len(a)), rows.T @ left)

"""Whether an input was answering an output, as it does under a controller."""

import numpy as np

from pyident.data.samples import forward_filled, runs

_LAGS = 6
_WINDOW = 3000
_LEAST_SAMPLES = 80
# An input that moves at fewer than this share of the samples is held, or rounded.
_CREEPING = 0.25


def answers(inputs: np.ndarray, index: int, y: np.ndarray) -> bool:
    """Whether y helps to foretell input `index`, beyond what the inputs' own past does.

    Nothing that is planned ahead can follow the output's noise, so in an open loop it cannot.
    """
    moves = np.flatnonzero(inputs[1:, index] != inputs[:-1, index])
    if len(moves) < 12 or len(y) < _LEAST_SAMPLES:
        return False
    first = max(0, min(moves[len(moves) // 2] - _WINDOW // 2, len(y) - _WINDOW))
    inputs, y = inputs[first : first + _WINDOW], y[first : first + _WINDOW]
    u = inputs[:, index]
    scaled_u, scaled_y = _standard(u), _standard(y)
    if scaled_u is None or scaled_y is None:
        return False
    if np.mean(np.diff(u) != 0) < _CREEPING or len(np.unique(u)) < 6:
        u, y = forward_filled(u), forward_filled(scaled_y)
        return _switches_at_thresholds(u, y) or (_flickers(u) and _follows_a_pi_law(u, y))
    others = (_standard(other) for number, other in enumerate(inputs.T[:5]) if number != index)
    return _foretells(scaled_u, scaled_y, [other for other in others if other is not None])


def only_regulates(u: np.ndarray, y: np.ndarray) -> bool:
    """Whether a PI law of y, with one set point throughout, leaves nothing of u unexplained."""
    u, y = forward_filled(u), forward_filled(y)
    y = y - y.mean()
    terms = np.column_stack([y, np.cumsum(y), np.arange(len(y))])
    terms = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    if not np.isfinite(terms).all():
        return False
    if _follows_a_pi_law(u, y / y.std()):
        return True
    left = _left(terms, u - u.mean())
    # A fast plant's input follows its output too, but not at the moment when the set point steps.
    return bool(left.std() < 0.05 * u.std() and np.abs(np.diff(left)).max() < np.diff(u).std() / 2)


def _standard(values: np.ndarray) -> np.ndarray | None:
    known = values[~np.isnan(values)]
    spread = known.std() if len(known) else 0.0
    return (values - known.mean()) / spread if 0 < spread < np.inf else None


def _past(values: np.ndarray) -> np.ndarray:
    """For each sample from _LAGS on, the values before it."""
    return np.lib.stride_tricks.sliding_window_view(values[:-1], _LAGS)


def _left(regressors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """What the regressors cannot explain."""
    gram = regressors.T @ regressors
    gram += 1e-13 * np.trace(gram) * np.eye(len(gram))
    return target - regressors @ np.linalg.solve(gram, regressors.T @ target)


def _foretells(u: np.ndarray, y: np.ndarray, others: list[np.ndarray]) -> bool:
    own = np.hstack([np.ones((len(u) - _LAGS, 1)), _past(u), *map(_past, others)])
    every = np.hstack([own, _past(y), y[_LAGS:, None]])
    rows = ~np.isnan(every).any(axis=1) & ~np.isnan(u[_LAGS:])
    if np.count_nonzero(rows) < _LEAST_SAMPLES:
        return False
    every, target, width = every[rows], u[_LAGS:][rows], own.shape[1]
    # Steps of the set point are surprises to any predictor, and would drown the rest.
    for _ in range(2):
        surprise = np.abs(_left(every, target))
        calm = surprise <= 6 * np.median(surprise)
        every, target = every[calm], target[calm]
    alone, with_past, with_now = (
        float(np.mean(_left(every[:, :count], target) ** 2)) for count in (width, -1, None)
    )
    # Any signal helps to foretell a smooth input, such as a few sines or a chirp.
    if alone < max(1e-9, 0.05 * np.mean((target - every[:, _LAGS]) ** 2)):
        return False
    chance = 45 / len(target)  # χ² with 6 degrees of freedom passes 45 once in ten million
    if 1 - with_past / alone > max(0.1, chance):
        return True
    if with_now > 0.05 * with_past:
        return False
    # A controller acts within the sample, but so does a plant with feedthrough. It is the
    # controller that opposes the output, or that integrates it.
    weights = np.linalg.lstsq(every, target)[0]
    now = np.mean(_left(every[:, :-1], target) * every[:, -1])
    integrates = 0.99 < weights[1 : _LAGS + 1].sum() < 1.2
    return bool(now < 0 or integrates)


def _switches_at_thresholds(u: np.ndarray, y: np.ndarray) -> bool:
    """On-off control: at uneven times, but always as the output passes the same values."""
    switches = np.flatnonzero(np.diff(u)) + 1
    if len(np.unique(u)) != 2 or len(switches) < 12:
        return False
    for side in (0, 1):
        starts, ends = switches[side:-1:2], switches[side + 1 :: 2]
        # Under a planned signal the output ends at one value too, if it has time to settle.
        long = ends - starts >= np.quantile(ends - starts, 0.8)
        late = np.median(np.abs(y[ends - 1] - y[(starts + ends) // 2 - 1])[long])
        travelled = np.median(np.abs(y[ends] - y[starts]))
        uneven = np.ptp(ends - starts) > 1
        if not (uneven and y[ends].std() < 0.15 * travelled and late > 0.35 * travelled):
            return False
    return True


def _flickers(u: np.ndarray) -> bool:
    """Between two of its steps, as a planned staircase does not."""
    steps = np.diff(u)
    moves = np.flatnonzero(steps)
    return bool(np.sum((np.diff(moves) <= 3) & (steps[moves[1:]] * steps[moves[:-1]] < 0)) >= 5)


def _follows_a_pi_law(u: np.ndarray, y: np.ndarray) -> bool:
    """For an input that creeps by its last digit: whether it is P and I of y, to that digit."""
    steps = np.abs(np.diff(u))
    digit = np.median(steps[steps > 0]) if steps.any() else np.inf
    if np.ptp(u) < 5 * digit or np.mean(steps > 0) >= _CREEPING:
        return False
    terms = np.column_stack([u / digit, y, np.cumsum(y), np.arange(len(y))])
    # At a limit the integral is held, so each stretch between them has a level of its own.
    free = [terms[a:b] for a, b in zip(*runs((u > u.min()) & (u < u.max())), strict=True)]
    if sum(map(len, free)) < _LEAST_SAMPLES:
        return False
    centred = np.vstack([part - part.mean(axis=0) for part in free])
    left = centred[:, 0] - centred[:, 1:] @ np.linalg.lstsq(centred[:, 1:], centred[:, 0])[0]
    return bool(left.std() < min(0.45, 0.3 * centred[:, 0].std()))

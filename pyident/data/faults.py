"""Faults of one signal: spikes, a frozen or coarse sensor, and an actuator at its limit.

Each test compares a stretch with the signal's own habits, so that units, offsets, rounding and
noise-free simulations raise no alarm.
"""

import numpy as np

from pyident.data.samples import finite_range, runs, subsample

_SPIKE_WIDTH = 3
_NEIGHBOURS = 12
_SHORTEST_FREEZE = 12
_CONTEXT = 60
_MOST_EXAMINED = 2000
_COARSE_STEPS = 12


def _quantum(sizes: np.ndarray) -> float:
    """The smallest move of a signal, given some of its moves."""
    return float(sizes[sizes > 0].min(initial=np.inf))


def spikes(y: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The samples at which an output leaps away for a moment, with no cause in the inputs."""
    steps = np.diff(y)
    sizes = np.abs(subsample(steps))
    if len(sizes) < 2 * _NEIGHBOURS:
        return np.empty(0, dtype=int)
    usual, rounding = float(np.quantile(sizes, 0.9)), _quantum(sizes)
    least = max(3 * usual, 3.5 * rounding)
    leaps = np.flatnonzero((steps > least) | (steps < -least))
    out, back = leaps[:-1], leaps[1:]
    height = np.minimum(np.abs(steps[out]), np.abs(steps[back]))
    returned = np.abs(y[back + 1] - y[out]) < np.maximum(height / 2, 2 * usual)
    pairs = (back - out <= _SPIKE_WIDTH) & (steps[out] * steps[back] < 0) & returned
    out, back, height = (each[pairs][:_MOST_EXAMINED] for each in (out, back, height))
    reach = np.arange(1, _NEIGHBOURS + 1)
    around = np.clip(np.hstack([out[:, None] - reach, back[:, None] + reach]), 0, len(steps) - 1)
    nearby = np.sort(np.nan_to_num(np.abs(steps[around])), axis=1)[:, -5]
    alone = height > 3.5 * nearby
    out, back = out[alone], back[alone]
    if not len(out) or _follow_extremes(out + 1, inputs):
        return np.empty(0, dtype=int)
    return np.unique(np.concatenate([np.arange(a, b) + 1 for a, b in zip(out, back, strict=True)]))


def _follow_extremes(rows: np.ndarray, inputs: np.ndarray) -> bool:
    """Whether most of these samples come at one lag after an input's pulses or extremes."""
    earlier = np.maximum(rows[:, None] - np.arange(_NEIGHBOURS if len(rows) > 2 else 4), 0)
    for u in inputs.T:
        some = subsample(u)
        low, high = np.quantile(some, [0.03, 0.97]) if len(some) else (0, 0)
        extreme = (u[earlier] < low) | (u[earlier] > high)
        stepped = u[earlier] != u[np.maximum(earlier - 1, 0)]
        rarely = np.mean(subsample(np.diff(u)) != 0) < 0.05
        if (extreme | (stepped & rarely)).mean(axis=0).max() > 0.6:
            return True
    return False


def frozen(y: np.ndarray) -> list[tuple[int, int]]:
    """The stretches in which an output repeats one value, though it is lively around them."""
    if np.isnan(y).any():
        rows = np.flatnonzero(~np.isnan(y))
        return [(int(rows[a]), int(rows[b - 1]) + 1) for a, b in frozen(y[rows])]
    steps = np.diff(y)
    starts, ends = runs(steps == 0)
    long = np.flatnonzero(ends - starts >= _SHORTEST_FREEZE)
    long = np.sort(long[np.argsort(starts[long] - ends[long])][: _MOST_EXAMINED // 10])
    found = []
    for start, end in zip(starts[long].tolist(), ends[long].tolist(), strict=True):
        before, after = steps[max(0, start - _CONTEXT) : start], steps[end : end + _CONTEXT]
        sides = [side for side in (before, after) if len(side) >= _CONTEXT // 3]
        noisy = len(sides) > 0 and all(_too_noisy(side, end - start) for side in sides)
        # A noise-free plant rests until its input moves, however lively it is afterwards.
        sudden = start > 0 and np.count_nonzero(before[-6:]) > 3 and not _dies_away(before)
        if (noisy and sudden) or _caught_up(before, after):
            found.append((start + 1, end + 1))
    return found


def stuck(y: np.ndarray) -> list[tuple[int, int]]:
    """The frozen stretches but those at an end of the range, where the plant itself may stop."""
    return [(first, last) for first, last in frozen(y) if y[first] not in finite_range(y)]


def _too_noisy(steps: np.ndarray, length: int) -> bool:
    """Whether a signal that moves like this would all but never stand still for so long."""
    moves = steps[steps != 0]
    still = 1 - len(moves) / (len(steps) + 1)
    turns = np.count_nonzero(np.diff(np.sign(moves)))
    return bool(still < 0.4 and turns > len(moves) / 6 and still**length < 1e-9)


def _dies_away(steps: np.ndarray) -> bool:
    """Whether the last moves are small beside those before, as when a rounded signal settles."""
    return bool(np.abs(steps[-4:]).max() < 0.25 * np.abs(steps).mean())


def _caught_up(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the signal stopped in mid-move, and then leapt to where it should have been."""
    before, after = np.abs(before[-10:]), np.abs(after[:11])
    if len(before) < 10 or len(after) < 11 or min(map(np.count_nonzero, (before, after))) < 7:
        return False
    abrupt = before[-3:].max() > 0.5 * before.max()
    return bool(abrupt and after[0] > 4 * max(before.max(), after[1:].max()))


def is_noise_free(y: np.ndarray) -> bool:
    """Whether a signal is smooth from sample to sample, as only a simulation's is.

    Noise and rounding grow with each differencing, where a response shrinks.
    """
    y = y[~np.isnan(y)][: 10 * _MOST_EXAMINED]
    second, fourth = (np.abs(np.diff(y, order)) for order in (2, 4))
    moving = second[1:-1] > 1e-9 * np.ptp(y) if len(fourth) else fourth
    if not moving.any():
        return False
    rough = np.median(fourth[moving])
    return bool(rough < 0.5 * np.median(second[1:-1][moving]) and rough < 2e-3 * y.std())


def coarse_step(y: np.ndarray) -> float | None:
    """The least move of an output that mostly stands still, if few such moves span its range.

    Noise that makes a rounded signal flicker also averages the rounding out.
    """
    moves = np.diff(y[~np.isnan(y)])
    sizes, (low, high) = np.abs(moves[moves != 0]), finite_range(y)
    if len(sizes) < 3 or len(sizes) > len(moves) / 4:
        return None
    step = _quantum(sizes)
    # A noise-free plant that is faster than its samples leaps too, but then it never creeps.
    signs = np.sign(moves[moves != 0])
    creeps = np.median(sizes) < 1.5 * step and np.any(signs[1:] == signs[:-1])
    return step if creeps and high - low < _COARSE_STEPS * step else None


def refresh_interval(y: np.ndarray) -> float | None:
    """The samples for which each reading is repeated, where a slow sensor is logged fast."""
    sizes = np.abs(np.diff(y))
    moves = np.flatnonzero(sizes > 0)
    # A rounded ramp moves at even times too, but by one digit.
    if len(moves) < 12 or np.quantile(sizes[moves], 0.8) < 2.5 * _quantum(sizes):
        return None
    waits = np.diff(moves)
    usual = float(np.median(waits))
    regular = np.abs(waits - usual) <= max(1, usual / 10)
    if usual < 3 or regular.mean() < 0.7 or waits.min() < usual / 2:
        return None
    return float(waits[regular].mean())


def limits_reached(u: np.ndarray) -> dict[float, float]:
    """The ends of its range at which a freely moving input stays, and for what share of time."""
    low, high = finite_range(u)
    moving = np.flatnonzero(u[1:] != u[:-1])
    if len(moving) < 20:
        return {}
    # The rest before and after a test is no saturation.
    some = subsample(u[moving[0] + 1 : moving[-1] + 1])
    levels = np.unique(some)
    if len(levels) < 8:
        return {}
    found = {}
    band = max((high - low) / 200, 1.5 * _quantum(np.diff(levels)))
    for limit in (low, high):
        there, near = np.count_nonzero(some == limit), np.count_nonzero(abs(some - limit) < band)
        if there < max(10, len(some) / 50) or there <= 3 * (near - there):
            continue
        starts, ends = runs(u == limit)  # a sine only touches its peaks
        if (
            np.max(ends - starts) > 3
            and _creeps(u, moving)
            and not _rests_between(some, int(there))
        ):
            found[limit] = float(there / len(some))
    return found


def _rests_between(u: np.ndarray, at_limit: int) -> bool:
    """Whether an input holds still about as long away from its limits, as planned ramps do.

    A controller behind a coarse sensor stands still too, but at no one level for that long.
    """
    inside = (u[1:] > u.min()) & (u[1:] < u.max())
    starts, ends = runs(inside & (np.diff(u) == 0))
    holds = (ends - starts)[ends - starts >= 8]
    return bool(holds.sum() > 0.3 * np.count_nonzero(inside) and at_limit <= 5 * holds.max())


def _creeps(u: np.ndarray, moving: np.ndarray) -> bool:
    """Whether an input moves as a controller's does: often, or by small steps. A test leaps."""
    low, high = finite_range(u)
    some = moving[:: len(moving) // 5000 + 1]
    small = np.nanmedian(np.abs(u[some + 1] - u[some])) < (high - low) / 8
    return bool(np.median(np.diff(moving[:5000])) <= 1 or small)

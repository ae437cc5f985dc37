"""Which signals are actuators and which are measurements, for a first look at a log.

Behaviour decides: an actuator moves in steps, or its past foretells another signal that does not
foretell it (Granger's test). A name counts only where the behaviour leaves the question open.
"""

import re
from collections.abc import Mapping
from itertools import combinations, pairwise

import numpy as np

from pyident.data.samples import finite_range, forward_filled

_SET_POINT = re.compile(r"\b(sp|sv|set ?point|setpt|ref|reference|sollwert|mode|auto)\b")
_INPUT = re.compile(r"\b(u|q|op|co|mv|input|heater|valve|pwm|duty|stellwert)\b")
_OUTPUT = re.compile(r"\b(y|pv)\b")
_MOST_SAMPLES, _MOST_PAIRED = 3000, 12
# The past is summed over spans that grow with their age, so that a long dead time shows too.
_SPANS = (0, 1, 2, 3, 4, 6, 9, 14, 22, 36, 60)
_SIGNIFICANT = 45  # chi-square with ten degrees of freedom passes this twice in a million times
_CLEARLY = 3


def guess_roles(signals: Mapping[str, np.ndarray]) -> tuple[list[str], list[str], list[str]]:
    """The inputs, the outputs and the constants. A set point is none of them."""
    flat = {name for name, values in signals.items() if np.ptp(finite_range(values)) == 0}
    moving = {name: values for name, values in signals.items() if name not in flat}
    stepping = {name for name, values in moving.items() if _in_steps(values)}
    followed = {
        name: other
        for name in stepping
        for other in moving
        if other not in stepping and _tracks(moving[other], moving[name])
    }
    set_points = {name for name in signals if _is_called(_SET_POINT, name)}
    leaders, followers, loops = _leads({n: moving[n] for n in moving if n not in set_points})
    loops = [pair for pair in loops if not pair & stepping]
    set_points |= {name for name in followed if any(followed[name] in pair for pair in loops)}
    controlled = {followed[name] for name in set_points if name in followed}
    controllers = {name for pair in loops for name in pair if pair - {name} <= controlled}
    names = [name for name in moving if name not in set_points]
    inputs = [name for name in names if name in stepping - (followers - leaders)]
    # Beside a stepped input, a fast measurement leads a slow one too.
    sure = controllers | (set() if inputs else leaders - followers)
    sure |= {name for name in names if name not in followers and _is_called(_INPUT, name)}
    inputs = [name for name in names if name in sure or name in inputs]
    idle = [name for name in signals if name in flat - set_points]
    if len(inputs) == len(names) > 1:  # something must answer
        moves = {name: np.count_nonzero(np.diff(moving[name])) for name in inputs}
        inputs.remove(max(inputs, key=lambda name: (_is_called(_OUTPUT, name), moves[name])))
    if not inputs and not idle and len(names) == 2 and not _is_called(_OUTPUT, names[0]):
        inputs = names[:1]  # the usual order of two bare columns
    frozen = [name for name in idle if _is_called(_OUTPUT, name)]
    outputs = [name for name in signals if name in names + frozen and name not in inputs]
    return inputs, outputs, [name for name in idle if name not in frozen]


def _is_called(pattern: re.Pattern[str], name: str) -> bool:
    words = re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()
    return bool(pattern.search(words)) and (pattern is not _INPUT or not _OUTPUT.search(words))


def _in_steps(values: np.ndarray) -> bool:
    """Whether it stands still most of the time, and then leaps; a sensor creeps."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    moves = steps[steps > 0]
    low, high = finite_range(values)
    leaps = moves[moves > (high - low) / 10].sum() > 0.7 * moves.sum()
    return bool(leaps and (len(moves) < len(steps) / 2 or len(steps) < 10))


def _tracks(signal: np.ndarray, target: np.ndarray) -> bool:
    errors = np.abs(signal - target)
    errors = errors[~np.isnan(errors)]
    return len(errors) > 0 and bool(np.median(errors) < 0.1 * np.ptp(finite_range(target)))


def _leads(signals: Mapping[str, np.ndarray]) -> tuple[set[str], set[str], list[set[str]]]:
    """The signals that lead another, and those that follow another.

    Also the pairs whose surprises come together, as those of a controller and its sensor do.
    """
    leaders, followers, loops = set(), set(), []
    parts = {name: _regression(signals[name]) for name in list(signals)[:_MOST_PAIRED]}
    usable = {name: part for name, part in parts.items() if part is not None}
    for pair in combinations(usable, 2):
        both = np.hstack([usable[name][0] for name in pair])
        alone = [_unexplained(*usable[name]) for name in pair]
        jointly = [_unexplained(both, usable[name][1]) for name in pair]
        # Below this, what is left of a noise-free signal is rounding.
        floors = [1e-6 * usable[name][1].var() + 1e-20 for name in pair]
        gains = [
            len(both) * np.log((a.var() + floor) / (b.var() + floor))
            for a, b, floor in zip(alone, jointly, floors, strict=True)
        ]
        signs = [np.sign(each - np.median(each)) for each in jointly]
        noisy = all(np.median(abs(each)) ** 2 > f for each, f in zip(jointly, floors, strict=True))
        if noisy and abs(np.mean(signs[0] * signs[1])) > 0.4:
            loops.append(set(pair))
        elif max(gains) > max(_SIGNIFICANT, _CLEARLY * min(gains)):
            leaders.add(pair[int(np.argmin(gains))])
            followers.add(pair[int(np.argmax(gains))])
    return leaders, followers, loops


def _regression(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A signal's past at each sample, and its move there. None for too few samples."""
    x = forward_filled(values)[:: len(values) // _MOST_SAMPLES + 1]
    if len(x) < 100 or not 0 < x.std() < np.inf:
        return None
    x = (x - x.mean()) / x.std()
    spans = [span for span in _SPANS if span <= len(x) // 5]
    sums, now = np.append(0, np.cumsum(x)), np.arange(spans[-1], len(x))
    past = [(sums[now - a] - sums[now - b]) / (b - a) for a, b in pairwise(spans)]
    return np.column_stack([*past, np.ones(len(now))]), x[now] - x[now - 1]


def _unexplained(regressors: np.ndarray, target: np.ndarray) -> np.ndarray:
    return target - regressors @ np.linalg.lstsq(regressors, target, rcond=1e-9)[0]

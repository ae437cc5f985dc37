"""A guess at which signals are inputs, for a first look at a log."""

import re
from collections.abc import Mapping

import numpy as np

from pyident.data.samples import finite_range

_SET_POINT = re.compile(r"\b(sp|sv|set ?point|setpt|ref|reference|sollwert|mode|auto)\b")
_INPUT = re.compile(r"\b(u|q|op|co|mv|input|heater|valve|pwm|duty|stellwert)\b")
_OUTPUT = re.compile(r"\b(y|pv)\b")


def guess_roles(signals: Mapping[str, np.ndarray]) -> tuple[list[str], list[str], list[str]]:
    """Inputs, by their names or by moving in steps; outputs; and constants. Set points are none."""
    inputs, outputs, idle = [], [], []
    for name, values in signals.items():
        words = re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()
        low, high = finite_range(values)
        if _SET_POINT.search(words):
            continue
        if low == high and not _OUTPUT.search(words):
            idle.append(name)
        elif not _OUTPUT.search(words) and (_INPUT.search(words) or _in_steps(values)):
            inputs.append(name)
        else:
            outputs.append(name)
    if not inputs and not idle and len(outputs) == 2 and not _OUTPUT.search(outputs[0].lower()):
        return outputs[:1], outputs[1:], idle  # the usual order of two bare columns
    return inputs, outputs, idle


def _in_steps(values: np.ndarray) -> bool:
    """Whether it stands still most of the time, and then leaps; a sensor creeps."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    moves = steps[steps > 0]
    low, high = finite_range(values)
    return bool(
        (len(moves) < len(steps) / 2 or len(steps) < 10) and np.median(moves) > (high - low) / 10
    )

"""What is wrong with a recording, as far as the data alone can tell."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from pyident._support.findings import Finding
from pyident.data import faults
from pyident.data.dataset import Dataset
from pyident.data.feedback import answers, only_regulates
from pyident.data.options import flag
from pyident.data.samples import finite_range, forward_filled
from pyident.data.series import turn_of

_MOST_PAIRS = 40
_SPECTRUM = 4096
_AT_LIMIT = "If the sensor was at fault, fit other rows, or blank those."
_UNMOVED = (
    "The set point does not seem to move, so the data shows the controller far better than the "
    "plant, and even a noise model may not tell them apart. Move the set point, or test in manual."
)


def diagnose(
    data: Dataset,
    *,
    at_rest: bool = False,
    feedback: bool = True,
    alone: bool = True,
    on_spikes: str | None = None,
) -> list[Finding]:
    """The recording's notes, then one warning for each fault found in it.

    With `at_rest`, it is also a fault that the plant is on the move before any input is.
    `feedback` says whether to look for that. What its inputs fail to excite is a fault only where
    the recording stands `alone`. `on_spikes` replaces the advice to take a robust loss.
    """
    advice = f"A robust loss keeps such outliers from pulling the fit: {flag('loss', 'huber')}."
    found = list(data.notes)
    with np.errstate(all="ignore"):
        found += _wrapped_angles(data)
        for name in data.outputs:
            found += _output_faults(data, name, on_spikes or advice)
        for name in data.inputs:
            found += _input_faults(data, name, alone)
        if alone:
            found += _together(data)
        if feedback:
            found += feedback_faults([data])
        if at_rest:
            found += _unrest(data)
    return found


def constant_input(name: str, value: float) -> Finding:
    return Finding(
        "constant-input",
        f"The input {name} is constant, at {value:g}, so the data cannot reveal its effect. If "
        f"its step came before the first row, give the earlier value as {flag('before', 'VALUE')}.",
        name,
    )


def _at(data: Dataset, sample: int) -> str:
    return f"{data.start + sample * data.dt:.8g} s"


def _wrapped_angles(data: Dataset) -> Iterator[Finding]:
    for name in data.inputs + data.outputs:
        if turn := turn_of(data[name]):
            yield Finding(
                "wrapped-angle",
                f"{name} seems to be an angle that wraps: it leaps by a full turn, {turn:.6g}, "
                f"which a fit takes for a real move. Give {flag('unwrap', name)}.",
                name,
            )


def _output_faults(data: Dataset, name: str, on_spikes: str) -> Iterator[Finding]:
    y = data[name]
    low, high = finite_range(y)
    if low == high:
        yield Finding(
            "constant-output",
            f"The output {name} is constant, at {low:g}: it is frozen, or nothing moved it.",
            name,
        )
        return
    if turn_of(y):
        return  # its leaps would pass for other faults
    if len(rows := faults.spikes(y, data.u_matrix)):
        yield Finding(
            "spikes",
            f"{name} has spikes at {len(rows)} sample{'s' * (len(rows) > 1)}, the first at "
            f"{_at(data, rows[0])}. {on_spikes}",
            name,
        )
    yield from _too_few_readings(data, name)
    stretches = faults.frozen(y)
    for at_limit in (False, True):
        own = [(a, b) for a, b in stretches if (y[a] in (low, high)) == at_limit]
        if own:
            first, last = max(own, key=lambda stretch: stretch[1] - stretch[0])
            more = f", and in {len(own) - 1} more stretch{'es' * (len(own) > 2)}" if own[1:] else ""
            cause = "is frozen or saturated at the end of its range," if at_limit else "is frozen"
            yield Finding(
                "frozen-output",
                f"{name} {cause} at {y[first]:g} from {_at(data, first)} to {_at(data, last - 1)}"
                f"{more}. {_AT_LIMIT if at_limit else 'A fit leaves those samples out.'}",
                name,
            )


def _too_few_readings(data: Dataset, name: str) -> Iterator[Finding]:
    y = data[name]
    # Both faults repeat most samples. Counting them first spares a long record several copies.
    if np.count_nonzero((y[1:] > y[:-1]) | (y[1:] < y[:-1])) > len(y) / 2:
        return
    interval, step = faults.refresh_interval(y), faults.coarse_step(y)
    if not (interval or step) or _leaps_with_an_input(y, data.u_matrix):
        return
    if interval:
        seconds = interval * data.dt
        yield Finding(
            "slow-sensor",
            f"{name} has a new value only every {seconds:.3g} s, and repeats it in between. A fit "
            f"takes that for up to {(seconds - data.dt) / 2:.3g} s more dead time. That is right "
            "if the controller sees the same; if only the log is slow, blank the repeats.",
            name,
        )
    elif step:
        yield Finding(
            "coarse-sensor",
            f"{name} is coarse: it moves in steps of {step:.3g} or more, over a range of "
            f"{np.nanmax(y) - np.nanmin(y):.3g}, as after rounding or a historian's deadband. The "
            "gain, the lags and the dead time may be off by far more than their standard "
            "deviations. Log it more finely, or make larger moves.",
            name,
        )


def _leaps_with_an_input(y: np.ndarray, inputs: np.ndarray) -> bool:
    """Whether an output moves about as often as an input, as that of a fast, clean plant does."""
    moves = np.count_nonzero(np.abs(np.diff(y)) > 0)
    steps = np.count_nonzero(np.abs(np.diff(inputs, axis=0)) > 0, axis=0)
    return bool(np.any((0.7 * steps - 1 <= moves) & (moves <= steps + 1)))


def _input_faults(data: Dataset, name: str, alone: bool) -> Iterator[Finding]:
    u = data[name]
    low, high = finite_range(u)
    if low == high:
        if alone:
            yield constant_input(name, low)
        return
    if reached := faults.limits_reached(u):
        shares = " and ".join(f"{limit:g} for {share:.0%}" for limit, share in reached.items())
        yield Finding(
            "saturated-input",
            f"{name} is saturated: it sits at {shares} of the time. There it does not excite "
            "the plant, and a controller has lost hold of it.",
            name,
        )
    if alone and (period := _single_period(u)):
        yield Finding(
            "single-frequency",
            f"{name} is a single sinusoid, with a period of about {period * data.dt:.3g} s. That "
            "reveals the gain and phase at one frequency, which fixes two parameters; the others "
            "rest on the start-up transient alone. Steps or a PRBS excite more.",
            name,
        )


def _single_period(u: np.ndarray) -> float | None:
    """The period, in samples, of an input that holds one frequency throughout."""
    stride = len(u) // _SPECTRUM + 1
    periods = []
    # The strided copy sees the whole record, and the first stretch is free of aliasing.
    for step, part in ((stride, u[::stride]), (1, u[:_SPECTRUM]))[: 1 + (stride > 1)]:
        if len(part) < 32:
            return None
        part = forward_filled(part)
        window = np.hanning(len(part))
        power = np.abs(np.fft.rfft((part - np.average(part, weights=window)) * window)) ** 2
        peak = int(power.argmax())
        lobe = slice(max(peak - 2, 0), peak + 3)
        if peak >= 2 and power[lobe].sum() > 0.998 * power.sum():
            line = np.average(np.arange(len(power))[lobe], weights=power[lobe])
            if _is_sine(part, line):
                periods.append(step * len(part) / line)
        if not periods:
            return None
    return float(periods[-1])


def _is_sine(part: np.ndarray, cycles: float) -> bool:
    """Whether one sine explains it all, also the ends that a window hides."""
    angle = 2 * np.pi * cycles * np.arange(len(part)) / len(part)
    basis = np.column_stack([np.sin(angle), np.cos(angle), np.ones(len(part))])
    left = part - basis @ np.linalg.lstsq(basis, part)[0]
    return bool(left.var() < 0.01 * part.var())


def _together(data: Dataset) -> Iterator[Finding]:
    if not 1 < len(data.inputs) <= _MOST_PAIRS:
        return
    some = data.u_matrix[:: len(data) // 20_000 + 1]
    some = some[~np.isnan(some).any(axis=1)]
    if len(some) < 10:
        return
    moving = np.ptp(some, axis=0) > 0
    likeness = np.corrcoef(some.T)
    for first, second in combinations(np.flatnonzero(moving), 2):
        if abs(likeness[first, second]) > 0.995:
            yield Finding(
                "correlated-inputs",
                f"{data.inputs[first]} and {data.inputs[second]} move together, so the data "
                "cannot tell their effects apart. Move them independently, or use only one.",
                data.inputs[first],
            )


@np.errstate(all="ignore")
def feedback_faults(parts: Sequence[Dataset], *, noise_modelled: bool = False) -> list[Finding]:
    """A warning for each loop in the recordings. It is serious where the set point never moved."""
    loops = dict.fromkeys(loop for part in parts for loop in _loops(part))
    # One recording with a moving set point, or in manual, makes up for the others.
    unmoved = {
        name
        for name, answered in loops
        if any(all(only_regulates(part[name], part[y]) for part in parts) for y in answered)
    }
    advice = (
        "The noise model allows for that, if it is rich enough and the set point moved."
        if noise_modelled
        else "A fit may then find the controller, even with a gain of the wrong sign. It needs a "
        "noise model and a moving set point, or a test in manual."
    )
    return [
        Finding(
            "feedback",
            f"There seems to be feedback in the data: {name} answers {', '.join(answered)}, "
            f"as in a closed loop. {_UNMOVED if name in unmoved else advice}",
            name,
            "serious" if name in unmoved else "warning",
        )
        for name, answered in loops
    ]


def _loops(data: Dataset) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each input under feedback, and the outputs that it answers."""
    for index, name in enumerate(data.inputs[: _MOST_PAIRS // max(1, len(data.outputs))]):
        if answered := [y for y in data.outputs if answers(data.u_matrix, index, data[y])]:
            yield name, tuple(answered)


def _unrest(data: Dataset) -> Iterator[Finding]:
    moved = (data.u_matrix != data.u_matrix[0]).any(axis=1)
    first_move = int(moved.argmax())
    for name in data.outputs if first_move >= 10 else ():
        y, (low, high) = data[name][:first_move], finite_range(data[name])
        y = y[~np.isnan(y)]
        if len(y) < 10:
            continue
        wander = (
            3 * np.sqrt(len(y)) * np.diff(y[:: len(y) // 30 + 1]).std() / np.sqrt(len(y) // 30 + 1)
        )
        if abs(y[-1] - y[0]) > max(wander, 0.15 * (high - low)):
            yield Finding(
                "not-at-rest",
                f"{name} moves by {y[-1] - y[0]:.3g} before any input does, so the plant was not "
                "at rest. If a step came before the first row, give the earlier value as "
                f"{flag('before', 'COL=VALUE')}; otherwise let the fit estimate the initial state.",
                name,
            )

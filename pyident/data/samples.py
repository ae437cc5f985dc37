"""Samples that are no measurements: finding them in outputs, and bridging them in inputs."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pyident._support.findings import Finding

# Gaps longer than these many samples split a recording. Where an input is the same on both sides
# of a gap it most likely stayed, and a split would lose the state of the plant for nothing.
LONG_GAP, LONG_QUIET_GAP = 10, 50

_NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 9999999.0, 99999999.0)
_CODES = (*_NINES, *(-code for code in _NINES), -999.25, -32768, -32767, 32767, 65535)
_CODES += (-(2.0**31), 2.0**31 - 1, 2.0**32 - 1)
_OVERFLOW = 1e30
_FEWEST_MOVES = 15
_PROBED = 20_000


def runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of True starts, and where it has ended."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def subsample(values: np.ndarray) -> np.ndarray:
    """Enough of the finite values, from all over a signal, for its statistics."""
    some = values[:: len(values) // _PROBED + 1]
    return some[np.isfinite(some)]


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """The lowest and highest that are not NaN; NaN if there are none."""
    if not len(values):
        return np.nan, np.nan
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))


def without_codes(
    values: np.ndarray, missing: Iterable[float] = (), sensor: bool = False
) -> tuple[np.ndarray, Counter[str]]:
    """The signal with NaN for infinities and error codes, and how often each was found.

    A `sensor` may also drop to zero when it fails. The signal itself comes back if it is clean.
    """
    found: Counter[str] = Counter()

    def mask(bad: np.ndarray, label: str) -> np.ndarray:
        if not bad.any():
            return values
        found[label] += int(bad.sum())
        return np.where(bad, np.nan, values)

    for code in missing:
        values = mask(values == code, f"{code:.10g}")
    low, high = finite_range(values)
    if max(-low, high) == np.inf:
        values = mask(np.isinf(values), "infinite")
    if max(-low, high) >= _OVERFLOW and 2 * np.sum(np.abs(values) < _OVERFLOW) > len(values):
        values = mask(np.abs(values) >= _OVERFLOW, "overflow")
    while True:
        low, high = finite_range(values) if found else (low, high)
        suspects = [code for code in (low, high) if code in _CODES or (sensor and code == 0)]
        suspects += [-9999.0] if low < -9999 < high else []
        proven = next((code for code in suspects if _is_code(values, code)), None)
        if proven is None:
            return values, found
        values = mask(values == proven, f"{proven:.10g}" if proven else "a drop to 0")


def _is_code(values: np.ndarray, code: float) -> bool:
    """Whether a suspect number stands apart from the signal, and is none of its values."""
    hit = values == code
    count = int(np.count_nonzero(hit))
    if not count:
        return False
    rest = values[~hit & ~np.isnan(values)]
    usual = code in (-9999, -99999, -999.25)
    if not len(rest):
        return usual
    low, high = finite_range(rest)
    distance, rare = max(low - code, code - high), 20 * count <= len(values)
    if code == 0:
        return rare and distance > 10 * (high - low) > 0
    if low == high:  # two levels, as in a step test
        return (rare or usual) and low != -code
    if distance > (high - low) * (1 if usual or rare else 5):
        return True
    if not usual:
        return False
    # On a signal that is large itself, the code shows by the leap to it.
    edges = np.flatnonzero(np.diff(hit))
    leap = finite_range(np.abs(values[edges + 1] - values[edges]))[0]
    whole = np.mean(subsample(rest) % 1 == 0) > 0.01
    return bool((count > 1 and not whole) or leap > 5 * np.quantile(np.abs(np.diff(rest)), 0.99))


def forward_filled(values: np.ndarray) -> np.ndarray:
    """Each NaN replaced by the last value before it, or at the start by the first one."""
    known = ~np.isnan(values)
    rows = np.where(known, np.arange(len(values)), known.argmax())
    return values[np.maximum.accumulate(rows)]


def bridged(values: np.ndarray, longest: float | None = None) -> np.ndarray:
    """An input that is held over its short gaps. Those longer than `longest` samples stay NaN."""
    starts, ends = runs(np.isnan(values))
    if not len(starts) or ends[0] - starts[0] == len(values):
        return values
    filled = forward_filled(values)
    if longest is None:
        quiet = filled[starts] == filled[np.minimum(ends, len(values) - 1)]
        long = ends - starts > np.where(quiet & (starts > 0), LONG_QUIET_GAP, LONG_GAP)
    else:
        long = ends - starts > longest
    for start, end in zip(starts[long], ends[long], strict=True):
        filled[start:end] = np.nan
    return filled


def missing_note(name: str, causes: Counter[str], total: int, is_input: bool, at: str) -> Finding:
    """The one form in which bad samples are reported. `at` is the place of the first."""
    listed = ", ".join(f"{count} × {cause}" for cause, count in causes.most_common(4))
    listed += " and others" if len(causes) > 4 else ""
    treatment = "The input is held over short gaps" if is_input else "They are masked, not fitted"
    return Finding(
        "missing-samples",
        f"{name} has bad or missing samples: {causes.total()} of {total} ({listed}), the first at "
        f"{at}. {treatment}.",
        name,
        "note",
    )


def resolution(signal: np.ndarray) -> float:
    """The step in which a signal was rounded, or 0."""
    moves = np.abs(np.diff(signal[np.isfinite(signal)]))
    some = moves[moves > 1e-9 * moves.max(initial=0)]
    if len(some) < _FEWEST_MOVES:
        return 0.0
    # Resampling puts a few values between the levels.
    step = np.quantile(some, 0.1, method="lower")
    whole = np.abs(some / step - np.round(some / step)) < 0.05
    return float(step) if whole.mean() > 0.8 else 0.0

"""What a finished run of a model calls for: an error where it diverged, a warning out of range."""

from collections.abc import Sequence

import numpy as np

from pyident._support.errors import RunError
from pyident._support.findings import Finding
from pyident.engine.system import Port

# How far a signal may leave its fitted range, as a share of that range, without a warning.
_MARGIN = 0.05


def require_finite(y: np.ndarray, ports: Sequence[Port], dt: float) -> None:
    if not np.isfinite(y).all():
        row, column = np.argwhere(~np.isfinite(y))[0]
        raise RunError(
            f"The simulation diverges: {ports[column].name} has no finite value at t = "
            f"{row * dt:.6g} s (sample {row}). The model is unstable under this input. Keep the "
            "input within the fitted range, or run the model in a closed loop."
        )


def outside_range(ports: Sequence[Port], signals: Sequence[np.ndarray]) -> list[Finding]:
    """For each port whose signal leaves the range that was fitted. NaN is a missing sample."""
    found = []
    for port, signal in zip(ports, signals, strict=True):
        if port.low is None or port.high is None:
            continue
        low, high = np.fmin.reduce(signal, initial=np.inf), np.fmax.reduce(signal, initial=-np.inf)
        margin = _MARGIN * (port.high - port.low)
        if low < port.low - margin or high > port.high + margin:
            text = (
                f"{port.name} spans {low:.4g} to {high:.4g} here, outside the fitted range of "
                f"{port.low:.4g} to {port.high:.4g}, so the model extrapolates."
            )
            found.append(Finding("extrapolation", text, port.name))
    return found

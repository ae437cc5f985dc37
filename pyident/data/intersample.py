"""What the inputs did between their samples: were they held, or did they run straight on?"""

from collections.abc import Sequence

import numpy as np

from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.dataset import Dataset

_FAR_BETTER = 0.7  # as a ratio of RMS errors


def stairs(data: Dataset, count: int) -> np.ndarray:
    """The inputs as `count` held steps in each sample. A linear one is at its mean over each."""
    u, is_linear = data.u_matrix, np.isin(data.inputs, data.linear_inputs)
    rises = np.diff(u, axis=0, append=u[-1:]) * is_linear
    shares = (np.arange(count) + 0.5) / count
    return (u[:, None] + rises[:, None] * shares[:, None]).reshape(count * len(u), -1)


def other_intersample(parts: Sequence[Dataset]) -> list[dict[str, str]]:
    """The choices that are worth a try: held inputs that always move as linear, and the reverse."""
    first = parts[0]
    moves = np.vstack([np.diff(part.u_matrix, axis=0) != 0 for part in parts])
    is_busy = dict(zip(first.inputs, 2 * moves.sum(axis=0) > len(moves), strict=True))
    held = [name for name in first.inputs if is_busy[name] and name not in first.linear_inputs]
    choices = dict.fromkeys(held, "linear"), dict.fromkeys(first.linear_inputs, "hold")
    return [each for each in choices if each]


def fits_far_better(kinds: dict[str, str], rms: np.ndarray, other: np.ndarray) -> Finding | None:
    """The finding, if the choice `kinds` leaves the `other` errors in place of `rms`."""
    ratios = np.atleast_1d(other / np.maximum(rms, 1e-300))
    if not (ratios.min() < _FAR_BETTER and ratios.prod() < _FAR_BETTER):
        return None
    name, kind = next(iter(kinds.items()))
    text = (
        f"The error falls by {1 - ratios.min():.0%} with {listed(kinds)} taken as "
        f"{'linear' if kind == 'linear' else 'held'} between samples, so these estimates are "
        f"biased. If that is how the plant got it, give --intersample {name}={kind}, or "
        f"intersample={kinds} where the data is read or made."
    )
    return Finding("other-intersample", text, name, "serious")

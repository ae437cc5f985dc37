"""First guesses for a state-space model, by a subspace method."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyident.models.guesses.instrumental import correlation_time, rational_guesses
from pyident.models.guesses.regression import regress

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def state_space_guesses(
    u: np.ndarray, y: np.ndarray, n: int, feedthrough: bool
) -> Iterator[Matrices]:
    """(A, B, C, D) for centred signals, from a few horizons, and from a rational fit."""
    u_scale, y_scale = (np.where(each.std(axis=0) > 0, each.std(axis=0), 1.0) for each in (u, y))
    u, y = u / u_scale, y / y_scale

    def in_units(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Matrices:
        return a, b / u_scale, c * y_scale[:, None], d * y_scale[:, None] / u_scale

    longest = max(n + 1, min(60, len(u) // (4 * (u.shape[1] + y.shape[1]))))
    memory = int(max(correlation_time(column) for column in y.T))
    for horizon in dict.fromkeys(min(h, longest) for h in (2 * n + 2 * memory + 6, 2 * n + 2)):
        if len(u) > 2 * horizon + n + 2:
            yield in_units(*_by_projection(u, y, n, horizon, feedthrough))
    if u.shape[1] == y.shape[1] == 1:
        b, f, _ = next(rational_guesses(u[:, 0], y[:, 0], n + feedthrough, n, 1 - feedthrough))
        direct = b[0] if feedthrough else 0.0
        a = np.eye(n, k=1) - np.outer(f[1:], np.eye(1, n))
        yield in_units(a, (b[-n:] - direct * f[1:])[:, None], np.eye(1, n), np.array([[direct]]))


def _by_projection(
    u: np.ndarray, y: np.ndarray, n: int, horizon: int, feedthrough: bool
) -> Matrices:
    """The states are what the past tells of the future outputs, given the future inputs."""

    def windows(signals: np.ndarray) -> np.ndarray:
        view = sliding_window_view(signals, horizon, axis=0)
        return view.reshape(len(view), -1)

    past = windows(np.hstack([u, y]))[:-horizon]
    weights, _ = regress(np.hstack([past, windows(u)[horizon:]]), windows(y)[horizon:])
    foreseen = past @ weights[: past.shape[1]]
    strengths, directions = np.linalg.eigh(foreseen.T @ foreseen / len(past))
    x = foreseen @ directions[:, -n:] / np.sqrt(np.maximum(strengths[-n:], 1e-14))

    u, y = u[horizon : horizon + len(x)], y[horizon : horizon + len(x)]
    motion = regress(np.hstack([x, u])[:-1], x[1:])[0].T
    reading = regress(np.hstack([x, u * feedthrough]), y)[0].T
    return _stable(motion[:, :n], len(u)), motion[:, n:], reading[:, :n], reading[:, n:]


def _stable(a: np.ndarray, samples: int) -> np.ndarray:
    size, limit = np.abs(np.linalg.eigvals(a)).max(), 1 - 1 / samples
    return a if size < limit else a * limit / size

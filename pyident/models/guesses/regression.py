"""Linear regression: plain, and at every whole delay at once, by FFT."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

# A longer delay must fit this much better for each record length, which settles periodic ties.
_PRICE_OF_DELAY = 0.05
# Samples that are scanned at once: enough to spread the cost of a call, and few enough for a cache.
_BATCH = 16_000
_REACH = 0.9  # of the record: the longest delay


def regress(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares coefficients, whatever the columns' units, and what they leave of y."""
    gram = columns.T @ columns
    norms = np.sqrt(gram.diagonal())
    norms[~(norms > 0)] = 1.0
    scaled = gram / norms / norms[:, None]
    scaled.flat[:: len(norms) + 1] += 1e-13
    coefficients = (np.linalg.solve(scaled, (y.T @ columns / norms).T).T / norms).T
    return coefficients, y - columns @ coefficients


def scan_delays(
    responses: Iterable[np.ndarray], y: np.ndarray, trend: bool = False
) -> Iterator[tuple[float, int, np.ndarray, float]]:
    """For each response in turn, fit y by its delayed columns, a constant and perhaps a trend.

    The responses must be zero before the record. Yields the best cost, its delay in samples,
    the columns' weights and the constant.
    """
    count, level, responses = len(y), y.mean(), iter(responses)
    lags = max(1, int(_REACH * count))
    known = np.vander(np.arange(count) - (count - 1) / 2, 1 + trend, increasing=True)
    known /= np.linalg.norm(known, axis=0)
    left = y - known @ (known.T @ y)
    # Lengths of a few small factors are quick, and this many waste little.
    size = min(n << int((count + lags) // n).bit_length() for n in (1, 3, 5))
    targets = np.fft.rfft([left, *known.T[1:]], size)
    prices = 1 + _PRICE_OF_DELAY * np.arange(lags) / count

    while batch := list(islice(responses, max(1, _BATCH // count))):
        x = np.array([each.T for each in batch])  # response, column, sample
        scale = np.maximum(np.abs(x).max(axis=2), 1e-300)
        x /= scale[..., None]
        spectra = np.fft.rfft(x, size).conj()
        cross, *trends = (np.fft.irfft(each * spectra, size)[..., :lags] for each in targets)
        sums = np.cumsum(x, axis=2)[..., : -lags - 1 : -1]
        gram = np.cumsum(x[:, :, None] * x[:, None], axis=3)[..., : -lags - 1 : -1]
        ridge = 1e-9 * (gram[..., 0].trace(axis1=1, axis2=2) + 1)
        gram = gram + np.multiply.outer(ridge, np.eye(x.shape[1]))[..., None]
        for overlap in [sums / np.sqrt(count), *trends]:
            gram -= overlap[:, :, None] * overlap[:, None]
        weights = _solved(gram, cross)
        costs = np.maximum(left @ left - (weights * cross).sum(axis=1), 0)
        for i, lag in enumerate(np.argmin(costs * prices, axis=1).tolist()):
            best = weights[i, :, lag]
            constant = level - best @ sums[i, :, lag] / count
            yield float(costs[i, lag]), lag, best / scale[i], float(constant)


def _solved(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Gauss's elimination for very many tiny systems, which lie along the first and last axes."""
    if gram.shape[1] == 1:
        return cross / gram[:, 0]
    first, row = cross[:, :1] / gram[:, 0, :1], gram[:, 0, 1:] / gram[:, 0, :1]
    below = gram[:, 1:, 0]
    rest = _solved(gram[:, 1:, 1:] - below[:, :, None] * row[:, None], cross[:, 1:] - below * first)
    return np.concatenate([first - (row * rest).sum(axis=1, keepdims=True), rest], axis=1)


def lagged(signal: np.ndarray, first: int, count: int, before: float = 0.0) -> np.ndarray:
    """Columns signal[k − first], signal[k − first − 1], and so on."""
    columns = np.full((count, len(signal)), before)
    for row, lag in zip(columns, range(first, first + count), strict=True):
        row[lag:] = signal[: max(len(signal) - lag, 0)]
    return columns.T

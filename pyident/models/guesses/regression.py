"""Linear regression: plain, and at every whole delay at once, by FFT."""

import numpy as np

# A longer delay must fit this much better for each record length, which settles periodic ties.
_PRICE_OF_DELAY = 0.05


def regress(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares coefficients, whatever the columns' units, and what they leave of y."""
    gram = columns.T @ columns
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    scaled = gram / norms / norms[:, None] + 1e-13 * np.eye(len(norms))
    coefficients = (np.linalg.solve(scaled, (y.T @ columns / norms).T).T / norms).T
    return coefficients, y - columns @ coefficients


def scan_delays(
    responses: np.ndarray, y: np.ndarray, trend: bool = False
) -> tuple[float, int, np.ndarray, float]:
    """Fit y by the delayed columns of `responses`, a constant and perhaps a trend.

    The responses must be zero before the record. Returns the best cost, its delay in samples,
    the columns' weights and the constant.
    """
    count, width = responses.shape
    lags = max(1, count // 2)
    known = np.vander(np.arange(count) - (count - 1) / 2, 1 + trend, increasing=True)
    known /= np.linalg.norm(known, axis=0)
    left = y - known @ (known.T @ y)
    scale = np.maximum(np.abs(responses).max(axis=0), 1e-300)
    x = responses / scale

    size = 1 << int(count + lags).bit_length()
    spectra = np.fft.rfft(x, size, axis=0).conj()

    def against(signal: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(signal, size)[:, None] * spectra, size, axis=0)[:lags]

    sums = np.cumsum(x, axis=0)[::-1][:lags]
    whole = np.cumsum(x[:, :, None] * x[:, None, :], axis=0)[::-1][:lags]
    gram = whole + 1e-9 * (whole[0].trace() + 1) * np.eye(width)
    for overlap in [sums / np.sqrt(count), *([against(known[:, 1])] if trend else [])]:
        gram -= overlap[:, :, None] * overlap[:, None, :]
    cross = against(left)
    weights = cross / gram[:, 0] if width == 1 else np.linalg.solve(gram, cross[..., None])[..., 0]
    costs = np.maximum(left @ left - (weights * cross).sum(axis=1), 0)
    lag = int(np.argmin(costs * (1 + _PRICE_OF_DELAY * np.arange(lags) / count)))
    constant = y.mean() - weights[lag] @ sums[lag] / count
    return float(costs[lag]), lag, weights[lag] / scale, float(constant)


def lagged(signal: np.ndarray, first: int, count: int, before: float = 0.0) -> np.ndarray:
    """Columns signal[k − first], signal[k − first − 1], and so on."""
    columns = np.full((count, len(signal)), before)
    for row, lag in zip(columns, range(first, first + count), strict=True):
        row[lag:] = signal[: max(len(signal) - lag, 0)]
    return columns.T

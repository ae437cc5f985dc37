"""The over-parameterised regression on recorded data, in scaled units."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyident.estimate.methods.shared_denominator.layout import Layout

_BLOCK = 512
# After a gap the past innovations are unknown. Their stand-ins get this many rows for each c.
_RECOVERY = 2


class Regression:
    """Records of basis signals (N, signals) and outputs (N, outputs), end to end.

    Every signal is centred and scaled to unit variance, so that priors and tolerances do not
    depend on the user's units. A row counts only where all the samples in it were seen.
    """

    def __init__(self, layout: Layout, records: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self.layout = layout
        basis = np.concatenate([signals for signals, _ in records])
        y = np.concatenate([outputs for _, outputs in records])
        self.basis_mean, self.basis_scale = basis.mean(axis=0), _spread(basis)
        self.y_mean, self.y_scale = np.nanmean(y, axis=0), _spread(y)
        self.basis = (basis - self.basis_mean) / self.basis_scale
        self.y = np.nan_to_num((y - self.y_mean) / self.y_scale)
        self.complete = np.concatenate([_complete_rows(layout, each) for _, each in records])

    @cached_property
    def equations(self) -> list["Equation"]:
        lagged = [delayed(self.basis, lag) for lag in self.layout.lags]
        equations = []
        for y, complete in zip(self.y.T, self.complete.T, strict=True):
            past = [-delayed(y, lag) for lag in range(1, self.layout.nf + 1)]
            known = np.column_stack([*past, *lagged, np.ones(len(y))])
            equations.append(Equation(known, y, complete, self.layout.nc))
        return equations


class Equation:
    """One output's rows. `known` are the regressors that need no innovations."""

    def __init__(self, known: np.ndarray, y: np.ndarray, complete: np.ndarray, nc: int) -> None:
        self.known, self.y, self.complete, self.nc = known, y, complete, nc
        settled = _unbroken(complete, _RECOVERY * nc)
        self.rows = settled if settled.sum() >= complete.sum() / 2 else complete
        self.count = int(self.rows.sum())

    @cached_property
    def known_factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.qr(self.known[self.rows])

    def innovations(self, theta: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """e for this output's unknowns: 0 in incomplete rows, and clipped before it is reused."""
        width = self.known.shape[1]
        errors = np.where(self.complete, self.y - self.known @ theta[:width], 0.0)
        limits = np.where(self.complete, limit, 0.0)
        return _clipped_inverse(theta[width:], errors, limits) if self.nc else errors

    def factor(self, innovations: np.ndarray) -> np.ndarray:
        """The triangle R of [regressors, y]. Only the columns that change are reduced anew."""
        q, r = self.known_factors
        rest = np.column_stack([*self._past(innovations), self.y])[self.rows]
        along = q.T @ rest
        across = np.linalg.qr(rest - q @ along, mode="r")
        return np.block([[r, along], [np.zeros((len(across), r.shape[1])), across]])

    def curvature(self, theta: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """ΦᵀΨ, where Ψ = Φ/C is how the innovations really move with the unknowns."""
        from scipy.signal import lfilter

        regressors = np.column_stack([self.known, *self._past(innovations)])
        regressors[~self.complete] = 0.0
        filtered = lfilter([1.0], [1.0, *theta[self.known.shape[1] :]], regressors, axis=0)
        return regressors[self.rows].T @ filtered[self.rows]

    def _past(self, innovations: np.ndarray) -> list[np.ndarray]:
        return [delayed(innovations, lag) for lag in range(1, self.nc + 1)]


def delayed(signal: np.ndarray, lag: int) -> np.ndarray:
    shifted = np.zeros_like(signal)
    shifted[lag:] = signal[: max(len(signal) - lag, 0)]
    return shifted


def _spread(signals: np.ndarray) -> np.ndarray:
    spread = np.nanstd(signals, axis=0)
    return np.where(spread > 1e-14 * np.nanmax(np.abs(signals), axis=0), spread, 1.0)


def _complete_rows(layout: Layout, y: np.ndarray) -> np.ndarray:
    complete = _unbroken(np.isfinite(y), layout.nf)
    complete[: layout.memory] = False
    return complete


def _unbroken(flags: np.ndarray, before: int) -> np.ndarray:
    """Where a flag is set, and has been for so many rows before."""
    return np.logical_and.reduce([delayed(flags, lag) for lag in range(before + 1)])


def _clipped_inverse(c: np.ndarray, errors: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """e[k] = clip(errors[k] − Σ c_n·e[k−n], ±limits[k]): a plain filter where nothing clips."""
    from scipy.signal import lfilter

    order, taps = len(c), c[::-1].tolist()
    e = np.zeros(order + len(errors))
    for first in range(0, len(errors), _BLOCK):
        block, bounds = errors[first : first + _BLOCK], limits[first : first + _BLOCK]
        state = -np.convolve(c, e[first : first + order])[order - 1 :]
        free = lfilter([1.0], [1.0, *c], block, zi=state)[0]
        if np.any(np.abs(free) > bounds):
            values = e[first : first + order].tolist()
            for error, bound in zip(block.tolist(), bounds.tolist(), strict=True):
                for tap, past in zip(taps, values[-order:], strict=False):
                    error -= tap * past
                values.append(min(max(error, -bound), bound))
            free = values[order:]
        e[order + first : order + first + len(block)] = free
    return e[order:]

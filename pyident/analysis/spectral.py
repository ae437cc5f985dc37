"""A frequency response estimated from data alone, by local models of the spectra.

Round each frequency, Y = (B·U + T)/A is fitted to the lines of the discrete Fourier transform,
with A, B and T low polynomials of the frequency. T takes up the leakage, which would bias the usual
ratio of averaged spectra. See Pintelon and Schoukens, System Identification, 2nd edition, ch. 7,
and McKelvey and Guérin, Non-parametric frequency response estimation using a local rational model.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pyident._support.errors import InputError
from pyident.data.dataset import Dataset
from pyident.data.samples import forward_filled

_DEGREE = 2
_MOST_RECORDINGS, _MOST_LINES = 6, 1500
_WIDEST = 0.5  # half a window, as a share of its frequency
_SPARE_LINES = 10  # beyond one for each unknown, to tell the noise by
_MOST_MISSING = 0.2
_CLEAR = 0.05  # the share of its excitation that an input must keep beside the leakage
_ROUNDING = 1e-4  # without noise, the local models' own error is about this share


class ResponsePoint(NamedTuple):
    """At one frequency. `std` is that of either complex part, widened by Student's t."""

    value: complex
    std: float
    coherence: float


class Spectra:
    """The Fourier transforms of some recordings, with their lines in rising order of frequency."""

    def __init__(self, parts: Sequence[Dataset]) -> None:
        longest = sorted(parts, key=len, reverse=True)[:_MOST_RECORDINGS]
        longest = [each for each in longest if 5 * len(each) >= len(longest[0])]
        lines = [2 * np.pi * np.fft.rfftfreq(len(each), each.dt)[1:] for each in longest]
        order = np.argsort(np.concatenate(lines))
        self.w = np.concatenate(lines)[order]
        # Each recording has its own leakage, unless it runs from rest to rest, as a step test does.
        recording = np.repeat(np.arange(len(longest)), list(map(len, lines)))[order]
        self.leaks = recording[:, None] == np.flatnonzero([not _rests(each) for each in longest])
        self.u = np.concatenate([_transform(each, each.inputs) for each in longest])[order]
        self.y = np.concatenate([_transform(each, each.outputs) for each in longest])[order]
        unknowns = (_DEGREE + 1) * (self.u.shape[1] + len(longest)) + _DEGREE
        self.fewest = unknowns + _SPARE_LINES
        if len(self.w) < self.fewest:
            raise InputError(
                f"A frequency response needs at least {2 * self.fewest + 1} samples, and the data "
                f"has {sum(map(len, longest))}."
            )
        self.delays = np.zeros((self.y.shape[1], self.u.shape[1]))
        for (row, column), trials in _likely_delays(longest[0]).items():
            self.delays[row, column] = min(trials, key=partial(self._misfit, row, column))

    def estimate(self, w: float, column: int, row: int) -> ResponsePoint:
        """From the widest window that polynomials fit, and that no narrower one contradicts."""
        centre = int(np.searchsorted(self.w, w))
        widest = np.clip(2 * _WIDEST * centre, self.fewest, min(_MOST_LINES, len(self.w)))
        counts = np.geomspace(self.fewest, widest, 1 + int(np.ceil(np.log2(widest / self.fewest))))
        kept: list[ResponsePoint] = []
        for count in np.rint(counts).astype(int):
            first = int(np.clip(centre - count // 2, 0, len(self.w) - count))
            found, is_smooth = self._local(w, slice(first, first + count), column, row)
            agrees = all(abs(found.value - each.value) < 2.5 * each.std for each in kept)
            if (is_smooth and agrees) or not kept:
                kept.append(found)
        return kept[-1]

    def _terms(self, w: float, lines: slice, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that B and T multiply, and the powers of the frequency round w."""
        offsets, leaks = self.w[lines] - w, self.leaks[lines]
        powers = (offsets / np.abs(offsets).max())[:, None] ** np.arange(_DEGREE + 1)
        # A dead time turns the phase faster than a polynomial can follow.
        u = self.u[lines] * np.exp(-1j * np.outer(offsets, delays))
        sources = np.column_stack([u, leaks[:, leaks.any(axis=0)]])
        return (sources[:, :, None] * powers[:, None]).reshape(len(offsets), -1), powers

    def _misfit(self, row: int, column: int, delay: float) -> float:
        """How badly polynomials follow the spectra, in windows from all over, with this delay."""
        delays, misfit = self.delays[row].copy(), 0.0
        delays[column] = delay
        for first in np.geomspace(1, len(self.w) - self.fewest + 1, 8).astype(int) - 1:
            lines = slice(first, first + min(first, _MOST_LINES) + 2 * self.fewest)
            terms, y = self._terms(self.w[lines].mean(), lines, delays)[0], self.y[lines, row]
            misfit += np.log(_squares(y - terms @ _solved(terms, y)) + 1e-300)
        return misfit

    def _local(self, w: float, lines: slice, column: int, row: int) -> tuple[ResponsePoint, bool]:
        from scipy.special import fdtrc, stdtrit

        y, (terms, powers) = self.y[lines, row], self._terms(w, lines, self.delays[row])
        plain = y - terms @ _solved(terms, y)
        weights, best = np.ones(len(y)), (np.inf, np.ones(len(y)))
        for _ in range(4):  # Sanathanan and Koerner's iteration
            system = np.column_stack([terms, -y[:, None] * powers[:, 1:]]) / weights[:, None]
            weights = powers @ np.append(1, _solved(system, y / weights)[-_DEGREE:])
            scaled = terms / weights[:, None]
            cost = _squares(y - scaled @ _solved(scaled, y))
            best = (cost, weights) if cost < best[0] else best
        spare = len(y) - terms.shape[1] - _DEGREE
        cost, denominator = best

        def chance(lower: float) -> float:
            """That noise alone lets the denominator bring the cost this low."""
            gain = max(_squares(plain) - lower, 0.0) / _DEGREE / (lower / spare + 1e-300)
            return float(fdtrc(2 * _DEGREE, 2 * spare, gain))

        # A free pole can chase a single noisy line, so it must gain far more than its slope does.
        is_rational = chance(cost) < 1e-4
        denominator = denominator if is_rational else np.ones(len(y))
        scaled = terms / denominator[:, None]
        numerator = _solved(scaled, y)
        fitted = scaled @ numerator
        slopes = np.column_stack([scaled, -(fitted / denominator)[:, None] * powers[:, 1:]])
        own = column * (_DEGREE + 1)
        excitation = _unexplained(slopes, own)
        noise = _squares(y - fitted) / spare
        std = np.sqrt(noise / 2 / (excitation + 1e-300)) * stdtrit(2 * spare, 0.975) / 1.96
        mine = slice(own, own + _DEGREE + 1)
        power = max(_squares(scaled[:, mine] @ numerator[mine]) - (_DEGREE + 1) * noise, 0) / len(y)
        # Where leakage can pass for the input's effect, a small misfit of it spoils the value.
        is_clear = _unexplained(scaled, own) > _CLEAR * _unexplained(
            scaled[:, : self.u.shape[1] * (_DEGREE + 1)], own
        )
        std = max(std, (_ROUNDING if is_clear else 1.0) * abs(numerator[own]))
        found = ResponsePoint(numerator[own], std, power / (power + noise + 1e-300))
        return found, not is_rational and chance(_squares(y - slopes @ _solved(slopes, y))) > 0.05


def _transform(data: Dataset, names: Sequence[str]) -> np.ndarray:
    """Scaled so that white noise is as strong in a long recording as in a short one."""
    columns, rests = [], _rests(data)
    for name in names:
        values, rows = data[name], np.arange(len(data))
        known = ~np.isnan(values)
        if known.mean() < 1 - _MOST_MISSING:
            raise InputError(f"{name} misses too many samples for a spectrum; fit a model instead.")
        values = np.interp(rows, rows[known], values[known])
        if rests:  # without the jump from its end back to its start, it is one period
            values -= (
                (values[-_end(data) :].mean() - values[: _end(data)].mean()) * rows / len(rows)
            )
        columns.append(np.fft.rfft(values - values.mean(), norm="ortho")[1:])
    return np.column_stack(columns)


def _end(data: Dataset) -> int:
    return max(len(data) // 40, 4)


def _rests(data: Dataset) -> bool:
    """Whether the inputs stand still at both ends, and the outputs move by no more than noise."""
    count = _end(data)
    if (
        np.ptp(data.u_matrix[:count], axis=0).any()
        or np.ptp(data.u_matrix[-4 * count :], axis=0).any()
    ):
        return False
    for y in map(forward_filled, data.y_matrix.T):
        noise = np.std(np.diff(y, 2)) / np.sqrt(6)
        for part in (y[:count], y[-4 * count :]):
            halves = [each.mean() for each in np.array_split(part, 2)]
            if np.ptp(halves) > 6 * noise / np.sqrt(len(part)) + 2e-3 * np.ptp(y):
                return False
    return True


def _unexplained(matrix: np.ndarray, column: int) -> float:
    """Of one column's squares, what the other columns leave."""
    others = np.delete(matrix, column, axis=1)
    return _squares(matrix[:, column] - others @ _solved(others, matrix[:, column]))


def _likely_delays(data: Dataset) -> dict[tuple[int, int], list[float]]:
    """By output and input: 0, and the times at which their moves are most alike."""
    u, y = (
        np.fft.rfft(np.nan_to_num(np.diff(each[:100_000], axis=0)), 2 * len(each[:100_000]), axis=0)
        for each in (data.u_matrix, data.y_matrix)
    )
    found = {}
    for row, column in np.ndindex(y.shape[1], u.shape[1]):
        likeness = np.abs(np.fft.irfft(y[:, row] * u[:, column].conj())[: len(y) // 4])
        peaks = np.flatnonzero(np.diff(np.sign(np.diff(likeness))) < 0) + 1
        found[row, column] = [0.0, *data.dt * peaks[np.argsort(-likeness[peaks])[:4]]]
    return found


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / sizes, target, rcond=1e-10)[0] / sizes


def _squares(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)

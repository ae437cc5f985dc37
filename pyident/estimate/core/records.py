"""The recordings of one fit, in the forms that its parts need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.residuals import predictor_inputs
from pyident.engine.system import Port
from pyident.models.guesses.instrumental import correlation_time

_SAMPLED_STRETCHES, _STRETCH = 8, 2000
_MEMORIES_IN_A_PART = 60


@dataclass(frozen=True, eq=False)
class Records:
    """Unbroken recordings with finite inputs. One that is `resumed` may begin in mid-transient."""

    parts: Sequence[Dataset]
    resumed: Sequence[bool]

    @property
    def first(self) -> Dataset:
        return self.parts[0]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @cached_property
    def rows(self) -> list[np.ndarray]:
        return [predictor_inputs(part.u_matrix, part.y_matrix) for part in self.parts]

    @cached_property
    def u(self) -> np.ndarray:
        """All inputs, end to end."""
        return _joined([part.u_matrix for part in self.parts])

    @cached_property
    def y(self) -> np.ndarray:
        """All outputs, end to end, with straight lines across what is missing."""
        y = _joined([part.y_matrix for part in self.parts])
        if np.isfinite(y.sum()):
            return y
        time, seen = np.arange(len(y)), np.isfinite(y).T
        return np.column_stack(
            [
                np.interp(time, time[k], each[k]) if k.any() else 0.0 * time
                for each, k in zip(y.T, seen, strict=True)
            ]
        )

    @cached_property
    def sample(self) -> np.ndarray:
        """Inputs that show where the inner signals go: all, or stretches from all over."""
        if len(self) <= _SAMPLED_STRETCHES * _STRETCH:
            return self.u
        firsts = np.linspace(0, len(self) - _STRETCH, _SAMPLED_STRETCHES).astype(int)
        return np.concatenate([self.u[first : first + _STRETCH] for first in firsts])

    @cached_property
    def spread(self) -> np.ndarray:
        """Each output's standard deviation, never 0."""
        spread = self.y[:: max(1, len(self) // 50_000) | 1].std(axis=0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def resolution(self) -> np.ndarray:
        """For each output, an error so small that rounding may be its cause."""
        return 1e-12 * self.spread + 1e-14 * np.abs(self.y[0])

    @cached_property
    def ports(self) -> tuple[list[Port], list[Port]]:
        """The inputs' and the outputs', with their means and ranges."""
        units = self.first.units

        def side(names: Sequence[str], signals: np.ndarray) -> list[Port]:
            return [
                Port(name, units.get(name, ""), float(s.mean()), float(s.min()), float(s.max()))
                for name, s in zip(names, signals.T, strict=True)
            ]

        return side(self.first.inputs, self.u), side(self.first.outputs, self.y)

    def excerpt(self, samples: int) -> "Records":
        """A stretch of about this length, or more for a slow plant, where the inputs move most.

        It is the whole where that is not much longer, or where no stretch shows enough of it.
        """
        longest = max(range(len(self.parts)), key=lambda i: len(self.parts[i]))
        part = self.parts[longest]
        if len(self) <= 1.5 * samples:
            return self
        memory = max(correlation_time(each) for each in self.y.T)
        samples = max(samples, int(_MEMORIES_IN_A_PART * memory))
        if len(self) <= 1.5 * samples or len(part) < samples:
            return self
        firsts = np.unique(np.linspace(0, len(part) - samples, 16).astype(int))
        whole = np.maximum(self.sample.var(axis=0), 1e-300)

        def richness(first: int) -> float:
            rows = slice(first, first + samples)
            seen = np.isfinite(part.y_matrix[rows]).mean(axis=0).min()
            return float(min((part.u_matrix[rows].var(axis=0) / whole).min(), 0.8) * seen)

        first = max(firsts, key=richness)
        if richness(first) < 0.2:
            return self.excerpt(4 * samples)
        return Records([part[first : first + samples]], [self.resumed[longest] or first > 0])

    def __getstate__(self) -> dict[str, object]:
        return {"parts": self.parts, "resumed": self.resumed}


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

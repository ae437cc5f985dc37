"""Where each unknown of the over-parameterised regression sits.

For output i, with g the basis functions of input j's static block:

    y_i[k] = −Σ f_n·y_i[k−n] + Σ w_(i,j,lag,g)·g(u_j[k−lag]) + bias_i + Σ c_(i,n)·e_i[k−n] + e_i[k]

Each w is a product of one filter coefficient and one static coefficient. Taking the products as
the unknowns makes the model linear in them, given the past innovations e.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The unknowns are f, then for each output its products, its bias and its c."""

    outputs: int
    widths: tuple[int, ...]  # basis functions of each input
    nb: int
    nf: int
    nk: int
    nc: int = 0

    @property
    def lags(self) -> range:
        return range(self.nk, self.nk + self.nb)

    @property
    def memory(self) -> int:
        """How many samples pass before the first complete row."""
        return max(self.nf, self.lags[-1])

    @property
    def signals(self) -> int:
        return sum(self.widths)

    @property
    def size(self) -> int:
        return self.nf + self.outputs * self._per_output

    def columns(self, output: int) -> np.ndarray:
        """The unknowns in this output's equation: f, the products lag by lag, the bias, and c."""
        own = self.nf + output * self._per_output + np.arange(self._per_output)
        return np.concatenate([np.arange(self.nf), own])

    def products(self, input_index: int) -> np.ndarray:
        """One input's products, as an array of positions: (outputs, lags, basis functions)."""
        first = sum(self.widths[:input_index])
        return self._products[:, :, first : first + self.widths[input_index]]

    @property
    def biases(self) -> np.ndarray:
        return self._own[:, self.nb * self.signals]

    @property
    def noise(self) -> np.ndarray:
        """The positions of c: (outputs, nc)."""
        return self._own[:, self._per_output - self.nc :]

    @property
    def _per_output(self) -> int:
        return self.nb * self.signals + 1 + self.nc

    @cached_property
    def _own(self) -> np.ndarray:
        return np.arange(self.nf, self.size).reshape(self.outputs, -1)

    @property
    def _products(self) -> np.ndarray:
        return self._own[:, : self.nb * self.signals].reshape(self.outputs, self.nb, self.signals)

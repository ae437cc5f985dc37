"""Keeping a fit's poles inside the unit circle, with all of the inside reachable."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyident.engine.filters import radius
from pyident.models.noise import Filters
from pyident.models.parameters import Values

LIMIT = 1 - 1e-7


class HasPoles(Protocol):
    def radius(self, values: Values, /) -> float: ...

    def shrunk(self, values: Values, factor: float, /) -> Values: ...


@dataclass(frozen=True, eq=False)
class Poles:
    """One block's poles, or one noise polynomial's roots, as a function of p."""

    label: str | None  # None for the noise model
    owner: HasPoles
    index: dict[str, int]
    limit: float = LIMIT

    def radius(self, p: np.ndarray) -> float:
        return self.owner.radius(self._values(p))

    def pull_inside(self, p: np.ndarray) -> None:
        if self.limit < (now := self.radius(p)) < np.inf:
            # A little further, or rounding would leave a double root outside.
            shrunk = self.owner.shrunk(self._values(p), (self.limit - 1e-8) / now)
            p[[self.index[name] for name in shrunk]] = list(shrunk.values())

    def limit_row(self, p: np.ndarray) -> tuple[np.ndarray, float]:
        """The radius's gradient, and the room that it has left."""
        now, gradient = self.radius(p), np.zeros(len(p))
        for name in self.owner.shrunk(self._values(p), 1.0):
            nudged, i = p.copy(), self.index[name]
            nudged[i] += 1e-9
            gradient[i] = (self.radius(nudged) - now) / 1e-9
        return gradient, self.limit - now

    def _values(self, p: np.ndarray) -> Values:
        return {name: p[i] for name, i in self.index.items()}


class _Polynomial:
    """1 + a₁q⁻¹ + a₂q⁻² + ..., from its coefficients in that order."""

    def radius(self, values: Values) -> float:
        return radius(np.array([1.0, *values.values()]))

    def shrunk(self, values: Values, factor: float) -> Values:
        return {name: a * factor**power for power, (name, a) in enumerate(values.items(), 1)}


def noise_poles(filters: Filters) -> list[Poles]:
    polynomials = (each for pair in filters for each in pair if each)
    return [Poles(None, _Polynomial(), {str(i): i for i in each}) for each in polynomials]

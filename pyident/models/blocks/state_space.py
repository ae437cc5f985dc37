"""The state-space block, which serves any number of signals with one set of states."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from pyident.models.arguments import require_count, require_flag
from pyident.models.blocks.base import Symbols, Values
from pyident.models.blocks.linear import LinearBlock
from pyident.models.guesses.subspace import state_space_guesses
from pyident.models.parameters import Parameter


@dataclass(frozen=True)
class StateSpace(LinearBlock):
    """x⁺ = A·x + B·v and y = offset + C·x (+ D·v), with v = u − operating_point.

    Every entry is a parameter, as in `A1_2`. The basis of the states is the one that the
    subspace start gave, so responses can be compared between fits, but entries cannot.
    """

    n: int = 2
    feedthrough: bool = False
    _shape: tuple[int, int] = field(default=(1, 1), repr=False)
    keyword = "ss"

    def __post_init__(self) -> None:
        require_count(self, "n", 1, 30)
        require_flag(self, "feedthrough")

    @property
    def states(self) -> int:
        return self.n

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def sized(self, inputs: int, outputs: int) -> "StateSpace":
        return replace(self, _shape=(inputs, outputs))

    def parameters(self) -> list[Parameter]:
        found = []
        for letter, names in self._names().items():
            for (row, col), name in np.ndenumerate(names):
                value = float(letter in "BC" and row == col)
                scales = letter in "CD"
                found.append(
                    Parameter(name, value, role="gain" if scales else "shape", signal=row * scales)
                )
        levels = enumerate(self._per_signal("offset", 1))
        points = self._per_signal("operating_point", 0)
        return [
            *found,
            *(Parameter(name, 0.0, role="level", signal=row) for row, name in levels),
            *(Parameter(name, 0.0, role="constant") for name in points),
        ]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        m = {key: ca.blockcat(rows) for key, rows in self._matrices(p).items()}
        v = u - ca.vertcat(*(p[name] for name in self._per_signal("operating_point", 0)))
        y = ca.vertcat(*(p[name] for name in self._per_signal("offset", 1))) + m["C"] @ x
        return m["A"] @ x + m["B"] @ v, y + m["D"] @ v if self.feedthrough else y

    def constants(self, u: np.ndarray) -> Values:
        means = u.reshape(len(u), -1).mean(axis=0).tolist()
        return dict(zip(self._per_signal("operating_point", 0), means, strict=True))

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        u, y = u.reshape(len(u), -1), y.reshape(len(y), -1)
        levels = dict(zip(self._per_signal("offset", 1), y.mean(axis=0).tolist(), strict=True))
        centred = u - u.mean(axis=0), y - y.mean(axis=0)
        for matrices in state_space_guesses(*centred, self.n, self.feedthrough):
            yield {**self._values(dict(zip("ABCD", matrices, strict=True))), **levels}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        columns = [names[:, signal] for key, names in self._names().items() if key in "BD"]
        point = self._per_signal("operating_point", 0)[signal]
        scaled = {name: values[name] / factor for name in np.concatenate(columns)}
        return {**scaled, point: values[point] * factor}

    def radius(self, values: Values) -> float:
        a = np.array(self._matrices(values)["A"])
        return float(np.abs(np.linalg.eigvals(a)).max()) if np.isfinite(a).all() else np.inf

    def shrunk(self, values: Values, factor: float) -> Values:
        return {name: values[name] * factor for name in self._names()["A"].flat}

    def ambiguities(self, values: Values) -> list[Values]:
        """The changes of basis."""
        m = {key: np.array(rows) for key, rows in self._matrices(values).items()}
        turns = np.eye(self.n**2).reshape(-1, self.n, self.n)
        return [
            self._values({"A": t @ m["A"] - m["A"] @ t, "B": t @ m["B"], "C": -m["C"] @ t})
            for t in turns
        ]

    def _names(self) -> dict[str, np.ndarray]:
        (inputs, outputs), n = self._shape, self.n
        shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
        return {
            key: np.array(
                [f"{key}{i + 1}_{j + 1}" for i, j in product(*map(range, shape))], dtype=object
            ).reshape(shape)
            for key, shape in shapes.items()
            if key != "D" or self.feedthrough
        }

    def _matrices(self, p: Symbols) -> dict[str, list[list[Any]]]:
        names = self._names()
        return {key: [[p[name] for name in row] for row in names[key]] for key in names}

    def _values(self, matrices: dict[str, np.ndarray]) -> Values:
        names = self._names()
        return {
            name: float(matrices[key][index])
            for key in names.keys() & matrices.keys()
            for index, name in np.ndenumerate(names[key])
        }

    def _per_signal(self, stem: str, side: int) -> list[str]:
        count = self._shape[side]
        return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]

"""Linear systems with a nonlinearity in feedback: one polynomial curve, or a small network."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import casadi as ca
import numpy as np

from pyident._support.names import HidesInternals
from pyident.engine.equilibrium import equilibrium
from pyident.engine.run import State, run
from pyident.engine.step import Step
from pyident.models.arguments import require_count
from pyident.models.blocks.base import Block, Symbols, Values
from pyident.models.blocks.simulation import arrived, block_step
from pyident.models.blocks.static import RANGE
from pyident.models.guesses.arx import LinearStart, dead_times, linear_start
from pyident.models.parameters import Parameter, declare, series

# A fit gives the states a standard deviation of about 1, so one of this size has diverged.
_LIMIT = 1000.0
# Prior standard deviations. The linear part is trusted to move further than the units.
_LINEAR_SPREAD, _UNIT_SPREAD = 0.3**-0.5, 3**-0.5
STATE_SPREAD = 0.3**-0.5


class RecurrentBlock(Block, HidesInternals):
    """What `lure` and `nlss` share. v is the inputs, centred, scaled, and `nk` samples late.

        z  = W·(x, v, 1)
        x⁺ = x + pace·(F·(x, v, 1) + B·φ(z))
        y  = offset + output_scale·(G·(x, v) + D·φ(z))

    No z reads another, or y, so there is no algebraic loop.
    """

    n: int
    _shape: tuple[int, int]
    recurrent = True
    tries = 1
    input_offset = "absorbed"
    _internals = frozenset((
        "size", "started", "spreads", "regressors", "names", "unit_names", "matrix", "entries",
        "per_input", "per_output",
    ))  # fmt: skip

    @property
    @abstractmethod
    def size(self) -> int:
        """How many entries z has."""

    @abstractmethod
    def curve(self, z: Any, p: Symbols) -> Any:
        """φ."""

    @property
    def states(self) -> int:
        return self.n

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def sized(self, inputs: int, outputs: int) -> Self:
        return replace(self, _shape=(inputs, outputs))  # type: ignore[type-var]

    def parameters(self) -> list[Parameter]:
        """Until they are fitted, the values make a lag from each input to its output."""
        n, (inputs, outputs) = self.n, self.shape
        lags = {"F": np.hstack([-np.eye(n), np.eye(n, inputs), np.zeros((n, 1))])}
        lags["G"] = np.eye(outputs, n + inputs) * (np.arange(n + inputs) < n)
        given = self.entries(lags)
        names = (name for each in self.names.values() for name in each.flat)
        constants = {
            **dict.fromkeys(self.per_input("operating_point"), 0.0),
            **dict.fromkeys(self.per_input("input_scale") + self.per_output("output_scale"), 1.0),
            "limit": np.inf,
        }
        offsets = enumerate(self.per_output("offset"))
        return [
            *(Parameter(name, given.get(name, 0.0)) for name in names),
            *(Parameter(name, 0.0, role="level", signal=row) for row, name in offsets),
            *(Parameter(name, 1.0, lower=0.0, role="constant") for name in self.per_input("nk")),
            Parameter("pace", 0.5, lower=0.0, role="constant"),
            *(Parameter(name, value, role="constant") for name, value in constants.items()),
        ]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        """A state that diverges stands still, so that the rest of a committee can go on."""
        rate, y = self._equations(x, u, p)
        diverged = ca.sumsqr(x) > p["limit"] ** 2
        return x + ca.if_else(diverged, 0, p["pace"]) * rate, y + ca.if_else(diverged, np.nan, 0)

    def input_lags(self, p: Symbols, dt: float) -> list[Any]:
        return [p[name] for name in self.per_input("nk")]

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        """The one that the dynamics lead to from the middle of the fitted states."""
        x = ca.SX.sym("x", self.n)
        return equilibrium(self._equations(x, u, p)[0], x)

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        us, ys = [u.reshape(len(u), -1)], [y.reshape(len(y), -1)]
        yield self.started(linear_start(us, ys, self.n, dead_times(us, ys, self.n)))

    def started(self, start: LinearStart) -> Values:
        """The values with which the block is this linear system."""
        by_signal = [
            (self.per_input("operating_point"), start.operating_point),
            (self.per_input("input_scale"), start.input_scale),
            (self.per_input("nk"), start.nk),
            (self.per_output("offset"), start.offset),
            (self.per_output("output_scale"), start.output_scale),
        ]
        pairs = (pair for each in by_signal for pair in zip(*each, strict=True))
        found = {name: float(value) for name, value in pairs}
        entries = self.entries({"F": start.rates, "G": start.readout})
        return {**found, **entries, "pace": start.pace, "limit": _LIMIT}

    def spreads(self, values: Values) -> Values:
        """How far each parameter strays from these first values, where the data says nothing."""
        found = {each.name: _UNIT_SPREAD for each in self.parameters() if each.role == "shape"}
        found |= dict.fromkeys([*self.names["F"].flat, *self.names["G"].flat], _LINEAR_SPREAD)
        for names, weights in zip(self.names["W"], self.matrix("W", values), strict=True):
            found |= dict.fromkeys(names, _UNIT_SPREAD * (np.linalg.norm(weights[:-1]) or 1.0))
        for name, scale in zip(*map(self.per_output, ("offset", "output_scale")), strict=True):
            found[name] = _LINEAR_SPREAD * abs(values[scale])
        return found

    def rational_size(self) -> tuple[int, int, int]:
        return self.n, self.n, 1

    def regressors(
        self, values: Values, u: np.ndarray, x: np.ndarray | None = None, dt: float = 1.0
    ) -> np.ndarray:
        """The rows (x, v, 1) that F and W multiply, in a run from x or from a steady start."""
        step = block_step(self, dt)
        if "regressors" not in step.derived:
            step.derived["regressors"] = self._showing_regressors(step)
        u, p = u.reshape(len(u), -1), np.array([values[name] for name in self.defaults()])
        lines = zip(step.line_lengths(p), u[0], strict=True)
        state = None if x is None else State(x.copy(), [np.full(*each) for each in lines])
        return run(step.derived["regressors"], p, u, state)

    @property
    def names(self) -> dict[str, np.ndarray]:
        """The names of each matrix's entries."""
        return _names(self.n, self.size, *self.shape)

    def unit_names(self, unit: int) -> list[str]:
        """The parameters that belong to one entry of z."""
        return [*self.names["W"][unit], *self.names["B"][:, unit], *self.names["D"][:, unit]]

    def matrix(self, key: str, values: Values) -> np.ndarray:
        return np.array([[values[name] for name in row] for row in self.names[key]])

    def entries(self, matrices: dict[str, np.ndarray]) -> Values:
        return {
            name: float(matrices[key][index])
            for key in matrices
            for index, name in np.ndenumerate(self.names[key])
        }

    def per_input(self, stem: str) -> list[str]:
        return _numbered(stem, self.shape[0])

    def per_output(self, stem: str) -> list[str]:
        return _numbered(stem, self.shape[1])

    def _regressors(self, x: Any, u: Any, p: Symbols) -> Any:
        centres, scales = (
            _column(p, self.per_input(s)) for s in ("operating_point", "input_scale")
        )
        return ca.vertcat(x, (u - centres) * (1 / scales), 1)

    def _equations(self, x: Any, u: Any, p: Symbols) -> tuple[Any, Any]:
        m = {
            key: ca.blockcat([[p[name] for name in row] for row in names])
            for key, names in self.names.items()
        }
        regressors = self._regressors(x, u, p)
        bent = self.curve(m["W"] @ regressors, p)
        offsets, scales = (_column(p, self.per_output(s)) for s in ("offset", "output_scale"))
        y = offsets + scales * (m["G"] @ regressors[:-1] + m["D"] @ bent)
        return m["F"] @ regressors + m["B"] @ bent, y

    def _showing_regressors(self, step: Step) -> Step:
        x, u, p, received = step.symbols()
        named = dict(zip(self.defaults(), ca.vertsplit(p), strict=True))
        x_next, _, sent = step.function(x, u, p, received)
        late = arrived(self.input_lags(named, 1.0), u, received)
        x_start, fill = step.start(u, p)
        return Step.of(
            x, u, p, x_next=x_next, y=self._regressors(x, late, named), x_start=x_start,
            received=received, sent=sent, fill=fill, lags=step.lags(p),
        )  # fmt: skip


@dataclass(frozen=True)
class Lure(RecurrentBlock):
    """A linear system of order n with one curve in feedback, φ = c2·z² + c3·z³ + ….

    Beyond `low` and `high` the curve goes on as its tangent.

    Args:
        n: The number of states.
        degree: The curve's highest power.

    Example:
        >>> str(Lure(2, degree=5))
        'lure(2,5)'
    """

    n: int = 2
    degree: int = 3
    _shape: tuple[int, int] = field(default=(1, 1), repr=False)
    keyword = "lure"

    def __post_init__(self) -> None:
        require_count(self, "n", 1, 12)
        require_count(self, "degree", 2, 9)

    @property
    def size(self) -> int:
        return 1

    def parameters(self) -> list[Parameter]:
        return [*declare("c", np.zeros(self.degree))[1:], *super().parameters(), *RANGE]

    def unit_names(self, unit: int) -> list[str]:
        return [*super().unit_names(unit), *(f"c{i}" for i in range(2, self.degree + 1))]

    def curve(self, z: Any, p: Symbols) -> Any:
        inside = ca.fmin(ca.fmax(z, p["low"]), p["high"])
        y, power = 0, inside
        for exponent, coefficient in enumerate(series({"c1": 0, **p}, "c")[1:], 2):
            y = y + coefficient * (power * (inside + exponent * (z - inside)))
            power = power * inside
        return y


@dataclass(frozen=True)
class NonlinearStateSpace(RecurrentBlock):
    """A linear system of order n with a small network in feedback, φ = tanh.

    Args:
        n: The number of states.
        units: The number of tanh units. A fit adds them one at a time.

    Example:
        >>> str(NonlinearStateSpace(3, units=4))
        'nlss(3,4)'
    """

    n: int = 2
    units: int = 6
    _shape: tuple[int, int] = field(default=(1, 1), repr=False)
    keyword = "nlss"

    def __post_init__(self) -> None:
        require_count(self, "n", 1, 12)
        require_count(self, "units", 1, 30)

    @property
    def size(self) -> int:
        return self.units

    def curve(self, z: Any, p: Symbols) -> Any:
        return ca.tanh(z)


@cache
def _names(n: int, size: int, inputs: int, outputs: int) -> dict[str, np.ndarray]:
    width = n + inputs + 1
    shapes = {"F": (n, width), "G": (outputs, width - 1), "W": (size, width)}
    shapes |= {"B": (n, size), "D": (outputs, size)}
    return {
        key: np.array([[f"{key}{i + 1}_{j + 1}" for j in range(b)] for i in range(a)], object)
        for key, (a, b) in shapes.items()
    }


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]


def _column(p: Symbols, names: list[str]) -> Any:
    return ca.vertcat(*(p[name] for name in names))

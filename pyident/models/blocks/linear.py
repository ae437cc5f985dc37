"""Sampled linear filters: their base class, the transfer function and the Laguerre filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, zip_longest
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.filters import filtered, observer_form, radius, stabilised
from pyident.models.arguments import require_count, require_flag
from pyident.models.blocks.base import Block, Symbols, Values
from pyident.models.blocks.simulation import slopes
from pyident.models.blocks.static import OFFSET
from pyident.models.guesses.instrumental import rational_guesses
from pyident.models.guesses.regression import regress
from pyident.models.parameters import Parameter, declare, numbered, series

OPERATING_POINT = Parameter("operating_point", 0.0, role="constant")


class LinearBlock(Block):
    """offset + G·(u − operating_point). `order` counts G's poles."""

    linear = True
    tries = 3
    input_offset = "absorbed"

    @property
    def order(self) -> int:
        return self.states

    def constants(self, u: np.ndarray) -> Values:
        return {"operating_point": float(u.mean())}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values:
        gains = (each.name for each in self.parameters() if each.role == "gain")
        scaled = {name: values[name] / factor for name in gains}
        return {**scaled, "operating_point": values["operating_point"] * factor}


@dataclass(frozen=True)
class Transfer(LinearBlock):
    """q^−nk·(b1 + b2·q⁻¹ + …)/(1 + f1·q⁻¹ + …), with nb and nf coefficients.

    A fit keeps its poles inside the unit circle, unless `stable` is false.
    """

    nb: int = 2
    nf: int = 2
    nk: int = 1
    stable: bool = True
    keyword = "tf"

    def __post_init__(self) -> None:
        require_count(self, "nb", 1, 200)
        require_count(self, "nf", 0, 40)
        require_count(self, "nk", 0, 1_000_000)
        require_flag(self, "stable")

    @property
    def may_grow(self) -> bool:
        return not self.stable and self.nf > 0

    @property
    def states(self) -> int:
        return max(self.nf, self.nb - (self.nk == 0))

    @property
    def order(self) -> int:
        return self.nf

    def parameters(self) -> list[Parameter]:
        return [
            *declare("b", np.eye(1, self.nb)[0], role="gain"),
            *declare("f", np.zeros(self.nf)),
            OFFSET,
            OPERATING_POINT,
        ]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        x_next, y = observer_form(x, u - p["operating_point"], *self._polynomials(p))
        return x_next, y + p["offset"]

    def lag(self, p: Symbols, dt: float) -> int | None:
        return self.nk - 1 if self.nk > 1 else None

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        num, den = self._polynomials(p)
        u = u - p["operating_point"]
        y = sum(num) / sum(den) * u
        terms = [b * u - f * y for b, f in zip_longest(num[1:], den[1:], fillvalue=0)]
        return list(accumulate(reversed(terms)))[::-1]

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        guesses = unstable_guesses if self.may_grow else rational_guesses
        for b, f, offset in guesses(u - u.mean(), y, self.nb, self.nf, self.nk):
            yield {**numbered("b", b), **numbered("f", f[1:]), "offset": offset}

    def radius(self, values: Values) -> float:
        return radius([1.0, *series(values, "f")])

    def shrunk(self, values: Values, factor: float) -> Values:
        return shrunk_polynomial(values, "f", factor) if self.stable else {}

    def options(self) -> dict[str, Any]:
        return {name: value for name, value in super().options().items() if value is not True}

    def rational_size(self) -> tuple[int, int, int]:
        return self.nb - 1, self.nf, self.nk

    def denominator(self) -> list[str]:
        return list(numbered("f", np.zeros(self.nf)))

    def _polynomials(self, p: Symbols) -> tuple[list[Any], list[Any]]:
        return [0] * min(self.nk, 1) + series(p, "b"), [1, *series(p, "f")]


def unstable_guesses(
    u: np.ndarray, y: np.ndarray, nb: int, nf: int, nk: int
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """B, F and the offset by Steiglitz and McBride's iteration, with its filter kept stable."""
    first = max(nf, nk + nb - 1)
    if len(y) <= first + nb + nf:
        return
    for memory in (1.0, 0.7):  # the second takes drifts out
        den = np.ones(1)
        for _ in range(12):
            signals = np.column_stack([u - u[0], y - y[0], np.ones(len(y))])
            ins, outs, ones = filtered([1, -1], np.convolve(den, [1, -memory]), signals).T
            past = [ins[first - k : len(y) - k] for k in range(nk, nk + nb)]
            past += [-outs[first - k : len(y) - k] for k in range(1, nf + 1)]
            weights, _ = regress(np.column_stack([*past, ones[first:]]), outs[first:])
            b, f = weights[:nb], np.append(1.0, weights[nb:-1])
            den = stabilised(f, 0.995)
        yield b, f, float(y.mean())


def shrunk_polynomial(values: Values, stem: str, factor: float) -> Values:
    return numbered(stem, (c * factor**power for power, c in enumerate(series(values, stem), 1)))


@dataclass(frozen=True)
class Laguerre(LinearBlock):
    """Σ h_i·√(1 − a²)/(z − a)·((1 − a·z)/(z − a))^(i−1), with `terms` weights h.

    The pole a is fitted too, unless it is given.
    """

    terms: int = 4
    pole: float | None = None
    keyword = "laguerre"

    def __post_init__(self) -> None:
        require_count(self, "terms", 1, 60)
        if self.pole is not None and not (
            isinstance(self.pole, int | float) and abs(self.pole) < 1
        ):
            raise InputError(f"pole of laguerre must lie between -1 and 1, not {self.pole!r}.")

    @property
    def states(self) -> int:
        return self.terms

    def parameters(self) -> list[Parameter]:
        given = self.pole is not None
        value = 0.5 if self.pole is None else self.pole
        pole = Parameter("pole", value, lower=1e-9 - 1, upper=1 - 1e-9, fixed=given)
        weights = declare("h", np.eye(1, self.terms)[0], role="gain")
        return [*weights, pole, OFFSET, OPERATING_POINT]

    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        a = p["pole"]
        x_next = [a * x[0] + ca.sqrt(1 - a * a) * (u - p["operating_point"])]
        for i in range(1, self.terms):
            x_next.append(a * (x[i] - x_next[-1]) + x[i - 1])
        return x_next, p["offset"] + ca.dot(ca.vertcat(*series(p, "h")), x)

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        a = p["pole"]
        return [ca.sqrt((1 + a) / (1 - a)) * (u - p["operating_point"])] * self.terms

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        scanned = np.exp(-1 / np.geomspace(0.4, max(len(u) / 8, 1), 16)).tolist()
        names = [each.name for each in self.parameters() if each.role in ("gain", "level")]
        tried = []
        for pole in scanned if self.pole is None else [self.pole]:
            values = {**self.constants(u), "pole": pole}
            weights, left = regress(slopes(self, values, names, u), y)
            tried.append((left @ left, {**values, **dict(zip(names, weights, strict=True))}))
        yield from (values for _, values in sorted(tried, key=lambda each: each[0]))

"""What a block must offer, and what it may offer."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import casadi as ca
import numpy as np

from pyident.models.guesses.scatter import scattered_guesses
from pyident.models.parameters import Parameter, Values

Symbols = Mapping[str, Any]
Limits = dict[str, tuple[float, float]]

_SETTLING_DOUBLINGS = 40


class Block(ABC):
    """A piece of a model with one input and one output, written as CasADi expressions.

    A subclass gives `parameters`, `states` and `step`; all else is optional. It holds options
    only, best as a frozen dataclass. Its numbers arrive in `p`, by name.
    """

    keyword: ClassVar[str] = ""
    static: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    # Whether the output starts steady by default, and whether it has no steady state at all.
    starts_steady: ClassVar[bool] = False
    integrates: ClassVar[bool] = False
    # Whether a nonlinearity acts on its own state, so that it can diverge or have many rests.
    recurrent: ClassVar[bool] = False
    # How many of its guesses are worth refining.
    tries: ClassVar[int] = 6
    # What becomes of a constant added to the input. Where the block's own parameters can make up
    # for it, or it just passes through, the block before needs no offset of its own.
    input_offset: ClassVar[Literal["matters", "absorbed", "passed"]] = "matters"

    @property
    def states(self) -> int:
        return 0

    @property
    def may_grow(self) -> bool:
        """Whether it may be unstable. A predictor then corrects its state from the outputs."""
        return False

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Each parameter, with a value to start from."""

    @abstractmethod
    def step(self, x: Any, u: Any, p: Symbols, dt: float) -> tuple[Any, Any]:
        """The next state, and the present output."""

    def lag(self, p: Symbols, dt: float) -> Any:
        """Whole samples, at least 1, by which a delay line holds the output back; or None."""
        return None

    def input_lags(self, p: Symbols, dt: float) -> Sequence[Any]:
        """In place of `lag`: for each input, the whole samples by which it arrives late, or 0."""
        return []

    def steady(self, u: Any, p: Symbols, dt: float) -> Any:
        """The state at rest under a constant input. The default settles from x = 1."""
        x = ca.SX.sym("x", self.states)
        if not self.states:
            return x
        x_next = self.step(x, u, p, dt)[0]
        drift = (ca.vertcat(*x_next) if isinstance(x_next, Sequence) else x_next) - x
        slope = ca.jacobian(drift, x)
        if not ca.depends_on(slope, x):
            return ca.substitute(-ca.solve(slope, drift), x, 0 * x)
        # Implicit steps of doubling length follow the transient at first, and end as Newton's.
        length = ca.SX.sym("length")
        advance = x + ca.solve(ca.SX.eye(self.states) / length - slope, drift)
        settled = ca.SX.ones(self.states)
        for doubling in range(_SETTLING_DOUBLINGS):
            known = ca.vertcat(settled, 2.0**doubling)
            settled = ca.substitute(advance, ca.vertcat(x, length), known)
        return settled

    def guess(self, u: np.ndarray, y: np.ndarray, dt: float) -> Iterator[Values]:
        """First guesses, the best first, with which the block turns u into roughly y.

        They may leave values out, and y is known only up to a scale and an offset. The default
        scatters seeded trials around the declared values.
        """
        yield from scattered_guesses(self, u, y, dt, self.constants(u))

    def constants(self, u: np.ndarray) -> Values:
        """The constants that the block takes from its input, such as knots."""
        return {}

    def limits(self, values: Values, dt: float, samples: int) -> Limits:
        """Bounds for a fit that depend on the data, besides the declared ones."""
        return {}

    def rescaled(self, values: Values, factor: float, signal: int = 0) -> Values | None:
        """Values that do the same to an input `factor` times as large; None if there are none.

        A block with gain parameters then gives the same output. One without passes the factor on.
        """
        return None

    def radius(self, values: Values) -> float:
        """The largest magnitude of a pole that the fit must keep below 1."""
        return 0.0

    def shrunk(self, values: Values, factor: float) -> Values:
        """The values that change when those poles are multiplied by a factor."""
        return {}

    def priors(self, values: Values) -> list[Values]:
        """Weighted sums of parameters that are about N(0, 1) where the data says nothing."""
        return []

    def ambiguities(self, values: Values) -> list[Values]:
        """Directions in which its parameters can move without changing what the block does."""
        return []

    def rational_size(self) -> tuple[int, int, int]:
        """The zeros, poles and samples of delay of a sampled filter that behaves much like it."""
        return max(self.states - 1, 0), self.states, 1

    def denominator(self) -> list[str]:
        """The coefficients after the leading 1 that a shared noise model may take for its own."""
        return []

    def sized(self, inputs: int, outputs: int) -> "Block | None":
        """One block for several signals, in place of a copy for each pair; or None."""
        return None

    @property
    def shape(self) -> tuple[int, int]:
        """How many inputs and outputs it has."""
        return 1, 1

    def defaults(self) -> Values:
        """Each parameter's and constant's value before any fit."""
        return {parameter.name: float(parameter.value) for parameter in self.parameters()}

    def options(self) -> dict[str, Any]:
        """The constructor's arguments."""
        if dataclasses.is_dataclass(self):
            fields = (field.name for field in dataclasses.fields(self) if field.init)
            return {name: getattr(self, name) for name in fields if name[0] != "_"}
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    @classmethod
    def name(cls) -> str:
        """What the text form and a saved file call this kind of block."""
        return cls.__dict__.get("keyword") or cls.__name__

    def __str__(self) -> str:
        """The text form: leading numbers by position, and the rest by name if not the default."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        defaults = {field.name: field.default for field in fields}
        words: list[str] = []
        for position, (name, value) in enumerate(self.options().items()):
            text = json.dumps(value, default=str)
            in_order = position == len(words) and not any("=" in word for word in words)
            if in_order and isinstance(value, int | float) and not isinstance(value, bool):
                words.append(text)
            elif text != json.dumps(defaults.get(name), default=str):
                words.append(f"{name}={text}")
        return f"{self.name()}({','.join(words)})" if words else self.name()

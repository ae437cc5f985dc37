"""What the user has asked of the estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.engine.residuals import LOSSES
from pyident.models.parameters import Parameter, resolve

Initial = Literal["steady", "estimate"]
Solver = Literal["lm", "ipopt"]
Loss = Literal["squared", "huber", "cauchy"]
Shooting = Literal["auto", "single", "multiple"]


@dataclass(frozen=True)
class Options:
    """The options that `fit` and `calibrate` share; see there."""

    initial: str | None = None
    solver: str = "lm"
    loss: str = "squared"
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    constraints: Callable[[Any], Any] | None = None
    max_iterations: int = 300
    shooting: str = "single"
    starts: int | None = None
    seed: int = 0
    noise_std: Mapping[str, float] = field(default_factory=dict)
    disturbance: bool = False  # noise="auto"

    def __post_init__(self) -> None:
        if self.initial not in (None, *get_args(Initial)):
            raise unknown("way to start", self.initial, get_args(Initial), "initial=")
        if self.solver not in get_args(Solver):
            raise unknown("solver", self.solver, get_args(Solver))
        if self.loss not in tuple(LOSSES):
            raise unknown("loss", self.loss, LOSSES)
        for option, example in (("fixed", '{"delay": 20}'), ("bounds", '{"gain": (0, 5)}')):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(f"{option} goes by name, as in {option}={example}.")
        if self.constraints is not None and not callable(self.constraints):
            raise InputError('constraints is a function, as in lambda p: [p["a"] <= p["b"]].')
        if self.constraints and self.solver != "ipopt":
            raise InputError('Constraints need solver="ipopt"; say that, or leave the solver out.')
        if self.shooting not in get_args(Shooting):
            raise unknown("shooting", self.shooting, get_args(Shooting))
        require.whole_number("max_iterations", self.max_iterations, 1)
        require.whole_number("starts", 1 if self.starts is None else self.starts, 1)
        require.whole_number("seed", self.seed, 0)

    @property
    def names_parameters(self) -> bool:
        return bool(self.fixed or self.bounds or self.constraints)

    def declared(self, own: Sequence[Parameter], among: Sequence[Parameter]) -> list[Parameter]:
        """The parameters with the user's values and bounds.

        The names are those of `among`, to which these may be only a stage on the way.
        """
        found = {each.name: each for each in among}
        for name, pair in self.bounds.items():
            old = found[resolve(name, found)]
            lower, upper = _bounds(name, pair)
            if old.role == "constant":
                raise InputError(f"{name} is a constant taken from the data; it can only be fixed.")
            if lower > old.upper or upper < old.lower:
                raise InputError(f"{name} can only lie from {old.lower:g} to {old.upper:g}.")
            lower, upper = max(lower, old.lower), min(upper, old.upper)
            value = float(np.clip(old.value, lower, upper))
            fixed = old.fixed or lower == upper
            found[old.name] = replace(old, value=value, lower=lower, upper=upper, fixed=fixed)
        for name, given in self.fixed.items():
            old, value = found[resolve(name, found)], require.parsed(name, given)
            if not (old.lower <= value <= old.upper and np.isfinite(value)):
                raise InputError(
                    f"{name} cannot be fixed at {value:g}: it lies from {old.lower:g} to "
                    f"{old.upper:g}."
                )
            found[old.name] = replace(old, value=value, fixed=True)
        return [found.get(each.name, each) for each in own]


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"The bounds of {name} must be (lower, upper), not {pair!r}.")
    lower = -np.inf if pair[0] is None else require.parsed(name, pair[0])
    upper = np.inf if pair[1] is None else require.parsed(name, pair[1])
    if lower > upper:
        raise InputError(f"The bounds of {name} are reversed: {lower:g} is above {upper:g}.")
    return lower, upper

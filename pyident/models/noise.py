"""Noise models: what the past errors of a simulation tell of its next one."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pyident.models.arguments import require_count


@dataclass(frozen=True)
class Arma:
    """C/D on each output, with nc and nd coefficients after the leading 1."""

    nc: int
    nd: int
    keyword: ClassVar[str] = "arma"

    def __post_init__(self) -> None:
        require_count(self, "nc", 0, 40)
        require_count(self, "nd", 0, 40)

    def __str__(self) -> str:
        return f"arma({self.nc},{self.nd})"


@dataclass(frozen=True)
class Shared:
    """C/F on each output, where F is the one denominator of all the filters to the outputs."""

    nc: int = 0
    keyword: ClassVar[str] = "shared"

    def __post_init__(self) -> None:
        require_count(self, "nc", 0, 40)

    def __str__(self) -> str:
        return f"shared({self.nc})"


Noise = Arma | Shared


def noise_step(z: list[Any], error: Any, observed: Any, c: list[Any], d: list[Any]) -> list[Any]:
    """The next state of C/D in innovations form, where z[0] foretells the simulation's `error`.

    A sample that was not observed has no innovation.
    """
    if not z:
        return []
    c, d = ([*each, *[0] * (len(z) - len(each))] for each in (c, d))
    innovation = observed * (error - z[0])
    return [
        later + (c_i - d_i) * innovation - d_i * z[0]
        for later, c_i, d_i in zip([*z[1:], 0], c, d, strict=True)
    ]

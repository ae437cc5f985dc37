"""Named parameters, found by any unique ending of their names."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown

if TYPE_CHECKING:
    import pandas as pd

Values = dict[str, float]
Role = Literal["shape", "gain", "level", "constant"]


@dataclass(frozen=True)
class Parameter:
    """One number of a model, in the user's units. A block declares its own the same way.

    `std` is its standard deviation: 0 where it is fixed, infinite where the data does not
    determine it, and NaN where it was never estimated. `role` tells the estimator how it acts:
    the `gain` parameters of a block together scale its output, a `level` adds to it, and a
    `constant` is taken from the data and not fitted. `signal` is the output that they act on.
    """

    name: str
    value: float = 1.0
    _: KW_ONLY
    lower: float = -np.inf
    upper: float = np.inf
    fixed: bool = False
    std: float = np.nan
    unit: str = ""
    role: Role = "shape"
    signal: int = 0

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval that its standard deviation gives, within its bounds."""
        if not 0 < level < 1:
            raise InputError(f"The level is a share between 0 and 1, such as 0.95, not {level!r}.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * (0.0 if self.fixed else self.std)
        low, high = np.clip([self.value - reach, self.value + reach], self.lower, self.upper)
        return float(low), float(high)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        doubt = " (fixed)" if self.fixed else "" if np.isnan(self.std) else f" ± {self.std:.2g}"
        return f"<{self.name} = {self.value:.6g}{doubt}{f' {self.unit}' if self.unit else ''}>"


class Parameters(Mapping[str, Parameter]):
    """Parameters by full name, such as `1.gain[PV,OP]`. Any unique ending finds one too."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self._by_name = {parameter.name: parameter for parameter in parameters}

    def __getitem__(self, name: str) -> Parameter:
        try:
            return self._by_name[resolve(name, self._by_name)]
        except InputError as error:
            raise NoSuchParameter(*error.args) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def short(self) -> dict[str, Parameter]:
        """The same, each under its shortest unique name."""
        return dict(zip(shortest(self._by_name), self._by_name.values(), strict=True))

    def _labelled(self) -> dict[str, Parameter]:
        """As `short`, but those of a noise model say so."""
        short = self.short().items()
        return {p.name if p.name.startswith("noise.") else name: p for name, p in short}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each one's confidence interval, by its shortest name."""
        return {name: each.interval(level) for name, each in self._labelled().items()}

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each: `value`, `std`, the interval from `low` to `high`, `unit` and `fixed`."""
        import pandas as pd

        short = self._labelled()
        rows = [(p.value, p.std, *p.interval(level), p.unit, p.fixed) for p in short.values()]
        names = pd.Index(list(short), name="parameter")
        return pd.DataFrame(rows, names, ["value", "std", "low", "high", "unit", "fixed"])

    def _repr_html_(self) -> str:
        from pyident.report.notebook import parameters_form

        return parameters_form(self).html()

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._by_name.values()))


class NoSuchParameter(InputError, KeyError):
    """A name that finds no parameter, or several."""

    def __str__(self) -> str:
        return str(self.args[0])


def resolve(name: str, names: Iterable[str]) -> str:
    """The full name of which `name` is a unique ending."""
    names = list(names)
    if name in names:
        return name
    found = [each for each in names if name in _endings(each)]
    found = found or [each for each in names if name in _endings(each.partition("[")[0])]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"The parameter name {name!r} is not unique; say {listed(found)}.")
    raise unknown("parameter", name, shortest(names), "the model")


def shortest(names: Iterable[str]) -> list[str]:
    endings = [_endings(name) for name in names]
    uses = Counter(ending for each in endings for ending in each)
    return [next((end for end in each if uses[end] == 1), each[-1]) for each in endings]


def _endings(name: str) -> list[str]:
    """From the shortest to the whole. Signal names in brackets may hold dots of their own."""
    path, bracket, signals = name.partition("[")
    parts = path.split(".")
    return [".".join(parts[i:]) + bracket + signals for i in reversed(range(len(parts)))]


def series(values: Mapping[str, Any], stem: str) -> list[Any]:
    """The values called stem1, stem2, and so on."""
    found: list[Any] = []
    while (name := f"{stem}{len(found) + 1}") in values:
        found.append(values[name])
    return found


def numbered(stem: str, numbers: Iterable[Any]) -> dict[str, float]:
    """The inverse of `series`."""
    return {f"{stem}{i}": float(number) for i, number in enumerate(numbers, 1)}


def declare(stem: str, numbers: Iterable[Any], **options: Any) -> list[Parameter]:
    """Parameters stem1, stem2, and so on, with these values."""
    return [Parameter(name, value, **options) for name, value in numbered(stem, numbers).items()]


def recording_name(name: str, recording: int) -> str:
    """What a parameter of the first recording, number 0, is called in another one."""
    return f"{name}@{recording + 1}" if recording else name

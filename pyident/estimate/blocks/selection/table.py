"""What a search tried."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, overload

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Trial:
    """One candidate. `structure` and `noise` are text that `fit` takes.

    `criterion` is how far it trails the best, and `fit` its free-run fit in percent on the data
    of the search, averaged over the outputs. `rmse` is that of the first output. `order` counts
    the poles, and `degree` is that of its one polynomial, 1 for a linear model, or else None.
    A candidate that failed has its `error`, and NaN for its figures.
    """

    structure: str
    noise: str
    family: str
    order: int
    degree: int | None
    parameters: int
    criterion: float
    rmse: float
    fit: float
    error: str | None = None


@dataclass(frozen=True)
class SearchTable(Sequence[Trial]):
    """The candidates, the best first and failures last. `criterion` says how they are ranked."""

    trials: tuple[Trial, ...]
    criterion: str
    samples: int

    @overload
    def __getitem__(self, index: int) -> Trial: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Trial]: ...
    def __getitem__(self, index: int | slice) -> Trial | Sequence[Trial]:
        return self.trials[index]

    def __iter__(self) -> Iterator[Trial]:
        return iter(self.trials)

    def __len__(self) -> int:
        return len(self.trials)

    @property
    def failures(self) -> list[Trial]:
        return [each for each in self.trials if each.error]

    def grid(self, family: str = "hammerstein") -> dict[tuple[int, int], Trial]:
        """The best of a family by filter order and polynomial degree; degree 1 is linear."""
        found: dict[tuple[int, int], Trial] = {}
        for each in self.trials:
            if each.degree and not each.error and each.family in (family, "linear"):
                found.setdefault((each.order, each.degree), each)
        return dict(sorted(found.items()))

    def _repr_html_(self) -> str:
        from pyident.report.fit import search_section

        return search_section(self).html()

    def to_pandas(self) -> "pd.DataFrame":
        """A frame with a row for each candidate, the best first."""
        import pandas as pd

        return pd.DataFrame([asdict(each) for each in self.trials])

    def __repr__(self) -> str:
        lines = [
            f"{each.criterion:9.1f} {each.fit:7.2f} %  {each.structure}  {each.noise}".rstrip()
            for each in self.trials[:10]
        ]
        return (
            "\n".join([f"<{len(self)} candidates: criterion, free-run fit, structure", *lines])
            + ">"
        )

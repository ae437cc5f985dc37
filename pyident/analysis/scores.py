"""How closely a model follows a recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyident._support.findings import Finding
from pyident._support.names import HidesInternals
from pyident.analysis.correlation import CorrelationTest, independence, whiteness
from pyident.data.dataset import AxesLike, Dataset, squeezed

if TYPE_CHECKING:
    import pandas as pd

_PIECE = 32_768


@dataclass(frozen=True, eq=False)
class Score:
    """A float for one output, an array for several. `fit` is 100·(1 − NRMSE).

    The NRMSE is ‖y − ŷ‖/‖y − mean y‖.
    """

    rmse: float | np.ndarray
    fit: float | np.ndarray

    @property
    def mse(self) -> float | np.ndarray:
        return self.rmse**2

    @classmethod
    def of(cls, squared_error: np.ndarray, variance: np.ndarray) -> "Score":
        with np.errstate(all="ignore"):
            fit = np.where(variance > 0, 100 * (1 - np.sqrt(squared_error / variance)), np.nan)
        rmse = np.sqrt(squared_error)
        return cls(*(float(each[0]) if len(each) == 1 else each for each in (rmse, fit)))

    def __repr__(self) -> str:
        rmse, fit = (", ".join(f"{v:.4g}" for v in np.atleast_1d(x)) for x in (self.rmse, self.fit))
        return f"<RMSE {rmse}; fit {fit} %>"


@dataclass(frozen=True, eq=False)
class Trace:
    """One unbroken recording, with the model's free run and prediction, both (N, ny)."""

    data: Dataset
    simulated: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Scores(HidesInternals):
    """The free run's score, the prediction's, and a trivial baseline's beside each.

    The baseline of the free run is the outputs' mean; that of the prediction repeats the value
    `steps` samples back. The first `init` samples of each trace set the state and are not scored.
    An unstable plant has no free run, so its `simulation` is `guided`: held to the measurements.
    """

    _internals = frozenset(("of", "run_name"))

    outputs: tuple[str, ...]
    simulation: Score
    prediction: Score
    simulation_baseline: Score
    prediction_baseline: Score
    init: int
    steps: int
    traces: Sequence[Trace] = field(repr=False)
    warnings: list[Finding] = field(default_factory=list)
    guided: bool = False

    @property
    def run_name(self) -> str:
        return "guided run" if self.guided else "free run"

    @classmethod
    def of(cls, outputs: Sequence[str], traces: Sequence[Trace], init: int, steps: int) -> "Scores":
        measured = [each.data.y_matrix for each in traces]
        scored = [y[init:] for y in measured]
        mean = _mean(lambda y: y, scored)
        variance = _mean(lambda y: np.square(y - mean), scored)

        def score(guesses: list[np.ndarray]) -> Score:
            return Score.of(_mean(_squared_error, scored, [g[init:] for g in guesses]), variance)

        first = max(init, steps)
        now = [y[first:] for y in measured]
        before = [y[first - steps :][: len(late)] for y, late in zip(measured, now, strict=True)]
        return cls(
            tuple(outputs),
            score([each.simulated for each in traces]),
            score([each.predicted for each in traces]),
            Score.of(variance, variance),
            Score.of(_mean(lambda a, b: np.square(a - b), now, before), variance),
            init,
            steps,
            traces,
        )

    @cached_property
    def whiteness(self) -> dict[str, CorrelationTest]:
        """By output: whether the prediction errors are uncorrelated in time."""
        return {name: whiteness(self._errors(i)) for i, name in enumerate(self.outputs)}

    @cached_property
    def independence(self) -> dict[tuple[str, str], CorrelationTest]:
        """By output and input: whether the prediction errors are uncorrelated with past inputs."""
        return {
            (output, name): independence(
                self._errors(i), [each.data.u_matrix[self.init :, j] for each in self.traces]
            )
            for i, output in enumerate(self.outputs)
            for j, name in enumerate(self.traces[0].data.inputs)
        }

    @property
    def residuals(self) -> np.ndarray:
        """The prediction errors, shaped like `data.y`. Recordings lie end to end."""
        errors = [each.data.y_matrix - each.predicted for each in self.traces]
        for each in errors:
            each[: self.init] = np.nan
        return squeezed(np.concatenate(errors))

    def to_pandas(self) -> "pd.DataFrame":
        """For each output: the data, the free run, the prediction and its error.

        The index is the data's own, or else the time.
        """
        import pandas as pd

        frames = []
        for each in self.traces:
            data, y = each.data, each.data.y_matrix
            kinds = {"": y, " simulated": each.simulated, " predicted": each.predicted}
            columns = {
                name + kind: values[:, i]
                for i, name in enumerate(self.outputs)
                for kind, values in {**kinds, " residual": y - each.predicted}.items()
            }
            index = pd.Index(data.time, name="time") if data.index is None else data.index
            frames.append(pd.DataFrame(columns, index))
        return pd.concat(frames)

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw each output beside the free run, with the errors and the inputs below.

        Args:
            ax: One matplotlib Axes for the outputs alone, or one for each panel.

        Returns:
            The axes.
        """
        from pyident.report.scores import plot_fit

        return plot_fit(self, ax)

    def plot_residuals(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the prediction errors' correlations with themselves and with each input."""
        from pyident.report.scores import plot_residuals

        return plot_residuals(self, ax)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import scores_form

        return scores_form(self).html()

    def _errors(self, i: int) -> list[np.ndarray]:
        rows = slice(self.init, self.init + CorrelationTest.MOST_SAMPLES)
        return [each.data.y_matrix[rows, i] - each.predicted[rows, i] for each in self.traces]

    def __repr__(self) -> str:
        return f"<Scores: {self.run_name} {self.simulation}, {self.steps}-step {self.prediction}>"


def _squared_error(y: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """A run that failed is infinitely wrong, not missing."""
    return np.square(y - (guess if np.isfinite(guess.sum()) else np.nan_to_num(guess, nan=np.inf)))


@np.errstate(all="ignore")
def _mean(function: Callable[..., np.ndarray], *series: Sequence[np.ndarray]) -> np.ndarray:
    """Of each column of function(...) over all recordings, without NaN, a piece at a time."""
    sums, counts = np.zeros((2, series[0][0].shape[1]))
    for arrays in zip(*series, strict=True):
        for first in range(0, len(arrays[0]), _PIECE):
            for i, column in enumerate(function(*(a[first : first + _PIECE] for a in arrays)).T):
                if np.isnan(total := column.sum()):
                    column = column[~np.isnan(column)]
                    total = column.sum()
                sums[i], counts[i] = sums[i] + total, counts[i] + len(column)
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)

"""Several models on the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.analysis.scores import Scores
from pyident.analysis.validate import validate
from pyident.data.dataset import AxesLike, Dataset
from pyident.data.recordings import recordings
from pyident.models.model import Model, ModelLike, as_model

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        models: Each model, by its name.
        scores: Each model's scores. All count the same samples.
    """

    models: dict[str, Model]
    scores: dict[str, Scores]

    @property
    def ranking(self) -> list[str]:
        """The names, from the best free run to the worst. Each output counts alike."""
        with np.errstate(divide="ignore"):
            errors = {name: np.log(own.simulation.rmse).sum() for name, own in self.scores.items()}
        return sorted(errors, key=errors.__getitem__)

    @property
    def warnings(self) -> list[Finding]:
        """Those of all validations. One that not all models share begins with its model's name."""
        shared = set.intersection(*(set(each.warnings) for each in self.scores.values()))
        found = [
            each if each in shared else each.reworded(f"{name}: {each}")
            for name, own in self.scores.items()
            for each in own.warnings
        ]
        guided = [name for name, own in self.scores.items() if own.guided]
        if guided:
            text = (
                f"The run of {listed(guided)} is held to the measurements, since the model is "
                "unstable. Its score is not that of a free run; compare the predictions."
            )
            found.append(Finding("guided-run", text))
        return list(dict.fromkeys(found))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each model and output, the best model first."""
        import pandas as pd

        header = ["model", "output", "parameters", "fit", "rmse", "prediction_rmse"]
        return pd.DataFrame(self._rows(), columns=header).set_index("model")

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw each output beside every model's free run, with the errors and the inputs below.

        Args:
            ax: One matplotlib Axes for the outputs alone, or one for each panel.

        Returns:
            The axes.
        """
        from pyident.report.scores import plot_fit

        return plot_fit(self.scores, ax)

    def _rows(self) -> list[list[object]]:
        rows = []
        for name in self.ranking:
            own, count = self.scores[name], free_parameters(self.models[name])
            figures = np.atleast_1d(own.simulation.fit, own.simulation.rmse, own.prediction.rmse)
            rows += [[name, y, count, *row] for y, *row in zip(own.outputs, *figures, strict=True)]
        return rows

    def _repr_html_(self) -> str:
        from pyident.report.notebook import comparison_form

        return comparison_form(self._rows(), self.warnings).html()

    def __repr__(self) -> str:
        lines = [f"  {name}: {self.scores[name].simulation}" for name in self.ranking]
        return "\n".join(["<Comparison of free runs>", *lines])


def compare(
    models: Sequence[ModelLike] | Mapping[str, ModelLike],
    data: Dataset | Sequence[Dataset],
    *,
    init: int = 0,
    steps: int = 1,
) -> Comparison:
    """Validate several models on the same samples.

    Args:
        models: Models or results with the same outputs. A mapping names them; otherwise their
            structures do.
        data: One recording or several.
        init: As for `validate`. Where that chooses one for any model, all get the longest.
        steps: How far ahead to predict.

    Example:
        >>> slow, fast = (pyident.BlockModel("fopdt", values={"tau": tau}) for tau in (9, 3))
        >>> u = np.repeat([0.0, 1.0], 30)
        >>> data = pyident.Dataset(u, fast.simulate(u))
        >>> pyident.compare({"slow": slow, "fast": fast}, data).ranking
        ['fast', 'slow']
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError("compare takes a list of models or results, and then the data.")
    named = _named(models)
    parts = recordings(data)
    scores = {name: validate(each, parts, init=init, steps=steps) for name, each in named.items()}
    if len({(each.outputs, each.traces[0].data.outputs) for each in scores.values()}) > 1:
        sides = "; ".join(f"{name} has {listed(each.outputs)}" for name, each in named.items())
        raise InputError(f"The models need the same outputs, in the same order, but {sides}.")
    longest = max(each.init for each in scores.values())
    for name in (name for name, each in scores.items() if each.init < longest):
        scores[name] = validate(named[name], parts, init=longest, steps=steps)
    return Comparison(named, scores)


def free_parameters(model: Model) -> int:
    """How many numbers a fit had to find. Those that only trade with others do not count."""
    free = [i for i, each in enumerate(model.parameters.values()) if not each.fixed]
    if (correlation := model.correlation) is None:
        return len(free)
    varying = [i for i in free if np.isfinite(correlation[i, i])]
    strengths = np.linalg.eigvalsh(correlation[np.ix_(varying, varying)])
    return int(np.count_nonzero(strengths > 1e-13))


def _named(models: Sequence[ModelLike] | Mapping[str, ModelLike]) -> dict[str, Model]:
    if isinstance(models, Mapping):
        return {str(name): as_model(each) for name, each in models.items()}
    found = [as_model(each) for each in models]
    names = [f"{each.structure}" + f", noise {each.noise}" * bool(each.noise) for each in found]
    return {
        name + f" #{i + 1}" * (names.count(name) > 1): each
        for i, (name, each) in enumerate(zip(names, found, strict=True))
    }

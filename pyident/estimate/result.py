"""What a fit returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyident._support.text import measured, number
from pyident.analysis.scores import Scores
from pyident.models.model import Model
from pyident.models.parameters import Parameters

if TYPE_CHECKING:
    from pyident.estimate.blocks.selection.table import SearchTable


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """A model, and the truth about it.

    `scores` are on the estimation data, and `validate(model, data, init=scores.init)` repeats
    them. `message` says why the solver stopped, and `compiled` whether it ran as generated C.
    `search` ranks what a family tried. `details` are a method's own findings, by name.
    """

    model: Model
    converged: bool
    warnings: list[str]
    scores: Scores
    method: str = "pem"
    message: str = ""
    iterations: int = 0
    compiled: bool = False
    search: "SearchTable | None" = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def structure(self) -> str:
        """The text form of the model's structure."""
        return str(self.model.structure)

    def summary(self) -> str:
        """The scores, the parameters and the warnings, as text."""
        lines = [repr(self), *_score_lines(self.scores, self.model.noise is not None)]
        for name, each in self.parameters.short().items():
            doubt = "fixed" if each.fixed else f"± {number(each.std, 2)}"
            lines.append(
                f"  {name} = {measured(each.value, each.std)} {doubt} {each.unit}".rstrip()
            )
        return "\n".join([*lines, *(f"Warning: {each}" for each in self.warnings)])

    def __repr__(self) -> str:
        noise = f", noise {self.model.noise}" if self.model.noise else ""
        state = "converged" if self.converged else "NOT converged"
        state += f", {len(self.warnings)} warning(s)"
        return f"<{type(self).__name__} {self.structure}{noise}: {state}>"


def _score_lines(scores: Scores, predicts: bool) -> Sequence[str]:
    lines = [f"Free run: {scores.simulation}; the mean: {scores.simulation_baseline}"]
    one_step = f"One step: {scores.prediction}; the last value: {scores.prediction_baseline}"
    return [*lines, one_step] if predicts else lines

"""What a fit returns, and how it is put together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyident._support.findings import Finding, labelled, serious
from pyident._support.text import measured, number
from pyident.analysis.compare import free_parameters
from pyident.analysis.disturbance import Disturbance
from pyident.analysis.disturbance_choice import predicting_colour
from pyident.analysis.scores import Scores
from pyident.analysis.uncertainty import Uncertainty
from pyident.data.dataset import AxesLike, squeezed
from pyident.data.samples import resolution
from pyident.estimate.core.disturbance import Fitted, noise_model
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.objective import uncertainty_of
from pyident.estimate.diagnostics.data import data_faults, misfits, poor_fits, without_symptoms
from pyident.estimate.diagnostics.disturbance import events_of, named_disturbances
from pyident.estimate.diagnostics.parameters import (
    Combination,
    at_limits,
    combinations,
    departures,
    instability,
    undetermined,
)
from pyident.models.model import Model
from pyident.models.parameters import Parameters

if TYPE_CHECKING:
    from pyident.estimate.blocks.selection.table import SearchTable

_SAMPLED = 20_000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """A model, and the truth about it.

    `scores` are on the estimation data, and `validate(model, data, init=scores.init)` repeats
    them. `message` says why the solver stopped, and `compiled` whether it ran as machine code.
    `search` ranks what a family tried. `details` are a method's own figures, by name.
    `combinations` are the groups of parameters that the data cannot tell apart.
    """

    model: Model
    converged: bool
    warnings: list[Finding]
    scores: Scores
    method: str = "pem"
    message: str = ""
    iterations: int = 0
    compiled: bool = False
    search: "SearchTable | None" = None
    details: dict[str, Any] = field(default_factory=dict)
    combinations: list[Combination] = field(default_factory=list)
    # The problem that was solved, and its solution. A pickle leaves them out.
    _origin: tuple[Estimable, Estimate] | None = None

    @property
    def cautions(self) -> list[Finding]:
        """The serious ones among the warnings: the reasons not to rely on the model."""
        return serious(self.warnings)

    @property
    def disturbance(self) -> np.ndarray:
        """What the inputs do not explain: y less the free run, with the recordings end to end."""
        traces = self.scores.traces
        return squeezed(np.concatenate([each.data.y_matrix - each.simulated for each in traces]))

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def structure(self) -> str:
        """The text form of the model's structure."""
        return str(self.model.structure)

    @property
    def residuals(self) -> np.ndarray:
        """The one-step prediction errors, shaped like `data.y`. Recordings lie end to end."""
        return self.scores.residuals

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2·log L + 2·k, for normal residuals. Lower is better."""
        return self._criterion(lambda _: 2.0)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, −2·log L + k·log N. Compare it only on the same data."""
        return self._criterion(np.log)

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw each output beside the free run and its band, with the errors and the inputs below.

        Args:
            ax: One matplotlib Axes for the outputs alone, or one for each panel.

        Returns:
            The axes.
        """
        from pyident.report.scores import plot_fit

        return plot_fit(self.scores, ax, self.model)

    def plot_residuals(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the residuals' correlations with themselves and with each input."""
        return self.scores.plot_residuals(ax=ax)

    def _criterion(self, price: Callable[[int], float]) -> float:
        errors = self.residuals.reshape(len(self.residuals), -1)
        counts = np.count_nonzero(~np.isnan(errors), axis=0)
        with np.errstate(divide="ignore"):
            deviance = counts @ (np.log(2 * np.pi * np.nanmean(errors**2, axis=0)) + 1)
        return float(deviance + price(counts.sum()) * free_parameters(self.model))

    def _repr_html_(self) -> str:
        from pyident.report.notebook import result_form

        return result_form(self).html()

    def summary(self) -> str:
        """The scores, the parameters and the warnings, as text."""
        lines = [self._headline(), *_score_lines(self.scores, self.model.noise is not None)]
        for name, each in self.parameters.short().items():
            std = " fixed" if each.fixed else f" ± {number(each.std, 2)}" * (not np.isnan(each.std))
            lines.append(f"  {name} = {measured(each.value, each.std)}{std} {each.unit}".rstrip())
        return "\n".join([*lines, *map(labelled, self.warnings)])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_origin": None}

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *map(labelled, self.cautions)])

    def _headline(self) -> str:
        noise = f", noise {self.model.noise}" if self.model.noise else ""
        state = "converged" if self.converged else "NOT converged"
        state += f", {len(self.warnings)} warning(s)"
        return f"<{type(self).__name__} {self.structure}{noise}: {state}>"


Result = TypeVar("Result", bound=FitResult)


def build_result(
    kind: type[Result],
    estimable: Estimable,
    estimate: Estimate,
    checks: Callable[[Scores], Sequence[Finding]] = lambda _: (),
    uncertainty: Uncertainty | None = None,
    **fields: Any,
) -> Result:
    """`checks` give the findings that are a door's own. `fields` are those of `kind`."""
    p, uncertainty = estimate.p, uncertainty or uncertainty_of(estimable, estimate)
    fitted = Fitted(estimable, estimate)
    model = _delivered(fitted, uncertainty)
    scores, groups = estimable.scores(model, estimate), combinations(estimable, p, uncertainty)
    if estimate.segmented is not None:
        scores = replace(scores, guided=True)
    own, faults = checks(scores), misfits(fitted, model, scores)
    events = events_of(fitted) if estimable.disturbances else []
    if events:
        fields["details"] = {**fields.get("details", {}), "events": events}
    found = [
        *_how_it_ended(estimate, own),
        *poor_fits(fitted, model, scores),
        *own,
        *instability(estimable, p),
        *at_limits(estimable, estimate),
        *undetermined(estimable, p, uncertainty, groups),
        *faults,
        *(departures(estimable, p) if faults else ()),
        *(named_disturbances(fitted, events) if estimable.disturbances else ()),
        *data_faults(estimable, feedback=fields.get("method", "pem") == "pem"),
    ]
    found = without_symptoms(list(dict.fromkeys(found)))
    return kind(
        model=model.with_cautions(serious(found)).with_sensors(*_sensors(scores)),
        converged=estimate.converged,
        warnings=found,
        scores=scores,
        message=estimate.message,
        iterations=estimate.iterations,
        compiled=estimable.exact and estimable.residuals(p, estimable.spread).compiled,
        combinations=groups,
        # A copy of the records has none of their cached forms, which are large.
        _origin=(estimable.on(replace(estimable.records)), estimate),
        **fields,
    )


def model_at(estimable: Estimable, p: np.ndarray, uncertainty: Uncertainty | None = None) -> Model:
    count, free = len(estimable.free), estimable.free
    std, covariance = np.zeros(len(p)), np.zeros((len(p), len(p)))
    std[free] = uncertainty.std[:count] if uncertainty else np.nan
    covariance[np.ix_(free, free)] = (
        uncertainty.covariance[:count, :count] if uncertainty else np.nan
    )
    numbers = [
        replace(each, value=float(value), std=float(deviation))
        for each, value, deviation in zip(estimable.declared, p, std, strict=True)
    ]
    return estimable.model(numbers, covariance if np.isfinite(covariance).all() else None)


def _sensors(scores: Scores) -> tuple[list[float], list[float]]:
    """Each output's white noise, from how its errors change between samples, and its step."""
    measured = np.concatenate([each.data.y_matrix[-_SAMPLED:] for each in scores.traces])
    predicted = np.concatenate([each.predicted[-_SAMPLED:] for each in scores.traces])
    noise = []
    for y, run in zip(measured.T, predicted.T, strict=True):
        # Neither the signal's own moves nor the model's errors are noise, so the smaller counts.
        changes = [np.diff(each[np.isfinite(each)], 2) / 6**0.5 for each in (y, y - run)]
        noise.append(min(np.quantile(np.abs(e), 0.9) / 1.645 if len(e) else 0.0 for e in changes))
    return noise, [resolution(y) for y in measured.T]


def _delivered(fitted: Fitted, uncertainty: Uncertainty) -> Model:
    """The model at the disturbances' mean level, and with their colours as its noise model."""
    estimable, p = fitted.estimable, fitted.estimate.p
    if all(each.absent for each in estimable.disturbances):
        return model_at(estimable, p, uncertainty)
    pairs = zip(fitted.errors, estimable.disturbances, strict=True)
    p = estimable.levelled(p, np.array([e.values[e.seen(each)].mean() for e, each in pairs]))
    colours = [
        predicting_colour(*pair) for pair in zip(fitted.errors, estimable.disturbances, strict=True)
    ]
    if (noise := noise_model([Disturbance(colour) for colour, _ in colours])) is None:
        return model_at(estimable, p, uncertainty)
    whole = replace(estimable, noise=noise, disturbances=())
    p, count = whole.carried(estimable, p), len(estimable.free)
    covariance, lost = np.zeros((len(p), len(p))), np.zeros(len(p), dtype=bool)
    own = [whole.names.index(estimable.names[i]) for i in estimable.free]
    covariance[np.ix_(own, own)] = uncertainty.covariance[:count, :count]
    lost[own] = uncertainty.undetermined[:count]
    for (c, d), (colour, own_covariance) in zip(whole.layout[1], colours, strict=True):
        at = [*c[: len(colour.c) - 1], *d[: len(colour.d) - 1]]
        p[at], covariance[np.ix_(at, at)] = [*colour.c[1:], *colour.d[1:]], own_covariance
    exact = [i for c, d in whole.layout[1] for i in c + d if not covariance[i, i]]
    whole = whole.holding({whole.names[i]: p[i] for i in exact})
    free = whole.free
    return model_at(whole, p, Uncertainty(covariance[np.ix_(free, free)], lost[free], 0 * p[free]))


def _how_it_ended(estimate: Estimate, others: Sequence[Finding]) -> list[Finding]:
    found = []
    if not estimate.converged and all(each.code != "interrupted" for each in others):
        text = f"The fit did not converge: {estimate.message}."
        found.append(Finding("not-converged", text, severity="serious"))
    if estimate.segmented is not None:
        text = (
            "The plant is unstable or chaotic, so a whole run leaves the data whatever its values. "
            "The estimates and the scores are those of multiple shooting."
        )
        found.append(Finding("multiple-shooting", text))
    return found


def _score_lines(scores: Scores, predicts: bool) -> Sequence[str]:
    run = scores.run_name.capitalize()
    lines = [f"{run}: {scores.simulation}; the mean: {scores.simulation_baseline}"]
    one_step = f"One step: {scores.prediction}; the last value: {scores.prediction_baseline}"
    return [*lines, one_step] if predicts else lines

"""From an estimate to a result: its model, covariance, scores and warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyident.analysis.scores import Scores
from pyident.analysis.uncertainty import Uncertainty, uncertainty_at
from pyident.analysis.validate import poor_scores, residual_faults, score
from pyident.engine.problem import Factor
from pyident.estimate.blocks.estimable import Objective, Point
from pyident.estimate.diagnostics import parameters as identifiability
from pyident.estimate.diagnostics.cautions import cautioned
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.model import Model

_MOST_INIT = 50
_LONGEST_TRANSIENT = 20_000
_BETTER = 0.95
_ACTIVE = (
    "A constraint is active: the data pulls against it, and the intervals take no account of it."
)


def finish(
    objective: Objective,
    point: Point,
    *,
    doubt: Uncertainty | None = None,
    poor_input: Sequence[str] = (),
    warnings: Sequence[str] = (),
    **fields: Any,
) -> FitResult:
    """The result at a point. `doubt` is over `objective.free`; by default it is that of `pem`.

    `poor_input` are the warnings of that kind. `fields` go to the FitResult, as `method` does.
    """
    doubt = doubt or point_uncertainty(objective, point)
    model = assembled(objective, point.p, doubt)
    scores = estimation_scores(model, objective, point)
    found = [
        *([] if point.converged else [f"The fit did not converge: {point.message}."]),
        *poor_scores(model, scores),
        *poor_input,
        *warnings,
        *identifiability.instability(objective, point.p),
        *identifiability.unsettled(objective, point.p),
        *identifiability.on_bounds(objective, point.p),
        *[_ACTIVE] * point.constrained,
        *identifiability.undetermined(objective, point.p, doubt),
        *residual_faults(model, scores),
    ]
    result = FitResult(
        model=model,
        converged=point.converged,
        warnings=list(dict.fromkeys(found)),
        scores=scores,
        message=point.message,
        iterations=point.iterations,
        compiled=objective.residuals(point.p, objective.records.spread).compiled,
        **fields,
    )
    return cautioned(result, poor_input=bool(poor_input))


def point_uncertainty(objective: Objective, point: Point) -> Uncertainty:
    """Of a prediction-error estimate, in the stated normalisation."""
    noise = point.noise if point.factor is None else point.weighted_by
    residuals = objective.residuals(point.p, objective.records.spread if noise is None else noise)
    theta, priors = residuals.pack(point.initial), objective.priors(point.p, residuals.size)
    if point.factor is None:
        factor = residuals.linearise(theta)
    else:
        factor = Factor(
            point.factor.matrix[: len(point.factor.matrix) - len(priors)], residuals.count
        )
    gauge = [objective.own_slides(point.p, factor)]
    if objective.ambiguities:
        network = objective.network
        signals = network.signals(point.p, objective.records.sample, inner=True)
        sizes = [each.size(point.p, signals, network.dt, True)[1] for each in objective.ambiguities]
        gauge.append(objective.in_theta(sizes, residuals.size))
    doubt = uncertainty_at(residuals, theta, factor, gauge=np.vstack(gauge), priors=priors)
    met = np.zeros(residuals.size, dtype=bool)
    met[[objective.free.index(i) for i in identifiability.bounds_met(objective, point.p)]] = True
    if not (stuck := met & doubt.undetermined).any():
        return doubt
    # One that its bound holds cannot take the others along.
    gauge.append(np.eye(residuals.size)[stuck])
    held = uncertainty_at(residuals, theta, factor, gauge=np.vstack(gauge), priors=priors)
    return replace(held, undetermined=held.undetermined | stuck)


def assembled(objective: Objective, p: np.ndarray, doubt: Uncertainty | None = None) -> BlockModel:
    count, free = len(objective.free), objective.free
    std, covariance = np.zeros(len(p)), np.zeros((len(p), len(p)))
    std[free] = doubt.std[:count] if doubt else np.nan
    if doubt:
        covariance[np.ix_(free, free)] = doubt.covariance[:count, :count]
    numbers = [
        replace(each, value=float(value), std=float(deviation))
        for each, value, deviation in zip(objective.declared, p, std, strict=True)
    ]
    kept = [i for i, each in enumerate(numbers) if each.role != "constant"]
    matrix = covariance[np.ix_(kept, kept)] if doubt and np.isfinite(covariance).all() else None
    return BlockModel.assemble(objective.network, numbers, *objective.records.ports, matrix)


@np.errstate(all="ignore")
def estimation_scores(model: Model, objective: Objective, point: Point) -> Scores:
    """From the model's own start, unless the fit estimated the state and that start is poor."""
    parts = objective.records.parts
    scores = score(model, parts)
    init = min(_MOST_INIT, min(map(len, parts)) // 5)
    # A drift puts the first samples far from the offset, until the noise model catches up.
    lagging = init and model.noise is not None and not _predicts(scores)
    if lagging and _predicts(other := score(model, parts, init)):
        return other
    if not init or (objective.starts_steady and len(parts) == 1):
        return scores
    if model.noise is None and point.noise is not None:
        suspect = bool(np.any(point.noise < _BETTER * scores.simulation.rmse))
    else:
        head = slice(_LONGEST_TRANSIENT)
        squares = np.square(parts[0].y_matrix[head] - scores.traces[0].simulated[head])
        excess = np.nancumsum(squares / scores.simulation.mse - 1, axis=0).max()
        lasting = len(parts) > 1 or np.min(scores.simulation.fit) < 50
        suspect = lasting or excess > (1 - _BETTER) * len(objective.records)
    if not suspect:
        return scores
    other = score(model, parts, init)
    return other if np.any(other.simulation.rmse < _BETTER * scores.simulation.rmse) else scores


def _predicts(scores: Scores) -> bool:
    return bool(np.all(scores.prediction.rmse < scores.prediction_baseline.rmse))

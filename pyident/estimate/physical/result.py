"""What a calibration returns, and how it is put together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.names import listed
from pyident.analysis.scores import Scores, Trace
from pyident.analysis.validate import poor_scores
from pyident.data.dataset import Dataset
from pyident.engine.system import Port
from pyident.estimate.diagnostics.cautions import cautioned
from pyident.estimate.physical import findings
from pyident.estimate.physical.candidate import Candidate, is_exact
from pyident.estimate.physical.confirm import without_effect
from pyident.estimate.physical.doubts import Combination, doubts_at
from pyident.estimate.physical.job import Job
from pyident.estimate.physical.routes import RunRoute
from pyident.estimate.result import FitResult
from pyident.models.parameters import Parameter
from pyident.plants.calibrated import CalibratedPlant, careful_scheme
from pyident.plants.open_loop import OpenLoop
from pyident.plants.plant import Plant


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(FitResult):
    """A fit whose model is a plant. Its `scores` start each recording from its own state.

    derivatives: "exact", from the twin, or "differences" of whole runs.
    start: each parameter's value before.
    noise: the standard deviation by which each output was weighted.
    combinations: the groups of parameters that the data cannot tell apart.
    without_effect: free parameters that move no output. They are not among `parameters`.
    binary_gap: for each output, the RMS difference of binary and twin at the optimum, or None.
    trials, rejected: how many points or runs were tried, and how many of those failed.
    stages: each stage of the search, and the RMSE of each output that it reached, or None.
    """

    model: CalibratedPlant
    derivatives: str
    start: dict[str, float]
    noise: dict[str, float]
    combinations: list[Combination]
    without_effect: list[str]
    binary_gap: dict[str, float] | None
    trials: int
    rejected: int
    stages: list[tuple[str, np.ndarray | None]]

    @property
    def plant(self) -> Plant:
        """The plant with its new values, and with the first recording's initial state."""
        return self.model.plant


def result_of(job: Job, best: Candidate, records: Sequence[Dataset], settle: float) -> Calibration:
    objective, first = job.objective, records[0]
    unknowns, outputs, sizes = objective.unknowns, first.outputs, job.sizes(best.theta)
    is_idle = without_effect(objective, best, sizes)
    idle = [label for label, marked in zip(unknowns.labels, is_idle, strict=True) if marked]
    moves_nothing = (
        f"{listed(idle)} {'move' if idle[1:] else 'moves'} no output ({listed(outputs)})"
    )
    if is_idle.all():
        raise InputError(f"{moves_nothing} in this data, so there is nothing to estimate.")
    doubts, kept = doubts_at(objective, best, sizes), np.flatnonzero(~is_idle)
    values, own = unknowns.natural(best.theta), unknowns.own[unknowns.source]
    parameters = [
        Parameter(
            unknowns.labels[at],
            float(values[at]),
            lower=float(unknowns.lower[source]),
            upper=float(unknowns.upper[source]),
            std=float(doubts.std[at]),
            unit=job.plant.variables[unknowns.names[source]].unit,
        )
        for at, source in zip(kept, unknowns.source[kept], strict=True)
    ]
    model = _model(job, records, parameters, doubts.covariance[np.ix_(kept, kept)], settle)
    scores = _scores(job, best, records)
    gap = 0.0 if job.gap is None or job.scheme is None else job.gap
    is_numerical = objective.rms(best.errors) < np.minimum(3 * gap, 1e-3 * objective.spread)
    misfits = findings.misfits(scores, is_exact(objective, best) | is_numerical)
    warnings = [
        *findings.about_search(job),
        *poor_scores(model, scores),
        *([f"{moves_nothing} in this data: not estimated, and left as it was."] if idle else []),
        *findings.about_parameters(parameters, sizes[kept].tolist(), doubts.combinations),
        *misfits,
        *(findings.about_meaning(parameters, own[kept].tolist()) if misfits else ()),
        *job.notes,
        *job.plant.notes_on(first.inputs, outputs, first.dt),
        *(_solver_notes(job, model.plant) if best.solution.converged else ()),
        *(note for record in records for note in findings.about_data(record)),
    ]
    runs = objective.route.trials if isinstance(objective.route, RunRoute) else None
    result = Calibration(
        model=model,
        converged=best.solution.converged,
        warnings=list(dict.fromkeys(warnings)),
        scores=scores,
        message=best.solution.message,
        iterations=best.solution.iterations,
        derivatives="differences" if runs else "exact",
        start={each.name: float(at) for each, at in zip(parameters, own[kept], strict=True)},
        noise=_by_output(outputs, objective.noise(objective.rms(best.errors))),
        combinations=doubts.combinations,
        without_effect=idle,
        binary_gap=None if job.gap is None else _by_output(outputs, job.gap),
        trials=runs.runs if runs else objective.tally.trials,
        rejected=len(runs.failures) if runs else objective.tally.rejected,
        stages=job.search.log,
    )
    return cautioned(result)


def _solver_notes(job: Job, plant: Plant) -> list[str]:
    """Where the binary's runs gave the optimum, their errors have gone into the estimates."""
    if job.scheme is not None:
        return []
    record, plant = job.trials.records[0], job.trials.plant.with_parameters(plant.changed)
    signals = {name: record[name] for name in record.inputs}
    run = OpenLoop.of(plant, signals, record.dt, outputs=record.outputs, samples=len(record))
    try:
        return run.solver_notes(run.outputs_matrix())
    except RunError:
        return []


def _by_output(outputs: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return dict(zip(outputs, values.tolist(), strict=True))


def _model(
    job: Job,
    records: Sequence[Dataset],
    parameters: Sequence[Parameter],
    covariance: np.ndarray,
    settle: float,
) -> CalibratedPlant:
    first, unknowns = records[0], job.objective.unknowns
    values = {each.name: each.value for each in parameters if each.name in unknowns.names}
    plant = job.plant.with_parameters(values)

    def port(name: str) -> Port:
        signal = np.concatenate([record[name] for record in records])
        own = replace(plant.port(name), low=float(np.nanmin(signal)), high=float(np.nanmax(signal)))
        return own if name in plant.inputs else replace(own, start=float(np.nanmean(signal)))

    return CalibratedPlant(
        plant,
        first.dt,
        [port(name) for name in first.inputs],
        [port(name) for name in first.outputs],
        parameters,
        covariance if np.isfinite(covariance).all() else None,
        scheme=careful_scheme(plant, first.inputs, first.outputs, first.dt, job.scheme)
        if job.scheme or job.spares_twin
        else None,
        late=plant.runs_by == "cs",
        settle=settle,
        starts=unknowns.local,
    )


def _scores(job: Job, best: Candidate, records: Sequence[Dataset]) -> Scores:
    route, traces = job.objective.route, []
    if best.segmented:
        ends = np.cumsum([len(each) for each in route.records])[:-1]
        runs = np.split(job.objective.measured - best.errors, ends)
    else:
        runs = route.simulate(job.objective.unknowns.values(best.theta)) or []
    for record, y in zip(records, runs, strict=True):
        traces.append(Trace(record, y[-len(record) :], y[-len(record) :]))
    return Scores.of(records[0].outputs, traces, 0, 1)

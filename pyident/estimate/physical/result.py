"""What a calibration returns."""

from dataclasses import dataclass, field

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.data.dataset import Dataset
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.monitor import watched
from pyident.estimate.physical.estimable import PlantEstimable
from pyident.estimate.physical.profile import Profile, profile
from pyident.estimate.result import FitResult, build_result
from pyident.plants.calibrated import CalibratedPlant
from pyident.plants.conditions import unit_notes
from pyident.plants.plant import Plant
from pyident.plants.run_checks import solver_notes
from pyident.plants.runs import Run


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(FitResult):
    """A fit whose model is a plant. Its `scores` start each recording from its own state.

    derivatives: "exact", from the twin, or "differences" of whole runs.
    start: each parameter's value before.
    noise: the standard deviation of each output's noise.
    process_noise: the standard deviation that each noisy state gains in a sample.
    log_likelihood: of the data at the optimum; None under a robust loss or noise="auto".
    smoothed: with process noise, for each recording NAME_hat and NAME_std of every state.
    without_effect: free parameters that move no output. They are not among `parameters`.
    binary_gap: for each output, the RMS difference of binary and twin at the optimum, or None.
    trials, rejected: how many points or runs were tried, and how many of those failed.
    stages: each stage of the search, and the RMSE of each output that it reached, or None.
    """

    model: CalibratedPlant
    derivatives: str
    start: dict[str, float]
    noise: dict[str, float]
    without_effect: list[str]
    binary_gap: dict[str, float] | None
    trials: int
    rejected: int
    stages: list[tuple[str, np.ndarray | None]]
    log_likelihood: float | None = None
    process_noise: dict[str, float] = field(default_factory=dict)
    smoothed: list[Dataset] = field(default_factory=list)

    @property
    def plant(self) -> Plant:
        """The plant with its new values, and with the first recording's initial state."""
        return self.model.plant

    def summary(self) -> str:
        """The scores, the parameters, any process noise and the warnings, as text."""
        lines = super().summary().split("\n")
        if self.process_noise:
            lines.insert(2, f"One step: {self.scores.prediction}. {self.noise_text()}")
        return "\n".join(lines)

    def noise_text(self) -> str:
        """The noise levels and the log-likelihood of a calibration with process noise."""
        measured, states = (
            ", ".join(f"{number(std, 2)} in {name}" for name, std in each.items())
            for each in (self.noise, self.process_noise)
        )
        return (
            f"Noise: {measured}. Process noise in a sample: {states}. "
            f"Log-likelihood: {self.log_likelihood:.2f}."
        )

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """A parameter's profile-likelihood interval, by calibrating again at other values of it.

        Args:
            name: One of `parameters`.
            level: The confidence.

        Returns:
            The interval. Unlike ± `std` it can be lopsided, or open where the data sets no limit.
        """
        if self._origin is None:
            raise InputError("A pickled result has lost its data. Take the profile before that.")
        with watched():
            return profile(*self._origin, name, level)


def calibration_of(estimator: Estimator[PlantEstimable]) -> Calibration:
    estimable, best, monitor = estimator.estimable, estimator.best, estimator.monitor
    first, runs, free = estimable.records.first, estimable.trials, estimable.free
    counts = (
        (monitor.trials, monitor.rejected) if estimable.exact else (runs.runs, len(runs.failures))
    )
    found = [
        *estimator.findings,
        *_failed_trials(estimable, *counts),
        *unit_notes(estimable.plant, first.units),
        *estimable.runner.notes_on(first.inputs, first.outputs, first.dt),
        *(_solver_notes(estimable, best.p) if best.converged else ()),
    ]

    def by_output(values: np.ndarray | None) -> dict[str, float] | None:
        return None if values is None else dict(zip(first.outputs, values.tolist(), strict=True))

    return build_result(
        Calibration,
        estimable,
        best,
        lambda _: found,
        derivatives="exact" if estimable.exact else "differences",
        start={estimable.names[i]: float(estimable.defaults[i]) for i in free},
        noise=by_output(best.noise),
        without_effect=[each.name for each in estimable.declared if each.fixed],
        binary_gap=by_output(estimable.gap),
        trials=counts[0],
        rejected=counts[1],
        stages=estimator.stages,
        log_likelihood=_log_likelihood(estimable, best.cost),
    )


def _log_likelihood(estimable: PlantEstimable, cost: float) -> float | None:
    """An estimate's cost is that of one sample, in units of the spread and less its constants."""
    if estimable.options.loss != "squared" or estimable.options.disturbance:
        return None
    each = cost + np.log(estimable.spread) + (1 + np.log(2 * np.pi)) / 2
    return float(-estimable.records.counts @ each)


def _failed_trials(estimable: PlantEstimable, trials: int, rejected: int) -> list[Finding]:
    if (failures := estimable.trials.failures) and estimable.scheme is None:
        text = f"{rejected} of {trials} trial runs failed, and were rejected. The first: "
        return [Finding("failed-trials", text + failures[0].splitlines()[0])]
    text = f"{rejected} of {trials} trials gave no finite output, and were rejected."
    return [Finding("failed-trials", text)] if rejected > trials / 4 else []


def _solver_notes(estimable: PlantEstimable, p: np.ndarray) -> list[Finding]:
    """Where the binary's runs gave the optimum, their errors have gone into the estimates."""
    if estimable.scheme is not None:
        return []
    trials, record = estimable.trials, estimable.trials.records[0]
    plant = trials.plant.with_parameters(
        dict(zip(trials.names, estimable.values(p)[0], strict=True))
    )
    run = Run.of(plant, **record.as_run, parameters=record.known)
    try:
        return solver_notes(run, run.outputs_matrix())
    except RunError:
        return []

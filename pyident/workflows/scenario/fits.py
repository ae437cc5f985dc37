"""A scenario's fits and calibrations, and their validation."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyident._support.errors import InputError, PyidentError, RunError
from pyident._support.names import listed, unknown
from pyident.analysis.scores import Scores
from pyident.analysis.validate import validate
from pyident.cosim.record import LoopRecord
from pyident.data.dataset import Dataset
from pyident.estimate.fit import fit
from pyident.estimate.result import FitResult
from pyident.models.text import FAMILIES, parse_noise, parse_structure
from pyident.plants.plant import Plant
from pyident.workflows.scenario.experiments import PreparedExperiment
from pyident.workflows.scenario.plugins import check_keys, leading_arguments
from pyident.workflows.scenario.schema import Fit, flattened, is_reference


@dataclass
class FitOutcome:
    """One fit: its `data` and `result`, and its `scores` on `test`; or else its `error`."""

    title: str
    data: list[Dataset]
    test: Dataset | None = None
    result: FitResult | None = None
    scores: Scores | None = None
    error: PyidentError | None = None

    def numbers(self) -> dict[str, float]:
        """Parameters and scores, as `gain` or `simulation.fit`, and `simulation.fit[PV]`."""
        parameters = self.result.parameters.short() if self.result else {}
        found = {name: float(each.value) for name, each in parameters.items()}
        if self.scores is None:
            return found
        for kind in ("simulation", "prediction"):
            score = getattr(self.scores, kind)
            for measure, given in (
                ("fit", score.fit),
                ("rmse", score.rmse),
                ("mse", score.mse),
            ):
                values = np.atleast_1d(given).tolist()
                for output, value in zip(self.scores.outputs, values, strict=True):
                    found[f"{kind}.{measure}" + (f"[{output}]" if len(values) > 1 else "")] = value
        return found

    def warnings(self) -> list[str]:
        return [*getattr(self.result, "warnings", ()), *getattr(self.scores, "warnings", ())]


@dataclass
class FitJob:
    """Making one refuses whatever can be known to be wrong before the experiments run."""

    name: str
    table: Fit
    sources: list[str]
    subject: Any
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        table: Fit,
        experiments: Mapping[str, PreparedExperiment],
        earlier: list[str],
    ) -> "FitJob":
        if not table.data and len(experiments) > 1:
            raise InputError(f"It needs data: one or more of {listed(experiments)}.")
        job = cls(
            name, table, table.data or list(experiments), table.model, dict(table.model_extra or {})
        )
        estimator = job._estimator()
        supplied = [*leading_arguments(estimator, 2), "executor"]
        check_keys(job.options, estimator, supplied=supplied, others=Fit.known())
        for experiment in job.experiments:
            if experiment not in experiments:
                raise unknown("experiment", experiment, experiments)
            job._chosen(experiments[experiment].outline)
        for experiment, rows in job._stretches():
            if not range(samples := experiments[experiment].loop.samples)[rows]:
                raise InputError(f"Its rows hold none of the {samples} samples of {experiment}.")
        for other in job.earlier_fits:
            if other not in earlier:
                raise unknown("fit", other, earlier, "the file above this one")
        if table.calibrate is not None:
            from pyident.estimate.physical.request import checked_bounds

            job.subject = _plant(table.calibrate, experiments[job.sources[0]])
            for key in job.options.keys() & {
                "free",
                "ports",
                "noise",
                "noise_std",
                "process_noise",
            }:
                job.options[key] = flattened(job.options[key])
            if isinstance(job.options.get("per_recording"), Mapping):
                job.options["per_recording"] = flattened(job.options["per_recording"])
            checked_bounds(job.subject, job.options.get("free", ()))
        else:
            _check_texts(table.model, job.options.get("noise"))
        return job

    @property
    def experiments(self) -> list[str]:
        return [name for name, _ in self._stretches()]

    @property
    def earlier_fits(self) -> list[str]:
        return [value["fit"] for value in self.options.values() if is_reference(value)]

    def run(
        self,
        records: Mapping[str, LoopRecord],
        done: Mapping[str, FitOutcome],
        executor: Executor | None,
    ) -> FitOutcome:
        data = [self._chosen(records[name])[rows] for name, rows in self._stretches()]
        test = data.pop() if self.table.validation else None
        outcome = FitOutcome(self.table.title or self.name, data, test)
        try:
            options = {key: _resolved(value, done) for key, value in self.options.items()}
            pair = data[0] if len(data) == 1 else data, self.subject
            order = pair if self.table.calibrate is None else pair[::-1]
            outcome.result = result = self._estimator()(*order, executor=executor, **options)
            if self.table.validation and test is not None:
                outcome.scores = validate(result.model, test, init=self.table.validation.init)
        except PyidentError as error:
            outcome.error = error
        return outcome

    def failure(self, outcome: FitOutcome) -> str | None:
        """Why this fit makes the run count as failed, if it does."""
        place = f"fits.{self.name}"
        if self.table.may_fail:
            return None
        if outcome.error or outcome.result is None:
            return f"{place}: {outcome.error}"
        if not outcome.result.converged:
            return f"{place} did not converge."
        least = self.table.validation.min_fit if self.table.validation else None
        if least is None or outcome.scores is None:
            return None
        if not (worst := np.min(outcome.scores.simulation.fit)) >= least:
            return f"{place} has a free-run fit of {worst:.4g}%, below min_fit = {least:g}."
        return None

    def _stretches(self) -> list[tuple[str, slice]]:
        """Each experiment and its rows: those to fit, then those to validate on."""
        test = self.table.validation
        fitted = [(name, self.table.rows) for name in self.sources]
        return [*fitted, (test.data, test.rows)] if test else fitted

    def _estimator(self) -> Callable[..., Any]:
        if self.table.calibrate is None:
            return fit
        from pyident.estimate.calibrate import calibrate

        return calibrate

    def _chosen(self, record: LoopRecord) -> Dataset:
        inputs, outputs = self.table.inputs, self.table.outputs
        chosen = record.select(
            record.inputs if inputs is None else inputs,
            record.outputs if outputs is None else outputs,
        )
        kinds = self.table.intersample
        return chosen.replace(intersample=kinds if isinstance(kinds, str) else flattened(kinds))


def _check_texts(model: Any, noise: Any) -> None:
    parse_noise(noise)
    for text in model if isinstance(model, list) else [model]:
        if isinstance(text, str) and text.strip().lower().replace("_", "-") not in FAMILIES:
            parse_structure(text)


def _plant(name: str, prepared: PreparedExperiment) -> Plant:
    """A component's plant without the values that made the data, or any other plant."""
    component = prepared.components.get(name)
    if isinstance(component, Plant):
        return Plant(component.archive, **component.settings)
    return Plant(prepared.factory.plant_source(name))


def _resolved(value: Any, done: Mapping[str, FitOutcome]) -> Any:
    if not is_reference(value):
        return value
    if (result := done[value["fit"]].result) is None:
        raise RunError(f"It needs the model of fits.{value['fit']}, which gave none.")
    return result.model

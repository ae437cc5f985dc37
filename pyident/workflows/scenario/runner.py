"""Running a scenario: every check first, then the experiments, the fits and the hook."""

from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from pyident._support.errors import InputError, PyidentError, located
from pyident._support.files import PathLike
from pyident._support.findings import Finding, as_finding
from pyident._support.names import listed, unknown
from pyident._support.progress import progress
from pyident.cosim.python_member import described
from pyident.cosim.record import LoopRecord
from pyident.cosim.ssp_export import write_loop
from pyident.data.dataset import Names, as_names
from pyident.export.files import Export
from pyident.workflows.scenario.experiments import PreparedExperiment, with_ports
from pyident.workflows.scenario.fits import FitJob
from pyident.workflows.scenario.plugins import importable, imported
from pyident.workflows.scenario.reading import find_scenario, read_scenario
from pyident.workflows.scenario.result import ScenarioRun, scenario_report
from pyident.workflows.scenario.schema import Plot, Scenario


def run_scenario(
    source: PathLike,
    out: PathLike | None = None,
    *,
    repeat: int = 0,
    only: Names | None = None,
    executor: Executor | None = None,
    duration: float | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
) -> ScenarioRun:
    """Run a scenario file, or a shipped one by name. Its plug-ins, hook and FMUs are code.

    A fit that fails does not stop the others: it is listed in the result's `failures`.

    Args:
        source: The file, or a name that `pyident list` shows.
        out: The folder for the records, the models and the report. With None, nothing is written.
        repeat: Each number from 0 up gives other noise and other excitations.
        only: Run just these experiments and fits, with what they need, and not the hook.
        executor: Spreads each fit's starts and candidates.
        duration: In place of each experiment's own, as for a `source` that is an .ssp or .ssd.
        dt: Likewise.
        tolerance: Likewise.

    Example:
        >>> pyident.run_scenario("oversampled", only="coloured").records["coloured"]
        <Dataset ...>
    """
    if type(repeat) is not int or repeat < 0:
        raise InputError(f"repeat must be a whole number from 0 up, not {repeat!r}.")
    path = find_scenario(source)
    run = ScenarioRun(path, read_scenario(path, duration=duration, dt=dt, tolerance=tolerance))
    home, folder = path.parent.resolve(), None if out is None else Path(out)
    with importable(home):
        with located(path):
            ready, jobs = _prepared(run.scenario, home, repeat)
            with located("hook"):
                hook = imported(run.scenario.hook, home) if run.scenario.hook else None
            if folder:
                _refuse_overwriting(folder, ready, jobs)
        if only is not None:
            ready, jobs = _needed(as_names(only), ready, jobs)
        with progress(path.stem, len(ready) + len(jobs)) as advance:
            for name in [name for name, prepared in ready.items() if not prepared.waits]:
                _experiment(run, name, ready[name], folder)
                advance(name)
            for job in jobs:
                _fit(run, job, folder, executor)
                advance(job.name)
            with located(path):
                later = _on_fitted_models(run, ready)
            for name, prepared in later.items():
                _experiment(run, name, prepared, folder)
                advance(name)
        if only is None and not any(run.fits[j.name].error and not j.table.may_fail for j in jobs):
            _extend(run, hook)
    if folder:
        run.files.append(scenario_report(run).write(folder / "report.html"))
    return run


def export_scenario(
    source: PathLike, out: PathLike, experiment: str | None = None, platforms: Iterable[str] = ()
) -> tuple[Export, LoopRecord]:
    """Write one experiment's loop as an SSP. Also gives the outline of its record."""
    path = find_scenario(source)
    experiments, home = read_scenario(path).experiments, path.parent.resolve()
    if experiment is None and len(experiments) > 1:
        raise InputError(f"An SSP holds one experiment. Choose from: {listed(experiments)}.")
    if (name := experiment or next(iter(experiments))) not in experiments:
        raise unknown("experiment", name, experiments)
    with importable(home), located(path):
        prepared = PreparedExperiment(experiments[name], home)
        if prepared.waits:
            raise InputError(f"{name} runs on a fitted model. Save that, and name its file.")
        return write_loop(prepared.loop, out, platforms), prepared.loop.outline()


def _prepared(
    scenario: Scenario, home: Path, repeat: int
) -> tuple[dict[str, PreparedExperiment], list[FitJob]]:
    ready, jobs = {}, list[FitJob]()
    for name, experiment in scenario.experiments.items():
        with located(f"experiments.{name}") if len(scenario.experiments) > 1 else nullcontext():
            for fit in set(experiment.fits) - set(scenario.fits):
                raise unknown("fit", fit, scenario.fits)
            ready[name] = PreparedExperiment(experiment, home, repeat)
    first = {name: prepared for name, prepared in ready.items() if not prepared.waits}
    for name, table in scenario.fits.items():
        with located(f"fits.{name}"):
            used = [*table.data, *([table.validation.data] if table.validation else [])]
            for late in (set(ready) - set(first)).intersection(used if first else ready):
                raise InputError(f"It cannot use {late}, which itself runs on a fitted model.")
            jobs.append(FitJob.of(name, table, first, [job.name for job in jobs]))
    _check_plots(scenario, ready)
    return ready, jobs


def _on_fitted_models(
    run: ScenarioRun, ready: Mapping[str, PreparedExperiment]
) -> dict[str, PreparedExperiment]:
    """The experiments that waited for fits, now ready. One whose fit failed is a failure too."""
    results, later = {name: outcome.result for name, outcome in run.fits.items()}, {}
    for name, each in ready.items():
        if failed := [fit for fit in each.experiment.fits if results[fit] is None]:
            run.failures.append(f"experiments.{name} did not run: fits.{failed[0]} gave no model.")
        elif each.waits:
            with located(f"experiments.{name}"):
                made = each.factory
                later[name] = PreparedExperiment(each.experiment, made.folder, made.repeat, results)
    if len(ready) == len(run.scenario.experiments):
        _check_plots(run.scenario, {**ready, **later})
    return later


def _check_plots(scenario: Scenario, ready: Mapping[str, PreparedExperiment]) -> None:
    for index, plot in enumerate(scenario.plots):
        with located(f"plots[{index}]"):
            _check_plot(plot, ready)


def _check_plot(plot: Plot, ready: Mapping[str, PreparedExperiment]) -> None:
    for name in plot.experiments:
        if name not in ready:
            raise unknown("experiment", name, ready)
    if any(ready[name].waits for name in plot.experiments or ready):
        return
    known = [signal for name in plot.experiments or ready for signal in ready[name].outline.signals]
    for panel in plot.panels:
        for signal in panel:
            if signal not in known:
                raise unknown("signal", signal, dict.fromkeys(known))


def _refuse_overwriting(
    folder: Path, ready: Mapping[str, PreparedExperiment], jobs: list[FitJob]
) -> None:
    read = {file.resolve() for prepared in ready.values() for file in prepared.factory.files_read}
    for name in [*(f"{each}.csv" for each in ready), *(f"{job.name}.json" for job in jobs)]:
        if (folder / name).resolve() in read:
            raise InputError(f"It reads {folder / name}, and would overwrite it. Change --out.")


def _needed(
    only: Collection[str], ready: Mapping[str, PreparedExperiment], jobs: list[FitJob]
) -> tuple[dict[str, PreparedExperiment], list[FitJob]]:
    known = [*ready, *(job.name for job in jobs)]
    for name in set(only) - set(known):
        raise unknown("experiment or fit", name, known)
    experiments, fits = set(only), set(only)
    fits.update(fit for name in experiments & set(ready) for fit in ready[name].experiment.fits)
    for job in reversed(jobs):
        if job.name in fits:
            fits.update(job.earlier_fits)
            experiments.update(job.experiments)
    kept = {name: prepared for name, prepared in ready.items() if name in experiments}
    return kept, [job for job in jobs if job.name in fits]


def _experiment(
    run: ScenarioRun, name: str, prepared: PreparedExperiment, folder: Path | None
) -> None:
    label = f"{run.title(name)}: " if len(run.scenario.experiments) > 1 else ""
    try:
        ports = prepared.loop.run()
    except PyidentError as error:
        message = f"{label}{error}"
        if folder and (data := getattr(error, "data", None)) is not None:
            message += f"\nThe data so far is in {data.to_csv(folder / f'{name}.partial.csv')}."
        error.args = (message,)
        raise
    run.records[name] = record = prepared.record(ports)
    run.signals[name] = with_ports(record, ports)
    run.warnings += _labelled(label, record.notes)
    if folder:
        run.files.append(record.to_csv(folder / f"{name}.csv"))


def _fit(run: ScenarioRun, job: FitJob, folder: Path | None, executor: Executor | None) -> None:
    run.fits[job.name] = outcome = job.run(run.signals, run.fits, executor)
    run.numbers.update({f"{job.name}.{key}": value for key, value in outcome.numbers().items()})
    if job.table.report != "none":
        label = f"{outcome.title}: " if len(run.scenario.fits) > 1 else ""
        run.warnings += _labelled(label, outcome.warnings())
    if failure := job.failure(outcome):
        run.failures.append(failure)
    if folder and outcome.result:
        outcome.result.model.save(folder / f"{job.name}.json")
        run.files.append(folder / f"{job.name}.json")


def _labelled(label: str, findings: Iterable[str]) -> list[Finding]:
    return [as_finding(each).reworded(f"{label}{each}") for each in findings]


def _extend(run: ScenarioRun, hook: Callable[[ScenarioRun], Any] | None) -> None:
    """Call the hook, whose failure must not cost the report, and look for the figures' values."""
    try:
        if hook:
            hook(run)
    except (Exception, SystemExit) as error:
        run.failures.append(f"The hook {run.scenario.hook} raised {described(error)}")
        return
    finally:
        run.warnings = list(map(as_finding, run.warnings))  # a hook may add plain text
    failed = tuple(f"{name}." for name, outcome in run.fits.items() if outcome.error)
    for index, figure in enumerate(run.scenario.figures):
        if figure.value and figure.value not in run.numbers and not figure.value.startswith(failed):
            run.failures.append(f"figures[{index}]: {unknown('number', figure.value, run.numbers)}")

"""pyident fit: from logs to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.cli.answer import Answer, parameters_json, scores_json, table
from pyident.cli.options import (
    IterationsOption,
    JobsOption,
    LossOption,
    ModelOutOption,
    ReportOption,
    SchedulerOption,
    SeedOption,
    ShootingOption,
    StartsOption,
    Word,
    check_outputs,
    intervals,
    numbers,
    option,
)
from pyident.cli.reading import InputsOption, OutputsOption, Reading, reads_logs

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset
    from pyident.estimate.result import FitResult

_RANKS_SHOWN = 5


@reads_logs
def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Logs, one a recording.")],
    inputs: InputsOption = None,
    outputs: OutputsOption = None,
    model: Annotated[
        list[str] | None,
        option("--model", "TEXT", "A structure, a family or auto. Repeat it to choose among some."),
    ] = None,
    noise: Annotated[
        str | None, option("--noise", "TEXT", "auto, none, arma(nc,nd) or shared(nc).")
    ] = None,
    out: ModelOutOption = None,
    report: ReportOption = None,
    method: Annotated[
        Word, option("--method", "NAME", "pem, moments, frequency, rls, vb or alvb.")
    ] = "pem",
    solver: Annotated[Word | None, option("--solver", "lm|ipopt", "The optimiser.")] = None,
    initial: Annotated[
        Word | None,
        option("--initial", "steady|estimate", "By default only process models start steady."),
    ] = None,
    loss: LossOption = "squared",
    fix: Annotated[
        list[str] | None, option("--fix", "NAME=VALUE", "Hold a parameter at a value. Repeats.")
    ] = None,
    bound: Annotated[
        list[str] | None,
        option("--bound", "NAME=LOW:HIGH", "Limit a parameter; a side may be empty. Repeats."),
    ] = None,
    start: Annotated[
        Path | None, option("--start", "MODEL", "A saved model to begin from; none is needed.")
    ] = None,
    max_iterations: IterationsOption = 300,
    shooting: ShootingOption = "single",
    starts: StartsOption = None,
    seed: SeedOption = 0,
    scheduler: SchedulerOption = None,
    jobs: JobsOption = None,
    *,
    reading: Reading,
) -> Answer:
    """Fit a model to one log, or to several.

    --model takes a process model (fopdt, sopdt, ipdt), blocks in signal order such as
    "poly(3), tf(2,2,1)", or a family (arx, armax, oe, bj, hammerstein, wiener, hammerstein-wiener,
    wiener-hammerstein, nonlinear) whose orders are chosen from the data. The default, auto,
    chooses the family too.
    """
    from pyident._support.executors import open_executor
    from pyident.estimate.fit import fit
    from pyident.workflows.load import read_model

    check_outputs(out, report, sources=files)
    fixed, bounds = numbers(fix, "--fix"), intervals(bound, "--bound")
    first = read_model(start) if start else None
    data = [_read(reading, file, inputs, outputs) for file in files]
    structure = model[0] if model and len(model) == 1 else model or None
    with open_executor(scheduler, jobs) as executor:
        result = fit(
            data, structure, noise=noise, method=method, solver=solver, initial=initial, loss=loss,
            fixed=fixed, bounds=bounds, start=first, max_iterations=max_iterations,
            shooting=shooting, starts=starts, seed=seed, executor=executor,
        )  # fmt: skip
    names, written = [file.name for file in files], {}
    if out:
        written["model"] = result.model.save(out)
    if report:
        from pyident.report.fit import fit_report

        written["report"] = fit_report(result, names=names).write(report)
    return _answer(result, names, written)


def _read(
    reading: Reading, file: Path, inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> "Dataset":
    """A file that pyident wrote knows its roles; for any other they must be given."""
    if inputs and outputs:
        return reading.read(file, inputs, outputs)
    whole = reading.read(file)
    if not (whole.inputs and whole.outputs):
        raise InputError(
            f"Say which columns of {file.name} are inputs and outputs, as in -u COL -y COL. "
            f"Its signals are {listed(whole.inputs + whole.outputs)}."
        )
    if not (inputs or outputs):
        return whole
    return reading.read(file, inputs or whole.inputs, outputs or whole.outputs)


def _answer(result: "FitResult", names: Sequence[str], written: Mapping[str, Path]) -> Answer:
    from pyident.report.fit import fit_facts, ranking_table
    from pyident.report.parameters import parameter_table, time_constants
    from pyident.report.scores import score_table

    model, search = result.model, result.search
    best = [each for each in search or () if not each.error][:_RANKS_SHOWN]
    return Answer(
        data={
            "structure": result.structure,
            "noise": model.noise and str(model.noise),
            "method": result.method,
            "converged": result.converged,
            "inputs": model.inputs,
            "outputs": model.outputs,
            "dt": model.dt,
            "parameters": parameters_json(model),
            **scores_json(result.scores),
            "details": result.details,
            "search": [asdict(each) for each in search] if search else None,
            "files": written,
        },
        text=[
            table([], fit_facts(result, names).items()),
            table(*ranking_table(best)) if best else "",
            table(*parameter_table(model)),
            table([], time_constants(model).items()),
            table(*score_table(model, result.scores)),
            "\n".join(f"Wrote {path}." for path in written.values()),
        ],
        warnings=result.warnings,
        failure=None if result.converged else "The fit did not converge; do not rely on the model.",
    )

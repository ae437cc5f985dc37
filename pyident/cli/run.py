"""pyident run"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.cli.answer import Answer, parameters_json, scores_json, table
from pyident.cli.options import JobsOption, SchedulerOption, check_folder, option

if TYPE_CHECKING:
    from pyident.workflows.scenario.fits import FitOutcome


def command(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO", help="A name from `pyident list`, a TOML file, or an .ssp or .ssd."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="DIR", help="The folder to write to [NAME-results]."),
    ] = None,
    repeat: Annotated[int, option("--repeat", "N", "Each number gives other random signals.")] = 0,
    only: Annotated[
        list[str] | None,
        option("--only", "NAME", "Run just this experiment or fit; repeats."),
    ] = None,
    duration: Annotated[
        float | None, option("--duration", "SECONDS", "Of each experiment.")
    ] = None,
    dt: Annotated[float | None, option("--dt", "SECONDS", "The tick of each experiment.")] = None,
    tolerance: Annotated[
        float | None,
        option("--tolerance", "SHARE", "The error allowed in coupled plants, as 1e-3."),
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
) -> Answer:
    """Run a scenario, and write its data, models and report.

    A scenario's FMUs, plug-ins and hook are code: run only those that you trust.
    """
    from pyident._support.executors import open_executor
    from pyident.workflows.scenario.result import figure_table, score_table
    from pyident.workflows.scenario.runner import run_scenario

    folder = out or Path(f"{Path(scenario).stem}-results")
    check_folder(folder)
    with open_executor(scheduler, jobs) as executor:
        run = run_scenario(
            scenario,
            folder,
            repeat=repeat,
            only=only or None,
            executor=executor,
            duration=duration,
            dt=dt,
            tolerance=tolerance,
        )
    *others, report = run.files
    header, rows = figure_table(run)
    short = [index for index, title in enumerate(header) if title != "Remark"]
    failure = "\n".join(run.failures)
    excused = [name for name, fit in run.scenario.fits.items() if fit.may_fail]
    if any(isinstance(f.error, InputError) for name, f in run.fits.items() if name not in excused):
        raise InputError(f"{run.path}: {failure}\nThe rest is in {report}.")
    return Answer(
        data={
            "scenario": run.path,
            "report": report,
            "files": run.files,
            "fits": {name: _summary(outcome) for name, outcome in run.fits.items()},
            "numbers": run.numbers,
        },
        text=[
            run.scenario.title,
            table(*score_table(run)) if run.fits else "",
            table([header[i] for i in short], [[row[i] for i in short] for row in rows])
            if rows
            else "",
            f"Wrote {listed(file.name for file in others)} to {folder}.\nReport: {report}",
        ],
        warnings=run.warnings,
        failure=failure or None,
    )


def _summary(outcome: "FitOutcome") -> dict[str, Any]:
    result = outcome.result
    return {
        "structure": result.structure if result else None,
        "converged": bool(result and result.converged),
        "parameters": parameters_json(result.model) if result else None,
        "validation": scores_json(outcome.scores) if outcome.scores else None,
        "error": str(outcome.error) if outcome.error else None,
    }

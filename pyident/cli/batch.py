"""pyident batch: every log in a folder, fitted into one table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support.findings import Finding
from pyident.cli.answer import Answer, table
from pyident.cli.options import JobsOption, SchedulerOption, check_folder, check_outputs, option
from pyident.cli.reading import InputsOption, OutputsOption, Reading, reads_logs

if TYPE_CHECKING:
    from pyident.workflows.batch import Batch

_MOST_PARAMETERS = 5
_SETTINGS = ("current kc", "current ti", "proposed kc", "proposed ti")
_ALWAYS_SHOWN = (
    "file",
    "status",
    "structure",
    "free-run fit",
    "benefit",
    "cause",
    "stiction",
    *_SETTINGS,
)


@reads_logs
def command(
    logs: Annotated[list[Path], typer.Argument(metavar="FOLDER...", help="Folders, or files.")],
    inputs: InputsOption = None,
    outputs: OutputsOption = None,
    model: Annotated[
        str | None, option("--model", "TEXT", "A structure, a family or auto, as for fit.")
    ] = None,
    noise: Annotated[str | None, option("--noise", "TEXT", "A noise model, as for fit.")] = None,
    initial: Annotated[str | None, option("--initial", "steady|estimate", "As for fit.")] = None,
    loss: Annotated[str, option("--loss", "NAME", "squared, huber or cauchy.")] = "squared",
    out: Annotated[
        Path | None, typer.Option("-o", "--out", metavar="CSV", help="Write the whole table.")
    ] = None,
    models: Annotated[
        Path | None, option("--models", "FOLDER", "Save each model here, named after its log.")
    ] = None,
    retune: Annotated[
        bool, typer.Option("--retune", help="Rank running loops by what retuning would gain.")
    ] = False,
    scheduler: SchedulerOption = None,
    jobs: JobsOption = None,
    *,
    reading: Reading,
) -> Answer:
    """Fit every log in a folder, into one table.

    Each log gets a model of its own. A name fits the end of a tag, so -u OP -y PV serves every
    loop. A bad log is listed, the others go on, and the exit status is then 1.

    With --retune and --sp, each log is a running loop, as for the command retune.
    """
    from pyident._support.executors import open_executor
    from pyident.workflows.batch import find_logs, fit_batch

    files = find_logs(logs)
    check_outputs(out, sources=files)
    if models:
        check_folder(models)
    fitting = {"noise": noise, "initial": initial, "loss": None if loss == "squared" else loss}
    options = {name: value for name, value in fitting.items() if value} | reading.keywords()
    with open_executor(scheduler, jobs) as executor:
        batch = fit_batch(
            files, inputs, outputs, model, executor=executor, retune=retune, **options
        )
    wrote = [f"Wrote {batch.to_csv(out)}."] if out else []
    if models:
        wrote.append(f"Saved {_save(batch, models)} models in {models}.")
    good = sum(each.status == "ok" for each in batch)
    lines = [
        {"file": each.file, "status": each.status, **each.figures}
        | {"warnings": each.warnings, "error": each.error}
        | {"findings": [finding.as_dict() for finding in each.warnings]}
        for each in batch
    ]
    errors = [
        Finding("log-failed", f"{each.file}: {each.error}", each.file)
        for each in batch
        if each.error
    ]
    hint = "" if out or not any(each.warnings for each in batch) else "-o CSV lists the warnings."
    return Answer(
        {"logs": lines, "fitted": good},
        [_shown(batch), " ".join([*wrote, hint]).strip()],
        errors,
        None
        if good == len(batch)
        else f"{len(batch) - good} of {len(batch)} logs have no sound fit.",
    )


def _shown(batch: "Batch") -> str:
    """As much of the table as a terminal has room for."""
    header, rows = batch.table()
    shown = [index for index, name in enumerate(header) if name.startswith(_ALWAYS_SHOWN)]
    parameters = [index for index, name in enumerate(header) if f"{name} std" in header]
    shown += parameters if len(parameters) <= _MOST_PARAMETERS else []
    lines: list[list[Any]] = [
        [*(row[index] for index in shown), len(each.warnings)]
        for row, each in zip(rows, batch, strict=True)
    ]
    return table([*(header[index] for index in shown), "warnings"], lines)


def _save(batch: "Batch", folder: Path) -> int:
    taken: set[str] = set()
    for each in batch:
        if each.model is not None:
            stem = Path(each.file).stem
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
            each.model.save(folder / f"{stem}.json")
    return len(taken)

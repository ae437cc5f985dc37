"""pyident validate: a saved model against a log."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cli.answer import Answer, scores_json, table
from pyident.cli.options import (
    PerRecordingOption,
    ReportOption,
    StartTimeOption,
    check_outputs,
    option,
    per_file,
    start_times,
)
from pyident.cli.ports import asked_ports
from pyident.cli.reading import Reading, reads_logs

if TYPE_CHECKING:
    from pyident.analysis.scores import Scores
    from pyident.data.dataset import Dataset
    from pyident.models.model import Model

_Ports = list[str] | None


@reads_logs
def command(
    source: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Logs to score it on.")],
    inputs: Annotated[
        _Ports, option("-u", "[PORT=]COL", "An input's column, if named otherwise. Repeats.")
    ] = None,
    outputs: Annotated[
        _Ports, option("-y", "[PORT=]COL", "An output's column, if named otherwise. Repeats.")
    ] = None,
    init: Annotated[
        int, option("--init", "N", "The first N samples set the state, and are not scored.")
    ] = 0,
    steps: Annotated[int, option("--steps", "K", "Predict K samples ahead (1).")] = 1,
    min_fit: Annotated[
        float | None,
        option("--min-fit", "PERCENT", "Exit with status 1 if a free run's fit is below this."),
    ] = None,
    per_recording: PerRecordingOption = None,
    start_time: StartTimeOption = None,
    report: ReportOption = None,
    *,
    reading: Reading,
) -> Answer:
    """Score a saved model on a log, in free run and one step ahead.

    Columns go to the model's signals of the same name. A file that has no time column is taken to
    have the model's sample time.
    """
    from pyident.analysis.validate import validate
    from pyident.report.fit import model_facts, model_report
    from pyident.report.scores import score_table
    from pyident.workflows.load import load

    check_outputs(report, sources=[source, *files])
    if min_fit is not None and not -math.inf < min_fit <= 100:
        raise InputError(f"--min-fit is a percentage of at most 100, not {min_fit:g}.")
    model, names = load(source), [file.name for file in files]
    data = [_read(reading, file, model, inputs or (), outputs or ()) for file in files]
    scores = validate(
        model,
        data,
        init=init,
        steps=steps,
        per_recording=per_file(per_recording),
        start_time=start_times(start_time),
    )
    text = [
        table([], model_facts(model, scores, names).items()),
        table(*score_table(model, scores)),
    ]
    written = {"report": model_report(model, scores, names).write(report)} if report else {}
    return Answer(
        data={"structure": str(model.structure), **scores_json(scores), "files": written},
        text=[*text, *(f"Wrote {path}." for path in written.values())],
        warnings=scores.warnings,
        failure=None if min_fit is None else _missed(scores, min_fit),
    )


def _read(
    reading: Reading, file: Path, model: "Model", inputs: Sequence[str], outputs: Sequence[str]
) -> "Dataset":
    u = {port: port for port in model.inputs} | _asked(inputs, model.inputs, "-u")
    y = {port: port for port in model.outputs} | _asked(outputs, model.outputs, "-y")
    try:
        return reading.read(file, u, y)
    except InputError:
        if reading.dt is not None:
            raise
    # Any fault but an unknown sample time shows again here.
    data = replace(reading, dt=model.dt).read(file, u, y)
    note = f"The sample time of {file.name} is taken to be the model's, {model.dt:g} s."
    return data.replace(notes=[*data.notes, Finding("sample-time-of-model", note, severity="note")])


def _asked(options: Sequence[str], ports: Sequence[str], flag: str) -> dict[str, str]:
    asked = asked_ports(options, ports, flag)
    for port in asked.keys() - set(ports):
        raise InputError(f"{flag} names {port!r}, but the model's ports are {listed(ports)}.")
    return asked


def _missed(scores: "Scores", least: float) -> str | None:
    import numpy as np

    fits = zip(scores.outputs, np.atleast_1d(scores.simulation.fit), strict=True)
    # An output that never moves has no fit, and so meets no threshold.
    below = [f"{name} has {fit:.4g}%" for name, fit in fits if not fit >= least]
    return f"The free-run fit is below {least:g}%: {listed(below)}." if below else None

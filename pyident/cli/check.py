"""pyident check: what was read from a log, and what is wrong with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyident.cli.answer import Answer, table
from pyident.cli.options import ReportOption, check_outputs, option
from pyident.cli.reading import InputsOption, OutputsOption, Reading, reads_logs

if TYPE_CHECKING:
    from pyident.data.survey import LogSurvey

_MOST_LISTED = 60


@reads_logs
def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Text, .xlsx, .mat, Parquet or zip.")
    ],
    inputs: InputsOption = None,
    outputs: OutputsOption = None,
    report: ReportOption = None,
    plot: Annotated[
        Path | None, option("--plot", "IMAGE", "Draw the signals, as .png, .svg or .pdf.")
    ] = None,
    *,
    reading: Reading,
) -> Answer:
    """Tell what a log holds, and what is wrong with it.

    It lists the columns, whatever was repaired, the faults that would mislead a fit, and the rows
    that are worth fitting. Without -u and -y the roles are guessed.
    """
    from pyident.data.options import ReadOptions
    from pyident.data.survey import survey
    from pyident.report.check import check_report, draw_signals
    from pyident.report.figures import canvas, save_figure
    from pyident.report.plots import main_signals

    check_outputs(report, plot, sources=[file])
    found = survey(file, inputs, outputs, ReadOptions(**reading.keywords()))
    if plot and plot.suffix.lower() == ".html":
        check_report(found).write(plot)
    elif plot:
        with canvas(len(main_signals(found.data)), height=1.5, sharex=True) as axes:
            draw_signals(axes, found)
            save_figure(axes, plot)
    if report:
        check_report(found).write(report)
    data = {
        "rows": found.rows,
        "dt": found.dt,
        "columns": [column["name"] for column in found.columns],
        "samples": len(found.data),
        "inputs": found.data.inputs,
        "outputs": found.data.outputs,
        "signals": {column["name"]: column for column in found.columns},
        "stretches": found.stretches,
        "read": found.details,
    }
    wrote = [f"Wrote {path}." for path in (plot, report) if path]
    return Answer(data, [*_paragraphs(found), " ".join(wrote)], found.warnings)


def _paragraphs(found: "LogSurvey") -> list[str]:
    from pyident.report.check import COLUMN_TITLES, STRETCH_TITLES, stretch_rows

    columns = table(COLUMN_TITLES, [list(each.values()) for each in found.columns[:_MOST_LISTED]])
    if found.columns[_MOST_LISTED:]:
        columns += f"\nand {len(found.columns) - _MOST_LISTED} more, which --json lists."
    if found.guessed:
        columns += "\nThe roles are a guess; -u and -y set them."
    if found.stretches:
        advice = f"Worth fitting:\n{table(STRETCH_TITLES, stretch_rows(found))}"
    else:
        advice = "No stretch shows an input that moves and an output that clearly answers."
    clean = "" if found.warnings else "Nothing was repaired, and no fault was found."
    return [table([], found.facts().items()), columns, advice, clean]

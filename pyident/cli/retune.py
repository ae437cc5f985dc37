"""`pyident retune`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from pyident._support.errors import InputError
from pyident.cli.answer import Answer, table
from pyident.cli.options import (
    ModelOutOption,
    ReportOption,
    Word,
    check_outputs,
    numbers,
    option,
    optional_range,
)
from pyident.cli.reading import Reading, reads_logs
from pyident.cli.tune import (
    ClosedLoopTimeOption,
    CvRangeOption,
    MinutesOption,
    MsOption,
    MvRangeOption,
    RuleOption,
)


@reads_logs
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The loop's log.")],
    pv: Annotated[str, option("--pv", "COL", "The measurement.")] = "PV",
    op: Annotated[str, option("--op", "COL", "The controller's output.")] = "OP",
    current: Annotated[
        list[str] | None,
        option("--current", "kc=K,ti=T,td=T", "The running settings, with times in seconds."),
    ] = None,
    model: Annotated[
        str | None, option("--model", "TEXT", "The plant's structure; else a process model.")
    ] = None,
    controller: Annotated[
        Word | None, option("--controller", "KIND", "pi or pid; else the kind that runs now.")
    ] = None,
    rule: RuleOption = None,
    closed_loop_time: ClosedLoopTimeOption = None,
    ms: MsOption = None,
    scan: Annotated[
        float | None, option("--scan", "SECONDS", "The controller's scan time; else the log's.")
    ] = None,
    mv_range: MvRangeOption = None,
    cv_range: CvRangeOption = None,
    minutes: MinutesOption = False,
    out: ModelOutOption = None,
    report: ReportOption = None,
    *,
    reading: Reading,
) -> Answer:
    """Better PID settings, from a running loop's own log.

    It reads the columns SP, PV and OP, or those of --sp, --pv and --op. It finds the running
    controller, the plant, and any oscillation or sticking valve. The set point must move for
    settings to be proposed.
    """
    from pyident.report import retuning as shown
    from pyident.report.tuning import loop_facts, settings_table
    from pyident.tuning.retune import retune

    check_outputs(out, report, sources=[file])
    given = numbers([each for text in current or () for each in text.split(",")], "--current")
    data = reading.read(file, op, pv)
    if data.setpoint is None:
        with suppress(InputError):
            data = replace(reading, setpoint="SP").read(file, op, pv)
    found = retune(
        data,
        current=given or None,
        structure=model,
        controller=controller,
        rule=rule,
        closed_loop_time=closed_loop_time,
        ms=ms,
        scan=scan,
        mv_range=optional_range(mv_range, "--mv-range"),
        cv_range=optional_range(cv_range, "--cv-range"),
        time_unit="min" if minutes else "s",
    )
    header, rows = shown.comparison_table(found)
    text = [table([], shown.retuning_facts(found).items()), table(header, rows) * bool(rows)]
    if new := found.proposed:
        facts = [each for each in loop_facts(new).items() if each[0] not in ("Loop", "Scan time")]
        text += ["== To type in ==", table([], facts), table(*settings_table(new))]
    if report:
        text.append(f"Wrote {shown.retuning_report(found).write(report)}.")
    failure = "These settings make the loop unstable." if new and not new.margins.stable else None
    if out and found.fit:
        text.append(f"Wrote {found.fit.model.save(out)}.")
    elif out:
        failure = f"The log gives no model of the plant, so {out} is not written."
    return Answer(found.to_dict(), text, failure=failure)

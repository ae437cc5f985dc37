"""pyident design: an excitation to run on a real plant."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support.errors import InputError
from pyident.cli.answer import Answer, table
from pyident.cli.options import ReportOption, assignments, check_outputs, option, parse_number

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset

_TITLES = ("Signal", "Min", "Max", "Mean", "Moves", "Largest move", "Shortest hold (s)")
_USUAL_SAMPLES = 1000


def command(
    signal: Annotated[str, option("--signal", "KIND", "step, prbs, levels or multisine.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="CSV", help="The file to write.")],
    limits: Annotated[
        list[str] | None,
        typer.Option(
            "-u",
            "--limits",
            metavar="[NAME=]LOW:HIGH",
            help="A signal and its limits; else u=0:1. A step goes from one to the other. Repeats.",
        ),
    ] = None,
    dt: Annotated[float, option("--dt", "SECONDS", "The sample time.")] = 1.0,
    samples: Annotated[int | None, option("--samples", "N", "The length; 1000 by default.")] = None,
    duration: Annotated[
        float | None, option("--duration", "SECONDS", "Or the length in time.")
    ] = None,
    hold: Annotated[
        str | None, option("--hold", "SECONDS[:LONGEST]", "The shortest time that a value stays.")
    ] = None,
    band: Annotated[
        str | None, option("--band", "LOW:HIGH", "The frequencies to excite, in rad/s.")
    ] = None,
    levels: Annotated[
        int | None, option("--levels", "N", "For levels: use only so many values.")
    ] = None,
    at: Annotated[float | None, option("--at", "SECONDS", "The time of the first step.")] = None,
    seed: Annotated[int, option("--seed", "N", "The same seed gives the same signals.")] = 0,
    report: ReportOption = None,
) -> Answer:
    """Write a test signal within your limits, as CSV.

    Several signals are independent of each other, so that one test tells their effects apart.
    """
    from pyident.data.dataset import Dataset, sample_time
    from pyident.data.excitation import excite

    check_outputs(out, report)
    if samples is not None and duration is not None:
        raise InputError("Give the length as --samples or as --duration, not as both.")
    if duration is not None:
        if not 2 * sample_time(dt) <= duration < math.inf:
            raise InputError(f"--duration must be at least two samples, {2 * dt:g} s.")
        samples = math.floor(duration / dt + 1e-9)
    named = [text if "=" in text else f"u={text}" for text in limits or ["0:1"]]
    ranges = assignments(named, "-u", "NAME=LOW:HIGH")
    signals = excite(
        signal.lower(),
        {name: _pair(text, "-u") for name, text in ranges.items()},
        samples=_USUAL_SAMPLES if samples is None else samples,
        dt=dt,
        seed=seed,
        hold=_pair(hold if ":" in hold else f"{hold}:{hold}", "--hold") if hold else None,
        band=_pair(band, "--band") if band else None,
        levels=levels,
        at=at,
    )
    data = Dataset(signals, None, dt)
    lines = [_described(data, name) for name in data.inputs]
    data.to_csv(out)
    summary = f"{len(data)} samples, {dt:g} s apart, lasting {len(data) * dt:g} s"
    if report:
        _write_report(data, lines, f"{signal}: {summary}", report)
    keys = ("min", "max", "mean", "moves", "largest_move", "shortest_hold")
    described = {name: dict(zip(keys, figures, strict=True)) for name, *figures in lines}
    content = {"path": out, "signal": signal, "samples": len(data), "dt": dt, "signals": described}
    return Answer(content, [f"Wrote {out}: {summary}.", table(_TITLES, lines)])


def _pair(text: str, flag: str) -> tuple[float, float]:
    first, colon, second = text.partition(":")
    if not colon:
        raise InputError(f"{flag} needs two numbers as LOW:HIGH, not {text!r}.")
    return parse_number(first, flag), parse_number(second, flag)


def _described(data: "Dataset", name: str) -> list[Any]:
    import numpy as np

    values = data[name]
    steps = np.abs(np.diff(values))
    holds = np.diff(np.flatnonzero(steps), prepend=-1) * data.dt
    shortest = holds.min(initial=len(data) * data.dt)
    return [name, values.min(), values.max(), values.mean(), len(holds), steps.max(), shortest]


def _write_report(data: "Dataset", lines: list[list[Any]], subtitle: str, path: Path) -> None:
    from pyident.report.page import Report
    from pyident.report.plots import plot_signals

    page = Report("Test signal", subtitle)
    section = page.section("Signals")
    plot_signals(data, section)
    section.table(_TITLES, lines)
    page.write(path)

"""pyident design: an excitation to run on a real plant."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support import require
from pyident._support.errors import InputError
from pyident.cli.answer import Answer, table
from pyident.cli.filter import NoiseOption, Repeated, StartTimeOption, modelled
from pyident.cli.options import (
    ReportOption,
    Word,
    assignments,
    check_outputs,
    intervals,
    numbers,
    option,
)
from pyident.cli.plant_options import PlantSettings, SetOption, runs_plants

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset

_TITLES = ("Signal", "Min", "Max", "Mean", "Moves", "Largest move", "Shortest hold (s)")
_PARAMETERS = ("Parameter", "Value", "Expected std")
_USUAL_SAMPLES = 1000


@runs_plants
def command(
    out: Annotated[Path, typer.Option("-o", "--out", metavar="CSV", help="The file to write.")],
    signal: Annotated[
        Word | None, option("--signal", "KIND", "step, prbs, levels or multisine.")
    ] = None,
    limits: Annotated[
        list[str] | None,
        typer.Option(
            "-u",
            "--limits",
            metavar="[NAME=]LOW:HIGH",
            help="A signal and its limits; else u=0:1. A step goes from one to the other. Repeats.",
        ),
    ] = None,
    dt: Annotated[
        float | None, option("--dt", "SECONDS", "The sample time; else 1, or the model's.")
    ] = None,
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
    source: Annotated[
        str | None, option("--plant", "PLANT_OR_MODEL", "Plan the test for its parameters.")
    ] = None,
    free: Annotated[Repeated, option("--free", "NAME", "A parameter to find. Repeats.")] = None,
    noise: NoiseOption = None,
    rate_limits: Annotated[
        Repeated, option("--rate-limit", "NAME=MOVE", "The largest move in a sample. Repeats.")
    ] = None,
    output_limits: Annotated[
        Repeated, option("--output-limit", "NAME=LOW:HIGH", "For any variable. Repeats.")
    ] = None,
    settle: Annotated[
        float | None, option("--settle", "SECONDS", "First hold the first input this long.")
    ] = None,
    tries: Annotated[int | None, option("--tries", "N", "How many inputs to try.")] = None,
    start_time: StartTimeOption = None,
    values: SetOption = None,
    *,
    settings: PlantSettings,
) -> Answer:
    """Write a test signal within your limits, as CSV.

    Several signals are independent of each other, so that one test tells their effects apart.
    With --plant it tells how well the test would determine each parameter. With --plant and no
    --signal, it finds the signal that determines them best.
    """
    from pyident.data.dataset import Dataset, sample_time
    from pyident.data.excitation import excite

    check_outputs(out, report, sources=[source] if source else [])
    for_the_best = {"--rate-limit": rate_limits, "--output-limit": output_limits, "--tries": tries}
    if source is None:
        _refuse({"--free": free, "--noise": noise, "--settle": settle, "--set": values}, "--plant")
        if signal is None:
            raise InputError("Give a kind of signal with --signal, or a --plant to design it for.")
    if signal:
        _refuse(for_the_best, "--plant without --signal")
    else:
        _refuse({"--band": band, "--levels": levels, "--at": at}, "--signal")
    model, held = (None, {}) if source is None else modelled(source, settings, values)
    dt = getattr(model, "dt", None if model else 1.0) if dt is None else dt
    if dt is None or (model and not limits):
        raise InputError("For a plant, give the sample time with --dt and the limits with -u.")
    if samples is not None and duration is not None:
        raise InputError("Give the length as --samples or as --duration, not as both.")
    if duration is not None:
        if not 2 * sample_time(dt) <= duration < math.inf:
            raise InputError(f"--duration must be at least two samples, {2 * dt:g} s.")
        samples = math.floor(duration / dt + 1e-9)
    only = model.inputs[0] if model and len(model.inputs) == 1 else "u"
    named = [text if "=" in text else f"{only}={text}" for text in limits or ["0:1"]]
    ranges = {n: _pair(t, "-u") for n, t in assignments(named, "-u", "NAME=LOW:HIGH").items()}
    length, found = _USUAL_SAMPLES if samples is None else samples, None
    planned: dict[str, Any] = {"dt": dt, "noise": numbers(noise, "--noise"), "settle": settle}
    planned["start_time"] = start_time
    if model is not None and signal is None:
        from pyident.estimate.planning.design import designed

        signals, found = designed(
            model, free or None, ranges, samples=length, tries=tries, seed=seed, **planned,
            hold=require.parsed("--hold", hold) if hold else None,
            other_inputs=held, rate_limits=numbers(rate_limits, "--rate-limit"),
            output_limits=intervals(output_limits, "--output-limit"),
        )  # fmt: skip
    else:
        kind: Word = (signal or "").lower()
        signals = excite(
            kind, ranges, samples=length, dt=dt, seed=seed, levels=levels, at=at,
            hold=_pair(hold if ":" in hold else f"{hold}:{hold}", "--hold") if hold else None,
            band=_pair(band, "--band") if band else None,
        )  # fmt: skip
    if model is not None and found is None:
        from pyident.estimate.planning.identifiability import identifiability

        others = {name: [value] * length for name, value in held.items()}
        found = identifiability(model, signals | others, free or None, **planned)
    signal = signal or "designed"
    data = Dataset(signals, None, dt)
    lines = [_described(data, name) for name in data.inputs]
    data.to_csv(out)
    summary = f"{len(data)} samples, {dt:g} s apart, lasting {len(data) * dt:g} s"
    rows = [[n, v, found.std[n]] for n, v in found.values.items()] if found else []
    if report:
        from pyident.report.design import design_report

        subtitle = signal + f" for {Path(source or '').name}" * bool(found) + f": {summary}"
        design_report(data, subtitle, (list(_TITLES), lines), found).write(report)
    keys = ("min", "max", "mean", "moves", "largest_move", "shortest_hold")
    described = {name: dict(zip(keys, figures, strict=True)) for name, *figures in lines}
    content = {"path": out, "signal": signal, "samples": len(data), "dt": dt, "signals": described}
    text = [f"Wrote {out}: {summary}.", table(_TITLES, lines)]
    if found is None:
        return Answer(content, text)
    content["parameters"] = {name: {"value": value, "std": std} for name, value, std in rows}
    content["combinations"] = [list(each.moves) for each in found.combinations]
    return Answer(content, [*text, table(_PARAMETERS, rows)], found.warnings)


def _refuse(options: dict[str, Any], suited: str) -> None:
    for flag in [flag for flag, value in options.items() if value not in (None, [])]:
        raise InputError(f"{flag} is for {suited} only.")


def _pair(text: str, flag: str) -> tuple[float, float]:
    first, colon, second = text.partition(":")
    if not colon:
        raise InputError(f"{flag} needs two numbers as LOW:HIGH, not {text!r}.")
    return require.parsed(flag, first), require.parsed(flag, second)


def _described(data: "Dataset", name: str) -> list[Any]:
    import numpy as np

    values = data[name]
    steps = np.abs(np.diff(values))
    holds = np.diff(np.flatnonzero(steps), prepend=-1) * data.dt
    shortest = holds.min(initial=len(data) * data.dt)
    return [name, values.min(), values.max(), values.mean(), len(holds), steps.max(), shortest]

"""pyident simulate: a plant's or a saved model's answer to the inputs in a file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident._support.text import number, with_unit
from pyident.cli.answer import Answer, table
from pyident.cli.options import assignments, check_outputs
from pyident.cli.plant_options import PlantOrModelArgument, PlantSettings, SetOption, runs_plants
from pyident.cli.ports import read_inputs
from pyident.cli.reading import Reading, reads_logs

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset
    from pyident.models.model import Model
    from pyident.plants.plant import Plant

_DEFAULT_STEPS = 500


@reads_logs
@runs_plants
def command(
    source: PlantOrModelArgument,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="CSV", help="The file to write.")],
    file: Annotated[
        Path | None,
        typer.Option("--input", metavar="FILE", help="A log with a column for each input."),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("-u", metavar="[PORT=]COL", help="A column of another name. Repeats."),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option("-y", metavar="NAME", help="An output, or any variable, to record. Repeats."),
    ] = None,
    values: SetOption = None,
    settle: Annotated[
        float,
        typer.Option("--settle", metavar="SECONDS", help="First hold the first input this long."),
    ] = 0.0,
    start_time: Annotated[
        float | None,
        typer.Option(
            "--start-time", metavar="SECONDS", help="The model's time at the first sample."
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option("--duration", metavar="SECONDS", help="Of a plant's run without --input."),
    ] = None,
    *,
    settings: PlantSettings,
    reading: Reading,
) -> Answer:
    """Run a plant or a saved model, and write time, inputs and outputs as CSV.

    Columns drive the inputs of the same name; a plant's other inputs hold their start values. If
    an FMU fails on the way, the samples so far are written to NAME.partial.csv.
    """
    from pyident.fmi.instance import SimulationError
    from pyident.plants.conditions import clock_needed, is_dated, undated_start
    from pyident.plants.plant import Plant

    check_outputs(out, sources=[source, *filter(None, [file])])
    if file and duration is not None:
        raise InputError("--input sets the length of the run; use --rows in place of --duration.")
    if inputs and not file:
        raise InputError("-u names a column of the file given with --input.")
    given = assignments(values, "--set")
    system = _saved_model(source, settings) or Plant(source, **vars(settings))
    u = None
    if file:
        ports = [port for port in system.inputs if port not in given]
        u = read_inputs(reading, file, inputs or (), ports, [*system.outputs, *given])
    notes = list(u.notes) if u is not None else []
    if not isinstance(system, Plant):
        if u is not None and start_time is not None:
            u = u.replace(start=start_time, date=None)
        return _answer(_run_model(system, u, outputs, given, settle), out, notes)
    run: dict[str, Any] = _free_run(system, duration, reading.dt) if u is None else {"u": u}
    if u is not None and not u.inputs:
        run = {"dt": u.dt, "samples": len(u)}
        if start_time is None and system.reads_clock:
            if is_dated(u):
                raise clock_needed(system)
            start_time = undated_start(system, u)
    run["start_time"] = start_time
    try:
        data = system.simulate(**run, outputs=outputs or None, parameters=given, settle=settle)
    except SimulationError as error:
        kept = error.data and error.data.to_csv(out.with_name(f"{out.stem}.partial{out.suffix}"))
        failure = f"{error}\nThe samples so far are in {kept}." if kept else str(error)
        return Answer({"time": error.time, "partial": kept}, warnings=notes, failure=failure)
    idle = [name for name in system.inputs if name not in data]
    held = [f"{name} = {given.get(name) or number(system.port(name).start)}" for name in idle]
    return _answer(data, out, [*notes, *data.notes], held)


def _saved_model(source: str, settings: PlantSettings) -> "Model | None":
    path = Path(source)
    if path.suffix.lower() != ".json":
        if path.suffix.lower() in (".fmu", ".mo") or not path.is_file():
            return None
        with path.open("rb") as file:
            if not file.read(64).lstrip().startswith(b"{"):
                return None
    from pyident.workflows.load import load

    for name in [name for name, value in vars(settings).items() if value not in (None, False)]:
        raise InputError(f"--{name.replace('_', '-')} is for a plant, not for a saved model.")
    return load(path)


def _free_run(plant: "Plant", duration: float | None, dt: float | None) -> dict[str, Any]:
    """A run with no input signal. What is not said comes from the FMU's default experiment."""
    from pyident.data.dataset import sample_time

    experiment = plant.archive.description
    if duration is None and experiment.stop_time is None:
        raise InputError("Give the inputs with --input FILE, or a length with --duration SECONDS.")
    if duration is None:
        duration = (experiment.stop_time or 0.0) - experiment.start_time
    require.positive_or_none("--duration", duration)
    dt = sample_time(experiment.step or duration / _DEFAULT_STEPS if dt is None else dt)
    return {"dt": dt, "samples": math.floor(min(duration / dt, 1e18) + 1e-9) + 1}


def _run_model(
    model: "Model",
    u: "Dataset | None",
    outputs: list[str] | None,
    given: dict[str, str],
    settle: float,
) -> "Dataset":
    import numpy as np

    from pyident.plants.runs import settling_samples

    if u is None:
        raise InputError("A saved model needs its inputs: give them with --input FILE.")
    for name in set(u.inputs) - set(model.inputs):
        raise unknown("input", name, model.inputs, "the model")
    numbers = {name: require.parsed(f"--set {name}", text) for name, text in given.items()}
    held = {name: np.full(len(u), numbers.pop(name)) for name in model.inputs if name in numbers}
    if missing := [name for name in model.inputs if name not in u.inputs and name not in held]:
        raise InputError(
            f"The model also needs {listed(missing)}. Give its column with -u {missing[0]}=COL, "
            f"or one value with --set {missing[0]}=VALUE."
        )
    model = model.with_values(numbers) if numbers else model
    u = u.replace(
        u={name: held[name] if name in held else u[name] for name in model.inputs}, y=None
    )
    lead = settling_samples(settle, u.dt)
    longer = np.pad(u.u_matrix, ((lead, 0), (0, 0)), mode="edge")
    breaks, gaps = [row + lead for row in u.breaks], {row + lead: s for row, s in u.gaps.items()}
    y = model.simulate(u.replace(u=longer, breaks=breaks, gaps=gaps, start=u.start - lead * u.dt))[
        lead:
    ]
    data = u.replace(y=y, outputs=model.outputs, units={**model.units, **u.units})
    return data.select(model.inputs, outputs or model.outputs)


def _answer(data: "Dataset", out: Path, notes: list[Finding], held: Sequence[str] = ()) -> Answer:
    import numpy as np

    data.to_csv(out)
    rows = [
        [with_unit(name, data.units.get(name)), role, signal.min(), signal.max(), signal[-1]]
        for role, names in (("input", data.inputs), ("output", data.outputs))
        for name in names
        for signal in [data[name]]
    ]
    diverged = np.flatnonzero(~np.isfinite(data.y_matrix).all(axis=1))
    for row in diverged[:1]:
        text = f"The model diverges at t = {row * data.dt:.10g} s."
        notes.append(Finding("run-diverges", text, severity="serious"))
    facts = {"path": out, "rows": len(data), "dt": data.dt, "units": data.units}
    return Answer(
        data={**facts, "inputs": data.inputs, "outputs": data.outputs},
        text=[
            f"Wrote {out}: {len(data)} samples, {data.dt:g} s apart.",
            table(["Signal", "Role", "Lowest", "Highest", "Last"], rows),
            f"Held: {listed(held)}." * bool(held),
        ],
        warnings=notes,
    )

"""pyident filter: a model's states and parameters along a log."""

from pathlib import Path
from typing import Annotated, Any

import typer

from pyident._support import require
from pyident._support.errors import InputError
from pyident.cli.answer import Answer, table
from pyident.cli.options import (
    Word,
    assignments,
    check_outputs,
    intervals,
    numbers,
    option,
)
from pyident.cli.plant_options import PlantOrModelArgument, PlantSettings, SetOption, runs_plants
from pyident.cli.ports import asked_ports
from pyident.cli.reading import Reading, reads_logs

Repeated = list[str] | None
StartTimeOption = Annotated[
    float | None, option("--start-time", "SECONDS", "The model's time at the first sample.")
]
NoiseOption = Annotated[
    Repeated, option("--noise", "NAME=STD", "What is measured, and its noise. Repeats.")
]


@reads_logs
@runs_plants
def command(
    source: PlantOrModelArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The log.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="CSV", help="The file to write.")],
    inputs: Annotated[
        Repeated, option("-u", "PORT=COL", "An input's column, if named otherwise. Repeats.")
    ] = None,
    outputs: Annotated[
        Repeated, option("-y", "PORT=COL", "A measurement's column, likewise. Repeats.")
    ] = None,
    noise: NoiseOption = None,
    process_noise: Annotated[
        Repeated, option("--process-noise", "NAME=STD", "Of a state or an input. Repeats.")
    ] = None,
    estimate: Annotated[
        Repeated,
        option("--estimate", "NAME=WALK", "A parameter, an input or a NAME_load. Repeats."),
    ] = None,
    slow: Annotated[
        Repeated, option("--slow", "NAME", "A measurement that holds old values. Repeats.")
    ] = None,
    start: Annotated[
        Repeated, option("--start", "NAME=VALUE", "A first estimate. Repeats.")
    ] = None,
    start_std: Annotated[
        Repeated, option("--start-std", "NAME=STD", "Its uncertainty. Repeats.")
    ] = None,
    bounds: Annotated[
        Repeated, option("--bounds", "NAME=LOW:HIGH", "Of an estimate. Repeats.")
    ] = None,
    method: Annotated[
        Word | None, option("--method", "extended|unscented", "Unscented runs an FMU's binary.")
    ] = None,
    horizon: Annotated[
        int | None, option("--horizon", "N", "Moving-horizon estimation over so many samples.")
    ] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use the later samples too.")] = False,
    start_time: StartTimeOption = None,
    values: SetOption = None,
    *,
    settings: PlantSettings,
    reading: Reading,
) -> Answer:
    """Run a Kalman filter over a log, and write its estimates as CSV.

    Columns go to the ports of the same name. Hold other inputs with --set.
    """
    from pyident.cosim.components.kalman import KalmanFilter
    from pyident.cosim.components.mhe import MHE
    from pyident.plants.plant import Plant

    check_outputs(out, sources=[source, file])
    if method and horizon is not None:
        raise InputError("--method is for the Kalman filter, and --horizon for MHE; keep one.")
    if not noise:
        raise InputError("Say what is measured, and how noisy it is, with --noise NAME=STD.")
    (model, held), levels = modelled(source, settings, values), numbers(noise, "--noise")
    walks, is_plant = numbers(estimate, "--estimate"), isinstance(model, Plant)
    ports = [name for name in model.inputs if name not in walks and name not in held]
    y = {name: name for name in levels} | asked_ports(outputs or (), list(levels), "-y")
    u = {name: name for name in ports} | asked_ports(inputs or (), ports)
    data = reading.read(file, u, y)
    signals = {name: data[name] for name in u} | {n: [v] * len(data) for n, v in held.items()}
    data = data.replace(u=signals or None)
    options: dict[str, Any] = {
        "dt": data.dt if is_plant else None,
        "inputs": list(signals) if is_plant else None,
        "noise": levels,
        "process_noise": numbers(process_noise, "--process-noise") or None,
        "estimate": walks,
        "slow": slow or (),
        "start": numbers(start, "--start"),
        "start_std": numbers(start_std, "--start-std"),
        "start_time": start_time,
        "bounds": intervals(bounds, "--bounds"),
    }
    if horizon is None:
        found = KalmanFilter(model, method=method or "auto", **options).run(data, smooth=smooth)
    else:
        found = MHE(model, horizon=horizon, **options).run(data, smooth=smooth)
    found.to_csv(out)
    names = [name.removesuffix("_hat") for name in found.outputs[:-1:2]]
    rows = [[name, found[f"{name}_hat"][-1], found[f"{name}_std"][-1]] for name in names]
    last = {name: {"value": value, "std": std} for name, value, std in rows}
    text = [f"Wrote {out}: {len(found)} samples.", table(["Estimate", "At the end", "Std"], rows)]
    content = {"path": out, "rows": len(found), "dt": found.dt, "last": last}
    return Answer(content, text, list(data.notes))


def modelled(
    source: str, settings: PlantSettings, values: Repeated
) -> tuple[Any, dict[str, float]]:
    """The saved model or the plant with the parameters of --set, and the inputs that it holds."""
    from pyident.plants.plant import Plant
    from pyident.workflows.load import load

    is_saved, given = Path(source).suffix.lower() == ".json", assignments(values, "--set")
    if is_saved and settings != PlantSettings():
        raise InputError("A saved model takes none of a plant's options but --set.")
    model = load(source) if is_saved else Plant(source, **vars(settings))
    held = {n: require.parsed(f"--set {n}", given.pop(n)) for n in model.inputs if n in given}
    if isinstance(model, Plant):
        return model.with_parameters(given), held
    changed = {name: require.parsed(f"--set {name}", text) for name, text in given.items()}
    return model.with_values(changed) if changed else model, held

"""pyident calibrate: a plant's parameters from measurements."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident._support.text import measured, number
from pyident.cli.answer import Answer, parameters_json, scores_json, table
from pyident.cli.options import (
    IterationsOption,
    JobsOption,
    LossOption,
    ModelOutOption,
    PerRecordingOption,
    ReportOption,
    SchedulerOption,
    SeedOption,
    ShootingOption,
    StartsOption,
    StartTimeOption,
    Word,
    assignments,
    check_outputs,
    numbers,
    option,
    parse_range,
    per_file,
    start_times,
)
from pyident.cli.plant_options import PlantArgument, PlantSettings, SetOption, runs_plants
from pyident.cli.ports import asked_ports
from pyident.cli.reading import Reading, reads_logs

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset
    from pyident.estimate.physical.profile import Profile
    from pyident.estimate.physical.result import Calibration
    from pyident.plants.plant import Plant


Repeated = list[str] | None


@reads_logs
@runs_plants
def command(
    source: PlantArgument,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Logs, one a recording.")],
    free: Annotated[
        Repeated, option("--free", "NAME[=LOW:HIGH]", "A parameter to estimate. Repeats.")
    ] = None,
    inputs: Annotated[
        Repeated, option("-u", "PORT=COL", "An input's column, if named otherwise. Repeats.")
    ] = None,
    outputs: Annotated[
        Repeated, option("-y", "PORT=COL", "A measured variable, and its column. Repeats.")
    ] = None,
    out: ModelOutOption = None,
    fmu: Annotated[
        Path | None, option("--fmu", "FMU", "Write the FMU with its new values.")
    ] = None,
    modelica: Annotated[
        Path | None,
        option("--modelica", "MO", "Write a model that extends it with the new values."),
    ] = None,
    ssv: Annotated[
        Path | None, option("--ssv", "SSV", "Write them as an SSP parameter file.")
    ] = None,
    profile: Annotated[
        Repeated, option("--profile", "NAME", "Give its 95% profile-likelihood interval. Repeats.")
    ] = None,
    report: ReportOption = None,
    values: SetOption = None,
    initial: Annotated[
        Word, option("--initial", "plant|estimate", "With estimate, the initial state is free too.")
    ] = "plant",
    per_recording: PerRecordingOption = None,
    start_time: StartTimeOption = None,
    noise: Annotated[
        Repeated,
        option("--noise", "TEXT|PORT=STD", "auto, arma(nc,nd), or a known level. Repeats."),
    ] = None,
    process_noise: Annotated[
        Repeated,
        option("--process-noise", "STATE[=STD]", "A state that disturbances move. Repeats."),
    ] = None,
    loss: LossOption = "squared",
    settle: Annotated[
        float, option("--settle", "SECONDS", "First hold the first input this long.")
    ] = 0.0,
    solver: Annotated[Word, option("--solver", "lm|ipopt", "The optimiser.")] = "lm",
    starts: StartsOption = None,
    shooting: ShootingOption = "auto",
    derivatives: Annotated[
        Word, option("--derivatives", "auto|exact|differences", "Exact ones need a twin.")
    ] = "auto",
    seed: SeedOption = 0,
    max_iterations: IterationsOption = 300,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    *,
    settings: PlantSettings,
    reading: Reading,
) -> Answer:
    """Estimate a plant's parameters and initial state from measurements.

    Columns go to the ports of the same name. The search starts from the plant's own values, which
    --set changes. Ctrl-C ends it, and the best result so far is shown and saved.
    """
    from pyident._support.executors import open_executor
    from pyident.estimate.calibrate import calibrate
    from pyident.plants.parameter_files import extended_class
    from pyident.plants.plant import Plant

    check_outputs(out, fmu, modelica, ssv, report, sources=[source, *files])
    bounds, given = _bounds(free or ()), assignments(values, "--set")
    models = [each for each in noise or () if "=" not in each.partition("(")[0]]
    if len(models) > 1:
        raise InputError(f"--noise names {len(models)} noise models; keep one.")
    known = numbers([each for each in noise or () if each not in models], "--noise", "PORT=STD")
    noisy = {
        name.strip(): require.parsed(f"--process-noise {name}", text) if equals else None
        for name, equals, text in (each.partition("=") for each in process_noise or ())
    }
    plant = Plant(source, **vars(settings))
    if modelica:
        extended_class(plant, modelica)
    for name in profile or ():
        plant.parameter(name.partition("@")[0])
    held = {n: require.parsed(f"--set {n}", given.pop(n)) for n in plant.inputs if n in given}
    data = [_read(reading, file, plant, inputs or (), outputs or (), held) for file in files]
    with open_executor(scheduler, jobs) as executor:
        result = calibrate(
            plant.with_parameters(given), data, bounds,
            per_recording=per_file(per_recording), start_time=start_times(start_time),
            initial=initial, settle=settle, solver=solver, process_noise=noisy,
            noise=next(iter(models), None), loss=loss, max_iterations=max_iterations,
            noise_std=known,
            starts=starts, shooting=shooting, derivatives=derivatives, seed=seed, executor=executor,
        )  # fmt: skip
    written = {"model": out and result.model.save(out), "fmu": fmu and result.plant.to_fmu(fmu)}
    written["modelica"] = modelica and result.plant.to_modelica(modelica)
    written["ssv"] = ssv and result.plant.to_ssv(ssv)
    if report:
        from pyident.report.calibration import calibration_report

        written["report"] = calibration_report(result, [file.name for file in files]).write(report)
    profiles = [result.profile(name) for name in profile or ()]
    return _answer(result, {kind: path for kind, path in written.items() if path}, profiles)


def _bounds(options: Sequence[str]) -> dict[str, tuple[float, float] | None]:
    bounds: dict[str, tuple[float, float] | None] = {}
    for text in options:
        name, equals, limits = (part.strip() for part in text.partition("="))
        if name in bounds:
            raise InputError(f"--free names {name!r} twice; keep one.")
        bounds[name] = parse_range(limits, f"--free {name}") if equals else None
    return bounds


def _read(
    reading: Reading,
    file: Path,
    plant: "Plant",
    inputs: Sequence[str],
    outputs: Sequence[str],
    held: Mapping[str, float],
) -> "Dataset":
    """The file's columns under their ports' names, with the inputs that are held at one value."""
    from pyident.estimate.physical.request import ports_in_a_loop

    ports = [port for port in plant.inputs if port not in held]
    u = asked_ports(inputs, ports)
    named = [f"{each}={each}" if each in plant.variables else each for each in outputs]
    y, notes = asked_ports(named, plant.outputs, "-y"), []
    for port in u.keys() & held.keys():
        raise InputError(f"{port} is given both as a column and with --set; keep one.")
    for port in u:
        plant.writable(port)
    plant.readable(list(y))
    if not y or set(ports) - set(u):
        whole = reading.read(file)
        taken = [*u.values(), *y.values(), *held]
        spare = {_letters(n): n for n in whole.inputs + whole.outputs if n not in taken}

        in_a_loop = {port: name for name, port in ports_in_a_loop(plant, whole).items()}

        def namesakes(names: Sequence[str]) -> dict[str, str]:
            exact = {n: in_a_loop[n] for n in names if n in in_a_loop and in_a_loop[n] not in taken}
            exact |= {name: name for name in names if name in whole}
            return exact | {
                n: spare[_letters(n)] for n in names if _letters(n) in spare and n not in exact
            }

        u = namesakes([port for port in ports if port not in y]) | u
        y = y or namesakes(plant.outputs)
        unused = [name for name in spare.values() if name not in (*u.values(), *y.values())]
        missing = [port for port in ports if port not in u]
        if not y or (missing and unused and not u):
            flag, wanted = ("-u", missing) if y else ("-y", plant.outputs or ["VARIABLE"])
            raise InputError(
                f"{file.name} has no column of numbers for {listed(wanted)} of {plant.name}"
                + (f", and no port is called {listed(unused)}" if unused else "")
                + f". Say which is which, as in {flag} {wanted[0]}=COL."
            )
        if unused and (missing or not outputs):
            notes.append(
                f"{listed(unused)} of {file.name} is not used, since no port has that name."
                + (f" {listed(missing)} holds its start value." if missing else "")
            )
    data = reading.read(file, u, y)
    signals = {port: data[port] for port in u} | {
        n: [value] * len(data) for n, value in held.items()
    }
    return data.replace(u=signals, notes=[*data.notes, *notes])


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _answer(
    result: "Calibration", written: Mapping[str, Path], profiles: Sequence["Profile"]
) -> Answer:
    import numpy as np

    from pyident.report.calibration import method_text

    score, parameters = result.scores.simulation, result.parameters
    scores = list(zip(result.model.outputs, *np.atleast_1d(score.rmse, score.fit), strict=True))
    rows = [
        [name, measured(each.value, each.std), number(each.std, 2), result.start[name], each.unit]
        for name, each in parameters.items()
    ]
    run = "Guided-run" if result.scores.guided else "Free-run"
    return Answer(
        data={
            "structure": result.structure,
            "converged": result.converged,
            "parameters": parameters_json(result.model),
            **scores_json(result.scores),
            "derivatives": result.derivatives,
            "without_effect": result.without_effect,
            "combinations": [list(each.moves) for each in result.combinations],
            "profiles": {
                each.name: {"low": each.low, "high": each.high, "closed": each.closed}
                for each in profiles
            },
            "binary_gap": result.binary_gap,
            "noise": result.noise,
            "process_noise": result.process_noise,
            "log_likelihood": result.log_likelihood,
            "trials": result.trials,
            "rejected": result.rejected,
            "files": written,
        },
        text=[
            f"{result.structure}: {method_text(result)}",
            table(["Parameter", "Estimate", "Std", "Start", "Unit"], rows),
            "\n".join(repr(each).strip("<>") for each in profiles),
            table(["Output", f"{run} RMSE", "Fit (%)"], scores),
            result.noise_text() if result.process_noise else "",
            "\n".join(f"Wrote {path}." for path in written.values()),
        ],
        warnings=result.warnings,
        failure=None
        if result.converged
        else f"The calibration did not converge: {result.message}.",
        interrupted=any(each.code == "interrupted" for each in result.warnings),
    )

"""pyident export: a model, a controller or an estimator, for use without pyident."""

import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.cli.answer import Answer, table
from pyident.cli.options import assignments, check_folder, check_outputs, option

if TYPE_CHECKING:
    from pyident.export.files import Export

_FORMATS = ("fmu", "c", "casadi", "ssp")


def command(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            help="A saved model; pid, transfer, adaptive-wiener, rls or kalman; or a scenario.",
        ),
    ],
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="PATH", help="The file, or for C the folder.")
    ],
    to: Annotated[
        str | None, option("--to", "fmu|c|casadi|ssp", "By default, as PATH ends.")
    ] = None,
    platforms: Annotated[
        list[str] | None,
        option(
            "--platform",
            "NAME",
            "Add a binary to the FMU: windows, macos, linux, linux-arm or all. Repeats.",
        ),
    ] = None,
    fmi: Annotated[int | None, option("--fmi", "2|3", "The FMI version; 2 by default.")] = None,
    name: Annotated[
        str | None, option("--name", "NAME", "Of the C files and functions; else model.")
    ] = None,
    experiment: Annotated[
        str | None, option("--experiment", "NAME", "The one to write, of a scenario with several.")
    ] = None,
    predictor: Annotated[
        bool, typer.Option("--predictor", help="Export the model's one-step predictor.")
    ] = False,
    settings: Annotated[
        list[str] | None,
        option(
            "--set",
            "NAME=VALUE",
            "A controller's or estimator's setting, as in dt=15 or limits=0,2. Repeats.",
        ),
    ] = None,
) -> Answer:
    """Write a model as an FMU, as C or for CasADi, or a scenario as an SSP.

    The shipped controllers and the online estimators export too: give one's name as MODEL, and
    its settings with --set. Binaries for other platforms need the cc extra, whose first build
    for Windows takes a few minutes.
    """
    from pyident.export.c_code import write_c
    from pyident.export.files import start_file, write_casadi
    from pyident.export.fmu import write_fmu
    from pyident.export.variants import predictor_start, with_predictor_ports

    to = _format(to, out)
    only_for = {
        "--platform": (platforms or None, ("fmu", "ssp")),
        "--fmi": (fmi, ("fmu",)),
        "--name": (name, ("c",)),
        "--experiment": (experiment, ("ssp",)),
        "--predictor": (predictor or None, _FORMATS[:-1]),
        "--set": (settings or None, _FORMATS[:-1]),
    }
    for flag, (value, suited) in only_for.items():
        if value is not None and to not in suited:
            raise InputError(f"{flag} is for --to {' or '.join(suited)} only.")
    if to == "c":
        check_folder(out)
    else:
        check_outputs(out, sources=[model])
    if to == "ssp":
        from pyident.workflows.scenario.runner import export_scenario

        export, record = export_scenario(model, out, experiment, platforms or ())
        return _answer(export, record.inputs, record.outputs, record.dt, to, "a system of FMUs")
    source = _source(model, assignments(settings, "--set"), predictor)
    version = 2 if fmi is None else fmi
    if to == "fmu" and not predictor and getattr(source, "scheme", True) is None:
        export = source.to_fmu(out, version, platforms or ())
        ports = source.inputs, source.outputs, source.dt
        return _answer(export, *ports, to, "the plant's own FMU, with its new values")
    form = {"predictor": True} if predictor else {}
    system = with_predictor_ports(source.system(**form)) if predictor else source.system()
    ports = [p.name for p in system.inputs], [p.name for p in system.outputs], system.dt
    if to == "fmu":
        export = write_fmu(system, out, version=version, platforms=platforms or ())
        return _answer(export, *ports, to, f"an FMI {version} Co-Simulation FMU")
    if to == "c":
        return _answer(write_c(system, out, name=name or "model"), *ports, to, "C99")
    check_outputs(start_file(out), sources=[model])
    start = predictor_start(system) if predictor else system.start
    export = write_casadi(source.to_casadi(**form), start, out)
    return _answer(export, *ports, to, "CasADi functions of the step and of its first state")


def _format(to: str | None, out: Path) -> str:
    if to is None and out.suffix.lower() not in (".fmu", ".casadi", ".ssp"):
        raise InputError("Say what to write, with --to fmu, --to c, --to casadi or --to ssp.")
    chosen = (out.suffix[1:] if to is None else to).lower()
    if chosen not in _FORMATS:
        raise unknown("format", to, _FORMATS, "--to")
    return chosen


def _source(model: str, settings: dict[str, str], predictor: bool) -> Any:
    """The saved model, or else the shipped component of that name."""
    from pyident.cosim.components.catalogue import STEP_COMPONENTS
    from pyident.cosim.components.kalman import KalmanFilter
    from pyident.workflows.load import load, plant_or_model
    from pyident.workflows.scenario.plugins import check_keys

    path = Path(model)
    if path.is_file() or path.suffix or path.name != model:
        if settings:
            raise InputError("--set is for a controller or an estimator, not for a saved model.")
        return load(path)
    makers: dict[str, Any] = {**STEP_COMPONENTS, "kalman": KalmanFilter}
    if model not in makers:
        raise unknown("model file, controller or estimator", model, makers)
    if predictor:
        raise InputError(f"--predictor is for a saved model, not for {model}.")
    keywords = _keywords(settings)
    try:
        check_keys(keywords, makers[model])
    except InputError as error:
        raise InputError(f"Give the settings of {model} with --set NAME=VALUE. {error}") from error
    if "model" in keywords:
        keywords["model"] = plant_or_model(settings["model"])
    return makers[model](**keywords)


def _keywords(settings: dict[str, str]) -> dict[str, Any]:
    """`scale.flow=10` is one entry of the setting `scale`."""
    keywords: dict[str, Any] = {}
    for name, text in settings.items():
        setting, dot, key = name.partition(".")
        if dot and setting in settings:
            raise InputError(f"--set gives both {setting} and {name}; keep one.")
        if dot:
            keywords.setdefault(setting, {})[key] = _value(text)
        else:
            keywords[setting] = _value(text)
    return keywords


def _value(text: str) -> Any:
    """A number, or a value as a scenario file spells it. Lists and words need no marks."""
    for read in (int, float, lambda text: tomllib.loads(f"value = {text}")["value"]):
        with suppress(ValueError):
            return read(text)
    if "," in text:
        return [_value(part.strip()) for part in text.strip("[]()").split(",")]
    return text


def _answer(
    export: "Export",
    inputs: "Sequence[str]",
    outputs: "Sequence[str]",
    dt: float,
    to: str,
    what: str,
) -> Answer:
    facts = [
        ["Binaries", ", ".join(export.binaries) or "none"],
        ["Inputs", ", ".join(inputs)],
        ["Outputs", ", ".join(outputs)],
        ["Sample time", f"{dt:g} s"],
    ]
    data = {
        "format": to,
        "path": export.path,
        "files": export.files,
        "binaries": export.binaries,
        "inputs": inputs,
        "outputs": outputs,
        "dt": dt,
    }
    wrote = f"Wrote {' and '.join(map(str, export.files))}: {what}."
    return Answer(data, [wrote, table([], facts)], export.warnings)

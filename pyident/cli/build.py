"""pyident build: from a Modelica model to an FMU that is known to run."""

from pathlib import Path
from typing import Annotated

import typer

from pyident.cli.answer import Answer, table
from pyident.cli.options import check_folder, check_outputs
from pyident.cli.plant_options import ClassOption


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.mo", help="A Modelica file, or a package's folder.")
    ],
    model: ClassOption = None,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="FMU", help="By default the model's name, here."),
    ] = None,
) -> Answer:
    """Export a Modelica model as an FMU, and prove it by simulating it.

    This needs OpenModelica's omc on the PATH. The model's top-level inputs and outputs become the
    FMU's ports.
    """
    from pyident._support.findings import Finding
    from pyident.plants.backends import INTERFACES
    from pyident.plants.build import build
    from pyident.plants.plant import Plant

    check_outputs(out, sources=[file]) if out else check_folder(Path.cwd())
    built = build(file, model)
    plant = Plant(built.archive)
    path = plant.archive.write(out or plant.archive.label)
    ways = " and ".join(INTERFACES[kind] for kind in plant.archive.description.interfaces)
    facts: list[list[object]] = [
        ["Inputs", ", ".join(plant.inputs) or "none"],
        ["Outputs", ", ".join(plant.outputs) or "none"],
        ["Parameters", len(plant.parameters)],
        ["Compiler", plant.archive.description.tool],
    ]
    return Answer(
        data={
            "path": path,
            "model": built.model,
            "inputs": plant.inputs,
            "outputs": plant.outputs,
            "parameters": plant.parameters,
            "simulated_seconds": built.simulated_seconds,
            "twin": built.has_twin,
        },
        text=[
            f"Wrote {path}: {built.model} for FMI 2, {ways}.",
            table([], facts),
            f"It simulates {built.simulated_seconds:g} s at its inputs' start values. "
            + built.twin * built.has_twin,
        ],
        warnings=[] if built.has_twin else [Finding("no-twin", built.twin, plant.name)],
    )

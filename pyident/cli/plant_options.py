"""The options of every command that runs a plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import typer

from pyident.cli.answer import Answer
from pyident.cli.options import option, with_group

PlantArgument = Annotated[
    str, typer.Argument(metavar="PLANT", help="A shipped plant's name, an .fmu or a .mo file.")
]
PlantOrModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="PLANT_OR_MODEL", help="A shipped plant, an .fmu, a .mo or a saved model."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter, or a constant input. Repeats."),
]
ClassOption = Annotated[
    str | None, option("--model", "NAME", "The class, where a .mo file holds several.")
]


@dataclass(frozen=True)
class PlantSettings:
    """Each field is an option, and a keyword of `Plant`."""

    timeout: Annotated[
        float | None, option("--timeout", "SECONDS", "The time limit for each run of an FMU.")
    ] = None
    interface: Annotated[
        str | None,
        option("--interface", "cs|me|twin", "Co-simulation, model exchange or the twin."),
    ] = None
    step: Annotated[
        float | None, option("--step", "SECONDS", "The longest communication step; else dt.")
    ] = None
    tolerance: Annotated[
        float | None, option("--tolerance", "RELATIVE", "Of the solver, if the FMU heeds it.")
    ] = None
    model: ClassOption = None
    from_source: Annotated[
        bool,
        typer.Option("--from-source", help="Compile an FMU that has no binary for this machine."),
    ] = False


def runs_plants(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """Give a command the plant's options. It receives them in its parameter `settings`."""
    return with_group(function, "settings", PlantSettings)

"""Options and checks that several commands share."""

import inspect
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyident._support import require
from pyident._support.errors import InputError
from pyident.cli.answer import Answer

# One of a closed set. The function that gets it checks it, and suggests the nearest.
if TYPE_CHECKING:
    Word = Any
else:
    Word = str

ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="HTML", help="Write a report to this file.")
]
ModelOutOption = Annotated[
    Path | None, typer.Option("-o", "--out", metavar="MODEL", help="Save the model, as JSON.")
]


def option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


SchedulerOption = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Run the tasks on this Dask cluster.")
]
JobsOption = Annotated[
    int | None, option("--jobs", "N", "Run the tasks in N processes; 0 for one a core.")
]


def with_group(function: Callable[..., Answer], name: str, group: Any) -> Callable[..., Answer]:
    """Give a command the fields of the dataclass `group` as options, in its parameter `name`."""

    def command(**options: Any) -> Answer:
        given = group(**{field.name: options.pop(field.name) for field in fields(group)})
        return function(**options, **{name: given})

    signature = inspect.signature(function, eval_str=True)
    parameters = [each for each in signature.parameters.values() if each.name != name]
    shared = inspect.signature(group).parameters.values()
    parameters += [each.replace(kind=each.KEYWORD_ONLY) for each in shared]
    command.__doc__ = function.__doc__
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return command


def check_outputs(*paths: Path | None, sources: Iterable[Path | str] = ()) -> None:
    """Refuse, before any long work, a file that cannot be written or would replace a source."""
    taken = {os.path.realpath(source): "is also read by this command" for source in sources}
    for path in filter(None, paths):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        if path.exists() and not path.is_file():
            continue  # a device or a pipe
        real = os.path.realpath(path)
        if real in taken:
            raise InputError(f"Cannot write {path}: it {taken[real]}. Give another name.")
        taken[real] = "is named for two outputs"
        check_folder(path.parent, named=path)


def check_folder(folder: Path, named: Path | None = None) -> None:
    """Refuse a folder that can be neither written to nor made."""
    folder = folder.absolute()
    nearest = next((each for each in (folder, *folder.parents) if each.exists()), folder)
    if not nearest.is_dir():
        raise InputError(f"Cannot write {named or folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {named or folder}: no permission to write in {nearest}.")


def assignments(texts: Iterable[str] | None, flag: str, form: str = "NAME=VALUE") -> dict[str, str]:
    """A repeated NAME=VALUE option, as a mapping."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not (name and value):
            raise InputError(f"{flag} takes {form}, not {text!r}.")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice; keep one.")
        found[name] = value
    return found


def parse_range(text: str, flag: str) -> tuple[float, float]:
    """LOW:HIGH, where a side left out is unbounded."""
    low_text, colon, high_text = (part.strip() for part in text.partition(":"))
    if not colon:
        raise InputError(f"{flag} needs a range LOW:HIGH, not {text!r}.")
    low = require.parsed(flag, low_text) if low_text else -math.inf
    high = require.parsed(flag, high_text) if high_text else math.inf
    if low >= high:
        raise InputError(f"{flag} needs LOW below HIGH, not {text!r}.")
    return low, high


def optional_range(text: str | None, flag: str) -> tuple[float, float] | None:
    return parse_range(text, flag) if text else None


def numbers(texts: Iterable[str] | None, flag: str, form: str = "NAME=VALUE") -> dict[str, float]:
    """A repeated option that gives a number by name."""
    given = assignments(texts, flag, form)
    return {name: require.parsed(f"{flag} {name}", text) for name, text in given.items()}


def intervals(texts: Iterable[str] | None, flag: str) -> dict[str, tuple[float, float]]:
    """A repeated NAME=LOW:HIGH option."""
    given = assignments(texts, flag, "NAME=LOW:HIGH")
    return {name: parse_range(text, f"{flag} {name}") for name, text in given.items()}


LossOption = Annotated[
    Word, option("--loss", "NAME", "squared; or huber or cauchy, against outliers.")
]
IterationsOption = Annotated[int, option("--max-iterations", "N", "The solver's limit (300).")]
ShootingOption = Annotated[
    Word, option("--shooting", "auto|single|multiple", "Auto: multiple where single stalls.")
]
StartsOption = Annotated[
    int | None, option("--starts", "N", "How many starts; by default, as many as needed.")
]
SeedOption = Annotated[int, option("--seed", "N", "For the other starts.")]
StartTimeOption = Annotated[
    list[float] | None,
    option("--start-time", "SECONDS", "The model's time at the first sample. Repeats, by file."),
]
PerRecordingOption = Annotated[
    list[str] | None,
    option("--per-recording", "NAME[=V1,V2,...]", "Has a value for each file. Repeats."),
]


def start_times(given: list[float] | None) -> float | list[float] | None:
    return given[0] if given and len(given) == 1 else given or None


def per_file(texts: Iterable[str] | None) -> dict[str, Any]:
    """Each parameter's known values; None where they are not given."""
    pairs = (text.partition("=") for text in texts or ())
    return {
        name.strip(): [require.parsed("--per-recording", each) for each in values.split(",")]
        if equals
        else None
        for name, equals, values in pairs
    }

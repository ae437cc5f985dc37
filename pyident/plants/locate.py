"""From what a user calls a plant to its FMU."""

from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike, shipped
from pyident._support.names import unknown
from pyident.fmi.archive import Archive


def shipped_plants() -> list[str]:
    """The names of the plants that come with pyident."""
    return sorted(path.stem for path in shipped("fmus").glob("*.fmu"))


def locate(source: PathLike, model: str | None = None) -> Archive:
    """A shipped plant by name, an FMU, or a Modelica file or package, which is built once."""
    try:
        path = Path(source).expanduser()
    except TypeError as error:
        raise InputError(
            f"A plant is a shipped name, an .fmu or a .mo file, not {type(source).__name__}."
        ) from error
    if str(source) in shipped_plants():
        path = shipped("fmus") / f"{source}.fmu"
    if path.suffix.lower() == ".mo" or (path / "package.mo").is_file():
        from pyident.plants.build import cached_build

        return cached_build(path, model)
    if model is not None:
        raise InputError(f"model={model!r} chooses a class in a .mo file, but {source} is none.")
    if path.is_dir():
        raise InputError(f"{source} is a folder. Give an .fmu or a .mo file.")
    if path.suffix.lower() == ".json" and path.exists():
        raise InputError(
            f"{source} is no plant. If it is a saved model, first make an FMU of it: "
            f"pyident export {source} -o {path.stem}.fmu"
        )
    if path.exists():
        return Archive.from_file(path)
    if not path.suffix and path.name == str(source):
        raise unknown("shipped plant or file", str(source), shipped_plants())
    nearby = sorted(each.name for each in path.parent.glob("*") if each.suffix in (".fmu", ".mo"))
    raise unknown("file", path.name, nearby, str(path.parent.absolute()))

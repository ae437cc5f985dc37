"""Compiling the C sources inside an FMU, where it has no binary for this platform."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from pyident._support.errors import InputError
from pyident.engine.compiler import compile_library
from pyident.export.platforms import HEADERS
from pyident.fmi.archive import Archive, library_names


@dataclass
class _Recipe:
    files: list[str] = field(default_factory=list)
    includes: list[str] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)


def has_sources(archive: Archive) -> bool:
    return any(name.startswith("sources/") and name.endswith(".c") for name in archive.names)


def with_compiled_binary(archive: Archive) -> Archive:
    """A copy of the FMU with a library for this platform, built from its own sources."""
    if not has_sources(archive):
        raise InputError(f"{archive.label} holds no C sources to compile.")
    identifiers = {interface.identifier for interface in archive.description.interfaces.values()}
    with tempfile.TemporaryDirectory(prefix="pyident-sources-") as folder:
        archive.unpack(Path(folder))
        libraries = {
            library_names(identifier)[0 if archive.description.version == 3 else -1]: _compile(
                archive, identifier, Path(folder, "sources")
            )
            for identifier in sorted(identifiers)
        }
    return archive.with_members(libraries)


def _compile(archive: Archive, identifier: str, folder: Path) -> bytes:
    recipe = _recipe(archive, identifier)
    for name in recipe.files:
        if f"sources/{Path(name).as_posix()}" not in archive.names:
            raise InputError(f"{archive.label} lists the source file {name}, but does not hold it.")
    flags = ["-O2", "-w", *(f"-D{definition}" for definition in recipe.definitions)]
    flags += [f"-I{path}" for path in (folder, *(folder / name for name in recipe.includes))]
    flags.append(f"-I{HEADERS}")
    library = folder.parent / Path(library_names(identifier)[0]).name
    return compile_library([folder / f for f in recipe.files], library, flags=flags).read_bytes()


def _recipe(archive: Archive, identifier: str) -> _Recipe:
    """From FMI 3's build description, else FMI 2's list of files, else whatever is there."""
    recipe = _Recipe()
    try:
        root = ElementTree.fromstring(archive.read("sources/buildDescription.xml") or "<none/>")
    except ElementTree.ParseError as error:
        raise InputError(f"The build description of {archive.label} is damaged: {error}.") from None
    builds = [node for node in root if node.get("modelIdentifier") == identifier] or list(root)
    for build in sorted(builds, key=lambda node: "platform" in node.attrib)[:1]:
        recipe.files = [node.get("name", "") for node in build.iter("SourceFile")]
        recipe.includes = [node.get("name", "") for node in build.iter("IncludeDirectory")]
        recipe.definitions = [
            "=".join(filter(None, (node.get("name"), node.get("value"))))
            for node in build.iter("PreprocessorDefinition")
            if node.get("optional") not in ("true", "1")
        ]
    interfaces = archive.description.interfaces.values()
    listed = [name for each in interfaces if each.identifier == identifier for name in each.sources]
    present = [name.removeprefix("sources/") for name in archive.names if name[:8] == "sources/"]
    files = recipe.files or listed or (["all.c"] if "all.c" in present else present)
    recipe.files = [name for name in dict.fromkeys(files) if name.endswith(".c")]
    return recipe

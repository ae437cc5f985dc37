"""A system as a Co-Simulation FMU."""

import tempfile
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike, write_bytes, write_text, zipped
from pyident._support.findings import Finding, warn
from pyident._support.progress import progress
from pyident.engine.compiler import INSTALL_CC
from pyident.engine.system import System
from pyident.export import description
from pyident.export.c_code import c_sources
from pyident.export.description import Identity
from pyident.export.files import Export
from pyident.export.platforms import build, compilers, filed
from pyident.export.text import TEMPLATES, c_word, render

_VERSIONS = {"2": 2, "2.0": 2, "3": 3, "3.0": 3}
_LONGEST_IDENTIFIER = 64


def write_fmu(
    system: System, path: PathLike, *, version: int = 2, platforms: str | Iterable[str] = ()
) -> Export:
    """Write an FMU with its sources, this machine's binary, and those of `platforms`."""
    path = Path(path)
    if str(version) not in _VERSIONS:
        raise InputError(f"The FMI version must be 2 or 3, not {version!r}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file, as in {path / 'model.fmu'}.")
    version = _VERSIONS[str(version)]
    commands = compilers(platforms)
    identity, sources = _sources(system, path.stem, version)
    members = {f"sources/{name}": text.encode() for name, text in sources.items()}
    members |= _descriptions(system, identity, version, _compiled(sources))
    members |= filed(_libraries(sources, identity, commands), identity.identifier, version)
    members["documentation/index.html"] = render(
        "index.html",
        title=identity.title,
        system=system,
        names=description.variable_names(system),
        version=version,
        binaries=list(commands),
    ).encode("utf-8", "replace")
    write_bytes(path, zipped(members, [name for name in members if name.startswith("binaries/")]))
    cautions = _cautions(path, version, list(commands))
    warn(*cautions)
    return Export(path, (path,), tuple(commands), cautions)


def _sources(system: System, title: str, version: int) -> tuple[Identity, dict[str, str]]:
    word = c_word(title)[:_LONGEST_IDENTIFIER]
    identifier = word if word[:1].isalpha() else f"model_{word}".rstrip("_")
    name = f"{identifier}_model"
    sources = c_sources(system, name)
    for file in ("instance.h", f"fmi{version}.c"):
        sources[file] = (TEMPLATES / file).read_text(encoding="utf-8")
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}"
    sources["binding.h"] = render(
        "binding.h",
        name=name,
        token=token,
        identifier=identifier,
        version=version,
        feedthrough=system.feedthrough.any(axis=1).tolist(),
    )
    return Identity(title, identifier, token), sources


def _compiled(sources: Iterable[str]) -> list[str]:
    return [name for name in sources if name.endswith(".c")]


def _descriptions(
    system: System, identity: Identity, version: int, sources: list[str]
) -> dict[str, bytes]:
    if version == 2:
        return {"modelDescription.xml": description.fmi2_description(system, identity, sources)}
    return {
        "modelDescription.xml": description.fmi3_description(system, identity),
        "sources/buildDescription.xml": description.fmi3_build_description(identity, sources),
    }


def _libraries(
    sources: Mapping[str, str], identity: Identity, commands: Mapping[str, list[str]]
) -> dict[str, bytes]:
    libraries = {}
    with (
        tempfile.TemporaryDirectory(prefix="pyident-export-") as folder,
        progress("Binaries built", len(commands)) as advance,
    ):
        for name, text in sources.items():
            write_text(Path(folder, name), text)
        files = [Path(folder, name) for name in _compiled(sources)]
        for platform, command in commands.items():
            libraries[platform] = build(files, identity.identifier, platform, command)
            advance(platform)
    return libraries


def _cautions(path: Path, version: int, binaries: list[str]) -> tuple[Finding, ...]:
    if not binaries:
        return (
            Finding(
                "sources-only",
                f"There is no C compiler, so {path} holds sources only, which its importer must "
                f"compile. For a binary, install one with: {INSTALL_CC}",
            ),
        )
    if version == 2 and {"aarch64-linux", "x86_64-linux"} <= set(binaries):
        return (
            Finding(
                "platform-folder",
                "FMI 2 has no folder for Linux on Arm. That binary is in binaries/aarch64-linux, "
                "where some importers do not look; FMI 3 has no such trouble.",
            ),
        )
    return ()

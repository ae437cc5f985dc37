"""Building a plant from Modelica, and proving it by running it."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pyident
from pyident._support.errors import InputError, RunError
from pyident._support.files import PathLike, cache_folder, write_text
from pyident.fmi.archive import FLAT_TEXT, FORMAT_VERSION, MANIFEST, Archive
from pyident.fmi.compatibility import TWIN_VERDICT
from pyident.fmi.instance import SimulationError
from pyident.modelica.omc import Source, choose_model, compile_fmu, flatten_with_needs, state_of
from pyident.modelica.refusal import NoTwin
from pyident.modelica.tables import NotStored, stored_table
from pyident.plants.runs import run_many
from pyident.plants.simulator import Simulator
from pyident.plants.twin.twin import Twin
from pyident.plants.twin_check import certify

_PORT = re.compile(r"^ *(?:discrete )?(?:input|output) \S+ '([^']+)'", re.MULTILINE)
_CO_SIMULATION = re.compile(r"<CoSimulation\b[^>]*(/>|(?<!/)>.*?</CoSimulation>)", re.DOTALL)
_FEWEST_STEPS, _MOST_STEPS = 50, 2000
_PROOF_SECONDS = 60.0


@dataclass(frozen=True)
class Build:
    """A proven FMU. `twin` tells in a sentence whether it has a symbolic twin, or why not.

    `needs` are the libraries and data files that went into it.
    """

    archive: Archive
    model: str
    simulated_seconds: float
    has_twin: bool
    twin: str
    needs: tuple[Path, ...] = ()


def build(path: PathLike, model: str | None = None, out: PathLike | None = None) -> Build:
    """Export a Modelica model as an FMU with OpenModelica, and write it to `out`, if given.

    The FMU is for FMI 2, co-simulation and model exchange, and holds its flat equations. A model
    that does not compile raises InputError, and one that then does not simulate, RunError.
    """
    source = Source.of(path)
    model = choose_model(source, model)
    archive, needs = export(source, model)
    result = replace(prove(archive, model), needs=tuple(needs))
    if out is not None:
        result.archive.write(out)
    return result


def export(source: Source, model: str) -> tuple[Archive, list[Path]]:
    """The FMU, with its equations and the files that it reads, but not yet run; and its needs."""
    digest, (flat, needs) = source.sha256(), flatten_with_needs(source, model)
    if (source := source.packing(flat)).resources:
        flat, needs = flatten_with_needs(source, model)
    flat = _with_tables(flat)
    archive = Archive(compile_fmu(source, model), f"{model.split('.')[-1]}.fmu")
    manifest = {
        "kind": "plant",
        "version": FORMAT_VERSION,
        "model": model,
        "source_sha256": digest,
        "compiler": archive.description.tool,
        "ports": _PORT.findall(flat.rpartition("\n  model '")[2]),
    }
    members: dict[str, str | None] = {FLAT_TEXT: flat, MANIFEST: json.dumps(manifest, indent=2)}
    if not archive.description.states:
        # CVODE fails where there is nothing to integrate, and this file is what chooses it.
        members |= {name: None for name in archive.names if name.endswith("_flags.json")}
        if re.search(r"^ *when\b", flat, re.MULTILINE):  # its co-simulation fails at an event
            xml = archive.text("modelDescription.xml") or ""
            members["modelDescription.xml"] = _CO_SIMULATION.sub("", xml)
    return archive.with_members(members), needs


def _with_tables(flat: str) -> str:
    """The flat text with the tables that are on files, for as long as they can serve a twin."""
    with suppress(NoTwin):
        while "ModelicaStandardTables" in flat:
            try:
                Twin(flat)
                break
            except NotStored as missing:
                head, model, rest = flat.rpartition("\n  model '")
                flat = f"{head}\n{stored_table(missing.file, missing.table)}{model}{rest}"
    return flat


def prove(archive: Archive, model: str) -> Build:
    """Simulate the FMU's own experiment at its inputs' start values, then check its twin."""
    description = archive.description
    span = max((description.stop_time or 1.0) - description.start_time, 0.0) or 1.0
    steps = min(max(round(span / (description.step or span)), _FEWEST_STEPS), _MOST_STEPS)
    plant = Simulator(archive.with_members({TWIN_VERDICT: None}), timeout=_PROOF_SECONDS)
    watched = plant.outputs or description.named("local") or description.named("parameter")
    (run,) = run_many(plant, [{"dt": span / steps, "samples": steps + 1, "outputs": watched}])
    if isinstance(run, SimulationError):
        raise RunError(
            f"{model} compiled, but its FMU does not simulate, so none is written. {run}\n"
            f"It must last for its experiment's {span:g} s at its inputs' start values. Check "
            "those, and guard each root, power and logarithm. This was "
            f"{description.tool}; pyident's own plants are built with version 1.25.5."
        ) from run
    verdict = certify(plant)
    archive = archive.with_members({TWIN_VERDICT: verdict.to_json()})
    return Build(archive, model, span, verdict.trusted, verdict.summary)


def cached_build(path: PathLike, model: str | None = None) -> Archive:
    """The FMU of a Modelica file, built again only once it, or what it uses, has changed."""
    source = Source.of(path)
    if source.uses_other_files():
        return build(path, model).archive
    key = f"{source.sha256()} {source.file.name} {model} {pyident.__version__}"
    cached = cache_folder() / "plants" / hashlib.sha256(key.encode()).hexdigest()[:32]
    for file in cached.glob("*.fmu"):
        with suppress(OSError, ValueError, KeyError, TypeError):  # a damaged copy is built again
            noted = json.loads((cached / "needs.json").read_text(encoding="utf-8"))
            archive = Archive.from_file(file)
            is_same = noted["fmu"] == archive.sha256
            if is_same and noted["state"] == state_of(map(Path, noted["needs"])):
                return archive
    built = build(path, model)
    noted = {"needs": list(map(str, built.needs)), "state": state_of(built.needs)}
    with suppress(InputError):  # the cache may be read-only
        built.archive.write(cached / built.archive.label)
        write_text(cached / "needs.json", json.dumps({**noted, "fmu": built.archive.sha256}))
    return built.archive

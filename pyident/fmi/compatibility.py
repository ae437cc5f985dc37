"""Whether an FMU can run here, by which interface, and with which reservations."""

import importlib.util
import io
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.fmi.archive import Archive, library_names, this_platform
from pyident.fmi.description import Description

TWIN_VERDICT = "extra/org.pyident/twin.json"


def way_to_run(archive: Archive, wanted: str | None) -> str:
    """The interface to use. Raises InputError if the FMU cannot run on this platform."""
    offered = archive.description.interfaces
    if wanted in ("cs", "me") and wanted not in offered:
        other = next(iter(offered))
        raise InputError(f"{archive.label} has no interface {wanted!r}, but only {other!r}.")
    has_events = finds_events_late(archive) or _is_sampled(archive)
    preferred = ("me", "cs") if has_events else ("cs", "me")
    built = [kind for kind in ([wanted] if wanted else preferred) if archive.library(kind)]
    for kind in built:
        if not obstacle(archive, kind):
            return kind
    if wanted == "twin" or (wanted is None and TWIN_VERDICT in archive.names):
        return "twin"
    raise InputError(obstacle(archive, built[-1]) if built else no_binary(archive))


def obstacle(archive: Archive, kind: str) -> str | None:
    """Why it cannot run here by the interface "cs" or "me", if it cannot."""
    if not archive.library(kind):
        return no_binary(archive)
    for clock in archive.description.clocks:
        if not clock.periodic:
            return (
                f"{archive.label} has the input clock {clock.name}, whose interval is "
                f"{clock.variability}. pyident ticks only clocks with a constant or fixed one."
            )
        if kind == "cs":
            return (
                f"{archive.label} has the input clock {clock.name}, which pyident ticks only in "
                "model exchange. Export the FMU for that, and leave the interface open."
            )
    if kind == "me" and not has_cvode():
        return (
            f"Model exchange needs fmpy's CVODE, which it lacks for {this_platform()}. "
            f"Run {archive.label} by co-simulation, or export it for that."
        )
    return None


@cache
def has_cvode() -> bool:
    fmpy = importlib.util.find_spec("fmpy")  # importing it would take a third of a second
    return bool(
        fmpy and Path(str(fmpy.origin)).with_name("sundials").joinpath(this_platform()).is_dir()
    )


def finds_events_late(archive: Archive) -> bool:
    """OpenModelica's co-simulation looks for state events only at the ends of its steps.

    Halving the step need not show that, since both runs may find an event equally late.
    """
    description = archive.description
    if not (description.indicators and description.tool.startswith("OpenModelica")):
        return False
    # Each delay() has an indicator too, which switches nothing.
    return description.indicators > len(re.findall(r"\bdelay\(", archive.flat_text or ""))


def _is_sampled(archive: Archive) -> bool:
    """OpenModelica's co-simulation fails at a time event that falls too near a step's end."""
    return bool(re.search(r"\bsample\(", archive.flat_text or ""))


def events_note(archive: Archive, name: str) -> Finding | None:
    if not finds_events_late(archive):
        return None
    return Finding(
        "events-late",
        f"In co-simulation, {name} finds each state event up to one communication step late. "
        "Keep the step short, or use model exchange.",
    )


def no_binary(archive: Archive) -> str:
    from pyident.fmi.sources import has_sources

    identifier = next(iter(archive.description.interfaces.values())).identifier
    expected = library_names(identifier)[0 if archive.description.version == 3 else -1]
    others = f"it has binaries for {listed(archive.platforms)}" if archive.platforms else ""
    way_out = "Export it for this platform."
    if has_sources(archive):
        way_out = "To compile its C sources, give --from-source, or from_source=True in Python."
    return (
        f"{archive.label} has no binary for this platform, {this_platform()} ({expected}); "
        f"{others or 'it has none at all'}. {way_out}"
    )


def validation_note(archive: Archive) -> Finding | None:
    """fmpy's findings on another tool's model description. Most such FMUs still run well."""
    if "validation" not in archive.learned:
        problems = [] if archive.manifest else _problems(archive)
        more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
        archive.learned["validation"] = problems and Finding(
            "invalid-fmu",
            f"{archive.label} fails validation against the FMI standard, but is run anyway: "
            f"{problems[0].rstrip('.')[:300]}{more}.",
        )
    return archive.learned["validation"] or None


def _problems(archive: Archive) -> list[str]:
    from fmpy import read_model_description

    try:
        read_model_description(io.BytesIO(archive.content), validate=True)
    except Exception as error:
        return list(getattr(error, "problems", ())) or [f"{type(error).__name__}: {error}"]
    return []


def feedthrough_note(
    description: Description, inputs: Sequence[str], outputs: Sequence[str], name: str
) -> Finding | None:
    """Co-simulation cannot show an input's direct effect within its own sample."""
    declared = {
        output: description.feedthrough.get(output)
        for output in outputs
        if description.variables[output].causality == "output"
    }
    direct = [output for output, given in declared.items() if set(given or ()) & set(inputs)]
    unsaid = [output for output, given in declared.items() if given is None and inputs]
    if direct:
        finding = f"{name} has direct feedthrough from an input to {listed(direct)}, and"
    elif unsaid:
        finding = f"{name} does not rule out direct feedthrough to {listed(unsaid)}, and"
    else:
        return None
    way_out = "An FMU exported for model exchange would not lag."
    if "me" in description.interfaces and has_cvode():
        way_out = 'Model exchange has no such lag: give interface="me", or --interface me.'
    text = f"{finding} in co-simulation that effect arrives one sample late. {way_out}"
    return Finding("feedthrough-late", text, (direct or unsaid)[0])

"""What stands behind a plant and makes its instances: an FMU's binary, or its equations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.fmi import stepping
from pyident.fmi.archive import Archive, this_platform
from pyident.fmi.compatibility import (
    events_note,
    feedthrough_note,
    no_binary,
    validation_note,
    way_to_run,
)
from pyident.fmi.instance import Instance, Setup
from pyident.fmi.opening import open_binary

INTERFACES = {"cs": "co-simulation", "me": "model exchange", "twin": "its symbolic twin"}
EQUATIONS_TOOL = "pyident.Plant.from_equations"


class Backend(ABC):
    """One way to run what an archive describes. It holds no values, and it pickles.

    Attributes:
        archive: The variables, and all that is needed to run them, as data.
        kind: "cs" or "me" for an FMU's binary, whose solver is then checked; else another word.
        is_immediate: Whether an input's direct effect shows in its own sample.
    """

    kind: str
    is_immediate = True

    def __init__(self, archive: Archive) -> None:
        self.archive = archive

    @abstractmethod
    def open(self, setup: Setup, timeout: float | None) -> Instance:
        """A fresh instance."""

    def check(self, name: str, values: dict[str, float | str]) -> None:  # noqa: B027
        """Raise InputError if it cannot run with these values. This runs no native code."""

    def notes(
        self, name: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
    ) -> list[Finding]:
        """What to know about a run between these ports."""
        return []

    def by(self, interface: str | None) -> "Backend":
        """The backend that runs the same archive by this interface, or by the best one."""
        return backend_for(self.archive, interface)


class Binary(Backend):
    """An FMU's native code, in a worker process."""

    def __init__(self, archive: Archive, kind: str) -> None:
        super().__init__(archive)
        self.kind = kind
        # In co-simulation, only our own exports may be read after their inputs are set.
        self.is_immediate = kind != "cs" or archive.description.tool.startswith("pyident ")

    def open(self, setup: Setup, timeout: float | None) -> Instance:
        return open_binary(setup, timeout)

    def notes(
        self, name: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
    ) -> list[Finding]:
        description, notes = self.archive.description, [validation_note(self.archive)]
        if not self.is_immediate:
            notes.append(feedthrough_note(description, inputs, outputs, name))
        if self.kind == "cs":
            notes.append(events_note(self.archive, name))
            notes.append(stepping.misfit_note(description, dt, name) if dt else None)
        return [note for note in notes if note]


class Symbolic(Backend):
    """The equations in the archive. `stands_in` tells that they only replace a missing binary."""

    kind = "twin"

    def __init__(self, archive: Archive, stands_in: bool) -> None:
        super().__init__(archive)
        self.stands_in = stands_in

    def open(self, setup: Setup, timeout: float | None) -> Instance:
        from pyident.plants.twin.instance import TwinInstance  # CasADi is slow to import

        return TwinInstance(setup)

    def check(self, name: str, values: dict[str, float | str]) -> None:
        from pyident.plants.twin.twin import Twin

        try:
            Twin.of(self.archive, values, name)
        except InputError as error:
            if not self.stands_in:
                raise
            raise InputError(f"{no_binary(self.archive)} {error}") from None

    def notes(
        self, name: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
    ) -> list[Finding]:
        text = f"{name} has no binary for {this_platform()}, so its symbolic twin runs it."
        return [Finding("twin-stands-in", text, name)] if self.stands_in else []


def backend_for(archive: Archive, interface: str | None) -> Backend:
    """By the interface that is asked for, or else by the best that can run here."""
    if interface not in (None, *INTERFACES):
        raise unknown("interface", interface, INTERFACES)
    if archive.description.tool == EQUATIONS_TOOL:
        if interface not in (None, "twin"):
            raise InputError(
                f"{archive.label} is equations alone, with no interface {interface!r}."
            )
        return Symbolic(archive, False)
    kind = way_to_run(archive, interface)
    return Symbolic(archive, interface is None) if kind == "twin" else Binary(archive, kind)

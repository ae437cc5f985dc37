"""A system of FMUs, from an SSP, that stands as one plant."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pyident._support.errors import InputError
from pyident._support.findings import Finding, warn
from pyident._support.names import unknown
from pyident.coupling.links import Link, Signal
from pyident.coupling.members import Action, Member, PlantMember, PortBinding, Running, from_outputs
from pyident.coupling.network import CoupledSystem, Session
from pyident.coupling.rings import ordered
from pyident.coupling.substeps import Refinement
from pyident.coupling.timing import Clock, common_tick
from pyident.fmi import stepping
from pyident.fmi.archive import Archive
from pyident.fmi.instance import Instance, Setup
from pyident.plants.backends import INTERFACES, Backend
from pyident.plants.simulator import Simulator
from pyident.ssp.assembly import Assembly, Value
from pyident.ssp.document import number
from pyident.ssp.facade import signals
from pyident.ssp.structure import Part, Structure

# In each communication step. Their number is fixed, so that a run is smooth in its parameters.
_EXCHANGES = 8
_OUTSIDE = "(outside)"


class SystemBackend(Backend):
    """`interface` is that of each FMU for which the system names none."""

    kind = "cs"

    def __init__(
        self, archive: Archive, structure: Structure, interface: str | None = None
    ) -> None:
        super().__init__(archive)
        self.structure, self.interface = structure, interface
        self.signals = signals(structure)

    def by(self, interface: str | None) -> "SystemBackend":
        if interface not in (None, *INTERFACES):
            raise unknown("interface", interface, INTERFACES)
        return SystemBackend(self.archive, self.structure, interface)

    def compiled(self) -> "SystemBackend":
        """With a binary from its own sources for each FMU that has none for this platform."""
        from pyident.fmi.sources import with_compiled_binary  # CasADi is slow to import

        parts, built = dict(self.structure.parts), dict[str, Archive]()
        for path, part in parts.items():
            archive = part.archive
            if not any(map(archive.library, INTERFACES)):
                built[archive.sha256] = built.get(archive.sha256) or with_compiled_binary(archive)
                parts[path] = replace(part, archive=built[archive.sha256])
        return SystemBackend(self.archive, replace(self.structure, parts=parts), self.interface)

    def assembly(
        self,
        values: Mapping[str, Value],
        driven: Collection[str],
        runs: bool = True,
        **settings: Any,
    ) -> Assembly:
        """`settings` are a plant's, and win over those that pyident stored in the system."""

        def make(part: Part, parameters: dict[str, Value]) -> Simulator:
            own: dict[str, float] = {
                key: number(part.settings, key)
                for key in ("step", "tolerance", "timeout")
                if key in part.settings.attrib
            }
            own |= {key: value for key, value in settings.items() if value}
            plant = Simulator(
                part.archive, interface=part.interface or self.interface, parameters=parameters
            )
            description = part.archive.description
            if (
                plant.runs_by == "cs"
                and "step" in own
                and not stepping.takes_step(description, own["step"])
            ):
                del own["step"]
            return plant.with_settings(**own)

        changed = {self.signals[name]: value for name, value in values.items()}
        return Assembly(
            self.structure, changed, {self.signals[name] for name in driven}, make, runs
        )

    def check(self, name: str, values: dict[str, Value]) -> None:
        self.assembly(
            values, self.archive.description.named("input"), runs=False
        ).members_and_links()

    def notes(
        self, name: str, inputs: Sequence[str], outputs: Sequence[str], dt: float | None
    ) -> list[Finding]:
        members, links = self.assembly({}, inputs, runs=False).members_and_links()
        notes = [note for note in self.structure.notes if note.severity != "note"]
        for path, member in members.items():
            if isinstance(member, PlantMember):
                # What passes between two FMUs is late by only an exchange, which the step covers.
                held = [p for p in member.inputs if self._reaches((path, p), links, inputs)]
                notes += member.plant.notes_on(held, member.outputs)
        return list(dict.fromkeys(notes))

    def open(self, setup: Setup, timeout: float | None) -> Instance:
        if setup.states is not None:
            raise InputError(f"{setup.name} is a system, whose states take only start values.")
        step = setup.dt / setup.substeps if setup.substeps > 1 else None
        driven = [variable.name for variable in setup.inputs]
        assembly = self.assembly(
            setup.values, driven, step=step, tolerance=setup.tolerance, timeout=timeout
        )
        return SystemInstance(setup, *assembly.members_and_links(setup.start_time), self.signals)

    def _reaches(self, target: Signal, links: Mapping[Signal, Link], inputs: Sequence[str]) -> bool:
        if target not in links:
            return any(self.signals[name] == target for name in inputs)
        return any(self._reaches(source, links, inputs) for source in links[target].signals)


@dataclass(kw_only=True)
class _Outside(Member):
    """Its outputs are the system's inputs."""

    is_source = True

    def open(self, binding: PortBinding) -> Running:
        return Running()


class SystemInstance(Instance):
    """A sample is one tick, or several where a controller inside has a shorter sample time."""

    def __init__(
        self,
        setup: Setup,
        members: dict[str, Member],
        links: dict[Signal, Link],
        named: Mapping[str, Signal],
    ) -> None:
        first = setup.first or [
            float(setup.values.get(v.name, v.start or 0.0)) for v in setup.inputs
        ]
        super().__init__(setup.name, setup.outputs, first)
        driven = tuple(variable.name for variable in setup.inputs)
        members[_OUTSIDE] = _Outside(name=_OUTSIDE, outputs=driven, dt=None)
        links |= {named[name]: Link.to((_OUTSIDE, name)) for name in driven}
        links = {key: from_outputs(link, members, links) for key, link in links.items()}
        read = [from_outputs(Link.to(named[v.name]), members, links) for v in setup.outputs]
        rates = {name: member.dt for name, member in members.items()}
        tick = common_tick({"the samples": setup.dt, **{n: dt for n, dt in rates.items() if dt}})
        clock = Clock.of(rates, setup.dt, tick)
        order = ordered(members, links, tick)
        network = CoupledSystem(members, links, order.turns, clock)
        count, wanted = 1, math.ceil(_EXCHANGES * setup.substeps / clock.count)
        for count in network.step_counts():
            if count >= wanted:
                break
        self._cleanup, self._clock, self._tick = ExitStack(), clock, 0
        self._session = Session(replace(network, refinement=Refinement(count, True)), self._cleanup)
        self._readers = [link.reader(self._session.bus.data, network.slots) for link in read]
        self._write(first)
        with self._cleanup:
            self._act(self._session.first)
            self._cleanup = self._cleanup.pop_all()
        self._is_current = True
        warn(*order.notes, *self._session.notes)

    def close(self) -> None:
        self._cleanup.close()

    def _write(self, values: list[float]) -> None:
        self._session.bus[: len(values)] = values
        self._is_current = False

    def _read(self) -> list[float]:
        self._update()
        return [read() for read in self._readers]

    def _advance(self) -> None:
        for _ in range(self._clock.count):
            self._update()
            self._act(self._session.advances)
            self._tick, self._is_current = self._tick + 1, False

    def _update(self) -> None:
        if not self._is_current:
            self._act(self._session.later)
            self._is_current = True

    def _act(self, actions: Sequence[tuple[int, Action]]) -> None:
        for period, act in actions:
            if not self._tick % period:
                act(self._tick * self._clock.dt)

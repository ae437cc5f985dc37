"""From the user's components and connections to checked members and links."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import PurePath
from typing import Any

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident.cosim.components.online import ModelBased
from pyident.cosim.components.sources import Playback, Source
from pyident.cosim.members import ModelBasedMember, SourceMember, SystemMember
from pyident.cosim.python_member import PythonMember, packed, port_names
from pyident.coupling.links import Link, Signal, full_name, parse_link
from pyident.coupling.members import Junction, Member, PlantMember, from_outputs, signal_names
from pyident.data.dataset import Dataset
from pyident.data.units import Conversion, UnitMismatch, conversion
from pyident.engine.component import StepComponent
from pyident.plants.plant import Plant
from pyident.plants.system import SystemBackend
from pyident.ssp.files import is_system
from pyident.ssp.structure import Structure

_PROTOCOL = ("inputs", "outputs", "dt", "step")


@dataclass
class Connections:
    """A system's FMUs are members in their own right, under their paths.

    Attributes:
        shown: The members that are recorded. The others are helpers that the connections call for.
        systems: By the name of each one's root, which is "" for a system that has no name.
    """

    members: dict[str, Member] = field(default_factory=dict)
    links: dict[Signal, Link] = field(default_factory=dict)
    shown: list[str] = field(default_factory=list)
    systems: dict[str, Structure] = field(default_factory=dict)
    notes: list[Finding] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        components: Mapping[str, Any],
        connect: Mapping[str, Any],
        *,
        periods: Mapping[str, float],
        outputs: Iterable[str],
        delayed: Iterable[str],
        isolate: bool,
    ) -> "Connections":
        if not isinstance(components, Mapping) or not components:
            raise InputError('Give the components as a dict by name, such as {"plant": plant}.')
        if not isinstance(connect, Mapping):
            raise InputError('Give the connections as a dict, such as {"plant.u": "pid.u"}.')
        components = {n: Plant(each) if is_system(each) else each for n, each in components.items()}
        binaries = {name: each for name, each in components.items() if _has_only_a_binary(each)}
        components |= {name: each.plant for name, each in binaries.items()}
        periods = {name: each.dt for name, each in binaries.items()} | dict(periods)
        travels = any(isinstance(each, Plant) for each in components.values())
        wiring = cls()
        for name, component in components.items():
            backend = component.backend if isinstance(component, Plant) else None
            if not (isinstance(backend, SystemBackend) and name == ""):
                _check_name(name)
            # A system with a step of its own keeps its inner exchange to itself.
            if isinstance(backend, SystemBackend) and not (name in periods or component.step):
                wiring._add_system(name, component, backend, connect)
            else:
                wiring._add(_member(name, component, isolate, travels))
        wiring.shown = list(wiring.members)
        wiring._set_periods(periods)
        known = signal_names(wiring.members)
        for target, driver in connect.items():
            signal = wiring._target(target)
            wiring.links[signal] = wiring._link(signal, driver, known)
        wiring._refuse_dangling()
        members, links = wiring.members, wiring.links
        wiring.links = {key: from_outputs(link, members, links) for key, link in links.items()}
        for name in outputs:
            if name not in known:
                raise unknown("variable", name, known, "the loop, but `outputs` names it")
            from_outputs(Link.to(known[name]), members, links)
        own = [f"{n}.{p}" for n, each in components.items() for p in port_names(n, each, "delayed")]
        for name in dict.fromkeys([*own, *delayed]):
            wiring._delay(name)
        return wiring

    def recorded_ports(self) -> tuple[list[str], list[str]]:
        """The record's u and y. A system's own connectors stand for those of its FMUs."""
        ports: dict[str, list[Signal]] = {"input": [], "output": []}
        for kind, found in ports.items():
            covered = set[str]()
            for root, structure in self.systems.items():
                own = [n for n, each in structure.connectors[""].items() if each.causality == kind]
                found += [(root, name) for name in own if (root, name) in self.links]
                covered |= {full_name((root, path)) for path in structure.parts if own}
            for name in self.shown:
                member = self.members[name]
                if member.is_plant and name not in covered:
                    shown = (
                        member.plant.outputs if isinstance(member, PlantMember) else member.outputs
                    )
                    found += [
                        (name, port) for port in (member.inputs if kind == "input" else shown)
                    ]
        inner = {
            (full_name((root, path)), port)
            for root, structure in self.systems.items()
            for path, port in structure.links
            if path and structure.connectors[""]
        }
        inputs = [full_name(s) for s in ports["input"] if self.links[s].signals and s not in inner]
        return inputs, list(map(full_name, ports["output"]))

    def _add(self, member: Member) -> None:
        if self.members.setdefault(member.name, member) is not member:
            raise InputError(f"Two components are called {member.name}.")

    def _add_system(
        self, root: str, plant: Plant, backend: SystemBackend, targets: Iterable[Any]
    ) -> None:
        def moved(signal: Signal) -> Signal:
            return full_name((root, signal[0])), signal[1]

        prefix = f"{root}." if root else ""
        named = (str(each).removeprefix(prefix) for each in targets if str(each).startswith(prefix))
        driven = [name for name in named if name in backend.signals]
        for name in driven:
            if backend.signals[name] in backend.structure.links:
                raise InputError(f"{prefix}{name} is already driven inside {plant.archive.label}.")
            plant.writable(name)
        assembly = backend.assembly(
            plant.changed, driven, tolerance=plant.tolerance, timeout=plant.timeout
        )
        members, links = assembly.members_and_links()
        for path, member in members.items():
            self._add(replace(member, name=full_name((root, path))))
        self.links |= {
            moved(key): link.substituted(lambda each: Link.to(moved(each)))
            for key, link in links.items()
        }
        self.systems[root] = backend.structure
        self.notes += backend.structure.notes

    def _set_periods(self, periods: Mapping[str, float]) -> None:
        plants = [name for name, each in self.members.items() if isinstance(each, PlantMember)]
        for name, period in periods.items():
            if name not in plants:
                raise unknown("plant", name, plants, "the loop, but `periods` names it")
            self.members[name].dt = require.positive(f"The period of {name}", period)

    def _split(self, name: Any) -> Signal | None:
        """At the end of the longest name of a member that it begins with."""
        owners = [each for each in self.shown if not each or str(name).startswith(f"{each}.")]
        if not owners:
            return None
        owner = max(owners, key=len)
        return owner, str(name)[len(owner) + bool(owner) :]

    def _target(self, target: Any) -> Signal:
        name, port = self._split(target) or ("", "")
        if not port or (
            isinstance(self.members[name], Junction) and port not in self.members[name].inputs
        ):
            every = [(each.name, p) for each in self.members.values() for p in _offered(each)]
            raise unknown("input", target, map(full_name, every), "the loop")
        member = self.members[name]
        if port in member.outputs and port not in member.inputs:
            raise InputError(
                f"{target} is an output, and cannot be driven. A connection is written "
                '"component.input": "component.output".'
            )
        if isinstance(member, PlantMember):
            member.plant.writable(port)
            member.inputs += (port,) * (port not in member.inputs)
        elif port not in member.inputs:
            raise unknown("input", port, member.inputs, name)
        return name, port

    def _link(self, signal: Signal, driver: Any, known: Mapping[str, Signal]) -> Link:
        target = full_name(signal)
        if isinstance(driver, str):
            link = parse_link(driver, known, "signal", f"the loop to drive {target}")
            link = link.substituted(lambda each: Link.to(known[full_name(each)]))
            # A factor is the user's own conversion, or a gain from one quantity to another.
            return link if "*" in driver else self._in_unit(link, signal)
        if isinstance(driver, Real):
            return Link(constant=require.finite(target, driver + 0))
        if isinstance(driver, Source) and len(driver.outputs) == 1:
            name = target if target not in self.members else f"{target} (source)"
            self._add(SourceMember.of(name, driver))
            return self._in_unit(Link.to((name, driver.outputs[0])), signal)
        raise InputError(
            f"{target} cannot be driven by this {type(driver).__name__}. Give a signal's name, a "
            "number, or a source with one output, such as Schedule or Playback(samples, dt)."
        )

    def _in_unit(self, link: Link, target: Signal) -> Link:
        """Each signal in the target's unit. In a sum of temperatures, only one is a level."""
        changes = [self._conversion(signal, target) for _, signal in link.terms]
        if all(change.is_identity for change in changes):
            return link
        pairs = list(zip(link.terms, changes, strict=True))
        largest = max(abs(change.offset) for change in changes)
        offset = min(max(sum(w * change.offset for (w, _), change in pairs), -largest), largest)
        label, unit = full_name(target), self.members[target[0]].units[target[1]]
        sources = listed(
            f"{full_name(s)} in {self.members[s[0]].units[s[1]]}"
            for (_, s), c in pairs
            if not c.is_identity
        )
        if not link.constant:
            text = f"{label} is in {unit}, so {sources} is converted."
            self.notes.append(Finding("connection-converted", text, label, "note"))
            return Link(tuple((w * change.factor, s) for (w, s), change in pairs), offset)
        is_by_hand = all(c.factor == 1 for c in changes) and math.isclose(
            link.constant, offset, rel_tol=1e-3
        )
        if not is_by_hand:
            text = (
                f"{label} is in {unit}, and gets {sources} unconverted, since the sum holds a "
                "number. Write the conversion out, with a factor."
            )
            self.notes.append(Finding("connection-units", text, label))
        return link

    def _conversion(self, source: Signal, target: Signal) -> Conversion:
        ends = [(self.members[name], port) for name, port in (source, target)]
        old, new = (member.units.get(port, "") for member, port in ends)
        definitions = {**ends[1][0].unit_definitions, **ends[0][0].unit_definitions}
        relative = any(
            m.variables[p].relative for m, p in ends if isinstance(m, PlantMember | Junction)
        )
        try:
            return conversion(old, new, definitions, relative) or Conversion()
        except UnitMismatch:
            text = (
                f"{full_name(source)} is in {old}, but drives {full_name(target)}, which is in "
                f'{new}. If that is meant, write "1 * {full_name(source)}".'
            )
            self.notes.append(Finding("connection-units", text, full_name(target)))
            return Conversion()

    def _refuse_dangling(self) -> None:
        dangling = [
            full_name((name, port))
            for name, member in self.members.items()
            for port in member.inputs
            if (name, port) not in self.links
        ]
        if dangling:
            raise InputError(
                f"Nothing is connected to {listed(dangling)}. Connect each input to an output, "
                "or to a number."
            )

    def _delay(self, target: str) -> None:
        signal = self._split(target)
        if (
            signal is None
            or signal not in self.links
            or isinstance(self.members[signal[0]], Junction)
        ):
            driven = (
                full_name(each)
                for each in self.links
                if not isinstance(self.members[each[0]], Junction)
            )
            raise unknown("connected input", target, driven, "the loop, but `delayed` names it")
        delay = SystemMember.delay(f"{target} (delayed)")
        self.members[delay.name] = delay
        self.links[delay.name, "u"] = self.links[signal]
        self.links[signal] = Link.to((delay.name, "y"))


def _has_only_a_binary(component: Any) -> bool:
    """Whether it is a plant calibrated without a twin, whose FMU can stand in for it."""
    if str(getattr(component, "kind", "")) != "calibrated-plant":
        return False
    return component.scheme is None and not component.settle


def _offered(member: Member) -> tuple[str, ...]:
    return tuple(member.plant.inputs) if isinstance(member, PlantMember) else member.inputs


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name or "." in name or name != name.strip():
        raise InputError(f"{name!r} cannot name a component; use a word with no dot in it.")


def _member(name: str, component: Any, isolate: bool, travels: bool) -> Member:
    if isinstance(component, type):
        raise InputError(f"{name} is a class; give an object, as in {component.__name__}().")
    if isinstance(component, Plant):
        return PlantMember.of(name, component, None)
    if isinstance(component, Source | Dataset):
        source = Playback(component) if isinstance(component, Dataset) else component
        return SourceMember.of(name, source)
    if isinstance(component, ModelBased):
        return ModelBasedMember.of(name, component)
    if isinstance(component, StepComponent) and type(component).step is StepComponent.step:
        return SystemMember.of(name, component.system())
    if hasattr(component, "system") and not hasattr(component, "step"):
        return SystemMember.of(name, component.system(), is_plant=True)
    if lacking := [each for each in _PROTOCOL if not hasattr(component, each)]:
        hint = ""
        if isinstance(component, str | PurePath):
            hint = f" For an FMU, give Plant({str(component)!r})."
        raise InputError(
            f"{name} is a {type(component).__name__} without {listed(lacking)}. A component is "
            "a Plant, a model, a source, or an object with inputs, outputs, dt and "
            f"step(t, inputs).{hint}"
        )
    fetch = packed(name, component, travels=travels) if isolate else lambda: component
    return PythonMember.of(name, component, fetch)

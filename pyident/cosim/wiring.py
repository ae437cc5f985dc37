"""From the user's components and connections to checked members and links."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import PurePath
from typing import Any

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.cosim.components import settings
from pyident.cosim.components.online import ModelBased
from pyident.cosim.components.sources import Playback, Source
from pyident.cosim.members import Member, ModelBasedMember, PlantMember, SourceMember, SystemMember
from pyident.cosim.python_member import PythonMember, packed, port_names
from pyident.cosim.signals import Link, Signal, full_name, parse_link, split_name
from pyident.data.dataset import Dataset
from pyident.engine.component import StepComponent
from pyident.plants.plant import Plant

_PROTOCOL = ("inputs", "outputs", "dt", "step")


@dataclass
class Wiring:
    """`members` ends with the helpers that the connections call for, which the user never sees."""

    members: dict[str, Member]
    links: dict[Signal, Link] = field(default_factory=dict)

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
    ) -> "Wiring":
        if not isinstance(components, Mapping) or not components:
            raise InputError('Give the components as a dict by name, such as {"plant": plant}.')
        if not isinstance(connect, Mapping):
            raise InputError('Give the connections as a dict, such as {"plant.u": "pid.u"}.')
        binaries = {name: each for name, each in components.items() if _has_only_a_binary(each)}
        components = {**components, **{name: each.plant for name, each in binaries.items()}}
        periods = {name: each.dt for name, each in binaries.items()} | dict(periods)
        plants = [name for name, each in components.items() if isinstance(each, Plant)]
        for name in periods.keys() - plants:
            raise unknown("plant", name, plants, "the loop, but `periods` names it")
        wiring = cls({})
        for name, component in components.items():
            period = periods.get(name)
            wiring.members[name] = _member(name, component, period, isolate, travels=bool(plants))
        known = wiring._readable()
        for target, driver in connect.items():
            signal = wiring._target(target)
            wiring.links[signal] = wiring._link(target, driver, known)
        wiring._refuse_dangling()
        wiring.links = {key: wiring._from_outputs(link) for key, link in wiring.links.items()}
        for name in outputs:
            if name not in known:
                raise unknown("variable", name, known, "the loop, but `outputs` names it")
            wiring._from_outputs(Link.to(split_name(name)))
        own = [f"{n}.{p}" for n, each in components.items() for p in port_names(n, each, "delayed")]
        for name in dict.fromkeys([*own, *delayed]):
            wiring._delay(name)
        return wiring

    def _readable(self) -> dict[str, None]:
        """Every name that can drive an input, the outputs first."""
        members = self.members.values()
        names = [(member.name, port) for member in members for port in member.outputs]
        for member in members:
            others = member.plant.variables if isinstance(member, PlantMember) else member.inputs
            names += [(member.name, port) for port in others]
        return dict.fromkeys(map(full_name, names))

    def _target(self, target: Any) -> Signal:
        name, port = split_name(str(target))
        if name not in self.members or not port:
            every = [f"{m.name}.{each}" for m in self.members.values() for each in _offered(m)]
            raise unknown("input", target, every, "the loop")
        member = self.members[name]
        if port in member.outputs and port not in member.inputs:
            raise InputError(
                f"{target} is an output, and cannot be driven. A connection is written "
                '"component.input": "component.output".'
            )
        if isinstance(member, PlantMember):
            member.plant.writable(port)
            member.inputs += (port,)
        elif port not in member.inputs:
            raise unknown("input", port, member.inputs, name)
        return name, port

    def _link(self, target: str, driver: Any, known: Mapping[str, None]) -> Link:
        if isinstance(driver, str):
            return parse_link(driver, known, "signal", f"the loop to drive {target}")
        if isinstance(driver, Real):
            return Link(constant=settings.number(target, driver + 0))
        if isinstance(driver, Source) and len(driver.outputs) == 1:
            self.members[target] = SourceMember.of(target, driver)
            return Link.to((target, driver.outputs[0]))
        raise InputError(
            f"{target} cannot be driven by this {type(driver).__name__}. Give a signal's name, a "
            "number, or a source with one output, such as Schedule or Playback(samples, dt)."
        )

    def _refuse_dangling(self) -> None:
        dangling = [
            f"{name}.{port}"
            for name, member in self.members.items()
            for port in member.inputs
            if (name, port) not in self.links
        ]
        if dangling:
            raise InputError(
                f"Nothing is connected to {listed(dangling)}. Connect each input to an output, "
                "or to a number."
            )

    def _from_outputs(self, link: Link, through: tuple[Signal, ...] = ()) -> Link:
        """The same link, with each input that it names replaced by whatever drives that input."""
        terms, constant = [], link.constant
        for weight, signal in link.terms:
            member, port = self.members[signal[0]], signal[1]
            if port in member.outputs:
                inner = Link.to(signal)
            elif signal in through:
                names = listed(map(full_name, through))
                raise InputError(f"No output drives {names}: these inputs only name each other.")
            elif signal in self.links:
                inner = self._from_outputs(self.links[signal], (*through, signal))
            else:
                assert isinstance(member, PlantMember)
                inner = _plant_variable(member, port)
            terms += [(weight * factor, each) for factor, each in inner.terms]
            constant += weight * inner.constant
        return Link(tuple(terms), constant)

    def _delay(self, target: str) -> None:
        name, port = split_name(str(target))
        if (name, port) not in self.links:
            driven = map(full_name, self.links)
            raise unknown("connected input", target, driven, "the loop, but `delayed` names it")
        delay = SystemMember.delay(f"{name}.{port} (delayed)")
        self.members[delay.name] = delay
        self.links[delay.name, "u"] = self.links[name, port]
        self.links[name, port] = Link.to((delay.name, "y"))


def _has_only_a_binary(component: Any) -> bool:
    """Whether it is a plant calibrated without a twin, whose FMU can stand in for it."""
    if str(getattr(component, "kind", "")) != "calibrated-plant":
        return False
    return component.scheme is None and not component.settle


def _offered(member: Member) -> tuple[str, ...]:
    return tuple(member.plant.inputs) if isinstance(member, PlantMember) else member.inputs


def _plant_variable(member: PlantMember, port: str) -> Link:
    if port in member.plant.inputs:
        return Link(constant=member.start_value(port))
    member.plant.readable([port])
    member.outputs += (port,)
    return Link.to((member.name, port))


def _member(
    name: str, component: Any, period: float | None, isolate: bool, travels: bool
) -> Member:
    if not isinstance(name, str) or not name or "." in name or name != name.strip():
        raise InputError(f"{name!r} cannot name a component; use a word with no dot in it.")
    if isinstance(component, type):
        raise InputError(f"{name} is a class; give an object, as in {component.__name__}().")
    if isinstance(component, Plant):
        dt = None if period is None else settings.positive(f"The period of {name}", period)
        return PlantMember.of(name, component, dt)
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
        hint = " For a fit's result, give its .model." if hasattr(component, "model") else ""
        if isinstance(component, str | PurePath):
            hint = f" For an FMU, give Plant({str(component)!r})."
        raise InputError(
            f"{name} is a {type(component).__name__} without {listed(lacking)}. A component is "
            "a Plant, a model, a source, or an object with inputs, outputs, dt and "
            f"step(t, inputs).{hint}"
        )
    fetch = packed(name, component, travels=travels) if isolate else lambda: component
    return PythonMember.of(name, component, fetch)

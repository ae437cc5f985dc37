"""From a system's structure and values to members and links that can run."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyident._support.errors import InputError, located
from pyident.coupling.links import Link, Signal, full_name
from pyident.coupling.members import Junction, Member, PlantMember, Simulated
from pyident.ssp.document import number, text
from pyident.ssp.structure import Part, Structure

Value = float | str


@dataclass
class Assembly:
    """A connection either carries a signal, or passes on a value that is known before the run.

    Attributes:
        changed: Values in place of the system's own.
        driven: The inputs that get a signal from outside.
        make: Gives a part as a plant with the given values.
        runs: Whether an FMU may be started, to learn a parameter that it calculates.
    """

    structure: Structure
    changed: Mapping[Signal, Value]
    driven: Collection[Signal]
    make: Callable[[Part, dict[str, Value]], Simulated]
    runs: bool = True
    _plants: dict[str, Simulated | None] = field(default_factory=dict)

    def members_and_links(
        self, start: float | None = None
    ) -> tuple[dict[str, Member], dict[Signal, Link]]:
        """The links of the `driven` inputs are left to the caller."""
        structure, links = self.structure, dict[Signal, Link]()
        members: dict[str, Member] = {}
        for path in (*structure.connectors, *structure.parts):
            variables = structure.variables(path)
            own = {
                name: link
                for name, each in variables.items()
                if each.numeric and (link := self._link((path, name)))
            }
            links |= {(path, name): link for name, link in own.items()}
            inputs = tuple(n for n in variables if n in own or (path, n) in self.driven)
            if path in structure.parts:
                members[path] = self._member(
                    path, inputs, structure.start if start is None else start
                )
            else:
                units = {name: each.unit for name, each in variables.items()}
                members[path] = Junction(
                    name=path,
                    inputs=inputs,
                    variables=variables,
                    units=units,
                    unit_definitions=structure.units,
                )
        return members, links

    def _member(self, path: str, inputs: tuple[str, ...], start: float) -> PlantMember:
        part, plant = self.structure.parts[path], self._plant(path)
        description, settings = part.archive.description, part.settings
        own_step = description.step if description.is_export else None
        for name in inputs:
            with located(f"{path}.{name} is driven by a signal"):
                plant.writable(name)
        moving = [
            name
            for name in inputs
            if (path, name) in self.driven or self._is_signal((path, name), False)
        ]
        plant = plant.on_time(moving, plant.outputs)
        member = PlantMember.of(
            path,
            plant,
            number(settings, "period", own_step or 0.0) or None,
            inputs=inputs,
            start_time=start,
            is_plant=not number(settings, "controller", 0.0),
            initial={
                text(each, "name"): number(each, "value") for each in settings.iterfind("Initial")
            },
        )
        member.units = {**member.units, **{name: each.unit for name, each in part.declared.items()}}
        member.unit_definitions = {**self.structure.units, **member.unit_definitions}
        member.outputs += tuple(
            n for n, each in part.declared.items() if each.causality == "local" and each.numeric
        )
        return member

    def _link(self, target: Signal) -> Link | None:
        structure, (path, name) = self.structure, target
        variable = structure.variables(path)[name]
        if target in self.driven or not (
            path in structure.connectors
            or variable.causality == "input"
            or target in structure.links
        ):
            return None
        if self._is_signal(target, variable.causality == "parameter"):
            return structure.links[target]
        if path in structure.parts and variable.causality != "input":
            return None
        value = self._value(target)
        if value is None and path in structure.connectors:
            value = structure.shown_value(target)
        return None if value is None else Link(constant=float(value))

    def _is_signal(self, target: Signal, is_parameter: bool) -> bool:
        """To a parameter, what an FMU calculates once is a value."""
        link = self.structure.links.get(target)
        for source in link.signals if link else ():
            path, name = source
            if source in self.driven:
                return True
            if path in self.structure.parts:
                variability = self.structure.variables(path)[name].variability
                if not (is_parameter and variability in ("fixed", "constant")):
                    return True
            elif self._is_signal(source, is_parameter):
                return True
        return False

    def _value(self, target: Signal) -> Value | None:
        """What reaches it by a connection, or else what is bound to it."""
        link = self.structure.links.get(target)
        if link:
            values = {source: self._given(source) for source in link.signals}
            if None not in values.values():
                return values[link.only] if link.only else link.value(values.get)
        return self.changed.get(target, self.structure.values.get(target))

    def _given(self, source: Signal) -> Value | None:
        path, name = source
        if path in self.structure.connectors:
            return self._value(source)
        variable = self.structure.variables(path)[name]
        if variable.variability == "constant" and variable.start is not None:
            return variable.start
        if not variable.numeric:
            raise InputError(f"{full_name(source)} is of type {variable.type}, which is no signal.")
        plant = self._plant(path)
        if not self.runs:
            return None
        with plant.open(plant.archive.description.step or 1.0, (), [name]) as instance:
            return instance.get()[0]

    def _plant(self, path: str) -> Simulated:
        if path not in self._plants:
            self._plants[path], values = None, dict[str, Any]()
            for name, variable in self.structure.variables(path).items():
                target = path, name
                if variable.causality == "input" and variable.numeric:
                    continue
                is_signal = variable.numeric and self._is_signal(target, True)
                if not is_signal and (value := self._value(target)) is not None:
                    values[name] = value
            with located(path):
                self._plants[path] = self.make(self.structure.parts[path], values)
        plant = self._plants[path]
        if plant is None:
            raise InputError(f"The parameters of {path} depend on a value that it calculates.")
        return plant

"""A system made flat: its FMUs and connectors by path, what drives each, and their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from pyident._support.findings import Finding
from pyident.coupling.links import Link, Signal
from pyident.fmi.archive import Archive
from pyident.fmi.description import UnitDefinition, Variable
from pyident.fmi.stepping import fixed_step
from pyident.ssp.document import number

_FEWEST_SAMPLES, _SAMPLES, _MOST_SAMPLES = 10, 500, 10_000


@dataclass
class Part:
    """An FMU. `declared` are its connectors, and `settings` is pyident's own annotation."""

    archive: Archive
    interface: str | None
    settings: Element
    declared: dict[str, Variable] = field(default_factory=dict)


@dataclass
class Structure:
    """The root system's path is "". Each link leads one connection upstream."""

    name: str = ""
    description: str = ""
    parts: dict[str, Part] = field(default_factory=dict)
    connectors: dict[str, dict[str, Variable]] = field(default_factory=dict)
    links: dict[Signal, Link] = field(default_factory=dict)
    values: dict[Signal, float | str] = field(default_factory=dict)
    units: dict[str, UnitDefinition] = field(default_factory=dict)
    start: float = 0.0
    stop: float | None = None
    settings: Element = field(default_factory=lambda: Element("Settings"))
    notes: list[Finding] = field(default_factory=list)

    def variables(self, owner: str) -> Mapping[str, Variable]:
        part = self.parts.get(owner)
        return part.archive.description.variables if part else self.connectors[owner]

    def shown_value(self, connector: Signal) -> float | str | None:
        """A system connector's own value, or else the one that gives an FMU its start value."""
        if connector in self.values:
            return self.values[connector]
        for target, link in self.links.items():
            if link.signals != {connector} or link.lookups:
                continue
            start = self.values.get(target, self.variables(target[0])[target[1]].start)
            start = start if target[0] in self.parts else self.shown_value(target)
            if start is not None and link.terms[0][0]:
                return start if link.only else (float(start) - link.constant) / link.terms[0][0]
        return None

    def step(self, duration: float) -> float:
        """SSP states no step. This one suits pyident's own note of it, or else the FMUs'."""
        descriptions = [part.archive.description for part in self.parts.values()]
        fixed = [
            step for each in descriptions if "cs" in each.interfaces and (step := fixed_step(each))
        ]
        preferred = min(
            (each.step for each in descriptions if each.step), default=duration / _SAMPLES
        )
        own = (
            min(fixed)
            if fixed
            else min(max(preferred, duration / _MOST_SAMPLES), duration / _FEWEST_SAMPLES)
        )
        return number(self.settings, "dt", own)

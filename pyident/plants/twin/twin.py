"""A plant's equations with its present values."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca

from pyident.fmi.archive import Archive
from pyident.modelica.dae import Dae
from pyident.modelica.equations import Equations
from pyident.modelica.refusal import NoTwin
from pyident.modelica.syntax import parse
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.verdict import stored_verdict


class Twin:
    """Read from Base Modelica `text`. `values` replace parameters' and inputs' own values.

    `origin` is the model's time at the start of a run.
    """

    def __init__(
        self, text: str, values: Mapping[str, Any] | None = None, origin: float = 0.0
    ) -> None:
        self.text, self.values, self.origin = text, dict(values or {}), origin
        plain = _dae(text, (), origin).equations
        real = {*plain.parameters, *plain.inputs}
        others = {name: value for name, value in self.values.items() if name not in real}
        for name in others:
            declaration = plain.declared.get(name)
            if not declaration or declaration.type == "Real" or "final" in declaration.prefixes:
                raise NoTwin(f"`{name}` was given a value, but is no parameter of the equations")
        self.dae = _dae(text, tuple(sorted(others.items())), origin)
        equations = self.dae.equations
        self.inputs = tuple(equations.inputs)
        self.parameters = tuple(equations.parameters)
        self.numbers = {**equations.defaults, **self.values}
        for name in self.inputs:
            self.numbers.setdefault(name, self.attribute(name, "start") or 0.0)

    @classmethod
    def of(cls, archive: Archive, values: Mapping[str, Any], name: str) -> "Twin":
        """The archive's checked equations. NoTwin says why the plant `name` has none."""
        verdict = stored_verdict(archive)
        try:
            if not verdict.trusted:
                raise NoTwin(verdict.reason)
            return cls(archive.flat_text or "", values, archive.description.start_time)
        except NoTwin as refusal:
            raise NoTwin(f"{name} has no symbolic twin, because {refusal}.") from None

    def attribute(self, name: str, attribute: str) -> float | None:
        """A variable's start, min, max or nominal value, if it has one."""
        equations = self.dae.equations
        value = equations.attribute(name, attribute)
        if value is None:
            return None
        symbols = list(equations.parameters.values())
        function = ca.Function(attribute, symbols, [ca.SX(value)], {"allow_free": True})
        if function.has_free():
            return None
        return float(function.call([self.numbers[each] for each in equations.parameters])[0])

    def problem(
        self, inputs: Sequence[str], outputs: Sequence[str], free: Sequence[str] = ()
    ) -> TwinDynamics:
        """The equations between these signals, with the `free` parameters left as symbols."""
        for name in (*inputs, *free):
            if name not in self.inputs and name not in self.parameters:
                raise NoTwin(f"`{name}` is no input or Real parameter of the equations")
        bound = [name for name in (*self.inputs, *self.parameters) if name not in (*inputs, *free)]
        numbers = tuple((name, float(self.numbers[name])) for name in bound)
        return _problem(self.dae, tuple(inputs), tuple(outputs), tuple(free), numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Twin, (self.text, self.values, self.origin)


@lru_cache(maxsize=16)
def _dae(text: str, settings: tuple[tuple[str, Any], ...], origin: float) -> Dae:
    return Dae(Equations(parse(text), dict(settings), origin))


@lru_cache(maxsize=16)
def _problem(dae: Dae, inputs: Any, outputs: Any, free: Any, numbers: Any) -> TwinDynamics:
    return TwinDynamics(dae, inputs, outputs, free, dict(numbers))

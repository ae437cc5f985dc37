"""A plant's equations with its present values, and whether a build has checked them."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import casadi as ca

from pyident._support.errors import InputError
from pyident.data.units import Conversion
from pyident.fmi.archive import Archive
from pyident.fmi.compatibility import TWIN_VERDICT
from pyident.modelica.dae import Dae
from pyident.modelica.equations import Equations
from pyident.modelica.refusal import NoTwin
from pyident.modelica.syntax import parse
from pyident.plants.twin.problem import START, TwinDynamics

_VERSION = 1


@dataclass(frozen=True)
class Verdict:
    """What a build found when it compared a twin with its binary. The FMU stores this.

    `error` is a share of the outputs' ranges; `text_sha256` names the text that was checked.
    """

    trusted: bool
    reason: str = ""
    error: float | None = None
    text_sha256: str = ""

    @property
    def summary(self) -> str:
        if self.trusted:
            return (
                f"Its symbolic twin follows the binary to {self.error:.1e} of the outputs' range."
            )
        return f"It has no symbolic twin, because {self.reason}."

    def to_json(self) -> str:
        return json.dumps({"version": _VERSION, **asdict(self)}, indent=2) + "\n"


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def stored_verdict(archive: Archive) -> Verdict:
    text, stored = archive.flat_text, archive.document(TWIN_VERDICT)
    if stored is not None and stored.get("trusted") is not True:
        return Verdict(False, str(stored.get("reason") or "it did not pass its check"))
    if text is None:
        return Verdict(False, "the FMU holds no equations; only `pyident build` puts them there")
    if stored is None or stored.get("text_sha256") != fingerprint(text):
        return Verdict(False, "its equations were not checked against its binary; build it again")
    return Verdict(True, "", stored.get("error"), fingerprint(text))


@contextmanager
def _reading() -> Iterator[None]:
    """The text comes from a file. However it is damaged, that only costs the plant its twin."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        fault = (str(error).strip().splitlines() or [""])[-1][:200]
        raise NoTwin(f"its equations cannot be read ({type(error).__name__}: {fault})") from error


class Twin:
    """Read from Base Modelica `text`. `values` replace parameters' and inputs' own values.

    `origin` is the model's time at the start of a run.
    """

    def __init__(
        self, text: str, values: Mapping[str, Any] | None = None, origin: float = 0.0
    ) -> None:
        self.text, self.values, self.origin = text, dict(values or {}), origin
        plain = _dae(text, ()).equations
        real = {*plain.parameters, *plain.inputs}
        others = {name: value for name, value in self.values.items() if name not in real}
        for name in others:
            declaration = plain.declared.get(name)
            if not declaration or declaration.type == "Real" or "final" in declaration.prefixes:
                raise NoTwin(f"`{name}` was given a value, but is no parameter of the equations")
        self.dae = _dae(text, tuple(sorted(others.items())))
        equations = self.dae.equations
        self.inputs = tuple(equations.inputs)
        self.parameters = tuple(equations.parameters)
        self.numbers = {**equations.defaults, **self.values, START: origin}
        for name in self.inputs:
            self.numbers.setdefault(name, self.attribute(name, "start") or 0.0)

    @classmethod
    def of(
        cls, archive: Archive, values: Mapping[str, Any], name: str, origin: float | None = None
    ) -> "Twin":
        """The archive's checked equations. NoTwin says why the plant `name` has none."""
        try:
            verdict = stored_verdict(archive)
            if not verdict.trusted:
                raise NoTwin(verdict.reason)
            origin = archive.description.start_time if origin is None else origin
            return cls(archive.flat_text or "", values, origin)
        except NoTwin as refusal:
            raise NoTwin(f"{name} has no symbolic twin, because {refusal}.") from None

    @_reading()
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
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        free: Sequence[str] = (),
        linear: Sequence[str] = (),
        units: Mapping[str, Conversion] | None = None,
    ) -> TwinDynamics:
        """The equations between these signals, with the `free` parameters left as symbols."""
        settable = (*self.inputs, *self.parameters, START)
        for name in {*inputs, *free} - set(settable):
            raise NoTwin(f"`{name}` is no input or Real parameter of the equations")
        bound = [name for name in settable if name not in (*inputs, *free)]
        numbers = tuple((name, float(self.numbers[name])) for name in bound)
        ports = tuple(inputs), tuple(outputs), tuple(free)
        return _problem(self.dae, ports, numbers, tuple(linear), tuple((units or {}).items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Twin, (self.text, self.values, self.origin)


@lru_cache(maxsize=16)
@_reading()
def _dae(text: str, settings: tuple[tuple[str, Any], ...]) -> Dae:
    return Dae(Equations(parse(text), dict(settings)))


@lru_cache(maxsize=64)
@_reading()
def _problem(dae: Dae, ports: Any, numbers: Any, linear: Any, units: Any) -> TwinDynamics:
    inputs, outputs, free = ports
    problem = TwinDynamics(dae, inputs, outputs, free, dict(numbers), linear, dict(units))
    # Whatever is wrong with the text shows here, and not in the middle of a run.
    _ = problem.read, problem.initial, problem.jump, problem.scales(problem.x)
    problem.function("rest", problem.rates, problem.delay_times)
    return problem

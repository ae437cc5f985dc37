"""The path through a model from one input to one output, as a linear process."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, cast

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident._support.text import number
from pyident.analysis.responses import as_model, is_linear
from pyident.analysis.variation import Z95, deviation, drawn, uncertain
from pyident.engine.system import Port
from pyident.models.arguments import input_level
from pyident.models.block_model import BlockModel
from pyident.models.linearised import Linearised
from pyident.models.model import Model, ModelLike
from pyident.models.network import Node
from pyident.tuning.process import Process, Rational, Sampled
from pyident.tuning.result import Signal
from pyident.tuning.safety import Sensor
from pyident.tuning.slow_lag import drawn_by_slope, lag_doubt

# Each draw of a calibrated plant needs a twin of its own, and a run until it is at rest.
_DRAWS, _PLANT_DRAWS = 200, 20
_LEVELS_IN_RANGE = 7


class LinearSystem(Protocol):
    """A transfer function or a state-space system of python-control."""

    input_labels: list[str]


Tunable = ModelLike | LinearSystem


@dataclass(frozen=True, eq=False)
class Channel:
    """`at` holds the inputs that are not at the model's own operating point.

    `dead_time` is what the loop has besides the model's own.
    """

    model: Model
    mv: str
    cv: str
    at: Mapping[str, float] = field(default_factory=dict)
    dead_time: float = 0.0

    def moved_to(self, inputs: Mapping[str, float]) -> "Channel":
        own = {name: value for name, value in inputs.items() if name in self.model.inputs}
        return replace(self, at={**self.at, **own})

    def signal(self, role: str) -> Signal:
        name = getattr(self, role)
        return Signal(name, self.model.units.get(name, ""))

    @property
    def operating_point(self) -> dict[str, float]:
        """Empty for a linear model, which is the same everywhere."""
        levels = zip(self.model.inputs, self._level.tolist(), strict=True)
        return {} if is_linear(self.model) else dict(levels)

    @property
    def continuous(self) -> bool:
        return isinstance(self.path_from(self.mv), Rational)

    def process(self, scan: float) -> Process:
        return self._with_visible_delay(self.path_from(self.mv), scan)

    def path_from(self, name: str, to: str | None = None) -> Process:
        return _path(self.model, name, to or self.cv, self._level, self._rest)

    def sensor(self, noise: float | None, step: float | None, span: float | None) -> Sensor | None:
        """From what the user gave, or else from the fit; None if neither knows of any noise."""
        port = self.model.output_ports[self.model.outputs.index(self.cv)]
        step = port.resolution if step is None else step
        noise = max(port.noise if noise is None else noise, step / 12**0.5)
        if not noise:
            return None
        return Sensor(noise, step, self.model.dt, span or _likely_span(self._port(self.mv)))

    def resting_output(self) -> float:
        held = np.tile(self._level, (self._rest + 1, 1))
        return float(
            self.model.simulate(held).reshape(len(held), -1)[-1, self.model.outputs.index(self.cv)]
        )

    def drawn_processes(self, scan: float, seed: int = 0) -> Iterator[Process]:
        """The same for models drawn from the covariance. Without one, itself each time."""
        if not self.uncertain:
            yield from [self.process(scan)] * _DRAWS
        count = _DRAWS if isinstance(self.model, BlockModel) else _PLANT_DRAWS
        for path in self._drawn_paths(count, seed):
            yield self._with_visible_delay(path, scan)

    def _drawn_paths(self, count: int, seed: int) -> Iterator[Process]:
        model, level = self.model, self._level
        if isinstance(model, BlockModel):
            column, row = model.inputs.index(self.mv), model.outputs.index(self.cv)
            series = model._process_series(column, row)
            if self.path_from(self.mv).stable and (doubt := lag_doubt(model, series)):
                process = partial(_rational, series=series, level=level)
                return drawn_by_slope(model, doubt, process, count, seed)
        models = drawn(model, count, seed)
        return (_path(each, self.mv, self.cv, level, self._rest) for each in models)

    @property
    def uncertain(self) -> bool:
        return uncertain(self.model)

    def across_range(self, scan: float) -> dict[float, Process]:
        """A nonlinear model's process at other values of the actuator, within its fitted range."""
        port = self._port(self.mv)
        if is_linear(self.model) or port.low is None or port.high is None:
            return {}
        inset = 0.05 * (port.high - port.low)
        levels = np.linspace(port.low + inset, port.high - inset, _LEVELS_IN_RANGE).tolist()
        found = {level: self.moved_to({self.mv: level}).process(scan) for level in levels}
        return {level: process for level, process in found.items() if process.gain}

    def findings(self, scan: float) -> list[Finding]:
        found, path = [], self.path_from(self.mv).delayed(self.dead_time)
        if isinstance(path, Rational) and path.delay < (least := self._least_delay(scan)):
            text = (
                f"The dead time from {self.mv} to {self.cv}, {number(path.delay)} s, is too short "
                f"for samples {number(self.model.dt)} s apart to show, so it is taken as "
                f"{number(least)} s. The settings may be too lively; give the scan time, or a "
                "closed-loop time."
            )
            found.append(Finding("short-dead-time", text, self.mv))
        parameters = self.model.parameters.short().items() if self.uncertain else ()
        if lost := [name for name, each in parameters if np.isinf(each.std)]:
            text = (
                f"The data did not determine {listed(lost)} of the model, and the margins do not "
                "allow for that."
            )
            found.append(Finding("margins-incomplete", text, lost[0]))
        for name, value in self.at.items() if self.operating_point else ():
            port = self._port(name)
            if (
                port.low is not None
                and port.high is not None
                and not port.low <= value <= port.high
            ):
                text = (
                    f"{name} = {number(value)} is outside the fitted range of {number(port.low)} "
                    f"to {number(port.high)}, so the model extrapolates."
                )
                found.append(Finding("tuned-outside-range", text, name))
        return found

    def sign_findings(self, name: str) -> list[Finding]:
        """Whether the data even shows which way a disturbance acts."""

        def gain(model: Model) -> np.ndarray:
            return np.array([_path(model, name, self.cv, self._level, self._rest).gain])

        (value,) = nominal = gain(self.model)
        std = deviation(self.model, gain, nominal)
        if std is None or Z95 * std[0] <= abs(value):
            return []
        text = (
            f"The gain from {name} to {self.cv} is {number(value, 3)} ± {number(std[0], 2)}, so "
            f"even its sign is in doubt. Do not use this feedforward; first test {name} itself."
        )
        return [Finding("feedforward-sign", text, name)]

    @cached_property
    def _level(self) -> np.ndarray:
        return input_level(self.model, self.at)

    @cached_property
    def _rest(self) -> int:
        return self.model._resting_samples(self._level)

    def _port(self, name: str) -> Port:
        return self.model.input_ports[self.model.inputs.index(name)]

    def _least_delay(self, scan: float) -> float:
        return (self.model.dt - scan) / 2

    def _with_visible_delay(self, path: Process, scan: float) -> Process:
        path = path.delayed(self.dead_time) if self.dead_time else path
        if isinstance(path, Rational):
            return replace(path, delay=max(path.delay, self._least_delay(scan)))
        return path


def _likely_span(actuator: Port) -> float:
    """A test moves the actuator by a fifth of its span or less, and the span reaches from zero."""
    if actuator.unit == "%":
        return 100.0
    if actuator.low is None or actuator.high is None:
        return np.inf
    span = max(5 * (actuator.high - actuator.low), abs(actuator.low), abs(actuator.high))
    return min(span, 100.0) if actuator.low >= 0 and actuator.high <= 100 else span


class _ControlSystem:
    """A python-control system, with as much of a model as a linear channel asks for."""

    covariance, cautions = None, ()

    def __init__(self, system: Any) -> None:
        if not hasattr(system, "poles") or hasattr(system, "omega"):
            raise InputError("Give a transfer function or a linear state-space system.")
        if system.dt is True:
            raise InputError("The system is sampled, but its dt is not known. Give it one.")
        self.system, self.dt = system, float(system.dt or 0)
        self.inputs, self.outputs = tuple(system.input_labels), tuple(system.output_labels)
        self.input_ports = tuple(map(Port, self.inputs))
        self.output_ports = tuple(map(Port, self.outputs))
        self.units: dict[str, str] = {}

    def path(self, source: str, target: str) -> Process:
        import control

        one = control.tf(self.system[self.outputs.index(target), self.inputs.index(source)])
        num, den = (np.array(each[0][0], dtype=float) for each in (one.num, one.den))
        if not np.isfinite([*num, *den]).all():
            raise InputError(f"The system is not finite from {source} to {target}.")
        if self.dt:
            if len(num) > len(den):
                raise InputError(f"The system is not causal from {source} to {target}.")
            a, b, c, d = (np.array(each, dtype=float) for each in control.ssdata(one))
            return Sampled(Linearised(a, b, c, d, np.ones(len(a), dtype=int), self.dt))
        # A conversion from state space leaves rounding where a pole or a zero should be absent.
        poles = np.roots(den)
        fastest = np.abs(poles).max(initial=0) or 1.0
        den = den[0] * np.atleast_1d(np.poly(np.where(abs(poles) < 1e-10 * fastest, 0, poles))).real
        sizes = np.abs(num) * fastest ** np.arange(len(num))[::-1]
        return _strictly_proper(
            num[np.argmax(sizes >= 1e-10 * sizes.max()) :], den, 0.0, 1 / fastest
        )


class _SystemChannel(Channel):
    @property
    def operating_point(self) -> dict[str, float]:
        return {}

    def path_from(self, name: str, to: str | None = None) -> Process:
        return cast(_ControlSystem, self.model).path(name, to or self.cv)

    def sign_findings(self, name: str) -> list[Finding]:
        return []


def any_channel(given: Any) -> Channel:
    """From the first input to the first output of a model, a result or a python-control system."""
    kind, model = (
        (_SystemChannel, cast(Model, _ControlSystem(given)))
        if hasattr(given, "input_labels")
        else (Channel, as_model(given))
    )
    return kind(model, next(iter(model.inputs), ""), model.outputs[0])


def pick_channel(
    given: Any,
    mv: str | None,
    cv: str | None,
    disturbances: Sequence[str],
    cv_option: str = "cv",
    *,
    likely_inputs: Sequence[str] = (),
    taken_output: str | None = None,
) -> Channel:
    """The loop that was named, or else the only one left by the other choices."""
    channel = any_channel(given)
    model = channel.model
    for name in disturbances if mv is None and not likely_inputs else ():
        if len(model.inputs) > 1 and not set(disturbances) & set(model.inputs):
            raise unknown("input", name, model.inputs, "the model")
    inputs = [name for name in likely_inputs if name in model.inputs][:1]
    inputs = inputs or [name for name in model.inputs if name not in disturbances]
    outputs = [name for name in model.outputs if name != taken_output]
    mv = _one("input", mv, inputs, model.inputs, "mv")
    return replace(channel, mv=mv, cv=_one("output", cv, outputs, model.outputs, cv_option))


def _one(
    kind: str, name: str | None, left: Sequence[str], known: Sequence[str], option: str
) -> str:
    if name is not None:
        alike = [each for each in known if each.casefold() == str(name).casefold()]
        if name not in known and len(alike) != 1:
            raise unknown(kind, name, known, "the model")
        return name if name in known else alike[0]
    if len(left or known) != 1:
        raise InputError(
            f"The model has the {kind}s {listed(known) or 'none'}. Say which one the loop uses, "
            f"with --{option.replace('_', '-')} NAME (in Python, {option}=)."
        )
    return (left or known)[0]


def _path(model: Model, source: str, target: str, level: np.ndarray, rest: int) -> Process:
    column, row = model.inputs.index(source), model.outputs.index(target)
    if isinstance(model, BlockModel) and (series := model._process_series(column, row)):
        return _rational(model, series, level)
    return Sampled(Linearised.of(*model.stepping(), level, model.dt, rest).part(column, row))


def _rational(model: BlockModel, series: Sequence[Node], level: np.ndarray) -> Rational:
    return _strictly_proper(*model._product(series, level), model.dt)


def _strictly_proper(num: np.ndarray, den: np.ndarray, delay: float, shortest: float) -> Rational:
    """A lag of 0 would leave a direct path, which no sampled controller can see."""
    while len(np.trim_zeros(den, "f")) <= len(num):
        den = np.polymul(den, [1e-3 * shortest, 1.0])
    return Rational(num, den, delay)

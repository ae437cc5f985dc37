"""What the online estimators share: their settings, their ports, and a run over a log."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding, warn
from pyident._support.names import listed, unknown
from pyident.cosim.components.dynamics import NONE, Extras, OnlineModel
from pyident.cosim.components.online import NO_READING, ModelBased, Stepping
from pyident.cosim.components.uncertainty import NoiseLevels
from pyident.data.dataset import Dataset, Names, as_names
from pyident.engine.run import evaluate
from pyident.engine.system import Port
from pyident.estimate.source import Subject, by_name, found_noise
from pyident.models.kalman import Belief, smoothed

_SURPRISING = 3.0  # standard deviations, on average


class Recursion(Protocol):
    """A filter at work. `x` and `covariance` are what it foretells of the present sample."""

    x: np.ndarray
    covariance: np.ndarray

    def start(self, u: np.ndarray) -> None: ...

    def correct(self, u: np.ndarray, y: np.ndarray, observed: np.ndarray) -> Belief:
        """What it knows with these measurements. It stays at this sample."""

    def predict(self, belief: Belief, u: np.ndarray) -> np.ndarray:
        """Move on to the next sample, and give the cross covariance."""


class StateEstimator(ModelBased):
    """Its inputs are the model's inputs and measured outputs."""

    def __init__(
        self,
        model: Any,
        *,
        dt: float | None,
        noise: Mapping[str, float] | None,
        process_noise: Mapping[str, float] | None,
        estimate: Mapping[str, float] | None,
        inputs: Names | None,
        slow: Names,
        start: Mapping[str, float] | None,
        start_std: Mapping[str, float] | None,
        start_time: float | None,
        bounds: Mapping[str, Any] | None,
    ) -> None:
        source = Subject.of(model, dt, inputs, start_time)
        found, found_process = found_noise(model, source.dt)
        self.dt = source.dt
        self.noise = found | by_name("noise", noise, require.positive)
        source = source.measuring(list(self.noise))
        self.slow = as_names(slow)
        for name in set(self.slow) - set(self.noise):
            raise unknown("measurement", name, self.noise, "noise, though slow names it")
        walks = by_name("estimate", estimate, require.not_negative)
        if process_noise is not None:
            found_process = by_name("process_noise", process_noise, require.not_negative)
        self._start_time = start_time
        self._extras = extras = Extras.of(source, list(walks), list(found_process or ()))
        self.dynamics = dynamics = self._dynamics(source, extras)
        levels = np.array(list(self.noise.values()))
        self.uncertainty = NoiseLevels.of(
            dynamics, levels, found_process, walks, start, start_std, bounds
        )
        self._shown = [dynamics.places[name] for name in (*dynamics.states, *walks)]
        self._others = [i for i, p in enumerate(source.outputs) if p.name not in dynamics.places]
        self._set_ports((*dynamics.inputs, *source.outputs[: len(levels)]), self._estimates())
        direct = [dynamics.inputs[at].name for at in np.flatnonzero(dynamics.direct)]
        self.direct = (*direct, *self.noise)
        self.warnings = self.uncertainty.warnings
        warn(*self.warnings)

    @abstractmethod
    def _dynamics(self, source: Subject, extras: Extras) -> OnlineModel: ...

    @abstractmethod
    def _recursion(self) -> Recursion: ...

    @property
    def process_noise(self) -> dict[str, float]:
        """The standard deviation that each state gains in a sample, with the defaults filled in."""
        walks = dict(zip(self.dynamics.uncertain, self.uncertainty.walk.tolist(), strict=True))
        return {name: walks[self.dynamics.places[name]] for name in self.dynamics.states}

    def stepper(self, y: np.ndarray | None = None) -> Stepping:
        return _Running(self, y)

    def run(self, data: Dataset, *, smooth: bool = False) -> Dataset:
        """Run over a recorded log, as a soft sensor. It starts afresh after each break.

        Args:
            data: Holds each of this estimator's inputs by name. NaN is a missing sample. For a
                plant, its units and its time are followed, as in `calibrate`.
            smooth: Let each estimate use the later samples too.

        Returns:
            A Dataset whose inputs are those signals, and whose outputs are this estimator's.
        """
        if not isinstance(data, Dataset):
            raise InputError(f"The data must be a pyident.Dataset, not {type(data).__name__}.")
        if abs(data.dt / self.dt - 1) > 1e-3:
            raise InputError(
                f"The data's sample time is {data.dt:g} s, but this {type(self).__name__}'s is "
                f"{self.dt:g} s. Give both the same dt."
            )
        for name in self.inputs:
            if name not in data:
                raise unknown("signal", name, data.inputs + data.outputs, "the data")
        if not len(data):
            raise InputError("The record is empty.")
        parts = self.dynamics.source.stretches(data.select((), self.inputs), self._start_time)
        rows = np.vstack([part.y_matrix for _, part in parts])
        runs = [self._on(source)._over(part.y_matrix, smooth) for source, part in parts]
        table = np.vstack([own for own, _ in runs])
        for row, at in np.argwhere(~np.isfinite(table))[:1]:
            raise RunError(
                f"{self.outputs[at]} is no number at t = {data.time[row]:g} s. Give bounds that "
                "keep the estimates where the model is valid."
            )
        estimates = dict(zip(self.outputs, table.T, strict=True))
        found = self.run_notes([stepper for _, stepper in runs]) + self.review(estimates)
        warn(*found)
        return Dataset(
            rows, estimates, data.dt, inputs=self.inputs, start=data.start, breaks=data.breaks,
            units={port.name: port.unit for port in self.input_ports + self.output_ports},
            date=data.date, notes=[*parts[0][1].notes, *found],
        )  # fmt: skip

    def review(self, signals: Mapping[str, np.ndarray]) -> list[Finding]:
        surprise = signals["surprise"]
        last = surprise[-(len(surprise) // 4) :]
        last = last[last > 0]
        if len(surprise) < 20 or len(last) < 3 or np.median(last) < _SURPRISING:
            return []
        text = (
            f"At the end of the run, {listed(self.noise)} lies {np.median(last):.2g} standard "
            "deviations from what the estimator expects, so its standard deviations are too "
            "small. The plant has a fault, or noise, process_noise or estimate is too low."
        )
        return [Finding("estimator-surprised", text, "surprise")]

    def _on(self, source: Subject) -> "StateEstimator":
        """The same for a plant whose clock starts elsewhere."""
        if (source.start_time or 0.0) == (self.dynamics.source.start_time or 0.0):
            return self
        other = copy(self)
        for name in ("_step", "_system", "_window"):
            vars(other).pop(name, None)
        other.dynamics = self._dynamics(source, self._extras)
        return other

    def _over(self, rows: np.ndarray, smooth: bool) -> tuple[np.ndarray, Stepping]:
        """The outputs for one unbroken stretch, and what stepped through it."""
        table = np.empty((len(rows), len(self.outputs)))
        stepper = _Running(self, None, keeps=True) if smooth else self.stepper()
        for k, row in enumerate(rows):
            stepper.u[:] = row
            if not k:
                stepper.start()
            stepper.evaluate()
            stepper.advance()
            table[k] = stepper.y
        if isinstance(stepper, _Running) and stepper.kept and np.isfinite(table).all():
            table[:] = self._smoothed(stepper.kept)
            stepper.kept.clear()
        return table, stepper

    def _smoothed(self, kept: list[tuple[Any, ...]]) -> list[np.ndarray]:
        beliefs, inputs, masks, *foretold = zip(*kept, strict=True)
        cross, x_next, covariance_next = map(np.array, foretold)
        x, uncertain = np.array([each.x for each in beliefs]), self.dynamics.uncertain
        covariance = np.array([each.covariance for each in beliefs])
        x[:, uncertain], covariance = smoothed(
            x[:, uncertain], covariance, cross, x_next[:, uncertain], covariance_next
        )
        x, table = np.clip(x, self.uncertainty.low, self.uncertainty.high), []
        for k, belief in enumerate(beliefs):
            _, y, _, c = self.dynamics.linearised(x[k], inputs[k], k)
            variances = np.sum(c @ covariance[k] * c, axis=1)
            better = belief._replace(x=x[k], covariance=covariance[k], y=y, y_variances=variances)
            table.append(self._values(better, masks[k]))
        return table

    def _estimates(self) -> list[Port]:
        dynamics = self.dynamics
        x, _ = self.uncertainty.at_start(dynamics.start(dynamics.operating_point))
        ports = [replace(dynamics.named[at], start=float(x[at])) for at in self._shown]
        ports += [dynamics.source.outputs[i] for i in self._others]
        pairs = [
            (Port(f"{port.name}_hat", port.unit, port.start), Port(f"{port.name}_std", port.unit))
            for port in ports
        ]
        return [*(port for pair in pairs for port in pair), Port("surprise")]

    def _values(self, belief: Belief, observed: np.ndarray) -> np.ndarray:
        parts = belief.x, np.diag(belief.covariance), belief.y, belief.y_variances
        return evaluate(self._back, *parts, *belief[:2], observed)[0]

    @cached_property
    def _back(self) -> ca.Function:
        """From a belief to the outputs."""
        dynamics, measured, ny = self.dynamics, len(self.noise), len(self.dynamics.source.outputs)
        sizes = len(self.uncertainty.low), len(dynamics.uncertain), ny, ny, *[measured] * 3
        symbols = [ca.SX.sym("v", size) for size in sizes]
        x, variances, y, y_variances, innovations, spreads, observed = symbols
        pairs = [(x[at], variances[dynamics.uncertain.index(at)]) for at in self._shown]
        pairs += [(y[i], y_variances[i]) for i in self._others]
        values = [each for mean, variance in pairs for each in (mean, ca.sqrt(ca.fabs(variance)))]
        surprise = ca.sqrt(ca.sum1(innovations**2 / spreads) / ca.fmax(ca.sum1(observed), 1))
        return ca.Function("back", symbols, [ca.vertcat(*values, surprise)])

    @cached_property
    def _front(self) -> ca.Function:
        """(memory, ports) -> (memory, u, y, observed). An input that is missing holds its last
        value, and a slow measurement counts when it changes. The memory is those last values."""
        count = len(self.dynamics.inputs)
        memory, ports = (ca.SX.sym(name, len(self.inputs)) for name in ("memory", "ports"))
        seen = ca.fabs(ports) < NO_READING
        latest = ca.if_else(seen, ports, memory)
        for at in map(self.inputs.index, self.slow):
            seen[at] = seen[at] * (ports[at] != memory[at])
        parts = [0, count, ports.numel()]
        (u, y), observed = ca.vertsplit(latest, parts), ca.vertsplit(seen, parts)[1]
        results = [latest, u, ca.if_else(observed, y, 0), observed]
        return ca.Function("front", [memory, ports], list(map(ca.densify, results)))

    @property
    def _first_memory(self) -> np.ndarray:
        """A slow measurement's first reading differs from this, and so counts."""
        return np.concatenate([self.dynamics.operating_point, np.full(len(self.noise), NO_READING)])


class _Running:
    """An estimator's recursion behind its ports. It may keep what the smoother needs."""

    def __init__(
        self, estimator: StateEstimator, y: np.ndarray | None, keeps: bool = False
    ) -> None:
        self.u = np.array([port.start for port in estimator.input_ports], dtype=float)
        self.y = np.zeros(len(estimator.outputs)) if y is None else y
        self.kept: list[tuple[Any, ...]] = []
        self._estimator, self.recursion, self._keeps = estimator, estimator._recursion(), keeps
        self._direct = list(map(estimator.inputs.index, estimator.direct))
        self._memory, self._used = estimator._first_memory, b""
        self._signals = [NONE] * 4

    def start(self) -> None:
        self.recursion.start(evaluate(self._estimator._front, self._memory, self.u)[1])

    def evaluate(self) -> None:
        self._signals = evaluate(self._estimator._front, self._memory, self.u)
        if (used := b"+" + self.u[self._direct].tobytes()) != self._used:
            self._used, self._belief = used, self.recursion.correct(*self._signals[1:])
            self.y[:] = self._estimator._values(self._belief, self._signals[3])

    def advance(self) -> None:
        self._memory, u, _, observed = self._signals
        recursion, self._used = self.recursion, b""
        cross = recursion.predict(self._belief, u)
        if self._keeps:
            self.kept.append((self._belief, u, observed, cross, recursion.x, recursion.covariance))

"""Finding how long each output takes to answer one input, by ever longer and shorter runs."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident.fmi import stepping, values
from pyident.fmi.description import REAL_TYPES
from pyident.fmi.instance import SimulationError
from pyident.plants.plant import Plant
from pyident.plants.runs import Run

SAMPLES = 240
SETTLED = 0.005  # of a response's size
LATEST_SETTLING = 0.85  # of a run
_GROWTH = 4.0
_MOST_SCALES = 10
_SLOW_SECONDS = 1.0  # a run that takes this long is the longest that is tried
_MOST_SUBSTEPS = 50
_NOISE = 1e-6  # of an output's size
_ENDS = (-1.0, 1.0)
_SHARE = 0.1  # of an input's size, to either side


@dataclass(frozen=True)
class Range:
    """Steps go from `rest` to levels between `low` and `high`."""

    low: float
    rest: float
    high: float

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The input at levels from -1 to 1."""
        return np.interp(levels, [-1, 0, 1], [self.low, self.rest, self.high])


def input_range(
    plant: Plant, name: str, given: tuple[float, float] | None, held: Mapping[str, Any]
) -> Range:
    """The given range, around its middle; or else a tenth to either side of the start value."""
    variable = plant.writable(name)
    if variable.type not in REAL_TYPES:
        raise InputError(f"{name} is of type {variable.type}; only real inputs can be stepped.")
    rest = float(values.checked_value(variable, held.get(name, plant.port(name).start), plant.name))
    if given is not None:
        low, high = (float(values.checked_value(variable, end, plant.name)) for end in given)
        if name in held and not low < rest < high:
            raise InputError(f"{name} rests at {rest:g}, which is not inside {low:g}:{high:g}.")
        return Range(low, rest if name in held else (low + high) / 2, high)
    least = -math.inf if variable.low is None else variable.low
    most = math.inf if variable.high is None else variable.high
    span = most - least if most - least < math.inf else variable.nominal or 1 / _SHARE
    reach = _SHARE * min(abs(rest) or span, most - least)
    rest = min(max(rest, least + reach), most - reach)  # an input on a bound moves in from it
    return Range(max(rest - reach, least), rest, min(rest + reach, most))


class StepTests:
    """Step tests of one input. At each time scale, a run is four times as long as at the last.

    A response is the difference to a run without the step, so the plant need not start at rest.
    """

    def __init__(
        self,
        plant: Plant,
        name: str,
        span: Range,
        outputs: Sequence[str],
        held: Mapping[str, Any],
        duration: float | None,
    ) -> None:
        self.plant, self.name, self.span, self.outputs = plant, name, span, tuple(outputs)
        self._held = {key: value for key, value in held.items() if key != name}
        self._runs: dict[tuple[int, float], np.ndarray] = {}
        self._seconds = 0.0
        description = plant.archive.description
        self._fixed = stepping.fixed_step(description) if plant.runs_by == "cs" else None
        experiment = duration or (description.stop_time or 0.0) - description.start_time
        self._dt = (experiment if 0 < experiment < 1e9 else 1.0) / SAMPLES
        if self._fixed:
            self._dt = self._fixed * _GROWTH ** max(0, int(math.log(self._dt / self._fixed, 4)))

    def dt(self, scale: int) -> float:
        return self._dt * _GROWTH**scale

    def experiment(self, scale: int, level: float) -> Run:
        """The plant first rests for as long as the test takes. The step comes at sample 1."""
        plant, dt, declared = self.plant, self.dt(scale), self.plant.archive.description.step
        own_solver = plant.runs_by == "cs" and not plant.archive.manifest
        if own_solver and declared and not (plant.step or self._fixed):
            plant = plant.with_settings(step=max(declared, dt / _MOST_SUBSTEPS))
        u = {self.name: self.span.at(np.append(0.0, np.full(SAMPLES + 1, level)))}
        return Run.of(
            plant, u, dt, outputs=self.outputs, parameters=self._held, settle=SAMPLES * dt
        )

    def run(self, scale: int, level: float) -> np.ndarray:
        """The outputs from the step on."""
        if (scale, level) not in self._runs:
            started = time.monotonic()
            self._runs[scale, level] = self.experiment(scale, level).outputs_matrix()[1:]
            self._seconds = time.monotonic() - started
        return self._runs[scale, level]

    def responses(self, scale: int, levels: Sequence[float] = _ENDS) -> np.ndarray:
        """(output, level, time). An output that moves by no more than solver noise gives zeros."""
        rest = self.run(scale, 0.0)
        moves = np.transpose([self.run(scale, level) - rest for level in levels], (2, 0, 1))
        noise = _NOISE * np.abs(rest).max(axis=0) + np.finfo(float).eps
        return moves * (np.abs(moves).max(axis=(1, 2)) > noise)[:, None, None]

    def top(self) -> tuple[int, str | None]:
        """The first scale on which all outputs have settled for good, or the last that runs.

        With it comes the failure that ended the climb, if one did.
        """
        scale = self._first()
        while scale < _MOST_SCALES and self._seconds < _SLOW_SECONDS:
            try:
                here, above = self.responses(scale), self.responses(scale + 1)
            except SimulationError as error:
                return scale, None if self._all_settled(scale) else str(error)
            if self._all_settled(scale) and all(map(ends_alike, here, above)):
                break
            scale += 1
        return scale, None

    def best(self, output: int, top: int) -> int:
        """The scale that shows this output's whole response in most detail."""
        final = self.responses(top)[output]
        if is_ramp(final):
            rates = slope(final) / self.dt(top)
            for scale in range(min(0, top), top):
                here = self.responses(scale)[output]
                if is_ramp(here) and np.allclose(slope(here) / self.dt(scale), rates, rtol=0.01):
                    return scale
        # A brief answer that leaves no lasting change hides between the samples of a long run.
        seen = [
            scale for scale in range(min(0, top), top + 1) if self.responses(scale)[output].any()
        ]
        scale = max(seen, default=top)
        while seen and self._may_descend(scale):
            if settling_share(self.responses(scale)[output]) > 0.8 / _GROWTH:
                break
            try:
                if not ends_alike(self.responses(scale - 1)[output], final):
                    break  # the plant has not come to rest in so short a time
            except SimulationError:
                break
            scale -= 1
        return scale

    def settles(self, output: int, scale: int) -> bool:
        """Whether the output comes to a level, or to a steady rate."""
        moves = self.responses(scale)[output]
        return is_ramp(moves) or settling_share(moves) < LATEST_SETTLING

    def _first(self) -> int:
        """The scale of the FMU's own experiment, or the first below it on which the steps run."""
        scale, started = 0, time.monotonic()
        while True:
            try:
                self.responses(scale)
                return scale
            except SimulationError:
                slow = time.monotonic() - started > 5 * _SLOW_SECONDS
                if scale == -2 or slow or not self._may_descend(scale):
                    raise
            scale -= 1

    def _may_descend(self, scale: int) -> bool:
        return scale > -_MOST_SCALES and self.dt(scale - 1) > 0.99 * (self._fixed or 0.0)

    def _all_settled(self, scale: int) -> bool:
        moves = self.responses(scale)
        return bool(moves.any()) and all(settling_share(each) < 0.75 for each in moves)


def settling_share(moves: np.ndarray) -> float:
    """The share of the time after which all these responses stay at their last values."""
    away = np.abs(moves - moves[:, -1:]) > SETTLED * np.abs(moves).max()
    return float(np.max(np.flatnonzero(away.any(axis=0)) + 1, initial=0) / SAMPLES)


def ends_alike(moves: np.ndarray, others: np.ndarray) -> bool:
    size = max(np.abs(moves).max(), np.abs(others).max())
    return bool(np.abs(moves[:, -1] - others[:, -1]).max() <= 2 * SETTLED * size)


def slope(moves: np.ndarray, quarter: int = 4) -> np.ndarray:
    """Each response's mean change a sample, over one quarter of the time."""
    length = SAMPLES // 4
    return (moves[:, quarter * length] - moves[:, (quarter - 1) * length]) / length


def is_ramp(moves: np.ndarray) -> bool:
    """Whether the responses end in straight lines that are not level."""
    last = slope(moves)
    steep = np.abs(last).max() * SAMPLES > 0.5 * np.abs(moves).max()
    return bool(steep and np.abs(slope(moves, 3) - last).max() < 0.005 * np.abs(last).max())

"""Finding how long each output takes to answer one input, by ever longer and shorter runs."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyident.fmi import stepping
from pyident.fmi.instance import SimulationError
from pyident.plants.open_loop import OpenLoop
from pyident.plants.plant import Plant
from pyident.plants.probe.ranges import Range

SAMPLES = 240
SETTLED = 0.005  # of a response's size
LATEST_SETTLING = 0.85  # of a run
_GROWTH = 4.0
_MOST_RUNGS = 10
_SLOW_SECONDS = 1.0  # a run that takes this long is the last of its ladder
_MOST_SUBSTEPS = 50
_NOISE = 1e-6  # of an output's size
_ENDS = (-1.0, 1.0)


class Ladder:
    """Step tests of one input. Each rung's run is four times as long as the one below.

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

    def dt(self, rung: int) -> float:
        return self._dt * _GROWTH**rung

    def experiment(self, rung: int, level: float) -> OpenLoop:
        """The plant first rests for as long as the test takes. The step comes at sample 1."""
        plant, dt, declared = self.plant, self.dt(rung), self.plant.archive.description.step
        own_solver = plant.runs_by == "cs" and not plant.archive.manifest
        if own_solver and declared and not (plant.step or self._fixed):
            plant = plant.with_settings(step=max(declared, dt / _MOST_SUBSTEPS))
        u = {self.name: self.span.at(np.append(0.0, np.full(SAMPLES + 1, level)))}
        return OpenLoop.of(
            plant, u, dt, outputs=self.outputs, parameters=self._held, settle=SAMPLES * dt
        )

    def run(self, rung: int, level: float) -> np.ndarray:
        """The outputs from the step on."""
        if (rung, level) not in self._runs:
            started = time.monotonic()
            self._runs[rung, level] = self.experiment(rung, level).outputs_matrix()[1:]
            self._seconds = time.monotonic() - started
        return self._runs[rung, level]

    def responses(self, rung: int, levels: Sequence[float] = _ENDS) -> np.ndarray:
        """(output, level, time). An output that moves by no more than solver noise gives zeros."""
        rest = self.run(rung, 0.0)
        moves = np.transpose([self.run(rung, level) - rest for level in levels], (2, 0, 1))
        noise = _NOISE * np.abs(rest).max(axis=0) + np.finfo(float).eps
        return moves * (np.abs(moves).max(axis=(1, 2)) > noise)[:, None, None]

    def top(self) -> tuple[int, str | None]:
        """The first rung on which all outputs have settled for good, or the last that runs.

        With it comes the failure that ended the climb, if one did.
        """
        rung = self._first()
        while rung < _MOST_RUNGS and self._seconds < _SLOW_SECONDS:
            try:
                here, above = self.responses(rung), self.responses(rung + 1)
            except SimulationError as error:
                return rung, None if self._all_settled(rung) else str(error)
            if self._all_settled(rung) and all(map(ends_alike, here, above)):
                break
            rung += 1
        return rung, None

    def best(self, output: int, top: int) -> int:
        """The rung that shows this output's whole response in most detail."""
        final = self.responses(top)[output]
        if is_ramp(final):
            rates = slope(final) / self.dt(top)
            for rung in range(min(0, top), top):
                here = self.responses(rung)[output]
                if is_ramp(here) and np.allclose(slope(here) / self.dt(rung), rates, rtol=0.01):
                    return rung
        # A brief answer that leaves no lasting change hides between the samples of a long run.
        seen = [rung for rung in range(min(0, top), top + 1) if self.responses(rung)[output].any()]
        rung = max(seen, default=top)
        while seen and self._may_descend(rung):
            if settling_share(self.responses(rung)[output]) > 0.8 / _GROWTH:
                break
            try:
                if not ends_alike(self.responses(rung - 1)[output], final):
                    break  # the plant has not come to rest in so short a time
            except SimulationError:
                break
            rung -= 1
        return rung

    def settles(self, output: int, rung: int) -> bool:
        """Whether the output comes to a level, or to a steady rate."""
        moves = self.responses(rung)[output]
        return is_ramp(moves) or settling_share(moves) < LATEST_SETTLING

    def _first(self) -> int:
        """The rung of the FMU's own experiment, or the first below it on which the steps run."""
        rung, started = 0, time.monotonic()
        while True:
            try:
                self.responses(rung)
                return rung
            except SimulationError:
                slow = time.monotonic() - started > 5 * _SLOW_SECONDS
                if rung == -2 or slow or not self._may_descend(rung):
                    raise
            rung -= 1

    def _may_descend(self, rung: int) -> bool:
        return rung > -_MOST_RUNGS and self.dt(rung - 1) > 0.99 * (self._fixed or 0.0)

    def _all_settled(self, rung: int) -> bool:
        moves = self.responses(rung)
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

"""Whole runs of a plant at trial values, and their differences, for a plant without a twin."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pyident._support.errors import InputError
from pyident.data.dataset import Dataset
from pyident.fmi.instance import SimulationError
from pyident.plants.plant import Plant
from pyident.plants.recordings import Recording

# Steps are shares of a parameter's size.
_NOISE_PROBE, _CURVATURE_PROBE = 1e-4, 1e-2
_SHORTEST_STEP, _LONGEST_STEP = 1e-5, 3e-2
_SHORTEST_CENTRAL = 1e-3
_NOISE_ORDER = 4
_NOISE_GAIN = np.sqrt(70)  # of a fourth difference
_LEAST_SECONDS, _PATIENCE = 5.0, 30


@dataclass(eq=False)
class Trials:
    """Runs `plant` over the `records`, with other values for the parameters `names`.

    Values come as a matrix, with a row for each record. A run that crashes, hangs or gives
    NaN is counted, and its outputs are None. `floor` is the size of a parameter that is near 0.
    """

    plant: Plant
    records: Sequence[Recording]
    names: Sequence[str]
    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    executor: Executor | None = None
    runs: int = 0
    failures: list[str] = field(default_factory=list)
    steps: np.ndarray | None = None
    central: float = 0.0  # if not 0, differences go to both sides, by so many steps
    _last: tuple[bytes, list[np.ndarray | None]] = field(default=(b"", []), repr=False)
    _last_slopes: tuple[bytes, list[np.ndarray] | None] = field(default=(b"", None), repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}  # a worker makes its own runs

    def simulate(self, values: np.ndarray) -> list[np.ndarray] | None:
        """Each record's outputs, or None if any run failed."""
        if self._last[0] != values.tobytes():
            began = time.monotonic()
            self._last = values.tobytes(), self._run(list(enumerate(values)))
            if self.plant.timeout is None and not self.failures:
                # Now that we know how long a run takes, a hang need not cost a minute.
                limit = max(_LEAST_SECONDS, _PATIENCE * (time.monotonic() - began))
                self.plant = self.plant.with_settings(timeout=limit)
        worked = [each for each in self._last[1] if each is not None]
        return worked if len(worked) == len(values) else None

    def slopes(self, values: np.ndarray, weights: np.ndarray) -> list[np.ndarray] | None:
        """Each record's derivatives, by sample, output and parameter. `weights` are by output."""
        if self._last_slopes[0] == values.tobytes():
            return self._last_slopes[1]
        if (base := self.simulate(values)) is None:
            return None
        if self.steps is None:
            self.steps = self._steps_above_noise(values[0], base[0], weights)
        if self.central:
            self._last_slopes = values.tobytes(), self._central_slopes(values, base, self.steps)
            return self._last_slopes[1]
        slopes = self._slopes(values, base, self.steps)
        # A threshold that the FMU checks only at its steps shows no effect over a short move.
        is_flat = ~np.any([each.any(axis=(0, 1)) for each in slopes], axis=0)
        if (self.steps[is_flat] < _LONGEST_STEP).any():
            self.steps[is_flat] = _LONGEST_STEP
            slopes = self._slopes(values, base, self.steps)
        self._last_slopes = values.tobytes(), slopes
        return slopes

    def on(self, records: Sequence[Recording]) -> Self:
        """Runs of these records instead, which may take longer."""
        plant = self.plant.with_settings(timeout=None)
        fresh: dict[str, Any] = {"failures": [], "_last": (b"", []), "_last_slopes": (b"", None)}
        return replace(self, plant=plant, records=records, **fresh)

    def centred(self, length: float) -> Self:
        """The same runs, with central differences over `length` times the usual steps."""
        return replace(self, central=length, _last_slopes=(b"", None))

    def _central_slopes(
        self, values: np.ndarray, base: list[np.ndarray], steps: np.ndarray
    ) -> list[np.ndarray]:
        steps = self.central * np.clip(steps, _SHORTEST_CENTRAL, _LONGEST_STEP / 2)
        ahead, behind = (self._slopes(values, base, side * steps) for side in (1, -1))
        return [(a + b) / 2 for a, b in zip(ahead, behind, strict=True)]

    def _slopes(
        self, values: np.ndarray, base: list[np.ndarray], steps: np.ndarray
    ) -> list[np.ndarray]:
        slopes = [np.zeros((*y.shape, len(self.names))) for y in base]
        wanted = [(record, at) for record in range(len(values)) for at in range(len(self.names))]
        for side in (1, -1):  # where a step leads into a crash, the opposite one may not
            points = [(r, self._moved(values[r], at, side * steps[at])) for r, at in wanted]
            results, tried, wanted = self._run(points), wanted, []
            for (record, at), (_, point), y in zip(tried, points, results, strict=True):
                if y is None:
                    wanted.append((record, at))
                else:
                    change = point[at] - values[record, at]
                    slopes[record][:, :, at] = (y - base[record]) / change
        return slopes

    def _steps_above_noise(
        self, values: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """For each parameter, the step at which noise and curvature spoil a difference alike.

        The noise is read from a high difference of closely spaced runs, as in Moré and Wild,
        Estimating Computational Noise, 2011.
        """
        everything = np.arange(len(values))
        far = self._moved(values, everything, _NOISE_ORDER * _NOISE_PROBE)
        points = list(np.linspace(values, far, _NOISE_ORDER + 1)[1:])
        for at in everything.tolist():
            far = self._moved(values, at, 2 * _CURVATURE_PROBE)
            points += [(values + far) / 2, far]
        results = self._run([(0, point) for point in points])
        changes = [np.full(y.shape, np.nan) if each is None else each - y for each in results]

        def size(runs: list[np.ndarray]) -> float:
            highest = np.diff([np.zeros_like(y), *runs], len(runs), axis=0)
            return float(np.linalg.norm(highest * weights))

        noise = size(changes[:_NOISE_ORDER]) / _NOISE_GAIN
        bends = [size(changes[_NOISE_ORDER + 2 * at :][:2]) for at in everything]
        with np.errstate(all="ignore"):
            steps = 2 * _CURVATURE_PROBE * np.sqrt(noise / np.array(bends))
        return np.clip(np.nan_to_num(steps, nan=1e-3), _SHORTEST_STEP, _LONGEST_STEP)

    def _moved(self, values: np.ndarray, at: int | np.ndarray, share: float) -> np.ndarray:
        """The values with some moved by a share of their size; backwards, if a bound is near."""
        low, high, moved = self.lower[at], self.upper[at], values.copy()
        size = np.minimum(np.maximum(np.abs(values[at]), self.floor[at]), 10 * (high - low))
        ahead = values[at] + share * size
        moved[at] = np.where((low <= ahead) & (ahead <= high), ahead, values[at] - share * size)
        return moved

    def _run(self, points: Sequence[tuple[int, np.ndarray]]) -> list[np.ndarray | None]:
        runs = [
            self.records[record].as_run
            | {
                "parameters": self.records[record].known
                | dict(zip(self.names, values, strict=True))
            }
            for record, values in points
        ]
        results = self._outcomes(runs) if runs else []
        self.runs += len(results)
        self.failures += [str(each) for each in results if isinstance(each, SimulationError)]
        return [
            None
            if isinstance(each, SimulationError)
            else self.records[record].in_own_units(self.plant, each.y_matrix)
            for (record, _), each in zip(points, results, strict=True)
        ]

    def _outcomes(self, runs: list[dict[str, Any]]) -> list[Dataset | SimulationError]:
        try:
            return self.plant.simulate_many(runs, self.executor)
        except InputError as error:
            if self.steps is None:
                raise
            # The FMU has taken other values for these parameters, so it refuses only this trial.
            if len(runs) == 1:
                return [SimulationError(str(error))]
            return [outcome for run in runs for outcome in self._outcomes([run])]


def size_floor(
    plant: Plant, names: Sequence[str], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The size by which to judge each parameter where it is near 0."""
    floors = []
    for name, low, high in zip(names, lower, upper, strict=True):
        variable, own = plant.variables[name], abs(own_value(plant, name))
        usual = own or variable.nominal or ((high - low) / 10 if high - low < np.inf else 1.0)
        floors.append(0.0 if low > 0 or high < 0 else usual * (0.1 if own else 1.0))
    return np.array(floors)


def own_value(plant: Plant, name: str) -> float:
    return float(plant.changed.get(name, plant.variables[name].start) or 0.0)

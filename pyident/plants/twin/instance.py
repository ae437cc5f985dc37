"""A twin that runs its plant a sample at a time, where no binary fits the platform."""

import numpy as np

from pyident._support.errors import RunError
from pyident.engine.integrators import Scheme
from pyident.engine.run import State, begin, evaluate
from pyident.engine.step import Step
from pyident.fmi.description import OUTPUT_STATE
from pyident.fmi.instance import Instance, Setup, checked_states
from pyident.fmi.instance import State as Moment
from pyident.plants.twin.accuracy import choose_unseen, ladders
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.twin import Twin

_TOLERANCE = 1e-7
_CALM_SAMPLES = 8
_NONE = np.empty(0)


class TwinInstance(Instance):
    """Each sample is integrated twice, and again with more substeps until two results agree.

    Delay lines are laid out for one scheme, so a plant with a delay keeps its first.
    """

    saves_state = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.name, setup.outputs, setup.first)
        twin = Twin.of(setup.archive, setup.values, setup.name, setup.start_time)
        dt, first = setup.dt, setup.first
        ports = [each.name for each in setup.inputs], [each.name for each in setup.outputs]
        self._problem, self._dt = twin.problem(*ports), dt
        self._u = np.array([twin.numbers[each] for each in ports[0]] if first is None else first)
        if self._problem.d.numel():
            self._ladder = [choose_unseen(twin, *ports, dt).scheme]
        else:
            self._ladder = [
                each for ladder in ladders(self._problem, dt, self._u, _NONE) for each in ladder
            ]
        self._level = self._calm = 0
        self._state = begin(self._step(self._ladder[0]), _NONE, self._u)
        self._scale = self._problem.scales(self._problem.x)
        self._ahead: list[np.ndarray] | None = None
        # The states go by the FMU's names and order, as far as the twin has the same ones.
        names = [each.removeprefix(OUTPUT_STATE) for each in setup.archive.description.state_names]
        own = twin.dae.states
        self._names = tuple(names if set(names) <= set(own) else own)
        self._places = [own.index(name) for name in self._names]
        if setup.states is not None:
            self._state.x[self._places] = checked_states(setup.states, len(self._names), self.name)

    def _save(self) -> Moment:
        return Moment(self._state.x[self._places], self._names, (self._state, self._u))

    def _restore(self, state: Moment) -> None:
        saved, self._u = state.inner
        self._state, self._ahead = State(saved.x.copy(), saved.lines), None
        self._state.x[self._places] = state.x

    def _write(self, values: list[float]) -> None:
        self._u, self._ahead = np.array(values), None

    def _read(self) -> list[float]:
        self._ahead = self._ahead or self._sample(self._level)
        return self._ahead[1].tolist()

    def _advance(self) -> None:
        result = self._ahead or self._sample(self._level)
        x, _, sent = self._refined(result) if len(self._ladder) > 1 else result
        if not np.isfinite(x).all():
            raise RunError(f"The twin of {self.name} found no solution, or an assertion failed.")
        lines = [
            np.append(line[1:], new) for line, new in zip(self._state.lines, sent, strict=True)
        ]
        self._state, self._ahead = State(x, lines), None

    def _step(self, scheme: Scheme) -> Step:
        return discretise(self._problem, scheme, self._dt, False)

    def _sample(self, level: int) -> list[np.ndarray]:
        received = np.array([line[0] for line in self._state.lines])
        step = self._step(self._ladder[level])
        return evaluate(step.function, self._state.x, self._u, _NONE, received)

    def _refined(self, coarse: list[np.ndarray]) -> list[np.ndarray]:
        count, best = len(self._scale), (np.inf, coarse)
        for level in range(self._level + 1, len(self._ladder)):
            fine = self._sample(level)
            with np.errstate(all="ignore"):
                size = self._scale + np.abs(fine[0][:count])
                error = np.max(np.abs(fine[0] - coarse[0])[:count] / size, initial=0)
            if error <= _TOLERANCE:
                self._calm = self._calm + 1 if error < _TOLERANCE / 32 else 0
                self._level = level - 1
                if self._calm >= _CALM_SAMPLES:
                    self._level, self._calm = max(self._level - 1, 0), 0
                return fine
            best, coarse = (error, fine) if error < best[0] else best, fine
        # At a jump of the right-hand side, no scheme does better than the finest.
        return best[1]

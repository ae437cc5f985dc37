"""Steps between two ticks, for plants that drive each other.

A plant holds its inputs through a step. Holding the value at the step's start lags by half a step,
which pumps energy into a spring. Holding the value predicted for its middle is of second order.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyident._support.errors import RunError
from pyident.coupling.links import Signal
from pyident.coupling.members import Action, PlantMember, PortBinding, Running
from pyident.fmi.instance import Instance, State

_SHORTEST_SHARE = 2.0**-10
_MOST_STUCK = 100  # of the shortest steps in a row, all too long


@dataclass(frozen=True)
class Refinement:
    """How coupled plants pass a tick.

    Attributes:
        count: The number of equal steps.
        predicts: Whether inputs are held at their predicted middle.
        allowed: By input, how far a held value may be from the step's mean. A step that misses
            this is undone and halved, if all the plants can save their state.
        rehearses: Whether half of each step is first taken and undone, which must change nothing.
    """

    count: int = 1
    predicts: bool = False
    allowed: Mapping[Signal, float] | None = None
    rehearses: bool = False


class Substeps:
    """Advances the coupled plants by one tick. `exchange` brings their outputs up to date."""

    def __init__(
        self,
        plants: Sequence[tuple[PlantMember, PortBinding, Running]],
        exchange: Sequence[Action],
        is_smooth: Callable[[Signal], bool],
        refinement: Refinement,
    ) -> None:
        self._exchange, self._count = exchange, refinement.count
        self._rehearses = refinement.rehearses
        self._readers = [reader for _, binding, _ in plants for reader in binding.readers]
        ends = np.cumsum([len(member.inputs) for member, _, _ in plants]).tolist()
        self._plants = [
            (running, slice(end - len(member.inputs), end))
            for (member, _, running), end in zip(plants, ends, strict=True)
        ]
        ports = [(member, port) for member, _, _ in plants for port in member.inputs]
        signals = [(member.name, port) for member, port in ports]
        variables = [member.variables[port] for member, port in ports]
        self._low = np.array([-math.inf if v.low is None else v.low for v in variables])
        self._high = np.array([math.inf if v.high is None else v.high for v in variables])
        self._predicted = refinement.predicts * np.array([is_smooth(each) for each in signals])
        allowed = refinement.allowed
        self._allowed = np.array([allowed[each] for each in signals]) if allowed else None
        self._slope = self._last_slope = np.zeros(len(signals))
        self._share, self._stuck = 1.0, 0

    def __call__(self, t: float) -> None:
        instances = [running.instance for running, _ in self._plants]
        can_undo = all(each.saves_state and each.varies_step for each in instances)
        u = self._inputs(t, ())
        for _ in range(self._count):
            if can_undo and self._rehearses:
                states = [(each, each.get_state()) for each in instances]
                self._step(t, u, 0.5)
                _restore(states)
            if can_undo and self._allowed is not None:
                u = self._controlled(t, u, self._allowed)
            else:
                u = self._accepted(u, self._step(t, self._held(u, 1.0), 1.0), 1.0)

    def _controlled(self, t: float, u: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """One step, in as many pieces as it needs. Halves and doubles always end on the step."""
        done = 0.0
        while done < 1:
            states = [(each.instance, each.instance.get_state()) for each, _ in self._plants]
            while True:
                held = self._held(u, self._share)
                new = self._step(t, held, self._share)
                excess = np.max(np.abs(held - (u + new) / 2) / allowed)
                if excess <= 1 or self._share <= _SHORTEST_SHARE:
                    break
                _restore(states)
                self._share /= 2
            self._stuck = (self._stuck + 1) * int(excess > 1)
            if self._stuck > _MOST_STUCK:
                raise RunError("a signal is too rough for the steps to follow it.")
            u, done = self._accepted(u, new, self._share), done + self._share
            if excess < 1 / 8 and self._share < 1 and not done % (2 * self._share):
                self._share *= 2
        return u

    def _held(self, u: np.ndarray, share: float) -> np.ndarray:
        predicted = u + self._slope * (share / 2)
        return np.minimum(
            np.maximum(predicted, np.minimum(u, self._low)), np.maximum(u, self._high)
        )

    def _step(self, t: float, held: np.ndarray, share: float) -> np.ndarray:
        values = held.tolist()
        for running, own in self._plants:
            running.instance.set(values[own])
            running.instance.advance(share)
        return self._inputs(t, self._exchange)

    def _accepted(self, u: np.ndarray, new: np.ndarray, share: float) -> np.ndarray:
        """The slope is the smaller of the last two, or none if they differ in sign.

        So a jump does not overshoot, and a fast ring does not start to ring.
        """
        slope, last = (new - u) * self._predicted / share, self._last_slope
        self._slope = np.minimum(np.maximum(slope, np.minimum(last, 0)), np.maximum(last, 0))
        self._last_slope = slope
        return new

    def _inputs(self, t: float, actions: Sequence[Action]) -> np.ndarray:
        for act in actions:
            act(t)
        return np.array([read() for read in self._readers])


def _restore(states: Sequence[tuple[Instance, State]]) -> None:
    for instance, state in states:
        instance.set_state(state)

"""The loop over the ticks. It is one job, so that an FMU's worker runs it in one trip."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyident._support.errors import RunError
from pyident.cosim.members import Action, Member, PortBinding, Running, SourceMember
from pyident.cosim.signals import Link, Signal, full_name
from pyident.cosim.timing import Clock, Turn
from pyident.fmi.instance import DIVERGED


@dataclass(frozen=True)
class Loop:
    """Every output has a slot on one array, the bus, of which each tick's record is a copy."""

    members: Mapping[str, Member]
    links: Mapping[Signal, Link]
    turns: Sequence[Turn]
    clock: Clock

    @cached_property
    def slots(self) -> dict[Signal, int]:
        """The sources come first, so that one copy puts them all on the bus."""
        members = sorted(self.members.values(), key=lambda m: not isinstance(m, SourceMember))
        signals = [(member.name, port) for member in members for port in member.outputs]
        return {signal: slot for slot, signal in enumerate(signals)}

    def __call__(self, buffer: Any) -> None:
        bus = np.array([self.members[name].initial.get(port, np.nan) for name, port in self.slots])
        with ExitStack() as cleanup:
            running = {name: self._open(each, bus, cleanup) for name, each in self.members.items()}
            self._run(buffer, bus, running)

    def _run(self, buffer: Any, bus: np.ndarray, running: Mapping[str, Running]) -> None:
        record, reached, dt, last = (
            buffer.record,
            buffer.reached,
            self.clock.dt,
            self.clock.count - 1,
        )
        played = self._played()
        sources = bus[: played.shape[1]]
        actions, later = (self._actions(running, first=first) for first in (True, False))
        advances = [(self.clock.periods[n], r.advance) for n, r in running.items() if r.advance]
        for tick, values in enumerate(played):
            t = tick * dt
            reached(tick, t)
            sources[:] = values
            for period, act in actions:
                if not tick % period:
                    act(t)
            if not np.vdot(bus, bus) < DIVERGED**2:
                self._check(bus)
            record[tick] = bus
            reached(tick + 1, t)
            for period, advance in advances:
                if not tick % period and tick + period <= last:
                    advance(t)
            actions = later

    def _open(self, member: Member, bus: np.ndarray, cleanup: ExitStack) -> Running:
        readers = [self.links[member.name, p].reader(bus.data, self.slots) for p in member.inputs]
        first = self.slots[member.name, member.outputs[0]] if member.outputs else 0
        seconds = self.clock.dt * self.clock.periods[member.name]
        return member.open(
            PortBinding(readers, bus[first:][: len(member.outputs)], seconds, cleanup)
        )

    def _played(self) -> np.ndarray:
        """Every source's value at every tick."""
        ticks = np.arange(self.clock.count)
        tables = [np.empty((len(ticks), 0))]
        for name, member in self.members.items():
            if isinstance(member, SourceMember):
                period = self.clock.periods[name]
                rows = ticks // period
                tables.append(member.source.samples(rows[-1] + 1, self.clock.dt * period)[rows])
        return np.hstack(tables)

    def _actions(self, running: Mapping[str, Running], first: bool) -> list[tuple[int, Action]]:
        actions: list[tuple[int, Action]] = []
        seen = set()
        for name, complete in self.turns:
            member = running[name]
            due = [member.start] if first and name not in seen else []
            if complete:
                due.append(member.after_peek if name in seen else member.step)
            else:
                due.append(member.peek)
            actions += [(self.clock.periods[name], action) for action in due if action]
            seen.add(name)
        return actions

    def _check(self, bus: np.ndarray) -> None:
        """Blame the first signal in the tick's order that is out of bounds."""
        for name, _ in self.turns:
            for port in self.members[name].outputs:
                value = bus[self.slots[name, port]]
                label = full_name((name, port))
                if np.isnan(value):
                    raise RunError(f"{label} is NaN. Check {name}'s settings and its arithmetic.")
                if abs(value) >= DIVERGED:
                    raise RunError(
                        f"The loop diverges: {label} has reached {value:.3g}. Check the sign of "
                        "the feedback, and lower the gains or an estimator's step size."
                    )

"""Members with their links and their order, and the same at work on one bus."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyident._support.errors import RunError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.coupling.links import Link, Signal, full_name
from pyident.coupling.members import Action, Member, PlantMember, PortBinding
from pyident.coupling.rings import FixedPoint
from pyident.coupling.substeps import Refinement, Substeps
from pyident.coupling.timing import Clock, Turn, reachable, rings
from pyident.fmi import stepping


@dataclass(frozen=True)
class CoupledSystem:
    """Every output has a slot on one array, the bus."""

    members: Mapping[str, Member]
    links: Mapping[Signal, Link]
    turns: Sequence[Turn]
    clock: Clock
    refinement: Refinement | None = None

    @cached_property
    def slots(self) -> dict[Signal, int]:
        """The sources come first, so that one copy puts them all on the bus."""
        members = sorted(self.members.values(), key=lambda member: not member.is_source)
        signals = [(member.name, port) for member in members for port in member.outputs]
        return {signal: slot for slot, signal in enumerate(signals)}

    @cached_property
    def coupled(self) -> dict[str, PlantMember]:
        """The continuous plants that drive one, or that one drives."""
        continuous = {name for name, member in self.members.items() if member.is_continuous}
        pairs = [(name, each) for name in continuous for each in self.drivers(name) & continuous]
        names = {name for pair in pairs for name in pair}
        return {n: m for n, m in self.members.items() if n in names and isinstance(m, PlantMember)}

    def drivers(self, name: str) -> set[str]:
        links = (self.links[name, port] for port in self.members[name].inputs)
        return {driver for link in links for driver, _ in link.signals}

    def step_counts(self) -> Iterator[int]:
        """Rising numbers of steps in a tick, which every coupled plant can take."""
        plants = [each.plant for each in self.coupled.values() if each.plant.runs_by == "cs"]
        fixed = [stepping.fixed_step(plant.archive.description) for plant in plants]
        most = math.gcd(*(max(round(self.clock.dt / step), 1) for step in fixed if step))
        count = 1
        while True:
            yield count
            if count == most:
                return
            count = next((n for n in range(2 * count, most) if not most % n), most or 2 * count)


class Session:
    """A network at work. An action is due on the ticks that its period divides.

    Attributes:
        first, later: What brings the outputs up to date, on the first tick and on any other.
        advances: What moves the plants on, once a tick is recorded.
    """

    def __init__(self, network: CoupledSystem, cleanup: ExitStack) -> None:
        self._network, self._members = network, network.members
        self.notes: list[Finding] = []
        initial = [self._members[name].initial.get(port, np.nan) for name, port in network.slots]
        self.bus = np.array(initial, dtype=float)
        self._refined = network.coupled if network.refinement else {}
        self._bindings = {
            name: self._binding(each, cleanup) for name, each in self._members.items()
        }
        self._running = {
            name: each.open(self._bindings[name]) for name, each in self._members.items()
        }
        periods = network.clock.periods
        turns = list(self._turns())
        self.later = [(periods[turn.member], act) for turn, act in turns if act]
        self.first = [(1, act) for act in self._first_actions(turns) if act]
        self.advances = [
            (periods[name], running.advance)
            for name, running in self._running.items()
            if running.advance and name not in self._refined
        ]
        if network.refinement and self._refined:
            plants = [(m, self._bindings[n], self._running[n]) for n, m in self._refined.items()]
            exchange = [act for turn, act in turns if act and turn.member in self._refined]
            # Last, since it leaves the next tick's values on the bus.
            self.advances.append(
                (1, Substeps(plants, exchange, self._is_smooth, network.refinement))
            )

    def final_notes(self) -> list[Finding]:
        """Those about the start, and the members' own about their runs."""
        members = self._running.items()
        return self.notes + [
            n.reworded(f"{name}: {n}") for name, own in members for n in own.notes()
        ]

    def _binding(self, member: Member, cleanup: ExitStack) -> PortBinding:
        network, name = self._network, member.name
        readers = [
            network.links[name, p].reader(self.bus.data, network.slots) for p in member.inputs
        ]
        first = network.slots[name, member.outputs[0]] if member.outputs else 0
        seconds = network.clock.dt * network.clock.periods[name]
        if network.refinement and name in self._refined:
            seconds /= network.refinement.count
        return PortBinding(readers, self.bus[first:][: len(member.outputs)], seconds, cleanup)

    def _is_smooth(self, target: Signal) -> bool:
        signals = [target, *self._network.links[target].signals]
        return all(self._refined[n].is_smooth(port) for n, port in signals if n in self._refined)

    def _turns(self) -> Iterator[tuple[Turn, Action | None]]:
        seen = set[str]()
        for turn in self._network.turns:
            running = self._running[turn.member]
            if turn.ring:
                yield turn, self._solver(turn)
            elif turn.complete:
                yield turn, running.after_peek if turn.member in seen else running.step
            else:
                yield turn, running.peek
            seen.update(turn.members)

    def _first_actions(
        self, turns: Sequence[tuple[Turn, Action | None]]
    ) -> Iterator[Action | None]:
        """Each member starts just before its first turn, and a ring of plants all at once."""
        waiting = dict(self._members)
        for turn, act in turns:
            for name in turn.members:
                if name not in waiting:
                    continue
                together = self._ring_of_plants(name, waiting)
                if together:
                    yield self._starter(together)
                for each in together or [name]:
                    del waiting[each]
                    yield self._running[each].start
            yield act

    def _ring_of_plants(self, name: str, waiting: Mapping[str, Member]) -> list[str]:
        """This plant and those upstream that have not started, if they hold a ring."""
        plants = {each for each, member in waiting.items() if member.is_plant}
        if name not in plants:
            return []
        drivers = {each: self._network.drivers(each) & plants for each in plants}
        above = reachable(name, drivers)
        names = list(dict.fromkeys([name, *(each for each in waiting if each in above)]))
        return names if rings({each: drivers[each] for each in names}) else []

    def _starter(self, names: Sequence[str]) -> Action:
        """Finds first inputs at which each plant starts with what the others start at."""
        links, members = self._network.links, [self._members[name] for name in names]
        needed = {s for each in members for p in each.inputs for s in links[each.name, p].signals}
        slots = [slot for s, slot in self._network.slots.items() if s in needed and s[0] in names]

        def sweep(z: np.ndarray) -> np.ndarray:
            self.bus[slots] = z
            for member in members:
                binding = self._bindings[member.name]
                binding.y[:] = member.first_outputs(member.first_inputs(binding), binding.dt)
            return self.bus[slots]

        def start(t: float) -> None:
            before = self.bus.copy()
            try:
                is_found = FixedPoint(sweep).solve(sweep(self.bus[slots]))
            except RunError:
                is_found = False
            if not is_found:
                self.bus[:] = before
                text = (
                    f"No start was found on which {listed(names)} agree, so the run begins with "
                    "a transient. Give their states start values."
                )
                self.notes.append(Finding("inconsistent-start", text, names[0]))

        return start

    def _solver(self, turn: Turn) -> Action:
        slots = [self._network.slots[signal] for signal in turn.ring]
        peeks = [peek for name in turn.members if (peek := self._running[name].peek)]

        def sweep(z: np.ndarray) -> np.ndarray:
            self.bus[slots] = z
            for peek in peeks:
                peek(0.0)
            return self.bus[slots]

        solver = FixedPoint(sweep)

        def solve(t: float) -> None:
            guess = self.bus[slots]
            if not solver.solve(sweep(guess) if np.isnan(guess).any() else guess):
                raise RunError(
                    f"the algebraic loop through {listed(map(full_name, turn.ring))} has no "
                    "solution that could be found. Check its gains, or break it with `delayed`."
                )

        return solve

"""When each member acts: the ticks, and the order within one tick."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

from pyident._support.errors import InputError
from pyident.coupling.links import Link, Signal
from pyident.coupling.members import Member, PlantMember
from pyident.data.dataset import sample_time

Node = TypeVar("Node")

_SLACK = 1e-9
# A tick far below every sample time is more likely a rounded 1/3 than what the user meant.
_MOST_SUBDIVISIONS = 100


@dataclass(frozen=True)
class Clock:
    """`count` ticks of `dt` seconds, and how many of them each member's own step takes."""

    dt: float
    count: int
    periods: dict[str, int]

    @classmethod
    def of(cls, rates: Mapping[str, float | None], duration: float, dt: float | None) -> "Clock":
        own = {name: seconds for name, seconds in rates.items() if seconds is not None}
        tick = common_tick(own) if dt is None else sample_time(dt)
        periods = dict.fromkeys(rates, 1)
        for name, seconds in own.items():
            periods[name] = round(seconds / tick)
            if not _is_whole(seconds / tick):
                raise InputError(
                    f"{name} steps every {seconds:g} s, which is no whole multiple of the tick, "
                    f"dt = {tick:g} s. Choose a dt that divides it, or leave dt out."
                )
        ticks = duration / tick
        return cls(tick, round(ticks) if _is_whole(ticks) else math.ceil(ticks), periods)


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) <= _SLACK * ratio


def common_tick(rates: Mapping[str, float]) -> float:
    if not rates:
        raise InputError("No component has a sample time of its own; give dt, in seconds.")
    shortest = min(rates.values())
    ratios = [Fraction(each / shortest).limit_denominator(10**4) for each in rates.values()]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts > _MOST_SUBDIVISIONS or not all(
        _is_whole(s * parts / shortest) for s in rates.values()
    ):
        given = ", ".join(f"{name} {seconds:.12g} s" for name, seconds in rates.items())
        raise InputError(
            f"The sample times have no sensible common divisor: {given}. Make them whole "
            "multiples of one tick, or give that tick as dt."
        )
    return shortest if parts == 1 else float(f"{shortest / parts:.15g}")


class OutputCycle(InputError):
    """Outputs that each need the other within one tick."""

    signals: Sequence[Signal] = ()


class Turn(NamedTuple):
    """A member's turn. Before it is `complete`, it only shows the outputs that it can.

    With a `ring`, it is the turn of all to whom those signals belong, who solve for them together.
    """

    member: str
    complete: bool
    ring: tuple[Signal, ...] = ()

    @property
    def members(self) -> list[str]:
        return list(dict.fromkeys([self.member, *(name for name, _ in self.ring)]))


def signal_order(members: Sequence[Member], links: Mapping[Signal, Link]) -> list[Turn]:
    """Each member steps once its inputs are known; ties go by the listed order.

    In a loop, a member first shows the outputs that need none of its missing inputs. A loop in
    which nobody can is algebraic. It is solved if its members can do that, and refused otherwise.
    """
    waiting = {member.name: member for member in members}
    known: set[Signal] = set()
    turns = []
    while waiting:
        missing = {
            name: {port: links[name, port].signals - known for port in member.inputs}
            for name, member in waiting.items()
        }
        ready = [name for name in waiting if not any(missing[name].values())]
        if ready:
            member = waiting.pop(ready[0])
            shown = list(member.outputs)
        elif opener := _loop_opener(waiting, missing, known):
            member, shown = opener
        else:
            ring = _algebraic_ring(waiting, missing)
            known.update(ring)
            turns.append(Turn(ring[0][0], complete=False, ring=ring))
            continue
        known.update((member.name, port) for port in shown)
        turns.append(Turn(member.name, complete=bool(ready)))
    return turns


Missing = Mapping[str, Mapping[str, set[Signal]]]


def _loop_opener(
    waiting: Mapping[str, Member], missing: Missing, known: set[Signal]
) -> tuple[Member, list[str]] | None:
    """Who goes first in a loop, and with which outputs.

    A member starts at the inputs known by then, so the choice matters on the first tick: it
    falls on a loop that waits for no other, and there on the plant nearest to the controller.
    """
    drivers = {
        name: {driver for signals in ports.values() for driver, _ in signals}
        for name, ports in missing.items()
    }
    upstream = {name: reachable(name, drivers) for name in waiting}

    def rank(member: Member) -> tuple[bool, bool, bool]:
        waits_for_others = any(member.name not in upstream[each] for each in upstream[member.name])
        after_a_plant = any(waiting[driver].is_plant for driver in drivers[member.name])
        return waits_for_others, not member.is_plant, after_a_plant

    for member in sorted(waiting.values(), key=rank):
        shown = [
            output
            for output in member.outputs
            if (member.name, output) not in known
            and not any(missing[member.name][port] for port in member.needs(output))
        ]
        if shown:
            return member, shown
    return None


def reachable(start: Node, drivers: Mapping[Node, set[Node]]) -> set[Node]:
    """All that lies upstream. That includes `start` only if it is on a ring."""
    found: set[Node] = set()
    frontier = set(drivers[start])
    while frontier:
        found |= frontier
        frontier = {each for name in frontier for each in drivers[name]} - found
    return found


def rings(drivers: Mapping[Node, set[Node]]) -> list[list[Node]]:
    """The groups whose nodes all lie upstream of each other, the most upstream first."""
    upstream = {node: reachable(node, drivers) for node in drivers}
    groups = {
        tuple(other for other in drivers if other in above and node in upstream[other]): len(above)
        for node, above in upstream.items()
        if node in above
    }
    return [list(group) for group in sorted(groups, key=groups.__getitem__)]


def _algebraic_ring(waiting: Mapping[str, Member], missing: Missing) -> tuple[Signal, ...]:
    """The first ring of signals that need each other, if it can be solved."""
    unknown = sorted(
        {each for ports in missing.values() for held in ports.values() for each in held}
    )
    needed = {
        (name, output): {
            each for port in waiting[name].needs(output) for each in missing[name][port]
        }
        for name, output in unknown
    }
    ring = rings(needed)[0]
    members = [waiting[name] for name, _ in ring]
    if can_solve(members):
        return tuple(ring)
    signal, entered_by = ring[0], dict[Signal, str]()
    while signal not in entered_by:
        name, output = signal
        needs = (
            (port, each)
            for port in waiting[name].needs(output)
            for each in sorted(missing[name][port])
        )
        entered_by[name, output], signal = next(pair for pair in needs if pair[1] in ring)
    walked = list(entered_by)
    loop = walked[walked.index(signal) :][::-1]
    ports = [f"{name}.{port}" for name, out in loop for port in (entered_by[name, out], out)]
    error = OutputCycle(
        f"There is an algebraic loop: {' -> '.join([*ports, ports[0]])}. Each of these needs "
        "the one before it in the same tick. Break the loop: name one of its inputs in "
        "`delayed`, or give a model a delay of at least one sample."
    )
    error.signals = ring
    raise error


def can_solve(members: Sequence[Member]) -> bool:
    """Plants on one clock. A sampled controller among them reads before it acts, as a real one."""
    return all(isinstance(each, PlantMember) and each.is_plant for each in members) and (
        len({(each.dt, each.is_continuous) for each in members}) == 1
    )

"""Rings of signals that need each other at the same instant: which to solve, and solving them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.coupling.links import Link, Signal, full_name
from pyident.coupling.members import Member, PlantMember
from pyident.coupling.timing import OutputCycle, Turn, can_solve, rings, signal_order
from pyident.fmi import stepping
from pyident.fmi.compatibility import obstacle

_SOLVED, _CLOSE_ENOUGH = 1e-11, 1e-6  # of a signal's size; the second allows for single precision
_NUDGE = 1e-5
_MOST_ITERATIONS, _MOST_HALVINGS = 40, 10


@dataclass
class TickOrder:
    """The turns of a tick. `late` are the outputs by which a ring is closed one step late."""

    turns: list[Turn] = field(default_factory=list)
    late: list[Signal] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)


def ordered(members: Mapping[str, Member], links: Mapping[Signal, Link], tick: float) -> TickOrder:
    """A ring of plants is solved. In one with a sampled member, a plant is read first."""
    order = TickOrder()
    for ring in _possible_rings(members, links):
        inside = [members[name] for name in dict.fromkeys(name for name, _ in ring)]
        if not can_solve(inside):
            continue
        for member in inside:
            assert isinstance(member, PlantMember)
            silent = [y for name, y in ring if name == member.name and y not in member.passing]
            if silent and not _learn_passing(member, silent, member.dt or tick):
                order.late += [(member.name, output) for output in silent]
    for ring in _possible_rings(members, links):
        if can_solve([members[name] for name, _ in ring]):
            for name, _ in ring:
                _make_direct(members[name], ring)
        else:
            order.late += [each for each in ring if not members[each[0]].needs(each[1])]
    while True:
        try:
            order.turns = signal_order(list(members.values()), links)
            return order
        except OutputCycle as loop:
            plants = [m for name, _ in loop.signals if isinstance(m := members[name], PlantMember)]
            if not plants:
                raise
            plant = min(plants, key=lambda each: each.plant.archive.description.is_export)
            plant.direct = False
            order.late += [each for each in loop.signals if each[0] == plant.name]
            text = (
                f"{plant.name} may pass an input straight to an output, inside a sampled loop. It "
                "is read before its inputs are set, so that part arrives one step late."
            )
            order.notes.append(Finding("feedthrough-late", text, plant.name))


def _possible_rings(
    members: Mapping[str, Member], links: Mapping[Signal, Link]
) -> list[list[Signal]]:
    drivers: dict[Signal, set[Signal]] = {}
    for name, member in members.items():
        passing = member.may_pass if isinstance(member, PlantMember) else member.needs
        for output in member.outputs:
            drivers[name, output] = {
                s for port in passing(output) for s in links[name, port].signals
            }
    return rings(drivers)


def _learn_passing(member: PlantMember, outputs: Sequence[str], dt: float) -> bool:
    """Settle what the FMU does not declare. False if it stays unknown, and is taken as nothing.

    An input's direct effect stays the same however short the step is. Any other shrinks with it.
    """
    plant = member.plant
    if plant.is_immediate:
        member.passing |= dict.fromkeys(outputs, plant.inputs)
        return True
    key = "passing", member.inputs, member.outputs, dt, *plant.changed.items()
    if key not in plant.archive.learned:
        plant.archive.learned[key] = None
        if not stepping.fixed_step(plant.archive.description):
            with suppress(RunError):
                short, shorter = (np.abs(_effects(member, dt * share)) for share in (1e-2, 1e-4))
                plant.archive.learned[key] = (shorter > 0.5 * short) & (short > 0)
    found = plant.archive.learned[key]
    for output in outputs:
        column = () if found is None else found[:, member.outputs.index(output)]
        member.passing[output] = tuple(member.inputs[at] for at in np.flatnonzero(column))
    return found is not None


def _effects(member: PlantMember, step: float) -> np.ndarray:
    """How a nudge of each input (rows) moves each output within one step, above rounding."""
    first = [member.start_value(port) for port in member.inputs]

    def response(inputs: list[float]) -> np.ndarray:
        with member.opened(step, first) as instance:
            instance.set(inputs)
            instance.advance()
            return np.array(instance.get())

    rest, rows = response(first), []
    for at, port in enumerate(member.inputs):
        variable, nudged = member.variables[port], list(first)
        size = 0.01 * (abs(first[at]) or variable.nominal or 1.0) * member.is_smooth(port)
        nudged[at] += (
            -size if variable.high is not None and first[at] + size > variable.high else size
        )
        effect = response(nudged) - rest
        rows.append(np.where(np.abs(effect) > 1e-9 * np.abs(rest), effect, 0.0))
    return np.array(rows)


def _make_direct(member: Member, ring: Sequence[Signal]) -> None:
    """Let it show the effect of its inputs at once, any number of times."""
    assert isinstance(member, PlantMember)
    plant, member.direct = member.plant, True
    if plant.is_immediate:
        return
    interface = plant.archive.description.interfaces["cs"]
    if plant.interface is None and not obstacle(plant.archive, "me"):
        member.plant = plant.with_settings(interface="me")
    elif not (interface.saves_state and interface.variable_step and not interface.internal_step):
        raise InputError(
            f"There is an algebraic loop through {listed(map(full_name, ring))}: each needs "
            f"another at the same instant. To solve it, {member.name} must run by model exchange, "
            "or save its state (canGetAndSetFMUstate) and take steps of any length. Or break the "
            "loop: name one of its inputs in `delayed`."
        )


class FixedPoint:
    """Solves z = f(z) by Newton's method. Its slopes serve again for as long as they work."""

    def __init__(self, f: Callable[[np.ndarray], np.ndarray]) -> None:
        self._f = f
        self._inverse: np.ndarray | None = None
        self._size: np.ndarray | float = 0.0

    def solve(self, z: np.ndarray) -> bool:
        """Whether there is a solution near z. If so, f was last called with it."""
        residual = self._f(z) - z
        for _ in range(_MOST_ITERATIONS):
            self._size = np.maximum(self._size, np.abs(z + residual))
            error = self._error(residual)
            if error <= _SOLVED:
                return True
            is_fresh = self._inverse is None
            if self._inverse is None:
                self._inverse = self._inverted(z, residual)
            step = self._inverse @ residual
            for _ in range(_MOST_HALVINGS if is_fresh else 1):
                trial = self._f(z + step) - (z + step)
                if self._error(trial) < error:
                    break
                step = step / 2
            else:
                if is_fresh and error <= _CLOSE_ENOUGH:
                    self._f(z)
                    return True
                # Where the slopes tell nothing, as at a switch, plain iteration may still do.
                step = residual * is_fresh
                trial = self._f(z + step) - (z + step)
            if self._error(trial) > 0.1 * error:
                self._inverse = None
            z, residual = z + step, trial
        return False

    def _scale(self) -> np.ndarray:
        size = np.asarray(self._size)
        return size + (1e-6 * size.max() or 1.0)

    def _error(self, residual: np.ndarray) -> float:
        return float(np.linalg.norm(residual / self._scale()))

    def _inverted(self, z: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Of 1 − f′. Where that is singular, many solutions or none are left."""
        scale = self._scale()
        moved = [self._f(z + nudge) - (z + residual) for nudge in np.diag(_NUDGE * scale)]
        scaled = np.eye(len(z)) - np.transpose(moved) / (_NUDGE * scale[:, None])
        left, gains, right = np.linalg.svd(scaled)
        inverse = right.T / np.where(gains > 1e-8, gains, np.inf) @ left.T
        return scale[:, None] * inverse / scale

"""The error of holding one plant's output while another takes a step: its check and its control.

Both compare whole runs, since a small error in each step can add up to a large one.
"""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.errors import RunError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cosim.loop import run_loop
from pyident.cosim.members import ReplayedMember
from pyident.cosim.python_member import PythonMember
from pyident.coupling.links import Signal, full_name
from pyident.coupling.network import CoupledSystem
from pyident.coupling.substeps import Refinement
from pyident.fmi import stepping
from pyident.fmi.compatibility import obstacle
from pyident.fmi.instance import SimulationError

# Shares of an output's range.
_NOTICEABLE, _SERIOUS = 0.01, 0.05
_PROPORTIONAL = 0.1  # below this, the error is taken to shrink with the step
_NUDGE = 1e-4
_SEARCH_SECONDS, _STALLED_SECONDS = 5.0, 20.0
_ROOMY = 100  # fixed steps in a tick
# Steps in a tick, and in a run.
_FEWEST_TRIED, _MOST_IN_A_TICK, _MOST_STEPS = 8, 2**16, 5_000_000
# A stiff coupling can diverge within the first ticks at many lengths of the step.
_FIRST_TICKS, _STIFFEST = 20, 1024


@dataclass(frozen=True)
class Compared:
    """The coupled plants' continuous outputs, by which two runs are compared."""

    names: list[str]
    slots: list[int]

    @classmethod
    def of(cls, network: CoupledSystem) -> "Compared":
        plants = network.coupled.values()
        signals = [(p.name, port) for p in plants for port in p.outputs if p.is_smooth(port)]
        return cls(list(map(full_name, signals)), [network.slots[each] for each in signals])

    def shares(self, table: np.ndarray, better: np.ndarray) -> np.ndarray:
        return stepping.shares(table[:, self.slots], better[:, self.slots])

    def worst(self, shares: np.ndarray) -> str:
        return self.names[int(shares.argmax())]


def coupling_notes(network: CoupledSystem, table: np.ndarray) -> list[Finding]:
    """Say so if the plants give other outputs than `table` when they exchange more often."""
    compared, plants = Compared.of(network), listed(network.coupled)
    if not compared.slots or len(table) < 2:
        return []
    found = coupling_error(network, table)
    if found is None:
        text = f"The coupling of {plants} is unchecked: they do not run at a shorter step."
        return [Finding("coupling-unchecked", text)]
    errors, step = found
    if errors.max() <= _NOTICEABLE:
        return []
    advice = f", or a dt of {step:g} s for an error below {_NOTICEABLE:.0%}" if step else ""
    text = (
        f"The coupled plants {plants} exchange their signals only every {network.clock.dt:g} s, "
        f"which moves {stepping.largest(errors, compared.names)}. Give tolerance=1e-3{advice}."
    )
    is_serious = errors.max() > _SERIOUS
    return [
        Finding(
            "coupling-error", text, compared.worst(errors), "serious" if is_serious else "warning"
        )
    ]


def coupling_error(
    network: CoupledSystem, table: np.ndarray
) -> tuple[np.ndarray, float | None] | None:
    """Each compared output's error, and a tick that would do. None if no shorter step exists."""
    compared, again = Compared.of(network), _replaying(network, table)
    counts, deadline = network.step_counts(), time.monotonic() + _SEARCH_SECONDS
    count, last, rows, found = next(counts), table, len(table), None
    for finer_count in counts:
        try:
            finer, _ = run_loop(replace(again, refinement=Refinement(finer_count)))
        except RunError:
            break
        if found is None and compared.shares(table, finer).max() > _NOTICEABLE / 2:
            rows = _repeatable_rows(network, table)
        # The error goes with the step, so the finer run still has its share of it.
        beyond = finer + (finer - last) * count / (finer_count - count)
        left = compared.shares(last[:rows], beyond[:rows]).max()
        if left < _PROPORTIONAL:
            step = _round_step(network.clock.dt, count * left / (_NOTICEABLE / 2))
            return compared.shares(table[:rows], beyond[:rows]), step if _takes(
                network, step
            ) else None
        found = compared.shares(table[:rows], finer[:rows]), None
        is_late = finer_count >= _FEWEST_TRIED and time.monotonic() > deadline
        if is_late or finer_count > _MOST_IN_A_TICK:
            break
        count, last = finer_count, finer
    return found


def _round_step(dt: float, parts: float) -> float:
    """dt in at least so many parts, which is 2, 5, 10, 20 or the like."""
    counts = (digit * 10**power for power in itertools.count() for digit in (2, 5, 10))
    return dt / next(count for count in counts if count >= parts)


def _takes(network: CoupledSystem, step: float) -> bool:
    plants = [each.plant for each in network.coupled.values() if each.plant.runs_by == "cs"]
    return all(stepping.takes_step(plant.archive.description, step) for plant in plants)


def _replaying(network: CoupledSystem, table: np.ndarray, nudge: float = 0.0) -> CoupledSystem:
    """A user's own code may act on the world, so a check plays back what it gave."""
    members = dict(network.members)
    for name, member in network.members.items():
        if isinstance(member, PythonMember):
            slots = [network.slots[name, port] for port in member.outputs]
            rows = table[:: network.clock.periods[name], slots]
            rows[0] += nudge * (rows.mean(axis=0) - rows[0])
            ports = {key: getattr(member, key) for key in ("inputs", "outputs", "dt", "initial")}
            members[name] = ReplayedMember(name=name, rows=rows, **ports)
    return replace(network, members=members)


def _repeatable_rows(network: CoupledSystem, table: np.ndarray) -> int:
    """With no feedback, an unstable plant magnifies any difference. Stop before that shows."""
    nudged = _replaying(network, table, _NUDGE)
    if not any(isinstance(each, ReplayedMember) for each in nudged.members.values()):
        return len(table)
    slots = Compared.of(network).slots
    try:
        again = run_loop(nudged)[0]
    except SimulationError as error:
        again = table[:2] if error.record is None else error.record
    moved = np.abs(again - table[: len(again)])[:, slots] / stepping.ranges(table[:, slots])
    lost = np.flatnonzero((moved > _NUDGE).any(axis=1))
    return max(int(lost[0]), 2) if len(lost) else max(len(again), 2)


@dataclass(frozen=True)
class Controlled:
    """The last of the runs at ever shorter steps."""

    refinement: Refinement
    table: np.ndarray
    notes: list[Finding]


def free_the_step(network: CoupledSystem) -> None:
    """Choose model exchange where co-simulation would stand in the way of a tolerance."""
    for member in network.coupled.values():
        plant = member.plant
        if plant.runs_by != "cs" or plant.interface or obstacle(plant.archive, "me"):
            continue
        fixed = stepping.fixed_step(plant.archive.description) or 0.0
        if fixed * _ROOMY > network.clock.dt:
            member.run_by(plant.with_settings(interface="me"))
        else:
            member.run_by(plant.on_time(member.inputs, member.outputs))


def controlled(network: CoupledSystem, tolerance: float) -> Controlled:
    """Run until two runs in a row agree within `tolerance` of each output's range."""
    compared, differences, run = Compared.of(network), list[np.ndarray](), None
    deadline = time.monotonic() + _STALLED_SECONDS
    for finer in _ever_finer(network, tolerance):
        if run is not None:
            differences.append(compared.shares(run.table, finer.table))
        run, worst = finer, [each.max(initial=0.0) for each in differences]
        if worst and worst[-1] <= tolerance:
            return run
        # The plants' own solvers set a limit, which no shorter step passes.
        has_stalled = len(worst) > 3 and min(worst[-3:]) > 0.7 * worst[-4]
        if has_stalled and (worst[-1] < _NOTICEABLE or time.monotonic() > deadline):
            break
    assert run is not None
    if differences:
        moved = stepping.largest(differences[-1], compared.names)
        reason, subject = (
            f"shortening it once more still moved {moved}",
            compared.worst(differences[-1]),
        )
    else:
        reason, subject = "no run at another step can confirm the result", ""
    text = (
        f"The tolerance of {tolerance:g} was not met. The plants exchange their signals every "
        f"{network.clock.dt / run.refinement.count:.3g} s, and {reason}."
    )
    is_serious = not differences or differences[-1].max() > _NOTICEABLE
    missed = Finding("tolerance-missed", text, subject, "serious" if is_serious else "warning")
    return replace(run, notes=[*run.notes, missed])


def _ever_finer(network: CoupledSystem, tolerance: float) -> Iterator[Controlled]:
    """Each run that ends well. At a step that is far too long, a run may diverge."""
    sizes: dict[Signal, float] = {}
    may_undo, failed_at, failure = True, -math.inf, None
    for count in network.step_counts():
        if count > 2 and (count > _MOST_IN_A_TICK or count * network.clock.count > _MOST_STEPS):
            break
        allowed = {each: 4 * tolerance * size / count**2 for each, size in sizes.items()}
        refinement = Refinement(count, True, allowed if may_undo else None)
        try:
            try:
                table, notes = run_loop(replace(network, refinement=refinement))
            except RunError:
                if not refinement.allowed:
                    raise
                may_undo, refinement = False, Refinement(count, True)
                table, notes = run_loop(replace(network, refinement=refinement))
        except RunError as error:
            failure, ticks = error, (getattr(error, "time", None) or 0.0) / network.clock.dt
            # A failure that does not move with the step is not the step's fault.
            if abs(ticks - failed_at) <= 0.01 * ticks and not (
                0 < ticks < _FIRST_TICKS and count < _STIFFEST
            ):
                raise
            failed_at = ticks
            continue
        if not sizes:
            may_undo = _undoes_well(replace(network, refinement=refinement), table, tolerance)
        failure, sizes = None, _input_ranges(network, table)
        yield Controlled(refinement, table, notes)
    if failure:
        raise failure


def _undoes_well(network: CoupledSystem, table: np.ndarray, tolerance: float) -> bool:
    """Some FMUs save only a part of their state, and others are changed by saving it."""
    assert network.refinement
    try:
        again, _ = run_loop(
            replace(network, refinement=replace(network.refinement, rehearses=True))
        )
    except RunError:
        return False
    return bool(Compared.of(network).shares(again, table).max(initial=0.0) <= tolerance / 10)


def _input_ranges(network: CoupledSystem, table: np.ndarray) -> dict[Signal, float]:
    sizes = {}
    for name, member in network.coupled.items():
        for port in member.inputs:
            values = network.links[name, port].value(lambda each: table[:, network.slots[each]])
            sizes[name, port] = float(stepping.ranges(np.reshape(values, (-1, 1)))[0])
    return sizes

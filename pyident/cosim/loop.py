"""The loop over the ticks. It is one job, so that an FMU's worker runs it in one trip."""

from contextlib import ExitStack
from functools import partial

import numpy as np

from pyident._support.errors import RunError
from pyident._support.findings import Finding
from pyident.cosim.members import ModelBasedMember, SourceMember
from pyident.coupling.links import Signal, full_name
from pyident.coupling.members import PlantMember
from pyident.coupling.network import CoupledSystem, Session
from pyident.fmi.instance import DIVERGED
from pyident.fmi.worker.jobs import ResultBuffer, run_job


def run_loop(network: CoupledSystem, isolate: bool = True) -> tuple[np.ndarray, list[Finding]]:
    """The bus at every tick, and what there is to say about the run."""
    plants = [each.plant for each in network.members.values() if isinstance(each, PlantMember)]
    notes, table = run_job(
        partial(_run, network),
        shape=(network.clock.count, len(network.slots)),
        timeout=min((plant.timeout for plant in plants if plant.timeout), default=None),
        label="The co-simulation",
        isolate=isolate and bool(plants),
    )
    return table, notes


def _run(network: CoupledSystem, buffer: ResultBuffer) -> list[Finding]:
    record, reached = buffer.record, buffer.reached
    dt, last = network.clock.dt, network.clock.count - 1
    played = _played(network)
    with ExitStack() as cleanup:
        session = Session(network, cleanup)
        bus, actions, later, advances = session.bus, session.first, session.later, session.advances
        sources = bus[: played.shape[1]]
        for tick, values in enumerate(played):
            t = tick * dt
            reached(tick, t)
            sources[:] = values
            for period, act in actions:
                if not tick % period:
                    act(t)
            if not np.vdot(bus, bus) < DIVERGED**2:
                _check(network, bus)
            record[tick] = bus
            reached(tick + 1, t)
            for period, advance in advances:
                if not tick % period and tick + period <= last:
                    advance(t)
            actions = later
    return session.final_notes()


def _played(network: CoupledSystem) -> np.ndarray:
    """Every source's value at every tick."""
    ticks = np.arange(network.clock.count)
    tables = [np.empty((len(ticks), 0))]
    for name, member in network.members.items():
        if isinstance(member, SourceMember):
            period = network.clock.periods[name]
            rows = ticks // period
            tables.append(member.source.samples(rows[-1] + 1, network.clock.dt * period)[rows])
    return np.hstack(tables)


def _may_be_missing(network: CoupledSystem, signal: Signal) -> bool:
    """Whether it goes only to components that take NaN as a missing sample, and is none's own."""
    patient = {n for n, each in network.members.items() if isinstance(each, ModelBasedMember)}
    takers = {name for (name, _), link in network.links.items() if signal in link.signals}
    return bool(takers) and takers <= patient and signal[0] not in patient


def _check(network: CoupledSystem, bus: np.ndarray) -> None:
    """Blame the first signal in the tick's order that is out of bounds."""
    for name in (turn.member for turn in network.turns):
        for port in network.members[name].outputs:
            value = bus[network.slots[name, port]]
            label = full_name((name, port))
            if np.isnan(value) and not _may_be_missing(network, (name, port)):
                raise RunError(f"{label} is NaN. Check {name}'s settings and its arithmetic.")
            if abs(value) >= DIVERGED:
                raise RunError(
                    f"The loop diverges: {label} has reached {value:.3g}. Check the sign of "
                    "the feedback, and lower the gains or an estimator's step size."
                )

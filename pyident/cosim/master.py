"""The co-simulation master."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, as_finding, warn
from pyident.cosim.components.online import ModelBased
from pyident.cosim.loop import Loop
from pyident.cosim.members import Member, PlantMember
from pyident.cosim.record import LoopRecord
from pyident.cosim.review import growth_warnings, seed_warnings, undriven_warnings
from pyident.cosim.timing import AlgebraicLoop, Clock, Turn, signal_order
from pyident.cosim.wiring import Wiring
from pyident.data.dataset import Names, as_names
from pyident.engine.component import StepComponent
from pyident.fmi.worker.jobs import run_job

MOST_VALUES = 250_000_000


def cosimulate(
    components: Mapping[str, Any],
    connect: Mapping[str, Any],
    duration: float,
    *,
    dt: float | None = None,
    periods: Mapping[str, float] | None = None,
    outputs: Names = (),
    delayed: Names = (),
    isolate: bool = True,
) -> LoopRecord:
    """Run plants, models, sources and controllers together, from t = 0 up to `duration` seconds.

    A tick reads the plants, runs the components that are due in signal order, records every
    port, and advances the plants.

    Args:
        components: By name: a Plant, a model, a source, or any object with `inputs`, `outputs`,
            `dt` and `step(t, inputs) -> outputs`.
        connect: From each "component.input" to what drives it: a "component.output", a sum such
            as "plant.y + noise.y", a number, or a source. A plant's tunable parameter can be
            driven too, and a plant's input that is left out holds its start value.
        dt: The tick, and the record's sample time. By default the longest that divides every
            component's own dt.
        periods: Seconds between steps, for plants that should not step on every tick.
        outputs: Further variables of the plants to record, as "plant.variable".
        delayed: Inputs, as "component.input", that get the last tick's value, as do those in a
            component's own `delayed`. That breaks an algebraic loop.
        isolate: Run copies of the components, in the FMUs' worker process. False runs the
            caller's own objects in this process, for debugging; the FMUs still get workers.

    Returns:
        A Dataset whose `u` and `y` are the plants' and models' driven inputs and their outputs.
        `data["pid.u"]` gives any other port.

    Raises:
        RunError: On a crash, a hang, NaN or divergence. It has the simulated `time`, and the
            record so far as `data`.
    """
    data = Cosimulation(
        components,
        connect,
        duration,
        dt=dt,
        periods=periods,
        outputs=outputs,
        delayed=delayed,
        isolate=isolate,
    ).run()
    warn(*map(as_finding, data.notes))
    return data


class Cosimulation:
    """`cosimulate` in two halves: making one checks everything, and `run` does the work."""

    def __init__(
        self,
        components: Mapping[str, Any],
        connect: Mapping[str, Any],
        duration: float,
        *,
        dt: float | None = None,
        periods: Mapping[str, float] | None = None,
        outputs: Names = (),
        delayed: Names = (),
        isolate: bool = True,
    ) -> None:
        wiring = Wiring.of(
            components,
            connect,
            periods=periods or {},
            outputs=as_names(outputs),
            delayed=as_names(delayed),
            isolate=isolate,
        )
        turns, notes = _ordered(wiring)
        rates = {name: member.dt for name, member in wiring.members.items()}
        self._loop = Loop(wiring.members, wiring.links, turns, Clock.of(rates, duration, dt))
        _refuse_size(self._loop)
        self._components = dict(components)
        self._plants = [m.plant for m in wiring.members.values() if isinstance(m, PlantMember)]
        notes += seed_warnings(wiring.members) + undriven_warnings(wiring.members, wiring.links)
        self._notes = notes + [note for plant in self._plants for note in plant.notes]
        self._isolate = isolate and bool(self._plants)

    @property
    def samples(self) -> int:
        return self._loop.clock.count

    def outline(self) -> LoopRecord:
        """The record that a run will give, with no samples in it."""
        return self._recorded(np.empty((0, len(self._loop.slots))))

    def run(self) -> LoopRecord:
        try:
            _, table = run_job(
                self._loop,
                shape=(self.samples, len(self._loop.slots)),
                timeout=min((each.timeout for each in self._plants if each.timeout), default=None),
                label="The co-simulation",
                isolate=self._isolate,
            )
        except Exception as error:
            rows = getattr(error, "record", None)
            if rows is not None:
                vars(error)["data"] = self._recorded(rows) if len(rows) else None
            raise
        data = self._recorded(table)
        data.notes = tuple(dict.fromkeys([*data.notes, *self._reviews(data)]))
        return data

    def _recorded(self, table: np.ndarray) -> LoopRecord:
        """Every port by name."""
        signals, units = {}, {}
        inputs: list[str] = []
        outputs: list[str] = []
        for name in self._components:
            member = self._loop.members[name]
            for port, values in _ports(self._loop, member, table).items():
                signals[f"{name}.{port}"] = values
                units[f"{name}.{port}"] = member.units.get(port, "")
            if member.is_plant:
                driven = [port for port in member.inputs if self._loop.links[name, port].terms]
                shown = member.plant.outputs if isinstance(member, PlantMember) else member.outputs
                inputs += [f"{name}.{port}" for port in driven]
                outputs += [f"{name}.{port}" for port in shown]
        outputs = outputs or [name for name in signals if name not in inputs]
        return LoopRecord(
            signals,
            self._loop.clock.dt,
            inputs=inputs,
            outputs=outputs,
            units=units,
            notes=self._notes,
        )

    def _reviews(self, data: LoopRecord) -> list[Finding]:
        has_loop = not all(turn.complete for turn in self._loop.turns)
        found = growth_warnings(data) if has_loop else []
        for name, component in self._components.items():
            member, period = self._loop.members[name], self._loop.clock.periods[name]
            own = {port: data[f"{name}.{port}"] for port in (*member.inputs, *member.outputs)}
            if isinstance(component, ModelBased):
                own = {port: values[::period] for port, values in own.items()}
            if isinstance(component, StepComponent | ModelBased):
                found += [as_finding(w).reworded(f"{name}: {w}") for w in component.review(own)]
            elif isinstance(member, PlantMember):
                steps = {port: values[::period] for port, values in own.items()}
                found += map(as_finding, member.review(steps, period * data.dt))
        return found


def _ports(loop: Loop, member: Member, table: np.ndarray) -> dict[str, np.ndarray]:
    """One member's part of the record. An input shows what the member last read."""
    ticks = np.arange(len(table))
    held = ticks - ticks % loop.clock.periods[member.name]
    ports = {}
    if isinstance(member, PlantMember):
        ports = {p: np.full(len(table), member.start_value(p)) for p in member.plant.inputs}
    for port in member.inputs:
        values = loop.links[member.name, port].value(lambda signal: table[:, loop.slots[signal]])
        ports[port] = np.broadcast_to(values, len(table))[held]
    return ports | {port: table[:, loop.slots[member.name, port]] for port in member.outputs}


def _ordered(wiring: Wiring) -> tuple[list[Turn], list[Finding]]:
    """The turns. A loop through a plant is never algebraic: at worst, the plant is read first."""
    notes: list[Finding] = []
    while True:
        try:
            return signal_order(list(wiring.members.values()), wiring.links), notes
        except AlgebraicLoop as loop:
            members = (wiring.members[name] for name in loop.members)
            plant = next((each for each in members if isinstance(each, PlantMember)), None)
            if plant is None:
                raise
            plant.direct = False
            notes.append(
                Finding(
                    "feedthrough-late",
                    f"{plant.name} may pass an input straight to an output, inside a loop. It is "
                    "read before its inputs are set, so that part arrives one step late.",
                )
            )


def _refuse_size(loop: Loop) -> None:
    if not loop.slots:
        raise InputError("No component has an output, so there is nothing to record.")
    if loop.clock.count * (len(loop.slots) + len(loop.links)) > MOST_VALUES:
        raise InputError(
            f"{loop.clock.count:.3g} ticks of {loop.clock.dt:g} s would record more than "
            f"{MOST_VALUES:,} values. Shorten the duration, or lengthen the tick."
        )

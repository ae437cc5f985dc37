"""The co-simulation master."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError, RunError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, as_finding, warn
from pyident.cosim.accuracy import controlled, coupling_notes, free_the_step
from pyident.cosim.components.online import ModelBased
from pyident.cosim.components.sources import Source
from pyident.cosim.loop import run_loop
from pyident.cosim.python_member import PythonMember, packed
from pyident.cosim.record import LoopRecord
from pyident.cosim.review import (
    growth_warnings,
    hurried_warnings,
    runs_away,
    seed_warnings,
    undriven_warnings,
)
from pyident.cosim.wiring import Connections
from pyident.coupling.links import full_name
from pyident.coupling.members import Member, PlantMember
from pyident.coupling.network import CoupledSystem
from pyident.coupling.rings import ordered
from pyident.coupling.timing import Clock
from pyident.data.dataset import Names, as_names
from pyident.engine.component import StepComponent
from pyident.models.model import Model
from pyident.plants.plant import Plant
from pyident.plants.run_checks import replay_notes
from pyident.plants.runs import Run
from pyident.plants.simulator import Simulator
from pyident.plants.system import SystemBackend
from pyident.ssp.document import number
from pyident.ssp.files import is_system

# Any object with ports and a `step` is a component, so these have no narrower type.
Components = Mapping[str, Any] | PathLike | Plant
Drivers = Mapping[str, str | float | Source]

MOST_VALUES = 250_000_000


def cosimulate(
    components: Components,
    connect: Drivers | None = None,
    duration: float | None = None,
    *,
    dt: float | None = None,
    tolerance: float | None = None,
    periods: Mapping[str, float] | None = None,
    outputs: Names = (),
    delayed: Names = (),
    isolate: bool = True,
) -> LoopRecord:
    """Run plants, models, sources and controllers together, from t = 0 up to `duration` seconds.

    A tick reads the plants, runs the components that are due in signal order, records every
    port, and advances the plants.

    Args:
        components: By name: a Plant, a model or a fit's result, a source, or any object with
            `inputs`, `outputs`, `dt` and `step(t, inputs) -> outputs`. A system of FMUs is the path
            of an .ssp or .ssd, in the dict or in place of it.
            "system.ssp#NAME" chooses a variant.
        connect: From each "component.input" to what drives it: a "component.output", a sum such
            as "plant.y + noise.y", a number, or a source. A plant's tunable parameter can be
            driven too, and a plant's input that is left out holds its start value.
        duration: By default that of a system's experiment.
        dt: The tick, and the record's sample time. By default the longest that divides every
            component's own dt.
        tolerance: The error that plants which drive each other may have, as a share of each
            output's range. The loop is then run at ever shorter steps. Without it that error is
            only checked, and with `math.inf` not even that.
        periods: Seconds between steps, for plants that are sampled at a rate of their own.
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

    Example:
        >>> connect = {"pi.setpoint": 1.0, "pi.measurement": 0.0}
        >>> pyident.cosimulate({"pi": pyident.PID(2, 0.5, dt=1)}, connect, 3)["pi.u"].tolist()
        [2.0, 2.5, 3.0]
    """
    data = Cosimulation(
        components,
        connect,
        duration,
        dt=dt,
        tolerance=tolerance,
        periods=periods,
        outputs=outputs,
        delayed=delayed,
        isolate=isolate,
    ).run()
    warn(*(note for note in map(as_finding, data.notes) if note.severity != "note"))
    return data


class Cosimulation:
    """`cosimulate` in two halves: making one checks everything, and `run` does the work."""

    def __init__(
        self,
        components: Components,
        connect: Mapping[str, Any] | None = None,
        duration: float | None = None,
        *,
        dt: float | None = None,
        tolerance: float | None = None,
        periods: Mapping[str, float] | None = None,
        outputs: Names = (),
        delayed: Names = (),
        isolate: bool = True,
    ) -> None:
        is_alone = isinstance(components, Plant) and isinstance(components.backend, SystemBackend)
        named: Any = components
        if is_alone or is_system(components):
            named = {"": components}
        if isinstance(named, Mapping):
            named = {name: _model_of(each) for name, each in named.items()}
        self.wiring = wiring = Connections.of(
            named,
            {} if connect is None else connect,
            periods=periods or {},
            outputs=as_names(outputs),
            delayed=as_names(delayed),
            isolate=isolate,
        )
        self._components, self._isolate = dict(named), isolate
        system = next(iter(wiring.systems.values()), None)
        if system and tolerance is None and "tolerance" in system.settings.attrib:
            tolerance = number(system.settings, "tolerance")
        self.tolerance = tolerance if tolerance in (None, math.inf) else _share(tolerance)
        self.start = system.start if system else 0.0
        clock = _clock(wiring, duration, dt)
        if self.tolerance not in (None, math.inf):
            free_the_step(CoupledSystem(wiring.members, wiring.links, (), clock))
        self._order = ordered(wiring.members, wiring.links, clock.dt)
        self.network = CoupledSystem(wiring.members, wiring.links, self._order.turns, clock)
        _refuse_size(self.network)
        self._is_controlled = bool(self.network.coupled) and self.tolerance not in (None, math.inf)
        self._notes = [
            *wiring.notes,
            *self._order.notes,
            *hurried_warnings(self.network),
            *seed_warnings(wiring.members),
            *undriven_warnings(wiring.members, wiring.links),
            *(note for member in wiring.members.values() for note in self._plant_notes(member)),
        ]

    @property
    def samples(self) -> int:
        return self.network.clock.count

    def outline(self) -> LoopRecord:
        """The record that a run will give, with no samples in it."""
        return self._recorded(np.empty((0, len(self.network.slots))))

    def run(self) -> LoopRecord:
        try:
            table, notes = (
                self._controlled() if self._is_controlled else run_loop(self.network, self._isolate)
            )
        except Exception as error:
            rows = getattr(error, "record", None)
            if rows is not None:
                vars(error)["data"] = self._recorded(rows) if len(rows) else None
            if isinstance(error, RunError) and self.network.coupled and not self._is_controlled:
                advice = "The step may be too long for the coupled plants. Try tolerance=1e-3."
                error.args = (f"{error}\n{advice}",)
            raise
        data = self._recorded(table)
        self._refuse_runaway(data)
        if self.tolerance is None:
            notes += coupling_notes(self.network, table)
        data.notes = tuple(dict.fromkeys([*data.notes, *notes, *self._reviews(data)]))
        return data

    def _controlled(self) -> tuple[np.ndarray, list[Finding]]:
        """The caller's own objects are run only once, after copies have found the step."""
        assert self.tolerance
        members = dict(self.network.members)
        for name, member in members.items():
            if isinstance(member, PythonMember) and not self._isolate:
                members[name] = replace(member, fetch=packed(name, member.fetch(), travels=True))
        found = controlled(replace(self.network, members=members), self.tolerance)
        if self._isolate:
            return found.table, found.notes
        return run_loop(replace(self.network, refinement=found.refinement), False)[0], found.notes

    def _plant_notes(self, member: Member) -> list[Finding]:
        """An input is not late if its ring is solved, or if shorter steps make up for it."""
        if not isinstance(member, PlantMember):
            return []
        network, late = self.network, []
        for port in () if member.direct else member.inputs:
            drivers = {name for name, _ in network.links[member.name, port].signals}
            if drivers and not (self._is_controlled and drivers <= network.coupled.keys()):
                late.append(port)
        passing = [each for each in member.outputs if set(member.may_pass(each)) & set(late)]
        return member.plant.notes_on(late, passing)

    def _recorded(self, table: np.ndarray) -> LoopRecord:
        """Every port by name."""
        signals, units = {}, {}
        for name in self.wiring.shown:
            member = self.network.members[name]
            for port, values in _ports(self.network, member, table).items():
                signals[full_name((name, port))] = values
                units[full_name((name, port))] = member.units.get(port, "")
        inputs, outputs = self.wiring.recorded_ports()
        return LoopRecord(
            signals,
            self.network.clock.dt,
            inputs=inputs,
            outputs=outputs or [name for name in signals if name not in inputs],
            units=units,
            start=self.start,
            notes=self._notes,
        )

    def _refuse_runaway(self, data: LoopRecord) -> None:
        for name, port in self._order.late:
            if runs_away(data[full_name((name, port))][:: self.network.clock.periods[name]]):
                error = RunError(
                    f"The algebraic loop through {name}.{port} runs away. It is closed one step "
                    "late, which works only if its direct gain is below 1. Lower the gains, or "
                    "put a lag in the loop."
                )
                vars(error).update(time=float(data.time[-1]), data=data)
                raise error

    def _reviews(self, data: LoopRecord) -> list[Finding]:
        network = self.network
        has_loop = not all(turn.complete for turn in network.turns)
        found = growth_warnings(data) if has_loop else []
        for name in self.wiring.shown:
            member, period = network.members[name], network.clock.periods[name]
            own = {
                port: data[full_name((name, port))] for port in (*member.inputs, *member.outputs)
            }
            component = self._components.get(name)
            if isinstance(component, ModelBased):
                own = {port: values[::period] for port, values in own.items()}
            if isinstance(component, StepComponent | ModelBased):
                found += [as_finding(w).reworded(f"{name}: {w}") for w in component.review(own)]
            elif (
                isinstance(model := getattr(component, "model", component), Model)
                and model.recurrent
            ):
                u, y = (np.column_stack([own[p] for p in s]) for s in (model.inputs, model.outputs))
                found += [w.reworded(f"{name}: {w}") for w in model.review(u, y)]
            elif isinstance(member, PlantMember) and member.outputs:
                if self._is_controlled and name in network.coupled:
                    continue  # its own step has been halved with the rest
                assert isinstance(member.plant, Simulator)
                both = np.column_stack(
                    [own[port][::period] for port in (*member.inputs, *member.outputs)]
                )
                u, y = np.hsplit(both, [len(member.inputs)])
                run = Run(
                    member.plant, period * data.dt, member.inputs, u, member.outputs, {}, 0, 0.0
                )
                found += replay_notes(replace(run, origin=member.start_time), y)
        return found


def _share(tolerance: Any) -> float:
    if require.positive("tolerance", tolerance) >= 1:
        raise InputError(f"tolerance is a share of a range, such as 1e-3, not {tolerance:g}.")
    return float(tolerance)


def _clock(wiring: Connections, duration: float | None, dt: float | None) -> Clock:
    system = next(iter(wiring.systems.values()), None)
    if duration is None and system and system.stop is not None:
        duration = system.stop - system.start
    if duration is None:
        reason = "The system states no stop time. " if system else ""
        raise InputError(f"{reason}Give the duration, in seconds.")
    duration = require.positive("duration", duration)
    rates = {name: member.dt for name, member in wiring.members.items()}
    if dt is None and system and ("dt" in system.settings.attrib or not any(rates.values())):
        dt = system.step(duration)
    return Clock.of(rates, duration, dt)


def _ports(network: CoupledSystem, member: Member, table: np.ndarray) -> dict[str, np.ndarray]:
    """One member's part of the record. An input shows what the member last read."""
    ticks = np.arange(len(table))
    held = ticks - ticks % network.clock.periods[member.name]
    ports = {}
    if isinstance(member, PlantMember):
        ports = {p: np.full(len(table), member.start_value(p)) for p in member.plant.inputs}
    for port in member.inputs:
        values = network.links[member.name, port].value(
            lambda signal: table[:, network.slots[signal]]
        )
        ports[port] = np.broadcast_to(values, len(table))[held]
    return ports | {port: table[:, network.slots[member.name, port]] for port in member.outputs}


def _refuse_size(network: CoupledSystem) -> None:
    if not network.slots:
        raise InputError("No component has an output, so there is nothing to record.")
    if network.clock.count * (len(network.slots) + len(network.links)) > MOST_VALUES:
        raise InputError(
            f"{network.clock.count:.3g} ticks of {network.clock.dt:g} s would record more than "
            f"{MOST_VALUES:,} values. Shorten the duration, or lengthen the tick."
        )


def _model_of(component: Any) -> Any:
    """A fit's result stands for its model."""
    is_result = not hasattr(component, "inputs") and hasattr(component, "model")
    return component.model if is_result and isinstance(component.model, Model) else component

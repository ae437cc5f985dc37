"""Open-loop runs of a plant: one at a time, or many over the cores."""

import math
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident._support.tasks import map_tasks
from pyident.data.dataset import Dataset, Names, as_names, sample_time
from pyident.fmi import stepping, values
from pyident.fmi.description import REAL_TYPES
from pyident.fmi.instance import Instance, SimulationError
from pyident.fmi.worker.jobs import ResultBuffer, check_size, run_job
from pyident.fmi.worker.parent import cores
from pyident.plants import conditions
from pyident.plants.signals import input_signals, named_for
from pyident.plants.simulator import Simulator

_BOUND_MARGIN = 1e-6  # of a signal's size: solvers overshoot a bound by their tolerance
_STAIRS = 16  # in a sample, by which an FMU follows a linear input
_ODD_SHIFT = 31_987.0  # seconds; no usual period divides it


@dataclass(frozen=True, eq=False)
class Run:
    """One checked run. Called in a worker, it is the job itself.

    `start` stamps the record. `origin` is the model's time where the run begins, before it
    settles; None is the model's own. `linear` are the columns of u that are not held.
    """

    plant: Simulator
    dt: float
    inputs: tuple[str, ...]
    u: np.ndarray
    outputs: tuple[str, ...]
    held: dict[str, float]  # inputs at one value, which the record leaves out
    settling_samples: int
    start: float
    sizes: tuple[float, ...] = ()
    origin: float | None = None
    linear: tuple[int, ...] = ()
    notes: tuple[Finding, ...] = ()

    @classmethod
    def of(
        cls,
        plant: Simulator,
        u: Any = None,
        dt: float | None = None,
        *,
        outputs: Names | None = None,
        parameters: Mapping[str, Any] | None = None,
        samples: int | None = None,
        settle: float = 0.0,
        start_time: float | None = None,
        timed_by: Dataset | None = None,
    ) -> Self:
        """The keywords are those of `simulate`. `timed_by` is a log whose time counts, if not u."""
        dt = _sample_time(u, dt)
        u = named_for(plant, u)
        data = u if isinstance(u, Dataset) else None
        inputs, matrix = input_signals(plant, u, samples)
        units = (
            {name: data.units[name] for name in inputs if name in data.units}
            if data is not None
            else {}
        )
        for name, convert in conditions.conversions(plant, units).items():
            matrix[:, inputs.index(name)] = convert(matrix[:, inputs.index(name)])
        given = values.spread(plant.variables, parameters or {})
        held = {}
        for name in [name for name in given if name in plant.inputs]:
            if name in inputs:
                raise InputError(f"{name} is given both as a signal and as one value; keep one.")
            variable = plant.variables[name]
            held[name] = float(values.checked_value(variable, given.pop(name), plant.name))
        wanted = plant.outputs if outputs is None else as_names(outputs)
        recorded = dict.fromkeys(v.name for v in plant.readable(wanted) if v.name not in inputs)
        if not wanted:
            raise InputError(f"There is nothing to record of {plant.name}: name some outputs.")
        check_size((len(matrix), len(recorded)))
        plant = plant.with_parameters(given).on_time(inputs, tuple(recorded))
        plant.substeps(dt)
        # Whole numbers have nothing between them.
        linear = [
            n
            for n in (data.linear_inputs if data is not None else ())
            if plant.variables[n].type in REAL_TYPES
        ]
        run = cls(
            plant, dt, inputs, matrix, tuple(recorded), held, settling_samples(settle, dt),
            data.start if data is not None else 0.0, linear=tuple(map(inputs.index, linear)),
            notes=tuple(conditions.unit_notes(plant, units)),
        )  # fmt: skip
        run._stairs()
        return run._timed(data if timed_by is None else timed_by, start_time)

    def _timed(self, data: Dataset | None, start_time: float | None) -> Self:
        plant, lead = self.plant, self.settling_samples * self.dt
        if start_time is not None:
            first = conditions.checked_time(start_time)
        elif data is None:  # the run begins where the model does, and so does its stamp
            own = plant.archive.description.start_time + lead
            return replace(self, start=own) if plant.reads_clock else self
        elif conditions.is_dated(data):
            if self.feels_the_clock():
                raise conditions.clock_needed(plant)
            return self
        else:
            first = conditions.undated_start(plant, data)
        if plant.reads_clock is False:
            return self if start_time is None else replace(self, start=first)
        is_early = first - lead < plant.archive.description.start_time
        if is_early and start_time is None and not self.feels_the_clock():
            return self  # many FMUs cannot begin before their own start
        timed = replace(self, origin=first - lead, start=first)
        if start_time is None and plant.reads_clock is None and not timed._can_begin():
            text = f"{plant.name} cannot begin at the log's {first:g} s, so its own start counts."
            return replace(self, notes=(*self.notes, Finding("start-value-ignored", text, "time")))
        return timed

    def _can_begin(self) -> bool:
        """False if the FMU takes its first step from its own start time, but not from `origin`."""
        archive = self.plant.archive
        if self.origin == archive.description.start_time or archive.learned.get("begins late"):
            return True
        for origin in (self.origin, None):
            with suppress(RunError):
                replace(self, u=self.u[:2], settling_samples=0, origin=origin).outputs_matrix()
                archive.learned["begins late"] = origin is not None
                return origin is not None
        return True

    def feels_the_clock(self) -> bool:
        """Whether the time matters. An FMU that hides its equations is run at two times."""
        if self.plant.reads_clock is not None:
            return self.plant.reads_clock
        own = self.plant.archive.description.start_time
        later = own + self.dt * math.ceil(_ODD_SHIFT / self.dt)
        try:
            runs = [replace(self, origin=each).outputs_matrix() for each in (own, later)]
        except RunError:
            return False
        return bool(stepping.shares(*runs).max() > stepping.AGREEMENT)

    def _stairs(self) -> int:
        """Into how many held parts a sample is cut. An FMU's fixed step must fit into each."""
        plant = self.plant
        fixed = stepping.fixed_step(plant.archive.description) if plant.runs_by == "cs" else None
        if not (self.linear and fixed):
            return _STAIRS if self.linear else 1
        steps = round(self.dt / fixed)
        if steps < 2:
            raise InputError(
                f"{plant.name} takes fixed steps of {fixed:g} s, so it can only hold its inputs "
                'over a sample. Give intersample="hold".'
            )
        return next(each for each in range(min(_STAIRS, steps), steps + 1) if not steps % each)

    def _between(self, instance: Instance, k: int, stairs: int) -> None:
        """From sample k − 1 to k, with each linear input at its mean over each stair."""
        u, linear, held = self.u[k - 1].copy(), list(self.linear), list(self.held.values())
        for share in (np.arange(stairs) + 0.5) / stairs:
            u[linear] = (1 - share) * self.u[k - 1, linear] + share * self.u[k, linear]
            instance.set(u.tolist() + held)
            instance.advance()

    def __call__(self, buffer: ResultBuffer) -> None:
        names, held = self.inputs + tuple(self.held), list(self.held.values())
        first, stairs = self.u[0].tolist() + held, self._stairs()
        ports = names, self.outputs, first, self.sizes
        with self.plant.open(self.dt / stairs, *ports, time=self.origin) as instance:
            for k in range(-self.settling_samples, 0):
                buffer.reached(0, k * self.dt)
                for _ in range(stairs):
                    instance.advance()
            record, reached, early = buffer.record, buffer.reached, self.plant.is_immediate
            get, advance, u, dt = instance.get, instance.advance, self.u, self.dt
            moves = np.append(False, (u[1:] != u[:-1]).any(axis=1))
            for k, moved in enumerate(moves.data):
                if k and stairs > 1:
                    self._between(instance, k, stairs)
                elif k:
                    advance()
                reached(k, k * dt)
                if moved and early:
                    instance.set(u[k].tolist() + held)
                record[k] = get()
                reached(k + 1, k * dt)
                if moved:
                    instance.set(u[k].tolist() + held)

    def outputs_matrix(self, cancelled: threading.Event | None = None) -> np.ndarray:
        if self.plant.runs_by == "twin" and (y := self._by_twin()) is not None:
            return y
        try:
            return run_job(
                self,
                shape=(len(self.u), len(self.outputs)),
                timeout=self.plant.timeout,
                label=f"The run of {self.plant.name}",
                cancelled=cancelled,
            )[1]
        except SimulationError as error:
            if error.record is not None and len(error.record):
                error.data = self.dataset(error.record)
            raise

    def _by_twin(self) -> np.ndarray | None:
        """Equations cannot crash or hang, and so need no worker, except to tell where they fail."""
        from pyident.plants.twin_step import twin_record  # CasADi is slow to import

        u = np.column_stack([self.u, np.tile(list(self.held.values()), (len(self.u), 1))])
        u = np.pad(u, ((self.settling_samples, 0), (0, 0)), mode="edge")
        ports = self.inputs + tuple(self.held), self.outputs
        y = twin_record(self.plant, self.dt, *ports, u, self.linear, self.origin)
        return None if y is None else y[self.settling_samples :]

    def dataset(self, y: np.ndarray, notes: Sequence[Finding] = ()) -> Dataset:
        u = self.u[: len(y)]
        signals = dict(zip(self.inputs + self.outputs, [*u.T, *y.T], strict=True))
        return Dataset(
            u,
            y,
            self.dt,
            inputs=self.inputs,
            outputs=self.outputs,
            units={name: self.plant.variables[name].unit for name in signals},
            start=self.start,
            intersample={self.inputs[at]: "linear" for at in self.linear},
            notes=[*notes, *self._bound_notes(signals)],
        )

    def _bound_notes(self, signals: dict[str, np.ndarray]) -> list[Finding]:
        notes = []
        for name, signal in signals.items():
            variable = self.plant.variables[name]
            margin = _BOUND_MARGIN * max(np.abs(signal).max(), variable.nominal or 1.0)
            for row in np.flatnonzero(values.outside(variable, signal, margin))[:1]:
                text = (
                    f"{name} is {signal[row]:g} at t = {row * self.dt:.10g} s, but "
                    f"{self.plant.name} declares its bounds as {values.declared_range(variable)}."
                )
                notes.append(Finding("out-of-bounds", text, name))
        return notes


def settling_samples(settle: float, dt: float) -> int:
    if not (isinstance(settle, int | float | np.number) and 0 <= settle < math.inf):
        raise InputError(f"settle must be 0 or more seconds, not {settle!r}.")
    count = math.ceil(settle / dt - 1e-9)
    check_size((count, 1))
    return count


def _sample_time(u: Any, dt: float | None) -> float:
    if not isinstance(u, Dataset):
        if dt is None:
            raise InputError("Give the sample time in seconds, as dt.")
        return sample_time(dt)
    if dt is not None and not math.isclose(sample_time(dt), u.dt, rel_tol=1e-9):
        raise InputError(f"dt is {dt:g} s, but the data's sample time is {u.dt:g} s.")
    return u.dt


def run_many(
    plant: Simulator, runs: Sequence[Mapping[str, Any]], executor: Executor | None = None
) -> list[Dataset | SimulationError]:
    checked = [Run.of(plant, **run) for run in runs]  # all bad input shows before any run
    with progress(f"Runs of {plant.name}", len(checked)) as advance:
        if executor is not None:
            outcomes = map_tasks(_attempt_task, plant, runs, executor=executor, advance=advance)
            return [SimulationError(o.error) if o.value is None else o.value for o in outcomes]
        # Threads are enough here, since each only waits for its own worker process.
        # CasADi must stay on one.
        cancelled, results = threading.Event(), []
        threads = ThreadPoolExecutor(1 if plant.runs_by == "twin" else cores())
        try:
            for future in [threads.submit(_attempt, run, cancelled) for run in checked]:
                while not wait([future], 0.1).done:  # Ctrl-C ends no endless wait on Windows
                    pass
                results.append(future.result())
                advance()
        finally:
            cancelled.set()
            threads.shutdown(cancel_futures=True)
        return results


def _attempt(run: Run, cancelled: threading.Event) -> Dataset | SimulationError:
    try:
        return run.dataset(run.outputs_matrix(cancelled), run.notes)
    except SimulationError as error:
        return error


def _attempt_task(plant: Simulator, run: Mapping[str, Any]) -> Dataset | SimulationError:
    return _attempt(Run.of(plant, **run), threading.Event())

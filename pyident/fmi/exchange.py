"""Model exchange: CVODE integrates the FMU's equations, and stops at each event and sample."""

import math
from collections.abc import Sequence
from contextlib import suppress
from ctypes import byref, c_bool, c_double, c_int, c_size_t, c_uint, c_void_p
from dataclasses import replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident.fmi.archive import this_platform
from pyident.fmi.calls import DISCARD, WARNING, Calls, Ended, VariableGroup
from pyident.fmi.description import InputClock
from pyident.fmi.instance import State, checked_states
from pyident.fmi.native import Native, SavedState
from pyident.fmi.stepping import solver_tolerance

try:
    from fmpy import sundials
    from fmpy.sundials import libraries
except OSError as error:
    raise InputError(
        f"Model exchange needs fmpy's CVODE, which it lacks for {this_platform()}. "
        "Export the FMU for co-simulation."
    ) from error

_ONE_STEP, _ROOT_FOUND = 2, 2
_SAME_INSTANT = 1e-13  # relative to the time
_MOST_EVENTS_IN_A_SAMPLE = 20_000
_MOST_STALLS = 500

_set_stop_time = libraries.sundials_cvode["CVodeSetStopTime"]
_set_stop_time.argtypes = [c_void_p, c_double]


class Clocks:
    """An FMU's periodic input clocks, and how often each has ticked."""

    def __init__(self, calls: Calls, clocks: Sequence[InputClock], origin: float) -> None:
        self._calls, self._origin = calls, origin
        self._clocks = [self._timed(clock) for clock in clocks]
        self.counts = [0] * len(clocks)

    def times(self) -> list[float]:
        """Each clock's next tick."""
        return [
            self._origin + clock.shift + count * (clock.interval or 0.0)
            for clock, count in zip(self._clocks, self.counts, strict=True)
        ]

    def tick(self, until: float) -> None:
        """In event mode: activate those that are due."""
        for index, time in enumerate(self.times()):
            if time <= until:
                reference = c_uint(self._clocks[index].reference)
                self._calls.call("SetClock", byref(reference), c_size_t(1), byref(c_bool(True)))
                self.counts[index] += 1

    def _timed(self, clock: InputClock) -> InputClock:
        """A fixed interval may follow from the parameters, so the FMU is asked first."""
        interval, shift, qualifier = c_double(), c_double(clock.shift), c_int()
        which = byref(c_uint(clock.reference)), c_size_t(1)
        if clock.variability == "fixed":
            with suppress(InputError):  # it has no such functions
                self._calls.bound("GetIntervalDecimal")(*which, byref(interval), byref(qualifier))
                self._calls.bound("GetShiftDecimal")(*which, byref(shift))
        clock = replace(clock, interval=interval.value or clock.interval, shift=shift.value)
        if not 0 < (clock.interval or 0) < math.inf:
            raise InputError(f"{self._calls.name} gives no interval for its clock {clock.name}.")
        return clock


class ModelExchange(Native):
    """Every change of an input is an event, so a pulse of one sample is never stepped over.

    A time event that falls on a sample waits for that sample's inputs, or for the next read.
    """

    varies_step = True

    def _begin(self) -> None:
        description, setup = self._description, self._setup
        self._time = self._origin
        self._clocks = Clocks(self._calls, description.clocks, self._origin)
        self._clocks.tick(self._time)
        self._expect(self._calls.settle_event())
        self._calls.call("EnterContinuousTimeMode")
        if setup.states is not None:
            self._set_states(checked_states(setup.states, description.states, self.name))
        tolerance = solver_tolerance(description, "me", setup.tolerance)
        counts = description.states, description.indicators
        self._solver = _Solver(self._calls, *counts, self._time, tolerance, self._sizes())
        self._solver.limit_step(self._dt / setup.substeps)
        self._step_event, self._terminate = self._calls.boolean(), self._calls.boolean()
        self._never_returns = self._calls.boolean(True)
        self._completed = self._never_returns, byref(self._step_event), byref(self._terminate)
        self._saves_itself = self.saves_state
        self.saves_state = self.saves_state or self._is_smooth()
        if setup.states is not None:
            self._event()  # the switches must follow the new states

    def _is_smooth(self) -> bool:
        """Whether its time, its inputs and its continuous states are all that it remembers."""
        variables = self._description.variables.values()
        has_discrete = any(
            v.variability == "discrete" and v.causality != "input" for v in variables
        )
        return not (self._description.indicators or has_discrete or self._next_event < math.inf)

    def _sizes(self) -> tuple[float, ...]:
        """For each state a size, or 0. Asked for its nominal values, OpenModelica always says 1."""
        description = self._description
        declared = [description.variables[name].nominal or 0.0 for name in description.state_names]
        given = self._setup.sizes or [0.0] * len(declared)
        return tuple(size or own * (own < 1) for size, own in zip(given, declared, strict=True))

    def close(self) -> None:
        self._solver.free()
        super().close()

    def _write(self, values: list[float]) -> None:
        self._event_on_sample(values)

    def _read(self) -> list[float]:
        if self._next_event <= self._time + self._instant() and not self._over:
            self._event_on_sample()
        return super()._read()

    def _advance_by(self, share: float) -> None:
        self._samples += share
        end = self._origin + self._samples * self._dt
        instant = _SAME_INSTANT * max(abs(end), self._dt)
        events = 0
        while end - self._time > instant:
            stop = self._next_event if self._next_event <= end + instant else end
            crossed = False
            if stop - self._time > instant:
                self._time, crossed = self._solver.one_step(stop)
            else:
                self._move_to(max(stop, self._time))
            self._calls.call("CompletedIntegratorStep", *self._completed)
            if self._terminate:
                raise self._calls.ended()
            is_due = self._next_event <= self._time < end - instant
            if crossed or self._step_event or is_due:
                self._event()
                events += 1
                if events > _MOST_EVENTS_IN_A_SAMPLE:
                    raise RunError(
                        f"{self.name} chatters, with {events - 1} events in one sample. Smooth "
                        'the switch, or try co-simulation (interface="cs", or --interface cs).'
                    )

    def _save(self) -> State:
        self._never_returns.value = False
        x = np.empty(self._description.states)
        if x.size:
            self._calls.call("GetContinuousStates", c_void_p(x.ctypes.data), c_size_t(x.size))
        saved = SavedState(self._calls) if self._saves_itself else None
        inputs = VariableGroup(self._calls, self._setup.inputs, "Get").read() if not saved else None
        moment = self._samples, self._time, self._next_event, list(self._clocks.counts)
        return State(x, self._description.state_names, (saved, inputs, moment, x.copy()))

    def _restore(self, state: State) -> None:
        saved, inputs, (self._samples, time, self._next_event, counts), own = state.inner
        self._clocks.counts, self._over = list(counts), False
        if saved:
            saved.restore()
        self._move_to(time)
        x = np.asarray(state.x)
        self._set_states(x)
        if inputs or not np.array_equal(own, x):
            self._event(inputs)
        self._solver.reset(self._time)

    def _set_states(self, x: np.ndarray) -> None:
        if x.size:
            self._calls.call("SetContinuousStates", c_void_p(x.ctypes.data), c_size_t(x.size))

    def _time_reached(self) -> float:
        return self._time

    def _instant(self) -> float:
        return _SAME_INSTANT * max(abs(self._time), self._dt)

    def _move_to(self, time: float) -> None:
        self._time = time
        self._calls.call("SetTime", c_double(time))

    def _event_on_sample(self, inputs: list[float] | None = None) -> None:
        try:
            self._event(inputs)
        except Ended:  # it still gives this sample
            self._over = True

    def _event(self, inputs: list[float] | None = None) -> None:
        if self._time < self._next_event <= self._time + self._instant():
            self._move_to(self._next_event)
        self._calls.call("EnterEventMode")
        if inputs is not None:
            super()._write(inputs)
        self._clocks.tick(self._time + self._instant())
        own = self._calls.settle_event()
        # Some FMUs still name the event that was just handled.
        self._expect(own if own is not None and own > self._time else None)
        self._calls.call("EnterContinuousTimeMode")
        self._solver.reset(self._time)

    def _expect(self, own_event: float | None) -> None:
        self._next_event = min(
            [math.inf if own_event is None else own_event, *self._clocks.times()]
        )


class _Solver(sundials.CVodeSolver):
    """fmpy's CVODE, made to stop on time, to take single steps, and to notice failed calls."""

    cvode_mem: Any

    def __init__(
        self,
        calls: Calls,
        states: int,
        indicators: int,
        time: float,
        tolerance: float,
        sizes: tuple[float, ...],
    ) -> None:
        self._sizes = sizes
        self._calls, self._failed = calls, (0, "")
        self._derivatives = ("Get" if calls.version == 2 else "GetContinuousState") + "Derivatives"
        self._time = c_double()
        self._reached, self._stalls = time, 0
        super().__init__(
            states,
            indicators,
            get_x=lambda x, n: calls.call("GetContinuousStates", x, c_size_t(n)),
            set_x=lambda x, n: calls.call("SetContinuousStates", x, c_size_t(n)),
            get_nominals=self._nominals,
            get_dx=None,
            get_z=None,
            set_time=None,
            input=None,
            startTime=time,
            relativeTolerance=tolerance,
        )
        self._size = c_size_t(states)
        self._set_time = calls.bound("SetTime", self._time)
        if states:
            self._set_states = calls.bound("SetContinuousStates")
            self._get_derivatives = calls.bound(self._derivatives)
        if indicators:
            self._get_indicators = calls.bound("GetEventIndicators")

    def limit_step(self, longest: float) -> None:
        sundials.CVodeSetMaxStep(self.cvode_mem, longest)

    def one_step(self, stop: float) -> tuple[float, bool]:
        """Step towards `stop`; give the time reached, and whether an indicator changed sign."""
        reached = c_double()
        _set_stop_time(self.cvode_mem, stop)
        flag = sundials.CVode(self.cvode_mem, stop, self.x, byref(reached), _ONE_STEP)
        # Before a point that it cannot pass, CVODE would take steps of no length for ever.
        self._stalls = self._stalls + 1 if reached.value == self._reached else 0
        self._reached = reached.value
        if flag < 0 or self._stalls > _MOST_STALLS:
            status, function = self._failed
            if status:
                raise self._calls.failure(function, status)
            said = function or (self.error_info[-1] if self.error_info else "the step shrank to 0.")
            raise RunError(f"the equations of {self._calls.name} cannot be integrated: {said}")
        if reached.value >= stop:
            self._failed = (0, "")
        self._calls.call("SetTime", reached)
        if not self.discrete:
            self.set_x(self.px, self.nx)
        return reached.value, flag == _ROOT_FOUND

    def f(self, time: float, states: Any, rates: Any, _: Any) -> int:
        """The right-hand side. A positive answer makes CVODE try a shorter step."""
        rates = sundials.NV_DATA_S(rates)
        if self.discrete:
            rates[0] = 0.0
            return 0
        status = self._move(time, states) or self._get_derivatives(rates, self._size)
        if status > WARNING:
            self._failed = status, self._derivatives
            return 1 if status == DISCARD else -1
        if not math.isfinite(sum(rates[: self.nx])):
            self._failed = 0, "a derivative is NaN or infinite."
            return 1
        return 0

    def g(self, time: float, states: Any, indicators: Any, _: Any) -> int:
        status = self._move(time, states) or self._get_indicators(indicators, c_size_t(self.nz))
        if status > WARNING:
            self._failed = status, "GetEventIndicators"
            return -1
        for index in range(self.nz):
            # FMI counts zero as negative, whereas CVODE would ignore a start from zero.
            indicators[index] = indicators[index] or -1e-100
        return 0

    def free(self) -> None:
        """fmpy frees only the integrator, which would leak on every run."""
        if self.cvode_mem is None:
            return
        sundials.CVodeFree(byref(c_void_p(self.cvode_mem)))
        self.cvode_mem = None
        core = libraries.sundials_core
        core["SUNLinSolFree"](_pointer(self.LS))
        core["SUNMatDestroy"](_pointer(self.A))
        core["N_VDestroy"](self.x)
        core["N_VDestroy"](self.abstol)
        core["SUNContext_Free"](byref(self.sunctx))

    def __del__(self) -> None:
        pass

    def _move(self, time: float, states: Any) -> int:
        """Put the FMU at this point; give 0, or the status with which it refused."""
        self._time.value = time
        status = self._set_time()
        if status <= WARNING and not self.discrete:
            status = self._set_states(sundials.NV_DATA_S(states), self._size)
        return status if status > WARNING else 0

    def _nominals(self, nominals: Any, count: int) -> None:
        for index in range(count):
            nominals[index] = 1.0
        with suppress(InputError):  # it has no such function
            self._calls.bound("GetNominalsOfContinuousStates")(nominals, c_size_t(count))
        for index in range(count):
            nominals[index] = nominals[index] if 0 < nominals[index] < math.inf else 1.0
        for index, size in enumerate(self._sizes):
            nominals[index] = size or nominals[index]


def _pointer(value: Any) -> Any:
    return c_void_p(value) if isinstance(value, int) else value

"""Model exchange: CVODE integrates the FMU's equations, and stops at each event and sample."""

import math
from contextlib import suppress
from ctypes import byref, c_double, c_size_t, c_void_p
from typing import Any

from pyident._support.errors import InputError, RunError
from pyident.fmi.archive import this_platform
from pyident.fmi.calls import DISCARD, WARNING, Calls
from pyident.fmi.native import Native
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


class ModelExchange(Native):
    """Every change of an input is an event, so a pulse of one sample is never stepped over."""

    def _begin(self) -> None:
        self._time = self._origin
        self._next_event = self._calls.settle_event()
        self._calls.call("EnterContinuousTimeMode")
        tolerance = solver_tolerance(self._description, "me", self._setup.tolerance)
        counts = self._description.states, self._description.indicators
        self._solver = _Solver(self._calls, *counts, self._time, tolerance, self._sizes())
        self._solver.limit_step(self._setup.dt / self._setup.substeps)
        self._step_event, self._terminate = self._calls.boolean(), self._calls.boolean()
        answers = byref(self._step_event), byref(self._terminate)
        self._completed = (self._calls.boolean(True), *answers)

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
        self._calls.call("EnterEventMode")
        super()._write(values)
        self._leave_event()

    def _advance(self) -> None:
        self._steps += 1
        end = self._origin + self._steps * self._setup.dt
        instant = _SAME_INSTANT * max(abs(end), self._setup.dt)
        events = 0
        while end - self._time > instant or self._event_due(end + instant):
            stop = self._next_event if self._event_due(end + instant) else end
            assert stop is not None
            crossed = False
            if stop - self._time > instant:
                self._time, crossed = self._solver.one_step(stop)
            else:
                self._time = max(stop, self._time)
                self._calls.call("SetTime", c_double(self._time))
            self._calls.call("CompletedIntegratorStep", *self._completed)
            if self._terminate:
                raise self._calls.ended()
            if crossed or self._step_event or self._event_due(self._time):
                self._calls.call("EnterEventMode")
                self._leave_event()
                events += 1
                if events > _MOST_EVENTS_IN_A_SAMPLE:
                    raise RunError(
                        f"{self.name} chatters, with {events - 1} events in one sample. Smooth "
                        'the switch, or try co-simulation (interface="cs", or --interface cs).'
                    )

    def _time_left(self) -> float:
        return self._origin + self._steps * self._setup.dt - self._time

    def _event_due(self, time: float) -> bool:
        return self._next_event is not None and self._next_event <= time

    def _leave_event(self) -> None:
        self._next_event = self._calls.settle_event()
        if self._event_due(self._time):
            self._next_event = None  # an FMU that still names the event just handled
        self._calls.call("EnterContinuousTimeMode")
        self._solver.reset(self._time)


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

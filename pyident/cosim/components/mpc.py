"""Model predictive control."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding, warn
from pyident._support.names import listed, unknown
from pyident.cosim.components import settings
from pyident.cosim.components.dynamics import Extras, StepDynamics, times
from pyident.cosim.components.extended import Extended, filter_step
from pyident.cosim.components.mpc_design import LocalDynamics, read_before_moving
from pyident.cosim.components.online import NO_READING, ModelBased, Stepping
from pyident.cosim.components.program import FAILED, SOLVED, LeastSquaresProgram, form_of
from pyident.cosim.components.uncertainty import NoiseLevels
from pyident.data.dataset import Names, as_names
from pyident.engine.step import Step, column
from pyident.engine.system import Port
from pyident.estimate.source import Limits, Modelled, Subject, by_name
from pyident.modelica.refusal import NoTwin

_SOFT = 1e3  # the weight of passing an output's limit, beside that of its error
_NOISE = 0.01  # of an output's reach; only its ratio to the loads' walks matters
_FIRST_LOAD = 3.0  # walks
# A move in spans, a cost in squared reaches, and the share of it that another guess must reach.
_STILL, _SMALL_COST, _BETTER = 1e-4, 1e-5, 0.9
_MOST_UNKNOWNS = 2000


class MPC(ModelBased):
    """Model predictive control, with a Kalman filter of its own that removes offsets.

    It minimises the weighted squares of the outputs' errors and of the inputs' moves. Its inputs
    are each output's NAME and NAME_setpoint, and the measured disturbances. Its outputs are the
    inputs that it moves, `solve_time` in seconds, and `status`: 0 solved, 1 stopped early with a
    better plan, 2 failed, so that it followed its last plan.

    Args:
        model: A model, a result, or a plant with a twin.
        dt: Sample time in seconds; by default the model's.
        horizon: The number of samples planned. By default the dead time and 10 to 30 more.
        limits: Hard (low, high) for inputs. None leaves an end open.
        rate_limits: An input's largest move in one sample.
        output_limits: Soft (low, high) for outputs. They come before the set points.
        speed: Scales the pace of the default tuning: 2 is about twice as fast, and less robust.
        weights: By output, that of its squared error; by input, that of its squared move; in the
            signals' own units. The attribute `weights` shows the defaults.
        disturbances: The model's inputs that are measured, and not moved.
        outputs: The outputs to control; by default all. Of a plant, any variables.
        start: Where inputs stand at the start; by default at the model's operating point.
        start_time: The model's time at the first step, for a plant that reads the clock.
        noise: For its filter, as in `KalmanFilter`.
        process_noise: Likewise.
        estimate: Likewise. It replaces the default loads, so give an entry for each output.

    Example:
        >>> lag = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 10, "delay": 3})
        >>> mpc = pyident.MPC(lag, limits={"u": (0, 1)}, rate_limits={"u": 0.1})
        >>> round(mpc.step(0, {"y": 0.0, "y_setpoint": 1.5})["u"], 3)
        0.1
    """

    def __init__(
        self,
        model: Modelled,
        *,
        dt: float | None = None,
        horizon: int | None = None,
        limits: Limits | None = None,
        rate_limits: Mapping[str, float] | None = None,
        output_limits: Limits | None = None,
        speed: float = 1.0,
        weights: Mapping[str, float] | None = None,
        disturbances: Names = (),
        outputs: Names | None = None,
        start: Mapping[str, float] | None = None,
        start_time: float | None = None,
        noise: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
        estimate: Mapping[str, float] | None = None,
    ) -> None:
        source = Subject.of(model, dt, start_time=start_time)
        if outputs is not None:
            chosen = source.measuring(as_names(outputs)).outputs if outputs else ()
            source = replace(source, outputs=chosen[: len(set(as_names(outputs)))])
        walks = by_name("estimate", estimate, require.not_negative)
        names = [port.name for port in source.inputs if port.name not in walks]
        controlled = [port.name for port in source.outputs]
        for name in set(as_names(disturbances)) - set(names):
            raise unknown("input", name, names, f"{source.name}, though disturbances names it")
        moved = [name for name in names if name not in as_names(disturbances)]
        if not moved or not controlled:
            raise InputError("An MPC needs an input to move, and an output to control.")
        # An output's limits are soft, wherever they are given.
        given = by_name("limits", limits, require.interval, moved + controlled)
        self.output_limits = {name: given[name] for name in controlled if name in given}
        self.output_limits |= by_name("output_limits", output_limits, require.interval, controlled)
        self.rate_limits = by_name("rate_limits", rate_limits, require.positive, moved)
        self.limits = {name: _limits(source, name, given) for name in moved}
        source = _started(source, by_name("start", start, require.finite, names), self.limits)
        if process_noise is not None:
            process_noise = by_name("process_noise", process_noise, require.not_negative)
        try:
            dynamics = StepDynamics.of(
                source, Extras.of(source, list(walks), [*(process_noise or ())])
            )
        except NoTwin as refusal:
            raise NoTwin(f"MPC needs equations. {refusal} Fit a model to it.") from None

        self.dt, self._moved = source.dt, [names.index(name) for name in moved]
        dynamics = read_before_moving(dynamics, self._moved)
        self._low, self._high = np.array(list(self.limits.values())).T
        speed = require.positive("speed", speed)
        self._response = response = LocalDynamics.of(
            dynamics, self._moved, self._low, self._high, speed
        )
        response.check(None if horizon is None else require.whole_number("horizon", horizon, 1))
        self.horizon = response.horizon if horizon is None else int(horizon)
        if self.horizon * (len(moved) + len(self.output_limits)) > _MOST_UNKNOWNS:
            raise InputError(
                f"A horizon of {self.horizon} samples is too long to solve in each step. Shorten "
                "it, or take a longer sample time, with pyident.resample(model, dt)."
            )
        defaults = np.concatenate(response.weights).tolist()
        self.weights = dict(zip(controlled + moved, defaults, strict=True))
        self.weights |= by_name("weights", weights, require.not_negative, self.weights)
        if free := [name for name in moved if not self.weights[name]]:
            raise InputError(f"The weight of the moves of {listed(free)} must be above 0.")
        self._set_filter(
            dynamics, by_name("noise", noise, require.positive, controlled), process_noise, walks
        )

        setpoints = [replace(port, name=f"{port.name}_setpoint") for port in source.outputs]
        measured = [port for port in dynamics.inputs if port.name not in moved]
        self._set_ports(
            [*source.outputs, *setpoints, *measured],
            [*(dynamics.inputs[at] for at in self._moved), Port("status"), Port("solve_time", "s")],
        )
        self.direct = self.inputs
        self.warnings += response.out_of_reach(self._low, self._high, self.output_limits)
        warn(*self.warnings)

    def stepper(self, y: np.ndarray | None = None) -> Stepping:
        return _Running(self, y)

    def review(self, signals: Mapping[str, np.ndarray]) -> list[Finding]:
        failed = np.flatnonzero(signals["status"] == FAILED)
        if not len(failed):
            return []
        text = (
            f"The solver failed in {len(failed)} of {len(signals['status'])} steps, first at "
            f"t = {failed[0] * self.dt:g} s. There the MPC followed its last plan, within the "
            "limits. Give limits within which the model is valid."
        )
        return [Finding("solve-failed", text, "status")]

    def _set_filter(
        self,
        dynamics: StepDynamics,
        noise: dict[str, float],
        process_noise: Mapping[str, float] | None,
        walks: dict[str, float],
    ) -> None:
        outputs, usual = dynamics.source.outputs, _NOISE * self._response.reach
        levels = np.array([noise.get(p.name, each) for p, each in zip(outputs, usual, strict=True)])
        self.warnings, first = [], None
        if not walks:
            dynamics, walks, whites = self._response.with_loads(levels, process_noise is None)
            process_noise = process_noise or whites
            first = {name: _FIRST_LOAD * walk for name, walk in walks.items()}
        elif sum(walk > 0 for walk in walks.values()) < len(outputs):
            text = (
                f"estimate lets fewer values drift than there are outputs ({len(outputs)}), so an "
                "offset may remain. Add a NAME_load, or leave estimate out."
            )
            self.warnings.append(Finding("offset-possible", text))
        # The loads stand for the model's errors, so the states need no noise of their own.
        self._uncertainty = NoiseLevels.of(
            dynamics, levels, process_noise or {}, walks, start_std=first
        )
        self._dynamics, self.estimate = dynamics, walks
        if first is None:
            self.warnings += [each for each in self._uncertainty.warnings if each.subject in walks]

    @cached_property
    def _filter(self) -> Step:
        return filter_step(self._dynamics, self._uncertainty)

    @cached_property
    def _program(self) -> LeastSquaresProgram:
        """The unknowns are the inputs in spans, and how far each limited output passes a limit.

        The given values are x, u as it stands, and the set points.
        """
        step, response, moved, count = (
            self._dynamics.step,
            self._response,
            self._moved,
            self.horizon,
        )
        errors, moves = np.split(list(self.weights.values()), [step.ny])
        soft, reach = self._soft, response.reach[self._soft]
        plan, slack = ca.MX.sym("plan", len(moved), count), ca.MX.sym("slack", len(soft), count)
        x, last, target = (ca.MX.sym("v", size) for size in (step.nx, step.nu, step.ny))
        given, place = ca.vertcat(x, last, target), np.eye(step.nu)[:, moved] * response.span
        changes = ca.diff(ca.horzcat(last[moved] / response.span, plan), 1, 1)
        held = times(np.diag(~place.any(axis=1)), last)
        path, outputs = [x], []
        for k in range(count + 1):
            x, y, _ = step.function(x, held + times(place, plan[:, min(k, count - 1)]), [], [])
            path.append(x)
            outputs.append(y)
        y = ca.horzcat(*outputs[1:])
        final = ca.vertcat((path[-2] - path[-3])[response.reached], y[:, -1] - target)
        # Scaled so that the tolerances mean the same, whatever the size of the weights.
        size = np.sqrt(max((errors * response.reach**2).max(), (moves * response.span**2).min()))
        hard = np.sqrt(_SOFT * np.maximum(errors[soft] * reach**2, size**2))
        residuals = [
            *(np.sqrt(errors) * (y[:, k] - target) for k in range(count - 1)),
            ca.DM(response.final_cost(errors, moves)) @ final,
            ca.diag(ca.DM(np.sqrt(moves) * response.span)) @ changes,
            ca.diag(ca.DM(hard)) @ slack if soft else slack,
        ]
        constraints = [changes[self._rated, :]] if self._rated else []
        constraints += [ca.diag(ca.DM(1 / reach)) @ y[soft, :] - slack] if soft else []
        stacked = [column([ca.vec(e) for e in each], ca.MX) for each in (residuals, constraints)]
        form = form_of(step.function, response.reached, moved)
        return LeastSquaresProgram(
            ca.veccat(plan, slack), given, stacked[0] / size, stacked[1], form
        )

    @cached_property
    def _soft(self) -> list[int]:
        return [at for at, name in enumerate(self.inputs) if name in self.output_limits]

    @cached_property
    def _rated(self) -> list[int]:
        return [at for at, name in enumerate(self.limits) if name in self.rate_limits]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_program"}


class _Running:
    def __init__(self, mpc: MPC, y: np.ndarray | None) -> None:
        self.u = np.array([port.start for port in mpc.input_ports], dtype=float)
        self.y = np.zeros(len(mpc.outputs)) if y is None else y
        self._mpc, self._program, self._ny = mpc, mpc._program, mpc._dynamics.step.ny
        self._filter = Extended(mpc._filter, mpc._dynamics, mpc._uncertainty)
        self._known, self._inputs = self.u.copy(), mpc._dynamics.operating_point
        self._measured = np.setdiff1d(np.arange(len(self._inputs)), mpc._moved)
        self._plan = np.tile(self._inputs[mpc._moved], (mpc.horizon, 1))
        self._rates = np.array([mpc.rate_limits.get(name, np.inf) for name in mpc.limits])

        names, span, count = mpc.inputs[: self._ny], mpc._response.span, mpc.horizon
        self._range = np.array([mpc.output_limits.get(n, settings.UNLIMITED) for n in names]).T
        self._slack = np.zeros((count, len(mpc._soft)))
        free, rates = (
            np.full(self._slack.size, np.inf),
            np.tile((self._rates / span)[mpc._rated], count),
        )
        low, high = (np.tile(each / span, count) for each in (mpc._low, mpc._high))
        self._box = np.append(low, -free), np.append(high, free)
        low, high = (np.tile(each[mpc._soft], count) for each in self._range / mpc._response.reach)
        self._limits = np.append(-rates, low), np.append(rates, high)

    def start(self) -> None:
        """A set point that is missing from the start is where its output stands."""
        ny = self._ny
        self._known[ny : 2 * ny] = np.where(self._seen, self.u, self._known)[:ny]
        self._filter.start(self._read()[0])

    def evaluate(self) -> None:
        began, mpc, span = time.perf_counter(), self._mpc, self._mpc._response.span
        u, y, observed, target = self._read()
        self._belief = self._filter.correct(u, y, observed)
        if not np.isfinite(self._belief.x.sum() + self._belief.covariance.sum()):
            self._filter.start(u)
            self._belief = self._filter.correct(u, y, observed)
        guess = np.append(self._plan / span, self._slack)
        given = np.concatenate([self._belief.x, u, np.clip(target, *self._range)])
        w, status = self._program.solve(guess, given, self._box, self._limits)
        if status == SOLVED and self._program.form == "nonlinear":
            w = self._unstuck(w, given, u[mpc._moved])
        plan, slack = np.split(w, [self._plan.size])
        self._found = plan.reshape(self._plan.shape) * span, slack.reshape(self._slack.shape)
        last = u[mpc._moved]
        first = np.clip(self._found[0][0], last - self._rates, last + self._rates)
        self.y[:] = *np.clip(first, mpc._low, mpc._high), status, time.perf_counter() - began

    def _unstuck(self, w: np.ndarray, given: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Where the model is flat, as in a dead zone, no small move helps. So if the plan stands
        still though an error remains, large moves of each input are tried as other guesses."""
        mpc, program, span = self._mpc, self._program, self._mpc._response.span
        moves = w[: self._plan.size].reshape(self._plan.shape) - last / span
        if np.abs(moves).max() > _STILL or (best := program.cost(w, given)) < _SMALL_COST:
            return w
        reach = np.minimum(self._rates * np.arange(1, mpc.horizon + 1)[:, None], span / 2)
        for direction in np.vstack([np.eye(len(span)), -np.eye(len(span))]):
            plan = np.clip(last + direction * reach, mpc._low, mpc._high)
            guess = np.append(plan / span, self._slack)
            other, status = program.solve(guess, given, self._box, self._limits)
            if status != FAILED and (cost := program.cost(other, given)) < _BETTER * best:
                w, best = other, cost
        return w

    def advance(self) -> None:
        self._known = np.where(self._seen, self.u, self._known)
        self._inputs = self._read()[0]
        self._inputs[self._mpc._moved] = self.y[:-2]
        self._plan, self._slack = (np.vstack([each[1:], each[-1:]]) for each in self._found)
        self._filter.predict(self._belief, self._inputs)

    @property
    def _seen(self) -> np.ndarray:
        return np.abs(self.u) < NO_READING

    def _read(self) -> tuple[np.ndarray, ...]:
        """u as it stands, y, whether y was observed, and the set points. What is missing holds."""
        seen, ny, u = self._seen, self._ny, self._inputs.copy()
        values = np.where(seen, self.u, self._known)
        u[self._measured] = values[2 * ny :]
        return u, values[:ny], seen[:ny], values[ny : 2 * ny]


def _limits(source: Subject, name: str, given: Mapping[str, Any]) -> tuple[float, float]:
    """The given ones, within those that a plant declares."""
    own = source.declared(name)
    low, high = given.get(name, settings.UNLIMITED)
    if max(low, own[0]) >= min(high, own[1]):
        raise InputError(
            f"The limits of {name}, {low:g} to {high:g}, lie outside the range that "
            f"{source.name} declares, {own[0]:g} to {own[1]:g}."
        )
    return max(low, own[0]), min(high, own[1])


def _started(source: Subject, start: Mapping[str, float], limits: Mapping[str, Any]) -> Subject:
    """With each input's operating point where it stands at the start, within its limits."""
    ports = []
    for port in source.inputs:
        low, high = limits.get(port.name, settings.UNLIMITED)
        value = start.get(port.name, float(np.clip(port.start, low, high)))
        if not low <= value <= high:
            raise InputError(
                f"{port.name} starts at {value:g}, outside its limits {low:g} to {high:g}."
            )
        ports.append(replace(port, start=value))
    return replace(source, inputs=tuple(ports))

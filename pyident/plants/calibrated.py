"""A calibrated plant as a model: an FMU with new values, a sample time and its ports."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, warn
from pyident.data.dataset import Dataset, squeezed
from pyident.engine.integrators import Scheme
from pyident.engine.residuals import predictor_inputs
from pyident.engine.run import State, begin, run
from pyident.engine.step import Step, replay
from pyident.engine.system import Port, System
from pyident.export.files import Export
from pyident.export.variants import after_settling
from pyident.modelica.refusal import NoTwin
from pyident.models.arguments import input_level, input_matrix
from pyident.models.initial import estimated_state
from pyident.models.kalman import foretold, noisy_filter, outputs_ahead, with_lines_as_states
from pyident.models.model import Model
from pyident.models.noise import Filters, Noise, coefficients
from pyident.models.noise import predictor as with_noise
from pyident.models.parameters import Parameter, Parameters
from pyident.plants.conditions import conversions
from pyident.plants.initial_state import fitted_start, named_like_starts
from pyident.plants.plant import Plant
from pyident.plants.recordings import (
    History,
    Recording,
    at_breaks,
    in_units_of,
    known_values,
    plant_recordings,
    under_port_names,
)
from pyident.plants.runs import settling_samples
from pyident.plants.twin.accuracy import choose_unseen
from pyident.plants.twin.discretise import clock_place, discretise, physical_places, with_slopes
from pyident.plants.twin.equilibrium import observer, resting_state
from pyident.plants.twin.problem import TwinDynamics


class _PlantParameters(Parameters):
    def short(self) -> dict[str, Parameter]:
        """The whole names: `C` for `wall.C` could be any of the plant's other components'."""
        return dict(self)


class CalibratedPlant(Model):
    """`plant` has the values; `parameters` are those of them that were estimated.

    A run starts from the plant's own initial state, and first holds its first input for `settle`
    seconds. The twin runs it, by `scheme`; where that is None or far slower, the FMU's binary
    does. `starts` are the estimated parameters that set the initial state. With `late`, the twin
    shows direct feedthrough a sample late, as the co-simulation did on which it was calibrated.
    The ports have the data's units. `history` is what the recordings tell of further runs.
    """

    _internals = frozenset(("recordings", "history", "scheme", "late", "with_noise_levels"))
    kind = "calibrated-plant"
    version = 2

    plant: Plant
    scheme: Scheme | None
    late: bool
    settle: float
    starts: tuple[str, ...]
    history: History
    _noise: Noise | None
    _linear: tuple[str, ...] = ()  # of a copy that runs one recording

    def __init__(
        self,
        plant: Plant,
        dt: float,
        input_ports: Sequence[Port],
        output_ports: Sequence[Port],
        parameters: Sequence[Parameter],
        covariance: np.ndarray | None = None,
        *,
        scheme: Scheme | None = None,
        late: bool = False,
        settle: float = 0.0,
        starts: Sequence[str] = (),
        noise: Noise | None = None,
        history: History | None = None,
    ) -> None:
        super().__init__(
            dt, input_ports, output_ports, parameters, covariance,
            plant=plant, scheme=scheme, late=late, settle=settle, starts=tuple(starts),
            _noise=noise, history=history or History(),
        )  # fmt: skip
        vars(self)["parameters"] = _PlantParameters(parameters)

    @property
    def structure(self) -> str:
        return self.plant.name

    @property
    def noise(self) -> Noise | None:
        return self._noise

    def with_values(self, values: Mapping[str, float]) -> "CalibratedPlant":
        """A copy with any of the plant's parameters changed, which has no covariance."""
        own = coefficients(self.noise, self.outputs, 0)[0]
        plant = self.plant.with_parameters({n: v for n, v in values.items() if n not in own})
        changed = {**values, **plant.changed}
        parameters = [
            replace(each, value=changed.get(name, each.value), std=np.nan)
            for name, each in self.parameters.items()
        ]
        scheme = self.scheme and careful_scheme(
            plant, self.inputs, self.outputs, self.dt, self.scheme
        )
        return CalibratedPlant(
            plant, self.dt, self.input_ports, self.output_ports, parameters,
            scheme=scheme, late=self.late, settle=self.settle, starts=self.starts, noise=self.noise,
            history=self.history.without(values),
        ).with_cautions(self.cautions)  # fmt: skip

    def stepping(self, predictor: bool = False) -> tuple[Step, np.ndarray]:
        if self.scheme is None:
            raise NoTwin(
                f"{self.plant.name} was calibrated on its binary, so this model has no step "
                "function to export or to take a state from. It does simulate and validate, "
                f"and exports as its own FMU (FMI {self._fmi}) with the new values."
            )
        step = discretise(self._problem, self.scheme, self.dt, self.late)
        p, filters = self._noise_filters
        if predictor and self.history.process_noise:
            return self._filter(foretold)
        if predictor and self.noise is None and self._problem.x.numel():
            return self._observer, p
        return (with_noise(step, filters), p) if predictor else (step, np.empty(0))

    def recordings(
        self,
        data: Sequence[Dataset],
        per_recording: Mapping[str, Any] | None = None,
        start_time: float | Sequence[float] | None = None,
    ) -> list[Dataset]:
        parts = self._recordings(data, True, per_recording or {}, start_time)
        parts[0].notes += tuple(self.history.recall(parts))
        return list(parts)

    def on(self, recording: Dataset) -> "CalibratedPlant":
        if not isinstance(recording, Recording):
            return self
        model = copy(self)
        plant, scheme = self.plant.with_parameters(recording.known), self.scheme
        is_other = not math.isclose(recording.dt, self.dt, rel_tol=1e-3)
        if is_other and self.noise is not None:
            raise InputError(
                f"The data's sample time is {recording.dt:g} s, but the model's noise is known "
                f"only for {self.dt:g} s. Give the data's true dt, or resample it."
            )
        if scheme and (is_other or recording.known.keys() - self.history.states):
            scheme = careful_scheme(plant, self.inputs, self.outputs, recording.dt, scheme)
        longer = math.sqrt(recording.dt / self.dt)
        walks = {name: std * longer for name, std in self.history.process_noise.items()}
        history = History(recording.model_time, noise=self.history.noise, process_noise=walks)
        vars(model).update(
            plant=plant, scheme=scheme, dt=recording.dt if is_other else self.dt,
            history=history, _linear=recording.linear_inputs,
        )  # fmt: skip
        return model

    def _simulated(self, u: Any, state: Any) -> np.ndarray:
        """A Dataset's units, time, sample time and `intersample` are followed."""
        if not isinstance(u, Dataset):
            return super()._simulated(u, state)
        if state is not None:
            parts = self._pieces(u, False)
            parts[0].model_time = self.history.start_time  # the state holds the clock
            model = self.on(parts[0])
            inputs = model._with_slopes(np.vstack([each.u_matrix for each in parts]))
            return in_units_of(
                self.plant,
                self.output_ports,
                u,
                run(*model.stepping(), inputs, model._unpacked(state)),
            )
        none = np.empty((0, len(self.outputs)))
        runs = [self.on(each).free_run(each.u_matrix, none) for each in self._pieces(u, False)]
        return in_units_of(self.plant, self.output_ports, u, np.concatenate(runs))

    def predict(self, data: Dataset, steps: int = 1, *, init: int = 0) -> np.ndarray:
        init, steps = require.whole_number("init", init, 0), require.whole_number("steps", steps, 1)
        parts = self._pieces(data, True)
        runs = [
            self.on(each).follow(each.u_matrix, each.y_matrix, init, steps)[1] for each in parts
        ]
        return squeezed(in_units_of(self.plant, self.output_ports, data, np.concatenate(runs)))

    def state(self, data: Dataset, *, predictor: bool = False) -> np.ndarray:
        part = self._pieces(data, predictor or bool(getattr(data, "outputs", ())))[-1]
        model, y = self.on(part), part.y_matrix
        u = model._with_slopes(part.u_matrix)
        starts = [model._start(u, y[:0]), *([model._start(u, y)] if y.size else [])]
        ends = deepcopy(starts)
        runs = [run(*model.stepping(), u, end) for end in ends]
        errors = [np.nansum((each - y) ** 2) for each in runs] if y.size else [0.0]
        best = -1 if errors[-1] < 0.5 * errors[0] else 0
        end = model._predicted(u, y, starts[best])[1] if predictor else ends[best]
        if (clock := clock_place(model._problem)) is not None and self._problem.uses_time:
            # The count of samples goes on from where this model's own runs begin.
            end.x[clock] += ((model._origin or 0.0) - (self._origin or 0.0)) / self.dt
        return end.vector

    def to_control(self, at: Any = None, *, state: Any = None) -> Any:
        if at is not None and state is None:
            state = self.steady_state(at)
        return super().to_control(at, state=state)

    def system(self, predictor: bool = False) -> System:
        return after_settling(super().system(predictor), settling_samples(self.settle, self.dt))

    def to_fmu(
        self, path: PathLike, version: int = 2, platforms: str | Iterable[str] = ()
    ) -> Export:
        """As for any model. Without a step function, it is the plant's FMU with the new values."""
        if self.scheme is not None or platforms or version != self._fmi:
            return super().to_fmu(path, version, platforms)
        written, notes = self.plant.to_fmu(path), []
        if self.settle:
            text = (
                f"{written.name} starts where {self.plant.name} does. To follow the calibrated "
                f"model, first hold its inputs for {self.settle:g} s."
            )
            notes.append(Finding("initial-state", text))
            warn(*notes)
        return Export(written, (written,), tuple(self.plant.archive.platforms), tuple(notes))

    def steady_state(self, u: Any = None) -> np.ndarray:
        """The x at rest under this input; by default, at the operating point.

        A plant that does not come to rest, as one that integrates, gives its start and a warning.
        """
        level = input_level(self, u)
        rest, start = self._rest(level)
        if rest is None:
            text = f"{self.plant.name} finds no rest at this input, so this is where it starts."
            warn(Finding("no-steady-state", text, self.plant.name))
        return (rest or start).vector

    def free_run(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        plant, settle = self.plant, self.settle
        names = list(
            dict.fromkeys([*(self.history.states or self.starts), *named_like_starts(plant)])
        )
        if not len(u) or self._runs_by_twin(len(names) if first.size else None):
            return super().free_run(self._with_slopes(u), first)
        if np.isfinite(first).any() and names:
            plant, settle = fitted_start(plant, self._recording(u[: len(first)], first), names), 0.0
        elif first.size and not names:
            message = (
                f"{plant.name} has no parameter that is known to set its initial state, so the "
                "first outputs cannot. The run starts where the FMU does."
            )
            warn(Finding("initial-state", message))
        whole = self._recording(u, np.zeros((len(u), len(self.outputs))))
        return whole.in_own_units(plant, plant.simulate(**whole.as_run, settle=settle).y_matrix)

    def follow(
        self, u: np.ndarray, y: np.ndarray, init: int, steps: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        if not (self.history.process_noise and len(u)):
            return super().follow(u, y, init, steps)
        inputs, (step, p) = self._with_slopes(u), self._filter(lambda belief, x, expected: x)
        start = self._start(inputs, y[:init]).vector
        state = State(np.pad(start, (0, step.nx - len(start))), [])
        x = run(step, p, predictor_inputs(inputs, y), state)[:, : len(start)]
        free = with_lines_as_states(*self.stepping())
        return self.free_run(u, y[:init]), outputs_ahead(free, x, inputs, steps - 1)

    def with_noise_levels(
        self, noise: dict[str, float], process_noise: dict[str, float]
    ) -> "CalibratedPlant":
        """A copy whose predictor is the Kalman filter for these standard deviations."""
        model = copy(self)
        vars(model)["history"] = replace(self.history, noise=noise, process_noise=process_noise)
        return model

    def _filter(self, shown: Any) -> tuple[Step, np.ndarray]:
        step, history = with_lines_as_states(*self.stepping()), self.history
        noisy = list(map(self.plant.states.index, history.process_noise))
        variances = np.square([*history.noise.values(), *history.process_noise.values()])
        return noisy_filter(step, noisy, np.empty(0), shown), variances

    def _predicted(self, u: np.ndarray, y: np.ndarray, start: State) -> tuple[np.ndarray, State]:
        has_filter = bool(self.history.process_noise)  # whose state holds the delay lines
        return super()._predicted(u, y, State(start.vector, []) if has_filter else start)

    def _recording(self, u: np.ndarray, y: np.ndarray) -> Recording:
        data = Dataset(
            u, y, self.dt, inputs=self.inputs, outputs=self.outputs, units=self.units,
            intersample=dict.fromkeys(self._linear, "linear"),
        )  # fmt: skip
        return Recording.of(data, model_time=self.history.start_time)

    def _recordings(
        self, data: Sequence[Any], outputs: bool, per_recording: Mapping[str, Any], start_time: Any
    ) -> list[Recording]:
        named, known = [], known_values(per_recording, len(data))
        for each, values in zip(data, known, strict=True):
            each, columns = under_port_names(self.plant, each, self.inputs, self.outputs, outputs)
            named.append(each)
            values.update(columns | values)
        return plant_recordings(
            self.plant, named, self.units, known, start_time, self.settle, self.history.clock
        )[0]

    def _pieces(self, data: Any, outputs: bool) -> list[Recording]:
        """As `recordings`, but with every row kept, and with none of the calibration's values."""
        named, known = under_port_names(self.plant, data, self.inputs, self.outputs, outputs)
        input_matrix(self, named.u_matrix)
        return plant_recordings(
            self.plant,
            [named],
            self.units,
            [known],
            None,
            self.settle,
            self.history.clock,
            cut=at_breaks,
        )[0]

    def _with_slopes(self, u: np.ndarray) -> np.ndarray:
        return with_slopes(u, [self.inputs.index(name) for name in self._linear], self.dt)

    def _rest(self, level: np.ndarray) -> tuple[State | None, State]:
        """The steady state, if there is one, and the start from which it was sought."""
        u = self._with_slopes(level[None])
        start = self._start(u, np.empty((0, 0)))
        return resting_state(self._problem, self.stepping()[0], self.dt, u[0], start), start

    @cached_property
    def _observer(self) -> Step:
        level = input_level(self, None)
        rest, start = self._rest(level)
        spans = np.array(
            [((port.high or 0) - (port.low or 0)) or 1.0 for port in self.output_ports]
        )
        places = range(self._problem.x.numel())
        return observer(
            self.stepping()[0], rest or start, self._with_slopes(level[None])[0], places, spans
        )

    def _both_runs(self, u: np.ndarray, y: np.ndarray, init: int) -> tuple[np.ndarray, np.ndarray]:
        simulated, (p, filters) = self.free_run(u, y[:init]), self._noise_filters
        step = with_noise(replay(len(self.outputs)), filters)
        return simulated, run(step, p, predictor_inputs(simulated, y))

    @property
    def _noise_filters(self) -> tuple[np.ndarray, Filters]:
        names, filters = coefficients(self.noise, self.outputs, 0)
        return np.array([self.parameters[name].value for name in names]), filters

    @property
    def _noise_polynomials(self) -> list[tuple[np.ndarray, np.ndarray]]:
        p, filters = self._noise_filters
        return [(p[c], p[d]) for c, d in filters]

    def _runs_by_twin(self, settable_states: int | None) -> bool:
        """`settable_states` is given where the run's initial state is to be estimated."""
        if self.scheme is None:
            return False
        if self.plant.runs_by == "twin" or not self.scheme.loses_to_binary(self._problem):
            return True
        return settable_states is not None and settable_states < self._problem.x.numel()

    def _start(self, u: np.ndarray, first: np.ndarray) -> State:
        if not len(u):
            raise InputError("The record is empty.")
        step, p = self.stepping()
        if first.size:
            places = physical_places(self._problem, self.late)
            if self.settle and (clock := clock_place(self._problem)) is not None:
                # The first outputs take the place of settling, but its time passes all the same.
                arguments, settled = step.start.mx_in(), np.zeros(step.nx)
                settled[clock] = settling_samples(self.settle, self.dt)
                x, fill = step.start(*arguments)
                later = ca.Function("start", arguments, [x + settled, fill])
                step = Step(
                    step.function, later.expand() if step.kind is ca.SX else later, step.lags
                )
            return estimated_state(step, p, u, first, states=places)
        state = begin(step, p, u[0])
        run(step, p, np.tile(u[0], (settling_samples(self.settle, self.dt), 1)), state)
        return state

    @property
    def _fmi(self) -> int:
        return self.plant.archive.description.version

    @cached_property
    def _problem(self) -> TwinDynamics:
        units = conversions(self.plant, self.units)
        return self.plant.twin(self._origin).problem(
            self.inputs, self.outputs, (), self._linear, units
        )

    @property
    def _origin(self) -> float | None:
        """The model's time before it settles."""
        first = self.history.start_time
        return None if first is None else first - self.dt * settling_samples(self.settle, self.dt)

    def _document(self) -> dict[str, Any]:
        return {
            "starts": self.starts,
            "settle": self.settle,
            "scheme": self.scheme and asdict(self.scheme),
            "late": self.late,
            "history": asdict(self.history),
            "settings": self.plant.settings,
            "values": self.plant.changed,
            "fmu": {
                "name": self.plant.archive.label,
                "sha256": self.plant.archive.sha256,
                "base64": base64.b64encode(self.plant.archive.content).decode("ascii"),
            },
        }


def careful_scheme(
    plant: Plant, inputs: Sequence[str], outputs: Sequence[str], dt: float, known: Scheme | None
) -> Scheme | None:
    """A scheme for rich inputs, no coarser than one that is `known` to suffice on a record."""
    choice = choose_unseen(plant.twin(), inputs, outputs, dt)
    return max(known or choice.scheme, choice.scheme) if choice.error < 1e-3 else known

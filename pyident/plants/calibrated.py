"""A calibrated plant as a model: an FMU with new values, a sample time and its ports."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, warn
from pyident.data.dataset import Dataset
from pyident.engine.integrators import Scheme
from pyident.engine.residuals import predictor_inputs
from pyident.engine.run import State, begin, run
from pyident.engine.step import Step, replay
from pyident.engine.system import Port, System
from pyident.export.files import Export
from pyident.export.variants import after_settling
from pyident.modelica.refusal import NoTwin
from pyident.models.arguments import input_level
from pyident.models.initial import estimated_state
from pyident.models.model import Model
from pyident.models.noise import Filters, Noise, coefficients
from pyident.models.noise import predictor as with_noise
from pyident.models.parameters import Parameter, Parameters
from pyident.plants.initial_state import fitted_start, named_like_starts
from pyident.plants.plant import Plant
from pyident.plants.runs import settling_samples
from pyident.plants.twin.accuracy import choose_unseen
from pyident.plants.twin.discretise import discretise, physical_places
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
    """

    kind = "calibrated-plant"
    version = 2

    plant: Plant
    scheme: Scheme | None
    late: bool
    settle: float
    starts: tuple[str, ...]
    _noise: Noise | None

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
    ) -> None:
        super().__init__(
            dt, input_ports, output_ports, parameters, covariance,
            plant=plant, scheme=scheme, late=late, settle=settle, starts=tuple(starts),
            _noise=noise,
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
        return (with_noise(step, filters), p) if predictor else (step, np.empty(0))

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
        """The x in which a run starts at this input: the plant's own, after `settle`."""
        return self._start(input_level(self, u)[None], np.empty((0, 0))).vector

    def free_run(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        plant, settle = self.plant, self.settle
        names = list(dict.fromkeys([*self.starts, *named_like_starts(plant)]))
        if not len(u) or self._runs_by_twin(len(names) if first.size else None):
            return super().free_run(u, first)
        if np.isfinite(first).any() and names:
            seen = Dataset(
                u[: len(first)], first, self.dt, inputs=self.inputs, outputs=self.outputs
            )
            plant, settle = fitted_start(plant, seen, names), 0.0
        elif first.size and not names:
            message = (
                f"{plant.name} has no parameter that is known to set its initial state, so the "
                "first outputs cannot. The run starts where the FMU does."
            )
            warn(Finding("initial-state", message))
        signals = dict(zip(self.inputs, u.T, strict=True))
        data = plant.simulate(signals, self.dt, outputs=self.outputs, samples=len(u), settle=settle)
        return data.y_matrix.copy()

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
            return estimated_state(step, p, u, first, states=places)
        state = begin(step, p, u[0])
        run(step, p, np.tile(u[0], (settling_samples(self.settle, self.dt), 1)), state)
        return state

    @property
    def _fmi(self) -> int:
        return self.plant.archive.description.version

    @cached_property
    def _problem(self) -> TwinDynamics:
        return self.plant.twin().problem(self.inputs, self.outputs)

    def _document(self) -> dict[str, Any]:
        return {
            "starts": self.starts,
            "settle": self.settle,
            "scheme": self.scheme and asdict(self.scheme),
            "late": self.late,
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

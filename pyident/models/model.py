"""What every model can do, whether it is made of blocks or is a calibrated plant."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import asdict, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, TypeAlias, overload

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, as_finding, warn
from pyident._support.names import HidesInternals
from pyident.data import series
from pyident.data.dataset import Dataset, Signals, sample_time, squeezed
from pyident.data.intersample import stairs
from pyident.engine.filters import filtered, impulse
from pyident.engine.residuals import predictor_inputs
from pyident.engine.run import State, begin, run
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.exportable import Exportable
from pyident.models.arguments import input_level, input_matrix, matched
from pyident.models.initial import estimated_state
from pyident.models.linear_analysis import Level, LinearAnalysis
from pyident.models.linearised import Linearised, settling_samples
from pyident.models.parameters import Parameter, Parameters
from pyident.models.review import outside_range, require_finite
from pyident.models.saving import write_model

if TYPE_CHECKING:
    import pandas as pd

Inputs: TypeAlias = "Dataset | Signals"

_FIRST_TRIAL, _LONGEST_TRIAL = 256, 2**14
# A long record's copy in the predictor's layout is made a piece at a time.
_PIECE = 131_072
_PARAMETER_FIELDS = ("value", "std", "unit", "fixed", "lower", "upper")


class Model(Exportable, LinearAnalysis, HidesInternals):
    """A sampled model in the user's own units. It is immutable, and it pickles.

    Attributes:
        inputs: The names of its inputs.
        outputs: The names of its outputs.
        units: Each signal's unit, by name.
        dt: The sample time, in seconds.
        parameters: Its numbers, by name, with their standard deviations.
        covariance: A row for each of `parameters`; None where nothing was estimated.
        input_ports: For each input, its operating point and the range over which it was fitted.
        output_ports: The same for each output.
        cautions: Its fit's reasons not to rely on it. They are saved and exported with it.
    """

    # A saved file's `kind` and `version`.
    kind: ClassVar[str]
    version: ClassVar[int]
    _internals = frozenset(
        (
            "kind",
            "version",
            "stepping",
            "system",
            "free_run",
            "follow",
            "with_sensors",
            "recurrent",
            "review",
            "on",
        )
    )

    dt: float
    input_ports: tuple[Port, ...]
    output_ports: tuple[Port, ...]
    parameters: Parameters
    covariance: np.ndarray | None
    cautions: tuple[Finding, ...]

    def __init__(
        self,
        dt: float,
        input_ports: Sequence[Port],
        output_ports: Sequence[Port],
        parameters: Sequence[Parameter],
        covariance: np.ndarray | None = None,
        **own: Any,
    ) -> None:
        """`own` are the attributes of a subclass."""
        if covariance is not None:
            covariance = np.array(covariance, dtype=float).reshape(len(parameters), len(parameters))
            covariance.flags.writeable = False
        own.update(
            dt=sample_time(dt),
            input_ports=tuple(input_ports),
            output_ports=tuple(output_ports),
            parameters=Parameters(parameters),
            covariance=covariance,
            cautions=(),
        )
        vars(self).update(own, _attributes=tuple(own))

    @property
    @abstractmethod
    def structure(self) -> Any:
        """What it is made of. `str` gives the text form."""

    @abstractmethod
    def with_values(self, values: Mapping[str, float]) -> "Model":
        """A copy with these parameters changed, which has no covariance."""

    @abstractmethod
    def stepping(self, predictor: bool = False) -> tuple[Step, np.ndarray]:
        """For the engine: the step, or the predictor's, and the p that goes with it."""

    @abstractmethod
    def _document(self) -> dict[str, Any]:
        """What a saved file holds besides that which all kinds of model share."""

    def with_cautions(self, cautions: Sequence[str]) -> Self:
        """The model with these cautions in place of its own. `with_cautions([])` clears them."""
        texts = [cautions] if isinstance(cautions, str) else cautions
        given = tuple(as_finding(each, "serious") for each in texts)
        if given == self.cautions:
            return self
        changed = copy(self)
        vars(changed)["cautions"] = given
        return changed

    def with_sensors(self, noise: Sequence[float], resolution: Sequence[float]) -> Self:
        """The model with each output's measurement noise and sensor step, which `tune` heeds."""
        changed, sensors = copy(self), zip(self.output_ports, noise, resolution, strict=True)
        vars(changed)["output_ports"] = tuple(
            replace(port, noise=float(std), resolution=float(step)) for port, std, step in sensors
        )
        return changed

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self.input_ports)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(port.name for port in self.output_ports)

    @property
    def units(self) -> dict[str, str]:
        return {port.name: port.unit for port in self.input_ports + self.output_ports if port.unit}

    @property
    def noise(self) -> Any:
        """The noise model; None for white noise on the outputs."""
        return None

    @property
    def correlation(self) -> np.ndarray | None:
        """The parameters' correlations, with NaN for those that were not estimated."""
        if self.covariance is None:
            return None
        std = np.sqrt(np.diag(self.covariance))
        std = np.where(std > 0, std, np.nan)
        return self.covariance / std / std[:, None]

    @overload
    def simulate(
        self, u: "Inputs", *, state: ArrayLike | None = ..., as_frame: Literal[False] = ...
    ) -> np.ndarray: ...
    @overload
    def simulate(
        self, u: "Inputs", *, state: ArrayLike | None = ..., as_frame: Literal[True]
    ) -> "pd.DataFrame": ...
    def simulate(
        self, u: "Inputs", *, state: ArrayLike | None = None, as_frame: bool = False
    ) -> "np.ndarray | pd.DataFrame":
        """The free run: the outputs that follow from the inputs alone.

        Args:
            u: The inputs: an array, a mapping by name, a pandas frame, or a Dataset.
            state: Where to start, as `state()` gives it. By default, steady at the first input.
            as_frame: Give a pandas frame, with the index of `u` or else the time.

        Returns:
            The outputs: (N,) for one, (N, n) for several.

        Raises:
            RunError: Where the run diverges. It names the time.

        Example:
            >>> model = pyident.BlockModel("tf(1,1,1)", values={"b1": 0.5, "f1": -0.5})
            >>> model.simulate([0, 1, 1, 1])
            array([0.  , 0.  , 0.5 , 0.75])
        """
        y = self._simulated(u, state)
        require_finite(y, self.output_ports, self.dt)
        if self.recurrent:
            warn(*self.review(input_matrix(self, u), y))
        if not as_frame:
            return squeezed(y)
        import pandas as pd

        timed = u if isinstance(u, Dataset) else Dataset(y=y, dt=self.dt, outputs=self.outputs)
        index = next(iter(series.indexes(u)), timed.index)
        index = pd.Index(timed.time, name="time") if index is None else index
        return pd.DataFrame(y, index, list(self.outputs))

    def predict(self, data: Dataset, steps: int = 1, *, init: int = 0) -> np.ndarray:
        """Each y[k], foretold from the inputs and from the outputs up to k − steps.

        The first `init` outputs set the state. Without a noise model this is the free run.
        """
        data, steps = matched(self, data), require.whole_number("steps", steps, 1)
        u, y, init = input_matrix(self, data), data.y_matrix, require.whole_number("init", init, 0)
        parts = [
            each.follow(u[i], y[i], init, steps)[1] for each, i in self._stretches(data, len(u))
        ]
        return squeezed(np.concatenate(parts))

    def steady_state(self, u: Level = None) -> np.ndarray:
        """The x in which a run starts at this input; by default, at the operating point."""
        return begin(*self.stepping(), input_level(self, u)).vector

    def state(self, data: Dataset, *, predictor: bool = False) -> np.ndarray:
        """The x for the sample after the record, for `to_casadi` with the same `predictor`.

        The record starts steady, unless its outputs plainly contradict that.
        """
        data = matched(self, data, outputs=predictor or bool(getattr(data, "outputs", ())))
        data = data[data.breaks[-1] :] if data.breaks else data
        u, y = input_matrix(self, data), data.y_matrix
        u = stairs(data, 1) if data.linear_inputs else u
        if predictor:
            return self._predicted(u, y, self._start(u, y[:0]))[1].vector
        step, p = self.stepping()
        ends = [self._start(u, y[:0]), *([self._start(u, y)] if y.size else [])]
        runs = [run(step, p, u, end) for end in ends]
        errors = [np.nansum((each - y) ** 2) for each in runs] if y.size else [0.0]
        return ends[-1 if errors[-1] < 0.5 * errors[0] else 0].vector

    def system(self, predictor: bool = False) -> System:
        inputs = self.input_ports
        if predictor:
            seen = (Port(f"{name}_observed", start=1.0) for name in self.outputs)
            inputs += (*self.output_ports, *seen)
        if predictor not in self._systems:
            description = " ".join([f"pyident model: {self.structure}.", *self.cautions])
            self._systems[predictor] = System.of(
                *self.stepping(predictor), self.dt, inputs, self.output_ports, description
            )
        return self._systems[predictor]

    def to_casadi(self, *, predictor: bool = False) -> ca.Function:
        """The CasADi Function (x, u) -> (x_next, y), where y is y[k].

        The predictor's is (x, u, y, observed) -> (x_next, y_hat), and y_hat does not use y.
        """
        function = self.system(predictor).function
        if not predictor:
            return function
        kind, ny = self.stepping(True)[0].kind, len(self.outputs)
        sizes = {"x": function.numel_in(0), "u": len(self.inputs), "y": ny, "observed": ny}
        x, u, y, observed = symbols = [kind.sym(name, size) for name, size in sizes.items()]
        results = function(x, ca.vertcat(u, ca.if_else(observed, y, 0), observed))
        return ca.Function("predictor", symbols, list(results), list(sizes), ["x_next", "y_hat"])

    def save(self, path: PathLike) -> Path:
        """Write the model as JSON, whole or not at all. `pyident.load` reads it."""
        document = {
            "kind": self.kind,
            "version": self.version,
            "cautions": self.cautions,
            "caution_codes": [[each.code, each.subject] for each in self.cautions],
            "dt": self.dt,
            "inputs": list(map(_saved, self.input_ports)),
            "outputs": list(map(_saved, self.output_ports)),
            "parameters": {
                name: {field: getattr(each, field) for field in _PARAMETER_FIELDS}
                for name, each in self.parameters.items()
            },
            "noise": self.noise and {"type": self.noise.keyword, "options": asdict(self.noise)},
            **self._document(),
            "covariance": self.covariance,
        }
        return write_model(document, path)

    def on(self, recording: Dataset) -> Any:
        """What has `free_run` and `follow` for an unbroken recording of the model's signals."""
        return self

    def _stretches(self, data: Any, length: int) -> list[tuple[Any, slice]]:
        if not isinstance(data, Dataset):
            return [(self, slice(None))]
        parts = [slice(*rows) for rows in pairwise([0, *data.breaks, length])]
        own = matched(self, data, outputs=False) if data.linear_inputs else None
        return [(self if own is None else self.on(own[rows]), rows) for rows in parts]

    def _simulated(self, u: Any, state: Any) -> np.ndarray:
        inputs, none = input_matrix(self, u), np.empty((0, len(self.outputs)))
        if state is not None:
            if getattr(u, "linear_inputs", ()):
                inputs = stairs(matched(self, u, outputs=False), 1)
            return run(*self.stepping(), inputs, self._unpacked(state))
        parts = self._stretches(u, len(inputs))
        return np.concatenate([each.free_run(inputs[rows], none) for each, rows in parts])

    @property
    def recurrent(self) -> bool:
        """Whether it holds a nonlinearity in feedback, which means nothing out of its range."""
        return False

    def review(self, u: np.ndarray, y: np.ndarray) -> list[Finding]:
        """A warning for each input (N, nu) or output (N, ny) that leaves its fitted range."""
        return outside_range(self.input_ports + self.output_ports, [*u.T, *y.T])

    def free_run(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        """For `validate`: the outputs (N, ny) of one stretch, whose `first` ones set the state."""
        return run(*self.stepping(), u, self._start(u, first)) if len(u) else first[:0]

    def follow(
        self, u: np.ndarray, y: np.ndarray, init: int, steps: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """For `validate`: the free run and the prediction of one stretch, both (N, ny)."""
        if self.noise is None or not len(u):
            return (self.free_run(u, y[:init]),) * 2
        simulated, predicted = self._both_runs(u, y, init)
        if steps > 1:
            innovations = np.where(np.isfinite(y), y - predicted, 0.0)
            for i, (c, d) in enumerate(self._noise_polynomials):
                weights = filtered([1.0, *c], [1.0, *d], impulse(min(steps, len(u))))
                predicted[1:, i] -= _convolved(innovations[:-1, i], weights[1:])
        return simulated, predicted

    def _linearised(self, at: Level) -> Linearised:
        level = input_level(self, at)
        return Linearised.of(*self.stepping(), level, self.dt, self._resting_samples(level))

    def _resting_samples(self, level: np.ndarray) -> int:
        """How long a constant input takes to bring the model to rest."""
        none = np.empty((0, len(self.outputs)))
        return 3 * self._settling_samples(lambda n: self.free_run(np.tile(level, (n, 1)), none))

    def _settling_samples(self, outputs: Callable[[int], np.ndarray]) -> int:
        # What a solver's rounding moves is no response.
        ranges = np.array([(port.high or 0) - (port.low or 0) for port in self.output_ports])
        return settling_samples(outputs, _FIRST_TRIAL, _LONGEST_TRIAL, 1e-5 * ranges)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import model_form

        return model_form(self).html()

    def _both_runs(self, u: np.ndarray, y: np.ndarray, init: int) -> tuple[np.ndarray, np.ndarray]:
        start = self._start(u, y[:init])
        # With nothing observed the predictor runs freely, so one kernel serves for both.
        simulated, _ = self._predicted(u, np.broadcast_to(np.nan, y.shape), deepcopy(start))
        return simulated, self._predicted(u, y, start)[0]

    @property
    def _noise_polynomials(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each output, the coefficients of C and of D after their leading 1."""
        return []

    def _start(self, u: np.ndarray, first: np.ndarray) -> State:
        if not len(u):
            raise InputError("The record is empty.")
        step, p = self.stepping()
        return estimated_state(step, p, u, first) if first.size else begin(step, p, u[0])

    def _predicted(self, u: np.ndarray, y: np.ndarray, start: State) -> tuple[np.ndarray, State]:
        step, p = self.stepping(True)
        state = replace(start, x=np.concatenate([start.x, np.zeros(step.nx - len(start.x))]))
        predicted = np.empty(y.shape)
        for rows in (slice(first, first + _PIECE) for first in range(0, len(u), _PIECE)):
            predicted[rows] = run(step, p, predictor_inputs(u[rows], y[rows]), state)
        return predicted, state

    def _unpacked(self, state: Any) -> State:
        step, p = self.stepping()
        vector = np.array(state, dtype=float).ravel()
        if len(vector) != (size := step.nx + int(step.line_lengths(p).sum())):
            raise InputError(
                f"The state has {len(vector)} numbers, but this model's has {size}. "
                "Take it from model.state(data) or model.steady_state(u)."
            )
        return State.of(vector, step, p)

    @cached_property
    def _systems(self) -> dict[bool, System]:
        return {}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A model cannot be changed; with_values() gives a changed copy.")

    def __getstate__(self) -> dict[str, Any]:
        own = vars(self)
        return {name: own[name] for name in (*own["_attributes"], "_attributes")}

    def __repr__(self) -> str:
        noise = f", noise {self.noise}" if self.noise else ""
        ports = f"{', '.join(self.inputs)} -> {', '.join(self.outputs)}"
        return f"<{type(self).__name__} {self.structure}{noise}: {ports}, dt={self.dt:g} s>"


def _saved(port: Port) -> dict[str, Any]:
    return {k: v for k, v in asdict(port).items() if v or k not in ("noise", "resolution")}


def _convolved(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.convolve(signal, weights)[: len(signal)] if len(signal) else signal


class HasModel(Protocol):
    """A result of `fit` or `calibrate`."""

    @property
    def model(self) -> Model: ...


ModelLike = Model | HasModel


def as_model(given: ModelLike) -> Model:
    """A model, or that of a fit's result."""
    model = given if isinstance(given, Model) else getattr(given, "model", None)
    if not isinstance(model, Model):
        raise InputError(
            f"A model is needed, not {type(given).__name__}. Get one from pyident.fit, "
            "pyident.calibrate or pyident.load."
        )
    return model

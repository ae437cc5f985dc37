"""`pyident.identifiability`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding, labelled
from pyident._support.text import number
from pyident.analysis.uncertainty import uncertainty
from pyident.data.dataset import Dataset, Signals
from pyident.estimate.diagnostics.parameters import Combination, combinations, undetermined
from pyident.estimate.planning.experiment import PlannedTest, experiment
from pyident.estimate.result import FitResult
from pyident.estimate.source import Modelled, Subject
from pyident.models.arguments import input_matrix
from pyident.plants.signals import input_signals


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """What a planned test would determine, if the model's present values are about right.

    Attributes:
        values: Each free parameter's present value.
        std: The standard deviation that its estimate would have; infinite if there is none.
        covariance: In the same order. It leaves out the moves that change nothing.
        combinations: The groups of parameters that the test cannot tell apart.
        warnings: The same in words, and the parameters that it would barely determine.
        data: The planned inputs, and the outputs that the model expects.
    """

    values: dict[str, float]
    std: dict[str, float]
    covariance: np.ndarray
    combinations: list[Combination]
    warnings: list[Finding]
    data: Dataset = field(repr=False)

    @property
    def correlation(self) -> np.ndarray:
        """Between the estimates; NaN for a parameter that is not determined."""
        std = np.array([each if 0 < each < np.inf else np.nan for each in self.std.values()])
        return self.covariance / std / std[:, None]

    def __repr__(self) -> str:
        lines = [f"<Identifiability by {len(self.data)} samples, {self.data.dt:g} s apart>"]
        for name, value in self.values.items():
            share = f" ({number(100 * self.std[name] / abs(value), 2)}%)" if value else ""
            std = f"± {number(self.std[name], 2)}{share}"
            std = std if np.isfinite(self.std[name]) else "is not determined"
            lines.append(f"  {name} = {number(value)} {std}")
        return "\n".join([*lines, *map(labelled, self.warnings)])


def identifiability(
    model: Modelled,
    u: "Dataset | Signals",
    free: Mapping[str, tuple[float | None, float | None] | None] | Sequence[str] | None = None,
    *,
    dt: float | None = None,
    noise: Mapping[str, float] | None = None,
    settle: float | None = None,
    start_time: float | None = None,
) -> Identifiability:
    """How well a planned test would determine each parameter. It needs no measurements.

    Args:
        model: A plant, a model or a result. Its values stand in for the true ones.
        u: The planned inputs, as `simulate` takes them.
        free: The parameters, as in `calibrate`. For a model, by default all that were fitted.
        dt: Sample time in seconds; by default that of `u`, or the model's.
        noise: What will be measured, each with the standard deviation of its white noise. By
            default what a result has found, with its noise model.
        settle: Seconds for which the first input is held before the test.
        start_time: The model's time at the first sample; by default that of `u`.

    Returns:
        The standard deviations by name, and the parameters that cannot be told apart.

    Example:
        >>> lag = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 10})
        >>> step = np.arange(101) > 0
        >>> found = pyident.identifiability(lag, step, ["gain"], noise={"y": 0.1})
        >>> round(found.std["gain"], 3)
        0.011
    """
    if isinstance(u, Dataset):
        if dt is not None and abs(dt / u.dt - 1) > 1e-9:
            raise InputError(f"dt is {dt:g} s, but that of u is {u.dt:g} s. Leave dt out.")
        dt = u.dt
    source = Subject.of(model, dt)
    if source.plant is None:
        names, signals = None, input_matrix(source.model, u)
    else:
        names, signals = input_signals(source.plant, u, None)
        if isinstance(u, Dataset) and names and all(name in u for name in names):
            source = Subject.of(model, dt, names)
            ((source, part),) = source.stretches(u.select((), names), start_time)
            signals, start_time = part.y_matrix, source.start_time
    found = assessed(experiment(model, free, dt, noise, settle, start_time, names), signals)
    codes = [each.code for each in model.warnings] if isinstance(model, FitResult) else []
    if not noise and "not-white" in codes:
        text = (
            "The fit left errors that are not white, but here they count as white noise. So the "
            "standard deviations are too small. Fit with a noise model first."
        )
        found.warnings.append(Finding("not-white", text))
    return found


def assessed(test: PlannedTest, u: np.ndarray) -> Identifiability:
    source, (jacobian, y) = test.source, test.predicted(u)
    if not (np.isfinite(jacobian).all() and np.isfinite(y).all()):
        raise RunError(
            f"The run of {source.name} fails on this input, or its slopes are no numbers. Try "
            "simulate, and keep the input where the model is valid."
        )
    inputs, outputs = ([port.name for port in each] for each in (source.inputs, source.outputs))
    units = {port.name: port.unit for port in source.inputs + source.outputs}
    data = Dataset(u if inputs else None, y, source.dt, inputs=inputs, outputs=outputs, units=units)
    estimable, (count, size) = test.estimable(data), jacobian.shape
    # Errors whose variance comes out as exactly 1, once the unknowns have taken their share.
    errors = np.full((count + size, 1), np.sqrt(count / (count + size)))
    gauge = test.gauge(estimable, jacobian)
    p = test.p[: len(estimable.names)]
    priors, tolerance = estimable.priors(p, size), test.rank_tolerance
    found = uncertainty(jacobian, [errors], None, gauge=gauge, priors=priors, tolerance=tolerance)
    groups = combinations(estimable, p, found)
    return Identifiability(
        dict(zip(test.names, test.p[test.free].tolist(), strict=True)),
        dict(zip(test.names, found.std.tolist(), strict=True)),
        found.covariance,
        groups,
        undetermined(estimable, p, found, groups),
        data,
    )

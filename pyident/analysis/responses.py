"""A model's step response, frequency response and static curve, with their uncertainty."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident._support.text import with_unit
from pyident.analysis.variation import Z95, deviation
from pyident.data.dataset import AxesLike, squeezed
from pyident.models.arguments import input_level
from pyident.models.block_model import BlockModel
from pyident.models.linearised import Linearised
from pyident.models.model import Model, as_model

if TYPE_CHECKING:
    import pandas as pd

TIME, FREQUENCY = "Time (s)", "Frequency (rad/s)"

_MOST_SAMPLES = 10_000_000
_POINTS_PER_DECADE = 50


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """y against x: (N,) for one output, and (N, n) for several.

    `low` to `high` is the 95% band at each point, to first order in the parameters' errors.
    Both are None for a model without a covariance. `x_label` and `y_labels` name the axes.
    """

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    _: KW_ONLY
    x_label: str = ""
    y_labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, std: np.ndarray | None) -> "Curve":
        """From y and its standard deviation, both (N, n)."""
        with np.errstate(invalid="ignore"):
            band = () if std is None else (y - Z95 * std, y + Z95 * std)
        return cls(x, *map(squeezed, (y, *band)))

    def plot(self, *, ax: "AxesLike | None" = None, label: str = "") -> AxesLike:
        """Draw the curve with its band, in a panel for each output.

        Args:
            ax: One matplotlib Axes for all outputs, or one for each.
            label: Its name in the legend, to tell it from other curves on the same axes.

        Returns:
            The axes.
        """
        from pyident.report.responses import plot_curve

        return plot_curve(self, ax, label)

    def to_pandas(self) -> "pd.DataFrame":
        """A frame with x as its index, and for each output its value and its band."""
        import pandas as pd

        sides = {"": self.y, " low": self.low, " high": self.high}
        columns = {
            name + side: values.reshape(len(self.x), -1)[:, i]
            for i, name in enumerate(self.names)
            for side, values in sides.items()
            if values is not None
        }
        return pd.DataFrame(columns, index=pd.Index(self.x, name=self.x_label or None))

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each column of y."""
        count = self.y.reshape(len(self.x), -1).shape[1]
        return self.y_labels or tuple(f"y{i + 1}" if count > 1 else "y" for i in range(count))

    def _repr_html_(self) -> str:
        from pyident.report.notebook import curve_form

        return curve_form(self).html()

    def __repr__(self) -> str:
        return f"<Curve of {', '.join(self.names)}: {len(self.x)} points>"


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyResponse:
    """Complex `values` at `frequencies` in rad/s. `phase` is in degrees, and unwrapped."""

    frequencies: np.ndarray
    values: np.ndarray
    magnitude: Curve
    phase: Curve

    def plot(self, *, ax: "AxesLike | None" = None, label: str = "") -> AxesLike:
        """Draw the Bode plot: magnitude above phase, in a column for each output.

        Args:
            ax: One matplotlib Axes for the magnitude alone, or one for each panel.
            label: Its name in the legend, to tell it from other responses on the same axes.

        Returns:
            The axes.
        """
        from pyident.report.responses import plot_bode

        return plot_bode(self, ax, label)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import frequency_form

        return frequency_form(self).html()

    def __repr__(self) -> str:
        w = self.frequencies
        return f"<FrequencyResponse at {len(w)} frequencies, {w.min():.3g} to {w.max():.3g} rad/s>"


def step_response(
    model: Model,
    input: str | None = None,
    *,
    size: float = 1.0,
    at: Any = None,
    duration: float | None = None,
    band: bool = True,
) -> Curve:
    """The outputs' change against time, after one input steps by `size` at time 0.

    The model rests at the inputs `at`, by name or in order; by default, at its operating point.
    The `duration` is in seconds, and by default as long as the response takes to settle.
    """
    model = as_model(model)
    column, level = _column(model, input), input_level(model, at)
    if not (isinstance(size, Real) and np.isfinite(float(size))):
        raise InputError(f"The step's size must be a finite number, not {size!r}.")
    rest = resting_samples(model, level)

    def change(each: Model, count: int) -> np.ndarray:
        held = np.tile(level, (rest + 1 + count, 1))
        stepped = held.copy()
        stepped[rest + 1 :, column] += size
        with np.errstate(invalid="ignore"):
            return (_simulated(each, stepped) - _simulated(each, held))[rest + 1 :]

    if duration is None:
        count = model._settling_samples(lambda count: change(model, count))
    elif isinstance(duration, Real) and 0 < duration / model.dt < _MOST_SAMPLES:
        count = int(duration / model.dt + 1e-9) + 1
    else:
        longest = f"{_MOST_SAMPLES * model.dt:g}"
        raise InputError(f"The duration must lie between 0 and {longest} s, not {duration!r}.")
    found = curve(model, model.dt * np.arange(count), lambda each: change(each, count), band)
    return replace(found, x_label=TIME, y_labels=tuple(f"Δ {each}" for each in _labels(model)))


def frequency_response(
    model: Model,
    input: str | None = None,
    *,
    frequencies: Any = None,
    at: Any = None,
    band: bool = True,
) -> FrequencyResponse:
    """From one input to the outputs, of the sampled model linearised at the inputs `at`.

    The `frequencies` are in rad/s. By default they run from below the slowest pole up to π/dt.
    """
    model = as_model(model)
    column, level = _column(model, input), input_level(model, at)
    rest = resting_samples(model, level)

    def linear(each: Model) -> Linearised:
        return Linearised.of(*each.stepping(), level, each.dt, rest).part(column)

    nominal = linear(model)
    lowest = 0.03 / (model.dt * max(nominal.memory, 3))
    w = _logarithmic(lowest, np.pi / model.dt)
    if frequencies is not None:
        w = _vector(frequencies, "frequencies")
        if not (w.min() > 0 and w.max() <= np.pi / model.dt * (1 + 1e-9)):
            raise InputError(
                f"The frequencies must be above 0 and at most π/dt, {np.pi / model.dt:.6g} rad/s."
            )
    values = nominal.response(w)[:, :, 0]
    magnitude, phase = np.abs(values), np.degrees(_unwrapped(nominal, w, lowest))

    def log_ratio(each: Model) -> np.ndarray:
        ratio = np.ones_like(values)
        return np.log(
            np.divide(linear(each).response(w)[:, :, 0], values, ratio, where=values != 0)
        )

    std = deviation(model, log_ratio, np.zeros_like(values)) if band else None
    gain = Curve.of(w, magnitude, None if std is None else magnitude * std.real)
    gain = gain if gain.low is None else replace(gain, low=np.maximum(gain.low, 0.0))
    angle = Curve.of(w, phase, None if std is None else np.degrees(std.imag))
    names = tuple(f"{model.inputs[column]} → {name}" for name in model.outputs)
    curves = (replace(each, x_label=FREQUENCY, y_labels=names) for each in (gain, angle))
    return FrequencyResponse(w, squeezed(values), *curves)


def static_curve(
    model: Model, input: str | None = None, *, levels: Any = None, at: Any = None, band: bool = True
) -> Curve:
    """The steady outputs against one input's `levels`, by default over its fitted range.

    The other inputs stay at `at`, or else at their operating points.
    """
    model = as_model(model)
    column = _column(model, input)
    port = model.input_ports[column]
    if integrates(model):
        raise InputError("The model integrates, so it has no static curve; see its step response.")
    if levels is None:
        if port.low is None or port.high is None:
            raise InputError(f"The model does not know the range of {port.name}; give the levels.")
        levels = np.linspace(port.low, port.high, 101 if isinstance(model, BlockModel) else 11)
    x = _vector(levels, "levels")
    points = np.tile(input_level(model, at), (len(x), 1))
    points[:, column] = x
    holds = [np.tile(point, (2 * resting_samples(model, point) + 1, 1)) for point in points]
    found = curve(model, x, lambda each: np.array([_simulated(each, u)[-1] for u in holds]), band)
    return replace(found, x_label=with_unit(port.name, port.unit), y_labels=_labels(model))


def curve(
    model: Model, x: np.ndarray, measure: Callable[[Any], np.ndarray], band: bool = True
) -> Curve:
    """Any (N, n) measure of a model, with its band."""
    y = measure(model)
    return Curve.of(x, y, deviation(model, measure, y) if band else None)


def is_linear(model: Model) -> bool:
    return isinstance(model, BlockModel) and all(each.linear for each in model.structure.blocks())


def integrates(model: Model) -> bool:
    blocks = model.structure.blocks() if isinstance(model, BlockModel) else ()
    return any(each.integrates for each in blocks)


def resting_samples(model: Model, level: np.ndarray) -> int:
    return model._resting_samples(level)


def _labels(model: Model) -> tuple[str, ...]:
    return tuple(with_unit(port.name, port.unit) for port in model.output_ports)


def _column(model: Model, name: str | None) -> int:
    if name is None and len(model.inputs) != 1:
        raise InputError(
            f"Name one of the model's inputs: {listed(model.inputs) or 'it has none'}."
        )
    if name is not None and name not in model.inputs:
        raise unknown("input", name, model.inputs, "the model")
    return 0 if name is None else model.inputs.index(name)


def _simulated(model: Model, u: np.ndarray) -> np.ndarray:
    return model.free_run(u, np.empty((0, len(model.outputs))))


def _logarithmic(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_POINTS_PER_DECADE * np.log10(high / low)))


def _unwrapped(linear: Linearised, w: np.ndarray, lowest: float) -> np.ndarray:
    """The phase from the lowest frequency on. The group delay tells the turns between points."""
    grid = np.union1d(w, _logarithmic(min(lowest, w.min()), w.max()))
    values, nudged = (linear.response(each)[:, :, 0] for each in (grid, grid * (1 + 1e-8)))
    slopes = np.angle(nudged * values.conj()) / (1e-8 * grid[:, None])
    gentler = np.where(np.abs(slopes[1:]) < np.abs(slopes[:-1]), slopes[1:], slopes[:-1])
    expected, angles = gentler * np.diff(grid)[:, None], np.angle(values)
    turns = np.rint((expected - np.diff(angles, axis=0)) / (2 * np.pi))
    angles[1:] += 2 * np.pi * np.cumsum(turns, axis=0)
    return angles[np.searchsorted(grid, w)]


def _vector(values: Any, name: str) -> np.ndarray:
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.ndim != 1 or not (vector.size and np.isfinite(vector).all()):
        raise InputError(f"The {name} must be a list of finite numbers.")
    return vector

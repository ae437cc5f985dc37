"""A model's step response and static curve, with their uncertainty."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident._support.text import with_unit
from pyident.analysis.variation import Z95, deviation
from pyident.data.dataset import AxesLike, Dataset, squeezed
from pyident.models.arguments import input_level
from pyident.models.block_model import BlockModel
from pyident.models.linear_analysis import Level
from pyident.models.model import Model, ModelLike, as_model

if TYPE_CHECKING:
    import pandas as pd

TIME = "Time (s)"

_MOST_SAMPLES = 10_000_000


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


def step_response(
    model: ModelLike,
    input: str | None = None,
    *,
    size: float = 1.0,
    at: Level = None,
    duration: float | None = None,
    band: bool = True,
) -> Curve:
    """The outputs' change against time, after one input steps at time 0.

    Args:
        model: A model, or the result of a fit.
        input: The input that steps, where the model has several.
        size: The size of the step.
        at: The inputs at which the model rests, by name or in order. By default, its operating
            point.
        duration: In seconds. By default, as long as the response takes to settle.
        band: Whether to work out the 95% band, which takes one more run for each parameter.

    Example:
        >>> model = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 1, "delay": 1})
        >>> pyident.step_response(model, duration=3).y.round(3)
        array([0.   , 0.   , 1.264, 1.729])
    """
    model = as_model(model)
    column, level = input_column(model, input), input_level(model, at)
    if not (isinstance(size, Real) and np.isfinite(float(size))):
        raise InputError(f"The step's size must be a finite number, not {size!r}.")
    rest = model._resting_samples(level)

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


def static_curve(
    model: ModelLike,
    input: str | None = None,
    *,
    levels: ArrayLike | None = None,
    at: Level = None,
    band: bool = True,
) -> Curve:
    """The steady outputs against one input.

    Args:
        model: A model, or the result of a fit.
        input: Its name, where the model has several.
        levels: Its values. By default, over its fitted range.
        at: The values of the other inputs. By default, their operating points.
        band: Whether to work out the 95% band.

    Example:
        >>> model = pyident.BlockModel("poly(2), fopdt", values={"c2": 0.5})
        >>> pyident.static_curve(model, levels=[1, 2]).y
        array([1.5, 4. ])
    """
    model = as_model(model)
    column = input_column(model, input)
    port = model.input_ports[column]
    if integrates(model):
        raise InputError("The model integrates, so it has no static curve; see its step response.")
    if levels is None:
        if port.low is None or port.high is None:
            raise InputError(f"The model does not know the range of {port.name}; give the levels.")
        levels = np.linspace(port.low, port.high, 101 if isinstance(model, BlockModel) else 11)
    x = finite_vector(levels, "levels")
    points = np.tile(input_level(model, at), (len(x), 1))
    points[:, column] = x
    holds = [np.tile(point, (2 * model._resting_samples(point) + 1, 1)) for point in points]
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


def _labels(model: Model) -> tuple[str, ...]:
    return tuple(with_unit(port.name, port.unit) for port in model.output_ports)


def input_column(model: Model | Dataset, name: str | None) -> int:
    if name is None and len(model.inputs) != 1:
        raise InputError(f"Name one of the inputs: {listed(model.inputs) or 'there are none'}.")
    if name is not None and name not in model.inputs:
        raise unknown("input", name, model.inputs)
    return 0 if name is None else model.inputs.index(name)


def _simulated(model: Model, u: np.ndarray) -> np.ndarray:
    return model.free_run(u, np.empty((0, len(model.outputs))))


def finite_vector(values: Any, name: str) -> np.ndarray:
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.ndim != 1 or not (vector.size and np.isfinite(vector).all()):
        raise InputError(f"The {name} must be a list of finite numbers.")
    return vector

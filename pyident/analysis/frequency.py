"""Frequency responses: of a model, estimated from data, or measured."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyident._support.errors import InputError
from pyident._support.findings import warn
from pyident.analysis.responses import Curve, finite_vector, input_column
from pyident.analysis.spectral import Spectra
from pyident.analysis.variation import Z95, deviation
from pyident.data.checks import feedback_faults
from pyident.data.dataset import AxesLike, Dataset, Names, columns, sample_time, squeezed
from pyident.data.recordings import recordings
from pyident.models.arguments import input_level
from pyident.models.linear_analysis import Level
from pyident.models.linearised import Linearised
from pyident.models.model import Model, ModelLike, as_model

if TYPE_CHECKING:
    import pandas as pd

FREQUENCY = "Frequency (rad/s)"

_POINTS_PER_DECADE, _ESTIMATES_PER_DECADE = 50, 12


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyResponse:
    """The response from one input to the outputs: of a model, estimated from data, or measured.

    Attributes:
        frequencies: In rad/s.
        values: Complex numbers: (N,) for one output, and (N, n) for several.
        magnitude: Their sizes, with the 95% band.
        phase: Their angles in degrees, unwrapped, with the 95% band.
        input: The input's name.
        outputs: The outputs' names.
        dt: The sample time; None for the response of a continuous-time plant.
        measured: Whether it is data, and not a model's.
        std: Of data, the standard deviation of each value's real and imaginary part, or None.
        coherence: Of an estimate from data, the input's share in the output's power beside the
            noise's, from 0 to 1; otherwise None.
    """

    frequencies: np.ndarray
    values: np.ndarray
    magnitude: Curve
    phase: Curve
    _: KW_ONLY
    input: str = "u"
    outputs: tuple[str, ...] = ("y",)
    dt: float | None = None
    measured: bool = False
    std: np.ndarray | None = None
    coherence: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        frequencies: ArrayLike,
        values: ArrayLike,
        *,
        std: ArrayLike | None = None,
        dt: float | None = None,
        input: str = "u",
        outputs: Names | None = None,
    ) -> "FrequencyResponse":
        """Measured frequency-response data (FRD), for `fit_frequency_response` or for a plot.

        Args:
            frequencies: In rad/s, which is 2π times Hz.
            values: Complex numbers, `magnitude * exp(1j * radians)`, with a column for each output.
            std: The standard deviation of each value's real and imaginary part, if it is known.
            dt: The sample time, if the input was held and the output sampled.
            input: The input's name.
            outputs: The outputs' names.
        """
        w = _frequencies(frequencies, dt and sample_time(dt))
        try:
            given = np.array(values, dtype=complex).reshape(len(w), -1)
            sizes = None if std is None else np.array(std, dtype=float, ndmin=1)
            if sizes is not None:
                sizes = np.broadcast_to(sizes.reshape(len(sizes), -1), given.shape)
        except (TypeError, ValueError):
            given = np.full((1, 1), np.nan, dtype=complex)
        if not (np.isfinite(given).all() and len(given) == len(np.atleast_1d(values))):
            raise InputError(f"Give a finite value, and any std, for each of {len(w)} frequencies.")
        if sizes is not None and not np.all(sizes > 0):
            raise InputError("Each std must be above 0.")
        names, order = columns(given.real, outputs, "y")[0], np.argsort(w, kind="stable")
        sizes = None if sizes is None else sizes[order]
        return _measured(w[order], given[order], sizes, 0.0, input, names, dt)

    def to_pandas(self) -> "pd.DataFrame":
        """A frame by frequency: magnitude and phase with their bands, and any coherence."""
        import pandas as pd

        curves = {"magnitude": self.magnitude, "phase": self.phase}
        if self.coherence is not None:
            curves["coherence"] = Curve(self.frequencies, self.coherence, x_label=FREQUENCY)
        prefixes = [f"{name} " * (len(self.outputs) > 1) for name in self.outputs]
        frames = [
            replace(each, y_labels=tuple(prefix + kind for prefix in prefixes)).to_pandas()
            for kind, each in curves.items()
        ]
        return pd.concat(frames, axis=1)

    def plot(
        self,
        *,
        ax: "AxesLike | None" = None,
        label: str = "",
        data: "Dataset | Sequence[Dataset] | FrequencyResponse | None" = None,
    ) -> AxesLike:
        """Draw the Bode plot: magnitude, phase and any coherence, in a column for each output.

        Args:
            ax: One matplotlib Axes for the magnitude alone, or one for each panel.
            label: Its name in the legend, to tell it from other responses on the same axes.
            data: A measured response to draw behind this one, or data to estimate one from.

        Returns:
            The axes.
        """
        from pyident.report.responses import plot_bode

        if data is not None and not isinstance(data, FrequencyResponse):
            data = _estimated(data, self.input, None, self.outputs)
        return plot_bode(self, ax, label, data)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import frequency_form

        return frequency_form(self).html()

    def __repr__(self) -> str:
        w = self.frequencies
        return f"<FrequencyResponse at {len(w)} frequencies, {w.min():.3g} to {w.max():.3g} rad/s>"


def frequency_response(
    model: ModelLike | Dataset | Sequence[Dataset],
    input: str | None = None,
    *,
    frequencies: ArrayLike | None = None,
    at: Level = None,
    band: bool = True,
) -> FrequencyResponse:
    """The frequency response from one input to the outputs: of a model, or estimated from data.

    Args:
        model: A model or the result of a fit, for the response of the sampled model. Or data, for
            an estimate that assumes no model, with its coherence. Feedback biases that estimate.
        input: Its name, where there are several.
        frequencies: In rad/s. By default from below the slowest pole, or from the lowest that the
            data shows, up to π/dt.
        at: The inputs at which a nonlinear model is linearised. By default, its operating point.
        band: Whether to work out a model's 95% band.

    Example:
        >>> model = pyident.BlockModel("tf(1,0,2)", values={"b1": 3})
        >>> bode = pyident.frequency_response(model, frequencies=[np.pi / 4])
        >>> bode.magnitude.y.round(), bode.phase.y.round()
        (array([3.]), array([-90.]))
    """
    if isinstance(model, Dataset | Sequence):
        if at is not None:
            raise InputError("An estimate from data is where the data lies, so it takes no `at`.")
        return _estimated(model, input, frequencies)
    model = as_model(model)
    column, level = input_column(model, input), input_level(model, at)
    rest = model._resting_samples(level)

    def linear(each: Model) -> Linearised:
        return Linearised.of(*each.stepping(), level, each.dt, rest).part(column)

    nominal = linear(model)
    lowest = 0.03 / (model.dt * max(nominal.memory, 3))
    w = _logarithmic(lowest, np.pi / model.dt)
    w = w if frequencies is None else _frequencies(frequencies, model.dt)
    values = nominal.response(w)[:, :, 0]
    phase = np.degrees(_unwrapped(nominal, w, lowest))

    def log_ratio(each: Model) -> np.ndarray:
        ratio = np.ones_like(values)
        return np.log(
            np.divide(linear(each).response(w)[:, :, 0], values, ratio, where=values != 0)
        )

    std = deviation(model, log_ratio, np.zeros_like(values)) if band else None
    return _response(w, values, phase, std, model.inputs[column], model.outputs, model.dt)


def _estimated(
    data: Dataset | Sequence[Dataset],
    input: str | None,
    frequencies: ArrayLike | None,
    outputs: Sequence[str] = (),
) -> FrequencyResponse:
    """`input` and `outputs` may be a model's names, where the data has as many under others."""
    parts = recordings(data)
    first = parts[0]
    input = None if outputs and len(first.inputs) == 1 else input
    column, spectra = input_column(first, input), Spectra(parts)
    names = outputs if outputs and set(outputs) <= set(first.outputs) else first.outputs
    if not names or not any(np.ptp(each.u_matrix[:, column]) for each in parts):
        raise InputError("A frequency response needs an output, and an input that moves.")
    lowest, highest = spectra.w[1], np.pi / first.dt
    w = _logarithmic(lowest, highest, _ESTIMATES_PER_DECADE)
    w = w if frequencies is None else _frequencies(frequencies, first.dt)
    if w.min() < spectra.w[0] * (1 - 1e-9):
        raise InputError(f"The data is too short to show frequencies below {spectra.w[0]:g} rad/s.")
    if feedback := feedback_faults(parts):
        text = f"{feedback[0].subject} is under feedback, so the estimate may show the controller."
        warn(feedback[0].reworded(f"{text} Fit a model with a noise model instead."))
    rows = [first.outputs.index(name) for name in names]
    found = np.array([[spectra.estimate(each, column, row) for row in rows] for each in w])
    values, std, coherence = found[..., 0], found[..., 1].real, found[..., 2].real
    delays, input = spectra.delays[rows, column], first.inputs[column]
    response = _measured(w, values, std, delays, input, tuple(names), first.dt)
    return replace(response, coherence=squeezed(coherence))


def _measured(
    w: np.ndarray,
    values: np.ndarray,
    std: np.ndarray | None,
    delays: ArrayLike,
    input: str,
    outputs: tuple[str, ...],
    dt: float | None,
) -> FrequencyResponse:
    """`delays` are the outputs' dead times, where known, which tell the turns between points."""
    turning = w[:, None] * np.asarray(delays)
    phase = np.degrees(np.unwrap(np.angle(values * np.exp(1j * turning)), axis=0) - turning)
    shares = None if std is None else std / (np.abs(values) + 1e-100)
    if shares is not None:  # a band that reaches 0 leaves the phase open
        turn = np.where(Z95 * shares < 1, np.arcsin(np.minimum(Z95 * shares, 1)), np.pi)
        shares = shares + 1j * turn / Z95
    response = _response(w, values, phase, shares, input, outputs, dt)
    return replace(response, measured=True, std=None if std is None else squeezed(std))


def _response(
    w: np.ndarray,
    values: np.ndarray,
    phase: np.ndarray,
    std: np.ndarray | None,
    input: str,
    outputs: tuple[str, ...],
    dt: float | None,
) -> FrequencyResponse:
    """`std` is that of the values' logarithm: of its real part and of its imaginary part."""
    gain = Curve.of(w, np.abs(values), None if std is None else np.abs(values) * std.real)
    gain = gain if gain.low is None else replace(gain, low=np.maximum(gain.low, 0.0))
    angle = Curve.of(w, phase, None if std is None else np.degrees(std.imag))
    names = tuple(f"{input} → {name}" for name in outputs)
    gain, angle = (replace(each, x_label=FREQUENCY, y_labels=names) for each in (gain, angle))
    return FrequencyResponse(w, squeezed(values), gain, angle, input=input, outputs=outputs, dt=dt)


def _logarithmic(low: float, high: float, per_decade: int = _POINTS_PER_DECADE) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low)))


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


def _frequencies(given: ArrayLike, dt: float | None) -> np.ndarray:
    w = finite_vector(given, "frequencies")
    if not w.min() > 0 or (dt and w.max() > np.pi / dt * (1 + 1e-9)):
        limit = f" and at most π/dt, {np.pi / dt:.6g} rad/s" if dt else ""
        raise InputError(f"The frequencies must be above 0{limit}.")
    return w

"""Evenly sampled inputs and outputs, with their names and units."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, get_args, overload

import numpy as np
from numpy.typing import ArrayLike

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, as_finding
from pyident._support.names import unknown
from pyident._support.text import as_float
from pyident.data import series
from pyident.data.samples import without_codes
from pyident.data.writer import write_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Names = str | Sequence[str]
# What each `plot` takes and returns: one Axes, or one for each panel.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"

Signals: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame"
InputKind = Literal["hold", "linear"]
Moment = float | str | datetime | timedelta | np.datetime64 | None

_SAMPLES_IN_A_BREAK = 1000
_MOST_RESAMPLED = 200_000_000


class _Default(float):
    """A number that the caller did not give."""


_ONE_SECOND = _Default(1.0)


class Dataset:
    """One recording of evenly sampled signals. y[k] is taken at k·dt, and u[k] is held from then.

    Time runs along axis 0, and NaN marks a missing sample. The signals are copied, and the copies
    are read-only. `data["PV"]` is one signal, and `data[:700]` the first samples of all.

    Args:
        u: The inputs: an array, a mapping from name to array, a pandas Series or frame, or None.
        y: The outputs, likewise.
        dt: The sample time in seconds. Without it, a pandas index of times gives it.
        inputs: The names of the inputs. By default u, or u1, u2 and so on.
        outputs: The names of the outputs.
        units: Each signal's unit, by name.
        start: The time of the first sample, in seconds.
        breaks: The rows at which the recording starts afresh after a gap.
        notes: What was repaired on the way in.
        intersample: What the inputs did between their samples: "hold", as a controller's output
            does, or "linear", as a measured temperature nearly does. A mapping tells it by input.
        gaps: For a break, the seconds that are missing before it.
        date: In a dated log, the moment of time 0, in seconds since 1970.
        setpoint: In a closed loop, what the controller was asked for: an array, or a mapping from
            its name to one. It is neither an input nor an output of the plant.

    Attributes:
        index: The index of the pandas objects that the data came from, or None.

    Example:
        >>> data = pyident.Dataset({"OP": [0, 1, 1, 1]}, {"PV": [0, 0, 0.6, 0.9]}, dt=5)
        >>> data.between(5, 15)
        <Dataset OP -> PV: 2 samples, dt=5 s>
    """

    index: "pd.Index | None" = None

    def __init__(
        self,
        u: "Signals | None" = None,
        y: "Signals | None" = None,
        dt: float = _ONE_SECOND,
        *,
        inputs: Names | None = None,
        outputs: Names | None = None,
        units: Mapping[str, str] | None = None,
        start: float = 0.0,
        breaks: Sequence[int] = (),
        notes: Sequence[str] = (),
        intersample: InputKind | Mapping[str, str] = "hold",
        gaps: Mapping[int, float] | None = None,
        date: float | None = None,
        setpoint: "Signals | None" = None,
    ) -> None:
        self.dt = sample_time(dt)
        self.inputs, u_columns = columns(u, inputs, "u")
        self.outputs, y_columns = columns(y, outputs, "y")
        self.setpoints, r_columns = columns(setpoint, None, "setpoint")
        if len(r_columns) > 1:
            raise InputError("A Dataset holds one set point; make one Dataset for each loop.")
        names = self.inputs + self.outputs + self.setpoints
        signals = u_columns + y_columns + r_columns
        if not signals:
            raise InputError("A Dataset needs at least one signal.")
        for name, signal in zip(names, signals, strict=True):
            if names.count(name) > 1:
                raise InputError(f"Two signals are called {name!r}; give each its own name.")
            if len(signal) != len(signals[0]):
                raise InputError(
                    f"{names[0]} has {len(signals[0])} samples but {name} has {len(signal)}; "
                    "trim them to equal length."
                )
        self.u_matrix = _frozen(u_columns, len(signals[0]))
        self.y_matrix = _frozen(y_columns, len(signals[0]))
        self.setpoint = _frozen(r_columns, len(self))[:, 0] if r_columns else None
        self.units = {name: unit for name, unit in (units or {}).items() if name in names and unit}
        self.start = float(start)
        self.breaks = tuple(sorted({int(row) for row in breaks if 0 < row < len(self)}))
        self.notes: tuple[Any, ...] = tuple(as_finding(note, "note") for note in notes)
        self.intersample = intersample_by_input(intersample, self.inputs)
        self.gaps = {row: float(gaps[row]) for row in self.breaks if gaps and row in gaps}
        self.date = None if date is None else float(date)
        if indexes := series.indexes(u, y, setpoint):
            self._take_time(indexes, isinstance(dt, _Default))

    def _take_time(self, indexes: list[Any], is_needed: bool) -> None:
        self.index = index = indexes[0]
        if (clock := series.clock_of(index)) is None:
            return
        if any(each.dtype == index.dtype and not each.equals(index) for each in indexes):
            text = "The signals' indexes hold different times, but their rows are paired in order."
            self.notes += (Finding("index-ignored", text),)
        if is_needed and clock.dt is None:
            raise InputError(
                "The times in the index are not evenly spaced. Let pyident.read(frame, inputs, "
                "outputs) resample them, or give dt to take the rows as even."
            )
        if is_needed and clock.dt:
            self.dt, self.start = clock.dt, self.start or clock.start
            if self.date is None and clock.date is not None:
                self.date = clock.date - self.start
        elif clock.dt and abs(clock.dt / self.dt - 1) > 0.01:
            text = f"The index has a sample every {clock.dt:g} s, but dt is given as {self.dt:g} s."
            self.notes += (Finding("index-ignored", text),)

    @property
    def linear_inputs(self) -> tuple[str, ...]:
        """The inputs that run straight from one sample to the next."""
        return tuple(name for name, kind in self.intersample.items() if kind == "linear")

    @property
    def u(self) -> np.ndarray:
        """The inputs: (N,) for one, (N, n) for several. `u_matrix` is always (N, n)."""
        return squeezed(self.u_matrix)

    @property
    def y(self) -> np.ndarray:
        """The outputs, shaped like `u`."""
        return squeezed(self.y_matrix)

    @property
    def time(self) -> np.ndarray:
        """Each sample's time, in seconds."""
        time = self.start + self.dt * np.arange(len(self))
        for row, seconds in self.gaps.items():
            time[row:] += seconds
        return time

    def select(self, inputs: Names = (), outputs: Names = ()) -> "Dataset":
        """The same recording with these signals, by name, as its inputs and outputs."""
        return self.replace(
            u={name: self[name] for name in as_names(inputs)},
            y={name: self[name] for name in as_names(outputs)},
        )

    def replace(self, **changes: Any) -> "Dataset":
        """A copy with some of the constructor's arguments changed. Arrays keep the old names."""
        kept = {key: getattr(self, key) for key in ("dt", "units", "start", "breaks", "notes")}
        kept |= {"gaps": self.gaps, "date": self.date}
        for key, role in (("u", "inputs"), ("y", "outputs")):
            kept[key] = changes.get(key, getattr(self, f"{key}_matrix"))
            if kept[key] is not None and not hasattr(kept[key], "keys"):
                kept[role] = getattr(self, role)
        data = Dataset(**{**kept, **changes})
        free = self.setpoints and self.setpoints[0] not in data
        if free and "setpoint" not in changes and len(data) == len(self):
            data = Dataset(**{**kept, **changes}, setpoint={self.setpoints[0]: self.setpoint})
        if "intersample" not in changes:
            # Signals that are only renamed keep their kind.
            names = self.inputs if "u" not in changes else data.inputs
            kinds = [self.intersample.get(name, "hold") for name in names]
            data.intersample = dict(zip(data.inputs, kinds, strict=True))
        if data.index is None and (len(data), data.dt) == (len(self), self.dt):
            data.index = self.index
        return data

    def between(self, start: Moment = None, end: Moment = None) -> Self:
        """The samples from `start` up to, but without, `end`.

        Args:
            start: Seconds, as in `time`; or in a dated log, a date such as "2025-03-18 09:30".
                By default, the beginning.
            end: Likewise. By default, the end.
        """
        zone, time = getattr(self.index, "tz", None), self.time + 1e-6 * self.dt
        low, high = (
            default if moment is None else series.seconds_of(moment, self.date, zone)
            for moment, default in ((start, -np.inf), (end, np.inf))
        )
        rows = np.flatnonzero((time >= low) & (time < high))
        if not len(rows) or rows[-1] - rows[0] >= len(rows):
            raise InputError(
                f"{'Several stretches lie' if len(rows) else 'No sample lies'} from {low:.10g} s "
                f"to {high:.10g} s. The data runs from {self.start:.10g} s for {len(self)} "
                f"samples of {self.dt:g} s."
            )
        return self[int(rows[0]) : int(rows[-1]) + 1]  # type: ignore[return-value]

    def resample(self, dt: float, *, average: bool = False) -> "Dataset":
        """The recording at another sample time.

        A held input gets its mean over each new sample, and other signals are interpolated.

        Args:
            dt: The new sample time, in seconds.
            average: Give each output its mean round the new sample. That lowers the noise and its
                aliasing, but smooths a fast response.
        """
        dt, time = sample_time(dt), self.time
        ratio, spans = dt / self.dt, list(pairwise([0, *self.breaks, len(self)]))
        if len(self) / ratio > _MOST_RESAMPLED or not len(self):
            raise InputError(
                f"A sample every {dt:g} s would make {len(self) / ratio:,.0f} of them."
            )
        counts = [int((last - 1 - first) / ratio + 1e-9) + 1 for first, last in spans]

        def converted(name: str, values: np.ndarray, count: int) -> np.ndarray:
            edges = ratio * np.arange(count + 1)
            if name not in self.outputs + self.linear_inputs:
                return series.interval_means(values, edges)
            # Samples that stand alone between gaps would mostly be lost otherwise.
            if ratio > 1 and name in self.outputs and (average or np.isnan(values).mean() > 0.5):
                return series.interval_means(values, edges + (1 - ratio) / 2)
            return series.interpolated(values, edges[:-1])

        signals = {
            name: np.concatenate(
                [converted(name, *each) for each in zip(parts, counts, strict=True)]
            )
            for name, parts in self._parts().items()
        }
        breaks = np.cumsum(counts)[:-1].tolist()
        starts = time[[0, *self.breaks]]
        gaps = dict(zip(breaks, np.diff(starts) - dt * np.array(counts[:-1]), strict=True))
        return self._with(signals, dt=dt, breaks=breaks, gaps=gaps if self.gaps else None)

    def detrend(
        self, trend: Literal["linear", "mean"] = "linear", signals: Names | None = None
    ) -> "Dataset":
        """The recording without the straight line, or the mean, of each signal.

        `fit` needs neither: it estimates offsets, and can model a drift. A model of detrended data
        is not in the plant's own levels.

        Args:
            trend: What to take away, in each unbroken part by itself.
            signals: The names of the signals to treat. By default, all.
        """
        if trend not in ("linear", "mean"):
            raise unknown("trend", trend, ("linear", "mean"))
        parts = self._parts()
        changed = {name: self[name] for name in parts}
        for name in parts if signals is None else as_names(signals):
            if name not in parts:
                raise unknown("signal", name, parts, "the data")
            degree = int(trend == "linear")
            changed[name] = np.concatenate([series.without_trend(x, degree) for x in parts[name]])
        return self._with(changed)

    def _parts(self) -> dict[str, list[np.ndarray]]:
        """Each signal between its breaks, without error codes."""
        return {
            name: np.split(without_codes(self[name], sensor=name in self.outputs)[0], self.breaks)
            for name in self.inputs + self.outputs + self.setpoints
        }

    def _with(self, signals: Mapping[str, np.ndarray], **changes: Any) -> "Dataset":
        roles = {"u": self.inputs, "y": self.outputs, "setpoint": self.setpoints}
        return self.replace(
            **{role: {name: signals[name] for name in own} for role, own in roles.items()},
            **changes,
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A frame of `time` in seconds and the signals, with the index that they came with.

        `read` takes it back, with its roles and units.
        """
        import pandas as pd

        frame = pd.DataFrame(self._columns(), index=self.index)
        frame.attrs["pyident"] = self._roles()
        return frame

    def to_csv(self, path: PathLike) -> Path:
        """Write time, inputs and outputs as plain CSV, whole or not at all.

        Units and roles go into a small file beside it, `NAME.csv.columns`, where `read` finds them.
        """
        return write_csv(path, self._columns(), self._roles())

    def plot(
        self, signals: str | Sequence[Names] | None = None, *, ax: "AxesLike | None" = None
    ) -> AxesLike:
        """Draw the signals against time.

        Args:
            signals: A name for each panel, or a list of names that share one. By default the
                outputs and then the inputs, twelve at most.
            ax: One matplotlib Axes for all signals, or one for each panel. By default a new
                figure is made.

        Returns:
            The axes.
        """
        from pyident.report.plots import plot_signals

        return plot_signals(self, ax, signals)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import data_form

        return data_form(self).html()

    def _columns(self) -> dict[str, np.ndarray]:
        """Time and the signals. The clock jumps at each break, so that a reader splits there."""
        time = self.time
        for row in set(self.breaks) - self.gaps.keys():
            time[row:] += _SAMPLES_IN_A_BREAK * self.dt
        signals = {name: self[name] for name in self.inputs + self.outputs + self.setpoints}
        return {self._roles()["time"]: time, **signals}

    def _roles(self) -> dict[str, Any]:
        """What a plain table cannot hold: which column is what, and the units."""
        clock = "time"
        while clock in self:
            clock += "_"
        roles = {"inputs": list(self.inputs), "outputs": list(self.outputs)}
        extras = {
            "linear": list(self.linear_inputs),
            "date": self.date,
            "setpoint": "".join(self.setpoints),
            "max_gap": 1.75 * self.dt if self.gaps else None,
        }
        extras = {key: value for key, value in extras.items() if value}
        return {"time": clock, **roles, "units": dict(self.units), **extras}

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> "Dataset": ...
    def __getitem__(self, key: str | slice) -> "np.ndarray | Dataset":
        """`data["PV"]` is one signal; `data[:700]` is a stretch of all of them."""
        if isinstance(key, slice):
            first, _, stride = key.indices(len(self))
            if stride < 1:
                raise InputError("A Dataset cannot run backwards in time.")
            gaps: dict[int, float] = {}
            for row, seconds in self.gaps.items():
                place = max(-((first - row) // stride), 0)
                gaps[place] = gaps.get(place, 0.0) + seconds
            part = self.replace(
                u=self.u_matrix[key],
                y=self.y_matrix[key],
                dt=self.dt * stride,
                start=self.start + first * self.dt + gaps.get(0, 0.0),
                gaps=gaps,
                setpoint={name: self[name][key] for name in self.setpoints},
                breaks=[-((first - row) // stride) for row in self.breaks],
            )
            part.index = None if self.index is None else self.index[key]
            return part
        if key in self.inputs:
            return self.u_matrix[:, self.inputs.index(key)]
        if key in self.outputs:
            return self.y_matrix[:, self.outputs.index(key)]
        if self.setpoint is not None and key in self.setpoints:
            return self.setpoint
        raise unknown("signal", key, self.inputs + self.outputs + self.setpoints, "the data")

    def __contains__(self, name: object) -> bool:
        return name in self.inputs + self.outputs + self.setpoints

    def __len__(self) -> int:
        return len(self.u_matrix)

    def __repr__(self) -> str:
        ports = f"{', '.join(self.inputs)} -> {', '.join(self.outputs)}".strip()
        return f"<Dataset {ports}: {len(self)} samples, dt={self.dt:g} s>"


def intersample_by_input(given: str | Mapping[str, str], inputs: Sequence[str]) -> dict[str, str]:
    kinds = dict(given) if isinstance(given, Mapping) else dict.fromkeys(inputs, given)
    for kind in given.values() if isinstance(given, Mapping) else [given]:
        if not (isinstance(kind, str) and kind in get_args(InputKind)):
            raise unknown("intersample behaviour", kind, get_args(InputKind))
    for name in kinds.keys() - set(inputs):
        raise unknown("input", name, inputs, "the data, for intersample")
    return {name: kinds.get(name, "hold") for name in inputs}


def as_names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def squeezed(matrix: np.ndarray) -> np.ndarray:
    """(N,) for one signal, as users get it; (N, n) otherwise."""
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def sample_time(dt: Any) -> float:
    seconds = as_float(dt)
    if not 0 < seconds < np.inf:
        raise InputError(f"The sample time dt must be a positive number of seconds, not {dt!r}.")
    return seconds


def columns(
    signals: Any, names: Names | None, stem: str
) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """Names and float vectors from an array or a mapping. Unnamed ones are u, or u1, u2, ..."""
    if signals is None:
        return (), []
    if hasattr(signals, "keys") and getattr(signals, "ndim", 2) == 2:
        keys = list(signals.keys() if names is None else as_names(names))
        for key in keys:
            if key not in signals:
                raise unknown("signal", key, map(str, signals.keys()), stem)
        vectors = [_matrix(signals[key], str(key)) for key in keys]
        for key, vector in zip(keys, vectors, strict=True):
            if vector.shape[1] != 1:
                raise InputError(f"{key} has shape {vector.shape}; one signal is (N,).")
        return tuple(map(str, keys)), [vector[:, 0] for vector in vectors]
    matrix = _matrix(signals, stem)
    count = matrix.shape[1]
    if names is None:
        if count > max(len(matrix), 32):
            raise InputError(
                f"{stem} has shape {matrix.shape}, but time runs along axis 0; transpose it."
            )
        names = [stem] if count == 1 else [f"{stem}{index + 1}" for index in range(count)]
    names = as_names(names)
    if len(names) != count:
        raise InputError(
            f"{stem} has shape {matrix.shape}, but needs one column for each of: "
            f"{', '.join(names)}."
        )
    return names, list(matrix.T)


def _matrix(values: Any, name: str) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}.") from error
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}; give (N,) or (N, signals).")
    return array[:, None] if array.ndim == 1 else array


def _frozen(vectors: list[np.ndarray], length: int) -> np.ndarray:
    matrix = np.column_stack(vectors) if vectors else np.empty((length, 0))
    matrix.flags.writeable = False
    return matrix

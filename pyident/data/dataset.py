"""Evenly sampled inputs and outputs, with their names and units."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import as_finding
from pyident._support.names import unknown
from pyident.data.writer import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Sequence[str]
# What each `plot` takes and returns: one Axes, or one for each panel.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"

_SAMPLES_IN_A_BREAK = 1000


class Dataset:
    """One recording. Time runs along axis 0; y[k] is taken at k·dt, and u[k] is held from then.

    `u` and `y` are arrays, or mappings from name to array; either may be None. They are copied,
    and the copies are read-only. NaN marks a missing sample. `breaks` are the rows at which the
    recording starts afresh after a gap, and `notes` tell what was repaired on the way in.

    `start` is the first sample's time, and `gaps` gives for a break the seconds that are missing
    before it. In a dated log, `date` is the moment of time 0, in seconds since 1970.
    `intersample` tells what the inputs did between their samples: "hold", as a controller's output
    does, or "linear", as a measured temperature nearly does. A mapping tells it by input.

    In a closed loop, `setpoint` is what the controller was asked for: an array, or a mapping from
    its name to one. It is neither an input nor an output of the plant.
    """

    def __init__(
        self,
        u: Any = None,
        y: Any = None,
        dt: float = 1.0,
        *,
        inputs: Names | None = None,
        outputs: Names | None = None,
        units: Mapping[str, str] | None = None,
        start: float = 0.0,
        breaks: Sequence[int] = (),
        notes: Sequence[str] = (),
        intersample: str | Mapping[str, str] = "hold",
        gaps: Mapping[int, float] | None = None,
        date: float | None = None,
        setpoint: Any = None,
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
        return data

    def to_pandas(self) -> Any:
        """A frame of `time` in seconds, the inputs and the outputs. `read` takes it back."""
        import pandas as pd

        frame = pd.DataFrame(self._columns())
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
            return self.replace(
                u=self.u_matrix[key],
                y=self.y_matrix[key],
                dt=self.dt * stride,
                start=self.start + first * self.dt + gaps.get(0, 0.0),
                gaps=gaps,
                setpoint={name: self[name][key] for name in self.setpoints},
                breaks=[-((first - row) // stride) for row in self.breaks],
            )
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
        if not (isinstance(kind, str) and kind in ("hold", "linear")):
            raise unknown("intersample behaviour", kind, ("hold", "linear"))
    for name in kinds.keys() - set(inputs):
        raise unknown("input", name, inputs, "the data, for intersample")
    return {name: kinds.get(name, "hold") for name in inputs}


def as_names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def squeezed(matrix: np.ndarray) -> np.ndarray:
    """(N,) for one signal, as users get it; (N, n) otherwise."""
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def sample_time(dt: Any) -> float:
    try:
        seconds = float(dt)
    except (TypeError, ValueError):
        seconds = np.nan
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

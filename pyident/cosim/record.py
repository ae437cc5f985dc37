"""What a co-simulation gives back, and what is worth a warning about it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np

from pyident._support.files import PathLike
from pyident._support.names import unknown
from pyident.data.dataset import Dataset

if TYPE_CHECKING:
    import pandas as pd


class LoopRecord(Dataset):
    """A Dataset of the plants' inputs and outputs that also holds every other port.

    `fit` sees `u` and `y`. Indexing, `select`, `to_pandas` and `to_csv` see all of `signals`.
    """

    def __init__(
        self,
        signals: Mapping[str, np.ndarray],
        dt: float,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        units: Mapping[str, str],
        start: float = 0.0,
        notes: Sequence[str] = (),
    ) -> None:
        u, y = ({name: signals[name] for name in names} for names in (inputs, outputs))
        super().__init__(u, y, dt, start=start, notes=notes)
        self.units = {name: unit for name, unit in units.items() if name in signals and unit}
        self.signals = {name: np.array(values, dtype=float) for name, values in signals.items()}
        for values in self.signals.values():
            values.flags.writeable = False

    def whole(self) -> Dataset:
        """A plain Dataset with the same inputs, and every other signal as an output."""
        others = [name for name in self.signals if name not in self.inputs + self.outputs]
        return self.select(self.inputs, [*self.outputs, *others])

    def to_pandas(self) -> "pd.DataFrame":
        return self.whole().to_pandas()

    def to_csv(self, path: PathLike) -> Path:
        return self.whole().to_csv(path)

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> "LoopRecord": ...
    def __getitem__(self, key: str | slice) -> "np.ndarray | LoopRecord":
        if isinstance(key, slice):
            part = super().__getitem__(key)
            return LoopRecord(
                {name: values[key] for name, values in self.signals.items()},
                part.dt,
                inputs=self.inputs,
                outputs=self.outputs,
                units=self.units,
                start=part.start,
                notes=self.notes,
            )
        if key not in self.signals:
            raise unknown("signal", key, self.signals, "the record")
        return self.signals[key]

    def __contains__(self, name: object) -> bool:
        return name in self.signals

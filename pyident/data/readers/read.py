"""`read`: from a log, as it was saved, to a Dataset."""

from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyident._support.files import PathLike
from pyident.data.dataset import Dataset, InputKind
from pyident.data.options import Choice, Key, ReadOptions, Rows, chosen

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "PathLike | IO[Any] | pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray"


def read(
    source: "Source",
    inputs: Choice = None,
    outputs: Choice = None,
    *,
    time: Key | Sequence[Key] | None = None,
    dt: float | None = None,
    rows: Rows = None,
    before: float | Mapping[str, float] | None = None,
    time_unit: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    timezone: str | None = None,
    max_gap: float | None = None,
    missing: float | Sequence[float] = (),
    sheet: Key | None = None,
    header: Key | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    tag_column: Key | None = None,
    value_column: Key | None = None,
    intersample: InputKind | Mapping[str, str] | None = None,
    sparse: Key | Sequence[Key] | None = None,
    lab: "Source | None" = None,
    unwrap: Key | Sequence[Key] | None = None,
    setpoint: Key | None = None,
) -> Dataset:
    """Read a log into even samples. Whatever was repaired is in the result's `notes`.

    Args:
        source: the path of delimited text, an .xlsx, .mat or Parquet file, or an archive of one;
            an open file; a pandas frame, a mapping of columns, or a structured array.
        inputs: columns, by name or 0-based position, or a mapping from new names to columns.
        outputs: likewise. With neither, every numeric column is an output, unless pyident wrote
            the file and so knows the roles.
        time: the time column, a date column and a time column, or "none".
        dt: the sample time in seconds. A log with stamps is resampled to it.
        rows: the data rows to read, as "A:B", a slice or a pair; 0-based, B excluded.
        before: the input's value before the first row, or several by name.
        time_unit: of numeric stamps: "ms", "s", "min", "h" or "d".
        date_order: "dmy", "mdy" or "ymd".
        timezone: of local stamps, such as "Europe/Berlin", to undo a change of summer time.
        max_gap: a gap of more seconds splits the record.
        missing: numbers that stand for no reading, besides the usual ones such as -9999.
        sheet: a workbook's sheet, by name or position.
        header: the 0-based line that holds the names, or "none".
        separator: between the fields of a text file.
        decimal: "." or ",".
        encoding: of a text file.
        tag_column: where there is a row for each tag and time, the column of the tags.
        value_column: and that of the values.
        intersample: what the inputs did between their samples: "hold", the default, or "linear".
            A mapping tells it by input.
        sparse: outputs that were measured only now and then. They are NaN between their samples.
            By default, those that look so.
        lab: a second source on the same clock, with sparse outputs that the first one lacks.
        unwrap: angles that wrap at 360 or 2π, and are to run on instead.
        setpoint: the column of a closed loop's set point.

    Returns:
        The recording.

    Example:
        >>> log = {"time_ms": [0, 500], "Valve": ["Closed", "Open"], "T": [20, 21]}
        >>> pyident.read(log, inputs="Valve", outputs="T")
        <Dataset Valve -> T: 2 samples, dt=0.5 s>
    """
    given = {name: value for name, value in locals().items() if name in ReadOptions.__annotations__}
    from pyident.data.readers.log import open_log  # brings pandas, which is slow to import

    keys = [key for _, key in chosen(inputs) + chosen(outputs) + chosen(setpoint)]
    return open_log(source, ReadOptions(**given), keys).dataset(inputs, outputs)

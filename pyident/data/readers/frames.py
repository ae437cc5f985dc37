"""Tables that are in memory already: pandas frames, mappings, and FMPy's structured arrays."""

from typing import Any

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident.data.readers import limits
from pyident.data.readers.table import Table, labelled
from pyident.data.readers.words import is_unit, time_name

_WHERE = "the table"


def read_frame(source: Any) -> Table:
    try:
        frame = pd.DataFrame(_flat(source) if _is_structured(source) else source)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read a {type(source).__name__} as a table: {error}") from error
    limits.check_shape(len(frame), frame.shape[1], _WHERE)
    if frame.empty:
        raise InputError("The table has no data rows.")
    series = [frame.iloc[:, index] for index in range(frame.shape[1])]
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    titles = ["" if unnamed else _title(label) for label in frame.columns]
    # The index goes last, so that positions are those of the frame's columns.
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind in "mMf":
            series.append(index.to_series())
            timed = not any(time_name(title)[0] == 2 for title in titles)
            titles.append(str(index.name or ("time" if timed else "index")))
    columns = labelled(titles, [_cells(each) for each in series])
    for column, each in zip(columns, series, strict=True):
        if each.dtype.kind == "m":
            column.unit = "s"
        elif getattr(each.dtype, "tz", None):
            column.unit = "UTC"
    return Table(_WHERE, columns, {"format": "table in memory"})


def _is_structured(source: Any) -> bool:
    return isinstance(source, np.ndarray) and source.dtype.names is not None


def _flat(records: Any) -> dict[str, np.ndarray]:
    columns = {}
    for name in records.dtype.names:
        values = np.asarray(records[name]).reshape(len(records), -1)
        for index, vector in enumerate(values.T):
            columns[name if records[name].ndim == 1 else f"{name}[{index + 1}]"] = vector
    return columns


def _title(label: Any) -> str:
    if not isinstance(label, tuple):
        return str(label)
    *names, last = (str(part) for part in label)
    return " ".join([*names, f"[{last}]" if is_unit(last) else last]).strip()


def _cells(series: Any) -> np.ndarray:
    kind = series.dtype.kind
    if kind == "M":
        return (series.dt.tz_convert(None) if series.dt.tz else series).to_numpy()
    if kind == "m":
        return series.dt.total_seconds().to_numpy()
    if kind in "biuf":
        return (
            series.to_numpy(dtype=float, na_value=np.nan) if series.hasnans else series.to_numpy()
        )
    return series.to_numpy(dtype=object, na_value=None)

"""Open whatever the user gave, a file or a table in memory, and choose its reader."""

import io
import os
import stat
from difflib import get_close_matches
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident.data.options import ReadOptions
from pyident.data.readers import limits
from pyident.data.readers.archives import unpacked
from pyident.data.readers.matlab import read_matlab
from pyident.data.readers.table import Table, labelled, tidied
from pyident.data.readers.text import read_text
from pyident.data.readers.words import is_unit, time_name
from pyident.data.readers.workbook import read_workbook

_STREAM_BYTES = 10**9
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "an archive inside an archive; unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"(\xb5/\xfd": "a Zstandard archive; unpack it first",
    b"\x89HDF": "an HDF5 file; export it as CSV, or as a MATLAB file",
    b'{"': "a JSON file; load it with pandas and pass the frame to pyident.read",
    b"[{": "a JSON file; load it with pandas and pass the frame to pyident.read",
    b"%PDF": "a PDF file; export the data as CSV",
}


def open_table(source: Any, options: ReadOptions, wanted: list[str]) -> Table:
    """`wanted` are the names that the user chose, which help to pick a workbook's sheet."""
    if not isinstance(source, str | os.PathLike):
        if hasattr(source, "read") and not hasattr(source, "columns"):
            return _read(_buffered(source), "the stream", options, wanted)
        return read_frame(source)
    path = Path(source).expanduser()
    try:
        if path.is_dir():
            raise InputError(f"{source} is a folder; name a file in it.")
        # A path may lead on into an archive: logs.zip/monday.csv.
        archive = next((each for each in path.parents if each.is_file()), None)
        member = path.relative_to(archive).as_posix() if archive else ""
        with (archive or path).open("rb") as file:
            regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            where = str(archive or source)
            return _read(file if regular else _buffered(file), where, options, wanted, member)
    except FileNotFoundError as error:
        raise InputError(f"There is no file {source}.{_nearest(path)}") from error
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}.") from error
    except MemoryError as error:
        raise InputError(f"{source} does not fit in memory; export less of it.") from error


def _buffered(stream: Any) -> BinaryIO:
    content = stream.read(_STREAM_BYTES + 1)
    if len(content) > _STREAM_BYTES:
        raise InputError(f"The limit for a stream is {_STREAM_BYTES:,} bytes; save it to a file.")
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def _read(
    file: BinaryIO, where: str, options: ReadOptions, wanted: list[str], member: str = ""
) -> Table:
    file, where = unpacked(file, where, member)
    size = file.seek(0, os.SEEK_END)
    limits.refuse_past(limits.FILE_BYTES, size, "bytes", where)
    if not size:
        raise InputError(f"{where} is empty.")
    file.seek(0)
    start = file.read(128)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):
        return tidied(read_workbook(file, where, options, wanted))
    if start.startswith(b"PAR1"):
        return read_frame(_parquet_frame(file, where), where, "Parquet")
    old_matlab = b"\0" in start[:4] and (where.lower().endswith(".mat") or b"Aclass" in start)
    if old_matlab or (start.startswith(b"MATLAB ") and b"MAT-file" in start):
        return read_matlab(file, where)
    for magic, problem in _UNREAD.items():
        if b"".join(start.split()).startswith(magic):
            raise InputError(f"{where} is {problem}.")
    return tidied(read_text(file, size, where, options))


def _parquet_frame(file: BinaryIO, where: str) -> Any:
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(
            f"Reading {where} needs the parquet extra: run `pip install pyarrow`."
        ) from error
    try:
        content = parquet.ParquetFile(file)
        stated = content.metadata
        limits.check_shape(stated.num_rows, stated.num_columns, where)
        size = sum(stated.row_group(i).total_byte_size for i in range(stated.num_row_groups))
        limits.refuse_past(limits.FILE_BYTES, size, "bytes once unpacked", where)
        return content.read(use_threads=False, use_pandas_metadata=True).to_pandas(
            use_threads=False
        )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Arrow, Thrift and pandas each have errors of their own
        raise InputError(f"{where} is cut off or damaged ({error}); save it again.") from error


def _nearest(path: Path) -> str:
    try:
        names = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        return ""
    return "".join(f" Did you mean {name!r}?" for name in get_close_matches(path.name, names, n=1))


def read_frame(source: Any, where: str = "the table", kind: str = "table in memory") -> Table:
    try:
        frame = (
            source
            if isinstance(source, pd.DataFrame)
            else pd.DataFrame(_flat(source) if _is_structured(source) else source)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read a {type(source).__name__} as a table: {error}") from error
    limits.check_shape(len(frame), frame.shape[1], where)
    if frame.empty:
        raise InputError(f"There are no data rows in {where}.")
    series = [frame.iloc[:, index] for index in range(frame.shape[1])]
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    titles = ["" if unnamed else _title(label) for label in frame.columns]
    # The index goes last, so that positions are those of the frame's columns.
    is_own = isinstance(noted := frame.attrs.get("pyident"), dict) and noted.get("time") in titles
    for level in range(0 if is_own else frame.index.nlevels):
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
    return Table(where, columns, {"format": kind}, index=frame.index)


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

"""MATLAB files, and the simulation results that OpenModelica and Dymola write in that format."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from pyident._support.errors import InputError
from pyident.data.readers import limits
from pyident.data.readers.table import Column, Table
from pyident.data.readers.words import name_and_unit


def read_matlab(file: BinaryIO, where: str) -> Table:
    from scipy.io import loadmat, whosmat

    try:
        with warnings.catch_warnings(action="ignore"):
            shapes = {name: shape for name, shape, _ in whosmat(file)}
            limits.refuse_past(limits.CELLS, sum(map(math.prod, shapes.values())), "cells", where)
            file.seek(0)
            if {"Aclass", "name", "dataInfo", "data_2"} <= shapes.keys():
                columns = _simulation(loadmat(file, chars_as_strings=False))
                return Table(where, columns, {"format": "Modelica result"})
            variables = loadmat(file, simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(f"{where} is a MATLAB 7.3 file; save it again with -v7.") from error
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy raises whatever its parser happens to meet
        raise InputError(f"{where} is cut off or damaged ({error}); save it again.") from error
    vectors = dict(_vectors("", variables, where))
    length = max(map(len, vectors.values()), default=0)
    if length < 2:
        raise InputError(
            f"{where} holds no numeric vectors. Tables, timetables and iddata objects cannot be "
            "read; save their columns as plain arrays."
        )
    limits.check_shape(length, len(vectors), where)
    columns = [
        Column(name, np.pad(vector, (0, length - len(vector)), constant_values=np.nan))
        for name, vector in vectors.items()
    ]
    lengths = {name: len(vector) for name, vector in vectors.items()}
    return Table(where, columns, {"format": "MATLAB"}, lengths=lengths)


def _vectors(name: str, value: Any, where: str) -> Iterator[tuple[str, np.ndarray]]:
    """Every real vector in a variable: fields as `s.field`, a matrix's columns as `m[0]`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _vectors(f"{name}.{key}" if name else key, inner, where)
    elif isinstance(value, np.ndarray | int | float):
        array = np.atleast_1d(value)
        if array.dtype.kind not in "biuf" or array.ndim > 2 or not array.size:
            return
        if array.ndim == 1:
            yield name, array.astype(float)
            return
        limits.check_shape(max(array.shape), min(array.shape), where)
        for index, vector in enumerate(array.T if len(array) >= array.shape[1] else array):
            yield f"{name}[{index}]", vector.astype(float)


def _simulation(file: dict[str, Any]) -> list[Column]:
    """Variables point into data_1 (constants) or data_2; a negative index flips the sign."""
    transposed = "binTrans" in "".join(file["Aclass"].ravel())

    def rows(key: str) -> np.ndarray:
        return file[key].T if transposed else file[key]

    def texts(key: str) -> list[str]:
        return ["".join(row).rstrip("\0 ") for row in rows(key)]

    names, series = texts("name"), rows("data_2")
    descriptions = texts("description") if "description" in file else [""] * len(names)
    columns = []
    for name, description, (matrix, index, *_) in zip(
        names, descriptions, rows("dataInfo").astype(int), strict=True
    ):
        values = rows("data_1")[:1, abs(index) - 1] if matrix == 1 else series[:, abs(index) - 1]
        cells = np.broadcast_to(-values if index < 0 else values, len(series))
        unit = name_and_unit(f"x {description}")[1] if description.endswith("]") else ""
        columns.append(Column(name, cells, unit.split("|")[0]))
    return columns

"""MATLAB and Simulink files, and the simulation results of OpenModelica and Dymola."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from pyident._support.errors import InputError
from pyident.data.readers import limits
from pyident.data.readers.table import Column, Table
from pyident.data.readers.words import name_and_unit

_DEEPEST = 20


def read_matlab(file: BinaryIO, where: str) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            newest = file.read(128)[124:] in (b"\0\2IM", b"\2\0MI")
            file.seek(0)
            variables = _hdf5_variables(file, where) if newest else _variables(file, where)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy and HDF5 raise whatever their parsers happen to meet
        raise InputError(f"{where} is cut off or damaged ({error}); save it again.") from error
    if isinstance(variables, Table):
        return variables
    scopes = {name: value for name, value in variables.items() if _is_scope(value)}
    times = [np.ravel(scope["time"]) for scope in scopes.values()]
    if all(map(len, times)) and any(not np.array_equal(time, times[0]) for time in times):
        return _by_tag(scopes, where)
    found = list(_vectors("", variables, where))
    vectors = {name: vector for name, vector, _ in found}
    length = max(map(len, vectors.values()), default=0)
    if length < 2:
        raise InputError(
            f"{where} holds no numeric vectors. Tables, timetables and iddata objects cannot be "
            "read; save their columns as plain arrays."
        )
    limits.check_shape(length, len(vectors), where)
    labels = Counter(label for _, _, label in found)
    columns = [
        Column(
            label if label and labels[label] == 1 and label not in vectors else name,
            np.pad(vector, (0, length - len(vector)), constant_values=np.nan),
            aliases=(name,),
        )
        for name, vector, label in found
    ]
    lengths = {column.name: len(vectors[column.aliases[0]]) for column in columns}
    return Table(where, columns, {"format": "MATLAB"}, lengths=lengths)


def _variables(file: BinaryIO, where: str) -> dict[str, Any] | Table:
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, _ in whosmat(file)}
    limits.refuse_past(limits.CELLS, sum(map(math.prod, shapes.values())), "cells", where)
    file.seek(0)
    if {"Aclass", "name", "dataInfo", "data_2"} <= shapes.keys():
        columns = _simulation(loadmat(file, chars_as_strings=False))
        return Table(where, columns, {"format": "Modelica result"})
    return dict(loadmat(file, simplify_cells=True))


def _hdf5_variables(file: BinaryIO, where: str) -> dict[str, Any]:
    """A 7.3 file's variables, as SciPy gives those of an older one."""
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{where} is a MATLAB 7.3 file, which needs the matlab extra: run `pip install h5py`, "
            "or save it again with -v7."
        ) from error
    cells = 0

    def content(node: Any, depth: int) -> Any:
        nonlocal cells
        cells += max(getattr(node, "size", 0), limits.CELLS // limits.COLUMNS // 10)
        limits.refuse_past(limits.CELLS, cells, "cells", where)
        attributes = node.attrs
        if depth > _DEEPEST or {"MATLAB_object_decode", "MATLAB_sparse"} & set(attributes):
            return None
        if isinstance(node, h5py.Group):
            return fields(node, depth)
        if node.external or node.is_virtual:  # its numbers are in other files
            return None
        if attributes.get("MATLAB_empty"):
            return np.empty(0)
        values = np.squeeze(node[()].T)
        if h5py.check_dtype(ref=node.dtype):
            return [content(node.file[each], depth + 1) for each in values.ravel()]
        is_text = attributes.get("MATLAB_class") == b"char"
        return "".join(map(chr, values.ravel())) if is_text else values

    def fields(group: Any, depth: int) -> Any:
        order = [b"".join(each).decode() for each in group.attrs.get("MATLAB_fields", ())]
        own = {
            key: group[key]
            for key in order or group
            if key[0] != "#" and isinstance(group.get(key, getlink=True), h5py.HardLink)
        }
        found = {key: content(node, depth + 1) for key, node in own.items()}
        # An array of structs is stored field by field.
        if own and all("MATLAB_class" not in node.attrs for node in own.values()) and depth:
            return [
                dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=True)
            ]
        return found

    with h5py.File(file, "r") as root:
        return dict(fields(root, 0))


def _is_scope(value: Any) -> bool:
    """Whether it is Simulink's "Structure With Time", or the same with an empty time."""
    if not (isinstance(value, dict) and {"time", "signals"} <= value.keys()):
        return False
    return all(isinstance(each, dict) and "values" in each for each in _signals(value))


def _signals(scope: dict[str, Any]) -> list[Any]:
    return scope["signals"] if isinstance(scope["signals"], list) else [scope["signals"]]


def _vectors(name: str, value: Any, where: str) -> Iterator[tuple[str, np.ndarray, str]]:
    """Every real vector in a variable: fields as `s.field`, a matrix's columns as `m[0]`.

    Each has its path, and any label that Simulink gave it.
    """
    if _is_scope(value):
        yield from _vectors(f"{name}.time", value["time"], where)
        signals = _signals(value)
        for index, signal in enumerate(signals):
            path = f"{name}.signals{f'[{index}]' * (len(signals) > 1)}.values"
            label = signal.get("label")
            label = label.strip("<> ") if isinstance(label, str) else ""
            label = label or name + f"[{index}]" * (len(signals) > 1)
            for own, vector, _ in _vectors(path, signal["values"], where):
                yield own, vector, label + own.removeprefix(path)
    elif isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _vectors(f"{name}.{key}" if name else key, inner, where)
    elif isinstance(value, np.ndarray | int | float):
        array = np.atleast_1d(value)
        if array.dtype.kind not in "biuf" or array.ndim > 2 or not array.size:
            return
        if array.ndim == 1:
            yield name, array.astype(float), ""
            return
        limits.check_shape(max(array.shape), min(array.shape), where)
        for index, vector in enumerate(array.T if len(array) >= array.shape[1] else array):
            yield f"{name}[{index}]", vector.astype(float), ""


def _by_tag(scopes: dict[str, Any], where: str) -> Table:
    """Scopes that each have their own times, with a row for each signal and time."""
    signals = [
        (np.ravel(scope["time"]), path, vector, label)
        for name, scope in scopes.items()
        for path, vector, label in list(_vectors(name, scope, where))[1:]
        if len(vector) == np.size(scope["time"])
    ]
    if not signals:
        raise InputError(f"In {where}, no signal has as many samples as its time.")
    times, paths, vectors, labels = zip(*signals, strict=True)
    names = np.array(labels if len(set(labels)) == len(labels) else paths, dtype=object)
    columns = [
        Column("time", np.concatenate(times).astype(float)),
        Column("tag", np.repeat(names, list(map(len, times)))),
        Column("value", np.concatenate(vectors)),
    ]
    return Table(where, columns, {"format": "MATLAB"})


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

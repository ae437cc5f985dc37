"""From a user's data to the recordings that every estimator works on."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.dataset import Dataset
from pyident.data.faults import stuck
from pyident.data.samples import bridged, missing_note, runs, without_codes

_SHORTEST_PIECE = 10


def recordings(data: Dataset | Sequence[Dataset]) -> list[Dataset]:
    """Unbroken recordings with the same signals and dt, finite inputs, and NaN for bad outputs.

    What was masked, filled or split is added to their `notes`.
    """
    given = list(data) if isinstance(data, Sequence) else [data]
    for each in given:
        if not isinstance(each, Dataset):
            raise InputError(
                f"The data must be a Dataset or a list of them, not {type(each).__name__}; "
                "make one with pyident.read(...) or pyident.Dataset(u, y, dt)."
            )
    if not given:
        raise InputError("The list of recordings is empty.")
    alike = [_like(given[0], each, number) for number, each in enumerate(given, 1)]
    return [piece for each in alike for piece in _pieces(cleaned(each))]


def cleaned(data: Dataset) -> Dataset:
    """The same samples, with bad or frozen outputs as NaN, and inputs held over short gaps."""
    signals, notes, changed = {}, list(data.notes), False
    for name in data.inputs + data.outputs:
        is_input, given = name in data.inputs, data[name]
        values, codes = without_codes(given, sensor=not is_input)
        bad = np.isnan(values)
        if bad.any():
            if bad.all():
                raise InputError(f"{name} has no good sample: all {len(data)} are bad or missing.")
            if codes or ("missing-samples", name) not in {(n.code, n.subject) for n in notes}:
                causes = codes + Counter(NaN=int(bad.sum()) - codes.total())
                at = f"sample {bad.argmax()}"
                notes.append(missing_note(name, causes, len(data), is_input, at))
            if is_input:
                values = np.concatenate([bridged(part) for part in np.split(values, data.breaks)])
        if not is_input and (stretches := stuck(values)):
            notes.append(_frozen_note(data, name, stretches))
            values = values.copy()
            for first, last in stretches:
                values[first:last] = np.nan
        signals[name], changed = values, changed or values is not given
    if not changed and len(notes) == len(data.notes):
        return data
    return data.replace(
        u={name: signals[name] for name in data.inputs},
        y={name: signals[name] for name in data.outputs},
        notes=notes,
    )


def _frozen_note(data: Dataset, name: str, stretches: list[tuple[int, int]]) -> Finding:
    first, last = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
    since, until = (data.start + row * data.dt for row in (first, last - 1))
    more = f", and in {len(stretches) - 1} more" if stretches[1:] else ""
    return Finding(
        "frozen-output",
        f"{name} is frozen at {data[name][first]:g} in a stretch from {since:.8g} s to "
        f"{until:.8g} s{more}. Those {sum(b - a for a, b in stretches)} samples are left out.",
        name,
    )


def unbroken(data: Dataset) -> list[tuple[int, int]]:
    """The stretches of cleaned data that hold no break, and no sample without its inputs."""
    unknown = np.isnan(data.u_matrix).any(axis=1)
    spans = []
    for first, last in pairwise([0, *data.breaks, len(data)]):
        starts, ends = runs(~unknown[first:last]) if unknown.any() else ([0], [last - first])
        spans += [(first + int(a), first + int(b)) for a, b in zip(starts, ends, strict=True)]
    return spans


def _like(first: Dataset, data: Dataset, number: int) -> Dataset:
    """A recording with its signals in the order of the first one's."""
    if not len(data):
        raise InputError("The data holds no samples; check the rows or the slice.")
    if not math.isclose(data.dt, first.dt, rel_tol=1e-6):
        raise InputError(
            f"Recording {number} has dt = {data.dt:g} s, but the first has {first.dt:g} s; "
            "read them all with one sample time (--dt, or dt= in Python)."
        )
    if (data.inputs, data.outputs) == (first.inputs, first.outputs):
        return data
    if {*data.inputs} == {*first.inputs} and {*data.outputs} == {*first.outputs}:
        return data.select(first.inputs, first.outputs)
    moved = any(name in first and name != own for name, own in _side_by_side(data, first))
    if moved or (len(data.inputs), len(data.outputs)) != (len(first.inputs), len(first.outputs)):
        raise InputError(
            f"Recording {number} has the signals {_ports(data)}, but the first has "
            f"{_ports(first)}; choose the same ones in each."
        )
    note = Finding(
        "signals-renamed",
        f"Recording {number} has {_ports(data)}, which are taken as {_ports(first)}.",
    )
    return data.replace(inputs=first.inputs, outputs=first.outputs, notes=(*data.notes, note))


def _side_by_side(data: Dataset, first: Dataset) -> list[tuple[str, str]]:
    return list(zip(data.inputs + data.outputs, first.inputs + first.outputs, strict=False))


def _ports(data: Dataset) -> str:
    return f"{listed(data.inputs)} -> {listed(data.outputs)}".strip()


def _pieces(data: Dataset) -> list[Dataset]:
    spans = unbroken(data)
    if spans == [(0, len(data))]:
        return [data]

    def observed(span: tuple[int, int]) -> int:
        y = data.y_matrix[slice(*span)]
        return int((~np.isnan(y)).any(axis=1).sum()) if data.outputs else len(y)

    counts = [observed(span) for span in spans]
    if not any(counts):
        raise InputError("No sample has all of its inputs and an output; choose fewer signals.")
    least = min(_SHORTEST_PIECE, max(counts))
    kept = [span for span, count in zip(spans, counts, strict=True) if count >= least]
    notes = list(data.notes)
    if lost := len(data) - sum(last - first for first, last in kept):
        notes.append(
            Finding(
                "record-split",
                f"{lost} samples are left out: those in a long gap of an input, or too few between "
                f"two gaps. {len(kept)} unbroken stretch{'es remain' if kept[1:] else ' remains'}.",
                severity="note",
            )
        )
    whole = data.replace(notes=notes, breaks=()) if lost else data
    return [whole[first:last] for first, last in kept]

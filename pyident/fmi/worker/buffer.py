"""A job's results so far, in a mapped file, where they outlive a crash of its process."""

import math
import mmap
from pathlib import Path

import numpy as np

from pyident._support.errors import InputError

_HEADER_BYTES = 16
_MOST_VALUES = 2**30


class ResultBuffer:
    """A job fills the rows of `record`, and calls `reached` as it goes."""

    def __init__(self, shape: tuple[int, int], path: Path | None = None) -> None:
        """Open the buffer at `path`, or start it if it is new. With no path it is in memory."""
        check_size(shape)
        size = _HEADER_BYTES + 8 * shape[0] * shape[1]
        new = path is None or not path.exists()
        if path is None:
            memory = mmap.mmap(-1, size)
        else:
            with path.open("w+b" if new else "r+b") as file:
                if new:
                    file.truncate(size)
                memory = mmap.mmap(file.fileno(), size)
        self._header = memoryview(memory)[:_HEADER_BYTES].cast("d")
        self.record = np.frombuffer(memory, offset=_HEADER_BYTES).reshape(shape)
        if new:
            self.reached(0, math.nan)

    def reached(self, rows: int, time: float) -> None:
        """The first `rows` rows are complete, and the simulation is at `time`."""
        self._header[0] = rows
        self._header[1] = time

    @property
    def rows(self) -> int:
        return int(self._header[0])

    @property
    def time(self) -> float | None:
        return None if math.isnan(self._header[1]) else self._header[1]


def check_size(shape: tuple[int, int]) -> None:
    if shape[0] * max(shape[1], 1) > _MOST_VALUES:
        raise InputError(
            f"A record of {shape[0]:,} samples by {shape[1]} signals is past the limit of "
            f"{_MOST_VALUES:,} values. Use a longer sample time, or a shorter run."
        )

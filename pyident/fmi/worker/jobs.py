"""A whole run as one trip to a worker, under a time limit, keeping its data if it fails."""

import itertools
import math
import mmap
import re
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.progress import progress
from pyident.fmi.instance import SimulationError
from pyident.fmi.worker.parent import Worker, WorkerLost, take_worker

T = TypeVar("T")

STALL_SECONDS = 60.0
_LOG_LINES_SHOWN = 8
_SOLVER_CHATTER = re.compile(r"LOG_\w+\s*\|\s*info\b")
_HEADER_BYTES = 16
_MOST_VALUES = 2**30
_numbers = itertools.count()


class ResultBuffer:
    """A job's results so far, in a mapped file, where they outlive a crash of its process.

    A job fills the rows of `record`, and calls `reached` as it goes.
    """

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
        self._memory = memory
        self._header = memoryview(memory)[:_HEADER_BYTES].cast("d")
        self.record = np.frombuffer(memory, offset=_HEADER_BYTES).reshape(shape)
        if new:
            self.reached(0, math.nan)

    def reached(self, rows: int, time: float) -> None:
        """The first `rows` rows are complete, and the simulation is at `time`."""
        self._header[0] = rows
        self._header[1] = time

    def close(self) -> None:
        """Windows cannot delete a file that is still mapped, as a traceback could keep it."""
        self._header.release()
        self.record = np.empty((0, 0))
        with suppress(BufferError):  # a job's error still holds its rows
            self._memory.close()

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


def run_job(
    job: Callable[[ResultBuffer], T],
    *,
    shape: tuple[int, int] = (0, 0),
    timeout: float | None = None,
    label: str = "The run",
    isolate: bool = True,
    fresh: bool = False,
    cancelled: threading.Event | None = None,
) -> tuple[T, np.ndarray]:
    """Run `job(buffer)` in a worker, and give its result and the rows that it completed.

    `timeout` bounds the whole job. With None, it is stopped only once its simulated time has
    stood still for a minute. A crash, a hang or a RunError comes back as SimulationError, and any
    other exception as itself; each has `time`, `log` and `record`. With `isolate=False` the job
    runs here with no limit, while the FMUs that it opens still get workers. `fresh` takes a
    worker that has imported nothing yet. A job that can be `cancelled` shows no progress.
    """
    if not isolate:
        buffer = ResultBuffer(shape)
        try:
            return job(buffer), buffer.record[: buffer.rows].copy()
        except Exception as error:
            raise _explained(error, buffer, "", label) from error.__cause__
    worker = Worker() if fresh else take_worker()
    try:
        return _run_in(worker, job, shape, timeout, label, cancelled)
    finally:
        worker.stop() if fresh else worker.release()


def _run_in(
    worker: Worker,
    job: Callable[[ResultBuffer], T],
    shape: tuple[int, int],
    timeout: float | None,
    label: str,
    cancelled: threading.Event | None,
) -> tuple[T, np.ndarray]:
    path = worker.folder / f"buffer-{next(_numbers)}"
    buffer = ResultBuffer(shape, path)
    limit = TimeLimit(timeout, lambda: (buffer.rows, buffer.time))
    try:
        with progress(f"{label}, seconds") as advance:
            polls = itertools.count(1)

            def watch() -> None:
                limit.check()
                if cancelled is not None and cancelled.is_set():
                    raise WorkerLost("it was cancelled.")
                if cancelled is None and next(polls) % 10 == 0:
                    advance(f"sample {buffer.rows} of {shape[0]}")

            result = worker.call(partial(_with_buffer, job, shape, path), watch)
        return result, buffer.record[: buffer.rows].copy()
    except Exception as error:
        raise _explained(error, buffer, worker.log(), label) from None
    finally:
        buffer.close()
        for each in worker.folder.glob("buffer-*"):  # also those that the worker held last time
            with suppress(OSError):
                each.unlink()


def _with_buffer(job: Callable[[ResultBuffer], T], shape: tuple[int, int], path: Path) -> T:
    with closing(ResultBuffer(shape, path)) as buffer:
        return job(buffer)


class TimeLimit:
    """Raises from `check` once `timeout` has passed or, without one, `position` stands still."""

    def __init__(self, timeout: float | None, position: Callable[[], object] = tuple) -> None:
        self._timeout, self._position = timeout, position
        self._started = self._moved = time.monotonic()
        self._last = position()

    def check(self) -> None:
        now = time.monotonic()
        if self._position() != self._last:
            self._last, self._moved = self._position(), now
        if self._timeout is None and now - self._moved > STALL_SECONDS:
            raise WorkerLost(
                f"it hangs, with no progress for {STALL_SECONDS:g} s. "
                "If it is only slow, give a longer time limit with timeout."
            )
        if self._timeout is not None and now - self._started > self._timeout:
            stuck = now - self._moved > self._timeout / 2
            raise WorkerLost(
                f"it {'hangs' if stuck else 'is too slow'}, and was stopped at the time limit "
                f"(timeout={self._timeout:g} s)."
            )


def _explained(error: Exception, buffer: ResultBuffer, log: str, label: str) -> Exception:
    """The error with its simulated time, the FMU's log, and the rows so far."""
    log = getattr(error, "log", "") or log
    if isinstance(error, RunError):
        when = "as it started" if buffer.time is None else f"at t = {buffer.time:.10g} s"
        cause = error
        error = SimulationError(f"{label} failed {when}: {cause}{_last_lines(log)}")
        error.__traceback__, error.__cause__ = cause.__traceback__, cause.__cause__
        for note in getattr(cause, "__notes__", ()):
            error.add_note(note)
    elif isinstance(error, InputError) and buffer.time is None:
        return error
    vars(error).update(time=buffer.time, log=log, record=buffer.record[: buffer.rows].copy())
    return error


def _last_lines(log: str) -> str:
    lines = (" ".join(line.split())[:300] for line in log.splitlines())
    telling = [line for line in lines if line and not _SOLVER_CHATTER.match(line)]
    shown = [line for line, _ in itertools.groupby(telling)][-_LOG_LINES_SHOWN:]
    return "\nThe FMU's log ends with:" + "".join(f"\n  {line}" for line in shown) if shown else ""

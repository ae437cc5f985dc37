"""Independent tasks, run here or on a `concurrent.futures` executor."""

import os
import pickle
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from pyident._support.errors import InputError, RunError
from pyident._support.executors import new_pool
from pyident._support.threads import on_threads

T = TypeVar("T")

SECONDS_WITHOUT_WORKERS = 60.0
_SECONDS_BETWEEN_LOOKS = 2.0
_LOST = "Its worker process died each time that it ran: it crashes, or runs out of memory."

_unpacked = threading.local()
_stand_ins: WeakKeyDictionary[Any, Executor] = WeakKeyDictionary()  # for pools that broke


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What one task gave: a value, or the reason why it gave none."""

    value: T | None = None
    error: str | None = None


def map_tasks(
    function: Callable[[Any, Any], T],
    shared: Any,
    tasks: Sequence[Any],
    *,
    executor: Executor | None = None,
    advance: Callable[[], None] | None = None,
    threads: bool = False,
) -> list[Outcome[T]]:
    """Run `function(shared, task)` for each task, and return the outcomes in the tasks' order.

    `shared` is what all tasks need, such as the data; it travels once to each worker. A task
    carries its own seed, so the outcomes do not depend on the executor. A task that fails does
    not stop the others, and one whose worker is lost runs again. With `threads` and no executor,
    the tasks share this process's cores where that pays.
    """
    outcomes: dict[int, Outcome[T]] = {}
    if threads and executor is None:
        running = on_threads(
            lambda i: (i, _attempt(function, shared, tasks[i])), range(len(tasks)), function
        )
    else:
        running = _finished(function, shared, tasks, executor)
    with closing(running) as finished:
        for index, outcome in finished:
            outcomes[index] = outcome
            if advance:
                advance()
    return [outcomes[index] for index in range(len(tasks))]


def _finished(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], executor: Any
) -> Generator[tuple[int, Outcome[Any]], None, None]:
    """Each task's index and outcome, as they come."""
    if executor is None or not len(tasks):
        yield from ((index, _attempt(function, shared, task)) for index, task in enumerate(tasks))
        return
    if not hasattr(executor, "submit"):
        raise InputError(f"An executor needs a submit method, and {executor!r} has none.")
    if isinstance(executor, ThreadPoolExecutor):
        futures = [executor.submit(_attempt, function, shared, task) for task in tasks]
        yield from _collected(futures)
        return
    # The sender's process id lets a worker tell whether it is a process of its own.
    label, parcel = (uuid.uuid4().hex, os.getpid()), _packed((function, shared))
    packed = [_packed(task) for task in tasks]
    if client := _dask_client(executor):
        yield from _on_dask(client, label, parcel, packed)
    elif hasattr(executor, "_max_workers") and hasattr(executor, "_processes"):
        with tempfile.TemporaryDirectory(prefix="pyident-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "shared")
            path.write_bytes(parcel)
            yield from _on_processes(executor, label, path, packed)
    else:
        yield from _collected([executor.submit(_run, label, parcel, task) for task in packed])


def _packed(content: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(content)
    except Exception as error:
        raise InputError(f"This work cannot be sent to other processes: {error}.") from error


def _attempt(function: Callable[[Any, Any], T], shared: Any, task: Any) -> Outcome[T]:
    try:
        return Outcome(function(shared, task))
    except Exception as error:
        return Outcome(error=str(error) or type(error).__name__)


def _run(label: tuple[str, int], parcel: bytes | Path, task: bytes) -> Outcome[Any]:
    """In a worker: unpack what the tasks share if it is new here, and run one task."""
    if label[1] != os.getpid():
        os.environ["PYIDENT_PROGRESS"] = "0"  # only the sender tells of progress
    if getattr(_unpacked, "label", None) != label:
        content = parcel.read_bytes() if isinstance(parcel, Path) else parcel
        _unpacked.work, _unpacked.label = pickle.loads(content), label
    function, shared = _unpacked.work
    return _attempt(function, shared, pickle.loads(task))


def _outcome(future: Any, patience: float | None = None) -> Outcome[Any]:
    try:
        return future.result(patience)
    except TimeoutError:
        raise
    except CancelledError as error:
        raise RunError("The executor cancelled the work; was it shut down, or lost?") from error
    except ModuleNotFoundError as error:
        raise RunError(f"A worker lacks the module {error.name}; install it on each.") from error
    except Exception as error:
        killed = type(error).__name__ == "KilledWorker"
        return Outcome(error=_LOST if killed else str(error) or type(error).__name__)


def _collected(futures: "list[Future[Outcome[Any]]]") -> Iterator[tuple[int, Outcome[Any]]]:
    try:
        yield from enumerate(map(_outcome, futures))
    finally:
        for future in futures:
            future.cancel()


def _dask_client(executor: Any) -> Any:
    """The client, if this is one or its executor."""
    client = getattr(executor, "_client", executor)
    distributed = sys.modules.get("distributed")
    return client if distributed and isinstance(client, distributed.Client) else None


def _on_dask(
    client: Any, label: tuple[str, int], parcel: bytes, tasks: list[bytes]
) -> Iterator[tuple[int, Outcome[Any]]]:
    """Dask itself moves the parcel to each worker, and repeats a lost worker's tasks."""
    seen = time.monotonic()

    def look() -> None:
        nonlocal seen
        try:
            workers = client.nthreads() if client.status == "running" else None
        except OSError:
            workers = None
        if workers is None:
            raise RunError("The connection to the Dask scheduler is lost.")
        if workers:
            seen = time.monotonic()
        elif time.monotonic() - seen > SECONDS_WITHOUT_WORKERS:
            raise RunError(
                f"The Dask scheduler has had no worker for {SECONDS_WITHOUT_WORKERS:g} s; start "
                f"one with `dask worker {client.scheduler.address} --nthreads 1`."
            )

    # As a task, unlike scattered data, the parcel outlives every worker that holds it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = client.submit(bytes, parcel, key=f"pyident-shared-{label[0]}")
    # Not the client's executor: it reports a failure if a worker dies just after giving a result.
    futures = [client.submit(_run, label, held, task, pure=False) for task in tasks]
    try:
        for index, future in enumerate(futures):
            outcome = None
            while outcome is None:
                patience = SECONDS_WITHOUT_WORKERS if future.done() else _SECONDS_BETWEEN_LOOKS
                try:
                    outcome = _outcome(future, patience)
                except TimeoutError:
                    look()
            yield index, outcome
    finally:
        for future in (held, *futures):
            future.release()


def _on_processes(
    given: Any, label: tuple[str, int], parcel: Path, tasks: list[bytes]
) -> Iterator[tuple[int, Outcome[Any]]]:
    """One dead worker breaks a whole pool. Its tasks go on in a new one, the suspects singly."""
    workers, pool = given._max_workers, _stand_ins.get(given, given)
    waiting, suspects = deque(range(len(tasks))), deque[int]()
    running: dict[Future[Outcome[Any]], int] = {}
    try:
        while waiting or suspects or running:
            alone = bool(suspects) and not running
            queue, room = (suspects, int(alone)) if suspects else (waiting, 2 * workers)
            try:
                while queue and len(running) < room:
                    running[pool.submit(_run, label, parcel, tasks[queue[0]])] = queue[0]
                    queue.popleft()
            except BrokenExecutor:
                if not running:
                    pool = _stand_ins[given] = new_pool(workers, idle_seconds=10)
                    continue
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                if future.cancelled() or not isinstance(future.exception(), BrokenExecutor):
                    yield index, _outcome(future)
                elif alone:
                    yield index, Outcome(error=_LOST)
                else:
                    suspects.append(index)
    finally:
        for future in running:
            future.cancel()

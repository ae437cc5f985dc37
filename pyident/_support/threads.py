"""Independent tasks on this process's own threads, where that pays.

Only one thread at a time runs Python, and taking turns has a price. So tasks are timed, and more
threads join in only where machine code does much of the work.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")

# The share of a task that machine code must do, for a second thread to be worth its turns.
_LEAST_SHARE = 0.35
# A shorter call ends before another thread has woken.
_SHORTEST_CALL = 1e-4

_stopped: ContextVar[threading.Event | None] = ContextVar("stopped", default=None)
_own = threading.local()
_shares: dict[Any, float] = {}  # by kind of task, of late


def spent_outside_python(seconds: float) -> None:
    """Tell of a call during which other threads could work. A task that is not wanted ends here."""
    if seconds > _SHORTEST_CALL:
        _own.seconds = getattr(_own, "seconds", 0.0) + seconds
    if (stopped := _stopped.get()) and stopped.is_set():
        raise KeyboardInterrupt


def most_threads() -> int:
    """One for each core that we may use, unless OMP_NUM_THREADS says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(asked)) if asked.isdecimal() and int(asked) else cores or 1


def on_threads(
    function: Callable[[Any], T], tasks: Sequence[Any], kind: Any
) -> Generator[T, None, None]:
    """`map(function, tasks)`, with its order and its first error. Tasks of a `kind` are alike."""
    waiting, stopped = deque(range(len(tasks))), threading.Event()
    helpers: list[threading.Thread] = []
    done: dict[int, tuple[Any, BaseException | None]] = {}
    finished = threading.Condition()

    def timed(index: int) -> T:
        began, outside = time.thread_time(), getattr(_own, "seconds", 0.0)
        found = function(tasks[index])
        share = (getattr(_own, "seconds", 0.0) - outside) / max(time.thread_time() - began, 1e-6)
        _shares[kind] = (_shares.get(kind, share) + min(share, 1.0)) / 2
        return found

    def take_one() -> bool:
        try:
            index = waiting.popleft()
        except IndexError:
            return False
        _stopped.set(stopped)
        try:
            done[index] = timed(index), None
        except BaseException as error:
            done[index] = None, error
            waiting.clear()
            if not isinstance(error, Exception) and threading.current_thread() not in helpers:
                raise
        finally:
            with finished:
                finished.notify()
        return True

    def help_out() -> None:
        while take_one():
            pass

    try:
        for index in range(len(tasks)):
            while len(helpers) + 1 < min(_worth(_shares.get(kind, 0.0)), len(waiting)):
                helpers.append(threading.Thread(target=copy_context().run, args=[help_out]))
                helpers[-1].start()
            if not helpers:
                yield timed(waiting.popleft())
                continue
            while index not in done and copy_context().run(take_one):
                pass
            with finished:
                while index not in done:
                    finished.wait(0.2)  # Windows lets no Ctrl-C into an endless wait
            value, error = done.pop(index)
            if error:
                raise error
            yield value
    finally:
        waiting.clear()
        stopped.set()
        for helper in helpers:
            helper.join()


def _worth(share: float) -> int:
    """How many threads can be kept busy. Inside another's task, the cores are taken already."""
    if share < _LEAST_SHARE or _stopped.get():
        return 1
    return min(most_threads(), max(2, round(1 / max(1 - share, 0.01))))

"""The worker's own side: it takes calls from its parent, one at a time, until the pipe closes."""

import io
import os
import pickle
import queue
import shutil
import signal
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from typing import IO, Any

import cloudpickle

from pyident._support.errors import PyidentError, PyidentWarning, RunError
from pyident.fmi.archive import Archive
from pyident.fmi.worker import windows
from pyident.fmi.worker.process import READY, kill_session, receive, send

_MOST_GROWTH_BYTES = 256 * 2**20
_MOST_LEAKED_BYTES = 16 * 2**20
_LARGEST_LEAK_BYTES = 2**20
_MOST_ARCHIVES = 32
_MOST_PRINTED_CHARACTERS = 2**22


@dataclass
class WorkerState:
    """What this process knows about itself."""

    is_worker: bool = False
    # Set once the process is no longer as good as new, so that it gets no further job.
    spent: bool = False
    archives: dict[tuple[str, str], Archive] = field(default_factory=dict)


state = WorkerState()


@dataclass
class Reply:
    value: Any = None
    error: BaseException | None = None
    printed: tuple[str, str] = ("", "")
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)
    spent: bool = False
    archives: frozenset[tuple[str, str]] = frozenset()


@dataclass
class MemoryWatch:
    """Tells when a worker should give way to a new one.

    Many small rises are a leak: OpenModelica's FMUs lose 4 kB with each instance. One large rise
    is more often an import or a long record, which a new worker would only repeat.
    """

    first: int = 0
    last: int = 0
    leaked: int = 0

    def has_grown(self, peak: int) -> bool:
        self.first = self.first or peak
        rise, self.last = peak - (self.last or peak), peak
        self.leaked += rise if rise < _LARGEST_LEAK_BYTES else 0
        return self.leaked > _MOST_LEAKED_BYTES or peak - self.first > _MOST_GROWTH_BYTES


def keep(key: tuple[str, str], content: bytes | None) -> Archive:
    """An FMU that the parent sends along, or has sent before."""
    if content is not None and key not in state.archives:
        state.archives[key] = Archive(content, key[1])
    return state.archives[key]


def main(folder: str) -> None:
    state.is_worker = True
    tempfile.tempdir = folder
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    requests, replies = _take_pipes()
    if os.name == "nt":
        windows.contain_this_process()
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, folder), daemon=True).start()
    replies.write(READY)
    memory = MemoryWatch()
    while True:
        reply = _answer(inbox.get())
        grown = memory.has_grown(peak_memory())
        reply.spent = state.spent or grown or len(state.archives) > _MOST_ARCHIVES
        reply.archives = frozenset(state.archives)
        with suppress(OSError):  # the parent has gone, which the other thread deals with
            send(replies, _packed(reply))


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Keep the parent's pipes from the FMU, whose stdout then goes to the log like its stderr."""
    requests = os.fdopen(os.dup(0), "rb", buffering=0)
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if os.name == "nt":
        windows.redirect_old_runtime()
    os.dup2(2, 1)
    return requests, replies


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes]", folder: str) -> None:
    """A thread of its own notices the parent's death even while an FMU hangs."""
    with suppress(OSError):
        while (request := receive(requests)) is not None:
            inbox.put(request)
    shutil.rmtree(folder, ignore_errors=True)
    if os.name == "nt":
        windows.remove_after_exit(folder)
    kill_session(os.getpid())
    os._exit(0)


class _Printed(io.StringIO):
    """What Python code prints. A job that prints for hours must not fill the memory."""

    def write(self, text: str) -> int:
        if self.tell() > _MOST_PRINTED_CHARACTERS:
            latest = self.getvalue()[-_MOST_PRINTED_CHARACTERS // 2 :]
            self.seek(self.truncate(0))
            super().write(f"[earlier output was dropped]\n{latest}")
        return super().write(text)


def _answer(request: bytes) -> Reply:
    reply, out, err = Reply(), _Printed(), _Printed()
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(out), redirect_stderr(err):
        try:
            reply.value = _unpacked(request)()
        except BaseException as error:
            reply.error = _portable(error)
    reply.printed = out.getvalue(), err.getvalue()
    reply.warned = [(each.category, _text(each.message)) for each in caught]
    return reply


def _text(warning: Warning | str) -> str:
    """A finding travels whole, so that it keeps its code."""
    return warning.finding if isinstance(warning, PyidentWarning) else str(warning)


def _unpacked(request: bytes) -> Callable[[], Any]:
    """The call, after taking on the caller's surroundings, which its unpickling may need."""
    stream = io.BytesIO(request)
    sys.path[:], folder, environment = pickle.load(stream)
    with suppress(OSError):
        os.chdir(folder)
    if environment is not None:
        os.environ.clear()
        os.environ.update(environment)
    return pickle.load(stream)


def _portable(error: BaseException) -> BaseException:
    """The error in a form that the parent can raise."""
    trace = "".join(traceback.format_exception(error))
    try:
        if not isinstance(error, Exception):
            raise TypeError("sys.exit() in a job must not end the caller")
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RunError(f"{type(error).__name__}: {error}")
    else:
        if isinstance(error, PyidentError) and error.__cause__ is None:
            return error
    error.add_note(f"In the worker process:\n{trace}")
    return error


def _packed(reply: Reply) -> bytes:
    try:
        return cloudpickle.dumps(reply)
    except Exception as error:
        failure = RunError(f"The result cannot be sent back from the worker process: {error}.")
        return cloudpickle.dumps(Reply(error=failure, spent=True))


def peak_memory() -> int:
    """The most memory that this process has held, in bytes."""
    if sys.platform == "linux":
        # getrusage would include the peak of the parent that started it.
        with suppress(OSError), open("/proc/self/status", "rb") as status:  # noqa: PTH123
            return 1024 * int(status.read().partition(b"VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        import ctypes

        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS
        this_process = ctypes.c_void_p(-1)
        ctypes.windll.psapi.GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters))
        return counters[1]
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak

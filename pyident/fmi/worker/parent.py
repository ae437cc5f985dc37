"""A child process that runs FMUs, and that can be killed alone. It is no sandbox."""

import atexit
import io
import json
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from pyident._support.errors import InputError, RunError
from pyident.fmi.archive import Archive
from pyident.fmi.worker import serve, windows
from pyident.fmi.worker.process import (
    READY,
    kill_session,
    kill_with_children,
    manner_of_death,
    receive,
    send,
)

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[2]); "
    "from pyident.fmi.worker.serve import main; main(sys.argv[1])"
)
_START_SECONDS = 120.0
_POLL_SECONDS = 0.1
_RELEASE_SECONDS = 2.0  # Windows lets go of an ended process's files a moment later
_MOST_LOG_BYTES = 2**22
_KEPT_LOG_BYTES = 2**16

_lock = threading.Lock()
_living: set["Worker"] = set()
_idle: list["Worker"] = []


class WorkerLost(RunError):
    """The worker crashed, or was stopped."""


class Worker:
    """Runs calls one after another. Everything that it writes goes into `folder`."""

    def __init__(self) -> None:
        self.spent = False
        self._archives: frozenset[tuple[str, str]] = frozenset()
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._environment = dict(os.environ)
        self.folder = Path(tempfile.mkdtemp(prefix="pyident-worker-"))
        self._log = (self.folder / "log").open("a+b", buffering=0)
        self._process: subprocess.Popen[bytes] | None = None
        _living.add(self)
        try:
            self._start()
        except BaseException:
            self.stop()
            raise

    def call(self, function: Callable[[], Any], watch: Callable[[], None] = lambda: None) -> Any:
        """Give what `function()` returns over there, or raise what it raises.

        `watch` is called ten times a second, and gives up on the call by raising. The worker is
        then dead, as it is after a crash, but its log can be read until `stop`.
        """
        assert self._process and self._process.stdin
        request = self._packed(function)
        try:
            with suppress(OSError):  # a dead worker shows as a missing reply
                send(self._process.stdin, request)
            reply: serve.Reply = pickle.loads(self._reply(watch))
        except BaseException:
            self.spent = True
            kill_with_children(self._process, contained=True)
            raise
        self.spent, self._archives = reply.spent, reply.archives
        for text, stream in zip(reply.printed, (sys.stdout, sys.stderr), strict=True):
            if text:
                print(text, end="", file=stream)
        for category, message in reply.warned:
            warnings.warn(message, category, stacklevel=4)
        if reply.error is not None:
            raise reply.error
        return reply.value

    def log(self) -> str:
        """The end of what FMUs have written since the worker was taken."""
        # Through a handle of its own, since the worker's shares its position with `_log`.
        with suppress(OSError), (self.folder / "log").open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _KEPT_LOG_BYTES))
            return log.read().decode(errors="replace")
        return ""

    def release(self) -> None:
        """Keep it for the next job, if it is fit for one."""
        with _lock:
            if not self.spent and self in _living and len(_idle) < 2 * cores():
                self._log.seek(self._log.truncate(0))
                _idle.append(self)
                return
        self.stop()

    def stop(self) -> None:
        self.spent = True
        if self._process:
            kill_with_children(self._process, contained=True)
            assert self._process.stdin
            with suppress(OSError):
                self._process.stdin.close()
        self._log.close()
        deadline = time.monotonic() + _RELEASE_SECONDS * (os.name == "nt")
        shutil.rmtree(self.folder, ignore_errors=True)
        while self.folder.exists() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            shutil.rmtree(self.folder, ignore_errors=True)
        _living.discard(self)

    def _start(self) -> None:
        # -u also unbuffers C's stdout, so that an FMU's last words survive its crash.
        command = [sys.executable, "-u", "-c", _BOOT, str(self.folder), json.dumps(_import_path())]
        self._process = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=self._own_environment() | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
            creationflags=windows.WORKER_FLAGS if os.name == "nt" else 0,
        )
        threading.Thread(target=self._listen, daemon=True).start()
        with suppress(queue.Empty):
            if self._replies.get(timeout=_START_SECONDS) == READY:
                return
        raise RunError(f"Cannot start a worker process with {sys.executable}:\n{self.log()}")

    def _listen(self) -> None:
        assert self._process and self._process.stdout
        with self._process.stdout as pipe:
            # Start-up hooks may print before the worker has taken its pipe.
            if any(line.endswith(READY) for line in pipe):
                self._replies.put(READY)
                while (reply := receive(pipe)) is not None:
                    self._replies.put(reply)
        self._replies.put(None)

    def _reply(self, watch: Callable[[], None]) -> bytes:
        assert self._process
        while True:
            with suppress(queue.Empty):
                reply = self._replies.get(timeout=_POLL_SECONDS)
                if reply is not None:
                    return reply
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(1.0)
            if self._process.poll() is not None:
                kill_session(self._process.pid)
                death = manner_of_death(self._process.returncode)
                raise WorkerLost(f"the FMU's process crashed ({death}).")
            watch()
            if os.fstat(self._log.fileno()).st_size > _MOST_LOG_BYTES:
                latest = self.log()
                self._log.seek(self._log.truncate(0))
                self._log.write(latest.encode())

    def _own_environment(self) -> dict[str, str]:
        return self._environment | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self.folder))

    def _packed(self, function: Callable[[], Any]) -> bytes:
        current = dict(os.environ)
        changed, stream = current != self._environment, io.BytesIO()
        previous, self._environment = self._environment, current
        folder = self.folder
        with suppress(OSError):
            folder = Path.cwd()
        pickle.dump((_import_path(), folder, self._own_environment() if changed else None), stream)
        try:
            _Pickler(stream, self._archives).dump(function)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            self._environment = previous
            raise InputError(
                f"The work cannot be copied to the FMU's process: {error}. Keep open files and "
                "locks out of components until their first step, or pass isolate=False."
            ) from error
        return stream.getvalue()

    def _forget(self) -> None:
        """After a fork, the worker is still the parent's, and must see its pipe close with it."""
        if self._process and self._process.stdin:
            self._process.stdin.close()


class _Pickler(cloudpickle.Pickler):
    """Sends an FMU's bytes only to a worker that does not hold them yet."""

    def __init__(self, stream: io.BytesIO, held: frozenset[tuple[str, str]]) -> None:
        super().__init__(stream)
        self._held = held

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Archive):
            return serve.keep, (value.key, None if value.key in self._held else value.content)
        return super().reducer_override(value)


def take_worker() -> Worker:
    """An idle worker, or a new one. Give it back with `release`."""
    while True:
        with _lock:
            worker = _idle.pop() if _idle else None
        if worker is None:
            return Worker()
        if worker._process and worker._process.poll() is None:
            return worker
        worker.stop()


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@atexit.register
def stop_workers() -> None:
    """End all of this process's workers, and remove their folders."""
    _idle.clear()
    for worker in list(_living):
        worker.stop()


def _import_path() -> list[str]:
    return [str(entry) for entry in sys.path]


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    for worker in _living:
        worker._forget()
    _living.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

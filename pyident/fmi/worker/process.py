"""What both ends of a worker need: messages over a pipe, and ending a process."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import IO

from pyident.fmi.worker import windows

READY = b"pyident worker ready\n"
_LENGTH_BYTES = 8


def send(pipe: IO[bytes], message: bytes) -> None:
    """Write one message to an unbuffered pipe."""
    rest = memoryview(len(message).to_bytes(_LENGTH_BYTES, "little") + message)
    while rest:
        rest = rest[pipe.write(rest) :]


def receive(pipe: IO[bytes]) -> bytes | None:
    """Read one message from an unbuffered pipe; None once the other end has gone."""
    length = _exactly(pipe, _LENGTH_BYTES)
    return None if length is None else _exactly(pipe, int.from_bytes(length, "little"))


def _exactly(pipe: IO[bytes], count: int) -> bytes | None:
    parts = []
    while count:
        parts.append(pipe.read(min(count, 2**20)))
        if not parts[-1]:
            return None
        count -= len(parts[-1])
    return b"".join(parts)


def kill_with_children(process: "subprocess.Popen[bytes]", contained: bool = False) -> None:
    """End a process that was started in a session of its own.

    On Windows, one that has `contained` itself takes its children along.
    """
    if process.poll() is not None:
        return
    if sys.platform == "win32" and not contained:
        with suppress(OSError):
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    kill_session(process.pid)
    with suppress(OSError):
        process.kill()
    process.wait()


def kill_session(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def manner_of_death(status: int) -> str:
    """An exit status in words."""
    if status < 0:
        with suppress(ValueError):
            return f"{signal.strsignal(-status)}, {signal.Signals(-status).name}"
    if status > 0xFFFF:
        return f"{windows.EXCEPTIONS.get(status, 'exit status')} {status:#x}"
    return f"exit status {status}"

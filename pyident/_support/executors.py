"""Executors that pyident opens itself: this machine's cores, or a Dask cluster."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyident._support.errors import InputError

_CONNECT_SECONDS, _RECONNECT_SECONDS = 3, 10
_SECONDS_BETWEEN_LOOKS = 0.25
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def open_executor(scheduler: str | None = None, jobs: int | None = 1) -> Iterator[Executor | None]:
    """A Dask cluster, or `jobs` processes here: 0 for one a core, and 1 for no executor at all."""
    if jobs is not None and jobs < 0:
        raise InputError(f"--jobs is a number of processes, or 0 for one a core; not {jobs}.")
    if scheduler is not None:
        if jobs not in (None, 1):
            raise InputError("Give --jobs for this machine or --scheduler for a cluster, not both.")
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs in (None, 1):
        yield None
    else:
        with local_pool(jobs or None) as executor:
            yield executor


def new_pool(workers: int | None, idle_seconds: float | None = None) -> Any:
    """loky's processes, which need no `__main__` guard. Each keeps to one core."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        workers,
        timeout=idle_seconds,
        initializer=_end_with,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_ONE_THREAD, "1"),
    )


def _end_with(parent: int) -> None:
    """In a worker: watch the parent, since one that is killed cannot say so."""

    def watch() -> None:
        if sys.platform == "win32":
            import _winapi

            with suppress(OSError):  # it has ended already
                handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
                _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local_pool(workers: int | None = None) -> Iterator[Executor]:
    """Processes that end with the block, also on Ctrl-C."""
    pool = new_pool(workers)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://head-node:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs the dask extra: run `pip install 'dask[distributed]'`."
        ) from error
    with ExitStack() as stack:
        # They would print the tracebacks of what our errors explain.
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        try:
            _greet(address)
            client = Client(address, timeout=_RECONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({str(error) or 'no answer'}). Check "
                "the address, as tcp://HOST:PORT, and that `dask scheduler` runs there."
            ) from error
        stack.callback(client.close)
        yield client.get_executor(pure=False)


def _greet(address: str) -> None:
    """A client would wait for ever on a port that is open but never answers."""
    import asyncio

    from distributed import Security, rpc

    async def ask() -> None:
        security = Security().get_connection_args("client")
        async with rpc(address, timeout=_CONNECT_SECONDS, connection_args=security) as scheduler:
            await scheduler.identity()

    asyncio.run(asyncio.wait_for(ask(), _CONNECT_SECONDS + 0.5))

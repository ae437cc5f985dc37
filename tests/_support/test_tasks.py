import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

from pyident import InputError, RunError
from pyident._support import executors, tasks
from pyident._support.executors import local_pool, open_executor
from pyident._support.tasks import map_tasks


@pytest.fixture(params=["loky", "dask"])
def processes(request):
    if request.param == "loky":
        opened = local_pool(2)
    else:
        opened = open_executor(request.getfixturevalue("dask_cluster").scheduler_address)
    with opened as executor:
        yield executor


class Inline(Executor):
    """An executor of a kind that pyident does not know."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def check_order_and_failures(executor):
    def work(offset, seed):
        if seed == 3:
            raise ValueError("three is bad")
        return offset + np.random.default_rng(seed).normal()

    ticks = []
    outcomes = map_tasks(work, 10, range(9), executor=executor, advance=lambda: ticks.append(1))
    expected = [10 + np.random.default_rng(seed).normal() for seed in range(9)]
    assert [each.value for each in outcomes] == [*expected[:3], None, *expected[4:]]
    assert [each.error for each in outcomes if each.error] == ["three is bad"]
    assert len(ticks) == 9


def test_order_and_failures_in_this_process():
    with ThreadPoolExecutor(2) as threads:
        for executor in (None, threads, Inline()):
            check_order_and_failures(executor)


def test_order_and_failures_in_other_processes(processes):
    check_order_and_failures(processes)


def test_shared_data_arrives_once_at_each_worker(processes):
    class Stamped:
        def __reduce__(self):
            return os.urandom, (8,)  # each unpacking gives another value

    seen = map_tasks(
        lambda stamp, _: (os.getpid(), stamp), Stamped(), range(30), executor=processes
    )
    pairs = {each.value for each in seen}
    assert len(pairs) == len({pid for pid, _ in pairs}) <= 2
    assert os.getpid() not in dict(pairs)


def test_a_lost_workers_tasks_run_again(processes, tmp_path):
    def work(mark, task):
        if task == 2 and not mark.exists():
            mark.touch()
            os._exit(1)
        return task**2

    for _ in range(2):  # the second time, a pool is broken from the start
        outcomes = map_tasks(work, tmp_path / "died", range(8), executor=processes)
        assert [each.value for each in outcomes] == [task**2 for task in range(8)]
    assert (tmp_path / "died").exists()


def test_a_task_that_always_kills_its_worker_fails_alone():
    with local_pool(2) as pool:
        outcomes = map_tasks(
            lambda _, n: os._exit(1) if n == 1 else n, None, range(7), executor=pool
        )
    assert [each.value for each in outcomes] == [0, None, 2, 3, 4, 5, 6]
    assert "died" in outcomes[1].error


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler_is_named(listening, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach .* {address}"), open_executor(address):
            pass


def test_a_cluster_without_workers_does_not_hang(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tasks, "SECONDS_WITHOUT_WORKERS", 0.2)
    monkeypatch.setattr(tasks, "_SECONDS_BETWEEN_LOOKS", 0.1)
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as empty,
        open_executor(empty.scheduler_address) as executor,
        pytest.raises(RunError, match="no worker"),
    ):
        map_tasks(max, 1, [2], executor=executor)


def test_bad_choices_are_refused():
    for scheduler, jobs in ((None, -1), (" ", 2), (" ", 1)):
        with pytest.raises(InputError, match=r"--jobs|--scheduler"), open_executor(scheduler, jobs):
            pass
    with pytest.raises(InputError, match="submit"):
        map_tasks(max, 1, [2], executor=4)
    with pytest.raises(InputError, match="cannot be sent"):
        map_tasks(max, (n for n in range(2)), [2], executor=Inline())


BUSY_POOL = """
import time
from pyident._support.executors import local_pool
with local_pool(2) as pool:  # one worker is busy, and one idle
    pool.submit(lambda: (print("busy", flush=True), time.sleep(100))).result()
"""


@pytest.mark.parametrize("how", [signal.SIGTERM, getattr(signal, "SIGKILL", signal.SIGTERM)])
def test_workers_end_with_their_parent(how):
    command = [sys.executable, "-c", BUSY_POOL]
    parent = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    assert parent.stdout.readline().strip() == b"busy"
    parent.send_signal(how)
    # The workers share the pipe, so it closes only when the last of them has ended.
    assert parent.communicate(timeout=30)[0] == b""

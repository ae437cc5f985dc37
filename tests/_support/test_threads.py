import threading

import pytest

from pyident._support import threads
from pyident._support.threads import on_threads, spent_outside_python


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.setattr(threads, "most_threads", lambda: 3)
    before = threading.active_count()
    yield
    assert threading.active_count() == before


def test_python_work_stays_on_the_callers_thread(cores):
    found = on_threads(lambda _: threading.get_ident(), range(5), object())
    assert set(found) == {threading.get_ident()}


def test_machine_code_runs_side_by_side_and_keeps_its_order(cores):
    meeting = threading.Barrier(3)

    def task(n):
        spent_outside_python(1.0)
        if n:
            meeting.wait(20)
        return n * n

    assert list(on_threads(task, range(7), object())) == [0, 1, 4, 9, 16, 25, 36]


def test_the_first_error_in_order_is_the_one_that_is_raised(cores):
    later_failed = threading.Event()

    def task(n):
        spent_outside_python(1.0)
        if n == 2:
            later_failed.set()
        if n and later_failed.wait(20):
            raise ValueError(n)

    with pytest.raises(ValueError, match="1"):
        list(on_threads(task, range(9), object()))


def test_ctrl_c_ends_the_other_threads_tasks(cores):
    caller = threading.current_thread()

    def task(n):
        spent_outside_python(1.0)
        while n:
            if threading.current_thread() is caller:
                raise KeyboardInterrupt
            spent_outside_python(0.0)

    with pytest.raises(KeyboardInterrupt):
        list(on_threads(task, range(9), object()))


def test_omp_num_threads_limits_them(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.most_threads() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert threads.most_threads() >= 1

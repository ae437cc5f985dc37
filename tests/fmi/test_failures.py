"""No FMU takes its caller down, and none leaves anything behind."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import loky
import numpy as np
import pytest

from pyident import SimulationError
from pyident.fmi.worker import jobs
from pyident.fmi.worker.serve import MemoryWatch

pytestmark = pytest.mark.cc
WINDOWS = os.name == "nt"
SEGMENTATION = "access violation" if WINDOWS else "SIGSEGV"
STEP = {"u": {"u": np.ones(10)}, "dt": 0.5, "outputs": "y"}
RESPONSE = 2 - 2 * np.exp(-0.5 * np.arange(10))


def failure(plant, parameters):
    with pytest.raises(SimulationError) as caught:
        plant.simulate(**STEP, parameters=parameters)
    assert plant.with_settings(timeout=None).simulate(**STEP).y == pytest.approx(RESPONSE, abs=1e-6)
    return caught.value


@pytest.mark.parametrize(
    ("kind", "interface", "time", "words"),
    [
        ("crash", "cs", 1.5, ["crashed", SEGMENTATION, "last words"]),
        ("exit", "cs", 1.5, ["exit status 7"]),
        ("nan", "cs", 2, ["y of Awkward is NaN"]),
        ("diverge", "cs", 2, ["diverged to 1e+50"]),
        ("discard", "cs", 1.5, ["Discard", "shorter"]),
        ("refuse", "cs", 1.5, ["fmi2DoStep with Error", "valve 12 is stuck"]),
        ("end", "cs", 1.5, ["ended the simulation by itself"]),
        ("crash", "me", 1.5, [SEGMENTATION]),
        ("refuse", "me", 1.5, ["fmi2GetDerivatives with Error", "valve 12 is stuck"]),
        ("discard", "me", 1.5, ["fmi2GetDerivatives with Discard"]),
    ],
)
def test_a_failure_tells_its_time_and_keeps_the_data(awkward, fault, kind, interface, time, words):
    error = failure(awkward.with_settings(interface=interface, timeout=20), fault(kind, at=1.75))
    assert error.time == time
    assert all(word in str(error) for word in [f"t = {time} s", *words]), error
    assert error.data.y == pytest.approx(RESPONSE[:4], abs=1e-6)


def test_a_hang_ends_at_the_time_limit(awkward, fault):
    started = time.monotonic()
    with pytest.raises(SimulationError, match=r"t = 1\.5 s: it hangs.*timeout=3") as caught:
        awkward.with_settings(timeout=3).simulate(**STEP, parameters=fault("hang", at=1.75))
    assert time.monotonic() - started < 10
    assert caught.value.data.y == pytest.approx(RESPONSE[:4])


def test_a_hang_ends_without_a_time_limit_too(awkward, fault, monkeypatch):
    awkward.simulate(**STEP)
    monkeypatch.setattr(jobs, "STALL_SECONDS", 1.5)
    with pytest.raises(SimulationError, match="as it started: it hangs"):
        awkward.simulate(**STEP, parameters=fault("hang"))


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_an_fmu_that_ends_on_a_sample_still_gives_it(awkward, fault, interface):
    plant = awkward.with_parameters(fault("end", at=4.5)).with_settings(interface=interface)
    assert plant.simulate(**STEP).y == pytest.approx(RESPONSE, abs=1e-6)
    with pytest.raises(SimulationError, match=r"t = 4\.5 s: Awkward ended"):
        plant.simulate(dt=0.5, samples=11)


def test_what_an_fmu_prints_stays_off_the_terminal(awkward, fault, capfd):
    error = failure(awkward, fault("refuse", at=1))
    assert "solver chatter" in error.log
    assert capfd.readouterr() == ("", "")


def test_a_log_starts_afresh_and_records_leave_no_files(awkward, fault):
    def folder(buffer):
        return tempfile.gettempdir()

    for _ in range(3):
        awkward.simulate(**STEP)
    assert not list(Path(jobs.run_job(folder)[0]).glob("buffer-*"))
    used = Path(jobs.run_job(folder)[0])
    assert failure(awkward, fault("refuse", at=1)).log.startswith("solver chatter")
    assert not used.exists()


@pytest.mark.parametrize("ending", ["crash", pytest.param("time limit", marks=pytest.mark.slow)])
def test_what_a_worker_started_ends_with_it(tmp_path, ending):
    def job(buffer):
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
        buffer.record[0] = child.pid
        buffer.reached(1, 0.0)
        os._exit(1) if ending == "crash" else time.sleep(60)

    with pytest.raises(SimulationError) as caught:
        jobs.run_job(job, shape=(1, 1), timeout=None if ending == "crash" else 2 + 6 * WINDOWS)
    assert soon(lambda: not running(int(caught.value.record[0, 0])))


def test_a_worker_that_grows_is_replaced(awkward, fault):
    plain = {"dt": 1, "samples": 4, "outputs": "process"}
    before = awkward.simulate(**plain).y[0]
    assert awkward.simulate(**plain, parameters=fault("leak", at=1)).y[0] == before
    assert awkward.simulate(**plain).y[0] != before


def test_a_slow_leak_counts_but_one_large_rise_does_not():
    watch, mib = MemoryWatch(), 2**20
    assert not any(watch.has_grown(size * mib) for size in (40, 150, 150))
    verdicts = [watch.has_grown(150 * mib + 4096 * run) for run in range(5000)]
    assert verdicts.index(True) == 4097


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, loky.ProcessPoolExecutor])
def test_a_crash_costs_a_batch_only_that_run(awkward, fault, pool):
    runs = [{**STEP, "parameters": {"gain": gain}} for gain in range(6)]
    runs[2]["parameters"] = fault("crash", at=1.75)
    if pool is None:
        results = awkward.simulate_many(runs)
    else:
        with pool(2) as executor:
            results = awkward.simulate_many(runs, executor)
    crashed = results.pop(2)
    assert isinstance(crashed, SimulationError)
    assert (crashed.time, len(crashed.data)) == (1.5, 4)
    for gain, data in zip([0, 1, 3, 4, 5], results, strict=True):
        assert data.y == pytest.approx(gain / 2 * RESPONSE)


HANGING_SCRIPT = """
import os, signal, sys, threading, time, pyident
def press_ctrl_c():  # Windows cannot send it to a single process
    while not os.path.exists(sys.argv[1] + ".stop"):
        time.sleep(0.05)
    signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press_ctrl_c, daemon=True).start()
plant = pyident.Plant(sys.argv[1])
print(int(plant.simulate(dt=1, samples=1, outputs="process").y[0]), flush=True)
run = {"dt": 1, "samples": 9, "parameters": {"fault": 1, "at": 2}}
plant.simulate_many([run] * 5) if sys.argv[2] == "batch" else plant.simulate(**run)
"""


@pytest.mark.parametrize(
    ("ending", "work"), [("SIGINT", "run"), ("SIGINT", "batch"), ("SIGKILL", "run")]
)
def test_an_interrupt_leaves_no_worker_and_no_folder(awkward, tmp_path, ending, work):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", HANGING_SCRIPT, awkward.to_fmu(tmp_path / "a.fmu"), work],
        env=os.environ | {"TMPDIR": str(scratch)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as script:
        try:
            worker = int(script.stdout.readline())
            assert soon(lambda: any(scratch.glob("*/buffer-[1-9]")))
            if ending == "SIGKILL":
                script.kill()
            else:
                (tmp_path / "a.fmu.stop").touch() if WINDOWS else script.send_signal(signal.SIGINT)
            script.wait(20)
        finally:
            script.kill()
    assert soon(lambda: not any(scratch.iterdir()))
    assert soon(lambda: not running(worker))


def soon(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def running(process):
    if WINDOWS:
        kernel = ctypes.windll.kernel32
        handle = kernel.OpenProcess(0x100000, False, process)  # only to wait for it
        is_running = bool(handle) and kernel.WaitForSingleObject(handle, 0) != 0
        kernel.CloseHandle(handle)
        return is_running
    with suppress(OSError), open(f"/proc/{process}/stat") as status:  # noqa: PTH123
        return status.read().rpartition(")")[2].split()[0] != "Z"
    with suppress(ProcessLookupError):
        os.kill(process, 0)
        return True
    return False

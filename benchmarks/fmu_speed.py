"""One warm run of the tanks FMU, 1,024 steps, beside `fmpy.simulate_fmu` on the same input.

Both drive the same binary, whose solver works harder the more often the input changes. The
column "in the FMU" is that part, which no caller can save.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median

import fmpy
import numpy as np

import pyident
from pyident._support.files import shipped
from pyident.cli.answer import table
from pyident.fmi.worker.jobs import run_job

SAMPLES, DT = 1024, 4.0
SIGNALS = {"random levels": "levels", "PRBS": "prbs", "multisine": "multisine"}


@contextmanager
def silence() -> Iterator[None]:
    """Under fmpy, the FMU prints to this process's stdout."""
    import ctypes

    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)


def by_fmpy(u: np.ndarray) -> np.ndarray:
    # One row for each communication point, so that fmpy holds the same input over each step.
    rows = np.rec.fromarrays([DT * np.arange(SAMPLES), u], names=["time", "u"])
    result = fmpy.simulate_fmu(
        str(shipped("fmus") / "CascadedTanks.fmu"),
        input=rows,
        stop_time=rows["time"][-1],
        output_interval=DT,
        output=["y"],
    )
    return np.asarray(result["y"])


def seconds_stepping(plant: pyident.Plant, u: np.ndarray, _: object) -> float:
    spent = 0.0
    with plant.open(DT, ["u"], ["y"], u[:1]) as instance:
        for value in u[:-1].tolist():
            instance.set([value])
            started = time.perf_counter()
            instance.advance()
            spent += time.perf_counter() - started
    return spent


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=21)
    repeats = range(parser.parse_args().repeats)
    plant, rows = pyident.Plant("CascadedTanks"), []
    for label, kind in SIGNALS.items():
        u = pyident.excite(kind, {"u": (2, 5)}, samples=SAMPLES, dt=DT, seed=1)["u"]
        ours, theirs = partial(plant.simulate, u, DT), partial(by_fmpy, u)
        with silence():
            difference = np.abs(ours().y - theirs()).max()
            pairs = [(seconds(ours), seconds(theirs)) for _ in repeats]
        inside = median(run_job(partial(seconds_stepping, plant, u))[0] for _ in repeats)
        times = [median(each) for each in zip(*pairs, strict=True)]
        milliseconds = [round(1e3 * each, 1) for each in (*times, inside)]
        changes = np.count_nonzero(np.diff(u))
        rows.append([label, changes, *milliseconds, round(times[1] / times[0], 2), difference])
    header = ["Input", "Changes", "pyident, ms", "fmpy, ms", "In the FMU, ms", "Ratio"]
    print(table([*header, "Largest difference, V"], rows))


if __name__ == "__main__":
    main()

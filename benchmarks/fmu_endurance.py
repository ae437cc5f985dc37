"""Many short runs of an OpenModelica FMU: none may fail, all must agree, memory must stay flat.

The FMU itself leaks, and a worker gives way to a new one every few thousand runs. Fewer than
10,000 runs therefore end before the level is reached.
"""

import argparse
import os
import sys
import time

import numpy as np

import pyident
from pyident.cli.answer import table
from pyident.fmi.worker.jobs import run_job
from pyident.fmi.worker.serve import peak_memory

STRETCHES = 10
RUNS_BETWEEN_LOOKS = 100
MOST_GROWTH = 1.1


def worker_state(_: object) -> tuple[int, int]:
    return os.getpid(), peak_memory()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--interface", choices=["cs", "me"], default="cs")
    arguments = parser.parse_args()
    plant = pyident.Plant("CascadedTanks", interface=arguments.interface)
    u = np.array([3.0, 3.0, 5.0, 5.0, 5.0])
    expected = plant.simulate(u, 4.0).y
    rows, seen, failed, unequal, started = [], {}, 0, 0, time.perf_counter()
    stretch = max(arguments.runs // STRETCHES, 1)
    for run in range(1, arguments.runs + 1):
        try:
            unequal += not np.array_equal(plant.simulate(u, 4.0).y, expected)
        except pyident.SimulationError:
            failed += 1
        if run % RUNS_BETWEEN_LOOKS == 0 or run % stretch == 0:
            process, seen[process] = run_job(worker_state)[0]
        if run % stretch == 0:
            rows.append([run, len(seen), max(seen.values()) / 2**20, peak_memory() / 2**20])
            seen.clear()
    each = 1e3 * (time.perf_counter() - started) / arguments.runs
    print(table(["Runs", "Workers", "Their peak, MiB", "The caller's peak, MiB"], rows))
    print(f"\n{failed} failed, {unequal} differed; {each:.2f} ms a run.")
    early, late = (half.max(axis=0) for half in np.array_split(np.array(rows)[:, 2:], 2))
    return int(bool(failed or unequal or np.any(late > MOST_GROWTH * early)))


if __name__ == "__main__":
    sys.exit(main())

"""Fit plants whose dynamics change with their state, and score each on a record of its own.

All settings are the defaults, and only the seed changes. The model runs freely from the test
input; the first `init` test outputs set its state. docs/performance.md names the data's authors
and the folder's layout. Exit status 1 where the median over the seeds misses a limit.

    python benchmarks/nonlinear.py FOLDER [--only NAME] [--seeds 0 1 2 3 4]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import pyident
from pyident import Dataset


@dataclass(frozen=True)
class Case:
    """`limits` are the most for each test's RMSE, or the least for its `fit`."""

    train: list[Dataset]
    tests: list[Dataset]
    family: str
    init: int
    limits: tuple[float, ...] = ()
    measure: str = "rmse"

    def scores(self, model: pyident.Model) -> np.ndarray:
        runs = [pyident.validate(model, each, init=self.init).simulation for each in self.tests]
        return np.hstack([getattr(each, self.measure) for each in runs])


def simulated(name: str, limits: dict, outputs: list, dt: float, hold: tuple, least: float) -> Case:
    """2,000 samples of random levels with 1% noise, and a fresh record with none."""
    plant = pyident.Plant(name)
    moves = (
        pyident.excite("levels", limits, samples=2000, dt=dt, hold=hold, seed=s) for s in (1, 2)
    )
    train, test = (plant.simulate(u, dt=dt, outputs=outputs) for u in moves)
    y = train.y_matrix
    train = train.replace(
        y=y + 0.01 * y.std(axis=0) * np.random.default_rng(0).normal(size=y.shape)
    )
    return Case([train], [test], "auto", 50, *([(least,), "fit"] if least else []))


def tanks(folder: Path) -> Case:
    file = folder / "cascaded_tanks" / "dataBenchmark.csv"
    train, test = (pyident.read(file, f"u{part}", f"y{part}", dt=4) for part in ("Est", "Val"))
    return Case([train], [test], "nonlinear", 50, (0.30,))


def drives(folder: Path) -> Case:
    file = folder / "electric_drives" / "DATAUNIF.csv"
    read = (pyident.read(file, f"u{record}", f"z{record}", dt=0.02) for record in (11, 12))
    both = [Dataset(each.u, each.y, dt=each.dt) for each in read]
    return Case([e[:400] for e in both], [e[400:] for e in both], "nonlinear", 10, (0.07, 0.06))


def exchanger(folder: Path) -> Case:
    data = pyident.read(folder / "daisy" / "exchanger.dat", 1, 2, dt=1)
    return Case([data[:2800]], [data[2800:]], "auto", 50, (85,), "fit")


def silverbox(folder: Path) -> Case:
    signals = loadmat(folder / "silverbox" / "SNLS80mV.mat")
    data = Dataset(signals["V1"].ravel(), signals["V2"].ravel(), dt=1 / 610.35)
    tests = [data[105712:127400], data[100:40575]]
    return Case([data[40650:105712]], tests, "auto", 50, (0.28e-3, 0.5e-3))


def circuit(folder: Path) -> Case:
    file = folder / "wiener_hammerstein" / "WienerHammerBenchmark.csv"
    data = pyident.read(file, "uBenchMark", "yBenchMark", dt=1 / 51200)
    return Case([data[5200:105200]], [data[105200:184000]], "auto", 50, (0.30e-3,))


def emps(folder: Path) -> Case:
    files = (loadmat(folder / "emps" / name) for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat"))
    train, test = (Dataset(each["vir"].ravel(), each["qm"].ravel(), dt=1e-3) for each in files)
    return Case([train], [test], "nonlinear", 20)


def cases(folder: Path) -> dict[str, Callable[[], Case]]:
    flows = {"q1": (15.6, 17.6), "q3": (14.6, 16.6)}
    plants = [
        ("CascadedTanks", {"u": (1, 4)}, ["y"], 4, (20, 300), 97),
        ("PhReactor", {"qB": (0.2, 0.8)}, ["pH"], 15, (30, 450), 98.5),
        ("DistillationColumn", {"R": (0.981, 1.199)}, ["xD"], 60, (300, 3600), 98.5),
        ("PhLevelReactor", flows, ["h", "pH"], 10, (50, 600), 0),
    ]
    measured = (tanks, drives, exchanger, silverbox, circuit, emps)
    return {
        **{each[0]: partial(simulated, *each) for each in plants},
        **{each.__name__: partial(each, folder) for each in measured},
    }


def study(name: str, case: Case, seeds: list[int]) -> bool:
    found = []
    for seed in seeds:
        began = time.process_time()
        result = pyident.fit(case.train, case.family, seed=seed)
        seconds, members = time.process_time() - began, result.model.members
        found.append(case.scores(result.model))
        chosen = f"{len(members)} of {members[0].structure}" if members else result.structure
        codes = " ".join(each.code for each in result.warnings)
        print(f"{name}, seed {seed}: {found[-1]}, {seconds:.0f} s of CPU; {chosen}; {codes}")
    middle, limits = np.median(found, axis=0), np.array(case.limits or np.inf)
    if name == "PhLevelReactor":
        chain = next((e for e in result.search if e.family == "chain"), result.search[0])
        limits = case.scores(pyident.fit(case.train, chain.structure).model) / 2
    met = bool(np.all(middle >= limits if case.measure == "fit" else middle <= limits))
    spread = f"from {np.min(found, axis=0)} to {np.max(found, axis=0)}"
    print(f"{name}: {case.measure} {middle}, {spread}; limit {limits} {'met' if met else 'MISSED'}")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", action="append", choices=list(cases(Path())))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyident.PyidentWarning)
    np.set_printoptions(formatter={"float": "{:.4g}".format})
    sys.stdout.reconfigure(line_buffering=True)
    known = cases(options.folder)
    met = [study(name, known[name](), options.seeds) for name in options.only or known]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())

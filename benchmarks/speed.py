"""The table of speeds: beside SciPy by hand, beside an earlier pyident, and against the job's size.

Each time is from a fresh process with an empty cache, without imports. This pyident gets no C
compiler, and the earlier one keeps its own. CPU time counts all threads and that compiler; on a
busy machine only it means anything. Exit status 1 where a limit is missed. Needs Linux or macOS.

    python benchmarks/speed.py [ROW ...] [--earlier CHECKOUT] [--data FOLDER] [--logs FOLDER]

Rows that lack their CHECKOUT, or the public data of real_data.py, are left out. `auto` fits records
of plant_records.py, or else the CSV files in --logs, as `Dataset.to_csv` writes them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from peers import tools
from peers.measure import cpu_seconds, peak_megabytes
from scipy.signal import lfilter

HERE = Path(__file__).resolve().parent
Work = Callable[[], Any]


def lag(u: np.ndarray, gain: float, tau: float, delay: int) -> np.ndarray:
    pole = np.exp(-1 / tau)
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u - u[0])


def levels(rng: np.random.Generator, samples: int) -> np.ndarray:
    holds = rng.integers(20, 61, samples // 20)
    return np.repeat(rng.uniform(-1, 1, len(holds)), holds)[:samples]


def fitting(structure: str, *jobs: Any) -> Work:
    from pyident import fit

    return lambda: [fit(data, structure) for data in jobs]


def one_pass(how: str) -> Work:
    import engine_pass

    return engine_pass.passes(100_000)[how]


def hammerstein(tool: str, samples: int) -> Work:
    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, samples)
    clean = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u + 0.5 * u**2 + 0.25 * u**3)
    noise = lfilter([1, 0.5], [1, -1.3, 0.4], rng.normal(size=samples))
    y, fit = clean + noise * clean.std() / noise.std() / np.sqrt(10), getattr(tools, tool)()
    return lambda: fit(u, y, 3)


def plant_log(source: int | str) -> Work:
    from plant_records import record

    from pyident import Dataset, read

    if isinstance(source, str):
        return fitting("auto", read(source))
    case = record(source)
    return fitting("auto", Dataset(case.u + 40, case.y + 150, dt=5.0))


def circuit(folder: str) -> Work:
    from pyident import read

    file = Path(folder, "wiener_hammerstein", "WienerHammerBenchmark.csv")
    data = read(file, "uBenchMark", "yBenchMark", dt=1 / 51200)
    return fitting("wiener-hammerstein", data[5200:105200])


def recordings(count: int) -> Work:
    from pyident import Dataset

    rng = np.random.default_rng(0)
    u = levels(rng, 100_000)
    y = lag(u, 2, 20, 5) + 0.04 * rng.normal(size=len(u))
    parts = zip(u.reshape(-1, 100)[:count], y.reshape(-1, 100), strict=False)
    return fitting("tf(1,1,6)", [Dataset(*each) for each in parts])


def ten_by_ten(together: bool) -> Work:
    from pyident import Dataset

    rng = np.random.default_rng(0)
    u = np.column_stack([levels(rng, 3000) for _ in range(10)])
    gains, taus = rng.choice([-1, 1], (10, 10)) * rng.uniform(0.5, 2, (10, 10)), (5, 40)
    paths = [
        [
            lag(x, gain, rng.uniform(*taus), rng.integers(10))
            for x, gain in zip(u.T, row, strict=True)
        ]
        for row in gains
    ]
    y = np.sum(paths, axis=1).T
    y += 0.05 * y.std(axis=0) * rng.normal(size=y.shape)
    return fitting("fopdt", *(Dataset(u, each) for each in ([y] if together else y.T)))


def three_by_three(structure: str) -> Work:
    """Shell's heavy oil fractionator (Prett and Morari, 1987), with one path taken out."""
    from pyident import Dataset

    gains = [[4.05, 0, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]]
    taus = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
    delays = [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
    rng = np.random.default_rng(1)
    u = [np.repeat(rng.choice([-1.0, 1.0], 25), 60) for _ in range(3)]
    y = [
        sum(map(lag, u, *row)) + rng.normal(0, 0.3, 1500)
        for row in zip(gains, taus, delays, strict=True)
    ]
    return fitting(structure, Dataset(np.transpose(u), np.transpose(y)))


def starting(code: str) -> Work:
    return lambda: subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)


@dataclass(frozen=True)
class Side:
    """The mean over `cases`, each the arguments of `work`. With `warm` runs, their quickest."""

    work: Callable[..., Work]
    cases: Sequence[Sequence[Any]]
    warm: int = 0
    earlier: bool = False

    def measured(self, case: Sequence[Any], earlier: Path) -> list[float]:
        """Wall seconds, CPU seconds and added megabytes."""
        settings = {"PYTHONPATH": str(earlier if self.earlier else HERE.parent)}
        settings |= {"PYIDENT_PROGRESS": "0"} | ({} if self.earlier else {"PYIDENT_CC": "none"})
        job = json.dumps([self.work.__name__, case, self.warm])
        command = [sys.executable, str(HERE / "speed.py"), "--measure", job]
        with tempfile.TemporaryDirectory() as folder:
            settings["PYIDENT_CACHE"] = folder
            return json.loads(
                subprocess.check_output(command, env=os.environ | settings, cwd=folder)
            )


def compared(sides: Sequence[Side], earlier: Path) -> np.ndarray:
    """Each side's mean. They take turns, so that a busy spell hits both alike."""
    found = []
    for cases in zip(*(side.cases for side in sides), strict=True):
        found.append(
            [side.measured(case, earlier) for side, case in zip(sides, cases, strict=True)]
        )
        if len(sides[0].cases) > 1:
            (_, ours, _), (_, other, _) = found[-1]
            print(f"  {cases[0][0]}: {ours:.3g} / {other:.3g} CPU seconds", file=sys.stderr)
    return np.mean(found, axis=0)


def measure(name: str, case: Sequence[Any], warm: int) -> list[float]:
    warnings.simplefilter("ignore")
    work, before, times = globals()[name](*case), peak_megabytes(), []
    for _ in range(1 + warm):
        began = time.perf_counter(), cpu_seconds()
        work()
        times.append([time.perf_counter() - began[0], cpu_seconds() - began[1]])
    return [*np.min(times, axis=0), peak_megabytes() - before]


def rows(data: Path | None, logs: Path | None) -> dict[str, tuple[str, Side, Side, float]]:
    """Each row's title, its two sides, and the largest ratio of their times."""

    def pair(work: Any, ours: Sequence[Any], other: Sequence[Any], warm: int = 0) -> list[Side]:
        return [Side(work, [ours], warm), Side(work, [other], warm)]

    def releases(work: Any, cases: Sequence[Sequence[Any]], warm: int = 0) -> list[Side]:
        return [Side(work, cases, warm), Side(work, cases, warm, earlier=True)]

    files = [[str(file)] for file in sorted(logs.resolve().glob("*.csv"))] if logs else []
    helping = "from pyident.cli import main; main(['--help'])"
    table: dict[str, Any] = {
        "pass": (
            "One pass / filters by hand",
            *pair(one_pass, ["compiled"], ["by hand"], 60),
            1 / 4,
        ),
        "1e4": (
            "Hammerstein 1e4 / script",
            *pair(hammerstein, ["pyident", 10**4], ["baseline", 10**4], 15),
            2,
        ),
        "first": (
            "The same, first fit / script",
            *pair(hammerstein, ["pyident", 10**4], ["baseline", 10**4]),
            np.inf,
        ),
        "1e6": (
            "Hammerstein 1e6 / script",
            *pair(hammerstein, ["pyident", 10**6], ["baseline", 10**6], 2),
            1 / 10,
        ),
        "auto": (
            "auto on plant logs / earlier",
            *releases(plant_log, files or [[seed] for seed in range(11)]),
            1 / 3,
        ),
        "circuit": (
            "Wiener-Hammerstein / earlier",
            *releases(circuit, [[str(data and data.resolve())]]),
            1 / 2,
        ),
        "recordings": ("1,000 recordings / 100", *pair(recordings, [1000], [100], 1), 15),
        "10x10": ("10x10 fopdt / ten fits", *pair(ten_by_ten, [True], [False]), 1.3),
        "3x3": (
            "3x3 auto / earlier fopdt",
            Side(three_by_three, [["auto"]]),
            Side(three_by_three, [["fopdt"]], earlier=True),
            5,
        ),
        "import": ("import pyident / earlier", *releases(starting, [["import pyident"]], 10), 1.1),
        "help": ("pyident --help / earlier", *releases(starting, [[helping]], 10), 1.1),
    }
    return table


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(rows(None, None)))
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--logs", type=Path, metavar="FOLDER")
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="which one judges")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(*json.loads(options.measure))))
        return 0
    table, missed = rows(options.data, options.logs), False
    if unknown := set(options.rows) - set(table):
        parser.error(f"no row {min(unknown)}; choose from {', '.join(table)}")
    if options.earlier and not (options.earlier / "pyident").is_dir():
        parser.error(f"{options.earlier} is no checkout of pyident")

    print(f"{'':30}{'Wall seconds':>28}{'CPU seconds':>28}{'Added MB':>14}{'Limit':>7}")
    for key in options.rows or table:
        title, *sides, limit = table[key]
        if (sides[1].earlier and not options.earlier) or (key == "circuit" and not options.data):
            print(f"{title:30}  left out")
            continue
        ours, other = compared(sides, Path(options.earlier or "").resolve())
        met = (ours[:2] / other[:2])[int(options.clock == "cpu")] <= limit
        times = (f"{a:.3g} / {b:.3g} = {a / b:.3g}" for a, b in zip(ours[:2], other, strict=False))
        memory, verdict = f"{ours[2]:.0f} / {other[2]:.0f}", "met" if met else "MISSED"
        print(f"{title:30}{next(times):>28}{next(times):>28}{memory:>14}{limit:7.2g}  {verdict}")
        sys.stdout.flush()
        missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

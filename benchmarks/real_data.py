"""Fit the public benchmarks with default settings, and score each on its test record.

The model runs freely from the test input. Only the first `init` test outputs set its state, and
the score counts from there. docs/performance.md names the data's authors and the folder's layout.
Exit status 1 where a limit is missed.

    python benchmarks/real_data.py FOLDER [--only NAME]
"""

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyident


@dataclass(frozen=True)
class Case:
    name: str
    train: pyident.Dataset
    test: pyident.Dataset
    structure: str
    init: int
    most_rmse: float | None = None
    least_fit: float | None = None


def cases(folder: Path) -> Iterator[Case]:
    tanks = folder / "cascaded_tanks" / "dataBenchmark.csv"
    train, test = (pyident.read(tanks, f"u{part}", f"y{part}", dt=4) for part in ("Est", "Val"))
    yield Case("tanks", train, test, "poly(3), tf(2,2,1)", 50, 0.60)
    yield Case("tanks", train, test, "auto", 50)

    for record in ("11", "12"):
        drives = folder / "electric_drives" / "DATAUNIF.csv"
        data = pyident.read(drives, f"u{record}", f"z{record}", dt=0.02)
        for structure in ("tf(3,3,1), abs", "wiener"):
            yield Case("drives", data[:400], data[400:], structure, 10, 0.18)

    data = pyident.read(folder / "daisy" / "exchanger.dat", 1, 2, dt=1)
    yield Case("exchanger", data[:2800], data[2800:], "auto", 50, least_fit=70)

    circuit = folder / "wiener_hammerstein" / "WienerHammerBenchmark.csv"
    data = pyident.read(circuit, "uBenchMark", "yBenchMark", dt=1 / 51200)
    yield Case("circuit", data[5200:105200], data[105200:184000], "wiener-hammerstein", 50, 0.3e-3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", action="append", help="tanks, drives, exchanger or circuit")
    options = parser.parse_args()

    missed = 0
    for case in cases(options.folder):
        if options.only and case.name not in options.only:
            continue
        began = time.perf_counter()
        result = pyident.fit(case.train, case.structure)
        seconds = time.perf_counter() - began
        score = pyident.validate(result.model, case.test, init=case.init).simulation
        met = score.rmse <= case.most_rmse if case.most_rmse else score.fit >= (case.least_fit or 0)
        missed += not met
        print(
            f"{case.name}, {case.structure}: RMSE {score.rmse:.4g}, fit {score.fit:.1f}%, "
            f"{seconds:.1f} s, {'met' if met else 'MISSED'}; found {result.structure} "
            f"{result.model.noise or ''}",
            flush=True,
        )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())

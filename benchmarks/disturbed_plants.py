"""Fit the records of `plant_records.py` with default settings, and judge each model by the truth.

A model is right when its free run errs by at most 20% on fresh steps within the record's range.
It is "silent" when it is wrong and has no caution, and an "alarm" when it is right and has one.
With no response, only a caution is right. Exit status 1 where over 5% are silent, or where under
88% of the gains without a caution lie in their 95% intervals.

    python benchmarks/disturbed_plants.py [--records 220] [--first 2000] [--model auto] [--each]
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from plant_records import Path, Record, record, steps

import pyident
from pyident.analysis.variation import Z95, deviation

DT, INPUT, OUTPUT = 5.0, 40.0, 150.0
RIGHT, MOST_SILENT, LEAST_HELD = 0.2, 0.05, 0.88
OUTCOMES = {
    (True, False): "good",
    (True, True): "alarm",
    (False, True): "flagged",
    (False, False): "silent",
}


@dataclass(frozen=True)
class Verdict:
    """`held` tells for each linear path whether its gain's interval holds the truth."""

    outcome: str
    error: float = np.inf
    held: tuple[bool, ...] = ()
    nonlinear: bool = False
    found: str = ""


def response_error(model: pyident.Model, case: Record, column: int) -> float:
    path, u = case.paths[column], np.zeros((3000, len(case.paths)))
    low, high = np.percentile(case.u[:, column], [2, 98])
    u[:, column] = np.clip(steps(np.random.default_rng(0), len(u), path.time), low, high)
    u[0, column] = 0.0
    true, found = path(u[:, column]), model.simulate((u + INPUT).squeeze())
    lag = int(3 * path.time)
    if path.integrates:  # its level is for the controller to hold
        true, found = true[lag:] - true[:-lag], found[lag:] - found[:-lag]
    return float(np.std((found - true)[lag:]) / true[lag:].std())


def holds_gain(model: pyident.Model, case: Record, column: int) -> bool:
    """The steady gain, or an integrator's slope, across the middle of the input's range."""
    path: Path = case.paths[column]
    levels = np.percentile(case.u[:, column], [15, 85]) + INPUT
    hold = int(3 * path.time) if path.integrates else 1

    def gain(each: pyident.Model) -> np.ndarray:
        ends = []
        for level in levels:
            u = np.full((2 * hold + 1, len(case.paths)), INPUT)
            u[:, column] = level
            u[0, column] = levels.mean() if path.integrates else level
            y = each.simulate(u.squeeze())
            ends.append((y[-1] - y[hold]) / hold if path.integrates else y[-1])
        return np.diff(ends) / np.diff(levels)

    value = gain(model)
    return bool(abs(value[0] - path.gain) <= Z95 * deviation(model, gain, value)[0])


def judged(case: Record, structure: str = "auto") -> Verdict:
    inputs = {f"u{i}": column + INPUT for i, column in enumerate(case.u.T)}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = pyident.fit(pyident.Dataset(inputs, {"y": case.y + OUTPUT}, dt=DT), structure)
    except pyident.PyidentError as error:
        return Verdict("flagged", found=str(error))
    model, columns = result.model, range(len(case.paths))
    found = f"{result.structure} {model.noise or ''} {[each.code for each in result.warnings]}"
    if not case.paths[0].gain:
        return Verdict("good" if model.cautions else "silent", found=found)
    error = max(response_error(model, case, i) for i in columns)
    linear = [i for i in columns if case.paths[i].linear and not model.cautions]
    return Verdict(
        OUTCOMES[error <= RIGHT, bool(model.cautions)],
        error,
        tuple(holds_gain(model, case, i) for i in linear),
        not all(block.linear for block in model.structure.blocks()),
        found,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=220)
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--model", default="auto")
    parser.add_argument("--each", action="store_true", help="print a line for each record")
    options = parser.parse_args()

    by_plant: dict[str, list[Verdict]] = {}
    for seed in range(options.first, options.first + options.records):
        case, began = record(seed), time.process_time()
        with warnings.catch_warnings(action="ignore", category=pyident.PyidentWarning):
            verdict = judged(case, options.model)
        by_plant.setdefault(case.plant, []).append(verdict)
        if options.each:
            print(
                f"{seed} {verdict.outcome} {verdict.error:.0%} {list(verdict.held)} "
                f"{time.process_time() - began:.1f} s: {case.plant}, {len(case.y)} {case.test}, "
                f"{'+'.join(case.disturbances)}: {verdict.found}",
                flush=True,
            )
    every = [each for verdicts in by_plant.values() for each in verdicts]
    for name, verdicts in {**by_plant, "all": every}.items():
        counts, held = Counter(v.outcome for v in verdicts), [h for v in verdicts for h in v.held]
        print(
            f"{name:13}", *(f"{each} {counts[each]:3}" for each in OUTCOMES.values()),
            f"nonlinear {sum(each.nonlinear for each in verdicts):3}",
            f"gains held {sum(held)} of {len(held)}", sep="   ",
        )  # fmt: skip
    return int(counts["silent"] > MOST_SILENT * len(every) or np.mean(held) < LEAST_HELD)


if __name__ == "__main__":
    sys.exit(main())

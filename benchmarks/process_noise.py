"""Do 95% intervals hold on simulated buildings whose temperatures are disturbed?

Each is a zone of two capacities, with its own values, weather and heating, and is calibrated from
the same wrong start: with process noise, and as a plain free run. Exit status 1 unless the first
holds each parameter in 90 to 98% of them.

    python benchmarks/process_noise.py [--buildings 200]
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np
from scipy.linalg import expm

import pyident

START = {"Ri": 2e-3, "Ro": 2e-2, "Ca": 1e6, "Cw": 1e7}
DT, SAMPLES, WALK, NOISE = 900.0, 672, np.array([0.03, 0.05]), 0.05


def zone(t: Any, x: Any, u: Any, p: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    inward, outward = (x["wall"] - x["air"]) / p["Ri"], (x["wall"] - u["To"]) / p["Ro"]
    rates = {"air": (inward + u["Q"]) / p["Ca"], "wall": -(inward + outward) / p["Cw"]}
    return rates, {"T": x["air"]}


def building(seed: int) -> tuple[np.ndarray, pyident.Dataset]:
    """The true values and a week's log, by exact sampling and with nothing of pyident's model."""
    rng = np.random.default_rng(seed)
    ri, ro, air, wall = truth = np.array(list(START.values())) * 2 ** rng.uniform(-1, 1, 4)
    rates = np.array([[-1 / ri, 1 / ri, 1, 0], [1 / ri, -1 / ri - 1 / ro, 0, 1 / ro]])
    step = expm(DT * np.vstack([rates / [[air], [wall]], np.zeros((2, 4))]))[:2]
    heat = pyident.excite("prbs", {"Q": (0, 1500)}, samples=SAMPLES, hold=8, seed=seed)["Q"]
    day = 2 * np.pi * np.arange(SAMPLES) * DT / 86400
    u = np.column_stack([heat, rng.uniform(0, 8) + 4 * np.sin(day + rng.uniform(0, 6))])
    x = [np.array([20.0, 18.0]) + rng.normal(size=2)]
    for row in u[:-1]:
        x.append(step @ np.append(x[-1], row) + WALK * rng.normal(size=2))
    y = np.array(x)[:, 0] + rng.normal(0, NOISE, SAMPLES)
    return truth, pyident.Dataset(u, y, DT, inputs=["Q", "To"], outputs="T")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buildings", type=int, default=200)
    count = parser.parse_args().buildings
    plant = pyident.Plant.from_equations(zone, {"air": 20, "wall": 18}, {"Q": 0, "To": 5}, START)
    free = {name: (value / 30, value * 30) for name, value in START.items()}
    ways = {"process noise": {"process_noise": ["air", "wall"]}, "free run": {"starts": 1}}
    held = {}
    for way, options in ways.items():
        errors, inside = [], []
        for truth, data in map(building, range(count)):
            with warnings.catch_warnings(action="ignore"):
                result = pyident.calibrate(plant, data, free, initial="estimate", **options)
            value, std = np.array([[e.value, e.std] for e in map(result.parameters.get, START)]).T
            errors.append(np.abs(value / truth - 1))
            inside.append(np.abs(value - truth) < 1.96 * std)
        held[way] = 100 * np.mean(inside, axis=0)
        for name, share, error in zip(START, held[way], np.median(errors, axis=0), strict=True):
            print(f"{way}: {name} held in {share:.1f}%, median error {error:.1%}", flush=True)
    return int(not ((held["process noise"] >= 90) & (held["process noise"] <= 98)).all())


if __name__ == "__main__":
    sys.exit(main())

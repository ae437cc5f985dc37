"""Are the standard deviations of a planned test right, and does a designed input beat chance?

On two plants, the designed input and the best of 100 random ones within the same limits are each
fitted again and again under fresh noise. Exit status 1 if a prediction is 25% off, or if the
design's estimates scatter more.

    python benchmarks/design.py [--fits 80]
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np

import pyident

SAMPLES = 300


def cases() -> dict[str, tuple[Any, list[str], dict[str, Any], dict[str, Any]]]:
    tanks, stirrer = pyident.Plant("CascadedTanks"), pyident.Plant("HeatedStirrer")
    return {
        "tanks": (tanks, ["k1", "k3", "k4"], {"u": (1, 4)}, {"dt": 4.0, "noise": {"y": 0.02}}),
        "stirrer": (
            stirrer,
            ["Cw", "Gpw", "Gwa"],
            {"P": (0, 300)},
            {"dt": 20.0, "noise": {"T_water": 0.05}},
        ),
    }


def volume(covariance: np.ndarray, values: np.ndarray) -> float:
    """The geometric mean of the confidence region's axes, as a share of the values."""
    return np.linalg.det(covariance / values / values[:, None]) ** (0.5 / len(values))


def scatter(plant: Any, planned: pyident.Identifiability, noise: Any, fits: int) -> np.ndarray:
    """The covariance of the estimates."""
    rng, ((name, std),), estimates = np.random.default_rng(0), noise.items(), []
    clean = plant.simulate(planned.data.replace(y=None), outputs=name)
    for _ in range(fits):
        data = clean.replace(y=clean.y + rng.normal(0, std, SAMPLES))
        with warnings.catch_warnings(action="ignore"):
            result = pyident.calibrate(
                plant.with_settings(interface="twin"), data, list(planned.std), starts=1
            )
        estimates.append([each.value for each in result.parameters.values()])
    return np.cov(estimates, rowvar=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=80)
    fits, failed = parser.parse_args().fits, False
    for title, (plant, free, limits, known) in cases().items():
        values = np.array([plant.parameters[name] for name in free])
        rivals = []
        for seed in range(100):
            kind, hold = ("prbs", "levels")[seed % 2], known["dt"] * (2 + seed // 2)
            u = pyident.excite(kind, limits, samples=SAMPLES, dt=known["dt"], hold=hold, seed=seed)
            rivals.append(pyident.identifiability(plant, u, free, **known))
        u = pyident.design_experiment(plant, free, limits, samples=SAMPLES, **known)
        tests = {
            "designed": pyident.identifiability(plant, u, free, **known),
            "best random": min(rivals, key=lambda each: volume(each.covariance, values)),
        }
        volumes = []
        for label, planned in tests.items():
            covariance = scatter(plant, planned, known["noise"], fits)
            found = np.sqrt(np.diag(covariance))
            ratios = np.array(list(planned.std.values())) / found
            volumes.append(volume(covariance, values))
            failed |= bool(np.abs(ratios - 1).max() > 0.25)
            print(
                f"{title}, {label}: scatter {np.round(100 * found / values, 3)}% of {free}, "
                f"region {volumes[-1]:.3%}, predicted over found {ratios.round(2)}",
                flush=True,
            )
        failed |= volumes[0] >= volumes[1]
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

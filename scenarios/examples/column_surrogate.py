"""A fast surrogate of the distillation column: an FMU goes in, and an FMU comes out."""

import time

import matplotlib.pyplot as plt
import numpy as np

import pyident

DT, SAMPLES, REFLUX = 600.0, 1500, 1.09


def timed(plant: pyident.Plant, seed: int) -> tuple[pyident.Dataset, float]:
    """A run from rest through reflux moves of up to 5%, and the seconds that it took."""
    limits = {"R": (0.95 * REFLUX, 1.05 * REFLUX)}
    u = pyident.excite("levels", limits, samples=SAMPLES, dt=DT, hold=(7200, 36000), seed=seed)
    u["R"][0] = REFLUX
    began = time.perf_counter()
    return plant.simulate(u, dt=DT, outputs=["xD"]), time.perf_counter() - began


column = pyident.Plant("DistillationColumn")
result = pyident.fit(timed(column, seed=1)[0], "nonlinear")
print(result.search)
export = result.model.to_fmu("column_surrogate.fmu")
print(f"Wrote {export}, with binaries for: {', '.join(export.binaries)}")

# Both FMUs run the same fresh input in the same way. A first run loads the library.
surrogate = pyident.Plant(export)
timed(surrogate, seed=1)
(truth, slow), (copy, fast) = timed(column, seed=2), timed(surrogate, seed=2)
error = copy.y - truth.y
fit = 100 * (1 - np.linalg.norm(error) / np.linalg.norm(truth.y - truth.y.mean()))
rmse = np.sqrt(np.mean(error**2))
print(f"Fit {fit:.2f}%; error in xD: RMS {rmse:.5f}, largest {np.abs(error).max():.5f}")
print(f"Column {slow:.2f} s, surrogate {fast:.4f} s: {slow / fast:.0f} times as fast")

hours = DT * np.arange(SAMPLES) / 3600
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
top.plot(hours, truth.y, "k", label="column")
top.plot(hours, copy.y, label="surrogate")
top.set(ylabel="top purity xD")
top.legend()
bottom.plot(hours, error)
bottom.set(xlabel="time (h)", ylabel="error")
figure.savefig("column_surrogate.png")

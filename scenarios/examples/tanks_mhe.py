"""Moving-horizon estimation of the tanks' unmeasured upper level, on the plant's symbolic twin."""

import matplotlib.pyplot as plt
import numpy as np

import pyident

DT, SAMPLES, WINDOW = 4.0, 250, 15
SENSOR_STD, PUMP_STD = 0.02, 0.3  # V

# The truth is the FMU. Its pump delivers more or less than it is asked to.
tanks, rng = pyident.Plant("CascadedTanks"), np.random.default_rng(1)
asked = pyident.excite("levels", {"u": (1.5, 3.7)}, samples=SAMPLES, dt=DT, hold=100, seed=1)
delivered = asked["u"] + rng.normal(0, PUMP_STD, SAMPLES)
truth = tanks.simulate({"u": delivered}, dt=DT, outputs=["y", "x1"])
log = pyident.Dataset(asked, {"y": truth["y"] + rng.normal(0, SENSOR_STD, SAMPLES)}, DT)

# The estimator's plant starts wrong: the upper level is really 6.2 V.
model = tanks.with_parameters({"x1_start": 2.0, "x2_start": 5.0})
mhe = pyident.MHE(
    model, dt=DT, horizon=WINDOW, noise={"y": SENSOR_STD}, process_noise={"u": PUMP_STD},
    bounds={"x1": (0, None), "x2": (0, None)},
)  # fmt: skip
found, upper = mhe.run(log), truth["x1"]
blind = model.simulate(asked, dt=DT, outputs="x1")["x1"]
rmse = {
    name: np.sqrt(np.mean((level - upper)[WINDOW:] ** 2))
    for name, level in (("estimator", found["x1_hat"]), ("model alone", blind))
}
for name, value in rmse.items():
    print(f"{name}: RMS error {value:.3f} V, on a level that moves by {np.ptp(upper):.1f} V")

minutes, band = log.time / 60, 2 * found["x1_std"]
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
top.plot(minutes, upper, "k", label="true")
top.plot(minutes, found["x1_hat"], label="estimator, ±2 standard deviations")
top.fill_between(minutes, found["x1_hat"] - band, found["x1_hat"] + band, alpha=0.3)
top.plot(minutes, blind, "--", label="model alone")
top.set(ylabel="upper level (V)")
top.legend()
bottom.plot(minutes, log["y"], "k.", markersize=3)
bottom.set(xlabel="time (min)", ylabel="measured lower level (V)")
figure.savefig("tanks_mhe.png")

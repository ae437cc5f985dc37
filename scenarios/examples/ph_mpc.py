"""Nonlinear MPC of the pH reactor on an identified Wiener model, beside the best PI."""

import matplotlib.pyplot as plt
import numpy as np

import pyident

DT, LIMITS = 15.0, (0.0, 1.0)
SEGMENT_ENDS = np.array([25, 38, 63, 100, 113, 138, 175]) * 60

# Identify: one noisy open-loop test of the base flow.
reactor = pyident.Plant("PhReactor")
flow = pyident.excite("levels", {"qB": (0.15, 0.85)}, samples=1200, dt=DT, hold=(60, 300), seed=1)
test = reactor.simulate(flow, dt=DT)
noise = np.random.default_rng(1).uniform(-0.05, 0.05, len(test))
data = pyident.Dataset(flow, {"pH": test.y + noise}, dt=DT)
result = pyident.fit(data, "tf(1,1,1), spline(16, monotone=true)")

# The last line is the tuning. Without it the MPC does nearly as well.
mpc = pyident.MPC(
    result, limits={"qB": LIMITS}, rate_limits={"qB": 0.5}, start={"qB": 0.5},
    horizon=8, weights={"pH": 1, "qB": 2}, noise={"pH": 0.03}, estimate={"qB_load": 0.004},
)  # fmt: skip
pi = pyident.PID(0.14, ti=27, dt=DT, limits=LIMITS, bias=0.5, form="velocity")

# Both controllers meet the same set points, unmeasured disturbances and noise, on the FMU.
parts = {
    "reactor": reactor,
    "setpoint": pyident.Schedule({0: 7.7182, 1500: 9.7182, 6000: 5.7182}),
    "noise": pyident.Noise(amplitude=0.05, seed=2),
}
controllers = {
    "PI": (pi, "setpoint", "measurement", "u"),
    "MPC": (mpc, "pH_setpoint", "pH", "qB"),
}
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
runs, iae, offsets = {}, {}, {}
for name, (control, setpoint, measurement, move) in controllers.items():
    connect = {
        f"control.{setpoint}": "setpoint.y",
        f"control.{measurement}": "reactor.pH + noise.y",
        "reactor.qB": f"control.{move}",
        "reactor.qA": pyident.Schedule({0: 1.0, 2280: 1.2, 6780: 0.8}),
        "reactor.x1i": pyident.Schedule({0: 0.0012, 3780: 0.00132, 8280: 0.00108}),
    }
    run = runs[name] = pyident.cosimulate({**parts, "control": control}, connect, SEGMENT_ENDS[-1])
    error, minutes = run["reactor.pH"] - run["setpoint.y"], run.time / 60
    iae[name] = np.abs(error).sum() * DT / 60
    offsets[name] = [error[end - 12 : end].mean() for end in (SEGMENT_ENDS / DT).astype(int)]
    base = run["reactor.qB"]
    print(
        f"{name}: IAE {iae[name]:.2f} pH min, largest offset {np.abs(offsets[name]).max():.3f} pH, "
        f"flow {base.min():.3f} to {base.max():.3f}, largest move {np.abs(np.diff(base)).max():.3f}"
    )
    top.plot(minutes, run["reactor.pH"], label=name)
    bottom.step(minutes, base, where="post")

top.step(minutes, run["setpoint.y"], "k--", where="post", linewidth=0.8, label="set point")
top.set(ylabel="pH")
top.legend()
bottom.hlines(LIMITS, 0, minutes[-1], "grey", "dotted")
bottom.set(xlabel="time (min)", ylabel="base flow (L/min)")
figure.savefig("ph_mpc.png")

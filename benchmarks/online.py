"""Time one step of the Kalman filter, MHE and MPC on the tanks' twin, beside do-mpc.

Both MPCs get the same step function, horizon, weights and limits, and the loop is closed on that
step. do-mpc is handed the true state, while pyident's time includes its filter. It runs with its
defaults (IPOPT), if it is installed: pip install do-mpc. Times are of the processor.

    python benchmarks/online.py [--steps 200]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import pyident

DT, HORIZON, MOVES, LIMITS = 4.0, 20, 1.0, (1.0, 4.0)
TANKS = pyident.Plant("CascadedTanks")
STEP, START = TANKS.to_casadi(DT), TANKS.initial_state(DT)
LINEAR = pyident.BlockModel("sopdt", dt=DT, values={"gain": 5, "a": 11000, "b": 230})

Control = Callable[[np.ndarray, float, float], float]


def setpoint(k: int) -> float:
    return (6.5, 4.5)[k // 100 % 2]


def closed_loop(label: str, control: Control, steps: int, step: Any, x: np.ndarray) -> None:
    seconds, errors = [], []
    for k in range(steps):
        y, began = float(step(x, 0)[1]), time.process_time()
        u = control(x, y, setpoint(k))
        seconds.append(time.process_time() - began)
        x = step(x, u)[0].full().ravel()
        errors.append(abs(y - setpoint(k)))
    print(
        f"{label}: median {1e3 * np.median(seconds):.2f} ms, longest {1e3 * max(seconds[1:]):.1f} "
        f"ms a step; mean error {np.mean(errors):.3f}"
    )


def ours(model: Any) -> Control:
    mpc = pyident.MPC(
        model, dt=DT, horizon=HORIZON, limits={"u": LIMITS}, weights={"y": 1, "u": MOVES}
    )
    return lambda x, y, target: mpc.step(0, {"y": y, "y_setpoint": target})["u"]


def theirs(step: Any, start: np.ndarray) -> Control:
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (len(start), 1)), model.set_variable("_u", "u")
    target = model.set_variable("_tvp", "target")
    model.set_rhs("x", step(x, u)[0])
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, DT
    mpc.settings.supress_ipopt_output()
    error = ca.sumsqr(step(x, 0)[1] - target)
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(u=MOVES)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = LIMITS
    targets = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: targets)
    mpc.setup()
    mpc.x0, mpc.u0 = start, np.array([2.8])
    mpc.set_initial_guess()

    def control(x: np.ndarray, y: float, wanted: float) -> float:
        targets["_tvp", :, "target"] = wanted
        return float(mpc.make_step(x)[0, 0])

    return control


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    steps = parser.parse_args().steps
    u = pyident.excite("levels", {"u": (1.5, 3.4)}, samples=steps, dt=DT, hold=100)
    log = TANKS.simulate(u, dt=DT)
    log = log.replace(y=log.y + np.random.default_rng(0).normal(0, 0.02, steps))
    settings: dict[str, Any] = {"dt": DT, "noise": {"y": 0.02}, "estimate": {"k3": 1e-5}}
    for kind, more in ((pyident.KalmanFilter, {}), (pyident.MHE, {"horizon": HORIZON})):
        estimator = kind(TANKS, **settings, **more)
        estimator.run(log[:2])
        began = time.process_time()
        estimator.run(log)
        print(f"{kind.__name__}: mean {1e3 * (time.process_time() - began) / steps:.3f} ms a step")
    problems = {
        "twin": (TANKS, STEP, START),
        "linear": (LINEAR, LINEAR.to_casadi(), LINEAR.steady_state(1.0)),
    }
    for name, (model, step, start) in problems.items():
        closed_loop(f"MPC, {name}", ours(model), steps, step, start)
        try:
            closed_loop(f"do-mpc, {name}", theirs(step, start), steps, step, start)
        except ImportError:
            print("do-mpc is not installed.")


if __name__ == "__main__":
    main()

"""The hook of tanks-mpc: how closely each controller, and the filter, follow."""

import numpy as np

import pyident


def extend(run: pyident.ScenarioRun) -> None:
    rows = []
    for name in ("pi", "mpc", "fast"):
        data = run.signals[name]
        error = float(np.abs(data["tanks.y"] - data["setpoint.y"]).mean())
        move = float(np.abs(np.diff(data["tanks.u"])).mean())
        run.numbers |= {f"{name}.error": error, f"{name}.move": move}
        rows.append([run.title(name), error, move])
    header = ["Controller", "Mean absolute error (V)", "Mean move of the pump (V)"]
    run.section("Control").table(header, rows, "The PI's settings give it its least error here.")
    errors = data["filter.x1_hat"] - data["tanks.x1"]
    run.numbers["filter.error"] = float(np.sqrt(np.mean(errors**2)))

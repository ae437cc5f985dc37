"""The cascaded tanks, from Modelica and from equations in Python, on the benchmark's data.

python benchmarks/tanks_in_python.py PATH/dataBenchmark.csv
"""

import sys
from typing import Any

import casadi as ca

import pyident

FREE = dict.fromkeys(["k1", "k2", "k3", "k4"], (1e-4, 0.3))
FREE |= {"k5": (0, 3), "u0": (0, 2), "offset": (-3, 3), "l1": (-0.05, 0.05), "l2": (-0.05, 0.05)}
FREE |= {"x1_start": (0, 10), "x2_start": (0, 12)}


def tanks(t: Any, x: Any, u: Any, p: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    def over(level: Any) -> Any:
        return (level - 10 + ca.sqrt((level - 10) ** 2 + 1e-4)) / 2

    q1 = p["k1"] * ca.sqrt(ca.fmax(x["x1"], 1e-12)) + p["l1"] * x["x1"]
    q2 = p["k3"] * ca.sqrt(ca.fmax(x["x2"], 1e-12)) + p["l2"] * x["x2"]
    level = x["x2"] + p["offset"]
    rates = {
        "x1": p["k4"] * ca.fmax(u["u"] - p["u0"], 0) - q1 - over(x["x1"]),
        "x2": p["k2"] / p["k1"] * q1 - q2 + p["k5"] * over(x["x1"]) - over(level),
    }
    return rates, {"y": ca.fmin(level, 10)}


def main(file: str) -> None:
    train, test = (pyident.read(file, {"u": f"u{n}"}, {"y": f"y{n}"}, dt=4) for n in ("Est", "Val"))
    modelica = pyident.Plant("CascadedTanks")
    python = pyident.Plant.from_equations(
        tanks, {"x1": 0, "x2": 0}, {"u": 2.8}, modelica.parameters
    )
    results = [pyident.calibrate(plant, train, FREE) for plant in (modelica, python)]
    for name, result in zip(("Modelica", "Python"), results, strict=True):
        tested = pyident.validate(result, test, init=50).simulation.rmse
        print(f"{name}: estimation {result.scores.simulation.rmse:.6f} V, test {tested:.4f} V")
    a, b = (result.parameters for result in results)
    apart = max(abs(a[name].value - b[name].value) / a[name].std for name in FREE)
    print(f"The estimates differ by at most {apart:.1e} standard deviations.")


if __name__ == "__main__":
    main(sys.argv[1])

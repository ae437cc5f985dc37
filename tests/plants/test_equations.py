"""Plants from equations in Python."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyident
from pyident import InputError, Plant

pytestmark = pytest.mark.filterwarnings("error::pyident.PyidentWarning")


def tank(t, x, u, p):
    return {"h": u["q"] - p["k"] * ca.sqrt(x["h"])}, {"h": x["h"], "out": p["k"] * x["h"] ** 0.5}


def made(equations=tank, **more):
    return Plant.from_equations(equations, {"h": 1.0}, {"q": 0.0}, {"k": 0.5}, **more)


def test_a_tank_drains_by_its_closed_form():
    plant = pickle.loads(pickle.dumps(made(units={"h": "m"})))
    assert (plant.inputs, plant.states, plant.outputs) == (("q",), ("h",), ("h", "out"))
    assert plant.parameters == {"k": 0.5, "h_start": 1.0}
    data = plant.simulate(dt=0.5, samples=8, parameters={"h_start": 4.0})
    assert data["h"] == pytest.approx((2 - data.time / 4) ** 2, abs=1e-6)
    assert data.units == {"h": "m"}


def test_every_operation_survives_being_written_down():
    def wild(t, a, b):
        long = sum(ca.sin(a * n) ** 2 / (n + b**2) for n in range(1, 400))
        return [
            long - a**-1.5 + 2**b - (-3) * ca.fabs(b) / a + ca.erf(b) * ca.asinh(t) + 1 / a,
            ca.if_else(ca.logic_or(a > 1.2, ca.logic_not(b <= 0)), ca.fmax(a, b), -ca.fmin(a, 1)),
            ca.atan2(b, a) + ca.fmod(7 * b, a) + ca.hypot(a, b) + ca.log1p(a) * ca.sign(b),
            (b > 0) * ca.tanh(a)
            + ca.pw_lin(ca.SX(a), ca.DM([0, 1, 2]), ca.DM([0, 3, 1]))
            + ca.floor(t),
        ]

    def equations(t, x, u, p):
        return {}, {f"y{at}": y for at, y in enumerate(wild(t, u["a"], u["b"]))}

    a, b = np.linspace(0.3, 1.9, 6), np.linspace(-1.1, 1.3, 6)
    data = Plant.from_equations(equations, {}, {"a": 1, "b": 0}).simulate({"a": a, "b": b}, 0.7)
    expected = [list(map(float, wild(*each))) for each in zip(data.time, a, b, strict=True)]
    np.testing.assert_allclose(data.y_matrix, expected, rtol=1e-12)


def test_to_casadi_leaves_chosen_parameters_free():
    plant = made()
    x, y = plant.to_casadi(0.5, "out", free="k")(plant.initial_state(0.5), 0.0, 0.8)
    assert (float(x), float(y)) == pytest.approx(((1 - 0.4 * 0.5) ** 2, 0.8), abs=1e-5)
    with pytest.raises(InputError, match="L sets a dead time"):
        Plant("InverseResponse").to_casadi(0.5, free="L")


def test_it_calibrates_and_its_file_holds_no_code(tmp_path):
    q = pyident.excite("levels", {"q": (0.3, 1)}, samples=60, dt=0.5, hold=(2, 6))["q"]
    h = [2.0]
    for flow in q[:-1]:
        rate = lambda t, h, flow=flow: flow - 0.7 * np.sqrt(h)  # noqa: E731
        h.append(solve_ivp(rate, (0, 0.5), h[-1:], rtol=1e-10, atol=1e-12).y[0, -1])
    data = pyident.Dataset({"q": q}, {"h": h}, 0.5)
    result = pyident.calibrate(made(), data, {"k": (0.1, 2), "h_start": (0.5, 5)})
    assert result.plant.parameters == pytest.approx({"k": 0.7, "h_start": 2}, rel=1e-4)
    result.model.save(tmp_path / "tank.json")
    assert pyident.load(tmp_path / "tank.json").simulate(q) == pytest.approx(h, abs=1e-4)


def test_it_runs_in_a_loop():
    parts = {"tank": made(), "pid": pyident.PID(1.0, ti=2.0, dt=0.25)}
    connect = {"pid.setpoint": 1.44, "pid.measurement": "tank.h", "tank.q": "pid.u"}
    data = pyident.cosimulate(parts, connect, 40, isolate=False)
    assert data["pid.u"][-1] == pytest.approx(0.5 * 1.2, abs=1e-4)


@pytest.mark.cc
def test_its_export_runs_in_another_simulator(tmp_path):
    import fmpy

    path = made().with_parameters({"k": 0.4}).to_fmu(tmp_path / "tank.fmu", dt=0.5)
    run = fmpy.simulate_fmu(str(path), stop_time=2.0, output_interval=0.5)
    assert run["h"] == pytest.approx((1 - 0.2 * run["time"]) ** 2, abs=1e-4)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda t, x, u, p: ({"h": 1 if x["h"] > 0 else 0}, x), "casadi.if_else"),
        (lambda t, x, u, p: ({"h": max(x["h"], 0)}, x), "casadi.fmax"),
        (lambda t, x, u, p: ({"h": 2 * math.sqrt(x["h"])}, x), "casadi.sqrt"),
        (lambda t, x, u, p: ({"dh": 0}, x), "'dh', which is no state.*own name: h"),
        (lambda t, x, u, p: ({}, x), "no derivative for h"),
        (lambda t, x, u, p: ({"h": p["K"]}, x), "Did you mean 'k'"),
        (lambda t, x, u, p: {"h": 0}, "two mappings"),
        (lambda x, u: 0, r"equations\(t, x, u, p\)"),
        (lambda t, x, u, p: ({"h": [1, 2]}, x), "one number"),
        (lambda t, x, u, p: ({"h": 0}, {"q": 1}), "a name of its own"),
        (lambda t, x, u, p: ({"h": ca.SX.sym("z")}, x), "symbols of their own: z"),
    ],
)
def test_wrong_equations_are_shown_the_way(equations, message):
    with pytest.raises(InputError, match=message):
        made(equations)

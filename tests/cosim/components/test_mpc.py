"""MPC, against the LQ law, and in loops whose plant is not its model."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import pyident
from pyident import MPC, BlockModel, InputError, Schedule

LAG = BlockModel("fopdt", values={"gain": 2, "tau": 10, "delay": 3})


def loop(mpc, plant, duration, **connect):
    """Ports of the same name are joined, unless `connect` drives the MPC's."""
    links = {f"plant.{name}": f"mpc.{name}" for name in plant.inputs}
    links |= {f"mpc.{name}": f"plant.{name}" for name in plant.outputs}
    links |= {f"mpc.{name}": driver for name, driver in connect.items()}
    delayed = [f"mpc.{name}" for name in plant.outputs] if _is_direct(plant) else []
    parts = {"plant": plant, "mpc": mpc}
    return pyident.cosimulate(parts, links, duration, isolate=False, delayed=delayed)


def _is_direct(plant):
    return isinstance(plant, BlockModel) and plant.system().feedthrough.any()


def pairs(gains, taus, outputs=("y1", "y2"), inputs=("u1", "u2")):
    values = {}
    for (i, j), gain in np.ndenumerate(gains):
        tag = f"[{outputs[i]},{inputs[j]}]"
        values |= {f"gain{tag}": gain, f"tau{tag}": taus[i][j], f"delay{tag}": i + 2 * j}
    return BlockModel("fopdt", values=values, inputs=inputs, outputs=outputs)


@pytest.mark.parametrize("horizon", [4, 25])
def test_without_limits_it_is_the_lq_law(horizon):
    model = pairs([[2.0, -1.0], [0.5, 3.0]], [[8, 5], [4, 12]])
    q, r, target = np.diag([1.0, 3.0]), np.diag([2.0, 0.5]), np.array([1.0, -2.0])
    linear = model.to_control()
    n, a, b, c = linear.nstates, linear.A, linear.B, linear.C
    # The textbook's form: the state and the last input, as deviations from their target.
    a, b = np.block([[a, b], [np.zeros((2, n)), np.eye(2)]]), np.vstack([b, np.eye(2)])
    c, u_end = np.hstack([c, np.zeros((2, 2))]), np.linalg.solve(linear.dcgain(), target)
    cost = solve_discrete_are(a, b, c.T @ q @ c, r)
    law = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    z = -np.append(np.linalg.solve(np.eye(n) - linear.A, linear.B @ u_end), u_end)
    expected = [(z := (a - b @ law) @ z)[n:] + u_end for _ in range(40)]

    mpc = MPC(model, horizon=horizon, weights={"y1": 1, "y2": 3, "u1": 2, "u2": 0.5})
    run = loop(mpc, model, 40, y1_setpoint=1, y2_setpoint=-2)
    assert_allclose(run.u, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("structure", "values", "wrong"),
    [
        ("fopdt", {"gain": -2e4, "tau": 10, "delay": 3}, {"gain": -2.6e4, "tau": 8}),
        ("fopdt", {"tau": 2, "delay": 15}, {"gain": 1.4, "delay": 18}),
        ("ipdt", {"gain": 0.1, "delay": 4}, {"gain": 0.13, "balance": 0.2}),
        ("sopdt(zero)", {"a": 50, "b": 15, "n": -10}, {"gain": 0.8}),
        ("tf(1,1,1)", {"b1": 0.1, "f1": -1.1}, {"b1": 0.11}),
        ("tf(2,1,0)", {"b1": 0.3, "b2": 0.1, "f1": -0.8}, {"b1": 0.35}),
        ("deadzone, fopdt", {"lower": -0.4, "upper": 0.4, "gain": 2, "tau": 8}, {"gain": 2.5}),
        # The model's curve turns at u = 2.5, below what a load at its input would have to explain.
        ("poly(2), fopdt", {"c1": 1, "c2": -0.2, "tau": 5}, {"gain": 1.5}),
    ],
)
def test_untuned_it_leaves_no_offset_under_a_wrong_model_and_a_load(structure, values, wrong):
    model = BlockModel(structure, values=values)
    size = max(abs(values.get("gain", 1)), 1) * (0.4 if "tf" in structure else 1.7)
    mpc = MPC(model, limits={"u": (-2, 2)}, rate_limits={"u": 0.3})
    measured = f"plant.y + {0.1 * size}"
    run = loop(mpc, model.with_values(wrong), 300, y=measured, y_setpoint=size)
    assert_allclose(run["mpc.y"][-20:], size, rtol=2e-3)
    assert np.abs(run["mpc.u"]).max() <= 2
    assert np.abs(np.diff(run["mpc.u"], prepend=0)).max() <= 0.3 + 1e-12
    assert not run["mpc.status"].any()
    assert (run["mpc.solve_time"] > 0).all()


def test_a_soft_limit_comes_before_the_set_points():
    model = pairs([[1.0], [2.0]], [[6], [3]], inputs=("u",))
    plant = model.with_values({"gain[y2,u]": 2.3})
    mpc = MPC(model, weights={"y2": 0}, output_limits={"y2": (None, 1.5)})
    run = loop(mpc, plant, 200, y1_setpoint=Schedule({0: 1, 100: 0.5}), y2_setpoint=0)
    assert run["plant.y2"][99] == pytest.approx(1.5, abs=0.01)
    assert run["plant.y2"].max() < 1.5 * 2.3 / 2
    assert run["plant.y1"][-1] == pytest.approx(0.5, abs=1e-4)


def test_a_measured_disturbance_is_met_before_it_shows():
    model = pairs([[1.0, 2.0]], [[5, 8]], outputs=("y",), inputs=("u", "d"))
    mpc, peaks = MPC(model, disturbances="d"), []
    assert (mpc.inputs, mpc.outputs) == (("y", "y_setpoint", "d"), ("u", "status", "solve_time"))
    for seen in ("step.y", 0):
        parts = {"plant": model, "mpc": mpc, "step": Schedule({0: 0, 5: 1})}
        links = {"plant.u": "mpc.u", "plant.d": "step.y", "mpc.d": seen, "mpc.y": "plant.y"}
        run = pyident.cosimulate(parts, links | {"mpc.y_setpoint": 0}, 80)
        peaks.append(np.abs(run.y).max())
        assert run["mpc.u"][-1] == pytest.approx(-2, abs=0.01)
    assert peaks[0] < peaks[1] / 3


def test_no_bad_value_reaches_the_actuator():
    mpc = MPC(LAG, limits={"u": (0, 1)}, rate_limits={"u": 0.1})
    values = [0.0, np.nan, np.inf, None, 1e308, -1e308, 0.0, np.nan, 1e200]
    moves = [mpc.step(0, {"y": y, "y_setpoint": r})["u"] for y in values for r in values[::-1]]
    assert min(moves) >= 0
    assert max(moves) <= 1
    assert np.abs(np.diff(moves)).max() <= 0.1 + 1e-12


def test_a_missing_measurement_or_set_point_changes_nothing_on_a_true_model():
    mpc = MPC(LAG, limits={"u": (0, 1)})
    run = loop(mpc, LAG, 30, y_setpoint=1)
    given = [{"y": 0, "y_setpoint": 1}] + [{"y": np.nan, "y_setpoint": None}] * 29
    assert_allclose([mpc.step(0, each)["u"] for each in given], run["mpc.u"], atol=1e-8)


def _root(t, x, u, p):
    return {"h": u["q"] * ca.sqrt(u["d"]) - 0.2 * x["h"]}, {"y": x["h"]}


def test_a_failed_solve_follows_the_last_plan_and_is_recorded(finds):
    plant = pyident.Plant.from_equations(_root, {"h": 5.0}, {"q": 1.0, "d": 1.0})
    mpc = MPC(plant, dt=1, limits={"q": (0, 3)}, rate_limits={"q": 0.2}, disturbances="d")
    links = {"plant.q": "mpc.q", "mpc.y": "plant.y", "mpc.y_setpoint": 10}
    runs = []
    for d in (1, Schedule({0: 1, 2: -1, 6: 1})):
        master = pyident.cosim.master.Cosimulation(
            {"plant": plant, "mpc": mpc}, links | {"mpc.d": d}, 80, isolate=False
        )
        runs.append(master.run())
    good, bad = runs
    assert np.flatnonzero(bad["mpc.status"]).tolist() == [2, 3, 4, 5]
    assert [note.code for note in bad.notes] == ["solve-failed"]
    assert_allclose(bad["mpc.q"][:6], good["mpc.q"][:6], atol=1e-6)
    assert bad["plant.y"][-1] == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 3}, "within the dead time from u to y, which is 3 samples"),
        ({"horizon": 0.5}, "whole number"),
        ({"horizon": 10**5}, "too long"),
        ({"limits": {"u": (1, 0)}}, "low below high"),
        ({"limits": {"U": (0, 1)}}, "Did you mean 'u'"),
        ({"limits": {"u": (0, 1)}, "start": {"u": 2}}, "outside its limits"),
        ({"rate_limits": {"u": 0}}, "above 0"),
        ({"weights": {"u": 0}}, "moves of u must be above 0"),
        ({"disturbances": "u"}, "needs an input to move"),
        ({"dt": 2}, "resample"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        MPC(LAG, **settings)


def test_limits_that_contradict_each_other_are_named(finds):
    with finds("limits-conflict") as found:
        MPC(LAG, limits={"u": (0, 1)}, output_limits={"y": (2.1, 3)})
    assert found[0].subject == "y"
    assert not MPC(LAG, limits={"u": (0, 1)}, output_limits={"y": (1.9, 3)}).warnings


def test_a_model_that_cannot_be_controlled_is_refused():
    with pytest.raises(InputError, match="u moves no output"):
        MPC(LAG.with_values({"gain": 0}))
    with pytest.raises(InputError, match="unstable"):
        MPC(BlockModel("tf(1,1,1)", values={"b1": 1, "f1": -1.5}), horizon=60)

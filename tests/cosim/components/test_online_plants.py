"""Filters and MPC on FMUs, and as exports."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import MHE, MPC, InputError, KalmanFilter, Plant, Schedule

pytestmark = pytest.mark.binary
K3, LEAK = 1.2 * 0.0469, 0.004


def without_twin(plant):
    bare = Plant(plant.archive.with_members({TWIN: None}))
    with pytest.raises(InputError, match="no symbolic twin"):
        bare.twin()
    return bare


TWIN = "extra/org.pyident/twin.json"


@pytest.fixture(scope="module")
def leaking():
    """The tanks with a wider outlet. From 1,200 s on, the lower one also leaks."""
    tanks = Plant("CascadedTanks").with_parameters({"k3": K3})
    u = pyident.excite("levels", {"u": (1.5, 3.4)}, samples=600, dt=4, hold=(60, 200), seed=1)["u"]
    first = tanks.simulate(u[:301], dt=4, outputs=["y", "x1", "x2"])
    starts = {f"{name}_start": first[name][-1] for name in ("x1", "x2")}
    second = tanks.simulate(u[300:], dt=4, outputs=["y", "x1"], parameters={"l2": LEAK, **starts})
    y, upper = (np.append(first[name][:-1], second[name]) for name in ("y", "x1"))
    return pyident.Dataset(u, y + np.random.default_rng(0).normal(0, 0.02, 600), 4), upper


@pytest.mark.parametrize("method", ["extended", pytest.param("unscented", marks=pytest.mark.slow)])
def test_the_filter_finds_a_wrong_outlet_and_follows_a_leak(leaking, method):
    (data, upper), tanks = leaking, Plant("CascadedTanks")
    tanks = without_twin(tanks) if method == "unscented" else tanks
    kalman = KalmanFilter(tanks, dt=4, noise={"y": 0.02}, estimate={"k3": 1e-5})
    assert kalman.method == method
    found = kalman.run(data[:340])
    assert_allclose(found["k3_hat"][100:300], K3, rtol=0.03)
    assert found["surprise"][50:300].max() < 4 < found["surprise"][300:320].max()
    assert np.abs(found["x1_hat"] - upper[:340])[100:300].max() < 0.1

    known = tanks.with_parameters({"k3": K3})
    leak = KalmanFilter(known, dt=4, noise={"y": 0.02}, estimate={"l2": 1e-4}).run(data[:400])
    assert_allclose(leak["l2_hat"][50:300], 0, atol=0.2 * LEAK)
    assert_allclose(leak["l2_hat"][330:], LEAK, rtol=0.2)


@pytest.mark.slow
def test_mhe_estimates_the_upper_level_with_the_outlet(leaking):
    (data, upper), tanks = leaking, Plant("CascadedTanks")
    mhe = MHE(tanks, dt=4, horizon=8, noise={"y": 0.02}, estimate={"k3": 1e-5}, start={"x1": 4})
    found = mhe.run(data[:130])
    assert np.abs(found["x1_hat"] - upper[:130])[100:].max() < 0.1
    assert found["k3_hat"][-1] == pytest.approx(K3, rel=0.03)


@pytest.mark.cc
@pytest.mark.parametrize("only", ["me", "cs"])
def test_on_a_linear_fmu_the_unscented_filter_is_the_extended_one(linear, only):
    def lags(t, x, u, p):
        rates = {"x1": u["u1"] - x["x1"], "x2": 2 * x["x1"] - 0.5 * x["x2"]}
        return rates, {"y1": x["x2"], "y2": x["x1"]}

    fmu = linear([[-1, 0], [2, -0.5]], [[1], [0]], [[0, 1], [1, 0]], only=only, tolerance=1e-9)
    twin = Plant.from_equations(lags, {"x1": 0, "x2": 0}, {"u1": 0})
    settings = {"dt": 0.2, "inputs": "u1", "noise": {"y1": 0.1}, "estimate": {"u1_load": 0.05}}
    settings |= {"process_noise": {"x2": 0.02, "u1": 0.1}}
    settings |= {"start_std": {"x1": 1, "x2": 1, "u1_load": 1}}
    u, y = np.random.default_rng(0).normal(0, 0.1, (2, 12))
    data = pyident.Dataset({"u1": u}, {"y1": np.where(np.arange(12) == 4, np.nan, y)}, 0.2)
    unscented = KalmanFilter(fmu, **settings)
    for smooth in (False, True):
        expected, found = (
            each.run(data, smooth=smooth) for each in (KalmanFilter(twin, **settings), unscented)
        )
        for name in expected.outputs:
            assert_allclose(found[name], expected[name], atol=2e-4, err_msg=name)
    with pytest.raises(InputError, match="cannot be exported"):
        unscented.to_casadi()
    with pytest.raises(InputError, match="MHE needs equations"):
        MHE(fmu, **settings)


@pytest.mark.slow
def test_an_fmu_with_more_memory_than_its_states_is_refused():
    with pytest.raises(InputError, match="No filter can run on the binary"):
        plant = Plant("InverseResponse")
        KalmanFilter(plant, dt=5, noise={plant.outputs[0]: 0.1}, method="unscented")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dt", "structure", "test", "limits", "rate", "setpoints", "load"),
    [
        ("CascadedTanks", 8, "sopdt", {"u": (1.8, 3.4)}, (0, 4), 0.1, {"y": (7.5, 4)}, {}),
        (
            "PhLevelReactor", 10, "fopdt", {"q1": (15.6, 17.6), "q3": (14.6, 16.6)}, (12, 20), 0.5,
            {"h": (15, 13), "pH": (6.5, 7.5)}, {"plant.q2": 0.8},
        ),
    ],
)  # fmt: skip
def test_untuned_mpc_holds_an_fmu_on_an_identified_model(
    name, dt, structure, test, limits, rate, setpoints, load
):
    plant = Plant(name)
    data = plant.simulate(pyident.excite("levels", test, samples=400, dt=dt, seed=1), dt=dt)
    noise = np.random.default_rng(0).normal(0, 0.01, data.y_matrix.shape)
    data = data.replace(y=data.y_matrix + noise).select(list(test), list(setpoints))
    result = pyident.fit(data, structure, initial="estimate")
    mpc = MPC(result, limits=dict.fromkeys(test, limits), rate_limits=dict.fromkeys(test, rate))
    connect = {f"plant.{u}": f"mpc.{u}" for u in test} | load
    for y, (first, second) in setpoints.items():
        connect[f"mpc.{y}"] = f"plant.{y}"
        connect[f"mpc.{y}_setpoint"] = Schedule({0: first, 200 * dt: second})
    run = pyident.cosimulate({"plant": plant, "mpc": mpc}, connect, 400 * dt)
    for y, values in setpoints.items():
        assert_allclose(run[f"plant.{y}"][[199, 399]], values, atol=1e-3)
    moves = np.array([run[f"mpc.{u}"] for u in test])
    assert limits[0] <= moves.min() <= moves.max() <= limits[1]
    assert np.abs(np.diff(moves)).max() == pytest.approx(rate, abs=1e-12)
    assert not run["mpc.status"].any()

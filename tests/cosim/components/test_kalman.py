"""The Kalman filter and MHE, against Riccati's equation, batch least squares and known plants."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm, solve_discrete_are
from scipy.optimize import lsq_linear

import pyident
from pyident import MHE, InputError, KalmanFilter

RATES, GAINS = np.array([[-0.1, 0.0], [0.2, -0.05]]), np.array([0.1, 0.0])
EXACT = expm(np.block([[RATES, GAINS[:, None]], [np.zeros((1, 3))]]))
A, B, C = EXACT[:2, :2], EXACT[:2, 2], np.array([[0.0, 1.0]])
WALK, NOISE, FIRST = np.array([0.05, 0.02]), 0.1, np.array([1.0, 0.5])
KNOWN = {
    "dt": 1,
    "noise": {"y": NOISE},
    "process_noise": dict(zip("ab", WALK, strict=True)),
    "start_std": dict(zip("ab", FIRST, strict=True)),
}


def _lags(t, x, u, p):
    return {"a": p["k"] * u["u"] - 0.1 * x["a"], "b": 0.2 * x["a"] - 0.05 * x["b"]}, {"y": x["b"]}


@pytest.fixture(scope="module")
def lags():
    return pyident.Plant.from_equations(_lags, {"a": 0.0, "b": 0.0}, {"u": 0.0}, {"k": 0.1})


def record(seed, samples):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=samples), [FIRST * rng.normal(size=2)]
    for k in range(samples - 1):
        x.append(A @ x[k] + B * u[k] + WALK * rng.normal(size=2))
    return pyident.Dataset(u, np.array(x)[:, 1] + NOISE * rng.normal(size=samples)), np.array(x)


def both(found, kind):
    return np.column_stack([found[f"a_{kind}"], found[f"b_{kind}"]])


def batch(data):
    """The whole record as one weighted least-squares problem in all its states."""
    n, seen = len(data), np.isfinite(data.y)
    moves = np.kron(np.eye(n), np.eye(2)) - np.kron(np.eye(n, k=-1), A)
    driven = np.append([0, 0], np.outer(data.u[:-1], B))
    weights = 1 / np.append(FIRST, np.tile(WALK, n - 1))
    matrix = np.vstack([moves * weights[:, None], block_diag(*[C] * n)[seen] / NOISE])
    return matrix, np.append(driven * weights, data.y[seen] / NOISE)


def test_the_filter_settles_at_the_solution_of_riccatis_equation(lags):
    before = solve_discrete_are(A.T, C.T, np.diag(WALK**2), NOISE**2)
    gain = before @ C.T / (C @ before @ C.T + NOISE**2)
    y = np.append(np.zeros(299), 1.0)
    found = KalmanFilter(lags, **KNOWN).run(pyident.Dataset(0 * y, y))
    assert_allclose(both(found, "hat")[-1], gain.ravel(), rtol=1e-5)
    assert_allclose(both(found, "std")[-1] ** 2, np.diag(before - gain @ C @ before), rtol=1e-5)
    assert found["surprise"][-1] == pytest.approx((before[1, 1] + NOISE**2) ** -0.5, rel=1e-5)


def test_over_100_seeds_the_errors_agree_with_the_standard_deviations(lags):
    kalman, errors, surprises = KalmanFilter(lags, **KNOWN), [], []
    for data, x in (record(seed, 60) for seed in range(100)):
        found = kalman.run(data)
        errors.append((both(found, "hat") - x) / both(found, "std"))
        surprises.append(found["surprise"])
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=(0, 1))), 1, atol=0.05)
    assert_allclose(np.sqrt(np.mean(np.square(errors)[:, 0], axis=0)), 1, atol=0.2)
    assert np.mean(np.square(surprises)) == pytest.approx(1, abs=0.05)


def test_smoothing_through_a_gap_is_least_squares_on_the_whole_record(lags):
    data, _ = record(1, 40)
    data = data.replace(y=np.where((data.time > 10) & (data.time < 20), np.nan, data.y))
    matrix, target = batch(data)
    found = KalmanFilter(lags, **KNOWN).run(data, smooth=True)
    assert_allclose(both(found, "hat").ravel(), np.linalg.lstsq(matrix, target)[0], atol=1e-4)
    variances = np.diag(np.linalg.inv(matrix.T @ matrix))
    assert_allclose(both(found, "std").ravel() ** 2, variances, rtol=1e-4)
    assert_allclose(found["y_hat"], found["b_hat"])
    assert_allclose(found["y_std"], found["b_std"])


def test_a_held_reading_counts_once_and_a_missing_input_holds(lags):
    data, _ = record(2, 50)
    fresh, u = data.time % 10 == 0, np.repeat(data.u[::2], 2)
    sparse = data.replace(u=u, y=np.where(fresh, data.y, np.nan))
    held = data.replace(u=np.where(data.time % 2, np.nan, u), y=np.repeat(data.y[::10], 10))
    expected = KalmanFilter(lags, **KNOWN).run(sparse)
    assert (np.diff(expected["b_std"][20:30]) > 0).all()
    assert not expected["surprise"][~fresh].any()
    for kind in (KalmanFilter, MHE):
        assert_allclose(kind(lags, slow="y", **KNOWN).run(held).y, expected.y, atol=1e-8)


def test_the_covariance_stays_sound_with_a_sensor_of_extreme_precision(lags):
    kalman = KalmanFilter(
        lags, dt=1, noise={"y": 1e-8}, process_noise={"a": 1e-9}, start_std={"a": 10, "b": 10}
    )
    found = kalman.run(pyident.Dataset(np.zeros(20_000), np.zeros(20_000)))
    before = solve_discrete_are(A.T, C.T, np.diag([0.01, 0]), 1)
    after = before - before @ C.T @ C @ before / (before[1, 1] + 1)
    assert_allclose(both(found, "std")[-1], 1e-8 * np.sqrt(np.diag(after)), rtol=1e-4)


@pytest.mark.slow
def test_a_fit_gives_its_noise_and_a_load_shows_through_a_long_dead_time():
    truth = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 8, "delay": 20.5})
    u = pyident.excite("prbs", {"u": (0, 1)}, samples=500, hold=20, seed=1)["u"]
    u, noise = np.append(0, u[1:]), np.random.default_rng(0).normal(0, 0.05, 500)
    result = pyident.fit(pyident.Dataset(u, truth.simulate(u) + noise), "fopdt", noise="none")
    kalman = KalmanFilter(result, estimate={"u_load": 0.003})
    assert kalman.noise["y"] == pytest.approx(0.05, rel=0.1)
    y = truth.simulate(u + 0.3 * (np.arange(500) > 200))
    found = kalman.run(pyident.Dataset(u, y + noise[::-1]))
    assert found["u_load_hat"][-1] == pytest.approx(0.3, abs=0.04)
    assert found["surprise"][221:240].max() > 3
    data = pyident.Dataset(u, 1.2 * truth.simulate(u) + noise)
    found = KalmanFilter(truth, noise={"y": 0.05}, estimate={"gain": 0}).run(data)
    assert found["gain_hat"][-1] == pytest.approx(2.4, abs=3 * found["gain_std"][-1])
    assert found["gain_std"][-1] < 0.01


def test_a_fault_that_lasts_is_reported(lags, finds):
    data, _ = record(3, 100)
    ringing = 2.0 * (-1) ** data.time * (data.time > 60)
    with finds("estimator-surprised"):
        KalmanFilter(lags, **KNOWN).run(data.replace(y=data.y + ringing))


@pytest.mark.parametrize("horizon", [1, 6])
def test_without_bounds_mhe_is_the_kalman_filter(lags, horizon):
    data, _ = record(4, 25)
    expected, mhe = KalmanFilter(lags, **KNOWN).run(data), MHE(lags, horizon=horizon, **KNOWN)
    assert mhe.inputs + mhe.outputs == expected.inputs + expected.outputs
    assert_allclose(mhe.run(data).y, expected.y, atol=1e-9)


def test_with_bounds_mhe_is_bounded_least_squares(lags):
    data, x = record(5, 15)
    least = np.median(x[:, 0]) + 0.1
    expected = lsq_linear(*batch(data), (np.tile([least, -np.inf], 15), np.inf), "bvls").x
    found = MHE(lags, horizon=15, bounds={"a": (least, None)}, **KNOWN).run(data)
    cut = KalmanFilter(lags, bounds={"a": (least, None)}, **KNOWN).run(data)
    assert min(found["a_hat"].min(), cut["a_hat"].min()) >= least - 1e-9
    assert_allclose(both(found, "hat")[-1], expected[-2:], atol=1e-4)
    assert np.abs(both(cut, "hat")[-1] - expected[-2:]).max() > 1e-3


def test_a_failed_solve_of_mhe_is_recorded(lags, finds):
    """From sample 10 on, u alone takes `a` from 0 to 0.095 and then to 0.18, past its bound."""
    known = KNOWN | {"process_noise": {"a": 0, "b": 0.02}}
    mhe, u = MHE(lags, horizon=5, bounds={"a": (0, 0.15)}, **known), np.repeat([0.0, 1.0], 10)
    data = pyident.Dataset(u, np.zeros(20))
    assert not mhe.run(data[:12]).notes
    with finds("solve-failed"):
        (note,) = mhe.run(data).notes
    assert "in 8 of 20 steps, first at sample 12" in note
    with finds("solve-failed"):
        loop = pyident.cosimulate({"e": mhe}, {"e.u": pyident.Playback(u, 1), "e.y": 0}, 20)
    assert f"e: {note}" in loop.notes


@pytest.mark.parametrize("kind", [KalmanFilter, MHE])
def test_an_estimator_closes_a_loop_and_a_copy_steps_alike_by_hand(lags, kind):
    estimator, pid = kind(lags, **KNOWN), pyident.PID(1, ti=10, dt=1)
    parts = {"plant": lags, "noise": pyident.Noise(0.1, seed=1), "e": estimator, "pid": pid}
    connect = {"e.u": "pid.u", "e.y": "plant.y + noise.y", "plant.u": "pid.u"}
    connect |= {"pid.measurement": "e.a_hat", "pid.setpoint": 1}
    run = pyident.cosimulate(parts, connect, 80, outputs="plant.a", isolate=False)
    assert run["plant.a"][-20:].mean() == pytest.approx(1, abs=0.05)
    copy = pickle.loads(pickle.dumps(estimator))
    rows = zip(run["e.u"], run["e.y"], strict=True)
    assert_allclose([copy.step(0, {"u": u, "y": y})["a_hat"] for u, y in rows], run["e.a_hat"])


def test_in_a_loop_a_gap_reaches_a_filter_but_nothing_else(lags):
    gaps = pyident.Playback(np.where(np.arange(30) % 3 == 1, np.nan, 0), 1, gaps=True)
    kalman, pid = KalmanFilter(lags, **KNOWN), pyident.PID(1, dt=1)
    parts = {"plant": lags, "gaps": gaps, "e": kalman, "pid": pid}
    connect = {"e.u": "pid.u", "e.y": "plant.y + gaps.y", "plant.u": "pid.u", "pid.setpoint": 1}
    run = pyident.cosimulate(parts, connect | {"pid.measurement": "e.a_hat"}, 30, isolate=False)
    assert np.isnan(run["e.y"]).sum() == 10
    expected = kalman.run(pyident.Dataset(run["e.u"], run["e.y"]))["a_hat"]
    assert_allclose(run["pid.u"], 1 - expected)
    with pytest.raises(pyident.RunError, match=r"gaps\.y is NaN"):
        pyident.cosimulate(parts, connect | {"pid.measurement": "e.y"}, 30, isolate=False)


def _hidden(t, x, u, p):
    rates = {
        "h": p["a"] * p["b"] * u["u"] - ca.sqrt(x["h"]),
        "beyond": x["h"] - p["c"] * x["beyond"],
    }
    return rates, {"y": x["h"]}


def test_what_the_measurements_cannot_show_is_named_before_the_run(finds):
    plant = pyident.Plant.from_equations(
        _hidden, {"h": 1, "beyond": 1}, {"u": 1}, dict.fromkeys("abc", 1.0)
    )
    with finds("unobservable") as found:
        KalmanFilter(plant, dt=0.5, noise={"y": 0.1}, estimate={"a": 0, "b": 0})
    assert [each.subject for each in found] == ["beyond", "b"]
    with pytest.raises(InputError, match="c acts on no measured output"):
        KalmanFilter(plant, dt=0.5, noise={"y": 0.1}, estimate={"c": 0})
    assert not KalmanFilter(plant, dt=0.5, noise={"beyond": 0.1}, estimate={"c": 0}).warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": None}, "Give dt"),
        ({"noise": None}, "Say what is measured"),
        ({"noise": 0.1}, "noise must map names"),
        ({"noise": {"y": 0}}, "must be above 0"),
        ({"noise": {"Y": 1}}, "Did you mean 'y'"),
        ({"process_noise": {"k": 1}}, "Choose from: a, b, u"),
        ({"estimate": {"kk": 1}}, "Did you mean 'k'"),
        ({"estimate": {"k": -1}}, "cannot be negative"),
        ({"slow": "b"}, "no measurement 'b'"),
        ({"bounds": {"a": (1, 0)}}, "low below high"),
        ({"bounds": {"a": (0, 1)}, "start": {"a": 2}}, "outside its bounds"),
        ({"method": "ukf"}, "no method 'ukf'"),
    ],
)
def test_bad_settings_are_refused_by_name(lags, change, message):
    with pytest.raises(InputError, match=message):
        KalmanFilter(lags, **(KNOWN | change))


def test_a_dead_time_and_a_wrong_log_are_refused():
    model = pyident.BlockModel("fopdt", values={"delay": 3})
    with pytest.raises(InputError, match="delay sets a dead time"):
        KalmanFilter(model, noise={"y": 1}, estimate={"delay": 0})
    kalman = KalmanFilter(model, noise={"y": 1})
    with pytest.raises(InputError, match="sample time is 2 s"):
        kalman.run(pyident.Dataset([0, 1], [0, 1], dt=2))
    with pytest.raises(InputError, match="no signal 'y'"):
        kalman.run(pyident.Dataset([0, 1], {"PV": [0, 1]}))


def _sunny(t, x, u, p):
    sun = p["sun"] * ca.sin(t / 10)
    return {"T": 0.1 * (280 - x["T"]) + 1e-4 * u["Q"] + sun}, {"y": x["T"]}


@pytest.mark.slow
def test_a_logs_units_and_its_time_reach_the_plant():
    units = {"T": "K", "y": "K", "Q": "W"}
    plant = pyident.Plant.from_equations(_sunny, {"T": 290}, {"Q": 0}, {"sun": 0.5}, units=units)
    heat = np.repeat([0, 2.0, 1.0], 20)
    truth = plant.simulate(1e3 * heat, dt=1, start_time=25, parameters={"sun": 0.6})
    log = pyident.Dataset(
        {"Q": heat}, {"y": truth.y - 273.15}, start=25, units={"Q": "kW", "y": "degC"}
    )
    settings = {"noise": {"y": 0.01}, "estimate": {"sun": 0}}
    found = KalmanFilter(plant, dt=1, **settings).run(log)
    assert found["sun_hat"][-1] == pytest.approx(0.6, abs=1e-3)
    assert_allclose(found["y_hat"], truth.y, atol=0.01)
    # A calibrated plant's ports have its data's units, and it starts at its data's time.
    kalman = KalmanFilter(pyident.calibrate(plant, log, ["sun"]), **settings)
    by_hand = [kalman.step(0, {"Q": u, "y": y}) for u, y in zip(log.u, log.y, strict=True)]
    assert [by_hand[-1][name] for name in ("y_hat", "T_hat")] == pytest.approx(
        [log.y[-1], truth.y[-1]], abs=1e-3
    )
    assert max(each["surprise"] for each in by_hand) < 0.1
    found = pyident.identifiability(plant, log.replace(y=None), ["sun"], noise={"y": 0.01})
    nominal = plant.simulate(1e3 * heat, dt=1, start_time=25)
    assert found.std["sun"] == pytest.approx(0.001 / np.linalg.norm(truth.y - nominal.y), rel=1e-3)

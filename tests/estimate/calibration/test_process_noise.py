"""Calibration by a Kalman filter's likelihood, against a filter and a smoother written here."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import pyident
from pyident import InputError, calibrate
from pyident.cli import main

TRUE = {"Ri": 2e-3, "Ro": 2e-2, "Cw": 1e7}
FREE = {name: (value / 20, value * 20) for name, value in TRUE.items()}
DT, WALK, NOISE = 900.0, np.array([0.05, 0.08]), 0.05


def _zone(t, x, u, p):
    inward, outward = (x["wall"] - x["air"]) / p["Ri"], (x["wall"] - u["To"]) / p["Ro"]
    return {"air": (inward + u["Q"]) / 1e6, "wall": -(inward + outward) / p["Cw"]}, {"T": x["air"]}


@pytest.fixture(scope="module")
def building():
    start = {"Ri": 4e-3, "Ro": 1e-2, "Cw": 2e7}
    return pyident.Plant.from_equations(_zone, {"air": 20, "wall": 18}, {"Q": 0, "To": 5}, start)


def matrices(values, dt=DT):
    inner, outer, wall = 1 / values["Ri"], 1 / values["Ro"], values["Cw"]
    rates = [[-inner, inner, 1, 0], [inner, -inner - outer, 0, outer]] / np.array([[1e6], [wall]])
    return np.hsplit(expm(dt * np.vstack([rates, np.zeros((2, 4))]))[:2], 2)


def record(seed, samples=300, dt=DT, walk=WALK):
    rng, (a, b), x = np.random.default_rng(seed), matrices(TRUE, dt), [np.array([20.0, 18])]
    heat = pyident.excite("prbs", {"Q": (0, 1500)}, samples=samples, hold=8, seed=seed)["Q"]
    u = np.column_stack([heat, 5 + 4 * np.sin(np.arange(samples) * dt / 13750)])
    for row in u[:-1]:
        x.append(a @ x[-1] + b @ row + walk * np.sqrt(dt / DT) * rng.normal(size=2))
    y = np.array(x)[:, 0] + rng.normal(0, NOISE, samples)
    return pyident.Dataset(u, y, dt, inputs=["Q", "To"], outputs="T"), np.array(x)


def gaussian(values, walk, data):
    """The mean and the covariance of all states at once, with no recursion for the measurements."""
    (a, b), n = matrices(values, data.dt), len(data)
    spread = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), a))
    mean = spread @ np.append([20, 18], data.u[:-1] @ b.T)
    return mean, spread * np.tile(walk**2 * data.dt / DT, n) @ spread.T


def likelihood(values, walk, noise, data):
    (mean, covariance), seen = gaussian(values, walk, data), 2 * np.flatnonzero(np.isfinite(data.y))
    covariance = covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    return multivariate_normal.logpdf(data.y[seen // 2], mean[seen], covariance)


def figures(result):
    values = {name: each.value for name, each in result.parameters.items()}
    return values, np.array(list(result.process_noise.values())), result.noise["T"]


@pytest.fixture(scope="module")
def gappy():
    data, _ = record(0, 120)
    return data.replace(y=np.where(np.arange(120) % 17 > 13, np.nan, data.y))


@pytest.fixture(scope="module")
def result(building, gappy):
    return calibrate(building, gappy, FREE, process_noise=["air", "wall"])


def test_the_likelihood_is_the_gaussian_density_at_its_maximum(result, gappy):
    values, walk, noise = figures(result)
    assert result.converged
    assert result.log_likelihood == pytest.approx(likelihood(values, walk, noise, gappy), rel=1e-6)

    def loss(z):
        moved = np.exp(z) * [*values.values(), *walk, noise]
        return -likelihood(dict(zip(values, moved, strict=False)), moved[3:5], moved[5], gappy)

    assert loss(np.zeros(6)) - minimize(loss, np.zeros(6), options={"maxiter": 2}).fun < 1e-3


def test_the_smoothed_states_are_the_conditional_ones(result, gappy):
    values, walk, noise = figures(result)
    mean, covariance = gaussian(values, walk, gappy)
    seen = 2 * np.flatnonzero(np.isfinite(gappy.y))
    gain = covariance[:, seen] @ np.linalg.inv(
        covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    )
    (found,) = result.smoothed
    assert found.outputs == ("air_hat", "air_std", "wall_hat", "wall_std")
    expected = mean + gain @ (gappy.y[seen // 2] - mean[seen])
    assert_allclose(found.y[:, ::2].ravel(), expected, atol=1e-4)
    assert_allclose(
        found.y[:, 1::2].ravel() ** 2, np.diag(covariance - gain @ covariance[seen]), 1e-4
    )


def test_the_model_keeps_its_filter_in_its_file(result, gappy, tmp_path):
    model = pyident.load(result.model.save(tmp_path / "building.json"))
    kalman = pyident.KalmanFilter(model)
    assert (kalman.noise, kalman.process_noise) == (result.noise, result.process_noise)
    scores = [pyident.validate(model, gappy, steps=k).prediction.rmse for k in (1, 4, 500)]
    assert scores[0] == pytest.approx(result.scores.prediction.rmse, rel=0.01)
    assert scores[0] < scores[1] < scores[2] == pytest.approx(result.scores.simulation.rmse, 1e-3)
    assert "Log-likelihood" in result.summary()


@pytest.mark.slow
def test_recordings_may_differ_in_their_sample_times_and_levels_may_be_known(building):
    records = [record(1, 60)[0], record(2, 40, dt=450)[0]]
    known = {"noise_std": {"T": NOISE}, "process_noise": {"air": WALK[0], "wall": None}}
    result = calibrate(building, records, FREE, **known)
    values, walk, noise = figures(result)
    assert (walk[0], noise) == (WALK[0], NOISE)
    expected = sum(likelihood(values, walk, noise, each) for each in records)
    assert result.log_likelihood == pytest.approx(expected, rel=1e-5)


def test_slow_errors_suggest_process_noise_and_white_ones_do_not(building):
    codes = []
    for walk in (WALK, 0):
        data, _ = record(3, 150, walk=walk)
        plain = calibrate(building, data, FREE, starts=1)
        codes.append([each.code for each in plain.warnings])
    assert "slow-errors" in codes[0]
    assert not codes[1]
    errors = plain.disturbance
    expected = multivariate_normal.logpdf(errors[:, None], 0, np.mean(errors**2)).sum()
    assert plain.log_likelihood == pytest.approx(expected, rel=1e-6)
    filtered = calibrate(building, data, FREE, process_noise=["air", "wall"])
    assert -0.01 < filtered.log_likelihood - plain.log_likelihood < 3
    assert {each.code for each in filtered.warnings} <= {"no-process-noise"}


@pytest.mark.slow
def test_a_planned_test_allows_for_the_process_noise(result, gappy):
    planned = pyident.identifiability(result, gappy.replace(y=None))
    white = pyident.identifiability(result, gappy.replace(y=None), noise=result.noise)
    for name, each in result.parameters.items():
        assert planned.std[name] == pytest.approx(each.std, rel=0.25)
        assert white.std[name] < each.std / 2


@pytest.mark.slow
def test_a_sensor_at_its_end_does_not_pass_for_a_perfect_one():
    def capped(t, x, u, p):
        return {"h": p["k"] * (u["u"] - x["h"])}, {"y": ca.fmin(x["h"], 1)}

    rng, u = np.random.default_rng(0), np.tile(np.repeat([0, 2, 0.5], 20), 4)
    h = lfilter([0, 1], [1, -np.exp(-0.2)], u * (1 - np.exp(-0.2)) + rng.normal(0, 0.02, 240))
    data = pyident.Dataset(u, np.minimum(h + rng.normal(0, 0.02, 240), 1))
    plant = pyident.Plant.from_equations(capped, {"h": 0}, {"u": 0}, {"k": 0.1})
    result = calibrate(plant, data, "k", process_noise="h")
    assert [result.noise["y"], result.process_noise["h"]] == pytest.approx([0.02] * 2, rel=0.25)
    assert result.parameters["k"].value == pytest.approx(0.2, rel=0.03)


def test_the_profile_is_that_of_the_filters_likelihood(result):
    low, high = result.profile("Ri")
    assert (high - low) / 2 == pytest.approx(2 * result.parameters["Ri"].std, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": ["walls"]}, "Did you mean 'wall'"),
        ({"process_noise": 0.1}, "must name states"),
        ({"process_noise": {"wall": -1}}, "positive number"),
        ({"derivatives": "differences"}, "process_noise needs a twin"),
        ({"noise": "arma(1,1)"}, "cannot be used with noise"),
        ({"loss": "huber"}, "cannot be used with loss"),
    ],
)
def test_what_cannot_be_honoured_is_refused(building, gappy, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(building, gappy, FREE, **({"process_noise": "wall"} | options))


@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
@pytest.mark.slow
def test_the_command_takes_process_noise(building, gappy, result, tmp_path, capsys):
    files = building.to_fmu(tmp_path / "building.fmu"), gappy.to_csv(tmp_path / "log.csv")
    options = [f"--free={name}={low}:{high}" for name, (low, high) in FREE.items()]
    options += ["--process-noise=air", "--process-noise=wall", f"--report={tmp_path / 'r.html'}"]
    assert main(["calibrate", *map(str, files), *options]) == 0
    assert f"Log-likelihood: {result.log_likelihood:.2f}" in capsys.readouterr().out


@pytest.mark.slow
def test_intervals_hold_where_those_of_a_free_run_are_far_wider(building):
    inside, widths = [], []
    for data, _ in map(record, range(25)):
        found = calibrate(building, data, FREE, process_noise=["air", "wall"]).parameters
        inside += [abs(found[name].value - TRUE[name]) < 1.96 * found[name].std for name in TRUE]
        widths.append(found["Ri"].std)
    assert np.mean(inside) > 0.87
    assert np.median(widths) < calibrate(building, data, FREE).parameters["Ri"].std / 2

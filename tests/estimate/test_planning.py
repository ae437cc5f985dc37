"""Identifiability and input design, against closed forms and against fits of simulated tests."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pyident
from pyident import BlockModel, InputError, design_experiment, identifiability

NOISE = {"y": 0.05}


def _tank(t, x, u, p):
    rates = {"h": p["a"] * p["b"] * u["q"] + u["rain"] - p["k"] * ca.sqrt(x["h"])}
    return rates, {"y": x["h"]}


@pytest.fixture(scope="module")
def tank():
    values = {"a": 0.2, "b": 1.0, "k": 0.2, "idle": 1.0}
    return pyident.Plant.from_equations(_tank, {"h": 1.0}, {"q": 1.0, "rain": 0.0}, values)


def prbs(samples=100, **limits):
    return pyident.excite("prbs", limits, samples=samples, hold=5, seed=1)


def test_a_linear_regression_has_its_textbook_covariance():
    u = np.random.default_rng(0).uniform(1, 3, 50)
    line = BlockModel("poly(1)", values={"c1": 2})
    found, regressors = identifiability(line, u, noise=NOISE), np.column_stack([u, u**0])
    expected = 0.05**2 * np.linalg.inv(regressors.T @ regressors)
    assert_allclose([found.std["c1"], found.std["offset"]], np.sqrt(np.diag(expected)))
    assert_allclose(abs(found.correlation[0, 1]), -expected[0, 1] / np.prod([*found.std.values()]))


@pytest.mark.slow
def test_a_results_noise_model_whitens_the_slopes():
    rng, u = np.random.default_rng(0), prbs(600, u=(0, 1))["u"]
    y = BlockModel("fopdt", values={"gain": 2, "tau": 10, "delay": 2.5}).simulate(u)
    y = y + lfilter([1], [1, -0.9], rng.normal(0, 0.03, 600))
    result = pyident.fit(pyident.Dataset(u, y), "fopdt", noise="arma(0,1)")
    found = identifiability(result, u)
    for name in ("gain", "tau", "delay"):
        assert found.std[name] == pytest.approx(result.parameters[name].std, rel=0.1)


def test_what_a_test_cannot_separate_is_named(tank):
    found = identifiability(tank, prbs(q=(0.5, 1.5)), ["a", "b", "k", "idle"], dt=1, noise=NOISE)
    assert [name for name, std in found.std.items() if std == np.inf] == ["a", "b", "idle"]
    (group,) = found.combinations
    assert group.moves["a"] / 0.2 == pytest.approx(-group.moves["b"])
    assert [each.code for each in found.warnings] == ["not-determined"]
    at_rest = identifiability(tank, {"q": np.ones(100)}, ["a", "k"], dt=1, noise=NOISE)
    assert [list(each.moves) for each in at_rest.combinations] == [["a", "k"]]


@pytest.mark.binary
@pytest.mark.slow
def test_differences_of_a_binary_agree_with_its_twin():
    tanks, u = pyident.Plant("CascadedTanks"), prbs(u=(2, 3.4))
    bare = pyident.Plant(tanks.archive.with_members({"extra/org.pyident/twin.json": None}))
    exact, rough = (
        identifiability(each, u, ["k1", "k3"], dt=4, noise={"y": 0.02, "x1": 0.2}, settle=40)
        for each in (tanks, bare)
    )
    assert_allclose([*rough.std.values()], [*exact.std.values()], rtol=0.01)


def test_for_a_parabola_the_design_is_the_known_three_levels():
    curve = BlockModel("poly(2)", values={"c1": 1, "c2": 1})
    u = design_experiment(curve, None, {"u": (-1, 1)}, samples=30, noise=NOISE, tries=1500)["u"]
    counts = [np.sum(np.abs(u - level) < 0.15) for level in (-1, 0, 1)]
    assert sum(counts) == 30
    assert min(counts) >= 7


def test_the_design_keeps_all_limits_and_warns_of_what_none_determines(tank, finds):
    with finds("not-determined"):
        u = design_experiment(
            tank, ["a", "b", "k"], {"q": (0, 3)}, samples=60, dt=1, noise=NOISE, hold=4,
            rate_limits={"q": 0.8}, output_limits={"h": (0.4, 2.5)}, tries=400,
            other_inputs={"rain": np.linspace(0, 0.02, 60)},
        )  # fmt: skip
    assert list(u) == ["q", "rain"]
    assert u["q"][0] == 1
    assert 0 <= u["q"].min() < u["q"].max() <= 3
    assert np.abs(np.diff(u["q"])).max() <= 0.8 + 1e-12
    y = tank.simulate(u, dt=1).y
    assert 0.4 - 1e-4 < y.min() < 0.7
    assert 2.3 < y.max() < 2.5 + 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"free": ["kk"]}, "Did you mean 'k'"),
        ({"free": None}, "Nothing is free"),
        ({"free": ["idle"]}, "any effect of idle"),
        ({"limits": {"Q": (0, 1)}}, "Did you mean 'q'"),
        ({"limits": {"q": (1, 0)}}, "give low, then high"),
        ({"noise": None}, "Say what is measured"),
        ({"noise": {"y": 0}}, "positive number"),
        ({"dt": None}, "Give dt"),
        ({"rate_limits": {"rain": 1}}, "Choose from: q"),
        ({"output_limits": {"y": (2, 3)}}, "keeps y from 2 to 3: at best it is 1 at t = 0"),
        ({"other_inputs": {"rain": [1, 2]}}, "or 20 of them"),
        ({"hold": 100}, "no room"),
    ],
)
def test_bad_requests_are_refused_by_name(tank, change, message):
    given = {"free": ["k"], "limits": {"q": (0.5, 2)}, "samples": 20, "dt": 1, "noise": NOISE}
    with pytest.raises(InputError, match=message):
        design_experiment(tank, **(given | change), tries=20)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plant", "blocks"])
def test_fits_scatter_as_predicted_and_less_than_after_any_random_input(tank, kind):
    lag = BlockModel("fopdt", values={"gain": 2, "tau": 10, "delay": 2.5}, inputs="q")
    model, free = (tank, ["a", "k"]) if kind == "plant" else (lag, None)
    limits, known = {"q": (0, 2) if model is lag else (0.5, 2)}, {"dt": 1, "noise": NOISE}
    u = design_experiment(model, free, limits, samples=100, **known, tries=1500)
    found, rng, estimates = identifiability(model, u, free, **known), np.random.default_rng(0), []
    for _ in range(80):
        data = found.data.replace(y=found.data.y + rng.normal(0, 0.05, 100))
        with warnings.catch_warnings(action="ignore"):
            if model is lag:
                result = pyident.fit(data, "fopdt", noise="none", start=lag)
            else:
                result = pyident.calibrate(tank, data, free, starts=1)
        estimates.append([result.parameters[name].value for name in found.std])
    assert_allclose(np.std(estimates, axis=0), [*found.std.values()], rtol=0.25)
    for seed in range(100):
        signal = ("prbs", "levels")[seed % 2]
        other = pyident.excite(signal, limits, samples=100, hold=2 + seed // 4, seed=seed)
        rival = identifiability(model, other, free, **known)
        assert np.linalg.det(found.covariance) < np.linalg.det(rival.covariance) or rival.warnings

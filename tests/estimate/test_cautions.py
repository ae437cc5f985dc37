"""A model that its fit doubted says so wherever it goes."""

import json
import pickle
import warnings

import fmpy
import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset, PyidentWarning, fit

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")

B, F = [0, 1, 0.5], [1, -1.5, 0.7]
U, E = np.random.default_rng(0).normal(size=(2, 600))
DATA = Dataset(U, lfilter(B, F, U) + 0.1 * E)


@pytest.fixture(scope="module")
def unfinished():
    far = pyident.BlockModel("tf(2,2,1)", values={"f1": -1.2, "f2": 0.5})
    return fit(DATA, start=far, max_iterations=1).model


def closed_loop():
    """y[k+1] = 0.8 y[k] + 0.5 u[k] + e[k+1], under proportional control."""
    rng = np.random.default_rng(1)
    target, e = np.repeat(rng.normal(size=20), 100), 0.3 * rng.normal(size=2001)
    y = lfilter([0, 0.5], [1, -0.3], target) + lfilter([1], [1, -0.3], e[1:])
    return Dataset(target - y, y)


def test_a_good_model_has_none_and_loads_quietly(tmp_path):
    model = fit(DATA, "tf(2,2,1)").model
    with warnings.catch_warnings(action="error"):
        assert pyident.load(model.save(tmp_path / "m.json")).cautions == ()


def test_each_grave_finding_gives_one(unfinished):
    two_levels = Dataset(np.sign(U), lfilter(B, F, np.sign(U)) + 0.1 * E)
    for model, reason in [
        (unfinished, "not-converged"),
        (fit(Dataset(U, E), "tf(1,1,1)").model, "no-response"),
        (fit(two_levels, "poly(3), tf(2,2,1)").model, "poor-excitation"),
        (fit(closed_loop(), "tf(1,1,1)").model, "feedback"),
    ]:
        assert any(each.code == reason for each in model.cautions), reason


def test_advice_that_was_taken_is_not_given_again():
    result = fit(closed_loop(), "tf(1,1,1)", noise="shared(0)")
    (feedback,) = (each for each in result.warnings if each.code == "feedback")
    assert feedback.severity == "note" and not result.model.cautions
    u = np.repeat(U[:12], 50)
    spiky = Dataset(u, lfilter([0, 0.1], [1, -0.9], u) + 0.01 * E + 5 * (np.arange(600) == 320))
    for loss, advised in [("squared", True), ("huber", False)]:
        (spikes,) = (
            each
            for each in fit(spiky, "fopdt", noise="none", loss=loss).warnings
            if each.code == "spikes"
        )
        assert ("A robust loss" in spikes) == advised


def test_they_survive_a_file_and_every_copy(unfinished, tmp_path):
    with pytest.warns(PyidentWarning):
        loaded = pyident.load(unfinished.save(tmp_path / "m.json"))
    copies = [
        loaded,
        pickle.loads(pickle.dumps(loaded)),
        loaded.with_values({"b1": 1.0}),
        pyident.resample(loaded, 2),
    ]
    assert [each.cautions for each in copies] == [unfinished.cautions] * 4


def test_clearing_them_leaves_the_original_and_the_numbers(unfinished):
    assert unfinished.cautions[0] in unfinished.system().description
    cleared = unfinished.with_cautions([])
    assert unfinished.cautions and not cleared.cautions
    assert unfinished.cautions[0] not in cleared.system().description
    np.testing.assert_array_equal(cleared.simulate(U), unfinished.simulate(U))


def test_a_file_may_leave_them_out(unfinished, tmp_path):
    path = unfinished.save(tmp_path / "m.json")
    document = json.loads(path.read_text(encoding="utf-8"))
    del document["cautions"]
    path.write_text(json.dumps(document))
    assert pyident.load(path).cautions == ()


def test_a_new_fit_does_not_inherit_them(unfinished):
    assert fit(DATA, start=unfinished).model.cautions == ()


@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
def test_tunings_and_exports_carry_them(unfinished, tmp_path):
    (caution,) = unfinished.cautions
    assert pyident.tune(unfinished).warnings[0] == caution
    unfinished.to_c(tmp_path)
    assert caution in (tmp_path / "model.h").read_text(encoding="utf-8")
    assert caution in fmpy.read_model_description(unfinished.to_fmu(tmp_path / "m.fmu")).description


def regulated(set_point):
    """y[k+1] = 0.9 y[k] + 0.12 u[k-2] and a slow disturbance, under PI control, as logged."""
    disturbance = lfilter([0.15], [1, -0.95], E[:400])
    law, plant = np.array([1.5, -1.35]), np.array([0, 0, 0, 0.12])
    poles = np.convolve([1, -1], [1, -0.9])
    loop = np.r_[poles, 0, 0] + np.convolve(law, plant)
    error = lfilter(poles, loop, set_point - disturbance)
    return Dataset(lfilter(law, [1, -1], error).round(3), (set_point - error).round(3))


def test_a_noise_model_is_no_cure_for_a_set_point_that_never_moved():
    still, moved = regulated(np.zeros(400)), regulated(np.repeat([0.0, 3, -2, 0], 100))
    (caution,) = fit(still, "tf(2,2,1)", noise="arma(1,1)").model.cautions
    assert caution.code == "feedback"
    for data in (moved, [still, moved]):
        assert not fit(data, "fopdt", noise="arma(1,1)").model.cautions


def test_a_search_under_feedback_tries_no_path_without_delay():
    result = fit(regulated(np.zeros(400)), "wiener-hammerstein", noise="none")
    assert not [each.structure for each in result.search if each.structure.endswith(",0)")]


@pytest.mark.parametrize(("walk", "codes"), [(0.08, ["uncertain-response"]), (0.02, [])])
def test_a_named_noise_model_does_not_hide_what_a_random_walk_leaves_open(walk, codes):
    rng = np.random.default_rng(22)
    u = np.repeat(rng.uniform(-1, 1, 10), 60)
    y = lfilter([0] * 6 + [0.1], [1, -0.95], u - u[0]) + np.cumsum(walk * rng.normal(size=600))
    result = fit(Dataset(u, y + 0.02 * rng.normal(size=600)), "fopdt", noise="arma(1,1)")
    assert [each.code for each in result.cautions] == codes
    assert (abs(result.parameters["gain"].value - 2) > 0.3) == bool(codes)

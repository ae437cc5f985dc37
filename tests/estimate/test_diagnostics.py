"""What a fit refuses, what it warns of, and how true its intervals are."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset, InputError, fit

B, F = [0, 1, 0.5], [1, -1.5, 0.7]
RNG = np.random.default_rng(0)
U, E = RNG.normal(size=(2, 600))
Y = lfilter(B, F, U) + 0.1 * E
DATA = Dataset(U, Y)


def said(result, code, subject=None):
    return any(each.code == code and subject in (None, each.subject) for each in result.warnings)


@pytest.mark.parametrize(
    ("data", "structure", "options", "message"),
    [
        (DATA[:8], "poly(3), tf(2,2,1)", {}, "More parameters than samples"),
        (DATA[:50], "tf(1,1,60)", {}, "dead time of 60 samples"),
        (Dataset(U * 0 + 3, Y), "fopdt", {}, "input u is constant"),
        (Dataset(U, Y * 0), "fopdt", {}, "output y is constant"),
        (Dataset(U, Y * np.nan), "fopdt", {}, "y has no"),
        (Dataset(None, Y), "fopdt", {}, "no input"),
        ((U, Y), "fopdt", {}, "must be a pyident.Dataset"),
        ([DATA, DATA.replace(dt=2)], "fopdt", {}, "sample time"),
        (DATA, "fopdt", {"fixed": {"gian": 1}}, "Did you mean 'gain'"),
        (DATA, "fopdt", {"fixed": {"tau": -1}}, "cannot be fixed at -1"),
        (DATA, "fopdt", {"bounds": {"tau": (5, 1)}}, "reversed"),
        (DATA, "fopdt", {"initial": "zero"}, "steady, estimate"),
        (DATA, "fopdt", {"method": "pme"}, "Did you mean 'pem'"),
        (DATA, "fopdt", {"solver": "lm", "constraints": lambda p: []}, "need solver"),
        (DATA, "auto", {"fixed": {"gain": 1}}, "A search chooses"),
        (DATA, "arx", {"noise": "arma(1,1)"}, "its own noise model"),
    ],
)
def test_refusals(data, structure, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, structure, **options)


def test_a_fit_that_did_not_converge_says_so():
    far = pyident.BlockModel("tf(2,2,1)", values={"f1": 0.9, "f2": 0.3})
    result = fit(DATA, start=far, max_iterations=1)
    assert not result.converged and said(result, "not-converged")


def test_a_model_no_better_than_the_mean():
    assert said(fit(Dataset(U, E), "tf(1,1,1)"), "no-response")


def test_two_levels_cannot_show_a_cubic():
    u = np.sign(U)
    result = fit(Dataset(u, lfilter(B, F, u) + 0.1 * E), "poly(3), tf(2,2,1)")
    assert said(result, "poor-excitation", "u") and said(result, "not-determined")
    assert result.parameters["c2"].std == np.inf and result.parameters["f1"].std < 0.01


def test_one_sinusoid_cannot_show_a_second_order_filter():
    u = np.sin(0.21 * np.arange(900))
    result = fit(Dataset(u[300:], lfilter(B, F, u)[300:] + 0.05 * E), "tf(2,2,1)")
    assert said(result, "poor-excitation", "u")
    assert said(result, "not-determined") or said(result, "barely-determined")


def test_an_unstable_plant():
    y = lfilter([0, 1], [1, -1.004], U)
    assert said(fit(Dataset(U, y), "tf(1,1,1)"), "uncertain-response")


def test_residual_tests():
    assert fit(DATA, "tf(2,2,1)").warnings == []
    coloured = fit(Dataset(U, Y + lfilter([0.3], [1, -0.9], E)), "tf(2,2,1)")
    assert said(coloured, "not-white") and not said(coloured, "missed-response")
    assert said(fit(DATA, "tf(1,2,1)"), "missed-response")


def test_validation_outside_the_fitted_range():
    model = fit(DATA, "tf(2,2,1)").model
    assert not pyident.validate(model, DATA, init=20).warnings
    assert said(pyident.validate(model, Dataset(3 * U, 3 * Y), init=20), "extrapolation", "u")


def test_the_reported_scores_can_be_repeated():
    late = DATA[100:200]
    result = fit(late, "tf(2,2,1)", noise="arma(0,1)")
    again = pyident.validate(result.model, late, init=result.scores.init)
    assert again.simulation.rmse == result.scores.simulation.rmse < 0.15
    assert again.prediction.rmse == result.scores.prediction.rmse


def test_scores_and_baselines_by_their_formulas():
    model = pyident.BlockModel("tf(1,1,1)", values={"f1": -0.7})
    scores, error = pyident.validate(model, DATA), Y - model.simulate(U)
    assert scores.simulation.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    share = np.linalg.norm(error) / np.linalg.norm(Y - Y.mean())
    assert scores.simulation.fit == pytest.approx(100 * (1 - share))
    assert scores.simulation_baseline.rmse == pytest.approx(Y.std())
    assert scores.prediction_baseline.mse == pytest.approx(np.mean(np.diff(Y) ** 2))


def test_the_covariance_of_a_straight_line_is_the_textbooks():
    y = 3 + 2 * U + np.random.default_rng(3).normal(size=600)
    _, expected = np.polyfit(U - U.mean(), y, 1, cov=True)
    np.testing.assert_allclose(fit(Dataset(U, y), "poly(1)").model.covariance, expected, atol=1e-9)


def test_nothing_free_is_no_fault():
    assert fit(DATA, "poly(1)", fixed={"c1": 1, "offset": 0}).parameters["c1"].std == 0


def test_coloured_noise_does_not_shrink_the_intervals():
    """The mean of AR(1) noise has the deviation σ/((1 − a)·√N), 4.4 times that of white noise."""
    u, e = np.random.default_rng(2).normal(size=(2, 8000))
    result = fit(Dataset(u, u + lfilter([1], [1, -0.9], e)), "poly(1)")
    assert result.parameters["offset"].std == pytest.approx(10 / np.sqrt(8000), rel=0.12)
    assert result.parameters["c1"].std == pytest.approx(1 / np.sqrt(0.19 * 8000), rel=0.12)


def test_a_smooth_misfit_does_not_blow_the_intervals_up():
    t = np.arange(-20.0, 600)
    late = np.maximum(t, 0)
    y = 1 - 1.0101 * np.exp(-late / 100) + 0.0101 * np.exp(-late)
    assert fit(Dataset(1.0 * (t >= 0), y), "fopdt").parameters["gain"].std < 1e-3


def test_a_process_model_on_a_plant_in_motion():
    u = np.random.default_rng(1).uniform(-1, 1, 40).repeat(12)
    y = lfilter([0] * 8 + [0.1], [1, -0.95], u, zi=[3] + [0] * 7)[0] + 0.01 * E[:480]
    assert said(fit(Dataset(u, y), "fopdt"), "not-at-rest")
    found = fit(Dataset(u, y), "fopdt", initial="estimate")
    assert found.parameters["gain"].value == pytest.approx(2, rel=0.01)


def test_one_step_test_for_each_input_is_no_fault():
    step, rest = np.repeat([0.0, 1], [20, 80]), np.zeros(100)
    y = lfilter([0, 0, 0.1], [1, -0.9], step)
    first = Dataset(np.column_stack([step, rest]), y + 0.01 * E[:100])
    second = Dataset(np.column_stack([rest, step]), -y + 0.01 * E[100:200])
    assert not said(fit([first, second], "fopdt"), "constant-input")


STEPS = np.repeat([50.0, 55, 45, 50, 58, 50], 100)


def lagged(u):
    """A gain of 2, a lag of 20 samples, and 5 samples of dead time."""
    pole = np.exp(-1 / 20)
    return lfilter([0] * 6 + [2 * (1 - pole)], [1, -pole], u - 50)


def test_a_square_wave_is_no_sinusoid():
    u = np.repeat([50.0, 60.0] * 10, 30)
    result = fit(Dataset(u, lagged(u) + 0.1 * E), "fopdt")
    assert not said(result, "poor-excitation") and not result.model.cautions


def test_a_few_long_steps_are_no_sinusoids():
    u = np.repeat([0.0, 100, 5, 70], [10, 190, 200, 200])
    assert not said(fit(Dataset(u, lagged(u) + 0.1 * E), "sopdt(zero)"), "poor-excitation")


def test_a_process_model_that_never_settles_says_so():
    level = 0.01 * np.cumsum(STEPS - 50) + 0.05 * E
    assert said(fit(Dataset(STEPS, level), "fopdt"), "uncertain-response")
    assert not fit(Dataset(STEPS, lagged(STEPS) + 0.05 * E), "fopdt").warnings


@pytest.mark.parametrize("load", [0, 3])
def test_recordings_at_different_loads(load):
    y = lagged(STEPS) + 0.1 * E
    parts = [Dataset(STEPS[:200], y[:200]), Dataset(STEPS[390:], y[390:] + load)]
    assert said(fit(parts, "fopdt"), "levels-differ") == bool(load)


def test_a_noise_model_for_a_drift_leaves_the_offset_among_the_data():
    y = 60 + lagged(STEPS) + 0.01 * np.arange(600) + 0.05 * E
    result = fit(Dataset(STEPS, y), "fopdt", noise="arma(1,1)")
    values = [result.parameters[name].value for name in ("gain", "tau", "delay", "offset")]
    assert values == pytest.approx([2, 20, 5, 63], rel=0.02)
    assert said(result, "drift") and not said(result, "poor-fit")

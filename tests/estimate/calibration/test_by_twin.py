"""Calibration with exact derivatives."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pyident
from pyident import Dataset, Plant, calibrate
from pyident.estimate.core.records import ByRecord
from pyident.report.calibration import calibration_report

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")

STIRRER = {"Cw": 2990.0, "Gpw": 2.1, "Gwa": 1.04}
LAG = (
    "parameter Real gain = 2.0; parameter Real tau = 3.0; parameter Real y0 = 0.0;"
    "parameter Real spare = 1.0; parameter Real trim = 1.0;"
    "output Real y(start = y0, fixed = true); equation tau * der(y) = gain * trim * u - y;"
)


def values(result):
    return {name: each.value for name, each in result.parameters.items()}


def kinds(result):
    return {(each.code, each.subject) for each in result.warnings}


def lag_record(gain, tau, y0=0.0, noise=0.0, seed=0):
    """The exact step response."""
    decay = np.exp(-0.5 * np.arange(60) / tau)
    errors = noise * np.random.default_rng(seed).normal(size=60)
    return Dataset(np.ones(60), gain + (y0 - gain) * decay + errors, 0.5)


@pytest.fixture(scope="module")
def lag(paper_plant):
    return paper_plant(LAG)


def test_known_values_are_recovered_and_confirmed_on_the_binary(measure):
    plant = Plant("HeatedStirrer")
    data = measure(plant, {"P": (0, 300)}, 20.0, STIRRER)
    result = calibrate(plant, data, {"Cw": (500, 1e4), "Gpw": (0.1, 10), "Gwa": None})
    assert values(result) == pytest.approx(STIRRER, rel=1e-4)
    assert result.converged
    assert result.derivatives == "exact"
    assert not [each for each in result.warnings if each.severity != "note"]
    assert result.plant.parameters["Cw"] == result.parameters["Cw"].value
    if plant.runs_by == "cs":
        assert max(result.binary_gap.values()) < 1e-3


def test_outputs_are_weighted_by_their_noise_and_missing_samples_are_skipped(measure):
    plant = Plant("HeatedStirrer")
    data = measure(plant, {"P": (0, 300)}, 20.0, STIRRER, noise=[5.0, 0.01])
    y = data.y_matrix.copy()
    y[1::2, 1] = y[50:90, 0] = np.nan
    result = calibrate(plant, data.replace(y=y), list(STIRRER))
    assert result.noise == pytest.approx({"T_plate": 5.0, "T_water": 0.01}, rel=0.25)
    alike = calibrate(
        plant, data.replace(y=y), list(STIRRER), noise={"T_plate": 1, "T_water": 1}, starts=1
    )
    for name, truth in STIRRER.items():
        assert abs(result.parameters[name].value - truth) < 3.5 * result.parameters[name].std
    assert abs(values(result)["Gwa"] - 1.04) < abs(values(alike)["Gwa"] - 1.04) / 5


def test_standard_deviations_are_those_of_linear_regression(lag):
    data = lag_record(1.5, 3.0, 0.4, noise=0.05)
    result = calibrate(lag, data, {"gain": (0.1, 10), "y0": None})
    decay = np.exp(-data.time / 3)
    regressors = np.column_stack([1 - decay, decay])
    estimate, (squares,), *_ = np.linalg.lstsq(regressors, data.y)
    covariance = np.linalg.inv(regressors.T @ regressors) * squares / 58
    np.testing.assert_allclose(list(values(result).values()), estimate, rtol=1e-3)
    np.testing.assert_allclose(result.model.covariance, covariance, rtol=1e-2)


def test_each_recording_has_its_own_initial_state(lag):
    data = [lag_record(1.5, 4.0, y0) for y0 in (0.5, -2.0, 3.0)]
    result = calibrate(lag, data, ["gain", "tau"], initial="estimate")
    expected = {"gain": 1.5, "tau": 4.0, "y0": 0.5, "y0@2": -2.0, "y0@3": 3.0}
    assert values(result) == pytest.approx(expected, rel=1e-4)
    assert result.plant.parameters["y0"] == pytest.approx(0.5, rel=1e-4)


def test_settling_holds_the_first_input(lag):
    u = np.repeat([1.0, 2.0], [10, 50])
    y = 1.5 * (2 - np.exp(-0.5 * np.maximum(np.arange(60) - 10, 0) / 4))
    result = calibrate(lag, Dataset(u, y, 0.5), ["gain", "tau"], settle=80)
    assert values(result) == pytest.approx({"gain": 1.5, "tau": 4.0}, rel=1e-4)
    np.testing.assert_allclose(result.model.simulate(u), y, rtol=1e-4)
    for start in (result.model.steady_state(2.0), result.model.system().start(2.0).full()):
        assert start.item() == pytest.approx(3.0, rel=1e-4)


def test_an_optimum_that_is_stiffer_than_the_start_gets_a_finer_scheme(lag):
    result = calibrate(lag, lag_record(2.0, 0.12), {"tau": (0.01, 10)})
    assert values(result)["tau"] == pytest.approx(0.12, rel=1e-3)


def test_a_bound_that_holds_a_parameter_back_is_named(lag):
    result = calibrate(lag, lag_record(3.0, 3.0), {"gain": (1, 2.5), "tau": (1, 9)}, starts=1)
    assert values(result)["gain"] == pytest.approx(2.5)
    assert ("on-bound", "gain") in kinds(result)


def test_ipopt_keeps_a_constraint(lag):
    data, free = lag_record(3.0, 4.0), {"gain": (1, 9), "tau": (0, 9)}
    result = calibrate(
        lag, data, free, constraints=lambda p: [p["gain"] * p["tau"] <= 10], starts=2
    )
    gains = np.linspace(2.5, 3.2, 1401)
    costs = [np.sum((lag_record(gain, 10 / gain).y - data.y) ** 2) for gain in gains]
    best = gains[np.argmin(costs)]
    assert result.converged
    assert values(result) == pytest.approx({"gain": best, "tau": 10 / best}, rel=1e-3)


def test_what_the_data_cannot_tell_is_named(lag):
    result = calibrate(
        lag, lag_record(3.0, 4.0, noise=0.01), ["gain", "trim", "tau", "spare"], starts=3
    )
    assert result.without_effect == ["spare"]
    assert "spare" not in result.parameters
    assert result.plant.parameters["spare"] == 1
    assert result.parameters["gain"].std == result.parameters["trim"].std == np.inf
    assert result.parameters["tau"].std < 0.05
    assert ("no-effect", "spare") in kinds(result)
    assert ("not-determined", "gain") in kinds(result)
    shares = [move / values(result)[name] for name, move in result.combinations[0].moves.items()]
    assert shares[0] == pytest.approx(-shares[1], rel=1e-3)


def test_multiple_shooting_finds_a_frequency_that_single_shooting_misses(paper_plant):
    plant = paper_plant(
        "parameter Real w = 1.0; output Real y(start = 1.0, fixed = true); Real v;"
        "equation der(y) = v; der(v) = -w * w * y;"
    )
    data = Dataset(y=np.cos(2.3 * 0.2 * np.arange(400)), dt=0.2)
    single = calibrate(plant, data, {"w": (0.1, 5)}, shooting="single", starts=1)
    assert abs(values(single)["w"] - 2.3) > 0.5
    assert ("poor-fit", "y") in kinds(single)
    assert values(calibrate(plant, data, {"w": (0.1, 5)}, starts=1))["w"] == pytest.approx(
        2.3, 1e-5
    )


@pytest.mark.parametrize("options", [{}, {"loss": "cauchy"}, {"noise": "arma(1,1)"}], ids=str)
def test_an_unstable_plant_is_calibrated_from_a_closed_loop_record(paper_plant, options):
    plant = paper_plant(
        "parameter Real a = 0.7; parameter Real b = 1.4; output Real y(start = 0.0, fixed = true);"
        "equation der(y) = a * y + b * u;"
    )
    rng, growth = np.random.default_rng(0), np.exp(0.1)
    u, y = np.repeat(rng.normal(size=40), 10), np.zeros(401)
    for k in range(400):
        u[k] -= 2 * y[k]
        y[k + 1] = growth * y[k] + (growth - 1) * 2 * u[k]
    y = y[:-1] + 0.001 * rng.normal(size=400)
    y[rng.choice(400, 16)] += 0.5 * ("loss" in options)
    result = calibrate(plant, Dataset(u, y, 0.1), ["a", "b"], starts=1, **options)
    assert [values(result)[name] for name in "ab"] == pytest.approx([1.0, 2.0], rel=1e-3)
    assert ("multiple-shooting", "") in kinds(result) and result.scores.guided


def test_a_threshold_has_no_derivative_but_is_still_estimated(paper_plant):
    plant = paper_plant(
        "parameter Real level = 0.5; output Real y(start = 0.0, fixed = true);"
        "equation der(y) = if y > level then 0.2 else 1.0;"
    )
    time = 0.1 * np.arange(16)
    data = Dataset(y=np.minimum(time, 0.73 + 0.2 * (time - 0.73)), dt=0.1)
    result = calibrate(plant, data, {"level": (0.1, 1)}, starts=1)
    assert values(result)["level"] == pytest.approx(0.73, rel=1e-2)
    assert result.derivatives == "differences"


def test_other_starts_leave_a_local_minimum_alike_on_any_executor(paper_plant):
    plant = paper_plant("parameter Real k = 1.0; output Real y; equation y = sin(k * u);")
    data = Dataset(np.linspace(0, 6, 50), np.sin(4.2 * np.linspace(0, 6, 50)))
    assert abs(values(calibrate(plant, data, {"k": (0, 5)}, starts=1))["k"] - 4.2) > 1
    here = calibrate(plant, data, {"k": (0, 5)})
    with ThreadPoolExecutor(1) as executor:
        there = calibrate(plant, data, {"k": (0, 5)}, executor=executor)
    assert values(here)["k"] == pytest.approx(4.2)
    assert (values(there), there.trials) == (values(here), here.trials)


def test_ctrl_c_keeps_the_best_point_so_far(lag, monkeypatch, tmp_path):
    linearise, calls = ByRecord.linearise, []

    def interrupted(self, theta, *rest):
        calls.append(theta)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return linearise(self, theta, *rest)

    monkeypatch.setattr(ByRecord, "linearise", interrupted)
    data = lag_record(3.0, 4.0)
    result = calibrate(lag, data, ["gain", "tau"])
    assert not result.converged
    assert result.warnings[0].code == "interrupted"
    with pytest.warns(pyident.PyidentWarning):
        assert pyident.load(result.model.save(tmp_path / "m.json")).cautions
    assert list(values(result).values()) == list(calls[1])
    assert result.scores.simulation.rmse < np.sqrt(np.mean((lag_record(2, 3).y - data.y) ** 2)) / 5


def test_the_cascaded_tanks_benchmark(real_data):
    file = real_data / "cascaded_tanks" / "dataBenchmark.csv"
    estimation, test = (
        pyident.read(file, {"u": f"u{n}"}, {"y": f"y{n}"}, dt=4) for n in ("Est", "Val")
    )
    free = dict.fromkeys(["k1", "k2", "k3", "k4"], (1e-4, 0.3))
    free |= {
        "k5": (0, 3),
        "u0": (0, 2),
        "offset": (-3, 3),
        "l1": (-0.05, 0.05),
        "l2": (-0.05, 0.05),
    }
    result = calibrate(
        "CascadedTanks", estimation, free | {"x1_start": (0, 10), "x2_start": (0, 12)}
    )
    assert result.converged
    assert pyident.validate(result.model, test, init=50).simulation.rmse <= 0.28
    page = calibration_report(result).html()
    assert "may not be physical" in page
    assert "l2 has turned negative" in page
    assert {"k1", "k2"} <= set(result.combinations[0].moves)


def test_multiple_shooting_carries_a_delay_line_along(paper_plant):
    plant = paper_plant(
        "parameter Real w = 1.0; output Real y(start = 1.0, fixed = true); Real v;"
        "equation der(y) = v; der(v) = -w * w * y + delay(u, 1.0);"
    )
    time = 0.2 * np.arange(400)
    y = np.cos(2.3 * time) + (time >= 5) * (1 - np.cos(2.3 * (time - 5))) / 2.3**2
    data = Dataset(1.0 * (np.arange(400) >= 20), y, 0.2)
    single = calibrate(plant, data, {"w": (0.1, 5)}, shooting="single", starts=1)
    assert abs(values(single)["w"] - 2.3) > 0.5
    found = calibrate(plant, data, {"w": (0.1, 5)}, shooting="multiple", starts=1)
    assert values(found)["w"] == pytest.approx(2.3, 1e-5)


def test_a_loss_and_a_noise_model_go_with_each_recording_s_own_state(lag):
    data = [lag_record(1.5, 4.0, y0, 0.01, seed) for seed, y0 in enumerate((0.5, -2.0))]
    data[1] = data[1].replace(y=data[1].y + 2 * (np.arange(60) == 7))
    result = calibrate(
        lag, data, ["gain", "tau"], initial="estimate", loss="cauchy", noise="arma(0,1)"
    )
    expected = {"gain": 1.5, "tau": 4.0, "y0": 0.5, "y0@2": -2.0}
    assert {name: values(result)[name] for name in expected} == pytest.approx(expected, rel=0.04)

"""What calibrate refuses, its result as a model, its command and its scenario."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError, Plant, calibrate
from pyident.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")

LIMITS, TRUTH = {"u": (1.5, 4)}, {"k3": 0.055, "k4": 0.048}
FLAT = Dataset(np.ones(20), np.ones(20), 4.0)


@pytest.fixture(scope="module")
def data(measure):
    return measure(Plant("CascadedTanks"), LIMITS, 4.0, TRUTH, noise=0.01)


@pytest.fixture(scope="module")
def result(data):
    return calibrate("CascadedTanks", data, {"k3": (0.01, 0.2), "k4": (0.01, 0.2)})


@pytest.mark.parametrize(
    ("data", "free", "options", "message"),
    [
        (FLAT, ["k33"], {}, "no parameter 'k33'.*Did you mean 'k3'"),
        (FLAT, ["q1"], {}, "q1 of CascadedTanks is read-only"),
        (FLAT, ["x1"], {}, "Its initial value is x1_start"),
        (FLAT, ["u"], {}, "is an input"),
        (FLAT, {"k1": (0.3, 0.001)}, {}, "bounds of k1 are reversed"),
        (FLAT, {"k1": (0.1, 0.3)}, {}, "k1 starts at 0.0353, outside its bounds"),
        (FLAT, {"k1": 0.3}, {}, r"bounds of k1 must be \(low, high\)"),
        (FLAT, {}, {}, "Nothing is free"),
        (Dataset({"pump": FLAT.u}, FLAT.y), ["k1"], {}, "'pump' has no port"),
        (Dataset(FLAT.u, {"level": FLAT.y}), ["k1"], {}, "'level' has no port"),
        (Dataset(FLAT.u), ["k1"], {}, "no output to fit"),
        (FLAT[:2], ["k1", "k2"], {}, "2 measured values for 2 unknowns"),
        (FLAT, ["k1"], {"ports": {"y": "level"}}, "no signal 'level'"),
        (FLAT, ["k1"], {"noise": {"y": 0}}, "noise of y must be a positive"),
        (FLAT, ["k1"], {"per_recording": "k2"}, "no free parameter 'k2'"),
        (FLAT, ["k1"], {"solver": "lm", "constraints": list}, "need solver"),
        (FLAT, ["k1"], {"starts": 0}, "starts must be a whole number"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_run(data, free, options, message, monkeypatch):
    monkeypatch.delattr("pyident.estimate.core.estimator.Estimator.run")
    with pytest.raises(InputError, match=message):
        calibrate("CascadedTanks", data, free, **options)


def test_parameters_that_all_move_nothing_are_an_error(measure):
    data = measure(Plant("BoilerCascade"), {"u": (-1, 1)}, 5.0, {}, samples=40, outputs="y_inner")
    with pytest.raises(InputError, match="K_outer moves no output"):
        calibrate("BoilerCascade", data, ["K_outer"])


def test_the_model_validates_from_an_unknown_state(result, measure):
    start = {"x1_start": 3, "x2_start": 8}
    other = measure(Plant("CascadedTanks"), LIMITS, 4.0, TRUTH | start, seed=2)
    assert np.std(result.model.simulate(other) - other.y) > 0.3
    assert pyident.validate(result.model, other).simulation.rmse < 0.01
    assert pyident.validate(result.model, other, init=20).simulation.rmse < 0.01


def test_the_model_its_copies_and_its_fmu_agree(result, data, tmp_path):
    y = result.model.simulate(data.u)
    loaded = pyident.load(result.model.save(tmp_path / "m.json"))
    assert loaded.parameters["k3"] == result.parameters["k3"]
    np.testing.assert_array_equal(loaded.simulate(data.u), y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).model.simulate(data.u), y)
    exported = Plant(result.plant.to_fmu(tmp_path / "new.fmu"))
    assert exported.variables["k3"].start == result.parameters["k3"].value
    np.testing.assert_allclose(exported.simulate(data).y, y, atol=1e-4)
    step = result.model.to_casadi()
    assert float(step(result.model.state(data[:100]), data.u[100])[1]) == pytest.approx(y[100])


def test_a_file_with_a_damaged_fmu_is_refused(result, tmp_path):
    file = result.model.save(tmp_path / "m.json")
    document = json.loads(file.read_text())
    document["fmu"]["base64"] = document["fmu"]["base64"][:-400]
    file.write_text(json.dumps(document))
    with pytest.raises(InputError, match="the FMU in it is damaged"):
        pyident.load(file)


def test_a_file_of_version_1_still_loads():
    model = pyident.load(Path(__file__).parent / "calibrated_plant_v1.json")
    expected = 1.5 * (1 - np.exp(-0.5 * np.arange(20) / 4))
    np.testing.assert_allclose(model.simulate(np.ones(20)), expected, atol=1e-4)


def test_a_file_of_version_2_predicts_with_its_noise_model():
    model = pyident.load(Path(__file__).parent / "calibrated_plant_v2.json")
    free_run = 1.5 * (1 - np.exp(-0.5 * np.arange(20) / 4))
    errors = np.cos(np.arange(20))
    data = Dataset(np.ones(20), free_run + errors, 0.5)
    np.testing.assert_allclose(model.predict(data)[1:], free_run[1:] + 0.8 * errors[:-1], atol=1e-4)
    np.testing.assert_allclose(
        model.predict(data, 2)[2:], free_run[2:] + 0.64 * errors[:-2], atol=1e-4
    )


def test_the_command_maps_columns_and_writes_its_files(data, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Dataset({"pump": data.u}, {"level": data.y}, 4.0).to_csv("log.csv")
    words = [
        "calibrate",
        "CascadedTanks",
        "log.csv",
        "--free",
        "k3=0.01:0.2",
        "--free",
        "k4",
        "--json",
    ]
    assert main(words) == 2
    assert "level" in json.loads(capsys.readouterr().out)["error"]
    files = ["-o", "m.json", "--fmu", "new.fmu", "--report", "r.html"]
    assert main([*words, "-u", "u=pump", "-y", "y=level", *files]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["structure"], answer["converged"]) == ("CascadedTanks", True)
    assert {n: each["value"] for n, each in answer["parameters"].items()} == pytest.approx(
        TRUTH, 0.01
    )
    assert pyident.load("m.json").plant.parameters == Plant("new.fmu").parameters
    assert "Correlations" in Path("r.html").read_text()


def test_the_scenario_finds_the_values_that_made_its_data():
    run = pyident.run_scenario("tanks-calibration")
    found = run.fits["model"].result.parameters
    assert not run.failures
    for name, truth in {"k1": 0.043, "k2": 0.052, "k3": 0.057, "k4": 0.052}.items():
        assert found[name].value == pytest.approx(truth, rel=0.01)


def test_ctrl_c_saves_the_best_so_far_with_its_own_status(data, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyident.estimate.core.estimator.Estimator._adapt", interrupt)
    log, saved = data.to_csv(tmp_path / "log.csv"), tmp_path / "m.json"
    words = ["calibrate", "CascadedTanks", str(log), "--free", "k3", "--free", "k4"]
    assert main([*words, "-o", str(saved)]) == 130
    assert pyident.load(saved).parameters["k3"].value == pytest.approx(TRUTH["k3"], 0.01)


def test_a_co_simulation_s_record_needs_no_renaming(data):
    components = {"tanks": Plant("CascadedTanks", parameters=TRUTH)}
    record = pyident.cosimulate(components, {"tanks.u": pyident.Playback(data.u, 4.0)}, 240)
    result = pyident.calibrate("CascadedTanks", record, list(TRUTH))
    assert {name: result.parameters[name].value for name in TRUTH} == pytest.approx(TRUTH, 0.01)

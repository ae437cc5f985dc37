"""Calibration of an FMU that has no twin."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError, RunError, calibrate
from pyident.cli import main

pytestmark = [pytest.mark.binary, pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")]

CASES = {
    "CascadedTanks": ({"u": (1.5, 4)}, 8.0, ["k1", "k3", "k4"]),
    "PhLevelReactor": ({"q3": (13, 18)}, 10.0, ["A", "Cv", "Wb2"]),
}


def values(result):
    return {name: each.value for name, each in result.parameters.items()}


@pytest.mark.parametrize("name", CASES)
def test_known_values_are_recovered_from_starts_30_percent_off(name, without_twin, measure):
    plant, (limits, dt, free) = without_twin(name), CASES[name]
    truth = {each: plant.parameters[each] for each in free}
    data = measure(plant, limits, dt, {}, noise=1e-3, samples=120)
    off = {each: truth[each] * factor for each, factor in zip(free, (1.3, 0.7, 1.3), strict=True)}
    result = calibrate(
        plant.with_parameters(off), data, {n: (v / 5, v * 5) for n, v in truth.items()}
    )
    assert values(result) == pytest.approx(truth, rel=0.01)
    assert (result.converged, result.derivatives) == (True, "differences")


def test_they_are_also_recovered_where_part_of_the_range_fails(without_twin, measure):
    limits, dt, free = CASES["PhLevelReactor"]
    archive = without_twin("PhLevelReactor").archive
    unbounded = archive.text("modelDescription.xml").replace(' min="0.0"', "")
    plant = pyident.Plant(archive.with_members({"modelDescription.xml": unbounded}))
    truth = {each: plant.parameters[each] for each in free}
    data = measure(plant, limits, dt, {}, noise=1e-3, samples=120)
    off = {each: truth[each] * factor for each, factor in zip(free, (0.7, 1.3, 0.7), strict=True)}
    bounds = {each: (-9 * value, 3 * value) for each, value in truth.items()}
    result = calibrate(plant.with_parameters(off), data, bounds, starts=3)
    assert values(result) == pytest.approx(truth, rel=0.01)
    assert result.rejected


def lag_data():
    return Dataset(np.ones(30), 2 * (1 - np.exp(-0.2 * np.arange(30))), 0.2)


@pytest.mark.cc
def test_trials_that_crash_hang_or_give_nan_are_counted_and_the_search_goes_on(treacherous):
    plant = treacherous.with_parameters({"gain": 1.4, "tau": 1.3}).with_settings(timeout=1)
    result = calibrate(plant, lag_data(), {"gain": (0, 10), "tau": (0, 4)}, starts=4)
    assert values(result) == pytest.approx({"gain": 2, "tau": 1}, rel=1e-3)
    assert result.converged
    assert result.rejected >= 3
    assert "failed-trials" in [each.code for each in result.warnings]


@pytest.mark.cc
def test_a_start_that_crashes_is_left_for_another(treacherous):
    plant = treacherous.with_parameters({"tau": 0.7})
    with ThreadPoolExecutor(2) as executor:
        result = calibrate(plant, lag_data(), {"tau": (0.5, 2.5), "at": None}, executor=executor)
    assert values(result) == pytest.approx({"tau": 1}, rel=1e-3)
    assert result.without_effect == ["at"]


@pytest.mark.cc
def test_a_plant_that_never_runs_fails_with_the_cause(treacherous):
    with pytest.raises(RunError, match="is NaN"):
        calibrate(treacherous.with_parameters({"tau": 4}), lag_data(), {"tau": (3.5, 5)})


def test_the_model_saves_loads_and_validates_from_an_unknown_state(without_twin, measure, tmp_path):
    plant, limits = without_twin("CascadedTanks"), {"u": (1.5, 4)}
    data = measure(plant, limits, 8.0, {"k3": 0.05}, samples=40)
    model = pyident.load(calibrate(plant, data, ["k3"]).model.save(tmp_path / "m.json"))
    other = measure(
        plant, limits, 8.0, {"k3": 0.05, "x1_start": 3, "x2_start": 8}, samples=60, seed=2
    )
    assert np.std(model.simulate(other) - other.y) > 0.3
    assert pyident.validate(model, other, init=10).simulation.rmse < 1e-3
    with pytest.raises(InputError, match="no step function"):
        model.to_casadi()
    assert main(["export", str(tmp_path / "m.json"), "-o", str(tmp_path / "m.fmu")]) == 0
    assert pyident.Plant(tmp_path / "m.fmu").parameters["k3"] == pytest.approx(0.05, rel=1e-3)
    loop = pyident.cosimulate({"tanks": model}, {"tanks.u": pyident.Playback(data.u, 8.0)}, 320)
    assert loop["tanks.y"] == pytest.approx(data.y, abs=1e-3)


def test_a_large_stiff_model_is_left_to_its_binary_and_still_exports(measure, monkeypatch):
    # The tanks stand in for one, since the column would cost half a minute.
    monkeypatch.setattr("pyident.plants.twin.problem._LARGE", 0)
    monkeypatch.setattr("pyident.engine.integrators._MANY_EVALUATIONS", 0)
    monkeypatch.setattr("pyident.plants.initial_state._MANY_STATES", 0)
    plant, limits = pyident.Plant("CascadedTanks"), {"u": (1.5, 4)}
    data = measure(plant, limits, 8.0, {"k3": 0.05}, samples=40)
    result = calibrate(plant, data, ["k3"])
    assert (result.derivatives, result.warnings) == ("differences", [])
    by_twin = result.model.simulate(data, state=result.plant.initial_state(8.0))
    assert by_twin == pytest.approx(data.y, abs=1e-3)
    other = measure(plant, limits, 8.0, {"k3": 0.05, "x1_start": 3, "x2_start": 8}, samples=60)
    assert pyident.validate(result.model, other, init=10).simulation.rmse < 0.01


@pytest.mark.binary
def test_a_direction_that_is_flat_to_within_the_solvers_noise_is_undetermined(
    without_twin, measure
):
    plant = without_twin("BoilerCascade")
    data = measure(plant, {"u": (-1, 1)}, 10.0, {}, 0.01, 40, outputs="y_outer")
    rough = plant.with_settings(interface="me", tolerance=1e-3)
    result = calibrate(
        rough, data, dict.fromkeys(["K_inner", "K_outer", "tau_outer"], (0.5, 30)), starts=1
    )
    # Only the product of the gains shows.
    assert [np.isinf(each.std) for each in result.parameters.values()] == [True, True, False]
    assert [set(each.moves) for each in result.combinations] == [{"K_inner", "K_outer"}]


@pytest.mark.slow
def test_a_model_with_switches_is_searched_all_over_its_bounds():
    def pulses(t, x, u, p):
        is_on = ca.fmod(x["phase"], 1) < 0.5
        return {"phase": p["rate"], "y": is_on - x["y"]}, {"y": x["y"]}

    plant = pyident.Plant.from_equations(pulses, {"phase": 0.1, "y": 0}, {}, {"rate": 0.05})
    y = plant.simulate(dt=0.5, samples=120, parameters={"rate": 0.23}).y
    data = pyident.Dataset(y={"y": y + np.random.default_rng(0).normal(0, 0.01, 120)}, dt=0.5)
    result = calibrate(plant, data, {"rate": (0.02, 0.5)})
    assert result.parameters["rate"].value == pytest.approx(0.23, rel=2e-3)

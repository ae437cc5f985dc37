"""Calibration on logs as they are: with a clock, units, smooth inputs and unlike recordings."""

import casadi as ca
import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError, Plant, calibrate, validate

W = 2 * np.pi / 40
FREE = {"tau": (1, 50), "sun": (0, 10)}


def room(t, x, u, p):
    return {"T": (u["q"] + p["sun"] * ca.sin(W * t) - x["T"]) / p["tau"]}, x


@pytest.fixture(scope="module")
def plant():
    values = {"tau": 3.0, "sun": 1.0}
    return Plant.from_equations(room, {"T": 300}, {"q": 300}, values, units={"q": "K", "T": "K"})


def wave(t, w, tau=5.0):
    """A lag's steady answer to sin(w·t)."""
    return (np.sin(w * t) - w * tau * np.cos(w * t)) / (1 + (w * tau) ** 2)


def log(start=0.0, dt=1.0, sun=2.0, count=60, **more):
    """The room at tau = 5, from 300 K at `start`, with a step of q a third of the way."""
    t, at = start + dt * np.arange(count), count // 3
    y = 300 + sun * (wave(t, W) - wave(start, W) * np.exp((start - t) / 5))
    y += 3 * (1 - np.exp(-np.maximum(t - t[at], 0) / 5))
    return Dataset({"q": 300 + 3.0 * (t >= t[at])}, {"T": y}, dt, start=start, **more)


def values(result):
    return {name: each.value for name, each in result.parameters.items()}


def codes(findings):
    return [each.code for each in findings]


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_the_logs_time_is_the_models_also_across_a_gap(plant, derivatives, tmp_path):
    early, late = log(10.0), log(93.0)
    both = Dataset(
        {"q": np.append(early.u, late.u)}, {"T": np.append(early.y, late.y)},
        start=10.0, breaks=[60], gaps={60: 23.0},
    )  # fmt: skip
    result = calibrate(plant, both, FREE, derivatives=derivatives)
    assert values(result) == pytest.approx({"tau": 5, "sun": 2}, rel=1e-4)
    model = pyident.load(result.model.save(tmp_path / "room.json"))
    assert model.simulate(early.u) == pytest.approx(early.y, abs=1e-3)
    assert validate(model, log(27.0)).simulation.rmse < 1e-3
    assert result.plant.simulate(late).y == pytest.approx(late.y, abs=1e-3)


def test_a_dated_log_needs_a_start_time_once(plant):
    monday, later = (log(at).replace(start=0, date=1.7e9 + at) for at in (10.0, 1033.0))
    for refused in (lambda: calibrate(plant, monday, FREE), lambda: plant.simulate(monday)):
        with pytest.raises(InputError, match="start_time"):
            refused()
    result = calibrate(plant, monday, FREE, start_time=10)
    assert validate(result.model, later).simulation.rmse < 1e-3


def test_settling_ends_where_the_log_begins(plant):
    t = np.arange(50.0)
    data = Dataset({"q": 300 + 0 * t}, {"T": 300 + 2 * wave(t, W)})
    result = calibrate(plant, data, FREE, settle=77)
    assert values(result) == pytest.approx({"tau": 5, "sun": 2}, rel=1e-4)


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_units_are_converted_and_the_model_keeps_the_datas(plant, derivatives):
    kelvin = log(units={"q": "K", "T": "K"})
    units = {"q": "°C", "T": "degF"}
    data = kelvin.replace(u=kelvin.u - 273.15, y=1.8 * kelvin.y - 459.67, units=units)
    result = calibrate(plant, [data, kelvin], FREE, derivatives=derivatives)
    assert values(result) == pytest.approx({"tau": 5, "sun": 2}, rel=1e-4)
    assert "unit-converted" in codes(result.warnings)
    assert result.model.simulate(data.u) == pytest.approx(data.y, abs=1e-3)
    assert result.model.simulate(kelvin) == pytest.approx(kelvin.y, abs=1e-3)
    assert result.plant.simulate(data).y == pytest.approx(kelvin.y, abs=1e-3)
    with pytest.raises(InputError, match="q is in kW in the data"):
        calibrate(plant, data.replace(units={"q": "kW"}), FREE)


def test_a_smooth_input_is_linear_between_samples_and_a_finding_says_so(plant, finds):
    t = 2.0 * np.arange(120)
    y = 300 + 4 * (wave(t, 0.1) - wave(0, 0.1) * np.exp(-t / 5))
    held, dark = Dataset({"q": 300 + 4 * np.sin(0.1 * t)}, {"T": y}, 2.0), {"sun": 0}
    with finds("other-intersample"):
        assert calibrate(plant.with_parameters(dark), held, "tau").parameters["tau"].value < 4.5
    result = calibrate(plant.with_parameters(dark), held.replace(intersample="linear"), "tau")
    assert values(result) == pytest.approx({"tau": 5}, rel=0.01)
    assert not result.cautions
    assert validate(result.model, held.replace(intersample="linear")).simulation.rmse < 0.01


@pytest.mark.cc
@pytest.mark.parametrize("interface", ["cs", "me"])
def test_a_binary_follows_a_ramp(awkward, interface):
    t = 0.5 * np.arange(10)
    ramp = Dataset({"u": t}, dt=0.5, intersample="linear")
    y = awkward.with_settings(interface=interface).simulate(ramp, outputs="y").y
    assert y == pytest.approx(2 * (t - 1 + np.exp(-t)), abs=2e-4)


def test_recordings_differ_in_sample_time_and_in_known_values(plant, tmp_path):
    logs = [log(sun=1.0), log(dt=0.4, sun=4.0)]
    known = calibrate(plant, logs, "tau", per_recording={"sun": [1, 4]})
    columns = [
        e.replace(u={"q": e.u, "sun": 0 * e.u + s}) for e, s in zip(logs, (1, 4), strict=True)
    ]
    for result in (known, calibrate(plant, columns, "tau")):
        assert values(result) == pytest.approx({"tau": 5}, rel=1e-4)
    free = calibrate(plant, logs, FREE, per_recording="sun")
    assert values(free) == pytest.approx({"tau": 5, "sun": 1, "sun@2": 4}, rel=1e-4)
    for result in (known, free):
        model = pyident.load(result.model.save(tmp_path / "room.json"))
        assert validate(model, logs[::-1]).simulation.rmse < 1e-3
    assert "values-assumed" in codes(validate(known, log(sun=3.0)).warnings)
    assert validate(known, log(sun=3.0), per_recording={"sun": [3]}).simulation.rmse < 1e-3
    with pytest.raises(InputError, match="each of the 2 recordings"):
        calibrate(plant, logs, "tau", per_recording={"sun": [1, 2, 3]})
    with pytest.raises(InputError, match="both free and known"):
        calibrate(plant, logs, FREE, per_recording={"sun": [1, 4]})


def test_a_profile_of_a_linear_parameter_is_students_interval(plant):
    from scipy.stats import t as student

    clean = log(count=12, dt=3.0)
    data = clean.replace(y=clean.y + np.random.default_rng(0).normal(0, 0.1, 12))
    result = calibrate(plant.with_parameters({"tau": 5}), data, {"sun": (0, 10)})
    x = clean.y - log(count=12, dt=3.0, sun=1.0).y
    (sun,), (squares,), *_ = np.linalg.lstsq(x[:, None], data.y - clean.y + 2 * x)
    reach = student.ppf(0.975, 11) * np.sqrt(squares / 11 / (x @ x))
    assert tuple(result.profile("sun")) == pytest.approx(
        (sun - reach, sun + reach), abs=0.02 * reach
    )


def test_a_profile_is_open_where_the_data_sets_no_limit(plant):
    # The lag is over within a sample, so it may be as short as you like, but not longer.
    u = 300.0 + np.arange(40) // 4 % 2
    y = np.append(300, u[:-1]) + np.random.default_rng(1).normal(0, 0.02, 40)
    quick = plant.with_parameters({"sun": 0, "tau": 0.3})
    found = calibrate(quick, Dataset({"q": u}, {"T": y}), {"tau": (0.05, 5)}).profile("tau")
    assert (found.low, found.closed) == (0.05, (False, True))
    assert 0.15 < found.high < 0.3  # exp(-1/tau) is about the noise of a mean of ten steps


@pytest.mark.binary
def test_steady_state_linearisation_and_predictor_of_a_calibrated_plant(measure):
    tanks = Plant("CascadedTanks")
    result = calibrate(tanks, measure(tanks, {"u": (1.5, 3)}, 4.0, {}, 0.02, 80), "k3")
    model, states = result.model, ["x1", "x2"]

    def rest(u):
        return result.plant.simulate({"u": u}, 400.0, samples=1, settle=2e4, outputs=states).y[0]

    assert model.steady_state(2.0) == pytest.approx(rest(2.0), rel=1e-5)
    gain = (rest(2.01) - rest(1.99))[1] / 0.02
    assert model.to_control(at=2.0).dcgain() == pytest.approx(gain, rel=1e-3)
    low = {"x1_start": 1, "x2_start": 1}
    run = result.plant.simulate({"u": 2.0}, 4.0, samples=31, parameters=low, outputs=["y", *states])
    end = model.state(run.select("u", "y")[:30], predictor=True)
    assert end == pytest.approx([run[name][30] for name in states], rel=1e-3)
    x, step, free = model.steady_state(2.0), model.to_casadi(predictor=True), model.to_casadi()
    unseen = x
    for y in run["y"][:30]:
        x, unseen = step(x, 2.0, y, 1)[0], free(unseen, 2.0)[0]
    assert abs(x[1] - run["x2"][30]) < 0.1 * abs(unseen[1] - run["x2"][30])


def test_a_plant_that_integrates_says_that_it_has_no_rest(finds):
    tank = Plant.from_equations(
        lambda t, x, u, p: ({"h": p["k"] * u["q"]}, x), {"h": 1}, {"q": 0}, {"k": 1}
    )
    model = calibrate(tank, Dataset({"q": np.ones(9)}, {"h": 1 + 2.0 * np.arange(9)}), "k").model
    assert model.steady_state(0.0).tolist() == [1]
    with finds("no-steady-state"):
        model.steady_state(1.0)


@pytest.mark.cc
def test_an_fmu_that_hides_its_equations_gets_the_logs_time_if_it_can(awkward, fault, finds):
    data = Dataset({"u": np.ones(8)}, dt=0.5, start=50.0)
    with pytest.raises(pyident.SimulationError, match="t = 2 s"):
        awkward.simulate(data, outputs="y", parameters=fault("nan", at=52.0))
    late = awkward.with_parameters(fault("crash", at=20.0))
    late.archive.learned.clear()
    with finds("start-value-ignored"):
        assert late.simulate(data, outputs="y").y[2] == pytest.approx(2 - 2 / np.e)


def test_a_state_from_the_first_samples_keeps_the_clock_of_a_plant_that_settles(plant):
    t = np.arange(50.0)
    data = Dataset({"q": 300 + 0 * t}, {"T": 300 + 2 * wave(t, W)})
    result = calibrate(plant, data, FREE, settle=77)
    assert validate(result, log(13.0), init=5).simulation.rmse < 1e-3


def test_spikes_that_a_robust_loss_passes_over_do_not_condemn_the_model(plant):
    clean = log()
    y = clean.y + np.random.default_rng(0).normal(0, 0.02, 60) + 85 * (np.arange(60) % 25 == 7)
    result = calibrate(plant, clean.replace(y=y), FREE, loss="huber")
    assert values(result) == pytest.approx({"tau": 5, "sun": 2}, rel=0.02)
    assert result.scores.simulation.fit < 5
    assert not result.cautions

"""Default fits of one known plant, under what else moves a real one."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset, fit

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")

K = np.arange(700)
U = np.repeat([50.0, 54, 58, 54, 50, 46, 52], 100)
NOISE, SHOCKS = np.random.default_rng(0).normal(size=(2, len(K)))


def lagged(u, gain=2.0, tau=20.0, delay=5):
    pole = np.exp(-1 / tau)
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u - u[0])


Y = 30 + lagged(U) + 0.1 * NOISE


def values(result, names=("gain", "tau", "delay")):
    return [result.parameters[name].value for name in names]


def codes(findings):
    return [each.code for each in findings]


@pytest.mark.parametrize(
    ("added", "kind", "event"),
    [
        (K / 50, "drift", {"time": 0, "size": 14}),
        (-12.0 * (K >= 340), "jump", {"time": 340, "size": -12}),
        (np.sin(2 * np.pi * K / 9), "ripple", {"period": 9, "size": 1}),
    ],
)
def test_a_disturbance_is_named_and_leaves_the_model_alone(added, kind, event):
    result = fit(Dataset(U, Y + added), "fopdt")
    assert values(result) == pytest.approx([2, 20, 5], rel=0.03)
    assert [(each.code, each.severity) for each in result.warnings] == [(kind, "note")]
    (found,) = result.details["events"]
    assert {name: found[name] for name in event} == pytest.approx(event, rel=0.02)
    np.testing.assert_allclose(result.disturbance, added - added.mean(), atol=0.5)


@pytest.mark.parametrize("seed", [4, 5])
def test_responses_are_not_taken_for_changes_of_load(seed):
    """The plain fit follows the large jump, and leaves each response looking like a load step."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(45, 55, 8).round(), 90 + seed)
    y = lagged(u, tau=10) + 0.1 * rng.normal(size=len(u)) + 25 * (np.arange(len(u)) >= 345)
    result = fit(Dataset(u, y), "fopdt")
    assert values(result) == pytest.approx([2, 10, 5], rel=0.02) and not result.cautions


@pytest.mark.parametrize(
    ("levels", "tau", "first", "size"),
    [
        ([50, 53, 50], 0.5, 170, -16),  # a long dead time could explain the load alone
        ([50, 54, 51, 55, 52], 3, 308, -25),  # it comes with a response, but is far larger
        ([50, 53, 56, 53, 50, 47], 0.5, 440, 35),  # and a plain fit then leaves little
    ],
)
def test_a_large_load_among_few_steps(levels, tau, first, size):
    u = np.repeat(np.array(levels, float), 100)
    load = lagged(1.0 * (np.arange(len(u)) >= first), size, 4, 0)
    result = fit(Dataset(u, lagged(u, tau=tau) + load + 0.1 * NOISE[: len(u)]), "fopdt")
    gain, lag, delay = values(result)
    assert [gain, lag + delay] == pytest.approx([2, tau + 5], rel=0.05)


def test_the_limit_on_whitening_does_not_narrow_the_interval_of_the_gain():
    """No fit beats Cramér and Rao's bound, and the colour's own doubt adds only a little."""
    result = fit(Dataset(U, 30 + lagged(U) + lfilter([0.2], [1, -0.9], SHOCKS)), "fopdt")
    assert str(result.model.noise) == "arma(0,1)"
    (d1,), response = values(result, ["d1"]), lagged(U)
    slopes = [response / 2, lagged(U, tau=20.01) - response, np.gradient(response), K * 0 + 1]
    whitened = lfilter([1, d1], [1], slopes)[:, 1:]
    bound = 0.2 * SHOCKS.std() * np.linalg.inv(whitened @ whitened.T)[0, 0] ** 0.5
    assert 1 < result.parameters["gain"].std / bound < 1.15


def test_a_plain_fit_says_when_a_disturbance_has_bent_it():
    drifting, noisy = Y + K / 30, Y + lfilter([0.1], [1, -0.8], SHOCKS)
    assert codes(fit(Dataset(U, drifting), "fopdt", noise="none").cautions) == [
        "ignored-disturbance"
    ]
    assert not fit(Dataset(U, noisy), "fopdt", noise="none").cautions


def test_any_structure_can_ask_for_it():
    result = fit(
        Dataset(U, Y + 0.1 * np.cumsum(SHOCKS) + 9 * (K == 250)), "tf(1,1,6)", noise="auto"
    )
    assert values(result, ["f1", "noise.d1"]) == pytest.approx([-np.exp(-1 / 20), -1], abs=0.02)
    assert "spikes" in codes(result.warnings) and not result.cautions


@pytest.mark.parametrize(
    "derivatives", ["exact", pytest.param("differences", marks=pytest.mark.slow)]
)
def test_a_calibration_under_a_drift_and_a_jump(derivatives):
    plant, u = pyident.Plant("CascadedTanks"), np.repeat([2.0, 3.5, 1.5, 3, 2, 3.5], 50)
    true = plant.with_parameters({"k3": 1.2 * plant.parameters["k3"]})
    y = true.simulate(u, 4.0).y + 0.01 * NOISE[:300] + K[:300] / 300 + 0.8 * (K[:300] >= 170)
    options = {"noise": "auto", "starts": 1, "derivatives": derivatives}
    result = pyident.calibrate(plant, Dataset(u, y, 4.0), ["k3"], **options)
    assert result.parameters["k3"].value == pytest.approx(true.parameters["k3"], rel=0.005)
    assert {"drift", "jump"} <= set(codes(result.warnings))


def test_an_output_that_only_wanders_shows_no_response():
    result = fit(Dataset(U, np.cumsum(SHOCKS)), "fopdt")
    gain = result.parameters["gain"]
    assert codes(result.cautions) == ["no-response"] and abs(gain.value) < 1.96 * gain.std


def test_an_input_without_effect_gets_no_gain():
    idle = np.repeat(SHOCKS[:10], 70)
    result = fit(Dataset({"OP": U, "idle": idle}, Y), "fopdt")
    assert values(result, ["gain[y,OP]", "gain[y,idle]"]) == pytest.approx([2, 0], rel=0.01)
    assert [(each.code, each.subject) for each in result.warnings] == [("no-response", "idle")]
    assert not result.cautions


@pytest.mark.slow
def test_inputs_that_move_together_are_a_caution():
    twin = U + 0.05 * np.repeat(SHOCKS[:10], 70)
    y = Y + lagged(twin, 1, 25) + lfilter([0.1], [1, -0.9], SHOCKS)
    assert "uncertain-response" in codes(fit(Dataset(np.c_[U, twin], y), "fopdt").cautions)


def test_the_start_is_taken_from_the_data():
    moving = fit(Dataset(U, Y)[112:], "fopdt")
    bursts = 1.0 * (K % 150 > 110)
    heated = fit(Dataset(bursts + (K == 0), lagged(bursts, 90, 400) + 0.05 * NOISE), "fopdt")
    assert values(moving) == pytest.approx([2, 20, 5], rel=0.03)
    assert values(heated) == pytest.approx([90, 400, 5], rel=0.1)
    assert codes(moving.warnings) == codes(heated.warnings) == ["not-at-rest"]


@pytest.mark.slow
def test_a_slow_kettle_whose_heater_is_on_in_the_first_row():
    """The model lacks the sensor's lag, and a colour for that error leaves the slow lag open."""
    u = np.zeros(3600)
    for first in (40, 110, 200, 330, 820, 1280, 1570, 2150, 3420):
        u[first : first + 28] = 1
    heated = lagged(lagged(u, 1500, 5000, 7), 1, 20, 0)
    y = np.round(25 + heated + np.random.default_rng(0).normal(0, 0.05, len(u)), 1)
    u[0] = 1
    result = fit(Dataset(u, y), "fopdt")
    assert values(result, ["gain", "tau"]) == pytest.approx([1500, 5000], rel=0.05)
    assert result.scores.simulation.fit > 95 and not result.cautions


def test_a_dead_time_beyond_the_excerpt():
    rng = np.random.default_rng(2)
    u = np.repeat(rng.uniform(-1, 1, 600), 15)
    y = lagged(u, tau=6, delay=4200) + 0.05 * rng.normal(size=len(u))
    assert values(fit(Dataset(u, y), "fopdt")) == pytest.approx([2, 6, 4200], rel=0.02)


def test_a_model_s_own_error_is_no_disturbance():
    """Two lags under one step, with little noise: a first-order model must keep the gain."""
    u = 1.0 * (K >= 40)
    y = lagged(lagged(u, 3, 90), 1, 25, 0) + 0.002 * NOISE
    result = fit(Dataset(u, y), "fopdt")
    assert values(result, ["gain"]) == pytest.approx([3], rel=0.02)
    assert result.model.noise is None and not result.cautions


def test_backlash_is_found_or_named():
    valve = pyident.BlockModel("backlash", values={"width": 2}).simulate(U)
    data = Dataset(U, lagged(valve) + 0.1 * NOISE + K / 200)
    result = fit(data)
    assert result.structure == "backlash, fopdt" and not result.cautions
    assert values(result, ["width", "gain"]) == pytest.approx([2, 2], rel=0.02)
    assert codes(fit(data, "fopdt").cautions) == ["backlash"]


@pytest.mark.slow
@pytest.mark.parametrize("bend", [0, 0.06])
def test_a_curve_is_kept_only_where_it_is_the_plant_s(bend):
    u = np.repeat(np.random.default_rng(3).uniform(-6, 6, 14), 50)
    clean = lagged(u + bend * u**2, tau=10)
    result = fit(Dataset(u, clean + 0.1 * NOISE + 0.08 * np.cumsum(SHOCKS)))
    assert result.structure == "poly(2), " * bool(bend) + "fopdt" == result.search[0].structure
    assert np.std(result.model.simulate(u) - clean) < 0.08 * clean.std()


def test_a_right_model_from_a_closed_loop_has_no_caution():
    pole, load = np.exp(-1 / 20), lfilter([0.08], [1, -0.98], SHOCKS) + 0.05 * NOISE
    b, a, law = np.r_[[0] * 6, 2 - 2 * pole], [1, -pole], [0.525, -0.5]
    closed = np.r_[np.convolve(a, [1, -1]), [0] * 5] + np.convolve(b, law)
    u = lfilter(np.convolve(a, law), closed, U - 50 - load + load[0])
    result = fit(Dataset(u, lfilter(b, a, u) + load), "fopdt")
    assert values(result) == pytest.approx([2, 20, 5], rel=0.2)
    assert "feedback" in codes(result.warnings) and not result.cautions


@pytest.mark.parametrize(
    ("file", "signals", "options", "gain"),
    [
        ("Hotrod.txt", ("CO", "PV"), {}, 3.78),
        ("tclab_step_test.csv", ("Q1", "T1"), {"before": {"Q1": 0}}, 0.777),
    ],
)
def test_real_step_tests_keep_their_gains(file, signals, options, gain, real_data):
    result = fit(pyident.read(real_data / "logs" / file, *signals, **options), "fopdt")
    assert values(result, ["gain"]) == pytest.approx([gain], rel=0.02) and not result.cautions


@pytest.mark.parametrize("file", ["mimo_steps_units_in_header.txt", "mimo_3s.txt"])
def test_two_heaters_are_followed_from_rest(file, real_data):
    """In one log the first heater is on from the first row."""
    signals = ([f"{name} {i}" for i in (1, 2)] for name in ("Heater", "Temperature"))
    result = fit(pyident.read(real_data / "logs" / file, *signals), "sopdt")
    assert result.scores.simulation.fit.min() > 95
    assert not {"no-response", "backlash", "poor-excitation"} & set(codes(result.cautions))


@pytest.mark.slow
def test_a_part_of_the_corpus(monkeypatch):
    """One record of each plant."""
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[2] / "benchmarks"), *sys.path])
    from disturbed_plants import judged
    from plant_records import record

    outcomes = [judged(record(seed)).outcome for seed in range(22, 33)]
    assert outcomes.count("silent") == 0 and outcomes.count("good") >= 9

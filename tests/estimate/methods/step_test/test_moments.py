import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError
from pyident.estimate.methods.step_test.moments import denominator_from_curvature

pytestmark = pytest.mark.filterwarnings("error")

STEP = 1.0 * (np.arange(500) >= 50)
PLANT = [2], [200, 45, 1], 7.3
TRUTH = {"gain": 2, "a": 200, "b": 45, "delay": 7.3}


def moments(u, y, structure="sopdt", dt=1.0, **options):
    return pyident.fit(Dataset(u, y, dt), structure, method="moments", **options)


def values(result, names):
    return {name: result.parameters[name].value for name in names}


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


@pytest.fixture(scope="module")
def y(respond):
    return respond(*PLANT, STEP, 1.0)


def test_the_exact_curvature_gives_the_denominator():
    s = np.geomspace(0.005, 0.03, 11)
    denominator = 200 * s**2 + 45 * s + 1
    curvature = ((400 * s + 45) / denominator) ** 2 - 400 / denominator
    assert denominator_from_curvature(s, curvature) == pytest.approx((200, 45), rel=1e-6)


def test_an_open_loop_step_with_offsets(y):
    result = pyident.fit(Dataset(40 + STEP, 70 + y, start=1000), "sopdt", method="moments")
    assert values(result, TRUTH) == pytest.approx(TRUTH, rel=1e-6)
    assert (result.converged, result.method, result.warnings) == (True, "moments", [])
    assert result.model.simulate(40 + STEP) == pytest.approx(70 + y, abs=1e-6)
    assert result.details["step_time"] == 1050
    assert result.details["residence_time"] == pytest.approx(45 + 7.3, abs=0.6)
    assert result.details["moment_estimate"] == pytest.approx(TRUTH, rel=0.04)


@pytest.mark.parametrize(
    ("structure", "plant", "truth"),
    [
        ("fopdt", ([-3e-4], [30, 1], 12.5), {"gain": -3e-4, "tau": 30, "delay": 12.5}),
        ("sopdt", ([5e3], [100, 4, 1], 3), {"gain": 5e3, "a": 100, "b": 4, "delay": 3}),
        ("sopdt", ([1], [4, 5, 1], 150), {"gain": 1, "a": 4, "b": 5, "delay": 150}),
        ("sopdt(zero)", ([120, 1], [200, 45, 1], 2), {"n": 120, "a": 200, "b": 45, "delay": 2}),
        ("sopdt(zero)", ([-60, 2], [200, 45, 1], 8), {"n": -60, "gain": 2, "a": 200, "delay": 8}),
    ],
    ids=["first order", "ringing", "mostly dead time", "lead", "inverse response"],
)
def test_other_plants(respond, structure, plant, truth):
    result = moments(3 - STEP, respond(*plant, -STEP, 1.0) - 8, structure)
    assert values(result, truth) == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_under_pi_control(close_loop, seed):
    rng = np.random.default_rng(seed)
    time, gain = 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-3, 3) * rng.choice([-1, 1])
    dt, b = time / 8, time * rng.uniform(1, 4)
    delay = dt * rng.integers(0, 160) / 10
    ki, rows = 0.4 / (gain * (b + delay)), np.arange(round(25 * (b + delay) / dt))
    setpoint = 1.0 * (rows >= rng.integers(5, 100))
    plant = [gain], [time**2, b, 1], delay
    u, y = close_loop(*plant, ki * b / 2, ki, setpoint, dt, 0.005 * noise(len(rows), seed))
    found = moments(u + 50 / gain, y - 20, dt=dt).parameters
    assert found["gain"].value == pytest.approx(gain, rel=0.02)
    assert abs(found["gain"].value - gain) < 4 * found["gain"].std
    assert found["b"].value + found["delay"].value == pytest.approx(b + delay, rel=0.03)


def test_the_interval_allows_for_a_noisy_input_with_one_sample_of_rest(y):
    gains = [
        moments(40 + STEP[49:] + 0.01 * noise(451, seed), y[49:] + 70).parameters["gain"]
        for seed in range(12)
    ]
    assert 0.5 < np.sqrt(np.mean([((each.value - 2) / each.std) ** 2 for each in gains])) < 2


def test_deviations_that_begin_with_the_step(close_loop):
    u, y = close_loop(*PLANT, 0.3, 0.006, np.ones(800), 1.0)
    result = moments(u, y)
    assert values(result, TRUTH) == pytest.approx(TRUTH, rel=1e-6)
    assert result.scores.simulation.fit > 99.99
    assert result.warnings[0].code == "rest-assumed"


def test_a_step_before_the_first_row_is_not_passed_over(close_loop):
    u, y = close_loop(*PLANT, 0.3, 0.006, np.ones(800), 1.0)
    assert "rest-assumed" in [each.code for each in moments(u + 40, y + 70).warnings]


def test_missing_outputs_and_a_robust_loss(y):
    given = y + 0.01 * noise(500)
    given[:3], given[100:120], given[300] = np.nan, np.nan, 9
    assert values(moments(STEP, given, loss="cauchy"), TRUTH) == pytest.approx(TRUTH, rel=0.1)


def test_fixed_values_and_bounds_hold_in_the_refinement(y):
    found = moments(STEP, y, fixed={"delay": 6}, bounds={"gain": (0, 1.9)}).parameters
    assert (found["delay"].value, found["gain"].value) == (6, pytest.approx(1.9))


def test_the_scores_are_those_of_validate_and_the_result_starts_a_fit(y):
    data = Dataset(STEP + 0.01 * noise(500, 1), y + 0.02 * noise(500) + 5)
    result = pyident.fit(data, "sopdt", method="moments")
    assert result.scores.simulation.rmse == pyident.validate(result.model, data).simulation.rmse
    refined = pyident.fit(data, start=result, noise="arma(1,1)")
    assert refined.parameters["gain"].value == pytest.approx(2, rel=0.02)


def test_a_record_that_has_barely_settled_gets_a_warning(y):
    assert moments(STEP[:200], y[:200]).warnings[0].code == "not-settled"


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (lambda y: (noise(500), noise(500, 1)), r'no step in the record.*method="pem"'),
        (lambda y: (STEP - np.roll(STEP, 50) * STEP, y - np.r_[y[:50], y[:-50]]), "no step from"),
        (lambda y: (STEP, noise(500)), r'no step from one steady state.*method="pem"'),
        (lambda y: (STEP[:120], y[:120]), r'has not settled.*method="pem"'),
        (lambda y: (STEP[:55], y[:55] + 1e-3 * noise(55)), "has not settled"),
        (lambda y: (STEP, np.cumsum(STEP) + noise(500)), r'integrating plant.*"ipdt"'),
        (lambda y: (STEP[45:60], y[45:60]), "15 usable samples"),
    ],
    ids=["noise", "pulse", "no answer", "cut short", "step at the end", "ramp", "few samples"],
)
def test_records_that_are_no_step_test(y, record, message):
    with pytest.raises(InputError, match=message):
        moments(*record(y))


def test_an_integrating_plant_in_closed_loop(close_loop):
    u, y = close_loop([0.05], [5, 1, 0], 2, 1.0, 0.01, 1.0 * (np.arange(900) >= 50), 1.0)
    with pytest.raises(InputError, match=r'the plant integrates.*"ipdt" with method="pem"'):
        moments(u + 30, y + 1e-3 * noise(900))


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ("ipdt", {}, "integrating plant"),
        ("tf(2,2,1)", {}, 'fits "fopdt", "sopdt"'),
        ("poly(2), sopdt", {}, 'fits "fopdt", "sopdt"'),
        ("sopdt", {"noise": "arma(1,1)"}, "no noise model"),
        ("sopdt", {"initial": "estimate"}, "takes no initial="),
        ("sopdt", {"start": {"gain": 2}}, "takes no start="),
    ],
)
def test_requests_that_do_not_suit_the_method(y, structure, options, message):
    with pytest.raises(InputError, match=f'{message}.*method="pem"'):
        moments(STEP, y, structure, **options)


def test_several_signals_or_records_are_refused(y):
    with pytest.raises(InputError, match=r"one input and one output.*fit_cascade"):
        moments(STEP, np.column_stack([y, 2 * y]))
    with pytest.raises(InputError, match="one unbroken record"):
        pyident.fit([Dataset(STEP, y)] * 2, "sopdt", method="moments")

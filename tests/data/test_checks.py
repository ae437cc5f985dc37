import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import Dataset, InputError, excite
from pyident.data import faults
from pyident.data.checks import diagnose, feedback_faults
from pyident.data.recordings import recordings
from pyident.data.survey import informative_segments

N = 1200
K = np.arange(N)


def plant(u):
    return lfilter([0, 0, 0.1], [1, -0.9], u - u[0])


def noise(size=0.02, pole=0.0, seed=0):
    return lfilter([size], [1, -pole], np.random.default_rng(seed).normal(size=N))


def told(u, y, **options):
    return {finding.code: finding for finding in diagnose(Dataset(u, y), **options)}


@pytest.fixture
def levels():
    return excite("levels", {"u": (2, 5)}, samples=N, hold=(30, 80))["u"]


def test_ordinary_data_raises_no_alarm():
    inputs = [
        excite(kind, {"u": (0, 2)}, samples=N)["u"]
        for kind in ("step", "prbs", "levels", "multisine")
    ]
    inputs += [
        noise(1, seed=1),
        noise(0.3, 0.95, seed=2),
        np.sin(K * K / N / 4),
        1.0 * (K % 50 == 9),
    ]
    plants = [
        plant,
        lambda u: lfilter([0, 1, 0.5], [1, -1.5, 0.7], u + u**3),
        lambda u: np.cumsum(plant(u)),
    ]
    for u, respond in itertools.product(inputs, plants):
        y = respond(u) / respond(u).std()
        for measured in (y, y + noise(), 1e5 * (y + noise(pole=0.9)) + 1e7, y.round(2)):
            (record,) = recordings(Dataset(u, measured))
            assert diagnose(record) == []


def test_spikes(levels):
    y = plant(levels) + noise()
    y[[300, 700, 701]] += 1, -2, -2
    assert "3 samples, the first at 300 s" in told(levels, y)["spikes"]


@pytest.mark.parametrize("size", [0.02, 0])
def test_a_frozen_sensor(size):
    u = np.sin(K / 40) + np.sin(K / 17)
    y = plant(u) + noise(size)
    y[400:460] = y[400]
    assert "from 401 s to 459 s" in told(u, y)["frozen-output"]


def test_frozen_samples_are_masked_among_missing_ones():
    u = np.sin(K / 40) + np.sin(K / 17)
    y = plant(u) + noise(0.02)
    y[400:460] = y[400]
    y[3::7] = np.nan
    (part,) = recordings(Dataset(u, y))
    assert np.isnan(part.y[401:460]).all() and np.isfinite(part.y[[400, 460]]).all()
    assert "frozen-output" in {note.code for note in part.notes}


def controlled(law, set_point):
    u, y, x, disturbance = np.zeros(N), np.zeros(N), 0.0, noise(0.1, 0.8)
    for k in K:
        y[k] = x + disturbance[k]
        u[k] = law(set_point[k] - y[k], u[k - 1])
        x = 0.95 * x + 0.05 * u[k - 2]
    return u, y


def pi(sign=1, low=-99.0, high=99.0):
    errors = [0.0]

    def law(error, last):
        errors.append(error)
        return np.clip(last + sign * (errors[-1] - 0.9 * errors[-2]), low, high)

    return law


@pytest.mark.parametrize("set_point", [0 * K, np.sign(np.sin(K / 60))])
def test_feedback(set_point):
    u, y = controlled(pi(), set_point)
    assert "feedback" in told(u, y)
    assert "feedback" in told(u.round(2), -y.round(2))
    assert "saturated-input" not in told(u, y)


@pytest.mark.parametrize("moves", [False, True])
def test_a_rounded_and_saturated_controller_tells_whether_its_set_point_moved(moves):
    """The last recording is too quiet to show the loop, but it is no test in manual either."""
    y = np.sin(K / 50) + noise(0.04) * (K > 400)
    error = 0.5 * moves * (K % 500 > 400) - y
    u = np.clip(3 * error + 0.04 * np.cumsum(error), -4.5, 9).round()
    parts = [Dataset(u[400:], y[400:]), Dataset(u[150:320], y[150:320])]
    serious = [each for each in feedback_faults(parts) if each.severity == "serious"]
    assert len(serious) == (not moves)


def test_on_off_control():
    def relay(error, last):
        return 10 * np.sign(error) if abs(error) > 3 or not last else last

    assert "feedback" in told(*controlled(relay, 0 * K))


def test_a_fast_plant_under_a_prbs_is_no_on_off_control():
    for hold in (5, 10):
        u = excite("prbs", {"u": (0, 2)}, samples=N, hold=hold)["u"]
        for den in ([1, -1.5, 0.7], [1, -0.6]):
            assert told(u, lfilter([0, 1, 0.5], den, u) + noise()) == {}


def test_a_saturated_actuator():
    assert "1.1" in told(*controlled(pi(high=1.1), np.sin(K / 60) * 1.5))["saturated-input"]


def test_inputs_that_reveal_little(levels):
    y = plant(levels)
    assert "constant-input" in told(0 * K + 50, y)
    assert "94" in told(np.sin(K / 15), y)["single-frequency"]
    assert "correlated-inputs" in told(np.column_stack([levels, 1 - 2 * levels]), y)
    assert told(levels, 0 * K)["constant-output"].subject == "y"
    warming = y + 3 * (1 - np.exp(-K / 40))
    assert "not-at-rest" in told(levels, warming, at_rest=True)
    assert told(levels, warming) == told(levels, y + noise(pole=0.9), at_rest=True) == {}


@pytest.mark.parametrize("scale", [1, 1e5])
def test_codes_in_arrays_are_masked(levels, scale):
    y = scale * (plant(levels) + noise())
    given = y.copy()
    given[[5, 400, 401, 900]] = -9999, -9999, np.inf, np.nan
    (record,) = recordings(Dataset(levels, given))
    assert np.flatnonzero(np.isnan(record.y)).tolist() == [5, 400, 401, 900]
    assert [(note.code, note.subject) for note in record.notes] == [("missing-samples", "y")]
    assert recordings(record)[0].notes == record.notes
    assert given[5] == -9999


def test_real_values_that_look_like_codes_stay():
    square = 1.0 * (K // 40 % 2)
    for u in (999 * square, 65535 * square, 9999 * (2 * square - 1), np.minimum(K, 999)):
        (record,) = recordings(Dataset(u, np.minimum(30 * K, 32767)))
        assert record.notes == ()


def test_gaps_in_an_input_are_bridged_or_split(levels):
    u = levels.copy()
    u[[0, 10, 11]], u[500:600] = np.nan, np.nan
    first, second = recordings(Dataset(u, plant(levels)))
    np.testing.assert_array_equal(first.u, levels[:500])
    np.testing.assert_array_equal(second.u, levels[600:])
    assert second.start == 600
    assert first.notes[-1].code == "record-split"


def test_recordings_must_match():
    one = Dataset({"a": K, "b": -K}, K)
    assert recordings([one, Dataset({"b": -K, "a": K}, K)])[1].inputs == ("a", "b")
    for bad, message in (
        ([one, one.replace(dt=2)], "dt = 2"),
        ([one, Dataset(K, K)], "same ones"),
        ([], "empty"),
        (K, "must be a Dataset"),
        (Dataset(K, K * np.nan), "no good sample"),
    ):
        with pytest.raises(InputError, match=message):
            recordings(bad)


def test_two_bumps_in_a_long_quiet_log():
    u = np.zeros(40_000)
    u[9000:9200], u[30_000:] = 2, -1
    y = plant(u) + np.random.default_rng(0).normal(0, 0.02, len(u))
    first, second = informative_segments(Dataset(u, y))
    assert 8500 < first.first < 9000 and 9230 < first.last < 10_000
    assert 29_500 < second.first < 30_000 and 30_030 < second.last < 31_000


def test_a_coarse_output(levels):
    y = plant(levels) + noise()
    compressed = np.array([*itertools.accumulate(y, lambda a, b: b if abs(b - a) > 0.4 else a)])
    assert "steps of 1 " in told(levels, y.round())["coarse-sensor"]
    assert "coarse-sensor" in told(levels, compressed)
    assert "coarse-sensor" not in told(levels, y.round(1))
    stairs = np.repeat([0.0, 1, 2, 3, 2, 1], 200)
    assert told(stairs, 2 * np.r_[0, stairs[:-1]]) == {}


def test_a_slow_sensor_in_a_fast_log(levels):
    y = plant(levels) + noise()
    assert "every 15 s" in told(levels, y[K // 15 * 15])["slow-sensor"]


def test_planned_ramps_between_levels_are_no_saturation():
    corners = np.cumsum([0, *[60, 20] * 12])[:-1]
    levels = np.random.default_rng(0).uniform(0, 10, 12).repeat(2)
    u = np.interp(np.arange(corners[-1]), corners, levels)
    assert not faults.limits_reached(u)

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import pyident
from pyident import Dataset, InputError
from pyident.data.checks import diagnose


def test_arrays_are_converted_and_never_shared():
    u = np.arange(4)
    data = Dataset(u, {"a": u, "b": u / 2}, dt=4)
    u[0] = 9
    assert (data.u.tolist(), data.u.dtype, data.y.shape) == ([0, 1, 2, 3], float, (4, 2))
    assert not data.u.flags.writeable
    assert pickle.loads(pickle.dumps(data))["b"].tolist() == [0, 0.5, 1, 1.5]


def test_a_slice_keeps_time_names_and_breaks():
    data = Dataset(range(20), range(20), 0.5, inputs="OP", units={"OP": "%"}, breaks=[3, 11])[4::2]
    assert (data.dt, data.start, data.breaks, data.units) == (1, 2, (4,), {"OP": "%"})
    assert data["OP"][4] == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((range(400), range(399)), "400 samples but y has 399"),
        ((np.ones((2, 400)),), "transpose"),
        ((["a"],), "real numbers"),
        (([1], [1], 0), "positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Dataset(*arguments)


def frame(index):
    return pd.DataFrame({"OP": np.arange(12.0) // 3, "PV": np.arange(12.0) ** 2}, index)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-03-30 01:59:30", periods=12, freq="5s", tz="Europe/Berlin"),
        pd.timedelta_range("10s", periods=12, freq="5s"),
        pd.Index(5000 * np.arange(12), name="time_ms"),
        pd.Index(5.0 * np.arange(12)),
    ],
)
def test_an_index_gives_the_sample_time_and_comes_back(index):
    given = frame(index)
    for data in (Dataset(given.OP, given[["PV"]]), pyident.read(given, "OP", "PV")):
        assert (data.dt, data.notes) == (5, ())
        assert data[2:].detrend("mean").to_pandas().index.equals(index[2:])
        assert pyident.read(data.to_pandas()).dt == 5
    stated = Dataset(given.OP, dt=1)
    assert (stated.dt, stated.notes[0].code) == (1, "index-ignored")


def test_an_uneven_index():
    given = frame(pd.date_range("2025-03-18", periods=12, freq="5s"))
    assert Dataset(given.OP[1:], given.PV[:-1]).notes[0].code == "index-ignored"
    holed = given.drop(given.index[4])
    with pytest.raises(InputError, match="not evenly spaced"):
        Dataset(holed.OP, holed.PV)
    assert pyident.read(holed, "OP", "PV").to_pandas().index.equals(given.index)
    assert Dataset(holed.reset_index().OP[::2]).dt == 1


def test_slicing_by_time():
    given = frame(pd.date_range("2025-03-18 09:00", periods=12, freq="5s", tz="Asia/Tokyo"))
    data = Dataset(given.OP, given.PV)
    for part in (data.between(10, 25), data.between("2025-03-18 09:00:07", given.index[5])):
        assert (part.y.tolist(), part.start) == ([4, 9, 16], 10)
    for bounds, message in (((99,), "No sample"), (("soon",), "no date")):
        with pytest.raises(InputError, match=message):
            data.between(*bounds)


def test_resampling_keeps_the_inputs_area_and_the_outputs_times():
    u, time = np.repeat([0.1, 0.7], [5, 15]), np.arange(20.0)
    data = Dataset(u, 3 * time, breaks=[12], gaps={12: 100})
    slow = data.resample(4)
    np.testing.assert_allclose(slow.u, [0.1, 0.55, 0.7, 0.7, 0.7])
    assert (slow.y.tolist(), slow.time.tolist()) == ([0, 12, 24, 36, 48], [0, 4, 8, 112, 116])
    fast = data[:12].resample(0.5)
    assert (fast.u.tolist(), fast.y.tolist()) == (
        u[:12].repeat(2)[:-1].tolist(), (1.5 * np.arange(23)).tolist(),
    )  # fmt: skip
    ripple = Dataset(y=time + (-1) ** time).resample(4, average=True)
    np.testing.assert_allclose(ripple.y[1:], [4, 8, 12, 16])


def test_detrending_skips_bad_samples():
    y = 5 + 0.1 * np.arange(200) + np.sin(np.arange(200))
    expected = scipy.signal.detrend(y)
    np.testing.assert_allclose(Dataset(y, y).detrend(signals="y").y, expected, atol=1e-12)
    y[50] = -9999
    cleaned = Dataset(y=y).detrend().y
    assert np.isnan(cleaned[50]) and np.nanmax(np.abs(cleaned - expected)) < 0.01


def test_a_line_break_in_a_name(tmp_path):
    data = Dataset({"a\nb": np.arange(50.0) % 7}, {"c\nd (K)": np.arange(50.0) / 3})
    again = pyident.read(data.to_csv(tmp_path / "a.csv"))
    assert (again.inputs, again.outputs) == (data.inputs, data.outputs)
    (tmp_path / "a.csv.columns").unlink()
    again = pyident.read(tmp_path / "a.csv", "a b", "c d")
    assert (again.units, again.y.tolist()) == ({"c d": "K"}, data.y.tolist())


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_an_angle_that_wraps_is_named_and_can_be_unwrapped(turn):
    speed = np.repeat([1.0, 3, -2, 0.5], 100)
    angle = turn * np.cumsum(speed) / 90
    log = {"time": np.arange(400), "speed": speed, "angle": (angle + turn / 2) % turn - turn / 2}
    found = diagnose(pyident.read(log, "speed", "angle"))
    assert [(each.code, each.subject) for each in found] == [("wrapped-angle", "angle")]
    np.testing.assert_allclose(pyident.read(log, "speed", "angle", unwrap="angle").y, angle)
    rng = np.random.default_rng(0)
    for other in (turn * (speed > 0.7), rng.uniform(0, turn, 400), turn * np.sin(angle / turn) / 2):
        assert "wrapped-angle" not in [each.code for each in diagnose(Dataset(y=other))]

"""A log keeps what was measured: its clock, its units, and samples at their own times."""

import numpy as np
import pandas as pd
import pytest

from pyident import Dataset, InputError, read
from pyident.data.units import UnitMismatch, conversion

TIME = 60.0 * np.arange(721)
FEED = np.where(TIME > 28_800, 8.0, 0.0)
AT = np.array([0, 47, 131, 188, 263, 340, 402, 455, 529, 611, 668, 720])
X = np.sqrt(1.0 + AT)


def samples(data):
    known = np.isfinite(data["X"])
    return data.time[known], data["X"][known]


@pytest.mark.parametrize("at", [AT, 60 * np.arange(12)], ids=["uneven", "hourly"])
@pytest.mark.parametrize("dt", [None, 60])
def test_blanks_between_lab_samples_stay_blank(at, dt):
    x = np.full(len(TIME), np.nan)
    x[at] = X
    data = read(pd.DataFrame({"time": TIME, "F": FEED, "X": x}), "F", "X", dt=dt)
    np.testing.assert_array_equal([data.u, data.y, data.time], [FEED, x, TIME])


def test_tagged_samples_beside_the_scan_go_to_the_nearest_row():
    rows = [(t, "F", f) for t, f in zip(TIME, FEED, strict=True)]
    rows += [(t + 13, "X", x) for t, x in zip(TIME[AT], X, strict=True)]
    data = read(pd.DataFrame(sorted(rows), columns=["time", "tag", "value"]), "F", "X")
    np.testing.assert_array_equal(samples(data), [TIME[AT], X])


def test_a_lab_sheet_alone_is_not_interpolated():
    data = read(pd.DataFrame({"time": TIME[AT], "F": FEED[AT], "X": X}), "F", "X")
    np.testing.assert_array_equal(samples(data), [TIME[AT], X])
    assert data.time[data.u.argmax()] == TIME[529]


def test_a_second_file_is_joined_by_date_and_makes_the_grid_fine_enough(tmp_path):
    def dated(seconds):
        return pd.Timestamp("2025-03-14 06:00") + pd.to_timedelta(seconds, "s")

    pump = pd.DataFrame({"time": dated(TIME[::60]), "F": FEED[::60]})
    pd.DataFrame({"time": dated(TIME[AT[1:]]), "X (g/L)": X[1:]}).to_csv(
        tmp_path / "lab.csv", index=False
    )
    data = read(pump, "F", "X", lab=tmp_path / "lab.csv")
    time, x = samples(data)
    assert time == pytest.approx(TIME[AT[1:]], abs=45)
    assert (x.tolist(), data.units) == (pytest.approx(X[1:]), {"X": "g/L"})
    assert data.date == pd.Timestamp("2025-03-14 06:00", tz="UTC").timestamp()
    assert data.time[data.u.argmax()] == pytest.approx(9 * 3600)
    with pytest.raises(InputError, match="same kind of time column"):
        read({"time": TIME, "F": FEED}, "F", "X", lab=tmp_path / "lab.csv")


def test_the_clock_runs_on_across_a_gap_in_slices_and_files(tmp_path):
    time = np.delete(TIME + 500, slice(100, 124))
    log = {"time": time, "u": np.sin(time), "y": np.cos(time)}
    data = read(log, "u", "y", intersample="linear")
    again = read(data.to_csv(tmp_path / "log.csv"))
    for each in (data, again):
        assert (each.breaks, each.linear_inputs) == ((100,), ("u",))
        np.testing.assert_allclose(each.time, time)
    for rows in (slice(100, None), slice(50, 200, 3), slice(130, 140)):
        np.testing.assert_allclose(data[rows].time, time[rows])


def test_a_linear_input_is_interpolated_onto_a_finer_grid():
    log = {"time": TIME, "u": TIME / 6, "v": TIME / 6, "y": np.cos(TIME / 900)}
    data = read(log, ["u", "v"], "y", dt=30, intersample={"u": "linear"})
    assert data.u_matrix[:3].tolist() == [[0, 0], [5, 0], [10, 10]]
    assert data.replace(inputs=["a", "b"]).intersample == {"a": "linear", "b": "hold"}
    assert data.select("v", "y").linear_inputs == ()
    with pytest.raises(InputError, match="Did you mean 'linear'"):
        Dataset(TIME, intersample="linaer")


@pytest.mark.parametrize(
    ("source", "target", "value", "expected"),
    [
        ("degC", "K", 20, 293.15),
        ("°F", "deg C", 212, 100),
        ("C", "K", 0, 273.15),
        ("kW", "W", 2, 2000),
        ("m³/h", "L/min", 6, 100),
        ("t/h", "kg.s-1", 3.6, 1),
        ("kW/degC", "W/K", 1, 1000),
        ("W/(m2.K)", "mW/cm2/K", 10, 1),
        ("psi", "bar", 14.503774, 1),
        ("rpm", "rad/s", 60, 2 * np.pi),
        ("%", "1", 50, 0.5),
    ],
)
def test_known_units_convert(source, target, value, expected):
    found = conversion(source, target)
    assert (found(value), found.inverse(expected)) == pytest.approx((expected, value), rel=1e-6)


@pytest.mark.parametrize(
    "units",
    [("pH", "V"), ("Nm3/h", "m3/s"), ("barg", "Pa"), ("Hz", "rad/s"), ("V", "1"), ("", "K")],
)
def test_units_in_doubt_are_left_alone(units):
    assert conversion(*units) is None


def test_an_fmus_own_units_and_differences():
    own = {"gal": ((0, 3, 0, 0, 0, 0, 0, 0), 4.546e-3, 0), "degC": ((0, 0, 0, 0, 1, 0, 0, 0), 1, 0)}
    assert conversion("L", "gal", own)(4.546) == pytest.approx(1)
    assert conversion("K", "degC", own)(300) == pytest.approx(26.85)
    assert conversion("degF", "K", relative=True)(9) == pytest.approx(5)
    with pytest.raises(UnitMismatch):
        conversion("kW", "K")

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pyident import InputError
from pyident.data.recordings import recordings

MIDNIGHT = datetime(2025, 3, 18, 23, 55)
BERLIN = ZoneInfo("Europe/Berlin")


def moments(sample, start=MIDNIGHT):
    return [start + timedelta(seconds=t) for t in sample.t]


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("Time", "%Y-%m-%d %H:%M:%S"),
        ("when", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("Time", "%Y-%m-%d %H:%M:%S+05:30"),
        ("Time", "%Y/%m/%d %H:%M:%S UTC"),
        ("Zeit", "%d.%m.%Y %H:%M:%S"),
        ("Time", '"%d.%m.%y %H:%M:%S,%f"'),
        ("Time", "%m/%d/%Y %I:%M:%S %p"),
        ("Time", "%d/%m/%y %H:%M:%S"),
        ("Time", "%d-%b-%y %H:%M:%S"),
        ("Time", '"%B %d, %Y %I:%M:%S %p"'),
        ("Time", "%a %b %d %H:%M:%S %Y"),
        ("Time", "%H:%M:%S %d/%m/%Y"),
        ("Time", "%Y%m%d%H%M%S"),
        ("Time", "%Y%m%d_%H%M%S"),
        ("Time", "%Y-%m-%d %H.%M.%S"),
        ("Time", "%Y年%m月%d日 %H:%M:%S"),
        ("Time", "%H:%M:%S"),
        ("Time", "%I:%M:%S %p"),
        ("Time", "%M:%S.0"),
        ("Time", "%d%b%Y:%H:%M:%S"),
        ("Time", "DT#%Y-%m-%d-%H:%M:%S"),
        ("Time", "'%Y-%m-%d %H:%M:%S"),
        ("Time", "%H%M%S"),
        ("Hour,Min,Sec", "%H,%M,%S"),
        ("Year,Month,Day,Hour,Min,Sec", "%Y,%m,%d,%H,%M,%S"),
        ("Date,Time", "%m/%d/%Y,%H:%M:%S"),
        ("Time,Date", "%H:%M:%S,%Y-%m-%d"),
        ("Date,Time", "%Y%m%d,%H:%M:%S"),
        ("Date,Time", "%Y%m%d,%H%M%S"),
        ("Date,Time,Millitm", "%m/%d/%Y,%H:%M:%S,0"),
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%m,%d,%H,%M,%S"),
    ],
)
def test_dates_in_their_usual_spellings(sample, title, form):
    stamps = [moment.strftime(form) for moment in moments(sample)]
    sample.assert_same(sample.read(sample.lines(f"{title},OP,PV", stamps)))


@pytest.mark.parametrize(
    ("title", "stamp"),
    [
        ("t", lambda t: t),
        ("time_ms", lambda t: int(1000 * t)),
        ("Time (min)", lambda t: round(t / 60, 4)),
        ("Elapsed [h]", lambda t: round(t / 3600, 6)),
        ("Minutes", lambda t: t / 60),
        ("timestamp", lambda t: 1742290200 + t),
        ("logged", lambda t: int(1742290200123 + 1000 * t)),
        ("time", lambda t: 1742290200123456789 + 10**9 * int(t)),
        ("Time", lambda t: round(45734.4 + t / 86400, 8)),
        ("Time", lambda t: 45734 + t),
        ("Time", lambda t: t / 86400),
        ("Time", lambda t: round(0.4 + t / 86400, 9)),
        ("Time", lambda t: round(2460753.4 + t / 86400, 8)),
        ("Timestamp", lambda t: 638779386000000000 + 10**7 * int(t)),
        ("Timestamp", lambda t: 133868154000000000 + 10**7 * int(t)),
        ("Time", lambda t: str(timedelta(seconds=t + 86000)).replace(",", "")),
    ],
)
def test_numbers_with_their_unit(sample, title, stamp):
    sample.assert_same(sample.read(sample.lines(f"{title},OP,PV", map(stamp, sample.t))))


def test_plain_seconds_are_no_time_of_day(sample):
    assert sample.read(sample.lines(time=np.arange(300) / 9600)).dt == pytest.approx(1 / 9600)
    assert sample.read(sample.lines(time=100 * np.arange(300))).dt == 100
    thrice = [f"{t / 3600},{t / 60},{t}" for t in sample.t]
    sample.assert_same(sample.read(sample.lines("Hours,Minutes,Seconds,OP,PV", thrice)))


def test_a_temperature_called_t_is_no_time(sample):
    with pytest.raises(InputError, match="no time column"):
        sample.read(sample.lines("T,OP,PV", time=sample.y))
    sample.assert_same(sample.read(sample.lines("sample,OP,PV", range(300)), dt=2))
    sample.assert_same(sample.read(sample.lines(time=range(300)), time="none", dt=2))
    sample.assert_same(sample.read(sample.lines("Ts,OP,PV", [2] + [""] * 299)), "time-guessed")


def test_day_and_month(sample):
    def lines(stamps):
        return sample.lines(time=[stamp.strftime("%m/%d/%Y %H:%M:%S") for stamp in stamps])

    sample.assert_same(sample.read(lines(moments(sample, datetime(2025, 3, 4, 9)))))
    through_midnight = lines(moments(sample, datetime(2025, 3, 4, 23, 55)))
    sample.assert_same(sample.read(through_midnight), "time-guessed")
    daily = ["Date,OP,PV", *(f"03/{day:02}/2025,{day % 3},{day}" for day in range(1, 12))]
    with pytest.raises(InputError, match=r"ambiguous.*03/01/2025.*--date-order"):
        sample.read(daily)
    assert sample.read(daily, date_order="mdy").dt == 86400
    with pytest.raises(InputError, match="no date in the order dmy"):
        sample.read(lines(moments(sample)), date_order="dmy")


@pytest.mark.parametrize("day", [(3, 30), (10, 26)])
@pytest.mark.parametrize("form", ["", "%z", " %Z"])
@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("direction", [1, -1])
def test_summer_time(sample, day, form, timezone, direction):
    local = [m.astimezone(BERLIN) for m in moments(sample, datetime(2025, *day, 0, 55, tzinfo=UTC))]
    header, *lines = sample.lines(time=[m.strftime(f"%Y-%m-%d %H:%M:%S{form}") for m in local])
    data = sample.read([header, *lines[::direction]], timezone=timezone)
    sample.assert_same(data, None if form else "clock-change")


def test_rows_in_disorder(sample):
    header, *lines = sample.lines()
    shuffled = np.random.default_rng(0).permutation(lines).tolist()
    sample.assert_same(sample.read([header, *lines[::-1]]), "rows-sorted")
    sample.assert_same(sample.read([header, *shuffled]), "rows-sorted")
    sample.assert_same(sample.read([header, *lines[100:], *lines[:100]]), "rows-sorted")
    sample.assert_same(sample.read([header, *lines[:200], *lines[150:]]), "duplicate-stamps")
    sample.assert_same(sample.read([header, *np.repeat(lines, 2)]), "duplicate-stamps")
    assert sample.read([header, *lines, *sample.lines(None, y=sample.y + 1)]).breaks == (300,)


@pytest.mark.parametrize("row", [0, 150, 299])
@pytest.mark.parametrize("stamp", [0, 4e9])
def test_one_stray_stamp_costs_one_row(sample, row, stamp):
    time = 1742290200 + sample.t
    time[row] = stamp
    data = sample.read(sample.lines(time=time))
    np.testing.assert_array_equal(data.y[~np.isnan(data.y)], np.delete(sample.y, row))
    assert f"data row {row}" in sample.note(data, "rows-left-out")


@pytest.mark.parametrize("start", [0, 14])
def test_stamps_that_lost_their_seconds(sample, start):
    stamps = moments(sample, MIDNIGHT + timedelta(seconds=start))
    lines = sample.lines(time=[f"{stamp:%m/%d/%Y %H:%M}" for stamp in stamps])
    sample.assert_same(sample.read(lines), "resampled")


@pytest.mark.parametrize("jitter", [0.02, 0.2, 0.7])
def test_jitter_holds_inputs_and_interpolates_outputs(sample, jitter):
    time = sample.t + np.random.default_rng(2).uniform(-jitter, jitter, 300)
    data = sample.read(sample.lines(time=time, y=5 + 3 * time))
    assert (data.dt, len(data)) == (2, 300)
    assert data.notes[0].code == "resampled"
    np.testing.assert_array_equal(data.u, sample.u)
    np.testing.assert_allclose(data.y[1:-1], 5 + 3 * data.time[1:-1], atol=3 * 0.002)


def test_a_short_gap_is_masked_and_a_long_one_splits(sample):
    lines = sample.lines()
    data = sample.read(lines[:51] + lines[54:141] + lines[181:])
    first, second = recordings(data)
    assert np.flatnonzero(np.isnan(first.y)).tolist() == [50, 51, 52]
    np.testing.assert_array_equal(first.u, sample.u[:140])
    np.testing.assert_array_equal(second.y, sample.y[180:])
    assert "82 s, after 278 s" in sample.note(data, "record-split")
    assert len(sample.read(lines[:141] + lines[181:], max_gap=100)) == 300


def test_one_stamp_with_two_inputs_is_a_step(sample):
    lines = sample.lines()
    sample.assert_same(
        sample.read([*lines[:21], f"40,42,{sample.y[20]}", *lines[21:]]), "duplicate-stamps"
    )
    at_start = sample.read([lines[0], f"40,42,{sample.y[20]}", *lines[21:]])
    before = sample.read([lines[0], *lines[21:]], before=42)
    by_position = sample.read([lines[0], *lines[21:]], before={1: 42})
    for data in (at_start, before, by_position):
        np.testing.assert_array_equal(data.u, sample.u[19:])
        np.testing.assert_array_equal(data.y[1:], sample.y[20:])
        assert data.start == 38


def test_a_coarser_grid_averages_a_busy_input(sample):
    data = sample.read(sample.lines(u=np.tile([0, 1, 2, 3, 9], 60)), dt=10)
    np.testing.assert_allclose(data.u[:-1], 3)
    np.testing.assert_array_equal(data.y, sample.y[::5])
    finer = sample.read(sample.lines(), dt=1)
    np.testing.assert_array_equal(finer.u, np.repeat(sample.u, 2)[:-1])
    np.testing.assert_allclose(finer.y[1::2], (sample.y[1:] + sample.y[:-1]) / 2)


def long_form(sample, keep_u=slice(None), keep_y=slice(None), y=None, lag=0.0):
    y = sample.y if y is None else y
    return [(t, "OP", v) for t, v in zip(sample.t[keep_u], sample.u[keep_u], strict=True)] + [
        (t + lag, "PV", v) for t, v in zip(sample.t[keep_y], y[keep_y], strict=True)
    ]


def changes(values):
    return np.diff(values, prepend=np.nan) != 0


@pytest.mark.parametrize("arrange", [list, sorted, lambda rows: sorted(rows, reverse=True)])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Time,Tag,Value", "{},{},{}"),
        ("TagName,Time,Val,Quality,Unit", "Area5.TIC101.{1},{0},{2},Good,%"),
        ("Time,what,how much", "{},{},{}"),
        ("", "{},{},{}"),
    ],
)
def test_a_row_for_each_tag_and_time(sample, arrange, header, form):
    for rows in (long_form(sample), long_form(sample, changes(sample.u), lag=0.1)):
        sample.assert_same(sample.read([header, *(form.format(*row) for row in arrange(rows))]))


def test_spreadsheet_dates_in_a_long_table(sample):
    rows = (f"{45734.4 + t / 86400},{tag},{value}" for t, tag, value in sorted(long_form(sample)))
    sample.assert_same(sample.read(["Time,Tag,Value", *rows]), "time-guessed")


def test_outputs_that_are_logged_on_change(sample):
    steady = np.round(68 + np.convolve(sample.u - 42, [0, 0, *0.09 * 0.9 ** np.arange(200)]), 1)
    sample.y = steady[:300]
    rows = sorted(long_form(sample, changes(sample.u), changes(sample.y) | (sample.t == 598)))
    data = sample.read(["time,tag,value", *("{},{},{}".format(*row) for row in rows)])
    sample.assert_same(data, "logged-on-change")
    later = sample.read(["time,tag,value", *("{},{},{}".format(*row) for row in rows)], rows="9:")
    assert later.u[0] == 48.5


@pytest.mark.parametrize("deadband", [0, 0.25])
def test_whole_rows_that_are_logged_on_change(sample, deadband):
    y = np.convolve(sample.u - 42, [0, 0, *0.09 * 0.9 ** np.arange(300)])[:300]
    kept = [0]
    for row in range(300):
        if abs(y[row] - y[kept[-1]]) > deadband or sample.u[row] != sample.u[kept[-1]]:
            kept.append(row)
    data = sample.read(sample.lines(time=sample.t[kept], u=sample.u[kept], y=y[kept]))
    assert (data.dt, data.breaks) == (2, ())
    np.testing.assert_array_equal(data.u, sample.u[: len(data)])
    assert np.nanmax(np.abs(data.y - y[: len(data)])) <= deadband


def test_a_stretch_that_is_logged_more_slowly_is_no_gap(sample):
    kept = np.r_[0:150:15, 150:300]
    data = sample.read(sample.lines(time=sample.t[kept], u=sample.u[kept], y=sample.y[kept]))
    assert not data.breaks
    np.testing.assert_array_equal(data.y[kept], sample.y[kept])


def test_a_date_that_is_written_once_and_a_clock_of_twelve_hours(sample):
    noon = moments(sample, datetime(2025, 3, 18, 12, 55))
    sample.assert_same(sample.read(sample.lines(time=[f"{m:%I:%M:%S}" for m in noon])))
    stamps = [f"{'' if row else '18.03.2025'},{m:%X}" for row, m in enumerate(noon)]
    sample.assert_same(sample.read(sample.lines("Date,Time,OP,PV", stamps)))


def test_a_time_column_for_each_tag(sample):
    lines = sample.lines("Time,PV,Time,OP", form="{0},{2},,")
    for line, row in enumerate(np.flatnonzero(changes(sample.u)), 1):
        lines[line] = f"{lines[line][:-1]}{sample.t[row]},{sample.u[row]}"
    sample.assert_same(sample.read(lines))


def test_an_input_that_is_blank_until_it_changes(sample):
    u = np.where(changes(sample.u), sample.u.astype(str), "")
    sample.assert_same(sample.read(sample.lines(u=u)), "logged-on-change")


def test_an_outage_in_a_long_table_splits_it(sample):
    sample.t[200:] += 7200
    rows = sorted(long_form(sample, changes(sample.u)))
    assert sample.read(["time,tag,value", *("{},{},{}".format(*r) for r in rows)]).breaks == (200,)


def test_a_swinging_door_archive_keeps_the_times_of_its_steps(sample):
    def archived(values):
        kept = [0]
        for row in range(2, 300):
            line = np.linspace(values[kept[-1]], values[row], row - kept[-1] + 1)
            if np.abs(line - values[kept[-1] : row + 1]).max() > 0.4:
                kept.append(row - 1)
        return np.isin(np.arange(300), [*kept, 299])

    rows = sorted(long_form(sample, archived(sample.u), archived(sample.y)))
    data = sample.read(["time,tag,value", *("{},{},{}".format(*row) for row in rows)])
    assert data.dt == 2 and "compressed-log" in [note.code for note in data.notes]
    np.testing.assert_array_equal(data.u, sample.u)

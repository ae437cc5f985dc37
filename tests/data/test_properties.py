"""Whatever the table and its spelling, the numbers come back; whatever the bytes, no traceback."""

import io
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import pyident
from pyident.data.options import ReadOptions
from pyident.data.survey import survey

STAMPS = (None, "%Y-%m-%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%d-%b-%Y %I:%M:%S.%f %p")
MARKS = ((",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", "."))


@st.composite
def logs(draw):
    """A file's bytes, its sample time, and the u and y in it."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    count, dt = draw(st.integers(12, 90)), one_of(0.01, 0.25, 1, 7, 60)
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    u, y = (rng.normal(one_of(0, 5), 1, (2, count)) * one_of(1e-2, 1, 1e4)).round(one_of(4, 6))
    (separator, decimal), form = one_of(*MARKS), one_of(*STAMPS)
    start = draw(st.datetimes(datetime(2001, 5, 1), datetime(2001, 8, 28))).replace(microsecond=0)

    def number(value):
        return repr(float(value)).replace(".", decimal)

    time = [
        (start + timedelta(seconds=dt * k)).strftime(form) if form else number(round(dt * k, 2))
        for k in range(count)
    ]
    cells = [number(value) for value in y]
    for row in draw(st.sets(st.integers(0, count - 1), max_size=3)):
        y[row], cells[row] = np.nan, one_of("Bad", "I/O Timeout", "NaN", "#N/A")
    rows = list(zip(time, map(number, u), cells, strict=True))
    header = [("Time", one_of("OP", "op ", "OP (%)"), one_of("PV", " Pv", "PV [°C]"))]
    if draw(st.booleans()):
        header = [("Time", "Tag", "Value")]
        rows = [(row[0], tag, row[n]) for row in rows for n, tag in ((1, "OP"), (2, "PV"))]
    order = one_of((0, 1, 2), (2, 0, 1), (1, 2, 0))
    quote, end = one_of("", '"'), one_of("", separator)
    lines = [
        separator.join(f"{quote}{row[n]}{quote}" for n in order) + end
        for row in header + rows[:: one_of(1, -1)]
    ]
    lines = [*one_of([], ["Trend of unit 7", ""], ["# exported"]), *lines, *one_of([], [""])]
    text = one_of("\n", "\r\n", "\r").join([*lines, ""])
    return text.encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252")), dt, u, y


@settings(max_examples=150)
@given(logs())
def test_any_spelling_gives_the_same_samples(log):
    content, dt, u, y = log
    data = pyident.read(io.BytesIO(content), "OP", "PV")
    assert data.dt == dt
    np.testing.assert_array_equal(data.u, u)
    np.testing.assert_array_equal(data.y, y)


@settings(max_examples=150)
@given(logs(), st.data())
def test_a_damaged_file_is_read_or_refused_cleanly(log, choices):
    content = log[0]
    for _ in range(choices.draw(st.integers(1, 4))):
        first = choices.draw(st.integers(0, len(content)))
        junk = st.binary(max_size=4) | st.text('019-:,;."\n e', max_size=9).map(str.encode)
        lost = choices.draw(st.sampled_from((0, 1, 9, 200, 10**6)))
        content = content[:first] + choices.draw(junk) + content[first + lost :]
    with suppress(pyident.InputError):
        found = survey(io.BytesIO(content), None, None, ReadOptions())
        assert not np.isinf(found.data.y_matrix).any()
        assert found.rows > 0

import matplotlib
import numpy as np
import pytest

import pyident
from pyident._support.text import measured, number
from pyident.report.figures import canvas, save_figure
from pyident.report.page import Report
from pyident.report.plots import decimated, line, plot_signals

NAMES = ["<script>alert(1)</script>", r"$\nosuch{$", "_温度 & {{ 1 + 1 }}", '"><img src=x>']


def test_names_stay_text_and_the_page_needs_nothing_else(read_page, tmp_path):
    data = pyident.Dataset(y={name: np.arange(5.0) for name in [*NAMES, "bell\x07"]})
    report = Report(NAMES[0], NAMES[1], [NAMES[3]])
    section = report.section(NAMES[3]).text(NAMES[0]).code(NAMES[0]).facts({NAMES[0]: NAMES[3]})
    section.table(NAMES, [NAMES], NAMES[0]).table(NAMES, [NAMES], NAMES[0], folded=True)
    plot_signals(data, section, [data.outputs], caption=NAMES[3])
    page = read_page(report.write(tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.rows == [NAMES] * 4
    assert all(name in page.figures[0] for name in NAMES)


def test_warnings_come_first_and_empty_sections_are_left_out():
    report = Report("Title")
    report.section("Scores").text("fine")
    report.section("Nothing")
    html = report.warn("late doubt", "late doubt").html()
    assert html.index("late doubt") < html.index("Scores")
    assert html.count("late doubt") == 1
    assert "Nothing" not in html


def test_the_callers_style_neither_matters_nor_changes():
    def html():
        report = Report("Title")
        with report.section("Plot").figure() as (ax,):
            line(ax, [1, 10, 1000], [1, 2, np.inf], "curve")
            ax.set_xscale("log")
        return report.html()

    plain = html()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict(matplotlib.rcParams)
        assert html() == plain
        assert dict(matplotlib.rcParams) == before


def test_thinning_keeps_every_peak_and_a_long_gap():
    y = np.random.default_rng(0).normal(size=1_000_003)
    peaks = np.arange(17, len(y), 9973)
    y[peaks] = 50 * (-1.0) ** np.arange(len(peaks))
    y[500_100:504_000] = np.nan
    rows = decimated(y)
    assert len(rows) < 2000
    assert set(peaks) <= set(rows)
    assert np.isnan(y[rows]).any()


def test_a_picture_in_an_unknown_format_leaves_no_file(tmp_path):
    with canvas() as axes:
        save_figure(axes, tmp_path / "a.png")
        with pytest.raises(pyident.InputError, match=r"\.png"):
            save_figure(axes, tmp_path / "a.doc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_numbers():
    shown = [number(x) for x in (0.000123456, -0.0, 12345.6, 9999.7, 2.5e9, np.nan, np.inf)]
    assert shown == ["0.0001235", "0", "12346", "10000", "2.5e+09", "-", "inf"]
    assert measured(1000.12345, 0.012) == "1000.123"

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import pyident
from pyident import BlockModel, Dataset

U, Y = r"$\nosuch{$", "<script>alert(1)</script>"
MODEL = BlockModel("fopdt", values={"gain": 2, "tau": 5, "delay": 1.5}, inputs=U, outputs=Y)
STEPS = np.repeat([0.0, 1, -1, 0.5], 50)
DATA = Dataset({U: STEPS}, {Y: MODEL.simulate(STEPS) + np.sin(np.arange(200.0) ** 2) / 20})
SHOWN = {
    "data": lambda: DATA,
    "scores": lambda: pyident.validate(MODEL, [DATA, DATA[:90]], init=10),
    "result": lambda: pyident.fit(DATA, "fopdt"),
    "comparison": lambda: pyident.compare({Y: MODEL, U: MODEL}, DATA),
    "estimate": lambda: pyident.frequency_response(DATA),
    "loop": lambda: pyident.cosimulate(
        {"plant": SHOWN["result"]()}, {f"plant.{U}": 1}, 9, isolate=False
    ),
    "step": lambda: pyident.step_response(MODEL),
    "curve": lambda: pyident.static_curve(MODEL, levels=[0, 1]),
    "bode": lambda: pyident.frequency_response(MODEL),
    "tuning": lambda: pyident.tune(MODEL),
}


@pytest.fixture(autouse=True)
def no_figure_is_left():
    matplotlib.use("agg")
    pyplot.close("all")  # the examples of the manual leave their figures open
    yield
    pyplot.close("all")


@pytest.mark.parametrize("kind", SHOWN)
def test_each_plot_takes_axes_and_names_stay_text(kind, read_page):
    shown, settings = SHOWN[kind](), dict(matplotlib.rcParams)
    own = np.ravel(shown.plot())
    ax = pyplot.figure().add_subplot()
    assert shown.plot(ax=ax) is ax
    assert len(pyplot.get_fignums()) == 2 and len(ax.figure.axes) == 1 and ax.get_xlabel()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), own[0].lines[0].get_ydata())
    ax.figure.canvas.draw()  # fails if the name is taken for a formula
    assert dict(matplotlib.rcParams) == settings
    page = read_page(shown._repr_html_())
    assert "script" not in page.tags and Y in page.text


def test_responses_on_one_axes_get_their_own_colours():
    ax = pyplot.figure().add_subplot()
    for gain in (1, 3):
        pyident.step_response(MODEL.with_values({"gain": gain})).plot(ax=ax, label=f"K={gain}")
    assert [each.get_ydata()[-1] for each in ax.lines] == pytest.approx([1, 3], rel=0.01)
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["K=1", "K=3"]


def test_one_axes_for_each_panel():
    axes = pyplot.figure().subplots(2)
    assert DATA.plot(ax=axes) is axes
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), STEPS)
    for wrong in (pyplot.figure().subplots(3), "top"):
        with pytest.raises(pyident.InputError, match="or 2 of them"):
            DATA.plot(ax=wrong)


def test_a_profile_is_drawn_in_order():
    values = np.array([1.0, 2, 0])
    ax = pyident.Profile("k", 1, 0, 2, (True, True), 0.95, values, (values - 1) ** 2, 1.0).plot()
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [1, 0], [2, 1]]

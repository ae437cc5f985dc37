from dataclasses import replace

import numpy as np
import pytest

import pyident
from pyident import BlockModel, Dataset, write_report
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.report.fit import fit_sections, search_section
from pyident.report.page import Report

TRUTH = BlockModel("poly(2), tf(1,1,1)", values={"c2": 0.3, "b1": 0.2, "f1": -0.8})


def recording(model, samples, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (samples // 10, len(model.inputs))).repeat(10, axis=0)
    y = model.simulate(u)
    return Dataset(
        u, y + 0.05 * rng.normal(size=y.shape), inputs=model.inputs, outputs=model.outputs
    )


@pytest.fixture(scope="module")
def result():
    return pyident.fit(recording(TRUTH, 500), "poly(2), tf(1,1,1)", noise="arma(0,1)")


@pytest.fixture
def written(read_page, tmp_path):
    def write(subject, **options):
        path = write_report(subject, tmp_path / "r.html", **options)
        assert path.stat().st_size < 1_500_000
        return read_page(path.read_text(encoding="utf-8"))

    return write


def test_a_fit_shows_its_validation_first_and_all_its_parts(result, written):
    test = recording(TRUTH, 300, seed=1)
    test = test.replace(u=1.5 * test.u)
    page = written(result, validation=test, init=10)
    error = test.y[10:] - pyident.validate(result.model, test, init=10).traces[0].simulated[10:, 0]
    free, ahead = page.rows[1:3]
    assert (free[1], free[4], ahead[1], ahead[4]) == (
        "Free run", "the mean", "One step ahead", "the last value",
    )  # fmt: skip
    expected = [np.sqrt(np.mean(error**2)), test.y[10:].std(), np.diff(test.y[9:]).std()]
    assert list(map(float, [free[3], free[5], ahead[5]])) == pytest.approx(expected, rel=2e-3)
    assert page.text.index("extrapolates") < page.text.index("Free run")
    drawn = " ".join(page.figures)
    for part in ("95% band", "Block 0: poly(2)", "Step", "Phase", "y with itself", "y with u"):
        assert part in drawn
    f1, b1 = (list(result.parameters).index(name) for name in ("1.f1", "1.b1"))
    correlations = [row for row in page.rows if row[0] == "1.f1"][1]
    assert correlations[1 + b1] == f"{result.model.correlation[f1, b1]:.2f}"


def test_a_million_samples_stay_small_and_get_a_close_up(result, written):
    page = written(result.model, validation=recording(TRUTH, 1_000_000))
    assert "A close-up" in page.text
    assert "95% band" in page.figures[1]


def test_several_signals_and_recordings(written):
    model = BlockModel("tf(1,1,1)", inputs=["a", "<b>"], outputs=["y", "z"])
    page = written(model, validation=[recording(model, 100, seed) for seed in range(6)])
    assert "b" not in page.tags
    assert "all 6 recordings" in page.text
    assert [row[0] for row in page.rows[1:5]] == ["y", "y", "z", "z"]
    assert "z with <b>" in " ".join(page.figures)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("structure", "values", "said"),
    [
        ("tf(1,1,1)", {"f1": -1.5}, "grows without bound"),
        ("tf(1,1,1)", {"f1": -1.0}, "no residuals to test"),
        ("deadzone, ipdt", {}, "Block 0: deadzone"),
        ("poly(2)", {}, "Block 0: poly(2)"),
    ],
)
def test_awkward_models_are_reported_too(written, structure, values, said):
    page = written(BlockModel(structure, values=values), validation=recording(TRUTH, 2000))
    assert said in page.text + " ".join(page.figures)


def test_a_brief_fit_is_one_section(result):
    (section,) = fit_sections(result, title="Mine", brief=True)
    assert section.title == "Mine"
    assert [item["kind"] for item in section.items].count("figure") == 1


def test_the_search_is_ranked_and_laid_out_by_order_and_degree(read_page):
    best = Trial("poly(3), tf(2,2,1)", "", "hammerstein", 2, 3, 8, 0.0, 0.5, 80.0)
    others = [
        replace(best, structure="poly(2), tf(1,1,1)", order=1, degree=2, criterion=9, rmse=0.7),
        replace(best, structure="tf(2,2,1)", family="linear", degree=1, criterion=20, rmse=0.9),
        replace(best, structure="poly(9), tf(2,2,1)", degree=9, error="Too few levels."),
    ]
    section = search_section(SearchTable((best, *others), "BIC", 100))
    rows = read_page(Report("").add(section).html()).rows
    assert rows[1] == ["1", "poly(3), tf(2,2,1)", "8", "0.0", "80.00"]
    assert rows[5] == ["poly(9), tf(2,2,1)", "Too few levels."]
    assert rows[6:] == [
        ["Order", "Linear", "Degree 2", "Degree 3"],
        ["1", "-", "0.7", "-"],
        ["2", "0.9", "-", "0.5"],
    ]


def test_a_tuning_shows_responses_margins_and_feedforward(written):
    values = {"tau[y,u]": 8, "delay[y,u]": 2.5, "tau[y,d]": 5, "delay[y,d]": 6.5}
    data = recording(BlockModel("fopdt", inputs=["u", "d"], values=values), 400)
    page = written(pyident.tune(pyident.fit(data, "fopdt"), disturbances="d"))
    for part in ("Set-point step", "Load step", "Across the uncertainty", "with feedforward"):
        assert part in " ".join(page.figures)


def test_a_comparison_draws_every_model(result, written):
    page = written(pyident.compare({"true": TRUTH, "fitted": result}, recording(TRUTH, 200, 1)))
    assert {row[0] for row in page.rows[1:]} == {"true", "fitted"}
    assert "true (" in page.figures[0] and "fitted (" in page.figures[0]


def test_what_cannot_be_reported_leaves_no_file(result, tmp_path):
    with pytest.raises(pyident.InputError, match="then the file's path"):
        write_report(tmp_path / "r.html", result)
    assert not list(tmp_path.iterdir())

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset, InputError, RunError
from pyident.estimate.methods.shared_denominator.bayes import variational_bayes
from pyident.estimate.methods.shared_denominator.layout import Layout
from pyident.estimate.methods.shared_denominator.regression import Regression

pytestmark = pytest.mark.filterwarnings("error", "ignore::pyident.PyidentWarning")

each_method = pytest.mark.parametrize("method", ["rls", "vb", "alvb"])


def free_run_error(model, data, clean):
    """The worst output's, as a share of its standard deviation."""
    return np.max(
        np.sqrt(np.mean((model.simulate(data.u) - clean) ** 2, axis=0)) / clean.std(axis=0)
    )


@each_method
@pytest.mark.parametrize(
    ("shape", "c"),
    [((1, 1, 1, 1, 4), ()), ((3, 1, 2, 2, 0), (0.6,)), ((1, 3, 3, 3, 1), (-0.4, 0.3))],
    ids=["dead time", "three inputs", "three outputs"],
)
def test_plants_of_other_orders_units_and_offsets(hammerstein, method, shape, c):
    data, _ = hammerstein(*shape, c)
    structure = "poly(3), tf({},{},{})".format(*shape[2:])
    result = pyident.fit(data, structure, noise=f"shared({len(c)})", method=method)
    assert (result.converged, result.method) == (True, method)
    assert free_run_error(result.model, *hammerstein(*shape, draw=1)) < 0.02
    found = [each.value for name, each in result.parameters.items() if name.startswith("noise")]
    assert found == pytest.approx(list(c) * shape[1], abs=0.08)


@each_method
def test_data_without_noise(hammerstein, method):
    data, clean = hammerstein(2, 2, 2, 2, 1, noise=0, samples=500)
    result = pyident.fit(data, "poly(3), tf(2,2,1)", noise="shared(0)", method=method)
    assert free_run_error(result.model, data, clean) < 1e-5


@pytest.mark.parametrize("curves", ["spline(6)", "pwl(12)", "each(poly(3), spline(5))"])
def test_any_curve_that_is_linear_in_its_parameters(hammerstein, curves):
    data, clean = hammerstein(2, 1, 2, 2, 1)
    result = pyident.fit(data, f"{curves}, tf(2,2,1)", noise="shared(0)", method="vb")
    assert free_run_error(result.model, data, clean) < 0.02


def test_rls_equals_least_squares_and_needs_no_noise_model(feedback_loop):
    data = feedback_loop(3)
    u, y = data.u, data.y
    rows = np.column_stack([u[1:-1], u[:-2], -y[1:-1], -y[:-2], np.ones(len(y) - 2)])
    exact, (squares,), *_ = np.linalg.lstsq(rows, y[2:])
    std = np.sqrt(np.linalg.inv(rows.T @ rows).diagonal() * squares / len(rows))
    result = pyident.fit(data, "tf(2,2,1)", method="rls")
    found = [result.parameters[name] for name in ("b1", "b2", "f1", "f2")]
    assert str(result.model.noise) == "shared(0)"
    assert [each.value for each in found] == pytest.approx(exact[:4], rel=1e-6)
    assert [each.std for each in found] == pytest.approx(std[:4], rel=0.01)
    assert exact[:4] == pytest.approx([0.4, 0.2, -1.2, 0.5], abs=0.05)


def test_the_result_starts_a_fit_and_agrees_with_it(hammerstein, tmp_path):
    data, _ = hammerstein(2, 2, 2, 2, 1)
    first = pyident.fit(data, "poly(3), tf(2,2,1)", noise="shared(0)", method="vb")
    refined = pyident.fit(data, start=pyident.load(first.model.save(tmp_path / "m.json")))
    for name, each in refined.parameters.items():
        assert first.parameters[name].value == pytest.approx(each.value, abs=0.3 * each.std), name
        assert first.parameters[name].std == pytest.approx(each.std, rel=0.15), name


def test_the_deviations_match_the_scatter_in_coloured_noise(hammerstein):
    fits = []
    for draw in range(40):
        data, _ = hammerstein(1, 1, 2, 2, 1, (0.7,), noise=0.3, samples=1000, draw=draw)
        fits.append(pyident.fit(data, "poly(3), tf(2,2,1)", noise="shared(1)", method="alvb"))
    for name in ("f1", "f2", "b2", "0.c3", "noise.c1"):
        found = [each.parameters[name] for each in fits]
        ratio = np.std([each.value for each in found]) / np.mean([each.std for each in found])
        assert 0.7 < ratio < 1.4, name


@each_method
def test_several_records_with_missing_outputs(hammerstein, method):
    (data, clean), (other, _) = (hammerstein(1, 2, 2, 2, 1, (0.5,), draw=draw) for draw in (0, 1))
    y = np.array(data.y)
    y[100:140, 0], y[::37, 1] = np.nan, np.nan
    records = [data.replace(y=y), other[500:]]
    result = pyident.fit(records, "poly(3), tf(2,2,1)", noise="shared(1)", method=method)
    assert free_run_error(result.model, data, clean) < 0.02


def test_a_noise_polynomial_with_outer_roots_gives_its_mirror_image(hammerstein):
    data, _ = hammerstein(1, 1, 2, 2, 1, (1.5, 2), samples=8000)
    result = pyident.fit(data, "poly(3), tf(2,2,1)", noise="shared(2)", method="alvb")
    found = [result.parameters[f"noise.c{lag}"].value for lag in (1, 2)]
    assert found == pytest.approx([0.75, 0.5], abs=0.04)


@pytest.mark.parametrize("c", [(0, 0), (1.5, 2)])
def test_the_limit_saves_a_start_from_which_plain_vb_diverges(c):
    u, e = np.random.default_rng(0).normal(size=(2, 8000))
    f = [1, -1.8656, 0.8717]
    y = lfilter([0, 0.07, -0.06], f, u) + lfilter([1, 1.5, 2], f, 0.05 * e)
    regression = Regression(Layout(1, (1,), 2, 2, 1, 2), [(u[:, None], y[:, None])])
    start = np.r_[np.zeros(5), c]
    with pytest.raises(RunError, match=r'diverged.*method="alvb"'):
        variational_bayes(regression, limited=False, start=start)
    estimate = variational_bayes(regression, limited=True, start=start)
    assert estimate.converged
    assert estimate.theta[[0, 1, -2, -1]] == pytest.approx([*f[1:], 0.75, 0.5], abs=0.05)


def measured_with_white_noise(f, noise, samples, seed=0):
    """C then equals F, which is the hardest case for these estimators."""
    rng = np.random.default_rng(seed)
    u = np.r_[np.zeros(5), rng.uniform(-1, 1, samples // 5).repeat(5)]
    clean = lfilter([0, 1, 0.5], f, u + 0.5 * u**2)
    return Dataset(u, rng.normal(clean, noise * clean.std())), clean


def test_vb_says_that_it_diverged_where_alvb_converges():
    data, clean = measured_with_white_noise([1, -1.8, 0.95], 0.3, 3000)
    with pytest.raises(RunError, match=r'diverged.*method="alvb"'):
        pyident.fit(data, "poly(2), tf(2,2,1)", noise="shared(2)", method="vb")
    result = pyident.fit(data, "poly(2), tf(2,2,1)", noise="shared(2)", method="alvb")
    assert result.converged
    assert free_run_error(result.model, data, clean) < 0.06


def test_rls_says_when_one_pass_is_not_enough():
    data, _ = measured_with_white_noise([1, -1.8, 0.95], 0.3, 3000)
    result = pyident.fit(data, "poly(2), tf(2,2,1)", noise="shared(2)", method="rls")
    assert abs(result.parameters["f1"].value + 1.8) > 3 * result.parameters["f1"].std
    assert any(each.code == "rough-estimate" for each in result.warnings)


def test_rls_says_that_it_diverged():
    rng = np.random.default_rng(0)
    u = np.r_[np.zeros(5), rng.uniform(-1, 1, 60).repeat(5)[5:]]
    clean = lfilter([0, 1, 0.5], [1, -1.1, 0.28], u + 0.5 * u**2)
    y = clean / clean.std() + lfilter([1, -2, 1], [1, -1.1, 0.28], 0.3 * rng.normal(size=300))
    with pytest.raises(RunError, match=r'diverged.*method="pem"'):
        pyident.fit(Dataset(u, y), "poly(2), tf(2,2,1)", noise="shared(2)", method="rls")


def test_too_few_iterations_are_not_called_converged(hammerstein):
    data, _ = hammerstein(1, 1, 2, 2, 1, (0.7,))
    result = pyident.fit(data, "tf(2,2,1)", noise="shared(1)", method="vb", max_iterations=1)
    assert not result.converged
    assert result.warnings[0].code == "not-converged"


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ("sopdt", {}, "one tf block"),
        ("poly(3)", {}, "one tf block"),
        ("tf(2,2,1), poly(3)", {}, "one tf block"),
        ("tf(1,1,1), tf(1,1,1)", {}, "one tf block"),
        ("abs, poly(2), tf(2,2,1)", {}, "one tf block"),
        ("parallel(tf(1,1,1), tf(1,1,1))", {}, "one tf block"),
        ("wavenet(3), tf(2,2,1)", {}, "linear in their parameters"),
        ("pwl(4, monotone=true), tf(2,2,1)", {}, "cannot keep the limits"),
        ("tf(2,2,1)", {"noise": None}, r'needs noise="shared\(nc\)"'),
        ("tf(2,2,1)", {"noise": "arma(1,1)"}, r'needs noise="shared\(nc\)", not "arma'),
        ("tf(2,2,1)", {"fixed": {"f1": 0}}, "takes no fixed="),
        ("tf(2,2,1)", {"loss": "huber"}, "takes no loss="),
        ("pwl(30), tf(4,2,1)", {}, "Too few samples"),
        ("pwl(30), tf(40,2,1)", {}, "at most 1000"),
    ],
)
def test_requests_that_do_not_suit_the_method(structure, options, message):
    data = Dataset(*np.random.default_rng(0).normal(size=(2, 200)))
    with pytest.raises(InputError, match=f'{message}.*method="pem"'):
        pyident.fit(data, structure, method="vb", **{"noise": "shared(1)", **options})

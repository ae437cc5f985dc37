import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import Dataset, InputError, fit

B, F = [1, 0.5], [1, -1.5, 0.7]


def delayed(nk):
    return [0] * nk + B


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_auto_finds_a_linear_model_with_the_true_delay(pole, known):
    u = known.rng.normal(size=3000)
    noise = lfilter([0.3], [1, -pole], known.rng.normal(size=3000))
    result = fit(Dataset(u + 20, lfilter(delayed(12), F, u) + noise - 300), "auto")
    assert result.structure == "tf(2,2,12)" and not result.search.failures
    assert str(result.model.noise) == ("arma(0,1)" if pole else "None")
    criteria = [each.criterion for each in result.search if not each.error]
    assert result.search[0].structure == result.structure and criteria == sorted(criteria)


def test_auto_takes_a_step_test_for_a_process_model(known):
    t = np.arange(300.0)
    y = 50 - 6 * np.expm1(-np.maximum(t - 20 - 8.5, 0) / 30)
    result = fit(Dataset(10 + 2.0 * (t >= 20), known.noisy(y, 0.02)), "auto")
    assert result.structure == "fopdt"
    assert result.parameters["gain"].value == pytest.approx(3, rel=0.01)


@pytest.mark.slow
def test_auto_finds_the_family(known):
    u, fresh = known.rng.uniform(-2, 2, (2, 1200))
    y, expected = (np.clip(known.filtered(delayed(3), F, each), -4, 6) for each in (u, fresh))
    result = fit(Dataset(u, known.noisy(y)), "auto")
    assert result.structure == "tf(2,2,3), saturation"
    assert known.error(result.model, fresh, expected) < 0.02


def test_a_family_lays_out_order_against_degree(known):
    u = known.rng.uniform(-2, 2, 800)
    result = fit(Dataset(u, known.noisy(lfilter(delayed(2), F, u + u**2))), "hammerstein")
    assert result.structure == "poly(2), tf(2,2,2)"
    grid = result.search.grid()
    assert {(order, degree) for order in (1, 2, 3) for degree in (1, 2, 3, 4)} <= set(grid)
    assert grid[2, 2].fit > 94 > 60 > max(grid[2, 1].fit, grid[1, 2].fit)


@pytest.mark.parametrize(
    ("family", "c", "d", "noise"),
    [
        ("arx", [1], F, "shared(0)"),
        ("armax", [1, 0.6, 0.3], F, "shared(2)"),
        ("bj", [1, 0.7], [1, -0.8], "arma(1,1)"),
    ],
)
def test_linear_families(family, c, d, noise, known):
    u, e = known.rng.normal(size=(2, 1500))
    result = fit(Dataset(u, lfilter(delayed(4), F, u) + lfilter(c, d, 0.3 * e)), family)
    assert (result.structure, str(result.model.noise)) == ("tf(2,2,4)", noise)


def test_each_input_gets_its_own_orders_and_delay(known):
    u = known.rng.normal(size=(1200, 2))
    y = lfilter(delayed(1), F, u[:, 0]) + lfilter([0] * 9 + [2], [1, -0.8], u[:, 1])
    assert fit(Dataset(u, known.noisy(y)), "oe").structure == "pairs(tf(2,2,1), tf(1,1,9))"


def test_failures_are_listed_and_all_failing_is_an_error(known):
    u = known.rng.choice([-1.0, 1.0], 300)
    data = Dataset(u, known.noisy(lfilter(delayed(1), F, u)))
    result = fit(data, ["tf(1,1,1)", "poly(3), tf(2,2,1)", "tf(2,2,1)", "tf(150,2,1)"])
    assert result.structure == "tf(2,2,1)"
    assert [each.error[:15] for each in result.search.failures] == [
        "The input u is ",
        "Too few samples",
    ]
    with pytest.raises(InputError, match=r"candidates of the search failed.*only 2 levels"):
        fit(data, "hammerstein")


def test_a_curve_that_the_data_does_not_call_for_is_said_to_be_so(known):
    u = known.rng.normal(size=500)
    result = fit(Dataset(u, known.noisy(lfilter([0, 1], [1, -0.5], u))), "wiener")
    assert result.search[0].structure == "tf(1,1,1)" != result.structure
    assert any(each.code == "simpler-model" for each in result.warnings)


def test_a_long_delay_behind_an_even_curve(known):
    """No linear model responds, so its delay is no guide."""
    u = known.rng.normal(size=800)
    y = lfilter(delayed(23), [1, 0.6, 0.5], u**2)
    assert fit(Dataset(u, known.noisy(y)), "hammerstein").structure == "poly(2), tf(2,2,23)"


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_beats_a_lag_that_never_settles(seed):
    u = np.repeat([50.0, 55, 45, 50, 42, 58], 60)
    y = 0.01 * np.cumsum(np.append([0, 0, 0], u[:-3] - 50))
    y += 0.05 * np.random.default_rng(seed).normal(size=len(u))
    assert fit(Dataset(u, y), ["fopdt", "ipdt"]).structure == "ipdt"


def test_neighbours_that_cannot_win_are_not_fitted(known):
    """A delay that is one sample off, for one, leaves far more error than its parent."""
    u = known.rng.uniform(-1, 1, 2000)
    y = lfilter(delayed(3), [1, 0.6, 0.5], u + u**2 + u**3)
    result = fit(Dataset(u, known.noisy(y)), "hammerstein", noise="none")
    assert result.structure == "poly(3), tf(2,2,3)"
    assert "poly(3), tf(2,2,4)" not in [each.structure for each in result.search]

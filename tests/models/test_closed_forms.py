"""Each block against its formula, computed another way."""

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

from pyident import BlockModel, frequency_response

U = np.append(0, np.random.default_rng(0).normal(size=200))
GRID = np.linspace(-4, 5, 181)


@pytest.mark.parametrize("nk", [0, 1, 5])
def test_transfer_function_acts_first_at_lag_nk(nk):
    model = BlockModel(f"tf(2,2,{nk})", values={"b1": 2, "b2": -1, "f1": -1.2, "f2": 0.5})
    expected = signal.lfilter([0] * nk + [2, -1], [1, -1.2, 0.5], U)
    np.testing.assert_allclose(model.simulate(U), expected, atol=1e-12)


def test_laguerre_filter():
    a, h = 0.7, [1.0, -0.5, 0.25]
    model = BlockModel("laguerre(3, 0.7)", values={f"h{i + 1}": v for i, v in enumerate(h)})
    term, expected = signal.lfilter([0, np.sqrt(1 - a * a)], [1, -a], U), 0
    for weight in h:
        expected, term = expected + weight * term, signal.lfilter([-a, 1], [1, -a], term)
    np.testing.assert_allclose(model.simulate(U), expected, atol=1e-12)


def test_state_space():
    values = {"A1_1": 0.5, "A1_2": 0.3, "A2_1": -0.4, "A2_2": 0.8, "B2_1": 2, "C1_2": -1}
    system = ([[0.5, 0.3], [-0.4, 0.8]], [[1], [2]], [[1, -1]], [[0]], 1)
    expected = signal.dlsim(system, U)[1][:, 0]
    np.testing.assert_allclose(BlockModel("ss(2)", values=values).simulate(U), expected, atol=1e-12)


@pytest.mark.parametrize("delay", [0.0, 0.6, 2.0, 14.8])
@pytest.mark.parametrize(
    ("text", "values", "num", "den"),
    [
        ("fopdt", {"tau": 7}, [3], [7, 1]),
        ("sopdt", {"a": 20, "b": 12}, [3], [20, 12, 1]),
        ("sopdt", {"a": 25, "b": 10}, [3], [25, 10, 1]),
        ("sopdt", {"a": 25, "b": 2}, [3], [25, 2, 1]),
        ("sopdt(zero)", {"a": 20, "b": 12, "n": -9}, [-9, 3], [20, 12, 1]),
        ("ipdt", {}, [3], [1, 0]),
    ],
)
def test_process_models_are_sampled_exactly_with_any_dead_time(text, values, num, den, delay):
    fine = np.append(np.zeros(round(delay / 0.2)), U.repeat(10))[: 10 * len(U)]
    expected = signal.lsim((num, den), fine, 0.2 * np.arange(len(fine)), interp=False)[1][::10]
    model = BlockModel(text, dt=2, values={"gain": 3, "delay": delay, **values})
    np.testing.assert_allclose(model.simulate(U), expected, atol=1e-9)


def test_polynomial_goes_on_straight_beyond_its_range():
    values = {"c1": 1, "c2": -2, "c3": 0.5, "offset": 4, "center": 1, "low": -1, "high": 3}
    curve = np.polynomial.Polynomial([4, 1, -2, 0.5])
    inside = np.clip(GRID, -1, 3)
    expected = curve(inside - 1) + curve.deriv()(inside - 1) * (GRID - inside)
    np.testing.assert_allclose(BlockModel("poly(3)", values=values).simulate(GRID), expected)


KNOTS, SLOPES = [-2.0, -0.5, 0.0, 1.5, 3.0], [0.5, 2.0, -1.0, 0.25]
KNOTTED = {
    **{f"knot{i + 1}": each for i, each in enumerate(KNOTS)},
    **{f"slope{i + 1}": each for i, each in enumerate(SLOPES)},
    **{"center": -2.0, "offset": 7.0},
}


def with_tails(curve):
    inside = np.clip(GRID, KNOTS[0], KNOTS[-1])
    return curve(inside) + (GRID - inside) * np.where(GRID < 0, SLOPES[0], SLOPES[-1])


def test_piecewise_linear_curve():
    heights = 7 + np.append(0, np.cumsum(np.diff(KNOTS) * SLOPES))
    expected = with_tails(lambda u: np.interp(u, KNOTS, heights))
    np.testing.assert_allclose(BlockModel("pwl(5)", values=KNOTTED).simulate(GRID), expected)


def test_spline_is_the_natural_one_through_its_knots():
    model = BlockModel("spline(5)", values=KNOTTED)
    natural = CubicSpline(KNOTS, model.simulate(KNOTS), bc_type="natural")
    np.testing.assert_allclose(model.simulate(GRID), with_tails(natural))
    assert natural(-2.0) == pytest.approx(7)


W = (GRID - 0.5) / 0.8
UNIT = {"slope": 2, "height1": 3, "position1": 0.5, "width1": 0.8}


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("wavenet(1)", UNIT, 2 * GRID + 3 * (1 - W**2) * np.exp(-(W**2) / 2)),
        ("sigmoid(1)", UNIT, 2 * GRID + 3 * np.tanh(W)),
        ("saturation", {"lower": -1, "upper": 2}, np.clip(GRID, -1, 2)),
        ("deadzone", {"lower": -1, "upper": 2}, np.minimum(GRID + 1, 0) + np.maximum(GRID - 2, 0)),
        ("abs", {"slope": 2, "zero": 1, "offset": 3}, 3 + 2 * np.abs(GRID - 1)),
    ],
)
def test_other_curves(text, values, expected):
    np.testing.assert_allclose(BlockModel(text, values=values).simulate(GRID), expected, atol=1e-12)


def test_backlash_loses_its_width_at_each_turn_but_not_in_its_slope():
    model = BlockModel("backlash", values={"width": 2})
    assert model.simulate([5, 5.5, 8, 7, 3, 3, 6]).tolist() == [5, 5, 7, 7, 4, 4, 5]
    response = frequency_response(BlockModel("backlash, poly(1)", values={"width": 2}))
    np.testing.assert_allclose(response.magnitude.y, 1)

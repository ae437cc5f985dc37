import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import (
    AdaptiveWiener,
    InputError,
    Noise,
    RunError,
    Schedule,
    cosimulate,
)
from pyident.cosim.components import wiener


class Cooler:
    """A cooling valve in %, two lags, and a temperature in K whose gain varies tenfold."""

    inputs, outputs, delayed, dt = ("valve",), ("T",), ("valve",), 5.0

    def __init__(self, valve_unit=1.0, kelvin=1.0, zero=0.0):
        self.units_in = valve_unit, kelvin, zero
        self.first = self.second = 40.0

    def step(self, t, inputs):
        valve_unit, kelvin, zero = self.units_in
        self.first += 0.25 * (inputs["valve"] / valve_unit - self.first)
        self.second += 0.8 * (self.first - self.second)
        return {"T": zero + kelvin * temperature(self.second)}


def temperature(valve):
    return 290 + 160 * np.exp(-valve / 25)


def cooled(valve_unit=1.0, kelvin=1.0, zero=0.0, **settings):
    """The true error in K through 18 set-point steps, and the record."""
    levels = [temperature(40), *[300, 370, 330] * 6]
    controller = AdaptiveWiener(
        dt=5,
        span=(zero + 290 * kelvin, zero + 390 * kelvin),
        limits=(0, 100 * valve_unit),
        operating_point=(40 * valve_unit, zero + kelvin * temperature(40)),
        **{"pole": 0.75, "gain": 0.4, "slope": -0.5 * valve_unit / kelvin, **settings},
    )
    parts = {
        "c": controller,
        "plant": Cooler(valve_unit, kelvin, zero),
        "r": Schedule({300 * i: zero + kelvin * level for i, level in enumerate(levels)}),
        "n": Noise(amplitude=0.2 * kelvin, seed=3),
    }
    connect = {"c.setpoint": "r.y", "c.measurement": "plant.T + n.y", "plant.valve": "c.u"}
    data = cosimulate(parts, connect, 300 * len(levels))
    return np.abs(data["plant.T"] - data["r.y"]).reshape(len(levels), -1) / kelvin, data


def test_rls_learns_to_control_another_plant_with_a_negative_gain():
    error, data = cooled()
    frozen, _ = cooled(estimator="frozen")
    assert error[-6:].sum() < 0.5 * frozen[-6:].sum()
    assert error[-6:, -10:].mean(axis=1).max() < 0.2
    assert all((data[f"c.slope{i}"] < 0).all() for i in range(1, 17))


@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
@pytest.mark.parametrize("estimator", ["rls", "gradient"])
def test_units_and_offsets_do_not_matter(estimator):
    other, _ = cooled(1e-4, 1.8e3, -4.6e5, estimator=estimator)
    assert other == pytest.approx(cooled(estimator=estimator)[0], abs=1e-4)


def test_rls_recovers_the_curve_of_a_plant_in_its_model_class():
    knots, slopes = np.linspace(100, 500, 5), np.array([0.3, 0.08, 0.05, 0.2])
    f = np.r_[0, np.cumsum(100 * slopes)] - 38
    controller = AdaptiveWiener(
        dt=1, span=(100, 500), limits=(0, 60), operating_point=(30, 300), pole=0.6, knots=5
    )
    state = 0.0
    for setpoint in np.repeat(np.random.default_rng(0).uniform(110, 490, 80), 6):
        given = controller.step(
            0, {"setpoint": setpoint, "measurement": np.interp(state, f, knots)}
        )
        state = 0.6 * state + 0.8 * (given["u"] - 30)
    assert [given[f"slope{i}"] for i in range(1, 5)] == pytest.approx(slopes, rel=0.01)


def test_with_the_true_model_the_closed_loop_pole_is_one_minus_gain():
    controller = AdaptiveWiener(
        dt=1,
        span=(0, 9),
        limits=(-99, 99),
        operating_point=(1, 5),
        pole=0.6,
        slope=0.5,
        gain=0.3,
        estimator="frozen",
    )
    state, errors = 0.0, []
    for _ in range(12):
        y = 5 + state / 0.5
        errors.append(6 - y)
        state = 0.6 * state + 0.8 * (controller.step(0, {"setpoint": 6, "measurement": y})["u"] - 1)
    assert errors == pytest.approx(0.7 ** np.arange(12))


def test_the_zeros_polynomial_is_the_numerator_of_the_laguerre_filters():
    u, filters, response = np.random.default_rng(0).normal(size=30), ca.DM.zeros(3), []
    for each in u:
        response.append(float(ca.dot(filters, ca.DM([1, 0.4, -0.3]))))
        filters = wiener.laguerre_next(filters, each, 0.6)
    numerator = 0.8 * np.r_[0, wiener.zeros_polynomial([0.4, -0.3], 0.6)]
    assert response == pytest.approx(lfilter(numerator, np.poly([0.6] * 3), u))


def mirrored(polynomial):
    symbols = ca.SX.sym("b", 3)
    function = ca.Function("f", [symbols], [wiener.minimum_phase(ca.vertsplit(symbols))])
    return function(polynomial).full().ravel()


def test_zeros_outside_the_unit_circle_are_mirrored_and_the_gain_is_kept():
    for polynomial in np.random.default_rng(0).normal(size=(200, 3)):
        roots = np.roots(polynomial)
        expected = np.poly(np.where(abs(roots) > 1, 1 / roots.conj(), roots)).real
        assert mirrored(polynomial) == pytest.approx(expected * polynomial.sum() / expected.sum())


@pytest.mark.parametrize(
    ("polynomial", "expected"),
    [
        ([0, 2, 1], [2, 1, 0]),
        ([0, 0, 3], [3, 0, 0]),
        ([3, 0, 0], [3, 0, 0]),
        ([1, -4, 4], [4, -4, 1]),
    ],
)
def test_mirroring_copes_with_zeros_at_infinity_and_double_zeros(polynomial, expected):
    assert mirrored(polynomial) == pytest.approx(expected)


def test_an_estimate_that_folds_over_gets_a_warning(finds):
    with finds("adaptation-lost"):
        cooled(estimator="gradient")


def test_an_estimate_that_diverges_ends_the_run():
    with pytest.raises(RunError, match=r"diverges: c\.slope.*step size"):
        cooled(estimator="gradient", slope=-8.0, step_size=0.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"pole": 1.0},
        {"gain": 2.5},
        {"slope": 0},
        {"knots": 1},
        {"forgetting": 1.1},
        {"limits": (0, np.inf)},
        {"span": (3, 3)},
        {"operating_point": (7, 0.5)},
        {"estimator": "sg"},
    ],
)
def test_bad_settings_are_refused_by_name(settings):
    good = {"dt": 1, "span": (3, 11), "limits": (0, 2), "operating_point": (0.5, 7)}
    with pytest.raises(InputError, match=next(iter(settings))):
        AdaptiveWiener(**{**good, **settings})

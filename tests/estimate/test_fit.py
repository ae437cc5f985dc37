"""Known systems are recovered, with no first guess."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter, lsim

import pyident
from pyident import Chain, Dataset, Parameter, fit

B, F = [0, 1, 0.5], [1, -1.5, 0.7]
HAMMERSTEIN, ARMA = "poly(3), tf(2,2,1)", "arma(1,2)"


def cubic(u):
    return u + 0.5 * u**2 + 0.25 * u**3


def box_jenkins(samples=3000):
    rng = np.random.default_rng(1)
    u = rng.uniform(-2, 2, samples)
    noise = lfilter([1, 0.5], [1, -1.3, 0.4], 0.3 * rng.normal(size=samples))
    return u, lfilter(B, F, cubic(u)) + noise


def values(result):
    return np.array([each.value for each in result.parameters.values()])


def test_hammerstein_box_jenkins():
    result = fit(Dataset(*box_jenkins()), HAMMERSTEIN, noise=ARMA)
    truth = {"f1": -1.5, "f2": 0.7, "noise.c1": 0.5, "d1": -1.3, "d2": 0.4}
    for name, value in truth.items():
        found = result.parameters[name]
        assert abs(found.value - value) < 3.5 * found.std < 0.1
    assert result.converged and result.warnings == []
    assert result.scores.prediction.rmse == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("change", [(1, 20, 1, 1000), (1e-4, 0, 1e5, 0), (-3e6, 1e8, 1e-9, 1e-6)])
def test_units_and_offsets_do_not_matter(change):
    (u, y), (a, b, c, d) = box_jenkins(), change
    plain = fit(Dataset(u, y), HAMMERSTEIN, noise=ARMA).model.simulate(u)
    other = fit(Dataset(a * u + b, c * y + d), HAMMERSTEIN, noise=ARMA).model.simulate(a * u + b)
    np.testing.assert_allclose((other - d) / c, plain, atol=1e-3)


def test_lm_and_ipopt_reach_one_optimum():
    data = Dataset(*box_jenkins(1000))
    lm, ipopt = (fit(data, HAMMERSTEIN, noise=ARMA, solver=each) for each in ("lm", "ipopt"))
    assert ipopt.converged and "IPOPT" in ipopt.message
    np.testing.assert_allclose(values(ipopt), values(lm), atol=1e-4)


@pytest.mark.cc
def test_compiled_and_interpreted_give_the_same_fit():
    data = Dataset(*box_jenkins(1000))
    fast, slow = (fit(data, HAMMERSTEIN, noise=ARMA, compiled=each) for each in (True, False))
    assert fast.compiled and not slow.compiled
    np.testing.assert_allclose(values(fast), values(slow), rtol=1e-9)


def test_the_normalisation_is_the_stated_one(known):
    u = known.rng.uniform(-2, 2, 2000)
    y = known.noisy(np.tanh(0.1 * known.filtered(B, F, -cubic(u))), 0.01)
    model = fit(Dataset(u, y), "poly(3), tf(2,2,1), poly(3)").model
    p = {name: each.value for name, each in model.parameters.items()}
    curve = np.polyval([p["0.c3"], p["0.c2"], p["0.c1"], 0], u - u.mean())
    assert curve.std() == pytest.approx(u.std(), rel=1e-6) and p["0.c1"] > 0
    assert (p["1.b1"] + p["1.b2"]) / (1 + p["1.f1"] + p["1.f2"]) == pytest.approx(1, rel=1e-6)
    assert p["2.c1"] < 0


SYSTEMS = {
    "tf(2,2,1), poly(2)": lambda f, u: f(B, F, u) ** 2,
    "tf(2,2,1), abs": lambda f, u: np.abs(f(B, F, u) - 1),
    "tf(2,2,1), saturation": lambda f, u: np.clip(f(B, F, u), -3, 2),
    "poly(2), tf(2,2,1)": lambda f, u: f(B, F, u**2),
    "deadzone, ss(2)": lambda f, u: f(B, F, u - np.clip(u, -0.4, 0.9)),
    "saturation, laguerre(8)": lambda f, u: f([0, 1], [1, -1.1, 0.3], np.clip(u, -1, 0.5)),
    "sigmoid(1), tf(2,2,1), spline(8)": lambda f, u: np.exp(0.15 * f(B, F, np.tanh(3 * u - 1))),
    "tf(1,1,1), poly(3), tf(2,2,1)": lambda f, u: f(B, F, cubic(f([0, 1], [1, 0.5], u))),
    "sigmoid(2), tf(2,2,1)": lambda f, u: f(B, F, np.tanh(4 * u)),
    "parallel([poly(2), fopdt], tf(2,2,1))": lambda f, u: (
        f([0] * 11 + [0.3], [1, -0.95], u**2) + f(B, F, u)
    ),
    "parallel([poly(3), fopdt], tf(2,2,1))": lambda f, u: (
        f([0, 0, 0, 0.6], [1, -0.9], cubic(u)) + f(B, F, u)
    ),
}


@pytest.mark.parametrize("structure", SYSTEMS)
def test_compositions(structure, known):
    u, fresh = known.rng.uniform(-2, 2, (2, 2000))
    y, expected = (SYSTEMS[structure](known.filtered, each) for each in (u, fresh))
    result = fit(Dataset(u, known.noisy(y)), structure)
    assert result.converged
    assert known.error(result.model, fresh, expected) < 0.02


@pytest.mark.parametrize("structure", ["poly(2), tf(2,2,1)", "each(poly(2), poly(2)), ss(5)"])
def test_two_inputs_and_two_outputs(structure, known):
    def plant(u):
        f, a, b = known.filtered, u[:, 0] + 0.4 * u[:, 0] ** 2, u[:, 1] - 0.3 * u[:, 1] ** 2
        first = f(B, F, a) + f([0, -2], [1, -0.8], b)
        second = f([0, 1], [1, 0.5], a) + f([0, 0.3], [1, -0.95], b)
        return np.column_stack([first + 50, 1e3 * second])

    u, fresh = known.rng.normal(size=(2, 1500, 2))
    model = fit(Dataset(u, known.noisy(plant(u))), structure).model
    assert known.error(model, fresh, plant(fresh)) < 0.02


def lagged_response(u, gain, tau, delay):
    fine = np.append(np.full(round(10 * delay), u[0]), u.repeat(10))[: 10 * len(u)] - u[0]
    return lsim(([gain], [tau, 1]), fine, 0.1 * np.arange(len(fine)), interp=False)[1][::10]


def test_a_dead_time_of_7_4_samples(known):
    u = 30 + known.rng.choice([-5.0, 5.0], 40).repeat(20)
    y = known.noisy(200 + lagged_response(u, -1.5, 12, 7.4), 0.02)
    found = fit(Dataset(u, y, dt=3), "fopdt").parameters
    for name, value in {"gain": -1.5, "tau": 36, "delay": 22.2, "offset": 200}.items():
        assert found[name].value == pytest.approx(value, rel=0.005)


def test_each_pair_has_its_own_dead_time(known):
    u = known.rng.choice([-1.0, 1.0], (30, 2)).repeat(25, axis=0)
    y = lagged_response(u[:, 0], 2, 10, 3.3) + lagged_response(u[:, 1], -1, 30, 41.7)
    found = fit(Dataset({"OP": u[:, 0], "load": u[:, 1]}, {"PV": known.noisy(y, 0.02)}), "fopdt")
    assert found.parameters["delay[PV,OP]"].value == pytest.approx(3.3, abs=0.1)
    assert found.parameters["delay[PV,load]"].value == pytest.approx(41.7, abs=0.3)


def test_an_integrator_with_its_balance_and_a_level_for_each_record(known):
    def record(level):
        u = 40 + known.rng.uniform(-5, 5, 15).repeat(20)
        held = np.append([u[0]] * 4, u[:-4])
        return Dataset(u, known.noisy(level + 0.2 * np.cumsum(held - 41), 0.005))

    found = fit([record(10), record(70)], "ipdt").parameters
    for name, value in {"gain": 0.2, "delay": 3, "balance": 41}.items():
        assert found[name].value == pytest.approx(value, rel=0.02)


def test_two_recordings_from_different_states_give_the_one_model(known):
    inputs = known.rng.normal(size=(2, 60))
    data = [
        Dataset(u, lfilter(B, F, u, zi=start)[0])
        for u, start in zip(inputs, ([40, -10], [-25, 30]), strict=True)
    ]
    np.testing.assert_allclose(values(fit(data, "tf(2,2,1)"))[:4], [1, 0.5, -1.5, 0.7], atol=1e-8)


def test_a_pole_very_near_the_unit_circle_is_reached(known):
    u = known.rng.normal(size=20_000)
    poles = np.poly([0.9995 * np.exp(0.3j), 0.9995 * np.exp(-0.3j)]).real
    found = fit(Dataset(u, known.noisy(lfilter([0, 1], poles, u))), "tf(1,2,1)").parameters
    assert found["f2"].value == pytest.approx(0.9995**2, abs=1e-5)


def test_a_spare_pole_does_not_follow_a_drift(known):
    u = known.rng.choice([-1.0, 1.0], 200).repeat(5)
    y = known.filtered([0, 0.2], [1, -0.8], u)
    result = fit(Dataset(u, known.noisy(y, 0.01) + np.linspace(-0.02, 0.02, 1000)), "tf(2,2,1)")
    assert known.error(result.model, u, y) < 0.03
    assert any(each.code == "drift" for each in result.warnings)


def test_a_plant_that_is_really_slow_keeps_its_pole(known):
    u = known.rng.choice([-1.0, 1.0], 30).repeat(20)
    y = lfilter([0, 0.01], [1, -0.998], u, zi=[3.0])[0]
    found = fit(Dataset(u, known.noisy(y, 0.002)), "tf(1,1,1)").parameters
    assert found["f1"].value == pytest.approx(-0.998, abs=5e-5)


def test_bad_samples_do_not_move_the_gain(known):
    u = np.repeat([0.0, 1, 0, -1, 0], 200)
    y = known.noisy(lagged_response(u, 2, 20, 5))
    clean = fit(Dataset(u, y), "fopdt").parameters["gain"]
    y[[50, 333, 700]] = -9999
    y[400] = np.nan
    result = fit(Dataset(u, y), "fopdt")
    assert abs(result.parameters["gain"].value - clean.value) < clean.std
    assert any(each.code == "missing-samples" for each in result.warnings)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_shrugs_off_outliers(loss, known):
    u = known.rng.normal(size=1500)
    clean = known.filtered(B, F, u)
    y = known.noisy(clean, 0.02) + 30 * (known.rng.random(1500) < 0.05)
    plain, robust = (fit(Dataset(u, y), "tf(2,2,1)", loss=each).model for each in ("squared", loss))
    assert known.error(robust, u, clean) < 0.01 < 0.1 < known.error(plain, u, clean)


def test_fixed_values_bounds_and_constraints(known):
    u = np.repeat([0.0, 1, 0], 100)
    data = Dataset(u, known.noisy(lagged_response(u, 2, 20, 5), 0.01))
    held = fit(data, "fopdt", fixed={"delay": 4}, bounds={"gain": (None, 1.9)})
    assert (held.parameters["delay"].value, held.parameters["delay"].std) == (4, 0)
    assert held.parameters["gain"].value == pytest.approx(1.9)
    assert any(each.code == "on-bound" for each in held.warnings)
    result = fit(data, "fopdt", constraints=lambda p: [p["tau"] <= 3 * p["delay"]])
    tied = result.parameters
    assert any(each.code == "active-constraint" for each in result.warnings)
    assert tied["tau"].value == pytest.approx(3 * tied["delay"].value, rel=1e-5)


def test_a_fixed_gain_takes_the_place_of_the_normalisation():
    found = fit(Dataset(*box_jenkins()), HAMMERSTEIN, noise=ARMA, fixed={"b1": 1}).parameters
    assert found["c3"].value == pytest.approx(0.25, abs=0.01)
    assert found["b2"].value == pytest.approx(0.5, abs=0.02)


def test_a_monotone_curve_stays_monotone(known):
    u = known.rng.uniform(-2, 2, 1500)
    y = known.noisy(known.filtered(B, F, u + np.sin(3 * u)))
    found = fit(Dataset(u, y), "pwl(9, monotone=true), tf(2,2,1)").parameters
    slopes = [found[f"slope{i}"].value for i in range(1, 9)]
    assert min(slopes) == pytest.approx(0, abs=1e-9) and max(slopes) > 1


def test_one_model_starts_another():
    data = Dataset(*box_jenkins())
    first = fit(data, "poly(2), tf(2,2,1)")
    warm, cold = (fit(data, HAMMERSTEIN, noise=ARMA, start=each) for each in (first, None))
    np.testing.assert_allclose(warm.model.simulate(data), cold.model.simulate(data), atol=1e-3)
    np.testing.assert_allclose(values(fit(data, start=cold)), values(cold), atol=1e-3)


@dataclass(frozen=True)
class Tank(pyident.Block):
    states = 1

    def parameters(self):
        return [Parameter("fill", 1.0, lower=0), Parameter("drain", 1.0, lower=0)]

    def step(self, x, u, p, dt):
        return x + dt * (p["fill"] * u - p["drain"] * ca.sqrt(ca.fmax(x, 1e-9))), x


def test_a_block_of_the_users_own_needs_no_guess(known):
    u, level = known.rng.uniform(1, 3, 30).repeat(25), [4.0]
    for each in u[:-1]:
        level.append(level[-1] + 0.5 * (0.07 * each - 0.09 * np.sqrt(level[-1])))
    found = fit(Dataset(u, known.noisy(np.array(level), 0.01), dt=0.5), Chain(Tank())).parameters
    assert (found["fill"].value, found["drain"].value) == pytest.approx((0.07, 0.09), rel=0.01)


def test_the_same_data_gives_the_same_result_and_stays_as_it_was():
    u, y = (np.round(100 * each).astype(int) for each in box_jenkins(500))
    before = u.copy(), y.copy()
    first, second = (values(fit(Dataset(u, y), "tf(2,2,1), pwl(5), tf(1,1,0)")) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal((u, y), before)


def test_the_real_tanks(real_data, tmp_path):
    file = real_data / "cascaded_tanks" / "dataBenchmark.csv"
    train, test = (pyident.read(file, f"u{part}", f"y{part}", dt=4) for part in ("Est", "Val"))
    free, noisy = (
        pyident.load(fit(train, HAMMERSTEIN, noise=noise).model.save(tmp_path / "m.json"))
        for noise in (None, "arma(1,1)")
    )
    assert pyident.validate(free, test, init=50).simulation.rmse <= 0.60
    assert pyident.validate(noisy, test, init=50).prediction.mse <= 0.0045


def test_an_integrator_beside_a_lag_after_a_few_steps():
    valve = np.repeat([50.0, 55, 45, 50, 58, 50], 150)
    load = np.repeat([20.0, 20, 30, 25, 25, 15, 20, 20, 28], 100)
    pole = np.exp(-1 / 15)
    level = 60 + lfilter([0] * 7 + [0.004], [1, -1], valve - 50)
    level += lfilter([0, 0, 0, -0.3 * (1 - pole)], [1, -pole], load - 20)
    level += np.random.default_rng(0).normal(0, 0.1, 900)
    found = fit(Dataset({"OP": valve, "F": load}, {"PV": level}), "pairs(ipdt, fopdt)").parameters
    values = [found[name].value for name in ("gain[PV,OP]", "gain[PV,F]", "tau[PV,F]")]
    assert values == pytest.approx([0.004, -0.3, 15], rel=0.05)

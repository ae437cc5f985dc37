"""`lure`, `nlss` and `median`, written by hand, as models like any other."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import pyident
from pyident.analysis.operating import gain_and_speed, shaken, steady_state_findings
from pyident.engine.system import Port

U = np.repeat(np.random.default_rng(0).uniform(-1, 2, 20), 10)


def spring(stiffening=0.5, **changes):
    """x1' = x2 and x2' = u − x1 − x2 − stiffening·x1³, by Euler steps of 0.1."""
    values = {"F1_1": 0, "F1_2": 1, "F1_3": 0, "F2_1": -1, "F2_3": 1, "pace": 0.1, "nk": 0}
    values |= {"W1_1": 1, "B2_1": -1, "c3": stiffening}
    return pyident.BlockModel("lure(2)", values={**values, **changes})


def spring_by_hand(u, stiffening=0.5):
    x1, x2, y = brentq(lambda x: x + stiffening * x**3 - u[0], -9, 9, xtol=1e-15), 0.0, []
    for force in u:
        y.append(x1)
        x1, x2 = x1 + 0.1 * x2, x2 + 0.1 * (force - x1 - x2 - stiffening * x1**3)
    return np.array(y)


def ranged(model, low, high, span=(-2, 2)):
    ports = [Port("u", "", (low + high) / 2, low, high)], [Port("y", "", 0, *span)]
    return pyident.BlockModel.assemble(model.network, model._numbers, *ports)


@pytest.fixture(scope="module")
def committee():
    return pyident.BlockModel.committee([spring(each, nk=2) for each in (0.5, 0.2, 0.9)])


def test_a_lure_is_its_equations():
    np.testing.assert_allclose(spring().simulate(U), spring_by_hand(U), atol=1e-12)


def test_a_network_takes_several_signals_each_with_its_dead_time():
    values = {"W1_1": 2, "W1_4": 1, "B2_1": 0.7, "D1_1": 0.3, "nk1": 3, "nk2": 0, "offset2": 5}
    model = pyident.BlockModel("nlss(2,1)", values=values, inputs=["a", "b"], outputs=["y", "z"])
    a, b = U, U[::-1]
    late, x, expected = np.r_[[a[0]] * 3, a], model.steady_state([a[0], b[0]])[:2], []
    for k in range(len(a)):
        unit = np.tanh(2 * x[0] + b[k])
        expected.append([x[0] + 0.3 * unit, 5 + x[1]])
        x = x + 0.5 * np.array([late[k] - x[0], b[k] - x[1] + 0.7 * unit])
    np.testing.assert_allclose(model.simulate({"a": a, "b": b}), expected, atol=1e-12)
    assert model.system().feedthrough.tolist() == [[False, True], [False, False]]


def test_the_curve_goes_on_as_its_tangent():
    model = spring(low=-1, high=1)
    # Beyond 1, x + 0.5·(1 + 3·(x − 1)) = u.
    assert model.simulate([9.0])[0] == pytest.approx(4.0)


def test_gain_and_speed_follow_the_level():
    values = {"W1_1": 1, "B1_1": -1, "c3": 1 / 3, "pace": 0.01}
    model = ranged(pyident.BlockModel("lure(1)", dt=2, values=values), 0, 3)
    gain, speed = gain_and_speed(model, 0)
    x = np.array([brentq(lambda x, u=u: x + x**3 / 3 - u, -9, 9) for u in gain.x])
    np.testing.assert_allclose(gain.y, 1 / (1 + x**2), rtol=1e-4)
    np.testing.assert_allclose(speed.y, 200 / (1 + x**2), rtol=0.03)


def test_a_median_runs_each_member_on_its_own_state(committee):
    runs = [spring_by_hand(np.r_[[U[0]] * 2, U[:-2]], each) for each in (0.5, 0.2, 0.9)]
    np.testing.assert_allclose(committee.simulate(U), np.median(runs, axis=0), atol=1e-12)
    np.testing.assert_allclose([each.simulate(U) for each in committee.members], runs, atol=1e-12)
    assert str(committee.structure) == "median(lure(2,3), lure(2,3), lure(2,3))"


def test_a_median_of_an_even_number_of_chains_with_two_outputs():
    text, gains = "median(fopdt, [poly(1), fopdt], fopdt, fopdt)", (1, 7, 2, 4)
    paths = ("0.0", "0.1.1", "0.2", "0.3")
    values = {f"{path}.gain[z,u]": gain for path, gain in zip(paths, gains, strict=True)}
    model = pyident.BlockModel(text, values=values, outputs=["y", "z"])
    np.testing.assert_allclose(model.simulate([2.0, 2.0]), [[2, 6]] * 2)
    assert [each.simulate([1.0])[0, 1] for each in model.members] == pytest.approx(gains)


def test_the_members_spread_is_the_band(committee):
    shape = pyident.static_curve(committee, levels=[1.5])
    rests = np.array([spring_by_hand([1.5], each)[0] for each in (0.5, 0.2, 0.9)])
    assert shape.y[0] == pytest.approx(rests[0])
    spread = np.sqrt(np.mean((rests - rests[0]) ** 2))
    assert shape.high[0] - shape.y[0] == pytest.approx(1.96 * spread, rel=1e-3)


def test_a_median_is_saved_whole(committee, tmp_path):
    copy = pyident.load(committee.save(tmp_path / "m.json"))
    assert copy.structure == committee.structure
    np.testing.assert_array_equal(copy.simulate(U), committee.simulate(U))


@pytest.mark.cc
def test_exports_follow_the_model_though_a_member_diverges(tmp_path):
    members = [spring(nk=2), spring(0.9), spring(-0.5, limit=100)]
    model, u = pyident.BlockModel.committee(members), np.r_[0, U]
    y = model.simulate(u)
    np.testing.assert_allclose(y[-50:], np.max([m.simulate(u) for m in members[:2]], 0)[-50:])
    by_casadi = model.to_casadi().mapaccum(len(u))(model.steady_state(0), u)[1]
    np.testing.assert_allclose(by_casadi.full().ravel(), y, atol=1e-9, rtol=0)
    by_fmu = pyident.Plant(model.to_fmu(tmp_path / "m.fmu")).simulate({"u": u}, dt=1)
    np.testing.assert_allclose(by_fmu.y, y, atol=1e-9, rtol=0)


def test_a_few_samples_set_the_state():
    model = ranged(spring(), -1, 2)
    data = pyident.Dataset(U, spring_by_hand(U), dt=1)[73:]
    assert np.std(model.simulate(data) - data.y) > 0.02
    assert pyident.validate(model, data, init=8).simulation.rmse < 1e-3
    committee = pyident.BlockModel.committee([model, ranged(spring(0.9), -1, 2), model])
    state = committee.state(data[:20])
    np.testing.assert_allclose(committee.simulate(U[93:], state=state), data.y[20:], atol=1e-3)


def test_it_is_tuned_like_its_linearisation(committee):
    # At x = 1 the spring's stiffness is 2.5.
    linear = spring(0.0, F2_1=-2.5, nk=2)
    ours = pyident.tune(committee, at=1.5)
    assert ours.settings.kp == pytest.approx(pyident.tune(linear).settings.kp, rel=1e-3)


def test_it_runs_in_the_master(committee):
    parts = {"plant": committee, "source": pyident.Playback({"u": U}, dt=1)}
    record = pyident.cosimulate(parts, {"plant.u": "source.u"}, duration=100, dt=1)
    np.testing.assert_allclose(record["plant.y"][:100], committee.simulate(U)[:100], atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "codes"),
    [({}, []), ({"F2_1": 1}, ["several-steady-states"]), ({"F2_2": 0.2}, ["no-steady-state"])],
)
def test_findings_on_steady_states(changes, codes):
    model = ranged(spring(limit=100, **changes), -1, 1)
    assert [each.code for each in steady_state_findings(model, 500)] == codes


def test_a_run_that_diverges_is_an_error_that_names_the_time():
    # x⁺ = 2·x + u is 2ᵏ⁻¹ − 1 at sample k, and so passes 1,000 at k = 11.
    values = {"F1_1": 1, "pace": 1, "nk": 0, "limit": 1000}
    with pytest.raises(pyident.RunError, match=r"t = 5\.5 s"):
        pyident.BlockModel("lure(1)", dt=0.5, values=values).simulate(np.arange(30) > 0)
    with pytest.raises(pyident.RunError, match="sample 1025"):
        pyident.BlockModel("tf(1,1,1)", values={"b1": 1, "f1": -2}).simulate(np.arange(2000) > 0)


def test_a_run_outside_the_fitted_range_warns(finds):
    model = ranged(spring(), -1, 1)
    with finds("extrapolation") as found:
        model.simulate(U)
    assert [each.subject for each in found] == ["u"]
    with warnings.catch_warnings(action="error"):
        model.simulate(U / 2)
    parts = {"plant": model, "source": pyident.Playback({"u": U}, dt=1)}
    with warnings.catch_warnings(action="ignore"):
        record = pyident.cosimulate(parts, {"plant.u": "source.u"}, duration=150, dt=1)
    assert "extrapolation" in [each.code for each in record.notes]


def test_shaking_moves_a_linear_model_by_a_tenth():
    model, u = ranged(spring(0.0), -1, 2), np.tile(U, 5)[:, None]
    assert shaken(model, [u], [np.zeros(2)])[1] == pytest.approx(0.1, rel=0.15)


def test_the_report_shows_the_curve_and_the_operating_range(tmp_path):
    page = pyident.write_report(ranged(spring(), -1, 2), tmp_path / "r.html").read_text("utf-8")
    assert "Across the operating range" in page
    assert "curve in feedback" in page

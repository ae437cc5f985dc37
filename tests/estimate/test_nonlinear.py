"""Fitting `lure`, `nlss` and `median`, and the family `nonlinear`, on plants written in NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident.estimate.blocks.nonlinear import family
from pyident.estimate.blocks.nonlinear.election import elected
from pyident.estimate.blocks.nonlinear.evidence import leaves_nonlinearity
from pyident.estimate.blocks.nonlinear.judging import Tried, clearly_better
from pyident.estimate.blocks.nonlinear.regularised import FittedNetwork
from pyident.estimate.fit import as_records
from pyident.models.guesses.arx import dead_times, linear_start

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")


def levels(seed, samples=600, low=0.3, high=2.0):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.uniform(low, high, samples), rng.integers(3, 25, samples))[:samples]


def late(u, samples):
    return np.r_[[u[0]] * samples, u][: len(u)]


def tank(u):
    """It drains by a square root, so it is six times as slow when full."""
    level, y = u[0] ** 2, []
    for flow in u:
        y.append(level)
        level += 0.25 * (flow - np.sqrt(level))
    return np.array(y)


def spring(u):
    x, speed, y = 0.0, 0.0, []
    for force in u:
        y.append(x)
        x, speed = x + 0.2 * speed, speed + 0.2 * (force - x - speed - 0.8 * x**3)
    return np.array(y)


def measured(u, y, noise=0.01):
    y = y + noise * y.std(axis=0) * np.random.default_rng(len(y)).normal(size=y.shape)
    return pyident.Dataset(u, y, dt=1)


def fit_on(result, u, y):
    return np.min(
        pyident.validate(result.model, pyident.Dataset(u, y, dt=1), init=30).simulation.fit
    )


def codes(result):
    return {each.code for each in result.warnings}


def test_a_lure_finds_a_spring_and_its_dead_time_from_recordings_with_holes():
    inputs = [levels(seed, 400, -2, 2) for seed in range(3)]
    runs = [(u[50:], 300 + 20 * spring(late(u, 7))[50:]) for u in inputs]
    runs[0][1][100:130] = runs[1][1][::7] = np.nan
    result = pyident.fit([_noisy(*each) for each in runs[:2]], "lure(2)")
    assert result.converged
    assert not result.cautions
    # The force takes two more samples to reach the position.
    assert 7 <= result.model.constants["0.nk"] <= 9
    assert fit_on(result, *runs[2]) > 99
    # The spring rests where x + 0.8·x³ = u.
    rest = pyident.static_curve(result, levels=[1.8])
    assert rest.low[0] - 0.02 < 320 < rest.high[0] + 0.02 < 320.5


def _noisy(u, y):
    return pyident.Dataset(u, y + 0.1 * np.random.default_rng(0).normal(size=len(y)), dt=1)


def test_a_network_follows_a_tank_that_a_chain_cannot():
    u, fresh = levels(0), levels(1)
    data = measured(u, tank(u))
    result = pyident.fit(data, "nlss(1,3)")
    assert fit_on(result, fresh, tank(fresh)) > 98
    assert fit_on(pyident.fit(data, "poly(3), fopdt"), fresh, tank(fresh)) < 95
    assert not result.model.system().feedthrough.any()
    again = pyident.fit(data, start=result, noise="arma(0,1)", initial="steady")
    assert fit_on(again, fresh, tank(fresh)) > 98


@pytest.mark.slow
def test_two_inputs_with_their_own_dead_times_and_two_outputs():
    def plant(seed):
        a, b = levels(seed, 900), levels(seed + 10, 900, 0, 0.6)
        upper = tank(late(a, 12) + b)
        return np.c_[a, b], np.c_[upper, tank(np.sqrt(upper))]

    result = pyident.fit(measured(*plant(0)), "nlss(2,4)")
    delays = [result.model.constants[f"0.nk{i}"] for i in (1, 2)]
    assert delays == pytest.approx([12.5, 1], abs=0.5)
    assert fit_on(result, *plant(1)) > 96


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["saturation, nlss(1,3)", "poly(2), nlss(1,3), poly(2)"])
def test_it_composes_with_other_blocks(structure):
    def plant(u):
        return tank(np.minimum(u, 1.7) if "saturation" in structure else u**2 / 2 + 0.3)

    u, fresh = levels(0), levels(1)
    assert fit_on(pyident.fit(measured(u, plant(u)), structure), fresh, plant(fresh)) > 96


def test_the_members_of_a_median_differ_and_do_not_depend_on_the_executor():
    u = levels(0, 300)
    data, text = measured(u, tank(u)), "median(nlss(1,1), nlss(1,1), fopdt)"
    result = pyident.fit(data, text, fixed={"0.2.delay": 0})
    first, second, lag = result.model.members
    assert not np.allclose(first.p, second.p)
    alone = pyident.fit(data, "fopdt", fixed={"delay": 0}, noise="none")
    assert lag.parameters["tau"].value == pytest.approx(alone.parameters["tau"].value, rel=1e-3)
    assert result.model.covariance is None
    with ThreadPoolExecutor(2) as executor:
        spread = pyident.fit(data, text, fixed={"0.2.delay": 0}, executor=executor)
    np.testing.assert_allclose(spread.model.p, result.model.p, rtol=1e-6, atol=1e-9)
    with pytest.raises(pyident.InputError, match="whole structure"):
        pyident.fit(data, f"poly(2), {text}")


@pytest.mark.parametrize(
    ("u", "simpler"),
    [
        (levels(0, 60), "nlss(1,1)"),
        (np.where(levels(0) > 1, 2.0, 1.0), "tf(1,1,1)"),
        (np.repeat([1, 2, 0.5, 1.5], 100), "tf(1,1,1)"),
        (1 + 0.5 * np.sin(np.arange(600) / 7), "tf(1,1,1)"),
    ],
    ids=["short", "two levels", "few steps", "one sine"],
)
def test_too_little_data_for_a_network_gives_a_simpler_model(u, simpler):
    u = u + 0.4 * np.random.default_rng(0).uniform(size=60) if len(u) == 60 else u
    result = pyident.fit(measured(u, tank(u)), "nlss(1,6)")
    assert (result.structure, "too-little-data" in codes(result)) == (simpler, True)


@pytest.mark.parametrize("delay", [1, 9, 60])
def test_the_scan_finds_a_dead_time_or_a_little_less(delay):
    u = levels(2, 1000)
    data = measured(u, tank(late(u, delay - 1)))
    assert delay - 2 <= dead_times([data.u_matrix], [data.y_matrix], 2, least=0)[0] <= delay


@pytest.mark.parametrize("missing", [slice(0), slice(700, 900), slice(None, None, 5)])
def test_the_linear_start_spends_no_pole_on_the_noise(missing):
    u, poles = np.repeat(levels(0, 500), 4), [0.9, 0.98]
    y = measured(u, lfilter([0, 1], np.poly(poles), u - u[0])).y_matrix.copy()
    y[missing] = np.nan
    start = linear_start([u[:, None]], [y], 2, [1])
    found = np.linalg.eigvals(np.eye(2) + start.pace * start.rates[:, :2])
    assert np.sort(found) == pytest.approx(poles, abs=0.02)


@pytest.mark.parametrize(
    ("errors", "memory", "kept"),
    [
        ([1.2, 1.0, 1.01, 1.02, 1.03, 1.5], 1, [1.0, 1.01, 1.02, 1.03]),
        ([1.2, 1.0, 1.01, 1.02, 1.03, 1.5], 5, [1.0, 1.01, 1.02, 1.03, 1.2]),
        ([4.0, 3.0, 2.0, 1.0], 1, [1.0, 2.0, 3.0]),
    ],
    ids=["white errors", "fewer independent errors", "at least three"],
)
def test_a_committee_drops_members_that_fit_worse_than_chance_allows(errors, memory, kept):
    # 50 parameters in 1,000 samples allow exp(0.05) = 1.05, and in 200 exp(0.25) = 1.28.
    u = levels(0, 1000)
    found = [FittedNetwork(None, np.array([e]), memory, 50, 0.1, e * u[:, None]) for e in errors]
    restless = FittedNetwork(None, np.array([0.5]), memory, 50, 0.3, u[:, None])
    chosen, findings = elected([restless, *found], as_records(measured(u, u)))
    assert (sorted(each.rms[0] for each in chosen), findings) == (kept, [])


def _beats(chain, data, errors):
    ours, failed = Tried(None, [errors[None]]), Tried(None, [], "It was not tried.")
    return clearly_better(ours, failed, chain, as_records(data))


@pytest.mark.parametrize(
    ("misfit", "harm", "better"), [(0.7, 0, True), (0.15, 0, False), (0.7, 2, False)]
)
def test_each_output_is_judged_by_itself_and_net_of_its_noise(misfit, harm, better):
    """The chain misses something in one of three outputs. Sizes are in those of the noise."""
    u, rng = levels(0, 2000), np.random.default_rng(0)
    lag, noise = lfilter([0, 0.2], [1, -0.8], u - u[0]), 0.02 * rng.normal(size=(2000, 3))
    bend = lag**2 - np.polyval(np.polyfit(lag, lag**2, 1), lag)
    bend = 0.02 * bend[:, None] / bend.std()
    data = pyident.Dataset(u, lag[:, None] + noise + bend * [misfit, 0, 0], dt=1)
    chain = pyident.fit(data, "tf(1,1,1)", noise="none")
    assert _beats(chain, data, noise + bend * [0, harm, 0]) == better


def test_a_drift_that_misleads_the_first_state_does_not_count_against_a_chain():
    u, noise = np.repeat(levels(0, 500), 2), 0.005 * np.random.default_rng(0).normal(size=1000)
    y = lfilter([0, 0.04], [1, -0.96], u - u[0]) + np.linspace(0, 2, 1000) + noise
    data = pyident.Dataset(u, y, dt=1)
    # The rival follows the plant and the drift without fault.
    assert not _beats(pyident.fit(data, "fopdt", noise="auto"), data, noise[:, None])


@pytest.mark.parametrize("spoil", ["nothing", "ramp", "wander", "jump", "tank"])
def test_only_a_nonlinearity_counts_as_evidence(spoil):
    u, time = levels(3, 1000), np.arange(1000)
    y = tank(u) if spoil == "tank" else lfilter([0, 0.2], [1, -0.8], u - u[0])
    wander = 0.03 * np.cumsum(np.random.default_rng(0).normal(size=1000))
    y = y + {"ramp": time / 1000, "wander": wander, "jump": time > 400}.get(spoil, 0)
    scores = pyident.fit(measured(u, y, 0.05), "tf(1,1,1)").scores
    assert leaves_nonlinearity(scores.traces) == (spoil == "tank")


def test_a_model_that_follows_a_drift_is_cautioned_and_the_advice_helps():
    u, fresh = levels(3, 500), levels(4)
    data = measured(u, tank(u) + np.linspace(0, 1.5, 500))
    assert "slow-state" in {each.code for each in pyident.fit(data, "lure(2)").cautions}
    result = pyident.fit(data, "nlss(1,2)", noise="auto")
    assert not result.cautions
    y = result.model.free_run(fresh[:, None], np.empty((0, 1)))[:, 0]
    assert np.std(y - tank(fresh)) < 0.04 * np.std(tank(fresh))


def test_a_constraint_holds_on_a_curve():
    u = levels(3, 400)
    result = pyident.fit(measured(u, tank(u)), "lure(1)", constraints=lambda p: [p["c3"] >= 0])
    assert result.parameters["c3"].value > -1e-7
    assert result.scores.simulation.fit > 95


@pytest.mark.slow
def test_a_drift_does_not_become_a_network_even_past_the_first_test(monkeypatch):
    monkeypatch.setattr(family, "leaves_nonlinearity", lambda traces: True)
    u = levels(3, 1000)
    y = lfilter([0, 0.15], [1, -0.85], u - u[0]) + np.linspace(0, 1, 1000)
    assert not pyident.fit(measured(u, y)).model.recurrent


@pytest.mark.slow
def test_auto_goes_on_to_a_feedback_model():
    u, fresh = levels(0, 700, -2, 2), levels(1, 700, -2, 2)
    result = pyident.fit(measured(u, spring(u)))
    assert result.structure == result.search[0].structure == "lure(2,3)"
    assert fit_on(result, fresh, spring(fresh)) > 99


@pytest.mark.slow
def test_a_list_with_a_network_is_judged_on_held_out_samples():
    u = levels(0, 400)
    result = pyident.fit(measured(u, tank(u)), ["fopdt", "nlss(1,2)"])
    assert [each.structure for each in result.search] == ["nlss(1,2)", "fopdt"]


def test_the_family_gives_the_best_chain_for_a_step_test():
    u = np.repeat([1.0, 1.5], [20, 100])
    result = pyident.fit(measured(u, tank(u)), "nonlinear")
    assert "too-little-data" in codes(result)
    assert not result.model.recurrent

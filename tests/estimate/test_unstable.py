"""Plants that only a controller holds, and valves that stick."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal

import pyident
from pyident import BlockModel, Dataset, InputError

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")


def closed_loop(den, kp, ti, td=0.0, samples=1200, noise=0.02):
    """exp(−2s)/den(s) under a PID, with steps of the set point."""
    rng = np.random.default_rng(1)
    b, a, _ = signal.cont2discrete(([1], den), 1.0)
    b = np.append([0, 0], b[0])
    c, d = kp * np.array([1 + 1 / ti + td, -1 - 2 * td, td]), [1, -1]
    closed = np.polynomial.polynomial.polyadd(np.convolve(a, d), np.convolve(b, c))
    r, e = (
        np.repeat(np.append(0, rng.choice([-1, 1], 11)), samples // 12),
        rng.normal(0, noise, samples),
    )
    u, y = (signal.lfilter(np.convolve(each, c), closed, r - e) for each in (a, b))
    return Dataset(u + 50, y + e + 20, setpoint=r + 20)


@pytest.fixture(scope="module")
def unstable():
    return closed_loop([20, -1], 3, 40)


@pytest.mark.parametrize("structure", ["fopdt(unstable)", "tf(1,1,3,stable=false)"])
def test_an_unstable_pole_is_found_and_the_model_predicts_to_the_noise(
    unstable, structure, tmp_path
):
    y = unstable.y.copy()
    y[500:520] = np.nan
    data = unstable.replace(y=y)
    result = pyident.fit(data, structure)
    model = pyident.load(result.model.save(tmp_path / "m.json"))
    assert (result.structure, np.log(model.poles().real.max())) == (
        structure,
        approx(0.05, rel=0.01),
    )
    # No predictor of this plant does better than the noise times its pole.
    errors = (y - model.predict(data))[600:]
    assert errors.std() == approx(0.02 * np.exp(0.05), rel=0.06)
    assert result.scores.simulation.fit > 95
    assert model.output_ports[0].noise == approx(0.02, rel=0.1)


def test_a_run_that_the_measurements_hold_is_not_called_free(unstable, tmp_path):
    result, stable = pyident.fit(unstable, "fopdt(unstable)"), BlockModel("fopdt")
    page = pyident.write_report(result, tmp_path / "fit.html").read_text("utf-8")
    for text in (result.summary(), page, repr(pyident.validate(result, unstable))):
        assert "guided run" in text.lower() and "Free run" not in text
    assert "free run" in repr(pyident.validate(stable, unstable))
    assert "guided-run" in [
        each.code for each in pyident.compare([result, stable], unstable).warnings
    ]


def test_a_prediction_further_ahead_is_the_predictors_own_free_run(unstable):
    values = {"tau": 20, "delay": 2, "operating_point": 50, "offset": 20}
    model = BlockModel("fopdt(unstable)", values=values)
    hidden = unstable.replace(y=np.where(np.arange(len(unstable)) > 700, np.nan, unstable.y))
    assert model.predict(unstable, steps=9)[709] == approx(model.predict(hidden)[709], abs=1e-9)


def test_an_unstable_block_must_be_the_only_one_and_the_last(unstable):
    with pytest.raises(InputError, match="must come last"):
        pyident.fit(unstable, "fopdt(unstable), poly(2)")


@pytest.mark.parametrize(
    ("structure", "den", "pid", "truth"),
    [
        ("ipdt(lagged)", [200, 25, 0], (1.2, 90), {"gain": 0.04, "tau": 8, "delay": 2}),
        ("ipdt(double)", [100, 0, 0], (0.8, 60, 15), {"gain": 0.01, "delay": 2}),
    ],
)
def test_integrators_of_the_second_order(structure, den, pid, truth):
    found = pyident.fit(closed_loop(den, *pid, noise=0.005), structure).parameters
    assert {name: found[name].value for name in truth} == approx(truth, rel=0.03)


def test_a_valve_sticks_over_its_band_and_then_jumps():
    valve = BlockModel("stiction", values={"band": 3, "jump": 2})
    u = np.array([0, 2.4, 2.6, 4, 2, 0, -0.3, -0.5])
    assert valve.simulate(u) == approx([0, 0, 2.1, 2.1, 2.1, 2.1, 2.1, 0])
    sticky = BlockModel("stiction, fopdt", values={"band": 3, "jump": 2, "tau": 9, "delay": 3})
    assert pyident.tune(sticky).settings.kp == approx(1.5)


@pytest.mark.slow
def test_auto_finds_an_unstable_plant_and_tune_holds_it(unstable):
    result = pyident.fit(unstable.replace(setpoint=None))
    assert (result.structure, result.cautions) == ("fopdt(unstable)", [])
    assert result.parameters["tau"].value == approx(20, rel=0.02)
    # It is stable for gains from 1 to about 12.
    assert 2 < pyident.tune(result, scan=1).settings.kp < 6

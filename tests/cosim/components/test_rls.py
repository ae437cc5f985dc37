import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import RLS, InputError

U, V, E = np.random.default_rng(0).uniform(-1, 1, (3, 1500))


def watch(estimator, **signals):
    """The estimator's outputs over recorded signals, by name."""
    parts = {"log": pyident.Playback(signals, 1), "rls": estimator}
    connect = {f"rls.{name}": f"log.{name}" for name in signals}
    data = pyident.cosimulate(parts, connect, len(U))
    return {name: data[f"rls.{name}"] for name in estimator.outputs}


def test_a_hammerstein_plant_in_its_own_units():
    y = lfilter([0, 0, 0.5, 0.2], [1, -0.8], U + 0.3 * U**2)
    scaling = {"operating_point": {"u": 5000, "y": 0.2}, "scale": {"u": 100, "y": 1e-3}}
    seen = watch(RLS(dt=1, nb=2, nk=2, degree=2, **scaling), u=5000 + 100 * U, y=0.2 + 1e-3 * y)
    last = [seen[name][-1] for name in ("f1", "b1", "b2", "d2", "gain")]
    assert last == pytest.approx([-0.8, 5e-6, 2e-6, 3e-3, 3.5e-5], rel=1e-5)
    assert seen["y_hat"][100:] == pytest.approx(0.2 + 1e-3 * y[100:], abs=1e-9)


def test_it_equals_weighted_least_squares():
    y = lfilter([0, 1], [1, -0.6], U) + E
    seen = watch(RLS(dt=1, forgetting=0.99, operating_point={"u": 0, "y": 0}), u=U, y=y)
    weights = 0.99 ** (np.arange(len(U) - 2)[::-1] / 2)
    rows = np.column_stack([-y[:-2], U[:-2], np.ones(len(U) - 2)]) * weights[:, None]
    exact = np.linalg.lstsq(rows, y[1:-1] * weights)[0]
    assert [seen[name][-1] for name in ("f1", "b1", "bias")] == pytest.approx(exact, rel=1e-6)


def test_forgetting_follows_a_change_of_gain():
    y = lfilter([0, 0.2], [1, -0.8], np.where(np.arange(len(U)) < 750, 1, 3) * U) + 40
    quick, slow = (watch(RLS(dt=1, forgetting=f), u=U, y=y)["gain"] for f in (0.95, 1))
    assert quick[[740, 1000]] == pytest.approx([1, 3], rel=1e-3)
    assert slow[1000] < 2


def test_a_long_rest_does_not_wind_up_the_covariance():
    u = np.where((np.arange(len(U)) > 100) & (np.arange(len(U)) < 1400), 0, U)
    seen = watch(RLS(dt=1, forgetting=0.5), u=u, y=lfilter([0, 0.2], [1, -0.8], u))
    assert seen["gain"][[90, 1390, -1]] == pytest.approx(1, rel=1e-3)


def test_several_signals_and_a_noise_polynomial():
    level = lfilter([0, 1], [1, -0.7], U - 2 * V) + lfilter([1, 0.5], [1, -0.7], 0.2 * E)
    heat = lfilter([0, 0.4], [1, -0.7], V) + lfilter([1], [1, -0.7], 0.2 * E[::-1])
    estimator = RLS(dt=1, nc=1, u=["feed", "drain"], y=["level", "heat"])
    seen = watch(estimator, feed=U, drain=V, level=level, heat=heat)
    truth = {"f1": -0.7, "b1_level_drain": -2, "b1_heat_feed": 0, "c1_level": 0.5, "c1_heat": 0}
    assert {name: seen[name][-1] for name in truth} == pytest.approx(truth, abs=0.06)


def test_missing_samples_are_skipped():
    u, y, estimator = U[:200].copy(), lfilter([0, 0.2], [1, -0.8], U[:200]) + 40, RLS(dt=1)
    u[::11], y[::7] = np.nan, np.nan
    for t, (now, seen) in enumerate(zip(u, y, strict=True)):
        last = estimator.step(t, {"u": now, "y": seen})
    assert (last["f1"], last["b1"]) == pytest.approx((-0.8, 0.2), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"forgetting": 1.1}, "at most 1"),
        ({"nb": 0}, "nb must be a whole number"),
        ({"nb": 200, "degree": 3}, "at most 500"),
        ({"u": "y"}, "Two ports"),
        ({"u": []}, "signal's name"),
        ({"scale": {"w": 1}}, "'w'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        RLS(dt=1, **settings)

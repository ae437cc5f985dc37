"""The rules against the worked examples of their sources, which docs/tuning.md lists."""

import numpy as np
import pytest
from pytest import approx

from pyident.tuning.choice import optimum
from pyident.tuning.loop import Loop
from pyident.tuning.process import Rational
from pyident.tuning.rules import Simple, amigo, by_tangent, lambda_rule, reduced, simc
from pyident.tuning.settings import Settings


def ideal(settings):
    return settings.kp, settings.ti, settings.td


@pytest.mark.parametrize(
    ("times", "leads", "lag", "delay", "kc", "ti", "ms"),
    [
        ((1, 0.2), (), 1.1, 0.1, 5.5, 0.8, 1.56),
        ((1, 1, 1, 1), (), 1.5, 2.5, 0.3, 1.5, 1.46),
        ((1, 0.2, 0.04, 0.008), (), 1.1, 0.148, 3.72, 1.1, 1.59),
        ((1, 1, 1), (-2,), 1.5, 3.5, 0.214, 1.5, 1.66),
    ],
)
def test_simc_pi_on_skogestads_examples(lags, times, leads, lag, delay, kc, ti, ms):
    loop = Loop(lags(*times, leads=leads))
    model = reduced(loop, 1)
    settings = simc(model, derivative=False)
    assert (model.b, model.delay) == approx((lag, delay), rel=2e-3)
    assert ideal(settings) == approx((kc, ti, 0), rel=2e-3)
    assert loop.margins(settings).ms == approx(ms, abs=0.01)


def test_simc_pid_on_skogestads_example(lags):
    settings = simc(reduced(Loop(lags(1, 0.2, 0.04, 0.008)), 2), derivative=True)
    assert settings.forms()["series"] == approx({"kc": 17.9, "ti": 0.224, "td": 0.22}, rel=3e-3)


@pytest.mark.parametrize(
    ("times", "published"),
    [((5,), (3.14, 61.4, 1.59, 1.00, 2.14)), ((), (2.96, 46.9, 1.70, 1.30, 1.59))],
)
def test_simc_margins_are_skogestads(lags, times, published):
    loop = Loop(lags(*times, gain=-7, delay=1, integrating=not times))
    found = loop.margins(simc(reduced(loop, 1), derivative=False))
    assert (found.gain, found.phase, found.ms, found.mt, found.delay) == approx(published, rel=4e-3)


@pytest.mark.parametrize(
    ("wanted", "derivative", "published"),
    [(8, False, (0.493, 23.4, 0)), (15, False, (0.373, 37.4, 0)), (8, True, (0.857, 23.4, 3.12))],
)
def test_lambda_on_seborgs_level_example(wanted, derivative, published):
    model = Simple(0.2, 7.4, integrating=True)
    assert ideal(lambda_rule(model, derivative, wanted)) == approx(published, rel=5e-3)


def test_lambda_and_simc_on_seborgs_lag_dominant_example():
    model = Simple(100, 1, 100)
    assert ideal(lambda_rule(model, False, 1)) == approx((0.5, 100, 0))
    assert ideal(simc(model, False)) == approx((0.5, 8, 0))


def test_lambda_gives_the_closed_loop_time_constant_asked_for():
    loop = Loop(Rational(np.array([3.0]), np.array([4, 2, 1]), 1e-3))
    settings = lambda_rule(reduced(loop, 2), True, 5)
    settings = Settings(*ideal(settings), derivative_filter=1e6)
    slow = loop.w < 10
    assert loop.open_loop(settings)[slow] == approx(1 / (5j * loop.w[slow]), rel=0.02)


def test_amigo_on_astrom_and_hagglunds_examples(lags):
    model = by_tangent(Loop(lags(1, 1, 1, 1)))
    assert (model.delay, model.b) == approx((1.42, 2.9), rel=0.01)
    assert ideal(amigo(Simple(1, 1.42, 2.9), True)) == approx((1.12, 2.40, 0.619), rel=2e-3)
    assert ideal(amigo(Simple(1, 1.42, 2.9), False)) == approx((0.414, 2.66, 0), rel=2e-3)
    assert ideal(amigo(Simple(1, 0.073, 1.03), True)) == approx((6.55, 0.354, 0.0357), rel=2e-3)


@pytest.mark.parametrize("derivative", [False, True])
def test_amigo_for_an_integrator_is_the_limit_of_a_long_lag(derivative):
    long_lag = amigo(Simple(2e7, 3, 1e7), derivative)
    assert ideal(amigo(Simple(2, 3, integrating=True), derivative)) == approx(ideal(long_lag), 5e-3)


def test_the_optimal_pi_is_astroms(lags):
    assert ideal(optimum(Loop(lags(1, 1, 1)), False, 1.4, 10)) == approx((0.633, 1.95, 0), rel=0.02)


@pytest.mark.parametrize("integrating", [False, True])
def test_no_pid_on_a_grid_beats_the_optimum(lags, integrating):
    loop = Loop(lags(6, gain=-0.3, delay=2, integrating=integrating), scan=0.5)
    best = optimum(loop, True, 1.5, 10)
    assert 1.49 < loop.margins(best).ms <= 1.5
    clock = loop.clock(best)
    factors = np.exp(np.random.default_rng(0).uniform(-0.4, 0.4, (150, 3)))
    rivals = [Settings(*(ideal(best) * each)) for each in factors]
    errors = [loop.load_error(each, clock) for each in rivals if loop.margins(each).ms <= 1.5]
    assert len(errors) > 10
    assert loop.load_error(best, clock) <= min(errors)


def test_a_pure_dead_time_gets_a_stable_pid(lags):
    loop = Loop(lags(0.001, delay=5))
    for rule in (simc, lambda_rule):
        assert loop.margins(rule(reduced(loop, 2), True)).ms < 1.7


def test_the_three_forms_are_one_controller():
    settings, s = Settings(-2.0, 300.0, 45.0), 0.3 + 0.7j  # s in 1/min
    parallel, ideal_form, series = settings.forms("min").values()
    expected = 2 * (1 + 1 / (5 * s) + 0.75 * s)
    assert parallel["kp"] + parallel["ki"] / s + parallel["kd"] * s == approx(expected)
    assert ideal_form == approx({"kc": 2, "ti": 5, "td": 0.75})
    assert series["kc"] * (1 + 1 / (series["ti"] * s)) * (1 + series["td"] * s) == approx(expected)
    assert settings.action == "direct"
    assert Settings(1, 3, 1).forms()["series"] is None

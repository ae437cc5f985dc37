"""Margins and responses against python-control."""

import numpy as np
import pytest
from pytest import approx

from pyident.models.linearised import Linearised
from pyident.tuning.loop import Loop
from pyident.tuning.process import Sampled, in_series
from pyident.tuning.rules import reduced, simc
from pyident.tuning.settings import Settings

control = pytest.importorskip("control")


def plant_of(process):
    delay = control.tf(*control.pade(process.delay, 7)) if process.delay else 1
    return control.tf(process.num, process.den) * delay


def controller_of(settings, scan=0.0):
    """On the set point, and on the measurement."""
    s = control.tf("s")
    z = control.tf([1, 0], [1], scan or True)
    forward, backward = ((z - 1) / scan, (z - 1) / (scan * z)) if scan else (s, s)
    pi = settings.kp + settings.ki / forward
    return pi, pi + settings.kd * backward / (settings.tf * backward + 1) if settings.td else pi


def assert_margins(found, open_loop):
    w = np.geomspace(1e-3, 0.999 * np.pi / open_loop.dt if open_loop.dt else 10, 3000)
    gain, phase, distance, _, crossover, _ = control.stability_margins(control.frd(open_loop, w))
    assert found.stable
    assert (found.gain, found.phase) == approx((gain, phase), rel=1e-3)
    assert (found.ms, found.crossover) == approx((1 / distance, crossover), rel=1e-3)


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_margins_of_random_loops(lags, seed, derivative):
    first, second, delay = np.random.default_rng(seed).uniform([3, 0.5, 0.5], [30, 3, 4])
    process = lags(first, second, gain=(-3.0) ** seed, delay=delay, integrating=seed == 3)
    loop = Loop(process)
    settings = simc(reduced(loop, 1 + derivative), derivative, 2 * delay)
    assert_margins(loop.margins(settings), controller_of(settings)[1] * plant_of(process))


@pytest.mark.parametrize("delay", [3.0, 3.7])
def test_margins_with_a_scan_time(lags, delay):
    process, settings = lags(9, 2, gain=2, delay=delay), Settings(0.7, 9, 1.5)
    plant = control.c2d(control.ss(plant_of(process)), 1.5)
    open_loop = control.ss(controller_of(settings, 1.5)[1]) * plant
    assert_margins(Loop(process, 1.5).margins(settings), open_loop)
    assert Loop(process, 1.5).margins(settings).phase < Loop(process).margins(settings).phase - 4


def test_the_gain_margin_of_a_loop_without_delay_is_set_by_the_scan(lags):
    # With kp alone the closed-loop pole is a − kp·(1 − a), and it reaches −1.
    a = np.exp(-0.1)
    assert Loop(lags(10), 1.0).margins(Settings(2, 1e4)).gain == approx((1 + a) / (1 - a) / 2, 1e-3)


def test_stability_agrees_with_the_closed_loop_poles(lags):
    rng, verdicts = np.random.default_rng(1), []
    for index in range(60):
        process = lags(*rng.uniform(0.5, 5, 2), delay=rng.uniform(0.2, 2), integrating=index % 2)
        kp, ti, td = np.exp(rng.uniform([-3, -1, -3], [1.5, 4, 1]))
        settings = Settings(kp * (-1 if index % 7 == 0 else 1), ti, td)
        poles = control.feedback(controller_of(settings)[1] * plant_of(process)).poles()
        verdicts.append(bool(np.all(poles.real < 0)))
        assert Loop(process).margins(settings).stable == verdicts[-1]
    assert 15 < sum(verdicts) < 45


@pytest.mark.parametrize("scan", [0.0, 0.002, 0.5])
def test_responses(lags, scan):
    process, settings = lags(9, 2, gain=2, delay=1.3), Settings(1.2, 7, 1.5)
    loop = Loop(process, scan)
    clock = loop.clock(settings)
    plant, (on_setpoint, on_measurement) = control.ss(plant_of(process)), controller_of(settings)
    if scan == 0.5:
        plant, (on_setpoint, on_measurement) = plant.sample(scan), controller_of(settings, scan)
    load = control.feedback(plant, control.ss(on_measurement))
    for found, system in [
        (loop.load_step(settings, clock), load),
        (loop.setpoint_step(settings, clock), load * control.ss(on_setpoint)),
    ]:
        assert found.cv == approx(control.step_response(system, found.time).outputs, abs=4e-3)


def test_a_cascade(lags):
    fast, slow = lags(2, gain=-3, delay=0.4), lags(20, 4, gain=0.5, delay=2)
    inner, outer = Settings(-0.6, 2), Settings(4, 20)
    loop = Loop(in_series(fast, slow), inner=(Loop(fast), inner))
    closed = control.feedback(control.ss(controller_of(inner)[1] * plant_of(fast)))
    open_loop = control.ss(controller_of(outer)[1] * plant_of(slow)) * closed
    assert_margins(loop.margins(outer), open_loop)
    step = loop.setpoint_step(outer, loop.clock(outer))
    expected = control.step_response(control.feedback(open_loop), step.time).outputs
    assert step.cv == approx(expected, abs=5e-3)


def test_a_sampled_process_with_a_delay_line_is_the_continuous_one(lags):
    process, dt = lags(9, 4, gain=2, delay=6), 0.25
    held = control.ss(control.tf(process.num, process.den)).sample(dt)
    system = held * control.ss(control.tf([1], [1] + [0] * 24, dt))
    sampled = Sampled(Linearised(*control.ssdata(system), np.ones(system.nstates, int), dt))
    w = np.geomspace(1e-3, 0.5, 30)
    assert (sampled.gain, sampled.integrators) == approx((2, 0))
    assert sampled.response(w) == approx(process.response(w), rel=2e-3)
    for scan in (0.1, dt, 2.0):
        assert sampled.sampled_response(w, scan) == approx(process.sampled_response(w, scan), 2e-3)
    for h in (0.1, 3.0):
        assert np.cumsum(sampled.pulse(h, 200)) == approx(
            np.cumsum(process.pulse(h, 200)), abs=4e-3
        )
    model = reduced(Loop(sampled), 2)
    assert (*model.lags, model.delay) == approx((9, 4, 6), rel=0.01)

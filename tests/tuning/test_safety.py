"""Default settings on hard processes, uncertain models and noisy sensors."""

import numpy as np
import pytest
from pytest import approx

import pyident
from pyident import PID, BlockModel, InputError, Playback, Schedule, cosimulate, tune
from pyident.tuning.loop import Loop
from pyident.tuning.process import Rational
from pyident.tuning.safety import margin_findings
from pyident.tuning.settings import Settings

control = pytest.importorskip("control")
s = control.tf("s")


def codes(result):
    return [each.code for each in result.warnings]


def closed_poles(plant, delay, settings, factor=1.0):
    pid = settings.kp + settings.ki / s + settings.kd * s / (settings.tf * s + 1)
    return control.feedback(factor * pid * plant * control.tf(*control.pade(delay, 6))).poles()


def uncertain(values, stds):
    model = BlockModel("fopdt", values=values)
    variances = [stds.get(name, 0) ** 2 for name in model.parameters.short()]
    ports = model.input_ports, model.output_ports
    return BlockModel.assemble(model.network, model._numbers, *ports, np.diag(variances))


@pytest.mark.parametrize(
    ("plant", "delay", "controller"),
    [
        (1 / (20 * s - 1), 2, "pi"),
        (-3 / (5 * s - 1), 2, "pi"),
        (1 / (5 * s - 1) / (4 * s + 1), 1, "pid"),
        (0.1 / s**2, 1, "pid"),
    ],
)
def test_an_unstable_process_is_held_between_its_two_gain_margins(plant, delay, controller):
    tuning = tune(plant, dead_time=delay)
    low, high = tuning.margins.lower_gain, tuning.margins.gain
    factors = [0.98 * low, 1.02 * low, 1, 0.98 * high, 1.02 * high]
    stable = [closed_poles(plant, delay, tuning.settings, k).real.max() < 0 for k in factors]
    assert stable == [False, True, True, True, False]
    assert tuning.chosen.controller == controller
    assert ("derivative-needed" in codes(tuning)) == (controller == "pid")


def test_an_unstable_loop_responds_as_predicted_long_after_its_process_would_overflow():
    model = BlockModel("tf(1,2,3)", values={"b1": 0.02, "f1": -1.65, "f2": 0.63})  # 1.05 and 0.6
    tuning = tune(model)
    connect = {"pid.setpoint": Schedule({0: 0, 1: 1}), "pid.measurement": "m.y", "m.u": "pid.u"}
    run = cosimulate(
        {"m": model, "pid": PID(**tuning.settings.gains, dt=1)}, connect, duration=1400
    )
    predicted = tuning.setpoint_response(1400)
    assert run["m.y"][1:] == approx(predicted.cv[: len(run) - 1], abs=1e-5)
    assert run["pid.u"][1:] == approx(predicted.mv[: len(run) - 1], abs=1e-4)


@pytest.mark.parametrize("form", [control.tf, control.ss, lambda each: control.c2d(each, 0.5)])
def test_a_python_control_system_is_tuned_as_the_same_blocks_are(form):
    blocks = BlockModel("sopdt", dt=0.5, values={"gain": 2, "a": 90, "b": 33, "delay": 5})
    ours = tune(blocks, scan=0.5, rule="optimal")
    theirs = tune(form(2 / (30 * s + 1) / (3 * s + 1)), dead_time=5, scan=0.5, rule="optimal")
    assert theirs.settings.gains == approx(ours.settings.gains, rel=0.01)


def test_an_uncertain_dead_time_slows_the_default_but_not_a_named_rule():
    model = uncertain({"tau": 100, "delay": 2}, {"delay": 4})
    named, default = tune(model, rule="simc"), tune(model)
    assert (named.settings.kp, codes(named)) == (approx(25), ["uncertain-margins"])
    assert codes(default) == ["slowed-for-uncertainty"]
    late = 2 + 2 * 4
    assert closed_poles(1 / (100 * s + 1), late, named.settings).real.max() > 0
    assert closed_poles(1 / (100 * s + 1), late, default.settings, 1.5).real.max() < 0
    assert default.settings.kp > 100 / (3 * late)


def test_a_gain_of_doubtful_sign_is_refused_unless_a_rule_is_named():
    model = uncertain({"gain": 1, "tau": 10, "delay": 2}, {"gain": 0.8})
    with pytest.raises(InputError) as caught:
        tune(model)
    assert caught.value.args[0].code == "sign-in-doubt"
    assert "sign-in-doubt" in codes(tune(model, rule="lambda"))


def test_a_coarse_sensor_calms_a_pid_as_a_simulation_confirms():
    model = BlockModel("sopdt", values={"gain": 0.7, "a": 2660, "b": 159})
    options = {"controller": "pid", "scan": 1, "mv_range": (0, 100), "cv_range": (0, 100)}
    options |= {"sensor_step": 0.32, "sensor_noise": 0.12}
    assert "noisy-output" in codes(tune(model, rule="simc", **options))
    tuning = tune(model, **options)
    assert "slowed-for-noise" in codes(tuning)

    def output(added):
        connect = {"pid.setpoint": Playback(added, dt=1), "pid.measurement": "m.y", "m.u": "pid.u"}
        pid = PID(**tuning.settings.gains, dt=1, derivative_weight=1)
        return cosimulate({"m": model, "pid": pid}, connect, duration=len(added) - 1)["pid.u"]

    assert output(np.repeat([0, 0.32], 5))[5] == approx(tuning.noise.step_move, rel=0.01)
    assert tuning.noise.step_move <= 10
    noise = np.random.default_rng(0).normal(0, 0.12, 4000)
    assert output(noise).std() == approx(tuning.noise.std, rel=0.05)
    assert tuning.filtered_noise.std < 0.7 * tuning.noise.std


def test_the_set_point_weight_is_the_largest_with_little_overshoot():
    model = BlockModel("ipdt", values={"gain": 0.02, "delay": 6.5})
    tuning = tune(model, scan=1)

    def peak(weight):
        pid = PID(**tuning.settings.gains, dt=1, setpoint_weight=weight)
        connect = {"pid.setpoint": Schedule({0: 0, 1: 1}), "pid.measurement": "m.y", "m.u": "pid.u"}
        return cosimulate({"m": model, "pid": pid}, connect, duration=300)["m.y"].max()

    assert peak(tuning.setpoint_weight) <= 1.05 < peak(tuning.setpoint_weight + 0.1)


def test_margins_that_mislead_are_explained():
    resonant = Loop(Rational(np.ones(1), np.array([1, 0.1, 1]), 4.6)).margins(Settings(0.105, 6))
    assert resonant.stable
    assert [each.code for each in margin_findings(resonant)] == ["margins-disagree"]
    assert not margin_findings(Loop(Rational(np.ones(1), np.ones(2), 1)).margins(Settings(0.5, 1)))


def test_a_schedule_undoes_the_curve():
    u = pyident.excite("levels", {"u": (1, 4)}, samples=400, dt=1.0, seed=1)["u"]
    truth = BlockModel("poly(2), fopdt", values={"c1": 0, "c2": 1, "tau": 8, "delay": 2.5})
    schedule = tune(pyident.fit(pyident.Dataset(u, truth.simulate(u)), "poly(2), fopdt")).schedule
    levels = np.array([each.mv for each in schedule])
    assert len(levels) == 7
    assert [each.cv for each in schedule] == approx(levels**2, rel=1e-3)
    assert [each.settings.kp for each in schedule] == approx(8 / 5 / (2 * levels), rel=1e-2)

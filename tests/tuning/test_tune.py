"""`tune` on whole models, judged by python-control and by the loops that its settings close."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal

import pyident
from pyident import PID, BlockModel, InputError, Schedule, cosimulate, tune


def process(structure="fopdt", inputs="u", outputs="y", dt=1.0, **values):
    return BlockModel(structure, dt=dt, values=values, inputs=inputs, outputs=outputs)


def codes(result):
    return [each.code for each in result.warnings]


def noisy(data, std, seed=0):
    return data.replace(y=data.y + std * np.random.default_rng(seed).normal(size=data.y.shape))


def test_settings_for_a_control_system():
    model = process(gain=-0.5, tau=120, delay=28)
    tuning = tune(model, scan=4, mv_range=(4, 20), cv_range=(100, 300), time_unit="min")
    kc = 120 / (0.5 * 2 * 30)  # SIMC, with half the scan in the dead time
    assert tuning.settings.action == "direct"
    assert tuning.settings.kp == approx(-kc)
    assert tuning.forms["parallel"] == approx({"kp": kc, "ki": kc / 2, "kd": 0})
    assert tuning.percent_forms["ideal"] == approx(
        {"kc": kc * 12.5, "ti": 2, "td": 0, "proportional_band": 8 / kc}
    )
    assert tuning.spread is None


def test_a_sampled_nonlinear_model_has_python_controls_margins():
    control = pytest.importorskip("control")
    values = {"c1": 1, "c2": 0.25, "b1": 0.05, "b2": 0.03, "f1": -1.5, "f2": 0.56}
    tuning = tune(process("poly(2), tf(2,2,4)", dt=2.0, **values), at=2.0)
    z, settings = control.tf([1, 0], [1], 2.0), tuning.settings
    plant = 2 * (0.05 * z + 0.03) / (z**2 - 1.5 * z + 0.56) / z**3
    loop = control.frd(
        plant * (settings.kp + 2 * settings.ki / (z - 1)), np.geomspace(1e-3, 1.5, 999)
    )
    gain, phase, distance, *_ = control.stability_margins(loop)
    margins = tuning.margins
    assert (margins.gain, margins.phase, margins.ms) == approx((gain, phase, 1 / distance), 1e-3)
    assert (tuning.operating_point, tuning.loop.scan) == ({"u": 2.0}, 2.0)


def test_a_curve_before_a_process_model_scales_its_gain():
    curved = tune(process("poly(2), fopdt", c1=1, c2=0.25, tau=50, delay=10), at={"u": 2.0})
    assert curved.settings.kp == approx(50 / (2 * 20))
    assert curved.loop.scan == 0


def test_an_integrator_settles_as_predicted():
    model = process("ipdt", gain=0.02, delay=6.5)
    tuning = tune(model, controller="pid", scan=1.0)
    pid = PID(**tuning.settings.gains, dt=1.0)
    connect = {"pid.setpoint": Schedule({0: 0, 1: 1}), "pid.measurement": "m.y", "m.u": "pid.u"}
    run = cosimulate({"m": model, "pid": pid}, connect, duration=200)
    predicted = tuning.setpoint_response(200)
    assert run["m.y"][1:] == approx(predicted.cv[: len(run) - 1], abs=1e-6)


@pytest.mark.binary
@pytest.mark.parametrize("controller", ["pi", "pid"])
def test_the_stirrer_tuned_from_its_own_log_responds_as_predicted(controller, tmp_path):
    plant = pyident.Plant("HeatedStirrer")
    bump = plant.simulate({"P": np.repeat([31.2, 60], [20, 1500])}, dt=5.0, outputs=["T_water"])
    log = noisy(bump, 0.02).to_csv(tmp_path / "bump.csv")
    result = pyident.fit(pyident.read(log, "P", "T_water"), "sopdt")
    tuning = tune(result, controller=controller, closed_loop_time=200, scan=5.0)
    pid = PID(**tuning.settings.gains, dt=5.0, bias=31.2, limits=(0, 600))
    connect = {"pid.setpoint": 41, "pid.measurement": "s.T_water", "s.P": "pid.u"}
    run = cosimulate({"s": plant, "pid": pid}, connect, duration=6000)
    predicted = tuning.setpoint_response(6000)
    error = run["s.T_water"] - 40 - np.interp(run.time, predicted.time, predicted.cv)
    assert np.abs(error).max() < 0.02
    assert run["s.T_water"][-1] == approx(41, abs=0.005)


@pytest.mark.parametrize(("delay", "warning"), [(30, []), (12, ["feedforward-approximate"])])
def test_a_fitted_feedforward_at_least_halves_the_load_error(delay, warning):
    # Third and second order, so that no fitted path is exact.
    paths = [(0.9, [70, 18, 6], 14), (-1.6, [55, 9], delay)]

    def effect(u, gain, lags, delay):
        num, den, _ = signal.cont2discrete(
            ([gain], np.prod(lags) * np.poly(-1 / np.array(lags))), 1
        )
        return signal.lfilter([0] * delay + list(num[0]), den, u)

    u = pyident.excite("prbs", {"u": (-3, 3), "d": (-1, 1)}, samples=3000, dt=1.0, hold=100, seed=1)
    u = {name: u[name] - u[name][0] for name in "ud"}
    y = sum(effect(u[name], *path) for name, path in zip("ud", paths, strict=True))
    result = pyident.fit(noisy(pyident.Dataset(u, y), 0.1), "sopdt")
    tuning = tune(result, disturbances="d", scan=1.0)
    forward, settings = tuning.feedforward["d"], tuning.settings
    time = np.arange(900.0)
    since = time + 0.5 - forward.delay
    kick = (forward.lead / forward.lag - 1) * np.exp(-np.maximum(since, 0) / forward.lag)
    moves = forward.gain * (1 + kick) * (since > 0)
    pulse, upset = effect(time == 0, *paths[0]), effect(time**0, *paths[1])

    def load_error(moves):
        mv, cv = np.zeros((2, len(time)))
        for k in range(len(time)):
            cv[k] = upset[k] + pulse[k:0:-1] @ mv[:k]
            mv[k] = moves[k] - settings.kp * cv[k] - settings.ki * cv[:k].sum()
        return np.abs(cv).sum()

    left = load_error(moves) / load_error(0 * moves)
    assert left < 0.5
    assert forward.error_left == approx(left, abs=0.1)
    assert codes(forward) == warning


def test_the_feedforward_of_two_first_order_paths_is_exact():
    values = {"gain[y,u]": 2, "tau[y,u]": 40, "delay[y,u]": 5}
    values |= {"gain[y,d]": -3, "tau[y,d]": 25, "delay[y,d]": 12}
    forward = tune(process(inputs=["u", "d"], **values), disturbances=["d"]).feedforward["d"]
    assert (forward.gain, forward.lead, forward.lag, forward.delay) == approx((1.5, 40, 25, 7))
    assert forward.error_left < 0.01


def test_an_inverse_response_gets_a_stable_stand_in():
    values = {"a[y,u]": 100, "b[y,u]": 25, "n[y,u]": -10, "delay[y,u]": 1}
    values |= {"a[y,d]": 200, "b[y,d]": 45, "delay[y,d]": 30}
    tuning = tune(process("sopdt(zero)", ["u", "d"], **values), disturbances="d")
    assert codes(tuning) == ["feedforward-approximate"]
    assert tuning.feedforward["d"].lag > 0
    assert tuning.feedforward["d"].error_left < 0.5


def test_a_feedforward_that_the_data_does_not_support_is_told():
    u = {"u": np.repeat([0.0, 1.0], [20, 180]), "d": np.repeat([0.0, 1e-3], [120, 80])}
    data = noisy(pyident.Dataset(u, process(tau=10, delay=3.5).simulate(u["u"])), 0.02)
    result = pyident.fit(data, "fopdt", fixed={"tau[y,d]": 0.5, "delay[y,d]": 0, "delay[y,u]": 3.5})
    assert "feedforward-sign" in codes(tune(result, disturbances="d"))


def test_a_feedforward_that_comes_too_late_is_not_worth_having():
    values = {"tau[y,u]": 1, "delay[y,u]": 100, "tau[y,d]": 1, "delay[y,d]": 0}
    tuning = tune(process(inputs=["u", "d"], **values), disturbances="d")
    assert codes(tuning) == ["feedforward-approximate", "feedforward-useless"]


def test_a_cascade_runs_as_predicted_however_its_models_are_given():
    inner = process("fopdt", "valve", "steam", gain=2, tau=6, delay=1)
    outer = process("fopdt", "steam", "pv", gain=0.4, tau=90, delay=15)
    tuning = tune(outer, inner, scan=1.0)
    assert (tuning.inner.settings.kp, tuning.inner.settings.ti) == approx((1, 6))
    whole = process("sopdt", "valve", "pv", gain=0.8, a=540, b=96, delay=16)
    assert tune(whole, inner, scan=1.0).settings.gains == approx(tuning.settings.gains)
    values = {"gain[steam,valve]": 2, "a[steam,valve]": 0, "b[steam,valve]": 6}
    values |= {"delay[steam,valve]": 1, "gain[pv,valve]": 0.8, "a[pv,valve]": 540}
    values |= {"b[pv,valve]": 96, "delay[pv,valve]": 16}
    both = process("sopdt", "valve", ["steam", "pv"], **values)
    assert tune(both, inner_cv="steam", scan=1.0).settings.gains == approx(tuning.settings.gains)

    master, slave = (PID(**each.settings.gains, dt=1.0) for each in (tuning, tuning.inner))
    connect = {"master.setpoint": Schedule({0: 0, 1: 1}), "master.measurement": "m.pv"}
    connect |= {"slave.setpoint": "master.u", "slave.measurement": "m.steam", "m.valve": "slave.u"}
    run = cosimulate({"m": both, "master": master, "slave": slave}, connect, duration=400)
    assert run["m.pv"][1:] == approx(tuning.setpoint_response(400).cv[: len(run) - 1], abs=1e-6)


def test_the_margins_spread_as_the_estimates_do():
    u = np.repeat([0.0, 1.0], [20, 200])
    data = pyident.Dataset(u, process(gain=2, tau=30, delay=8.5).simulate(u))
    result = pyident.fit(noisy(data, 0.05), "fopdt", fixed={"tau": 30, "delay": 8.5})
    tuning, gain = tune(result), result.parameters["gain"]
    low, high = tuning.spread.interval("gain")
    assert (high - low) / tuning.margins.gain == approx(2 * 1.96 * gain.std / gain.value, rel=0.2)
    assert not tuning.warnings
    vague = pyident.fit(noisy(data, 0.6), "fopdt")
    assert "uncertain-margins" in codes(tune(vague, rule="simc"))


def test_a_gain_that_grows_over_the_range_is_told():
    u = pyident.excite("levels", {"u": (0, 4)}, samples=600, dt=1.0, seed=1)["u"]
    y = process("poly(3), fopdt", c1=1, c3=0.5, tau=8, delay=2.5).simulate(u)
    result = pyident.fit(noisy(pyident.Dataset(u, y), 0.02), "poly(3), fopdt")
    assert "gain-varies" in codes(tune(result, at=0.5))
    assert "tuned-outside-range" in codes(tune(result, at=4.5))


def test_a_dead_time_too_short_to_see_does_not_give_an_unbounded_gain():
    tuning = tune(process(dt=2.0, gain=1, tau=50, delay=0))
    assert tuning.settings.kp == approx(25)
    assert codes(tuning) == ["short-dead-time"]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (process(inputs=["a", "b"]), {}, "--mv"),
        (process(outputs=["a", "b"]), {}, "--cv"),
        (process(inputs=["OP", "Flow"]), {"disturbances": "Flwo"}, "Did you mean 'Flow'"),
        (process(inputs=["a", "b"]), {"mv": "a", "disturbances": "a"}, "both"),
        (process("tf(1,1,30)", f1=-1.1), {}, "no PID"),
        (process(gain=0), {}, "no static gain"),
        (process("ipdt, ipdt, ipdt"), {}, "at most two"),
        (process("ipdt, ipdt"), {"rule": "amigo"}, "no formula"),
        (process(), {"sensor_step": -1}, "step must be"),
        (process(), {"mv_range": (0, 100)}, "mv and cv ranges"),
        (process(), {"scan": -1}, "scan"),
        (process(), {"rule": "ziegler"}, "simc"),
        (process(), {"at": {"v": 1}}, "no input 'v'"),
        ("m.json", {}, "pyident.load"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(InputError, match=message):
        tune(model, **options)


@pytest.mark.parametrize("structure", ["fopdt", "sopdt"])
def test_a_lag_that_never_settles_has_the_sure_margins_of_its_slope(structure):
    u = np.repeat([0.0, 5, -5, 0, 8, 0], 150)
    level = signal.lfilter([0] * 11 + [0.0004], np.convolve([1, -1], [1, -0.9]), u)
    result = pyident.fit(noisy(pyident.Dataset(u, level), 0.05), structure)
    assert result.parameters["gain"].std > result.parameters["gain"].value
    tuning = tune(result)
    low, high = tuning.spread.interval("ms")
    assert low < tuning.margins.ms < high < 1.1 * low
    assert "uncertain-margins" not in codes(tuning)

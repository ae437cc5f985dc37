"""Controllers, estimators and calibrated plants do outside what they do inside."""

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pyident

pytestmark = pytest.mark.cc


@pytest.mark.binary
def test_the_adaptive_controller_repeats_the_masters_run(open_fmu, tmp_path):
    run = pyident.run_scenario("ph-adaptive", only=["rls"]).signals["rls"]
    controller = pyident.AdaptiveWiener(
        dt=15, span=(3, 11), limits=(0, 2), operating_point=(0.5, 7.7182), slope=1, dead_zone=0.12
    )
    path = str(controller.to_fmu(tmp_path / "controller.fmu"))
    assert validate_fmu(path) == []
    reactor = str(pyident.Plant("PhReactor").to_fmu(tmp_path / "reactor.fmu"))
    found = []
    with open_fmu(path) as control, open_fmu(reactor) as plant:
        flows = [plant.references[name] for name in ("qB", "qA", "x1i")]
        plant.start([0.5, 1.0, 0.0012], flows)
        for k in range(len(run)):
            (ph,) = plant.read(plant.outputs)
            given = [run["setpoint.y"][k], ph + run["sensor.y"][k]]
            if k == 0:
                control.start(given)
            (answer,) = control.run([given], 15.0, k)
            plant.write(flows, [answer[0], run["acid_flow.y"][k], run["acid_strength.y"][k]])
            plant.fmu.doStep(15.0 * k, 15.0)
            found.append([ph, *answer])
    expected = [run["reactor.pH"], *(run[f"controller.{name}"] for name in controller.outputs)]
    assert np.ptp(run["controller.slope6"]) > 0.5
    assert_allclose(np.transpose(found), expected, rtol=0, atol=1e-9)


def test_in_the_allowed_order_a_pid_gives_the_masters_output_a_step_later(open_fmu, tmp_path):
    pid = pyident.PID(kp=2, ki=0.1, kd=20, tf=1, dt=2)
    measured = np.append([0, 0], np.random.default_rng(2).normal(size=20))
    connect = {"c.setpoint": 0, "c.measurement": pyident.Playback(measured, 2)}
    own = pyident.cosimulate({"c": pid}, connect, 2 * len(measured))["c.u"]
    assert own[2] == pytest.approx(-(2 + 20 / 3) * measured[2])
    with open_fmu(str(pid.to_fmu(tmp_path / "pid.fmu"))) as it:
        it.start([0, 0])
        found = []
        for k, value in enumerate(measured):
            it.write(it.inputs, [0, value])
            it.fmu.doStep(2.0 * k, 2.0)
            found.append(it.read(it.outputs)[0])
    assert_allclose(found, own, rtol=0, atol=1e-12)


def test_rls_finds_a_known_plant_through_a_gap_as_fmu_and_as_c(open_fmu, run_c, tmp_path):
    u = np.append(0, np.random.default_rng(0).uniform(-1, 1, 300))
    signals = np.column_stack([u, lfilter([0, 0.4], [1, -0.8], u + 0.5 * u**2)])
    signals[100, 1] = signals[150, 0] = np.nan
    rls = pyident.RLS(dt=1, degree=2)
    by_hand = [list(rls.step(0, {"u": a, "y": b}).values()) for a, b in signals]
    path = str(rls.to_fmu(tmp_path / "rls.fmu", version=3))
    assert validate_fmu(path) == []
    with open_fmu(path) as it:
        it.start(signals[0])
        found = it.run(signals, 1.0)
    last = dict(zip(rls.outputs, found[-1], strict=True))
    assert_allclose([last[name] for name in ("f1", "b1", "d2", "gain")], [-0.8, 0.4, 0.5, 2], 1e-4)
    assert_allclose(found, by_hand, rtol=0, atol=1e-9)
    assert_allclose(run_c(rls.to_c(tmp_path), signals), by_hand, rtol=0, atol=1e-9)


@pytest.mark.binary
def test_a_calibrated_plant_settles_first_as_it_does_inside(simulate_fmu, tmp_path):
    tanks = pyident.Plant("CascadedTanks")
    u = pyident.excite("levels", {"u": (1.5, 2.5)}, samples=60, dt=4.0, seed=1)
    data = tanks.simulate(u, dt=4.0, settle=300, parameters={"k3": 0.05})
    model = pyident.calibrate(tanks, data, free={"k3": (0.01, 0.1)}, settle=300).model
    y = simulate_fmu(str(model.to_fmu(tmp_path / "tanks.fmu")), data.u_matrix, 4.0)[1][:, 0]
    assert_allclose(y, model.simulate(data), rtol=0, atol=1e-9)
    assert_allclose(y, data.y, atol=1e-4)
    assert_allclose(float(model.to_casadi()(model.system().start(data.u[0]), data.u[0])[1]), y[0])


@pytest.mark.binary
def test_the_kalman_filter_repeats_the_masters_run_as_fmu_and_as_c(open_fmu, run_c, tmp_path):
    tanks = pyident.Plant("CascadedTanks")
    kalman = pyident.KalmanFilter(tanks, dt=4, noise={"y": 0.02}, estimate={"k3": 1e-4})
    parts = {"tanks": tanks.with_parameters({"k3": 0.055}), "noise": pyident.Noise(0.02, seed=1)}
    connect = {"tanks.u": pyident.Schedule({0: 2.8, 100: 2}), "filter.y": "tanks.y + noise.y"}
    run = pyident.cosimulate(parts | {"filter": kalman}, connect | {"filter.u": "tanks.u"}, 400)
    signals, own = (
        np.column_stack([run[f"filter.{name}"] for name in names])
        for names in (kalman.inputs, kalman.outputs)
    )
    assert run["filter.k3_hat"][-1] == pytest.approx(0.055, rel=0.03)
    assert_allclose(run_c(kalman.to_c(tmp_path), signals), own, rtol=0, atol=1e-9)
    path = str(kalman.to_fmu(tmp_path / "filter.fmu"))
    assert validate_fmu(path) == []
    with open_fmu(path) as it:
        it.start(signals[0])
        assert_allclose(it.run(signals, 4.0), own, rtol=0, atol=1e-9)

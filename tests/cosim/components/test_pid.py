import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import PID, InputError


def drive(pid, setpoint, measurement, **others):
    signals = {"setpoint": setpoint, "measurement": measurement, **others}
    rows = zip(*np.broadcast_arrays(*signals.values()), strict=True)
    steps = [pid.step(0.0, dict(zip(signals, row, strict=True))) for row in rows]
    return {name: np.array([each[name] for each in steps]) for name in pid.outputs}


def wandering(seed):
    return np.r_[0.0, np.random.default_rng(seed).normal(size=60)]


@pytest.mark.parametrize(("form", "integrator"), [("position", [0, 1]), ("velocity", [1, 0])])
def test_without_limits_it_is_the_stated_linear_filter(form, integrator):
    r, y = wandering(1), wandering(2)
    weights = {"setpoint_weight": 0.6, "derivative_weight": 0.3}
    pid = PID(2.0, 0.5, 1.5, dt=0.2, tf=0.4, bias=7.0, form=form, **weights)
    integral = 0.5 * 0.2 * lfilter(integrator, [1, -1], r - y)
    derivative = 1.5 * lfilter([1, -1], [0.4 + 0.2, -0.4], 0.3 * r - y)
    assert drive(pid, r, y)["u"] == pytest.approx(7 + 2 * (0.6 * r - y) + integral + derivative)


def test_ideal_form_times_give_the_parallel_gains_and_a_tenth_of_td_as_filter():
    r, y = wandering(1), wandering(2)
    ideal = drive(PID(-2.0, ti=4.0, td=0.75, dt=0.2), r, y)
    parallel = drive(PID(-2.0, -0.5, -1.5, tf=0.075, dt=0.2), r, y)
    assert ideal["u"] == pytest.approx(parallel["u"])


@pytest.mark.parametrize("form", ["position", "velocity"])
def test_it_starts_without_a_bump_far_from_zero(form):
    pid = PID(3, 1, 9, dt=1, bias=42, setpoint_weight=0.2, derivative_weight=0.5, form=form)
    assert drive(pid, 350.0, np.full(5, 350.0))["u"] == pytest.approx(42)


@pytest.mark.parametrize("form", ["position", "velocity"])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_leaves_a_limit_as_soon_as_the_error_turns(form, sign):
    pid = PID(0.5 * sign, 0.1 * sign, dt=1, limits=(-1, 1), form=form)
    result = drive(pid, np.r_[np.ones(500), -0.5], 0.0)
    assert result["u"][-2] == sign
    assert abs(result["u"][-1]) < 0.5
    assert result["saturated"][[0, -2, -1]].tolist() == [0, 1, 0]


def test_the_velocity_form_adds_increments_to_the_limited_output():
    error, expected, u, last = 3 * wandering(3), [], 0.5, 0.0
    for e in error:
        u, last = np.clip(u + 0.14 * (e - last + 15 * e / 27), 0, 2), e
        expected.append(u)
    pid = PID(0.14, ti=27, dt=15, limits=(0, 2), bias=0.5, form="velocity")
    assert drive(pid, error, 0.0)["u"] == pytest.approx(expected)


def test_a_saturated_inner_loop_stops_the_integrator_in_that_direction_only():
    pid = PID(0.0, 1.0, dt=1, cascade=True)
    result = drive(pid, [1, 1, 1, -1, 0], 0.0, inner_saturated=[0, 1, 1, 1, 0])
    assert result["u"].tolist() == [0, 1, 1, 1, 0]


def test_feedforward_counts_inside_the_limits():
    pid = PID(1.0, dt=1, feedforward=True, limits=(None, 5))
    assert drive(pid, 1.0, 0.0, feedforward=[2, 9, -9])["u"].tolist() == [3, 5, -8]


def test_a_copy_and_a_reset_start_afresh():
    pid = PID(1.0, 1.0, dt=1)
    first = drive(pid, np.ones(3), 0.0)["u"].tolist()
    assert drive(pickle.loads(pickle.dumps(pid)), np.ones(3), 0.0)["u"].tolist() == first
    pid.reset()
    assert drive(pid, np.ones(3), 0.0)["u"].tolist() == first == [1, 2, 3]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ki": 1, "ti": 2}, "either ki or ti"),
        ({"ti": 0}, "ti must be above 0"),
        ({"kd": "1"}, "kd must be a finite number"),
        ({"tf": -1}, "tf cannot be negative"),
        ({"limits": (2, 1)}, "low below high"),
        ({"limits": 5}, "must be a pair"),
        ({"form": "velocty"}, "Did you mean 'velocity'"),
        ({"dt": 0}, "sample time"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        PID(**{"kp": 1.0, "dt": 1.0, **settings})

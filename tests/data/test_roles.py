import numpy as np
import pytest
from scipy.signal import lfilter

from pyident.data.roles import guess_roles

N = 1200
RNG = np.random.default_rng(0)
INPUTS = {
    "steps": np.repeat([0.0, 7, 9, 4, 0, 5], N // 6),
    "measured steps": np.repeat(RNG.normal(size=12), N // 12) + RNG.normal(0, 0.02, N),
    "coloured noise": lfilter([0.3], [1, -0.95], RNG.normal(size=N)),
    "sines": np.sin(np.arange(N) / 40) + np.sin(np.arange(N) / 13),
}
NOISE = RNG.normal(0, 0.05, N)


@pytest.mark.parametrize("kind", INPUTS)
def test_behaviour_overrules_misleading_names_and_order(kind):
    y = lfilter([0, 0, 0, 0.2], [1, -0.9], INPUTS[kind]) + NOISE
    assert guess_roles({"ScaledInput": y, "y": INPUTS[kind]}) == (["y"], ["ScaledInput"], [])


def test_a_coarse_sensor_is_no_actuator():
    y = np.round(lfilter([0, 0.02], [1, -0.95], INPUTS["steps"]) + 2 * NOISE)
    assert guess_roles({"a": y, "b": INPUTS["steps"]})[:2] == (["b"], ["a"])


def test_the_three_signals_of_a_loop():
    set_point, (u, y) = 50 + INPUTS["steps"], np.zeros((2, N))
    level, integral = 50.0, 25.0
    for k in range(N):
        y[k] = level + NOISE[k]
        integral += 0.04 * (set_point[k] - y[k])
        u[k] = 0.8 * (set_point[k] - y[k]) + integral
        level = 0.95 * level + 0.1 * u[max(k - 3, 0)]
    assert guess_roles({"a": y, "b": set_point, "c": u}) == (["c"], ["a"], [])

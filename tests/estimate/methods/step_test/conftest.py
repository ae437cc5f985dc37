import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

FINER = 10


@pytest.fixture(scope="session")
def respond():
    """A continuous plant's answer to a held input, from rest at 0, by SciPy alone.

    The delay is a whole number of tenths of a sample.
    """

    def response(num, den, delay, u, dt):
        b, a, _ = cont2discrete((num, den), dt / FINER)
        fine = np.r_[np.zeros(round(FINER * delay / dt)), np.repeat(u, FINER)]
        return lfilter(b[0], a, fine)[::FINER][: len(u)]

    return response


@pytest.fixture(scope="session")
def close_loop(respond):
    """(u, y) under PI control, for a set point and the noise that the controller sees in y."""

    def loop(num, den, delay, kp, ki, setpoint, dt, noise=0.0):
        pulse = respond(num, den, delay, np.eye(1, len(setpoint))[0], dt)
        u, y, integral = np.zeros(len(setpoint)), noise + np.zeros(len(setpoint)), 0.0
        for k, target in enumerate(setpoint):
            y[k] += u[:k] @ pulse[k:0:-1]
            u[k] = kp * (target - y[k]) + integral
            integral += ki * (target - y[k]) * dt
        return u, y

    return loop

"""Fits on a smooth input, which was not held between its samples."""

import numpy as np
import pytest
from scipy.signal import lsim

import pyident

T = 60.0 * np.arange(400)
W = 2 * np.pi / np.array([[2900.0], [5700], [14100]])
U = (5 * (1 - np.cos(W * T))).sum(axis=0)
# A lag of 100 s. lsim joins the input's samples by straight lines.
Y = lsim(([1], [100, 1]), U, T)[1] + np.random.default_rng(0).normal(0, 0.02, len(T))


def test_a_process_model_is_right_and_validates_on_a_linear_input():
    data = pyident.Dataset(U, Y, 60, intersample="linear")
    result = pyident.fit(data, "fopdt")
    values = [result.parameters[name].value for name in ("gain", "tau", "delay")]
    assert values == pytest.approx([1, 100, 0], abs=0.5, rel=0.005)
    assert not result.cautions
    assert np.std(result.model.simulate(data) - Y) < 0.025
    assert pyident.validate(result, data).simulation.rmse < 0.025


def test_a_finding_tells_that_the_input_was_not_held(finds):
    with finds("other-intersample"):
        result = pyident.fit(pyident.Dataset(U, Y, 60), "fopdt", noise="none")
    assert result.parameters["tau"].value < 80


def test_a_linear_input_beside_a_dead_time_keeps_that_time():
    data = pyident.Dataset(U, np.append([0, 0], Y[:-2]), 60, intersample="linear")
    found = pyident.fit(data, "fopdt", noise="none").parameters
    assert (found["tau"].value, found["delay"].value) == pytest.approx((100, 120), abs=1.5)

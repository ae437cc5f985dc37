"""A probe finds time scales that it was not told, and tells the families apart."""

import numpy as np
import pytest

from pyident import InputError, Plant
from pyident.plants.probe.response import Response
from pyident.plants.probe.step_tests import SAMPLES, Range, input_range
from pyident.plants.probe.survey import survey

T = np.arange(SAMPLES + 1) * 0.1
U = np.linspace(-1, 1, 9)[:, None]
LAG = 1 - np.exp(-T / 2)


def bent(x):
    return x + 0.4 * x**2


@pytest.mark.parametrize(
    ("moves", "family"),
    [
        (-3 * U * (1 - np.exp(-np.maximum(T - 3, 0) / 2)), "fopdt"),
        (U * (1 - (1 + T + T**2 / 2) * np.exp(-T)), "sopdt"),
        (U * (1 - (1 + 3 * T) * np.exp(-T)), "sopdt(zero)"),
        (U * (1 - np.exp(-T / 2) * np.cos(2 * T)), "oe"),
        (U * (T - 2 * LAG), "ipdt"),
        (bent(U) * T, "pwl(5), ipdt"),
        (U * np.ones_like(T), "poly(1)"),
        (U**3 * np.ones_like(T), "pwl(8)"),
        (bent(U) * LAG, "hammerstein"),
        (U**2 * LAG, "hammerstein"),
        (-bent(U * LAG), "wiener"),
        (np.tanh(4 * U**2 * LAG), "hammerstein-wiener"),
        (U * np.sin(T), None),
        (0 * U * T, None),
    ],
)
def test_known_responses_get_their_family(moves, family):
    assert Response("u", "y", 0.1, U[:, 0], 0.0, 5.0, moves).family == family


@pytest.mark.cc
@pytest.mark.parametrize("tau", [3e-4, 7.0, 2e4])
def test_the_time_scale_is_found_over_eight_decades(awkward, tau):
    plant = awkward.with_settings(interface="cs")
    found = survey(plant, {"u": (1, 3)}, ["y"], {"tau": tau, "gain": -4})
    (response,) = found.responses
    assert response.curve == pytest.approx(-4 * np.linspace(1, 3, 9), rel=5e-3)
    assert (response.up.gain, response.down.t63) == pytest.approx((-4, tau), rel=0.02)
    assert found.family == "fopdt"
    assert tau / 25 < found.dt < tau / 7


@pytest.mark.cc
def test_a_crash_is_reported_and_not_raised(awkward, fault):
    found = survey(awkward, outputs=["y"], values=fault("crash"))
    assert not found.responses
    assert "Steps of u between -1 and 1 fail" in found.failures[0]


@pytest.mark.binary
def test_shipped_plants_show_their_known_traits():
    (inverse,) = survey(Plant("InverseResponse")).responses
    assert inverse.family == "sopdt(zero)"
    assert (inverse.up.gain, inverse.up.delay) == pytest.approx((2, 5), rel=0.02)
    assert inverse.up.undershoot == pytest.approx(0.45 / 2, rel=0.02)
    (column,) = survey(Plant("DistillationColumn"), {"R": None}, ["xD"]).responses
    assert column.curve[[0, -1]] == pytest.approx([0.73508, 0.98649], abs=5e-4)
    assert (column.down.t63 / 60, column.up.t63 / 60) == pytest.approx((77, 30), rel=0.1)
    assert column.family == "wiener"


def test_ranges_respect_bounds():
    plant = Plant("HeatedStirrer")
    assert input_range(plant, "P", None, {"P": 100}) == Range(90, 100, 110)
    assert input_range(plant, "P", None, {"P": 0}) == Range(0, 60, 120)
    assert input_range(plant, "P", (10, 30), {}) == Range(10, 20, 30)
    with pytest.raises(InputError, match="from 0 to 600, not 700"):
        input_range(plant, "P", (0, 700), {})

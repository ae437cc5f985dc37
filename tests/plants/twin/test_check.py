"""The build's comparison of twin and binary, on a model that makes it hard."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pyident import Plant
from pyident.fmi.archive import FLAT_TEXT
from pyident.plants.build import build, prove

pytestmark = [pytest.mark.omc, pytest.mark.slow]


@pytest.fixture(scope="module")
def igniting():
    return build(Path(__file__).parent / "models" / "Igniting.mo")


@pytest.mark.parametrize("interface", ["me", "twin"])
def test_an_igniting_reactor_with_a_steady_start_and_a_start_time(igniting, interface):
    def rates(time, x):
        c, hot, sensor = x
        r = 1.2e9 * np.exp(-8750 / hot) * c
        warming = (350 - hot) / 60 + 0.209 * r + 833 * (310 - hot) / 23900
        return (1000 - c) / 60 - r, warming, (hot + 3 * np.sin(0.1 * time) - sensor) / 5

    times, start = 100 + 2.0 * np.arange(60), [877, 324, 324 + 3 * np.sin(10)]
    exact = solve_ivp(rates, times[[0, -1]], start, "LSODA", times, rtol=1e-11, atol=1e-9).y
    assert igniting.has_twin, igniting.twin
    data = (
        Plant(igniting.archive)
        .with_settings(interface=interface)
        .simulate({"Tc": 310}, 2.0, samples=60)
    )
    assert data.y_matrix == pytest.approx(exact[[0, 2]].T, abs=0.02)


def test_parameters_that_must_not_move_do_not_spare_the_others_their_check(igniting):
    own = igniting.archive
    assert "'UA' * " in own.flat_text
    deaf = own.with_members({FLAT_TEXT: own.flat_text.replace("'UA' * ", "833.0 * ")})
    assert "differs from the binary" in prove(deaf, "Igniting").twin

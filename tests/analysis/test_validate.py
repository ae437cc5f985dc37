import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import BlockModel, Dataset, validate

RNG, POLE = np.random.default_rng(1), np.exp(-1 / 20)
U = np.repeat(RNG.uniform(-10, 10, 30), 30)
Y = (
    lfilter([0, 0, 0, 0, 2 - 2 * POLE], [1, -POLE], U - U[0])
    + 2 * U[0]
    + 0.2 * RNG.normal(size=900)
)
MODEL = BlockModel("fopdt", values={"gain": 2, "tau": 20, "delay": 3})


@pytest.mark.parametrize(("first", "moving"), [(0, False), (610, True)])
def test_rows_from_a_moving_plant_set_the_state(first, moving):
    scores = validate(MODEL, Dataset(U, Y)[first:])
    assert scores.simulation.rmse == pytest.approx(0.2, rel=0.1) and bool(scores.init) == moving
    assert [(each.code, each.severity) for each in scores.warnings] == [
        ("initial-state", "note")
    ] * moving

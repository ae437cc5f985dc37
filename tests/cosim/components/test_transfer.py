import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import InputError, TransferController


def drive(controller, errors):
    return [controller.step(0.0, {"e": e})["u"] for e in errors]


@pytest.mark.parametrize(
    ("num", "den"),
    [([2.0], [4.0]), ([0.1, -0.06], [1, 0.6]), ([0, 0, 1, 2], [2, -1]), ([1], [1, -1, 0.3])],
)
def test_it_is_scipys_filter(num, den):
    e = np.random.default_rng(0).normal(size=50)
    controller = TransferController(num, den, dt=1, bias=3)
    assert drive(controller, e) == pytest.approx(3 + lfilter(num, den, e))


def test_an_integrator_does_not_wind_up():
    controller = TransferController([1], [1, -1], dt=1, limits=(0, 12), bias=10)
    assert drive(controller, [1] * 20 + [-1])[-2:] == [12, 11]


def test_a_denominator_in_the_wrong_order_is_refused():
    with pytest.raises(InputError, match="ascending"):
        TransferController([1], [0, 1], dt=1)

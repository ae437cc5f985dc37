from functools import reduce

import numpy as np
import pytest

from pyident.tuning.process import Rational


@pytest.fixture
def lags():
    """`lags(2, 1, delay=3)` is exp(−3s)/((2s + 1)(s + 1)); `leads` are the numerator's."""

    def product(times):
        return reduce(np.polymul, [[time, 1] for time in times], np.ones(1))

    def make(*times, gain=1.0, delay=0.0, leads=(), integrating=False):
        den = np.polymul(product(times), [1, 0] if integrating else [1])
        return Rational(gain * product(leads), den, delay)

    return make

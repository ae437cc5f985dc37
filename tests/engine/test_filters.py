import numpy as np
import pytest
from scipy.signal import lfilter

from pyident.engine import jit
from pyident.engine.filters import Filter, filtered
from pyident.engine.run import CHUNK, path

FILTERS = [([2.0], [4.0]), ([0, 0, 1, 0.5], [1, -0.9]), ([1.0], [2, -3, 1.4]), ([1, -1], [1, 0.5])]


@pytest.mark.parametrize(("num", "den"), FILTERS)
@pytest.mark.parametrize("columns", [1, 8, 11])
def test_it_is_scipys_filter_compiled_or_not_and_in_any_pieces(num, den, columns):
    signals = np.random.default_rng(0).normal(size=(CHUNK + 50, columns))
    assert jit.available()
    found = filtered(num, den, signals)
    np.testing.assert_allclose(found, lfilter(num, den, signals, axis=0), atol=1e-12)
    with path(False):
        np.testing.assert_array_equal(filtered(num, den, signals), found)
    running = Filter(num, den)
    pieces = [running(each) for each in np.split(np.asfortranarray(signals), [1, 70])]
    np.testing.assert_array_equal(np.concatenate(pieces), found)

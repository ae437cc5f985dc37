import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError


@pytest.fixture(scope="module")
def data(respond, close_loop):
    """4/(10s + 1) feeds −0.5·exp(−9s)/(400s² + 50s + 1), sampled coarsely."""
    whole = [-2], np.polymul([10, 1], [400, 50, 1]), 9
    u, outer = close_loop(*whole, -0.2, -0.004, 1.0 * (np.arange(500) >= 20), 3.0)
    inner = respond([4], [10, 1], 0, u, 3.0)
    return Dataset({"valve": u + 50}, {"flow": inner + 12, "heat": outer + 80}, 3.0)


@pytest.mark.parametrize("method", ["moments", "pem"])
def test_one_test_gives_both_plants_without_half_a_sample_of_error(data, method):
    inner, outer = pyident.fit_cascade(data, "fopdt", "sopdt", method=method)
    assert (inner.model.inputs, outer.model.inputs) == (("valve",), ("flow",))
    assert [inner.parameters[name].value for name in ("gain", "tau")] == pytest.approx([4, 10])
    found = [outer.parameters[name].value for name in ("gain", "a", "b", "delay")]
    assert found == pytest.approx([-0.5, 400, 50, 9], rel=0.02)


def test_an_error_names_the_loop(data):
    with pytest.raises(InputError, match=r"The outer plant: .*integrating"):
        pyident.fit_cascade(data, "fopdt", "ipdt")


def test_the_signals_must_be_those_of_a_cascade(data):
    with pytest.raises(InputError, match="two outputs"):
        pyident.fit_cascade(data.select("valve", "heat"))

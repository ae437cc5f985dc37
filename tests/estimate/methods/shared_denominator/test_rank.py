import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset


@pytest.mark.parametrize(("ratio", "rank", "cause"), [(1, 2, "feedback"), (2, 4, ""), (4, 4, "")])
def test_over_sampling_reveals_what_feedback_hides(feedback_loop, ratio, rank, cause):
    found = pyident.rank_test(feedback_loop(ratio), "tf(2,2,1)")
    assert (found.rank, found.unknowns, found.cause) == (rank, 4, cause)
    assert found.identifiable == (ratio > 1)


def test_rounding_in_a_log_does_not_pass_for_information(feedback_loop):
    data = feedback_loop(1)
    found = pyident.rank_test(Dataset(data.u.round(4), data.y.round(4)), "tf(2,2,1)")
    assert found.cause == "feedback"
    assert "only through rounding" in str(found)


@pytest.mark.filterwarnings("error", "ignore::pyident.PyidentWarning")
@pytest.mark.parametrize("method", ["rls", "vb", "alvb"])
def test_a_fit_of_a_rank_deficient_loop_says_so(feedback_loop, method):
    result = pyident.fit(feedback_loop(1), "tf(2,2,1)", noise="shared(0)", method=method)
    (warning,) = (
        each for each in result.warnings if (each.code, each.subject) == ("poor-excitation", "")
    )
    assert "twice as fast as the controller" in warning
    assert all(result.parameters[name].std == np.inf for name in ("b1", "b2", "f1", "f2"))


def test_two_levels_cannot_show_a_cubic():
    rng = np.random.default_rng(0)
    u = rng.choice([3.0, 5.0], 500)
    data = Dataset(u, lfilter([0, 1], [1, -0.5], u - 4) + rng.normal(size=500))
    found = pyident.rank_test(data, "poly(3), tf(1,1,1)")
    assert (found.rank, found.unknowns, found.cause) == (2, 4, "input")


def test_clean_data_of_a_smaller_plant():
    u = np.random.default_rng(0).normal(size=500)
    found = pyident.rank_test(Dataset(u, lfilter([0, 1], [1, -0.5], u)), "tf(2,2,1)")
    assert (found.rank, found.cause) == (3, "orders")

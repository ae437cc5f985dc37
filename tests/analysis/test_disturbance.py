"""The disturbance model of one series of errors."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import lfilter

from pyident.analysis.disturbance import Errors, event_sizes, explained
from pyident.analysis.disturbance_choice import choose
from pyident.analysis.whitening import Colour, Whitener

K = np.arange(800)
NOISE, SHOCKS = np.random.default_rng(0).normal(size=(2, len(K)))


def errors_of(values, firsts=(0,)):
    return Errors(values, values + np.sin(K / 30), np.ones((len(K), 1)), np.array(firsts))


def test_whitening_is_the_cholesky_factor_of_the_covariance_across_gaps():
    c, d = [1, 0.4, -0.2], [1, -1.2, 0.5]
    pulse = lfilter(c, d, np.eye(1, 400)[0])
    seen, columns = K[:60] % 7 < 4, np.random.default_rng(1).normal(size=(60, 11))
    covariance = toeplitz(np.correlate(pulse, pulse, "full")[399:459])[np.ix_(seen, seen)]
    root = np.linalg.cholesky(covariance)
    found, log_det = Whitener(columns, seen, [0], (10**12, 1))(Colour.of(c, d, False))
    np.testing.assert_allclose(found[seen], solve_triangular(root, columns[seen], lower=True), 1e-7)
    assert log_det == pytest.approx(np.linalg.slogdet(covariance)[1]) and not found[~seen].any()


def test_white_noise_is_no_disturbance():
    assert choose(errors_of(0.05 * NOISE)).absent


def test_a_random_walk_seen_through_noise():
    """With equal variances, the optimal zero is (3 − √5)/2."""
    found = choose(errors_of(0.03 * (np.cumsum(SHOCKS) + NOISE)))
    assert found.colour.walk and not found.events
    assert -found.colour.c[1] == pytest.approx((3 - 5**0.5) / 2, abs=0.07)


@pytest.mark.parametrize(
    ("added", "kind", "first", "scale", "size"),
    [
        (K / 1000, "drift", 0, 0, 0.8),
        (-0.7 * (K >= 310), "jump", 310, 0, -0.7),
        (-np.expm1(-np.maximum(K - 499, 0) / 16), "jump", 500, 16, 1),
        (0.2 * np.sin(2 * np.pi * K / 7.3), "ripple", 0, 7.3, 0.2),
    ],
)
def test_an_event_is_found_among_spikes(added, kind, first, scale, size):
    errors = errors_of(added + 0.03 * NOISE + 2 * np.isin(K, [90, 650]))
    found = choose(errors)
    (event,) = found.events
    assert found.colour.white and found.spikes == ((0, 90), (0, 650)) and event.kind == kind
    assert (event.first, event.scale) == pytest.approx((first, scale), abs=2)
    assert event_sizes(errors, explained(errors, found)) == pytest.approx([size], rel=0.03)


def test_a_recording_at_another_level():
    (event,) = choose(errors_of(0.03 * NOISE + (K >= 300), (0, 300))).events
    assert (event.kind, event.first) == ("jump", 0)

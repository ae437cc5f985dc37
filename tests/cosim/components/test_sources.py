import numpy as np
import pytest

from pyident import InputError, Noise, Playback, Schedule


def test_a_change_falls_on_its_tick_despite_rounding_and_else_on_the_next():
    values = Schedule({2.1: 2, 0.6: 1, 2.8: 3}).samples(11, 0.3)[:, 0]
    assert values.tolist() == [1] * 7 + [2] * 3 + [3]


def test_a_ramp_joins_its_points_and_holds_its_ends():
    values = Schedule([[1, 0], [3, 4]], ramp=True).samples(5, 1.0)[:, 0]
    assert values.tolist() == [0, 0, 2, 4, 4]


def test_noise_has_its_size_and_follows_its_seed():
    gaussian, uniform = (
        each.samples(20_000, 1) for each in (Noise(2, seed=1), Noise(amplitude=2, seed=1))
    )
    assert gaussian.std() == pytest.approx(2, rel=0.03)
    assert uniform.std() == pytest.approx(2 / np.sqrt(3), rel=0.03)
    assert np.abs(uniform).max() <= 2
    assert np.array_equal(gaussian[:9], Noise(2, seed=1).samples(9, 1))
    assert not np.array_equal(gaussian[:9], Noise(2, seed=2).samples(9, 1))


def test_playback_holds_its_last_sample():
    source = Playback({"a": [1, 2], "b": [3, 4]}, dt=1)
    assert source.outputs == ("a", "b")
    assert source.samples(3, 1).tolist() == [[1, 3], [2, 4], [2, 4]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Schedule({}), "pairs"),
        (lambda: Schedule([1, 2]), "must be a pair"),
        (lambda: Schedule([[1, 2], [1, 3]]), "two values for 1 s"),
        (lambda: Noise(1, amplitude=1, seed=0), "either std"),
        (lambda: Noise(-1, seed=0), "std cannot be negative"),
        (lambda: Playback([1, np.nan], dt=1), "nan at sample 1"),
        (lambda: Playback([1, 2]), "dt"),
    ],
)
def test_bad_sources_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()

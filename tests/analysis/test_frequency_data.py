"""Frequency responses estimated from data, and models fitted to them."""

import numpy as np
import pytest
from scipy.signal import freqz, lfilter

import pyident
from pyident import Dataset, FrequencyResponse, InputError, fit_frequency_response

PLANTS = {
    "lag": ([0] * 6 + [0.05], [1, -0.95]),
    "resonance": ([0, 0.02, 0.02], [1, -1.9, 0.96]),
    "integrator": ([0, 0, 0.02], [1, -1]),
    "long dead time": ([0] * 40 + [0.2], [1, -0.8]),
}


def recording(plant, seed, samples=2000):
    """Cut from a moving plant, with coloured noise."""
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], samples).repeat(2)[: samples + 200]
    y = lfilter(*PLANTS[plant], u) + lfilter([0.02], [1, -0.6], rng.normal(size=len(u)))
    return Dataset(u[200:], 50 + y[200:], dt=0.5)


def test_the_estimate_lies_within_its_own_band():
    """Pooled, since one bad line spoils all the low frequencies of a recording together."""
    inside, turned = [], []
    for seed, plant in enumerate([*PLANTS] * 2):
        found = pyident.frequency_response(recording(plant, seed))
        true = freqz(*PLANTS[plant], 0.5 * found.frequencies)[1]
        inside += [(found.magnitude.low <= abs(true)) & (abs(true) <= found.magnitude.high)]
        turned += [abs(np.angle(found.values / true, deg=True)) <= found.phase.high - found.phase.y]
        assert np.median(found.std / abs(true)) < 0.05
    assert 0.9 < np.mean(inside) < 1 and 0.9 < np.mean(turned) < 1


@pytest.mark.parametrize("levels", [[0] + [1] * 19, [0, 1, 0, 2, -1, 1, 0, 0, 1, 0.5]])
def test_a_step_test(levels):
    model = pyident.BlockModel("sopdt", values={"gain": 2, "a": 70, "b": 20, "delay": 12.3})
    u, w = np.repeat(levels, 1300 // len(levels)), np.geomspace(0.01, 1, 6)
    found = pyident.frequency_response(Dataset(u, model.simulate(u)), frequencies=w)
    expected = pyident.frequency_response(model, frequencies=w).values
    np.testing.assert_allclose(found.values, expected, rtol=0.01)


def test_coherence_and_a_second_input():
    u, other, noise = np.random.default_rng(0).normal(size=(3, 6000))
    data = Dataset({"u": u, "d": other + u}, 2 * u + 5 * (other + u) + noise)
    found = pyident.frequency_response([data[:3500], data[3500:]], "u", frequencies=[1.0, 2.0])
    assert (abs(found.values - 2) < 3 * found.std).all() and found.std.max() < 0.2
    np.testing.assert_allclose(found.coherence, 4 / 5, atol=0.05)
    assert {"magnitude low", "phase", "coherence"} <= set(found.to_pandas())
    for bad, message in ((data[:20], "at least"), (data.replace(u=0 * data.u), "input that moves")):
        with pytest.raises(InputError, match=message):
            pyident.frequency_response(bad, "u")


def test_feedback_is_told():
    noise = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=1000))
    y = lfilter([1, -0.9], [1, -0.6], noise)  # the plant 0.3/(z − 0.9), under u = −y
    with pytest.warns(pyident.PyidentWarning) as caught:
        pyident.frequency_response(Dataset(-y, y), frequencies=[1.0])
    assert caught[0].message.finding.code == "feedback"


W = np.geomspace(0.01, 3, 25)
S = 1j * W


@pytest.mark.parametrize(
    ("structure", "values"),
    [
        ("sopdt(zero)", (2 - 6 * S) * np.exp(-2.2 * S) / (40 * S**2 + 14 * S + 1)),
        ("ipdt", -0.1 * np.exp(-4 * S) / S),
        ("tf(3,3,1)", 1 / (4 * S**2 + 0.2 * S + 1) / (10 * S + 1)),
    ],
)
def test_exact_data_gives_the_plant(structure, values):
    found = fit_frequency_response(FrequencyResponse.of(W, values), structure)
    np.testing.assert_allclose(found.model.to_continuous()(S), values, rtol=1e-4)
    assert not found.warnings


def test_the_standard_deviations_are_those_of_the_noise():
    true = 2 * np.exp(-1.5 * S) / (8 * S + 1)
    noise = 0.02 * np.random.default_rng(0).normal(size=(25, 2)) @ [1, 1j]
    found = fit_frequency_response(FrequencyResponse.of(W, true * (1 + noise)), "fopdt")
    slopes = np.column_stack([np.full(25, 1 / 2), -S, -S / (8 * S + 1)])
    expected = 0.02 * np.sqrt(np.linalg.inv((slopes.conj().T @ slopes).real).diagonal())
    table = found.parameters.to_pandas().loc[["gain", "delay", "tau"]]
    np.testing.assert_allclose(table["std"], expected, rtol=0.35)
    assert (abs(table["value"] - [2, 1.5, 8]) < 3 * expected).all()
    assert pyident.tune(found).margins.stable


def test_a_fit_to_an_estimate_is_of_the_sampled_model():
    found = fit_frequency_response(pyident.frequency_response(recording("lag", 0)), "fopdt")
    values = [found.parameters[name].value for name in ("gain", "tau", "delay")]
    assert values == pytest.approx([1, -0.5 / np.log(0.95), 2.5], rel=0.02)


def test_bad_frequency_data():
    for arguments in ((W, S[1:]), (W, S * np.nan), (-W, S), (W, "a")):
        with pytest.raises(InputError, match="frequencies"):
            FrequencyResponse.of(*arguments)
    with pytest.raises(InputError, match="nonlinearity"):
        fit_frequency_response(FrequencyResponse.of(W, S), "poly(2), fopdt")
    with pytest.warns(pyident.PyidentWarning):
        poor = fit_frequency_response(FrequencyResponse.of(W, np.cos(9 * W) + 0.01), "ipdt")
    assert "poor-fit" in [each.code for each in poor.model.cautions]

import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError
from pyident.estimate.methods.step_test.frequency import fit_response

pytestmark = pytest.mark.filterwarnings("error")

INVERSE = [-3, 2], [2, 3, 1], 5
STEP = 1.0 * (np.arange(5000) >= 100)


def frequency(u, y, dt, structure="sopdt(zero)", **options):
    return pyident.fit(Dataset(u, y, dt), structure, method="frequency", **options)


def found(result):
    return [result.parameters[name].value for name in ("n", "gain", "a", "b", "delay")]


def test_the_closed_form_is_exact_on_an_exact_response():
    s = 1j * np.linspace(0.345 / 30, 0.345, 30)
    response = (2 - 3 * s) * np.exp(-5 * s) / (2 * s**2 + 3 * s + 1)
    assert fit_response(s.imag, response) == pytest.approx((2, 5, 2, 3, -3), rel=1e-6)


def test_a_closed_loop_step_from_the_first_row(close_loop):
    result = frequency(*close_loop(*INVERSE, 0.2186, 0.0423, np.ones(4000), 0.05), 0.05)
    assert found(result) == pytest.approx([-3, 2, 2, 3, 5], rel=2e-3)
    assert result.converged
    assert np.isnan(result.parameters["gain"].std)


@pytest.mark.parametrize("plant", [([900, -40], [200, 45, 1], 2), ([-0.05, 0.01], [100, 15, 1], 1)])
def test_other_plants_with_offsets(respond, plant, tmp_path):
    result = frequency(3 + STEP, 9 + respond(*plant, STEP, 0.1), 0.1)
    assert found(result) == pytest.approx([*plant[0], *plant[1][:2], plant[2]], rel=2e-3)
    again = pyident.load(result.model.save(tmp_path / "model.json"))
    assert again.simulate(STEP) == pytest.approx(result.model.simulate(STEP))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [0.01, 0.2])
def test_noise_ends_in_a_clear_failure(close_loop, size, seed):
    clean = np.array(close_loop(*INVERSE, 0.2186, 0.0423, np.ones(1000), 0.1))
    noisy = np.random.default_rng(seed).normal(clean, size * np.abs(clean).mean(axis=1)[:, None])
    with pytest.raises(InputError, match=r'frequency fit failed.*method="moments"'):
        frequency(*noisy, 0.1)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (([2], [200, 45, 1], 7.3), "radicand .* is negative"),
        (([20, 1], [200, 45, 1], 12), "away from the best fit"),
        (([100, 1], [200, 45, 1], 0), "never reaches"),
    ],
    ids=["no zero", "a stable zero", "no crossover"],
)
def test_plants_without_such_a_zero(respond, plant, message):
    with pytest.raises(InputError, match=f'{message}.*method="moments"'):
        frequency(STEP[50:550], respond(*plant, STEP[50:550], 1.0), 1.0)


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ("sopdt", {}, r'Fit "sopdt\(zero\)"'),
        ("tf(2,2,1)", {}, r'fits "sopdt\(zero\)"'),
        ("sopdt(zero)", {"fixed": {"delay": 5}}, "takes no fixed="),
        ("sopdt(zero)", {"solver": "ipopt"}, "takes no solver="),
    ],
)
def test_requests_that_do_not_suit_the_method(respond, structure, options, message):
    with pytest.raises(InputError, match=message):
        frequency(STEP, respond(*INVERSE, STEP, 0.1), 0.1, structure, **options)

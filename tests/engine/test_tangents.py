"""The vector code for sensitivities, against closed forms and against CasADi's interpreter."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

from pyident.engine import jit, tangents
from pyident.engine.run import CHUNK, path
from pyident.engine.step import Step
from pyident.engine.tangents import sensitivities


def all_rows(step, free, p, u):
    return np.concatenate([chunk.copy() for chunk in sensitivities(step, free).rows(p, u)])


def noise(samples, columns=1):
    return np.random.default_rng(0).normal(size=(samples, columns))


@pytest.mark.parametrize("lag", [1, 4, 31, 32, 33, CHUNK + 5, 10**9])
def test_a_lag_behind_a_line_has_the_slopes_of_its_transfer_function(lag):
    """y = b·q⁻ⁿ⁻¹/(1 − a·q⁻¹)·u, with b in the line."""
    x, u, p, old = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p", 3), ca.SX.sym("old")
    step = Step.of(
        x, u, p, x_next=p[0] * x + old, y=x, x_start=0, received=old, sent=p[1] * u,
        fill=0, lags=p[2],
    )  # fmt: skip
    u = noise(2 * CHUNK + 77)
    late = np.concatenate([np.zeros(min(lag, len(u))), u[:, 0]])[: len(u)]
    by_b = lfilter([0, 1], [1, -0.8], late)
    expected = np.column_stack([lfilter([0, 2], [1, -0.8], by_b), by_b, 2 * by_b])
    rows = all_rows(step, [0, 1], np.array([0.8, 2.0, lag]), u)
    np.testing.assert_allclose(rows, expected, atol=1e-11)


def network(states=3, outputs=2):
    x, u, old = ca.SX.sym("x", states), ca.SX.sym("u", 2), ca.SX.sym("old")
    a, c = ca.SX.sym("a", states, states + 3), ca.SX.sym("c", outputs, states)
    x_next, p = ca.tanh(a @ ca.vertcat(x, u, old)), ca.vertcat(ca.vec(a), ca.vec(c))
    return Step.of(
        x, u, p, x_next=x_next, y=c @ x - x[0], x_start=ca.sin(p[:states] * u[0]),
        received=old, sent=x[1] * p[2], fill=p[3] ** 2, lags=5,
    )  # fmt: skip


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 24])
@pytest.mark.parametrize("samples", [1, 33, 2600])
def test_any_number_of_parameters_and_samples_agrees_with_the_interpreter(count, samples):
    step, u = network(), noise(samples, 2)
    p, free = 0.3 * noise(24)[:, 0], np.random.default_rng(1).permutation(24)[:count].tolist()
    with path(False):
        expected = all_rows(step, free, p, u)
        assert not sensitivities(step, free).compiled
    assert sensitivities(step, free).compiled
    np.testing.assert_allclose(all_rows(step, free, p, u), expected, atol=1e-13)
    gram = sensitivities(step, free).gram(p, u)
    np.testing.assert_allclose(gram, expected.T @ expected, rtol=1e-11, atol=1e-11)


def test_optimised_code_gives_the_bits_of_quick_code():
    step, p, u = network(), 0.3 * noise(24)[:, 0], noise(200_000, 2)
    first = all_rows(step, range(24), p, u[:100])
    for _ in range(10):
        sensitivities(step, range(24)).gram(p, u)
        if sensitivities(step, range(24))._translated._program.optimised:
            break
    else:
        pytest.fail("It was never optimised.")
    np.testing.assert_array_equal(all_rows(step, range(24), p, u[:100]), first)


def test_an_infinite_slope_by_a_state_that_no_parameter_moves_does_no_harm():
    clock, u, p = ca.SX.sym("clock"), ca.SX.sym("u"), ca.SX.sym("p")
    step = Step.of(clock, u, p, x_next=clock + 1, y=p * ca.sqrt(clock), x_start=0)
    rows = all_rows(step, [0], np.array([2.0]), np.zeros((5, 1)))
    np.testing.assert_array_equal(rows, np.sqrt(np.arange(5))[:, None] * [1, 2])


def test_an_operation_with_no_translation_falls_back(monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", "none")
    w, none, u, p = ca.SX.sym("w"), ca.SX.sym("none", 0), ca.SX.sym("u"), ca.SX.sym("p")
    square = ca.Function("square", [w], [w * w], {"never_inline": True})
    step = Step.of(none, u, p, x_next=[], y=square(p * u), x_start=[])
    assert all_rows(step, [0], np.array([3.0]), np.array([[2.0]])).tolist() == [[24, 36]]
    assert not sensitivities(step, [0]).compiled


@pytest.mark.binary
@pytest.mark.parametrize("processor", ["x86-64", "nehalem"])
def test_a_processor_with_short_vectors_gives_the_same_bits(processor, monkeypatch):
    p, u = 0.3 * noise(24)[:, 0], noise(2600, 2)
    expected = all_rows(network(), range(24), p, u)
    host = jit._host()[0], processor, ""
    monkeypatch.setattr(jit, "_host", lambda: host)
    for module, name in ((jit, "_machine"), (jit, "machine_code"), (tangents, "_fold")):
        monkeypatch.setattr(module, name, cache(getattr(module, name).__wrapped__))
    step = network()
    np.testing.assert_array_equal(all_rows(step, range(24), p, u), expected)
    gram = sensitivities(step, range(24)).gram(p, u)
    np.testing.assert_allclose(gram, expected.T @ expected, rtol=1e-11, atol=1e-11)


def test_numbers_of_the_wrong_size_never_reach_machine_code():
    for p, u in ((np.zeros(23), noise(9, 2)), (np.zeros(24), noise(9, 1))):
        with pytest.raises(ValueError, match="reshape"):
            all_rows(network(), [0], p, u)

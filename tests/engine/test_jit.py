"""Machine code made in the process gives the bits of CasADi's interpreter."""

import itertools
import operator

import casadi as ca
import numpy as np
import pytest

from pyident import InputError
from pyident.engine import run as engine
from pyident.engine.step import Step

UNARY = """sqrt fabs floor ceil sign logic_not exp expm1 log log1p erf sin cos tan asin acos atan
    sinh cosh tanh asinh acosh atanh"""
BINARY = """plus minus times rdivide power constpow copysign fmin fmax lt le eq ne logic_and
    logic_or hypot fmod remainder atan2"""
AWKWARD = [0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e300, 1e-310, np.inf, -np.inf, np.nan]


@pytest.fixture(autouse=True)
def no_c_compiler(monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", "none")


def static(outputs):
    u, none = ca.SX.sym("u", 2), ca.SX.sym("none", 0)
    return Step.of(none, u, none, x_next=[], y=outputs(u[0], u[1]), x_start=[])


def both_ways(step, u):
    with engine.path(False):
        interpreted = engine.run(step, np.empty(0), u)
    with engine.path(True):
        return interpreted, engine.run(step, np.empty(0), u)


def test_every_operation_agrees_also_at_infinity_and_nan():
    others = [operator.neg, lambda a: a * a, lambda a: 2 * a, lambda a: 1 / a, lambda a: a + np.inf]
    step = static(
        lambda a, b: [
            *(getattr(ca, name)(a) for name in UNARY.split()),
            *(getattr(ca, name)(a, b) for name in BINARY.split()),
            *(function(a) for function in others),
            ca.if_else(a, b, 3),
        ]
    )
    interpreted, compiled = both_ways(step, np.array([*itertools.product(AWKWARD, repeat=2)]))
    assert engine.runner(step).compiled
    np.testing.assert_array_equal(compiled, interpreted)


def test_states_that_trade_places_are_read_before_they_are_written():
    x, u, none = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("none", 0)
    step = Step.of(x, u, none, x_next=[u, x[0], x[1]], y=x[2], x_start=[3, 2, 1])
    for y in both_ways(step, np.arange(4.0, 10)[:, None]):
        assert y.ravel().tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("compiler", ["none", pytest.param("", marks=pytest.mark.cc)])
def test_an_operation_with_no_translation_falls_back(compiler, monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", compiler)
    w = ca.SX.sym("w")
    double = ca.Function("double_it", [w], [2 * w], {"never_inline": True})
    step = static(lambda a, b: [double(a) + b])
    for y in both_ways(step, np.array([[1.0, 2.0], [3.0, 4.0]])):
        assert y.ravel().tolist() == [4, 10]
    assert engine.runner(step).compiled == (compiler != "none")


def test_a_long_run_compiles_by_itself_and_keeps_its_bits():
    step = static(lambda a, b: [ca.tanh(a * b + 0.1) / (1 + a * a)])
    u = np.random.default_rng(0).normal(size=(1_000_000, 2))
    y = engine.run(step, np.empty(0), u)
    assert engine.runner(step).compiled
    np.testing.assert_array_equal(y[-999:], both_ways(step, u[-999:])[0])


def test_with_no_way_to_compile_the_interpreter_runs(monkeypatch):
    monkeypatch.setenv("PYIDENT_JIT", "0")
    step, u = static(lambda a, b: [a * b]), np.full((500_000, 2), 3.0)
    assert np.all(engine.run(step, np.empty(0), u) == 9)
    assert not engine.runner(step).compiled
    with pytest.raises(InputError, match="llvmlite or a C compiler"), engine.path(True):
        pass

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

from pyident import PyidentWarning
from pyident.engine import run as engine
from pyident.engine.sensitivity import differentiate, linear_subset
from pyident.engine.step import Step
from pyident.engine.system import System

PATHS = [
    (ca.SX, False),
    (ca.SX, True),
    (ca.MX, False),
    pytest.param(ca.MX, True, marks=pytest.mark.cc),
]


def delayed_feedback(kind=ca.SX):
    """x[k+1] = a·x[k] + b·u[k] − c·x[k−n], with p = (a, b, c, n), from rest."""
    x, u, p, old = kind.sym("x"), kind.sym("u"), kind.sym("p", 4), kind.sym("old")
    x_next = p[0] * x + p[1] * u - p[2] * old
    return Step.of(x, u, p, x_next=x_next, y=x, x_start=0, received=old, sent=x, fill=0, lags=p[3])


def by_lfilter(p, u):
    den = np.zeros(int(p[3]) + 2)
    den[[0, 1, -1]] = 1, -p[0], p[2]
    return lfilter([0, p[1]], den, u)


@pytest.fixture
def u():
    return np.random.default_rng(0).normal(size=(2 * engine.CHUNK + 77, 1))


@pytest.mark.parametrize(("kind", "compiled"), PATHS)
def test_a_delay_in_a_loop_runs_at_any_length(u, compiled, kind):
    step = delayed_feedback(kind)
    for lag in (1, 7, engine.CHUNK + 5):
        p = np.array([0.6, 2.0, 0.2, lag])
        with engine.path(compiled):
            y = engine.run(step, p, u)
            assert engine.runner(step).compiled == compiled
        np.testing.assert_allclose(y[:, 0], by_lfilter(p, u[:, 0]), atol=1e-12)


@pytest.mark.parametrize(("kind", "compiled"), PATHS)
def test_sensitivities_pass_through_the_line(u, compiled, kind):
    p = np.array([0.6, 2.0, 0.2, 9])
    with engine.path(compiled):
        rows = engine.run(differentiate(delayed_feedback(kind), [0, 1, 2]), p, u)
    for i, h in enumerate(1e-6 * np.eye(4)[:3]):
        difference = (by_lfilter(p + h, u[:, 0]) - by_lfilter(p - h, u[:, 0])) / 2e-6
        np.testing.assert_allclose(rows[:, i], difference, atol=1e-7)


def test_a_run_resumes_from_its_state_which_a_system_shares(u):
    step, p = delayed_feedback(), np.array([0.6, 2.0, 0.2, 5])
    state = engine.begin(step, p, u[0])
    engine.run(step, p, u[:100], state)
    system = System.of(step, p, 1.0, [], [])
    _, y = system.function.mapaccum(20)(state.vector, u[100:120].T)
    expected = by_lfilter(p, u[:120, 0])[100:]
    np.testing.assert_allclose(y.full().ravel(), expected, atol=1e-12)
    np.testing.assert_allclose(engine.run(step, p, u[100:120], state)[:, 0], expected, atol=1e-12)


def test_only_the_input_gain_enters_linearly():
    assert linear_subset(delayed_feedback(), [[0], [1], [2], [3]]) == [1]


@pytest.mark.cc
class TestCache:
    p = np.array([0.6, 2.0, 0.2, 3])

    def check(self, u):
        step = delayed_feedback(ca.MX)
        with engine.path(True):
            y = engine.run(step, self.p, u)
        assert engine.runner(step).compiled
        np.testing.assert_allclose(y[:, 0], by_lfilter(self.p, u[:, 0]), atol=1e-12)

    def test_a_damaged_library_is_built_again(self, u, tmp_path, monkeypatch):
        monkeypatch.setenv("PYIDENT_CACHE", str(tmp_path / "first"))
        self.check(u)
        (library,) = (tmp_path / "first" / "loops").iterdir()
        damaged = tmp_path / "second" / "loops" / library.name
        damaged.parent.mkdir(parents=True)
        damaged.write_bytes(library.read_bytes()[:3000])
        monkeypatch.setenv("PYIDENT_CACHE", str(tmp_path / "second"))
        self.check(u)

    def test_a_cache_that_cannot_be_written_costs_nothing_but_time(self, u, tmp_path, monkeypatch):
        (tmp_path / "file").write_text("not a folder")
        monkeypatch.setenv("PYIDENT_CACHE", str(tmp_path / "file" / "cache"))
        self.check(u)


def test_a_broken_compiler_leaves_the_interpreter(u, monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", "no-such-compiler")
    p = np.array([0.6, 2.0, 0.2, 3])
    with (
        pytest.warns(
            PyidentWarning,
        ) as caught,
        engine.path(True),
    ):
        y = engine.run(delayed_feedback(ca.MX), p, u)
    assert [each.message.finding.code for each in caught] == ["compiler-failed"]
    np.testing.assert_allclose(y[:, 0], by_lfilter(p, u[:, 0]), atol=1e-12)

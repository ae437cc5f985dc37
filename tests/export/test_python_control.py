import pickle
import sys

import casadi as ca
import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyident import InputError
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.linear import control_system, is_affine, linearise


def lag(shape):
    """y = 7 + 3·0.1/(z − 0.9)·z⁻² on shape(u)."""
    x, u, line = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("line")
    v = shape(u)
    equations = {"x_next": 0.9 * x + 0.1 * line, "y": 7 + 3 * x, "x_start": v}
    step = Step.of(x, u, ca.SX.sym("p", 0), received=line, sent=v, fill=v, lags=2, **equations)
    return System.of(step, np.empty(0), 0.5, [Port("FC1.OP")], [Port("FC1.PV")])


def test_an_affine_step_gives_a_state_space_with_its_dead_time():
    linear = control_system(lag(lambda u: u - 20))
    assert isinstance(linear, control.StateSpace)
    assert (linear.dt, linear.input_labels, linear.output_labels) == (0.5, ["FC1_OP"], ["FC1_PV"])
    z = np.exp(0.3j)
    assert_allclose(linear(z), 0.3 / (z - 0.9) / z**2)


@pytest.mark.parametrize("shape", [ca.fabs, ca.sign, ca.floor, lambda u: u > 0, lambda u: u * u])
def test_kinks_switches_and_curves_are_not_affine(shape):
    assert not is_affine(lag(shape))


def test_a_nonlinear_system_gives_every_sample_and_pickles(direct_mixer, u):
    system = pickle.loads(pickle.dumps(direct_mixer.to_control()))
    assert not isinstance(system, control.StateSpace)
    assert system.output_labels == ["level", "heat"]
    start = direct_mixer.system().start(u[0]).full().ravel()
    response = control.input_output_response(system, 0.1 * np.arange(len(u)), u.T, start)
    assert_allclose(response.outputs.T, direct_mixer.response(u), rtol=0, atol=1e-12)


def test_an_operating_point_gives_the_slopes_there(direct_mixer):
    gains = control.dcgain(direct_mixer.to_control({"feed": 1.0}))
    assert_allclose(gains, [[1 / np.cosh(1) ** 2, 0], [1.5, 1 + 2]], atol=1e-12)
    at_rest = direct_mixer.to_control([1.0, 1.5], state=np.zeros(5))
    assert_allclose(control.dcgain(at_rest)[0, 0], 1)


def test_an_implicit_step_linearises(implicit):
    system = implicit("newton").system()
    assert not is_affine(system)
    assert_allclose(np.ravel(linearise(system, 10)), [0, 1 / 13, 1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"fed": 1}}, "Did you mean 'feed'"),
        ({"at": 1.0}, r"each input \(feed, steam\)"),
        ({"at": [1, np.nan]}, "finite"),
        ({"state": [1]}, "5 finite numbers"),
    ],
)
def test_a_bad_operating_point_is_named(mixer, arguments, message):
    with pytest.raises(InputError, match=message):
        mixer.to_control(**arguments)


def test_an_infinite_slope_is_refused():
    with pytest.raises(InputError, match="no finite slope"):
        linearise(lag(ca.sqrt), 0)


def test_the_missing_extra_is_named(mixer, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match=r'pip install "pyident-fmu\[control\]"'):
        mixer.to_control()

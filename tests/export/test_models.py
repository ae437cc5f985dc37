"""Every way out gives the samples of `simulate`, for every block and for what blocks make."""

import subprocess
import sys

import casadi as ca
import control
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

import pyident
from pyident.cli import main
from pyident.export import platforms
from pyident.models.catalogue import SHIPPED

DT = 0.4
ONE, TWO = {}, {"inputs": ["a", "b"], "outputs": ["p", "q"]}
BLOCKS = {
    "tf(3,2,4)": ONE,
    "ss(3,feedthrough=true)": TWO,
    "laguerre(3)": ONE,
    "fopdt": ONE,
    "sopdt(zero)": ONE,
    "ipdt": ONE,
    "poly(3)": ONE,
    "pwl(5)": ONE,
    "spline(5)": ONE,
    "wavenet(2)": ONE,
    "sigmoid(2)": ONE,
    "saturation": ONE,
    "deadzone": ONE,
    "abs": ONE,
    "backlash": ONE,
    "stiction": ONE,
    "lure(1,2)": ONE,
    "nlss(2,1)": TWO,
}
CHAINS = {
    "deadzone, sopdt, spline(4), tf(2,1,0)": ONE,
    "parallel([poly(2), fopdt], tf(2,2,12), [ipdt, saturation])": ONE,
    "each(poly(3), abs), fopdt, pwl(4)": TWO,
}
MODELS = BLOCKS | CHAINS


def close(actual, expected):
    assert_allclose(np.reshape(actual, np.shape(expected)), expected, rtol=0, atol=1e-9)


def scattered(structure, **options):
    """A model with no number at its default, a large offset, and dead times that are not whole."""
    model = pyident.BlockModel(structure, dt=DT, **options)
    rng, values = np.random.default_rng(3), {}
    last = str(len(model.structure.parts) - 1)
    for name, each in model.parameters.items():
        values[name] = each.value + rng.uniform(0.05, 0.3)
        if ".delay" in name:
            values[name] = rng.uniform(1, 6)
        elif ".offset" in name and name.startswith(last):
            values[name] += 300
    points = (name for name in model.constants if "operating_point" in name or "center" in name)
    return model.with_values(values | dict.fromkeys(points, 0.3))


@pytest.fixture(scope="module", params=MODELS)
def case(request, u):
    model = scattered(request.param, **MODELS[request.param])
    inputs = 1.5 * u[:, : len(model.inputs)] - 0.75
    y = model.simulate(inputs)
    assert np.ptp(y, axis=0).min() > 0.1
    return model, inputs, y


def stepped(step, x, *signals):
    outputs = []
    for row in zip(*signals, strict=True):
        x, y = step(x, *row)
        outputs.append(y.full().ravel())
    return np.array(outputs)


def test_no_block_is_left_out():
    assert {type(pyident.BlockModel(text).structure.parts[0]) for text in BLOCKS} == set(SHIPPED)


def test_casadi(case):
    model, u, y = case
    step = ca.Function.deserialize(model.to_casadi().serialize())
    assert (step.name_in(), step.name_out()) == (["x", "u"], ["x_next", "y"])
    close(stepped(step, model.steady_state(u[0]), u), y)
    past = pyident.Dataset(u[:25], y[:25], dt=DT, inputs=model.inputs, outputs=model.outputs)
    close(stepped(step, model.state(past), u[25:]), y[25:])


@pytest.mark.cc
def test_c(case, run_c, tmp_path):
    model, u, y = case
    close(run_c(model.to_c(tmp_path), u), y)


@pytest.mark.cc
@pytest.mark.parametrize("version", [2, 3])
def test_fmu(case, version, simulate_fmu, open_fmu, tmp_path, monkeypatch):
    model, u, y = case
    if str(model.structure) in BLOCKS:  # the chains are built as users' models are
        monkeypatch.setattr(platforms, "_FLAGS", (*platforms._FLAGS, "-O0"))
    path = str(model.to_fmu(tmp_path / "m.fmu", version=version))
    assert validate_fmu(path) == []
    if model.system().feedthrough.any():
        with open_fmu(path) as it:
            it.start(u[0])
            close(it.run(u, DT), y)
    else:
        close(simulate_fmu(path, u, DT)[1], y)
        close(simulate_fmu(path, u, DT, step=DT / 2)[1][::2], y)
        held = np.repeat(u, 3, axis=0)[:-2]
        close(simulate_fmu(path, held, DT, step=3 * DT)[1], model.simulate(held)[::3])


def test_python_control(case):
    model, u, y = case
    system, time = model.to_control(), DT * np.arange(len(u))
    assert (system.dt, system.output_labels) == (DT, list(model.outputs))
    linear = all(block.linear for block in model.structure.blocks())
    assert isinstance(system, control.StateSpace) == linear
    if linear:
        response = control.forced_response(system, time, (u - u[0]).T)
        y = y - model.simulate(np.tile(u[0], (len(u), 1)))
    else:
        response = control.input_output_response(system, time, u.T, model.steady_state(u[0]))
    close(response.outputs.T, y)


def test_a_linearisation_has_the_gain_of_the_curve_there():
    values = {"c1": 1, "c2": 3, "gain": 2, "delay": 1.3}
    linear = pyident.BlockModel("poly(2), fopdt", dt=DT, values=values).to_control(at=0.5)
    assert_allclose(control.dcgain(linear), 2 * (1 + 2 * 3 * 0.5))


def test_the_predictor_repeats_predict_and_skips_what_is_missing(u):
    model = scattered("poly(2), fopdt", noise="arma(1,2)", **TWO)
    y = model.simulate(u) + np.random.default_rng(0).normal(0, 0.1, u.shape)
    y[40, 0] = np.nan
    data = pyident.Dataset(u, y, dt=DT, **TWO)
    x = model.state(data[:25], predictor=True)
    found = stepped(model.to_casadi(predictor=True), x, u[25:], y[25:], np.isfinite(y[25:]))
    close(found, model.predict(data)[25:])


def test_plain_casadi_loads_the_files(u, tmp_path):
    model = scattered("poly(2), sopdt")
    model.save(tmp_path / "m.json")
    assert main(["export", str(tmp_path / "m.json"), "-o", str(tmp_path / "m.casadi")]) == 0
    script = f"""
import sys; sys.modules["pyident"] = None
from casadi import DM, Function
u = {u[:, 0].tolist()}
x = Function.load("m.start.casadi")(u[0])
print(*Function.load("m.casadi").mapaccum(len(u))(x, DM(u).T)[1].nonzeros())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    close(np.array(printed.split(), dtype=float), model.simulate(u[:, 0]))

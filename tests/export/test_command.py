import json
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident.cli import main


@pytest.fixture
def export(tmp_path, monkeypatch, capsys):
    """Runs the command beside m.json, a fitted model; gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    u = np.repeat([40.0, 60.0, 50.0, 50.0], 20)
    y = pyident.BlockModel("fopdt", dt=2, values={"gain": 2, "tau": 9}).simulate(u)
    data = pyident.Dataset({"FC 1.OP": u}, {"level": y}, dt=2, units={"FC 1.OP": "%"})
    pyident.fit(data, "fopdt").model.save("m.json")
    return lambda line: (main(["export", *line.split()]), *capsys.readouterr())


@pytest.mark.cc
def test_an_fmu_tells_the_fitted_point_and_range(export):
    status, out, _ = export("m.json --to fmu --fmi 3 -o m.fmu --json")
    assert (status, json.loads(out)["binaries"]) == (0, [fmpy.platform_tuple])
    valve = fmpy.read_model_description("m.fmu").modelVariables[0]
    assert (valve.name, valve.unit, float(valve.start)) == ("FC 1.OP", "%", 50)
    assert valve.description == "Fitted range: 40 to 60 %"
    assert_allclose(fmpy.simulate_fmu("m.fmu")["level"], 100)


def test_without_a_compiler_it_says_so_once(export, monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", "none")
    status, out, err = export("m.json -o m.fmu")
    assert (status, (out + err).count("sources only")) == (0, 1)


def test_c_and_the_predictor(export):
    assert export("m.json --to c --name tank -o code")[0] == 0
    assert "TANK_IN_FC_1_OP" in Path("code/tank.h").read_text()
    assert export("m.json --predictor -o p.casadi")[0] == 0
    start = ca.Function.load("p.start.casadi")
    assert start.size_in("u") == (1, 1)
    y_hat = ca.Function.load("p.casadi")(start(45), 45, np.nan, 0)[1]
    assert_allclose(float(y_hat), 90)


@pytest.mark.cc
def test_a_predictor_in_c_corrects_itself_and_skips_nan(export, run_c):
    values = {"b1": 0, "d1": -0.5}
    pyident.BlockModel("tf(1,0,1)", noise="arma(0,1)", values=values).save("ar.json")
    _, out, _ = export("ar.json --predictor --to c -o code --json")
    assert json.loads(out)["outputs"] == ["y_hat"]
    rows = [[0, 8, 1], [0, np.nan, 0], [0, 6, 1], [0, 0, 1]]
    assert run_c("code", rows).ravel().tolist() == [0, 4, 2, 3]


def test_a_kalman_filter_takes_a_saved_model(export):
    status, out, _ = export("kalman --set model=m.json --set noise.level=0.1 -o f.casadi --json")
    assert (status, json.loads(out)["inputs"]) == (0, ["FC 1.OP", "level"])
    assert "level_hat" in json.loads(out)["outputs"]


def test_a_controller_takes_its_settings(export):
    assert export("pid --set kp=2 --set dt=1 --set limits=0,5 -o pid.casadi")[0] == 0
    step, x = ca.Function.load("pid.casadi"), ca.Function.load("pid.start.casadi")([0, 0])
    assert [float(step(x, [error, 0])[1][0]) for error in (1, 9)] == [2, 5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("m.json -o out", "Say what to write"),
        ("m.json --to fmi -o out", "Did you mean 'fmu'"),
        ("m.json --to c --platform windows -o out", "for --to fmu or ssp only"),
        ("m.json --platform widnows -o m.fmu", "Did you mean 'windows'"),
        ("m.json --to casadi -o m.json", "m.json"),
        ("m.json --set dt=1 -o m.fmu", "not for a saved model"),
        ("gone.json -o m.fmu", "gone.json"),
        ("rls -o m.fmu", "dt"),
        ("rls --set dt=fast -o m.fmu", "fast"),
        ("adaptive -o m.fmu", "adaptive-wiener"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(export, line, message):
    before = Path("m.json").read_bytes()
    status, _, err = export(line)
    assert (status, message in err) == (2, True), err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]

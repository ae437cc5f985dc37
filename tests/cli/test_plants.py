"""The commands simulate, probe and build."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import pyident
from pyident.models.block_model import BlockModel

binary = pytest.mark.binary


def log(name, dt, **columns):
    count = len(next(iter(columns.values())))
    rows = np.column_stack([dt * np.arange(count), *columns.values()])
    np.savetxt(name, rows, delimiter=",", header=",".join(["time", *columns]), comments="")
    return name


def written(name="out.csv"):
    return np.genfromtxt(name, delimiter=",", names=True)


def inner_step(t):
    return 8 * (1 - (1 + t / 15) * np.exp(-t / 15))


@binary
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["u"], []),
        (["other", "u"], []),
        (["valve"], []),
        (["other", "valve"], ["-u", "u=valve"]),
        (["other", "valve"], ["-u", "valve"]),
    ],
)
def test_simulate_finds_the_input_column(cli, columns, options):
    log("in.csv", 3.0, **{name: np.full(30, 1.0 if name != "other" else 9) for name in columns})
    run = cli("simulate", "BoilerCascade", "--input", "in.csv", *options, "-o", "out.csv", "--json")
    assert (run.status, run.json["rows"], run.json["dt"]) == (0, 30, 3)
    table = written()
    assert table.dtype.names == ("time", "u", "y_inner", "y_outer")
    assert table["y_inner"] == pytest.approx(inner_step(table["time"]), abs=1e-6)
    data = pyident.read("out.csv")
    assert (data.inputs, data.outputs) == (("u",), ("y_inner", "y_outer"))


@binary
def test_simulate_with_values_settling_and_any_variable(cli):
    log("in.csv", 3.0, u=np.ones(5))
    options = ["--set", "K_inner=3", "--settle", 600, "-y", "x1", "-o", "out.csv"]
    assert cli("simulate", "BoilerCascade", "--input", "in.csv", *options).status == 0
    assert written()["x1"] == pytest.approx(3, abs=1e-6)


@binary
def test_simulate_without_a_file(cli):
    cli(
        "simulate", "BoilerCascade", "--set", "u=1", "--duration", 0.3, "--dt", 0.1, "-o", "out.csv"
    )
    assert written()["y_inner"] == pytest.approx(inner_step(0.1 * np.arange(4)), abs=1e-8)


@binary
def test_a_column_that_may_be_misspelt_is_warned_of(cli):
    log("in.csv", 15.0, qB=np.full(5, 0.5), acid=np.ones(5))
    run = cli("simulate", "PhReactor", "--input", "in.csv", "-o", "out.csv")
    assert run.status == 0
    assert "Held: qA = 1, x1i = 0.0012." in run.out
    run = cli("simulate", "PhReactor", "--input", "in.csv", "-o", "out.csv", "--json")
    assert [each["code"] for each in run.json["findings"]] == ["input-undriven"]


@binary
def test_a_failed_run_keeps_its_samples_under_another_name(cli):
    run = cli("simulate", "CascadedTanks", "--set", "l2=-2", "-y", "x2", "-o", "out.csv")
    assert run.status == 1
    assert "failed at t = " in run.err and "out.partial.csv" in run.err
    assert not Path("out.csv").exists()
    assert np.all(np.diff(written("out.partial.csv")["x2"]) > 0)


def test_simulate_a_saved_model(cli):
    values = {"gain": 2.0, "tau": 10.0, "delay": 0.0}
    BlockModel("fopdt", dt=1.0, values=values, inputs=["OP"], outputs=["PV"]).save("m.json")
    log("in.csv", 1.0, PV=np.zeros(20), OP=np.r_[0, np.ones(19)])
    run = cli("simulate", "m.json", "--input", "in.csv", "--set", "gain=5", "-o", "out.csv")
    assert run.status == 0, run.err
    since = np.maximum(np.arange(20) - 1, 0)
    assert written()["PV"] == pytest.approx(5 * (1 - np.exp(-since / 10)), abs=1e-6)
    log("slow.csv", 2.0, OP=np.arange(20))
    for options, message in [
        (["--input", "slow.csv"], "sample time is 2 s"),
        (["--input", "in.csv", "--step", 1], "--step is for a plant"),
        ([], "--input"),
    ]:
        run = cli("simulate", "m.json", *options, "-o", "bad.csv")
        assert (run.status, message in run.err) == (2, True), run.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["PhReactor", "--input", "in.csv"], "no column for any of the inputs qB, qA, x1i"),
        (["PhReactor", "--input", "in.csv", "-u", "qB=flwo"], "Did you mean 'flow'"),
        (["PhReactor", "--input", "in.csv", "-u", "qC=flow"], "no input 'qC'"),
        (["PhReactor", "--input", "missing.csv"], "missing.csv"),
        (["PhReactor", "--set", "v=1"], "Did you mean 'V'"),
        (["PhReactor", "--set", "V"], "NAME=VALUE"),
        (["PhReactor", "--set", "pH=7"], "read-only"),
        (["PhReactor", "--duration", "-1"], "positive"),
        (["PhReactor", "--duration", "1e30"], "past the limit"),
        (["PhReaktor"], "Did you mean 'PhReactor'"),
        (["in.csv"], "not a zip archive"),
    ],
)
def test_simulate_refuses_bad_input(cli, arguments, message):
    log("in.csv", 1.0, flow=np.arange(5), level=np.arange(5))
    run = cli("simulate", *arguments, "-o", "out.csv")
    assert (run.status, message in run.err) == (2, True), run.err
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


@binary
def test_probe(cli):
    run = cli("probe", "PhReactor", "-u", "qB=0.2737:0.6414", "--report", "r.html", "--json")
    found = run.json
    assert (found["inputs"]["qB"]["unit"], found["parameters"]["V"]["value"]) == ("L/min", 2.5)
    curve = found["responses"][0]["curve"]
    assert curve["y"][::8] == pytest.approx([5.7182, 9.7182], abs=5e-3)
    assert '--model "wiener"' in cli("probe", "PhReactor", "-u", "qB").out
    assert "qB to pH" in Path("r.html").read_text(encoding="utf-8")


def test_probe_lists_ports_without_running_anything(cli, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", pytest.fail)
    run = cli("probe", "CascadedTanks", "--no-run")
    assert "Pump voltage" in run.out and "x1_start" in run.out


@pytest.mark.omc
@pytest.mark.slow
def test_build(cli):
    Path("Lag.mo").write_text(
        "model Lag input Real u; output Real y(start=0, fixed=true); parameter Real tau = 2;\n"
        "equation tau*der(y) = u - y; annotation(experiment(StopTime=9, Tolerance=1e-9)); end Lag;"
    )
    built = cli("build", "Lag.mo", "--json").json
    assert (built["path"], built["twin"], built["simulated_seconds"]) == ("Lag.fmu", True, 9)
    with zipfile.ZipFile("Lag.fmu") as archive:
        assert "der('y')" in archive.read("extra/org.pyident/model.bmo").decode()
    data = pyident.Plant("Lag.fmu").simulate(np.ones(10), 1.0)
    assert data.y == pytest.approx(1 - np.exp(-data.time / 2), abs=1e-7)


@pytest.mark.omc
@pytest.mark.parametrize(
    ("body", "message"),
    [("Real x;\nequation\nder(x) = -y;", "Bad.mo:4:"), ("Real x\nequation", "Bad.mo:3:")],
)
def test_build_shows_the_compilers_line(cli, body, message):
    Path("Bad.mo").write_text(f"model Bad\n{body}\nend Bad;")
    run = cli("build", "Bad.mo")
    assert (run.status, message in run.err) == (2, True), run.err
    assert not Path("Bad.fmu").exists()


def test_build_without_openmodelica(cli, monkeypatch):
    Path("A.mo").write_text("model A end A;")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    run = cli("build", "A.mo")
    assert (run.status, "no omc on the PATH" in run.err) == (2, True)


def test_a_dated_log_from_calibration_to_the_values_handed_back(cli):
    def room(t, x, u, p):
        return {"T": p["a"] * u["q"] + p["b"] * t}, x

    with pytest.warns(pyident.PyidentWarning):
        pyident.Plant.from_equations(room, {"T": 0}, {"q": 0}, {"a": 1, "b": 0}).to_fmu("room.fmu")
    rows = [f"2025-03-14 06:00:{k:02},1,{3 * k + 0.25 * ((k + 5) ** 2 - 25)}" for k in range(20)]
    Path("log.csv").write_text("\n".join(["time,q,T", *rows]))
    command = "calibrate", "room.fmu", "log.csv", "--free", "b", "--per-recording", "a=3"
    refused = cli(*command)
    assert (refused.status, "--start-time" in refused.err) == (2, True)
    more = "--start-time", "5", "--profile", "b", "--ssv", "room.ssv", "-o", "room.json", "--json"
    found = cli(*command, *more).json["profiles"]["b"]
    assert (found["low"], found["high"]) == pytest.approx((0.5, 0.5), abs=1e-4)
    assert 'name="b"' in Path("room.ssv").read_text()
    assert cli("validate", "room.json", "log.csv", "--min-fit", "99.9").status == 0
    run = "simulate", "room.fmu", "--input", "log.csv", "--set", "b=2", "-o", "out.csv"
    assert cli(*run, "--start-time", "5").status == 0
    assert pyident.read("out.csv")["T"][1] == pytest.approx(1 + 36 - 25)

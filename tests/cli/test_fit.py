"""`fit`, `validate` and `tune` on the sample logs, whose true plant make_logs.py states."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pyident
from pyident._support.files import shipped

LOG, LOAD_LOG = (shipped("scenarios") / "logs" / f"exchanger{end}.csv" for end in ("", "_load"))
# Under a disturbance model the solver starts several times, and so gets there by single steps.
ONE_STEP = ("--noise", "none", "--max-iterations", "1")
SIGNALS = ("-u", "OP", "-y", "PV")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    result = pyident.fit(pyident.read(LOG, "OP", "PV"), "sopdt")
    return result.model.save(tmp_path_factory.mktemp("fit") / "m.json")


def test_fit_finds_the_plant_and_validate_repeats_its_scores(cli):
    run = cli("fit", LOG, *SIGNALS, "--model", "sopdt", "-o", "m.json", "--json")
    found = run.json
    assert (run.status, found["structure"], found["converged"]) == (0, "sopdt", True)
    assert found["parameters"]["gain"]["value"] == approx(0.9, rel=0.02)
    assert abs(found["parameters"]["delay"]["value"] - 14) < 2 * found["parameters"]["delay"]["std"]
    assert "missing-samples" in run.codes
    scores = cli("validate", "m.json", LOG, "--json").json
    for kind in ("simulation", "prediction", "simulation_baseline"):
        assert scores[kind]["PV"] == approx(found[kind]["PV"])
    assert scores["simulation"]["PV"]["rmse"] == approx(0.07 / np.sqrt(1 - 0.7**2), rel=0.15)


def test_the_text_puts_the_free_run_first_beside_its_baseline(cli):
    run = cli(
        "fit", LOG, *SIGNALS, "--model", "sopdt", "--noise", "arma(0,1)", "--report", "r.html"
    )
    free, ahead = (line for line in run.out.splitlines() if line.startswith("PV (degC)"))
    assert "Free run" in free and "the mean" in free
    assert "One step" in ahead and "the last value" in ahead
    assert "Time constants" in run.out
    assert "exchanger.csv" in Path("r.html").read_text(encoding="utf-8")


def test_options_reach_the_fit(cli, model):
    options = ["--fix", "delay=20", "--bound", "gain=:0.8", "--loss", "huber", "--solver", "ipopt"]
    found = cli("fit", LOG, LOG, *SIGNALS, "--model", "fopdt", *options, "--json").json
    assert found["parameters"]["delay"] == {"value": 20, "std": 0}
    assert found["parameters"]["gain"]["value"] == approx(0.8)
    assert ("on-bound", "gain") in {(e["code"], e["subject"][-4:]) for e in found["findings"]}
    assert cli("fit", LOG, *SIGNALS, "--start", model, "--json").json["structure"] == "sopdt"
    chosen = cli("fit", LOG, *SIGNALS, "--model", "fopdt", "--model", "sopdt", "--json").json
    assert [each["structure"] for each in chosen["search"]] == ["sopdt", "fopdt"]


def test_a_fit_that_does_not_converge_is_saved_with_status_1(cli):
    run = cli("fit", LOG, *SIGNALS, "--model", "sopdt", *ONE_STEP, "-o", "m.json", "--json")
    assert (run.status, run.json["converged"]) == (1, False)
    with pytest.warns(pyident.PyidentWarning):
        assert pyident.load("m.json").inputs == ("OP",)


def test_a_file_that_pyident_wrote_needs_no_roles(cli):
    pyident.read(LOG, "OP", "PV").to_csv("own.csv")
    found = cli("fit", "own.csv", "--model", "fopdt", "--json").json
    assert (found["inputs"], found["outputs"]) == (["OP"], ["PV"])


def test_validate_takes_other_names_and_a_threshold(cli, model):
    data = pyident.read(LOG, "OP", "PV")
    np.savetxt(
        "bare.csv", np.column_stack([data.y, data.u]), delimiter=",", header="t,v", comments=""
    )
    run = cli("validate", model, "bare.csv", "-u", "v", "-y", "PV=t", "--min-fit", 95, "--json")
    assert run.status == 0
    assert "sample-time-of-model" in run.codes
    run = cli("validate", model, LOAD_LOG, "--min-fit", 95, "--init", 20, "--report", "v.html")
    assert run.status == 1
    assert "below 95%" in run.err
    assert "Validation" in Path("v.html").read_text(encoding="utf-8")


def test_tune_follows(cli, model):
    ranges = ("--mv-range", "0:100", "--cv-range", "0:150")
    found = cli("tune", model, "--scan", 1, *ranges, "--minutes", "--json").json
    # SIMC on the true plant, by the half rule.
    kc = (70 + 9) / (0.9 * 2 * (14 + 9 + 0.5))
    assert found["ideal"] == approx({"kc": kc, "ti": 79 / 60, "td": 0}, rel=0.05)
    assert found["percent_of_span"]["ideal"]["proportional_band"] == approx(
        100 / 1.5 / kc, rel=0.05
    )
    assert found["action"] == "reverse"
    assert found["uncertainty"]["ms"][0] < found["margins"]["ms"] < found["uncertainty"]["ms"][1]


def test_a_rule_that_makes_the_loop_unstable_has_status_1(cli):
    pyident.BlockModel("sopdt", values={"a": 100, "b": 2, "delay": 2}).save("m.json")
    run = cli("tune", "m.json", "--rule", "simc", "--report", "t.html")
    assert run.status == 1
    assert "Do not use these settings" in Path("t.html").read_text(encoding="utf-8")


def assert_refused(cli, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli(*arguments, "--report", "r.html")
    assert (run.status, run.out) == (2, "")
    assert message in run.err
    assert run.err.count("Error:") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing.csv", *SIGNALS], "nothing.csv"),
        ([LOG, "-u", "OP", "-y", "PVV"], "Did you mean 'PV'"),
        ([LOG], "-u COL -y COL"),
        ([LOG, "-y", "PV"], "OP, PV"),
        ([LOG, *SIGNALS, "--rows", "46:54", "--model", "tf(6,6,1)"], "samples"),
        ([LOG, *SIGNALS, "--rows", "0:45"], "OP"),
        ([LOG, *SIGNALS, "--model", "poly(3) tf(2"], "poly(3) tf(2"),
        ([LOG, *SIGNALS, "--model", "sodpt"], "sopdt"),
        ([LOG, *SIGNALS, "--model", "fopdt", "--noise", "pink"], "pink"),
        ([LOG, *SIGNALS, "--model", "fopdt", "--fix", "tua=3"], "Did you mean 'tau'"),
        ([LOG, *SIGNALS, "--model", "fopdt", "--bound", "tau=3"], "LOW:HIGH"),
        ([LOG, *SIGNALS, "--method", "magic"], "pem"),
    ],
)
def test_bad_input_to_fit(cli, arguments, message):
    Path("m.json").write_text("an earlier model")
    assert_refused(cli, ["fit", *arguments, "-o", "m.json"], message)


@pytest.mark.parametrize("command", [["validate", "m.json", LOG], ["tune", "m.json"]])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: json.dumps({**json.loads(text), "version": 99}), "upgrade"),
        (lambda text: json.dumps({**json.loads(text), "parameters": 3}), "parameters"),
    ],
)
def test_a_damaged_or_newer_model(cli, model, command, damage, message):
    Path("m.json").write_text(damage(model.read_text(encoding="utf-8")), encoding="utf-8")
    assert_refused(cli, command, message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dt", 4], "the model's is 2 s"),
        (["--init", 650], "none to score"),
        (["--min-fit", 120], "at most 100"),
        (["-u", "valve=OP"], "ports are OP"),
        (["-y", "Temperature"], "Temperature"),
    ],
)
def test_bad_input_to_validate(cli, model, options, message):
    assert_refused(cli, ["validate", model, LOG, *options], message)


def test_a_real_bump_test_in_two_commands(cli, real_data):
    log = real_data / "logs" / "Hotrod.txt"
    found = cli("fit", log, "-u", "CO", "-y", "PV", "--model", "sopdt", "-o", "m.json", "--json")
    assert found.json["parameters"]["gain"]["value"] == approx(3.78, rel=0.02)
    assert found.json["parameters"]["delay"]["value"] == approx(20, abs=2)
    assert "reverse: CO falls when PV rises" in cli("tune", "m.json").out


def test_a_model_that_did_not_converge_warns_wherever_it_is_used(cli):
    fitting = ("fit", LOG, *SIGNALS, "--model", "sopdt")
    assert cli(*fitting, *ONE_STEP, "-o", "m.json").status == 1
    with pytest.warns(pyident.PyidentWarning):
        (caution,) = (c for c in pyident.load("m.json").cautions if c.code == "not-converged")
    for command in (["tune"], ["export", "-o", "m.casadi"], ["validate", LOG]):
        run = cli(command[0], "m.json", *command[1:])
        assert run.err.count(caution) == 1
    assert caution not in cli(*fitting, "--start", "m.json").err

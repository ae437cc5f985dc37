"""The shipped scenarios, through the command line."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyident
from pyident._support.files import shipped
from pyident.cli import main

pytestmark = pytest.mark.binary


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = main([*arguments, "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert status == 0, answer
        return answer

    return command


def test_list_names_the_scenarios_and_the_plants(run):
    found = run("list")
    titles = {each["name"]: each["title"] for each in found["scenarios"]}
    assert {"tanks", "tanks-to-reactor", "thermostat", "ph-adaptive"} <= titles.keys()
    assert all(titles.values())
    plants = {each["name"]: each for each in found["plants"]}
    assert plants["PhReactor"]["inputs"] == ["qB", "qA", "x1i"]


def test_tanks_leaves_data_a_model_that_repeats_its_scores_and_a_report(run):
    numbers = run("run", "tanks", "--out", "out")["numbers"]
    model, test = pyident.load("out/model.json"), pyident.read("out/validation.csv")
    assert not np.allclose(test.u, pyident.read("out/estimation.csv").u)
    scores = pyident.validate(model, test, init=50)
    assert scores.simulation.fit == pytest.approx(numbers["model.simulation.fit"])
    assert scores.simulation.fit > 80
    assert pyident.validate(pyident.load("out/feedback.json"), test, init=50).simulation.fit > 95
    assert scores.prediction.rmse < scores.prediction_baseline.rmse / 2


def test_the_plug_in_holds_the_temperature_and_its_record_gives_the_gain(run):
    numbers = run("run", "thermostat", "--out", "out")["numbers"]
    data = pyident.read("out/estimation.csv")
    assert set(data["power"]) == {0, 100}
    assert data["water"][700:950] == pytest.approx(50, abs=1.5)
    assert numbers["model.gain"] == pytest.approx(20 / 31.2, rel=0.03)


def test_two_fmus_exchange_their_signals(run, tmp_path):
    run("run", "tanks-to-reactor")
    folder = tmp_path / "tanks-to-reactor-results"
    alone, helped = (pyident.read(folder / f"{name}.csv") for name in ("feedback", "feedforward"))
    # At rest, all that the pump gives leaves the lower tank, and needs half as much base.
    acid = 8.94 * 0.0448 / 0.0353 * 0.0413 * (3.3 - 0.666)
    assert helped["reactor.qA"][749] == pytest.approx(acid, rel=0.005)
    assert helped["reactor.qB"][749] == pytest.approx(acid / 2, rel=0.01)
    assert np.ptp(helped["reactor.pH"]) < 0.1 * np.ptp(alone["reactor.pH"])


def test_the_adaptive_report_compares_the_controllers(run, tmp_path):
    numbers = run("run", "ph-adaptive", "--out", "out")["numbers"]
    assert numbers["rls.iae"] < numbers["pi.iae"] < 0.2 * numbers["frozen.iae"]
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<img") == 4


@pytest.mark.slow
def test_the_mpc_runs_on_the_model_that_its_own_scenario_fitted(run):
    numbers = run("run", "tanks-mpc", "--out", "out")["numbers"]
    assert numbers["fast.error"] < 0.85 * numbers["pi.error"]
    assert numbers["fast.move"] < numbers["pi.move"]
    assert numbers["filter.error"] < 0.1
    assert pyident.read("out/mpc.csv")["filter.u_load_hat"][-1] == pytest.approx(-0.4, abs=0.06)


def test_the_adaptive_study_meets_its_figures():
    script = shipped("scenarios") / "studies" / "adaptive_ph.py"
    done = subprocess.run([sys.executable, script, "--quick"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" ok\n") == 11


@pytest.mark.parametrize("value", [2.0, np.nan])
def test_a_study_fails_when_a_figure_is_missed(value, capsys):
    checks = runpy.run_path(shipped("scenarios") / "studies" / "acceptance.py")["Checks"]()
    checks.at_least("Met", 2, 1)
    checks.at_most("Not met", value, 1)
    with pytest.raises(SystemExit, match="1"):
        checks.finish()
    assert capsys.readouterr().out.count("MISSED") == 1


def test_the_manuals_whole_file_runs(run, tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "scenarios.md").read_text("utf-8")
    (tmp_path / "step.toml").write_text(page.split("```toml")[1].split("```")[0])
    assert run("run", "step.toml")["numbers"]["model.gain"] == pytest.approx(20 / 31.2, rel=0.02)

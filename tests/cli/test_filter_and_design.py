"""pyident filter, and pyident design with a plant."""

from pathlib import Path

import numpy as np
import pytest

import pyident

LAG = pyident.BlockModel("fopdt", dt=2, values={"gain": 2, "tau": 10})


@pytest.mark.parametrize("way", [[], ["--smooth"], ["--horizon", 3, "--bounds", "gain=0:5"]])
def test_filter_finds_a_gain_from_columns_of_other_names(cli, way):
    u = np.repeat([0, 1, -1, 2], 15)
    pyident.Dataset({"OP": u}, {"PV": 1.2 * LAG.simulate(u)}, 2).to_csv("log.csv")
    arguments = "log.csv -u u=OP -y y=PV --noise y=0.01 --estimate gain=0 -o out.csv --json"
    run = cli("filter", LAG.save("m.json"), *arguments.split(), *way)
    assert run.json["last"]["gain"]["value"] == pytest.approx(2.4, rel=0.01)
    first = pyident.read("out.csv")["gain_hat"][0]
    assert first == pytest.approx(2.4 if "--smooth" in way else 2, rel=0.01)


@pytest.mark.binary
@pytest.mark.slow
def test_filter_holds_the_inputs_that_are_set_and_estimates_another(cli):
    reactor = pyident.Plant("PhReactor")
    data = reactor.simulate({"qB": np.repeat([0.5, 0.6], 20), "qA": 1.1, "x1i": 0.0011}, dt=15)
    data.select("qB", "pH").to_csv("log.csv")
    arguments = "--noise pH=0.01 --estimate qA=0.001 --start-std qA=0.1 --set x1i=0.0011 -o o.csv"
    run = cli("filter", "PhReactor", "log.csv", *arguments.split(), "--json")
    assert run.json["last"]["qA"]["value"] == pytest.approx(1.1, rel=0.01)


def test_the_report_of_a_design_tells_what_the_test_cannot_determine(cli):
    """With no gain, the lag has no effect."""
    LAG.with_values({"gain": 0}).save("m.json")
    line = "design --plant m.json --signal step -u 0:1 --samples 80 --noise y=1"
    run = cli(*line.split(), "--free", "tau", "-o", "u.csv", "--report", "r.html", "--json")
    page = Path("r.html").read_text("utf-8")
    assert run.json["warnings"] and "step for m.json" in page and "not determined" in page
    assert page.count("<li") == len(run.json["warnings"])


@pytest.mark.slow
def test_design_beats_a_step_even_within_tighter_limits(cli):
    common = f"design --plant {LAG.save('m.json')} -u 0:1 --samples 60 --noise y=0.1 --free tau"
    step = cli(*common.split(), "--signal", "step", "-o", "step.csv", "--json").json
    limits = "--rate-limit u=0.5 --output-limit y=:1.5 --tries 200 -o best.csv --report r.html"
    best = cli(*common.split(), *limits.split(), "--json").json
    assert best["parameters"]["tau"]["std"] < step["parameters"]["tau"]["std"]
    data = pyident.read("best.csv")
    assert (data.dt, len(data)) == (2, 60)
    assert np.abs(np.diff(data["u"])).max() <= 0.5 + 1e-12
    assert LAG.simulate(data["u"]).max() <= 1.5 + 1e-9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design", "--signal, or a --plant"),
        ("design --signal prbs --free k", "--free is for --plant"),
        ("design --plant m.json --signal prbs --tries 50", "without --signal"),
        ("design --plant m.json --noise y=1", "limits with -u"),
        ("design --plant m.json -u 0:1", "Say what is measured"),
        ("filter m.json log.csv", "--noise NAME=STD"),
        ("filter m.json log.csv --noise y=1 --horizon 3 --method extended", "keep one"),
    ],
)
def test_bad_options_are_named(cli, line, message):
    LAG.save("m.json")
    run = cli(*line.split(), "-o", "out.csv")
    assert run.status == 2
    assert message in run.err

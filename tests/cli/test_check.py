from pathlib import Path

import numpy as np
import pytest

import pyident

LOG = Path(__file__).parents[2] / "scenarios" / "logs" / "exchanger.csv"


def test_check_tells_what_was_read(cli):
    found = cli("check", LOG, "--json", "--plot", "a.png").json
    assert (found["rows"], found["dt"], found["columns"]) == (650, 2, ["Time", "OP", "PV"])
    assert (found["inputs"], found["outputs"]) == (["OP"], ["PV"])
    assert [found["signals"]["PV"][key] for key in ("unit", "bad")] == ["degC", 3]
    assert [stretch["rows"] for stretch in found["stretches"]] == ["0:650"]
    assert len(found["warnings"]) == 1
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert cli("check", LOG, "--rows", "100:300", "--json").json["rows"] == 200


def test_names_stay_text_in_the_report(cli):
    Path("a.csv").write_text(LOG.read_text().replace("OP", "<script>x</script>"))
    assert cli("check", "a.csv", "--report", "a.html").status == 0
    assert "&lt;script&gt;" in Path("a.html").read_text(encoding="utf-8")
    assert "<script>x" not in Path("a.html").read_text(encoding="utf-8")


def test_check_without_a_sample_time_or_a_file(cli):
    Path("a.csv").write_text("u,y\n0,1\n1,1\n1,2\n1,2.5\n")
    run = cli("check", "a.csv", "--json")
    assert (run.json["dt"], run.codes[0]) == (None, "no-sample-time")
    run = cli("check", "b.csv")
    assert run.status == 2
    assert "Did you mean 'a.csv'" in run.err


@pytest.mark.parametrize(
    ("name", "rows", "dt", "codes"),
    [
        ("Hotrod.txt", 1318, 1, []),
        ("PRC.csv", 7999, None, ["no-sample-time"]),
        ("tclab_step_test.csv", 901, 1, ["constant-input"]),
        ("tclab_sine_test_5min_period.csv", 901, 1, ["resampled", "single-frequency"]),
        ("step_noheader_kelvin.csv", 571, 1, ["time-guessed"]),
        ("mimo_3s.txt", 201, 3, ["not-at-rest"]),
        ("mimo_steps_units_in_header.txt", 599, 1, ["resampled"]),
        ("chill_tank_historian.xlsx", 2853, 30, ["record-split", "saturated-input", "feedback"]),
    ],
)
def test_real_logs(cli, real_data, name, rows, dt, codes):
    run = cli("check", real_data / "logs" / name, "--json")
    assert (run.json["rows"], run.json["dt"]) == (rows, dt)
    assert set(codes) <= set(run.codes)
    assert codes or not run.codes


def test_a_real_step_that_came_before_the_first_row(cli, real_data):
    """Dowling's lab, Notre Dame; the figures are those of an independent fit."""
    command = ["fit", real_data / "logs" / "tclab_step_test.csv", "-u", "Q1", "-y", "T1", "--json"]
    assert "--before" in cli(*command, "--model", "sopdt").json["error"]
    found = cli(*command, "--model", "sopdt", "--before", 0).json
    assert found["parameters"]["gain"]["value"] == pytest.approx(0.777, rel=0.02)
    assert found["simulation"]["T1"]["rmse"] == pytest.approx(0.152, rel=0.02)


def test_design_writes_what_excite_gives(cli):
    options = "--signal prbs -u OP=40:60 -u Flow=-1:1 --dt 2 --duration 600 --hold 10 --seed 4"
    found = cli("design", *options.split(), "-o", "a.csv", "--report", "a.html", "--json").json
    expected = pyident.excite(
        "prbs", {"OP": (40, 60), "Flow": (-1, 1)}, samples=300, dt=2, hold=10, seed=4
    )
    data = pyident.read("a.csv", ["OP", "Flow"])
    np.testing.assert_array_equal(data.u, np.column_stack(list(expected.values())))
    assert (data.dt, found["signals"]["OP"]["shortest_hold"]) == (2, 10)


@pytest.mark.parametrize("options", ["-u 5", "--hold soon", "--samples 9 --duration 9", "--dt 0"])
def test_design_refuses_bad_options(cli, options):
    assert cli("design", "--signal", "prbs", "-o", "a.csv", *options.split()).status == 2
    assert not Path("a.csv").exists()

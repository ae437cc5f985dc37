"""Faults in a scenario file are refused by name, before anything is written."""

import re

import pytest

from pyident import InputError, run_scenario

PLANT = '[components.p]\ntype = "plant"\nsource = "CascadedTanks"\n'


def refusal(path):
    with pytest.raises(InputError) as caught:
        run_scenario(path, path.parent / "out")
    assert not (path.parent / "out").exists()
    assert path.name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "starts with `version = 2`"),
        ("version = 1", "version = 3", "Upgrade pyident"),
        ("version = 1", 'version = "1"', "version must be a whole number"),
        ("duration", "duraton", "no key 'duraton'. Did you mean 'duration'"),
        ("duration = 50", "", "duration is missing"),
        ("duration = 50", "duration = -1", "duration should be greater than 0"),
        ("duration = 50", "duration = nan", "duration should be a finite number"),
        ("duration = 50", 'duration = "1 h"', "duration should be a valid number"),
        ("duration = 50", "duration = 1,5", "not valid TOML.*line 4"),
        ("[connect]", "[conect]", "Did you mean 'connect'"),
        ('"transfer"', '"transfr"', "components.lag: .*Did you mean 'transfer'"),
        ('type = "transfer"', "", "components.lag: It needs a type"),
        ("den =", "denn =", "components.lag: .*Did you mean 'den'"),
        ("num = [0, 0.5]", "", "components.lag: It needs num"),
        ("std = 1.0", 'std = "1"', "components.source: std must be a finite number"),
        ('"lag.e" = "source.y"', "", "Nothing is connected to lag.e"),
        ('"source.y"', '"sorce.y"', "Did you mean 'source.y'"),
        ('"source.y"', "[1, 2]", "connect.lag.e: It must be a signal"),
        ("dt = 1", 'dt = 1\nhook = "absent:extend"', "hook: There is no module 'absent'"),
        ("dt = 1", 'dt = 1\ndelayed = ["lag.x"]', "Did you mean 'lag.e'"),
    ],
)
def test_a_changed_line(scenario, old, new, message):
    assert re.search(message, refusal(scenario("", (old, new))))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[record]\noutputs = ["lag.y"]', "record: There is no signal 'lag.y'"),
        ("[record]\nnoise = { y = 1 }", "no signal 'y' in the record to add noise to"),
        ("[record]\nnoise.lag.u = { std = 1, nsr = 1 }", "exactly one of"),
        ('[experiments."../up"]', "also names a file"),
        ("[experiments.a]\n[experiments.A]", "differ only in case"),
        ('[experiments.a]\nlike = "b"\n[experiments.b]', "no experiment 'b' in the file above"),
        ('[experiments.a]\nwithout = "lagg"', "Did you mean 'lag'"),
        ("[experiments.a]\n[experiments.b]\ncomponents.lag.bais = 1", "experiments.b: components"),
        ('[[plots]]\npanels = [["lag.y"]]', "plots[0]: There is no signal 'lag.y'"),
        ("[[plots]]\npanels = [[]]", "plots[0].panels[0] cannot be empty"),
        ('[[figures]]\nvalue = "x"', "figures[0].label is missing"),
        (PLANT + "parameters = { k11 = 1 }", "Did you mean 'k1'"),
        (PLANT + "paramters = { k1 = 1 }", "Did you mean 'parameters'"),
        (PLANT.replace("CascadedTanks", "absent.fmu"), "no file 'absent.fmu'"),
        ('[components.log]\ntype = "playback"\nfile = "absent.csv"', "absent.csv"),
    ],
)
def test_an_added_table(scenario, more, message):
    assert message in refusal(scenario(more))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("class Mien: pass", "Did you mean 'Mien'"),
        ("import absent_library", "No module named 'absent_library'"),
        ("\nx = 1 / 0", "plug.py, line 2"),
        ("raise SystemExit(3)", "raised SystemExit"),
        ("class Mine(", "SyntaxError"),
        ("class Mine:\n def __init__(self, gian): pass", "Did you mean 'gian'"),
        ("class Mine:\n def __init__(self, gain): pass", "without inputs, outputs, dt, step"),
    ],
)
def test_a_faulty_plug_in(scenario, code, message):
    more = '[components.mine]\ntype = "plug:Mine"\ngain = 2'
    assert message in refusal(scenario(more, plug=code))


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'ph-adaptive'"):
        run_scenario("ph-adaptiv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(scenario, encoding):
    path = scenario("", ("dt = 1", 'dt = 1\ntitle = "Kühler"'))
    path.write_text(path.read_text("utf-8"), encoding=encoding, newline="\r\n")
    assert run_scenario(path).scenario.title == "Kühler"


def test_a_file_that_is_read_is_never_overwritten(scenario, tmp_path):
    log = tmp_path / "data.csv"
    log.write_text(text := "time,x\n0,1\n1,2\n2,3\n")
    with pytest.raises(InputError, match="would overwrite"):
        run_scenario(scenario('[components.log]\ntype = "playback"\nfile = "data.csv"'), tmp_path)
    assert log.read_text() == text

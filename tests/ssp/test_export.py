"""A co-simulation that is written as an SSP, and read back."""

import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from lxml import etree

import pyident
from pyident import PID, InputError, Noise, Schedule, cosimulate, write_ssp
from pyident.cli import main

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]


def test_a_written_system_gives_the_same_run(linear, tmp_path):
    parts = {
        "a": linear(-1, [[1, 0.5]], 1, x0=[0.3]),
        "b": linear(-2, 2, 1, interface="me"),
        "sensor": pyident.BlockModel(
            "fopdt", dt=0.1, values={"gain": 1, "tau": 0.3, "delay": 0.15}
        ),
        "pid": PID(1, 0.5, 0.2, dt=0.2, bias=0.7),
        "noise": Noise(0.01, seed=1),
    }
    connect = {
        "a.u1": "pid.u",
        "a.u2": 2,
        "b.u1": "a.y1 - 0.2 * b.y1 + 0.1",
        "sensor.u": "2 * b.y1",
        "pid.measurement": "sensor.y + noise.y",
        "pid.setpoint": Schedule({0: 1, 1: 3}),
    }
    options = {"duration": 3, "tolerance": 1e-3, "delayed": "pid.measurement"}
    own = cosimulate(parts, connect, **options)
    again = cosimulate(write_ssp(parts, connect, tmp_path / "loop.ssp", **options).path)
    assert (again.inputs, again.outputs, again.dt) == (own.inputs, own.outputs, own.dt)
    # The standard's own schema, of version 1, as fmpy carries it.
    schemas = Path(fmpy.__file__).with_name("ssp") / "schema"
    root = etree.fromstring(zipfile.ZipFile(tmp_path / "loop.ssp").read("SystemStructure.ssd"))
    etree.XMLSchema(file=schemas / "SystemStructureDescription.xsd").assertValid(root)
    for each in root.iterfind(".//{*}ParameterSet"):
        etree.XMLSchema(file=schemas / "SystemStructureParameterValues.xsd").assertValid(each)
    assert np.ptp(own["pid.u"]) > 1
    for name, values in own.signals.items():
        assert again[name] == pytest.approx(values, abs=1e-12), name


def test_a_users_class_is_refused_by_name(linear, tmp_path):
    class Mine:
        inputs, outputs, dt = [], ["u"], 1.0

        def step(self, t, inputs):
            return {"u": 1.0}

    with pytest.raises(InputError, match="mine: It runs Python code"):
        write_ssp(
            {"a": linear(-1), "mine": Mine()}, {"a.u1": "mine.u"}, tmp_path / "x.ssp", duration=2
        )
    assert not any(tmp_path.iterdir())


SCENARIO = """version = 2
system = "lags.ssp"
dt = 0.25
tolerance = 1e-3
components.gain = { type = "transfer", num = [2] }
connect = { "gain.e" = 1.5, "a.u1" = "gain.u" }
"""


@pytest.mark.slow
def test_commands_run_a_system_and_write_a_scenario_as_one(ssp, xml, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ssp(xml.system("root", map(xml.component, "ab"), [xml.wire("a.y1", "b.u1")]))
    Path("loop.toml").write_text(SCENARIO)
    assert main(["export", "loop.toml", "-o", "loop.ssp"]) == 0
    for source, options, samples in (("loop.toml", [], 8), ("loop.ssp", ["--duration", "3"], 12)):
        assert main(["run", source, "--out", "out", *options]) == 0
        time, found = 0.25 * np.arange(samples), pyident.read("out/data.csv")["b.y1"]
        assert found == pytest.approx(3 * (1 - (1 + time) * np.exp(-time)), abs=3e-3)

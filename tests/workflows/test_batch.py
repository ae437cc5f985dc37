"""Batches, and that no result depends on where its tasks ran."""

import csv
import json
import os

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident._support import tasks
from pyident._support.executors import open_executor
from pyident.cli import main

GAINS = {"=FIC1": 0.5, "TIC2": -2.0, "TIC3": 3.0}


@pytest.fixture
def folder(tmp_path):
    """Three loops with their own tags, and two files that are no use."""
    u = 40 + 5.0 * (np.arange(200) % 120 > 20)
    for seed, (loop, gain) in enumerate(GAINS.items()):
        y = lfilter([0, 0, 0, 0.1 * gain], [1, -0.9], u - 40)
        y += np.random.default_rng(seed).normal(60, 0.01, 200)
        lines = [f"time,{loop}.OP,{loop}.PV", *map("{},{},{}".format, range(200), u, y)]
        (tmp_path / f"{loop}.csv").write_text("\n".join(lines) + "\n")
    (tmp_path / "empty.csv").touch()
    (tmp_path / "notes.docx").touch()
    return tmp_path


def test_the_command_lists_a_bad_log_and_goes_on(folder, capsys):
    summary, models = folder / "summary.csv", folder / "models"
    arguments = f"batch {folder} -u OP -y PV --model fopdt -o {summary} --models {models} --json"
    for _ in range(2):  # the first summary is not taken for a log
        assert main(arguments.split()) == 1
        answer = json.loads(capsys.readouterr().out)
    assert [(each["code"], each["subject"]) for each in answer["findings"]] == [
        ("log-failed", "empty.csv")
    ]
    rows = list(csv.DictReader(summary.read_text(encoding="utf-8").splitlines()))
    assert [row["file"] for row in rows] == ["'=FIC1.csv", "TIC2.csv", "TIC3.csv", "empty.csv"]
    assert [row["status"] for row in rows] == ["ok", "ok", "ok", "failed"]
    assert [float(row["gain"]) for row in rows[:3]] == pytest.approx([*GAINS.values()], rel=0.01)
    assert pyident.load(models / "TIC2.json").parameters["gain"].value == float(rows[1]["gain"])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"structure": "fopd"}, "fopdt"), ({"nosie": "arma(1,1)"}, "'noise'"), ({"dt": -1}, "dt")],
)
def test_what_is_wrong_for_every_log_is_said_once(folder, options, message):
    with pytest.raises(pyident.InputError, match=message):
        pyident.fit_batch(folder, "OP", "PV", **options)


def test_a_folder_without_logs(tmp_path):
    with pytest.raises(pyident.InputError, match="holds no log"):
        pyident.fit_batch(tmp_path)


def batch(folder, executor):
    return pyident.fit_batch(folder, "OP", "PV", "fopdt", executor=executor).table()


def search(_, executor):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 400)
    y = lfilter([0, 1, 0.5], [1, -1.2, 0.5], u + 0.5 * u**2) + rng.normal(0, 0.05, 400)
    choices = ["tf(2,2,1)", "poly(2), tf(1,1,1)", "poly(2), tf(2,2,1)", "tf(2,2,1), poly(2)"]
    result = pyident.fit(pyident.Dataset(u, y), choices, executor=executor)
    assert result.structure == "poly(2), tf(2,2,1)"
    return [each.structure for each in result.search], result.model.p.tolist()


def calibration(_, executor):
    plant = pyident.Plant("CascadedTanks")
    u = pyident.excite("levels", {"u": (2, 4)}, samples=80, dt=4.0)
    data = plant.simulate(u, dt=4.0, outputs=["y"], parameters={"k1": 0.06})
    result = pyident.calibrate(plant, data, {"k1": (0.01, 0.2)}, starts=4, executor=executor)
    assert result.parameters["k1"].value == pytest.approx(0.06, rel=1e-3)
    return result.parameters["k1"].value, result.parameters["k1"].std


@pytest.mark.parametrize(
    "work", [batch, search, pytest.param(calibration, marks=pytest.mark.binary)]
)
def test_the_same_result_serially_on_loky_and_on_dask(work, folder, dask_cluster, monkeypatch):
    expected = work(folder, None)
    pack, mark = tasks._packed, folder / "killed"

    def die_once(content):
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            return content
        os._exit(1)

    class Fatal:
        """The first worker to unpack one of these dies."""

        def __init__(self, content):
            self.content = content

        def __reduce__(self):
            return die_once, (self.content,)

    monkeypatch.setattr(tasks, "_packed", lambda content: pack(Fatal(content)))
    for place in ({"jobs": 2}, {"scheduler": dask_cluster.scheduler_address}):
        with open_executor(**place) as executor:
            assert work(folder, executor) == expected
        mark.unlink()  # fails unless a worker was killed

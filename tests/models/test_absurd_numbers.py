import errno
import json
from pathlib import Path

import pytest

import pyident
from pyident import BlockModel, InputError


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda saved: saved["constants"].update({"1.operating_point": "inf"}), "is inf"),
        (lambda saved: saved["constants"].update({"0.low": "inf"}), "low is inf"),
        (lambda saved: saved["parameters"]["1.gain"].update(std=-1), "negative variance"),
        (
            lambda saved: saved.update(
                covariance=[[-1] * len(saved["parameters"])] * len(saved["parameters"])
            ),
            "negative variance",
        ),
        (lambda saved: saved["parameters"]["1.gain"].update(unit="\ud800"), "not valid Unicode"),
    ],
)
def test_a_model_file_that_makes_no_sense(tmp_path, change, cause):
    path = BlockModel("poly(2), fopdt").save(tmp_path / "a.json")
    saved = json.loads(path.read_text("utf-8"))
    change(saved)
    path.write_text(json.dumps(saved))
    with pytest.raises(InputError, match=cause):
        pyident.load(path).save(tmp_path / "b.json")
    assert not (tmp_path / "b.json").exists()


@pytest.mark.parametrize("delay", [1e7, 1e12])
def test_an_absurd_dead_time(delay):
    model = BlockModel("fopdt", values={"delay": delay})
    uses = [BlockModel.to_casadi, BlockModel.to_control]
    for use in uses + [BlockModel.steady_state, pyident.step_response] * (delay > 1e9):
        with pytest.raises(InputError, match="dead time is 1e"):
            use(model)


@pytest.mark.cc
def test_a_full_disk_during_an_export(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fail)
    with pytest.raises(InputError, match="No space left"):
        BlockModel("fopdt").to_fmu(tmp_path / "a.fmu")
    assert not list(tmp_path.iterdir())

"""The scripts that users copy from run, draw their plots, and reach what the manual says."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

pytestmark = pytest.mark.binary
EXAMPLES = Path(__file__).parents[2] / "scenarios" / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and gives its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return SimpleNamespace(**variables)

    yield run
    plt.close("all")


def test_the_mpc_meets_its_limits_keeps_them_and_leaves_no_offset(example):
    script = example("ph_mpc")
    flow = script.runs["MPC"]["reactor.qB"]
    assert 0 <= flow.min() < 1e-4
    assert 1 - 1e-4 < flow.max() <= 1
    assert np.abs(np.diff(flow)).max() <= 0.5 + 1e-9
    assert np.abs(script.offsets["MPC"]).max() < 0.025  # half of the noise's amplitude
    assert script.iae["MPC"] < script.iae["PI"]


def test_the_estimator_tracks_the_upper_level(example):
    script = example("tanks_mhe")
    assert script.rmse["estimator"] < 0.02 * np.ptp(script.upper)
    assert script.rmse["estimator"] < script.rmse["model alone"] / 5


def test_the_constraint_gives_the_true_gain(example):
    model = example("constrained_fit").models["constrained"]
    assert model.parameters["gain"].value == pytest.approx((40 - 20) / 31.2, rel=0.005)


@pytest.mark.slow
@pytest.mark.cc
def test_the_surrogate_follows_the_column(example):
    assert example("column_surrogate").fit > 97

"""Relative gains and step coefficients, against Wood and Berry's column."""

import numpy as np
import pytest
from pytest import approx

import pyident
from pyident import BlockModel, InputError, interaction, step_coefficients, tune

PATHS = {"top,reflux": (12.8, 16.7, 1), "top,steam": (-18.9, 21, 3)}
PATHS |= {"bottom,reflux": (6.6, 10.9, 7), "bottom,steam": (-19.4, 14.4, 3)}
PORTS = {"inputs": ["reflux", "steam"], "outputs": ["top", "bottom"]}


def column(**changes):
    values = {
        f"{name}[{path}]": value
        for path, numbers in PATHS.items()
        for name, value in zip(("gain", "tau", "delay"), numbers, strict=True)
    }
    return BlockModel("fopdt", values=values | changes, **PORTS)


def codes(result):
    return [each.code for each in result.warnings]


def test_the_published_relative_gain_and_pairing():
    found = interaction(column())
    assert found.gains == approx(np.array([[12.8, -18.9], [6.6, -19.4]]))
    assert found.rga == approx(np.array([[2.01, -1.01], [-1.01, 2.01]]), abs=0.005)
    assert found.pairing == {"top": "reflux", "bottom": "steam"}
    assert codes(found) == ["loops-interact"] * 2


def test_tune_tells_of_the_other_loops():
    assert codes(tune(column(), mv="reflux", cv="top")) == ["loops-interact"]
    assert codes(tune(column(), mv="steam", cv="top")) == ["pairing-reverses"]
    assert not tune(column(**{"gain[top,steam]": 0}), mv="reflux", cv="top").warnings
    assert tune(column(), cv="top", disturbances="steam").relative_gain is None


def test_singular_gains_have_no_pairing():
    found = interaction(column(**{"gain[bottom,reflux]": 12.8, "gain[bottom,steam]": -18.9}))
    assert (found.pairing, codes(found)) == ({}, ["no-pairing"])


def test_an_output_that_integrates_is_paired_by_its_slopes():
    control = pytest.importorskip("control")
    system = control.tf([[[1], [2]], [[3], [-1]]], [[[1, 0], [1, 0]], [[5, 1], [9, 1]]])
    assert interaction(system).rga[0] == approx([1 / 7, 6 / 7], abs=1e-5)


def test_step_coefficients_are_exact_at_any_sample_time():
    steps = step_coefficients(column(), dt=2.5)
    assert steps.time[0] == 2.5
    assert steps.time[-1] == approx(3 + 21 * np.log(100), abs=3)
    for path, (gain, tau, delay) in PATHS.items():
        exact = -gain * np.expm1(-np.maximum(steps.time - delay, 0) / tau)
        assert steps[path.replace(",", "/")] == approx(exact)
    assert step_coefficients(column(), count=10).notes[0].code == "steps-not-settled"
    with pytest.raises(InputError, match="unstable"):
        step_coefficients(BlockModel("tf(1,1,1)", values={"f1": -1.1}))


def test_the_command(tmp_path, capsys):
    from pyident.cli import main

    model, out = column().save(tmp_path / "m.json"), tmp_path / "steps.csv"
    assert main(["interaction", str(model), "--steps", str(out), "--count", "150"]) == 0
    assert "Control top with reflux" in capsys.readouterr().out
    assert pyident.read(out)["bottom/steam"][-1] == approx(-19.4, rel=1e-3)

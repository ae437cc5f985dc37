"""Filters and MPC in scenarios, on the models of a scenario's own fits."""

from pathlib import Path

import pytest

import pyident

SAMPLE = Path(__file__).parent / "version2" / "control.toml"


def changed(tmp_path, old, new):
    text = SAMPLE.read_text("utf-8")
    assert old in text
    (tmp_path / "mine.toml").write_text(text.replace(old, new), "utf-8")
    return tmp_path / "mine.toml"


def test_an_experiment_waits_for_its_fit_and_brings_it_along():
    run = pyident.run_scenario(SAMPLE, only="control")
    last = {name: values[-1] for name, values in run.signals["control"].signals.items()}
    assert [last["lag.y"], last["mpc.lag.u"]] == pytest.approx([3, 1.25], abs=1e-3)
    assert [last["filter.u_load_hat"], last["mhe.u_load_hat"]] == pytest.approx([0.25] * 2, 1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('fit = "first"', 'fit = "firts"', "Did you mean 'first'"),
        ("limits =", "limit =", "Did you mean 'limits'"),
        ('data = "test"', 'data = "control"', "cannot use control"),
        ('model = "lag", noise', "model = 3, noise", "model must name"),
        ('"filter.y_hat"', '"filter.yhat"', "Did you mean 'filter.y_hat'"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(pyident.InputError, match=message):
        pyident.run_scenario(changed(tmp_path, old, new))


def test_a_fit_that_fails_costs_only_the_experiments_on_its_model(tmp_path):
    run = pyident.run_scenario(changed(tmp_path, 'data = "test"', 'data = "test"\nrows = "0:3"'))
    assert list(run.records) == ["test"]
    assert "experiments.control did not run" in run.failures[-1]

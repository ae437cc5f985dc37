"""The shipped plants' twins, against their binaries and in their place."""

import json

import numpy as np
import pytest

import pyident
from pyident import InputError, Plant, excite
from pyident.cli import main
from pyident.engine.run import path, run
from pyident.engine.sensitivity import differentiate
from pyident.engine.tangents import sensitivities
from pyident.fmi import archive
from pyident.plants.build import prove
from pyident.plants.twin.accuracy import choose
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin_step import twin_system

# The sample time, the inputs' limits, and some parameters to differentiate by.
CASES = {
    "CascadedTanks": (4.0, {"u": (0, 8)}, ["k1", "k3", "k5", "u0", "x1_start"]),
    "PhReactor": (15.0, {"qB": (0.2, 0.9), "qA": (0.7, 1.3)}, ["V", "x3i", "Kx", "x1_start"]),
    "PhLevelReactor": (5.0, {"q1": (12, 20), "q2": (0, 1), "q3": (12, 20)}, ["A", "Cv", "pK1"]),
    "HeatedStirrer": (5.0, {"P": (0, 600)}, ["Cw", "Gpw", "tau_p", "Tw_start"]),
    "BoilerCascade": (3.0, {"u": (-1, 1)}, ["K_inner", "tau_inner", "tau_outer"]),
    "InverseResponse": (0.35, {"u": (-1, 1)}, ["n", "a", "L"]),
    "DistillationColumn": (600.0, {"R": (0.99, 1.19), "zF": (0.28, 0.33)}, ["E", "weir_height"]),
}


def rich_input(name, samples):
    dt, limits, _ = CASES[name]
    return excite("levels", limits, samples=samples, dt=dt, seed=3, hold=(dt, 12 * dt))


@pytest.fixture
def elsewhere(monkeypatch):
    """A platform that the shipped binaries do not fit."""
    monkeypatch.setattr(archive.platform, "machine", lambda: "riscv64")


@pytest.mark.binary
@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_step_function_follows_the_binary(name):
    dt, samples = CASES[name][0], 50 if name == "DistillationColumn" else 200
    # The binary joins a delayed signal's stored values by straight lines, so it needs short steps.
    plant = Plant(name, step=dt / 64 if name == "InverseResponse" else None)
    signals = rich_input(name, samples)
    binary = plant.simulate(signals, dt).y_matrix
    u = [signals.get(port.name, np.full(samples, port.start)) for port in plant.input_ports]
    system = twin_system(plant, dt)
    _, y = system.function.mapaccum(samples)(system.start([each[0] for each in u]), np.array(u))
    assert (np.abs(y.full().T - binary).max(axis=0) < 1e-4 * np.ptp(binary, axis=0)).all()


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_differences_to_five_digits(name):
    dt, limits, free = CASES[name]
    plant = Plant(name)
    u = np.column_stack(list(rich_input(name, 12 if len(plant.inputs) > 3 else 60).values()))
    problem = plant.twin().problem(list(limits), plant.outputs, free)
    p = np.array([plant.parameters[each] for each in free])
    step = discretise(problem, choose(problem, dt, [u], p, 1e-3).scheme, dt, False)
    with path(compiled=False):
        exact = run(differentiate(step, range(len(p))), p, u).reshape(len(u), -1, len(p) + 1)
        for at, change in enumerate(np.diag(1e-6 * p)):
            slope = (run(step, p + change, u) - run(step, p - change, u)) / (2 * change[at])
            assert np.abs(exact[:, :, at] - slope).max() < 1e-5 * np.abs(slope).max(), free[at]
        interpreted = run(step, p, u)
    if name == "DistillationColumn":
        return  # it solves equations, so a C compiler would be at it for half a minute
    with path(compiled=True):
        np.testing.assert_array_equal(run(step, p, u), interpreted)
        compiled = next(sensitivities(step, range(len(p))).rows(p, u)).reshape(exact.shape)
    assert (np.abs(compiled - exact) <= 1e-9 * np.abs(exact).max(axis=0)).all()


def test_to_casadi_steps_from_the_initial_state_with_the_plants_values():
    plant = Plant("BoilerCascade", parameters={"K_inner": 2.0, "x1_start": 2.0, "x2_start": 1.0})
    step, x = plant.to_casadi(dt=3.0), plant.initial_state(dt=3.0)
    assert x.tolist() == [2, 1, 0, 0, 0]
    x, y = step(x, 1.0)
    assert float(y[0]) == 1
    assert float(step(x, 1.0)[1][0]) == pytest.approx(2 - np.exp(-3 / 15), abs=1e-6)


@pytest.mark.binary
@pytest.mark.parametrize("name", ["CascadedTanks", "PhLevelReactor"])
def test_without_a_binary_the_twin_runs_the_plant_and_says_so(name, finds):
    plant, dt, u = Plant(name), CASES[name][0], rich_input(name, 80)
    hidden = {each: None for each in plant.archive.names if each.startswith("binaries/")}
    with finds("twin-stands-in"):
        y = Plant(plant.archive.with_members(hidden)).simulate(u, dt).y_matrix
    binary = plant.simulate(u, dt).y_matrix
    assert (np.abs(y - binary).max(axis=0) < 1e-4 * np.ptp(binary, axis=0)).all()


def test_the_first_scenario_runs_where_no_binary_fits(elsewhere, tmp_path, capsys):
    assert Plant("CascadedTanks").runs_by == "twin"
    assert main(["run", "tanks", "--out", str(tmp_path), "--json"]) == 0
    warnings = json.loads(capsys.readouterr().out)["warnings"]
    (note,) = Plant("CascadedTanks").notes
    assert any(note in each for each in warnings)


@pytest.mark.binary
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("'K_outer' * 'x2'", "1.001 * 'K_outer' * 'x2'"),
        ("'K_outer' * 'x2'", "1.125 * 'x2'"),  # right, until the parameter is changed
    ],
)
def test_a_twin_that_disagrees_with_its_binary_is_not_used(old, new):
    own = Plant("BoilerCascade").archive
    assert old in own.flat_text
    built = prove(own.with_members({archive.FLAT_TEXT: own.flat_text.replace(old, new)}), "Boiler")
    assert not built.has_twin
    with pytest.raises(InputError, match="the twin differs from the binary"):
        Plant(built.archive).to_casadi(dt=1.0)


@pytest.mark.binary
def test_equations_that_were_edited_after_the_check_are_not_used():
    own = Plant("BoilerCascade").archive
    edited = pyident.Plant(own.with_members({archive.FLAT_TEXT: own.flat_text + "\n"}))
    with pytest.raises(InputError, match="not checked against its binary"):
        edited.to_casadi(dt=1.0)

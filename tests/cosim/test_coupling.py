"""Plants that drive each other, against the closed forms of the whole system."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import pyident
from pyident import PID, InputError, Plant, RunError, Schedule, cosimulate
from pyident.cosim.accuracy import controlled, coupling_error
from pyident.cosim.loop import run_loop
from pyident.cosim.master import Cosimulation

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]

NO_SAVING = {' canGetAndSetFMUstate="true"': ""}
DISCRETE = {'put"><Real': 'put" variability="discrete"><Real'}  # as some tools call all ports
SPRING = {"a.u1": "b.y1", "b.u1": "a.y1"}
RING = {"a.u1": "1 - 2 * b.y1", "b.u1": "a.y1"}


def free_run(A, x0, time):
    return np.array([expm(np.array(A) * t) @ x0 for t in time])


def masses(linear, **options):
    """Two masses on a spring, and the first one's position."""
    a = linear([[0, 1], [-20, -0.3]], [[0], [10]], 1, x0=[1], **options)
    b = linear([[0, 1], [-10, -0.3]], [[0], [10]], 1, **options)
    A = [[0, 1, 0, 0], [-20, -0.3, 10, 0], [0, 0, 0, 1], [10, 0, -10, -0.3]]
    return {"a": a, "b": b}, lambda data: data["a.y1"] - free_run(A, [1, 0, 0, 0], data.time)[:, 0]


def test_a_coupling_error_is_told_with_a_step_that_does(linear, finds):
    parts, error = masses(linear)
    with finds("coupling-error") as found:
        assert np.abs(error(cosimulate(parts, SPRING, 4, dt=0.05))).max() > 0.2
    assert found[0].severity == "serious"
    network = Cosimulation(parts, SPRING, 4, dt=0.05).network
    _, step = coupling_error(network, run_loop(network)[0])
    data = cosimulate(parts, SPRING, 4, dt=step)[::50]
    assert 0.001 < np.abs(error(data)).max() / np.ptp(data["a.y1"]) < 0.01
    assert not cosimulate(parts, SPRING, 4, dt=0.05, tolerance=math.inf).notes


@pytest.mark.parametrize(
    "options", [{}, {"edits": NO_SAVING | DISCRETE}], ids=["rollback", "repeated"]
)
def test_a_tolerance_is_met(linear, options):
    parts, error = masses(linear, **options)
    data = cosimulate(parts, SPRING, 5, dt=0.05, tolerance=1e-3)
    assert np.abs(error(data)).max() < 1e-3 * np.ptp(data["a.y1"])


@pytest.mark.slow
def test_an_fmu_that_saves_too_little_is_run_again_instead(linear, source_fmu):
    forgetful = Plant(source_fmu("linear", "#define FORGETFUL\n"), from_source=True).archive
    parts, error = masses(linear, archive=forgetful)
    assert np.abs(error(cosimulate(parts, SPRING, 2, dt=0.2, tolerance=1e-3))).max() < 2e-3
    direct = linear(-1, 1, 1, 1, x0=[1], only="cs", archive=forgetful)
    with pytest.raises(RunError, match="does not return to the state"):
        cosimulate({"a": direct, "b": direct}, RING, 2, dt=0.2)


@pytest.mark.slow
def test_rollback_takes_short_steps_only_in_a_fast_transient(linear):
    def steps(**options):
        fast = linear(-200, 200, 1, x0=[1], **options), linear(-1, 200, 1, **options)
        parts = dict(zip("ab", fast, strict=True))
        network = Cosimulation(parts, {"b.u1": "a.y1"}, 4, dt=0.1, outputs="b.steps").network
        table = controlled(network, 1e-3).table
        time = 0.1 * np.arange(40)
        exact = 200 / 199 * (np.exp(-time) - np.exp(-200 * time))
        assert table[:, network.slots["b", "y1"]] == pytest.approx(exact, abs=1e-3)
        return table[-1, network.slots["b", "steps"]]

    with pytest.MonkeyPatch.context() as patch:  # the count of steps must not be compared itself
        patch.setattr(
            "pyident.coupling.members.PlantMember.is_smooth", lambda m, port: port != "steps"
        )
        assert steps() < steps(edits=NO_SAVING) / 10


def test_a_linear_system_cut_into_three_matches_its_matrix_exponential(linear):
    rng = np.random.default_rng(3)
    own, B, C = (rng.normal(size=(3, 2, 2)) for _ in range(3))
    own -= 1.5 * np.eye(2)
    x0, direct = rng.normal(size=(3, 2)), np.array([[0.5, 0], [0, 0]])
    parts = {
        "p0": linear(own[0], B[0], C[0], x0=x0[0]),
        "p1": linear(own[1], B[1], C[1], direct, x0=x0[1], interface="me"),
        "p2": linear(own[2], B[2], C[2], x0=x0[2], edits=NO_SAVING),
    }
    connect, wires = {}, np.zeros((6, 6))
    for i in range(3):  # y1 goes round one way, and y2 the other
        for port, other in ((0, (i - 1) % 3), (1, (i + 1) % 3)):
            connect[f"p{i}.u{port + 1}"] = f"p{other}.y{port + 1}"
            wires[2 * i + port, 2 * other + port] = 1
    D = block_diag(0 * direct, direct, 0 * direct)
    shown = np.linalg.solve(np.eye(6) - D @ wires, block_diag(*C))
    data = cosimulate(parts, connect, 3, dt=0.1, tolerance=1e-3)
    exact = (
        free_run(block_diag(*own) + block_diag(*B) @ wires @ shown, x0.ravel(), data.time) @ shown.T
    )
    assert (np.abs(data.y - exact).max(axis=0) < 1e-3 * np.ptp(exact, axis=0)).all()


class Counting:
    inputs, outputs, dt = ["y"], ["u"], 0.5

    def __init__(self):
        self.times = []

    def step(self, t, inputs):
        self.times.append(t)
        return {"u": 2 * (1 - inputs["y"])}


@pytest.mark.parametrize("isolate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_controller_keeps_its_rate_while_the_plants_take_shorter_steps(linear, isolate):
    parts = {"a": linear(-1, 1, 1), "b": linear(-2, 2, 1), "c": Counting()}
    connect = {"a.u1": "c.u", "b.u1": "a.y1", "c.y": "b.y1"}
    data = cosimulate(parts, connect, 2, dt=0.25, tolerance=3e-3, isolate=isolate)
    step, x, exact = expm(0.25 * np.array([[-1, 0, 1], [2, -2, 0], [0, 0, 0]])), np.zeros(3), []
    for tick in range(8):
        x[2] = x[2] if tick % 2 else 2 * (1 - x[1])
        exact.append(x)
        x = step @ x
    found = np.column_stack([data[name] for name in ("a.y1", "b.y1", "c.u")])
    assert found == pytest.approx(np.array(exact), abs=3e-3)
    assert parts["c"].times == ([] if isolate else list(0.5 * np.arange(4)))


def test_the_check_runs_no_users_code_again_and_no_unstable_plant_alarms_it(linear, capsys):
    class Printing(Counting):
        dt = 0.01

        def step(self, t, inputs):
            print("step")
            return super().step(t, inputs)

    parts = {"a": linear(0.8, 1, 1), "b": linear(-20, 20, 1), "c": Printing()}
    assert not cosimulate(parts, {"a.u1": "c.u", "b.u1": "a.y1", "c.y": "b.y1"}, 15).notes
    assert capsys.readouterr().out.count("step") == 1500


@pytest.mark.slow
def test_an_exported_controller_that_is_served_too_seldom_is_told(linear, finds, tmp_path):
    parts = {"p": linear(-1, 1, 1), "c": Plant(PID(1, dt=0.1).to_fmu(tmp_path / "c.fmu"))}
    with finds("coupling-error"):
        cosimulate(parts, {"c.setpoint": 1, "c.measurement": "p.y1", "p.u1": "c.u"}, 2, dt=0.5)


@pytest.mark.slow
def test_a_coupling_that_diverges_at_the_tick_is_mastered_by_a_tolerance(linear):
    parts = {"a": linear(0, 100, 1, x0=[1]), "b": linear(0, 0, 0, 1, interface="me")}
    connect = {"a.u1": "0.5 - b.y1", "b.u1": "a.y1"}
    with pytest.raises(RunError, match="Try tolerance"):
        cosimulate(parts, connect, 20, dt=0.5)
    data = cosimulate(parts, connect, 20, dt=0.5, tolerance=1e-3)
    assert data["a.y1"] == pytest.approx(0.5 + 0.5 * np.exp(-100 * data.time), abs=1e-3)


def test_a_fixed_step_limits_the_exchange_and_says_so(linear, finds):
    edits = {
        'StepSize="true"': 'StepSize="false"',
        'guid="{3}"': 'guid="{3}" generationTool="Simulink"',
    }
    edits["<ModelVariables>"] = '<DefaultExperiment stepSize="0.05"/><ModelVariables>'
    parts, error = masses(linear, edits=edits)  # model exchange has no such limit
    assert np.abs(error(cosimulate(parts, SPRING, 0.5, dt=0.05, tolerance=1e-2))).max() < 1e-2
    parts, _ = masses(linear, edits=edits, only="cs")
    with finds("coupling-unchecked"):
        cosimulate(parts, SPRING, 2, dt=0.05)
    with finds("tolerance-missed"):
        cosimulate(parts, SPRING, 2, dt=0.3, tolerance=1e-4)


@pytest.mark.parametrize(("gain", "rest"), [(0.5, 200), (3, 75)])
def test_a_ring_of_plants_starts_at_rest(linear, gain, rest):
    lag = linear(-0.01, 0.01, 1, parameters={"steady": True})
    connect = {"a.u1": f"300 - {gain} * b.y1", "b.u1": "a.y1"}
    data = cosimulate({"a": lag, "b": lag}, connect, 100, dt=10)
    assert data.select(outputs=["a.y1", "b.y1"]).y == pytest.approx(np.full((10, 2), rest))


def test_a_ring_of_models_starts_at_rest_too():
    lag = pyident.BlockModel("fopdt", dt=1, values={"gain": 1, "tau": 10, "delay": 0})
    data = cosimulate({"a": lag, "b": lag}, {"a.u": "300 - 0.5 * b.y", "b.u": "a.y"}, 20)
    assert data.y == pytest.approx(np.full((20, 2), 200))


def test_a_ring_with_no_consistent_start_says_so(linear, finds):
    lag = linear(-0.01, 0.01, 1, parameters={"steady": True})
    with finds("inconsistent-start"):
        cosimulate({"a": lag}, {"a.u1": "a.y1 + 1"}, 5, dt=1, tolerance=math.inf)


SILENT = {' dependencies="1"': ""}


@pytest.mark.parametrize(
    "options",
    [{"interface": "me"}, {}, {"only": "cs"}, {"only": "cs", "edits": SILENT}],
    ids=["model exchange", "which is chosen", "rollback", "undeclared"],
)
def test_an_algebraic_loop_is_solved(linear, options):
    gain = linear(0, 0, 0, 1, **options)
    connect = {"a.u1": "r.y - 2 * b.y1", "b.u1": "a.y1"}
    data = cosimulate(
        {"a": gain, "b": gain, "r": Schedule({0: 1, 1: 0, 2: -6})}, connect, 3, dt=0.5
    )
    assert data["a.y1"] == pytest.approx(np.repeat([1 / 3, 0, -2], 2), abs=1e-9)


@pytest.mark.slow
def test_a_nonlinear_algebraic_loop_with_a_state_is_solved():
    def cubic(t, x, u, p):
        return {"x": 1}, {"w": x["x"] - u["u"] ** 3}

    plant = Plant.from_equations(cubic, {"x": 2.0}, {"u": 0.0})
    w = cosimulate({"p": plant}, {"p.u": "p.w"}, 12, dt=4)["p.w"]
    assert w + w**3 == pytest.approx([2, 6, 10])


def test_an_algebraic_loop_that_cannot_be_solved_is_refused(linear):
    for edits in (NO_SAVING, NO_SAVING | SILENT):
        gain = linear(0, 0, 0, 1, only="cs", edits=edits)
        with pytest.raises(InputError, match=r"algebraic loop through a\.y1, b\.y1"):
            cosimulate({"a": gain, "b": gain}, RING, 2, dt=0.2)
    with pytest.raises(RunError, match="no solution"):
        cosimulate({"a": linear(0, 0, 0, 1)}, {"a.u1": "a.y1 + 1"}, 2, dt=0.2)


def test_a_ring_through_fmus_that_declare_nothing_is_no_algebraic_loop(linear):
    parts, error = masses(linear, only="cs", edits=NO_SAVING | {' dependencies=""': ""})
    assert np.abs(error(cosimulate(parts, SPRING, 1, dt=0.05, tolerance=1e-3))).max() < 2e-3


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_a_sampled_loop_through_feedthrough_may_not_run_away(linear, interface):
    parts = {"p": linear(0, 0, 0, 1, interface=interface), "c": PID(2, dt=1)}
    with pytest.raises(RunError, match=r"algebraic loop through p\.y1 runs away"):
        cosimulate(parts, {"c.setpoint": 1, "c.measurement": "p.y1", "p.u1": "c.u"}, 10)


def with_units(linear, given, taken):
    output = '"y1" valueReference="2" causality="output"><Real'
    port = '"u1" valueReference="0" causality="input"><Real'
    source = linear(0, 0, 1, x0=[300], edits={output: f'{output} unit="{given}"'})
    return {"a": source, "b": linear(0, edits={port: f'{port} unit="{taken}"'})}


@pytest.mark.parametrize(
    ("given", "taken", "driver", "value"),
    [
        ("K", "degC", "a.y1", 26.85),
        ("K", "degC", "a.y1 - a.y1", 0),
        ("K", "degC", "a.y1 - 273.15", 26.85),
        ("span", "m", "a.y1", 75),
        ("span", "m", "0.25 * a.y1", 75),
        ("m", "K", "1 * a.y1", 300),
    ],
)
def test_units_are_converted_unless_the_user_does_it(linear, given, taken, driver, value):
    data = cosimulate(with_units(linear, given, taken), {"b.u1": driver}, 2, dt=1)
    assert data["b.u1"] == pytest.approx([value] * 2)


@pytest.mark.parametrize(("given", "driver"), [("m", "a.y1"), ("K", "a.y1 + 5")])
def test_units_that_are_not_converted_are_told(linear, finds, given, driver):
    with finds("connection-units"):
        cosimulate(with_units(linear, given, "degC"), {"b.u1": driver}, 2, dt=1)

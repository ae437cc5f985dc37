"""Loops with FMUs that are not ours: tunable, discrete, with arrays, feedthrough and faults."""

import numpy as np
import pytest

from pyident import PID, Plant, Playback, RunError, Schedule, cosimulate

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")]


@pytest.fixture(scope="module")
def plants(awkward, source_fmu):
    """`awkward` is y' = gain·u − y, with `direct` passing u through. `arrays` is FMI 3."""
    return {"awkward": awkward, "arrays": Plant(source_fmu("arrays"), from_source=True)}


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_a_schedule_changes_a_tunable_parameter(plants, interface):
    plant = plants["awkward"].with_settings(interface=interface)
    data = cosimulate({"p": plant}, {"p.u": 1, "p.gain": Schedule({0: 3, 2: 5})}, 4, dt=0.5)
    t = data.time
    expected = 3 * (1 - np.exp(-t)) + 2 * (1 - np.exp(-np.maximum(t - 2, 0)))
    assert data["p.y"] == pytest.approx(expected, abs=1e-4)


def test_integer_and_boolean_inputs_are_driven(plants):
    connect = {"p.gear": Schedule({0: 1, 1: 4}), "p.on": Schedule({0: False, 2: True})}
    data = cosimulate({"p": plants["awkward"]}, connect, 4, dt=1, outputs=["p.geared", "p.is_on"])
    assert data["p.is_on"][[0, -1]].tolist() == [0, 1]
    assert data["p.geared"][-1] == 4 * data["p.geared"][0] > 0


def test_an_fmi_3_array_element_is_driven_by_an_fmi_2_output(plants):
    parts = {"old": plants["awkward"], "new": plants["arrays"]}
    data = cosimulate(parts, {"old.u": 1, "new.u[2]": "old.y"}, 3, dt=0.25)
    alone = plants["arrays"].simulate({"u[2]": 2 * (1 - np.exp(-data.time))}, dt=0.25)
    assert data["new.x[2]"] == pytest.approx(alone["x[2]"])
    assert data["new.x[2]"][-1] > 0.5


def test_feedthrough_is_on_time_by_model_exchange_and_late_by_co_simulation(plants, finds):
    connect = {"p.u": Playback([1, 2, 3, 4], 1)}
    on_time = cosimulate({"p": plants["awkward"].with_settings(interface="me")}, connect, 4)
    with finds("feedthrough-late"):
        late = cosimulate({"p": plants["awkward"]}, connect, 4)
    assert on_time["p.direct"].tolist() == [1, 2, 3, 4]
    assert late["p.direct"].tolist() == [1, 1, 2, 3]


def test_a_loop_through_feedthrough_is_delayed_with_a_warning(plants, finds):
    parts = {"p": plants["awkward"].with_settings(interface="me"), "c": PID(0.5, dt=1)}
    connect = {"c.setpoint": 8, "c.measurement": "p.direct", "p.u": "c.u"}
    with finds("feedthrough-late"):
        data = cosimulate(parts, connect, 4)
    assert data["c.u"].tolist() == [4, 2, 3, 2.5]


@pytest.mark.parametrize("fault", [2, 3, 4], ids=["crash", "nan", "discard"])
def test_an_fmus_fault_is_reported_with_its_time_and_the_data_so_far(plants, fault):
    parts = {"good": plants["awkward"]}
    parts["bad"] = parts["good"].with_parameters({"fault": fault, "at": 3})
    with pytest.raises(RunError) as caught:
        cosimulate(parts, {"good.u": 1, "bad.u": "good.y"}, 9, dt=1)
    assert 2 <= caught.value.time <= 4
    assert caught.value.data["good.y"][:3] == pytest.approx(2 * (1 - np.exp(-np.arange(3))))


@pytest.mark.parametrize("tick", [0.5, 0.25])
def test_a_step_that_changes_a_loops_answer_is_told(plants, tick):
    def run(plant):
        connect = {"pid.setpoint": 1.0, "pid.measurement": "plant.y", "plant.u": "pid.u"}
        components = {"plant": plant, "pid": PID(kp=0.4, dt=0.5)}
        return cosimulate(components, connect, 150, dt=tick, periods={"plant": 0.5})

    exact = plants["awkward"].with_parameters({"gain": 4 * tick})  # each case is checked anew
    assert not any(note.code == "step-too-long" for note in run(exact).notes)
    euler = exact.with_parameters({"euler": True})
    assert "step-too-long" in [note.code for note in run(euler).notes]
    y = run(euler.with_settings(step=0.5 / 256))["plant.y"]
    assert y[y > 0][0] == pytest.approx(-0.4 * 4 * tick * np.expm1(-0.5), rel=5e-3)


def test_an_unstable_plant_that_is_stepped_exactly_raises_no_alarm(plants):
    # x' = x − u, which feedback holds. Without it, rounding grows e-fold each second.
    unstable = plants["arrays"].with_parameters({"rate": [-1.0, 1.0]})
    connect = {"pid.setpoint": 1.0, "pid.measurement": "plant.x[1]", "plant.u[1]": "pid.u"}
    data = cosimulate({"plant": unstable, "pid": PID(kp=-3.0, dt=0.25)}, connect, 75)
    assert data["plant.x[1]"][-1] == pytest.approx(1.5)
    assert not any(note.code.startswith("step-") for note in data.notes)

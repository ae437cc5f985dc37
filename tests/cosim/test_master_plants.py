"""Loops with FMUs, against SciPy integrations of the same equations."""

import os
import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pyident import PID, InputError, Plant, Playback, RunError, Schedule, cosimulate

pytestmark = pytest.mark.binary


def advanced(slope, state, u, seconds):
    solution = solve_ivp(slope, (0, seconds), state, args=(u,), rtol=1e-10, atol=1e-12)
    return solution.y[:, -1]


def boiler(t, x, u):
    return (np.array([8 * u, x[0], 1.125 * x[1], x[2], x[3]]) - x) / 15


def stirrer(t, x, power):
    heater, plate, water, plate_sensor, water_sensor = x
    return [
        (power - 10 * (heater - plate)) / 60,
        (10 * (heater - plate) - 3 * (plate - water) - 0.6 * (plate - 20)) / 400,
        (3 * (plate - water) - 0.8 * (water - 20)) / 2300,
        (plate - plate_sensor) / 3,
        (water - water_sensor) / 8,
    ]


@pytest.mark.parametrize("interface", ["cs", "me"])
@pytest.mark.parametrize("every", [1, 4], ids=["one rate", "two rates"])
def test_a_cascade_matches_scipy(every, interface):
    state, inner_sum, outer_sum, expected = np.zeros(5), 0.0, 0.0, []
    for tick in range(150):
        if tick % every == 0:
            target = 0.5 * (1 - state[4]) + outer_sum
            outer_sum += 0.011 * (1 - state[4]) * 2 * every
        u = 0.25 * (target - state[1]) + inner_sum
        inner_sum += 0.01 * (target - state[1]) * 2
        expected.append([u, state[1], state[4]])
        state = advanced(boiler, state, u, 2)

    parts = {
        "plant": Plant("BoilerCascade", interface=interface),
        "inner": PID(0.25, 0.01, dt=2),
        "outer": PID(0.5, 0.011, dt=2 * every),
    }
    connect = {
        "outer.setpoint": 1,
        "outer.measurement": "plant.y_outer",
        "inner.setpoint": "outer.u",
        "inner.measurement": "plant.y_inner",
        "plant.u": "inner.u",
    }
    data = cosimulate(parts, connect, 300)
    assert np.column_stack([data.u, data.y]) == pytest.approx(np.array(expected), abs=1e-5)


def test_a_saturating_cascade_matches_scipy():
    state, inner_sum, outer_sum, expected = np.full(5, 20.0), 0.0, 20.0, []
    for _ in range(300):
        outer_error = 60 - state[4]
        inner_error = 3 * outer_error + outer_sum - state[3]
        power = 12 * inner_error + inner_sum
        if power <= 600:
            inner_sum += 12 / 80 * inner_error
            outer_sum += 3 / 600 * outer_error
        expected.append([min(power, 600), state[3], state[4]])
        state = advanced(stirrer, state, min(power, 600), 1)

    cold = {f"{name}_start": 20 for name in ("Th", "Tp", "Tw", "Sp", "Sw")}
    parts = {
        "plant": Plant("HeatedStirrer", parameters=cold),
        "inner": PID(12, ti=80, dt=1, limits=(0, 600)),
        "outer": PID(3, ti=600, dt=1, limits=(20, 300), bias=20, cascade=True),
    }
    connect = {
        "outer.setpoint": 60,
        "outer.measurement": "plant.T_water",
        "outer.inner_saturated": "inner.saturated",
        "inner.setpoint": "outer.u",
        "inner.measurement": "plant.T_plate",
        "plant.P": "inner.u",
    }
    data = cosimulate(parts, connect, 300)
    assert data["inner.saturated"].sum() == pytest.approx(70, abs=1)
    assert np.column_stack([data.u, data.y]) == pytest.approx(np.array(expected), abs=2e-3)
    assert data.units["plant.P"] == "W"


def test_two_plants_at_two_rates_match_scipy():
    fast, slow, expected = np.zeros(5), np.zeros(5), []
    for tick in range(60):
        if tick % 3 == 0:
            shown, slow = slow[1], advanced(boiler, slow, fast[1], 6)
        expected.append([fast[1], shown])
        fast = advanced(boiler, fast, 1 - 0.01 * shown, 2)

    parts = {"slow": Plant("BoilerCascade"), "fast": Plant("BoilerCascade")}
    connect = {"slow.u": "fast.y_inner", "fast.u": "1 - 0.01 * slow.y_inner"}
    data = cosimulate(parts, connect, 120, dt=2, periods={"slow": 6})
    found = np.column_stack([data["fast.y_inner"], data["slow.y_inner"]])
    assert found == pytest.approx(np.array(expected), abs=1e-4)


def test_an_open_loop_is_plant_simulate_and_other_inputs_hold_their_start():
    plant, flow = Plant("PhReactor"), np.repeat([0.6, 0.3, 0.8], 10)
    data = cosimulate({"p": plant}, {"p.qB": Playback(flow, 15)}, 450, outputs="p.x1")
    alone = plant.simulate({"qB": flow}, dt=15, outputs=["pH", "x1"])
    assert data.select(outputs=["p.pH", "p.x1"]).y == pytest.approx(alone.y, rel=1e-9)
    assert (data.inputs, data.outputs) == (("p.qB",), ("p.pH",))
    assert data["p.qA"].tolist() == [1] * 30


class Reporter:
    inputs, outputs, dt = ("level",), ("process",), 4.0

    def __init__(self, fault=None):
        self.fault, self.seen = fault, []

    def step(self, t, inputs):
        self.seen.append(inputs["level"])
        if self.fault and t == 20:
            self.fault()
        return {"process": os.getpid()}


def report(reporter, timeout=None, **options):
    parts = {"tanks": Plant("CascadedTanks", timeout=timeout), "mine": reporter}
    return cosimulate(parts, {"mine.level": "tanks.x1", "tanks.u": 4}, 40, **options)


def test_components_are_copied_to_the_worker_unless_isolation_is_off():
    reporter = Reporter()
    assert os.getpid() not in report(reporter)["mine.process"]
    assert reporter.seen == []
    data = report(reporter, isolate=False)
    assert reporter.seen == data["tanks.x1"].tolist()


@pytest.mark.parametrize(
    ("fault", "timeout"),
    [(lambda: os._exit(1), None), (lambda: time.sleep(60), 3)],
    ids=["crash", "hang"],
)
def test_a_lost_worker_keeps_the_data_so_far_and_the_next_run_works(fault, timeout):
    with pytest.raises(RunError, match="t = 20 s") as caught:
        report(Reporter(fault), timeout)
    assert caught.value.data.y.tolist() == report(Reporter()).y[:5].tolist()


@pytest.mark.parametrize(
    ("connect", "message"),
    [
        ({"tanks.uu": 1}, "Did you mean 'u"),
        ({"tanks.y": 1}, "is an output"),
        ({"tanks.x1_start": Schedule({0: 1})}, "x1_start"),
        ({"tanks.u": "tanks.x9"}, "no signal 'tanks.x9'"),
    ],
)
def test_an_unknown_or_read_only_variable_is_refused(connect, message):
    with pytest.raises(InputError, match=message):
        cosimulate({"tanks": Plant("CascadedTanks")}, connect, 40, dt=4)


def test_a_forgotten_link_to_a_plant_is_warned_of(finds):
    components = {"tanks": Plant("CascadedTanks"), "pi": PID(1, dt=4)}
    with finds("undriven-plant"):
        cosimulate(components, {"pi.measurement": "tanks.y", "pi.setpoint": 5}, 8)


def test_a_fault_in_a_copied_component_names_its_file():
    class Faulty:
        inputs, outputs, dt = (), ["u"], 4.0

        def step(self, t, inputs):
            return {"u": 1 / t}

    with pytest.raises(RunError, match=r"ZeroDivisionError.*test_master_plants.py, line \d+"):
        cosimulate({"tanks": Plant("CascadedTanks"), "mine": Faulty()}, {"tanks.u": "mine.u"}, 8)


@pytest.mark.cc
def test_an_exported_controller_acts_as_the_controller_does(tmp_path):
    def level(controller):
        connect = {"c.measurement": "tanks.y", "c.setpoint": 6, "tanks.u": "c.u"}
        components = {"tanks": Plant("CascadedTanks"), "c": controller}
        return cosimulate(components, connect, 80, dt=4)["tanks.y"]

    pi = PID(1, 0.02, dt=4, bias=3)
    exported = Plant(pi.to_fmu(tmp_path / "pi.fmu"))
    assert level(exported) == pytest.approx(level(pi), abs=1e-9)
    alone = exported.simulate({"setpoint": [0, 1, 1], "measurement": 0}, 4.0, outputs="u")
    assert alone.y == pytest.approx([3, 4, 4.08])
    assert not alone.notes

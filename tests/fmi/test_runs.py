"""Stepping any FMU: alignment, types, events, and the communication step."""

import pickle

import numpy as np
import pytest

from pyident import Dataset, InputError, Plant

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]
both = pytest.mark.parametrize("interface", ["cs", "me"])


def lag(u, dt, gain=2.0, tau=1.0):
    y, pole = np.zeros(len(u)), np.exp(-dt / tau)
    for k in range(1, len(u)):
        y[k] = pole * y[k - 1] + (1 - pole) * gain * u[k - 1]
    return y


@both
def test_a_pulse_of_one_sample_is_never_stepped_over(awkward, interface):
    u = np.zeros(400)
    u[[0, 350]] = 1.0
    data = awkward.with_settings(interface=interface).simulate({"u": u}, 0.1, outputs="y")
    assert data.y == pytest.approx(lag(u, 0.1), abs=1e-6)
    assert data.units == {"y": "m"}  # from the declared type


def test_feedthrough_is_late_and_warned_of_in_co_simulation_only(awkward, finds):
    u = {"u": [1.0, 2.0, 3.0, 4.0]}
    with finds("feedthrough-late"):
        late = awkward.with_settings(interface="cs").simulate(u, 1.0, outputs="direct")
    assert late.y.tolist() == [1, 1, 2, 3]
    assert awkward.simulate(u, 1.0, outputs="direct").y.tolist() == [1, 2, 3, 4]
    exchange = awkward.with_settings(interface="me")
    assert exchange.simulate(u, 1.0, outputs="direct").y.tolist() == [1, 2, 3, 4]


def test_model_exchange_finds_state_and_time_events(awkward):
    exchange = awkward.with_settings(interface="me")
    data = exchange.simulate(dt=0.1, samples=30, outputs=["saw", "ticks"])
    assert data["saw"] == pytest.approx(data.time % 0.37, abs=1e-7)
    assert data["ticks"].tolist() == [k // 3 for k in range(30)]


def test_integers_and_booleans(awkward):
    u = {"gear": [1, -2, 3], "on": [True, False, True]}
    data = awkward.with_settings(interface="me").simulate(u, 0.1, outputs=["geared", "is_on"])
    assert data.y.tolist() == [[10, 1], [-20, 0], [30, 1]]
    with pytest.raises(InputError, match=r"gear is 1\.5 at sample 1.*Integer"):
        awkward.simulate({"gear": [1, 1.5]}, 0.1)


@both
def test_fmi_3_arrays_aliases_and_prefixed_symbols(source_fmu, interface):
    plant = Plant(source_fmu("arrays"), from_source=True, interface=interface)
    assert (plant.inputs, plant.outputs) == (("u[1]", "u[2]", "byte"), ("x[1]", "x[2]"))
    u = np.random.default_rng(0).normal(size=(20, 2))
    data = plant.simulate(
        {"u": u, "byte": 200}, 0.25, outputs=["x", "heat[2]", "echo"], parameters={"rate[1]": 4}
    )
    assert data["x[1]"] == pytest.approx(lag(u[:, 0], 0.25, 1, 1 / 4), abs=1e-6)
    assert data["x[2]"] == pytest.approx(lag(u[:, 1], 0.25, 1, 1 / 2), abs=1e-6)
    assert data["heat[2]"].tolist() == data["x[2]"].tolist()
    assert data["echo"].tolist() == [200] * 20
    assert data.units["x[1]"] == "K"
    with pytest.raises(InputError, match="UInt8"):
        plant.simulate({"byte": [256]}, 1.0)


def test_each_run_has_a_fresh_instance_of_a_library_loaded_once(awkward):
    outputs = ["y", "instances", "process"]
    first = awkward.simulate({"u": [0, 0]}, 1.0, outputs=outputs, parameters={"gain": 9, "y": 0})
    second = awkward.simulate({"u": [0, 0]}, 1.0, outputs=[*outputs, "gain"])
    assert second["gain"][0] == 2
    assert second["process"][0] == first["process"][0]
    assert second["instances"][0] == first["instances"][0] + 1


def test_a_tunable_parameter_takes_a_signal(awkward):
    gain = np.repeat([1.0, 5.0], 5)
    data = awkward.simulate({"u": 1.0, "gain": gain}, 0.5, outputs="y")
    assert data.y == pytest.approx(lag(gain, 0.5, gain=1.0))


def test_settling_drops_the_transient(awkward):
    data = awkward.simulate({"u": [3, 3, 0, 0]}, 1.0, outputs="y", settle=40)
    assert data.y == pytest.approx([6, 6, 6, 6 / np.e])
    assert data.time.tolist() == [0, 1, 2, 3]


def test_unix_time_stamps_lose_no_sample(awkward):
    log = Dataset({"u": np.ones(4)}, dt=0.1, start=1.7e9)
    data = awkward.simulate(log, outputs="y")
    assert data.y == pytest.approx(lag(log.u, 0.1))
    assert data.start == 1.7e9


def test_a_step_that_changes_the_answer_is_found_by_halving(awkward, finds):
    euler, u = awkward.with_parameters({"euler": True}), np.ones(10)
    with finds("step-too-long"):
        euler.simulate({"u": u}, 0.5, outputs="y")
    data = euler.with_settings(step=0.5 / 128).simulate({"u": u}, 0.5, outputs="y")
    assert data.y == pytest.approx(lag(u, 0.5), abs=5e-3)


def test_a_preferred_step_is_followed_and_a_fixed_one_is_respected(awkward, redescribed):
    fixed = redescribed(awkward, 'StepSize="true"', 'StepSize="false"')
    experiment = '<DefaultExperiment stepSize="0.1"/><ModelVariables>'
    fixed = redescribed(fixed, "<ModelVariables>", experiment)
    assert fixed.simulate(dt=0.3, samples=3, outputs="step").y[-1] == pytest.approx(0.1)
    assert fixed.simulate({"u": [1, 1]}, 0.25, outputs="y").y == pytest.approx(lag([1, 1], 0.25))
    fixed = redescribed(fixed, 'guid="{1}"', 'guid="{1}" generationTool="Simulink"')
    with pytest.raises(InputError, match=r"fixed steps of 0\.1 s.*0\.25 s"):
        fixed.simulate(dt=0.25, samples=3)


def test_a_value_past_its_declared_bounds_is_warned_of(awkward, finds):
    with finds("out-of-bounds"):
        awkward.simulate({"u": [100, 100]}, 1.0, outputs="y")


def test_a_validation_finding_is_only_a_warning(awkward, redescribed, finds):
    sloppy = redescribed(awkward, 'guid="{1}"', 'guid="{1}" colour="red"')
    with finds("invalid-fmu"):
        assert sloppy.simulate({"u": [1, 1]}, 1.0, outputs="y").y == pytest.approx(lag([1, 1], 1))


@pytest.mark.parametrize("declared", [True, False])
def test_an_fmu_that_allows_one_instance_a_process(source_fmu, redescribed, declared):
    plant = Plant(source_fmu("awkward", "#define ONLY_ONCE\n"), from_source=True)
    if declared:
        once = '<CoSimulation canBeInstantiatedOnlyOncePerProcess="true"'
        plant = redescribed(plant, "<CoSimulation", once)
    runs = [plant.simulate(dt=1, samples=2, outputs=["instances", "process"]) for _ in range(2)]
    assert [run["instances"][0] for run in runs] == [1, 1]
    assert runs[0]["process"][0] != runs[1]["process"][0]


def test_a_plant_pickles_and_exports_with_its_values(awkward, tmp_path, finds):
    plant = awkward.with_parameters({"tau": 3.0})
    with finds("values-not-compiled"):
        exported = Plant(plant.to_fmu(tmp_path / "copy.fmu"))
    for copy in (pickle.loads(pickle.dumps(plant)), exported):
        assert copy.simulate({"u": [1, 1]}, 1.0, outputs="y").y[1] == pytest.approx(
            2 - 2 * np.exp(-1 / 3)
        )
    assert awkward.parameters["tau"] == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"parameters": {"gian": 1}}, "no parameter 'gian'.*Did you mean 'gain'"),
        ({"parameters": {"ratio": 1}}, "ratio of Awkward is read-only"),
        ({"parameters": {"stubborn": 5}}, "read-only in effect.*set to 5.*made it 1"),
        ({"parameters": {"tau": -1}}, "at least 0, not -1"),
        ({"parameters": {"tau": "long"}}, "finite number"),
        ({"parameters": {"u": 1}}, "both as a signal and as one value"),
        ({"outputs": "dirct"}, "no variable 'dirct'.*Did you mean 'direct'"),
        ({"u": {"v": [1]}}, "no input 'v'"),
        ({"u": {"tau": [1]}}, "fixed once a run starts"),
        ({"u": {"direct": [1]}}, "read-only"),
        ({"u": {"u": [1, np.nan]}}, "nan at sample 1"),
        ({"u": {"u": [1, 2], "gear": [1]}}, "u has 2 samples but gear has 1"),
        ({"u": [1, 2]}, "Give them by name"),
        ({"u": Dataset({"u": [1, 2, 3]}, breaks=[2])}, "gap before sample 2"),
        ({"u": None}, "give samples"),
        ({"u": None, "samples": 10**12}, "past the limit"),
        ({"dt": None}, "sample time"),
        ({"dt": -1}, "positive"),
        ({"settle": -1}, "settle"),
    ],
)
def test_bad_arguments_are_refused_by_name(awkward, keywords, message):
    with pytest.raises(InputError, match=message):
        awkward.simulate(**{"u": {"u": [1, 1]}, "dt": 1.0, "outputs": "y", **keywords})

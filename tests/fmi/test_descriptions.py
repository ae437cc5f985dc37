"""What a model description leaves out, repeats or promises in vain."""

import numpy as np
import pytest

from pyident import Dataset, InputError, Plant, calibrate
from pyident.fmi.archive import FLAT_TEXT

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]

TIME = 0.5 * np.arange(20)
STEP = {"u": {"u": 1.0}, "dt": 0.5, "samples": len(TIME), "outputs": "y"}
LAG = 1 - np.exp(-TIME)


def test_a_derivative_that_is_listed_twice_is_one_state(awkward, redescribed):
    once = '<Derivatives><Unknown index="5"/>'
    plant = redescribed(awkward, once, f'{once}<Unknown index="5"/>', interface="me")
    assert plant.archive.description.state_names == ("y", "saw")
    assert plant.simulate(**STEP).y == pytest.approx(2 * LAG, abs=1e-6)


def test_an_output_that_is_a_state_has_no_feedthrough(awkward, redescribed):
    plant = redescribed(awkward, '<Unknown index="2" dependencies=""/>', '<Unknown index="2"/>')
    assert plant.feedthrough == {"y": (), "direct": ("u",)}


def test_a_state_below_the_tolerance_is_warned_of(awkward, finds):
    plant = awkward.with_settings(interface="me").with_parameters({"gain": 2e-9})
    with finds("small-state"):
        wrong = plant.simulate(**STEP).y
    assert np.abs(wrong / 2e-9 - LAG).max() > 1e-2
    small = plant.simulate(**STEP, parameters={"gain": 9e-5}).y  # but not too small
    assert small / 9e-5 == pytest.approx(LAG, abs=1e-3)


def test_model_exchange_takes_a_declared_nominal_value(awkward, redescribed):
    plant = redescribed(awkward, '"Level" start', '"Level" nominal="2e-9" start', interface="me")
    assert plant.simulate(**STEP, parameters={"gain": 2e-9}).y / 2e-9 == pytest.approx(
        LAG, abs=1e-6
    )


def test_a_calibration_on_a_state_below_the_tolerance_warns(awkward):
    plant = awkward.with_settings(interface="me").with_parameters({"gain": 2e-9, "tau": 1.5})
    data = Dataset(np.ones(len(TIME)), 2e-9 * LAG, 0.5, inputs=["u"], outputs=["y"])
    result = calibrate(plant, data, {"tau": (0.1, 10)}, starts=1)
    assert "small-state" in [each.code for each in result.warnings]


def test_a_start_value_that_has_no_effect_is_warned_of(awkward, redescribed, finds):
    old = 'name="direct" valueReference="2" causality="output"'
    plant = redescribed(awkward, old, f'{old} initial="exact"')
    run = {"dt": 0.5, "samples": len(TIME), "outputs": "y"}
    with finds("start-value-ignored") as found:
        y = plant.simulate(**run, parameters={"direct": 5, "y": 1}).y
    assert y == pytest.approx(1 - LAG)
    assert [each.subject for each in found] == ["direct"]


def test_an_enumeration_takes_its_names_and_no_other_numbers(awkward, redescribed):
    items = '<Item name="none" value="0"/><Item name="hang" value="1"/>'
    kind = f'<SimpleType name="Fault"><Enumeration>{items}</Enumeration></SimpleType>'
    plant = redescribed(awkward, "</TypeDefinitions>", f"{kind}</TypeDefinitions>")
    old = 'variability="fixed"><Integer '
    plant = redescribed(plant, old, 'variability="fixed"><Enumeration declaredType="Fault" ')
    for value in ("hang", "Fault.hang", "1", 1):
        assert plant.with_parameters({"fault": value}).changed == {"fault": 1}
    with pytest.raises(InputError, match=r"one of none \(0\), hang \(1\), not 2"):
        plant.with_parameters({"fault": 2})


def test_a_model_with_a_sampler_runs_by_model_exchange(awkward):
    text = "when sample(0.0, 0.35) then 'held' = 'u'; end when;"
    assert awkward.runs_by == "cs"
    assert Plant(awkward.archive.with_members({FLAT_TEXT: text})).runs_by == "me"

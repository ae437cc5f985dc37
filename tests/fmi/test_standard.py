"""What the FMI standard asks of an importer, and what real FMUs need beyond it."""

import numpy as np
import pytest

from pyident import InputError, Plant, SimulationError
from pyident.fmi import compatibility

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]

STEP = {"u": {"u": 1.0}, "dt": 1.0, "samples": 4, "outputs": "y"}
LAG = -np.expm1(-np.arange(4.0))
CLOCK = '<Clock name="tick" valueReference="8" causality="input" {}/></ModelVariables>'


@pytest.fixture(scope="module")
def particular(source_fmu):
    """It resets its parameters in SetupExperiment, needs resources/, and steps asynchronously."""
    return Plant(source_fmu("awkward", "#define PARTICULAR\n"), from_source=True)


@pytest.fixture(scope="module")
def arrays(source_fmu):
    return Plant(source_fmu("arrays"), from_source=True)


@pytest.fixture(scope="module")
def clocked(source_fmu):
    return Plant(source_fmu("arrays", "#define CLOCKED\n"), from_source=True)


def test_an_fmu_with_particular_needs_runs_with_its_parameters(particular):
    assert particular.simulate(**STEP, parameters={"gain": 5}).y == pytest.approx(5 * LAG)


def test_logging_is_on_for_errors_but_not_for_every_call(particular, redescribed, fault):
    categories = '<Category name="logAll"/><Category name="logStatusError"/>'
    old = "</TypeDefinitions>"
    plant = redescribed(particular, old, f"{old}<LogCategories>{categories}</LogCategories>")
    for each, tells in ((plant, True), (particular, False)):  # the second logs all or nothing
        with pytest.raises(SimulationError) as caught:
            each.simulate(**STEP, parameters=fault("refuse", at=2))
        assert ("valve 12 is stuck" in caught.value.log) == tells
        assert caught.value.log.count("GetReal") < 2


def test_an_approximate_start_value_can_be_set(awkward, redescribed):
    plant = redescribed(awkward, '"output" initial="exact"', '"output" initial="approx"')
    plant.archive.learned["validation"] = None
    assert plant.simulate(**STEP, parameters={"y": 3}).y == pytest.approx(3 - LAG)


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_time_in_another_unit(arrays, redescribed, interface):
    plant = redescribed(arrays, '"independent"', '"independent" unit="turn"')
    turn = '<Unit name="turn"><BaseUnit s="1" factor="90"/></Unit></UnitDefinitions>'
    plant = redescribed(plant, "</UnitDefinitions>", turn, interface=interface)
    y = plant.simulate({"u[1]": 1.0}, dt=90, samples=4, outputs="x[1]").y
    assert y == pytest.approx(LAG, abs=1e-6)


@pytest.mark.parametrize(
    ("timing", "first_tick"),
    [
        ('intervalVariability="constant" intervalDecimal="0.7"', 1.4),
        ('intervalVariability="constant" intervalDecimal="0.7" shiftDecimal="0.5"', 1.2),
        ('intervalVariability="fixed" resolution="10" intervalCounter="5"', 1.0),
    ],
)
def test_a_periodic_clock_is_ticked(clocked, redescribed, timing, first_tick):
    plant = redescribed(clocked, "</ModelVariables>", CLOCK.format(timing))
    plant.archive.learned["validation"] = None
    y = plant.simulate({"u[1]": [0, 1, 1, 1]}, dt=1, outputs="x[1]").y
    assert y == pytest.approx(-np.expm1(-np.maximum(np.arange(4) - first_tick, 0)), abs=1e-6)


@pytest.mark.parametrize(
    ("timing", "interface"),
    [
        ('intervalVariability="triggered"', None),
        ('intervalVariability="constant" intervalDecimal="1"', "cs"),
    ],
)
def test_any_other_clock_is_refused_by_name(clocked, redescribed, timing, interface):
    with pytest.raises(InputError, match="input clock tick"):
        redescribed(clocked, "</ModelVariables>", CLOCK.format(timing), interface=interface)


def test_without_cvode_model_exchange_is_not_chosen(awkward, redescribed, monkeypatch):
    with_events = 'guid="{1}"', 'guid="{1}" generationTool="OpenModelica"'
    assert redescribed(awkward, *with_events).runs_by == "me"
    monkeypatch.setattr(compatibility, "has_cvode", lambda: False)
    assert redescribed(awkward, *with_events).runs_by == "cs"
    with pytest.raises(InputError, match="CVODE"):
        awkward.with_settings(interface="me")


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_an_open_fmu_returns_to_a_state(linear, interface):
    with linear(-1, 1, 1, interface=interface).open(0.5, ["u1"], ["y1", "clock"], [1]) as instance:
        instance.advance()
        state = instance.get_state()
        for _ in range(2):
            instance.set([-7])
            instance.advance(0.25)
            instance.set_state(state)
            instance.advance()
            assert instance.get() == pytest.approx([LAG[1], 1], abs=1e-6)
        if interface == "me":
            assert (state.names[0], state.x[0]) == ("x1", pytest.approx(1 - np.exp(-0.5)))
            instance.set_state(state, x=[3, 0])
            instance.advance()
            assert instance.get() == pytest.approx([1 + 2 * np.exp(-0.5), 1], abs=1e-6)


def test_a_state_that_cannot_be_had_or_used_is_refused(awkward, linear):
    with awkward.open(1, [], ["y"]) as unable, linear(-1).open(1, [], ["y1"]) as able:
        with pytest.raises(InputError, match="canGetAndSetFMUstate"):
            unable.get_state()
        with pytest.raises(InputError, match="no state of this instance"):
            unable.set_state(able.get_state())
        with pytest.raises(InputError, match="only in model exchange"):
            able.set_state(able.get_state(), x=[1, 2])

"""Poles, zeros, gains and continuous-time forms, against python-control and closed forms."""

import control
import numpy as np
import pytest

import pyident
from pyident import BlockModel, InputError

PLANTS = {
    "lag": ([2], [5, 1]),
    "three lags": ([1], np.poly([-1, -0.2, -0.05]) * 100),
    "double pole": ([3], [16, 8, 1]),
    "resonance and inverse response": ([-4, 1], np.polymul([4, 0.4, 1], [10, 1])),
    "lead": ([3, 1], [1, 1]),
    "complex zeros": ([2, 0.5, 1], np.poly([-0.3, -0.5, -0.7, -0.1]) / 0.0105),
    "unstable": ([1], [-8, 1]),
}


def assert_same_roots(found, expected, tolerance=1e-6):
    expected = [each for each in expected if abs(each) > 1e-7]
    assert len(found) == len(expected)
    np.testing.assert_allclose(np.poly(found), np.poly(expected), rtol=tolerance, atol=1e-9)


def as_model(sampled, delay=0):
    num, den = sampled.num[0][0], sampled.den[0][0]
    num, den = num / den[0], den / den[0]
    values = {f"b{i}": b for i, b in enumerate(num, 1)} | {f"f{i}": f for i, f in enumerate(den)}
    del values["f0"]
    structure = f"tf({len(num)},{len(den) - 1},{len(den) - len(num) + delay})"
    return BlockModel(structure, dt=sampled.dt, values=values)


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("name", PLANTS)
def test_a_sampled_plant_gives_back_its_own_form(name, delay):
    plant = control.tf(*PLANTS[name])
    sampled = control.sample_system(plant, 0.5)
    model = as_model(sampled, delay)
    assert_same_roots(model.poles(), sampled.poles())
    assert_same_roots(model.zeros(), sampled.zeros())
    assert_same_roots(model.poles(continuous=True), plant.poles())
    assert model.gain() == pytest.approx(plant.dcgain())
    form = model.to_continuous()
    assert form.delay == pytest.approx(0.5 * delay)
    assert_same_roots(form.zeros(), plant.zeros())
    s = 1j * np.geomspace(0.01, 10, 9)
    np.testing.assert_allclose(form.to_control(pade=0)(s), plant(s), rtol=1e-6)
    bilinear = as_model(control.sample_system(plant, 0.5, "tustin"))
    if len(plant.poles()) - len(plant.zeros()) < 2:
        np.testing.assert_allclose(bilinear.to_continuous(method="tustin")(s), plant(s), rtol=1e-6)


def test_a_fraction_of_a_sample_of_dead_time():
    pole, part = np.exp(-1 / 5), np.exp(-0.7 / 5)
    values = {"b1": 2 * (1 - part), "b2": 2 * (part - pole), "f1": -pole}
    form = BlockModel("tf(2,1,100001)", values=values).to_continuous()
    assert (*form.num, *form.den, form.delay - 1e5) == pytest.approx((2, 5, 1, 0.3))


def test_process_models_give_their_own_numbers():
    values = {"gain": 2, "a": 24, "b": 10, "n": -3, "delay": 4.3, "c2": 0.5}
    model = BlockModel("poly(2), sopdt(zero)", values=values)
    form = model.to_continuous(at=1.0)
    assert (*form.num, *form.den, form.delay) == pytest.approx((-6, 4, 24, 10, 1, 4.3))
    assert model.time_constants() == pytest.approx([6, 4])
    assert model.gain(at=1.0) == pytest.approx(4)
    assert_same_roots(model.poles(), model.to_control(at=1.0).poles())
    assert_same_roots(
        model.zeros(), [z for z in model.to_control(at=1.0).zeros() if abs(z) < 100], 1e-5
    )
    level = BlockModel("ipdt", values={"gain": -0.1, "delay": 2.5})
    assert (level.gain(), *level.time_constants(), *level.poles()) == (-np.inf, np.inf, 1)


def test_a_valves_memory_is_no_integrator():
    model = BlockModel("stiction, fopdt", values={"tau": 5})
    assert model.time_constants() == pytest.approx([5]) and not len(model.zeros())
    assert model.to_continuous().den == pytest.approx([5, 1])


def test_a_transmission_zero():
    """G = [[1/(s+1), 2/(s+3)], [1/(s+1), 1/(s+1)]] has a zero at s = 1 and none in any entry."""
    entries = {"y,a": (1, 1), "y,b": (2 / 3, 1 / 3), "z,a": (1, 1), "z,b": (1, 1)}
    values = {
        f"{k}[{at}]": e[i] for at, e in entries.items() for i, k in enumerate(["gain", "tau"])
    }
    model = BlockModel("fopdt", dt=0.001, values=values, inputs=["a", "b"], outputs=["y", "z"])
    assert np.log(model.zeros()[0]) / 0.001 == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(model.gain(), [[1, 2 / 3], [1, 1]])
    assert (len(model.zeros("b", "y")), *model.time_constants("b", "y")) == pytest.approx(
        (0, 1 / 3)
    )
    with pytest.raises(InputError, match="inputs: a, b"):
        model.to_continuous()


def test_a_state_space_model():
    model, rng = BlockModel("ss(5)"), np.random.default_rng(0)
    values = {name: 0.3 * rng.normal() for name in model.parameters}
    model = model.with_values(values)
    system = model.to_control()
    assert_same_roots(model.poles(), system.poles())
    assert_same_roots(model.zeros(), system.zeros())
    assert model.gain() == pytest.approx(system.dcgain())


@pytest.mark.parametrize(
    ("structure", "values", "cause"),
    [("tf(1,1,1)", {"f1": 0.5}, "negative real"), ("tf(4,1,1)", {"b4": 1, "f1": -0.5}, "longer")],
)
def test_where_no_continuous_form_exists(structure, values, cause):
    model = BlockModel(structure, values=values)
    with pytest.raises(InputError, match=cause):
        model.to_continuous()
    expected = pyident.frequency_response(model, frequencies=[0.5]).values[0]
    form = model.to_continuous(method="tustin")
    assert abs(form(2j * np.tan(0.25))) == pytest.approx(abs(expected))


def test_internals_are_not_offered():
    offered = dir(BlockModel("fopdt"))
    assert "poles" in offered and not {"follow", "free_run", "network", "p"} & set(offered)

import numpy as np
import pytest
from pytest import approx

import pyident
from pyident import BlockModel, InputError, frequency_response, static_curve, step_response
from pyident.analysis.variation import drawn
from pyident.models.linearised import Linearised

Z = 1.959964


def with_covariance(model, names, covariance):
    places = [list(model.parameters).index(model.parameters[name].name) for name in names]
    whole = np.zeros((len(model.parameters),) * 2)
    whole[np.ix_(places, places)] = covariance
    numbers = model._numbers
    return BlockModel.assemble(model.network, numbers, model.input_ports, model.output_ports, whole)


def fopdt(dt=1.0, **values):
    return BlockModel("fopdt", dt=dt, values={"gain": 2, "tau": 30, "delay": 7.4, **values})


def test_a_step_response_and_its_band_follow_the_closed_form():
    covariance = np.array([[0.01, 0.06], [0.06, 1.0]])
    step = step_response(with_covariance(fopdt(), ["gain", "tau"], covariance), size=-3)
    since = np.maximum(step.x - 7.4, 0)
    decay = np.exp(-since / 30)
    slopes = 3 * np.column_stack([1 - decay, -2 * decay * since / 30**2])
    std = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    assert step.y == approx(-6 * (1 - decay))
    assert step.high - step.y == approx(Z * std, rel=1e-3, abs=1e-9)
    assert step.y - step.low == approx(step.high - step.y)
    assert 4 * 30 < step.x[-1] < 10 * 30


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dead_time_on_its_bound_is_moved_inwards(sign):
    covariance = np.array([[0.04, sign * 0.1], [sign * 0.1, 1.0]])
    model = with_covariance(fopdt(delay=0), ["delay", "tau"], covariance)
    step = step_response(model, duration=20)
    slopes = -2 / 30 * np.exp(-step.x / 30)[:, None] * np.column_stack([step.x**0, step.x / 30])
    std = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    assert (step.high - step.y)[1:] == approx(Z * std[1:], rel=1e-3)
    assert min(each.parameters["delay"].value for each in drawn(model, 20)) >= 0


def test_an_integrator_ramps_whatever_its_balance():
    model = BlockModel("ipdt", dt=2, values={"gain": 0.1, "delay": 90, "balance": 5})
    step = step_response(model)
    assert step.y == approx(0.1 * np.maximum(step.x - 90, 0), abs=1e-9)
    assert 150 < step.x[-1] < 1000
    assert step.low is None
    with pytest.raises(InputError, match="integrates"):
        static_curve(model, levels=[1, 2])


def test_the_frequency_response_keeps_every_turn_of_a_long_dead_time():
    model = BlockModel("tf(1,1,100000)", dt=0.5, values={"b1": 0.3, "f1": -0.9})
    model = with_covariance(model, ["b1"], [[0.03**2]])
    for frequencies in (None, [3.0, 0.001, 0.2]):
        bode = frequency_response(model, frequencies=frequencies)
        angle = 0.5 * bode.frequencies
        lag = 0.3 / (1 - 0.9 * np.exp(-1j * angle))
        assert bode.values == approx(lag * np.exp(-1e5j * angle))
        assert bode.phase.y == approx(np.degrees(np.angle(lag) - 1e5 * angle))
        assert bode.magnitude.high == approx(np.abs(lag) * (1 + 0.1 * Z), rel=1e-4)
        assert bode.phase.high == approx(bode.phase.y, abs=1e-4)


def test_an_uncertain_dead_time_widens_the_phase_alone():
    bode = frequency_response(with_covariance(fopdt(), ["delay"], [[0.25]]), frequencies=[0.02])
    assert bode.phase.high - bode.phase.y == approx(np.degrees(Z * 0.5 * 0.02), rel=0.01)
    assert bode.magnitude.high == approx(bode.magnitude.y, rel=1e-3)


def test_a_sharp_resonance_turns_the_phase_by_half_a_turn():
    model = BlockModel("sopdt", dt=0.01, values={"a": 1, "b": 1e-4})
    bode = frequency_response(model, frequencies=[0.5, 2.0])
    assert bode.phase.y == approx([0, -180], abs=1)


def test_a_nonlinear_model_depends_on_where_it_rests():
    model = BlockModel("poly(2), fopdt", values={"c1": 1, "c2": 0.5, "gain": 2, "tau": 3})
    model = with_covariance(model, ["c2"], [[0.01]])
    rest = static_curve(model, levels=[-1, 0, 3])
    assert rest.y == approx([-1, 0, 15])
    assert rest.high - rest.y == approx(Z * 0.1 * 2 * rest.x**2, abs=1e-9)
    assert step_response(model, at=2, duration=99).y[-1] == approx(15 - 8)
    assert frequency_response(model, at={"u": 2}, frequencies=1e-7).values == approx([6], rel=1e-5)


def test_several_signals():
    gains = {"gain[y,a]": 1, "gain[y,b]": 2, "gain[z,a]": 3, "gain[z,b]": 0}
    model = BlockModel("fopdt", values=gains, inputs=["a", "b"], outputs=["y", "z"])
    assert step_response(model, "b", duration=50).y[-1] == approx([2, 0])
    assert frequency_response(model, "a").magnitude.y[0] == approx([1, 3], rel=1e-3)
    assert static_curve(model, "a", levels=[1], at={"b": 10}).y[0] == approx([21, 3])
    with pytest.raises(InputError, match="a, b"):
        step_response(model)


def test_a_delay_inside_a_loop_counts_in_the_poles():
    # z[k] = 0.5·z[k − 4] + u
    one = np.ones((1, 1))
    loop = Linearised(0.5 * one, one, one, 0 * one, np.array([4]), 1.0)
    assert np.abs(loop.poles) == approx([0.5**0.25] * 4)
    assert loop.step_response(9)[:, 0] == approx([0] * 4 + [1] * 4 + [1.5])


@pytest.mark.binary
def test_a_calibrated_plant_comes_to_rest_first(tmp_path):
    plant = pyident.Plant("BoilerCascade")
    data = plant.simulate({"u": np.repeat([0.0, 1.0], [5, 60])}, dt=2.0, outputs=["y_inner"])
    noisy = data.replace(y=data.y + 0.05 * np.random.default_rng(0).normal(size=len(data)))
    result = pyident.calibrate(plant, noisy, free={"K_inner": (1, 20)})
    gain, std = result.parameters["K_inner"].value, result.parameters["K_inner"].std
    step = step_response(result, at=0.5, duration=100)
    shape = 1 - (1 + step.x / 15) * np.exp(-step.x / 15)
    assert step.y == approx(gain * shape, abs=2e-3)
    assert step.high - step.y == approx(Z * std * shape, abs=0.02 * std)
    bode = frequency_response(result, frequencies=[1 / 15], band=False)
    assert bode.magnitude.y == approx([gain / 2], rel=2e-3)
    assert static_curve(result, levels=[0.5], band=False).y == approx([gain / 2], rel=1e-3)
    assert pyident.tune(result.model.with_values({})).loop.gain == approx(gain, rel=1e-3)
    report = pyident.write_report(result, tmp_path / "r.html", validation=data)
    assert "K_inner" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: step_response("m.json"), "pyident.load"),
        (lambda: step_response(fopdt(), "v"), "no input 'v'"),
        (lambda: step_response(fopdt(), size=np.nan), "size"),
        (lambda: step_response(fopdt(), duration=1e15), "duration"),
        (lambda: frequency_response(fopdt(), frequencies=[0, 1]), "above 0"),
        (lambda: frequency_response(fopdt(), frequencies=[4]), "3.14159"),
        (lambda: static_curve(fopdt()), "give the levels"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()

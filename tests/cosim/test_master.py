"""The master with Python components and step functions. FMUs are in test_master_plants.py."""

import threading

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import PID, InputError, Noise, Playback, RunError, Schedule, cosimulate
from pyident import TransferController as Filter


class Gain:
    inputs, outputs = ["x"], ["y"]

    def __init__(self, gain=1.0, dt=1.0, **extras):
        self.gain, self.dt, self.times = gain, dt, []
        vars(self).update(extras)

    def step(self, t, inputs):
        self.times.append(t)
        return {"y": self.gain * inputs["x"]}


def ramp(dt=1.0):
    return Playback(np.arange(1.0, 100), dt)


def test_components_run_in_signal_order_however_they_are_listed():
    parts = {"last": Gain(3), "middle": Gain(2), "ramp": ramp()}
    data = cosimulate(parts, {"last.x": "middle.y", "middle.x": "ramp.y"}, 4)
    assert data["last.y"].tolist() == [6, 12, 18, 24]
    assert set(data.signals) == {"last.x", "last.y", "middle.x", "middle.y", "ramp.y"}


def test_a_slow_component_samples_and_holds():
    data = cosimulate({"slow": Gain(dt=0.3), "ramp": ramp(0.2)}, {"slow.x": "ramp.y"}, 0.9)
    assert data.dt == 0.1
    assert data["ramp.y"].tolist() == [1, 1, 2, 2, 3, 3, 4, 4, 5]
    assert data["slow.x"].tolist() == data["slow.y"].tolist() == [1, 1, 1, 2, 2, 2, 4, 4, 4]


def test_time_is_counted_in_ticks_and_never_drifts():
    gain = Gain(dt=0.3)
    data = cosimulate({"g": gain}, {"g.x": 1}, 3000, dt=0.1, isolate=False)
    assert len(data) == 30_000
    assert gain.times == [tick * 0.1 for tick in range(0, 30_000, 3)]


def test_a_run_uses_copies_unless_told_otherwise():
    gain = Gain()
    cosimulate({"g": gain}, {"g.x": 1}, 3)
    assert gain.times == []


def test_a_connection_may_be_a_sum_a_source_or_another_input():
    connect = {"a.x": "-ramp.y + 0.5 * b.y - 1e-1", "b.x": Schedule({0: 2, 1: 4}), "c.x": "a.x"}
    data = cosimulate({"a": Gain(), "b": Gain(), "c": Gain(), "ramp": ramp()}, connect, 3)
    assert data["c.y"] == pytest.approx([-0.1, -0.1, -1.1])


def test_a_loop_through_a_step_function_with_a_delay_is_its_closed_loop_filter():
    parts = {
        "g": Filter([0, 0.5], [1, -0.8], dt=1),
        "k": PID(0.6, 0.2, dt=1),
        "r": Noise(1, seed=1),
    }
    data = cosimulate(parts, {"g.e": "k.u", "k.measurement": "g.u", "k.setpoint": "r.y"}, 200)
    num, den = np.convolve([0, 0.5], [0.6, -0.4]), np.convolve([1, -0.8], [1, -1])
    assert data["g.u"] == pytest.approx(lfilter(num, num + den, data["r.y"]))


def test_an_algebraic_loop_is_refused_by_name():
    parts = {"after": Gain(), "a": Gain(), "b": Filter([1, 1], dt=1)}
    with pytest.raises(InputError, match=r"algebraic loop: b.e -> b.u -> a.x -> a.y -> b.e"):
        cosimulate(parts, {"after.x": "a.y", "a.x": "b.u", "b.e": "a.y"}, 3)


@pytest.mark.parametrize(("initial", "expected"), [({}, [0, 2, 6]), ({"y": 5}, [5, 12, 26])])
def test_a_delayed_input_breaks_the_loop(initial, expected):
    parts = {"b": Gain(2, initial=initial), "a": Gain(delayed=["x"])}
    data = cosimulate(parts, {"a.x": "b.y", "b.x": "a.y + 1"}, 3)
    assert data["a.x"].tolist() == expected


def test_any_input_can_be_delayed_from_outside():
    parts = {"a": Filter([2], dt=1), "b": Filter([1], dt=1)}
    data = cosimulate(parts, {"a.e": "b.u", "b.e": "a.u + 1"}, 4, delayed="a.e")
    assert data["b.u"].tolist() == [1, 3, 7, 15]


def test_a_delayed_input_outside_a_loop_starts_at_its_first_value():
    data = cosimulate({"a": Gain(delayed="x"), "ramp": ramp()}, {"a.x": "ramp.y"}, 4)
    assert data["a.y"].tolist() == [1, 1, 2, 3]


def test_a_model_starts_steady_at_the_controllers_bias_and_the_record_is_ready_for_fit():
    model = pyident.BlockModel("fopdt", dt=1.0, values={"gain": 2.0, "tau": 9.0, "delay": 2.5})
    pid = PID(0.4, ti=9, dt=1, bias=30)
    connect = {"m.u": "pid.u", "pid.measurement": "m.y", "pid.setpoint": Schedule({0: 60, 9: 65})}
    data = cosimulate({"pid": pid, "m": model}, connect, 120)
    assert (data.inputs, data.outputs) == (("m.u",), ("m.y",))
    assert data.y[:10] == pytest.approx(60)
    assert data.y == pytest.approx(model.simulate(data.u))
    assert pyident.fit(data, "fopdt").parameters["delay"].value == pytest.approx(2.5, rel=1e-3)


def test_the_record_keeps_every_port_through_slices_and_files(tmp_path):
    model = pyident.BlockModel("fopdt", dt=1.0, values={"gain": 2.0, "tau": 9.0, "delay": 1.0})
    data = cosimulate({"m": model, "ramp": ramp()}, {"m.u": "ramp.y"}, 9)[2::2]
    assert data["ramp.y"].tolist() == [3, 5, 7, 9]
    assert data.select("ramp.y", "m.y").u.tolist() == [3, 5, 7, 9]
    assert pyident.read(data.to_csv(tmp_path / "loop.csv"))["ramp.y"].tolist() == [3, 5, 7, 9]


def test_divergence_is_reported_with_its_time_and_the_data_so_far():
    with pytest.raises(RunError, match=r"t = 200 s.*diverges.*f\.u") as caught:
        cosimulate({"f": Filter([0, 2], dt=2)}, {"f.e": "f.u + 0.5"}, 1000)
    assert caught.value.time == 200
    assert caught.value.data["f.u"] == pytest.approx(2.0 ** np.arange(100) - 1)


def test_slow_divergence_gets_a_warning(finds):
    with finds("loop-diverges"):
        cosimulate({"f": Filter([0, -1.05], dt=1)}, {"f.e": "f.u + 1"}, 200)


def test_noises_that_share_a_seed_get_a_warning(finds):
    noises = {"a": Noise(1, seed=1), "b": Noise(2, seed=1), "c": Noise(1, seed=2)}
    with finds("shared-seed"):
        cosimulate(noises, {}, 5, dt=1)


def test_nan_is_blamed_on_where_it_arose():
    class Faulty(Gain):
        def step(self, t, inputs):
            return {"y": np.nan if t == 3 else 1}

    with pytest.raises(RunError, match=r"t = 3 s: source\.y is NaN"):
        cosimulate({"g": Gain(), "source": Faulty()}, {"g.x": "source.y", "source.x": 0}, 9)


def test_an_exception_names_the_component_the_time_and_the_line():
    class Divider(Gain):
        def step(self, t, inputs):
            return {"y": 1 / (inputs["x"] - 3)}

    message = r"t = 2 s: d raised ZeroDivisionError.*test_master.py, line"
    with pytest.raises(RunError, match=message) as caught:
        cosimulate({"d": Divider(), "ramp": ramp()}, {"d.x": "ramp.y"}, 9)
    assert caught.value.data["d.y"].tolist() == [-0.5, -1]


@pytest.mark.parametrize(
    ("given", "message"),
    [(None, "gave None"), ({"Y": 1}, "gave only Y"), ({"y": [1, 2]}, "not one real number")],
)
def test_a_wrong_return_value_is_explained(given, message):
    component = Gain(step=lambda t, inputs: given)
    with pytest.raises(InputError, match=message):
        cosimulate({"g": component}, {"g.x": 0}, 2)


@pytest.mark.parametrize(
    ("parts", "connect", "options", "message"),
    [
        ({"g": Gain()}, {}, {}, r"Nothing is connected to g\.x"),
        ({"g": Gain()}, {"g.xx": 1}, {}, "Did you mean 'x'"),
        ({"g": Gain()}, {"gg.x": 1}, {}, r"Did you mean 'g\.x'"),
        ({"g": Gain(), "ramp": ramp()}, {"g.x": "rmp.y"}, {}, r"Did you mean 'ramp\.y'"),
        ({"g": Gain(), "ramp": ramp()}, {"ramp.y": "g.x"}, {}, "is an output"),
        ({"g": Gain()}, {"g.x": "g.x"}, {}, "only name each other"),
        ({"g": Gain()}, {"g.x": [1, 2]}, {}, "Playback"),
        ({"g": Gain(delayed=["z"])}, {"g.x": 1}, {}, "no connected input 'g.z'"),
        ({"g": Gain}, {}, {}, "is a class"),
        ({"g": object()}, {}, {}, "without inputs, outputs, dt, step"),
        ({"g": "my.fmu"}, {}, {}, r"give Plant\('my\.fmu'\)"),
        ({"g.1": Gain()}, {}, {}, "no dot"),
        ({"g": Gain(lock=threading.Lock())}, {"g.x": 1}, {}, "isolate=False"),
        ({"g": Gain(dt=-1)}, {"g.x": 1}, {}, "g: The sample time"),
        ({"g": Gain()}, {"g.x": 1}, {"dt": 0.3}, "no whole multiple"),
        ({"g": Gain(), "r": ramp(0.3333)}, {"g.x": 1}, {}, "no sensible common divisor"),
        ({"s": Schedule({0: 1})}, {}, {}, "give dt"),
        ({"g": Gain()}, {"g.x": 1}, {"duration": 0}, "duration must be above 0"),
        ({"g": Gain()}, {"g.x": 1}, {"duration": 1e12}, "Shorten the duration"),
        ({"g": Gain()}, {"g.x": 1}, {"periods": {"g": 2}}, "no plant 'g'"),
    ],
)
def test_bad_loops_are_refused_by_name(parts, connect, options, message):
    with pytest.raises(InputError, match=message):
        cosimulate(parts, connect, **{"duration": 5, **options})

"""Each feature of SSP, against the closed form of one or two lags."""

import pickle
import zipfile

import numpy as np
import pytest
from scipy.signal import lsim

import pyident
from pyident import PID, Plant, Schedule, cosimulate

pytestmark = [pytest.mark.cc, pytest.mark.filterwarnings("error::pyident.PyidentWarning")]

TIME = 0.25 * np.arange(8)
RISE = -np.expm1(-TIME)
TWO_LAGS = 1 - (1 + TIME) * np.exp(-TIME)
SCALED = '<ssc:LinearTransformation factor="3" offset="1"/>'


def run(path, connect=None, **options):
    return cosimulate(path, connect, **{"dt": 0.25, "tolerance": 1e-3, **options})


@pytest.fixture
def chain(ssp, xml):
    """u → first → inner.second → y, where the parameter k is the first one's gain."""
    c, wire = xml.component, xml.wire
    wires = wire("into", "second.u1"), wire("out", "second.y1")  # the second is written backwards
    inner = xml.system("inner", [c("second")], wires, into="input", out="output")
    wires = [wire("u", "first.u1"), wire("first.y1", "inner.into"), wire("inner.out", "y")]
    wires.append(wire("k", "first.b11"))
    return ssp(xml.system("root", [c("first"), inner], wires, u="input", y="output", k="parameter"))


def test_nested_systems_are_named_by_their_paths(chain):
    data = run(chain, {"u": 1.0})
    assert data.outputs == ("y",)
    assert data["first.y1"] == pytest.approx(RISE)
    for name in ("y", "inner.out", "inner.second.y1"):
        assert data[name] == pytest.approx(TWO_LAGS, abs=1e-3)


def test_the_default_experiment_gives_the_times(ssp, xml):
    root = xml.system("root", [xml.component("a")])
    path = ssp(xml.ssd(root, '<ssd:DefaultExperiment startTime="5" stopTime="7"/>'))
    data = cosimulate(path, outputs="a.clock")
    assert (data.start, len(data) * data.dt) == (5, pytest.approx(2))
    assert data["a.clock"] == pytest.approx(5 + data.dt * np.arange(len(data)))


def test_python_components_join_a_system(chain):
    class Doubler:
        inputs, outputs, dt = ["x"], ["y"], None

        def step(self, t, inputs):
            return {"y": 2 * inputs["x"]}

    parts = {"plant": chain, "pi": PID(1, 0.5, dt=0.5), "twice": Doubler()}
    connect = {"pi.setpoint": 1, "pi.measurement": "plant.y", "plant.u": "pi.u"}
    data = run(parts, connect | {"twice.x": "plant.inner.second.x1"}, duration=25)
    assert (data.inputs, data.outputs) == (("plant.u",), ("plant.y",))
    exact = lsim(([1], [1, 2, 1]), data.u, data.time, interp=False)[1]
    assert data["twice.y"] == pytest.approx(2 * exact, abs=2e-3)
    assert data.y[-1] == pytest.approx(1, abs=0.01)


def test_a_system_stands_as_the_plant(chain, tmp_path):
    plant = Plant(chain)
    assert (plant.inputs, plant.outputs, plant.parameters["k"]) == (("u",), ("y",), 1)
    u = np.repeat([0.0, 1, -1, 2], 10)
    exact = lsim(([2.5], [1, 1.6, 0.6]), u, 0.25 * np.arange(40), interp=False)[1]
    true = {"k": 2.5, "inner.second.a11": -0.6}
    assert plant.simulate(u, 0.25, parameters=true).y == pytest.approx(
        exact, abs=2e-3 * np.ptp(exact)
    )
    data = pyident.Dataset(u, exact, 0.25, inputs=["u"], outputs=["y"])
    result = pyident.calibrate(
        plant, data, {"k": (0.5, 5), "inner.second.a11": (-3, -0.1)}, starts=1
    )
    assert {name: result.parameters[name].value for name in true} == pytest.approx(true, rel=2e-3)
    result.model.save(tmp_path / "m.json")
    chain.unlink()
    for copy in (pyident.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(result.model))):
        assert copy.simulate(u) == pytest.approx(exact, abs=2e-3 * np.ptp(exact))


def test_a_controller_inside_a_plant_keeps_its_rate(ssp, xml, tmp_path):
    pid = PID(2, dt=0.25).to_fmu(tmp_path / "p.fmu").path.read_bytes()
    ports = {"setpoint": "input", "measurement": "input", "u": "output"}
    elements = xml.component("a"), xml.component("c", source="p.fmu", **ports)
    wires = [
        xml.wire(*pair)
        for pair in (("r", "c.setpoint"), ("a.y1", "c.measurement"), ("c.u", "a.u1"))
    ]
    path = ssp(xml.system("root", elements, wires, r="input"), {"p.fmu": pid})
    exact = 2 / 3 * (1 - (3 * np.exp(-0.25) - 2) ** np.arange(8))
    assert Plant(path).simulate({"r": 1}, 0.5, samples=4, outputs="a.y1").y == pytest.approx(
        exact[::2]
    )
    assert cosimulate(path, {"r": 1})["a.y1"] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("inside", "more", "expected"),
    [
        ("", "", 2000),
        (SCALED, "", 6001),
        (SCALED, 'suppressUnitConversion="true"', 7),
    ],
)
def test_a_connection_converts_its_unit_and_then_transforms(ssp, xml, inside, more, expected):
    units = '<ssc:Unit name="league"><ssc:BaseUnit m="1" factor="1000"/></ssc:Unit>'
    a = xml.component("a", xml.bound({"x1": 2, "a11": 0}), y1='output Real unit="league"')
    b = xml.component("b", u1='input Real unit="m"')
    root = xml.system("root", [a, b], [xml.wire("a.y1", "b.u1", inside, more)])
    assert run(ssp(xml.ssd(root, f"<ssd:Units>{units}</ssd:Units>")), duration=2)[
        "b.y1"
    ] == pytest.approx(expected * RISE)


def test_discrete_values_are_mapped(ssp, xml):
    def mapped(kind, source, target):
        entry = f'<ssc:MapEntry source="{source}" target="{target}"/>'
        return f"<ssc:{kind}MappingTransformation>{entry}</ssc:{kind}MappingTransformation>"

    wires = [
        xml.wire("count", "a.n", mapped("Integer", 1, 4)),
        xml.wire("a.m", "b.n", mapped("Integer", 4, 9)),
        xml.wire("a.is_on", "b.on", mapped("Boolean", "false", "true")),
        xml.wire("a.in_gear", "b.gear", mapped("Enumeration", "low", "high")),
    ]
    elements = [
        xml.component(name, xml.bound({"gear": 'Enumeration value="low"'})) for name in "ab"
    ]
    data = run(
        ssp(xml.system("root", elements, wires, count="input")), {"count": Schedule({0: 1, 1: 2})}
    )
    assert data["b.m"].tolist() == [9] * 4 + [2] * 4
    assert (data["b.is_on"][0], data["b.in_gear"][0]) == (1, 2)


def test_later_and_outer_bindings_win(ssp, xml):
    a = xml.component("a", xml.bound({"b11": 7, "u1": 7}, {"u1": 2}))
    b = xml.component(
        "b", xml.bound({"b11": 'Integer value="4"', "u1": 1, "label": 'String value="abc"'})
    )
    inner = xml.system("inner", [a, b], inside=xml.bound({"a.b11": 5}))
    data = run(
        ssp(xml.system("root", [inner], inside=xml.bound({"inner.a.b11": 3}))),
        outputs="inner.b.length",
    )
    assert data["inner.a.y1"] == pytest.approx(6 * RISE)
    assert data["inner.b.y1"] == pytest.approx(4 * RISE)
    assert data["inner.b.length"][0] == 3


def test_bindings_from_files_with_a_prefix_and_a_mapping(ssp, xml, lag):
    entries = f'<ssm:MappingEntry source="gain" target="b.b11">{SCALED}</ssm:MappingEntry>'
    entries += '<ssm:MappingEntry source="length" target="b.u1"/>'
    entries += '<ssm:MappingEntry source="" target="b.a11"/>'
    files = {
        "resources/a values.ssv": xml.parameters({"b11": 2, "u1": 3}),
        "resources/b.ssv": xml.parameters({"gain": 2, "length": 'Real value="50" unit="cm"'}),
        "resources/b.ssm": f'<ssm:ParameterMapping {xml.NAMESPACES} version="1.0">'
        f"{entries}</ssm:ParameterMapping>",
        "resources/lag2.fmu": lag.with_members({"extra/c.ssv": xml.parameters({"u1": 9})}).content,
    }
    bindings = xml.bound(
        ('source="resources/a%20values.ssv" prefix="a."', ""),
        ('source="resources/b.ssv"', '<ssd:ParameterMapping source="resources/b.ssm"/>'),
    )
    own = xml.bound(('source="extra/c.ssv" sourceBase="component"', ""))
    elements = (
        xml.component("a"),
        xml.component("b", u1='input Real unit="m"'),
        xml.component("c", own, "resources/lag2.fmu"),
    )
    data = run(ssp(xml.system("root", elements, inside=bindings), files))
    for name, gain in (("a", 6), ("b", 7 * 0.5), ("c", 9)):
        assert data[f"{name}.y1"] == pytest.approx(gain * RISE)


def test_parameters_pass_along_connections(ssp, xml):
    elements = [xml.component(name, xml.bound({"u1": 1})) for name in "ba"]
    wires = (
        xml.wire("k", "a.b11", SCALED),
        xml.wire("a.twice", "b.b11"),
        xml.wire("tag", "a.label"),
    )
    values = xml.bound({"k": 2, "tag": 'String value="tank"'})
    path = ssp(xml.system("root", elements, wires, values, k="parameter", tag="parameter"))
    data = run(path, outputs="a.length")
    assert (data["b.y1"], data["a.length"][0]) == (pytest.approx(14 * RISE), 4)
    assert run(Plant(path, parameters={"k": 0}))["b.y1"] == pytest.approx(2 * RISE)


def test_variants_and_systems_from_other_files(ssp, xml, tmp_path):
    def variant(gain, **options):
        a = xml.component("a", xml.bound({"u1": gain}))
        return xml.ssd(xml.system("root", [a], [xml.wire("a.y1", "y")], y="output"), **options)

    inner = ssp(
        variant(1), {"Strong.ssd": variant(5, name="Five times", version="2.0")}, "inner.ssp"
    )
    for source, gain in (
        (inner, 1),
        (f"{inner}#Strong.ssd", 5),
        (Plant(inner, model="Five times"), 5),
    ):
        assert run(source).y == pytest.approx(gain * RISE)
    package, definition = (f'type="application/x-ssp-{kind}"' for kind in ("package", "definition"))
    elements = [
        xml.component("packed", source="resources/inner.ssp#Strong.ssd", more=package, y="output"),
        xml.component("beside", xml.bound({"a.u1": 3}), "Other.ssd", definition, y="output"),
        xml.system("first", [xml.component("a", xml.bound({"u1": 4}))], more='id="pattern"'),
        xml.component("again", xml.bound({"a.b11": 2}), "#pattern", definition),
    ]
    outer = ssp(
        xml.system("root", elements),
        {"resources/inner.ssp": inner.read_bytes(), "Other.ssd": variant(2)},
    )
    zipfile.ZipFile(outer).extractall(tmp_path / "unpacked")
    for source in (outer, tmp_path / "unpacked" / "SystemStructure.ssd"):
        data = run(source)
        for name, gain in (("packed.y", 5), ("beside.y", 3), ("first.a.y1", 4), ("again.a.y1", 8)):
            assert data[name] == pytest.approx(gain * RISE)


def test_a_signal_dictionary_carries_a_signal_between_systems(ssp, xml):
    bus = (
        '<ssd:SignalDictionaryReference name="bus" dictionary="plant">'
        f"{xml.connectors(level='inout')}</ssd:SignalDictionaryReference>"
    )
    entry = '<ssb:DictionaryEntry name="level"><ssc:Real/></ssb:DictionaryEntry>'
    dictionary = (
        '<ssd:SignalDictionaries><ssd:SignalDictionary name="plant"><ssb:SignalDictionary '
        f'version="1.0">{entry}</ssb:SignalDictionary></ssd:SignalDictionary></ssd:SignalDictionaries>'
    )
    one = xml.system(
        "one", [xml.component("a", xml.bound({"u1": 1})), bus], [xml.wire("a.y1", "bus.level")]
    )
    two = xml.system("two", [xml.component("b"), bus], [xml.wire("bus.level", "b.u1")])
    data = run(ssp(xml.system("root", [one, two], inside=dictionary)))
    assert data["two.b.y1"] == pytest.approx(TWO_LAGS, abs=1e-3)


def test_arrays_of_fmi_3(ssp, xml, source_fmu):
    arrays = Plant(source_fmu("arrays"), from_source=True).archive.content
    values = xml.bound({"u": 'Float64 value="1 5"', "rate": 'Float64 value="1 1"'})
    elements = [xml.component(n, values, "x.fmu", u="input", x="output") for n in "ab"] + [
        xml.component("c")
    ]
    wires = xml.wire("a.x", "b.u"), xml.wire("a.x", "c.u1", more='startIndices="0"')
    data = run(ssp(xml.ssd(xml.system("root", elements, wires), version="2.0"), {"x.fmu": arrays}))
    assert data["b.x[2]"] == pytest.approx(5 * TWO_LAGS, abs=5e-3)
    assert data["c.y1"] == pytest.approx(TWO_LAGS, abs=1e-3)

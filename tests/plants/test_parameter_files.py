"""Values handed back to Modelica and to SSP."""

from xml.etree import ElementTree

import pytest

from pyident import InputError, Plant
from pyident.modelica.omc import flat_text
from pyident.plants.twin.twin import Twin

MODEL = """model Rig
  model Pipe parameter Real k = 1; end Pipe;
  type Mode = enumeration(low, high);
  Pipe pipe[2];
  parameter Real a[2] = {1, 2};
  parameter Boolean on = true;
  parameter Mode mode = Mode.low;
  Real x(start = 1, fixed = true);
equation der(x) = -x;
end Rig;"""
VARIABLES = {
    "pipe[1].k": '<Real start="1" unit="kW"/>',
    "pipe[2].k": '<Real start="1" unit="kW"/>',
    "a[1]": '<Real start="1"/>',
    "a[2]": '<Real start="2"/>',
    "on": '<Boolean start="true"/>',
    "mode": '<Enumeration declaredType="Rig.Mode" start="1"/>',
    "x": '<Real start="1"/>',
}
VALUES = {"pipe[2].k": 0.1 + 0.2, "a[1]": -5e-7, "on": False, "mode": "high", "x": 3.0}


@pytest.fixture
def rig():
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{at}" '
        + ('initial="exact">' if name == "x" else 'causality="parameter">')
        + f"{typed}</ScalarVariable>"
        for at, (name, typed) in enumerate(VARIABLES.items())
    )
    own = Plant("BoilerCascade").archive
    xml = f"""<fmiModelDescription fmiVersion="2.0" modelName="Rig" guid="0">
        <CoSimulation modelIdentifier="BoilerCascade"/>
        <UnitDefinitions><Unit name="kW"><BaseUnit kg="1" m="2" s="-3" factor="1e3"/></Unit>
        </UnitDefinitions><TypeDefinitions><SimpleType name="Rig.Mode"><Enumeration>
        <Item name="low" value="1"/><Item name="high" value="2"/></Enumeration></SimpleType>
        </TypeDefinitions><ModelVariables>{variables}</ModelVariables></fmiModelDescription>"""
    members = {name: None for name in own.names if name.startswith("extra/")}
    return Plant(own.with_members({**members, "modelDescription.xml": xml}), parameters=VALUES)


@pytest.mark.binary
@pytest.mark.omc
def test_openmodelica_reads_the_values_back(rig, tmp_path):
    path = rig.to_modelica(tmp_path / "Tuned.mo")
    path.write_text(path.read_text() + MODEL)
    twin = Twin(flat_text(path))
    expected = {"pipe[1].k": 1, "pipe[2].k": 0.3, "a[1]": -5e-7, "a[2]": 2, "x": 3}
    assert {name: twin.numbers[name] for name in expected} == pytest.approx(expected)
    assert [twin.dae.equations.variable(name, {}) for name in ("on", "mode")] == [False, 2]
    with pytest.raises(InputError, match="RigCalibrated"):
        rig.to_modelica(tmp_path / "Rig.mo")


@pytest.mark.binary
def test_the_parameter_file_has_types_and_defines_its_units(rig, tmp_path):
    root = ElementTree.parse(rig.to_ssv(tmp_path / "rig.ssv")).getroot()
    assert root.tag == "{http://ssp-standard.org/SSP1/SystemStructureParameterValues}ParameterSet"
    found = {
        each.get("name"): (each[0].tag.partition("}")[2], *each[0].attrib.values())
        for each in root.iterfind("{*}Parameters/{*}Parameter")
    }
    assert found == {
        "pipe[2].k": ("Real", "0.30000000000000004", "kW"),
        "a[1]": ("Real", "-5e-07"),
        "on": ("Boolean", "false"),
        "mode": ("Enumeration", "high"),
        "x": ("Real", "3.0"),
    }
    assert float(root.find("{*}Units/{*}Unit[@name='kW']/{*}BaseUnit").get("factor")) == 1000

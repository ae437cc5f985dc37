"""What is wrong in a system is named, and nothing outside it is read."""

import zipfile

import pytest

from pyident import InputError, Plant, cosimulate
from pyident.fmi import archive

pytestmark = pytest.mark.cc

END = "</ssd:Connection>"
SECOND = '<ssd:Connection startElement="b" startConnector="y1" endElement="b" endConnector="u1"/>'
LOOSE = '<ssd:Connectors><ssd:Connector name="y" kind="output"/></ssd:Connectors>'
OUTSIDE = (
    "../a.fmu",
    "a/%2E%2E/../a.fmu",
    "/a.fmu",
    "C:\\a.fmu",
    "file:a.fmu",
    "https://a.invalid/a",
)


@pytest.fixture
def text(xml):
    elements = xml.component("a", xml.bound({"b11": 2})), xml.component("b")
    return xml.ssd(xml.system("root", elements, [xml.wire("a.y1", "b.u1")]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("resources/lag.fmu", "resources/lug.fmu", r"Component a: .*no file 'resources/lug.fmu'"),
        (' source="resources/lag.fmu"', "", "Component a: It has no source"),
        ('endElement="b"', 'endElement="c"', r"from a\.y1 to c\.u1: There is no element 'c'"),
        ('endConnector="u1"', 'endConnector="u3"', "no connector 'u3' in b"),
        ('endConnector="u1"', 'endConnector="y1"', "between the kinds output and output"),
        ('endConnector="u1"', 'endConnector="on"', r"a\.y1 is of type Real, but b\.on .* Boolean"),
        ('endConnector="u1"', 'endConnector="b11"', r"b\.b11 is driven by a signal.*fixed"),
        (END, END + SECOND, "another connection too"),
        (END, "<ssc:BooleanMappingTransformation/>" + END, "does not suit"),
        (END, '<ssc:LinearTransformation factor="2,5"/>' + END, "'2,5'"),
        ("</ssd:Elements>", '<ssd:Compnent name="c"/></ssd:Elements>', "Did you mean 'Component'"),
        ('name="u2"', 'name="u9"', "no variable 'u9' in lag.fmu"),
        ('name="u2" kind="input"', 'name="u2" kind="output"', r"a\.u2 is declared as output"),
        ('"u2" kind="input">', '"u2" kind="input"><ssc:Integer/>', r"a\.u2 is declared as Integer"),
        ('Component name="b"', 'Component name="a"', "Two elements are called a"),
        ('Component name="b"', 'Component type="text/x-modelica" name="b"', "text/x-modelica"),
        (
            'Component name="b"',
            'Component implementation="ScheduledExecution" name="b"',
            "Scheduled",
        ),
        ('Real value="2"', 'Boolean value="true"', "parameter b11: its value is of type Boolean"),
        ('Real value="2"', 'Real value="2 3"', "has 2 values"),
        ("<ssd:ParameterBinding >", '<ssd:ParameterBinding type="text/csv">', "text/csv"),
        ('version="1.0" name="Lags"', 'version="3.0" name="Lags"', "SSP '3.0'"),
        ("</ssd:System>", "", "not well-formed"),
        ("?>", '?><!DOCTYPE a [<!ENTITY x "y">]>', "DOCTYPE"),
        ("resources/lag.fmu", "SystemStructure.ssd#none", "No System has the id 'none'"),
        *(("resources/lag.fmu", uri, "points outside") for uri in OUTSIDE),
    ],
)
def test_a_fault_is_refused_by_name(ssp, text, old, new, message):
    assert old in text
    with pytest.raises(InputError, match=message):
        Plant(ssp(text.replace(old, new, 1)))


def test_units_of_different_quantities_are_refused(ssp, xml):
    a, b = (
        xml.component("a", y1='output Real unit="K"'),
        xml.component("b", u1='input Real unit="m"'),
    )
    with pytest.raises(InputError, match=r"a\.y1 is in K, which cannot be converted"):
        Plant(ssp(xml.system("root", [a, b], [xml.wire("a.y1", "b.u1")])))


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ('Parameter name="b11"', 'Parameter name="b99"', "parameter-unused"),
        ('Parameter name="b11"', 'Parameter name="twice"', "parameter-unused"),
        (END, '<ssc:LinearTransformation gain="2"/>' + END, "ssp-ignored"),
        ("<ssd:Elements>", LOOSE + "<ssd:Elements>", "ssp-unconnected"),
    ],
)
def test_what_has_no_effect_is_told(ssp, text, finds, old, new, code):
    with finds(code):
        cosimulate(ssp(text.replace(old, new, 1)), dt=1)


def test_another_tools_annotation_is_noted_even_with_an_undeclared_prefix(ssp, text):
    note = '<ssd:Annotations><ssc:Annotation type="org.example"><x:Step/></ssc:Annotation>'
    data = cosimulate(ssp(text.replace(END, f"{note}</ssd:Annotations>{END}")), dt=1)
    assert [(each.code, each.severity) for each in data.notes] == [("ssp-ignored", "note")]


def test_a_system_cannot_hold_itself(ssp, xml):
    inner = xml.component("again", source="#root")
    with pytest.raises(InputError, match="holds itself"):
        Plant(ssp(xml.system("root", [inner], more='id="root"')))


def test_a_description_reads_nothing_outside_its_folder(text, lag, tmp_path):
    (tmp_path / "system" / "resources").mkdir(parents=True)
    (tmp_path / "system" / "a.ssd").write_text(text)
    lag.write(tmp_path / "lag.fmu")
    (tmp_path / "system" / "resources" / "lag.fmu").symlink_to(tmp_path / "lag.fmu")
    with pytest.raises(InputError, match="a link that leads out"):
        Plant(tmp_path / "system" / "a.ssd")


def test_its_archive_has_the_limits_of_an_fmu(ssp, text, lag, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="points outside the archive"):
        Plant(ssp(text, {"../evil": ""}))
    zipfile.ZipFile(tmp_path / "empty.ssp", "w").close()
    with pytest.raises(InputError, match=r"no SystemStructure\.ssd"):
        Plant(tmp_path / "empty.ssp")
    with pytest.raises(InputError, match="no variant 'B'"):
        Plant(f"{ssp(text)}#B")
    monkeypatch.setattr(archive, "MOST_UNPACKED_BYTES", lag.unpacked_bytes + 100)
    with pytest.raises(InputError, match=r"With lag\.fmu, the system unpacks past its limit"):
        Plant(ssp(text))


def test_only_a_free_input_can_be_driven(ssp, text):
    with pytest.raises(InputError, match=r"b\.u1 is already driven inside lags\.ssp"):
        cosimulate(ssp(text), {"b.u1": 1})
    with pytest.raises(InputError, match=r"Did you mean 'a\.u1'"):
        cosimulate(ssp(text), {"aa.u1": 1})

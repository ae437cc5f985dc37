import subprocess
import zipfile
from html.parser import HTMLParser

import fmpy
import pytest
from fmpy.validation import validate_fmu
from hypothesis import given
from hypothesis import strategies as st

from pyident.engine.system import Port
from pyident.export.text import c_comment, c_word, distinct

NASTY = 'a */ "b" <script>&amp; ??/ \\ /* %s Δé\u202e'


@pytest.fixture(scope="module")
def awkward(mixer):
    inputs = Port(NASTY, NASTY, description=NASTY), Port("flow rate", "m³/h")
    outputs = Port("flow\nrate", "°C"), Port("温度", "\x01")
    return mixer.renamed(inputs, outputs, description=f"{NASTY}\n#error\\")


@given(st.lists(st.text("ab_ 2", max_size=4), max_size=8))
def test_names_never_collide_and_clean_ones_are_kept(names):
    chosen = distinct(names, c_word)
    assert len(set(chosen)) == len(names)
    assert all(chosen[names.index(name)] == name for name in names if c_word(name) == name)


@given(st.text("*/?\\\n a"))
def test_a_comment_cannot_be_left(text):
    assert not any(mark in c_comment(text) for mark in ("*/", "/*", "??", "\n"))


@pytest.mark.cc
def test_c_holds_each_name_byte_for_byte(awkward, build_c, tmp_path):
    twins = Port("flow rate"), Port("Flow-rate")
    awkward.renamed(awkward.built.inputs, twins).to_c(tmp_path)
    (tmp_path / "main.c").write_text(r"""
        #include <stdio.h>
        #include "model.h"
        int main(void) {
            printf("%s|%s|%s", model_input_names[0], model_input_units[MODEL_IN_FLOW_RATE],
                   model_output_names[MODEL_OUT_FLOW_RATE_2]);
            return 0;
        }""")
    printed = subprocess.check_output([build_c(tmp_path, *tmp_path.glob("*.c"))])
    assert printed.decode() == f"{NASTY}|m³/h|Flow-rate"


@pytest.mark.cc
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_holds_names_as_text(awkward, version, tmp_path):
    path = str(awkward.to_fmu(tmp_path / "1 ünï & co.fmu", version=version))
    assert validate_fmu(path) == []
    variables = fmpy.read_model_description(path).modelVariables
    assert [each.name for each in variables[:4]] == [NASTY, "flow rate", "flow rate_2", "温度"]
    assert (variables[0].unit, variables[0].description) == (NASTY, NASTY)
    assert fmpy.simulate_fmu(path, start_values={NASTY: 2, "flow rate": 3})["温度"][-1] == 6

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.handle_data = texts.append
    with zipfile.ZipFile(path) as archive:
        parser.feed(archive.read("documentation/index.html").decode())
    assert "script" not in tags
    assert NASTY in texts


@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
def test_a_signal_may_be_called_time(mixer, tmp_path, monkeypatch):
    monkeypatch.setenv("PYIDENT_CC", "none")
    model = mixer.renamed((Port("time"), Port("y")), (Port("y"), Port("")))
    path = str(model.to_fmu(tmp_path / "m.fmu", version=3))
    names = [each.name for each in fmpy.read_model_description(path).modelVariables]
    assert names == ["time", "y", "y_2", "signal", "time_2"]

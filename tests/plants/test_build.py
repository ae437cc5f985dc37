"""From Modelica to an FMU. Each build takes seconds, so one model shows many things."""

import shutil

import numpy as np
import pytest

from pyident import InputError, Plant, RunError
from pyident._support.files import shipped
from pyident.fmi.values import with_start_values
from pyident.modelica import omc as modelica
from pyident.modelica.omc import Source
from pyident.plants import build as building
from pyident.plants.build import build, prove

omc = pytest.mark.omc
LIBRARY = """package Lab
  model Thermostat
    input Real outside(unit="degC", start=10);
    output Real T(unit="degC", start=20, fixed=true);
    parameter Real tau = 100;
    Boolean on(start=true, fixed=true);
    discrete Real seconds(start=0, fixed=true);
  equation
    tau*der(T) = outside - T + (if on then 30 else 0);
    when T > 21 then on = false; elsewhen T < 19 then on = true; end when;
    when sample(1, 1) then seconds = pre(seconds) + 1; end when;
  end Thermostat;
  model Loose
    Real x, z;
  equation
    der(x) = z;
  end Loose;
end Lab;
"""


@pytest.fixture
def library(tmp_path):
    (tmp_path / "Lab.mo").write_text(LIBRARY)
    return tmp_path / "Lab.mo"


@omc
@pytest.mark.slow
def test_a_model_is_built_once_and_runs_with_its_events(library, monkeypatch, finds):
    plant = Plant(library, model="Thermostat")
    assert (plant.inputs, plant.outputs, plant.units["T"]) == (("outside",), ("T",), "degC")
    run = {"dt": 4.0, "samples": 7, "outputs": ["T", "seconds"]}
    data = plant.simulate(**run)
    switched, t = 100 * np.log(20 / 19), data.time
    exact = np.where(
        t < switched, 40 - 20 * np.exp(-t / 100), 10 + 11 * np.exp((switched - t) / 100)
    )
    assert data["T"] == pytest.approx(exact, abs=1e-5)
    assert data["seconds"].tolist() == t.tolist()
    with finds("events-late"):
        late = plant.with_settings(interface="cs").simulate(**run)
    assert np.abs(late["T"] - exact).max() > 0.1
    with pytest.raises(InputError, match="no symbolic twin, because the model uses a `when`"):
        plant.to_casadi(dt=1.0)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    assert Plant(library, model="Thermostat").archive.sha256 == plant.archive.sha256
    library.write_text(LIBRARY.replace("100", "200"))
    with pytest.raises(InputError, match="no omc on the PATH"):
        Plant(library, model="Thermostat")


@pytest.mark.cc
def test_the_proof_runs_the_whole_experiment(awkward, fault):
    crashing = awkward.with_parameters(fault("crash", at=0.91))
    late_crash = with_start_values(crashing.archive, crashing.changed)
    with pytest.raises(RunError, match=r"does not simulate, so none is written.*t = 0\.9 s"):
        prove(late_crash, "Awkward")


@omc
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (None, "several models: Lab.Thermostat, Lab.Loose.*--model"),
        ("Termostat", "Did you mean 'Lab.Thermostat'"),
        ("Loose", "Too few equations"),
    ],
)
def test_a_wrong_choice_of_model(library, model, message):
    with pytest.raises(InputError, match=message):
        build(library, model)


@omc
def test_a_missing_standard_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(modelica, "_library_path", lambda: f"{tmp_path}/none/.")
    (tmp_path / "Uses.mo").write_text("model Uses Modelica.Units.SI.Time t = time; end Uses;")
    with pytest.raises(InputError, match="standard library is not installed"):
        build(tmp_path / "Uses.mo")


def test_the_hash_covers_the_parts_that_a_model_uses_and_no_others(tmp_path):
    package = shutil.copytree(shipped("models_modelica") / "Plants", tmp_path / "Plants")

    def hashes():
        return [
            Source.of(package / f"{name}.mo").sha256() for name in ("PhReactor", "CascadedTanks")
        ]

    before, part = hashes(), package / "Parts" / "neutralPh.mo"
    part.write_bytes(part.read_bytes().replace(b"\n", b"\r\n"))
    assert hashes() == before
    part.write_text(part.read_text().replace("1:10", "1:11"))
    assert [old == new for old, new in zip(before, hashes(), strict=True)] == [False, True]


@omc
def test_a_changed_library_or_data_file_is_built_again(tmp_path, monkeypatch):
    part, data, top = tmp_path / "lib/Own/package.mo", tmp_path / "data.txt", tmp_path / "Top.mo"
    part.parent.mkdir(parents=True)
    part.write_text("package Own model Part parameter Real k = 1; end Part; end Own;")
    data.write_text("1")
    top.write_text('model Top extends Own.Part; parameter String file = "data.txt"; end Top;')
    monkeypatch.setenv("OPENMODELICALIBRARY", str(tmp_path / "lib"))
    # Compiling takes long, and has no part in this.
    compiled, stand_in = [], Plant("BoilerCascade").archive.content
    monkeypatch.setattr(building, "compile_fmu", lambda *_: compiled.append(1) or stand_in)
    monkeypatch.setattr(
        building, "prove", lambda fmu, model: building.Build(fmu, model, 1, False, "")
    )
    monkeypatch.setattr(building, "choose_model", lambda *_: "Top")
    for _ in range(2):
        assert str(data) in building.cached_build(top).flat_text
    assert len(compiled) == 1
    part.write_text(part.read_text().replace("1", "2"))
    assert "'k' = 2" in building.cached_build(top).flat_text
    data.write_text("2")
    building.cached_build(top)
    assert len(compiled) == 3

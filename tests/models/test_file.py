import json
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import InputError, Parameter

SAMPLE = Path(__file__).parent / "samples" / "blocks_v1.json"


def test_version_1_opens_whole(tmp_path):
    model, saved = pyident.load(SAMPLE), json.loads(SAMPLE.read_text(encoding="utf-8"))
    assert str(model.structure) == "poly(2), tf(1,1,2)" and str(model.noise) == "arma(0,1)"
    assert (model.dt, model.inputs, model.units) == (0.5, ("valve",), {"valve": "%", "T": "°C"})
    value = {name: each["value"] for name, each in saved["parameters"].items()} | saved["constants"]
    u = np.linspace(40, 60, 30)
    z = u - value["0.center"]
    v = value["0.c1"] * z + value["0.c2"] * z**2 - value["1.operating_point"]
    b, f = [0, 0, value["1.b1"]], [1, value["1.f1"]]
    expected = value["1.offset"] + lfilter(b, f, v - v[0]) + v[0] * sum(b) / sum(f)
    np.testing.assert_allclose(model.simulate(u), expected)
    np.testing.assert_array_equal(model.covariance, saved["covariance"])
    again = json.loads(model.save(tmp_path / "m.json").read_text(encoding="utf-8"))
    assert {key: again[key] for key in saved if key != "version"} == {
        key: each for key, each in saved.items() if key != "version"
    }


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=3), "newer pyident"),
        (lambda d: d.update(kind="other"), "does not know"),
        (lambda d: d.pop("kind"), "no model file"),
        (lambda d: d.update(dt=-1), "damaged: dt"),
        (lambda d: d["parameters"]["1.b1"].update(value="nan"), r"parameters\.1\.b1\.value"),
        (lambda d: d["constants"].pop("0.center"), r"see 0\.center"),
        (lambda d: d["covariance"].pop(), "covariance must be 6 by 6"),
        (lambda d: d["structure"][0]["options"].update(degree=3), r"see 0\.c3"),
        (lambda d: d["structure"][0].update(type="os.system"), "not part of pyident"),
    ],
)
def test_damage_is_named(damage, message, tmp_path):
    document = json.loads(SAMPLE.read_text(encoding="utf-8"))
    damage(document)
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        pyident.load(tmp_path / "m.json")


def test_a_cut_off_file(tmp_path):
    (tmp_path / "m.json").write_bytes(SAMPLE.read_bytes()[:400])
    with pytest.raises(InputError, match="not valid JSON"):
        pyident.load(tmp_path / "m.json")


@dataclass(frozen=True)
class Power(pyident.StaticBlock):
    floor: float = 0.0

    def parameters(self):
        return [Parameter("exponent", 1.0, lower=0.1, upper=4.0)]

    def curve(self, u, p):
        return ca.fmax(u, self.floor) ** p["exponent"]


def test_a_block_of_the_users_own_is_found_only_where_it_is_passed(tmp_path):
    model = pyident.BlockModel(pyident.Chain(Power(0.5)), values={"exponent": 2})
    path = model.save(tmp_path / "m.json")
    with pytest.raises(InputError, match=r"blocks=\[Power\]"):
        pyident.load(path)
    np.testing.assert_allclose(pyident.load(path, blocks=[Power]).simulate([0, 3]), [0.25, 9])


def test_version_2_keeps_the_codes_of_its_cautions():
    with pytest.warns(pyident.PyidentWarning):
        model = pyident.load(SAMPLE.with_name("blocks_v2.json"))
    assert [(each.code, each.subject) for each in model.cautions] == [("poor-fit", "T")]
    u = np.linspace(40, 60, 30)
    np.testing.assert_array_equal(model.simulate(u), pyident.load(SAMPLE).simulate(u))

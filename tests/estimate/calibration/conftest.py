import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from pyident import Plant, excite
from pyident.fmi.archive import FLAT_TEXT, Archive
from pyident.fmi.compatibility import TWIN_VERDICT as VERDICT
from pyident.plants.twin.twin import Twin, Verdict, fingerprint


def fmu(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return Archive(buffer.getvalue())


@pytest.fixture(scope="session")
def paper_plant():
    """A plant from flat equations in u and y. It has a twin and no binary, so it needs no omc."""

    def make(body):
        text = f"package P model M input Real u; {body} end M; end P;"
        twin = Twin(text)
        starts = {name: twin.numbers[name] for name in ("u", *twin.parameters)}
        roles = {"u": 'causality="input"', "y": 'causality="output" initial="exact"'}
        variables = "".join(
            f'<ScalarVariable name="{name}" valueReference="{at}" '
            + roles.get(name, 'causality="parameter" variability="fixed"')
            + f'><Real start="{start}"/></ScalarVariable>'
            for at, (name, start) in enumerate(({"y": 0} | starts).items())
        )
        xml = (
            '<fmiModelDescription fmiVersion="2.0" modelName="M" guid="0">'
            f'<CoSimulation modelIdentifier="m"/><ModelVariables>{variables}</ModelVariables>'
            '<ModelStructure><Outputs><Unknown index="1"/></Outputs></ModelStructure>'
            "</fmiModelDescription>"
        )
        verdict = Verdict(True, "", 0.0, fingerprint(text)).to_json()
        members = {"modelDescription.xml": xml, FLAT_TEXT: text, VERDICT: verdict}
        return Plant(fmu(members), interface="twin")

    return make


@pytest.fixture(scope="session")
def without_twin():
    """A shipped plant as another tool would have exported it."""

    def make(name):
        archive = Plant(name).archive
        return Plant(archive.with_members({n: None for n in archive.names if "extra/" in n}))

    return make


@pytest.fixture(scope="session")
def treacherous():
    """tau·y' = gain·u − y, whose binary crashes, hangs or gives NaN in parts of the range."""
    folder = Path(__file__).parents[2] / "fmi" / "fmus"
    source = (folder / "awkward.c").read_text()
    faults = {
        "due(m, CRASH)": "m->r[TAU] < 0.97",
        "due(m, HANG)": "m->r[GAIN] > 8",
        "due(c, NOT_A_NUMBER)": "at[k] == Y && M->r[TAU] > 3",
    }
    for old, new in faults.items():
        assert old in source
        source = source.replace(old, new)
    xml = (folder / "awkward.xml").read_text()
    return Plant(fmu({"modelDescription.xml": xml, "sources/awkward.c": source}), from_source=True)


@pytest.fixture(scope="session")
def measure():
    """A plant's record on random levels, at other values, with noise of these deviations."""

    def record(plant, limits, dt, values, noise=0.0, samples=200, seed=1, **options):
        u = excite("levels", limits, samples=samples, dt=dt, seed=seed, hold=(3 * dt, 25 * dt))
        data = plant.simulate(u, dt, parameters=values, **options)
        errors = np.random.default_rng(seed).normal(size=data.y_matrix.shape) * noise
        return data.replace(y=data.y_matrix + errors)

    return record

"""Models in other styles than the shipped ones, through OpenModelica."""

from pathlib import Path

import numpy as np
import pytest

from pyident import Plant, excite
from pyident.engine.run import run
from pyident.modelica.omc import Source, flatten
from pyident.plants.build import build
from pyident.plants.twin.accuracy import choose
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.twin import Twin

pytestmark = [
    pytest.mark.omc,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pyident.PyidentWarning"),
]

MODELS = Path(__file__).parent / "models"
DT, SAMPLES = 0.5, 120
LIMITS = [(-1, 2), (280, 300), (0, 2), (0, 1), (0.5, 1.3), (0.05, 0.95)]
# Each model's name in Together, and which of that one's inputs it takes.
STYLES = {
    "Circuit.Network": ("network", {"u": 1}, ["y"]),
    "Reactor.Cooled": ("cooled", {"Tc": 2}, ["c", "T"]),
    "Rod": ("rod", {"heat[1]": 3, "heat[2]": 4}, ["y[1]", "y[2]", "mean"]),
    "Pipes": ("pipes", {"speed": 5}, ["h1", "q2"]),
    "Valve": ("valve", {"u": 6}, ["level"]),
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    names = ("Circuit", "Reactor", "Rod", "Pipes", "Valve", "Together")
    file = tmp_path_factory.mktemp("styles") / "Together.mo"
    file.write_text("".join((MODELS / f"{name}.mo").read_text() for name in names))
    return file


@pytest.fixture(scope="module")
def together(source):
    return build(source)


@pytest.fixture(scope="module")
def record(together):
    limits = {f"u[{at}]": each for at, each in enumerate(LIMITS, start=1)}
    u = excite("levels", limits, samples=SAMPLES, dt=DT, seed=5, hold=(1, 6))
    outputs = [f"{part}.{name}" for part, _, names in STYLES.values() for name in names]
    # The binary joins a delayed signal's stored values by straight lines, so it needs short steps.
    return (
        Plant(together.archive)
        .with_settings(interface="cs", step=DT / 32)
        .simulate(u, DT, outputs=outputs)
    )


def test_the_build_checks_and_trusts_the_twin_of_all_styles_in_one_model(together):
    assert together.has_twin, together.twin
    assert Plant(together.archive).to_casadi(dt=DT).numel_out("y") == 9


@pytest.mark.parametrize("model", STYLES)
def test_each_style_alone_follows_the_binary(model, source, record):
    part, inputs, outputs = STYLES[model]
    problem = Twin(flatten(Source.of(source), model)).problem(list(inputs), outputs)
    u, none = np.column_stack([record[f"u[{at}]"] for at in inputs.values()]), np.empty(0)
    y = run(discretise(problem, choose(problem, DT, [u], none).scheme, DT, True), none, u)
    binary = np.column_stack([record[f"{part}.{name}"] for name in outputs])
    assert (np.abs(y - binary).max(axis=0) < 1e-4 * np.ptp(binary, axis=0)).all()

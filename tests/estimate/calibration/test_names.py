"""Names with dots, as components and co-simulations give them."""

import numpy as np
import pytest

import pyident
from pyident import Dataset, calibrate
from pyident.cli import main

TIME = 0.25 * np.arange(40)
WALL = (
    "parameter Real 'wall.C' = 1.0; parameter Real 'air.C' = 3.0;"
    "output Real y(start = 0.0, fixed = true); equation ('wall.C' + 'air.C') * der(y) = u - y;"
)
SCENARIO = """
version = 1
dt = 0.25
duration = 30
components.room = { type = "plant", source = "M.fmu", interface = "twin", parameters.wall.C = 2 }
components.heater = { type = "excitation", signal = "levels", limits.u = [0, 1] }
connect."room.u" = "heater.u"
fits.best = { calibrate = "room", free.wall.C = [0.1, 10] }
"""


@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
def test_a_scenario_and_its_record_calibrate_a_components_parameter(paper_plant, tmp_path):
    plant = paper_plant(WALL).archive.write(tmp_path / "M.fmu")
    (tmp_path / "room.toml").write_text(SCENARIO)
    run = pyident.run_scenario(tmp_path / "room.toml", tmp_path)
    assert run.numbers["best.wall.C"] == pytest.approx(2, rel=1e-4)
    assert "wall.C = " in run.fits["best"].result.summary()
    files = plant, tmp_path / "data.csv", "-o", tmp_path / "m.json"
    assert main(["calibrate", *map(str, files), "--free", "wall.C"]) == 0
    assert pyident.load(files[-1]).plant.changed["wall.C"] == pytest.approx(2, rel=1e-4)


def test_an_initial_state_that_cannot_be_estimated_is_named(paper_plant):
    plant = paper_plant(
        "parameter Real y0 = 0.0; output Real y(start = y0, fixed = true); Real 'pump.w';"
        "initial equation der('pump.w') = 0.0;"
        "equation der('pump.w') = u - 'pump.w'; der(y) = 'pump.w' - y;"
    )
    data = Dataset(np.ones(len(TIME)), 1 + np.exp(-TIME), 0.25, inputs=["u"], outputs=["y"])
    result = calibrate(plant, data, initial="estimate")
    assert result.parameters["y0"].value == pytest.approx(2, rel=1e-4)
    assert ("initial-state", "pump.w") in [(each.code, each.subject) for each in result.warnings]

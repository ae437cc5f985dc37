"""The shipped FMUs: what they hold, and their published steady states and step responses."""

import re

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy import signal
from scipy.integrate import solve_ivp

from pyident import Plant, excite
from pyident._support.files import shipped
from pyident.fmi.archive import Archive
from pyident.modelica.omc import Source
from pyident.plants.plant import shipped_plants
from pyident.plants.twin.twin import stored_verdict

PORTS = {
    "BoilerCascade": ({"u": "1"}, {"y_inner": "1", "y_outer": "1"}),
    "CascadedTanks": ({"u": "V"}, {"y": "V"}),
    "DistillationColumn": (
        {"R": "kmol/h", "VB": "kmol/h", "F": "kmol/h", "zF": "1"},
        {"xD": "1", "xB": "1"},
    ),
    "HeatedStirrer": ({"P": "W"}, {"T_plate": "degC", "T_water": "degC"}),
    "InverseResponse": ({"u": "1"}, {"y": "1"}),
    "PhLevelReactor": ({"q1": "mL/s", "q2": "mL/s", "q3": "mL/s"}, {"h": "cm", "pH": "1"}),
    "PhReactor": ({"qB": "L/min", "qA": "L/min", "x1i": "mol/L"}, {"pH": "1"}),
}
each_plant = pytest.mark.parametrize("name", PORTS)
binary = pytest.mark.binary
pytestmark = pytest.mark.filterwarnings("error::pyident.PyidentWarning")


def fmu(name):
    return shipped("fmus") / f"{name}.fmu"


def settled(name, seconds, **inputs):
    return Plant(name).simulate(inputs, dt=seconds / 20, samples=21).y_matrix[-1]


def test_every_model_has_its_fmu():
    models = {file.stem for file in (shipped("models_modelica") / "Plants").glob("*.mo")}
    assert shipped_plants() == sorted(models - {"package"}) == list(PORTS)


@each_plant
def test_the_fmu_is_built_from_the_present_source(name):
    source = Source.of(shipped("models_modelica") / "Plants" / f"{name}.mo")
    built_from = Archive.from_file(fmu(name)).manifest["source_sha256"]
    assert built_from == source.sha256(), f"Run: python fmus/rebuild.py {name}"


@each_plant
def test_the_fmu_holds_its_twin_and_licences_and_no_path_of_a_machine(name):
    archive = Archive.from_file(fmu(name))
    assert stored_verdict(archive).trusted
    for notice in (shipped("fmus") / "licenses").iterdir():
        text = archive.text(f"documentation/licenses/{notice.name}")
        assert text.split() == notice.read_text(encoding="utf-8").split()
    for member in archive.names:
        assert not re.findall(rb"[\0\"':]/(?:home|root|tmp|opt|usr|work)\b", archive.read(member))


@each_plant
def test_ports_and_units(name):
    plant = Plant(name)
    for ports, expected in zip((plant.input_ports, plant.output_ports), PORTS[name], strict=True):
        assert [(port.name, port.unit) for port in ports] == list(expected.items())
    assert all(plant.variables[parameter].description for parameter in plant.parameters)


@binary
@each_plant
def test_plain_fmpy_accepts_it_and_finds_it_at_rest(name):
    assert validate_fmu(str(fmu(name))) == []
    result = fmpy.simulate_fmu(str(fmu(name)))
    for output in PORTS[name][1]:
        assert np.ptp(result[output]) < 1e-6


@binary
@each_plant
def test_co_simulation_and_model_exchange_agree(name):
    plant = Plant(name)
    port, dt = plant.input_ports[0], plant.archive.description.step
    limits = (0.9 * port.start, 1.1 * port.start) if port.start else (-1, 1)
    u = excite("levels", {port.name: limits}, samples=100, dt=dt, hold=20 * dt, seed=1)
    cs, me = (Plant(name, interface=kind).simulate(u, dt).y_matrix for kind in ("cs", "me"))
    assert np.ptp(cs, axis=0).min() > 1e-3
    assert np.all(np.abs(cs - me) < 1e-3 * np.ptp(cs, axis=0))


@binary
def test_tanks_follow_scipy_through_an_overflow():
    def smooth(z):
        return (z + np.sqrt(z * z + 1e-4)) / 2

    def rates(_, x, u):
        q1, q2, spill = 0.0353 * np.sqrt(x[0]), 0.0469 * np.sqrt(x[1]), smooth(x[0] - 10)
        lower = 0.0448 / 0.0353 * q1 - q2 + 1.12 * spill - smooth(x[1] - 0.196 - 10)
        return [0.0413 * max(u - 0.666, 0) - q1 - spill, lower]

    u = np.repeat([2.8, 6.0, 0.3, 4.5, 2.0], [5, 80, 25, 70, 40])
    x = [np.array([5.0, 5.0])]
    for value in u[:-1]:
        x.append(solve_ivp(rates, (0, 4), x[-1], args=(value,), rtol=1e-11, atol=1e-12).y[:, -1])
    upper, lower = np.transpose(x)
    start = {"x1_start": 5, "x2_start": 5}
    data = Plant("CascadedTanks").simulate(u, 4.0, outputs=["y", "x1"], parameters=start)
    assert upper.max() > 10 and data["y"].max() == 10
    assert np.abs(data["y"] - np.minimum(lower - 0.196, 10)).max() < 1e-4
    assert np.abs(data["x1"] - upper).max() < 1e-4


@binary
@pytest.mark.parametrize(
    ("inputs", "ph"),
    [
        ({"qB": 0.5}, 7.7182),
        ({"qB": 0.6414}, 9.7182),
        ({"qB": 0.7696, "qA": 1.2}, 9.7182),
        ({"qB": 0.8434, "qA": 1.2, "x1i": 0.00132}, 9.7182),
        ({"qB": 2.0}, 10.970),
        ({"qB": 1e5}, 11.301),
    ],
)
def test_ph_reactor_steady_states(inputs, ph):
    assert settled("PhReactor", 3000, **inputs) == pytest.approx([ph], abs=1e-3)


@binary
@pytest.mark.parametrize(
    ("flow", "ph", "gain"), [(0.2737, 5.7182, 54.7), (0.5, 7.7182, 6.2), (0.6414, 9.7182, 9.5)]
)
def test_ph_reactor_gains(flow, ph, gain):
    (low,), (high,) = (settled("PhReactor", 3000, qB=flow + d) for d in (-5e-5, 5e-5))
    assert low < ph < high  # the flows are known to four decimals
    assert (high - low) / 1e-4 == pytest.approx(gain, rel=0.01)


@binary
def test_ph_level_reactor_steady_states():
    rest = Plant("PhLevelReactor").simulate(dt=5, samples=2, outputs=["h", "pH", "Wa", "Wb"])
    assert rest.y[-1] == pytest.approx([14.009, 7.026, -4.360e-4, 5.276e-4], rel=2e-4)
    for flow, ph in [(14.6, 6.623), (15.55, 7.000), (16.6, 8.234)]:
        level = ((16.6 + 0.55 + flow) / 8.75) ** 2
        assert settled("PhLevelReactor", 4000, q3=flow) == pytest.approx([level, ph], abs=1e-3)


@binary
def test_column_equilibrium_matches_measurements_at_one_atmosphere():
    x = [0.02, 0.10, 0.30, 0.50, 0.70, 0.90]
    start = {f"x_start[{stage}]": value for stage, value in enumerate(x, 1)}
    data = Plant("DistillationColumn", parameters=start).simulate(
        dt=1, samples=1, outputs=["y_star", "T"]
    )
    vapour, celsius = data.y[0, :6], data.y[0, 16:22] - 273.15
    assert vapour == pytest.approx([0.134, 0.418, 0.665, 0.779, 0.870, 0.958], abs=0.012)
    assert celsius == pytest.approx([96.4, 87.7, 78.0, 73.1, 69.3, 66.0], abs=0.4)
    # An independent UNIFAC model gives these.
    assert vapour == pytest.approx([0.1362, 0.4231, 0.6691, 0.7863, 0.8768, 0.9596], abs=1e-4)
    assert celsius == pytest.approx([96.56, 87.74, 78.21, 73.20, 69.39, 66.08], abs=0.01)


@binary
@pytest.mark.parametrize(
    ("inputs", "top", "bottom", "minutes"),
    [
        ({"R": 1.09 * 1.1}, 0.98649, 0.137, 30),
        ({"R": 1.09 * 0.9}, 0.73508, 0.0, 77),
        ({"VB": 1.4 * 1.1}, 0.68444, 0.0, 69),
        ({"VB": 1.4 * 0.9}, 0.98636, 0.169, 32),
        ({"R": 1.09 * 1.01}, 0.98174, 0.020, 53),
        ({"R": 1.09 * 0.99}, 0.95972, 0.0, 222),
    ],
)
def test_column_steps(inputs, top, bottom, minutes):
    data = Plant("DistillationColumn").simulate(inputs, dt=120, samples=1500)
    assert data.y[0] == pytest.approx([0.98, 0.00609], abs=1e-5)
    assert data.y[-1] == pytest.approx([top, bottom], abs=5e-4)
    share = (data["xD"] - 0.98) / (top - 0.98)
    assert 2 * np.argmax(share > 0.632) == pytest.approx(minutes, rel=0.1)


@binary
def test_column_survives_twenty_records_of_reflux_steps():
    plan = {"samples": 600, "dt": 600, "hold": 18000, "levels": 11}
    limits = {"R": (0.9 * 1.09, 1.1 * 1.09)}
    runs = [{"u": excite("levels", limits, seed=seed, **plan), "dt": 600} for seed in range(20)]
    for data in Plant("DistillationColumn").simulate_many(runs):
        assert len(data) == 600
        assert 0.73 < data["xD"].min() < 0.9 < data["xD"].max() < 0.987


@binary
def test_linear_plants_have_their_transfer_functions():
    t = 0.1 * np.arange(3000)
    boiler = Plant("BoilerCascade").simulate(np.ones(3000), 0.1)
    for output, gain, order in [("y_inner", 8, 2), ("y_outer", 9, 5)]:
        _, exact = signal.step(([gain], (np.poly1d([15, 1]) ** order).coeffs), T=t)
        assert boiler[output] == pytest.approx(exact, abs=1e-6)
    since = np.maximum(t[:500] - 5, 0)
    exact = 2 - 7 * np.exp(-since / 2) + 5 * np.exp(-since)
    assert Plant("InverseResponse").simulate(np.ones(500), 0.1).y == pytest.approx(exact, abs=1e-6)


@binary
@pytest.mark.parametrize(
    ("water", "target", "peak", "saturated", "settling"),
    [(40, 45, 221, 0, 925), (20, 60, 600, 70, 1091)],
)
def test_stirrer_under_its_cascade(water, target, peak, saturated, settling):
    from pyident.fmi.worker.jobs import run_job

    cold = {f"{state}_start": 20 for state in ("Th", "Tp", "Tw", "Sp", "Sw")}
    plant = Plant("HeatedStirrer", parameters=cold if water == 20 else {})

    def loop(buffer):
        with plant.open(1.0, ["P"], plant.outputs) as stirrer:
            outer, inner = (20.0, 0.0) if water == 20 else (45 + 1 / 3, 31.2)
            for row in buffer.record:
                plate, measured = stirrer.get()
                wanted = 3 * (target - measured) + outer
                power = 12 * (wanted - plate) + inner
                if 0 <= power <= 600:
                    outer += 3 / 600 * (target - measured)
                    inner += 12 / 80 * (wanted - plate)
                row[:] = min(max(power, 0), 600), measured
                stirrer.set(row[:1])
                stirrer.advance()
            buffer.reached(2000, 2000)

    power, measured = run_job(loop, shape=(2000, 2))[1].T
    assert power.max() == pytest.approx(peak, abs=1)
    assert np.sum(power == 600) == pytest.approx(saturated, abs=2)
    unsettled = np.flatnonzero(np.abs(measured - target) > 0.02 * (target - water))
    assert unsettled[-1] == pytest.approx(settling, abs=3)

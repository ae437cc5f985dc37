"""What the one estimator gives to every kind of model, through both doors."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import pyident
from pyident import Dataset, InputError, Parameter
from pyident.engine.step import Step
from pyident.estimate.core.estimable import Estimable
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult, build_result
from pyident.models.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")


def _rotation():
    """An undamped oscillator that two inputs push. Only the product of b and trim acts."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p", 4)
    w, a, b, trim = ca.vertsplit(p)
    turned = ca.blockcat([[ca.cos(w), ca.sin(w)], [-ca.sin(w), ca.cos(w)]]) @ x
    x_next = turned + ca.vertcat(a * u[0], b * trim * u[1])
    return Step.of(x, u, p, x_next=x_next, y=x[0], x_start=[5, 0])


class RotationModel(Model):
    structure = "rotation"
    with_values = _document = None

    def stepping(self, predictor=False):
        return Rotation.step, np.array([each.value for each in self.parameters.values()])


@dataclass(frozen=True, eq=False)
class Rotation(Estimable):
    step = _rotation()
    own = (Parameter("w", 0.2, lower=0.05, upper=1.0), *map(Parameter, ("a", "b", "trim")))

    def model(self, numbers, covariance):
        return RotationModel(self.records.first.dt, *self.records.ports, numbers, covariance)


def _rotated(u, w, a, b):
    turn = np.exp(-1j * w)
    return lfilter([0, 1], [1, -turn], a * u[:, 0] + 1j * b * u[:, 1]).real + 5 * np.cos(
        w * np.arange(len(u))
    )


def test_a_hand_written_step_gets_shooting_covariance_and_findings():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 2))
    y = _rotated(u, 0.46, 0.1, 0.2) + 0.02 * rng.normal(size=400)

    def result(shooting):
        estimable = Rotation(Records([Dataset(u, y)], [False]), Options(shooting=shooting))
        return build_result(FitResult, estimable, Estimator(estimable).run())

    assert abs(result("single").parameters["w"].value - 0.46) > 0.1
    found = result("auto")
    other = least_squares(lambda p: _rotated(u, *p) - y, [0.46, 0.1, 0.2])
    std = np.sqrt(np.diag(np.linalg.inv(other.jac.T @ other.jac)) * 2 * other.cost / 397)
    for name, value, deviation in zip("wa", other.x, std, strict=False):
        assert found.parameters[name].value == pytest.approx(value, abs=0.01 * deviation)
        assert found.parameters[name].std == pytest.approx(deviation, rel=0.02)
    assert [each.code for each in found.warnings] == ["not-determined"]
    assert [set(each.moves) for each in found.combinations] == [{"b", "trim"}]


TRUTH, FREE = {"k3": 0.055, "k4": 0.048}, {"k3": (0.01, 0.2), "k4": (0.01, 0.2)}


@pytest.fixture(scope="module")
def tanks():
    u = pyident.excite("levels", {"u": (1.5, 4)}, samples=300, dt=4.0, seed=1, hold=(12, 100))
    return pyident.Plant("CascadedTanks").simulate(u, 4.0, parameters=TRUTH)


def _errors(result):
    return np.array([result.parameters[name].value / value - 1 for name, value in TRUTH.items()])


@pytest.mark.binary
@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_a_robust_loss_calibrates_through_spikes(tanks, derivatives):
    rng = np.random.default_rng(0)
    y = tanks.y + 0.01 * rng.normal(size=300)
    y[rng.choice(300, 12, replace=False)] += 6
    options = {"derivatives": derivatives, "starts": 1}
    robust = pyident.calibrate("CascadedTanks", tanks.replace(y=y), FREE, loss="cauchy", **options)
    plain = pyident.calibrate("CascadedTanks", tanks.replace(y=y), FREE, **options)
    assert np.abs(_errors(robust)).max() < 0.002 < 0.01 < np.abs(_errors(plain)).max()
    assert robust.derivatives == derivatives


@pytest.mark.binary
@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_a_noise_model_calibrates_under_coloured_noise(tanks, derivatives, tmp_path):
    colour = lfilter([1, 0.5], [1, -0.9], 0.02 * np.random.default_rng(0).normal(size=300))
    data = tanks.replace(y=tanks.y + colour)
    result = pyident.calibrate(
        "CascadedTanks", data, FREE, noise="arma(1,1)", derivatives=derivatives, starts=1
    )
    for name, value in {**TRUTH, "noise.c1": 0.5, "noise.d1": -0.9}.items():
        assert abs(result.parameters[name].value - value) < 3 * result.parameters[name].std
    assert result.noise["y"] == pytest.approx(0.02, rel=0.1)
    assert not result.warnings
    model = pyident.load(result.model.save(tmp_path / "m.json"))
    assert pyident.validate(model, data).prediction.rmse == pytest.approx(0.02, rel=0.1)


def test_a_shifted_output_gives_one_code_from_both_doors():
    rng = np.random.default_rng(0)
    plant, u = pyident.Plant("CascadedTanks"), np.repeat(rng.uniform(1.5, 4, 150), 3)
    y = plant.simulate(u, 4.0).y
    data = Dataset(u, np.r_[[y[0]] * 3, y[:-3]] + 0.002 * rng.normal(size=450), 4.0)
    for result in (
        pyident.calibrate(plant, data, ["k3", "k4"], starts=1),
        pyident.fit(data, "tf(1,2,1)"),
    ):
        assert "missed-response" in [each.code for each in result.warnings]


@pytest.mark.binary
def test_what_a_kind_of_model_cannot_take_is_refused_by_name(tanks):
    with pytest.raises(InputError, match='shooting="multiple" needs a twin'):
        pyident.calibrate(
            "CascadedTanks", tanks, FREE, shooting="multiple", derivatives="differences"
        )
    with pytest.raises(InputError, match=r'noise="shared\(1\)" is for tf blocks'):
        pyident.calibrate("CascadedTanks", tanks, FREE, noise="shared(1)")
    with pytest.raises(InputError, match="takes no shooting="):
        pyident.fit(tanks, "tf(2,2,1)", method="rls", shooting="multiple")


def test_blocks_take_multiple_shooting_and_other_starts():
    rng = np.random.default_rng(0)
    u = rng.normal(size=400)
    y = lfilter([0, 0, 0, 0, 0.5], [1, -1.6, 0.999], u) + 0.01 * rng.normal(size=400)
    start = pyident.BlockModel("tf(1,2,4)", values={"b1": 0.1, "f1": -1.0, "f2": 0.999})
    given = {"start": start, "fixed": {"f2": 0.999}}
    assert pyident.fit(Dataset(u, y), **given).scores.simulation.fit < 50
    for options in ({"shooting": "multiple"}, {"starts": 30, "bounds": {"f1": (-1.9, -0.9)}}):
        found = pyident.fit(Dataset(u, y), **given, **options).parameters
        assert [found[n].value for n in ("b1", "f1", "f2")] == pytest.approx(
            [0.5, -1.6, 0.999], 0.01
        )


def test_a_problem_opens_a_calibration(tanks):
    tanks = tanks.replace(y=tanks.y + 0.05 * np.random.default_rng(0).normal(size=300))
    problem, opti = pyident.Problem(tanks, "CascadedTanks", free=FREE), ca.Opti()
    theta = problem.variable(opti)
    opti.minimize(problem.cost(theta))
    opti.subject_to(problem.parameters(theta)["k3"] <= 0.053)
    opti.solver("ipopt", problem.options)
    model = problem.model(opti.solve().value(theta))
    plant = pyident.Plant("CascadedTanks", parameters={"k3": 0.053})
    other = pyident.calibrate(plant, tanks, {"k4": FREE["k4"]}, starts=1)
    assert model.plant.parameters == pytest.approx(other.plant.parameters, rel=1e-3)


def test_cautions_are_raised_and_printed():
    rng = np.random.default_rng(0)
    with pytest.warns(pyident.PyidentWarning) as caught:
        result = pyident.fit(Dataset(rng.normal(size=300), rng.normal(size=300)), "tf(1,1,1)")
    assert [each.message.finding for each in caught] == result.cautions == [*result.model.cautions]
    assert result.cautions
    assert all(each.severity == "serious" and each in repr(result) for each in result.cautions)

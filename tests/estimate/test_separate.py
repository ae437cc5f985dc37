"""Outputs fitted one by one give the joint fit, in one result."""

import pickle
import threading

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import Dataset, InputError, fit
from pyident._support import threads
from pyident.engine import jit
from pyident.estimate import separate

RNG = np.random.default_rng(0)
U = np.repeat(np.vstack([[0, 0], RNG.uniform(-1, 1, (39, 2))]), 15, axis=0)
GAINS = np.array([[2.0, -1.0], [0.5, 1.5]])
POLES = np.array([[0.8, 0.9], [0.7, 0.85]])
CLEAN = np.column_stack(
    [
        sum(lfilter([0, 0, g * (1 - a)], [1, -a], u) for g, a, u in zip(*row, U.T, strict=True))
        for row in zip(GAINS, POLES, strict=True)
    ]
)
NOISE = 0.03 * RNG.normal(size=(600, 2)) @ [[1, 0.8], [0, 0.6]]


def data(y=CLEAN + NOISE, u=U):
    return Dataset(u, y, inputs=["a", "b"][: u.shape[1]], outputs=["y", "z"])


@pytest.fixture
def solved(monkeypatch):
    """How many problems each fit was split into."""
    counts, split = [], separate._split
    monkeypatch.setattr(
        separate, "_split", lambda *job: (jobs := split(*job), counts.append(len(jobs)))[0]
    )
    return counts


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("tf(1,1,2)", {"noise": "arma(0,1)", "fixed": {"f1[z,a]": -0.7}}),
        ("pairs(tf(1,1,2), tf(2,1,1), tf(1,1,2), tf(1,1,2)), each(poly(1), poly(2))", {}),
        ("tf(1,1,2)", {"bounds": {"b1[y,b]": (-1, 0)}, "start": {"b1[z,b]": 0.2}}),
    ],
)
def test_it_is_the_joint_fit_with_its_covariance(structure, options, solved, monkeypatch):
    found = fit(data(), structure, initial="steady", **options)
    assert solved == [2]
    monkeypatch.setattr(separate, "_split", lambda *_: [])
    joint = fit(data(), structure, initial="steady", **options)
    assert found.structure == joint.structure
    assert list(found.parameters) == list(joint.parameters)
    std = np.array([each.std for each in joint.parameters.values()])
    for name, each in joint.parameters.items():
        assert found.parameters[name].value == pytest.approx(each.value, abs=0.02 * each.std)
        assert found.parameters[name].fixed == each.fixed
    difference = found.model.covariance - joint.model.covariance
    assert (np.abs(difference) <= 0.12 * np.outer(std, std)).all()
    np.testing.assert_allclose(found.scores.simulation.fit, joint.scores.simulation.fit, rtol=1e-4)
    again = pyident.validate(found.model, data(), init=found.scores.init)
    np.testing.assert_allclose(again.prediction.rmse, found.scores.prediction.rmse)


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("poly(2), tf(1,1,2)", {}),
        ("each(poly(1), poly(2)), tf(1,1,2)", {}),
        ("ss(2)", {}),
        ("poly(1)", {}),
        ("tf(1,1,2)", {"noise": "shared(0)"}),
        ("tf(1,1,2)", {"constraints": lambda p: [p["f1[y,a]"] == p["f1[z,b]"]]}),
    ],
)
@pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")
def test_outputs_that_share_something_stay_together(structure, options, solved):
    fit(data()[:150], structure, max_iterations=2, **options)
    assert solved == [0]


def test_a_result_starts_the_next_fit_and_a_problem(solved):
    first = fit(data(), "tf(1,1,2)")
    assert fit(data(), start=pickle.loads(pickle.dumps(first))).iterations <= 4
    problem = pyident.Problem(data(), "tf(1,1,2)")
    assert float(problem.cost(problem.guess)) == pytest.approx(2 * 599, rel=0.01)
    assert solved == [2, 2, 2]


@pytest.mark.slow
def test_a_search_gives_each_output_its_own_structure(tmp_path):
    inner = lfilter([0, 0, 0.2], [1, -0.8], U[:, 0])
    y = np.column_stack([2 * inner, inner + inner**2])
    found = fit(data(y + NOISE, U[:, :1]))
    (whole,) = found.model.structure.parts
    curved = [any(b.static for b in pyident.Chain(each).blocks()) for each in whole.parts]
    assert curved == [False, True]
    assert found.search[0].structure == found.structure
    assert [each.criterion for each in found.search] == sorted(e.criterion for e in found.search)
    model = pyident.load(found.model.save(tmp_path / "model.json"))
    assert np.std(model.simulate(U[:, 0]) - y, axis=0).max() < 0.01
    refitted = fit(data(y + NOISE, U[:, :1]), found.search[1].structure)
    assert refitted.scores.simulation.fit.min() > 80


@pytest.mark.slow
def test_each_output_keeps_its_own_disturbance():
    walk = np.cumsum(0.03 * np.random.default_rng(1).normal(size=600))
    disturbed = data(CLEAN + NOISE + np.outer(walk, [0, 1]))
    found = fit(disturbed, "fopdt")
    alone = fit(disturbed.select(["a", "b"], "z"), "fopdt")
    assert found.parameters["noise.d1[y]"].fixed and found.parameters["noise.d1[y]"].value == 0
    for name, own in (("gain[z,a]", "gain[z,a]"), ("noise.c1[z]", "noise.c1")):
        assert found.parameters[name].value == alone.parameters[own].value
        at = list(found.parameters).index(found.parameters[name].name)
        assert found.model.covariance[at, at] == pytest.approx(alone.parameters[own].std ** 2)
    assert found.model.output_ports[1] == alone.model.output_ports[0]
    assert np.linalg.eigvalsh(found.model.covariance).min() > -1e-12
    assert np.corrcoef(found.disturbance[:, 1], walk)[0, 1] > 0.95
    assert pyident.Problem(disturbed, "fopdt").noise == pytest.approx([0.03, 0.05], rel=0.2)


def test_a_finding_names_its_output():
    found = fit(data(), "tf(1,1,2)", bounds={"f1[z,a]": (-0.5, 0)})
    (finding,) = (each for each in found.warnings if each.code == "on-bound")
    assert finding.subject == "f1[z,a]"


def test_errors_name_what_the_user_wrote():
    with pytest.raises(InputError, match="not unique"):
        fit(data(), "tf(1,1,2)", fixed={"f1": 0})
    with pytest.raises(InputError, match="one part for each output, 2 in all"):
        fit(data(), "outputs(fopdt)")
    with pytest.raises(InputError, match="For z"):
        fit(data()[:40], "outputs(tf(1,1,2), tf(20,20,1))")


@pytest.mark.parametrize(
    ("inputs", "outputs", "structure", "said"),
    [
        (101, 1, "auto", "101 inputs"),
        (40, 40, "fopdt", "1,000 pairs"),
        (60, 1, "tf(20,20,1)", "2,401 par"),
    ],
)
def test_a_job_past_a_limit_is_refused(inputs, outputs, structure, said):
    with pytest.raises(InputError, match=said):
        fit(Dataset(RNG.normal(size=(200, inputs)), RNG.normal(size=(200, outputs))), structure)


def test_threads_give_the_bits_of_one(monkeypatch):
    found, names = [], set()
    monkeypatch.setattr(threads, "_LEAST_SHARE", 0.0)
    monkeypatch.setattr(
        jit, "spent_outside_python", lambda _: names.add(threading.current_thread().name)
    )
    for count in (2, 1):
        monkeypatch.setattr(threads, "most_threads", lambda count=count: count)
        outputs = fit(data(), "tf(2,1,1), poly(2)").model
        starts = fit(data().select("a", "y"), "poly(2), tf(2,2,1)").model
        found.append([outputs.p, outputs.covariance, starts.p])
    assert len(names) > 1
    np.testing.assert_equal(*found)

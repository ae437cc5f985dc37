import gc

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pyident
from pyident import InputError, PyidentWarning
from pyident.estimate.core import casadi_problem


def levels(samples, seed=0, signals=()):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, (samples // 10, *signals)), 10, 0)


def noisy(u, y, seed=1):
    return pyident.Dataset(u, y + np.random.default_rng(seed).normal(0, 0.05, y.shape), dt=1.0)


def lagged(u, delay):
    return lfilter([0] * (delay + 1) + [0.2], [1, -0.9], u - u[0])


def solved(problem, constraint=None):
    opti = ca.Opti()
    theta = problem.variable(opti)
    opti.minimize(problem.cost(theta))
    if constraint:
        opti.subject_to(constraint(theta))
    opti.solver("ipopt", problem.options)
    return problem.model(opti.solve().value(theta))


@pytest.fixture(scope="module")
def static():
    """A parabola, whose constrained fit has a closed form. It gives its columns too."""
    u = np.linspace(-1, 1, 200)
    data = noisy(u, 1 + 2 * u + u**2)
    return pyident.Problem(data, "poly(2)"), np.column_stack([u, u**2, u**0]), data.y


@pytest.fixture(scope="module")
def hammerstein():
    u = levels(600)
    data = noisy(u, lagged(u + u**2, 0))
    return data, pyident.Problem(data, "poly(2), tf(1,1,1)", noise="arma(1,1)")


def test_a_constraint_gives_the_closed_form(static):
    problem, columns, y = static
    row = np.array([[1.0, 1.0, 1.0]])
    system = np.block([[columns.T @ columns, row.T], [row, np.zeros((1, 1))]])
    expected = np.linalg.solve(system, [*columns.T @ y, 3.5])[:3]
    model = solved(problem, lambda theta: problem.steady_output(theta, 1) == 3.5)
    assert problem.names == ("0.c1", "0.c2", "0.offset")
    assert_allclose([each.value for each in model.parameters.values()], expected, atol=1e-8)
    assert model.covariance is None


def test_a_term_of_ones_own_in_nlpsol_gives_ridge_regression(static):
    problem, columns, y = static
    theta = ca.MX.sym("theta", 3)
    cost = ca.sumsqr(problem.residuals(theta)) + (problem.parameters(theta)["c2"] / 0.01) ** 2
    nlp = {"x": theta, "f": cost, "g": problem.normalisation(theta)}
    found = ca.nlpsol("ridge", "ipopt", nlp, problem.options)(
        x0=problem.guess, lbx=problem.lower, ubx=problem.upper, lbg=0, ubg=0
    )
    ridge = np.diag([0, (problem.noise[0] / 0.01) ** 2, 0])
    expected = np.linalg.solve(columns.T @ columns + ridge, columns.T @ y)
    assert_allclose(problem.model(found["x"]).simulate(columns[:, 0]), columns @ expected, 1e-7)


def test_residuals_and_slopes_over_records_outputs_and_missing_samples():
    records = []
    for seed in (0, 1):
        u = levels(200 + 100 * seed, seed)
        y = np.column_stack([lagged(u, 0), -3 * lagged(u, 0)])
        y[50, 1] = np.nan
        records.append(noisy(u, y, seed))
    problem = pyident.Problem(records, "tf(1,1,1)", initial="steady", fixed={"offset[y1]": 0})
    at = problem.guess + problem.scale
    errors = [np.nan_to_num(each.y - problem.model(at).simulate(each)) for each in records]
    expected = (np.vstack(errors) / problem.noise).ravel()
    assert_allclose(problem.residuals(at).full().ravel(), expected, atol=1e-10)
    assert_allclose(float(problem.cost(at)), expected @ expected)

    theta = ca.MX.sym("theta", len(at))
    slopes = ca.jacobian(problem.residuals(theta), theta), *ca.hessian(problem.cost(theta), theta)
    jacobian, hessian, gradient = (m.full() for m in ca.Function("f", [theta], slopes)(at))
    moves = np.diag(1e-4 * problem.scale)
    changes = [
        (problem.residuals(at + h) - problem.residuals(at - h)) / (2 * h.sum()) for h in moves
    ]
    assert_allclose(jacobian, ca.hcat(changes).full(), rtol=1e-5, atol=1e-5)
    assert_allclose(gradient.ravel(), 2 * jacobian.T @ expected)
    assert_allclose(hessian, 2 * jacobian.T @ jacobian, atol=1e-6)


def test_with_nothing_added_it_stays_at_the_fit(hammerstein):
    data, problem = hammerstein
    assert problem.names[-2:] == ("initial.x1", "initial.x2")
    model = solved(problem)
    assert_allclose(model.predict(data), problem.unconstrained.model.predict(data), atol=1e-4)


def test_the_gain_cannot_slide_round_a_constraint(hammerstein):
    data, problem = hammerstein
    limit = 0.8 * problem.unconstrained.parameters["b1"].value
    model = solved(problem, lambda theta: problem.parameters(theta)["b1"] <= limit)
    c1, c2 = (model.parameters[name].value for name in ("0.c1", "0.c2"))
    centred = data.u - data.u.mean()
    assert_allclose(model.parameters["b1"].value, limit, rtol=1e-6)
    assert_allclose(np.std(c1 * centred + c2 * centred**2), data.u.std(), rtol=1e-7)


def test_a_state_space_block_keeps_its_basis():
    u = levels(400)
    problem = pyident.Problem(noisy(u, lfilter([0, 0.2, 0.2], [1, -1.5, 0.7], u)), "ss(2)")
    assert problem.normalisation.numel_out(0) == 4
    model = solved(problem, lambda theta: problem.steady_output(theta, 1) == 2.2)
    assert_allclose(model.simulate(np.ones(2)), 2.2)


def test_a_dead_time_moves_by_whole_samples_and_may_end_on_a_corner():
    u = levels(500)
    data = noisy(u, lagged(u, 3))
    problem = pyident.Problem(data, "fopdt")
    later = solved(problem, lambda theta: problem.parameters(theta)["delay"] >= 5.5)
    pinned = pyident.fit(data, "fopdt", fixed={"delay": 5.5}).model
    assert_allclose(later.simulate(u), pinned.simulate(u), atol=1e-3)
    for gain in (1.98, 1.99, 2.01):
        model = solved(problem, lambda theta, k=gain: problem.parameters(theta)["gain"] == k)
        pinned = pyident.fit(data, "fopdt", fixed={"gain": gain}).model
        assert_allclose(model.simulate(u), pinned.simulate(u), atol=1e-3)


def test_parameters_that_the_data_leaves_open_do_not_stop_the_solver():
    class Tank(pyident.Block):
        states = 1

        def parameters(self):
            return [pyident.Parameter("outflow", 0.3, lower=0), pyident.Parameter("inflow", 0.2)]

        def step(self, x, u, p, dt):
            return x + p["inflow"] * u - p["outflow"] * ca.sqrt(x), x

        def steady(self, u, p, dt):
            return (p["inflow"] * u / p["outflow"]) ** 2

    chain, u = pyident.Chain(Tank(), pyident.FirstOrder()), 2 + levels(300)
    problem = pyident.Problem(noisy(u, pyident.BlockModel(chain).simulate(u)), chain)
    assert problem.unconstrained.parameters["gain"].std == np.inf
    model = solved(problem, lambda theta: problem.steady_output(theta, 3) == 4.1)
    assert_allclose(model.simulate([3.0, 3.0]), 4.1)


def test_a_function_outlives_its_problem_and_no_longer():
    def made():
        u = np.linspace(0, 1, 20)
        return pyident.Problem(noisy(u, u), "poly(1)")

    theta = ca.MX.sym("theta", 2)
    slope = ca.Function("slope", [theta], [ca.gradient(made().cost(theta), theta)])
    held = []
    for _ in range(3):
        gc.collect()
        made().cost([0, 0])
        held.append(len(casadi_problem._in_use))
    assert held[-1] <= held[0]
    assert_allclose(slope(made().guess), 0, atol=1e-6)


def test_bad_solutions_are_named(hammerstein):
    data, _ = hammerstein
    problem = pyident.Problem(data, "tf(1,1,1)", bounds={"b1": (0, 1)}, initial="steady")
    for theta in ([1, 2], [np.nan] * 3, ca.MX.sym("theta", 3), {"x": 1}):
        with pytest.raises(InputError, match="must be 3 finite numbers"):
            problem.model(theta)
    with pytest.raises(InputError, match=r"b1 is 2, but must lie from 0 to 1"):
        problem.model([2, -0.5, 0])
    assert problem.model([-1e-9, -0.5, 0]).parameters["b1"].value == 0
    with pytest.warns(PyidentWarning, match="unstable"):
        problem.model([0.5, -1.2, 0])
    with pytest.raises(InputError, match="no steady output"):
        pyident.Problem(data, "ipdt").steady_output(0, 0)

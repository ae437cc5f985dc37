"""Many records with initial states of their own give what one dense factor gives."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident.engine import residuals
from pyident.engine.arrow import ArrowFactor
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares

RECORDS, SHARED, OWN = 5, 3, 2


@pytest.fixture
def arrow():
    rng, width = np.random.default_rng(0), SHARED + OWN + 1
    blocks = rng.normal(size=(RECORDS, width, width))
    blocks[2, :, SHARED] = 0.0  # a state that is held
    return ArrowFactor(blocks, SHARED, 100, rng.normal(size=(2, SHARED + 1)))


def test_it_acts_as_its_matrix_does(arrow):
    dense, rng = Factor(arrow.matrix, 100), np.random.default_rng(1)
    step, change = rng.normal(size=SHARED + RECORDS * OWN), rng.normal(size=len(dense.matrix))
    np.testing.assert_array_equal(dense.matrix[6:12, 5:7], arrow.blocks[1, :, 3:5])
    np.testing.assert_allclose(arrow.norms, dense.norms)
    np.testing.assert_allclose(arrow.times(step), dense.times(step))
    np.testing.assert_allclose(arrow.transposed_times(change), dense.transposed_times(change))
    np.testing.assert_allclose(arrow.rescaled(step).matrix, dense.rescaled(step).matrix)
    for row in np.eye(len(step) + 1)[[0, SHARED, -1], None]:
        np.testing.assert_array_equal(arrow.with_rows(row).matrix, dense.with_rows(row).matrix)
        np.testing.assert_array_equal(arrow.with_rows(row).without_rows(1).matrix, dense.matrix)


@pytest.mark.parametrize("bounded", [None, 0, SHARED + 1])
def test_the_solver_finds_the_bounded_optimum(arrow, bounded):
    from scipy.optimize import lsq_linear

    def linearise(theta, precise):
        moved, blocks, border = (
            arrow.residual + arrow.times(theta),
            arrow.blocks.copy(),
            arrow.border.copy(),
        )
        blocks[:, :, -1], border[:, -1] = moved[:-2].reshape(RECORDS, -1), moved[-2:]
        return ArrowFactor(blocks, SHARED, 100, border)

    upper = np.full(SHARED + RECORDS * OWN, np.inf)
    lower = np.where(np.arange(len(upper)) == bounded, 5.0, -np.inf)
    found = levenberg_marquardt(LeastSquares(linearise, np.zeros(len(upper)), lower, upper))
    best = lsq_linear(arrow.jacobian, -arrow.residual, (lower, upper), method="bvls")
    assert found.cost == pytest.approx(2 * best.cost, rel=1e-7)


@pytest.mark.parametrize(("structure", "pole"), [("tf(1,1,1)", 0.0), ("poly(2), tf(1,1,1)", 0.6)])
def test_a_fit_of_many_recordings_never_needs_the_dense_matrix(structure, pole, monkeypatch):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 70 * 40)
    y = lfilter([0, 0.4], [1, -0.8], u) + 0.02 * lfilter([1], [1, -pole], rng.normal(size=len(u)))
    parts = [pyident.Dataset(*each) for each in zip(*np.reshape([u, y], (2, 70, 40)), strict=True)]
    with monkeypatch.context() as patch:
        patch.setattr(residuals, "_FEW_STATES", 1000)
        dense = pyident.fit(parts, structure).parameters
    monkeypatch.setattr(residuals, "_FEW_STATES", 0)
    monkeypatch.setattr(ArrowFactor, "matrix", property(lambda _: pytest.fail("It was read.")))
    found = pyident.fit(parts, structure).parameters
    assert found["f1"].value == pytest.approx(-0.8, abs=3 * found["f1"].std)
    for name, each in dense.items():
        assert found[name].value == pytest.approx(each.value, abs=0.01 * each.std)
        assert found[name].std == pytest.approx(each.std, rel=0.1)

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pyident
from pyident import BlockModel, Dataset

U = np.repeat([0.0, 1, -1, 0.5, 2, 0], 60)
TRUE, SLOW = (BlockModel("fopdt", values={"tau": tau}) for tau in (20, 30))


def test_models_are_ranked_on_the_same_samples():
    y = TRUE.simulate(U)
    found = pyident.compare([SLOW, TRUE], Dataset(U, y))
    assert found.ranking == ["fopdt #2", "fopdt #1"]
    rmse = np.sqrt(np.mean((y - SLOW.simulate(U)) ** 2))
    assert found.to_pandas()["rmse"].tolist() == pytest.approx([0, rmse])
    cut = pyident.compare({"a": TRUE, "static": BlockModel("poly(2)")}, Dataset(U, y)[65:])
    assert cut.scores["a"].init == cut.scores["static"].init > 0


def test_the_models_need_the_same_outputs():
    other = BlockModel("fopdt", outputs="z")
    with pytest.raises(pyident.InputError, match="same outputs"):
        pyident.compare([TRUE, other], Dataset(U, {"y": U, "z": U}))
    with pytest.raises(pyident.InputError, match="list of models"):
        pyident.compare(Dataset(U, U), [TRUE])


def test_residuals_criteria_and_intervals_are_those_of_a_regression():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = 1 + 2 * u + 0.3 * u**2 + 0.1 * noise
    result = pyident.fit(Dataset(u, y), "poly(2)")
    weights, covariance = np.polyfit(u, y, 2, cov=True)
    errors = y - np.polyval(weights, u)
    np.testing.assert_allclose(result.residuals, errors, atol=1e-4)
    deviance = -2 * norm.logpdf(errors, scale=errors.std()).sum()
    assert (result.aic, result.bic) == pytest.approx((deviance + 6, deviance + 3 * np.log(400)))
    low, high = result.parameters.intervals(0.9)["c2"]
    assert (high - low) / 2 == pytest.approx(1.645 * np.sqrt(covariance[0, 0]), rel=0.1)
    scores = pyident.validate(result, Dataset(pd.Series(u, 7 + np.arange(400)), y)[10:])
    np.testing.assert_allclose(scores.to_pandas().loc[17:, "y residual"], errors[10:], atol=1e-4)

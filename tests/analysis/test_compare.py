import numpy as np
import pytest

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

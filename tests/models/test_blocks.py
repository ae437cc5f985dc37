"""What every block must do. A new block joins by one line in TEXTS."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyident
from pyident.engine.run import path, run
from pyident.engine.tangents import sensitivities
from pyident.models.blocks.simulation import respond
from pyident.models.catalogue import SHIPPED
from pyident.models.text import parse_structure

TEXTS = [
    *("tf(2,2,1)", "tf(3,1,0)", "tf(1,2,4)", "tf(2,0,1)", "ss(2)", "ss(1,feedthrough=true)"),
    *("laguerre(3)", "laguerre(2,0.6)", "fopdt", "sopdt", "sopdt(zero)", "ipdt"),
    *("poly(3)", "pwl(5)", "pwl(4,monotone=true)", "spline(5)", "spline(2)", "wavenet(2)"),
    *("sigmoid(2)", "saturation", "deadzone", "abs", "backlash", "lure(2,3)", "nlss(2,2)"),
    *("stiction", "ipdt(lagged)"),
]
DT = 0.5
FEED_FORWARD = [text for text in TEXTS if not parse_structure(text).parts[0].recurrent]
each_block = pytest.mark.parametrize("text", TEXTS)
seeds = given(seed=st.integers(0, 2**32))
briefly = settings(max_examples=8)


def random_model(text, seed):
    """A stable model of one block with constants for its input, and that input."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1.5, 2.5, 60)
    (block,) = parse_structure(text).parts
    values = {**block.defaults(), **block.constants(u)}
    for each in block.parameters():
        if each.role != "constant" and not each.fixed:
            low, high = (0.2, 0.9) if np.isfinite(each.lower) else (-0.4, 0.4)
            values[each.name] = rng.uniform(low, high) + (each.name == "upper")
    if block.recurrent:
        values |= {name: 0.3 * values[name] - 1 for name in ("F1_1", "F2_2")} | {"nk": seed % 4}
    if "delay" in values:
        values["delay"] = DT * (rng.integers(4) + rng.uniform(0.1, 0.9))
    return pyident.BlockModel(text, dt=DT, values=values), u


def test_every_shipped_block_is_listed():
    assert {type(parse_structure(text).parts[0]) for text in TEXTS} == set(SHIPPED)


@each_block
def test_text_form_comes_back(text):
    assert str(parse_structure(text)) == text
    assert parse_structure(
        f" {text.upper() if '=' not in text else text} ".replace("ZERO", "zero").replace(
            "LAGGED", "lagged"
        )
    ) == parse_structure(text)


@each_block
@briefly
@seeds
def test_derivatives_match_differences(text, seed):
    model, u = random_model(text, seed)
    step, p = model.stepping()
    free = [i for i, each in enumerate(model.network.declared) if each.role != "constant"]
    exact = next(sensitivities(step, free).rows(p, u[:, None]))[:, :-1]
    for column, i in zip(exact.T, free, strict=True):
        nudge = 1e-7 * np.eye(len(p))[i]
        central = (run(step, p + nudge, u[:, None]) - run(step, p - nudge, u[:, None])) / 2e-7
        np.testing.assert_allclose(column, central[:, 0], atol=1e-6 * (1 + np.abs(column).max()))


@each_block
def test_compiled_and_interpreted_runs_agree(text):
    model, u = random_model(text, 1)
    (step, p), found = model.stepping(), []
    free = [i for i, each in enumerate(model.network.declared) if each.role != "constant"]
    for compiled in (False, True):
        with path(compiled):
            found.append((model.simulate(u), next(sensitivities(step, free).rows(p, u[:, None]))))
            assert sensitivities(step, free).compiled == compiled
    np.testing.assert_array_equal(found[1][0], found[0][0])
    np.testing.assert_allclose(found[1][1], found[0][1], rtol=1e-11, atol=1e-13)


@each_block
@briefly
@seeds
def test_it_starts_steady(text, seed):
    model, u = random_model(text, seed)
    y = model.simulate(np.full(30, u[0]))
    if text.startswith("ipdt"):
        values = {name: each.value for name, each in model.parameters.short().items()}
        ramp = values["gain"] * (u[0] - values["balance"]) * DT * np.arange(30)
        np.testing.assert_allclose(y, values["offset"] + ramp, atol=1e-12)
        return
    np.testing.assert_allclose(y, y[0], atol=1e-12)
    x = model.steady_state(u[0])
    x_next, output = model.to_casadi()(x, u[0])
    np.testing.assert_allclose(x_next.full().ravel(), x, atol=1e-12)
    assert float(output) == pytest.approx(y[0], abs=1e-12)


@each_block
def test_it_is_saved_loaded_and_pickled_whole(text, tmp_path):
    model, u = random_model(text, 1)
    for copy in (pyident.load(model.save(tmp_path / "m.json")), pickle.loads(pickle.dumps(model))):
        assert copy.structure == model.structure
        assert copy.constants == model.constants
        np.testing.assert_array_equal(copy.simulate(u), model.simulate(u))


@pytest.mark.parametrize("text", FEED_FORWARD)
@briefly
@given(seed=st.integers(0, 2**32), factor=st.sampled_from([-3.0, 0.01, 40.0]))
def test_it_can_undo_a_scale_of_its_input(text, seed, factor):
    model, u = random_model(text, seed)
    (node,) = model.network.nodes
    values = node.values(model.p)
    changed = {**values, **node.block.rescaled(values, factor)}
    passed_on = 1 if node.having("gain") else factor
    for name in node.having("level"):
        changed[name] *= passed_on
    got = respond(node.block, changed, factor * u, DT)
    np.testing.assert_allclose(got, passed_on * model.simulate(u), atol=1e-9)


@pytest.mark.parametrize("text", FEED_FORWARD)
def test_a_fit_finds_it_again(text):
    truth, u = random_model(text, 3)
    if "monotone" in text:
        truth = truth.with_values({f"slope{i}": i for i in (1, 2, 3)})
    if text == "stiction":  # the search covers jumps of up to one and a half bands
        truth = truth.with_values({"band": 0.72, "jump": 0.33})
    u = np.concatenate([u, np.random.default_rng(0).choice(u, 400)])
    y = truth.simulate(u)
    found = pyident.fit(pyident.Dataset(u, y, dt=DT), text)
    # Knots follow the data, so they lie a little elsewhere.
    share = 0.05 if text[:3] in ("pwl", "spl") else 1e-4
    assert np.std(found.model.simulate(u) - y) < share * y.std()

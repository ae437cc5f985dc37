import numpy as np
import pytest
from scipy.signal import lfilter

import pyident
from pyident import BlockModel, Chain, Dataset, InputError, Parallel, Polynomial, Transfer
from pyident.models.text import parse_noise, parse_structure

RNG = np.random.default_rng(0)
U, E = np.append(0, RNG.normal(size=299)), RNG.normal(size=300)
B, F, C, D = [0, 0, 0, 1, 0.5], [1, -1.2, 0.5], [1, 0.4], [1, -0.9]
VALUES = {"b1": 1, "b2": 0.5, "f1": -1.2, "f2": 0.5}
CLEAN = lfilter(B, F, U)
DATA = Dataset(U, CLEAN + lfilter(C, D, E), dt=2)
MODEL = BlockModel("tf(2,2,3)", dt=2, noise="arma(1,1)", values={**VALUES, "c1": 0.4, "d1": -0.9})


def test_prediction_errors_are_the_innovations():
    np.testing.assert_allclose(DATA.y - MODEL.predict(DATA), E, atol=1e-10)


@pytest.mark.parametrize("steps", [2, 7])
def test_prediction_k_steps_ahead(steps):
    unforeseen = np.convolve(E, lfilter(C, D, np.eye(1, steps)[0]))[:300]
    np.testing.assert_allclose(DATA.y - MODEL.predict(DATA, steps), unforeseen, atol=1e-10)


def test_a_prediction_does_not_see_its_own_sample():
    for k in (0, 1, 150):
        changed = DATA.replace(y=DATA.y + 50 * (np.arange(300) == k))
        moved = MODEL.predict(changed) != MODEL.predict(DATA)
        assert not moved[: k + 1].any() and moved[k + 1]


def test_a_missing_sample_has_no_innovation():
    gap = DATA.replace(y=np.where(np.arange(300) == 100, np.nan, DATA.y))
    assert MODEL.predict(gap)[101] == pytest.approx(MODEL.predict(DATA, 2)[101])


def test_shared_noise_without_c_is_an_arx_model():
    model = BlockModel("tf(2,2,3)", dt=2, noise="shared(0)", values=VALUES)
    expected = lfilter(B, [1], U) + lfilter([0, 1.2, -0.5], [1], DATA.y)
    np.testing.assert_allclose(model.predict(DATA), expected, atol=1e-10)


def test_state_lets_a_run_go_on():
    clean = Dataset(U, CLEAN, dt=2)
    np.testing.assert_allclose(MODEL.simulate(U[9:], state=MODEL.state(clean[:9])), CLEAN[9:])
    x, step = MODEL.state(DATA[:50], predictor=True), MODEL.to_casadi(predictor=True)
    x, _ = step(x, U[50], DATA.y[50], 1)
    assert float(step(x, U[51], np.nan, 0)[1]) == pytest.approx(DATA.y[51] - E[51])


def test_state_is_estimated_where_the_record_does_not_begin_steady():
    late = Dataset(U, CLEAN, dt=2)[100:120]
    np.testing.assert_allclose(
        MODEL.simulate(U[120:], state=MODEL.state(late)), CLEAN[120:], atol=1e-3
    )


def test_branches_add_up_and_signals_pair_up():
    model = BlockModel(
        "each(poly(2), saturation), tf(1,1,1)", inputs=["a", "b"], outputs=["y", "z"],
        values={"c2": 1, "f1[y,a]": -0.5, "b1[y,b]": 2, "b1[z,a]": 0, "offset[z]": 9},
    )  # fmt: skip
    b = np.append(0, E[1:])
    first, second = U + U**2, np.clip(b, -1, 1)
    y = lfilter([0, 1], [1, -0.5], first) + lfilter([0, 2], [1], second)
    expected = np.column_stack([y, 9 + lfilter([0, 1], [1], second)])
    np.testing.assert_allclose(model.simulate({"b": b, "a": U}), expected, atol=1e-12)
    both = BlockModel("parallel([poly(2), tf(1,0,1)], tf(1,0,2))", values={"c2": 1})
    expected = lfilter([0, 1], [1], first) + lfilter([0, 0, 1], [1], U)
    np.testing.assert_allclose(both.simulate(U), expected, atol=1e-12)


def test_names_are_paths_and_any_unique_ending_works():
    model = BlockModel("poly(2), fopdt", inputs=["OP", "load"], outputs="PV")
    assert model.parameters["gain[PV,OP]"].name == "1.gain[PV,OP]"
    assert model.parameters["offset"].name == "1.offset[PV]"
    with pytest.raises(KeyError, match=r"not unique; say 1.gain\[PV,OP\], 1.gain\[PV,load\]"):
        model.parameters["gain"]
    with pytest.raises(InputError, match="Did you mean 'tau"):
        model.parameters["tao[PV,OP]"]


def test_a_model_is_immutable():
    with pytest.raises(AttributeError, match="with_values"):
        MODEL.dt = 1
    assert MODEL.with_values({"b1": 3}).parameters["b1"].value == 3
    assert MODEL.parameters["b1"].value == 1


def test_objects_and_text_agree():
    objects = Chain(Parallel([Polynomial(3), Transfer(1, 1, 2)], Transfer()), Polynomial(2))
    assert str(objects) == "parallel([poly(3), tf(1,1,2)], tf(2,2,1)), poly(2)"
    assert parse_structure(str(objects)) == objects
    assert parse_structure("tf(nk=3, nb=1)") == Chain(Transfer(1, 2, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is no structure"),
        ("poly(3) tf(2,2,1)", "is no structure"),
        ("polly(3)", "Did you mean 'poly'"),
        ("tf(2,2,1,4)", "stable of tf must be true or false"),
        ("tf(2,2,1,true,4)", r"It takes \(nb, nf, nk, stable\)"),
        ("tf(2,-1,1)", "nf of tf must be a whole number"),
        ("poly(2.5)", "whole number"),
        ("pwl(8, monotonic=true)", "monotone"),
        ("sopdt(zeros)", "neither a number nor one of its options"),
        ("laguerre(3, 1.5)", "between -1 and 1"),
        ("feedback(fopdt)", "reserved"),
        ("arma(1,1)", "noise model"),
        ("wiener, abs", "family"),
        ("parallel()", "at least one"),
        ("__import__('os').getcwd()", "is no block"),
        ("[" * 500 + "]" * 500, "is no structure"),
        ("each(abs, abs)", "one part for each signal"),
    ],
)
def test_text_that_is_no_structure(text, message):
    with pytest.raises(InputError, match=message):
        BlockModel(text)


def test_noise_text():
    assert str(parse_noise(" ARMA(2, nd=1)")) == "arma(2,1)"
    with pytest.raises(InputError, match="Did you mean 'arma'"):
        parse_noise("armax(1,1)")
    with pytest.raises(InputError, match="needs tf blocks"):
        BlockModel("fopdt", noise="shared(1)")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.predict(DATA.replace(dt=1)), "sample time is 1 s, but the model's is 2 s"),
        (lambda: MODEL.simulate(np.ones((5, 2))), "one column for each of: u"),
        (lambda: MODEL.simulate([1, np.nan]), "no value at row 1"),
        (lambda: MODEL.simulate(U, state=[1]), "this model's has 4"),
        (lambda: MODEL.predict(DATA, 0), "steps must be"),
        (lambda: pyident.validate(MODEL, DATA, init=300), "leaves none to score"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()

"""`retune` on loops whose controller, plant and faults are known."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal

import pyident
from pyident import Dataset, InputError, retune
from pyident.cli import main
from pyident.models.blocks.stiction import find_stiction
from pyident.tuning.controller import identify
from pyident.tuning.oscillation import loop_oscillation

pytestmark = pytest.mark.filterwarnings("ignore::pyident.PyidentWarning")

N, GAIN, TAU, DELAY = 1500, 1.2, 20.0, 4
STEPS = np.repeat([0.0, 4, -2, 3, -3], N // 5)
STILL = np.zeros(N)


def pi(kp, ti, td=0.0, weight=1.0, every=1, lag=0.0):
    """In velocity form: the move, from the set points and the measurements so far."""
    seen = [0.0, 0.0, 0.0]

    def move(k, r, y, u):
        if k % every:
            return 0.0
        seen.append(seen[-1] + (y[k] - seen[-1]) / (1 + lag))
        c, b, a = seen[-3:]
        asked = weight * (r[k] - r[max(k - every, 0)])
        return kp * (asked + b - a + every / ti * (r[k] - a) - td / every * (a - 2 * b + c))

    return move


def loop(move, r=STEPS, load=0.0, band=0.0, jump=0.0, limit=50.0, noise=0.05, delay=DELAY):
    rng, pole = np.random.default_rng(0), np.exp(-1 / TAU)
    load = load + signal.lfilter([0.02], [1, -0.998], rng.normal(size=N))
    u, v, y = np.zeros((3, N))
    x = 0.0
    for k in range(N):
        y[k] = round((x + noise * rng.normal()) / 0.02) * 0.02
        u[k] = np.clip(u[k - 1] + move(k, r, y, u), -limit, limit)
        gap = u[k] - v[k - 1]
        v[k] = u[k] - np.sign(gap) * (band - jump) / 2 if abs(gap) > (band + jump) / 2 else v[k - 1]
        x = pole * x + (1 - pole) * GAIN * (v[k - delay] + load[k])
    return Dataset({"OP": (u + 50).round(2)}, {"PV": y + 80}, setpoint={"SP": r + 80})


def codes(found):
    return {each.code for each in found.warnings}


def operation(data):
    return identify(data.setpoint, data.y, data.u, data.dt)


@pytest.fixture(scope="module")
def sluggish():
    return retune(loop(pi(0.5, 60)), structure="fopdt")


def test_a_sluggish_loop_gets_its_plant_and_settings_that_do_as_the_replay_says(sluggish):
    now, new = sluggish.current.settings, sluggish.proposed.settings
    assert (now.kp, now.ti, now.td, now.action) == (
        approx(0.5, 0.02),
        approx(60, 0.02),
        0,
        "reverse",
    )
    assert new.kp == approx(TAU / (2 * GAIN * (DELAY + 0.5)), rel=0.3)
    assert sluggish.current.margins.ms < sluggish.proposed.margins.ms < 2
    assert sluggish.replays["current"].cv == approx(sluggish.data.y, abs=0.1)
    # PID acts before it integrates, and this test's controller after.
    truth = loop(pi(new.kp - new.ki, new.ti - 1))
    assert sluggish.replays["proposed"].error == approx(
        np.abs(truth.y - truth.setpoint).mean(), 0.1
    )
    assert sluggish.benefit > 0.5
    assert sluggish.loop_fit > 80
    assert (sluggish.oscillation, sluggish.stiction) == (None, None)
    assert not [each for each in sluggish.warnings if each.severity != "note"]


def test_regular_steps_of_the_set_point_are_no_oscillation():
    """A square wave has a harmonic at 2/3 of the time between its steps."""
    r, rng = np.repeat([0.0, 4.0] * 3, 80), np.random.default_rng(0)
    plant, controller = ([0, 0, 0, 0, 0.115], [1, -0.923]), ([0.8, -0.72], [1, -1])
    closed = np.convolve(plant[0], controller[0])
    closed[:3] += np.convolve(plant[1], controller[1])
    noise = rng.normal(0, 0.03, len(r))
    u, y = (
        signal.lfilter(np.convolve(each, controller[0]), closed, r - noise) for each in plant[::-1]
    )
    data = Dataset(u, y + noise, setpoint=r)
    assert loop_oscillation(data, operation(data)) is None


@pytest.mark.slow
def test_the_page(sluggish, tmp_path):
    page = pyident.write_report(sluggish, tmp_path / "loop.html").read_text("utf-8")
    assert page.count("<img") == 2
    assert f"{sluggish.replays['proposed'].travel:.3g}" in sluggish._repr_html_()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"td": 2.0}, {"td": 2.0}),
        ({"weight": 0.0}, {"setpoint_weight": 0}),
        ({"weight": 0.5}, {"setpoint_weight": 0.5}),
        ({"lag": 3.0}, {"measurement_filter": 3.0, "td": 0}),
        ({"every": 3}, {"td": 0}),
    ],
)
def test_the_forms_of_a_pid(options, expected):
    (law,) = operation(loop(pi(1.0, 40, **options))).laws
    expected = {"kp": 1, "ti": 40, **expected}
    assert {name: getattr(law.settings, name) for name in expected} == approx(expected, rel=0.06)
    assert law.scan == options.get("every", 1)


def test_a_log_slower_than_the_scan_with_an_output_that_is_stamped_late():
    data = loop(pi(1.0, 40))
    (law,) = operation(data.replace(u=np.append(data.u[:3], data.u[:-3]))[::3]).laws
    assert (law.settings.kp, law.settings.ti, law.latency) == approx((1, 40, 3), rel=0.05)


def test_manual_saturation_and_a_retuning_in_one_log():
    first, second = pi(0.6, 50), pi(1.5, 25)

    def move(k, *signals):
        moves = first(k, *signals), second(k, *signals)
        return {450: -1.5}.get(k, 0.0) if 400 <= k < 520 else moves[k >= 800]

    found = operation(loop(move, limit=3))
    assert [(each.settings.kp, each.settings.ti, each.first) for each in found.laws] == [
        approx((0.6, 50, 0), rel=0.03),
        approx((1.5, 25, 800), rel=0.03),
    ]
    manual = [each for each in found.stretches if each.kind == "manual"]
    assert (manual[0].first, manual[-1].end) == approx((400, 520), abs=3)
    assert found.limits[1] == 53


@pytest.mark.parametrize(
    ("cause", "options", "period"),
    [
        ("valve", {"move": pi(1.0, 8), "band": 3, "jump": 3}, None),
        ("tuning", {"move": pi(5.3, 25)}, 18),
        ("outside", {"move": pi(1.0, 20), "load": np.sin(np.arange(N) * np.pi / 40)}, 80),
    ],
)
def test_a_set_point_that_never_moves_gives_the_oscillation_but_no_settings(cause, options, period):
    found = retune(loop(r=STILL, **options))
    assert (found.oscillation.cause, found.proposed) == (cause, None)
    assert period is None or found.oscillation.period == approx(period, rel=0.1)
    assert found.current.settings.action == "reverse"
    assert {"setpoint-still", "oscillation"} <= codes(found)
    assert ("stiction" in codes(found)) == (cause == "valve")


@pytest.mark.parametrize("structure, lag", [(None, "tau"), ("sopdt", "b")])
def test_a_strong_oscillation_from_outside_is_not_taken_for_the_plant(structure, lag):
    load = 6 * np.sin(2 * np.pi * np.arange(N) / 45)
    found = retune(
        loop(pi(1.5, 20), r=np.repeat([0.0, 2, -1], N // 3), load=load), structure=structure
    )
    values = [found.fit.parameters[name].value for name in ("gain", lag, "delay")]
    assert values == approx([GAIN, TAU, DELAY], rel=0.1)
    assert found.oscillation.cause == "outside"


@pytest.mark.parametrize("band, noise", [(0.5, 0.1), (0.7, 0.05)])
def test_a_small_band_shows_where_the_set_point_moves(band, noise):
    data = loop(pi(1.0, 15), band=band, jump=band / 2, noise=noise)
    assert find_stiction(data.u, data.y) == approx((band, band / 2), rel=0.15)


def test_a_valve_with_a_curve_is_not_taken_for_a_sticky_one():
    data = loop(pi(1.0, 15))
    assert find_stiction(np.exp(0.1 * data.u), data.y) is None


@pytest.mark.slow
def test_a_sticky_valve_under_a_wandering_load_leaves_the_lag_right():
    found = retune(loop(pi(1.0, 15), band=3, jump=2))
    assert (found.stiction.band, found.stiction.jump) == approx((3, 2), rel=0.1)
    assert found.fit.model.gain() == approx(GAIN, rel=0.15)
    assert found.proposed.settings.ti == approx(TAU, rel=0.2)


def test_without_a_set_point_it_is_taken_as_constant():
    data = loop(pi(1.0, 20), r=STILL)
    settings = retune(data.replace(setpoint=None)).current.settings
    assert (settings.kp, settings.ti) == approx((1, 20), rel=0.04)


@pytest.mark.parametrize("order", ["PV SP OP", "SP OP PV", "OP PV SP", "PV OP SP", "OP SP PV"])
def test_swapped_columns(sluggish, order):
    r, y, u = ({name: sluggish.data[name]} for name in order.split())
    with pytest.raises(InputError, match=r"SP is the set point.*PV is the meas") as caught:
        retune(Dataset(u, y, setpoint=r))
    assert caught.value.args[0].code == "columns-swapped"


def test_a_constant_set_point_is_never_taken_for_the_measurement():
    data = loop(pi(2, 20), r=STILL)
    coarse = data.replace(y=np.round(data.y / 0.3) * 0.3)
    assert "setpoint-still" in codes(retune(coarse))


@pytest.mark.slow
def test_a_loop_in_manual_is_named_and_tuned_from_its_bumps():
    data = loop(lambda k, r, y, u: r[k] - u[k - 1])
    found = retune(
        data.replace(setpoint=np.full(N, 80.0)), current={"kc": 9, "ti": 5}, structure="fopdt"
    )
    assert "loop-in-manual" in codes(found)
    assert (found.current.margins.stable, found.proposed.margins.stable) == (False, True)


def smith_predictor():
    inner, pole, model = pi(3.0, TAU), np.exp(-1 / TAU), np.zeros(N)

    def move(k, r, y, u):
        model[k] = pole * model[k - 1] + (1 - pole) * GAIN * u[k - 1]
        return inner(k, r, y + model[k] - model[k - 20], u)

    return move


@pytest.mark.parametrize(
    "move",
    [
        lambda k, r, y, u: (
            8 * np.sign(r[k] - y[k]) - u[k - 1] if abs(r[k] - y[k]) > 0.3 or not k else 0
        ),
        lambda k, r, y, u: 0.1 * np.sign(r[k] - y[k]) * (abs(r[k] - y[k]) > 0.1),
        smith_predictor(),
    ],
    ids=["on-off", "floating", "smith"],
)
def test_a_controller_that_is_no_pid(move):
    found = operation(loop(move, r=STEPS + 0.5, delay=20))
    assert found.on_off or not found.laws[-1].is_pid


def test_given_settings_are_used_and_checked():
    data = loop(pi(1.0, 20), r=STILL)
    found = retune(data, current={"pb": 200, "ti": 20}, mv_range=(0, 100), cv_range=(0, 50))
    assert (found.current.settings.kp, "settings-differ" in codes(found)) == (1, False)
    assert "settings-differ" in codes(retune(data, current={"kc": 1, "ti": 20 / 60}))
    for wrong, words in (({"ti": 3}, "gain"), ({"kc": 1, "tj": 2}, "'ti'"), ({"pb": 50}, "ranges")):
        with pytest.raises(InputError, match=words):
            retune(data, current=wrong)


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    for name, move in {"a_good": pi(1.8, 20), "b_slow": pi(0.4, 80)}.items():
        loop(move).to_pandas().to_csv(tmp_path / f"{name}.csv", index=False)
    log = str(tmp_path / "a_good.csv")
    assert main(["retune", log, "--sp", "SP", "--pv", "PV", "--op", "OP", "--json"]) == 0
    assert '"code": "tuning-is-fine"' in capsys.readouterr().out
    assert main(["batch", str(tmp_path), "--retune", "--sp", "SP", "-y", "PV", "-u", "OP"]) == 0
    out = capsys.readouterr().out
    assert out.index("b_slow") < out.index("a_good")


@pytest.mark.slow
def test_a_fit_without_the_sticky_valve_is_cautioned():
    result = pyident.fit(loop(pi(1.0, 8), band=3, jump=3), "fopdt")
    assert "stiction" in [each.code for each in result.cautions]

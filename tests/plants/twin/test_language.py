"""Flat Modelica, construct by construct, against closed forms."""

import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from pyident.engine.run import path, run
from pyident.engine.sensitivity import differentiate
from pyident.modelica.refusal import NoTwin
from pyident.plants.twin.accuracy import choose
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.twin import Twin

DT = 0.25
T = DT * np.arange(24)
STATE = "output Real y(start = 0.0, fixed = true);"


def twin(body, functions=""):
    return Twin(f"package P {functions} model M input Real u; {body} end M; end P;")


def response(model, u=1.0, free=(), aim=1e-7):
    """The output y, then its derivatives by the free parameters, and the scheme."""
    problem, p = model.problem(["u"], ["y"], free), np.array([model.numbers[n] for n in free])
    u = np.broadcast_to(u, T.shape)[:, None]
    scheme = choose(problem, DT, [u], p, aim).scheme
    with path(compiled=False):
        rows = run(differentiate(discretise(problem, scheme, DT, False), range(len(p))), p, u)
    return rows[:, -1], rows[:, :-1].T, scheme


def after(start):
    return np.maximum(T - start, 0)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (f"{STATE} equation 2.0 * der(y) + y = u;", 1 - np.exp(-T / 2)),
        (f"{STATE} equation der(y) ^ 3.0 + der(y) = 10.0 * u;", 2 * T),
        (f"{STATE} Real z(start = 1.0); equation exp(z) = 1.0 + y; der(y) = exp(z);", np.expm1(T)),
        (f"{STATE} equation der(y) = cos(time);", np.sin(T)),
        ("output Real y; initial equation der(y) = 0.0; equation der(y) = 3.0 * u - y;", 3 + 0 * T),
        (
            "output Real y(start = 1.0, fixed = true); Real v(start = 1.0, fixed = true);"
            "equation der(v) = u; der(v * y) = 0.0;",
            1 / (1 + T),
        ),
        (
            "parameter Real k(fixed = false); output Real y;"
            "initial equation y = 4.0; der(y) = -2.0; equation der(y) = -k * y;",
            4 * np.exp(-T / 2),
        ),
        (
            f"parameter StateSelect s = StateSelect.prefer; {STATE} Real v;"
            "algorithm v := 5.0 * u; if v > 2.0 then v := 2.0; end if; equation der(y) = v;",
            2 * T,
        ),
        (f"{STATE} equation der(y) = if mod(time, 1.3) < 0.4 then u else 0.0;",
         0.4 * (T // 1.3) + np.minimum(T % 1.3, 0.4)),
    ],
    ids=["implicit rate", "nonlinear rate", "algebraic loop", "time", "steady start",
         "derivative of a product", "computed parameter", "algorithm", "pulses"],
)  # fmt: skip
def test_equations_give_their_closed_form(body, expected):
    np.testing.assert_allclose(response(twin(body))[0], expected, rtol=1e-5, atol=1e-6)


def test_a_stiff_model_is_stepped_by_collocation():
    body = f"{STATE} Real v; equation der(v) = 1e7 * (u - v); der(y) = v - y;"
    y, _, scheme = response(twin(body))
    assert scheme.implicit
    np.testing.assert_allclose(y, 1 - np.exp(-T), atol=1e-6)


def test_a_binding_follows_the_parameter_that_it_names():
    body = f"parameter Real a = 2.0; parameter Real b = a ^ 2.0; {STATE} equation der(y) = b * u;"
    y, (slope,), _ = response(twin(body), free=["a"])
    np.testing.assert_allclose([y, slope], [4 * T, 4 * T], atol=1e-9)


@pytest.mark.parametrize("start", [0.6, 0.75])
def test_the_time_of_a_switch_has_a_derivative_also_on_a_sample(start):
    body = f"parameter Real at = {start}; {STATE} equation der(y) = if time > at then u - y else 0;"
    y, (slope,), scheme = response(twin(body), free=["at"])
    assert scheme.substeps <= 8
    np.testing.assert_allclose(y, 1 - np.exp(-after(start)), atol=1e-6)
    later = start < T
    np.testing.assert_allclose(slope[later], -np.exp(-after(start))[later], atol=1e-5)


@pytest.mark.parametrize("lag", [0.1, 1.1])
@pytest.mark.parametrize(
    "equations",
    ["v = delay(u, L); der(y) = v - y;", "der(v) = u - v; y = delay(v, L);"],
    ids=["input", "state"],
)
def test_a_delay_is_a_dead_time_with_a_derivative(equations, lag):
    body = f"parameter Real L = {lag}; Real v; output Real y; equation {equations}"
    y, (slope,), _ = response(twin(body), u=1.0 * (T > 0), free=["L"], aim=1e-5)
    np.testing.assert_allclose(y, 1 - np.exp(-after(DT + lag)), atol=2e-5)
    np.testing.assert_allclose(slope, -np.exp(-after(DT + lag)) * (DT + lag < T), atol=1e-3)


def test_a_function_may_loop_branch_and_return_early():
    function = """
    function f input Real x; input Real[:] edges; output Real y = -1.0; algorithm
      for i in 1:size(edges, 1) loop
        if x < edges[i] then y := i * x; return; end if;
      end for;
    end f;"""
    y, _, _ = response(twin("output Real y; equation y = f(u, {1.1, 3.1});", function), u=T)
    np.testing.assert_allclose(y, np.select([T < 1.1, T < 3.1], [T, 2 * T], -1))


def test_a_branch_that_is_not_taken_spoils_neither_value_nor_derivative():
    body = (
        "parameter Real k = 2.0; output Real y; equation y = if u > 0.0 then k * sqrt(u) else 0.0;"
    )
    y, (slope,), _ = response(twin(body), u=T - 2, free=["k"])
    np.testing.assert_allclose([y, 2 * slope], [2 * np.sqrt(after(2))] * 2)


def test_a_failed_assertion_ends_the_run_in_nan():
    model = twin(f'{STATE} equation der(y) = u; assert(y < 1.1, "too high");')
    y = response(model)[0]
    assert np.isfinite(y[T < 1.1]).all()
    assert np.isnan(y[-1])


EXTERNAL = 'function f input Real x; output Real y; external "C" y = f(x);\n end f;'


@pytest.mark.parametrize(
    ("body", "functions", "reason"),
    [
        (f"{STATE} equation der(y) = u; when y > 1.0 then reinit(y, 0.0); end when;", "", "`when`"),
        (f"{STATE} equation der(y) = f(u);", EXTERNAL, "external function `f`"),
        (
            f"{STATE} Real v; equation der(y) = -v; when y > 1.0 then v = u; end when;",
            "",
            r"more than `sample\(\)`",
        ),
        (
            f"{STATE} Boolean b; equation der(y) = u; b = y > 1.0 or pre(b);",
            "",
            r"`pre\(\)` of `b`",
        ),
        (f"{STATE} equation der(y) = delay(u, 1.0 + y, 5.0);", "", "whose time varies"),
        ("output Real y; equation y = der(u);", "", "derivative of `u`"),
        (
            f"{STATE} Real v; Real f; equation der(y) = u - f; der(v) = f; v = y ^ 3.0;",
            "",
            "higher index",
        ),
        (f"{STATE} Real f; equation der(y) = f; y = u;", "", "higher index.*y, u are tied"),
        (f"{STATE} equation der(y) = spatialDistribution(u);", "", "spatialDistribution"),
        (f"{STATE} equation der(y) = u ? 1;", "", "cannot be read"),
    ],
)
def test_what_is_outside_the_subset_is_refused_by_name(body, functions, reason):
    with pytest.raises(NoTwin, match=reason):
        twin(body, functions)


# Two inertias of 1 and 8 with a gear of 2 between them act as one of 1 + 8/2² = 3.
GEARED = (
    "parameter Real ratio = 2.0; Real a; Real b(fixed = true); Real w; output Real y(fixed = true);"
    "Real torque; equation w = der(a); y = der(b); a = ratio * b;"
    "der(w) = u - w - torque; 8.0 * der(y) = ratio * torque;"
)


def test_states_that_a_gear_ties_together_are_reduced():
    def exact(ratio):
        return (1 - np.exp(-T / (1 + 8 / ratio**2))) / ratio

    model = twin(GEARED)
    assert model.dae.states == ["b", "y"]
    y, (slope,), _ = response(model, free=["ratio"])
    np.testing.assert_allclose(y, exact(2), atol=1e-6)
    np.testing.assert_allclose(slope, (exact(2.0001) - exact(1.9999)) / 2e-4, atol=1e-6)


def test_a_fixed_state_without_a_start_value_takes_one():
    y = response(Twin(twin(GEARED).text, {"y": 1.5}))[0]
    np.testing.assert_allclose(y, 0.5 + np.exp(-T / 3), atol=1e-6)


def test_the_time_begins_at_the_origin():
    text = twin(f"{STATE} equation der(y) = cos(time) + (if time > 102.1 then u else 0.0);").text
    exact = np.sin(100 + T) - np.sin(100) + after(2.1)
    np.testing.assert_allclose(response(Twin(text, origin=100.0))[0], exact, atol=1e-6)


def test_the_standard_librarys_error_is_a_failed_assertion():
    name = "'Modelica.Utilities.Streams.error'"
    functions = (
        f'function {name} input String s; external "C" ModelicaError(s);\n end {name};'
        "function f input Real x; output Real y;"
        f'algorithm if x > 2.0 then {name}("Too " + "high"); end if; y := x; end f;'
    )
    model = twin(f"{STATE} equation der(y) = f(u);", functions)
    np.testing.assert_allclose(response(model)[0], T)
    assert np.isnan(response(model, u=3.0)[0][-1])


@pytest.mark.parametrize("period", [0.1, 0.25, 0.6])
@pytest.mark.parametrize(
    "controller",
    [
        "equation when sample(0.0, Ts) then s = pre(s) + Ts * (u - y); v = k * s; end when;",
        "algorithm when sample(0.0, Ts) then s := s + Ts * (u - y); v := k * s; end when;",
        "Boolean tick = sample(0.0, Ts); Real w = k * s; equation when tick then v = w; end when;"
        "when tick then s = pre(s) + Ts * (u - y); end when;",
    ],
    ids=["equations", "algorithm", "chained"],
)
def test_a_sampled_controller_acts_at_its_own_times(controller, period):
    def exact(k):
        y = s = 0.0
        found = np.zeros(len(T))
        for tick in np.arange(0, T[-1], period):
            s += period * (1 + (tick > 1.49) - y)  # it sees the input that is set at its instant
            found[tick < T] = (k * s + (y - k * s) * np.exp(tick - T))[tick < T]
            y = k * s + (y - k * s) * np.exp(-period)
        return found

    model = twin(
        f"parameter Real Ts = {period}; parameter Real k = 0.8; {STATE} discrete Real v;"
        f"discrete Real s(start = 0.0, fixed = true); {controller} equation der(y) = v - y;"
    )
    y, (slope,), _ = response(model, u=1.0 + (T >= 1.5), free=["k"])
    np.testing.assert_allclose(y, exact(0.8), atol=1e-6)
    np.testing.assert_allclose(slope, (exact(0.8001) - exact(0.7999)) / 2e-4, atol=1e-5)


KNOTS, LEVELS = np.array([0.5, 1.2, 2.0, 3.5, 4.1]), np.array([1.0, 3.0, 3.2, 0.5, 0.0])
INSIDE = np.clip(T, 0.5, 4.1)


def tabled(kind, rows, settings, call):
    """A model around one of the standard library's external tables, as omc prints it."""
    type_, matrix = f"'Modelica.Blocks.Types.ExternalCombi{kind}'", str(rows.tolist())
    matrix = matrix.replace("[", "{").replace("]", "}")
    return twin(
        f'parameter {type_} id = {type_}("NoName", "NoName", {matrix}, {settings}); {call};',
        f'function f output Real y; external "C" ModelicaStandardTables_Combi{kind}_getValue();\n'
        "end f;",
    )


@pytest.mark.parametrize(
    ("smoothness", "extrapolation", "expected"),
    [
        (1, 1, np.interp(T, KNOTS, LEVELS)),
        (1, 2, make_interp_spline(KNOTS, LEVELS, k=1)(T)),
        (1, 3, np.interp((T - 0.5) % 3.6 + 0.5, KNOTS, LEVELS)),
        (2, 1, Akima1DInterpolator(KNOTS, LEVELS)(INSIDE)),
        (3, 1, LEVELS[np.searchsorted(KNOTS, INSIDE, "right") - 1]),
        (6, 1, Akima1DInterpolator(KNOTS, LEVELS, method="makima")(INSIDE)),
    ],
)
def test_a_table_interpolates_as_scipy_does(smoothness, extrapolation, expected):
    rows, settings = (
        np.column_stack([KNOTS, LEVELS]),
        f"{{2}}, {smoothness}, {extrapolation}, false",
    )
    model = tabled("Table1D", rows, settings, "output Real y = f(id, 1, u)")
    np.testing.assert_allclose(response(model, u=T)[0], expected, atol=1e-12)


def test_a_table_in_two_dimensions_is_bilinear():
    rows = np.array([[0, 0, 9], [0, 1, 1], [2, 1, 19], [7, 1, 64]])  # 1 + a·b
    model = tabled("Table2D", rows, "1, 2, false", "output Real y = f(id, u, 2.0 * u)")
    np.testing.assert_allclose(response(model, u=T)[0], 1 + 2 * T**2, atol=1e-12)


def test_a_sample_is_cut_at_a_time_tables_jumps_and_corners():
    rows = np.array([[0, 0], [1.1, 1.1], [1.1, 3], [9, 3]])
    call = f"{STATE} equation der(y) = f(id, 1, time, 0.0, 0.0)"
    y, _, scheme = response(tabled("TimeTable", rows, "0.3, {2}, 1, 1, 0.3, 1, false", call))
    assert scheme.substeps == 1
    np.testing.assert_allclose(y, np.minimum(after(0.3), 1.1) ** 2 / 2 + 3 * after(1.4), atol=1e-6)


def test_the_time_table_that_is_written_in_modelica():
    body = f"""{STATE} Real a; Real b; Integer last; discrete Real next(fixed = true);
      equation der(y) = a * time + b;
      algorithm when {{time >= pre(next), initial()}} then
        (a, b, next, last) := 'M.getInterpolationCoefficients'(
          {{{{0.0, 0.0}}, {{1.0, 2.0}}}}, 1.0, 0.6, time, last, 1e-13, 0.6);
      end when;"""
    np.testing.assert_allclose(response(twin(body))[0], T + after(0.6) ** 2, atol=1e-6)

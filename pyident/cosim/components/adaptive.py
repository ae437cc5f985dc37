"""Adaptive Wiener control of a single loop, after Figueroa, Cousseau, Werner and Laakso."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.cosim.components import settings, wiener
from pyident.data.dataset import sample_time
from pyident.engine.component import StepComponent
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.exportable import Exportable

Estimator = Literal["rls", "gradient", "frozen"]
# The rules work in units in which the span and the limits have these widths. One set of
# variances and step sizes then serves a loop whatever its own units are.
_SPAN_WIDTH = 8.0
_LIMITS_WIDTH = 2.0
_DEAD_ZONE_SHARE = 0.015
_MIN_SLOPE = 0.05
_MOST_KNOTS = 65


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveWiener(Exportable, StepComponent):
    """A controller that learns a Wiener model of its plant, and inverts it, as it runs.

    The model is three Laguerre filters of u, weighted 1, h1 and h2, that equal a piecewise-linear
    f(y). The inputs are `setpoint` and `measurement`. The outputs are `u` and the estimates:
    f's slope on each segment from the lowest up, `slope1`, `slope2`, ..., then `h1` and `h2`.

    Args:
        dt: Sample time in seconds.
        span: The range of y that the knots cover. f runs on straight beyond it.
        limits: Lowest and highest u.
        operating_point: (u, y) at rest, where the loop starts.
        pole: The Laguerre pole, about exp(−dt/τ) for a plant with time constant τ.
        slope: f's first slope, in units of u per y: √((1 + pole)/(1 − pole)) over the plant's
            gain. It is negative where y falls as u rises. By default the plant is taken to cross
            the span as u crosses its limits.
        gain: The share of the error removed each sample; the nominal loop's pole is 1 − gain.
        knots: How many equally spaced knots f has.
        estimator: "rls", which keeps f monotone; "gradient", the paper's rule; or "frozen".
        forgetting: RLS's forgetting factor.
        dead_zone: RLS learns only from a sample in which y moved by more than this, so it must
            exceed the noise from peak to peak. 1.5% of the span by default.
        min_slope: The least size of a slope under RLS. By default 0.2·(limits' width)/(span's).
        step_size: The gradient rule's μ.
    """

    dt: float
    span: tuple[float, float]
    limits: tuple[float, float]
    operating_point: tuple[float, float]
    pole: float = 0.7
    slope: float | None = None
    gain: float = 0.8
    knots: int = 17
    estimator: Estimator = "rls"
    forgetting: float = 0.98
    dead_zone: float | None = None
    min_slope: float | None = None
    step_size: float = 0.015

    def __post_init__(self) -> None:
        point = require.pair("operating_point", self.operating_point, "(u, y)")
        settings.keep(
            self,
            dt=sample_time(self.dt),
            span=require.interval("span", self.span, bounded=True),
            limits=require.interval("limits", self.limits, bounded=True),
            operating_point=require.series("operating_point", point),
        )
        for name in ("pole", "gain", "forgetting", "step_size", "slope", "dead_zone", "min_slope"):
            if getattr(self, name) is not None:
                require.finite(name, getattr(self, name))
        whole = isinstance(self.knots, int | np.integer)
        inside = self.limits[0] <= point[0] <= self.limits[1]
        for name, holds, needed in (
            ("pole", 0 <= self.pole < 1, "be at least 0 and below 1"),
            ("gain", 0 < self.gain < 2, "lie between 0 and 2, or even the nominal loop fails"),
            ("forgetting", 0 < self.forgetting <= 1, "be above 0 and at most 1"),
            ("step_size", self.step_size > 0, "be above 0"),
            ("slope", self.slope != 0, "have the sign of the plant's gain"),
            ("dead_zone", self.dead_zone is None or self.dead_zone >= 0, "be at least 0"),
            ("min_slope", self.min_slope is None or self.min_slope > 0, "be above 0"),
            ("knots", whole and 2 <= self.knots <= _MOST_KNOTS, f"be 2 to {_MOST_KNOTS}, whole"),
            ("operating_point", inside, "be (u, y), with u within the limits"),
        ):
            if not holds:
                raise InputError(f"{name} is {getattr(self, name)!r}, but must {needed}.")
        if self.estimator not in get_args(Estimator):
            raise unknown("estimator", self.estimator, get_args(Estimator))

    def system(self) -> System:
        u_rest, y_rest = self.operating_point
        u_unit, y_unit = self._units()
        inputs = ca.SX.sym("inputs", 2)
        setpoint, y = ca.vertsplit((inputs - y_rest) / y_unit)
        rule = self._rule()
        first_estimate = rule.start(self._first_slope() * y_unit / u_unit, y)
        sizes = [first_estimate.numel(), wiener.FILTERS, 3, 2, 1]
        x = ca.SX.sym("x", sum(sizes))
        estimate, filters, errors, moves, last_u = ca.vertsplit(x, np.cumsum([0, *sizes]).tolist())

        estimate = rule.update(estimate, y, filters)
        slopes, h = rule.estimates(estimate)
        error = ca.dot(slopes, wiener.ramps(setpoint, rule.knots) - wiener.ramps(y, rule.knots))
        errors = ca.vertcat(error, errors)
        # K = gain/((z − 1)·H): H's poles act on the errors, and its zeros on the moves.
        push = ca.dot(np.poly([self.pole] * wiener.FILTERS), errors)
        push *= self.gain / math.sqrt(1 - self.pole**2)
        zeros = wiener.minimum_phase(wiener.zeros_polynomial(h, self.pole))
        move = (push - ca.dot(zeros[1:], moves)) / zeros[0]
        u = settings.clipped(last_u + u_unit * move, self.limits)
        filters = wiener.laguerre_next(filters, (u - u_rest) / u_unit, self.pole)

        step = Step.of(
            x,
            inputs,
            ca.SX.sym("p", 0),
            x_next=[estimate, filters, errors[:-1], move, moves[0], u],
            y=[u, slopes * u_unit / y_unit, h],
            x_start=[first_estimate, np.zeros(sum(sizes[1:-1])), u_rest],
        )
        ports = [Port(name, start=y_rest) for name in ("setpoint", "measurement")]
        description = f"Adaptive Wiener controller, estimator: {self.estimator}"
        return System.of(step, np.empty(0), self.dt, ports, self._output_ports(), description)

    def review(self, signals: Mapping[str, np.ndarray]) -> list[Finding]:
        """Warnings about a finished run: the signs that the estimator lost the plant."""
        slopes = np.column_stack([signals[f"slope{i}"] for i in range(1, self.knots)])
        folded = (slopes * self._first_slope() <= 0).any(axis=1)
        reversed_gain = 1 + signals["h1"] + signals["h2"] <= 0
        advice = {
            "gradient": 'Use estimator="rls", or a smaller slope or step_size.',
            "rls": "Check the sign of slope, and that dead_zone exceeds the peak-to-peak noise.",
        }
        return [
            Finding(
                "adaptation-lost",
                f"{fault} in {100 * where.mean():.3g}% of the samples, so the controller may have "
                f"pushed the wrong way. {advice[self.estimator]}",
                severity="serious",
            )
            for fault, where in (
                ("The estimated f was not monotone", folded),
                ("The estimated dynamics had their gain reversed", reversed_gain),
            )
            if where.any()
        ]

    def _first_slope(self) -> float:
        if self.slope is not None:
            return self.slope
        filter_gain = math.sqrt((1 + self.pole) / (1 - self.pole))
        return filter_gain * (self.limits[1] - self.limits[0]) / (self.span[1] - self.span[0])

    def _units(self) -> tuple[float, float]:
        """One working unit of u and of y. u's is signed, so that f always rises inside."""
        u_unit = (self.limits[1] - self.limits[0]) / _LIMITS_WIDTH
        y_unit = (self.span[1] - self.span[0]) / _SPAN_WIDTH
        return math.copysign(u_unit, self._first_slope()), y_unit

    def _rule(self) -> wiener.GradientRule | wiener.RecursiveRule:
        u_unit, y_unit = self._units()
        knots = (np.linspace(*self.span, self.knots) - self.operating_point[1]) / y_unit
        if self.estimator != "rls":
            return wiener.GradientRule(knots, self.step_size * (self.estimator == "gradient"))
        dead_zone, min_slope = _DEAD_ZONE_SHARE * _SPAN_WIDTH, _MIN_SLOPE
        if self.dead_zone is not None:
            dead_zone = self.dead_zone / y_unit
        if self.min_slope is not None:
            min_slope = self.min_slope * y_unit / abs(u_unit)
        return wiener.RecursiveRule(knots, self.forgetting, dead_zone, min_slope)

    def _output_ports(self) -> list[Port]:
        knots = np.linspace(*self.span, self.knots)
        slopes = [
            Port(
                f"slope{i}",
                start=self._first_slope(),
                description=f"Slope of f for y from {knots[i - 1]:g} to {knots[i]:g}",
            )
            for i in range(1, self.knots)
        ]
        weights = [Port(f"h{i}", description=f"Weight of Laguerre filter {i}") for i in (1, 2)]
        return [Port("u", start=self.operating_point[0]), *slopes, *weights]

"""Recursive least squares, running beside the plant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.cosim.components import settings
from pyident.data.dataset import as_names, sample_time
from pyident.engine.component import StepComponent
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.estimate.methods.shared_denominator.layout import Layout
from pyident.estimate.methods.shared_denominator.recursive import COVARIANCE, rls_step
from pyident.export.exportable import Exportable

_MOST_UNKNOWNS = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class RLS(Exportable, StepComponent):
    """Estimates F·y = Σ B·g(u) + bias + C·e online, with g(u) = u + d2·u² + d3·u³ + ...

    The signals in this equation are deviations from the operating point. Its outputs are `y_hat`,
    the one-step prediction, and the estimates as they stood after the previous sample: `f1`...,
    `b1`..., `d2`..., `c1`..., `bias`, and the static `gain` at the operating point. With several
    signals, a name goes on with the output's and the input's, as in `b1_level_flow`.
    A NaN skips the updates that would need it.

    Args:
        dt: Sample time in seconds.
        nb: Coefficients of each numerator B, as in `tf(nb,nf,nk)`.
        nf: Those of the denominator F, which all outputs share.
        nk: The delay in samples.
        degree: Of each input's polynomial; 1 is a linear model.
        nc: Coefficients of each output's noise polynomial C.
        u: The names of the plant's inputs.
        y: Those of its outputs. Both are this component's inputs.
        forgetting: A sample's weight shrinks by this factor with each later sample.
        covariance: The initial variance of each unknown, as a multiple of the noise's.
        operating_point: By signal; the default is its first sample.
        scale: By signal, the size of a usual move, where that is far from 1.
    """

    dt: float
    nb: int = 1
    nf: int = 1
    nk: int = 1
    degree: int = 1
    nc: int = 0
    u: str | Sequence[str] = "u"
    y: str | Sequence[str] = "y"
    forgetting: float = 1.0
    covariance: float = COVARIANCE
    operating_point: Mapping[str, float] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, least in (("nb", 1), ("nf", 0), ("nk", 0), ("degree", 1), ("nc", 0)):
            require.whole_number(name, getattr(self, name), least)
        settings.keep(self, u=_names("u", self.u), y=_names("y", self.y))
        settings.keep(
            self,
            dt=sample_time(self.dt),
            forgetting=require.positive("forgetting", self.forgetting),
            covariance=require.positive("covariance", self.covariance),
            operating_point=self._by_signal("operating_point", require.finite),
            scale=self._by_signal("scale", require.positive),
        )
        if self.forgetting > 1:
            raise InputError(
                f"forgetting must be at most 1, not {self.forgetting:g}; "
                "1 − 1/N remembers about N samples."
            )
        if self._layout.size > _MOST_UNKNOWNS:
            raise InputError(
                f"These orders give {self._layout.size} unknowns, and RLS takes at most "
                f"{_MOST_UNKNOWNS}. Lower nb, nf or degree, or use one RLS for each output."
            )
        ports = [*self._signals, *self.outputs]
        for name in ports:
            if ports.count(name) > 1:
                raise InputError(
                    f"Two ports of this RLS would be called {name!r}; rename a signal."
                )

    def system(self) -> System:
        core, count = rls_step(self._layout), len(self._signals)
        x, given = ca.MX.sym("x", core.nx + 2 * count), ca.MX.sym("u", count)
        inner, centre, runs = x[: core.nx], x[core.nx : -count], x[-count:]
        signals, centre_next, runs_next = self._front()(given, centre, runs)
        constants = [self.forgetting, self.covariance]
        inner_next, scaled, _ = core.function(inner, signals, constants, ca.MX(0, 1))
        names, back = self._back()
        first = [self.operating_point.get(name, 0.0) for name in self._signals]
        step = Step.of(
            x,
            given,
            ca.MX.sym("p", 0),
            x_next=[inner_next, centre_next, runs_next],
            y=back(inner[: self._layout.size], scaled, centre),
            x_start=[core.start(np.zeros(core.nu), constants)[0], *first, *[-1] * count],
        )
        inputs = [Port(name, start=start) for name, start in zip(self._signals, first, strict=True)]
        description = "Recursive least squares"
        return System.of(step, np.empty(0), self.dt, inputs, list(map(Port, names)), description)

    def _front(self) -> ca.Function:
        """From the ports to the update's signals. `runs` counts each port's good samples in a row,
        and is −1 until the first one, which becomes the centre unless that is given."""
        count, inputs = len(self._signals), len(self.u)
        given, centre, runs = (ca.SX.sym(name, count) for name in ("given", "centre", "runs"))
        seen = ca.fabs(given) < math.inf
        free = ca.DM([name not in self.operating_point for name in self._signals])
        centre_next = ca.if_else(free * seen * (runs < 0), given, centre)
        scaled = ca.if_else(seen, (given - centre_next) / self._scales, 0)
        enough = self._layout.memory + 1
        runs_next = ca.if_else(seen, ca.fmin(ca.fmax(runs, 0) + 1, enough), ca.fmin(runs, 0))
        inputs_known = ca.mmin(runs_next[:inputs]) > self._layout.lags[-1]
        weights = inputs_known * (runs_next[inputs:] > self.nf)
        basis = [scaled[j] ** power for j in range(inputs) for power in range(1, self.degree + 1)]
        signals = ca.vertcat(*basis, scaled[inputs:], weights)
        return ca.Function("front", [given, centre, runs], [signals, centre_next, runs_next])

    def _back(self) -> tuple[list[str], ca.Function]:
        """The outputs' names, and their values in the user's units."""
        layout, inputs = self._layout, len(self.u)
        theta, scaled = ca.SX.sym("theta", layout.size), ca.SX.sym("y_hat", layout.outputs)
        centre = ca.SX.sym("centre", len(self._signals))
        shown = {}
        for i, output in enumerate(self.y):
            name = f"{output}_hat" if len(self.y) > 1 else "y_hat"
            shown[name] = centre[inputs + i] + self._scales[inputs + i] * scaled[i]
        shown |= {f"f{lag + 1}": theta[lag] for lag in range(self.nf)}
        for j in range(inputs):
            shown |= self._path(theta, j)
        for i, output in enumerate(self.y):
            ending = f"_{output}" if len(self.y) > 1 else ""
            for lag, position in enumerate(layout.noise[i]):
                shown[f"c{lag + 1}{ending}"] = theta[position]
            shown[f"bias{ending}"] = self._scales[inputs + i] * theta[layout.biases[i]]
        values = ca.vertcat(*shown.values())
        return list(shown), ca.Function("back", [theta, scaled, centre], [values])

    def _path(self, theta: Any, j: int) -> dict[str, Any]:
        """One input's estimates: b from its linear term, and each d by projection on that b."""
        positions, unit = self._layout.products(j), self._scales[j]
        at_rest = 1 + sum(theta[lag] for lag in range(self.nf))
        shown: dict[str, Any] = {}
        for i, output in enumerate(self.y):
            ending = f"_{output}_{self.u[j]}" if len(self._signals) > 2 else ""
            b = [theta[at] * self._scales[len(self.u) + i] / unit for at in positions[i, :, 0]]
            shown |= {f"b{lag + 1}{ending}": value for lag, value in enumerate(b)}
            shown[f"gain{ending}"] = _ratio(sum(b), at_rest)
        linear, *higher = (theta[each.ravel().tolist()] for each in np.moveaxis(positions, 2, 0))
        ending = f"_{self.u[j]}" if len(self.u) > 1 else ""
        for power, products in enumerate(higher, start=2):
            ratio = _ratio(ca.dot(linear, products), ca.sumsqr(linear))
            shown[f"d{power}{ending}"] = ratio / unit ** (power - 1)
        return shown

    @property
    def _signals(self) -> tuple[str, ...]:
        return (*self.u, *self.y)

    @property
    def _scales(self) -> np.ndarray:
        return np.array([self.scale.get(name, 1.0) for name in self._signals])

    @property
    def _layout(self) -> Layout:
        widths = (int(self.degree),) * len(self.u)
        return Layout(len(self.y), widths, *map(int, (self.nb, self.nf, self.nk, self.nc)))

    def _by_signal(self, setting: str, check: Any) -> dict[str, float]:
        values = getattr(self, setting)
        if not isinstance(values, Mapping):
            raise InputError(f"{setting} must map signals' names to numbers, not be {values!r}.")
        for name in values:
            if name not in self._signals:
                raise unknown("signal", name, self._signals, f"this RLS, for {setting}")
        return {name: check(f"{setting}[{name!r}]", value) for name, value in values.items()}


def _names(setting: str, names: Any) -> tuple[str, ...]:
    listed = as_names(names) if isinstance(names, Sequence) else ()
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"{setting} must be a signal's name or a list of names, not {names!r}.")
    return listed


def _ratio(top: Any, bottom: Any) -> Any:
    """0 until there is something to divide by."""
    return ca.if_else(ca.fabs(bottom) > 1e-150, top / bottom, 0)

"""What `tune` returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from pyident._support.findings import Finding
from pyident.data.dataset import AxesLike
from pyident.tuning.feedforward import Feedforward
from pyident.tuning.loop import Loop, Margins, Transient
from pyident.tuning.safety import OutputNoise
from pyident.tuning.settings import TIME_UNITS, Settings

RuleName = Literal["simc", "lambda", "amigo", "optimal"]
RULES = {"simc": "SIMC", "lambda": "Lambda", "amigo": "AMIGO", "optimal": "Optimal"}


@dataclass(frozen=True)
class Candidate:
    """One rule's answer. `basis` says what the rule was applied to."""

    rule: str
    controller: str
    settings: Settings
    margins: Margins
    load_error: float  # integrated absolute error after a unit load step; NaN if unstable
    basis: str
    closed_loop_time: float | None = None  # where it is not the rule's own

    @property
    def title(self) -> str:
        return f"{RULES[self.rule]} {self.controller.upper()}"


@dataclass(frozen=True)
class Spread:
    """The margins of one controller on models drawn from the fit's uncertainty."""

    draws: tuple[Margins, ...]

    @property
    def unstable_share(self) -> float:
        return float(np.mean([not each.stable for each in self.draws]))

    def interval(self, name: str) -> tuple[float, float]:
        """The central 95% of one of the fields of `Margins`."""
        values = [v for each in self.draws if not np.isnan(v := getattr(each, name))]
        low, high = np.quantile(values or [np.nan], [0.025, 0.975], method="nearest")
        return float(low), float(high)


@dataclass(frozen=True)
class SchedulePoint:
    """Settings for one level of the actuator, at which the measurement rests at `cv`."""

    mv: float
    cv: float
    process_gain: float
    settings: Settings
    margins: Margins


@dataclass(frozen=True)
class Signal:
    name: str
    unit: str = ""
    span: float | None = None


@dataclass(frozen=True, repr=False)
class Tuning:
    """Settings for one loop, with their margins, and the other rules' for comparison.

    `settings` and `margins` are always in seconds; `forms` and `to_dict` use `time_unit`.
    In a cascade this is the outer loop, and `inner` the tuning of the inner one.
    `setpoint_weight` and `measurement_filter` are proposals: the settings are safe without them.
    """

    mv: Signal
    cv: Signal
    chosen: Candidate
    candidates: tuple[Candidate, ...]
    loop: Loop
    time_unit: str = "s"
    operating_point: Mapping[str, float] = field(default_factory=dict)
    spread: Spread | None = None
    feedforward: Mapping[str, Feedforward] = field(default_factory=dict)
    inner: "Tuning | None" = None
    warnings: tuple[Finding, ...] = ()
    setpoint_weight: float = 1.0
    measurement_filter: float = 0.0
    noise: OutputNoise | None = None
    filtered_noise: OutputNoise | None = None
    schedule: tuple[SchedulePoint, ...] = ()
    relative_gain: float | None = None

    @property
    def settings(self) -> Settings:
        return self.chosen.settings

    @property
    def margins(self) -> Margins:
        return self.chosen.margins

    @property
    def forms(self) -> dict[str, dict[str, float] | None]:
        """Parallel, ideal and series settings. They are positive; the action carries the sign."""
        return self.settings.forms(self.time_unit)

    @property
    def percent_forms(self) -> dict[str, dict[str, float] | None] | None:
        """The same in percent of span, with each proportional band; None without both ranges."""
        if not (self.mv.span and self.cv.span):
            return None
        forms = self.settings.forms(self.time_unit, self.cv.span / self.mv.span)
        return {
            name: form and {**form, "proportional_band": 100 / next(iter(form.values()))}
            for name, form in forms.items()
        }

    def setpoint_response(self, duration: float = 0.0) -> Transient:
        """The predicted response to a unit set-point step, until it settles or for `duration`."""
        return self.loop.setpoint_step(self.settings, self.loop.clock(self.settings, duration))

    def load_response(self, duration: float = 0.0) -> Transient:
        """The predicted response to a unit step that is added to the controller's output."""
        return self.loop.load_step(self.settings, self.loop.clock(self.settings, duration))

    def to_dict(self) -> dict[str, Any]:
        """What `pyident tune --json` prints."""
        seconds = TIME_UNITS[self.time_unit]
        return {
            "mv": asdict(self.mv),
            "cv": asdict(self.cv),
            "time_unit": self.time_unit,
            "scan": self.loop.scan / seconds,
            "operating_point": dict(self.operating_point),
            "action": self.settings.action,
            **self._entry(self.chosen),
            "percent_of_span": self.percent_forms,
            "setpoint_weight": self.setpoint_weight,
            "measurement_filter": self.measurement_filter / seconds,
            "noise": self.noise and asdict(self.noise),
            "filtered_noise": self.filtered_noise and asdict(self.filtered_noise),
            "relative_gain": self.relative_gain,
            "schedule": [
                {"mv": each.mv, "cv": each.cv, "process_gain": each.process_gain}
                | {"action": each.settings.action, **each.settings.forms(self.time_unit)}
                for each in self.schedule
            ],
            "uncertainty": self.spread and self._uncertainty(self.spread),
            "feedforward": {
                name: {
                    "gain": each.gain,
                    **{key: getattr(each, key) / seconds for key in ("lead", "lag", "delay")},
                    "error_left": each.error_left,
                }
                for name, each in self.feedforward.items()
            },
            "candidates": [self._entry(each) for each in self.candidates],
            "inner": self.inner and self.inner.to_dict(),
            "warnings": list(self.warnings),
        }

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the loop after a set-point step and after a load step, under each rule.

        Args:
            ax: One matplotlib Axes for the set-point step alone, or four.

        Returns:
            The axes.
        """
        from pyident.report.tuning import plot_tuning

        return plot_tuning(self, ax)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import tuning_form

        return tuning_form(self).html()

    def _entry(self, candidate: Candidate) -> dict[str, Any]:
        seconds, margins = TIME_UNITS[self.time_unit], candidate.margins
        return {
            "rule": candidate.rule,
            "controller": candidate.controller,
            **candidate.settings.forms(self.time_unit),
            "filter_time": candidate.settings.tf / seconds,
            "margins": margins.in_unit(seconds),
            "load_error": candidate.load_error / seconds,
        }

    def _uncertainty(self, spread: Spread) -> dict[str, Any]:
        return {
            "draws": len(spread.draws),
            "unstable_share": spread.unstable_share,
            **{name: spread.interval(name) for name in ("gain", "phase", "ms")},
        }

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"<Tuning {self.mv.name} -> {self.cv.name}: {self.chosen.title}, kp={settings.kp:.4g}, "
            f"ti={settings.ti:.4g} s, td={settings.td:.4g} s, Ms={self.margins.ms:.3g}>"
        )

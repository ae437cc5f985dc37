"""What `retune` returns, and the replay of a log under other settings."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pyident._support.findings import Finding, labelled, serious
from pyident.data.dataset import AxesLike, Dataset
from pyident.data.samples import forward_filled
from pyident.estimate.result import FitResult
from pyident.tuning.controller import Stretch
from pyident.tuning.law import Law
from pyident.tuning.loop import Loop, Margins, Transient
from pyident.tuning.oscillation import Oscillation
from pyident.tuning.process import Process
from pyident.tuning.result import Tuning
from pyident.tuning.settings import TIME_UNITS, Settings


@dataclass(frozen=True)
class Current:
    """The controller that runs the loop now. Without a sound model it has no `margins`.

    Attributes:
        settings: As identified, or as given.
        scan: Its scan time in seconds. A log cannot show one below its own sample time.
        margins: On the fitted model.
        load_error: The integrated absolute error after a unit load step.
        acting: The settings with which `pyident.PID` would act the same.
    """

    settings: Settings
    scan: float
    acting: Settings = field(repr=False)
    margins: Margins | None = None
    load_error: float = np.nan


@dataclass(frozen=True)
class Valve:
    """A valve that sticks, in the unit of the controller's output."""

    band: float
    jump: float


@dataclass(frozen=True)
class Replay(Transient):
    """The measurement and the output that some settings would have given during the log."""

    error: float = np.nan  # the mean distance from the set point

    @property
    def travel(self) -> float:
        """The output's travel in an hour."""
        return float(
            np.abs(np.diff(self.mv)).sum() * 3600 / (self.time[1] - self.time[0]) / len(self.mv)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Retuning:
    """A running loop, and better settings for it. Whatever the log does not show is None.

    Attributes:
        data: The log.
        current: The running controller.
        fit: The plant's model.
        proposed: The settings to type in.
        oscillation: Its `period`, `amplitude` and `cause`: "valve", "tuning" or "outside".
        stiction: The valve's `band` and `jump`, if it sticks.
        history: Each controller that ran during the log, with its rows.
        stretches: The rows in which the loop was in manual, or saturated.
        replays: The logged set points and disturbances under the "current" and the "proposed".
        loop_fit: How much of the measurement a simulation of the loop gets from the set point
            alone, in percent.
        warnings: The findings.
    """

    data: Dataset
    current: Current | None = None
    fit: FitResult | None = None
    proposed: Tuning | None = None
    oscillation: Oscillation | None = None
    stiction: Valve | None = None
    history: tuple[Law, ...] = ()
    stretches: tuple[Stretch, ...] = ()
    replays: dict[str, Replay] = field(default_factory=dict)
    loop_fit: float | None = None
    loop: Loop | None = None
    time_unit: str = "s"
    warnings: tuple[Finding, ...] = ()

    @property
    def benefit(self) -> float | None:
        """The share of the replayed error that the proposed settings would remove."""
        if self.proposed is None or self.current is None:
            return None
        if "current" not in self.replays:
            return 1.0  # it is unstable
        return 1 - self.replays["proposed"].error / self.replays["current"].error

    def adding(self, *findings: Finding) -> "Retuning":
        """A copy with more findings."""
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *findings])))

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the log, and its replay under the current and the proposed settings.

        Args:
            ax: One matplotlib Axes for the measurement alone, or two.

        Returns:
            The axes.
        """
        from pyident.report.retuning import plot_retuning

        return plot_retuning(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """What `pyident retune --json` prints."""
        seconds, fit, cycle = TIME_UNITS[self.time_unit], self.fit, self.oscillation
        parameters = fit.parameters.short().items() if fit else ()
        return {
            "time_unit": self.time_unit,
            "current": self.current and self._current(self.current),
            "proposed": self.proposed and self.proposed.to_dict(),
            "benefit": self.benefit,
            "structure": fit and fit.structure,
            "parameters": {name: {"value": p.value, "std": p.std} for name, p in parameters},
            "loop_fit": self.loop_fit,
            "oscillation": cycle
            and {
                "period": cycle.period / seconds,
                "amplitude": cycle.amplitude,
                "cause": cycle.cause,
            },
            "stiction": self.stiction and asdict(self.stiction),
            "history": [
                {"rows": [each.first, each.end], **each.settings.forms(self.time_unit)}
                for each in self.history
            ],
            "stretches": [{"kind": e.kind, "rows": [e.first, e.end]} for e in self.stretches],
            "replays": {k: {"error": e.error, "travel": e.travel} for k, e in self.replays.items()},
            "warnings": list(self.warnings),
        }

    def _current(self, current: Current) -> dict[str, Any]:
        seconds, settings = TIME_UNITS[self.time_unit], current.settings
        return {
            "action": settings.action,
            **settings.forms(self.time_unit),
            "setpoint_weight": settings.setpoint_weight,
            "measurement_filter": settings.measurement_filter / seconds,
            "scan": current.scan / seconds,
            "margins": current.margins and current.margins.in_unit(seconds),
            "load_error": current.load_error / seconds,
        }

    def _repr_html_(self) -> str:
        from pyident.report.retuning import retuning_form

        return retuning_form(self).html()

    def __repr__(self) -> str:
        now, then = (
            f"kp={each.settings.kp:.4g}, ti={each.settings.ti:.4g} s" if each else "none"
            for each in (self.current, self.proposed)
        )
        headline = f"<Retuning {self.data.outputs[0]}: current {now}; proposed {then}>"
        return "\n".join([headline, *map(labelled, serious(self.warnings))])


def replay(
    process: Process,
    settings: Settings,
    data: Dataset,
    scan: float,
    latency: float = 0.0,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Replay:
    """The log under another controller: its measurement, plus the response to the other moves.

    That needs no estimate of the disturbances, and holds for an unstable process too.
    """
    dt, r, y, u = (
        data.dt,
        *(
            forward_filled(np.array(each, dtype=float))
            for each in (data.y if data.setpoint is None else data.setpoint, data.y, data.u)
        ),
    )
    num, den = (each[1:].tolist() for each in process.difference_equation(dt))
    terms = [(i, b) for i, b in enumerate(num, 1) if b]
    every, late = max(round(scan / dt), 1), round(latency / dt)
    h, (low, high), s = every * dt, limits, settings
    moves, effects = [0.0] * len(num), [0.0] * len(den)
    cv, mv, held, rate, seen = y.tolist(), u.tolist(), float(u[0]), 0.0, float(y[0])
    integral = held - s.kp * (s.setpoint_weight * r[0] - seen)
    for k, wanted in enumerate(r.tolist()):
        effect = sum(b * moves[-i] for i, b in terms)
        effects.append(effect - sum(a * effects[-i] for i, a in enumerate(den, 1)))
        cv[k] += effects[-1]
        if k % every == 0:
            change = (cv[max(k - late, 0)] - seen) * h / (s.measurement_filter + h)
            seen, rate = seen + change, (s.tf * rate - change) / (s.tf + h)
            direct = s.kp * (s.setpoint_weight * wanted - seen) + s.kd * rate
            held = min(max(direct + integral, low), high)
            integral = held - direct + s.ki * h * (wanted - seen)
        moves.append(held - mv[k])
        mv[k] = held
    return Replay(data.time, np.array(cv), np.array(mv), float(np.mean(np.abs(r - cv))))

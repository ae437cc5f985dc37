"""Finding the step in a record, and checking that it runs from one steady state to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.estimate.methods.step_test.levels import Levels, first_move, levels

_FEWEST_SAMPLES = 20
# Drift over the last quarter, as a share of the step: worth a warning, and too much to go on.
_STILL_CREEPING, _NOT_SETTLED = 0.02, 0.05
_RETURNED = 0.002  # an input that ends this near its start, as a share of its peak, came back
_WELL_MEASURED = 0.002  # standard error of a steady state, as a share of the step
_INSTEAD = 'method="pem", which needs no steady states'


@dataclass(frozen=True)
class StepResponse:
    """u and y from the step on, as deviations from the steady state (u_before, y_before).

    `u_error` is the standard error of u_before.
    """

    u: np.ndarray
    y: np.ndarray
    dt: float
    u_before: float
    y_before: float
    u_change: float
    y_change: float
    u_error: float = 0.0
    from_zero: bool = False
    warnings: tuple[Finding, ...] = ()

    @property
    def gain(self) -> float:
        return self.y_change / self.u_change

    @property
    def residence_time(self) -> float:
        """The area between the two signals, each scaled to end at 1: dead time plus all lags."""
        area = self.dt * np.sum(self.u / self.u_change - self.y / self.y_change)
        return max(float(area), 0.01 * self.dt * len(self.u))


def find_step(
    u: np.ndarray, y: np.ndarray, dt: float, names: tuple[str, str] = ("u", "y")
) -> list[StepResponse]:
    """The ways to read this record as a step test. NaN in y is bridged by a straight line.

    There is a second way where the signals may be deviations from a steady state at zero that
    the record shows poorly, or not at all. Only a fit can tell which of the two holds.
    """
    seen = np.flatnonzero(np.isfinite(y))
    if len(seen) < _FEWEST_SAMPLES:
        raise InputError(
            f"{names[1]} has {len(seen)} usable samples, and a step test needs {_FEWEST_SAMPLES}. "
            'Record more, or use method="pem".'
        )
    y = np.interp(np.arange(len(y)), seen, y[seen])
    onset = first_move(u)
    since = onset if onset < len(u) else 0
    record = _Record(u, y, dt, names, levels(u, since, onset), levels(y, since))
    readings, refusals = [], []
    for read in [record.as_found, *([record.from_zero] if record.may_start_at_zero() else [])]:
        try:
            readings.append(read())
        except InputError as refusal:
            refusals.append(refusal)
    if not readings:
        raise refusals[0]
    return readings


@dataclass(frozen=True)
class _Record:
    u: np.ndarray
    y: np.ndarray
    dt: float
    names: tuple[str, str]
    u_levels: Levels
    y_levels: Levels

    def as_found(self) -> StepResponse:
        onset = self.u_levels.onset
        if onset == len(self.u):
            raise InputError(
                f"There is no step in the record: {self.names[0]} never leaves its level by more "
                "than it varies anyway. If the step came before the first row, give the earlier "
                f"value (before=). For any other excitation, use {_INSTEAD}."
            )
        warnings = []
        if onset <= 2 and not self._jumps():
            text = (
                f"{self.names[0]} moves from the first row on, so that row is taken as the steady "
                "state. If the step came earlier, the model is wrong: give the earlier value "
                "(before=), or start the record sooner."
            )
            warnings.append(Finding("rest-assumed", text))
        before = self.u[:onset].mean(), self.y[: onset + 1].mean()
        return self._checked(onset, *before, warnings, u_error=self.u_levels.noise / np.sqrt(onset))

    def from_zero(self) -> StepResponse:
        warning = (
            f"The record shows little of the steady state before the step, so {self.names[0]} and "
            f"{self.names[1]} are taken as deviations from rest at 0, which the data bear out. If "
            "they are not, start the record sooner."
        )
        return self._checked(0, 0.0, 0.0, [Finding("rest-assumed", warning)], from_zero=True)

    def may_start_at_zero(self) -> bool:
        u_quiet = self.u[: self.u_levels.onset]
        y_quiet = self.y[: min(self.u_levels.onset + 1, self.y_levels.onset)]
        u_error = self.u_levels.noise / np.sqrt(len(u_quiet))
        y_error = self.y_levels.noise / np.sqrt(len(y_quiet))
        # The start of a smooth rise hides in the noise and lifts the mean, hence the wide margin.
        if abs(y_quiet.mean()) > 6 * y_error:
            return False
        if abs(u_quiet.mean()) > 6 * u_error:
            return not self._jumps() and self.y_levels.onset < len(self.y) / 4
        u_vague = u_error > _WELL_MEASURED * abs(self.u_levels.final)
        y_vague = y_error > _WELL_MEASURED * abs(self.y_levels.final)
        return bool(u_vague or y_vague) and len(u_quiet) < len(self.u) / 4

    def _jumps(self) -> bool:
        """Whether the input leaves its level at once, which proves that the step is on record."""
        onset = self.u_levels.onset
        if onset + 1 >= len(self.u):
            return False
        jump = abs(self.u[onset] - self.u[:onset].mean())
        after = abs(self.u[onset + 1] - self.u[onset])
        return bool(jump > max(3 * after, 0.2 * np.ptp(self.u)) or jump > 6 * self._ripple(onset))

    def _ripple(self, onset: int) -> float:
        """The input's usual move from one sample to the next, just after its onset."""
        return float(np.median(np.abs(np.diff(self.u[onset : onset + 10]))))

    def _checked(
        self, onset: int, u_before: float, y_before: float, warnings: list[Finding], **more: Any
    ) -> StepResponse:
        u, y = self.u[onset:] - u_before, self.y[onset:] - y_before
        u_change, y_change = self.u_levels.final - u_before, self.y_levels.final - y_before
        if len(u) < _FEWEST_SAMPLES // 2:
            raise InputError(
                f"The step in {self.names[0]} comes at row {onset} of {len(self.u)}, so the record "
                f"has not settled. Record for longer, or use {_INSTEAD}."
            )
        u_moved = abs(u_change) > max(_doubt(self.u_levels, onset), _RETURNED * np.abs(u).max())
        y_moved = abs(y_change) > max(_doubt(self.y_levels, onset), 0.02 * np.abs(y).max())
        if not y_moved:
            raise InputError(
                f"There is no step from one steady state to another: {self.names[1]} does not end "
                f"clearly away from where it began. Make a larger step and hold it, or use "
                f"{_INSTEAD}."
            )
        warnings += self._check_settled(u, y, y_change)
        if not u_moved:
            raise InputError(
                f"{self.names[1]} ends at a new level while {self.names[0]} is back at its start, "
                "so the plant integrates (or its gain is too high to measure from this step). "
                'Fit "ipdt" with method="pem".'
            )
        return StepResponse(
            u, y, self.dt, u_before, y_before, u_change, y_change, warnings=tuple(warnings), **more
        )

    def _check_settled(self, u: np.ndarray, y: np.ndarray, y_change: float) -> list[Finding]:
        drifts = (self.u_levels.drift / np.abs(u).max(), self.y_levels.drift / abs(y_change))
        drift, name = max(zip(drifts, self.names, strict=True))
        finding = f"{name} still moves by {drift:.0%} of its step over the record's last quarter"
        if drift <= _NOT_SETTLED:
            creeping = f"The record has barely settled: {finding}. A longer one is safer."
            return [Finding("not-settled", creeping, name)] if drift > _STILL_CREEPING else []
        if drifts[0] <= _STILL_CREEPING and _is_ramp(y):
            raise InputError(
                f"The record has not settled: {name} keeps ramping under a steady input, as an "
                'integrating plant does. Fit "ipdt" with method="pem"; or, if the plant is only '
                "slow, record for longer."
            )
        raise InputError(
            f"The record has not settled: {finding}. Record for longer, or use {_INSTEAD}."
        )


def _doubt(signal: Levels, quiet_samples: int) -> float:
    """Three standard errors of a signal's change. No quiet samples means a known start."""
    before = signal.noise / np.sqrt(quiet_samples) if quiet_samples else 0.0
    return 3 * float(np.hypot(signal.final_error, before))


def _is_ramp(y: np.ndarray) -> bool:
    """Whether the response rises about as fast at its end as halfway."""
    third, fourth = (
        np.polyfit(np.arange(len(part)), part, 1)[0] for part in np.array_split(y, 4)[2:]
    )
    return bool(abs(fourth - third) < 0.15 * abs(fourth))

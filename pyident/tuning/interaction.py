"""Several loops on one plant: which input should control which output, and what an MPC needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, as_finding
from pyident._support.names import listed, unknown
from pyident._support.text import number
from pyident.data.dataset import Dataset, Names, as_names, sample_time
from pyident.tuning.channel import Channel, Tunable, any_channel
from pyident.tuning.process import Process

# Closing the other loops changes a loop's gain by 1 over its relative gain.
_MILD = 1.5
_NEARLY_SINGULAR = 25.0
_SETTLED, _COEFFICIENTS = 0.01, 120


@dataclass(frozen=True, eq=False)
class Interaction:
    """How the loops of a plant act on each other, at rest.

    Attributes:
        inputs: The manipulated inputs, a column for each.
        outputs: A row for each.
        gains: The static gains; for a path that integrates, the slope of its step response.
        rga: The relative gain array. It is NaN where the gains are singular.
        pairing: For each output, the input that should control it. Empty if none will do.
        warnings: The findings.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    gains: np.ndarray
    rga: np.ndarray
    pairing: Mapping[str, str]
    warnings: tuple[Finding, ...] = ()

    def relative_gain(self, mv: str, cv: str) -> float:
        """The loop's gain with the others open, over its gain with them closed."""
        return float(self.rga[self.outputs.index(cv), self.inputs.index(mv)])

    def to_dict(self) -> dict[str, Any]:
        """What `pyident interaction --json` prints."""
        names = {"inputs": list(self.inputs), "outputs": list(self.outputs)}
        arrays = {"gains": self.gains.tolist(), "rga": self.rga.tolist()}
        return {**names, **arrays, "pairing": dict(self.pairing), "warnings": list(self.warnings)}


def interaction(
    model: Tunable, *, disturbances: Names = (), at: Mapping[str, float] | None = None
) -> Interaction:
    """The gain matrix and the relative gain array (RGA) of a MIMO model, with a pairing.

    Args:
        model: A model, a fit's result, or a python-control system.
        disturbances: Inputs that no controller moves.
        at: Inputs at which a nonlinear model is linearised; by default its operating point.

    Returns:
        The arrays and the pairing, with a finding for each loop that the others disturb.

    Example:
        >>> gains = {"gain[y1,u1]": 1, "gain[y1,u2]": 3, "gain[y2,u1]": 2, "gain[y2,u2]": -1}
        >>> ports = {"inputs": ["u1", "u2"], "outputs": ["y1", "y2"]}
        >>> pyident.interaction(pyident.BlockModel("fopdt", values=gains, **ports)).pairing
        {'y1': 'u2', 'y2': 'u1'}
    """
    channel = _located(model, at, as_names(disturbances))
    found = interaction_of(channel, as_names(disturbances))
    findings = [as_finding(each, "serious") for each in channel.model.cautions]
    findings += found.warnings
    for cv, mv in found.pairing.items():
        findings += loop_findings(found, mv, cv)
    return Interaction(**{**vars(found), "warnings": tuple(findings)})


def step_coefficients(
    model: Tunable,
    *,
    dt: float | None = None,
    count: int | None = None,
    at: Mapping[str, float] | None = None,
) -> Dataset:
    """The unit step response of every path, as a model predictive controller takes it.

    Args:
        model: A model, a fit's result, or a python-control system.
        dt: The controller's sample time in seconds; by default the model's.
        count: How many coefficients; by default as many as the slowest path takes to settle.
        at: Inputs at which a nonlinear model is linearised.

    Returns:
        A signal "OUTPUT/INPUT" for each path, at dt, 2·dt, ... after the step.

    Example:
        >>> model = pyident.BlockModel("ipdt", values={"gain": 0.5, "delay": 2})
        >>> pyident.step_coefficients(model, count=4)["y/u"].tolist()
        [0.0, 0.0, 0.5, 1.0]
    """
    channel = _located(model, at)
    ports, units = channel.model, channel.model.units
    paths = {(y, u): channel.path_from(u, y) for y in ports.outputs for u in ports.inputs}
    for (y, u), path in paths.items():
        if not path.stable:
            raise InputError(f"The model is unstable from {u} to {y}: its step response explodes.")
    if count is not None and not (isinstance(count, Integral) and 0 < count <= 1e6):
        raise InputError(f"The count of coefficients must be from 1 to a million, not {count!r}.")
    settling = max(map(_settling_time, paths.values()), default=0.0)
    dt = sample_time(ports.dt or settling / _COEFFICIENTS if dt is None else dt)
    notes = [as_finding(each, "serious") for each in ports.cautions]
    if count is not None and count * dt < settling:
        text = (
            f"The coefficients end at {number(count * dt)} s, but the model takes "
            f"{number(settling)} s to settle. Take more of them, or a longer sample time."
        )
        notes.append(Finding("steps-not-settled", text))
    count = count or int(np.clip(np.ceil(settling / dt), 1, 1e6))
    steps = {f"{y}/{u}": np.cumsum(path.pulse(dt, count, dt)) for (y, u), path in paths.items()}
    per = {f"{y}/{u}": f"{units[y]} per {units[u]}" for y, u in paths if {y, u} <= units.keys()}
    return Dataset(None, steps, dt, start=dt, units=per, notes=notes)


def interaction_of(channel: Channel, disturbances: Sequence[str]) -> Interaction:
    outputs = channel.model.outputs
    inputs = tuple(name for name in channel.model.inputs if name not in disturbances)
    if not inputs:
        raise InputError("The model has no input left for a controller to move.")
    paths = [[channel.path_from(u, y) for u in inputs] for y in outputs]
    gains = np.array([[each.gain for each in row] for row in paths])
    # Just above zero frequency, paths that integrate need no special case.
    w = np.array([1e-7 / max(each.time_scales[1] for row in paths for each in row)])
    rga = _relative_gains(np.array([[each.response(w)[0] for each in row] for row in paths]))
    pairs = _pairs(rga)
    pairing = {outputs[row]: inputs[column] for row, column in pairs}
    findings = []
    if not pairs or np.abs(rga).max() > _NEARLY_SINGULAR:
        text = (
            f"{listed(inputs)} cannot set {listed(outputs)} independently: no pairing has "
            "relative gains that are positive and moderate. Control fewer outputs."
        )
        findings.append(Finding("no-pairing", text))
    return Interaction(inputs, outputs, gains, rga, pairing, tuple(findings))


def loop_findings(found: Interaction, mv: str, cv: str) -> list[Finding]:
    """What closing the other loops would do to this one."""
    relative = found.relative_gain(mv, cv)
    if 1 / _MILD <= relative <= _MILD or np.isnan(relative) or min(found.rga.shape) < 2:
        return []
    better = found.pairing.get(cv, mv)
    advice = f"Control {cv} with {better}." if better != mv else "Tune more slowly, or use an MPC."
    start = f"The relative gain from {mv} to {cv} is {number(relative, 3)}: closing the other loops"
    if relative <= 0:
        text = f"{start} reverses its action, and makes it unstable. {advice}"
        return [Finding("pairing-reverses", text, cv, "serious")]
    text = f"{start} multiplies its gain by {number(1 / relative, 2)}, which its margins leave out."
    return [Finding("loops-interact", f"{text} {advice}", cv)]


def _located(model: Any, at: Mapping[str, float] | None, names: Sequence[str] = ()) -> Channel:
    channel = any_channel(model)
    for name in (*(at or ()), *names):
        if name not in channel.model.inputs:
            raise unknown("input", name, channel.model.inputs, "the model")
    return channel.moved_to(at or {})


def _relative_gains(response: np.ndarray) -> np.ndarray:
    """Rows and columns are scaled first, so that units do not decide what is singular."""
    for axis in (1, 0):
        sizes = np.abs(response).max(axis=axis, keepdims=True)
        response = response / np.where(sizes > 0, sizes, 1)
    if np.linalg.matrix_rank(response, rtol=1e-6) < min(response.shape):
        return np.full(response.shape, np.nan)
    return (response * np.linalg.pinv(response).T).real.round(9) + 0.0


def _pairs(rga: np.ndarray) -> list[tuple[int, int]]:
    """The rows and columns whose relative gains are positive, and nearest to 1 by ratio."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.log(np.where(rga > 0, rga, 1e-300)) ** 2)
    return list(zip(rows, columns, strict=True)) if np.all(rga[rows, columns] > 0) else []


def _settling_time(path: Process) -> float:
    """Until the step response, or its slope if it integrates, stays within 1% of its end."""
    if not path.gain:
        return 0.0
    rates = -path.poles.real[path.poles != 0]
    h = 12 * max(path.time_scales[1], 1 / rates.min(initial=np.inf)) / 3000
    curve = np.diff(np.cumsum(path.pulse(h, 3000)), max(path.integrators, 0))
    moving = np.abs(curve - curve[-1]) > _SETTLED * np.abs(curve).max()
    return h * (np.flatnonzero(moving).max(initial=0) + 2)

"""Noise models: what the past errors of a simulation tell of its next one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca

from pyident.engine.residuals import as_predictor
from pyident.engine.step import Step
from pyident.models.arguments import require_count

# Of an unstable state at the start, over that of the noise.
_FIRST_VARIANCE = 100.0


@dataclass(frozen=True)
class Arma:
    """C/D on each output, with nc and nd coefficients after the leading 1."""

    nc: int
    nd: int
    keyword: ClassVar[str] = "arma"

    def __post_init__(self) -> None:
        require_count(self, "nc", 0, 40)
        require_count(self, "nd", 0, 40)

    def __str__(self) -> str:
        return f"arma({self.nc},{self.nd})"


@dataclass(frozen=True)
class Shared:
    """C/F on each output, where F is the one denominator of all the filters to the outputs."""

    nc: int = 0
    keyword: ClassVar[str] = "shared"

    def __post_init__(self) -> None:
        require_count(self, "nc", 0, 40)

    def __str__(self) -> str:
        return f"shared({self.nc})"


Noise = Arma | Shared
# For each output, where the coefficients of C and of D stand in p.
Filters = Sequence[tuple[list[int], list[int]]]


def coefficients(
    noise: Noise | None, outputs: Sequence[str], first: int
) -> tuple[list[str], Filters]:
    """The names of a noise model's own coefficients, and their places in p from `first` on."""
    names: list[str] = []

    def placed(stem: str, count: int, output: str) -> list[int]:
        tag = f"[{output}]" * (len(outputs) > 1)
        names.extend(f"noise.{stem}{i + 1}{tag}" for i in range(count))
        return list(range(first + len(names) - count, first + len(names)))

    nc, nd = noise.nc if noise else 0, noise.nd if isinstance(noise, Arma) else 0
    return names, [(placed("c", nc, output), placed("d", nd, output)) for output in outputs]


def predictor(step: Step, filters: Filters, growing: Sequence[Sequence[int]] = ()) -> Step:
    """Any step with a noise model. It takes (u, y, observed), and its x ends with the noise's.

    Its p begins with the step's, and goes on as far as the filters reach. `growing` gives for
    each output the states that may be unstable. The innovations then correct those too, so that
    the predictor is stable though the step is not, and x ends with their covariances.
    """
    places = tuple(tuple(each) for pair in filters for each in pair)
    if not any(places) and not any(growing):
        return as_predictor(step)
    if (key := (predictor, places, tuple(map(tuple, growing)))) not in step.derived:
        size = 1 + max(max(each, default=0) for each in places)
        step.derived[key] = _predictor(step, filters, size, growing)
    return step.derived[key]


def _predictor(step: Step, filters: Filters, size: int, growing: Sequence[Sequence[int]]) -> Step:
    kind = step.kind
    x, _, own, received = step.symbols()
    inputs, p = kind.sym("inputs", step.nu + 2 * step.ny), kind.sym("p", max(size, own.numel()))
    u, y, observed = ca.vertsplit(inputs, [0, step.nu, step.nu + step.ny, inputs.numel()])
    own = ca.vertsplit(p, [0, own.numel(), p.numel()])[0]
    x_next, simulated, sent, wires = step.opened(x, u, own, received)
    x_start, fill = step.start(u, own)
    z, z_next, predicted = [], [], []
    for i, positions in enumerate(filters):
        c, d = ([p[j] for j in each] for each in positions)
        states = [kind.sym("z") for _ in range(max(len(c), len(d)))]
        z += states
        z_next += noise_step(states, y[i] - simulated[i], observed[i], c, d)
        predicted.append(simulated[i] + (states[0] if states else 0))
    for i, own_states in enumerate(growing):
        if own_states:
            at = list(own_states)
            slopes = ca.jacobian(ca.vertcat(x_next[at], _closed(simulated[i], wires)), x)[:, at]
            spread, spread_next, gain = _observer(slopes[:-1, :], slopes[-1, :], observed[i])
            x_next[at] += gain * (y[i] - simulated[i])
            z, z_next = z + spread, z_next + spread_next
    return Step.of(
        ca.vertcat(x, *z), inputs, p,
        x_next=[x_next, *z_next], y=predicted, x_start=[x_start, *[0] * len(z)],
        received=received, sent=sent, fill=fill, lags=step.lags(own), wires=wires,
    )  # fmt: skip


def _closed(expression: Any, wires: tuple[Any, Any]) -> Any:
    """In terms of the step's own symbols, without its inner wires."""
    return ca.substitute_inplace([wires[0]], [wires[1]], [expression], False)[1][0]


def _observer(a: Any, c: Any, observed: Any) -> tuple[list[Any], list[Any], Any]:
    """A Kalman filter with no process noise: its covariance's entries, their next values, its gain.

    That is the least gain that is stable. It mirrors each unstable pole into the unit circle, so
    the errors are the free run's through an all-pass filter, and noise keeps its colour.
    """
    size = a.size1()
    entries = [(i, j) for i in range(size) for j in range(i + 1)]
    states = {each: type(a).sym("covariance") for each in entries}
    rows = [[states[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
    first = _FIRST_VARIANCE * type(a).eye(size)  # the states hold the change, so they start at 0
    covariance = first + ca.blockcat(rows)
    cross = a @ covariance @ c.T
    gain = observed * cross / (c @ covariance @ c.T + 1)
    following = a @ covariance @ a.T - gain @ cross.T - first
    return list(states.values()), [following[each] for each in entries], gain


def noise_step(z: list[Any], error: Any, observed: Any, c: list[Any], d: list[Any]) -> list[Any]:
    """The next state of C/D in innovations form, where z[0] foretells the simulation's `error`.

    A sample that was not observed has no innovation.
    """
    if not z:
        return []
    c, d = ([*each, *[0] * (len(z) - len(each))] for each in (c, d))
    innovation = observed * (error - z[0])
    return [
        later + (c_i - d_i) * innovation - d_i * z[0]
        for later, c_i, d_i in zip([*z[1:], 0], c, d, strict=True)
    ]

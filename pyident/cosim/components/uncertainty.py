"""What an estimator assumes: noise levels, first uncertainty and bounds, with their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cosim.components import settings
from pyident.cosim.components.dynamics import NOISE, OnlineModel, StepDynamics
from pyident.engine.system import Port
from pyident.estimate.source import by_name

# The first standard deviation, as a share of a plant's state, and of anything else.
_STATE_SHARES, _PARAMETER_SHARE = (0.1, 0.5), 0.3
# In changes that move an output by its noise: a plain error, and a state's noise in a sample.
_PLAIN, _DEFAULT_NOISE = 30.0, 0.1
_TEST_SAMPLES, _TEST_HOLD = 60, 5
# Exact dependence shows as a gap among the singular values, and poor conditioning as a slope.
_GAP, _SMALL = 1e4, 1e-6


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """Standard deviations: `noise` by measured output, `walk` and `first` by uncertain state.

    `start` replaces the model's own first values, by place in x, which `low` and `high` bound.
    """

    noise: np.ndarray
    walk: np.ndarray
    first: np.ndarray
    start: dict[int, float]
    low: np.ndarray
    high: np.ndarray
    warnings: list[Finding]

    @classmethod
    def of(
        cls,
        dynamics: OnlineModel,
        noise: np.ndarray,
        process_noise: Mapping[str, float] | None,
        estimate: Mapping[str, float],
        start: Any = None,
        start_std: Any = None,
        bounds: Any = None,
    ) -> "NoiseLevels":
        places, uncertain = dynamics.places, dynamics.uncertain
        shown = [*dynamics.states, *estimate]
        if not shown:
            raise InputError(
                f"There is nothing to estimate: {dynamics.source.name} has no state. Name a "
                "parameter or a load in estimate."
            )
        if idle := [name for name in dynamics.idle(len(noise)) if name in estimate]:
            raise InputError(
                f"{listed(idle)} acts on no measured output while {dynamics.source.name} runs, so "
                "it cannot be estimated. Leave it out, or measure a variable that it moves."
            )
        given = {places[n]: v for n, v in by_name("start", start, require.finite, shown).items()}
        x = dynamics.start(dynamics.operating_point)
        x[list(given)] = list(given.values())
        low, high = _bounds(dynamics, by_name("bounds", bounds, require.interval, shown), x, given)
        x = np.clip(x, low, high)

        effects = _effects(dynamics, x, noise)
        with np.errstate(divide="ignore"):
            resolution = 1 / np.abs(effects).max(axis=0, initial=0)
        first = np.array(
            [
                _first(dynamics, at, x[at], each)
                for at, each in zip(uncertain, resolution, strict=True)
            ]
        )
        walk = np.zeros(len(uncertain))
        if process_noise is None:
            own = np.isin(uncertain, [places[name] for name in dynamics.states])
            walk[own] = _DEFAULT_NOISE * np.minimum(resolution, first / _PLAIN)[own]
        inputs = [port.name for port in dynamics.inputs]
        known = by_name("process_noise", process_noise, _kept, [*dynamics.states, *inputs])
        for name, std in {**known, **estimate}.items():
            is_noise = name in known and name in inputs
            at = uncertain.index(places[name + NOISE if is_noise else name])
            walk[at], first[at] = std, std if is_noise else first[at]
        for name, std in by_name("start_std", start_std, require.not_negative, shown).items():
            first[uncertain.index(places[name])] = std
        columns = [uncertain.index(places[name]) for name in shown]
        # What is said to be known at all times need not be seen.
        doubt = np.where(first + walk > 0, first + walk, np.nan)
        warnings = _unobservable(dynamics, shown, (effects * doubt)[:, columns])
        return cls(noise, walk, first, given, low, high, warnings)

    @property
    def variances(self) -> np.ndarray:
        """As the filter's step takes them."""
        return np.concatenate([self.noise, self.walk, self.first]) ** 2

    def at_start(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first x and its covariance, from the model's own first x."""
        own[list(self.start)] = list(self.start.values())
        return own, np.diag(self.first**2)


def _kept(name: str, value: float) -> float:
    return value


def _first(dynamics: OnlineModel, at: int, value: float, resolution: float) -> float:
    """A first standard deviation: from the value's own size, or else from its effect."""
    port, plant, plain = dynamics.named.get(at), dynamics.source.plant, _PLAIN * resolution
    if port is None:
        return plain if np.isfinite(plain) else 0.0
    if port.name in dynamics.discrete:
        return 0.0
    variable = plant.variables.get(port.name) if plant else None
    nominal = abs(variable.nominal or 0.0) if variable else 0.0
    if port.name not in dynamics.states and (size := abs(value) or nominal):
        return _PARAMETER_SHARE * size
    if plant and (size := max(abs(value), nominal)):
        return float(np.clip(plain, *np.multiply(_STATE_SHARES, size)))
    return plain if np.isfinite(plain) else 1.0


def _bounds(
    dynamics: OnlineModel,
    given: Mapping[str, tuple[float, float]],
    x: np.ndarray,
    start: Mapping[int, float],
) -> tuple[np.ndarray, np.ndarray]:
    """The given ones, within those that the model declares."""
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    for at, port in dynamics.named.items():
        own, asked = declared(port), given.get(port.name, settings.UNLIMITED)
        low[at], high[at] = max(own[0], asked[0]), min(own[1], asked[1])
        if low[at] > high[at]:
            raise InputError(
                f"The bounds of {port.name}, {asked[0]:g} to {asked[1]:g}, lie outside the range "
                f"that {dynamics.source.name} declares, {own[0]:g} to {own[1]:g}."
            )
        if at in start and not low[at] <= x[at] <= high[at]:
            raise InputError(
                f"{port.name} starts at {x[at]:g}, outside its bounds {low[at]:g} to {high[at]:g}."
            )
    return low, high


def declared(port: Port) -> tuple[float, float]:
    return -np.inf if port.low is None else port.low, np.inf if port.high is None else port.high


def _effects(dynamics: OnlineModel, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How each uncertain state moves each measurement of a short test, in units of its noise."""
    centre, rng = dynamics.operating_point, np.random.default_rng(0)
    low, high = np.reshape([declared(port) for port in dynamics.inputs], (-1, 2)).T
    move = np.where(centre != 0, np.abs(centre), np.where(np.isfinite(high - low), high - low, 10))
    move = np.minimum(move, high - low) / 10
    carried, rows, u = np.eye(len(dynamics.uncertain)), [], centre
    for k in range(_TEST_SAMPLES + len(x) - len(dynamics.named)):
        x, _, a, c = dynamics.linearised(x, u, k)
        row = c[: len(noise)] @ carried / noise[:, None]
        if not np.isfinite(row).all():
            break
        rows.append(row)
        carried = a @ carried
        if np.abs(carried).max() > 1e3 * max(np.abs(a).max(), 1):  # an unstable model
            break
        if k % _TEST_HOLD == 0:
            u = np.clip(centre + move * rng.uniform(-1, 1, len(centre)), low, high)
    if not rows:
        raise InputError(
            f"The outputs of {dynamics.source.name}, or their slopes, are no numbers at its start. "
            "Check its parameters, or give other first values in start."
        )
    return np.vstack(rows)


def _unobservable(dynamics: OnlineModel, names: list[str], effects: np.ndarray) -> list[Finding]:
    size = np.linalg.norm(effects, axis=0)
    # Differences of an FMU's runs carry its solver's errors.
    floor = 0.0 if isinstance(dynamics, StepDynamics) else _SMALL * np.nanmax(size, initial=0)
    found = [
        Finding(
            "unobservable",
            f"The measurements do not show {name}, at least near the start. Its estimate is only "
            "the model's own. Measure something that it moves.",
            name,
            "serious",
        )
        for name, each in zip(names, size, strict=True)
        if each <= floor
    ]
    seen = np.flatnonzero(size > floor)
    if len(seen) < 2:
        return found
    _, values, directions = np.linalg.svd(effects[:, seen] / size[seen], full_matrices=False)
    gaps = np.flatnonzero((values[1:] < _SMALL) & (_GAP * values[1:] < values[:-1]))
    if len(gaps) and values[gaps[0]] > _SMALL:
        share = np.linalg.norm(directions[gaps[0] + 1 :], axis=0)
        together = [names[at] for at in seen[share > 0.05]]
        # A fitted model may hold one lag twice, which harms nothing that has a meaning.
        if dynamics.source.plant or not set(together) <= set(dynamics.states):
            text = (
                f"The measurements cannot tell {listed(together)} apart, so their estimates may "
                "all be wrong together. Estimate fewer, or measure more."
            )
            found.append(Finding("unobservable", text, together[-1], "serious"))
    return found

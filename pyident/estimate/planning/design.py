"""`pyident.design_experiment`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyident._support import require
from pyident._support.errors import InputError, RunError
from pyident._support.findings import warn
from pyident._support.names import listed, unknown
from pyident._support.progress import progress
from pyident.data.excitation import excite
from pyident.engine.problem import column_norms
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.estimate.planning.experiment import PlannedTest, experiment
from pyident.estimate.planning.identifiability import Identifiability, assessed
from pyident.estimate.source import Limits, Modelled, Subject, by_name

_MOST_LEVELS = 100
# By default, as many tries as this many operations allow. Work, unlike time, is the same anywhere.
_OPERATIONS, _FEWEST_TRIES, _MOST_TRIES = 1e10, 400, 4000
_RANDOM_SHARE = 0.2
_FAINT = 1e-6  # a direction that no input makes stronger is not worth designing for
# A move that loses about this much is still taken at first, so that the search leaves local optima.
_LENIENCE = 0.05


def design_experiment(
    model: Modelled,
    free: Mapping[str, tuple[float | None, float | None] | None] | Sequence[str] | None,
    limits: Mapping[str, Sequence[float]],
    *,
    samples: int,
    dt: float | None = None,
    noise: Mapping[str, float] | None = None,
    rate_limits: Mapping[str, float] | None = None,
    output_limits: Limits | None = None,
    other_inputs: Mapping[str, ArrayLike] | None = None,
    hold: float | None = None,
    settle: float | None = None,
    start_time: float | None = None,
    tries: int | None = None,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """The input that best determines the parameters, within limits. It begins at rest.

    It makes both the joint confidence region and each standard deviation small. Parameters that
    even this input cannot determine are warned of.

    Args:
        model: As in `identifiability`.
        free: As in `identifiability`.
        limits: (low, high) for each input that may move. The others stay as they rest.
        samples: The length of the test.
        dt: As in `identifiability`.
        noise: As in `identifiability`.
        rate_limits: An input's largest move in one sample.
        output_limits: (low, high) for outputs, or for any variable of a plant. They hold for the
            model, so leave a margin for its errors.
        other_inputs: Signals or numbers for inputs that are not yours to move, as the weather.
        hold: The shortest time between changes, in seconds; by default 1% of the test.
        settle: As in `identifiability`.
        start_time: As in `identifiability`.
        tries: How many inputs to try: by default 4,000, or down to 400 for a slow model.
        seed: The same seed gives the same signals.

    Returns:
        The signals by name, as `excite` gives them, with any `other_inputs`.

    Example:
        >>> lag = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 10})
        >>> u = pyident.design_experiment(
        ...     lag, ["gain"], {"u": (0, 1)}, samples=50, noise={"y": 0.1}, tries=200
        ... )
        >>> u["u"][:4].tolist()
        [0.0, 1.0, 1.0, 1.0]
    """
    signals, found = designed(
        model, free, limits, samples=samples, dt=dt, noise=noise, rate_limits=rate_limits,
        output_limits=output_limits, other_inputs=other_inputs, hold=hold, settle=settle,
        start_time=start_time, tries=tries, seed=seed,
    )  # fmt: skip
    warn(*(each for each in found.warnings if each.code == "not-determined"))
    return signals


def designed(
    model: Modelled,
    free: Any,
    limits: Mapping[str, Sequence[float]],
    *,
    samples: int,
    dt: float | None,
    noise: Mapping[str, float] | None,
    rate_limits: Mapping[str, float] | None,
    output_limits: Limits | None,
    other_inputs: Mapping[str, ArrayLike] | None,
    hold: float | None,
    settle: float | None,
    start_time: float | None,
    tries: int | None,
    seed: int,
) -> tuple[dict[str, np.ndarray], Identifiability]:
    """The signals, and what they would determine."""
    source = Subject.of(model, dt)
    moved = list(excite("levels", limits, samples=samples, dt=source.dt, seed=seed))
    ranges = by_name("output_limits", output_limits, require.interval)
    others = by_name("other_inputs", other_inputs, partial(_signal, int(samples)))
    if both := others.keys() & set(moved):
        raise InputError(f"{listed(both)} is in limits and in other_inputs; keep one.")
    test = experiment(model, free, dt, noise, settle, start_time, [*moved, *others], list(ranges))
    ports, names = test.source.inputs, [port.name for port in test.source.inputs]
    for name in {*moved, *others} - set(names):
        raise unknown("input", name, names, source.name)
    rates = by_name(
        "rate_limits",
        rate_limits,
        lambda name, rate: require.positive_or_none(name, rate or 0),
        moved,
    )
    low, high = np.array([limits.get(p.name, (p.start, p.start)) for p in ports], dtype=float).T
    for name, least, most in zip(names, low, high, strict=True):
        own = test.source.declared(name)
        if least < own[0] or most > own[1]:
            raise InputError(
                f"The limits of {name} pass the range that {source.name} declares, {own[0]:g} to "
                f"{own[1]:g}."
            )
    width = np.ceil(
        (require.positive_or_none("hold", hold) or samples * source.dt / _MOST_LEVELS) / source.dt
        - 1e-9
    )
    if 2 * width > samples:
        raise InputError(f"A hold of {hold:g} s leaves no room for a change; add samples.")
    outputs = [ranges.get(port.name, (-np.inf, np.inf)) for port in test.source.outputs]
    search = _Search(
        test, int(samples), int(width), low, high, np.clip([p.start for p in ports], low, high),
        np.array([rates.get(name, np.inf) for name in names]), np.array(outputs).T,
        {names.index(name): signal for name, signal in others.items()},
    )  # fmt: skip
    usual = np.clip(_OPERATIONS / (test.work * samples), _FEWEST_TRIES, _MOST_TRIES)
    count = int(usual) if tries is None else require.whole_number("tries", tries, 10)
    u = search.best(count, np.random.default_rng(seed))
    return {name: u[:, names.index(name)] for name in (*moved, *others)}, assessed(test, u)


@dataclass(frozen=True, eq=False)
class _Search:
    """Simulated annealing on levels, each held for `width` samples and reached within the rates.

    The best inputs mostly jump between their limits, and there are many local optima. So it
    exchanges whole stretches, and needs no derivative by the input, which an FMU would not give.
    """

    test: PlannedTest
    samples: int
    width: int
    low: np.ndarray
    high: np.ndarray
    rest: np.ndarray
    rates: np.ndarray
    output_limits: np.ndarray
    others: dict[int, np.ndarray]

    def best(self, tries: int, rng: np.random.Generator) -> np.ndarray:
        resting = np.tile(self.rest, (-(-self.samples // self.width), 1))
        starts = [resting, *(self._random(resting, rng) for _ in range(int(_RANDOM_SHARE * tries)))]
        with progress("Designing the test, try", tries) as advance:
            tried = []
            for levels in starts:
                tried.append(self._tried(levels))
                advance("")
            if all(excess == np.inf for excess, _ in tried):
                raise RunError(f"The run of {self.test.source.name} failed on every input tried.")
            rank = max(
                int(np.sum(s > max(self.test.rank_tolerance, _FAINT))) for _, (s, *_) in tried
            )
            if not rank:
                raise InputError(f"No input shows any effect of {listed(self.test.names)}.")
            costs = [(excess, _cost(spectrum, rank)) for excess, spectrum in tried]
            here = best = min(zip(costs, starts, strict=True), key=lambda each: each[0])
            for left in np.linspace(1, 0, tries - len(starts)):
                levels = self._moved(here[1], rng)
                excess, spectrum = self._tried(levels)
                cost = _cost(spectrum, rank)
                if (excess, cost - _LENIENCE * left**3 * rng.exponential()) < here[0]:
                    here = (excess, cost), levels
                    best = here if here[0] < best[0] else best
                advance("")
        u = self._signal(best[1])
        if best[0][0] > 0:
            self._refuse(self.test.predicted(u)[1])
        return u

    def _signal(self, levels: np.ndarray) -> np.ndarray:
        u = np.repeat(levels, self.width, axis=0)[: self.samples]
        u[: self.width] = self.rest
        if np.isfinite(self.rates).any():
            u = run(_rate_limiter(len(self.rates)), np.minimum(self.rates, 1e300), u)
        u = np.clip(u, self.low, self.high)
        for at, signal in self.others.items():
            u[:, at] = signal
        return u

    def _tried(self, levels: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
        """How far the outputs pass their limits, and the scaled Jacobian's decomposition."""
        jacobian, y = self.test.predicted(self._signal(levels))
        if not np.isfinite(jacobian.sum() + y.sum()):
            return np.inf, (np.zeros(jacobian.shape[1]),) * 3
        excess = np.maximum(np.maximum(self.output_limits[0] - y, y - self.output_limits[1]), 0)
        scale = column_norms(jacobian)
        _, strengths, directions = np.linalg.svd(np.linalg.qr(jacobian / scale, "r"))
        strengths = np.pad(strengths, (0, len(scale) - len(strengths)))
        return float(excess.sum()), (strengths, directions, scale)

    def _random(self, resting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Two levels or many, at any pace. Under limits on the outputs, some are gentler."""
        changes = rng.random(resting.shape) < len(resting) ** -rng.random()
        shares = rng.random(resting.shape)
        shares = shares.round() if rng.random() < 0.7 else shares
        latest = np.maximum.accumulate(changes * np.arange(len(resting))[:, None])
        levels = self.low + np.take_along_axis(shares, latest, 0) * (self.high - self.low)
        gentle = np.isfinite(self.output_limits).any() and rng.random() < 0.7
        return resting + (levels - resting) * (rng.random() if gentle else 1)

    def _moved(self, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With one stretch of one input set to a limit or any level, nudged, or moved in time."""
        while True:
            moved, at = levels.copy(), rng.choice(np.flatnonzero(self.high > self.low))
            first, length = rng.integers(len(levels)), int((len(levels) / 2) ** rng.random())
            stretch, kind = moved[first : first + length, at], rng.random()
            low, high = self.low[at], self.high[at]
            if kind < 0.4:
                stretch[:] = rng.choice([low, high])
            elif kind < 0.5:
                stretch[:] = rng.uniform(low, high)
            elif kind < 0.75:
                stretch[:] = np.clip(stretch + (high - low) * 0.1 * rng.laplace(), low, high)
            else:
                moved[first:, at] = np.roll(
                    moved[first:, at], rng.choice([-1, 1]) * (1 + length // 8)
                )
            if (moved[1:] != levels[1:]).any():
                return moved

    def _refuse(self, y: np.ndarray) -> None:
        low, high = self.output_limits
        row, at = np.argwhere((y < low) | (y > high))[0]
        source = self.test.source
        raise InputError(
            f"No input was found that keeps {source.outputs[at].name} from {low[at]:g} to "
            f"{high[at]:g}: at best it is {y[row, at]:.4g} at t = {row * source.dt:g} s. Widen "
            "the limits, or let the plant start elsewhere."
        )


def _cost(spectrum: tuple[np.ndarray, ...], rank: int) -> float:
    """The mean logarithm of the confidence region's axes, and of the standard deviations.

    No unit matters to it. Directions beyond the `rank` are those that no input determines.
    """
    strengths, directions, scale = spectrum
    if not strengths[rank - 1] > 0:
        return np.inf
    seen = strengths[:rank, None]
    if rank < len(scale):
        # What is left of the region depends on the columns' scales, so these go back in.
        axes = np.linalg.svd(seen * directions[:rank] * scale, compute_uv=False)
        return float(-2 * np.log(axes + 1e-300).mean())
    std = np.linalg.norm(directions / seen, axis=0)
    return float(np.log(std).mean() - np.log(seen).mean() - 2 * np.log(scale).mean())


@cache
def _rate_limiter(count: int) -> Step:
    last, wanted, rates = (ca.SX.sym(name, count) for name in ("last", "wanted", "rates"))
    u = ca.fmin(ca.fmax(wanted, last - rates), last + rates)
    return Step.of(last, wanted, rates, x_next=u, y=u, x_start=wanted)


def _signal(samples: int, name: str, given: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if np.isfinite(signal := np.broadcast_to(np.array(given, dtype=float), samples)).all():
            return signal
    raise InputError(f"{name} must be one finite number, or {samples} of them.")

"""A model of what the inputs do not explain of one output, and its likelihood.

    errors of the free run = events + spikes + white noise through C/D

This is regression with ARMA errors and interventions (Box and Tiao 1975; Tsay 1988). The plant's
Jacobian is among the regressors, so a disturbance is judged as if the plant were fitted again.
The likelihood is the restricted one, which allows for the part of a drift that the plant absorbs.

No model is exact, and where there is little noise, the quickest changes of the errors are the
model's own. A colour that whitened them would fit the plant to just those. So the likelihood is
that which a little more white noise would give on average, and this limits the whitening.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyident.analysis.correlation import whiteness
from pyident.analysis.events import Event
from pyident.analysis.whitening import WIDEST_ANGLE, Colour, Whitener
from pyident.engine.filters import filtered
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, reduce
from pyident.models.guesses.regression import regress

# An error below this share of the output's spread is as good as none.
EXACT = 1e-5
# A spike lies this many deviations from its neighbours, and so costs what such an error would.
SPIKE = 5.0
# That white noise, as a share of the errors, and at most as a share of the output's spread.
_DITHER, _MOST_DITHER = 0.2, 0.015
_LOCKED = 2.0


@dataclass(frozen=True)
class Disturbance:
    """`spikes` are the (record, sample) pairs that are left out."""

    colour: Colour = field(default_factory=Colour)
    events: tuple[Event, ...] = ()
    spikes: tuple[tuple[int, int], ...] = ()

    @property
    def absent(self) -> bool:
        """Whether there is only white noise."""
        return self.colour.white and not self.events and not self.spikes

    @property
    def price(self) -> int:
        """In parameters."""
        return len(self.colour.angles) + sum(each.price for each in self.events)


@dataclass(frozen=True, eq=False)
class Errors:
    """One output's free-run errors, with the recordings end to end and NaN where not observed.

    `slopes` are their derivatives by the plant's unknowns, and `firsts` the rows at which the
    recordings begin.
    """

    values: np.ndarray
    measured: np.ndarray
    slopes: np.ndarray
    firsts: np.ndarray
    dither: float = _DITHER

    def rows(self, record: int) -> slice:
        ends = [*self.firsts[1:], len(self.values)]
        return slice(int(self.firsts[record]), int(ends[record]))

    def columns(self, events: Sequence[Event]) -> np.ndarray:
        found, at = np.zeros((len(self.values), sum(each.width for each in events))), 0
        for each in events:
            rows = self.rows(each.record)
            found[rows, at : at + each.width] = each.columns(rows.stop - rows.start)
            at += each.width
        return found

    def seen(self, disturbance: Disturbance) -> np.ndarray:
        seen = np.isfinite(self.values)
        seen[[self.firsts[record] + row for record, row in disturbance.spikes]] = False
        return seen

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the slopes."""
        return orthonormal(np.where(np.isfinite(self.values)[:, None], self.slopes, 0.0))

    @cached_property
    def integrates(self) -> bool:
        """Whether the plant has a ramp of its own in its first recording."""
        rows = np.flatnonzero(np.isfinite(self.values[self.rows(0)]))
        ramp = rows - rows.mean()
        return bool(regress(self.basis[rows], ramp)[1].std() < 1e-3 * ramp.std())

    @cached_property
    def spread(self) -> float:
        return float(np.nanstd(self.measured)) or 1.0

    @cached_property
    def quantum(self) -> float:
        """The sensor's smallest step."""
        steps = np.abs(np.diff(self.measured[np.isfinite(self.measured)]))
        return float(steps[steps > 0].min(initial=self.spread))

    @cached_property
    def responses(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Where the model begins to answer a step, if seldom; how far; and its fastest move."""
        rows = np.flatnonzero(np.isfinite(self.values))
        moves = np.diff((self.measured - self.values)[rows])
        moves[np.isin(rows[1:], self.firsts)] = 0.0
        bends = np.abs(np.diff(moves))
        sharp = np.flatnonzero(bends > 0.15 * bends.max(initial=0.0))
        sharp = sharp[np.diff(sharp, prepend=-9) > 1]
        sharp = sharp if len(sharp) < len(rows) / 12 else sharp[:0]
        ways = [np.abs(each).sum() for each in np.split(moves, sharp)[1:]]
        return rows[sharp + 2], np.array(ways), np.abs(moves).max()


@dataclass(frozen=True, eq=False)
class Explained:
    """Errors under a disturbance: the events' `weights`, and the `innovations` that are left.

    `deviance` is −2 ln L with Schwarz's penalty for the disturbance, up to a constant. It is
    the restricted one, which compares disturbances; `unrestricted` compares slopes. `step` is how
    far the plant would move along the errors' basis.
    """

    disturbance: Disturbance
    deviance: float
    innovations: np.ndarray
    weights: np.ndarray
    whitened: np.ndarray
    unrestricted: float
    step: np.ndarray
    restricted: float


class Regression:
    """The errors on the plant's slopes and some events, under one colour after another."""

    def __init__(
        self, errors: Errors, disturbance: Disturbance, head: int | None = None, count: int = 0
    ) -> None:
        seen = errors.seen(disturbance)[:head]
        columns = [errors.basis, errors.columns(disturbance.events), errors.values[:, None]]
        firsts = errors.firsts[errors.firsts < len(seen)]
        scope = len(errors.values), len(errors.firsts)
        self._whiten = Whitener(np.hstack([each[:head] for each in columns]), seen, firsts, scope)
        self._disturbance, self._plant = disturbance, errors.basis.shape[1]
        self._seen = max(int(seen.sum()), 1)
        self._count = count or int(np.isfinite(errors.values[:head]).sum())
        self._floor = (EXACT * errors.spread) ** 2
        # The plant's slopes would shrink the errors, and with them the limit.
        events = self._whiten(Colour())[0][:, self._plant :]
        left = regress(events[:, :-1], events[:, -1])[1] if disturbance.events else events[:, -1]
        self._dither = min(errors.dither * float(left[seen].std()), _MOST_DITHER * errors.spread)

    def at(self, colour: Colour) -> Explained:
        whitened, log_det = self._whiten(colour)
        gram = whitened.T @ whitened
        norms = np.sqrt(gram.diagonal()[:-1]) + 1e-150
        scaled = gram[:-1, :-1] / norms / norms[:, None] + 1e-11 * np.eye(len(norms))
        weights = np.linalg.solve(scaled, gram[:-1, -1] / norms) / norms
        left = whitened @ np.append(-weights, 1.0)
        k, disturbance = self._plant, replace(self._disturbance, colour=colour)
        absorbed = np.linalg.slogdet(scaled[:k, :k])[1] + 2 * np.log(norms[:k]).sum()
        freedom = max(self._seen - k, 1)
        floor = self._floor + self._dither**2 * float(np.sum(colour.inverse() ** 2))
        variance = left @ left / freedom + floor
        # Candidates mask different samples, so all are scaled to one count.
        fit = np.log(variance) + (log_det + absorbed) / freedom
        penalty = disturbance.price * np.log(self._count) + SPIKE**2 * len(disturbance.spikes)
        deviance = float(max(self._count - k, 1) * fit + penalty)
        plain = np.log(left @ left / self._seen + floor) + log_det / self._seen
        return Explained(
            disturbance, deviance, left, weights[k:], whitened[:, :-1],
            float(self._count * plain + penalty), weights[:k], float(fit),
        )  # fmt: skip

    def is_white(self, found: Explained) -> bool:
        """Whether the innovations would be, with the white noise added."""
        colour, rng = found.disturbance.colour, np.random.default_rng(0)
        added = filtered(colour.d, colour.c, self._dither * rng.normal(size=len(found.innovations)))
        return whiteness([found.innovations + added]).passed

    def best(self, starts: Sequence[Colour], steps: int = 12) -> Explained:
        """The most likely colour of the same orders as the best of these."""
        found = min(map(self.at, starts), key=lambda each: each.deviance)
        colour = found.disturbance.colour
        if not (len(colour.angles) and np.isfinite(found.deviance)):
            return found
        tried = {colour.angles.tobytes(): found}

        def scaled(each: Explained) -> np.ndarray:
            """Residuals whose sum of squares falls as the deviance does."""
            dither = self._dither * np.sqrt(self._seen) * each.disturbance.colour.inverse()
            rows = np.concatenate([each.innovations, dither])
            length = np.linalg.norm(rows) or 1.0
            return rows * (np.exp((each.restricted - found.restricted) / 2) / length)

        def linearise(angles: np.ndarray, precise: bool) -> Factor:
            if (key := angles.tobytes()) not in tried:
                tried[key] = self.at(colour.at(angles))
            here = scaled(tried[key])
            if tried[key].deviance > min(each.deviance for each in tried.values()):
                slopes = [0 * here] * len(angles)  # this trial will be refused
            else:
                nudged = (self.at(colour.at(angles + 1e-4 * e)) for e in np.eye(len(angles)))
                slopes = [(scaled(each) - here) / 1e-4 for each in nudged]
            rows = np.column_stack([*slopes, here])
            return Factor(reduce([rows], rows.shape[1], False), self._seen)

        widest = np.full(len(colour.angles), WIDEST_ANGLE)
        problem = LeastSquares(linearise, colour.angles, -widest, widest)
        levenberg_marquardt(problem, max_iterations=steps, tolerance=0.1)
        return min(tried.values(), key=lambda each: each.deviance)


def explained(errors: Errors, disturbance: Disturbance, count: int = 0) -> Explained:
    """With the colour as it is. The deviance is for `count` samples, where that is given."""
    return Regression(errors, disturbance, count=count).at(disturbance.colour)


def follows_the_input(rest: np.ndarray, errors: Errors, factor: float = _LOCKED) -> bool:
    """Whether the slopes explain far more of `rest` than they do of it at any shift in time.

    A disturbance knows nothing of the inputs, so then `rest` is an error of the model.
    """
    seen = np.isfinite(rest)
    level = seen / np.sqrt(seen.sum())
    basis = orthonormal(np.column_stack([level, errors.basis * seen[:, None]]))
    spectrum = np.fft.rfft(np.where(seen, rest - rest[seen].mean(), 0.0))
    overlaps = np.fft.irfft(
        spectrum[:, None] * np.fft.rfft(basis, axis=0).conj(), len(rest), axis=0
    )
    shares, far = np.sum(overlaps**2, axis=1), len(rest) // 10
    return bool(shares[0] > factor * np.quantile(shares[far:-far], 0.95))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(columns, axis=0)
    scaled = columns[:, norms > 0] / norms[norms > 0]
    strengths, directions = np.linalg.eigh(scaled.T @ scaled)
    kept = strengths > 1e-11
    return scaled @ (directions[:, kept] / np.sqrt(strengths[kept]))


def event_sizes(errors: Errors, found: Explained) -> list[float]:
    events = found.disturbance.events
    weights = np.split(found.weights, np.cumsum([each.width for each in events]))
    lengths = [len(errors.values[errors.rows(each.record)]) for each in events]
    return [each.size(w, n) for each, w, n in zip(events, weights, lengths, strict=False)]

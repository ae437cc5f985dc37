"""A model of what the inputs do not explain of one output, chosen by its likelihood.

    errors of the free run = events + spikes + white noise through C/D

This is regression with ARMA errors and interventions (Box and Tiao 1975; Tsay 1988). The plant's
Jacobian is among the regressors, so a disturbance is judged as if the plant were fitted again.
The likelihood is the restricted one, which allows for the part of a drift that the plant absorbs.

No model is exact, and where there is little noise, the quickest changes of the errors are the
model's own. A colour that whitened them would fit the plant to just those. So the likelihood is
that which a little more white noise would give on average, and this limits the whitening.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyident.analysis.arma import WHITE, ArmaModel, guess_arma
from pyident.analysis.correlation import whiteness
from pyident.analysis.events import Event, likely_events
from pyident.analysis.uncertainty import NUDGE, ColourLeft
from pyident.analysis.whitening import WIDEST_ANGLE, Colour, Whitener
from pyident.engine.filters import filtered
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, reduce
from pyident.models.guesses.regression import regress

# An error below this share of the output's spread is as good as none.
EXACT = 1e-5
# A spike lies this many deviations from its neighbours, and so costs what such an error would.
_SPIKE = 5.0
_MOST_EVENTS, _MOST_SCANNED = 10, 30
# An event smaller than this share of the output's spread is not worth a name.
_SMALLEST_EVENT = 0.03
# The colour is fitted to so many samples at most.
_HEAD = 8000
_FEWEST = 30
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


class _Regression:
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
        penalty = disturbance.price * np.log(self._count) + _SPIKE**2 * len(disturbance.spikes)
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
    return _Regression(errors, disturbance, count=count).at(disturbance.colour)


@np.errstate(all="ignore")
def choose(errors: Errors, before: Disturbance | None = None) -> Disturbance:
    """The best disturbance that a greedy search finds, from nothing or from an earlier one."""
    if not _enough(errors):
        return Disturbance()
    start = replace(before or Disturbance(), spikes=spikes(errors))
    if _plainly_white(np.where(errors.seen(start), errors.values, np.nan)):
        return Disturbance(spikes=start.spikes)
    best = _coloured(errors, _pruned(errors, start), thorough=False)
    while len(best.disturbance.events) < _MOST_EVENTS:
        if (better := _with_one_more(errors, best)) is None:
            break
        best = better
    return _coloured(errors, _pruned(errors, best.disturbance), thorough=True).disturbance


@np.errstate(all="ignore")
def renew(errors: Errors, before: Disturbance) -> Disturbance:
    """The same kind of disturbance for other errors, without what they no longer call for."""
    if not _enough(errors):
        return Disturbance()
    kept = _pruned(errors, replace(before, spikes=spikes(errors)))
    if kept.colour.white:
        return kept
    regression = _Regression(errors, kept, _HEAD)
    options = regression.best([kept.colour], 6), regression.at(Colour())
    return min(options, key=lambda each: each.deviance).disturbance


@np.errstate(all="ignore")
def recoloured(errors: Errors, before: Disturbance) -> Disturbance:
    """With the best colour, and with no event that is new but a drift."""
    if not _enough(errors):
        return Disturbance()
    drifting = tuple(dict.fromkeys([*before.events, Event("drift", 0)]))
    options = (_pruned(errors, replace(before, events=each)) for each in (before.events, drifting))
    found = (_coloured(errors, each, thorough=True) for each in dict.fromkeys(options))
    return min(found, key=lambda each: each.deviance).disturbance


@np.errstate(all="ignore")
def with_largest_jump(errors: Errors, before: Disturbance) -> Disturbance:
    """With the one more that explains most, if any stands out."""
    likely = _proposals(errors, explained(errors, before)) if _enough(errors) else []
    jumps = [each for each in likely if each.kind == "jump" and each.first]
    return _with(errors, before, jumps[0]) if jumps else before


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


@np.errstate(all="ignore")
def predicting_colour(errors: Errors, disturbance: Disturbance) -> tuple[Colour, np.ndarray]:
    """With no limit on its whitening, and the covariance of C's and D's free coefficients."""
    errors = replace(errors, dither=0.0)
    colour = disturbance.colour
    colour = colour if colour.white else _coloured(errors, disturbance, True).disturbance.colour
    if colour.white:
        return colour, np.empty((0, 0))
    moves = 1e-4 * np.eye(len(colour.angles))
    nudged = [colour.at(colour.angles + each) for each in moves]
    changes = np.array(
        [np.append(each.c[1:] - colour.c[1:], each.d[1:] - colour.d[1:]) for each in nudged]
    )
    information = _information(_Regression(errors, disturbance, _HEAD), colour)
    information = 1e-8 * information * max(len(errors.values) / _HEAD, 1) + moves**2
    return colour, changes.T @ np.linalg.solve(information, changes)


@np.errstate(all="ignore")
def colour_left(errors: Errors, disturbance: Disturbance) -> ColourLeft:
    """What the limit on whitening leaves: the most likely colour over the one that was used."""
    used = disturbance.colour
    if not (len(used.angles) and _enough(errors)):
        return ColourLeft(WHITE)
    regression = _Regression(replace(errors, dither=0.0), disturbance, _HEAD)
    likely = regression.best([used]).disturbance.colour
    information = _information(regression, likely) + np.eye(len(used.angles)) / WIDEST_ANGLE**2
    if not np.isfinite(information).all():
        return ColourLeft(WHITE)
    strengths, directions = np.linalg.eigh(information)
    moves = NUDGE * (directions / np.sqrt(strengths)).T
    found, *nudged = (
        ArmaModel(np.convolve(each.c, used.stationary_d), np.convolve(each.stationary_d, used.c))
        for each in (likely, *(likely.at(likely.angles + move) for move in moves))
    )
    return ColourLeft(found, tuple(nudged))


def _information(regression: _Regression, colour: Colour) -> np.ndarray:
    """Fisher's, on the colour's angles."""
    here = regression.at(colour).innovations
    nudged = (colour.at(colour.angles + each) for each in 1e-4 * np.eye(len(colour.angles)))
    slopes = np.array([regression.at(each).innovations - here for each in nudged])
    return slopes @ slopes.T / (1e-4 * here.std()) ** 2


def spikes(errors: Errors) -> tuple[tuple[int, int], ...]:
    """Where both the error and the output itself leap from the median of their neighbours."""
    rows = np.flatnonzero(np.isfinite(errors.values))
    leaps = _leaps(errors.values[rows])
    steps = np.abs(np.diff(errors.values[rows]))
    noise = max(np.quantile(steps, 0.75) / 1.63, errors.quantum / 2, 1e-3 * errors.spread)
    if not (far := np.abs(leaps) > _SPIKE * noise).any():
        return ()
    own = _leaps(errors.measured[rows])
    found = rows[far & (own * leaps > 0.25 * leaps**2)]
    records = np.searchsorted(errors.firsts, found, side="right") - 1
    return tuple(zip(records.tolist(), (found - errors.firsts[records]).tolist(), strict=True))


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


def _enough(errors: Errors) -> bool:
    seen = errors.values[~np.isnan(errors.values)]
    finite = np.isfinite(seen @ seen) and np.isfinite(errors.slopes).all()
    return bool(finite and len(seen) >= _FEWEST + errors.basis.shape[1])


def _leaps(signal: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, 3, mode="reflect"), 7)
    return signal - np.sort(windows, axis=1)[:, 3]


def _coloured(errors: Errors, disturbance: Disturbance, thorough: bool) -> Explained:
    """With the best colour of the first order or, if `thorough`, of any order that helps."""
    regression = _Regression(errors, disturbance, _HEAD)
    found = [white := regression.at(Colour())]
    left = np.where(errors.seen(disturbance)[:_HEAD], white.innovations, np.nan)

    def best() -> Explained:
        return min(found, key=lambda each: each.deviance)

    def enter(starts: Sequence[Colour]) -> Colour:
        found.append(regression.best(starts))
        return found[-1].disturbance.colour

    if not _plainly_white(left):
        own = disturbance.colour
        if len(own.d) > 2:
            enter([own])
        walk = enter([Colour.of([1, -c], [1], True) for c in (0, 0.6, 0.9, 0.98)])
        pairs = [(0, 0.5), (0.3, 0.9), (0.8, 0.95), (-walk.c[1], 0.99)]
        first = enter([Colour.of([1, -c], [1, -d], False) for c, d in pairs])
        if thorough and abs(first.c[1]) < 0.3:
            enter([Colour((), first.d_angles)])
        for order in (2, 3) if thorough and not best().disturbance.colour.white else ():
            below, alone = best(), regression.is_white(best())
            if order == 3 and (alone or len(below.disturbance.colour.d) < 3):
                break
            if len(own.d) <= order:
                walk = enter(
                    [*_grown(walk, True), *_grown(first, True), _guessed(left, order, True)]
                )
                if not alone or best() is not below:
                    first = enter([*_grown(first, False), _guessed(left, order, False)])
    return best() if len(errors.values) <= _HEAD else explained(errors, best().disturbance)


def _plainly_white(errors: np.ndarray) -> bool:
    """Neither the first lags stand out, nor the sums over long stretches."""
    seen = errors[np.isfinite(errors)]
    power = np.abs(np.fft.rfft(seen)[1:]) ** 2 / (seen @ seen or 1.0)
    lag_one = abs(seen[1:] @ seen[:-1]) * np.sqrt(len(seen)) / (seen @ seen or 1.0)
    slow = power[:6].mean() > 2 or power[: len(power) // 12 + 1].mean() > 1.4
    return bool(lag_one < 2.5 and not slow and whiteness([errors]).p_value > 0.02)


def _grown(colour: Colour, walk: bool) -> Iterator[Colour]:
    """With one more pole, and a zero near it."""
    if walk and not colour.walk:
        zeros = (0.9, 0.98)
        yield from (Colour.of(np.convolve(colour.c, [1, -z]), colour.d, True) for z in zeros)
        return
    for zero, pole in ((0.0, 0.3), (0.7, 0.9), (0.95, 0.995)):
        c, d = np.convolve(colour.c, [1, -zero]), np.convolve(colour.stationary_d, [1, -pole])
        yield Colour.of(c, d, walk)


def _guessed(errors: np.ndarray, order: int, walk: bool) -> Colour:
    guess = guess_arma([np.diff(errors) if walk else errors], order, order - walk)
    return Colour.of(guess.c, guess.d, walk)


def _with_one_more(errors: Errors, best: Explained) -> Explained | None:
    """The event that helps most. A colour may have absorbed it, so it is also sought without."""
    old, options = best.disturbance, []
    white = best if old.colour.white else explained(errors, replace(old, colour=Colour()))
    proposals = [*_proposals(errors, best)[:2], *_proposals(errors, white)[:1]]
    if len(errors.firsts) == 1:
        proposals += [Event("drift", 0)] * (not old.colour.white)
    for event in dict.fromkeys(each for each in proposals if each not in old.events):
        more = _with(errors, old, event)
        regression = _Regression(errors, more, _HEAD)
        colours = regression.best([old.colour], 4), regression.at(Colour())
        found = min(colours, key=lambda each: each.deviance)
        found = found if len(errors.values) <= _HEAD else explained(errors, found.disturbance)
        size = event_sizes(errors, found)[-1]
        if found.deviance < best.deviance and _believable(errors, more.events[-1], size):
            options.append(found)
    if not options:
        return None
    chosen = min(options, key=lambda each: each.deviance)
    return min(
        (chosen, _coloured(errors, chosen.disturbance, thorough=False)),
        key=lambda each: each.deviance,
    )


def _with(errors: Errors, old: Disturbance, event: Event) -> Disturbance:
    more = replace(old, events=(*old.events, event))
    for _ in range(3 * (event.width == 3)):
        event = event.mended(explained(errors, more).weights[-3:])
        more = replace(old, events=(*old.events, event))
    return more


def _proposals(errors: Errors, found: Explained) -> list[Event]:
    """Events that promise to pay their price, the best first."""
    seen, taken = errors.seen(found.disturbance), orthonormal(found.whitened)
    count = int(seen.sum())
    variance = found.innovations @ found.innovations / count + (EXACT * errors.spread) ** 2
    ranked = []
    for record in range(min(len(errors.firsts), _MOST_SCANNED)):
        span = errors.rows(record)
        rows = np.flatnonzero(seen[span])
        left, others = found.innovations[span][rows], taken[span][rows]
        for gain, event in likely_events(left, others, rows, found.disturbance.colour, record):
            profit = gain / variance - 0.7 * event.price * np.log(count)
            if profit > 0 and _believable(errors, event, np.inf):
                ranked.append((profit, event))
    return [event for _, event in sorted(ranked, key=lambda each: -each[0])]


def _believable(errors: Errors, event: Event, size: float) -> bool:
    """What begins with a response, and is neither far larger nor more sudden, is a model error."""
    if not abs(size) > _SMALLEST_EVENT * errors.spread:
        return False
    if event.kind == "drift" and event.first and not errors.integrates:
        return False  # only there is a bend a change of load, and enough bends follow anything
    if event.kind != "jump" or not event.first:
        return True
    onsets, ways, fastest = errors.responses
    near = (
        np.abs(np.append(onsets - errors.firsts[event.record], 0) - event.first) <= 2 + event.scale
    )
    apart = abs(size) > 2 * np.append(ways, np.inf)[near].sum() or not near.any()
    apart |= not event.scale and abs(size) > 3 * fastest
    return bool(apart and abs(size) > 1.5 * errors.quantum)


def _pruned(errors: Errors, disturbance: Disturbance) -> Disturbance:
    """Without the events that no longer pay."""
    if not disturbance.events:
        return disturbance
    kept = explained(errors, disturbance)
    for event, size in zip(disturbance.events[::-1], event_sizes(errors, kept)[::-1], strict=True):
        others = tuple(each for each in kept.disturbance.events if each != event)
        without = explained(errors, replace(disturbance, events=others))
        if without.deviance <= kept.deviance or not _believable(errors, event, size):
            kept = without
    return kept.disturbance

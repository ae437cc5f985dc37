"""Choosing an output's disturbance: its spikes, its events one at a time, and its colour."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyident.analysis.arma import WHITE, ArmaModel, guess_arma
from pyident.analysis.correlation import whiteness
from pyident.analysis.disturbance import (
    EXACT,
    SPIKE,
    Disturbance,
    Errors,
    Explained,
    Regression,
    event_sizes,
    explained,
    orthonormal,
)
from pyident.analysis.events import Event, likely_events
from pyident.analysis.uncertainty import NUDGE, ColourLeft
from pyident.analysis.whitening import WIDEST_ANGLE, Colour

_MOST_EVENTS, _MOST_SCANNED = 10, 30
# An event smaller than this share of the output's spread is not worth a name.
_SMALLEST_EVENT = 0.03
# The colour is fitted to so many samples at most.
_HEAD = 8000
_FEWEST = 30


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
    regression = Regression(errors, kept, _HEAD)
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
    information = _information(Regression(errors, disturbance, _HEAD), colour)
    information = 1e-8 * information * max(len(errors.values) / _HEAD, 1) + moves**2
    return colour, changes.T @ np.linalg.solve(information, changes)


@np.errstate(all="ignore")
def colour_left(errors: Errors, disturbance: Disturbance) -> ColourLeft:
    """What the limit on whitening leaves: the most likely colour over the one that was used."""
    used = disturbance.colour
    if not (len(used.angles) and _enough(errors)):
        return ColourLeft(WHITE)
    regression = Regression(replace(errors, dither=0.0), disturbance, _HEAD)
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


def _information(regression: Regression, colour: Colour) -> np.ndarray:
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
    if not (far := np.abs(leaps) > SPIKE * noise).any():
        return ()
    own = _leaps(errors.measured[rows])
    found = rows[far & (own * leaps > 0.25 * leaps**2)]
    records = np.searchsorted(errors.firsts, found, side="right") - 1
    return tuple(zip(records.tolist(), (found - errors.firsts[records]).tolist(), strict=True))


def _enough(errors: Errors) -> bool:
    seen = errors.values[~np.isnan(errors.values)]
    finite = np.isfinite(seen @ seen) and np.isfinite(errors.slopes).all()
    return bool(finite and len(seen) >= _FEWEST + errors.basis.shape[1])


def _leaps(signal: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, 3, mode="reflect"), 7)
    return signal - np.sort(windows, axis=1)[:, 3]


def _coloured(errors: Errors, disturbance: Disturbance, thorough: bool) -> Explained:
    """With the best colour of the first order or, if `thorough`, of any order that helps."""
    regression = Regression(errors, disturbance, _HEAD)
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
        regression = Regression(errors, more, _HEAD)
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

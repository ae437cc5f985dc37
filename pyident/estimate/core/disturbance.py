"""`noise="auto"`: a model and its outputs' disturbances, each fitted in turn under the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pyident.analysis.disturbance import (
    Disturbance,
    Errors,
    Explained,
    event_sizes,
    explained,
    follows_the_input,
)
from pyident.analysis.disturbance_choice import choose, renew
from pyident.data.faults import is_noise_free
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.objective import errors_of
from pyident.estimate.core.optimise import converge, refine
from pyident.estimate.core.records import Records
from pyident.models.noise import Arma

_MOST_ROUNDS, _MOST_STEPS = 6, 25
# In twice the log-likelihood.
_WORTHWHILE, _TOLERANCE = 0.5, 0.05
# Among the errors of a model, only an event this many times their size is real.
_TOWERING = 8.0
# No disturbance is so like a response that a plain fit could leave only this share of it.
_ABSORBED = 0.3
# A plain fit that leaves less than this share of an output's spread cannot be far off.
EXCELLENT = 0.04
# A fit that leaves this share of an output's spread may have missed the response.
POOR = 0.7

Kind = TypeVar("Kind", bound=Estimable)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Kind]):
    """An estimate under its estimable's disturbances. `rivals` are other optima that were met."""

    estimable: Kind
    estimate: Estimate
    rivals: tuple[Estimate, ...] = ()

    @cached_property
    def errors(self) -> list[Errors]:
        return errors_of(self.estimable, self.estimate)

    @cached_property
    def explained(self) -> list[Explained]:
        triples = zip(self.errors, self.disturbances, self.estimable.records.counts, strict=True)
        return [explained(errors, each, int(count)) for errors, each, count in triples]

    @property
    def disturbances(self) -> Sequence[Disturbance]:
        return self.estimable.disturbances or [Disturbance()] * len(self.estimable.spread)

    @property
    def deviance(self) -> float:
        """−2 ln L, with Schwarz's penalty for the disturbances but none for the model."""
        if not np.isfinite(self.estimate.cost):
            return np.inf
        return float(np.nan_to_num(sum(each.deviance for each in self.explained), nan=np.inf))

    @cached_property
    def events(self) -> np.ndarray:
        """What the events have added to the outputs, (N, ny)."""
        pairs = zip(self.errors, self.explained, strict=True)
        return np.column_stack([e.columns(x.disturbance.events) @ x.weights for e, x in pairs])

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("estimable", "estimate", "rivals")}


@np.errstate(all="ignore")
def alternate(
    estimable: Kind, estimate: Estimate, anew: bool, rounds: int = _MOST_ROUNDS
) -> Fitted[Kind]:
    """From an optimum under the estimable's disturbances. `anew` also chooses their kinds."""
    for round_ in range(rounds):
        if not np.isfinite(estimate.cost) or estimate.segmented is not None:
            break
        errors, old = errors_of(estimable, estimate, True), Fitted(estimable, estimate).disturbances
        pick = choose if anew and round_ < 2 else renew
        new = tuple(pick(*pair) for pair in zip(errors, old, strict=True))
        if new == tuple(old):
            return Fitted(replace(estimable, disturbances=new), estimate)
        before, after = (
            [explained(*pair) for pair in zip(errors, each, strict=True)] for each in (old, new)
        )
        gain = sum(each.deviance for each in before) - sum(each.deviance for each in after)
        alike = all(a.price == b.price for a, b in zip(old, new, strict=True))
        if gain < _WORTHWHILE and alike:
            break
        noise = np.array([np.sqrt(np.mean(each.innovations**2)) for each in after])
        changed = replace(estimable, disturbances=new)
        found = solved(changed, replace(estimate, noise=np.maximum(noise, estimable.accuracy)))
        if not np.isfinite(found.cost):
            break
        estimable, estimate = changed, found
    return Fitted(estimable, estimate)


def solved(estimable: Estimable, start: Estimate, steps: int = _MOST_STEPS) -> Estimate:
    """Near enough to the optimum to compare it with others."""
    if estimable.options.constraints or estimable.options.noise_std:
        return converge(estimable, replace(start, noise=None))
    return refine(estimable, start, min(steps, estimable.options.max_iterations), _TOLERANCE)


@np.errstate(all="ignore")
def without_misfit(fitted: Fitted[Kind], plain_fit: Callable[[Kind], Fitted[Kind]]) -> Fitted[Kind]:
    """Where the errors are the model's own, the plain free run is the better guide to it.

    A colour would give up the slow part of the response for the fast. `plain_fit` gives the best
    fit of an estimable that has none.
    """
    estimable, estimate = fitted.estimable, fitted.estimate
    if all(each.colour.white and len(each.events) < 2 for each in fitted.disturbances):
        return fitted
    bare = tuple(Disturbance(spikes=each.spikes) for each in fitted.disturbances)
    free_run = plain_fit(replace(estimable, disturbances=bare))
    if not np.isfinite(free_run.deviance):
        return fitted
    kept = tuple(
        _real_part(errors, found, float(np.std(left.innovations)), estimable.records)
        for errors, found, left in zip(
            errors_of(estimable, estimate, True), fitted.explained, free_run.explained, strict=True
        )
    )
    if kept in (tuple(fitted.disturbances), bare):
        return free_run if kept == bare else fitted
    return best_from(replace(free_run.estimable, disturbances=kept), [estimate, free_run.estimate])


def _real_part(errors: Errors, found: Explained, plain: float, records: Records) -> Disturbance:
    """Of one output's disturbance. `plain` is the RMS error of a fit that ignores it."""
    disturbance, clean = found.disturbance, is_noise_free(errors.measured)
    whole = np.where(errors.seen(disturbance), errors.values, np.nan)
    events = errors.columns(disturbance.events) @ found.weights
    rest, spikes = whole - events, () if clean else disturbance.spikes
    sizes = zip(disturbance.events, event_sizes(errors, found), strict=True)
    towering = tuple(each for each, size in sizes if abs(size) > _TOWERING * np.nanstd(rest))
    telling = towering if np.nanstd(rest) < _ABSORBED * plain else ()
    if clean:
        return Disturbance(events=telling)
    small = plain < max(EXCELLENT * errors.spread, _ABSORBED * np.nanstd(whole))
    # An integrator's response is itself much like a drift, and can absorb one.
    if small and (not errors.integrates or plain < _ABSORBED**2 * np.nanstd(whole)):
        # With a long dead time, a plain fit can pass one large load off as a response.
        loaded = telling and all(each.kind == "jump" for each in disturbance.events)
        real = disturbance if loaded else Disturbance(spikes=spikes)
    elif (
        np.nanstd(rest) < POOR * np.nanstd(errors.measured - events)
        and not disturbance.colour.white
        and follows_the_input(rest, errors)
    ):
        real = Disturbance(events=towering, spikes=spikes)
    else:
        return disturbance
    return disturbance if records.feedback else real


def best_from(estimable: Kind, starts: Sequence[Estimate]) -> Fitted[Kind]:
    found = (solved(estimable, Estimate(each.p)) for each in starts)
    return Fitted(estimable, min(found, key=lambda each: each.cost))


def with_disturbance(estimator: Estimator) -> None:
    """The refit for a model that has no starts of its own to try under a disturbance."""
    if estimator.estimable.options.disturbance:
        found = alternate(estimator.estimable, estimator.best, anew=True)
        starts = [found.estimate, estimator.best]
        conclude(estimator, without_misfit(found, lambda plain: best_from(plain, starts)))


def conclude(estimator: Estimator, fitted: Fitted) -> None:
    """Converge under these disturbances, and make that the estimator's best."""
    best = fitted.estimate
    if best is not estimator.best:
        best = converge(fitted.estimable, best, estimator.monitor)
        estimator.stages.append(("a disturbance model", best.rms))
    if np.isfinite(best.cost):
        estimator.estimable, estimator.best = fitted.estimable, best


def noise_model(disturbances: Sequence[Disturbance]) -> Arma | None:
    """The one that holds each output's colour."""
    colours = [each.colour for each in disturbances if not each.colour.white]
    if not colours:
        return None
    return Arma(max(len(each.c) for each in colours) - 1, max(len(each.d) for each in colours) - 1)

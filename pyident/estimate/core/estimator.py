"""The one estimator: every step from a guess to the final estimate, in order."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np

from pyident._support.errors import RunError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident.analysis.arma import guess_arma
from pyident.analysis.correlation import whiteness
from pyident.estimate.core.estimable import Estimable, Estimate
from pyident.estimate.core.monitor import Monitor
from pyident.estimate.core.optimise import converge, multistart, refine
from pyident.estimate.core.shooting import Shooting

_POOR_FIT = 0.2  # of an output's spread
_MOST_ADAPTATIONS = 5
_CLEAR_GAIN = 0.01  # in twice the log-likelihood; less is the same optimum again
_OPEN_SPREAD = 3.0  # other starts lie within this factor of a value that has no bounds
_OUTLIER = 3.0

Kind = TypeVar("Kind", bound=Estimable)


@dataclass
class Estimator(Generic[Kind]):
    """`best` is always the best so far. `stages` tell each try, and the errors that it left."""

    estimable: Kind
    executor: Executor | None = None
    best: Estimate = field(default_factory=lambda: Estimate(np.empty(0)))
    stages: list[tuple[str, np.ndarray | None]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    monitor: Monitor = field(default_factory=Monitor)

    def run(
        self, start: Estimate | None = None, refits: Sequence[Callable[[Self], None]] = ()
    ) -> Estimate:
        """From `start`, or from the estimable's own guess.

        `refits` are decisions that may fit again, and so change `estimable`, `best` and `findings`.
        """
        start, whole = start or self.estimable.guess(self.executor), self.estimable
        colour = [i for pair in whole.layout[1] for each in pair for i in each if i in whole.free]
        with progress("Fitting, step") as self.monitor.advance:
            if colour and not start.p[colour].any():
                # A noise model would take up the misfit of a poor start.
                self.estimable = whole.plain
                self.search(Estimate(whole.plain.carried(whole, start.p)), "the first guess")
                self._add_noise_model(whole)
            else:
                self.search(start, "the first guess")
            if not np.isfinite(self.best.cost):
                raise RunError(self.estimable.why_failed(self.best.message))
            for refit in refits:
                refit(self)
        return self.best

    def search(self, start: Estimate, label: str) -> None:
        """The optimum that a start leads to, and then whatever else it takes to find the best."""
        options, before = self.estimable.options, self.best
        self.estimable = self.estimable.adapted(start.p, np.inf)
        if options.shooting == "multiple":
            self._shoot(start)
        if self.best is before or not np.isfinite(self.best.cost):
            self.offer(label, converge(self.estimable, start, self.monitor))
        self._adapt()
        adapted = self.best
        if options.shooting == "auto" and self._has_stalled():
            self._shoot(start)
        if options.starts is not None:
            self._try_other_starts(start, options.starts - 1)
        elif count := self.estimable.affordable_starts(bool(np.isfinite(self.best.cost))):
            self._try_other_starts(start, 0 if self.leaves_only_noise() else count)
        if self.best is not adapted:
            self._adapt()

    def offer(self, label: str, estimate: Estimate, margin: float = _CLEAR_GAIN) -> None:
        self.stages.append((label, estimate.rms))
        gain = margin / (2 * self.estimable.records.counts.sum())
        if estimate.cost < self.best.cost - gain or not len(self.best.p):
            self.best = estimate

    def salvage(self) -> bool:
        """After Ctrl-C, take the best point that a solver has seen. False if there is none."""
        estimable, p = self.estimable, self.monitor.latest
        # A solver's trial may break the constraints.
        trusted = not (estimable.options.constraints and np.isfinite(self.best.cost))
        if p is not None and len(p) == len(estimable.names) and trusted:
            latest = refine(estimable, Estimate(p), 0)
            self.best = min(self.best, latest, key=lambda each: each.cost)
        self.best = replace(self.best, converged=False, message="it was interrupted")
        text = "The search was interrupted, so it did not converge. This is its best point."
        self.findings.insert(0, Finding("interrupted", text, severity="serious"))
        return bool(np.isfinite(self.best.cost))

    def _add_noise_model(self, whole: Kind) -> None:
        plain, found = self.estimable, self.best
        if not np.isfinite(found.cost):
            return
        estimable = replace(plain, noise=whole.noise, goal=whole.goal)
        p, errors = estimable.carried(plain, found.p), plain.errors(found)
        for i, (c, d) in enumerate(estimable.layout[1]):
            colour = guess_arma([each[:, i] for each in errors], len(c), len(d))
            p[c], p[d] = colour.c[1:], colour.d[1:]
        if found.segmented is None:
            found = converge(estimable, Estimate(p), self.monitor)
        else:
            found = Shooting(estimable).solve(Estimate(p), self.monitor)
        self.estimable, self.best = estimable, found
        self.stages.append((f"the noise model {whole.noise}", found.rms))

    def _shoot(self, start: Estimate) -> None:
        estimable, shooting = self.estimable, Shooting(self.estimable)
        if not shooting.applies:
            return
        found = shooting.solve(start, self.monitor)
        if np.isfinite(found.cost):
            whole = converge(estimable, Estimate(found.p, found.initial), self.monitor)
            # An unstable or chaotic plant leaves the data in a whole run, however right its values.
            allowed = 2 * found.rms + estimable.accuracy
            follows = np.isfinite(whole.cost) and (whole.rms <= allowed).all()
            found = whole if follows or estimable.options.constraints else found
        self.offer(f"multiple shooting in {shooting.segments} segments", found)

    def _adapt(self) -> None:
        """Take a finer step where the optimum needs one: it may be stiffer than the start."""
        for _ in range(_MOST_ADAPTATIONS):
            estimable, best = self.estimable, self.best
            if not np.isfinite(best.cost) or best.segmented is not None:
                return
            self.estimable = estimable.adapted(best.p, float(np.min(best.rms / estimable.spread)))
            if self.estimable is estimable:
                return
            finer = converge(self.estimable, best, self.monitor)
            self.best = finer if np.isfinite(finer.cost) else best

    def _try_other_starts(self, start: Estimate, count: int) -> None:
        if count < 1:
            return
        estimable = self.estimable
        starts = [Estimate(p) for p in _latin_hypercube(estimable, start.p, count)]
        if not estimable.options.constraints:  # which a multistart would not keep
            # The runs for differences already keep all workers busy.
            executor = self.executor if estimable.exact else None
            starts = multistart(estimable, starts, executor, self.monitor)[:1]
        found = [converge(estimable, each, self.monitor) for each in starts]
        self.offer(f"the best of {count} other starts", min(found, key=lambda each: each.cost))

    def _has_stalled(self) -> bool:
        if not self.best.converged:
            return True
        is_poor = self.best.rms > _POOR_FIT * self.estimable.spread
        return bool(is_poor.any()) and not self.leaves_only_noise()

    def leaves_only_noise(self) -> bool:
        """Whether no other optimum could be much better: all errors are white, or nil."""
        if not self.best.converged:
            return False
        errors, rms = np.concatenate(self.estimable.errors(self.best)), self.best.rms
        if self.estimable.options.loss != "squared":
            errors = np.clip(errors, -_OUTLIER * rms, _OUTLIER * rms)
        outputs = zip(errors.T, rms < self.estimable.accuracy, strict=True)
        return all(exact or _is_white(each[np.isfinite(each)]) for each, exact in outputs)


def _is_white(errors: np.ndarray) -> bool:
    is_centred = errors.mean() ** 2 < 10 * errors.var() / len(errors)
    return bool(is_centred and whiteness([errors]).passed)


def _latin_hypercube(estimable: Estimable, p: np.ndarray, count: int) -> np.ndarray:
    """Starts within the bounds. Every other one is drawn halfway to p."""
    rng, free = np.random.default_rng(estimable.options.seed), estimable.free
    lower, upper = (each[free] for each in estimable.bounds(p))
    near = np.sort([p[free] / _OPEN_SPREAD, p[free] * _OPEN_SPREAD], axis=0)
    box = np.where(np.isfinite(upper - lower), [lower, upper], np.clip(near, lower, upper))
    logarithmic = estimable.logarithmic[free]
    low, high, own = (np.log(each, out=each.copy(), where=logarithmic) for each in (*box, p[free]))
    strata = rng.permuted(np.tile(np.arange(count), (len(free), 1)), axis=1).T
    points = low + (high - low) * (strata + rng.uniform(size=strata.shape)) / count
    points[::2] = (points[::2] + own) / 2
    starts = np.tile(p, (count, 1))
    starts[:, free] = np.exp(points, out=points, where=logarithmic)
    return starts

"""The decisions that calibrate a plant again: is the twin right there, and what acts at all?"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.intersample import fits_far_better, other_intersample
from pyident.engine.problem import Factor, column_norms
from pyident.engine.residuals import Residuals
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.monitor import check
from pyident.estimate.core.optimise import converge, refine
from pyident.estimate.physical.estimable import PlantEstimable
from pyident.estimate.physical.twin import TwinEstimable

# A difference between twin and binary matters if it exceeds both of these.
_OF_THE_SPREAD, _OF_THE_RESIDUALS = 5e-4, 0.2
_SIGNIFICANT = 10.0  # a gain in twice the log-likelihood that chance does not give
_NUDGE = 0.01  # of a parameter's size, or of the outputs' spread, whichever is less
_SLOPE_MISMATCH = 1.6
_FEW_STEPS = 6
_NO_EFFECT = 1e-9  # of the outputs' spread
# A direction is flat if it is within so many times its error; but never if it is this strong.
_WITHIN_ERROR, _SURELY_SEEN = 2.0, 0.15
# The scan for a model with switches: points for each unknown, and its budget in samples of runs.
_POINTS, _FEWEST_POINTS, _SAMPLES_TO_SCAN = 150, 30, 1e5


def check_the_twin(estimator: Estimator[PlantEstimable]) -> None:
    """Go on by differences where the twin's derivatives miss a jump, or the binary disagrees."""
    twin, best = estimator.estimable, estimator.best
    if not isinstance(twin, TwinEstimable) or best.segmented is not None:
        return
    if twin.problem.may_jump and (names := _Effects(twin, best).acting_by_jumps()):
        text = (
            f"The derivatives miss some of the effect of {listed(names)}, as they do where a "
            "model jumps. So differences of the twin's runs finished the search."
        )
        estimator.findings.append(Finding("by-differences", text, names[0], "note"))
        estimator.estimable, twin = (
            twin.by_differences(),
            replace(twin, scheme=twin.scheme.for_jumps),
        )
        estimator.search(best, "differences of the twin")
        if estimator.best is best:
            estimator.estimable = twin
    if twin.plant.runs_by != "twin":
        _compare_with_binary(estimator, twin)


def _compare_with_binary(estimator: Estimator[PlantEstimable], twin: TwinEstimable) -> None:
    best, parts = estimator.best, twin.records.parts
    if (runs := twin.trials.simulate(twin.values(best.p))) is None:
        text = "The binary could not confirm the optimum, which is the twin's alone. "
        text += twin.trials.failures[-1].splitlines()[0]
        estimator.findings.append(Finding("twin-differs", text))
        return
    y, binary, own = np.vstack([e.y_matrix for e in parts]), np.vstack(runs), twin.simulate(best.p)
    gap = _rms(np.where(np.isnan(y), np.nan, binary - (np.vstack(own) if own else np.inf)))
    estimator.estimable = replace(estimator.estimable, gap=gap)
    if not (
        gap > np.maximum(_OF_THE_SPREAD * twin.spread, _OF_THE_RESIDUALS * _rms(y - binary))
    ).any():
        return
    by_binary = estimator.estimable.by_runs(twin.trials, None)
    found = converge(by_binary, best, estimator.monitor)
    estimator.offer("differences of the binary", found, _SIGNIFICANT)
    verdict = (
        "The binary fits no better, so this result is the twin's. A shorter step (--step) or "
        "model exchange (--interface me) may bring the binary closer."
    )
    if estimator.best is found:
        estimator.estimable = by_binary
        verdict = "The binary fits better, so this result is the binary's."
    name = parts[0].outputs[at := int(np.argmax(gap / twin.spread))]
    text = f"At the twin's optimum the binary differs from it by {gap[at]:.2g} (RMS) in {name}."
    estimator.findings.append(Finding("twin-differs", f"{text} {verdict}", name))


def hold_what_has_no_effect(estimator: Estimator[PlantEstimable]) -> None:
    """A parameter that moves no output is fixed at the plant's own value."""
    estimable, best = estimator.estimable, estimator.best
    effects = _Effects(estimable, best)
    if not (idle := effects.idle()):
        return
    names, outputs = [estimable.names[i] for i in idle], estimable.records.first.outputs
    text = f"{listed(names)} {'move' if names[1:] else 'moves'} no output ({listed(outputs)})"
    if len(idle) == len(effects.by_place):
        raise InputError(f"{text} in this data, so there is nothing to estimate.")
    text += " in this data: not estimated, and left as it was."
    estimator.findings.append(Finding("no-effect", text, names[0]))
    estimator.estimable = estimable.holding(
        {estimable.names[i]: estimable.defaults[i] for i in idle}
    )
    assert best.factor is not None
    matrix = np.delete(best.factor.matrix, [estimable.free.index(i) for i in idle], axis=1)
    factor = Factor(matrix, best.factor.count)
    estimator.best = replace(best, p=estimator.estimable.pinned(best.p), factor=factor)


def try_the_other_intersample(estimator: Estimator[PlantEstimable]) -> None:
    """Only a finding comes of it: what the inputs did between samples is for the user to say."""
    estimable, best = estimator.estimable, estimator.best
    is_twins = isinstance(estimable, TwinEstimable) or estimable.scheme is None
    if not is_twins or best.segmented is not None or estimator.leaves_only_noise():
        return
    for kinds in other_intersample(estimable.recordings):
        with suppress(InputError):  # the FMU can only hold its inputs
            other = refine(
                estimable.with_intersample(kinds), Estimate(best.p, best.initial), _FEW_STEPS
            )
            if np.isfinite(other.cost) and (found := fits_far_better(kinds, best.rms, other.rms)):
                estimator.findings.append(found)
                return


def measure_the_differences(estimator: Estimator[PlantEstimable]) -> None:
    """Find how weak a direction the differences can still tell from a flat one.

    Two central Jacobians, over steps of different length, differ by about their error.
    """
    estimable, best = estimator.estimable, estimator.best
    if (
        estimable.exact
        or best.factor is None
        or best.weighted_by is None
        or len(estimable.free) < 2
    ):
        return
    jacobians = []
    for length in (2.0, 4.0):
        central = replace(estimable, trials=estimable.trials.centred(length))
        residuals = central.residuals(best.p, best.weighted_by)
        theta = residuals.pack(best.initial)
        jacobians.append(_jacobian(residuals, theta))
        estimable.trials.runs = central.trials.runs
    if not np.isfinite(jacobians).all():
        return
    shorter, longer = np.array(jacobians) / column_norms(jacobians[1])
    _, strengths, directions = np.linalg.svd(longer, full_matrices=False)
    errors = np.linalg.norm((longer - shorter) @ directions.T, axis=0)
    is_flat = strengths < np.minimum(_WITHIN_ERROR * errors, _SURELY_SEEN)
    estimator.estimable = replace(central, coarseness=1.1 * strengths[is_flat].max(initial=0.0))
    estimator.best = replace(best, factor=residuals.linearise(theta, True))


def _jacobian(residuals: Residuals, theta: np.ndarray) -> np.ndarray:
    blocks = []
    for record in range(len(residuals.records)):
        for chunk in residuals.rows(theta, record):
            blocks.append(np.zeros((len(chunk), len(theta))))
            blocks[-1][:, residuals.columns(record)[:-1]] = chunk[:, :-1]
    return np.vstack(blocks)


def search_among_switches(estimator: Estimator[PlantEstimable]) -> None:
    """A switch that comes a sample sooner makes another valley, so the cost has very many.

    Descents from a few starts miss the deepest. DIRECT divides the whole box, by plain runs.
    """
    estimable, best = estimator.estimable, estimator.best
    if (
        estimable.options.starts is not None
        or estimable.options.constraints
        or best.segmented is not None
    ):
        return
    if not _has_switches(estimable) or estimator.leaves_only_noise():
        return
    from scipy.optimize import direct  # slow to import

    own = [i for i in estimable.free if i in estimable.places[:, : len(estimable.own)]]
    low, high = (each[own] for each in estimable.bounds(best.p))
    near = np.sort([best.p[own] / 3, best.p[own] * 3], axis=0) + [[-1e-9], [1e-9]] * (
        best.p[own] == 0
    )
    box = np.where(np.isfinite(high - low), [low, high], np.clip(near, low, high))
    logarithmic = estimable.logarithmic[own]
    box = np.log(box, out=box.copy(), where=logarithmic)
    y = np.vstack([each.y_matrix for each in estimable.records.parts])
    tried: list[tuple[float, int, np.ndarray]] = []

    def misfit(z: np.ndarray) -> float:
        check()
        p = best.p.copy()
        p[own] = np.clip(np.exp(z, out=z.copy(), where=logarithmic), low, high)
        runs = estimable.simulate(p)
        # By absolute errors, which neither an outlier nor one missed switch can rule.
        errors = np.nanmean(np.abs(y - np.vstack(runs)), axis=0) if runs else 1e3 * estimable.spread
        tried.append((float(np.log(errors + estimable.resolution).sum()), len(tried), p))
        return tried[-1][0]

    count = int(np.clip(_SAMPLES_TO_SCAN / len(y), _FEWEST_POINTS, _POINTS * len(own)))
    direct(misfit, list(map(tuple, box.T)), maxfun=count, locally_biased=False, eps=1e-3)
    for _, _, p in sorted(tried)[:1]:
        found = converge(estimable, Estimate(p), estimator.monitor)
        estimator.offer(f"the best of {len(tried)} points, for its switches", found)


def _has_switches(estimable: PlantEstimable) -> bool:
    """Those of a twin that its derivatives follow are corners, which make no valleys."""
    if estimable.exact:
        return False
    archive = estimable.plant.archive
    if estimable.scheme is not None:
        return True  # differences of the twin's runs, for its jumps
    return archive.description.indicators > (archive.flat_text or "").count("delay(")


REFITS = (
    check_the_twin,
    search_among_switches,
    try_the_other_intersample,
    hold_what_has_no_effect,
    measure_the_differences,
)


class _Effects:
    """How far a unit of each of the plant's free parameters moves the outputs, by their spread."""

    def __init__(self, estimable: PlantEstimable, best: Estimate) -> None:
        assert best.factor is not None and best.weighted_by is not None
        self.estimable, self.best, self.weights = estimable, best, 1 / best.weighted_by
        self.whole = np.sqrt(estimable.records.counts @ (estimable.spread * self.weights) ** 2)
        self.sizes, self.bounds = estimable.sizes(best.p), estimable.bounds(best.p)
        plain = estimable.options.loss == "squared" and estimable.noise is None
        free_run, factor = estimable, best.factor
        if not plain and best.segmented is None:
            free_run = replace(estimable.plain, options=replace(estimable.options, loss="squared"))
            residuals = free_run.residuals(free_run.carried(estimable, best.p), best.weighted_by)
            factor = residuals.linearise(residuals.pack())
        norms = factor.norms / self.whole
        by_name = dict(zip((free_run.names[i] for i in free_run.free), norms, strict=False))
        own = estimable.places[:, : len(estimable.own)]
        self.by_place = {i: by_name[estimable.names[i]] for i in estimable.free if i in own}

    def acting_by_jumps(self) -> list[str]:
        """Those whose derivative misses their effect, as that of a switch's threshold does."""
        (low, high), p, found = self.bounds, self.best.p, []
        for at, effect in self.by_place.items():
            step = _NUDGE * min(self.sizes[at], high[at] - low[at], 1 / max(effect, 1e-300))
            step *= 1 if effect else 10  # a coarse scheme may not notice a short move of a jump
            sides = [each for each in (p[at] + step, p[at] - step) if low[at] <= each <= high[at]]
            # At a corner the slope is right on one side, so both must disagree.
            if (all if effect else any)(
                abs(np.log((self._change(at, side) + 1e-5) / (effect * step + 1e-5)))
                > np.log(_SLOPE_MISMATCH)
                for side in sides
            ):
                found.append(self.estimable.names[at])
        return found

    def idle(self) -> list[int]:
        """Those that move no output, nearby or at their own values."""
        (low, high), p, found = self.bounds, self.best.p, []
        for at, effect in self.by_place.items():
            nearby = np.clip(p[at] + 0.1 * self.sizes[at] * np.array([1, -1]), low[at], high[at])
            values = {*nearby, self.estimable.defaults[at]} - {p[at]}
            if effect * self.sizes[at] < _NO_EFFECT and not (
                self.best.segmented is None
                and any(self._change(at, v) > _NO_EFFECT for v in values)
            ):
                found.append(at)
        return found

    @cached_property
    def _runs(self) -> list[np.ndarray] | None:
        return self.estimable.simulate(self.best.p)

    def _change(self, at: int, value: float) -> float:
        """The same measure for a whole move of one entry; NaN if the run then fails."""
        p = self.best.p.copy()
        p[at] = value
        if (before := self._runs) is None or (after := self.estimable.simulate(p)) is None:
            return np.nan
        seen = np.isfinite(np.vstack([each.y_matrix for each in self.estimable.records.parts]))
        change = (np.vstack(after) - np.vstack(before)) * self.weights
        return float(np.linalg.norm(change[seen]) / self.whole)


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(errors**2, axis=0))

"""Judging structures by their free run on held-out samples."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.progress import progress
from pyident._support.tasks import map_tasks
from pyident.analysis.arma import best_arma
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.nonlinear.evidence import (
    under_feedback,
)
from pyident.estimate.blocks.nonlinear.fitting import (
    is_grown,
)
from pyident.estimate.blocks.nonlinear.growth import grown
from pyident.estimate.blocks.nonlinear.regularised import Regularised
from pyident.estimate.blocks.pem import Request
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.guesses.regression import regress
from pyident.models.structure import Chain

CRITERION = "the free run's error on held-out samples, in per cent above the least"

_SHORT, _FOLDS, _BLOCKS, _ALWAYS_FITTED = 4096, 5, 10, 20
SEEDS, _REFIT = 3, 15
# The simplest candidate within this ratio of the best is taken.
AS_GOOD = 1.25
# `auto` leaves its chain only for a model whose errors change less than this share as much.
CLEARLY = 0.7
# The noise's variance is taken this many of its standard deviations too small.
_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class Tried:
    """A structure, and for each fold its held-out errors: (seeds, samples, outputs)."""

    structure: Chain
    folds: list[np.ndarray]
    failure: str | None = None

    @property
    def errors(self) -> list[np.ndarray]:
        """Those of the seeds' median, which is how a committee would run."""
        return [np.median(each, axis=0) for each in self.folds]

    @property
    def rms(self) -> np.ndarray:
        return _pooled(self.errors)

    @property
    def size(self) -> float:
        return np.inf if self.failure else float(np.exp(np.mean(np.log(self.rms))))


@dataclass(frozen=True, eq=False)
class Judge:
    """Fits structures with samples held out. A `lenient` one fits the samples that it scores."""

    records: Records
    options: Options
    executor: Executor | None
    lenient: bool = False

    @property
    def folds(self) -> range:
        return range(_FOLDS if len(self.records) <= _SHORT and not self.lenient else 1)

    def tried(
        self, candidates: Sequence[Chain | BlockModel], seeds: range = range(1)
    ) -> list[Tried]:
        """A model that is given as a candidate is the start of its own fits."""
        cases = [(fold, seed) for fold in self.folds for seed in seeds]
        tasks = [(each, *case) for each in candidates for case in cases]
        with progress("Holding out, fit", len(tasks)) as advance:
            shared = replace(self, executor=None)
            done = map_tasks(
                _held_out, shared, tasks, executor=self.executor, advance=advance, threads=True
            )
        found = []
        for i, each in enumerate(candidates):
            own = done[i * len(cases) : (i + 1) * len(cases)]
            structure = each.structure if isinstance(each, BlockModel) else each
            if failure := next((outcome.error for outcome in own if outcome.error), None):
                found.append(Tried(structure, [], failure))
            else:
                errors = np.array([outcome.value for outcome in own])
                found.append(Tried(structure, np.split(errors, len(self.folds))))
        return found

    def held(self, fold: int) -> list[np.ndarray]:
        """For each record, the rows that this fold leaves out of the cost."""
        found = []
        for count in map(len, self.records.parts):
            rows = np.arange(count)
            out = rows >= (0 if self.lenient else 0.75 * count)
            if len(self.folds) > 1:
                out = rows * _BLOCKS // count % _FOLDS == fold
            found.append(out & (rows >= _ALWAYS_FITTED))
        return found


def _held_out(judge: Judge, task: tuple[Chain | BlockModel, int, int]) -> np.ndarray:
    """The free run's errors over all records, which are NaN but for the held-out samples."""
    candidate, fold, seed = task
    held, whole = judge.held(fold), judge.records
    parts = [
        part.replace(y=np.where(out[:, None], np.nan, part.y_matrix))
        for part, out in zip(whole.parts, held, strict=True)
    ]
    seed += SEEDS * (fold + _FOLDS * judge.options.seed)
    records = whole if judge.lenient else replace(whole, parts=parts)
    options = replace(judge.options, seed=seed)
    with one_blas_thread(), np.errstate(all="ignore"):
        if isinstance(candidate, BlockModel):
            estimable = Request(records, options, structure=candidate.structure)
            start = Estimate(np.array(candidate.p[: len(estimable.parameters)]))
            estimate = refine(estimable, start, _REFIT)
        elif is_grown(candidate):
            stage = grown(Regularised(records, options, structure=candidate))
            estimable, estimate = stage.estimable, stage.estimate
        else:
            estimable = Request(records, options, structure=candidate)
            estimate = refine(estimable, estimable.guess(None), _REFIT)
        errors = estimable.on(whole).errors(estimate)
    return np.where(np.concatenate(held)[:, None], np.concatenate(errors), np.nan)


def _pooled(folds: Sequence[np.ndarray]) -> np.ndarray:
    """By output, the geometric mean of the folds' RMS, which no one fold can rule."""
    squares = np.ma.array([np.square(each) for each in folds], mask=np.isnan(folds))
    logarithms = np.ma.log(squares.mean(axis=1).clip(1e-300, 1e300)).mean(axis=0)
    return np.exp(logarithms.filled(0.0) / 2)


def simplest(tried: Sequence[Tried]) -> Tried:
    least = min(each.size for each in tried)
    return next(each for each in tried if each.size <= AS_GOOD * least)


def clearly_better(ours: Tried, plain: Tried, chain: FitResult, records: Records) -> bool:
    """On some output, and no worse on the whole."""
    ratios = error_ratios(ours, plain, chain, records)
    return gains(ratios) and bool(np.all(np.log(ratios).mean(axis=1) < 0))


def gains(ratios: np.ndarray) -> bool:
    """Each output counts by itself, or those that a chain fits would hide one that it misses."""
    return bool(np.any(ratios.max(axis=0) < CLEARLY))


def error_ratios(ours: Tried, plain: Tried, chain: FitResult, records: Records) -> np.ndarray:
    """Our errors over the chain's, net of the noise that neither can follow: (measures, outputs).

    A flexible model can follow a drift through held-out blocks, but not by the errors' changes.
    Under feedback the input tells of the load, so there the innovations are measured too.
    The chain counts at its best: fitted anew to the free run, or as it was under its disturbance.
    """
    if ours.failure:
        return np.full((1, len(records.spread)), np.inf)
    signals = [(part.u_matrix, part.y_matrix) for part in records.parts]
    run = np.concatenate([_well_started(chain, u, y, records.spread) for u, y in signals])
    own = np.concatenate([y for _, y in signals]) - run
    rivals = [[np.where(np.isnan(each), np.nan, own) for each in ours.errors]]
    rivals += [] if plain.failure else [plain.errors]
    memory = max(map(correlation_time, np.nan_to_num(run).T))
    span = max(int(min(memory, max(map(len, records.parts)) / _BLOCKS / 4)), 1)

    def changes(errors: np.ndarray) -> np.ndarray:
        found = errors[span:] - errors[:-span]
        return found - np.ma.masked_invalid(found).mean(axis=0).filled(0.0)

    def innovations(errors: np.ndarray) -> np.ndarray:
        return np.column_stack([best_arma([each]).innovations(each) for each in errors.T])

    measures: list[Callable[[np.ndarray], np.ndarray]] = [np.asarray, changes]
    measures += [innovations] * under_feedback(records)
    mine, *theirs = (
        np.array([_pooled([measure(fold) for fold in each]) for measure in measures])
        for each in (ours.errors, *rivals)
    )
    least = np.min(theirs, axis=0)
    # A change holds the noise twice, and innovations are compared as they are.
    floor = np.outer([1, 2, 0][: len(measures)], _white_variance(ours.errors))
    counts = np.isfinite(ours.errors).sum(axis=(0, 1)).clip(1)
    sure = np.clip(1 - _DEVIATIONS * np.sqrt(2 / counts), 0, None)
    floor = sure * np.minimum(floor, np.minimum(mine, least) ** 2)
    return np.sqrt((mine**2 - floor) / (least**2 - floor))


def _well_started(chain: FitResult, u: np.ndarray, y: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Its free run, less the false transient of a state that has taken up a drift's first level."""
    run, other = (chain.model.free_run(u, y[:_ALWAYS_FITTED] + shift) for shift in (0, spread / 10))
    for own, transient, errors in zip(run.T, (other - run).T, (y - run).T, strict=True):
        seen = np.isfinite(errors + transient)
        columns = np.column_stack([transient, np.arange(len(y))])[seen]
        if seen.sum() > _ALWAYS_FITTED:
            own += transient * regress(np.diff(columns, axis=0), np.diff(errors[seen]))[0][0]
    return run


def _white_variance(folds: Sequence[np.ndarray]) -> np.ndarray:
    """By output. Only white noise makes one change of the errors undo the one before."""
    changes = np.ma.masked_invalid(np.diff(folds, axis=1))
    return (-changes[:, 1:] * changes[:, :-1]).mean(axis=(0, 1)).filled(0.0).clip(0)


def parameter_count(structure: Chain, records: Records) -> int:
    return len(Request(records, structure=structure).free)


def search_table(best: Tried, tried: Sequence[Tried], records: Records) -> SearchTable:
    least, trials = min(each.size for each in tried), []
    for each in sorted(tried, key=lambda each: (each is not best, each.size)):
        blocks = list(each.structure.blocks())
        rms = np.full(1, np.nan) if each.failure else each.rms
        trials.append(
            Trial(
                structure=str(each.structure),
                noise="",
                family="nonlinear" if is_grown(each.structure) else "chain",
                order=sum(block.rational_size()[1] for block in blocks),
                degree=None,
                parameters=parameter_count(each.structure, records),
                criterion=np.nan if each.failure else 100 * (each.size / least - 1),
                rmse=float(rms[0]),
                fit=float(np.mean(100 * (1 - rms / records.spread))),
                error=each.failure,
            )
        )
    return SearchTable(tuple(trials), CRITERION, len(records))

"""The family `nonlinear`: feedback models against the best chain, by held-out free run."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pyident._support.errors import InputError, PyidentError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident._support.tasks import map_tasks
from pyident.analysis.arma import best_arma
from pyident.analysis.responses import is_linear
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.nonlinear.evidence import (
    leaves_nonlinearity,
    leaves_only_noise,
    too_poor,
    under_feedback,
)
from pyident.estimate.blocks.nonlinear.fitting import (
    DISTURBANCE,
    affordable_units,
    committee,
    fit_grown,
    is_grown,
    members,
)
from pyident.estimate.blocks.nonlinear.growth import EXCERPT, grown
from pyident.estimate.blocks.nonlinear.regularised import FittedNetwork, Regularised
from pyident.estimate.blocks.pem import Request
from pyident.estimate.blocks.selection.search import search
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.blocks.recurrent import Lure, NonlinearStateSpace
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.noise import Noise
from pyident.models.structure import Chain, Median

CRITERION = "the free run's error on held-out samples, in per cent above the least"

_SHORT, _FOLDS, _BLOCKS, _ALWAYS_FITTED = 4096, 5, 10, 20
_ORDERS, _MOST_STATES = 3, 12
# Units and members: on the whole of a short record, and on a long one.
_UNITS, _MEMBERS = (6, 10), (10, 5)
_SEEDS, _REFIT = 3, 15
# The simplest candidate within this ratio of the best is taken.
_AS_GOOD, _NARROWLY = 1.25, 1.5
# `auto` leaves its chain only for a model whose errors change less than this share as much.
_CLEARLY = 0.7
# A member that a shake moves this many times as far as the calmest one is dropped.
_RESTLESS, _FEWEST_MEMBERS = 2.0, 3


@dataclass(frozen=True, eq=False)
class _Tried:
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
class _Judge:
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
    ) -> list[_Tried]:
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
                found.append(_Tried(structure, [], failure))
            else:
                errors = np.array([outcome.value for outcome in own])
                found.append(_Tried(structure, np.split(errors, len(self.folds))))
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


def beyond_chains(
    chain: FitResult,
    records: Records,
    noise: Noise | None,
    options: Options,
    executor: Executor | None,
    asked: bool,
) -> FitResult:
    """The best chain's result, or that of a model with a nonlinearity in feedback.

    Where such a model was not `asked` for, the data must call for one, and it must win clearly.
    It is fitted to the free run, unless it would then follow a drift.
    """
    evident = leaves_nonlinearity(chain.scores.traces)
    if not (asked or evident):
        return chain
    disturbance, options = options.disturbance, replace(options, disturbance=False)
    judge = _Judge(records.excerpt(EXCERPT), options, executor)
    if evident and judge.records is not records:
        chain = _or_sandwich(chain, records, noise, judge)
        evident = leaves_nonlinearity(chain.scores.traces)
        if not (asked or evident):
            return chain
    candidates = _candidates(records, judge)
    if (poor := too_poor(records)) or not all(candidates):
        text = (
            "The data cannot support a model with a nonlinearity in feedback: "
            f"{poor or f'it has only {len(records)} samples'}. This is the best chain. Test with "
            "many random levels, for longer."
        )
        finding = Finding("too-little-data", text)
        return replace(chain, warnings=[finding, *chain.warnings]) if asked else chain

    assert isinstance(chain.model, BlockModel)
    if not asked:
        # A network that is no clear gain on the very samples that it fitted settles the matter.
        middle = candidates[1][len(candidates[1]) // 2]
        ours, theirs = replace(judge, lenient=True).tried([middle, chain.model])
        if not _clearly_better(ours, theirs, chain, judge.records):
            return chain
    (plain,) = judge.tried([chain.model])
    curves = _by_order(judge, candidates[0])
    curve = _simplest(curves)

    @cache
    def fitted_curve() -> FitResult:
        return fit_grown(Request(records, options, noise, structure=curve.structure), executor)

    def curve_is_flawed() -> bool:
        return leaves_nonlinearity(fitted_curve().scores.traces)

    # Networks cost the most, and have nothing to add where one curve explains all.
    enough = curve.size * _AS_GOOD < plain.size and leaves_only_noise(fitted_curve().scores)
    networks = [] if enough else _by_order(judge, candidates[1])
    network = _simplest(networks) if networks else _Tried(curve.structure, [], "It was not tried.")

    def winner(network: _Tried) -> _Tried:
        best = curve if _holds(curve, network, curve_is_flawed) else network
        if not asked:
            return best if _clearly_better(best, plain, chain, judge.records) else plain
        if is_linear(chain.model):
            return plain if best.failure else best
        return plain if _holds(plain, best, lambda: evident) else best

    # Single networks scatter widely, so where they lose narrowly, their median gets a chance.
    best = winner(network)
    if best is not network and network.size < _NARROWLY * best.size and len(judge.folds) > 1:
        (others,) = judge.tried([network.structure], range(1, _SEEDS))
        joined = [np.concatenate(each) for each in zip(network.folds, others.folds, strict=False)]
        networks[networks.index(network)] = network = replace(
            network, folds=joined or network.folds
        )
        best = winner(network)
    if best is plain and not asked:
        return chain

    table, findings = _table(best, [plain, *curves, *networks], judge.records), []
    if best is not plain and not evident and plain.size <= _AS_GOOD * best.size:
        text = (
            f'"{chain.structure}" does as well on held-out samples. The data gives no reason for '
            "a nonlinearity in feedback."
        )
        findings.append(Finding("simpler-model", text))
    if best is network:
        result = _committee_of(best.structure, judge, records, noise)
    else:
        result = chain if best is plain else fitted_curve()
    if disturbance and _lingers(result):
        # One of its states has gone into the drift.
        order = (networks if best is network else curves).index(best)
        other = _committee_of(candidates[1][max(order - 1, 0)], judge, records, DISTURBANCE)
        result = result if other.cautions else other
    return replace(result, search=table, warnings=[*findings, *result.warnings])


def _or_sandwich(
    chain: FitResult, records: Records, noise: Noise | None, judge: _Judge
) -> FitResult:
    """On a long record, a full search for a curve between two filters costs less than networks."""
    if is_linear(chain.model) or records.u.shape[1] + records.y.shape[1] > 2:
        return chain
    try:
        other = search(records, "wiener-hammerstein", noise, judge.options, judge.executor)
    except PyidentError:
        return chain
    return (
        other if other.scores.simulation.rmse < _CLEARLY * chain.scores.simulation.rmse else chain
    )


def _lingers(result: FitResult) -> bool:
    return any(each.code == "slow-state" for each in result.warnings)


def _committee_of(
    network: Chain, judge: _Judge, records: Records, noise: Noise | None
) -> FitResult:
    structure = Chain(Median(*network.parts * _MEMBERS[len(judge.folds) == 1]))
    request = Request(records, judge.options, noise, structure=structure)
    found, findings = members(request, judge.executor), []
    if len(calm := _calm(found)) < _FEWEST_MEMBERS:
        text = (
            f"The model is fragile: of {len(found)} networks, all but {len(calm)} move far when "
            "the input changes a little. Validate it on another record, or fit a test in open loop."
        )
        findings.append(Finding("fragile", text, severity="serious"))
    return committee(request, calm, findings)


def best_of(
    structures: Sequence[Chain],
    records: Records,
    noise: Noise | None,
    options: Options,
    executor: Executor | None,
) -> FitResult:
    """Of a list that holds a network, whose parameters cannot be counted as a chain's are."""
    if any(each.members for each in structures):
        raise InputError("A list to choose from takes no median. List one of its members instead.")
    judge = _Judge(records.excerpt(EXCERPT), options, executor)
    tried = judge.tried(structures)
    best = _simplest(sorted(tried, key=lambda each: _parameters(each.structure, records)))
    if best.failure:
        raise InputError(f'All candidates failed. The first, "{best.structure}": {best.failure}')
    request = Request(records, options, noise, structure=best.structure)
    return fit_grown(request, executor, search=_table(best, tried, judge.records))


def _candidates(records: Records, judge: _Judge) -> tuple[list[Chain], list[Chain]]:
    """The curves and the networks that the data can support, by rising order."""
    least = min(max(2, len(records.first.outputs)), _MOST_STATES - _ORDERS + 1)
    most = _UNITS[judge.records is not records]
    units = {n: affordable_units(records, n, most) for n in range(least, least + _ORDERS)}
    networks = [NonlinearStateSpace(n, count) for n, count in units.items() if count]
    return [Chain(Lure(each.n)) for each in networks], [Chain(each) for each in networks]


def _by_order(judge: _Judge, structures: Sequence[Chain]) -> list[_Tried]:
    """Up to the first order that is no clear gain on the one before."""
    found = judge.tried(structures[:2])
    for structure in structures[2:]:
        if _AS_GOOD * found[-1].size < found[-2].size:
            found += judge.tried([structure])
    return found


def _holds(simpler: _Tried, other: _Tried, flawed: Callable[[], bool]) -> bool:
    """In a close race the simpler model wins, unless its errors show that it misses something."""
    if simpler.size * _AS_GOOD <= other.size:
        return True
    return simpler.size <= _AS_GOOD * other.size and not flawed()


def _held_out(judge: _Judge, task: tuple[Chain | BlockModel, int, int]) -> np.ndarray:
    """The free run's errors over all records, which are NaN but for the held-out samples."""
    candidate, fold, seed = task
    held, whole = judge.held(fold), judge.records
    parts = [
        part.replace(y=np.where(out[:, None], np.nan, part.y_matrix))
        for part, out in zip(whole.parts, held, strict=True)
    ]
    seed += _SEEDS * (fold + _FOLDS * judge.options.seed)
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


def _simplest(tried: Sequence[_Tried]) -> _Tried:
    least = min(each.size for each in tried)
    return next(each for each in tried if each.size <= _AS_GOOD * least)


def _clearly_better(ours: _Tried, plain: _Tried, chain: FitResult, records: Records) -> bool:
    """A flexible model can follow a drift through held-out blocks, but not by the errors' changes.

    The chain counts at its best: fitted anew to the free run, or as it was under its disturbance.
    Under feedback the input tells of the load, so there the innovations must be smaller too.
    """
    if ours.failure:
        return False
    signals = [(part.u_matrix, part.y_matrix) for part in records.parts]
    run = np.concatenate([chain.model.free_run(u, y[:_ALWAYS_FITTED]) for u, y in signals])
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
    for measure in measures + [innovations] * under_feedback(records):
        mine, *theirs = (
            np.mean(np.log(_pooled([measure(fold) for fold in each])))
            for each in (ours.errors, *rivals)
        )
        if not mine < min(theirs) + np.log(_CLEARLY):
            return False
    return True


def _calm(found: Sequence[FittedNetwork]) -> list[FittedNetwork]:
    """Those that follow the record without unstable dynamics, the most central first."""
    least = min(each.movement for each in found)
    kept = [each for each in found if each.movement <= _RESTLESS * least]
    middle = np.median([each.run for each in kept], axis=0)
    scale = middle.std(axis=0) + 1e-300
    return sorted(kept, key=lambda each: float(np.square((each.run - middle) / scale).sum()))


def _parameters(structure: Chain, records: Records) -> int:
    return len(Request(records, structure=structure).free)


def _table(best: _Tried, tried: Sequence[_Tried], records: Records) -> SearchTable:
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
                parameters=_parameters(each.structure, records),
                criterion=np.nan if each.failure else 100 * (each.size / least - 1),
                rmse=float(rms[0]),
                fit=float(np.mean(100 * (1 - rms / records.spread))),
                error=each.failure,
            )
        )
    return SearchTable(tuple(trials), CRITERION, len(records))

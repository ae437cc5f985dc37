"""A search from start to end: the candidates, the final fit, and the table."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident.analysis.correlation import correlation_length
from pyident.analysis.disturbance import Disturbance
from pyident.data.faults import is_noise_free
from pyident.data.faults import spikes as spikes_in
from pyident.estimate.blocks.disturbed import (
    FittedBlocks,
    best_free_run,
    best_under_disturbance,
    is_poor,
    plain_if_misfit,
)
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start
from pyident.estimate.blocks.pem import Request, pem
from pyident.estimate.blocks.probe import Rival
from pyident.estimate.blocks.selection import neighbours
from pyident.estimate.blocks.selection.entry import Candidate, FittedCandidate
from pyident.estimate.blocks.selection.families import Plan, family_of, has_slow_inputs
from pyident.estimate.blocks.selection.ranking import Ranking
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.estimate.core.disturbance import (
    EXCELLENT,
    noise_model,
    solved,
)
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.blocks.process import FirstOrder
from pyident.models.blocks.static import Polynomial
from pyident.models.guesses.instrumental import correlation_time
from pyident.models.noise import Arma, Noise, Shared
from pyident.models.structure import Chain
from pyident.models.text import LINEAR_FAMILIES

_EXCERPT, _FEWEST_FOR_A_PILOT = 6000, 40
_OWN_NOISE: dict[str, Noise] = {"arx": Shared(0), "armax": Shared(1), "bj": Arma(1, 1)}
# A candidate that trails by more than this is no rival.
_IN_THE_RUNNING, _MOST_RIVALS = 12.0, 4
_RANKED_AGAIN = 6
_MANY, _FAR_SLOWER = 40, 4


def search(
    records: Records,
    family: str | list[Chain],
    noise: Noise | None,
    options: Options,
    executor: Executor | None,
) -> FitResult:
    """`family` is a name, or the structures to compare."""
    if family in LINEAR_FAMILIES and (noise is not None or options.disturbance):
        raise InputError(
            f"{family} brings its own noise model. Leave the noise option out, or write the "
            'blocks, as in "tf(2,2,1)".'
        )
    brief = records.excerpt(_EXCERPT)
    # Under feedback, a filter without delay finds the controller.
    steps = neighbours.filters(least_delay=int(brief.feedback))
    if isinstance(family, str) and family in _OWN_NOISE:
        noise = _OWN_NOISE[family]
        steps += [neighbours.noise_orders] * (family != "arx")

    def winner(ranking: Ranking) -> FittedCandidate:
        if isinstance(family, str):
            best = Plan(ranking, noise, steps, int(brief.feedback)).run(family)
        else:
            best = ranking.best(ranking.enter(Candidate(each, noise) for each in family))
        if best is None:
            raise _all_failed(ranking, family)
        return ranking.reconsidered(best)

    with progress("Searching, candidate") as advance, np.errstate(all="ignore"):
        blank = BlockEstimable(brief, options, noise, structure=Chain(FirstOrder()))
        ranking = replace(_ranking(blank, records), executor=executor, advance=advance)
        if ranking.pilot and _is_steady(pilot := ranking.pilot.fitted):
            like_a_process = family == "auto" and has_slow_inputs(ranking.records)
            if not like_a_process or Plan(ranking, noise, steps).exceeds_process_models():
                events = tuple(Disturbance(events=each.events) for each in pilot.disturbances)
                blank = _by_free_run(replace(ranking.blank, disturbances=events)).blank
                ranking = Ranking(blank, None, True, True, executor, advance)
        best = winner(ranking)
        if ranking.disturbed and (plain := plain_if_misfit(best.fitted)) is not best.fitted:
            ranking, best = _ranked_again(ranking, best, plain, family)
            if isinstance(family, str) and not has_slow_inputs(ranking.records) and best.curved:
                best = ranking.descend(best, neighbours.curve_kinds, neighbours.curve_sizes, *steps)
        return _result(ranking, best, family, records, executor)


def _ranking(blank: BlockEstimable, records: Records) -> Ranking:
    """With `noise="auto"`, a first-order model finds the disturbances that others begin with."""
    clean = blank.noise is None and all(is_noise_free(y) for y in blank.records.y.T)
    if not blank.options.disturbance or blank.records.counts.min() < _FEWEST_FOR_A_PILOT:
        return Ranking(
            replace(blank, options=replace(blank.options, disturbance=False)), None, clean
        )
    pilot = best_under_disturbance(blank, solved(blank, find_start(blank)))
    if blank.records is not records and is_poor(pilot):
        whole = blank.on(records)
        delay = int(whole.network.step.line_lengths(find_start(whole).p).max())
        if delay > _EXCERPT / 8:
            blank = blank.on(records.excerpt(_EXCERPT + 4 * delay))
            pilot = best_under_disturbance(blank, solved(blank, find_start(blank)))
    if clean:
        return _by_free_run(plain_if_misfit(pilot).estimable)
    return Ranking(blank, FittedCandidate.of(pilot))


def _is_steady(pilot: FittedBlocks) -> bool:
    """Whether the record holds many responses, and no errors that are far slower than those.

    Such noise averages out of a free run, which is the better judge of a model that is not exact.
    """
    records = pilot.estimable.records
    for errors, events, disturbance in zip(
        pilot.errors, pilot.events.T, pilot.disturbances, strict=True
    ):
        if len(disturbance.spikes) > 0 and len(spikes_in(errors.measured, records.u)):
            return False
        pace = max(correlation_time(each) for each in records.u.T)
        pace = max(
            pace, correlation_time((errors.measured - errors.values)[np.isfinite(errors.values)])
        )
        slowness = correlation_length([errors.values - events]) / (2 * pace)
        if len(records) < _MANY * pace or slowness > _FAR_SLOWER:
            return False
    return not records.feedback


def _ranked_again(
    old: Ranking, best: FittedCandidate, plain: FittedBlocks, family: str | list[Chain]
) -> tuple[Ranking, FittedCandidate]:
    """The leading candidates by their free runs, since what they leave is no disturbance."""
    blank = _by_free_run(plain.estimable).blank
    ranking = replace(old, blank=blank, pilot=None, entries={}, failures=dict(old.failures))
    for each in [best, *(each for each in old.ranked()[:_RANKED_AGAIN] if each is not best)]:
        known = plain if each is best else each.fitted
        # How the record begins is no freedom of a candidate, with which it could hide its errors.
        beginning = plain.estimable.beginning if known.estimable.beginning else None
        estimable = replace(blank, structure=known.estimable.structure, beginning=beginning)
        found = best_free_run(estimable, known.estimate)
        if np.isfinite(found.estimate.cost):
            ranking.entries[each.candidate] = FittedCandidate.of(found)
    kind = family_of(best.candidate.structure)
    free = family == "auto" or not isinstance(family, str)
    among = (
        e for e in ranking.entries.values() if free or family_of(e.candidate.structure) == kind
    )
    return ranking, ranking.best(among) or best


def _by_free_run(known: BlockEstimable) -> Ranking:
    """For errors that are the models' own. The events that were found stay."""
    options = replace(known.options, disturbance=False)
    return Ranking(replace(known, options=options, beginning=None), approximate=True)


def _result(
    ranking: Ranking,
    best: FittedCandidate,
    family: str | list[Chain],
    records: Records,
    executor: Executor | None,
) -> FitResult:
    entries = list(ranking.entries.values())
    criteria = dict(zip(entries, ranking.criteria(entries), strict=True))
    ranked = sorted(entries, key=lambda each: (criteria[each], each is not best))
    if family == "auto" or not isinstance(family, str):
        ranked.sort(key=lambda each: each is not best)
    found = []
    if best.curved and not ranked[0].curved:
        text = (
            f'"{ranked[0].candidate.structure}", which is no {family} model, ranks above this one. '
            "The data gives no reason for the extra block."
        )
        found.append(Finding("simpler-model", text))
    estimable, start = best.fitted.estimable, best.fitted.estimate
    rivals = [
        Rival(each.fitted.estimable, each.fitted.estimate.p, float(np.exp(-gap / 2)))
        for each in ranked[: _MOST_RIVALS + 1]
        if each is not best
        and each.fitted.estimable.runs_freely
        and 0 <= (gap := criteria[each] - criteria[best]) < _IN_THE_RUNNING
    ]
    request = Request(
        ranking.records, estimable.options, estimable.noise, structure=estimable.structure,
        disturbances=estimable.disturbances, beginning=estimable.beginning,
        searched=True, start=start, optima=best.fitted.rivals, rivals=tuple(rivals), ranked=True,
    )  # fmt: skip
    if ranking.records is not records:
        start = Estimate(start.p, noise=start.noise)
        request = replace(request.on(records), start=start, optima=(), rivals=(), ranked=False)
    if ranking.provisional and np.any(best.free_run > EXCELLENT / 4 * records.spread):
        request = replace(request, options=replace(request.options, disturbance=True), ranked=False)
    result = pem(request, executor, found)
    table = _table(ranking, ranked, criteria)
    at = ranked.index(best)
    trials = [*table.trials]
    trials[at] = replace(trials[at], noise=str(result.model.noise or ""))
    return replace(result, search=replace(table, trials=tuple(trials)))


def _all_failed(ranking: Ranking, family: str | list[Chain]) -> InputError:
    wanted = [c for c in ranking.failures if family_of(c.structure) == family] or list(
        ranking.failures
    )
    return InputError(
        f"All {len(wanted)} candidates of the search failed. "
        f'The first, "{wanted[0].structure}": {ranking.failures[wanted[0]]}'
    )


def _table(
    ranking: Ranking, ranked: list[FittedCandidate], criteria: dict[FittedCandidate, float]
) -> SearchTable:
    first, spread = criteria[ranked[0]], ranking.records.spread
    trials = [
        replace(
            _trial(entry.candidate),
            noise=str(entry.candidate.noise or noise_model(entry.fitted.disturbances) or ""),
            parameters=entry.parameters,
            criterion=max(criteria[entry] - first, 0.0),
            rmse=float(entry.free_run[0]),
            fit=float(np.mean(100 * (1 - entry.free_run / spread))),
        )
        for entry in ranked
    ]
    trials += [replace(_trial(each), error=error) for each, error in ranking.failures.items()]
    return SearchTable(tuple(trials), ranking.description, len(ranking.records))


def _trial(candidate: Candidate) -> Trial:
    curves = [block for block in candidate.structure.blocks() if not block.linear]
    lone = curves[0] if len(curves) == 1 else None
    degree = lone.degree if isinstance(lone, Polynomial) else None if curves else 1
    order = sum(
        max(block.rational_size()[1] for block in Chain(part).blocks())
        for part in candidate.structure.parts
    )
    text, noise = str(candidate.structure), str(candidate.noise or "")
    return Trial(
        text, noise, family_of(candidate.structure), order, degree, 0, np.nan, np.nan, np.nan
    )

"""A search from start to end: the candidates, the final fit, and the table."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident.analysis.arma import best_arma
from pyident.data.feedback import answers
from pyident.estimate.blocks.pem import Request, pem
from pyident.estimate.blocks.selection import neighbours
from pyident.estimate.blocks.selection.candidate import Candidate
from pyident.estimate.blocks.selection.entry import FittedCandidate, free_run_errors
from pyident.estimate.blocks.selection.families import LINEAR, Plan, family_of
from pyident.estimate.blocks.selection.ranking import CRITERION, PREDICTIVE, Ranking
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.blocks.static import Polynomial
from pyident.models.noise import Arma, Noise, Shared
from pyident.models.structure import Chain

_EXCERPT = 6000
_OWN_NOISE: dict[str, Noise] = {"arx": Shared(0), "armax": Shared(1), "bj": Arma(1, 1)}
# `auto` keeps a noise model that raises the free run's RMS error by less than a share in this
# range: the more, the more the fit without one can have followed the noise.
_HARMLESS = (0.03, 0.1)


def search(
    records: Records,
    family: str | list[Chain],
    noise: Noise | None,
    choose_noise: bool,
    options: Options,
    executor: Executor | None,
) -> FitResult:
    """`family` is a name, or the structures to compare. `choose_noise`: none was given."""
    if family in LINEAR and noise is not None:
        raise InputError(
            f"{family} brings its own noise model. Leave the noise option out, or write the "
            'blocks, as in "tf(2,2,1)".'
        )
    brief = records.excerpt(_EXCERPT)
    # Under feedback, a filter without delay, or without a noise model, finds the controller.
    feedback = any(answers(brief.u, i, y) for i in range(brief.u.shape[1]) for y in brief.y.T)
    steps = neighbours.filters(least_delay=int(feedback))
    if isinstance(family, str) and family in _OWN_NOISE:
        noise = _OWN_NOISE[family]
        steps += [neighbours.noise_orders] * (family != "arx")
    elif family == "auto" and choose_noise and feedback:
        noise, steps = Arma(1, 2), [*steps, neighbours.noise_orders]

    with progress("Searching, candidate") as advance:
        ranking = Ranking(brief, options, noise is not None, executor, advance)
        if isinstance(family, str):
            best = Plan(ranking, noise, steps, int(feedback)).run(family)
        else:
            best = ranking.best(ranking.enter(Candidate(each, noise) for each in family))
        if best is None:
            raise _all_failed(ranking, family)
        criteria = dict(
            zip(
                ranking.entries.values(), ranking.criteria([*ranking.entries.values()]), strict=True
            )
        )
        if family == "auto" and choose_noise and noise is None:
            best, criteria = _with_noise_model(ranking, best, criteria, steps)

    start = best.point if brief is records else Estimate(best.point.p, noise=best.point.noise)
    warnings = []
    simpler = min(criteria, key=criteria.__getitem__)
    if best.curved and not simpler.curved and family != "auto":
        text = (
            f'"{simpler.candidate.structure}", which is no {family} model, ranks above this one. '
            "The data gives no reason for the extra block."
        )
        warnings.append(Finding("simpler-model", text))
    table = _table(ranking, best, criteria)
    request = Request(
        records, options, best.candidate.noise, structure=best.candidate.structure, start=start
    )
    return pem(request, executor, warnings, search=table)


def _with_noise_model(
    ranking: Ranking,
    best: FittedCandidate,
    criteria: dict[FittedCandidate, float],
    steps: list[neighbours.Move],
) -> tuple[FittedCandidate, dict[FittedCandidate, float]]:
    """Where the errors are coloured noise and no flaw of the model, a noise model sharpens it."""
    errors = free_run_errors(best.candidate.estimable(ranking.records, ranking.options), best.point)
    colours = [best_arma([each[:, i] for each in errors]) for i in range(len(best.free_run))]
    nc, nd = (max(len(getattr(each, side)) - 1 for each in colours) for side in "cd")
    if not nc + nd or np.all(best.free_run < 1e-4 * ranking.records.spread):
        return best, criteria
    second = replace(ranking, predictive=True, entries={})

    allowed = 1 + np.clip(1.5 * best.price * best.memory / len(ranking.records), *_HARMLESS)

    def harmless(entry: FittedCandidate) -> bool:
        return bool(np.all(entry.free_run < allowed * best.free_run))

    for joint in second.enter([replace(best.candidate, noise=Arma(nc, nd))], best):
        if not harmless(joint):
            return best, {**criteria, joint: max(ranking.criteria([joint])[0], criteria[best])}
        second.descend(
            joint, neighbours.fewer_curves, *steps, neighbours.noise_orders, within=harmless
        )
        kept = [each for each in second.ranked() if harmless(each)]
        # The two scales meet where the same blocks have both, with the noise model just ahead.
        shift = criteria[best] - second.criteria([joint])[0] - 1e-6
        shifted = {e: c + shift for e, c in zip(kept, second.criteria(kept), strict=True)}
        return kept[0], {**shifted, **criteria}
    return best, criteria


def _all_failed(ranking: Ranking, family: str | list[Chain]) -> InputError:
    wanted = [c for c in ranking.failures if family_of(c.structure) == family] or list(
        ranking.failures
    )
    return InputError(
        f"All {len(wanted)} candidates of the search failed. "
        f'The first, "{wanted[0].structure}": {ranking.failures[wanted[0]]}'
    )


def _table(
    ranking: Ranking, best: FittedCandidate, criteria: dict[FittedCandidate, float]
) -> SearchTable:
    least, spread = min(criteria.values()), ranking.records.spread
    trials = [
        replace(
            _trial(entry.candidate),
            parameters=entry.parameters,
            criterion=float(criteria[entry] - least),
            rmse=float(entry.free_run[0]),
            fit=float(np.mean(100 * (1 - entry.free_run / spread))),
        )
        for entry in sorted(criteria, key=lambda each: (criteria[each], each is not best))
    ]
    trials += [replace(_trial(each), error=error) for each, error in ranking.failures.items()]
    predicts = any(each.candidate.noise for each in criteria)
    return SearchTable(tuple(trials), CRITERION + PREDICTIVE * predicts, len(ranking.records))


def _trial(candidate: Candidate) -> Trial:
    blocks = list(candidate.structure.blocks())
    curves = [block for block in blocks if block.static]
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

"""The family `nonlinear`: feedback models against the best chain, by held-out free run."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache

import numpy as np

from pyident._support.errors import InputError, PyidentError
from pyident._support.findings import Finding
from pyident.analysis.responses import is_linear
from pyident.estimate.blocks.nonlinear.election import elected
from pyident.estimate.blocks.nonlinear.evidence import (
    leaves_nonlinearity,
    leaves_only_noise,
    too_poor,
)
from pyident.estimate.blocks.nonlinear.fitting import (
    DISTURBANCE,
    affordable_units,
    committee,
    fit_grown,
    members,
)
from pyident.estimate.blocks.nonlinear.growth import EXCERPT
from pyident.estimate.blocks.nonlinear.judging import (
    AS_GOOD,
    CLEARLY,
    SEEDS,
    Judge,
    Tried,
    clearly_better,
    error_ratios,
    gains,
    parameter_count,
    search_table,
    simplest,
)
from pyident.estimate.blocks.pem import Request
from pyident.estimate.blocks.selection.search import search
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.blocks.recurrent import Lure, NonlinearStateSpace
from pyident.models.noise import Noise
from pyident.models.structure import Chain, Median

_ORDERS, _MOST_STATES = 3, 12
# Units and members: on the whole of a short record, and on a long one.
_UNITS, _MEMBERS = (6, 10), (10, 5)
_NARROWLY = 1.5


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
    judge = Judge(records.excerpt(EXCERPT), options, executor)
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
        if not gains(error_ratios(ours, theirs, chain, judge.records)):
            return chain
    (plain,) = judge.tried([chain.model])
    curves = _by_order(judge, candidates[0])
    curve = simplest(curves)

    @cache
    def fitted_curve() -> FitResult:
        return fit_grown(Request(records, options, noise, structure=curve.structure), executor)

    def curve_is_flawed() -> bool:
        return leaves_nonlinearity(fitted_curve().scores.traces)

    # Networks cost the most, and have nothing to add where one curve explains all.
    enough = curve.size * AS_GOOD < plain.size and leaves_only_noise(fitted_curve().scores)
    networks = [] if enough else _by_order(judge, candidates[1])
    network = simplest(networks) if networks else Tried(curve.structure, [], "It was not tried.")

    def winner(network: Tried) -> Tried:
        best = curve if _holds(curve, network, curve_is_flawed) else network
        if not asked:
            return best if clearly_better(best, plain, chain, judge.records) else plain
        if is_linear(chain.model):
            return plain if best.failure else best
        return plain if _holds(plain, best, lambda: evident) else best

    # Single networks scatter widely, so where they lose narrowly, their median gets a chance.
    best = winner(network)
    if best is not network and network.size < _NARROWLY * best.size and len(judge.folds) > 1:
        (others,) = judge.tried([network.structure], range(1, SEEDS))
        joined = [np.concatenate(each) for each in zip(network.folds, others.folds, strict=False)]
        networks[networks.index(network)] = network = replace(
            network, folds=joined or network.folds
        )
        best = winner(network)
    if best is plain and not asked:
        return chain

    table, findings = search_table(best, [plain, *curves, *networks], judge.records), []
    if best is not plain and not evident and plain.size <= AS_GOOD * best.size:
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
    chain: FitResult, records: Records, noise: Noise | None, judge: Judge
) -> FitResult:
    """On a long record, a full search for a curve between two filters costs less than networks."""
    if is_linear(chain.model) or records.u.shape[1] + records.y.shape[1] > 2:
        return chain
    try:
        other = search(records, "wiener-hammerstein", noise, judge.options, judge.executor)
    except PyidentError:
        return chain
    return other if other.scores.simulation.rmse < CLEARLY * chain.scores.simulation.rmse else chain


def _lingers(result: FitResult) -> bool:
    return any(each.code == "slow-state" for each in result.warnings)


def _committee_of(network: Chain, judge: Judge, records: Records, noise: Noise | None) -> FitResult:
    structure = Chain(Median(*network.parts * _MEMBERS[len(judge.folds) == 1]))
    request = Request(records, judge.options, noise, structure=structure)
    return committee(request, *elected(members(request, judge.executor), records))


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
    judge = Judge(records.excerpt(EXCERPT), options, executor)
    tried = judge.tried(structures)
    best = simplest(sorted(tried, key=lambda each: parameter_count(each.structure, records)))
    if best.failure:
        raise InputError(f'All candidates failed. The first, "{best.structure}": {best.failure}')
    request = Request(records, options, noise, structure=best.structure)
    return fit_grown(request, executor, search=search_table(best, tried, judge.records))


def _candidates(records: Records, judge: Judge) -> tuple[list[Chain], list[Chain]]:
    """The curves and the networks that the data can support, by rising order."""
    least = min(max(2, len(records.first.outputs)), _MOST_STATES - _ORDERS + 1)
    most = _UNITS[judge.records is not records]
    units = {n: affordable_units(records, n, most) for n in range(least, least + _ORDERS)}
    networks = [NonlinearStateSpace(n, count) for n, count in units.items() if count]
    return [Chain(Lure(each.n)) for each in networks], [Chain(each) for each in networks]


def _by_order(judge: Judge, structures: Sequence[Chain]) -> list[Tried]:
    """Up to the first order that is no clear gain on the one before."""
    found = judge.tried(structures[:2])
    for structure in structures[2:]:
        if AS_GOOD * found[-1].size < found[-2].size:
            found += judge.tried([structure])
    return found


def _holds(simpler: Tried, other: Tried, flawed: Callable[[], bool]) -> bool:
    """In a close race the simpler model wins, unless its errors show that it misses something."""
    if simpler.size * AS_GOOD <= other.size:
        return True
    return simpler.size <= AS_GOOD * other.size and not flawed()

"""The prediction-error method for a structure of blocks, and what all methods of `fit` share."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.scores import Scores
from pyident.engine.filters import radius
from pyident.estimate.blocks.checks import (
    initial_state,
    poor_excitation,
    require_samples,
    unsettled,
)
from pyident.estimate.blocks.closed_loop import stiction
from pyident.estimate.blocks.disturbed import best_under_disturbance, plain_if_misfit
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start, given_start
from pyident.estimate.blocks.initialisation.noise import carried
from pyident.estimate.blocks.probe import Rival
from pyident.estimate.blocks.refits import with_level_held, without_false_trend
from pyident.estimate.blocks.response import backlash, response_findings, without_idle_paths
from pyident.estimate.blocks.under_feedback import or_from_start
from pyident.estimate.core.disturbance import Fitted, conclude, solved
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.objective import uncertainty_of
from pyident.estimate.core.optimise import converge, refine
from pyident.estimate.result import FitResult, build_result
from pyident.models.block_model import BlockModel
from pyident.models.noise import Arma

_LONG, _PART = 50_000, 12
# In twice the log-likelihood: an optimum that trails by more is no rival.
_IN_THE_RUNNING = 12.0
# A noise pole counts as a drift where the record is shorter than this many of its time constants.
_DRIFTING = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Request(BlockEstimable):
    """One call of `fit`, as each method takes it. `start` is what the user gave to begin from.

    A search gives its winner as it was `ranked`, with its other `optima` and the `rivals`.
    """

    start: BlockModel | dict[str, float] | Estimate | None = None
    searched: bool = False
    ranked: bool = False
    optima: tuple[Estimate, ...] = ()
    rivals: tuple[Rival, ...] = ()

    def guess(self, executor: Executor | None) -> Estimate:
        if isinstance(start := self.start, Estimate):
            found = start
        else:
            found = find_start(self, executor) if start is None else given_start(self, start)
        if len(self.records) > _LONG and found.initial is None:
            # Each step on a part of a long record saves most of a step on the whole.
            part = self.on(self.records.excerpt(len(self.records) // _PART))
            if part is not self and np.isfinite((nearer := refine(part, found, 20)).cost):
                return Estimate(nearer.p, noise=nearer.noise)
        return found

    def require_no_options(self, method: str, allowed: Collection[str] = ()) -> None:
        """Refuse what a method would ignore. One that takes constraints takes IPOPT too."""
        options = self.options
        given = {
            "start": self.start is not None,
            "fixed": bool(options.fixed),
            "bounds": bool(options.bounds),
            "constraints": options.constraints is not None,
            "solver": options.solver != "lm" and "constraints" not in allowed,
            "noise": options.disturbance,
            "loss": options.loss != "squared",
            "shooting": options.shooting != "single",
            "starts": options.starts is not None,
            "initial": options.initial == "estimate",
        }
        for option, used in given.items():
            if used and option not in allowed:
                raise InputError(
                    f'method="{method}" takes no {option}=. Leave it out, or use method="pem", '
                    "which can start from this method's result."
                )


def pem(
    request: Request, executor: Executor | None, findings: Sequence[Finding] = (), **fields: Any
) -> FitResult:
    """`findings` and `fields` go to the result."""
    require_samples(request)
    request.residuals(request.defaults, request.spread).prepare()
    estimator = Estimator[BlockEstimable](request, executor)
    optima, start = list(request.optima), request.guess(executor)

    def under_disturbance(estimator: Estimator[BlockEstimable]) -> None:
        if request.options.disturbance and not request.ranked:
            found = best_under_disturbance(
                estimator.estimable, estimator.best, not request.searched
            )
            if request.start is not None and request.records.feedback and not request.searched:
                found = or_from_start(found, estimator.estimable, start)
            optima.extend(found.rivals)
            conclude(estimator, plain_if_misfit(found, estimator.best))

    def without_idle(estimator: Estimator[BlockEstimable]) -> None:
        if request.options.disturbance:
            found, notes = without_idle_paths(Fitted(estimator.estimable, estimator.best))
            estimator.findings += notes
            conclude(estimator, found)

    estimate = estimator.run(
        start, (under_disturbance, without_false_trend, with_level_held, without_idle)
    )
    estimable = estimator.estimable
    with np.errstate(all="ignore"):
        fitted, rivals = (
            Fitted(estimable, estimate),
            [*request.rivals, *_rivals(estimable, estimate, optima)],
        )
        uncertainty, in_doubt = response_findings(
            fitted, uncertainty_of(estimable, estimate), rivals
        )
        in_doubt = in_doubt or _under_a_drift(estimable, estimate)
        in_doubt += backlash(fitted) if request.options.disturbance and not request.searched else []

    def checks(scores: Scores) -> list[Finding]:
        return [
            *in_doubt,
            *initial_state(estimable, estimate, scores),
            *poor_excitation(estimable),
            *stiction(estimable),
            *findings,
            *estimator.findings,
            *unsettled(estimable, estimate.p),
            *estimable.findings(estimate),
        ]

    return build_result(FitResult, estimable, estimate, checks, uncertainty, **fields)


def _rivals(estimable: BlockEstimable, best: Estimate, optima: Sequence[Estimate]) -> list[Rival]:
    """Those of the other optima that are still distinct, and nearly as likely, in the end."""
    found = []
    for each in optima if not estimable.options.constraints else ():
        other = solved(estimable, Estimate(each.p, noise=best.noise), 4)
        gap = 2 * estimable.records.counts.sum() * (other.cost - best.cost)
        if other.converged and 0.1 < gap < _IN_THE_RUNNING:
            found.append(Rival(estimable, other.p, float(np.exp(-gap / 2))))
    return found


def _under_a_drift(estimable: BlockEstimable, best: Estimate) -> list[Finding]:
    """A slow noise pole cannot be told from a random walk, which leaves the response less sure."""
    network, samples = estimable.network, max(map(len, estimable.records.parts))
    if not isinstance(network.noise, Arma) or estimable.options.names_parameters:
        return []
    slowest = max(radius([1.0, *best.p[d]]) for _, d in network.noise_filters)
    if slowest < 1 - _DRIFTING / samples or not (estimable.runs_freely and estimable.assumes_rest):
        return []
    plain = replace(estimable.plain, options=replace(estimable.options, disturbance=True))
    start = converge(plain, Estimate(carried(network, best.p, plain.network)))
    found = best_under_disturbance(plain, start)
    found = Fitted(found.estimable, converge(found.estimable, found.estimate))
    if not np.isfinite(found.estimate.cost):
        return []
    return response_findings(found, uncertainty_of(found.estimable, found.estimate), ())[1]

"""The prediction-error method for a structure of blocks, and what all methods of `fit` share."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.scores import Scores
from pyident.estimate.blocks.checks import not_at_rest, poor_excitation, require_samples, unsettled
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start, given_start
from pyident.estimate.blocks.refits import with_level_held, without_false_trend
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.optimise import refine
from pyident.estimate.result import FitResult, build_result
from pyident.models.block_model import BlockModel

_LONG, _PART = 50_000, 12
_REFITS = (without_false_trend, with_level_held)


@dataclass(frozen=True, eq=False, kw_only=True)
class Request(BlockEstimable):
    """One call of `fit`, as each method takes it. `start` is what the user gave to begin from."""

    start: BlockModel | dict[str, float] | Estimate | None = None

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
    estimate = estimator.run(refits=_REFITS)
    estimable = estimator.estimable

    def checks(scores: Scores) -> list[Finding]:
        return [
            *not_at_rest(estimable, estimate, scores),
            *poor_excitation(estimable),
            *findings,
            *estimator.findings,
            *unsettled(estimable, estimate.p),
            *estimable.findings(estimate),
        ]

    return build_result(FitResult, estimable, estimate, checks, **fields)

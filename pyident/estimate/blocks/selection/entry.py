"""One candidate of a search, fitted just well enough to rank it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident.analysis.correlation import correlation_length
from pyident.analysis.events import Event
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.checks import poor_excitation, require_samples, unsettled
from pyident.estimate.blocks.disturbed import FittedBlocks
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start, warm_start
from pyident.estimate.blocks.initialisation.noise import carried
from pyident.estimate.blocks.initialisation.rescan import rescanned
from pyident.estimate.blocks.initialisation.warm_start import misfit, transplanted
from pyident.estimate.core.disturbance import Fitted, alternate
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.objective import error_sizes
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.estimate.diagnostics.parameters import instability
from pyident.models.blocks.process import ProcessBlock
from pyident.models.noise import Noise
from pyident.models.structure import Chain

# A neighbour that begins this many times as far from the data as its parent cannot win.
_HOPELESS = 4.0
_MOST_STEPS = 25
_SAMPLES_FOR_A_PARAMETER = 3


@dataclass(frozen=True)
class Candidate:
    structure: Chain
    noise: Noise | None = None


@dataclass(frozen=True, eq=False)
class FittedCandidate:
    """`one_step` is each output's RMS innovation, and `deviance` is −2 ln L up to a constant."""

    candidate: Candidate
    fitted: FittedBlocks
    deviance: float
    one_step: np.ndarray

    @classmethod
    def of(cls, fitted: FittedBlocks) -> "FittedCandidate":
        estimable, estimate = fitted.estimable, fitted.estimate
        if not np.isfinite(estimate.cost):
            raise RunError(f"{estimate.message.capitalize()}.")
        one_step = np.hypot(estimate.rms, 10 * estimable.accuracy)
        deviance = float(estimable.records.counts @ np.log(one_step**2))
        if estimable.options.disturbance:
            deviance = fitted.deviance
        return cls(Candidate(estimable.structure, estimable.noise), fitted, deviance, one_step)

    @property
    def curved(self) -> bool:
        return not all(block.linear for block in self.candidate.structure.blocks())

    @cached_property
    def parameters(self) -> int:
        estimable, p = self.fitted.estimable, self.fitted.estimate.p
        arbitrary = sum(len(n.block.ambiguities(n.values(p))) for n in estimable.network.nodes)
        return len(estimable.free) - len(estimable.ambiguities) - arbitrary

    @cached_property
    def reaches(self) -> list[float]:
        """For each filter, the samples up to its numerator's last coefficient."""
        network, p = self.fitted.estimable.network, self.fitted.estimate.p
        return [
            1 + node.values(p)["delay"] / network.dt
            if isinstance(node.block, ProcessBlock)
            else max(sum(node.block.rational_size()[::2]), 1)
            for node in network.nodes
            if node.states
        ]

    @cached_property
    def settles(self) -> bool:
        where = self.fitted.estimable, self.fitted.estimate.p
        return not (instability(*where) or unsettled(*where))

    @cached_property
    def free_run(self) -> np.ndarray:
        """Each output's RMS error."""
        return error_sizes(self.fitted.estimable, self._free_run_errors)

    @cached_property
    def memory(self) -> float:
        """The correlation length of those errors."""
        by_output = zip(*(each.T for each in self._free_run_errors), strict=True)
        return float(np.exp(np.mean(np.log([correlation_length(each) for each in by_output]))))

    @cached_property
    def _free_run_errors(self) -> list[np.ndarray]:
        """Without the noise model, from the best initial state."""
        estimable, estimate = self.fitted.estimable, self.fitted.estimate
        if estimable.noise is None:
            own = estimable.options.disturbance
            return (replace(estimable, disturbances=()) if own else estimable).errors(estimate)
        plain = replace(estimable, noise=None)
        p = carried(estimable.network, estimate.p, plain.network)
        plain = plain.holding({plain.names[i]: p[i] for i in plain.free})
        return plain.errors(refine(plain, Estimate(p), 2, 1.0) if plain.states else Estimate(p))


@np.errstate(all="ignore")
def fitted(
    blank: BlockEstimable, task: tuple[Candidate, FittedCandidate | None, bool]
) -> FittedCandidate | None:
    """From its parent, whose disturbances it begins with, and also `afresh`; None if hopeless."""
    candidate, parent, afresh = task
    estimable = replace(
        parent.fitted.estimable if parent else blank,
        structure=candidate.structure,
        noise=candidate.noise,
    )
    if not replace(estimable, beginning=None).starts_steady:
        estimable = replace(estimable, beginning=None)
    if integrates := any(block.integrates for block in candidate.structure.blocks()):
        # Its balance is a drift, and the two could cancel each other without limit.
        own = (
            replace(each, events=tuple(e for e in each.events if e != Event("drift", 0)))
            for each in estimable.disturbances
        )
        estimable = replace(estimable, disturbances=tuple(own))
    with one_blas_thread():
        if reasons := poor_excitation(estimable, curves_only=True):
            raise InputError(reasons[0])
        require_samples(estimable, _SAMPLES_FOR_A_PARAMETER)
        disturbed, linear = (
            estimable.options.disturbance,
            all(n.block.linear for n in estimable.network.nodes),
        )
        found = []
        comparable = parent and parent.fitted.estimable.runs_freely and estimable.runs_freely
        if parent and comparable and (disturbed or not afresh):
            known, p = parent.fitted.estimable.network, parent.fitted.estimate.p
            if draft := transplanted(estimable.plain, known, p):
                if not afresh and draft[0] > _HOPELESS * misfit(known, p, estimable.records):
                    return None
                start = replace(
                    warm_start(estimable, draft[1], known, p), noise=parent.fitted.estimate.noise
                )
                # A gain well below the price of one parameter changes no rank.
                tolerance = 0.2 * (1 if candidate.noise or disturbed else parent.memory)
                found.append(
                    refine(estimable, estimable.normalised(start)[0], _MOST_STEPS, tolerance)
                )
        found = [each for each in found if np.isfinite(each.cost)]
        if not found or (afresh and (integrates or not (linear and parent and parent.settles))):
            found.append(_from_nothing(estimable, parent))
        best = Fitted(estimable, min(found, key=lambda each: each.cost))
        if disturbed and np.isfinite(best.estimate.cost):
            best = rescanned(best, False) if afresh and linear and estimable.runs_freely else best
            best = replace(alternate(estimable, best.estimate, False, 2), rivals=best.rivals)
        return FittedCandidate.of(best)


def _from_nothing(estimable: BlockEstimable, parent: FittedCandidate | None) -> Estimate:
    plain = replace(estimable, disturbances=())
    if parent and any(each.events for each in estimable.disturbances):
        parts, firsts = estimable.records.parts, parent.fitted.errors[0].firsts
        pairs = zip(parts, np.split(parent.fitted.events, firsts[1:]), strict=True)
        calm = [part.replace(y=part.y_matrix - events) for part, events in pairs]
        plain = plain.on(Records(calm, estimable.records.resumed))
    start = find_start(plain)
    if start.converged and all(each.absent for each in estimable.disturbances):
        return start
    noise = (
        parent.fitted.estimate.noise if parent and estimable.options.disturbance else start.noise
    )
    return refine(estimable, Estimate(start.p, start.initial, noise), _MOST_STEPS, 0.2)

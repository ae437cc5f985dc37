"""Fitting one candidate, just well enough to rank it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident.analysis.correlation import correlation_length
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.checks import poor_excitation, require_samples
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.initialisation.find import find_start, warm_start
from pyident.estimate.blocks.initialisation.noise import carried
from pyident.estimate.blocks.initialisation.warm_start import misfit, transplanted
from pyident.estimate.blocks.selection.candidate import Candidate
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.estimate.diagnostics.parameters import instability
from pyident.estimate.options import Options

# A pole that does not settle within the record counts as this many parameters more.
_PRICE_OF_NOT_SETTLING = 3
# A neighbour that begins this many times as far from the data as its parent cannot win.
_HOPELESS = 4.0
_MOST_STEPS = 25
_SAMPLES_FOR_A_PARAMETER = 3


@dataclass(frozen=True, eq=False)
class FittedCandidate:
    """A fitted candidate. Its errors are RMS by output; `memory` is their correlation length."""

    candidate: Candidate
    point: Estimate
    parameters: int
    price: float
    free_run: np.ndarray
    one_step: np.ndarray
    memory: float
    settles: bool

    @property
    def curved(self) -> bool:
        return any(block.static for block in self.candidate.structure.blocks())


def fitted(
    shared: tuple[Records, Options], task: tuple[Candidate, FittedCandidate | None]
) -> FittedCandidate | None:
    """A candidate's entry, from its parent's where there is one; None if it is hopeless."""
    candidate, parent = task
    estimable = candidate.estimable(*shared)
    with one_blas_thread(), np.errstate(all="ignore"):
        if reasons := poor_excitation(estimable, curves_only=True):
            raise InputError(reasons[0])
        point = None
        if parent:
            known, p = parent.candidate.estimable(*shared).network, parent.point.p
            if draft := transplanted(estimable.plain, known, p):
                if draft[0] > _HOPELESS * misfit(known, p, estimable.records):
                    return None
                require_samples(estimable, _SAMPLES_FOR_A_PARAMETER)
                # A gain well below the price of one parameter changes no rank.
                tolerance = 0.2 * (1 if candidate.noise else parent.memory)
                start = replace(warm_start(estimable, draft[1], known, p), noise=parent.point.noise)
                point = refine(estimable, estimable.normalised(start)[0], _MOST_STEPS, tolerance)
        if point is None or not np.isfinite(point.cost):
            require_samples(estimable, _SAMPLES_FOR_A_PARAMETER)
            point = find_start(estimable)
            if not point.converged:
                point = refine(estimable, point, _MOST_STEPS, 0.2)
        if not np.isfinite(point.cost):
            raise RunError(f"{point.message.capitalize()}.")
        return _entry(candidate, estimable, point)


def free_run_errors(estimable: BlockEstimable, point: Estimate) -> list[np.ndarray]:
    """Each record's errors without the noise model, from the best initial state; NaN if masked."""
    network = estimable.network
    if network.noise is not None:
        plain = network.with_noise(None)
        p = carried(network, point.p, plain)
        held = {each.name: p[i] for i, each in enumerate(plain.declared) if each.role != "constant"}
        estimable = replace(estimable, noise=None, options=replace(estimable.options, fixed=held))
        point = refine(estimable, Estimate(p), 2, 1.0) if estimable.states else Estimate(p)
    ny = len(network.outputs)
    residuals = replace(estimable.residuals(point.p, np.ones(ny)), loss="squared")
    found = residuals.values(residuals.pack(point.initial))
    return [
        np.where(rows[:, -ny:] > 0, np.nan_to_num(each, nan=np.inf), np.nan)
        for each, rows in zip(found, residuals.records, strict=True)
    ]


def _entry(candidate: Candidate, estimable: BlockEstimable, point: Estimate) -> FittedCandidate:
    network, errors = estimable.network, free_run_errors(estimable, point)
    by_output = list(zip(*(each.T for each in errors), strict=True))
    free_run = np.array([_size(each, estimable.options) for each in by_output])
    if not np.isfinite(free_run).all():
        raise RunError("Its free run fails.")
    memory = float(np.exp(np.mean(np.log([correlation_length(each) for each in by_output]))))
    count = len(estimable.free) - len(estimable.ambiguities)
    count -= sum(len(node.block.ambiguities(node.values(point.p))) for node in network.nodes)
    unsettled = len(instability(estimable, point.p))
    # The reach of the numerator, not the delay, or a coefficient would be as cheap as a delay.
    sizes = (node.block.rational_size() for node in network.nodes if node.states)
    delays = sum(float(np.log10(np.clip(zeros + delay, 1, 10))) for zeros, _, delay in sizes)
    price = count + delays + _PRICE_OF_NOT_SETTLING * unsettled
    one_step = point.noise if network.noise and point.noise is not None else free_run
    point = replace(point, factor=None)
    return FittedCandidate(
        candidate, point, count, price, free_run, one_step, memory, not unsettled
    )


def _size(errors: Sequence[np.ndarray], options: Options) -> float:
    sizes = np.abs(np.concatenate(errors))
    sizes = sizes[~np.isnan(sizes)]
    if options.loss != "squared":
        sizes = np.minimum(sizes, 2.5 * np.quantile(sizes, 0.8))
    return float(np.sqrt(np.mean(sizes**2)))

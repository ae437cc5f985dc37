"""Fitting one structure with a nonlinearity in feedback, or a committee of structures."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.progress import progress
from pyident._support.tasks import map_tasks
from pyident.analysis.operating import recurrent_findings
from pyident.engine.run import run
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.checks import require_samples
from pyident.estimate.blocks.nonlinear.evidence import SAMPLES_FOR_A_PARAMETER, too_poor
from pyident.estimate.blocks.nonlinear.growth import EXCERPT, Stage, grown
from pyident.estimate.blocks.nonlinear.regularised import FittedNetwork, Regularised
from pyident.estimate.blocks.pem import Request, pem
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.records import Records
from pyident.estimate.result import FitResult, build_result
from pyident.models.block_model import BlockModel
from pyident.models.blocks.base import Block
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.recurrent import NonlinearStateSpace
from pyident.models.blocks.state_space import StateSpace
from pyident.models.guesses.arx import dead_times
from pyident.models.noise import Arma
from pyident.models.parameters import Parameter
from pyident.models.structure import Chain, Composite, Median, Structure

R = TypeVar("R", bound=Request)

# As a share of an output's spread: two networks that differ by this much cannot both be good.
_APART = 0.15
# It can stand for anything from white noise to a random walk.
DISTURBANCE = Arma(1, 1)


def is_grown(structure: Chain) -> bool:
    """Whether it is fitted here: it holds a nonlinearity in feedback, or a median."""
    return _has_median(structure) or _is_recurrent(structure)


def fit_grown(
    request: Request, executor: Executor | None, findings: Sequence[Finding] = (), **more: Any
) -> FitResult:
    """As `pem`, which a structure with one such block reaches once it has been grown."""
    request, notes = _affordable(request)
    findings = [*notes, *findings]
    if request.options.disturbance and _is_recurrent(request.structure):
        # The usual choice among disturbances begins from a plain fit, which would have absorbed it.
        options = replace(request.options, disturbance=False)
        request = replace(request, noise=DISTURBANCE, options=options)
    if request.structure.members:
        return committee(request, members(request, executor), findings, **more)
    if _has_median(request.structure):
        raise InputError(
            "The members of a median are fitted one by one, so it must be the whole structure. "
            'Put the other blocks into each member, as in "median([poly(3), fopdt], nlss(2))".'
        )
    if not _is_recurrent(request.structure):
        return pem(request, executor, findings, **more)
    require_samples(request)
    anchored = _anchored(request)
    if request.start is None and any(map(_is_network, request.structure.blocks())):
        findings += _rival(anchored)
    return pem(anchored, executor, findings, **more)


@np.errstate(all="ignore")
def _rival(anchored: Regularised) -> list[Finding]:
    """Another seed gives another network. The input run backwards is new to both, yet in range."""
    assert isinstance(anchored.start, Estimate)
    records, options = anchored.records, replace(anchored.options, seed=anchored.options.seed + 1)
    brief = recast(anchored, Regularised, options=options, start=None).on(records.excerpt(EXCERPT))
    other, u = grown(brief), records.sample[::-1]
    ours = run(anchored.step, anchored.start.p, u)
    theirs = run(other.estimable.step, other.estimate.p, u)
    gap = np.max((ours - theirs)[len(u) // 10 :].std(axis=0) / records.spread)
    if gap < _APART:
        return []
    how = f"differ by {gap:.0%} of the output's spread" if np.isfinite(gap) else "do not both run"
    text = (
        "The data does not settle this network: on a new input, it and one from another seed "
        f'{how}. Fit a longer record, or the family "nonlinear", whose committee is much surer.'
    )
    return [Finding("rival-network", text, severity="warning" if gap < 2 * _APART else "serious")]


def affordable_units(records: Records, n: int, most: int) -> int:
    """The most units for which the records have enough samples."""
    shape = len(records.first.inputs), len(records.first.outputs)

    def unknowns(units: int) -> int:
        declared = NonlinearStateSpace(n, units, shape).parameters()
        return sum(each.role != "constant" for each in declared) + n * len(records.parts)

    enough = records.counts.sum() / SAMPLES_FOR_A_PARAMETER
    return next((units for units in range(most, 0, -1) if unknowns(units) <= enough), 0)


def _affordable(request: Request) -> tuple[Request, list[Finding]]:
    """With smaller networks, or linear blocks instead, where the data cannot support them."""
    records, poor = request.records, too_poor(request.records)

    def simpler(block: Block) -> Block:
        if not isinstance(block, NonlinearStateSpace):
            return block
        if units := 0 if poor else affordable_units(records, block.n, block.units):
            return replace(block, units=units)
        if records.u.shape[1] + records.y.shape[1] > 2:
            return StateSpace(block.n)
        (nk,) = dead_times([records.u], [records.y], block.n)
        return Transfer(block.n + (nk > 1), block.n, nk)

    asked, structure = request.structure, request.structure.changed(simpler)
    if structure == asked:
        return request, []
    text = f'The data cannot support "{asked}": {poor or f"it has only {len(records)} samples"}.'
    advice = "Test with many random levels, for longer."
    if request.start is not None or request.options.names_parameters:
        return request, [Finding("too-little-data", f"{text} {advice}", severity="serious")]
    text += f' This is the simpler "{structure}". {advice}'
    return replace(request, structure=structure), [Finding("too-little-data", text)]


def _anchored(request: Request) -> Regularised:
    """With the grown start, or the user's, as the centre of its priors."""
    whole, start = recast(request, Regularised, start=None), request.start
    if isinstance(start, BlockModel):
        if start.structure != request.structure or start.inputs != whole.network.inputs:
            raise InputError(
                f'"{request.structure}" is grown from the data, so only a model with that very '
                f'structure and those signals can start it, not "{start.structure}".'
            )
        plain = whole.plain
        p = plain.pinned(np.array(start.p[: len(plain.parameters)]))
        stage = Stage(replace(plain, anchor=p), Estimate(p)).renewed()
    else:
        stage = grown(whole.holding(start) if isinstance(start, dict) else whole)
    found, estimate = stage.estimable, stage.estimate
    if found.noise != whole.noise:
        estimate = Estimate(whole.carried(found, estimate.p))
    return replace(whole, anchor=found.anchor, memory=found.memory, start=estimate)


def members(request: Request, executor: Executor | None) -> list[FittedNetwork]:
    """Each member of the request's median, fitted by itself and with a seed of its own."""
    chains, start = request.structure.members, request.start
    if request.options.constraints or (start is not None and not isinstance(start, BlockModel)):
        raise InputError(
            "The members of a median are fitted one by one, so it takes no constraints, and only "
            "another median as its start."
        )
    if start is not None and start.structure != request.structure:
        raise InputError(f'"{start.structure}" cannot start "{request.structure}".')
    nodes, tasks = iter(request.network.nodes), []
    for i, chain in enumerate(chains):
        noise = request.noise if isinstance(request.noise, Arma) else None
        own = replace(request, structure=chain, noise=noise, start=start and start.members[i])
        given = {
            own.names[at]: request.declared[node.index[name]]
            for mine, node in zip(own.network.nodes, nodes, strict=False)
            for name, at in mine.index.items()
            if request.declared[node.index[name]] != request.parameters[node.index[name]]
        }
        fixed = {name: each.value for name, each in given.items() if each.fixed}
        bounds = {name: (e.lower, e.upper) for name, e in given.items() if not e.fixed}
        seed = request.options.seed * len(chains) + i
        options = replace(request.options, fixed=fixed, bounds=bounds, seed=seed)
        require_samples(own := replace(own, options=options))
        tasks.append((chain, options, noise, own.start))
    with progress("Fitting, member", len(tasks)) as advance:
        outcomes = map_tasks(
            _member, request.records, tasks, executor=executor, advance=advance, threads=True
        )
    for chain, outcome in zip(chains, outcomes, strict=True):
        if outcome.error:
            raise RunError(f'The member "{chain}" failed. {outcome.error}')
    return [each.value for each in outcomes if each.value]


def _member(records: Records, task: tuple[Chain, Any, Any, Any]) -> FittedNetwork:
    structure, options, noise, start = task
    estimable = Regularised(records, options, noise, structure=structure, start=start)
    with one_blas_thread(), np.errstate(all="ignore"):
        if not _is_recurrent(structure):
            estimator = Estimator[Request](recast(estimable, Request))
            estimate = estimator.run()
        elif start is None and any(map(_is_network, structure.blocks())):
            estimate = grown(estimable).estimate
        else:
            estimate = Estimator[Regularised](_anchored(estimable)).run()
        return estimable.fitted(estimate)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Committee(Request):
    """Its members are settled, so only a noise model is left to fit."""

    @cached_property
    def free(self) -> list[int]:
        return [i for i in super().free if i >= len(self.own)]

    @cached_property
    def loose(self) -> np.ndarray:
        return super().loose & (self.noise is not None)

    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> BlockModel:
        own = (
            replace(each, std=0.0 if each.fixed else np.nan) for each in numbers[: len(self.own)]
        )
        return super().model([*own, *numbers[len(self.own) :]], None)


def committee(
    request: Request, chosen: Sequence[FittedNetwork], findings: Sequence[Finding] = (), **more: Any
) -> FitResult:
    """The result for the median of these members, under the request's noise model."""
    model = BlockModel.committee([each.model for each in chosen])
    estimable = recast(request, _Committee, structure=model.structure, start=None)
    rms = np.median([each.rms for each in chosen], axis=0)
    p = np.concatenate([model.p, estimable.defaults[len(model.p) :]])
    estimate = Estimate(p, None, rms, converged=True, message="each member is fitted", rms=rms)
    if request.noise is not None:
        estimate = Estimator[Request](estimable).run(Estimate(p))
    found = list(findings)
    if model.recurrent:
        fitted = np.median([each.run for each in chosen], axis=0)
        movement = float(np.median([each.movement for each in chosen]))
        found += recurrent_findings(model, request.records.parts, fitted, movement)
    return build_result(FitResult, estimable, estimate, lambda _: found, **more)


def recast(request: Request, kind: type[R], **changes: Any) -> R:
    """The same request as another kind of estimable."""
    return kind(**{each.name: getattr(request, each.name) for each in fields(Request)} | changes)


def _is_recurrent(structure: Chain) -> bool:
    return any(block.recurrent for block in structure.blocks())


def _is_network(block: Block) -> bool:
    return isinstance(block, NonlinearStateSpace)


def _has_median(part: Structure) -> bool:
    inner = part.parts if isinstance(part, Composite) else ()
    return isinstance(part, Median) or any(map(_has_median, inner))

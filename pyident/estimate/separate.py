"""Outputs that share no parameter are fitted one by one, and joined into one result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyident._support.errors import PyidentError
from pyident._support.findings import Finding, serious
from pyident._support.threads import on_threads
from pyident.analysis.disturbance import Disturbance
from pyident.analysis.scores import Scores, Trace
from pyident.estimate.blocks.estimable import MOVING, BlockEstimable
from pyident.estimate.blocks.selection.table import SearchTable
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.records import Records
from pyident.estimate.core.whitened import all_rows
from pyident.estimate.options import Options
from pyident.estimate.result import FitResult
from pyident.models.block_model import BlockModel
from pyident.models.cache import identity
from pyident.models.network import Network, network
from pyident.models.noise import Arma, Noise, Shared
from pyident.models.parameters import resolve, shortest
from pyident.models.structure import Chain, Composite, Each, Outputs, Pairs, Structure
from pyident.models.text import parse_noise, parse_structure

# The other families put one curve on each input, or one denominator or state behind all outputs.
_FAMILIES = ("auto", "oe", "bj", "wiener", "wiener-hammerstein")
_MOST_SAMPLES = 20_000


@dataclass(frozen=True)
class Job:
    """`structure` is a chain, a family's name, or chains to choose from."""

    records: Records
    structure: Chain | str | list[Chain]
    options: Options
    start: BlockModel | dict[str, float] | None


def by_output(job: Job, noise: Noise | None, solve: Callable[[Job], FitResult]) -> FitResult:
    """What `solve` gives for the job, found for one output at a time where that is the same."""
    jobs = _split(job, noise)
    if not jobs:
        return solve(job)

    def named(one: Job) -> FitResult:
        try:
            return solve(one)
        except PyidentError as error:
            raise type(error)(f"For {one.records.first.outputs[0]}: {error}") from error

    return _joined(job, list(on_threads(named, jobs, by_output)))


def _split(job: Job, noise: Noise | None) -> list[Job]:
    first, structure, start = job.records.first, job.structure, job.start
    if len(first.outputs) < 2 or job.options.constraints or isinstance(noise, Shared):
        return []

    def alone(output: str) -> Records:
        parts = [part.select(first.inputs, output) for part in job.records.parts]
        return replace(job.records, parts=parts)

    if not isinstance(structure, Chain):
        searched = first.outputs if structure in _FAMILIES else ()
        return [replace(job, records=alone(output)) for output in searched]
    whole = network(structure, noise, first.inputs, first.outputs, first.dt)
    if isinstance(start, BlockModel) and start.network is not whole:
        return []
    try:
        parts = [
            network(_part(structure, i, whole), noise, first.inputs, (output,), first.dt)
            for i, output in enumerate(first.outputs)
        ]
    except PyidentError:  # such as each(...) on the inputs, which all outputs share
        return []
    if not (places := _places(whole, parts)):
        return []
    job.options.declared(whole.declared, whole.declared)  # which refuses by the whole's names
    jobs = []
    for part, at in zip(parts, places, strict=True):
        names = {whole.names[i]: name for i, name in zip(at, part.names, strict=True)}

        def own(given: Mapping[str, Any], names: dict[str, str] = names) -> dict[str, Any]:
            full = {resolve(name, whole.names): value for name, value in given.items()}
            return {names[name]: value for name, value in full.items() if name in names}

        options = replace(job.options, fixed=own(job.options.fixed), bounds=own(job.options.bounds))
        begin: Any = own(start or {}) or None if not isinstance(start, BlockModel) else None
        if isinstance(start, BlockModel):
            values = zip(part.declared, start.p[at].tolist(), strict=True)
            numbers = [replace(each, value=value) for each, value in values]
            ports = [port for port in start.output_ports if port.name in part.outputs]
            begin = BlockModel.assemble(part, numbers, start.input_ports, ports)
        jobs.append(Job(alone(part.outputs[0]), part.structure, options, begin))
    return jobs


def _part(structure: Any, output: int, whole: Network) -> Any:
    """The structure without what it holds for the other outputs."""
    count = len(whole.inputs)
    if isinstance(structure, Pairs):
        return Pairs(*structure.parts[output * count :][:count])
    if isinstance(structure, Outputs | Each) and len(structure.parts) == len(whole.outputs):
        return structure.parts[output]
    if not isinstance(structure, Composite):
        return structure
    parts = [_part(each, output, whole) for each in structure.parts]
    if isinstance(structure, Chain):
        parts = [p for each in parts for p in (each.parts if isinstance(each, Chain) else [each])]
    return type(structure)(*parts)


def _places(whole: Network, parts: Sequence[Network]) -> list[list[int]] | None:
    """Where each part's p stands in the whole's. None unless the parts make up just that."""
    found, seen = [], set[int]()
    for part, sums, filters in zip(parts, whole.sums, whole.noise_filters, strict=True):
        nodes, wires = whole.upstream(sums), {i: i for i in range(len(whole.inputs))}
        if len(nodes) != len(part.nodes):
            return None
        at = {}
        for own, node in zip(part.nodes, nodes, strict=True):
            inputs = tuple(tuple(map(wires.get, each)) for each in own.inputs)
            alike = identity(own.block) == identity(node.block) and inputs == node.inputs
            if not alike or own.index.keys() != node.index.keys() or node.outputs[0] in seen:
                return None
            seen.add(node.outputs[0])
            wires.update(zip(own.outputs, node.outputs, strict=True))
            at.update({i: node.index[name] for name, i in own.index.items()})
        if tuple(map(wires.get, part.sums[0])) != sums:
            return None
        for ours, theirs in zip(part.noise_filters[0], filters, strict=True):
            at.update(zip(ours, theirs, strict=False))
        found.append([at[i] for i in range(len(at))])
    return found


def _together(structures: Sequence[Chain], inputs: int) -> Iterator[Chain]:
    """Ways to write the outputs' structures as one, the plainest first. The last always holds."""
    yield structures[0]
    firsts = [each.parts[0] for each in structures]
    paths = [each.parts if isinstance(each, Pairs) else [each] * inputs for each in firsts]
    yield Chain(Pairs(*(path for row in paths for path in row)), *structures[0].parts[1:])
    yield Chain(Outputs(*map(_bare, structures)))


def _bare(chain: Chain) -> Structure:
    return chain.parts[0] if len(chain.parts) == 1 else chain


def _widest(noises: Sequence[Any]) -> Arma | None:
    orders = [(each.nc, each.nd) for each in noises if each]
    return Arma(*map(max, zip(*orders, strict=True))) if orders else None


def _joined(job: Job, results: Sequence[FitResult]) -> FitResult:
    records, first = job.records, job.records.first
    models: list[Any] = [each.model for each in results]
    parts, noise = [each.network for each in models], _widest([each.noise for each in models])
    ways = _together([each.structure for each in parts], len(first.inputs))
    for structure in [job.structure] * isinstance(job.structure, Chain) + [*ways]:
        whole = network(structure, noise, first.inputs, first.outputs, first.dt)  # type: ignore[arg-type]
        if places := _places(whole, parts):
            break
    assert places

    # A noise coefficient that only other outputs need stays at 0.
    numbers = [replace(each, fixed=True, std=0.0) for each in whole.declared]
    warnings, combinations, short = [], [], shortest(whole.names)
    for result, model, at in zip(results, models, places, strict=True):
        names = {name: whole.names[i] for name, i in zip(model.network.names, at, strict=True)}
        names |= {name: short[i] for name, i in zip(shortest(names), at, strict=True)}
        for each, value, i in zip(model.network.declared, model.p.tolist(), at, strict=True):
            own = each if each.role == "constant" else model.parameters[each.name]
            numbers[i] = replace(own, name=whole.names[i], value=value)
        warnings += [_placed(each, model.outputs[0], names, results) for each in result.warnings]
        combinations += [
            replace(each, moves=_renamed(each.moves, names), values=_renamed(each.values, names))
            for each in result.combinations
        ]
    kept = [i for i, each in enumerate(numbers) if each.role != "constant"]
    covariance = _covariance(results, places, len(numbers))
    covariance = None if covariance is None else covariance[np.ix_(kept, kept)]
    warnings = list(dict.fromkeys(warnings))
    outputs = [each.output_ports[0] for each in models]
    model = BlockModel.assemble(whole, numbers, records.ports[0], outputs, covariance)

    worst = min(results, key=lambda each: each.converged)
    return FitResult(
        model=model.with_cautions(serious(warnings)),
        converged=worst.converged,
        warnings=warnings,
        scores=_scores(model, records, results),
        message=worst.message,
        iterations=max(each.iterations for each in results),
        compiled=all(each.compiled for each in results),
        search=_table(results, model),
        details=_details(results),
        combinations=combinations,
        _origin=_origin(job, model, results),
    )


def _origin(
    job: Job, model: BlockModel, results: Sequence[FitResult]
) -> tuple[BlockEstimable, Estimate]:
    """The joint problem, and its optimum but for the initial states."""
    parts, estimates = zip(*(each._origin for each in results), strict=True)
    beginnings = {each.beginning for each in parts}
    disturbances = tuple((each.disturbances or [Disturbance()])[0] for each in parts)
    whole = BlockEstimable(
        replace(job.records), job.options, _widest([each.noise for each in parts]),
        structure=model.structure, beginning=MOVING if len(beginnings) > 1 else beginnings.pop(),
        disturbances=disturbances if any(each.disturbances for each in parts) else (),
    )  # fmt: skip
    values = dict(zip(model.network.names, model.p.tolist(), strict=True))
    held = [name for name, each in model.parameters.items() if each.fixed and name in whole.names]
    noise, rms = np.hstack([(each.noise, each.rms) for each in estimates])
    estimate = Estimate(np.array([values[name] for name in whole.names]), noise=noise, rms=rms)
    return whole.holding({name: values[name] for name in held}), estimate


def _renamed(values: Mapping[str, float], names: Mapping[str, str]) -> dict[str, float]:
    return {names.get(name, name): value for name, value in values.items()}


def _placed(
    finding: Finding, output: str, names: Mapping[str, str], results: Sequence[FitResult]
) -> Finding:
    """One output's finding, so that it says which output it is about, unless it is about all."""
    subject = finding.subject
    if subject == output or (subject not in names and all(finding in r.warnings for r in results)):
        return finding
    text = f"For {output}: {finding}"
    return Finding(finding.code, text, names.get(subject, subject or output), finding.severity)


def _scores(model: BlockModel, records: Records, results: Sequence[FitResult]) -> Scores:
    """Each output keeps the start that its own fit found."""
    traces = [
        Trace(part, np.hstack([t.simulated for t in own]), np.hstack([t.predicted for t in own]))
        for part, *own in zip(records.parts, *(each.scores.traces for each in results), strict=True)
    ]
    init, guided = max(e.scores.init for e in results), any(e.scores.guided for e in results)
    return replace(Scores.of(model.outputs, traces, init, 1), guided=guided)


def _details(results: Sequence[FitResult]) -> dict[str, Any]:
    """Lists end to end, and any other figure by output."""
    found: dict[str, Any] = {}
    for result in results:
        for name, value in result.details.items():
            if isinstance(value, list):
                found.setdefault(name, []).extend(value)
            else:
                found.setdefault(name, {})[result.model.outputs[0]] = value
    return found


@np.errstate(all="ignore")
def _covariance(
    results: Sequence[FitResult], places: Sequence[list[int]], size: int
) -> np.ndarray | None:
    """Over the whole p. Estimates for two outputs err together as far as their noises do.

    With C = L·Lᵀ for one output, its estimate errs by L·Aᵀ·e, where e is white noise and A is J·L
    with orthonormal columns.
    """
    found, roots, bases, errors = np.zeros((size, size)), [], [], []
    for result, at in zip(results, places, strict=True):
        if result.model.covariance is None or result._origin is None:
            return None
        estimable, estimate = result._origin
        model: Any = result.model
        place, free = dict(zip(model.network.names, at, strict=True)), estimable.free
        own, moved = (
            [place[name] for name in model.parameters],
            [place[estimable.names[i]] for i in free],
        )
        found[np.ix_(own, own)] = model.covariance
        covariance = found[np.ix_(moved, moved)]
        scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        root = (vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None])[:, values > 1e-14]
        roots.append(np.zeros((size, root.shape[1])))
        roots[-1][moved] = root

        residuals = estimable.residuals(estimate.p, estimable.spread)
        theta, head = residuals.pack(estimate.initial), _MOST_SAMPLES // len(residuals.records) + 50
        each_record = (all_rows(residuals, theta, r, head) for r in range(len(residuals.records)))
        rows = np.nan_to_num(
            np.concatenate([each[:, 0] for each in each_record]), posinf=0, neginf=0
        )
        moves = rows[:, : len(free)] @ root
        values, vectors = np.linalg.eigh(np.nan_to_num(moves.T @ moves, posinf=0, neginf=0))
        seen = values > 1e-12 * values.max(initial=0)
        bases.append(moves @ ((vectors[:, seen] / np.sqrt(values[seen])) @ vectors[:, seen].T))
        errors.append(rows[:, -1] / (np.linalg.norm(rows[:, -1]) or 1.0))
    owner = np.repeat(range(len(bases)), [each.shape[1] for each in bases])
    basis, root, noises = np.hstack(bases), np.hstack(roots), np.array(errors)
    middle = (basis.T @ basis) * (noises @ noises.T)[np.ix_(owner, owner)]
    middle = np.where(owner == owner[:, None], 0.0, np.nan_to_num(middle))
    return found + root @ middle @ root.T


def _table(results: Sequence[FitResult], model: BlockModel) -> SearchTable | None:
    """The model, and then each candidate of each output with the other outputs as they are."""
    tables = [each.search for each in results if each.search]
    if not tables:
        return None
    chosen: list[Any] = [each.model.structure for each in results]
    noises, bests = [each.model.noise for each in results], [table[0] for table in tables]
    best = replace(
        bests[0],
        structure=str(model.structure),
        noise=str(model.noise or ""),
        family=bests[0].family if len({each.family for each in bests}) == 1 else "other",
        order=max(each.order for each in bests),
        degree=bests[0].degree if len({each.degree for each in bests}) == 1 else None,
        parameters=sum(each.parameters for each in bests),
        fit=float(np.mean([each.fit for each in bests])),
    )
    trials = []
    for i, table in enumerate(tables):
        for each in table[1:]:
            structures = [*chosen[:i], parse_structure(each.structure), *chosen[i + 1 :]]
            noise = _widest([*noises[:i], parse_noise(each.noise), *noises[i + 1 :]])
            trial = replace(
                each,
                structure=str(Outputs(*map(_bare, structures))),
                noise=str(noise or ""),
                parameters=best.parameters + each.parameters - bests[i].parameters,
                criterion=best.criterion + each.criterion - bests[i].criterion,
                rmse=best.rmse if i and not each.error else each.rmse,
                fit=best.fit + (each.fit - bests[i].fit) / len(tables),
            )
            trials.append(replace(trial, parameters=0) if each.error else trial)
    trials.sort(key=lambda each: np.inf if each.error else each.criterion)
    return replace(tables[0], trials=(best, *trials))

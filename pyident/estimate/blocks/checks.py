"""The checks that need to know a model's blocks: what the data cannot reveal of them."""

from dataclasses import replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.scores import Scores
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.optimise import refine
from pyident.estimate.diagnostics.parameters import SLOW
from pyident.models.blocks.process import ProcessBlock
from pyident.models.network import Node

_MOST_SAMPLES = 20_000
_MOST_TONES = 8
_MUCH_BETTER, _SAMPLES = 0.8, 3000


def require_samples(estimable: BlockEstimable, per_unknown: int = 1) -> None:
    records, ny = estimable.records, len(estimable.network.outputs)
    unknowns = len(estimable.free) + len(estimable.states) * len(records.parts)
    seen = int(sum(rows[:, -ny:].sum() for rows in records.rows))
    step = estimable.network.step
    wait = int(max(step.line_lengths(estimable.network.defaults()), default=1)) - 1
    if seen - wait * ny <= unknowns * per_unknown:
        waiting = f" and a dead time of {wait + 2} samples" if wait else ""
        rule = "More parameters than samples cannot be determined"
        if seen - wait * ny > unknowns:
            rule = f"A search needs {per_unknown} samples for each"
        raise InputError(
            f'Too few samples: "{estimable.network.structure}" has {unknowns} unknowns, counting '
            f"initial states{waiting}, but the data has only {seen} output samples. {rule}; "
            "use more data or a simpler structure."
        )


def poor_excitation(estimable: BlockEstimable, curves_only: bool = False) -> list[Finding]:
    """Warnings for each block that asks more of an input than that input holds."""
    network, found = estimable.network, []
    for i, name in enumerate(network.inputs):
        u = estimable.records.u[:, i]
        for node in (each for each in network.nodes if (i,) in each.inputs):
            free = [
                n
                for n, at in node.index.items()
                if at in estimable.free and node.roles[n] != "level"
            ]
            if node.block.static:
                found += _few_levels(name, u, node, len(free))
        dynamic = [n for n in network.nodes if n.block.linear and i in network.sources(n)]
        if dynamic and not curves_only:
            found += _few_tones(name, u, max(dynamic, key=lambda node: len(node.index)))
    return list(dict.fromkeys(found))


def levels(u: np.ndarray, most: int) -> int:
    """How many distinct values a signal takes, counted up to `most` + 1."""
    if len(np.unique(u[:_MOST_SAMPLES:7])) > most:
        return most + 1
    return min(len(np.unique(u)), most + 1)


def _few_levels(name: str, u: np.ndarray, node: Node, parameters: int) -> list[Finding]:
    count = levels(u, parameters)
    if count > parameters or parameters < 2:
        return []
    text = (
        f"The input {name} is too poor for {node.block}: it takes only {count} levels, so the "
        f"curve is known at {count} points and its shape between them cannot be determined. "
        f"That block needs at least {parameters + 1} levels."
    )
    return [Finding("poor-excitation", text, name, "serious")]


def _few_tones(name: str, u: np.ndarray, node: Node) -> list[Finding]:
    needed = len(node.having("gain") + node.having("shape"))
    if node.block.ambiguities(node.block.defaults()):
        needed = 2 * len(node.states)
    count = _tones(u[:_MOST_SAMPLES], min(_MOST_TONES, (needed - 1) // 2))
    if not count:
        return []
    what = "one sinusoid" if count == 1 else f"{count} sinusoids"
    text = (
        f"The input {name} is too poor for {node.block}: it is {what}, and each shows only a gain "
        f"and a phase. The {needed} parameters, and so the response at other frequencies, cannot "
        "be determined but from the first transient. Use steps, a PRBS or more frequencies."
    )
    return [Finding("poor-excitation", text, name, "serious")]


def _tones(u: np.ndarray, most: int) -> int:
    """How many sinusoids make up the signal; 0 where that is more than `most`."""
    u = u - u.mean()
    if most < 1 or len(u) < 16 or not u.any():
        return 0
    # Lags of about a quarter period keep a smooth signal's columns apart.
    crossings = np.count_nonzero(np.diff(u > 0))
    if crossings < 3:
        return 0
    gap, width = max(1, len(u) // (2 * int(crossings))), 2 * most + 2
    rows = len(u) - gap * (width - 1)
    # A few steps give only a few different rows, and so a low rank too.
    if min(rows, int(np.count_nonzero(np.diff(u)))) < 2 * width:
        return 0
    rank = 0
    # At exactly a quarter period a square wave repeats as a sine does, so another lag must agree.
    for lag in {gap, max(1, round(0.62 * gap))}:
        columns = np.column_stack([u[lag * k : lag * k + rows] for k in range(width)])
        strengths = np.linalg.eigvalsh(np.cov(columns.T))
        rank = max(rank, int(np.count_nonzero(strengths > 1e-5 * strengths[-1])))
    return int((rank + 1) // 2) if rank <= 2 * most else 0


def unsettled(estimable: BlockEstimable, p: np.ndarray) -> list[Finding]:
    """Process models' lags that are too long for the record. No bound on a radius guards them."""
    found, length = [], max(map(len, estimable.records.parts)) * estimable.network.dt
    for node in estimable.network.nodes:
        if isinstance(node.block, ProcessBlock) and not node.block.integrates:
            lag = node.block.continuous(node.values(p))[1][-2]
            if lag > SLOW * length and not set(node.index.values()).isdisjoint(estimable.free):
                text = (
                    f"Block {node.label} ({node.block}) has a lag of {lag:.3g} s, which does not "
                    "settle within the record. The data shows its slope, the gain over that lag, "
                    "but not its steady state. The plant may integrate (try ipdt) or drift."
                )
                found.append(Finding("slow-pole", text))
    return found


def initial_state(estimable: BlockEstimable, point: Estimate, scores: Scores) -> list[Finding]:
    """A note of the start that the data has called for, or for a plain fit, a warning."""
    if not estimable.options.disturbance and not estimable.beginning:
        return _not_at_rest(estimable, point, scores)
    if isinstance(estimable.beginning, tuple):
        pairs = zip(estimable.network.inputs, estimable.beginning, strict=True)
        levels = ", ".join(f"{name} = {level:g}" for name, level in pairs)
        text = f"The plant was at rest at {levels} before the first row, so the fit starts there."
    else:
        text = "The record does not begin at rest, so the fit estimates its initial state."
    return [Finding("not-at-rest", text, severity="note")] if estimable.beginning else []


def _not_at_rest(estimable: BlockEstimable, point: Estimate, scores: Scores) -> list[Finding]:
    """A warning where a free initial state fits far better.

    After a single step a free state can mimic any gain, and then it proves nothing.
    """
    if all(test.passed for test in scores.whiteness.values()):
        return []
    first = estimable.records.first[:_SAMPLES]
    moves = np.count_nonzero(np.diff(first.u_matrix, axis=0).any(axis=1))
    dynamic = any(node.states for node in estimable.network.nodes)
    if estimable.options.initial or not (estimable.starts_steady and dynamic) or moves < 2:
        return []
    steady = estimable.on(replace(estimable.records, parts=[first], resumed=[False]))
    free = replace(steady, options=replace(steady.options, initial="estimate"))
    with np.errstate(all="ignore"):
        costs = [refine(each, Estimate(point.p), 8, 1.0).cost for each in (steady, free)]
    exact = costs[0] < np.log(1e-6)
    if exact or not costs[1] < costs[0] + np.log(_MUCH_BETTER):
        return []
    text = (
        "The record does not seem to begin at rest, as this fit assumes: with a free initial state "
        f"the error falls by {1 - np.exp(costs[1] - costs[0]):.0%} or more. The parameters may "
        'be far off. Fit again with initial="estimate" (--initial estimate).'
    )
    return [Finding("not-at-rest", text)]

"""What the data cannot reveal of a structure, as far as that is known before fitting."""

import numpy as np

from pyident._support.errors import InputError
from pyident.data.checks import constant_input
from pyident.estimate.blocks.estimable import Objective
from pyident.estimate.core.records import Records
from pyident.models.network import Node

_MOST_SAMPLES = 20_000
_MOST_TONES = 8


def require_movement(records: Records) -> None:
    """Refuse data from which nothing at all can be learned."""
    first = records.first
    for side, names in (("input", first.inputs), ("output", first.outputs)):
        if not names:
            raise InputError(
                f"The data has no {side}. Name one, as {side}s= or with -{'uy'[side == 'output']}."
            )
    for i, name in enumerate(first.outputs):
        if not any(np.isfinite(part.y_matrix[:, i]).any() for part in records.parts):
            raise InputError(f"The output {name} has no valid sample.")
    inputs, outputs = records.ports
    for port in inputs:
        if port.low == port.high:
            raise InputError(constant_input(port.name, port.start))
    for port in outputs:
        if port.low == port.high:
            raise InputError(
                f"The output {port.name} is constant at {port.start:g}, so there is no response to "
                "fit. Check the column, and the sensor."
            )


def require_samples(objective: Objective, per_unknown: int = 1) -> None:
    records, ny = objective.records, len(objective.network.outputs)
    unknowns = len(objective.free) + len(objective.states) * len(records.parts)
    seen = int(sum(rows[:, -ny:].sum() for rows in records.rows))
    step = objective.network.step
    wait = int(max(step.line_lengths(objective.network.defaults()), default=1)) - 1
    if seen - wait * ny <= unknowns * per_unknown:
        waiting = f" and a dead time of {wait + 2} samples" if wait else ""
        rule = "More parameters than samples cannot be determined"
        if seen - wait * ny > unknowns:
            rule = f"A search needs {per_unknown} samples for each"
        raise InputError(
            f'Too few samples: "{objective.network.structure}" has {unknowns} unknowns, counting '
            f"initial states{waiting}, but the data has only {seen} output samples. {rule}; "
            "use more data or a simpler structure."
        )


def poor_excitation(objective: Objective, curves_only: bool = False) -> list[str]:
    """Warnings for each block that asks more of an input than that input holds."""
    network, found = objective.network, []
    for i, name in enumerate(network.inputs):
        u = objective.records.u[:, i]
        for node in (each for each in network.nodes if (i,) in each.inputs):
            free = [
                n
                for n, at in node.index.items()
                if at in objective.free and node.roles[n] != "level"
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


def _few_levels(name: str, u: np.ndarray, node: Node, parameters: int) -> list[str]:
    count = levels(u, parameters)
    if count > parameters or parameters < 2:
        return []
    return [
        f"The input {name} is too poor for {node.block}: it takes only {count} levels, so the "
        f"curve is known at {count} points and its shape between them cannot be determined. "
        f"That block needs at least {parameters + 1} levels."
    ]


def _few_tones(name: str, u: np.ndarray, node: Node) -> list[str]:
    needed = len(node.having("gain") + node.having("shape"))
    if node.block.ambiguities(node.block.defaults()):
        needed = 2 * len(node.states)
    count = _tones(u[:_MOST_SAMPLES], min(_MOST_TONES, (needed - 1) // 2))
    if not count:
        return []
    what = "one sinusoid" if count == 1 else f"{count} sinusoids"
    return [
        f"The input {name} is too poor for {node.block}: it is {what}, and each shows only a gain "
        f"and a phase. The {needed} parameters, and so the response at other frequencies, cannot "
        "be determined but from the first transient. Use steps, a PRBS or more frequencies."
    ]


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
    if rows < 2 * width:
        return 0
    rank = 0
    # At exactly a quarter period a square wave repeats as a sine does, so another lag must agree.
    for lag in {gap, max(1, round(0.62 * gap))}:
        columns = np.column_stack([u[lag * k : lag * k + rows] for k in range(width)])
        strengths = np.linalg.eigvalsh(np.cov(columns.T))
        rank = max(rank, int(np.count_nonzero(strengths > 1e-5 * strengths[-1])))
    return int((rank + 1) // 2) if rank <= 2 * most else 0

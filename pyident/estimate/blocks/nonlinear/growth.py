"""The start of a fit with a nonlinearity in feedback: a linear system, then a unit at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.errors import RunError
from pyident.analysis.arma import guess_arma
from pyident.engine.residuals import Residuals
from pyident.estimate.blocks.initialisation.find import find_start
from pyident.estimate.blocks.nonlinear.evidence import under_feedback
from pyident.estimate.blocks.nonlinear.regularised import Regularised, memory_of
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.objective import error_sizes
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.models.blocks.recurrent import Lure, RecurrentBlock
from pyident.models.guesses.arx import dead_times, linear_start
from pyident.models.network import Node
from pyident.models.noise import Arma
from pyident.models.parameters import Values

EXCERPT = 8192
_CANDIDATES, _FINALISTS = 40, 2
# For each standard deviation of what a unit reads. Steep ones alone follow a smooth plant badly.
_SLOPES = (0.3, 20.0)
# Iterations: for each finalist and then for the winner, of a unit and of a curve.
_FOR_A_UNIT, _FOR_A_CURVE = (6, 12), (15, 25)
# Iterations at the end: on the records, or on an excerpt and then on everything.
_TO_FINISH, _ON_AN_EXCERPT, _ON_EVERYTHING = 30, 90, 15
_FOR_A_DEAD_TIME = 6
# How much smaller the errors must be with another dead time, and with none at all.
_OTHER_DEAD_TIME, _FEEDTHROUGH = 0.02, 0.2


@dataclass(frozen=True, eq=False)
class Stage:
    """A problem on the way, and where its solution stands."""

    estimable: Regularised
    estimate: Estimate

    def renewed(self) -> "Stage":
        """Weighted by its present errors, so that the prior fades as the fit improves."""
        estimable, errors = self.estimable, self.estimable.errors(self.estimate)
        noise = np.maximum(error_sizes(estimable, errors), estimable.accuracy)
        if not np.isfinite(noise).all():
            return self
        estimable = replace(estimable, memory=memory_of(errors))
        return Stage(estimable, replace(self.estimate, noise=noise))

    def refined(self, iterations: int) -> "Stage":
        return replace(self, estimate=refine(self.estimable, self.estimate, iterations))

    def on(self, records: Records) -> "Stage":
        if records is self.estimable.records:
            return self
        return Stage(
            self.estimable.on(records), Estimate(self.estimate.p, noise=self.estimate.noise)
        )

    def given(self, node: Node, values: Values) -> "Stage":
        """With these parameters awake, and anchored at these values."""
        estimable = self.estimable
        assert estimable.anchor is not None
        p, anchor = self.estimate.p.copy(), estimable.anchor.copy()
        for each in (p, anchor):
            node.assign(each, values)
        dormant = estimable.dormant - {node.index[name] for name in values}
        estimable = replace(estimable, anchor=anchor, dormant=dormant)
        return Stage(estimable, replace(self.estimate, p=estimable.pinned(p)))

    @property
    def penalised(self) -> float:
        """Comparable between stages that were weighted alike."""
        return np.inf if self.estimate.factor is None else self.estimate.factor.cost


@np.errstate(all="ignore")
def grown(estimable: Regularised) -> Stage:
    """Under its noise model from the first unit on, or the units would follow the disturbance.

    Its seed draws the candidate units.
    """
    records, rng = estimable.records, np.random.default_rng(estimable.options.seed)
    brief = estimable.on(records.excerpt(EXCERPT))
    # Under feedback, a path with no dead time can copy the controller.
    least = int(under_feedback(brief.records))
    stages = [_coloured(each, brief) for each in _linear_starts(brief.plain, least)]
    for node, block in brief.recurrent:
        for unit in range(block.size):
            stages = [_with_unit(each.renewed(), node, block, unit, rng) for each in stages]
            stages.sort(key=lambda each: each.estimate.cost)
            if not np.isfinite(stages[0].estimate.cost):
                raise RunError(estimable.why_failed(stages[0].estimate.message))
            if unit == min(1, block.size - 1):
                stages = [_with_dead_times(stages[0].renewed(), node, block, least)]
    if brief.records is records:
        return stages[0].renewed().refined(_TO_FINISH).renewed()
    stage = stages[0].renewed().refined(_ON_AN_EXCERPT).renewed()
    return stage.on(records).refined(_ON_EVERYTHING).renewed()


def _linear_starts(estimable: Regularised, least: int) -> Iterator[Stage]:
    """With the dead times that a linear model sees; and with none, since it may see wrongly."""
    dormant = frozenset(
        node.index[name]
        for node, block in estimable.recurrent
        for unit in range(block.size)
        for name in block.unit_names(unit)
    )
    estimable = replace(estimable, dormant=dormant)
    if len(estimable.network.nodes) > 1:
        found = find_start(estimable)
        yield Stage(replace(estimable, anchor=found.p), found)
        return
    ((node, block),), parts = estimable.recurrent, estimable.records.parts
    us, ys = [each.u_matrix for each in parts], [each.y_matrix for each in parts]
    known = [estimable.declared[node.index[name]] for name in block.per_input("nk")]
    scanned = np.array(dead_times(us, ys, block.n, least))
    choices = (
        tuple(
            round(given.value) if given.fixed else int(k)
            for given, k in zip(known, each, strict=True)
        )
        for each in (scanned, np.minimum(scanned, 1))
    )
    for nk in dict.fromkeys(choices):
        start, p = linear_start(us, ys, block.n, nk), estimable.defaults
        node.assign(p, block.started(start))
        p, initial = estimable.pinned(p), [x[estimable.states] for x in start.initial]
        yield Stage(replace(estimable, anchor=p), Estimate(p, initial))


def _coloured(stage: Stage, goal: Regularised) -> Stage:
    """With the goal's noise model, guessed from the errors."""
    if goal.noise is None:
        return stage
    plain, errors = stage.estimable, stage.estimable.errors(stage.estimate)
    p = goal.carried(plain, stage.estimate.p)
    for i, (c, d) in enumerate(goal.layout[1] if isinstance(goal.noise, Arma) else ()):
        colour = guess_arma([each[:, i] for each in errors], len(c), len(d))
        p[c], p[d] = colour.c[1:], colour.d[1:]
    return Stage(replace(goal, anchor=p, dormant=plain.dormant), Estimate(p)).renewed().refined(2)


def _with_unit(
    stage: Stage, node: Node, block: RecurrentBlock, unit: int, rng: np.random.Generator
) -> Stage:
    values, names = node.values(stage.estimate.p), block.names
    regressors = stage.estimable.regressors(node, block, stage.estimate)
    rates, readout = block.matrix("F", values), block.matrix("G", values)
    # As weights of (x, v): each linear output, and then each one's rate.
    outputs = [*readout, *(readout[:, : block.n] @ rates[:, :-1])]
    start = dict.fromkeys(block.unit_names(unit), 0.0)
    if isinstance(block, Lure):
        # The curve acts where the strongest input does.
        entry = max(rates[:, block.n : -1].T, key=np.linalg.norm)
        start |= dict(zip(names["B"][:, unit], entry, strict=True))
        peaks = (np.abs(regressors[:, :-1] @ each).max() or 1.0 for each in outputs)
        weights = [np.append(each / peak, 0.0) for each, peak in zip(outputs, peaks, strict=True)]
        first, then = _FOR_A_CURVE
    else:
        drawn = _candidates(outputs, regressors[:, :-1], block.n, rng)
        weights = [drawn[i] for i in np.argsort(-_promise(stage, node, block, drawn))[:_FINALISTS]]
        first, then = _FOR_A_UNIT
    tried = (
        stage.given(node, start | dict(zip(names["W"][unit], each, strict=True))).refined(first)
        for each in weights
    )
    return min(tried, key=lambda each: each.penalised).renewed().refined(then)


def _candidates(
    outputs: list[np.ndarray], signals: np.ndarray, n: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Weights of (x, v, 1) for units that read an output, a rate, an input, or a random mix."""
    width, half, found = signals.shape[1], len(outputs) // 2, []
    signals = signals[:: len(signals) // 2000 + 1]
    for i in range(_CANDIDATES):
        mix, output = rng.normal(size=width), rng.integers(half)
        own_input, states = np.eye(width)[rng.integers(n, width)], mix * (np.arange(width) < n)
        weights = (outputs[output], outputs[half + output], own_input, states, mix)[i % 5]
        z = signals @ weights
        slope = np.exp(rng.uniform(*np.log(_SLOPES))) / (z.std() or 1.0)
        found.append(slope * np.append(weights, -np.quantile(z, rng.uniform(0.02, 0.98))))
    return found


def _promise(
    stage: Stage, node: Node, block: RecurrentBlock, candidates: list[np.ndarray]
) -> np.ndarray:
    """The fall in cost that one Gauss-Newton step foretells for each, with all else free too.

    A unit that feeds nothing changes nothing. So the last one, which is still dormant, can stand
    for each candidate in turn, and only the slopes by what it feeds need a pass.
    """
    estimable, estimate, names = stage.estimable, stage.estimate, block.names
    assert estimable.anchor is not None and estimate.noise is not None
    p, free = estimate.p, estimable.free
    residuals = estimable.residuals(p, estimate.noise)
    rows = _rows(residuals, estimate)
    slopes, errors, stiffness = rows[:, : len(free)], rows[:, -1], estimable.spreads[free] ** -2.0
    inverse = np.linalg.pinv(slopes.T @ slopes + np.diag(stiffness), 1e-14, hermitian=True)
    pull = stiffness * (p - estimable.anchor)[free]
    left = errors - slopes @ (inverse @ (errors @ slopes + pull))

    fed = [node.index[name] for name in (*names["B"][:, -1], *names["D"][:, -1])]
    own_stiffness, found = np.diag(estimable.spreads[fed] ** -2.0), []
    for weights in candidates:
        trial = p.copy()
        trial[[node.index[name] for name in names["W"][-1]]] = weights
        own = _rows(replace(residuals, p=trial, free=fed), estimate)[:, : len(fed)]
        shared, gradient = slopes.T @ own, left @ own
        fresh = own.T @ own + own_stiffness - shared.T @ inverse @ shared
        found.append(gradient @ np.linalg.solve(fresh, gradient))
    return np.nan_to_num(found)


def _rows(residuals: Residuals, estimate: Estimate) -> np.ndarray:
    theta, records = residuals.pack(estimate.initial), range(len(residuals.records))
    return np.concatenate([chunk.copy() for i in records for chunk in residuals.rows(theta, i)])


def _with_dead_times(stage: Stage, node: Node, block: RecurrentBlock, least: int) -> Stage:
    """Each dead time moved by a sample at a time, for as long as that clearly helps."""
    longest = min(map(len, stage.estimable.records.parts)) // 4
    places = (node.index[name] for name in block.per_input("nk"))
    for at in (each for each in places if not stage.estimable.declared[each].fixed):
        moves = [-1, 1]
        while moves:
            # Staying gets as many iterations as moving, or any move would seem to help.
            tried, now = {0: stage.refined(_FOR_A_DEAD_TIME)}, stage.estimate.p[at]
            for move in (each for each in moves if least <= now + each <= longest):
                p = stage.estimate.p + move * (np.arange(len(stage.estimate.p)) == at)
                other = Stage(stage.estimable, replace(stage.estimate, p=p)).refined(
                    _FOR_A_DEAD_TIME
                )
                margin = _OTHER_DEAD_TIME if now + move else _FEEDTHROUGH
                if other.estimate.cost < tried[0].estimate.cost - margin:
                    tried[move] = other
            move = min(tried, key=lambda each: tried[each].estimate.cost)
            stage, moves = tried[move], [move] if move else []
    return stage

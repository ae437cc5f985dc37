"""A structure with a nonlinearity in feedback, as the estimator sees it: held near its start."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyident._support.findings import Finding
from pyident.analysis.correlation import correlation_length
from pyident.analysis.operating import recurrent_findings, shaken
from pyident.engine.run import begin
from pyident.estimate.blocks.pem import Request
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.result import model_at
from pyident.models.block_model import BlockModel
from pyident.models.blocks.recurrent import STATE_SPREAD, Lure, RecurrentBlock
from pyident.models.network import Node

# A curve goes on as its tangent beyond this many times the peak of its input.
_REACH = 1.5


@dataclass(frozen=True, eq=False)
class FittedNetwork:
    """A fitted model, how far a shake moves it, and its free run over the records.

    `memory` is its errors' correlation length, and `unknowns` counts the fitted parameters.
    """

    model: BlockModel
    rms: np.ndarray
    memory: float
    unknowns: int
    movement: float
    run: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regularised(Request):
    """Each parameter of such a block has a prior around its value in `anchor`.

    `memory` is the errors' correlation length: so many of them weigh as one against the prior.
    `dormant` are the entries of p that are not fitted yet.
    """

    anchor: np.ndarray | None = field(default=None, repr=False)
    memory: float = 1.0
    dormant: frozenset[int] = frozenset()

    # A network creeps on for ever by steps that change nothing that a user could see.
    tolerance = 1e-2

    @cached_property
    def recurrent(self) -> list[tuple[Node, RecurrentBlock]]:
        return [(n, n.block) for n in self.network.nodes if isinstance(n.block, RecurrentBlock)]

    @cached_property
    def free(self) -> list[int]:
        return [i for i in super().free if i not in self.dormant]

    @cached_property
    def spreads(self) -> np.ndarray:
        """The prior's standard deviation for each entry of p; infinite where there is none."""
        spreads = np.full(len(self.parameters), np.inf)
        for node, block in self.recurrent if self.anchor is not None else ():
            node.assign(spreads, block.spreads(node.values(self.anchor)))
        return spreads / np.sqrt(self.memory)

    def priors(self, p: np.ndarray, size: int) -> np.ndarray:
        spreads = self._over_theta(self.spreads, STATE_SPREAD / np.sqrt(self.memory), np.inf, size)
        held = np.flatnonzero(np.isfinite(spreads))
        rows = np.zeros((len(held), size))
        rows[np.arange(len(held)), held] = 1 / spreads[held]
        return np.vstack([rows, super().priors(p, size)])

    def prior_mean(self, size: int) -> np.ndarray:
        mean = np.zeros(len(self.parameters))
        held = np.flatnonzero(np.isfinite(self.spreads))
        mean[held] = 0.0 if self.anchor is None else self.anchor[held]
        return self._over_theta(mean, 0.0, 0.0, size)

    def damping_units(self, p: np.ndarray, size: int) -> np.ndarray:
        """Equal, since scaling by each one's effect lets a unit that has saturated run away."""
        units = np.full(len(p), np.nan)
        for node, block in self.recurrent:
            values = node.values(p)
            scales = [abs(values[name]) for name in block.per_output("output_scale")]
            units[list(node.index.values())] = 1.0
            node.assign(units, dict(zip(block.per_output("offset"), scales, strict=True)))
        return self._over_theta(units, 1.0, np.nan, size)

    def linear(self, residuals: object) -> list[int]:
        return []

    def arbitrary(self, p: np.ndarray) -> list[int]:
        own = (i for node, _ in self.recurrent for i in node.index.values())
        return [*super().arbitrary(p), *own]

    def normalised(self, estimate: Estimate, place: bool = True) -> tuple[Estimate, bool]:
        """The scale of z drifts during a fit, so a curve's range is taken anew each time."""
        estimate, moved = super().normalised(estimate, place)
        p = estimate.p.copy()
        for node, block in self.recurrent:
            if isinstance(block, Lure):
                z = self.regressors(node, block, estimate) @ block.matrix("W", node.values(p))[0]
                # Where the fit has come to use the tangent, moving its ends would change the model.
                if 0 < (peak := np.abs(z).max()) < node.values(p)["high"]:
                    node.assign(p, {"low": -_REACH * peak, "high": _REACH * peak})
        return replace(estimate, p=self.pinned(p)), moved

    def findings(self, estimate: Estimate) -> list[Finding]:
        fitted = self.fitted(estimate)
        return recurrent_findings(fitted.model, self.records.parts, fitted.run, fitted.movement)

    def fitted(self, estimate: Estimate) -> FittedNetwork:
        model, parts = model_at(self, estimate.p), self.records.parts
        assert isinstance(model, BlockModel)
        run, movement = shaken(model, [part.u_matrix for part in parts], self.starts(estimate))
        memory = memory_of(self.errors(estimate))
        return FittedNetwork(model, estimate.rms, memory, len(self.free), movement, run)

    def starts(self, estimate: Estimate) -> list[np.ndarray]:
        """Each record's first x, of the blocks alone."""
        residuals = self.residuals(estimate.p, self.spread)
        initial, found = residuals.unpack(residuals.pack(estimate.initial))[1], []
        for part, loose, given in zip(self.records.parts, self.loose, initial, strict=True):
            x = np.zeros(len(loose))
            if not loose.all():
                x[: self.step.nx] = begin(self.step, estimate.p, part.u_matrix[0], 1).x
            x[loose] = given[loose[self.states]]
            found.append(x[: self.step.nx])
        return found

    def regressors(self, node: Node, block: RecurrentBlock, estimate: Estimate) -> np.ndarray:
        """The block's (x, v, 1) over all records."""
        p, found = estimate.p, []
        for part, x in zip(self.records.parts, self.starts(estimate), strict=True):
            u = node.input(self.network.signals(p, part.u_matrix, inner=True))
            found.append(block.regressors(node.values(p), u, x[node.states], self.network.dt))
        return np.concatenate(found)

    def _over_theta(self, by_p: np.ndarray, own: float, other: float, size: int) -> np.ndarray:
        """With `own` for the initial states of these blocks, and `other` for all else."""
        ours = [state for node, _ in self.recurrent for state in node.states]
        states = np.where(np.isin(self.states, ours), own, other)
        found = np.concatenate([by_p[self.free], np.tile(states, len(self.records.parts))])
        return np.pad(found, (0, max(size - len(found), 0)), constant_values=other)[:size]


def memory_of(errors: list[np.ndarray]) -> float:
    """The geometric mean of the outputs' correlation lengths."""
    lengths = [correlation_length(each) for each in zip(*(e.T for e in errors), strict=True)]
    return float(np.exp(np.mean(np.log(lengths))))

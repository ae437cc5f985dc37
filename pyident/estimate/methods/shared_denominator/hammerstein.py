"""A network seen as the regression's Hammerstein model, and the way from θ back to its p."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyident._support.errors import InputError
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.methods.shared_denominator.layout import Layout
from pyident.estimate.methods.shared_denominator.regression import Regression
from pyident.estimate.methods.shared_denominator.separation import Separated, factors
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.simulation import slopes
from pyident.models.network import Network, Node
from pyident.models.parameters import numbered

_MOST_UNKNOWNS = 1000
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Hammerstein:
    """`curves` holds each input's static block, or None, and `filters` a row for each output."""

    estimable: BlockEstimable
    curves: list[Node | None]
    filters: list[list[Node]]

    @classmethod
    def of(cls, estimable: BlockEstimable, user: str) -> "Hammerstein":
        """`user` is what needs this form, for the message where the structure has another."""
        network = estimable.network
        filters = [[network.producers[wire] for wire in wires] for wires in network.sums]
        curves = [network.producers.get(node.inputs[0][0]) for node in filters[0]]
        if not _is_hammerstein(network, curves, filters):
            raise InputError(
                f"{user} takes one tf block, after at most one static block for each input, as in "
                f'"poly(3), tf(2,2,1)". For "{network.structure}", use method="pem".'
            )
        for node in filter(None, curves):
            if node.having("shape") or not node.having("gain"):
                raise InputError(
                    f"{user} needs static blocks that are linear in their parameters, such as "
                    f'poly, pwl or spline. For {node.block}, use method="pem".'
                )
            if node.block.limits(node.values(network.defaults()), network.dt, 1):
                raise InputError(
                    f'{user} cannot keep the limits of {node.block}. Use method="pem".'
                )
        return cls(estimable, curves, filters)

    @cached_property
    def layout(self) -> Layout:
        block, noise = self.filters[0][0].block, self.estimable.network.noise
        assert isinstance(block, Transfer)
        widths = tuple(len(node.having("gain")) if node else 1 for node in self.curves)
        nc = noise.nc if noise else 0
        return Layout(len(self.filters), widths, block.nb, block.nf, block.nk, nc)

    @cached_property
    def regression(self) -> Regression:
        layout, parts = self.layout, self.estimable.records.parts
        if layout.size > _MOST_UNKNOWNS:
            raise InputError(
                f"Each product of a filter's and a curve's coefficient is an unknown here, which "
                f'makes {layout.size}; at most {_MOST_UNKNOWNS} are taken. Use method="pem".'
            )
        regression = Regression(layout, [(self._basis(p.u_matrix), p.y_matrix) for p in parts])
        rows, needed = int(regression.complete.sum(axis=0).min()), 2 * len(layout.columns(0))
        if rows < needed:
            raise InputError(
                f"Too few samples: this regression needs {needed} rows for each output, with no "
                f'sample missing in them, and has {rows}. Use more data, or method="pem".'
            )
        return regression

    def values(self, found: Separated) -> tuple[np.ndarray, np.ndarray]:
        """p in the stated normalisation, and a square root of its covariance."""
        estimable, network = self.estimable, self.estimable.network
        curves = [factors(products)[1] for products in self._products(found.theta)]
        p = estimable.normalised(Estimate(self._p(found.theta, curves)), place=False)[0].p
        # To first order the normalisation is a plane, on which every nearby θ is put too.
        signals = network.signals(p, estimable.records.sample)
        normal = sum(
            (each.size(p, signals, network.dt, True)[1] for each in estimable.ambiguities),
            np.zeros(len(p)),
        )
        planes = [normal[_gains(node)] if node else np.ones(1) for node in self.curves]
        planes = [new if new.any() else old for new, old in zip(planes, curves, strict=True)]
        p = self._p(found.theta, planes)
        columns = []
        for direction in found.root.T:
            step = _NUDGE / np.linalg.norm(direction)
            up, down = (self._p(found.theta + h * direction, planes, p) for h in (step, -step))
            columns.append((up - down) / (2 * step))
        return p, np.column_stack(columns)

    @cached_property
    def _constants(self) -> np.ndarray:
        """p with what the static blocks take from the data."""
        p = self.estimable.network.defaults()
        for node, u in zip(self.curves, self.estimable.records.u.T, strict=True):
            if node:
                node.assign(p, node.block.constants(u))
        return p

    def _basis(self, inputs: np.ndarray) -> np.ndarray:
        p = self._constants
        return np.column_stack(
            [
                slopes(node.block, node.values(p), node.having("gain"), u) if node else u
                for node, u in zip(self.curves, inputs.T, strict=True)
            ]
        )

    def _by_input(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.layout.widths)[:-1])

    def _products(self, theta: np.ndarray) -> list[np.ndarray]:
        return [theta[self.layout.products(j)] for j in range(len(self.curves))]

    def _p(
        self, theta: np.ndarray, planes: list[np.ndarray], anchor: np.ndarray | None = None
    ) -> np.ndarray:
        """p with plane·c = 1 for each curve's c. The operating points are `anchor`'s, if given."""
        layout, scaled, network = self.layout, self.regression, self.estimable.network
        p, f = self._constants.copy(), theta[: layout.nf]
        at_rest = (1 + f.sum()) or np.finfo(float).eps
        offsets = scaled.y_mean + scaled.y_scale * theta[layout.biases] / at_rest
        means, scales = self._by_input(scaled.basis_mean), self._by_input(scaled.basis_scale)
        for j, products in enumerate(self._products(theta)):
            numerators, curve = factors(products)
            size = planes[j] @ (curve / scales[j])
            curve = curve / scales[j] / size
            if node := self.curves[j]:
                p[_gains(node)] = curve
            for i, row in enumerate(self.filters):
                b, mean = numerators[i] * size * scaled.y_scale[i], float(curve @ means[j])
                point = mean if anchor is None else row[j].values(anchor)["operating_point"]
                offsets[i] += b.sum() / at_rest * (point - mean)
                row[j].assign(p, {**numbered("b", b), **numbered("f", f), "operating_point": point})
        for i, row in enumerate(self.filters):
            for each in row:
                each.assign(p, {"offset": offsets[i]})
            p[network.noise_filters[i][0]] = theta[layout.noise[i]]
        return p


def _gains(node: Node) -> list[int]:
    return [node.index[name] for name in node.having("gain")]


def _is_hammerstein(network: Network, curves: list[Node | None], filters: list[list[Node]]) -> bool:
    """Whether each input reaches each output through its own curve and one kind of filter."""
    kind = filters[0][0].block
    if not isinstance(kind, Transfer) or len(curves) != len(network.inputs):
        return False
    for j, node in enumerate(curves):
        if node and not (node.block.static and node.inputs == ((j,),)):
            return False
    feeds = [((node.outputs[0] if node else j,),) for j, node in enumerate(curves)]
    return all(
        [node.inputs for node in row] == feeds and all(node.block == kind for node in row)
        for row in filters
    )

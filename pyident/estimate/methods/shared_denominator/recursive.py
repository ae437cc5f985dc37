"""Recursive least squares as a step function."""

from typing import Any

import casadi as ca
import numpy as np

from pyident.engine.step import Step
from pyident.estimate.methods.shared_denominator.layout import Layout

COVARIANCE = 1e6


def rls_step(layout: Layout) -> Step:
    """One update for each output. With a noise model, e is the residual after the update.

    u is (basis signals, y, weights); a weight of 0 skips that output's row.
    p is (forgetting, initial covariance). The output is the prediction of y, before the update.
    x begins with θ and a square root S of its covariance, which rounding cannot make indefinite.
    """
    size, outputs = layout.size, layout.outputs
    shapes = [
        (size, 1),
        (size, size),
        (layout.signals, layout.lags[-1]),
        (layout.nf, outputs),
        (layout.nc, outputs),
    ]
    x = ca.MX.sym("x", sum(rows * columns for rows, columns in shapes))
    u, p = ca.MX.sym("u", layout.signals + 2 * outputs), ca.MX.sym("p", 2)
    theta, root, past_basis, past_y, past_e = _unpacked(x, shapes)
    basis, y, weights = u[: layout.signals], u[layout.signals : -outputs], u[-outputs:]
    history = ca.horzcat(basis, past_basis)
    regressors = _regressors(layout, history, past_y, past_e)
    prediction = regressors.T @ theta

    root = root * _inflation(root, weights, forgetting=p[0], most=size * p[1])
    for output in range(outputs):
        row = weights[output] * regressors[:, output]
        theta, root = _update(theta, root, row, weights[output] * y[output])
    residuals = (weights > 0) * (y - regressors.T @ theta)

    x_next = [
        theta,
        ca.vec(root),
        ca.vec(history[:, :-1]),
        _pushed(y, past_y),
        _pushed(residuals, past_e),
    ]
    rest = ca.MX.zeros(x.numel() - size - size**2)
    x_start = [ca.MX.zeros(size), ca.vec(ca.sqrt(p[1]) * ca.DM(np.eye(size))), rest]
    return Step.of(x, u, p, x_next=x_next, y=prediction, x_start=x_start)


def _update(theta: Any, root: Any, row: Any, target: Any) -> tuple[Any, Any]:
    """Potter's form of θ += Pφ·error/(1 + φᵀPφ) and P −= PφφᵀP/(1 + φᵀPφ), with P = SᵀS."""
    seen = root @ row
    spread = 1 + ca.dot(seen, seen)
    direction = (seen.T @ root).T
    theta = theta + direction * ((target - ca.dot(row, theta)) / spread)
    return theta, ca.rank1(root, -1 / (spread + ca.sqrt(spread)), seen, direction)


def _inflation(root: Any, weights: Any, forgetting: Any, most: Any) -> Any:
    """Forget only while there are data, and never beyond the covariance that the run began with."""
    allowed = ca.logic_and(ca.sum1(weights) > 0, ca.dot(root, root) <= forgetting * most)
    return ca.if_else(allowed, 1 / ca.sqrt(forgetting), 1)


def _regressors(layout: Layout, history: Any, past_y: Any, past_e: Any) -> Any:
    """One column for each output, zero where another output's unknowns sit."""
    lagged = ca.vec(history[:, layout.nk :])
    columns = []
    for output in range(layout.outputs):
        own = ca.vertcat(lagged, 1, past_e[:, output])
        blocks = [own if each == output else 0 * own for each in range(layout.outputs)]
        columns.append(ca.densify(ca.vertcat(-past_y[:, output], *blocks)))
    return ca.horzcat(*columns)


def _unpacked(x: Any, shapes: list[tuple[int, int]]) -> list[Any]:
    ends = np.cumsum([0] + [rows * columns for rows, columns in shapes]).tolist()
    parts = ca.vertsplit(x, ends)
    return [ca.reshape(part, *shape) for part, shape in zip(parts, shapes, strict=True)]


def _pushed(newest: Any, past: Any) -> Any:
    """Histories, one column an output, a sample later."""
    return ca.vec(ca.vertcat(newest.T, past)[: past.size1(), :]) if past.size1() else ca.MX(0, 1)

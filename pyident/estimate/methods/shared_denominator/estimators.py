"""The methods "rls", "vb" and "alvb" of `fit`, and the rank test on its own."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.uncertainty import Uncertainty
from pyident.data.dataset import Dataset
from pyident.estimate.blocks.checks import poor_excitation
from pyident.estimate.blocks.pem import Request
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.fit import as_records
from pyident.estimate.methods.shared_denominator.bayes import (
    PRIOR,
    Posterior,
    information,
    require_invertible,
    variational_bayes,
)
from pyident.estimate.methods.shared_denominator.hammerstein import Hammerstein
from pyident.estimate.methods.shared_denominator.one_pass import recursive_least_squares, unsettled
from pyident.estimate.methods.shared_denominator.rank import RankTest, regressor_rank
from pyident.estimate.methods.shared_denominator.recursive import COVARIANCE
from pyident.estimate.methods.shared_denominator.regression import Regression
from pyident.estimate.methods.shared_denominator.separation import Separated, separate
from pyident.estimate.result import FitResult, build_result
from pyident.models.noise import Shared
from pyident.models.structure import Structure
from pyident.models.text import parse_structure

_INVOLVED = 1e-3


def rls(request: Request, executor: Executor | None) -> FitResult:
    if request.noise is None:
        request = replace(request, noise=Shared(0))
    return _fit(request, "rls", recursive_least_squares, COVARIANCE)


def vb(request: Request, executor: Executor | None) -> FitResult:
    return _bayes(request, "vb", limited=False)


def alvb(request: Request, executor: Executor | None) -> FitResult:
    return _bayes(request, "alvb", limited=True)


def rank_test(data: Dataset | Sequence[Dataset], structure: "str | Structure") -> RankTest:
    """Whether the data can determine a structure, or feedback or a poor input hides some of it.

    Args:
        data: One recording or several.
        structure: A Hammerstein model such as "poly(3), tf(2,2,1)". All outputs share its
            denominator.

    Example:
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = pyident.BlockModel("tf(1,1,1)", values={"f1": -0.8}).simulate(u) + 0.01 * noise
        >>> pyident.rank_test(pyident.Dataset(u, y), "tf(1,1,1)").identifiable
        True
    """
    request = Request(as_records(data), structure=parse_structure(structure))
    return regressor_rank(Hammerstein.of(request, "The rank test").regression)


def _bayes(request: Request, method: str, limited: bool) -> FitResult:
    most = request.options.max_iterations
    return _fit(request, method, partial(variational_bayes, limited=limited, most=most), PRIOR)


def _fit(
    request: Request, method: str, estimator: Callable[[Regression], Posterior], prior: float
) -> FitResult:
    model = _checked(request, method)
    regression, free = model.regression, model.estimable.free
    rank = regressor_rank(regression)
    estimate = estimator(regression)
    require_invertible(regression, estimate.theta)
    weights = information(regression, estimate, prior)
    found = separate(model.layout, estimate.theta, weights)
    p, root = model.values(found)
    lost = np.zeros(len(p), bool) if rank.identifiable else _hidden(model, found, weights, rank)
    message = "the estimates stopped changing" if method != "rls" else "one pass over the data"
    if not estimate.converged:
        message = (
            f"the estimates still changed after {estimate.iterations} iterations; use "
            'method="pem", which can start from this result'
        )
    hidden = [] if rank.identifiable else [Finding("poor-excitation", str(rank), "", "serious")]
    findings = [*hidden, *poor_excitation(model.estimable)]
    findings += unsettled(regression, estimate) if method == "rls" and model.layout.nc else ()
    # Nothing keeps these estimates stable, so their free run may overflow. The result says so.
    with np.errstate(over="ignore", invalid="ignore"):
        return build_result(
            FitResult,
            model.estimable,
            Estimate(
                p, converged=estimate.converged, message=message, iterations=estimate.iterations
            ),
            lambda _: findings,
            Uncertainty(root[free] @ root[free].T, lost[free], np.ones(len(free))),
            method=method,
            details={"rank": rank.rank, "unknowns": rank.unknowns},
        )


def _hidden(
    model: Hammerstein, found: Separated, weights: np.ndarray, rank: RankTest
) -> np.ndarray:
    """Which parameters move along the directions of θ that the data cannot see."""
    directions = np.linalg.svd(weights)[2].T
    moves = model.values(replace(found, root=directions))[1]
    unseen = moves[:, -max(1, rank.unknowns - rank.rank) :]
    return np.linalg.norm(unseen, axis=1) > _INVOLVED * np.linalg.norm(moves, axis=1)


def _checked(request: Request, method: str) -> Hammerstein:
    label = f'method="{method}"'
    # The structure first, as no noise model can make up for it.
    Hammerstein.of(replace(request, noise=None), label)
    if not isinstance(request.noise, Shared):
        given = f', not "{request.noise}"' if request.noise else ""
        raise InputError(
            f'{label} needs noise="shared(nc)"{given}: the filters and the noise have one '
            'denominator, and nc = 0 is the simplest case. For other noise, use method="pem".'
        )
    request.require_no_options(method, allowed=("initial",))
    return Hammerstein.of(request, label)

"""Keeping a good start under feedback, where a plain fit leads to the controller's inverse."""

from dataclasses import replace

import numpy as np

from pyident.analysis.disturbance_choice import choose
from pyident.data.samples import forward_filled
from pyident.estimate.blocks.disturbed import FittedBlocks, best_under_disturbance
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.disturbance import alternate, solved
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.objective import errors_of
from pyident.estimate.core.optimise import refine
from pyident.models.blocks.stiction import lag_means
from pyident.models.guesses.regression import regress

_OUTLIER = 4.0


def or_from_start(found: FittedBlocks, estimable: BlockEstimable, start: Estimate) -> FittedBlocks:
    """The better of `found` and the optimum under the disturbance that the start itself leaves."""
    point = refine(estimable, Estimate(start.p), 0)
    if not np.isfinite(point.cost):
        return found
    # With no slopes, since a spare lag could take an oscillation for its own resonance.
    estimable = replace(estimable, disturbances=tuple(map(choose, errors_of(estimable, point))))
    own = alternate(estimable, solved(estimable, Estimate(start.p)), anew=True)
    own = best_under_disturbance(own.estimable, own.estimate, scan=False)
    if not np.isfinite(own.deviance):
        return found
    return min(found, own, key=lambda each: sum(prediction_deviance(e.values) for e in each.errors))


def prediction_deviance(errors: np.ndarray) -> float:
    """−2 ln L of free-run errors under a long autoregression, so that all get the same freedom.

    It has no events, since those could stand in for the response to each step of a set point.
    """
    errors, count = forward_filled(errors), len(errors)
    if not np.abs(errors).max() < 1e100:
        return np.inf
    past = lag_means(errors[:, None], 1, max(count // 12, 2))
    left = regress(np.column_stack([past, np.vander(np.arange(count), 3)])[10:], errors[10:])[1]
    return float(count * np.log(np.minimum(left**2, _OUTLIER**2 * left.var()).mean() + 1e-300))

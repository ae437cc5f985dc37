"""A pass of recursive least squares over recorded data."""

import numpy as np

from pyident._support.findings import Finding
from pyident.engine.run import begin, run
from pyident.estimate.methods.shared_denominator.bayes import (
    Posterior,
    factors_at,
    posterior_factor,
    without_noise_model,
)
from pyident.estimate.methods.shared_denominator.recursive import COVARIANCE, rls_step
from pyident.estimate.methods.shared_denominator.regression import Regression


def recursive_least_squares(regression: Regression) -> Posterior:
    """One pass with no forgetting. Outputs are weighted by their noise, as they share unknowns."""
    layout = regression.layout
    spread = np.sqrt(without_noise_model(regression).variances)
    weights = regression.complete * spread.min() / spread
    signals = np.column_stack([regression.basis, regression.y, weights])
    step, settings = rls_step(layout), np.array([1.0, COVARIANCE])
    state = begin(step, settings, signals[0])
    run(step, settings, signals, state)
    theta = state.x[: layout.size]
    variances = []
    for output, equation in enumerate(regression.equations):
        with np.errstate(all="ignore"):
            e = equation.innovations(theta[layout.columns(output)])[equation.rows]
            variances.append(max(float(e @ e) / max(1, len(e) - layout.size), 1e-24))
    return Posterior(theta, np.array(variances), 1, True)


def unsettled(regression: Regression, estimate: Posterior) -> list[Finding]:
    """A warning where the first rows, whose innovations were poor guesses, still bias θ."""
    layout = regression.layout
    factors = factors_at(regression, estimate.theta, np.full(layout.outputs, np.inf))
    posterior = posterior_factor(regression, factors, estimate.variances, COVARIANCE)
    distance = np.linalg.norm(posterior[:, :-1] @ estimate.theta - posterior[:, -1])
    # The noise alone moves an estimate by about √size standard deviations.
    if distance**2 <= layout.size:
        return []
    text = (
        f"RLS has not settled in one pass: it ends {distance:.0f} standard deviations from the "
        'solution of its equations, so its intervals are too narrow. Use method="alvb", or '
        'method="pem", which can start from this result.'
    )
    return [Finding("rough-estimate", text)]

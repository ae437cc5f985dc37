"""Which of the networks that were grown make up the committee."""

from collections.abc import Sequence

import numpy as np

from pyident._support.findings import Finding
from pyident.estimate.blocks.nonlinear.regularised import FittedNetwork
from pyident.estimate.core.records import Records

# A member that a shake moves this many times as far as the calmest one is dropped.
_RESTLESS, _FEWEST = 2.0, 3
# Akaike's price of a parameter, in deviance.
_PRICE = 2.0


def elected(
    found: Sequence[FittedNetwork], records: Records
) -> tuple[list[FittedNetwork], list[Finding]]:
    """Those that follow the record well and without unstable dynamics, the most central first."""
    least, findings = min(each.movement for each in found), []
    calm = [each for each in found if each.movement <= _RESTLESS * least]
    if len(calm) < _FEWEST:
        text = (
            f"The model is fragile: of {len(found)} networks, all but {len(calm)} move far when "
            "the input changes a little. Validate it on another record, or fit a test in open loop."
        )
        findings.append(Finding("fragile", text, severity="serious"))
    kept = _well_fitted(calm, records)
    middle = np.median([each.run for each in kept], axis=0)
    scale = middle.std(axis=0) + 1e-300
    kept.sort(key=lambda each: float(np.square((each.run - middle) / scale).sum()))
    return kept, findings


def _well_fitted(found: Sequence[FittedNetwork], records: Records) -> list[FittedNetwork]:
    """One that trails the best by more than overfitting can explain stopped in a poor optimum."""

    def deviance(member: FittedNetwork) -> float:
        return float(2 * records.counts @ np.log(member.rms + 1e-300))

    best, *_ = ranked = sorted(found, key=deviance)
    limit = deviance(best) + _PRICE * best.unknowns * best.memory
    return [each for i, each in enumerate(ranked) if i < _FEWEST or deviance(each) <= limit]

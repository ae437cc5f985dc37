"""The plant of a running loop: its structure, its fit, and the longest dead time that fits.

Under feedback a disturbance model that was chosen for a wrong plant keeps the fit there. So the
structures first meet on the signals' smoothed changes, which no slow disturbance reaches.
"""

import warnings
from contextlib import suppress

import numpy as np

from pyident._support.errors import InputError, PyidentError, PyidentWarning
from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.data.dataset import Dataset
from pyident.data.samples import forward_filled
from pyident.engine.filters import filtered
from pyident.estimate.blocks.under_feedback import prediction_deviance
from pyident.estimate.core.disturbance import alternate, solved
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.fit import fit
from pyident.estimate.result import FitResult
from pyident.models.blocks.simulation import respond
from pyident.models.blocks.stiction import Stiction
from pyident.models.text import FAMILIES

# Each with its price in parameters. A zero can trade with the dead time, so it must earn more.
_PRICES = {"fopdt": 3, "sopdt": 4, "sopdt(zero)": 8, "fopdt(unstable)": 4}
_PRICES |= {"ipdt": 2, "ipdt(lagged)": 3, "ipdt(double)": 3}
_CHANGES = [1.0, -1.0], [1.0, -0.8]
_MOST_SAMPLES = 20_000
# In twice the log-likelihood: what the second structure, and a longer dead time, may trail by.
_IN_THE_RUNNING, _FITS_AS_WELL, _RULED_OUT = 25.0, 4.0, 40.0


def fit_plant(
    data: Dataset, structure: str | None, valve: dict[str, float] | None, period: float | None
) -> tuple[FitResult, list[Finding]]:
    """`valve` holds the band and jump of one that sticks, and `period` is an oscillation's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyidentWarning)
        fits, starts = [], []
        if structure and (valve is None or "stiction" in structure):
            fits.append(fit(data, structure, noise=None if structure in FAMILIES else "auto"))
        else:
            at_plant = behind_valve(data, valve) if valve else data
            starts += [fit(at_plant, structure)] if structure else _best_starts(at_plant)
        if period and not valve and (not structure or structure in _PRICES):
            starts += _best_starts(data, period, structure)
        for each in starts:
            start = _dynamics(each) | (valve or {})
            chain = "stiction, " * bool(valve) + each.structure
            fits.append(fit(data, chain, noise="auto", start=start))
        result = min(fits, key=lambda each: _criterion(each, _errors(each)))
        return _with_longest_delay(data, result)


def behind_valve(data: Dataset, valve: dict[str, float]) -> Dataset:
    """With the valve's position in place of the controller's output."""
    return data.replace(u=respond(Stiction(), valve, forward_filled(data.u)))


def _best_starts(
    data: Dataset, period: float | None = None, only: str | None = None
) -> list[FitResult]:
    data, ranked = data[-_MOST_SAMPLES:], []
    signals = np.column_stack([forward_filled(data.u), forward_filled(data.y)])
    moves = np.diff(signals, axis=0, prepend=signals[:1])
    moves[list(data.breaks)] = 0.0
    if period:
        moves = filtered(*_notch(2 * np.pi * data.dt / period), moves)
    u, y = filtered(*_CHANGES, np.cumsum(moves, axis=0)).T
    changes = Dataset(u, y, data.dt)
    for structure in [only] if only else _PRICES:
        with suppress(PyidentError):
            found = fit(changes, structure, noise="none", initial="steady")
            errors = filtered(*_CHANGES[::-1], np.nan_to_num(_errors(found)))
            ranked.append((_criterion(found, errors), found))
    if not ranked:
        raise InputError("No process model fits this log.")
    ranked.sort(key=lambda each: each[0])
    return [found for value, found in ranked[:2] if value <= ranked[0][0] + _IN_THE_RUNNING]


def _notch(frequency: float) -> tuple[list[float], list[float]]:
    """An oscillation from outside shows the controller's inverse, and not the plant."""
    middle, radius = -2 * np.cos(frequency), np.exp(-frequency / 3)
    return [1.0, middle, 1.0], [1.0, middle * radius, radius**2]


def _dynamics(result: FitResult) -> dict[str, float]:
    """The values that hold at any level of the signals."""
    parameters = result.parameters.short().items()
    return {name: each.value for name, each in parameters if each.unit or each.role == "gain"}


def _errors(result: FitResult) -> np.ndarray:
    return np.concatenate([each.data.y - each.simulated[:, 0] for each in result.scores.traces])


def _criterion(result: FitResult, errors: np.ndarray) -> float:
    """Schwarz's."""
    price = _PRICES.get(result.structure.removeprefix("stiction, "), 0)
    return float(prediction_deviance(errors) + price * np.log(len(errors)))


@np.errstate(all="ignore")
def _with_longest_delay(data: Dataset, result: FitResult) -> tuple[FitResult, list[Finding]]:
    """A loop's own noise comes round again, and can hide a dead time behind a sure-looking one."""
    delays = [each for each in result.parameters.values() if each.name.endswith(".delay")]
    if len(delays) != 1 or result._origin is None or not result._origin[0].options.disturbance:
        return result, []
    (delay,), (estimable, best) = delays, result._origin

    def deviance(value: float) -> float:
        held = estimable.holding({delay.name: value})
        start = Estimate(held.pinned(best.p), best.initial, best.noise)
        return alternate(held, solved(held, start), False).deviance

    own, longest, worse = deviance(delay.value), delay.value, 0
    for value in delay.value + max(data.dt, delay.value / 4) * np.array([1, 2, 3, 4, 6, 8, 12]):
        gap = deviance(value) - own
        longest = value if gap < _FITS_AS_WELL else longest
        if (worse := worse + (not gap < _RULED_OUT)) == 2:
            break
    if not longest > delay.value + 2 * delay.std:
        return result, []
    text = (
        f"Dead times from {number(delay.value, 3)} to {number(longest, 3)} s fit the log, so the "
        "model takes the longest. Sharp steps of the output would show it."
    )
    longer = fit(data, start=result, noise="auto", fixed={delay.name: longest})
    return longer, [Finding("slowed-for-uncertainty", text, severity="note")]

"""The settings that reject a load step best, under a limit on the peak sensitivity."""

from dataclasses import replace

import numpy as np

from pyident._support.errors import RunError
from pyident.tuning.loop import Loop
from pyident.tuning.reduction import reduced
from pyident.tuning.rules import simc
from pyident.tuning.settings import Settings

_BANDS = 40
_REACH = 3.0  # how far one search may move each setting, as a logarithm
_SEARCHES = 3


def optimum(loop: Loop, derivative: bool, ms: float, derivative_filter: float) -> Settings:
    """Minimise the integrated absolute error after a load step, with Ms at most `ms`."""
    start = _cautious_start(loop, False, ms, derivative_filter)
    if start is None:
        raise RunError(f"Found no controller with Ms ≤ {ms:g} for this process; allow a higher Ms.")
    found = [_improved(loop, start, ms)]
    if derivative:
        # Add a little derivative action to the best PI, and start from the rule's PID too.
        nudged = replace(found[0], td=0.1 * reduced(loop, 1).delay)
        for start in (nudged, _cautious_start(loop, True, ms, derivative_filter)):
            if start and loop.margins(start).stable:
                found.append(_improved(loop, start, ms))
    allowed = [each for each in found if loop.margins(each).ms <= ms]
    return min(allowed, key=lambda each: loop.load_error(each, loop.clock(each)))


def _cautious_start(
    loop: Loop, derivative: bool, ms: float, derivative_filter: float
) -> Settings | None:
    """The SIMC rule, slowed down until it is within the limit."""
    model = reduced(loop, 1 + derivative)
    for slower in 1.5 ** np.arange(30):
        settings = simc(model, derivative, float(slower) * model.delay)
        settings = replace(settings, derivative_filter=derivative_filter)
        if loop.margins(settings).ms <= ms:
            return settings
    return None


def _improved(loop: Loop, start: Settings, ms: float) -> Settings:
    """Search again from each result, since a better controller needs a finer clock."""
    for _ in range(_SEARCHES):
        previous, start = start, _search(loop, start, ms)
        if 0.5 < start.ki / previous.ki < 2:
            break
    return start


def _search(loop: Loop, start: Settings, ms: float) -> Settings:
    """The best settings within the limit that a local search meets; `start` if there are none."""
    from scipy.optimize import minimize

    clock = loop.clock(start)
    bands = np.linspace(0, len(loop.w), _BANDS, endpoint=False).astype(int)
    visited: list[tuple[float, Settings]] = []

    def settings_at(x: np.ndarray) -> Settings:
        kp, ki, kd = (float(each) for each in np.exp([*x, 0.0][:3]))
        return replace(start, kp=start.kp * kp, ti=start.ti * kp / ki, td=start.td * kd / kp)

    def cost(x: np.ndarray) -> float:
        settings = settings_at(x)
        margins = loop.margins(settings)
        if not margins.stable:
            return 10.0
        value = float(np.log(loop.load_error(settings, clock) * abs(start.ki)))
        if margins.ms <= ms:
            visited.append((value, settings))
        return value

    def clearance(x: np.ndarray) -> np.ndarray:
        distance = np.abs(1 + loop.open_loop(settings_at(x)))
        return np.minimum.reduceat(np.minimum(distance, 2), bands) - 1.0005 / ms

    size = 3 if start.td else 2
    minimize(
        cost,
        np.zeros(size),
        method="SLSQP",
        bounds=[(-_REACH, _REACH)] * size,
        constraints={"type": "ineq", "fun": clearance},
        options={"maxiter": 40, "ftol": 1e-4, "eps": 1e-5},
    )
    return min(visited, key=lambda each: each[0])[1] if visited else start

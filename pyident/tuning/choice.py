"""Every rule's answer for one loop, the optimum under a limit on Ms, and the choice among them."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident.tuning.loop import Loop
from pyident.tuning.result import RULES, Candidate
from pyident.tuning.rules import amigo, by_tangent, lambda_rule, reduced, simc
from pyident.tuning.settings import Settings

CONTROLLERS = ("pi", "pid")
DEFAULT_MS = 1.6  # what the SIMC rule gives on a first-order process
FRAGILE_MS = 2.0


@dataclass(frozen=True)
class Specification:
    """What the user asked of a controller."""

    rule: str | None = None
    controller: str = "pi"
    closed_loop_time: float | None = None
    ms: float | None = None
    derivative_filter: float = 10.0

    def __post_init__(self) -> None:
        if self.rule not in (None, *RULES):
            raise unknown("tuning rule", self.rule, RULES)
        if self.controller not in CONTROLLERS:
            raise unknown("controller", self.controller, CONTROLLERS)
        require_above("The closed-loop time", self.closed_loop_time, 0)
        require_above("The limit on Ms", self.ms, 1)
        require_above("The derivative filter's ratio", self.derivative_filter, 0)
        if self.closed_loop_time is not None and self.asked in ("amigo", "optimal"):
            raise InputError(
                f"The {self.asked} rule takes no closed-loop time; simc and lambda do."
            )
        if self.ms is not None and self.asked != "optimal":
            raise InputError(f"The {self.asked} rule takes no limit on Ms; optimal does.")

    @property
    def asked(self) -> str | None:
        """The rule that was named, or that another wish implies."""
        implied = "optimal" if self.ms else "simc" if self.closed_loop_time else None
        return self.rule or implied


def require_above(what: str, value: float | None, floor: float) -> None:
    if value is not None and not floor < value < np.inf:
        raise InputError(f"{what} must be a number above {floor:g}, not {value!r}.")


def all_candidates(loop: Loop, spec: Specification) -> tuple[Candidate, ...]:
    return tuple(
        _candidate(loop, rule, controller, spec) for controller, rule in product(CONTROLLERS, RULES)
    )


def choose(
    candidates: tuple[Candidate, ...], spec: Specification
) -> tuple[Candidate, list[Finding]]:
    """The rule asked for; else SIMC, or the optimum where SIMC would be fragile. With warnings."""
    by_rule = {each.rule: each for each in candidates if each.controller == spec.controller}
    chosen = by_rule[spec.asked or "simc"]
    if chosen.margins.ms <= FRAGILE_MS or chosen.rule == "optimal":
        return chosen, []
    fault = f"has Ms {chosen.margins.ms:.3g}" if chosen.margins.stable else "is unstable"
    if spec.asked is None:
        note = f"{chosen.title} {fault} on this process, so the optimum under Ms ≤ {DEFAULT_MS}"
        return by_rule["optimal"], [
            Finding("rule-replaced", f"{note} is given instead.", "", "note")
        ]
    text = (
        f"{chosen.title} {fault} on this process, where Ms up to {FRAGILE_MS:g} is usual. "
        "Use the optimal rule, or simc or lambda with a longer closed-loop time."
    )
    return chosen, [Finding("fragile-rule", text)]


def _candidate(loop: Loop, rule: str, controller: str, spec: Specification) -> Candidate:
    derivative = controller == "pid"
    if rule == "optimal":
        limit = spec.ms or DEFAULT_MS
        settings = optimum(loop, derivative, limit, spec.derivative_filter)
        basis = f"the whole model, with Ms at most {limit:g}"
    elif rule == "amigo":
        model = by_tangent(loop)
        settings, basis = amigo(model, derivative), str(model)
    else:
        model = reduced(loop, 1 + derivative)
        formula = simc if rule == "simc" else lambda_rule
        settings, basis = formula(model, derivative, spec.closed_loop_time), str(model)
    settings = replace(settings, derivative_filter=spec.derivative_filter)
    margins = loop.margins(settings)
    error = loop.load_error(settings, loop.clock(settings)) if margins.stable else np.nan
    return Candidate(rule, controller, settings, margins, error, basis)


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

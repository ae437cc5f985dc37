"""Every rule's answer for one loop, the optimum under a limit on Ms, and the choice among them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Literal, get_args

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.names import unknown
from pyident._support.text import number
from pyident.tuning.loop import Loop
from pyident.tuning.result import RULES, Candidate
from pyident.tuning.rules import amigo, by_tangent, lambda_rule, reduced, simc
from pyident.tuning.safety import FRAGILE_MS, TAIL, Sensor, holds_on, worst_allowed
from pyident.tuning.settings import Settings

ControllerKind = Literal["pi", "pid"]
CONTROLLERS: tuple[ControllerKind, ...] = get_args(ControllerKind)
DEFAULT_MS = 1.6  # what the SIMC rule gives on a first-order process
DEFAULT_FILTER = 10.0

_ROOM = 1.15  # where the default Ms is out of reach: the limit, over the least that can be had
_CALMER_FILTERS = (5.0, 2.0)
_SLOWER = 1.15 ** np.arange(70)
_BANDS = 40
_REACH = 3.0  # how far one search may move each setting, as a logarithm
_SEARCHES = 3


class UnsafeLoopError(InputError):
    """No settings can be trusted. The one argument is a `Finding`."""


@dataclass(frozen=True)
class Specification:
    """What the user asked of a controller."""

    rule: str | None = None
    controller: str = "pi"
    closed_loop_time: float | None = None
    ms: float | None = None
    derivative_filter: float = DEFAULT_FILTER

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
    """Without the rules that have no answer for this process."""
    found = (candidate(loop, rule, kind, spec) for kind, rule in product(CONTROLLERS, RULES))
    return tuple(filter(None, found))


def choose(
    loop: Loop, candidates: Sequence[Candidate], spec: Specification
) -> tuple[Candidate, list[Finding]]:
    """The rule asked for; else SIMC, or the optimum where SIMC would be fragile."""
    known = {(each.rule, each.controller): each for each in candidates}
    if spec.asked:
        return _as_asked(loop, known.get((spec.asked, spec.controller)), spec)
    simple, best = (known.get((rule, spec.controller)) for rule in ("simc", "optimal"))
    if simple and simple.margins.ms <= FRAGILE_MS:
        return simple, []
    if best is None or (spec.controller == "pi" and loop.order_at_rest == 2):
        if spec.controller == "pid":
            text = "Found no PID controller that holds this process. Shorten its dead time."
            raise UnsafeLoopError(Finding("no-safe-settings", text, severity="serious"))
        chosen, findings = choose(loop, candidates, replace(spec, controller="pid"))
        text = "No PI controller holds this process well, so a PID is given."
        return chosen, [Finding("derivative-needed", text), *findings]
    assert simple is not None
    text = f"{_weakness(simple)}, so the optimum on {best.basis} is given instead."
    return best, [Finding("rule-replaced", text, severity="note")]


def made_safe(
    loop: Loop, chosen: Candidate, spec: Specification, draws: Sequence[Loop], sensor: Sensor | None
) -> tuple[Candidate, list[Finding]]:
    """`chosen`, or SIMC slowed until it suits the drawn models and the sensor."""
    limit = max(FRAGILE_MS, 1.1 * chosen.margins.ms)

    def quiet(settings: Settings) -> bool:
        return sensor is None or not sensor.effect(loop, settings).large

    def robust(settings: Settings) -> bool:
        return holds_on(draws, settings, worst_allowed(loop.margins(settings)))

    def stable(settings: Settings) -> bool:
        return holds_on(draws, settings, np.inf, 2 * TAIL)

    # An unstable process needs some gain, so its noise, and then its Ms, may have to be borne.
    for tests in ((quiet, robust), (robust,), (stable,)):
        if all(test(chosen.settings) for test in tests):
            return chosen, []
        kinds = dict.fromkeys([chosen.controller, "pi"])  # a calm PID may be worse than a PI
        if found := [each for kind in kinds for each in _slowed(loop, kind, spec, limit, tests)]:
            break
    else:
        text = (
            "No settings are stable for 95% of the models that fit the data. Make a larger or "
            "longer test, with sharp steps that show the dead time."
        )
        raise UnsafeLoopError(Finding("no-safe-settings", text, severity="serious"))
    best = min(found, key=lambda each: each.load_error)
    was = f"{chosen.title}, with a gain of {number(abs(chosen.settings.kp), 3)},"
    if not robust(chosen.settings):
        text = f"{was} is fragile on some models that fit the data, so these settings are slower."
        return best, [Finding("slowed-for-uncertainty", text, severity="note")]
    text = f"{was} would pass too much of the sensor's noise on, so these settings are calmer."
    text += " A PI then does better than a PID." * (best.controller != chosen.controller)
    return best, [Finding("slowed-for-noise", text, severity="note")]


def candidate(loop: Loop, rule: str, controller: str, spec: Specification) -> Candidate | None:
    """One rule's answer, if it has one."""
    derivative = controller == "pid"
    if rule == "optimal":
        limit = spec.ms or _attainable(loop, derivative, spec.derivative_filter)
        settings = optimum(loop, derivative, limit, spec.derivative_filter)
        basis = f"the whole model, with Ms at most {limit:.3g}"
    elif loop.order_at_rest == 2 and rule != "simc":
        return None
    elif rule == "amigo":
        model = by_tangent(loop)
        settings, basis = amigo(model, derivative), str(model)
    else:
        model = reduced(loop, 1 + derivative)
        formula = simc if rule == "simc" else lambda_rule
        settings, basis = formula(model, derivative, spec.closed_loop_time), str(model)
    if settings is None:
        return None
    settings = replace(settings, derivative_filter=spec.derivative_filter)
    return judged(loop, settings, rule, controller, basis, spec.closed_loop_time)


def judged(
    loop: Loop,
    settings: Settings,
    rule: str,
    controller: str,
    basis: str,
    closed_loop_time: float | None = None,
) -> Candidate:
    margins = loop.margins(settings)
    error = loop.load_error(settings, loop.clock(settings)) if margins.stable else np.nan
    return Candidate(rule, controller, settings, margins, error, basis, closed_loop_time)


def _as_asked(
    loop: Loop, chosen: Candidate | None, spec: Specification
) -> tuple[Candidate, list[Finding]]:
    if chosen is None and spec.asked == "optimal":
        within = f"with Ms ≤ {spec.ms:g}" if spec.ms else "that is stable"
        raise RunError(
            f"Found no {spec.controller.upper()} controller {within} for this process; allow a "
            "higher Ms, or derivative action."
        )
    if chosen is None:
        raise InputError(
            f"The {spec.asked} rule has no formula for a process with two integrators or unstable "
            "poles; simc and optimal do."
        )
    if chosen.margins.ms <= FRAGILE_MS or chosen.rule == "optimal":
        return chosen, []
    advice = ", or simc or lambda with a longer closed-loop time" * loop.process.stable
    text = f"{_weakness(chosen)}; up to Ms {FRAGILE_MS:g} is usual. Use the optimal rule{advice}."
    return chosen, [
        Finding("fragile-rule", text, "", "warning" if chosen.margins.stable else "serious")
    ]


def _weakness(chosen: Candidate) -> str:
    fault = f"has Ms {chosen.margins.ms:.3g}" if chosen.margins.stable else "is unstable"
    return f"{chosen.title} {fault} on this process"


def _slowed(
    loop: Loop,
    controller: str,
    spec: Specification,
    ms: float,
    tests: Sequence[Callable[[Settings], bool]],
) -> Iterator[Candidate]:
    """For each derivative filter that is allowed, the fastest SIMC that passes the tests."""
    derivative = controller == "pid"
    model = reduced(loop, 1 + derivative)
    free = derivative and spec.derivative_filter == DEFAULT_FILTER
    for ratio in (spec.derivative_filter, *_CALMER_FILTERS * free):
        for time in (model.delay * _SLOWER).tolist():
            settings = replace(simc(model, derivative, time), derivative_filter=ratio)
            if loop.margins(settings).ms <= ms and all(test(settings) for test in tests):
                basis = f"{model}, slowed to a closed-loop time of {number(time, 3)} s"
                yield judged(loop, settings, "simc", controller, basis, time)
                break


def optimum(loop: Loop, derivative: bool, ms: float, derivative_filter: float) -> Settings | None:
    """Minimise the integrated absolute error after a load step, with Ms at most `ms`."""
    start = partial(_cautious_start, loop, ms=ms, derivative_filter=derivative_filter)
    found = [_improved(loop, each, ms) for each in filter(None, [start(False)])]
    if derivative:
        # Add a little derivative action to the best PI, and start from the rule's PID too.
        nudged = [replace(each, td=0.1 * reduced(loop, 1).delay) for each in found]
        for each in filter(None, [*nudged, start(True)]):
            if loop.margins(each).stable:
                found.append(_improved(loop, each, ms))
    allowed = [each for each in found if loop.margins(each).ms <= ms]
    return min(allowed, key=lambda each: loop.load_error(each, loop.clock(each)), default=None)


def _attainable(loop: Loop, derivative: bool, derivative_filter: float) -> float:
    """The default limit on Ms. An unstable process with dead time may need a higher one."""
    best = None if loop.process.stable else _most_robust(loop, derivative, derivative_filter)
    return max(DEFAULT_MS, _ROOM * loop.margins(best).ms) if best else DEFAULT_MS


def _cautious_start(
    loop: Loop, derivative: bool, ms: float, derivative_filter: float
) -> Settings | None:
    """The SIMC rule, slowed down until it is within the limit; or else the most robust settings."""
    if loop.integrators == 2 and not derivative:
        return None
    model = reduced(loop, 1 + derivative)
    for slower in 1.5 ** np.arange(30):
        settings = simc(model, derivative, float(slower) * model.delay)
        settings = replace(settings, derivative_filter=derivative_filter)
        if loop.margins(settings).ms <= ms:
            return settings
    best = None if loop.process.stable else _most_robust(loop, derivative, derivative_filter)
    return best if best and loop.margins(best).ms <= ms else None


def _most_robust(loop: Loop, derivative: bool, derivative_filter: float) -> Settings | None:
    """The least Ms under weak integral action. Only a window of gains is stable here."""
    from scipy.optimize import minimize

    rule = simc(reduced(loop, 1 + derivative), derivative)

    def settings_at(x: Sequence[float]) -> Settings:
        kp, td = np.exp(x) * (rule.kp, rule.td)
        return Settings(float(kp), 10 * rule.ti, float(td), derivative_filter)

    def closeness(x: Sequence[float]) -> float:
        return -1 / loop.margins(settings_at(x)).ms

    times = np.log([0.5, 1, 2, 4]) if derivative else [0.0]
    start = min(product(np.linspace(-3, 1.5, 46), times), key=closeness)
    if not closeness(start):
        return None
    return settings_at(minimize(closeness, start, method="Nelder-Mead", tol=1e-2).x)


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

"""What a running loop's log shows besides its settings, as findings."""

from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.data.dataset import Dataset
from pyident.data.samples import forward_filled, resolution
from pyident.tuning.controller import Operation, identify
from pyident.tuning.law import Law
from pyident.tuning.oscillation import with_cause
from pyident.tuning.retuning import Retuning
from pyident.tuning.settings import Settings

_UNSURE, _OTHER_SETTINGS = 0.1, 1.25
# Shares of the output's moves that a PID leaves unexplained.
_EXACT, _GOOD = 1e-3, 0.02
_ROLES = ("set point (--sp)", "measurement (--pv)", "controller's output (--op)")


def require_order(data: Dataset, operation: Operation) -> None:
    """Refuse columns that make far more sense in other roles."""
    names = (*data.setpoints, *data.outputs, *data.inputs)
    signals = {name: forward_filled(data[name]) for name in names}

    def distance(order: tuple[str, ...]) -> float:
        """From the set point to the measurement, which a controller keeps short."""
        return float(np.median(np.abs(signals[order[0]] - signals[order[-2]])))

    def possible(order: tuple[str, ...]) -> bool:
        """Not where the measurement is constant, or takes a few large steps that others follow."""
        asked, measured = (np.abs(np.diff(signals[name])) for name in (order[0], order[-2]))
        few = np.mean(measured > 0) < min(0.02, np.mean(asked > 0) / 10)
        return not (few and measured.max() >= 0.25 * np.ptp(signals[order[-2]]))

    own, better = _misfit(operation) if possible(names) else np.inf, []
    for order in filter(possible, list(permutations(names))[1:]):
        nearer = distance(order) < distance(names) / 3
        if nearer or (own > _EXACT and distance(order) <= distance(names)):
            r, y, u = data[order[0]] if data.setpoints else None, data[order[-2]], data[order[-1]]
            other = _misfit(identify(r, y, u, data.dt, data.breaks))
            if other < min(_GOOD, 2 * own if nearer else own / 10):
                better.append((other, order))
    if better or own == np.inf:
        order = min(better)[1] if better else (names[1], names[0], names[2])
        told = map("{} is the {}".format, order, _ROLES[-len(order) :])
        text = f"The columns seem to be swapped. The log makes sense if {', and '.join(told)}."
        raise InputError(Finding("columns-swapped", text, severity="serious"))


def _misfit(operation: Operation) -> float:
    laws = [each for each in operation.laws if each.is_pid]
    rows = [each.end - each.first for each in laws]
    shares = [each.unexplained + _EXACT / 10 for each in laws]
    return float(np.average(shares, weights=rows)) if laws else 1.0


def with_diagnosis(found: Retuning, operation: Operation) -> Retuning:
    (op,), (pv,), cycle = found.data.inputs, found.data.outputs, found.oscillation
    if valve := found.stiction:
        text = (
            f"The valve sticks: {op} must turn back by {number(valve.band, 2)} before it moves, "
            f"and it then jumps by {number(valve.jump, 2)}. Tuning will not cure that. Have the "
            "valve or its positioner serviced."
        )
        found = found.adding(Finding("stiction", text, op))
    if cycle is None:
        return found
    acting = found.current.acting if found.current else None
    cycle = with_cause(cycle, found.data, operation, bool(valve), found.loop, acting)
    cause = {
        "valve": "The valve causes it.",
        "tuning": "The tuning causes it: it is too tight, or has too much integral action.",
        "outside": "It comes from outside this loop. Look upstream for the same period.",
    }[cycle.cause or "outside"]
    guess = " With no model of the plant, that is only likely." * (not (valve or found.loop))
    size = f"by ±{number(cycle.amplitude, 2)}, with a period of {_span(cycle.period)}"
    text = f"{pv} oscillates {size}. {cause}{guess}"
    return replace(found, oscillation=cycle).adding(Finding("oscillation", text, pv))


def operation_findings(data: Dataset, operation: Operation) -> list[Finding]:
    (op,), laws = data.inputs, operation.laws
    if not laws and not operation.on_off:
        text = f"The loop is in manual throughout: {op} does not answer {data.outputs[0]}."
        return [Finding("loop-in-manual", text, op)]
    found = []
    if operation.on_off or not laws[-1].is_pid:
        how = "switches it on and off" if operation.on_off else "follows another law"
        text = (
            f"The controller of {op} is no PID: it {how}. It may also have a feedforward, an "
            "override or a gap, or the columns may belong to different loops."
            + " If the set point moves, give it (--sp)."
            * (data.setpoint is None)
        )
        found.append(Finding("not-pid", text, op))
    for before, after in pairwise(each for each in laws if each.is_pid):
        was, now = before.settings, after.settings
        text = f"The loop was retuned near row {after.first}: from {_words(was)} to {_words(now)}."
        found.append(Finding("retuned", text, op, "note"))
    for kind, state in (("manual", "in manual"), ("saturated", "saturated")):
        if own := [each for each in operation.stretches if each.kind == kind]:
            share = sum(each.end - each.first for each in own) / len(data)
            text = (
                f"{op} is {state} for {share:.1%} of the log, first at row {own[0].first}. Those "
                "rows count for the plant, but not for the controller."
            )
            found.append(Finding("out-of-control", text, op, "note"))
    return found


def law_findings(law: Law | None, given: Settings | None) -> list[Finding]:
    if law is None:
        return []
    if given is None:
        # The log cannot show on which side of its action a controller integrates.
        doubt = max(2 * law.relative_std, law.scan / (2 * law.settings.ti))
        text = (
            f"The log shows the current gain and integral time only to about {doubt:.0%}. If you "
            "know them, give them with --current (current= in Python)."
        )
        return [Finding("controller-uncertain", text)] if doubt > _UNSURE else []
    pairs = (given.kp, law.settings.kp), (given.ki, law.settings.ki)
    limit = _OTHER_SETTINGS + 3 * law.relative_std
    if all(abs(a) <= limit * abs(b) and abs(b) <= limit * abs(a) for a, b in pairs):
        return []
    text = (
        f"The log shows {_words(law.settings)}, unlike the settings that you gave. Check their "
        "units and form: percent of span, minutes, repeats. The proposed "
        "settings need the same conversion."
    )
    return [Finding("settings-differ", text)]


def what_to_do(found: Retuning) -> str:
    """The test that would show the plant."""
    data = found.data
    error = data.y - (0 if data.setpoint is None else data.setpoint)
    wander = 1.5 * np.nanmedian(np.abs(error - np.nanmedian(error)))
    size = max(5 * wander, 10 * resolution(data.y), 0.5 * np.nanstd(data.y))
    times = [5 * found.current.settings.ti] if found.current else []
    times += [found.oscillation.period] if found.oscillation else []
    hold = max([each for each in times if each < np.inf], default=0)
    wait = f"at least {_span(hold)}" if hold else "until it has settled"
    unit = f" {data.units.get(data.outputs[0], '')}".rstrip()
    return (
        f"Step the set point up by {number(size, 2)}{unit}, down by twice that, and back. Or make "
        f"{data.outputs[0]} move as far in manual. After each step wait {wait}."
    )


def _words(settings: Settings) -> str:
    return f"Kc {number(abs(settings.kp), 3)} and Ti {_span(settings.ti)}"


def _span(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if 3 * size <= seconds < np.inf:
            return f"{number(seconds / size, 3)} {unit}"
    return f"{number(seconds, 3)} s"

"""What moved the outputs besides the inputs, and what that does to a fit that ignores it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.analysis.correlation import independence, whiteness
from pyident.analysis.disturbance import (
    Disturbance,
    Errors,
    event_sizes,
    explained,
    follows_the_input,
)
from pyident.analysis.disturbance_choice import choose
from pyident.analysis.events import Event
from pyident.analysis.validate import missed_response, not_white
from pyident.data.faults import is_noise_free
from pyident.engine.filters import filtered
from pyident.estimate.core.disturbance import Fitted
from pyident.estimate.core.objective import errors_of

# As shares of the response: a disturbance that is worth a word, and a change that matters.
_NOTABLE, _MATERIAL = 0.1, 0.15
_EXAMINED, _MOST_NAMED = 8000, 4
_ALLOWED = "with no cause in the inputs. The fit allows for that."


def events_of(fitted: Fitted) -> list[dict[str, Any]]:
    """Each drift, jump and ripple that is worth a word. Times are on the data's clock."""
    estimable, found = fitted.estimable, []
    names, dt = estimable.records.first.outputs, estimable.records.first.dt
    for name, errors, under in zip(names, fitted.errors, fitted.explained, strict=True):
        for event, size in zip(under.disturbance.events, event_sizes(errors, under), strict=True):
            if abs(size) < _NOTABLE * errors.spread:
                continue
            own, whole = estimable.measured[event.record], estimable.records.parts[event.record]
            time = own.start + max(event.first - len(whole) + len(own), 0) * dt
            scale = {"period" if event.kind == "ripple" else "lag": event.scale * dt}
            kind = "level" if event == Event("jump", event.record) else event.kind
            found.append(
                {
                    "kind": kind,
                    "output": name,
                    "record": event.record,
                    "time": time,
                    "size": size,
                    **scale,
                }
            )
    return sorted(found, key=lambda each: (each["record"], each["time"]))


def named_disturbances(fitted: Fitted, events: list[dict[str, Any]]) -> list[Finding]:
    """Notes, since the fit allows for each of them."""
    several = len(fitted.estimable.records.parts) > 1
    largest = sorted(events, key=lambda each: -abs(each["size"]))[:_MOST_NAMED]
    found = [_named(each, several) for each in events if each in largest]
    for name, errors, under, added in zip(
        fitted.estimable.records.first.outputs,
        fitted.errors,
        fitted.explained,
        fitted.events.T,
        strict=True,
    ):
        rest = (errors.values - added)[errors.seen(under.disturbance)]
        wander = np.ptp([each.mean() for each in np.array_split(rest, min(10, len(rest)))])
        if not under.disturbance.colour.white and wander > 3 * _NOTABLE * errors.spread:
            text = f"{name} wanders by {number(wander, 2)}, {_ALLOWED}"
            found.append(Finding("drift", text, name, "note"))
        if spikes := under.disturbance.spikes:
            part = fitted.estimable.records.parts[spikes[0][0]]
            text = (
                f"{name} has spikes at {len(spikes)} sample{'s' * (len(spikes) > 1)}, the first at "
                f"{part.start + spikes[0][1] * part.dt:.8g} s. The fit leaves them out."
            )
            found.append(Finding("spikes", text, name, "note"))
    return found


def innovation_faults(fitted: Fitted) -> Iterator[Finding]:
    """The residual tests, on what the disturbance leaves, against inputs filtered alike."""
    estimable = fitted.estimable
    first = estimable.records.first
    for name, errors, under, least in zip(
        first.outputs, fitted.errors, fitted.explained, estimable.accuracy, strict=True
    ):
        if not np.std(under.innovations) > least:
            continue
        left = np.where(errors.seen(under.disturbance), under.innovations, np.nan)
        series, colour = np.split(left, errors.firsts[1:]), under.disturbance.colour
        if colour.white and not (test := whiteness(series)).passed:
            yield not_white(name, test)
        linked = []
        for i, each in enumerate(first.inputs):
            # One sample late, since under feedback the input answers the present error.
            inputs = (
                np.append(0.0, part.u_matrix[:-1, i] - part.u_matrix[0, i])
                for part in estimable.records.parts
            )
            if not independence(series, [filtered(colour.d, colour.c, u) for u in inputs]).passed:
                linked.append(each)
        if linked:
            yield missed_response(name, linked)


@np.errstate(all="ignore")
def ignored_disturbances(fitted: Fitted) -> Iterator[Finding]:
    """For a plain fit: would its response change, to first order, under a disturbance model?"""
    estimable, estimate = fitted.estimable, fitted.estimate
    most = max(_EXAMINED // len(estimable.records.parts), 500)
    every = errors_of(estimable, estimate, True, most)
    for name, errors in zip(estimable.records.first.outputs, every, strict=True):
        response = np.nanstd(errors.measured - errors.values)
        if not np.nanstd(errors.values) > _MATERIAL / 4 * response or is_noise_free(
            errors.measured
        ):
            continue
        if (change := _change(errors, choose(errors)) / response) > _MATERIAL:
            yield ignored_disturbance(name, change)


def ignored_disturbance(output: str, change: float) -> Finding:
    amount = f"by about {change:.0%}" if change < 1 else "altogether"
    text = (
        f"{output} has a drift, a jump or slow noise, which this plain fit has taken for part of "
        f'the response. Allowing for it would change that {amount}. Fit again with noise="auto" '
        "(--noise auto)."
    )
    return Finding("ignored-disturbance", text, output, "serious")


def _change(errors: Errors, disturbance: Disturbance) -> float:
    if disturbance.colour.white and not disturbance.events:
        return 0.0
    under = explained(errors, disturbance)
    seen, change = errors.seen(disturbance), errors.basis @ under.step
    rest = errors.values - change - errors.columns(disturbance.events) @ under.weights
    if follows_the_input(np.where(seen, rest, np.nan), errors):
        return 0.0
    # Slow noise that moves the fit by more than all that the fit leaves is the model's own error.
    size = float(change[seen].std())
    return size if disturbance.colour.white or size < errors.values[seen].std() else 0.0


def _named(event: dict[str, Any], several: bool) -> Finding:
    name, size, time = event["output"], number(event["size"], 3), f"{event['time']:.8g} s"
    where = f" in recording {event['record'] + 1}" * several
    end = f"{where}, {_ALLOWED}"
    if event["kind"] == "drift":
        return Finding("drift", f"{name} drifts by {size} from {time} on{end}", name, "note")
    if event["kind"] == "ripple":
        text = f"{name} has a ripple of ±{size}, with a period of {number(event['period'], 3)} s"
        return Finding("ripple", text + end, name, "note")
    if event["kind"] == "level":
        return Finding(
            "levels-differ", f"{name} lies {size} off the model's level{end}", name, "note"
        )
    how = (
        f"moves by {size}, with a lag of {number(event['lag'], 2)} s, from"
        if event["lag"]
        else f"jumps by {size} at"
    )
    return Finding("jump", f"{name} {how} {time}{end}", name, "note")

"""Probing a plant: steps of each input in turn, and what they suggest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyident._support.names import listed
from pyident._support.progress import progress
from pyident.fmi.description import REAL_TYPES
from pyident.fmi.instance import SimulationError
from pyident.plants.plant import Plant, positive
from pyident.plants.probe.ladder import SETTLED, Ladder
from pyident.plants.probe.ranges import input_range
from pyident.plants.probe.response import INTEGRATES, UNSETTLED, Response

_LEVELS = np.linspace(-1, 1, 9).tolist()
_MOST_INPUTS, _MOST_OUTPUTS = 6, 8
_SAMPLES_IN_A_RISE = 8
_TIMEOUT_SECONDS = 30.0
_LINEAR = ("poly(1)", "fopdt", "sopdt", "sopdt(zero)", "oe")  # each can follow those before it


@dataclass
class Survey:
    """`failures` tell of the inputs that could not be stepped at all."""

    plant: Plant
    responses: list[Response] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def dt(self) -> float | None:
        """A sample time of 1, 2 or 5 times a power of ten, for the fastest response."""
        rises = [each.time_scale for each in self.responses if each.time_scale]
        if not rises:
            return None
        most = min(rises) / _SAMPLES_IN_A_RISE
        power = math.floor(math.log10(most))
        return max(dt for digit in (1, 2, 5) if (dt := float(f"{digit}e{power}")) <= most * 1.001)

    @property
    def family(self) -> str | None:
        """One structure for all the responses."""
        families = {each.family for each in self.responses if each.family}
        if len(families) <= 1:
            return next(iter(families), None)
        if families <= set(_LINEAR):
            return max(families, key=_LINEAR.index)
        if any(each.kind == INTEGRATES for each in self.responses):
            return "auto"
        nonlinear = families - {*_LINEAR, "pwl(8)"} or {"hammerstein"}
        return nonlinear.pop() if len(nonlinear) == 1 else "hammerstein-wiener"


def survey(
    plant: Plant,
    inputs: Mapping[str, tuple[float, float] | None] | None = None,
    outputs: Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    duration: float | None = None,
) -> Survey:
    """Step these inputs over their ranges. `values` are parameters, and where inputs rest.

    The search for the settling time starts from `duration`, or from the FMU's own experiment.
    """
    duration = positive(duration, "--duration")
    held = {name: value for name, value in (values or {}).items() if name in plant.inputs}
    plant = plant.with_parameters({n: v for n, v in (values or {}).items() if n not in held})
    result = Survey(plant)
    real = [name for name in plant.inputs if plant.variables[name].type in REAL_TYPES]
    if not inputs:
        inputs = dict.fromkeys(_first(real, _MOST_INPUTS, "inputs", "-u", result.notes))
    outputs = outputs or _first(plant.outputs, _MOST_OUTPUTS, "outputs", "-y", result.notes)
    watched = list(dict.fromkeys(each.name for each in plant.readable(outputs)))
    watched = [name for name in watched if name not in inputs]
    spans = {name: input_range(plant, name, given, held) for name, given in inputs.items()}
    held |= {name: span.rest for name, span in spans.items() if name in plant.inputs}
    if not (spans and watched):
        lacking = "output to watch; name a variable with -y" if spans else "real input to step"
        result.notes.append(f"{plant.name} has no {lacking}.")
        return result
    runners = _runners(plant)
    with progress("Probing inputs", len(spans)) as advance:
        for name, span in spans.items():
            for runner in runners:
                try:
                    _step_input(Ladder(runner, name, span, watched, held, duration), result)
                    break
                except SimulationError as failure:
                    error = failure
            else:
                steps = f"Steps of {name} between {span.low:g} and {span.high:g}"
                result.failures.append(f"{steps} fail; try a narrower range. {error}")
            advance()
    result.notes += plant.notes_on(list(spans), watched)
    return result


def _first(names: Sequence[str], most: int, kind: str, flag: str, notes: list[str]) -> list[str]:
    if len(names) > most:
        notes.append(f"The {kind} {listed(names[most:])} are left out; choose with {flag}.")
    return list(names[:most])


def _runners(plant: Plant) -> list[Plant]:
    """The ways to try. Samples get very long, which an unknown FMU's own solver may not bear."""
    plant = plant.with_settings(timeout=plant.timeout or _TIMEOUT_SECONDS)
    if plant.interface or plant.step or plant.archive.manifest or plant.runs_by != "cs":
        return [plant]
    return [plant.with_settings(interface="me"), plant] if plant.archive.library("me") else [plant]


def _step_input(ladder: Ladder, result: Survey) -> None:
    top, failure = ladder.top()
    if failure:
        result.notes.append(f"A longer step of {ladder.name} fails. {failure}")
    rungs = [ladder.best(index, top) for index in range(len(ladder.outputs))]
    for index, (output, rung) in enumerate(zip(ladder.outputs, rungs, strict=True)):
        wanted = _LEVELS if ladder.settles(index, rung) else _LEVELS[::4]
        levels = [level for level in wanted if _runs(ladder, rung, level, result.notes)]
        rest = ladder.run(rung, 0.0)[:, index]
        response = Response(
            input=ladder.name,
            output=output,
            dt=ladder.dt(rung),
            u=ladder.span.at(np.array(levels)),
            u_rest=ladder.span.rest,
            y_rest=float(rest[-1]),
            moves=ladder.responses(rung, levels)[index],
        )
        result.responses.append(response)
        if response.kind == UNSETTLED:
            result.notes.append(
                f"{output} has not settled {response.time[-1]:.3g} s after a step of "
                f"{ladder.name}. The plant may be unstable, oscillate, or be slower still; "
                "--duration starts the search from a longer run."
            )
        elif response.moves.any() and np.ptp(rest) > 10 * SETTLED * np.abs(response.moves).max():
            result.notes.append(
                f"{output} moves without any step, so its responses are differences to such a run."
            )
    check = ladder.experiment(top, 1.0)
    result.notes += check.solver_notes(check.outputs_matrix())


def _runs(ladder: Ladder, rung: int, level: float, notes: list[str]) -> bool:
    try:
        ladder.run(rung, level)
    except SimulationError as error:
        notes.append(
            f"The step to {ladder.name} = {ladder.span.at(np.array(level)):g} fails. {error}"
        )
        return False
    return True

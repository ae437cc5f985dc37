"""Probing a plant: steps of each input in turn, and what they suggest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident._support.progress import progress
from pyident.fmi.compatibility import obstacle
from pyident.fmi.description import REAL_TYPES
from pyident.fmi.instance import SimulationError
from pyident.plants.plant import Plant
from pyident.plants.probe.response import INTEGRATES, UNSETTLED, Response
from pyident.plants.probe.step_tests import SETTLED, StepTests, input_range
from pyident.plants.run_checks import solver_notes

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
    notes: list[Finding] = field(default_factory=list)
    failures: list[Finding] = field(default_factory=list)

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
    duration = require.positive_or_none("--duration", duration)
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
        result.notes.append(Finding("not-probed", f"{plant.name} has no {lacking}."))
        return result
    runners = _runners(plant)
    with progress("Probing inputs", len(spans)) as advance:
        for name, span in spans.items():
            for runner in runners:
                try:
                    _step_input(StepTests(runner, name, span, watched, held, duration), result)
                    break
                except SimulationError as failure:
                    error = failure
            else:
                steps = f"Steps of {name} between {span.low:g} and {span.high:g}"
                text = f"{steps} fail; try a narrower range. {error}"
                result.failures.append(Finding("step-test-failed", text, name))
            advance()
    result.notes += plant.notes_on(list(spans), watched)
    return result


def _first(
    names: Sequence[str], most: int, kind: str, flag: str, notes: list[Finding]
) -> list[str]:
    if len(names) > most:
        text = f"The {kind} {listed(names[most:])} are left out; choose with {flag}."
        notes.append(Finding("not-probed", text))
    return list(names[:most])


def _runners(plant: Plant) -> list[Plant]:
    """The ways to try. Samples get very long, which an unknown FMU's own solver may not bear."""
    plant = plant.with_settings(timeout=plant.timeout or _TIMEOUT_SECONDS)
    if plant.interface or plant.step or plant.archive.manifest or plant.runs_by != "cs":
        return [plant]
    return (
        [plant] if obstacle(plant.archive, "me") else [plant.with_settings(interface="me"), plant]
    )


def _step_input(tests: StepTests, result: Survey) -> None:
    top, failure = tests.top()
    if failure:
        text = f"A longer step of {tests.name} fails. {failure}"
        result.notes.append(Finding("step-test-failed", text, tests.name))
    scales = [tests.best(index, top) for index in range(len(tests.outputs))]
    for index, (output, scale) in enumerate(zip(tests.outputs, scales, strict=True)):
        wanted = _LEVELS if tests.settles(index, scale) else _LEVELS[::4]
        levels = [level for level in wanted if _runs(tests, scale, level, result.notes)]
        rest = tests.run(scale, 0.0)[:, index]
        response = Response(
            input=tests.name,
            output=output,
            dt=tests.dt(scale),
            u=tests.span.at(np.array(levels)),
            u_rest=tests.span.rest,
            y_rest=float(rest[-1]),
            moves=tests.responses(scale, levels)[index],
        )
        result.responses.append(response)
        if response.kind == UNSETTLED:
            text = (
                f"{output} has not settled {response.time[-1]:.3g} s after a step of "
                f"{tests.name}. The plant may be unstable, oscillate, or be slower still; "
                "--duration starts the search from a longer run."
            )
            result.notes.append(Finding("probe-unsettled", text, output))
        elif response.moves.any() and np.ptp(rest) > 10 * SETTLED * np.abs(response.moves).max():
            text = (
                f"{output} moves without any step, so its responses are differences to such a run."
            )
            result.notes.append(Finding("moves-at-rest", text, output, "note"))
    check = tests.experiment(top, 1.0)
    result.notes += solver_notes(check, check.outputs_matrix())


def _runs(tests: StepTests, scale: int, level: float, notes: list[Finding]) -> bool:
    try:
        tests.run(scale, level)
    except SimulationError as error:
        text = f"The step to {tests.name} = {tests.span.at(np.array(level)):g} fails. {error}"
        notes.append(Finding("step-test-failed", text, tests.name))
        return False
    return True

"""Comparing a twin with the binary that was built from the same model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyident.data.dataset import Dataset
from pyident.engine.integrators import Scheme
from pyident.engine.run import path, run
from pyident.fmi.compatibility import obstacle
from pyident.modelica.refusal import NoTwin
from pyident.plants.run_checks import small_state_note
from pyident.plants.runs import Run, run_many
from pyident.plants.simulator import Simulator
from pyident.plants.twin.accuracy import (
    AIM,
    AMPLITUDES,
    PROMISE,
    choose,
    distance,
    poles,
    rich_input,
    time_scale,
)
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.problem import TwinDynamics
from pyident.plants.twin.twin import Twin, Verdict, fingerprint

_SAMPLES = 60
_PARTS = 16
_TICKS_IN_A_SAMPLE = 3.7
_PARAMETER_SHIFT = 0.03
_SECONDS_FOR_A_RUN = 30.0


def certify(plant: Simulator) -> Verdict:
    """Check a newly built plant's twin. Whatever goes wrong, the plant goes on without one."""
    text = plant.archive.flat_text
    if text is None:
        return Verdict(False, "OpenModelica did not print its flat equations")
    try:
        return Verdict(True, "", compare(plant, text), fingerprint(text))
    except NoTwin as refusal:
        return Verdict(False, str(refusal))
    except Exception as error:
        fault = (str(error).strip().splitlines() or [""])[-1][:200]
        return Verdict(False, f"its equations could not be read ({type(error).__name__}: {fault})")


def compare(plant: Simulator, text: str) -> float:
    """The twin's largest error, as a share of the outputs' ranges. Raises NoTwin if too large.

    Both run a rich input, first as built and then with every parameter moved a little, which
    shows whether each parameter acts on both alike.
    """
    origin = plant.archive.description.start_time
    twin = Twin(text, plant.changed, origin)
    if set(twin.inputs) != set(plant.inputs):
        raise NoTwin("its equations and its binary have different inputs")
    dt = _sample_time(plant, twin)
    errors = [_error(plant, twin, dt)]
    if errors[0] is None:
        raise NoTwin("the binary failed on every input with which the twin was to be checked")
    moved = plant.with_parameters(_accepted(plant, twin, dt, _moved_parameters(plant, twin)))
    errors.append(_error(moved, Twin(text, moved.changed, origin), dt))
    return max(error for error in errors if error is not None)


def _outputs(plant: Simulator, twin: Twin) -> list[str]:
    return list(plant.outputs) or [name for name in twin.dae.states if name in plant.variables]


def _sample_time(plant: Simulator, twin: Twin) -> float:
    """Long enough to see the slowest response, and short enough to follow any oscillation."""
    problem = twin.problem(twin.inputs, _outputs(plant, twin))
    at_start = problem, np.array([twin.numbers[name] for name in twin.inputs]), np.empty(0)
    description = plant.archive.description
    duration = max((description.stop_time or 1.0) - description.start_time, 0.0) or 1.0
    dt = (time_scale(*at_start) or duration) / 6
    if problem.uses_time:
        dt = max(dt, duration / _SAMPLES)
    for _, period in problem.ticks:
        dt = min(dt, _TICKS_IN_A_SAMPLE * period)
    fastest = np.abs(poles(*at_start).imag).max(initial=0)
    return float(f"{min(dt, 2 / fastest if fastest else np.inf):.2g}")


def _moved_parameters(plant: Simulator, twin: Twin) -> dict[str, float]:
    rng, moved = np.random.default_rng(0), {}
    for name in twin.parameters:
        variable = plant.variables.get(name)
        if variable is not None and variable.settable:
            # Downwards only, since an FMU may size its buffer by a delay's first value.
            value = twin.numbers[name] * (1 - _PARAMETER_SHIFT * rng.uniform(0.2, 1))
            if name in twin.dae.equations.grids:  # all alike, or they would lose their order
                value = twin.numbers[name] * (1 - _PARAMETER_SHIFT)
            if twin.dae.states != twin.dae.equations.states and variable.causality != "parameter":
                # Of tied states, the binary may take its start from others than the twin does.
                value = value or _PARAMETER_SHIFT * rng.uniform(0.2, 1) * (variable.nominal or 1.0)
            low, high = (value if each is None else each for each in (variable.low, variable.high))
            if low <= value <= high:
                moved[name] = value
    return moved


def _accepted(plant: Simulator, twin: Twin, dt: float, moved: dict[str, float]) -> dict[str, float]:
    """Without the values at which the binary does not start, as where fractions must sum to 1."""
    job = {"dt": dt, "samples": 1, "outputs": _outputs(plant, twin), "parameters": moved}
    (run,) = run_many(plant.with_settings(timeout=_SECONDS_FOR_A_RUN), [job])
    if isinstance(run, Dataset):
        return moved
    if len(moved) <= 1:
        return {}
    pairs, middle = list(moved.items()), len(moved) // 2
    first = _accepted(plant, twin, dt, dict(pairs[:middle]))
    return first | _accepted(plant.with_parameters(first), twin, dt, dict(pairs[middle:]))


def _error(plant: Simulator, twin: Twin, dt: float) -> float | None:
    """None if the binary survives no input. The largest that it does survive counts."""
    outputs = _outputs(plant, twin)
    problem, none = twin.problem(twin.inputs, outputs), np.empty(0)
    for amplitude in AMPLITUDES:
        u = rich_input(twin, twin.inputs, _SAMPLES, amplitude)
        job: dict[str, Any] = {
            "u": dict(zip(twin.inputs, u.T, strict=True)) or None,
            "dt": dt,
            "samples": _SAMPLES,
            "outputs": outputs,
        }
        errors: list[tuple[float, str]] = []
        stepping = None
        for binary in _ever_more_exact(plant, twin, dt):
            late = not binary.on_time(twin.inputs, outputs).is_immediate
            (record,) = run_many(binary, [job])
            if not isinstance(record, Dataset):
                if stepping is None:
                    break
                continue
            parts, scheme = stepping = stepping or _stepping(problem, dt, u)
            with path(compiled=False):
                step = discretise(problem, scheme, dt / parts, late)
                y = run(step, none, np.repeat(u, parts, axis=0))[::parts]
            columns = [record.outputs.index(name) for name in outputs]
            each = [distance(y[:, [at]], record.y_matrix[:, [c]]) for at, c in enumerate(columns)]
            errors.append(max(zip(each, outputs, strict=True)))
            if errors[-1][0] <= PROMISE:
                return errors[-1][0]
        if errors:
            cause = small_state_note(Run.of(plant, **job))
            raise NoTwin(_disagreement(*min(errors)) + (f". {cause[:-1]}" if cause else ""))
    return None


def _stepping(problem: TwinDynamics, dt: float, u: np.ndarray) -> tuple[int, Scheme]:
    """Into how many parts the twin cuts a sample, and its scheme for each.

    dt suits the plant at its start. A reactor that ignites becomes far faster than that.
    """
    choice = choose(problem, dt, [u], np.empty(0), AIM)
    if choice.error <= PROMISE or problem.is_large or problem.may_jump:
        return 1, choice.scheme
    finer = choose(problem, dt / _PARTS, [np.repeat(u, _PARTS, axis=0)], np.empty(0), AIM)
    return (_PARTS, finer.scheme) if finer.error <= PROMISE else (1, choice.scheme)


def _ever_more_exact(plant: Simulator, twin: Twin, dt: float) -> Iterator[Simulator]:
    """The binary as it runs by default, then with less error of its own."""
    plant = plant.with_settings(timeout=_SECONDS_FOR_A_RUN)
    yield plant
    if twin.dae.delays:  # the binary joins the past values that it has stored by straight lines
        yield plant.with_settings(step=dt / 64)
        yield plant.with_settings(step=dt / 4096)
    if not obstacle(plant.archive, "me"):
        yield plant.with_settings(interface="me", tolerance=1e-10)


def _disagreement(error: float, output: str) -> str:
    if not np.isfinite(error):
        return "the twin found no solution on a test input that the binary can run"
    return (
        f"on a test input the twin differs from the binary in {output}, by {error:.1e} of its "
        f"range, where {PROMISE:.0e} is allowed. Either may be at fault, so check {output} by hand "
        "before you rely on the binary"
    )

"""A plant's twin as a step function, for optimisers, filters and exports."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, warn
from pyident.data.dataset import Names, as_names
from pyident.engine.step import Step, column
from pyident.engine.system import System
from pyident.plants.simulator import Simulator
from pyident.plants.twin.accuracy import PROMISE, Choice, choose_unseen, confirmed_run
from pyident.plants.twin.discretise import discretise, with_slopes
from pyident.plants.twin.problem import START


def twin_step(
    plant: Simulator,
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    free: Sequence[str] = (),
) -> tuple[Step, Choice]:
    """The plant as a step whose p are the `free` parameters. It reads outputs as the plant does."""
    twin = plant.twin()
    choice = choose_unseen(twin, inputs, outputs, dt)
    if not np.isfinite(choice.error):
        raise InputError(
            f"The twin of {plant.name} finds no solution over samples of {dt:g} s. "
            "Check its parameters, or choose a shorter dt."
        )
    if choice.error > PROMISE:
        message = (
            f"Over samples of {dt:g} s, the twin of {plant.name} is only accurate to about "
            f"{choice.error:.1e} of the outputs' range. A shorter dt does better."
        )
        warn(Finding("twin-inaccurate", message, plant.name))
    problem = twin.problem(inputs, outputs, free)
    return discretise(
        problem, choice.scheme, dt, not plant.on_time(inputs, outputs).is_immediate
    ), choice


def twin_system(plant: Simulator, dt: float, outputs: Names | None = None) -> System:
    """The twin's step function and its start, from all of the plant's inputs."""
    names = _output_names(plant, outputs)
    step, _ = twin_step(plant, dt, plant.inputs, names)
    ports = plant.input_ports, [plant.port(name) for name in names]
    return System.of(step, np.empty(0), dt, *ports, plant.description)


def free_function(
    plant: Simulator, dt: float, outputs: Names | None, free: Sequence[str]
) -> ca.Function:
    """As the function of `twin_system`, with the `free` parameters as a third argument."""
    names, twin = _output_names(plant, outputs), plant.twin()
    free = [each.name for each in plant.readable(free) if plant.parameter(each.name)]
    if len(set(free)) < len(free):
        raise InputError("free names a parameter twice.")
    step, _ = twin_step(plant, dt, plant.inputs, names, free)
    problem = twin.problem(plant.inputs, names, free)
    for name, symbol in zip(free, problem.p.elements(), strict=True):
        if ca.depends_on(problem.delay_times, symbol):
            raise InputError(f"{name} sets a dead time, and so the size of x. It cannot be free.")
    values = np.array([twin.numbers[name] for name in free])
    own, u, p, _ = step.symbols()
    lines = [step.kind.sym("line", int(length)) for length in step.line_lengths(values)]
    after, y, sent = step.function(own, u, p, column([line[0] for line in lines], step.kind))
    shifted = [ca.vertcat(line, sent[at])[1:] for at, line in enumerate(lines)]
    arguments, results = [ca.vertcat(own, *lines), u, p], [ca.vertcat(after, *shifted), y]
    return ca.Function("step", arguments, results, ["x", "u", "p"], ["x_next", "y"])


def twin_record(
    plant: Simulator,
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    u: np.ndarray,
    linear: Sequence[int],
    origin: float | None,
) -> np.ndarray | None:
    """A whole run in this process. None if one scheme for all of its samples does not do."""
    twin = plant.twin(origin)
    # Changed values stay symbols, so that a sweep over them builds its steps once.
    changed = [name for name in plant.changed if name in twin.parameters and name not in inputs]
    free = [] if twin.dae.equations.events.ticks else [*changed, START]
    problem = twin.problem(inputs, outputs, free, [inputs[at] for at in linear])
    p = np.array([twin.numbers[name] for name in free], dtype=float)
    return confirmed_run(problem, dt, with_slopes(u, linear, dt), p, plant.tolerance)


def _output_names(plant: Simulator, outputs: Names | None) -> list[str]:
    wanted = plant.outputs if outputs is None else as_names(outputs)
    return [variable.name for variable in plant.readable(wanted)]

"""A plant's twin as a step function, for optimisers, filters and exports."""

from collections.abc import Sequence

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, warn
from pyident.data.dataset import Names, as_names
from pyident.engine.step import Step
from pyident.engine.system import System
from pyident.plants.simulator import Simulator
from pyident.plants.twin.accuracy import PROMISE, Choice, choose_unseen
from pyident.plants.twin.discretise import discretise


def twin_step(
    plant: Simulator, dt: float, inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[Step, Choice]:
    """The plant as a step with no free parameter, which reads its outputs as the plant does."""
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
    step = discretise(twin.problem(inputs, outputs), choice.scheme, dt, not plant.is_immediate)
    return step, choice


def twin_system(plant: Simulator, dt: float, outputs: Names | None = None) -> System:
    """The twin's step function and its start, from all of the plant's inputs."""
    wanted = plant.outputs if outputs is None else as_names(outputs)
    names = [variable.name for variable in plant.readable(wanted)]
    step, _ = twin_step(plant, dt, plant.inputs, names)
    ports = plant.input_ports, [plant.port(name) for name in names]
    return System.of(step, np.empty(0), dt, *ports, plant.description)

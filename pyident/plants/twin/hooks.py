"""What a plant and its builder ask of the twin."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pyident._support.errors import InputError, PyidentWarning
from pyident.data.dataset import Names, as_names
from pyident.engine.step import Step
from pyident.engine.system import System
from pyident.fmi.description import Variable
from pyident.fmi.instance import Instance
from pyident.modelica.refusal import NoTwin
from pyident.models.arguments import input_level
from pyident.plants.twin.accuracy import PROMISE, Choice, choose_unseen
from pyident.plants.twin.check import compare
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.instance import TwinInstance
from pyident.plants.twin.twin import Twin
from pyident.plants.twin.verdict import Verdict, fingerprint, stored_verdict

if TYPE_CHECKING:
    from pyident.plants.plant import Plant


def certify(plant: "Plant") -> Verdict:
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


def twin_of(plant: "Plant") -> Twin:
    """The checked twin, with the plant's values. Raises NoTwin, which says why there is none."""
    verdict = stored_verdict(plant.archive)
    try:
        if not verdict.trusted:
            raise NoTwin(verdict.reason)
        return Twin(
            plant.archive.flat_text or "", plant.changed, plant.archive.description.start_time
        )
    except NoTwin as refusal:
        raise NoTwin(f"{plant.name} has no symbolic twin, because {refusal}.") from None


def twin_step(
    plant: "Plant", dt: float, inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[Step, Choice]:
    """The plant as a step with no free parameter, which reads its outputs as the plant does."""
    twin = twin_of(plant)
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
        warnings.warn(message, PyidentWarning, stacklevel=2)
    step = discretise(twin.problem(inputs, outputs), choice.scheme, dt, plant.runs_by == "cs")
    return step, choice


def twin_system(plant: "Plant", dt: float, outputs: Names | None = None) -> System:
    """The twin's step function and its start, from all of the plant's inputs."""
    wanted = plant.outputs if outputs is None else as_names(outputs)
    names = [variable.name for variable in plant.readable(wanted)]
    step, _ = twin_step(plant, dt, plant.inputs, names)
    ports = plant.input_ports, [plant.port(name) for name in names]
    return System.of(step, np.empty(0), dt, *ports, plant.description)


def to_casadi(plant: "Plant", dt: float, outputs: Names | None = None) -> Any:
    return twin_system(plant, dt, outputs).function


def initial_state(
    plant: "Plant", dt: float, u: Any = None, outputs: Names | None = None
) -> np.ndarray:
    """The x from which `to_casadi`'s step starts, if the first input is u."""
    first = input_level(cast(Any, plant), u)  # a plant has ports as a model has
    return twin_system(plant, dt, outputs).start(first).full().ravel()


def open_instance(
    plant: "Plant",
    dt: float,
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    first: Sequence[float] | None,
) -> Instance:
    return TwinInstance(plant.name, twin_of(plant), dt, inputs, outputs, first)

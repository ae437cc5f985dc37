"""States that are too small for a solver, whose absolute tolerance follows their nominal values."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.names import listed
from pyident.fmi import stepping
from pyident.fmi.description import OUTPUT_STATE

if TYPE_CHECKING:
    from pyident.plants.open_loop import OpenLoop

_SMALL = 1e4  # absolute tolerances
_SECONDS = 10.0  # a state that is only rounding noise stalls a solver that must follow it


def small_state_note(run: "OpenLoop") -> str | None:
    """Say so if the outputs change once the solver is told the true size of the small states."""
    plant, description = run.plant, run.plant.archive.description
    states = description.state_names
    is_known = plant.runs_by == "me" or description.tool.startswith("OpenModelica")
    if plant.runs_by == "twin" or not (is_known and states and plant.archive.library("me")):
        return None
    tolerance = stepping.solver_tolerance(description, plant.runs_by, plant.tolerance)
    nominal = np.array([plant.variables[name].nominal or 1.0 for name in states])
    try:
        peaks = np.abs(replace(run, outputs=states).outputs_matrix()).max(axis=0)
        is_small = (peaks > 0) & (peaks < min(_SMALL * tolerance, 0.01) * nominal)
        if not is_small.any():
            return None
        exchange = plant.with_settings(interface="me", tolerance=tolerance, timeout=_SECONDS)
        own = nominal * (plant.runs_by == "cs")  # 0 leaves a state as model exchange has it
        declared, scaled = (
            replace(run, plant=exchange, sizes=tuple(sizes)).outputs_matrix()
            for sizes in (own, np.where(is_small, peaks, own))
        )
    except (RunError, InputError):
        return None
    changes = stepping.shares(declared, scaled)
    if changes.max() <= stepping.AGREEMENT:
        return None
    advised = (
        f"{states[at].removeprefix(OUTPUT_STATE)}(nominal={peaks[at]:.0e})"
        for at in np.flatnonzero(is_small)
    )
    return (
        f"{plant.name} has states that are too small for its solver's tolerance, which moves "
        f"{stepping.largest(changes, run.outputs)}. Declare their size in the model, as "
        f"{listed(advised)}, and build it again."
    )

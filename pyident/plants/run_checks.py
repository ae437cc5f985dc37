"""What could make a run wrong although it ends well: its step, small states, start values."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.dataset import Dataset
from pyident.fmi import stepping
from pyident.fmi.compatibility import obstacle
from pyident.fmi.description import OUTPUT_STATE, REAL_TYPES
from pyident.plants.runs import Run

Found = TypeVar("Found")

_MOST_LEARNED = 1000
_NUDGE = 1e-4  # of an input's range
_SMALL = 1e4  # absolute tolerances
_SECONDS = 10.0  # a state that is only rounding noise stalls a solver that must follow it


def checked_record(run: Run) -> Dataset:
    """The run's record, with a note on everything that could make it wrong."""
    plant, y = run.plant, run.outputs_matrix()
    notes = [*run.notes, *plant.notes_on(run.inputs, run.outputs, run.dt)]
    for name, value in ignored_starts(run, y).items():
        text = (
            f"{plant.name} ignores the start value that {name} was given, and starts it at "
            f"{value + 0:g}. Its initial equations, or a variable that is tied to it, set it."
        )
        notes.append(Finding("start-value-ignored", text, name))
    return run.dataset(y, [*notes, *solver_notes(run, y)])


def ignored_starts(run: Run, y: np.ndarray | None = None) -> dict[str, float]:
    """Variables that take a start value and then start elsewhere, and where they do.

    Where the run's record `y` shows them all, no other run is needed.
    """
    given = {
        name: value
        for name, value in run.plant.changed.items()
        if (each := run.plant.variables[name]).numeric and each.causality != "parameter"
    }
    if not given:
        return {}
    if y is None or run.settling_samples or given.keys() - run.outputs:
        run = replace(run, u=run.u[:1], outputs=tuple(given), settling_samples=0)
        y = run.outputs_matrix()
    return {
        name: value
        for name, value in zip(run.outputs, y[0].tolist(), strict=True)
        if not math.isclose(value, given.get(name, value), rel_tol=1e-6, abs_tol=1e-37)
    }


def solver_notes(run: Run, y: np.ndarray) -> list[Finding]:
    """A state that is too small spoils every step, so the step is then not to blame."""
    plant = run.plant
    key = "scales", plant.runs_by, plant.tolerance, run.outputs, tuple(plant.changed.items())
    note = _once(run, key, y, lambda head, _: small_state_note(head)) or _step_note(run, y)
    return [note] if note else []


def _once(
    run: Run, key: Hashable, y: np.ndarray, find: Callable[[Run, np.ndarray], Found]
) -> Found | None:
    """What `find` makes of the telling part of a run and its record, if there is one.

    The FMU's archive remembers the answer.
    """
    learned = run.plant.archive.learned
    if key in learned:
        return learned[key]
    if not (count := stepping.telling_samples(y)):
        return None
    if len(learned) > _MOST_LEARNED:  # a sweep over parameters must not fill the memory
        learned.clear()
    found = learned[key] = find(replace(run, u=run.u[:count]), y[:count])
    return found


def _step_note(run: Run, y: np.ndarray) -> Finding | None:
    """Halve the communication step, once for each FMU, step and set of outputs."""
    plant = run.plant
    step = run.dt / plant.substeps(run.dt)
    if plant.runs_by != "cs" or not stepping.can_halve(plant.archive.description, step):
        return None

    def halved(head: Run, y: np.ndarray) -> Finding | None:
        def rerun(shorter: float) -> np.ndarray:
            return replace(head, plant=plant.with_settings(step=shorter)).outputs_matrix()

        exchange = obstacle(plant.archive, "me") is None
        return stepping.halving_note(rerun, y, step, run.outputs, plant.name, exchange)

    return _once(run, ("halving", run.dt, step, run.outputs, *plant.changed.items()), y, halved)


def small_state_note(run: Run) -> Finding | None:
    """Say so if the outputs change once the solver is told the true size of the small states.

    A solver's absolute tolerance follows their nominal values.
    """
    plant, description = run.plant, run.plant.archive.description
    states = description.state_names
    is_known = plant.runs_by == "me" or description.tool.startswith("OpenModelica")
    if (
        plant.runs_by not in ("cs", "me")
        or not (is_known and states)
        or obstacle(plant.archive, "me")
    ):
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
    text = (
        f"{plant.name} has states that are too small for its solver's tolerance, which moves "
        f"{stepping.largest(changes, run.outputs)}. Declare their size in the model, as "
        f"{listed(advised)}, and build it again."
    )
    return Finding("small-state", text, plant.name)


def replay_notes(run: Run, y: np.ndarray) -> list[Finding]:
    """`solver_notes` for a plant that ran in a loop and gave `y`, by playing its inputs again."""
    plant = run.plant
    if plant.runs_by not in ("cs", "me") or not y.size or not stepping.telling_samples(y):
        return []
    key = "replay", run.dt, run.outputs, *plant.settings.values(), *plant.changed.items()
    return _once(run, key, y, _replayed) or []


def _replayed(run: Run, y: np.ndarray) -> list[Finding]:
    try:
        again = run.outputs_matrix()
        count = _repeatable_samples(run, again, y)
        return solver_notes(replace(run, u=run.u[:count]), again[:count])
    except RunError:  # without its controller, the plant may leave the range in which it runs
        return []


def _repeatable_samples(run: Run, again: np.ndarray, y: np.ndarray) -> int:
    """With no feedback, an unstable plant magnifies any rounding. Stop before that shows."""
    is_real = [run.plant.variables[name].type in REAL_TYPES for name in run.inputs]
    u = run.u.copy()
    # Towards the middle of its range, so that it stays within the plant's limits.
    u[0] += _NUDGE * np.where(u[0] > u.mean(axis=0), -1, 1) * np.ptp(u, axis=0) * is_real
    moved = np.abs(replace(run, u=u).outputs_matrix() - again)
    lost = np.flatnonzero((moved > stepping.AGREEMENT * stepping.ranges(y)).any(axis=1))
    return max(int(lost[0]), 1) if len(lost) else len(y)

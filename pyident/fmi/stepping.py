"""The communication step, which is not the sample time, and which can change the answer."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.findings import Finding
from pyident.fmi.description import Description

AGREEMENT = 1e-3  # of an output's range
_SOLVER_NOISE = 1e-6  # of an output's size
_SAMPLES_COMPARED = 200
_MOST_HALVINGS = 10
_SEARCH_SECONDS = 2.0
_MOST_SUBSTEPS = 10**9
_EXCHANGE_TOLERANCE, _OPENMODELICA_TOLERANCE = 1e-8, 1e-6
_OR_EXCHANGE = ', or use model exchange (interface="me", or --interface me)'


def solver_tolerance(description: Description, kind: str, given: float | None) -> float:
    """That of pyident's own solver, or for "cs" of OpenModelica's, which ignores a given one."""
    if kind == "cs":
        return description.tolerance or _OPENMODELICA_TOLERANCE
    return given or min(description.tolerance or 1.0, _EXCHANGE_TOLERANCE)


def fixed_step(description: Description) -> float | None:
    """The step that a co-simulation FMU takes inside, if it says so.

    The experiment's step is only a preference, but for Simulink, which states its solver's there.
    """
    interface = description.interfaces["cs"]
    is_stated = not interface.variable_step and "simulink" in description.tool.lower()
    return interface.internal_step or (description.step if is_stated else None)


def count_substeps(
    description: Description, kind: str, dt: float, step: float | None, name: str
) -> int:
    """The number of equal communication steps in a sample."""
    fixed = fixed_step(description) if kind == "cs" else None
    if kind == "cs" and not description.interfaces["cs"].variable_step:
        step = step or fixed or description.step
        if fixed and not (_is_multiple(step or fixed, fixed) and _is_multiple(dt, step or fixed)):
            raise InputError(
                f"{name} takes fixed steps of {fixed:g} s. The sample time, now {dt:g} s, "
                f"must be a whole number of {'them' if step == fixed else 'steps'}."
            )
    if step and dt / step > _MOST_SUBSTEPS:
        raise InputError(f"A step of {step:g} s is too short for samples of {dt:g} s.")
    substeps = max(1, math.ceil(dt / step - 1e-9)) if step else 1
    if fixed and _is_multiple(dt, fixed):
        inner = round(dt / fixed)
        substeps = min(substeps, inner)
        while inner % substeps:  # or the FMU would round each step to its own
            substeps += 1
    return substeps


def misfit_note(description: Description, dt: float, name: str) -> Finding | None:
    fixed = fixed_step(description)
    if fixed is None or _is_multiple(dt, fixed):
        return None
    return Finding(
        "fixed-step",
        f"{name} takes fixed steps of {fixed:g} s inside, and the sample time of {dt:g} s is no "
        "whole number of them, so its outputs lag by up to one step. Choose a dt that is.",
    )


def can_halve(description: Description, step: float) -> bool:
    """An FMU that asks for one constant step, and gets it, may take no other."""
    if not description.interfaces["cs"].variable_step:
        return not fixed_step(description) and not math.isclose(step, description.step or 0.0)
    return takes_step(description, step / 2)


def takes_step(description: Description, step: float) -> bool:
    """Whether a co-simulation FMU really moves on by this step."""
    fixed = fixed_step(description)
    return fixed is None or _is_multiple(step, fixed)


def telling_samples(y: np.ndarray) -> int:
    """How much of a record to run again: up to well after it first moves, or none."""
    moved = np.abs(y - y[0]) > np.maximum(0.1 * np.ptp(y, axis=0), _noise(y) / AGREEMENT)
    rows = np.flatnonzero(moved.any(axis=1))
    return min(len(y), int(rows[0]) + _SAMPLES_COMPARED) if len(rows) else 0


def halving_note(
    rerun: Callable[[float], np.ndarray],
    y: np.ndarray,
    step: float,
    names: Sequence[str],
    plant: str,
    exchange: bool,
) -> Finding | None:
    """Say so if half the step gives other outputs than `y`, and look for a step that is safe."""
    deadline = time.monotonic() + _SEARCH_SECONDS
    note, advice = None, f"Give a shorter step{_OR_EXCHANGE * exchange}."
    for _ in range(_MOST_HALVINGS):
        try:
            finer = rerun(step / 2)
        except RunError:
            if note is None:
                text = f"The step of {plant} is unchecked: the run failed at half of {step:g} s."
                return Finding("step-unchecked", text)
            break
        changes = shares(y, finer)
        if changes.max() <= AGREEMENT:
            advice = f"It has settled at {step:.6g} s: give that as step{_OR_EXCHANGE * exchange}."
            break
        note = note or Finding(
            "step-too-long",
            f"The result of {plant} depends on the communication step: halving it from {step:g} s "
            f"moves {largest(changes, names)}.",
            names[int(changes.argmax())],
            "serious",
        )
        y, step = finer, step / 2
        if time.monotonic() > deadline:
            break
    return note.reworded(f"{note} {advice}") if note else None


def shares(y: np.ndarray, better: np.ndarray) -> np.ndarray:
    """How far each output is from a better run's, as a share of its range."""
    return np.abs(better - y).max(axis=0) / ranges(better)


def ranges(y: np.ndarray) -> np.ndarray:
    """Of each output, and wide enough that a solver's noise counts as agreement."""
    return np.ptp(y, axis=0) + _noise(y) / AGREEMENT + np.finfo(float).eps


def largest(changes: np.ndarray, names: Sequence[str]) -> str:
    share = f"{100 * changes.max():.3g}% of" if changes.max() < 1 else "more than"
    return f"{names[int(changes.argmax())]} by {share} its range"


def _noise(y: np.ndarray) -> np.ndarray:
    return _SOLVER_NOISE * np.abs(y).max(axis=0)


def _is_multiple(whole: float, part: float) -> bool:
    count = round(whole / part)
    return count >= 1 and math.isclose(whole, count * part, rel_tol=1e-7)

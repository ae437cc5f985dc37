"""A system's linear behaviour round an operating point, and its form in python-control."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.engine.system import Port, System
from pyident.export.text import distinct

_AFFINE_OPERATIONS = {
    getattr(ca, f"OP_{name}")
    for name in ("INPUT", "OUTPUT", "CONST", "ASSIGN", "ADD", "SUB", "NEG", "TWICE", "MUL", "DIV")
}


class Linear(NamedTuple):
    """x⁺ = A·x + B·u and y = C·x + D·u, in deviations from the operating point."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def linearise(system: System, at: Any = None, state: Any = None) -> Linear:
    """Exact derivatives at the input `at`, and at `state`, or where a run at that input starts.

    `at` is a number, a number for each input, or a mapping from input name to number. An input
    that is not given is at its port's start value.
    """
    u = operating_input(system.inputs, at)
    x = system.start(u).full().ravel() if state is None else _state(system, state)
    slopes = system.function.factory(
        "slopes",
        system.function.name_in(),
        [f"jac:{of}:{to}" for of in system.function.name_out() for to in system.function.name_in()],
    )
    nx, nu, ny = len(x), len(u), len(system.outputs)
    shapes = (nx, nx), (nx, nu), (ny, nx), (ny, nu)
    matrices = [m.full().reshape(shape) for m, shape in zip(slopes(x, u), shapes, strict=True)]
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        point = listed(f"{p.name}={value:g}" for p, value in zip(system.inputs, u, strict=True))
        raise InputError(f"The model has no finite slope at {point}; choose another point.")
    return Linear(*matrices)


def operating_input(ports: Sequence[Port], at: Any = None) -> np.ndarray:
    """One value for each input. Those that a mapping leaves out are at their operating points."""
    names = [port.name for port in ports]
    if at is None or hasattr(at, "keys"):
        given = {} if at is None else dict(at)
        for name in given:
            if name not in names:
                raise unknown("input", name, names, "the model")
        at = [given.get(port.name, port.start) for port in ports]
    values = _vector(at, len(names))
    if values is None:
        raise InputError(
            f"An operating point is one finite number for each input ({listed(names)}), not {at!r}."
        )
    return values


def is_affine(system: System) -> bool:
    """Whether the step is linear but for offsets, everywhere. An implicit step is not."""
    try:
        function = system.function.expand()
    except RuntimeError:
        return False
    # A switch or a rounding has no curvature either, so derivatives alone cannot tell.
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    if not operations <= _AFFINE_OPERATIONS:
        return False
    x, u = function.sx_in()
    return bool(ca.is_linear(ca.vertcat(*function(x, u)), ca.vertcat(x, u)))


def _state(system: System, state: Any) -> np.ndarray:
    size = system.function.numel_in(0)
    values = _vector(state, size)
    if values is None:
        raise InputError(f"The state must be {size} finite numbers, as `steady_state` gives them.")
    return values


def _vector(values: Any, size: int) -> np.ndarray | None:
    try:
        vector = np.array(values, dtype=float).ravel()
    except (TypeError, ValueError):
        return None
    return vector if len(vector) == size and np.isfinite(vector).all() else None


def import_control() -> Any:
    try:
        import control
    except ImportError as error:
        raise InputError(
            'python-control is not installed. Install it with: pip install "pyident-fmu[control]"'
        ) from error
    return control


def control_system(system: System, at: Any = None, state: Any = None) -> Any:
    """A StateSpace where the step is affine or a point is given, else a NonlinearIOSystem."""
    control = import_control()
    signals = {"inputs": _labels(system.inputs), "outputs": _labels(system.outputs)}
    if at is not None or state is not None or is_affine(system):
        return control.ss(*linearise(system, at, state), dt=system.dt, **signals)
    output = _Result(system.function, 1)
    if states := system.function.numel_in(0):
        update = _Result(system.function, 0)
        return control.nlsys(update, output, states=states, dt=system.dt, **signals)
    return control.nlsys(None, output, dt=system.dt, **signals)


@dataclass(frozen=True)
class _Result:
    """One result of a step, with python-control's signature. Unlike a closure, it pickles."""

    function: ca.Function
    index: int

    def __call__(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        return self.function(x, u)[self.index].full().ravel()


def _labels(ports: tuple[Port, ...]) -> list[str]:
    """python-control keeps the dot for `system.signal`, and refuses it in a name."""
    return distinct([port.name for port in ports], lambda name: name.replace(".", "_"))

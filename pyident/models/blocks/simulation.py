"""One block by itself: its step, and its response to a signal."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.run import run
from pyident.engine.step import Step, column
from pyident.engine.tangents import sensitivities
from pyident.models.cache import by_structure
from pyident.models.parameters import Parameter, Values


class Runnable(Protocol):
    """What it takes to run a block. `Block` builds on this module, and documents each member."""

    integrates: ClassVar[bool]

    @property
    def states(self) -> int: ...

    @property
    def may_grow(self) -> bool: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def parameters(self) -> Sequence[Parameter]: ...

    def defaults(self) -> Values: ...

    def step(self, x: Any, u: Any, p: Mapping[str, Any], dt: float) -> tuple[Any, Any]: ...

    def steady(self, u: Any, p: Mapping[str, Any], dt: float) -> Any: ...

    def lag(self, p: Mapping[str, Any], dt: float) -> Any: ...

    def input_lags(self, p: Mapping[str, Any], dt: float) -> Sequence[Any]: ...


@by_structure
def block_step(block: Runnable, dt: float) -> Step:
    """The block's step, whose p holds its parameters in their declared order."""
    names = [parameter.name for parameter in block.parameters()]
    x, u = ca.SX.sym("x", block.states), ca.SX.sym("u", block.shape[0])
    p = ca.SX.sym("p", len(names))
    named = {name: p[i] for i, name in enumerate(names)}

    def advance(state: Any, signal: Any) -> tuple[Any, Any]:
        x_next, y = (column(each) for each in block.step(state, signal, named, dt))
        if (x_next.numel(), y.numel()) != (block.states, block.shape[1]):
            raise InputError(
                f"The step of {block} must return {block.states} next states and "
                f"{block.shape[1]} output, but returns {x_next.numel()} and {y.numel()}."
            )
        return x_next, y

    x_start, lag = column(block.steady(u, named, dt)), block.lag(named, dt)
    if lags := block.input_lags(named, dt):
        received = ca.SX.sym("received", len(lags))
        x_next, y = advance(x, arrived(lags, u, received))
        return Step.of(
            x, u, p, x_next=x_next, y=y, x_start=x_start,
            received=received, sent=u, fill=u, lags=lags,
        )  # fmt: skip
    if lag is None:
        x_next, y = advance(x, u)
        return Step.of(x, u, p, x_next=x_next, y=y, x_start=x_start)
    received = ca.SX.sym("received")
    if block.integrates or block.may_grow:
        # Only a line at the input can start out full where the output was never constant, and
        # only then does a correction of the state show at once.
        (x_next, y), sent, fill = advance(x, received), u, u
    else:
        # Behind the filter, a line leaves the initial state free to explain all that follows.
        (x_next, sent), y, fill = advance(x, u), received, advance(x_start, u)[1]
    return Step.of(
        x, u, p, x_next=x_next, y=y, x_start=x_start,
        received=received, sent=sent, fill=fill, lags=lag,
    )  # fmt: skip


def arrived(lags: Sequence[Any], u: Any, received: Any) -> Any:
    """Each input as it leaves its line. No line is shorter than 1, so a lag of 0 passes it by."""
    return ca.if_else(column(lags) < 0.5, u, received)


def respond(block: Runnable, values: Values, u: np.ndarray, dt: float = 1.0) -> np.ndarray:
    """The output from a steady start; (N,) for one signal, as u may be."""
    y = run(block_step(block, dt), _vector(block.defaults(), values), u.reshape(len(u), -1))
    return y[:, 0] if y.shape[1] == 1 else y


def slopes(
    block: Runnable,
    values: Values,
    names: list[str],
    u: np.ndarray,
    dt: float = 1.0,
    signal: int = 0,
) -> np.ndarray:
    """The derivatives of one output by some parameters, (N, len(names))."""
    return next(slopes_at(block, [values], names, u, dt, signal))


def slopes_at(
    block: Runnable,
    points: Iterable[Values],
    names: list[str],
    u: np.ndarray,
    dt: float = 1.0,
    signal: int = 0,
) -> Iterator[np.ndarray]:
    """`slopes` at each of several sets of values."""
    defaults, u = block.defaults(), np.ascontiguousarray(u.reshape(len(u), -1))
    moving = sensitivities(block_step(block, dt), list(map(list(defaults).index, names)))
    for values in points:
        chunks = moving.rows(_vector(defaults, values), u)
        found = [chunk[signal :: block.shape[1], :-1].copy() for chunk in chunks]
        yield found[0] if len(found) == 1 else np.concatenate(found)


def _vector(defaults: Values, values: Values) -> np.ndarray:
    return np.array([values.get(name, value) for name, value in defaults.items()])

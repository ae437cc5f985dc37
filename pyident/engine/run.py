"""Running a step over a record, a chunk at a time: interpreted, or compiled where that pays."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.jit import address
from pyident.engine.lazy_loop import LazyLoop, can_compile
from pyident.engine.step import NEGLIGIBLE, Step, call, column, hoisted, whole_lags
from pyident.engine.step import evaluate as evaluate

CHUNK = 2048
# Building a map takes time in step with its length, so the interpreter works in shorter pieces.
_PIECE = 256

_forced: ContextVar[bool | None] = ContextVar("compiled", default=None)


@contextmanager
def path(compiled: bool | None) -> Iterator[None]:
    """Inside this block, always run compiled (True), never (False), or where it pays (None)."""
    if compiled and not can_compile():
        raise InputError(
            "compiled=True needs llvmlite or a C compiler. Install one of them, such as pyident's "
            "`cc` extra, or leave the option out."
        )
    token = _forced.set(_forced.get() if compiled is None else compiled)
    try:
        yield
    finally:
        _forced.reset(token)


def forced() -> bool | None:
    """What `path` has asked for."""
    return _forced.get()


@dataclass
class State:
    """Where a run stands: x, and what each delay line holds, oldest first."""

    x: np.ndarray
    lines: list[np.ndarray]

    @property
    def vector(self) -> np.ndarray:
        """The same, laid out as a `System`'s x."""
        return np.concatenate([self.x, *self.lines])

    @classmethod
    def of(cls, vector: np.ndarray, step: Step, p: np.ndarray) -> "State":
        own, *lines = np.split(vector, np.cumsum([step.nx, *step.line_lengths(p)])[:-1])
        return cls(own, lines)


def begin(step: Step, p: np.ndarray, u: np.ndarray, samples: int | None = None) -> State:
    """The state at the start. No line need be longer than a run's `samples`, where known."""
    x, fill = evaluate(step.start, u, p)
    if not step.lines:
        return State(x, [])
    lengths = whole_lags(evaluate(step.lags, p)[0], None if samples is None else max(samples, 1))
    return State(x, [np.full(length, value) for length, value in zip(lengths, fill, strict=True)])


def run(step: Step, p: np.ndarray, u: np.ndarray, state: State | None = None) -> np.ndarray:
    """The outputs (N, ny) for inputs (N, nu). A `state` that is given moves to the run's end."""
    y = np.empty((len(u), step.ny))
    if len(u):
        for first, chunk in runner(step).chunks(p, u, state or begin(step, p, u[0], len(u))):
            y[first : first + len(chunk)] = chunk
    return y


def runner(step: Step, expected_runs: int = 1) -> "Runner":
    """The step's own runner. Where many runs are expected, compiling pays sooner."""
    if Runner not in step.derived:
        step.derived[Runner] = Runner(step, expected_runs)
    return step.derived[Runner]


class Runner:
    """Runs one step, and moves from the interpreter to machine code once that costs less."""

    def __init__(self, step: Step, expected_runs: int) -> None:
        self._nx, self._ny = step.nx, step.ny
        self._constants, self._kernel = _hoisted(step)
        self._mapped = lru_cache(maxsize=16)(self._kernel.map)
        self._expected_runs = expected_runs
        self._native = LazyLoop(self._kernel)

    @property
    def compiled(self) -> bool:
        return self._native.loop is not None and _forced.get() is not False

    def chunks(
        self, p: np.ndarray, u: np.ndarray, state: State
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (first row, outputs), in a buffer that the next chunk overwrites."""
        (constants,) = evaluate(self._constants, p)
        u = np.ascontiguousarray(u, dtype=float)
        size = min(CHUNK, len(u))
        x, y = np.array(state.x, dtype=float), np.empty((size, self._ny))
        lags = np.array([len(line) for line in state.lines], dtype=np.int64)
        now = int(lags.max(initial=0))
        lines = np.zeros((len(lags), now + size))
        for row, line in zip(lines, state.lines, strict=True):
            row[now - len(line) : now] = line
        if _forced.get() and not self.compiled:
            self._native.consider(0.0, np.inf)

        addresses = [address(each) for each in (x, u, constants, y, lines, lags)]
        for first in range(0, len(u), CHUNK):
            inputs = u[first : first + CHUNK]
            count = len(inputs)
            began = time.perf_counter()
            if compiled := self.compiled:
                worked = not self._native.loop(count, *addresses[:5], now + size, now, addresses[5])
            else:
                worked = self._interpret(x, inputs, constants, y, lines, now, lags)
            if not self._native.final and (compiled or _forced.get() is None):
                seconds, left = time.perf_counter() - began, len(u) * self._expected_runs - first
                self._native.consider(seconds, seconds * (left / count - 1))
            addresses[1] += inputs.nbytes
            if not worked:
                y.fill(np.nan)
                x.fill(np.nan)
            x[np.abs(x) < NEGLIGIBLE] = 0.0
            lines[:, :now] = lines[:, count : count + now]
            yield first, y[:count]
        state.x = x
        state.lines = [row[now - lag : now].copy() for row, lag in zip(lines, lags, strict=True)]

    def _interpret(
        self,
        x: np.ndarray,
        u: np.ndarray,
        constants: np.ndarray,
        y: np.ndarray,
        lines: np.ndarray,
        now: int,
        lags: np.ndarray,
    ) -> bool:
        """A serial map works in order, so overlapping its buffers turns it into a recursion.

        Each x_next lands where the next sample reads x, and each line is read `lag` places
        behind where it is written. Unlike `mapaccum`, this costs nothing to build.
        """
        states = np.empty((len(u) + 1, self._nx))
        states[0] = x
        repeated = np.tile(constants, min(len(u), _PIECE))
        buffers: dict[int, Any] = {}
        for k in range(0, len(u), _PIECE):
            if (count := min(_PIECE, len(u) - k)) not in buffers:
                buffers[count] = self._mapped(count).buffer()
            received = [row[now + k - lag :] for row, lag in zip(lines, lags, strict=True)]
            inputs, outputs = [states[k:], u[k:], repeated], [states[k + 1 :], y[k:]]
            if not call(buffers[count], [*inputs, *received], [*outputs, *lines[:, now + k :]]):
                return False
        x[:] = states[-1]
        return True


def _hoisted(step: Step) -> tuple[ca.Function, ca.Function]:
    """Split a step into what depends on p alone, computed once, and the kernel for each sample."""
    kind = step.kind
    x, u, p, _ = step.symbols()
    received = [kind.sym("received") for _ in range(step.lines)]
    x_next, y, sent = step.function(x, u, p, column(received, kind))
    symbols, values = p, p
    if kind is ca.SX and p.numel():
        whole, symbols, values = hoisted(ca.vertcat(x_next, y, sent), p)
        x_next, y, sent = ca.vertsplit(whole, np.cumsum([0, step.nx, step.ny, step.lines]).tolist())
    outputs = [column(each, kind) for each in (x_next, y, *(sent[j] for j in range(step.lines)))]
    return (
        ca.Function("constants", [p], [column(values, kind)]),
        ca.Function("kernel", [x, u, symbols, *received], outputs),
    )

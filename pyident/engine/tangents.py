"""Running a step together with its sensitivities: the pass that every iteration of a fit makes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident.engine import jit
from pyident.engine.llvm_ir import LANES, Untranslatable
from pyident.engine.problem import products
from pyident.engine.run import CHUNK, begin, forced, runner
from pyident.engine.sensitivity import differentiate
from pyident.engine.step import Step, bind, column, hoisted, whole_lags
from pyident.engine.tangent_ir import Pattern, TangentLoop, fold_ir

_ARGUMENTS = (jit.COUNT, jit.COUNT, *[jit.POINTER] * 3, jit.COUNT, *[jit.POINTER] * 2)
_PASSES_IN_A_FIT = 4
# One call of machine code, which Ctrl-C cannot stop, makes about this many numbers.
_SPAN = 2**21
# Below this many rows, BLAS sums their products in less time than compiling a loop for it takes.
_FOLDED_FROM = 5000


def sensitivities(step: Step, free: Sequence[int]) -> "Sensitivities":
    """The step's own, for the entries `free` of p."""
    key = (Sensitivities, tuple(free))
    if key not in step.derived:
        step.derived[key] = Sensitivities(step, list(free))
    return step.derived[key]


class Sensitivities:
    """Rows of [J | y], one for each sample and output, of a run from the step's own start.

    Plain arithmetic always runs as vector code, so that no result depends on what ran before.
    Any other step runs as the larger step that `differentiate` makes, which agrees to rounding.
    """

    def __init__(self, step: Step, free: list[int]) -> None:
        self._step, self._free = step, free

    @property
    def compiled(self) -> bool:
        return bool(self._vectorised()) or self._runner()[1].compiled

    def rows(self, p: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
        """A chunk at a time, in a buffer that the next chunk overwrites."""
        if vectorised := self._vectorised():
            yield from vectorised.rows(p, u)
            return
        step, running = self._runner()
        for _, chunk in running.chunks(p, u, begin(step, p, u[0], len(u))):
            yield chunk.reshape(-1, len(self._free) + 1)

    def gram(self, p: np.ndarray, u: np.ndarray) -> np.ndarray:
        """[J | y]ᵀ[J | y]."""
        vectorised = self._vectorised()
        if vectorised and len(u) * self._step.ny >= _FOLDED_FROM:
            return vectorised.gram(p, u)
        return products((vectorised or self).rows(p, u), len(self._free) + 1)

    def _runner(self) -> tuple[Step, Any]:
        step = differentiate(self._step, self._free)
        return step, runner(step, _PASSES_IN_A_FIT)

    def _vectorised(self) -> "_Vectorised | None":
        usable = self._step.kind is ca.SX and forced() is not False and jit.available()
        return self._translated if usable else None

    @cached_property
    def _translated(self) -> "_Vectorised | None":
        with suppress(Untranslatable):
            return _Vectorised(self._step, self._free)
        return None


class _Workspace:
    """Memory for one run at a time. Making it anew would take as long as a short run."""

    def __init__(self, start: ca.Function, scratch: int) -> None:
        self.p, self.u = np.empty(start.numel_in(0)), np.empty(start.numel_in(1))
        self.work, self.address = _aligned(start.nnz_out(0) + scratch)
        self.work.fill(0.0)
        self._buffer, self.start = buffered = start.buffer()
        bind(buffered, [self.p, self.u], [self.work])


class _Vectorised:
    def __init__(self, step: Step, free: list[int]) -> None:
        self._start, kernel, self._pattern = _linearised(step, free)
        loop = TangentLoop(kernel, self._pattern)
        self._program, self._scratch = jit.Program(loop.text, _ARGUMENTS), loop.scratch
        self._lags = slice(kernel.numel_in(2), kernel.numel_in(2) + step.lines)
        self._span = max(_SPAN // (step.ny * self._pattern.width), 1)
        self._idle: list[_Workspace] = []

    def rows(self, p: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
        pattern, span = self._pattern, min(len(u), CHUNK, self._span)
        out, address = _aligned(span * pattern.ny * pattern.width)
        rows = out.reshape(-1, pattern.width)[:, : pattern.free + 1]
        for count in self._spans(p, u, span, address, None):
            yield rows[: count * pattern.ny]

    def gram(self, p: np.ndarray, u: np.ndarray) -> np.ndarray:
        pattern = self._pattern
        out, address = _aligned(pattern.width**2)
        out.fill(0.0)
        gram = out.reshape(pattern.width, -1)[: pattern.free + 1, : pattern.free + 1]
        for _ in self._spans(p, u, self._span, address, _fold()):
            if not math.isfinite(gram[-1, -1]):
                break
        return np.where(np.tri(len(gram), dtype=bool), gram.T, gram)

    def _spans(self, p: np.ndarray, u: np.ndarray, span: int, out: int, fold: Any) -> Iterator[int]:
        """Run `span` samples at a time, and yield how many there were."""
        u, pattern, count = np.ascontiguousarray(u, dtype=float), self._pattern, len(u)
        try:
            space = self._idle.pop()
        except IndexError:
            space = _Workspace(self._start, self._scratch)
        # Machine code checks no sizes, so these assignments must.
        space.p[:], space.u[:] = p.reshape(space.p.shape), u[0].reshape(space.u.shape)
        space.start()
        places, rings = 1, (space.work, space.address)
        if pattern.lines:
            space.work[self._lags] = lags = whole_lags(space.work[self._lags], count)
            places = 1 << max(lags.tolist()).bit_length()
            rings = _aligned(places * pattern.lines * (pattern.width + LANES))
        arguments = jit.address(u), space.address, rings[1], places - 1, out, fold
        for first in range(0, count, span):
            end = min(first + span, count)
            repeats = (count * _PASSES_IN_A_FIT - end) / (end - first)
            self._program.run(
                (end - first) * pattern.ny * pattern.width, repeats, first, end, *arguments
            )
            yield end - first
        self._idle.append(space)


def _aligned(size: int) -> tuple[np.ndarray, int]:
    """An array that begins where a vector does, and its address."""
    room = np.empty(size + LANES)
    address = jit.address(room)
    skipped = -address // 8 % LANES
    return room[skipped : skipped + size], address + 8 * skipped


@cache
def _fold() -> Any:
    # Each row of a tile takes a vector's worth of registers.
    text = fold_ir(LANES if jit.has_wide_vectors() else LANES // 2)
    return jit.machine_code(text, (jit.COUNT, jit.COUNT, jit.POINTER, jit.POINTER), True)


def _linearised(step: Step, free: list[int]) -> tuple[ca.Function, ca.Function, Pattern]:
    """The function (p, u) -> `work`, the kernel and its pattern, as `TangentLoop` takes them."""
    x, u, p, received = step.symbols()
    x_next, y, sent, (wires, meanings) = step.opened(x, u, p, received)
    x_start, fill = step.start(u, p)
    moving, first = p.nz[free] if free else ca.SX(0, 1), ca.vertcat(x_start, fill)
    # Forward sweeps keep what depends on p alone apart, for hoisting. Between wires they are short.
    sweeps = {"helper_options": {"ad_weight": 0}} if wires.numel() else {}
    local = ca.jacobian(
        ca.vertcat(x_next, sent, meanings, y), ca.vertcat(x, received, wires, moving), sweeps
    )
    at_start = ca.jacobian(first, moving)

    # A slope may be infinite by a value that no parameter moves, and then it must not count.
    entries = list(zip(*local.sparsity().get_triplet(), strict=True))
    inner = step.nx + step.lines + wires.numel()
    moved = {*at_start.sparsity().row(), *range(inner, inner + len(free))}
    while more := {row for row, source in entries if source in moved and row < inner} - moved:
        moved |= more
    kept = [i for i, (_, source) in enumerate(entries) if source in moved]
    pattern = Pattern(
        step.nx, step.lines, wires.numel(), step.ny, len(free), [entries[i] for i in kept]
    )

    results = ca.vertcat(x_next, y, sent, ca.vec(local.nz[kept]) if kept else ca.SX(0, 1))
    if pattern.wires:
        _, (results,) = ca.substitute_inplace([wires], [meanings], [results], False)
    results, symbols, constants = hoisted(results, p)
    ends = np.cumsum([0, step.nx, step.ny, step.lines, len(kept)]).tolist()
    kernel = ca.Function("kernel", [x, u, symbols, received], ca.vertsplit(results, ends))

    slopes = ca.vec(ca.horzcat(at_start, ca.SX(first.numel(), pattern.width - len(free))).T)
    parts = ca.vertcat(constants, step.lags(p), fill), x_start, slopes
    work = column([ca.vertcat(each, ca.SX(-each.numel() % LANES, 1)) for each in parts])
    return ca.Function("start", [p, u], [work]), kernel, pattern

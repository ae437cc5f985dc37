"""When to compile a kernel, and how: once running it has cost, or will cost, about as much."""

import os
import threading
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca

from pyident._support.errors import PyidentError
from pyident._support.findings import Finding, warn
from pyident.engine import jit, native
from pyident.engine.compiler import c_compiler
from pyident.engine.llvm_ir import Untranslatable, loop_ir

_ARGUMENTS = (jit.COUNT, *[jit.POINTER] * 5, jit.COUNT, jit.COUNT, jit.POINTER)
# Seconds to start, and for each line of C.
_C_COMPILER = (0.08, 1.2e-4)
# Loading LLVM serves every later kernel too, so this is a part of its cost.
_LLVM_LOAD_SECONDS = 0.01
_FASTER = 10  # machine code against the interpreter
_CACHE_LOOKUP_SECONDS = 0.005
# With a second core, a C compiler costs the caller little, and so pays sooner.
_EAGERNESS = 0.25 if (os.cpu_count() or 1) > 1 else 1.0

_one_at_a_time = threading.Semaphore()


def can_compile() -> bool:
    return jit.available() or c_compiler() is not None


class LazyLoop:
    """`loop` is the kernel's compiled loop, or None so far. Every form gives the same bits.

    LLVM compiles plain arithmetic, quickly at first and again with care if the work goes on.
    Other kernels go to a C compiler, which runs beside the interpreter unless much work lies ahead.
    """

    def __init__(self, kernel: ca.Function) -> None:
        self.loop: Any = None
        self.final = False  # whether nothing faster is to come
        self._kernel = kernel
        self._spent = 0.0
        self._by_llvm = kernel.is_a("SXFunction")
        self._llvm_seconds = jit.seconds_to_compile(3 * kernel.n_instructions(), False)
        self._program: jit.Program | None = None
        self._looked_in_cache = False
        self._compiling: threading.Thread | None = None
        self._failure: Exception | None = None

    def consider(self, spent: float, ahead: float) -> None:
        """Take note of seconds just spent in running, and of those that are expected."""
        self._spent += spent
        if self._program:
            self.loop, self.final = self._program.function(spent, ahead), self._program.optimised
        elif self._by_llvm:
            self._consider_llvm(self._spent + ahead, ahead)
        if not (self._by_llvm or self.final):
            self._consider_c(self._spent + ahead, ahead)

    def _consider_llvm(self, seconds: float, ahead: float) -> None:
        if seconds < self._llvm_seconds + _LLVM_LOAD_SECONDS * (not jit.loaded()):
            return
        with suppress(Untranslatable):
            if jit.available():
                self._program = jit.Program(loop_ir(self._kernel), _ARGUMENTS)
                self.loop = self._program.function(0.0, ahead / _FASTER)
        self._by_llvm = self._program is not None

    def _consider_c(self, seconds: float, ahead: float) -> None:
        if seconds < _CACHE_LOOKUP_SECONDS:
            return
        if not self._looked_in_cache:
            self._looked_in_cache, self.final = True, not (c_compiler() and self._source)
            self.loop = None if self.final else native.cached_loop(self._source)
        if self.final or self.loop:
            self.final = True
            return
        cost = _C_COMPILER[0] + _C_COMPILER[1] * self._source.count("\n")
        if seconds < _EAGERNESS * cost:
            return
        if self._compiling is None and ahead > 2 * cost:
            self._compile()
        elif self._compiling is None and _one_at_a_time.acquire(blocking=False):
            self._compiling = threading.Thread(target=self._compile, args=[_one_at_a_time])
            self._compiling.start()
        elif self._compiling and ahead > 2 * cost:
            self._compiling.join()
        if self._failure:
            self.final = True
            text = f"Running interpreted, which is slower, since compiling failed: {self._failure}"
            warn(Finding("compiler-failed", text))

    def _compile(self, held: threading.Semaphore | None = None) -> None:
        try:
            self.loop = native.compile_loop(self._source)
        except (PyidentError, OSError) as error:
            self._failure = error
        finally:
            if held:
                held.release()

    @cached_property
    def _source(self) -> str:
        """Empty where CasADi cannot write C for the kernel, as for some rootfinders."""
        try:
            source = native.loop_source(self._kernel)
        except RuntimeError:
            return ""
        return "" if "#error" in source else source

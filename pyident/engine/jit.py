"""Turning LLVM's text into machine code inside this process, which needs no C compiler."""

import ctypes
import os
import sys
import threading
import time
import weakref
from functools import cache, lru_cache
from typing import Any

import numpy as np

from pyident._support.threads import spent_outside_python

COUNT, POINTER = ctypes.c_longlong, ctypes.c_void_p

# Seconds to start, and for each line of text.
_QUICK, _OPTIMISED = (0.001, 4e-6), (0.004, 4e-5)
# A call that makes fewer numbers is too short to ask the system for its CPU time, a slow question.
_SHORT = 20_000
_lock = threading.RLock()


def available() -> bool:
    """Whether llvmlite is installed, and this system lets a process write code and run it."""
    return os.environ.get("PYIDENT_JIT") != "0" and _llvm() is not None


def loaded() -> bool:
    """Whether the time for loading LLVM has been spent already."""
    return "llvmlite.binding" in sys.modules


def seconds_to_compile(lines: int, optimised: bool) -> float:
    start, each = _OPTIMISED if optimised else _QUICK
    return start + each * lines


def address(array: np.ndarray) -> int:
    """Of a contiguous array. NumPy's own way takes longer than many a whole run."""
    if not array.size:
        return 0
    if not array.flags.writeable:
        return array.ctypes.data
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def has_wide_vectors() -> bool:
    return "+avx512f" in _host()[2]


class Program:
    """The function `run` of a text: compiled quickly at first, and with care if the work goes on.

    Both forms give the same bits, and both let other threads work while they run.
    """

    def __init__(self, text: str, arguments: tuple[Any, ...]) -> None:
        self.optimised = False
        self._text, self._arguments = text, arguments
        self._function: Any = None
        # Optimising saves only about half of the time.
        self._patience = 2 * seconds_to_compile(text.count("\n"), True)

    def function(self, spent: float, ahead: float) -> Any:
        """Take note of seconds just spent in running it, and of those that are expected."""
        self._patience -= spent
        optimise = self.optimised or ahead > self._patience
        if self._function is None or optimise != self.optimised:
            with _lock:
                self._function = machine_code(self._text, self._arguments, optimise)
                self.optimised = optimise
        return self._function

    def run(self, numbers: int, repeats: float, *arguments: Any) -> None:
        """One call, which makes about so many numbers, and which so many like it will follow."""
        function = self._function or self.function(0.0, 0.0)
        clock = time.perf_counter if numbers < _SHORT else time.thread_time
        began = clock()
        function(*arguments)
        seconds = clock() - began
        self.function(seconds, seconds * repeats)
        spent_outside_python(0.0 if numbers < _SHORT else seconds)


@lru_cache(maxsize=512)
def machine_code(text: str, arguments: tuple[Any, ...], optimised: bool) -> Any:
    llvm = _llvm()
    with _lock:
        machine, context = _machine(optimised), llvm.create_context()
        with llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            code = machine.emit_object(module)
        # The engine only loads the code. It would need a new target machine, a slow thing to make.
        empty = llvm.parse_assembly("", context)
        engine = llvm.create_mcjit_compiler(empty, _host()[0].create_target_machine(jit=True))
        engine.remove_module(empty)
        empty.close()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        entry = engine.get_function_address("run")
    function: Any = ctypes.CFUNCTYPE(ctypes.c_int, *arguments)(entry)
    weakref.finalize(function, _free, engine, context).atexit = False
    return function


def _free(engine: Any, context: Any) -> None:
    """In this order, which the garbage collector would not keep."""
    engine.close()
    context.close()


@cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError):
        return None
    # Older ones, which another package may have brought, do not read the same text.
    return llvm if llvm.llvm_version_info >= (17,) else None


@cache
def _machine(optimised: bool) -> Any:
    target, processor, features = _host()
    return target.create_target_machine(processor, features, opt=int(optimised), jit=True)


@cache
def _host() -> tuple[Any, str, str]:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features

"""Turning LLVM's text into machine code inside this process, which needs no C compiler."""

import ctypes
import os
import weakref
from functools import cache, lru_cache
from typing import Any

COUNT, POINTER = ctypes.c_longlong, ctypes.c_void_p


def available() -> bool:
    """Whether llvmlite is installed, and this system lets a process write code and run it."""
    return os.environ.get("PYIDENT_JIT") != "0" and _llvm() is not None


def loaded() -> bool:
    """Whether the time for loading LLVM has been spent already."""
    return bool(_llvm.cache_info().currsize)


@lru_cache(maxsize=512)
def machine_code(text: str, arguments: tuple[Any, ...], optimised: bool) -> Any:
    """The function `run` of the text. It lets other threads work while it runs.

    Optimising takes about six times as long, and makes the code up to twice as fast.
    """
    llvm = _llvm()
    target, processor, features = _host()
    machine = target.create_target_machine(processor, features, opt=int(optimised), jit=True)
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    engine.finalize_object()
    function: Any = ctypes.CFUNCTYPE(ctypes.c_int, *arguments)(engine.get_function_address("run"))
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
def _host() -> tuple[Any, str, str]:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features

"""Ctrl-C during a search. CasADi may swallow the exception, or turn it into another one."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

MESSAGE = "it was interrupted"

_pressed = threading.Event()


def check() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def watched() -> Iterator[None]:
    """Inside, Ctrl-C always ends in KeyboardInterrupt, at the next `check` if not at once."""
    is_ours = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if not is_ours:
        yield
        return
    signal.signal(signal.SIGINT, _press)
    try:
        yield
        check()
    except Exception:
        check()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pressed.clear()


def _press(*_: Any) -> None:
    _pressed.set()
    raise KeyboardInterrupt

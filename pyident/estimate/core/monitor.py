"""Watching a search: its progress, its trials, and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

_pressed = threading.Event()


@dataclass
class Monitor:
    """The trial points so far, how many gave no result, and the latest solver's best p."""

    advance: Callable[..., None] = lambda *_: None
    trials: int = 0
    rejected: int = 0
    latest: np.ndarray | None = None


def check() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def watched() -> Iterator[None]:
    """Inside, Ctrl-C always ends in KeyboardInterrupt, at the next `check` if not at once.

    CasADi may swallow the exception, or turn it into another one.
    """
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

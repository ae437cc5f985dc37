"""From a Modelica model, an FMU or a plant log to a validated dynamic model.

`__init__.pyi` lists the public names. They load on first use, so that importing is quick.
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"


def _homes() -> dict[str, str]:
    """Each public name's module."""
    with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as stub:  # noqa: PTH123
        words = stub.read().split()
    homes, module = {}, ""
    for word, following in zip(words, words[1:], strict=False):  # noqa: RUF007
        if word == "from":
            module = following
        elif word == "as":
            homes[following.rstrip(",")] = module
    return homes


_HOMES = _homes()
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pyident' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)

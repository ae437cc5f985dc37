"""What the hooks share."""

from collections.abc import Collection
from typing import Any


def say_once(run: Any, codes: Collection[str], sentence: str, fits: Collection[str] = ()) -> None:
    """One finding in place of all with these codes, from all fits or from the named ones."""
    labels = tuple(f"{run.fits[name].title}: " for name in fits) or ""
    shared = [each for each in run.warnings if each.code in codes and each.startswith(labels)]
    if shared:
        others = [each for each in run.warnings if each not in shared]
        run.warnings[:] = [*others, shared[0].reworded(sentence)]

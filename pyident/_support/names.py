"""Names as users meet them: in lists, slightly wrong, and in tab completion."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import ClassVar

from pyident._support.errors import InputError

_MOST_LISTED = 12


class HidesInternals:
    """Keeps the members that only pyident's own packages use out of `dir` and the reference."""

    _internals: ClassVar[frozenset[str]] = frozenset()

    def __dir__(self) -> list[str]:
        hidden = internals(type(self))
        return [name for name in super().__dir__() if name not in hidden]


def internals(kind: type) -> set[str]:
    return {name for base in kind.__mro__ for name in vars(base).get("_internals", ())}


def listed(names: Iterable[str]) -> str:
    """Names for a message, cut short where there are many."""
    names = list(names)
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    message = f"There is no {kind} {name!r}{f' in {where}' if where else ''}."
    folded = {each.casefold(): each for each in known}
    for nearest in get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5):
        message += f" Did you mean {folded[nearest]!r}?"
    return InputError(f"{message} Choose from: {listed(known)}." if known else message)

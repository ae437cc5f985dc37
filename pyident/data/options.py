"""What a user may say about a file, where the file does not say it."""

import codecs
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.names import unknown
from pyident.data.dataset import sample_time

Key = str | int
Choice = Key | Sequence[Key] | Mapping[str, Key] | None
Rows = slice | range | str | tuple[int | None, int | None] | None

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read`, which describes them."""

    time: Key | Sequence[Key] | None = None
    dt: float | None = None
    rows: Rows = None
    before: float | Mapping[str, float] | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    max_gap: float | None = None
    missing: float | Sequence[float] = ()
    sheet: Key | None = None
    header: Key | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    tag_column: Key | None = None
    value_column: Key | None = None
    intersample: str | Mapping[str, str] | None = None
    sparse: Key | Sequence[Key] | None = None
    lab: Any = None
    unwrap: Key | Sequence[Key] | None = None
    setpoint: Key | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            object.__setattr__(self, "dt", sample_time(self.dt))
        if self.max_gap is not None and not self.max_gap > 0:
            raise InputError(f"{flag('max_gap')} must be a positive number of seconds.")
        earlier = self.before.values() if isinstance(self.before, Mapping) else [self.before or 0]
        if not all(isinstance(value, Real) and math.isfinite(value) for value in earlier):
            raise InputError(f"{flag('before')} needs finite numbers, not {self.before!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise unknown("date order", self.date_order, ("dmy", "mdy", "ymd"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")
        if self.header not in (None, "none") and not str(self.header).isdecimal():
            raise InputError(f"{flag('header')} is a 0-based line or 'none', not {self.header!r}.")
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or separator in '"\r\n' or not separator.isascii():
                raise InputError(f"A separator is one character, tab or space, not {separator!r}.")
            object.__setattr__(self, "separator", separator)
        try:
            codecs.lookup(self.encoding or "utf-8")
            "a".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise unknown("encoding", self.encoding, ("utf-8", "utf-16", "cp1252")) from error

    @property
    def codes(self) -> list[float]:
        """The numbers that the user says stand for no reading."""
        try:
            return np.array(self.missing, dtype=float).ravel().tolist()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{flag('missing')} takes numbers; words are masked anyway."
            ) from error


def flag(option: str, value: str = "") -> str:
    """An option as messages name it, for users of the command line and of Python."""
    return f"--{option.replace('_', '-')} {value}".rstrip() + f" ({option}= in Python)"


def row_range(rows: Rows, count: int, where: str) -> slice:
    """The chosen data rows, with both ends filled in."""
    ends: Any = (None, None) if rows is None else rows
    if isinstance(rows, slice | range):
        ends = (rows.start, rows.stop) if rows.step in (None, 1) else ()
    elif isinstance(rows, str):
        ends = [end.strip() or None for end in rows.split(":")]
    try:
        first, last = (None if end is None else int(end) for end in ends)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give the rows as A:B, such as 100:700 or 100:, not {rows!r}.") from error
    first, last, _ = slice(first, last).indices(count)
    if first >= last:
        raise InputError(f"The rows {rows} hold nothing; {where} has the data rows 0:{count}.")
    return slice(first, last)


def chosen(choice: Choice) -> list[tuple[str | None, Key]]:
    """Each chosen column, with the name that the user gave to its signal, if any."""
    if choice is None:
        return []
    if isinstance(choice, Mapping):
        return [(str(name), key) for name, key in choice.items()]
    keys: Any = choice if hasattr(choice, "__iter__") and not isinstance(choice, str) else [choice]
    return [(None, key) for key in keys]

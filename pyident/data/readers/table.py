"""A file's columns, before any of them has a role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident.data.options import Key
from pyident.data.readers.cells import Numbers, is_stamp, number_text, to_numbers
from pyident.data.readers.words import folded, name_and_unit, two_states

_PROBED_CELLS = 200
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum(me)?|average|avg|mean|min|max|count|std)\b", re.I)


@dataclass(eq=False)
class Column:
    """Cells as floats, datetime64 or objects. `aliases` are its other names in the file."""

    name: str
    cells: np.ndarray
    unit: str = ""
    aliases: tuple[str, ...] = ()
    named: bool = True
    decimal: str | None = "."
    decimal_is_sure: bool = False

    @cached_property
    def probe(self) -> list[Any]:
        """Some filled cells from all over the column."""
        filled = self.cells[:: len(self.cells) // _PROBED_CELLS + 1]
        if pd.isna(filled).any():
            filled = self.cells[~pd.isna(self.cells)]
            filled = filled[:: len(filled) // _PROBED_CELLS + 1]
        return [cell for cell in filled if str(cell).strip()]

    @cached_property
    def kind(self) -> str:
        """One of "number", "stamp", "text" and "empty"."""
        if not self.probe:
            return "empty"
        if self.cells.dtype != object:
            return "stamp" if self.cells.dtype.kind == "M" else "number"
        texts = [str(cell).strip() for cell in self.probe]
        if 2 * sum(map(is_stamp, texts)) > len(texts):
            return "stamp"
        words = [text.casefold() for text in texts if number_text(text) is None]
        # A few status words may fill most of a signal; many different words are prose.
        mostly = 2 * len(words) <= len(texts) or (len(words) < len(texts) and len(set(words)) < 4)
        if mostly:
            return "number"
        states = two_states(words) or (len(set(words)) == 1 and two_states(pd.unique(self.cells)))
        return "number" if states and 2 * sum(w in states for w in words) > len(texts) else "text"

    @cached_property
    def numbers(self) -> Numbers:
        return to_numbers(self.cells, self.decimal, f"column {self.name!r}", self.decimal_is_sure)

    def take(self, rows: np.ndarray | slice) -> "Column":
        return replace(self, cells=self.cells[rows])


@dataclass
class Table:
    """Columns of one length. `details` tell how the file was read, `notes` what was repaired."""

    where: str
    columns: list[Column]
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[Finding] = field(default_factory=list)
    cut_off: bool = False
    lengths: dict[str, int] = field(default_factory=dict)  # of variables, before any padding
    index: Any = None  # of a pandas frame

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def find(self, key: Key) -> Column:
        """The column with this name, or at this 0-based position."""
        names = [(column.name, *column.aliases) for column in self.columns]
        return self.columns[position(key, names, self.where)]


def matches(key: str, names: Sequence[Sequence[str]]) -> list[int]:
    """The columns that a name fits best: exactly, but for case and spaces, or as a tag's end."""
    loose = folded(key)
    ending = re.compile(rf".*[._:/\\\]]{re.escape(loose)}")
    tests = (
        lambda name: name == key.strip(),
        lambda name: folded(name) == loose,
        lambda name: re.sub(r"[\s_]", "", folded(name)) == re.sub(r"[\s_]", "", loose),
        lambda name: not loose.isdecimal() and ending.fullmatch(folded(name)),
    )
    for test in tests:
        if found := [index for index, own in enumerate(names) if any(map(test, own))]:
            return found
    return []


def position(key: Key, names: Sequence[Sequence[str]], where: str) -> int:
    """Where a column is, given each column's name and aliases."""
    found = matches(key, names) if isinstance(key, str) else []
    if len(found) > 1:
        options = listed(f"{names[index][0]!r} (position {index})" for index in found)
        raise InputError(f"{key!r} fits several columns of {where}; choose one of {options}.")
    if found:
        return found[0]
    if not re.fullmatch(r"-?\d+", str(key).strip()):
        raise unknown("column", key, (own[0] for own in names), where)
    if not -len(names) <= int(key) < len(names):
        raise InputError(
            f"There is no column {key}: {where} has the columns 0 to {len(names) - 1}."
        )
    return int(key) % len(names)


def labelled(
    titles: Sequence[str],
    cells: Sequence[np.ndarray],
    units: Sequence[str] = (),
    aliases: Sequence[Sequence[str]] = (),
) -> list[Column]:
    """Columns with names of their own, and with units split from the titles."""
    titles = [re.sub(r"^'(?= *[-=+@])", "", title.strip()) for title in titles]
    parts = [name_and_unit(title) for title in titles]
    bare, full = pd.Series([name for name, _ in parts]), pd.Series(titles)
    same_name, same_title = bare.duplicated(keep=False), full.duplicated(keep=False)
    columns = []
    for index, (title, (name, unit)) in enumerate(zip(titles, parts, strict=True)):
        others = (title, name, *(aliases[index] if aliases else ()))
        name = " ".join(name.split()) if "\n" in name else name
        if not title:
            name = f"col{index}"
        elif same_name[index]:
            name = f"{title}#{index}" if same_title[index] else title
        unit = unit or (units[index] if units else "")
        others = tuple(other for other in others if other)
        columns.append(Column(name, cells[index], "" if unit == "-" else unit, others, bool(title)))
    return columns


def tidied(table: Table) -> Table:
    """The table without empty rows, trailing separators, and footers or totals."""
    while table.columns and not table.columns[-1].named and table.columns[-1].kind == "empty":
        table.columns.pop()
    keep = np.zeros(len(table), dtype=bool)
    for column in table.columns:
        keep |= ~pd.isna(column.cells)
        if keep.all():
            break
    filled = np.flatnonzero(keep)
    if len(filled) and (inside := filled[-1] - filled[0] + 1 - len(filled)):
        table.details["empty rows"] = int(inside)
    for row in filled[:-50:-1]:
        if not _is_footer([column.cells[row] for column in table.columns], table.columns):
            break
        keep[row] = False
        table.details["lines below the table"] = table.details.get("lines below the table", 0) + 1
    if len(table.columns) > 30 * len(table) and not any(c.named for c in table.columns):
        raise InputError(
            f"{table.where} has its samples side by side; time must run down the rows."
        )
    if not keep.any():
        raise InputError(f"{table.where} has no data rows.")
    if not keep.all():
        table.columns = [column.take(keep) for column in table.columns]
    return table


def _is_footer(row: list[Any], columns: list[Column]) -> bool:
    filled = [(c, column) for c, column in zip(row, columns, strict=True) if not pd.isna(c)]
    first, column = filled[0]
    if not isinstance(first, str) or number_text(first) or is_stamp(first):
        return False
    if column.kind == "text":
        return len(filled) == 1 < len(columns)
    return bool(_SUMMARY.match(first.strip())) or len(filled) == 1 < len(columns)

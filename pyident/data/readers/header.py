"""Where the data starts among a file's first rows, and what its columns are called."""

import re
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from pyident._support.errors import InputError
from pyident.data.options import Key, flag
from pyident.data.readers.cells import is_value
from pyident.data.readers.table import Column, labelled
from pyident.data.readers.words import is_comment, is_status, is_unit, name_and_unit, time_name

Row = list[str]

_RUN_OF_DATA = 8
_MOST_HEADER_ROWS = 5
_BODY_ROWS = 60


@dataclass
class Header:
    """`start` is the first data row. The other fields are empty where the file has no header."""

    start: int
    titles: Row = field(default_factory=list)
    units: Row = field(default_factory=list)
    others: list[Row] = field(default_factory=list)
    line: int | None = None

    def columns(self, cells: list[np.ndarray]) -> list[Column]:
        def padded(row: Row) -> Row:
            return (row + [""] * len(cells))[: len(cells)]

        titles, others = padded(self.titles), [padded(row) for row in self.others]
        aliases = [[row[index] for row in others] for index in range(len(cells))]
        titles = [own or next(filter(None, aliases[n]), "") for n, own in enumerate(titles)]
        if others:
            titles, aliases = _with_groups(titles, others[0], aliases)
        units = [re.sub(r"^[\[({](.*)[\])}]$", r"\1", unit) for unit in padded(self.units)]
        return labelled(titles, cells, units, aliases)


def find_header(rows: list[Row], where: str, line: Key | None = None) -> Header:
    """Tell titles, comments, names and units from data. `line` is the user's word on the names."""
    if line not in (None, "none"):
        return _stated_header(rows, int(str(line)), where)
    valued = _value_columns(rows)
    start = _first_data_row(rows, valued)
    if start is None:
        raise InputError(f"{where} has no data rows: no numbers were found in it.")
    block = [] if line == "none" else _rows_of_names(rows, start, len(valued))
    if not block:
        return Header(start)

    def merit(index: int) -> tuple[bool, bool, int, bool, int]:
        row = rows[index]
        timed = any(time_name(name_and_unit(cell)[0])[0] == 2 for cell in row)
        units = index != block[0] and _is_units(row)
        return not units, not is_comment(row[0]), len(set(row) - {""}), timed, index

    names = max(block, key=merit)
    titles = [re.sub(r"^(#+|//|%)\s*(?=\S)", "", rows[names][0]), *rows[names][1:]]
    units = next((rows[n] for n in block if n > names and _is_units(rows[n])), [])
    others = [rows[n] for n in block if n != names and rows[n] is not units]
    return Header(start, titles, units, others, names)


def _stated_header(rows: list[Row], line: int, where: str) -> Header:
    if line + 1 >= len(rows):
        raise InputError(f"{where} has no data below line {line}; check {flag('header')}.")
    units = rows[line + 1] if _is_units(rows[line + 1]) else []
    return Header(line + 1 + bool(units), rows[line], units, [], line)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that hold numbers or stamps in the later rows."""
    body = [row for row in rows[-3 * _BODY_ROWS :] if any(map(is_value, row))][-_BODY_ROWS:]
    columns = zip_longest(*body[len(body) // 4 :], fillvalue="")
    return [index for index, cells in enumerate(columns) if any(map(is_value, cells))]


def _first_data_row(rows: list[Row], valued: list[int]) -> int | None:
    """The first row of data that no new row of names follows soon."""
    start, run = None, 0
    for index, row in enumerate(rows):
        if not any(row) or is_comment(row[0]):
            continue
        cells = [row[column] for column in valued if column < len(row) and row[column]]
        words = [cell for cell in cells if not is_value(cell) and not is_status(cell)]
        setting = len(cells) < len(valued) or not re.search(r"\d", row[0])
        labelled_row = bool(words) and words[0] == row[0] and setting
        no_values = not any(map(is_value, cells))
        if cells and not labelled_row and not (words and no_values):
            start = index if start is None else start
            run += 1
            if run == _RUN_OF_DATA:
                break
        elif no_values and len(set(words)) > 1 and row not in rows[:index]:
            more_data = any(any(map(is_value, later)) for later in rows[index + 1 :])
            start, run = (None, 0) if more_data else (start, run)
    return start


def _rows_of_names(rows: list[Row], start: int, width: int) -> list[int]:
    """The rows just above the data that have a cell for most columns."""
    block: list[int] = []
    for index in range(start - 1, -1, -1):
        row = rows[index]
        filled = sum(map(bool, row))
        wide = filled >= min(2, width) and 2 * filled >= width
        if filled and is_comment(row[0]):
            wide = len(row) >= width and all(len(cell.split()) <= 4 for cell in row)
        groups = bool(block) and filled > 0 and (filled > 1 or not row[0])
        if wide or groups or (filled and not block and _is_units(row)):
            block.insert(0, index)
        elif block and (not filled or not is_comment(row[0])):
            break
        if len(block) == _MOST_HEADER_ROWS:
            break
    return block


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    if any(time_name(cell) == (2, "") for cell in cells) or all(map(is_value, cells)):
        return False
    known = [bool(is_unit(c) or re.fullmatch(r"[\[({].*[\])}]|.*(hh:mm|yy).*", c)) for c in cells]
    # Single capitals, as in t, V, A, are as likely to be names.
    return 2 * sum(known) >= len(cells) and row[0] not in ("t", "T")


def _with_groups(titles: Row, groups: Row, aliases: list[Row]) -> tuple[Row, list[Row]]:
    """Names that repeat take the group written above them, which may span several columns."""
    group, grouped = "", []
    for index, title in enumerate(titles):
        group = groups[index] or group
        grouped.append(f"{group} {title}".strip() if title and titles.count(title) > 1 else title)
    return grouped, [[*own, title] for own, title in zip(aliases, titles, strict=True)]

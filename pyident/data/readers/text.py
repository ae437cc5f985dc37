"""Delimited text, in any common encoding and with any common separator."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.data.options import ReadOptions, flag
from pyident.data.readers import limits
from pyident.data.readers.cells import decimal_mark, is_stamp, is_value, number_text
from pyident.data.readers.header import Header, Row, find_header
from pyident.data.readers.table import Table
from pyident.data.readers.traces import as_long_table, has_pairs
from pyident.data.readers.words import is_comment, time_name

_HEAD_BYTES = 1 << 20
_HEAD_LINES, _TITLE_LINES = 2000, 30
_HEAD_CELLS = 100_000
_TAIL_BYTES = 1 << 18
# Before 3.1, pandas reads a number to the last bit only on request.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_SPACE = " "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(file: BinaryIO, size: int, where: str, options: ReadOptions) -> Table:
    head = file.read(_HEAD_BYTES)
    encoding = options.encoding or _encoding(head)
    lines = _head_lines(head, encoding, whole=size <= len(head), where=where)
    if wrapped := _is_wrapped(lines):
        lines = [_unwrapped(line) for line in lines]
    separator = options.separator or _separator(lines)
    limits.check_shape(0, max(line.count(separator) for line in lines[-3:]) // 2, where)
    lines = lines[: max(100, _HEAD_CELLS // (lines[-1].count(separator) + 1))]
    rows = [_split(line, separator) for line in lines]
    limits.check_shape(0, max(map(len, rows)), where)
    if re.fullmatch(r'"?sep=.?"?', lines[0].strip(" ")):
        rows[0] = []
    if has_pairs(rows) and options.header is None and size <= limits.UNPACKED_BYTES:
        text = (head + file.read()).decode(encoding, errors="replace")
        text = _unwrapped(text) if wrapped else text
        if long := as_long_table(text, separator, lambda line: _split(line, separator), where):
            content, plain = long.encode(), replace(options, separator=separator, encoding="utf-8")
            table = read_text(io.BytesIO(content), len(content), where, replace(plain, header=0))
            table.details |= {"format": "trace, a block for each variable", "encoding": encoding}
            return table
        del text
    header = find_header(rows, where, options.header)
    body = [row for row in rows[header.start :] if any(row) and not is_comment(row[0])]
    if not body:
        raise InputError(f"{where} has no data rows.")
    if _has_row_names(header.titles, body):
        header.titles = ["", *header.titles]
    elif separator == _SPACE and header.line is not None:
        header.titles = _spaced_titles(lines[header.line], header.titles, body[0])
    width = max(len(header.titles), *map(len, body))
    # Halved, since later lines may be longer than the first. The true count is checked below.
    limits.check_shape(
        size / len(head) * max(head.count(b"\n"), head.count(b"\r")) / 2, width, where
    )
    decimal = options.decimal or decimal_mark(cell for row in body[:300] for cell in row)
    decimal = decimal or ("," if separator == ";" and _has_commas(body) else None)

    cut_off = _is_cut_off(file, size, encoding, separator)
    file.seek(0)
    with _DataLines(file, encoding, lines[: header.start], cut_off, wrapped) as stream:
        cells = _parse(stream, separator, decimal, width, where)
    _check_width(header, cells, where)
    table = Table(where, header.columns(cells), cut_off=cut_off)
    for column in table.columns:
        column.decimal, column.decimal_is_sure = decimal, options.decimal is not None
    table.details = {"format": "text", "encoding": encoding, "separator": separator}
    table.details |= {"decimal": decimal or ".", "header line": header.line}
    if stream.repeated:
        table.notes.append(
            Finding(
                "rows-left-out",
                f"The header comes again among the data; left out {stream.repeated}×.",
                severity="note",
            )
        )
    table.notes += _other_headers(table)
    return table


def _other_headers(table: Table) -> list[Finding]:
    """A row that names the time again, but not the same signals, begins another table."""
    for column in table.columns:
        if column.cells.dtype == object and column.named and time_name(column.name)[0] == 2:
            for row in np.flatnonzero(column.cells == column.aliases[0])[:1]:
                cells = [each.cells[row] for each in table.columns]
                text = (
                    f"Another table begins at data row {row}, with the columns "
                    f"{listed(str(cell) for cell in cells if not pd.isna(cell))}. Its rows are "
                    f"read under the first table's names; {flag('rows')} leaves them out."
                )
                return [Finding("second-table", text)]
    return []


class _DataLines(io.RawIOBase):
    """The lines below the header as UTF-8, without comments and repeated headers."""

    def __init__(
        self, file: BinaryIO, encoding: str, above: list[str], cut_off: bool, wrapped: bool
    ) -> None:
        self._text = io.TextIOWrapper(file, encoding, errors="replace")
        self._above = {f"{line}\n" for line in above if line.strip()}
        self._cut_off, self._wrapped = cut_off, wrapped
        self._waiting = io.BytesIO()
        self.repeated = 0
        for _ in range(sum(1 + line.count("\n") for line in above)):
            self._text.readline()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._waiting.readinto(buffer):
            return count
        self._waiting = io.BytesIO(self._next_block().encode(errors="replace"))
        return self._waiting.readinto(buffer)

    def _next_block(self) -> str:
        while block := self._text.read(_HEAD_BYTES) + self._text.readline():
            if self._cut_off and not block.endswith("\n"):
                block = block[: block.rfind("\n") + 1]
            for junk in "\0\x1a\ufeff":
                block = block.replace(junk, "")
            block = _unwrapped(block) if self._wrapped else block
            if any(mark in block for mark in ("#", "//", "%", "```", "~~~", *self._above)):
                lines = [line for line in io.StringIO(block) if not is_comment(line)]
                kept = [line for line in lines if line not in self._above]
                self.repeated += len(lines) - len(kept)
                block = "".join(kept)
            if block:
                return block
        return ""

    def close(self) -> None:
        self._text.close()
        super().close()


def _is_wrapped(lines: list[str]) -> bool:
    """Whether each line is one quoted field, as when a spreadsheet saves a CSV it did not split."""
    filled = [line for line in lines[:50] if line.strip()]
    whole = all(re.fullmatch(r'"([^"]|"")*[,;\t]([^"]|"")*"', line[:5000]) for line in filled)
    return whole and not all(number_text(line) for line in filled)


def _unwrapped(text: str) -> str:
    return re.sub(r'(?m)^"|"$', "", text).replace('""', '"')


def _has_row_names(titles: Row, body: list[Row]) -> bool:
    """R numbers the rows from 1, and gives that column no title."""
    numbered = all(row[0] == str(number) for number, row in enumerate(body[:50], 1))
    longer = all(len(row) == len(titles) + 1 and row[-1] for row in body[:50])
    return bool(titles) and numbered and longer


def _parse(
    stream: _DataLines, separator: str, decimal: str | None, width: int, where: str
) -> list[np.ndarray]:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BufferedReader(stream),
                sep=r"\s+" if separator == _SPACE else separator,
                header=None,
                names=range(width + 1),  # one to spare, for a stray trailing separator
                decimal="," if decimal == "," != separator else ".",
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                nrows=limits.ROWS + 1,
                **_EXACT,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"In {where}, line {found[1]} below the header has {found[2]} fields and earlier "
                f"lines have {width}; repair or delete it."
            ) from error
        raise InputError(
            f"{where} is cut off or damaged: a quotation mark is never closed. Export it again."
        ) from error
    limits.check_shape(len(frame), width, where)
    return [frame[index].to_numpy() for index in frame]


def _check_width(header: Header, cells: list[np.ndarray], where: str) -> None:
    """Numbers beyond the last name mean that the columns are not what the names say."""
    named = max(map(len, [header.titles, *header.others])) if header.titles else len(cells) - 1
    for extra in cells[named:]:
        for row in np.flatnonzero(~pd.isna(extra))[:100]:
            if number_text(str(extra[row])):
                raise InputError(
                    f"In {where}, data row {row} has more fields than the {named} columns. If "
                    "commas both separate fields and mark decimals, export with semicolons; "
                    f"otherwise repair the row, or give {flag('separator')} or {flag('header')}."
                )


def _encoding(head: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    start = head[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _head_lines(head: bytes, encoding: str, whole: bool, where: str) -> list[str]:
    text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    trimmed = text.rstrip("\0\x1a")
    if (
        text
        and len(re.findall(r"[\0-\x08\x0e-\x19]", trimmed[:4000] or text[:4000]))
        > min(len(text), 4000) / 100
    ):
        raise InputError(f"{where} is a binary file; export it as CSV, .xlsx or .mat.")
    if not trimmed.strip():
        raise InputError(f"{where} is empty.")
    lines = re.split(r"\r\n|\r|\n", trimmed, maxsplit=_HEAD_LINES)
    if len(lines) > _HEAD_LINES or not whole:
        lines.pop()
    while lines and not lines[-1].strip():
        lines.pop()
    if not lines:
        raise InputError(
            f"{where} has no line end in its first megabyte. Time must run down the rows, and "
            f"the limit is {limits.COLUMNS:,} columns."
        )
    return _with_whole_cells(lines)


def _with_whole_cells(lines: list[str]) -> list[str]:
    """The first lines, joined where a quoted title holds a line break, as Excel's may."""
    at = 0
    while at < min(len(lines), _TITLE_LINES):
        if lines[at].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[at]):
            quotes = np.cumsum([line.count('"') for line in lines[at : at + _TITLE_LINES]])
            end = at + 1 + int(np.argmin(quotes % 2))
            lines[at:end] = ["\n".join(lines[at:end])]
        at += 1
    return lines


def _split(line: str, separator: str) -> Row:
    if '"' not in line:
        cells = line.split() if separator == _SPACE else line.split(separator)
    else:
        line = line.replace("\t", " ").strip() if separator == _SPACE else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    return [cell.strip().strip("\ufeff\0") for cell in cells]


def _separator(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return stated[1]
    body = [line[:2000] for line in lines if re.search(r"\d", line) and not is_comment(line)]
    body = body[len(body) // 3 :][-40:]

    def merit(separator: str) -> float:
        """The share of the text that lands in cells with a value, if most lines split."""
        rows = [[cell for cell in _split(line, separator) if cell] for line in body]
        if 2 * sum(len(_split(line, separator)) > 1 for line in body) <= len(body):
            return 0.0
        cells = [cell for row in rows for cell in row]
        whole = [c for c in cells if is_value(c) and not re.search(r"[;|\t]|,$|:.*,.*[,.]", c)]
        return len(whole) / len(cells) if cells else 0.0

    merits = {separator: merit(separator) for separator in ("\t", ";", "|", ",", _SPACE)}
    # Commas and spaces also occur inside values, so the others win wherever they work.
    for separator in ("\t", ";", "|"):
        if merits[separator] > 0 and merits[separator] >= max(merits.values()) / 2:
            return separator
    return _SPACE if merits[_SPACE] > merits[","] and _splits_at_spaces(body) else ","


def _splits_at_spaces(body: list[str]) -> bool:
    """Whether every comma is a decimal mark once the lines are split at their spaces."""
    cells = [cell for line in body for cell in _split(line, _SPACE) if "," in cell]
    return all(number_text(cell) and not cell.endswith(",") for cell in cells)


def _spaced_titles(line: str, titles: Row, first: Row) -> Row:
    """Names in a table that is aligned by spaces, where a name may hold spaces too."""
    titles = [title for title in titles if title not in ("#", "%", "//")]
    with_units = re.findall(r"\S+(?: [\[(][^\])]*[\])])?", " ".join(titles))
    aligned = re.split(r"\s{2,}", line.strip("#% "))
    two_part_stamp = len(first) > 1 and is_stamp(first[0]) and is_stamp(first[1])
    for names in (titles, with_units, aligned):
        if len(names) == len(first):
            return names
    for names in (titles, with_units, aligned):
        if two_part_stamp and len(names) == len(first) - 1:
            return ["", *names]
    raise InputError(
        f"The header {line.strip()[:60]!r} does not split into {len(first)} names, one for each "
        f"column; quote the names, or give {flag('header', 'none')} and choose by position."
    )


def _has_commas(body: list[Row]) -> bool:
    return any("," in cell and number_text(cell) for row in body for cell in row)


def _is_cut_off(file: BinaryIO, size: int, encoding: str, separator: str) -> bool:
    """Whether the file stops in mid-line: without a line end, and short of the lines before."""
    file.seek(max(0, size - _TAIL_BYTES) // 4 * 4)
    tail = file.read().decode(encoding, errors="replace").rstrip("\0\x1a")
    *earlier, last = re.split(r"[\r\n]+", tail)[-21:]
    rows = [_split(line, separator) for line in earlier[1:] if line.strip()]
    if not last.strip() or len(rows) < 2 or is_comment(last):
        return False
    cells = _split(last, separator)
    if not (re.match(r"[-+.]?\d", cells[0]) or any(row[0].startswith(cells[0]) for row in rows)):
        return False
    if len(cells) < min(map(len, rows)) or last.count('"') % 2:
        return any(cells)
    if not cells[-1]:
        return any(cells) and all(row[-1] for row in rows)
    decimals = Counter(len(re.sub(r"^[^.,]*", "", row[-1])) for row in rows)
    fixed = len(decimals) == 1 and len(rows) > 10 and len({row[-1] for row in rows}) > 5
    shorter = len(re.sub(r"^[^.,]*", "", cells[-1])) < min(decimals) - 1
    return fixed and shorter and min(decimals) > 2 and number_text(cells[-1]) is not None

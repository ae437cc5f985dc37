"""Excel workbooks."""

import datetime
import warnings
import zipfile
from typing import Any, BinaryIO

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed, unknown
from pyident.data.options import Key, ReadOptions, flag
from pyident.data.readers import limits
from pyident.data.readers.header import find_header
from pyident.data.readers.table import Table, matches
from pyident.data.readers.words import is_comment

Sheet = list[tuple[Any, ...]]

_HEAD_ROWS = 500
_EXCELS_LEAP_DAY = datetime.datetime(1900, 3, 1)  # Excel counts a 29 February 1900 before it


def read_workbook(file: BinaryIO, where: str, options: ReadOptions, wanted: list[str]) -> Table:
    """The chosen sheet; or else the longest one, of those that hold the `wanted` names."""
    tables, refusals = {}, []
    for name, rows in _sheets(file, where, options.sheet).items():
        try:
            tables[name] = _table(rows, f"sheet {name!r} of {where}", options)
        except InputError as error:
            refusals.append(error)
    if not tables:
        raise refusals[0] if len(refusals) == 1 else InputError(f"No sheet of {where} has data.")
    fitting = [name for name in tables if all(_holds(tables[name], key) for key in wanted)]
    name = max(fitting or tables, key=lambda name: len(tables[name]))
    table = tables[name]
    table.details = {"format": "workbook", "sheet": name, **table.details}
    if rivals := [n for n in fitting if n != name and 10 * len(tables[n]) > len(table)]:
        table.notes.append(
            Finding(
                "sheet-chosen",
                f"Read the sheet {name!r}. There is data on {listed(map(repr, rivals))} too; "
                f"{flag('sheet')} chooses.",
            )
        )
    return table


def _sheets(file: BinaryIO, where: str, choice: Key | None) -> dict[str, Sheet]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.refuse_past(limits.WORKBOOK_BYTES, unpacked, "bytes once unpacked", where)
        if not any(member.filename.endswith("workbook.xml") for member in members):
            raise InputError(f"{where} is no .xlsx; unpack it, or save it as .xlsx or CSV.")
        import openpyxl

        # openpyxl warns of styles and extensions, which do not matter to the values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            names = list(sheets) if choice is None else [_sheet_name(choice, list(sheets), where)]
            return {name: _rows(sheets[name], where) for name in names}
    except ImportError as error:
        raise InputError(
            f"Reading {where} needs the excel extra: run `pip install openpyxl`, or save it as CSV."
        ) from error
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zip, zlib, XML and openpyxl each have errors of their own
        raise InputError(f"{where} is cut off or damaged ({error}); save it again.") from error


def _sheet_name(choice: Key, names: list[str], where: str) -> str:
    if isinstance(choice, str) and (found := matches(choice, [[name] for name in names])):
        return names[found[0]]
    if str(choice).isdecimal() and int(choice) < len(names):
        return names[int(choice)]
    raise unknown("sheet", choice, names, where)


def _rows(sheet: Any, where: str) -> Sheet:
    sheet.reset_dimensions()  # the stated size is often wrong, and may be the whole grid
    rows: Sheet = []
    for row in sheet.iter_rows(values_only=True):
        cells = [_plain(cell, sheet.parent.epoch) for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        limits.check_shape(len(rows), len(cells), where)
        if cells or len(rows) < _HEAD_ROWS // 2:
            rows.append(tuple(cells))
    return rows


def _plain(cell: Any, epoch: datetime.datetime) -> Any:
    """A number, text or None. Stamps become text, so that one parser reads them all."""
    if isinstance(cell, datetime.datetime) and cell.year < epoch.year + 3:
        # A time of day that is filled down past midnight becomes a date in Excel's first days.
        skipped = cell < _EXCELS_LEAP_DAY
        cell = cell - epoch - datetime.timedelta(days=skipped)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if cell is None or isinstance(cell, int | float):
        return cell
    return str(cell).strip() or None


def _table(rows: Sheet, where: str, options: ReadOptions) -> Table:
    head = [["" if cell is None else str(cell) for cell in row] for row in rows[:_HEAD_ROWS]]
    header = find_header(head, where, options.header)
    above = set(rows[: header.start])
    body = [r for r in rows[header.start :] if r and r not in above and not is_comment(str(r[0]))]
    width = max(len(header.titles), 1, *map(len, body))
    limits.check_shape(len(body), width, where)
    cells = [
        np.array([row[index] if index < len(row) else None for row in body], dtype=object)
        for index in range(width)
    ]
    table = Table(where, header.columns(cells), {"header line": header.line})
    for column in table.columns:
        column.decimal, column.decimal_is_sure = options.decimal, options.decimal is not None
    return table


def _holds(table: Table, key: str) -> bool:
    """Whether a name is that of a column, or of a tag in a long table."""
    names = [(column.name, *column.aliases) for column in table.columns]
    tags = {(str(cell),) for c in table.columns if c.kind == "text" for cell in c.cells}
    return key.isdecimal() or bool(matches(key, names) or matches(key, list(tags)))

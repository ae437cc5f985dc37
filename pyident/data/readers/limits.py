"""The largest files that are read. A year of one-second data has 32 million rows."""

from pyident._support.errors import InputError

FILE_BYTES = 16 * 10**9
ROWS = 200_000_000
COLUMNS = 10_000
CELLS = 2 * 10**9
WORKBOOK_BYTES = UNPACKED_BYTES = 10**9  # what is unpacked is held in memory


def refuse_past(limit: int, count: float, what: str, where: str) -> None:
    if count > limit:
        raise InputError(
            f"{where} has {count:,.0f} {what}, and the limit is {limit:,}; "
            "export a shorter period or fewer tags."
        )


def check_shape(rows: float, columns: int, where: str) -> None:
    refuse_past(COLUMNS, columns, "columns", where)
    refuse_past(ROWS, rows, "rows", where)
    refuse_past(CELLS, rows * columns, "cells", where)

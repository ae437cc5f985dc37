"""What the text in a cell means: a number, a stamp, a status or a word."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyident._support.errors import InputError
from pyident.data.options import flag
from pyident.data.readers.words import MONTHS, is_unit, two_states

_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d{1,3})?) ?(\D.{0,11})?")
_NEGATIVE = re.compile(r"(\d[\d.,]*)-|\((\d[\d.,]*)\)")  # as SAP and Excel's accounts write it
_GROUP_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_MONTH = rf"(?:{'|'.join(MONTHS)})\.?"
_STAMP = re.compile(
    r"(?:'|l?dt#)?(?:[a-z]{3,9},? )?"
    rf"(?:\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}(?!\d)"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*\d"
    rf"|{_MONTH}[-/ ]+\d{{1,2}}\b|\d{{8}}[T_ ]\d\d|\d{{4}}年)"
    r"|(?:\d+(?: ?d(?:ays?)?,? |\.))?\d+:\d\d",
    re.IGNORECASE,
)
_MANY = 50_000  # from here on, pandas' speed counts for more than the last bit of a number


@dataclass
class Numbers:
    """A column as floats, with NaN where a cell is `empty` or holds one of the `words`."""

    values: np.ndarray
    empty: np.ndarray
    words: Counter[str] = field(default_factory=Counter)
    unit: str = ""


def number_text(cell: str) -> tuple[str, str] | None:
    """The digits and the unit of a cell such as "1 234,5 kW", or None if it is no number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    cell = _GROUP_SPACE.sub("", cell.strip(" \t'\""))
    if cell[-1:] in "-)" and (negative := _NEGATIVE.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    match = _NUMBER.fullmatch(cell)
    if not match or (match[2] and not is_unit(match[2])):
        return None
    digits = match[1]
    if digits.count(".") + digits.count(",") > 1 and not any(
        pattern.fullmatch(digits) for pattern in _GROUPED.values()
    ):
        return None
    return digits, match[2] or ""


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.match(cell.strip())) and number_text(cell) is None


def is_value(cell: str) -> bool:
    return number_text(cell) is not None or is_stamp(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove. 1,234 proves nothing: it may be a thousand and more."""
    votes = Counter(_mark_of(found[0]) for found in map(number_text, cells) if found)
    return max(".,", key=votes.__getitem__) if votes["."] or votes[","] else None


def to_numbers(cells: np.ndarray, decimal: str | None, where: str, sure: bool = False) -> Numbers:
    """Convert a column. `decimal` is the file's mark; unless `sure`, the column's own wins."""
    if cells.dtype != object:
        values = cells.astype(float, copy=False)
        return Numbers(values, np.isnan(values))
    codes, distinct = pd.factorize(cells)
    some = distinct[:: len(distinct) // 2000 + 1]
    texts = [cell for cell in some if isinstance(cell, str)]
    if not sure:
        decimal = decimal_mark(texts) or decimal
    worded = len(texts) == len(some) and not any(map(number_text, texts[:20]))
    states = two_states(texts[:20]) if worded else {}
    # The extra last entry is for code -1, which pandas gives to a missing cell.
    values, empty = np.full(len(distinct) + 1, np.nan), np.zeros(len(distinct) + 1, dtype=bool)
    empty[-1] = True
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    words: Counter[str] = Counter()
    units: Counter[str] = Counter()
    if len(distinct) > _MANY and decimal != ",":
        values[:-1] = pd.to_numeric(distinct, errors="coerce")
    for index in np.flatnonzero(np.isnan(values[:-1])).tolist():
        cell = distinct[index]
        text = str(cell).strip() if not isinstance(cell, float | int) else None
        if text is None:
            values[index] = cell
        elif not text:
            empty[index] = True
        elif found := _parse(text, decimal, where):
            values[index] = found[0]
            units[found[1]] += 1
        elif text.casefold() in states:
            values[index] = states[text.casefold()]
        else:
            words[text] += int(counts[index])
    named = sorted(unit for unit in units if unit)
    if len(named) > 1:
        raise InputError(f"{where} mixes the units {', '.join(named)}; write it in one of them.")
    return Numbers(values[codes], empty[codes], words, named[0] if named else "")


def _parse(text: str, decimal: str | None, where: str) -> tuple[float, str] | None:
    if decimal != "," and text[-1].isdigit() and "_" not in text:
        try:
            return float(text), ""
        except ValueError:
            pass
    found = number_text(text)
    if found is None:
        return None
    digits, unit = found
    mark = _mark_of(digits) or decimal
    if mark is None and "," in digits:
        raise InputError(
            f"In {where}, {text} may have a decimal comma or a thousands comma; "
            f"give ',' or '.' as {flag('decimal')}."
        )
    plain = digits.replace(".", "").replace(",", ".") if mark == "," else digits.replace(",", "")
    return float(plain.lower().replace("d", "e")), unit


def _mark_of(digits: str) -> str | None:
    if _EITHER_MARK.fullmatch(digits):
        return None
    marks = [mark for mark in digits if mark in ".,"]
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1] if marks else None

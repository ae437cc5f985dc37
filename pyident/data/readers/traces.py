"""A trace with one block of rows for each variable, as PLC tools such as CODESYS save it."""

import re
from collections.abc import Callable
from itertools import pairwise

from pyident._support.errors import InputError
from pyident.data.readers.cells import is_value
from pyident.data.readers.header import Row
from pyident.data.readers.words import is_comment, is_unit, name_and_unit, time_name

_NO_DATA = re.compile(r"\n(?:(?![ \t;,|\"']*[-+.]?\d)|(?=\"?\d+\.[A-Za-z]{4}))([^\n]*)")
_NAME_KEY = re.compile(
    r"(?:\d+\.)?(?:variable|tag|signal|channel|pen|item)(?: ?name)?\s*(?:[:=]\s*(.*))?", re.I
)
_NO_NAME = re.compile(
    r"(values?|wert|y|data)|(run|test|trial|exp|batch|page|step|cycle)\w*\W*\d*", re.I
)
_MOST_LABELS = 50_000
_CODESYS_MICROSECONDS = 0x20


def has_pairs(rows: list[Row]) -> bool:
    """Whether the rows with data hold a time and one value, as those of a trace do."""
    filled = [[cell for cell in row if cell] for row in rows[-200:]]
    sizes = [len(cells) for cells in filled if cells and is_value(cells[0])]
    return bool(sizes) and max(sizes) == 2


def as_long_table(text: str, separator: str, split: Callable[[str], Row], where: str) -> str | None:
    """The same rows, each with its variable's name in front. None if the text is no trace."""
    text = "\n" + re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
    labels: list[list[Row]] = [[]]
    blocks, end = [], 0
    for count, line in enumerate(_NO_DATA.finditer(text)):
        cells = [cell for cell in split(line[1]) if cell]
        if count > _MOST_LABELS:
            return None
        if not cells or is_value(cells[0]):
            continue
        if re.search(r"\d", block := text[end : line.start()]):
            blocks.append(block)
            labels.append([])
        labels[-1].append(cells)
        end = line.end()
    blocks.append(text[end:])
    codesys = any(row[0] == "[key]" or row[0].endswith("0.Variable") for row in labels[0])
    # A remark or a repeated header does not end its variable: each is named as the first one is.
    way = next((way for way in (_keyed, _titled, _alone) if way(labels[0])), _keyed)
    named = [(way(above), block) for above, block in zip(labels, blocks, strict=True)]
    if way is _alone and not all(_overlap(*pair, split) for pair in pairwise(blocks)):
        return None
    names = [name for name, block in named if name and re.search(r"\d", block)]
    if not named[0][0] or len(set(names)) < 2 - codesys:
        return None
    time = _codesys_time(labels[0], where) if codesys else _time_title(labels[0])
    lines, name = [separator.join(["tag", f'"{time}"', "value"])], ""
    for own, block in named:
        name = own.replace('"', '""') or name
        rows = (
            row.lstrip(f"{separator} ").removeprefix(f'""{separator}') for row in block.split("\n")
        )
        lines += [f'"{name}"{separator}{row}' for row in rows if row]
    return "\n".join(lines) + "\n" * text.endswith("\n")


def _keyed(above: list[Row]) -> str:
    """The name after a word such as Variable."""
    for row in reversed(above):
        key = _NAME_KEY.fullmatch(row[0].lstrip("#%/ "))
        if key and (name := key[1] or (row[1:] or [""])[0]):
            return name
    return ""


def _titled(above: list[Row]) -> str:
    """The title of the column beside the time."""
    return _last_name([row[1] for row in above if len(row) == 2 and _is_time(row[0])])


def _alone(above: list[Row]) -> str:
    """A name on a line of its own."""
    names = [row[0] for row in above if len(row) == 1 and not is_comment(row[0])]
    return _last_name([name for name in names if len(name_and_unit(name)[0].split()) <= 3])


def _last_name(names: list[str]) -> str:
    return next((n for n in reversed(names) if not _NO_NAME.fullmatch(name_and_unit(n)[0])), "")


def _overlap(block: str, following: str, split: Callable[[str], Row]) -> bool:
    """Whether a block starts before the last one has ended. Dates are taken on trust."""
    lines = block.strip().rpartition("\n")[2], following.strip().partition("\n")[0]
    try:
        end, start = (float(next(filter(None, split(e)), "").replace(",", ".")) for e in lines)
    except ValueError:
        return True
    return start < end


def _is_time(title: str) -> bool:
    return time_name(name_and_unit(title)[0])[0] > 0 and (len(title) == 1 or not is_unit(title))


def _time_title(above: list[Row]) -> str:
    return next((row[0] for row in reversed(above) if row[1:] and _is_time(row[0])), "time")


def _codesys_time(above: list[Row], where: str) -> str:
    flags = next((row[1] for row in above if row[0] == "Flags" and row[1:]), "0")
    try:
        bits = int(flags, 16) if flags.startswith("0x") else int(float(flags.replace(",", ".")))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"In {where}, Flags is {flags!r}, so the time's unit is unknown."
        ) from error
    return "time [us]" if bits & _CODESYS_MICROSECONDS else "time [ms]"

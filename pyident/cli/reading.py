"""The options of every command that reads a log."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pyident._support import require
from pyident.cli.answer import Answer
from pyident.cli.options import assignments, numbers, option, with_group

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset
    from pyident.data.options import Choice


InputsOption = Annotated[
    list[str] | None, option("-u", "COL", "An input, by name or 0-based position. Repeats.")
]
OutputsOption = Annotated[
    list[str] | None, option("-y", "COL", "An output, by name or 0-based position. Repeats.")
]


@dataclass(frozen=True)
class Reading:
    """What the user said about the files. Each field is an option, and a keyword of `read`."""

    time: Annotated[
        list[str] | None,
        option("--time", "COL", "The time column, or none. Twice for a date and a time."),
    ] = None
    dt: Annotated[
        float | None,
        option("--dt", "SECONDS", "The sample time. A log with stamps is resampled to it."),
    ] = None
    rows: Annotated[
        str | None, option("--rows", "A:B", "Only these data rows: 0-based, B excluded.")
    ] = None
    before: Annotated[
        list[str] | None,
        option("--before", "[COL=]VALUE", "An input's value before the first row. Repeats."),
    ] = None
    time_unit: Annotated[
        str | None, option("--time-unit", "UNIT", "Of numeric stamps: ms, s, min, h or d.")
    ] = None
    date_order: Annotated[
        str | None, option("--date-order", "dmy|mdy|ymd", "How to read a date such as 03/04/25.")
    ] = None
    timezone: Annotated[
        str | None, option("--timezone", "ZONE", "Of local stamps, such as Europe/Berlin.")
    ] = None
    max_gap: Annotated[
        float | None, option("--max-gap", "SECONDS", "A longer gap splits the record.")
    ] = None
    missing: Annotated[
        list[float] | None,
        option("--missing", "VALUE", "A number that stands for no reading. Repeats."),
    ] = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "A workbook's sheet.")] = None
    header: Annotated[
        str | None, option("--header", "LINE|none", "The 0-based line that holds the names.")
    ] = None
    separator: Annotated[
        str | None, option("--separator", "CHAR", "Between fields; also tab or space.")
    ] = None
    decimal: Annotated[str | None, option("--decimal", ".|,", "The decimal mark.")] = None
    encoding: Annotated[
        str | None, option("--encoding", "NAME", "Of a text file, such as cp1251.")
    ] = None
    tag_column: Annotated[
        str | None, option("--tag-column", "COL", "With a row for each tag and time: the tags.")
    ] = None
    value_column: Annotated[
        str | None,
        option("--value-column", "COL", "With a row for each tag and time: the values."),
    ] = None
    intersample: Annotated[
        list[str] | None,
        option("--intersample", "[COL=]hold|linear", "An input between its samples. Repeats."),
    ] = None
    sparse: Annotated[
        list[str] | None,
        option("--sparse", "COL", "An output that was measured only now and then. Repeats."),
    ] = None
    lab: Annotated[
        str | None, option("--lab", "FILE", "A second file, with sparse outputs on the same clock.")
    ] = None
    setpoint: Annotated[
        str | None, option("--sp", "COL", "The set point, where the loop was closed.")
    ] = None
    unwrap: Annotated[
        list[str] | None, option("--unwrap", "COL", "An angle that wraps at 360 or 2π. Repeats.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as `pyident.read` takes them."""
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        if self.before and len(self.before) == 1 and "=" not in self.before[0]:
            given["before"] = require.parsed("--before", self.before[0])
        elif self.before:
            given["before"] = numbers(self.before, "--before", "COL=VALUE")
        if self.intersample and len(self.intersample) == 1 and "=" not in self.intersample[0]:
            given["intersample"] = self.intersample[0]
        elif self.intersample:
            given["intersample"] = assignments(self.intersample, "--intersample", "COL=linear")
        return given

    def read(
        self, path: Path | str, inputs: "Choice" = None, outputs: "Choice" = None
    ) -> "Dataset":
        from pyident.data.readers.read import read

        return read(path, inputs or None, outputs or None, **self.keywords())


def reads_logs(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """Give a command the file options. It receives them in its parameter `reading`."""
    return with_group(function, "reading", Reading)
